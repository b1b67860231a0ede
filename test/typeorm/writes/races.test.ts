import { setImmediate } from 'node:timers/promises';
import { describe, expect, it } from '@jest/globals';
import { actor, authorizeIf, hasRole, Policies, policy, Rbac, type Check } from 'nestjs-grant';
import {
  Column,
  Entity,
  Index,
  ManyToOne,
  OneToMany,
  PrimaryColumn,
  type EntityManager,
  type QueryRunner,
  type Relation,
} from 'typeorm';
import { dialect, server } from '../../support/database.js';
import { forbidden, idsOf, on, SettableKey, useApp } from './support.js';

@Entity()
class Project {
  @PrimaryColumn() id: number;
  @Index() @Column({ default: 0 }) leadId: number;
  @OneToMany(() => Member, (member) => member.project) members: Member[];
}

@Entity()
class Member {
  @PrimaryColumn() id: number;
  @ManyToOne(() => Project, (project) => project.members) project: Relation<Project>;
}

const joined = { members: { some: { id: actor('id') } } };

const wasOwn: Check<Task> = {
  describe: () => 'was the caller’s',
  requiresOriginalData: true,
  strictCheck: (context) => context.original!.ownerId === context.actor.id,
};

@Entity()
@Rbac<Task>({
  roles: {
    owner: { actions: ['*'], scope: { ownerId: actor('id') } },
    member: { actions: ['*'], scope: { project: joined } },
    either: { actions: ['*'], scope: { OR: [{ id: 99 }, { project: joined }] } },
    lead: { actions: ['*'], scope: { project: { leadId: actor('id') } } },
    involved: {
      actions: ['*'],
      scope: { project: { OR: [joined, { id: { in: actor('projectIds') } }] } },
    },
    senior: {
      actions: ['*'],
      scope: {
        project: {
          OR: [{ leadId: { gte: actor('id'), lt: 2 } }, { members: { some: { id: 99 } } }],
        },
      },
    },
    unbanned: { actions: ['*'], scope: { bans: { none: { id: actor('id') } } } },
    checked: { actions: ['*'] },
  },
})
@Policies<Task>([
  policy({ on: ['update', 'delete'], when: hasRole('checked') }, [authorizeIf(wasOwn)]),
])
class Task {
  @SettableKey() id: number;
  @Column() ownerId: number;
  @Column({ default: '' }) title: string;
  @ManyToOne(() => Project) project: Relation<Project>;
  @OneToMany(() => Ban, (ban) => ban.task) bans: Ban[];
}

@Entity()
class Ban {
  @PrimaryColumn() id: number;
  @ManyToOne(() => Task, (task) => task.bans, { onDelete: 'CASCADE' }) task: Relation<Task>;
}

const app = useApp([Project, Member, Task, Ban], async () => {
  await app.repo(Project).insert({ id: 1, leadId: 1 });
  await app.repo(Member).insert({ id: 1, project: { id: 1 } });
  await tasks().insert({ id: 1, ownerId: 1, project: { id: 1 } });
});
const tasks = () => app.repo(Task);
const as = (role: string, id = 1) => ({ id, roles: [role], projectIds: [5000, 5001] });
const onServers = on('postgres', 'mysql');

async function someoneWaits() {
  // InnoDB's list of transactions is cached while it is polled, so the counter is read instead.
  const sql =
    dialect === 'postgres'
      ? `SELECT 1 FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'`
      : `SELECT 1 FROM information_schema.processlist WHERE db = DATABASE() AND command = 'Query' AND id <> CONNECTION_ID()
         AND EXISTS (SELECT 1 FROM ${server === 'mariadb' ? 'information' : 'performance'}_schema.global_status WHERE variable_name = 'INNODB_ROW_LOCK_CURRENT_WAITS' AND variable_value > 0)`;
  return (await app.dataSource.query<unknown[]>(sql)).length > 0;
}

/** Holds `first` uncommitted until `second` has had to wait for it, then gives the outcome of `second`. */
async function race(
  first: (manager: EntityManager) => Promise<unknown>,
  second: () => Promise<unknown>,
) {
  const runner = app.dataSource.createQueryRunner();
  await runner.startTransaction();
  await first(runner.manager);
  let settled = false;
  const outcome = second()
    .then(
      (result) => result,
      (error: unknown) => error,
    )
    .finally(() => (settled = true));
  while (!settled && !(await someoneWaits())) await setImmediate();
  const waited = !settled;
  await runner.commitTransaction();
  await runner.release();
  return { waited, outcome: await outcome };
}

const losses: [string, string, (manager: EntityManager) => Promise<unknown>][] = [
  ['a change of owner', 'owner', (manager) => manager.update(Task, 1, { ownerId: 2 })],
  [
    'a change of the row that a check reads',
    'checked',
    (manager) => manager.update(Task, 1, { ownerId: 2 }),
  ],
  ['a revoked membership', 'member', (manager) => manager.delete(Member, 1)],
  ['a membership revoked under an OR', 'either', (manager) => manager.delete(Member, 1)],
  ['a change of the parent', 'lead', (manager) => manager.update(Project, 1, { leadId: 2 })],
  [
    'a membership revoked under the parent’s OR',
    'involved',
    (manager) => manager.delete(Member, 1),
  ],
  [
    'a change of the parent under its OR',
    'senior',
    (manager) => manager.update(Project, 1, { leadId: 2 }),
  ],
  ['a new ban', 'unbanned', (manager) => manager.insert(Ban, { id: 1, task: { id: 1 } })],
];
const writes: [string, (manager: EntityManager) => Promise<unknown>][] = [
  ['save', (manager) => manager.save(Task, { id: 1, title: 'late' })],
  ['update', (manager) => manager.update(Task, 1, { title: 'late' })],
  ['updateAll', (manager) => manager.updateAll(Task, { title: 'late' })],
  ['upsert', (manager) => manager.upsert(Task, { id: 1, title: 'late' }, ['id'])],
  ['delete', (manager) => manager.delete(Task, 1)],
  ['delete by criteria', (manager) => manager.delete(Task, { title: '' })],
  ['remove', (manager) => manager.remove(tasks().create({ id: 1 }))],
];

describe.each(losses)('%s', (_loss, role, lose) => {
  onServers.each(writes)(
    'cannot slip between the check of %s and its write',
    async (_name, write) => {
      const attempt = () => app.as(as(role), () => write(app.dataSource.manager));
      const { waited, outcome } = await race((manager) => app.system(() => lose(manager)), attempt);
      expect(waited).toBe(true);
      expect(outcome).toMatchObject(outcome instanceof Error ? forbidden : { affected: 0 });
      expect(await app.stored(Task, { id: 1 })).toMatchObject({ title: '' });
      await app.reset();
      await attempt();
      expect(await app.stored(Task, { title: '' })).toBeNull();
    },
  );

  onServers.each(writes)(
    'is seen by %s in a transaction that began before it',
    async (_name, write) => {
      await app.as(as(role), () =>
        app.dataSource.transaction(async (manager) => {
          expect(await manager.count(Task)).toBe(1);
          await app.system(() => lose(app.dataSource.manager));
          await Promise.allSettled([write(manager)]);
        }),
      );
      expect(await app.stored(Task, { id: 1 })).toMatchObject({ title: '' });
    },
  );

  onServers.each(writes.slice(0, 3))(
    'waits for %s if that was checked first',
    async (_name, write) => {
      const { waited } = await race(
        (manager) => app.as(as(role), () => write(manager)),
        () => app.system(() => lose(app.dataSource.manager)),
      );
      expect([waited, await app.stored(Task, { id: 1 })]).toMatchObject([true, { title: 'late' }]);
    },
  );
});

describe('a write whose rule is a membership', () => {
  const retitle = (criteria: object) => () =>
    app.as(as('member'), () => tasks().update(criteria, { title: 'late' }));

  onServers('follows a row that moves to a project which the caller joins meanwhile', async () => {
    const move = (manager: EntityManager) =>
      app.system(async () => {
        await manager.insert(Project, { id: 2 });
        await manager.update(Task, 1, { project: { id: 2 } });
        await manager.update(Member, 1, { project: { id: 2 } });
      });
    expect(await race(move, retitle({ id: 1 }))).toMatchObject({
      waited: true,
      outcome: { affected: 1 },
    });
  });

  onServers('leaves a row that moves to somebody else’s project meanwhile', async () => {
    await app.system(() => app.repo(Project).insert({ id: 2 }));
    const move = (manager: EntityManager) =>
      app.system(() => manager.update(Task, 1, { project: { id: 2 } }));
    expect(await race(move, retitle({ ownerId: 1 }))).toMatchObject({
      waited: true,
      outcome: { affected: 0 },
    });
  });

  on('postgres')('writes every row, though a trigger changes what the rule reads', async () => {
    const run = (sql: string) => app.system(() => app.dataSource.query(sql));
    await app.system(() => tasks().insert({ id: 2, ownerId: 1, project: { id: 1 } }));
    await run(
      'CREATE FUNCTION touch() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN UPDATE member SET id = id; RETURN NEW; END $$',
    );
    await run('CREATE TRIGGER touch BEFORE UPDATE ON task FOR EACH ROW EXECUTE FUNCTION touch()');
    try {
      expect(await retitle({ ownerId: 1 })()).toMatchObject({ affected: 2 });
    } finally {
      await run('DROP FUNCTION touch CASCADE');
    }
  });

  on('postgres', 'sqlite')('takes one statement', async () => {
    for (const criteria of [{ id: 1 }, { ownerId: 1 }])
      expect(await app.record(retitle(criteria))).toEqual([expect.stringMatching(/^UPDATE/)]);
    expect(await app.stored(Task, { id: 1 })).toMatchObject({ title: 'late' });
  });
});

describe('a write whose rule is its parent’s', () => {
  const retitle = (role: string, id = 1) =>
    app.as(as(role, id), () => tasks().update({ title: '' }, { title: `by ${id}` }));
  /** Each of these projects has a task of its own id. */
  const addProjects = (from: number, count: number, leadId: number) =>
    app.system(async () => {
      const ids = Array.from({ length: count }, (_, index) => from + index);
      const insert = (entity: new () => object, rows: object[]) =>
        app.builder().insert().into(entity).values(rows).updateEntity(false).execute();
      await insert(
        Project,
        ids.map((id) => ({ id, leadId })),
      );
      await insert(
        Task,
        ids.map((id) => ({ id, ownerId: 0, project: { id } })),
      );
    });

  it.each([3, 998, 999, 1200])(
    'changes the rows of %i more parents, and no others',
    async (count) => {
      await addProjects(2, 2, 2);
      await addProjects(4, count, 1);
      await app.system(() => tasks().insert({ id: 5000, ownerId: 1 }));
      expect(await retitle('lead', 3)).toMatchObject({ affected: 0 });
      expect(await retitle('lead')).toMatchObject({ affected: count + 1 });
      expect(await retitle('lead', 2)).toMatchObject({ affected: 2 });
      expect(idsOf(await app.system(() => tasks().findBy({ title: 'by 2' })))).toEqual([2, 3]);
      expect(idsOf(await app.system(() => tasks().findBy({ title: '' })))).toEqual([5000]);
    },
  );

  on('mysql')('locks what permits it, however many parents there are', async () => {
    await addProjects(2, 1200, 2);
    await addProjects(2000, 1, 2);
    await app.system(() => app.repo(Member).update(1, { project: { id: 2000 } }));
    const user = { ...as('involved'), projectIds: Array.from({ length: 1200 }, (_, n) => n + 2) };
    const { waited } = await race(
      (manager) => app.as(user, () => manager.updateAll(Task, { title: 'late' })),
      () => app.system(() => app.repo(Member).delete(1)),
    );
    expect([waited, await app.system(() => tasks().countBy({ title: 'late' }))]).toEqual([
      true,
      1201,
    ]);
  });
});

describe.each(['member', 'either', 'lead', 'involved'])('a write of many rows as "%s"', (role) => {
  /** The first words of what it sends in a transaction, after `before`. */
  const stepsAfter = (before: (runner: QueryRunner) => Promise<unknown>) =>
    app.dataSource.transaction(async (manager) => {
      await app.system(() => before(manager.queryRunner!));
      const sent = await app.record(() =>
        app.as(as(role), () => manager.updateAll(Task, { title: 'late' })),
      );
      expect(await app.system(() => manager.countBy(Task, { title: 'late' }))).toBe(1);
      return sent
        .filter((sql) => !sql.includes('information_schema'))
        .map((sql) => sql.split(' ')[0]);
    });

  on('mysql')('takes one locking read more than it would without rules', async () => {
    expect(await stepsAfter((runner) => runner.manager.count(Task))).toEqual(['SELECT', 'UPDATE']);
  });

  on('mysql').each<[string, (runner: QueryRunner) => Promise<unknown>]>([
    ['a change of the schema', (runner) => runner.query('DROP TABLE IF EXISTS nothing')],
    ['the app’s own COMMIT', (runner) => runner.query('commit')],
    ['a stream', async (runner) => (await runner.stream('COMMIT')).toArray()],
  ])(
    'holds its locks in a transaction of its own, once %s has ended TypeORM’s',
    async (_cause, end) => {
      expect(await stepsAfter(end)).toEqual(['SAVEPOINT', 'START', 'SELECT', 'UPDATE', 'COMMIT']);
    },
  );

  on('mysql')('asks the server whether the transaction has outlived an error', async () => {
    const fail = (runner: QueryRunner) => expect(runner.query('SELECT nothing')).rejects.toThrow();
    expect(await stepsAfter(fail)).toEqual(['SAVEPOINT', 'SELECT', 'UPDATE', 'RELEASE']);
  });
});

describe('a create', () => {
  onServers('waits for a revocation, and is refused', async () => {
    const { outcome } = await race(
      (manager) => manager.delete(Member, 1),
      () => app.as(as('member'), () => tasks().insert({ id: 2, ownerId: 1, project: { id: 1 } })),
    );
    expect([outcome, await app.stored(Task, { id: 2 })]).toMatchObject([forbidden, null]);
  });
});

describe('the second of two upserts of one new key', () => {
  const upsert = (manager: EntityManager, id: number, title: string) =>
    app.as(as('owner', id), () => manager.upsert(Task, { id: 2, ownerId: id, title }, ['id']));

  onServers.each([
    [1, 'second'],
    [2, 'first'],
  ])('by actor %i leaves the title "%s"', async (id, title) => {
    const { outcome } = await race(
      (manager) => upsert(manager, 1, 'first'),
      () => upsert(app.dataSource.manager, id, 'second'),
    );
    expect(outcome).toMatchObject(id === 1 ? { identifiers: [{ id: 2 }] } : forbidden);
    expect(await app.stored(Task, { id: 2 })).toMatchObject({ ownerId: 1, title });
  });

  it('never fails when many arrive at once', async () => {
    for (let round = 0; round < 5; round++) {
      await app.system(() => tasks().delete(2));
      await Promise.all(
        Array.from({ length: 8 }, (_, index) => upsert(app.dataSource.manager, 1, `t${index}`)),
      );
    }
    expect(await app.stored(Task, { id: 2 })).toMatchObject({ ownerId: 1 });
  });
});

describe('writes that share a connection', () => {
  // Odd rows are refused only once they are stored, so each of those is a rollback.
  const mixed = async (manager: EntityManager) => {
    const forms = [
      (row: object) => manager.insert(Task, row),
      (row: object) => manager.save(Task, row),
      (row: object) => manager.transaction((inner) => inner.insert(Task, row)),
    ];
    const ids = Array.from({ length: 24 }, (_, index) => 10 + index);
    const outcomes = await Promise.allSettled(
      ids.map(async (id) => {
        for (let delay = 0; delay < id % 5; delay++) await setImmediate();
        return forms[id % 3]({ id, ownerId: id % 4 === 0 ? 1 : () => String(1 + (id % 2)) });
      }),
    );
    expect(outcomes).toMatchObject(
      ids.map((id) => (id % 2 ? { reason: forbidden } : { status: 'fulfilled' })),
    );
    return [1, ...ids.filter((id) => id % 2 === 0)];
  };

  it.each<[string, () => Promise<number[]>]>([
    ['from separate requests', () => mixed(app.dataSource.manager)],
    ['from branches of one transaction', () => app.dataSource.transaction(mixed)],
  ])('%s are not undone by another’s refusal', async (_name, run) => {
    const kept = await app.as(as('owner'), run);
    expect(idsOf(await app.system(() => tasks().find()))).toEqual(kept);
  });
});
