// The checks add no deadlock, and no other failure, to writes that meet.
import { setImmediate } from 'node:timers/promises';
import { describe, expect, it, jest } from '@jest/globals';
import * as fc from 'fast-check';
import { actor, Rbac } from 'nestjs-grant';
import {
  Column,
  Entity,
  InsertQueryBuilder,
  ManyToOne,
  OneToMany,
  PrimaryColumn,
  PrimaryGeneratedColumn,
  type EntityManager,
  type QueryRunner,
  type Relation,
} from 'typeorm';
import { dialect } from '../../support/database.js';
import { forbidden, on, SettableKey, useApp } from './support.js';

const joined = { members: { some: { userId: actor('id') } } };
const ofProject = { roles: { authenticated: { actions: ['*'], scope: { project: joined } } } };

@Entity()
@Rbac<Project>({ roles: { authenticated: { actions: ['*'], scope: joined } } })
class Project {
  @PrimaryColumn() id: number;
  @Column({ default: 0 }) entries: number;
  @OneToMany(() => Member, (member) => member.project) members: Member[];
}

@Entity()
@Rbac<Member>(ofProject)
class Member {
  @PrimaryColumn() id: number;
  @Column() userId: number;
  @Column({ default: 0 }) visits: number;
  @Column() projectId: number;
  @ManyToOne(() => Project, (project) => project.members) project: Relation<Project>;
}

@Entity()
@Rbac<Purse>(ofProject)
class Purse {
  @SettableKey() id: number;
  @Column({ default: 100 }) balance: number;
  @Column({ default: '' }) note: string;
  @Column() projectId: number;
  @ManyToOne(() => Project) project: Relation<Project>;
}

@Entity()
@Rbac<Entry>(ofProject)
class Entry {
  @PrimaryGeneratedColumn() id: number;
  @Column() projectId: number;
  @ManyToOne(() => Project) project: Relation<Project>;
}

@Rbac({ roles: { authenticated: { actions: ['*'], scope: { stock: { gte: 0 } } } } })
abstract class Stocked {
  @PrimaryColumn() id: number;
  @Column({ unique: true }) handle: string;
  @Column({ default: 0 }) stock: number;
}

@Entity()
class Item extends Stocked {}

@Entity()
class Archived extends Stocked {}

const range = (length: number) => Array.from({ length }, (_, index) => index + 1);
// Users 1 to 8 are in project 1, and 9 to 16 in project 2. Each has a member and a purse of that id.
const projectOf = (id: number) => Math.ceil(id / 8);
const app = useApp(
  [Project, Member, Purse, Entry, Item, Archived],
  async () => {
    const rows = range(16).map((id) => ({ id, userId: id, projectId: projectOf(id) }));
    await app.repo(Project).insert([{ id: 1 }, { id: 2 }]);
    await app.repo(Member).insert(rows);
    await app.repo(Purse).insert(rows);
    await app.repo(Item).insert(range(2).map((id) => ({ id, handle: `h${id}` })));
  },
  {},
  dialect === 'sqlite' ? {} : { poolSize: 20 },
);
const onServers = on('postgres', 'mysql');
const as = <T>(id: number, work: () => T) => app.as({ id }, work);
const inTransaction = <T>(work: (manager: EntityManager) => Promise<T>) =>
  app.dataSource.transaction(work);

/** Gives a function that waits until it has been called `count` times. */
function barrier(count: number) {
  let open: () => void;
  const opened = new Promise<void>((resolve) => (open = resolve));
  return () => (--count === 0 && open(), opened);
}

async function begun(work: (runner: QueryRunner) => Promise<unknown>) {
  const runner = app.dataSource.createQueryRunner();
  try {
    await runner.startTransaction();
    return await work(runner);
  } finally {
    if (runner.isTransactionActive) await runner.rollbackTransaction();
    await runner.release();
  }
}

describe.each<[string, (manager: EntityManager, id: number, visits: number) => Promise<unknown>]>([
  ['update', (manager, id, visits) => manager.update(Member, id, { visits })],
  ['save', (manager, id, visits) => manager.save(Member, { id, visits })],
  [
    'upsert',
    (manager, id, visits) =>
      manager.upsert(Member, { id, visits, userId: id, projectId: 1 }, ['id']),
  ],
])('members who %s at once', (_name, write) => {
  onServers.each<[string, (id: number) => number]>([
    ['their own rows', (id) => id],
    ['each other’s rows', (id) => 5 - id],
  ])('%s do not deadlock, even in transactions of their own', async (_rows, rowOf) => {
    for (const round of range(3)) {
      const ready = barrier(4);
      await Promise.all(
        range(4).map((id) =>
          as(id, () =>
            inTransaction(async (manager) => (await ready(), write(manager, rowOf(id), round))),
          ),
        ),
      );
    }
    expect(await app.system(() => app.repo(Member).countBy({ visits: 3 }))).toBe(4);
  });
});

describe('two transactions', () => {
  on('postgres')('each add a child and then count it on the parent', async () => {
    const added = barrier(2);
    const add = async (manager: EntityManager) => {
      await manager.insert(Entry, { projectId: 1 });
      await added();
      await manager.increment(Project, { id: 1 }, 'entries', 1);
    };
    await Promise.all(range(2).map((id) => as(id, () => inTransaction(add))));
    expect(await app.stored(Project, { id: 1 })).toMatchObject({ entries: 2 });
  });

  onServers('that deadlock leave the victim free to start again', async () => {
    const crossed = barrier(2);
    const cross = (first: number) =>
      begun(async (runner) => {
        const add = (id: number, by: number) => runner.manager.increment(Item, { id }, 'stock', by);
        await add(first, 1);
        await crossed();
        if (await add(3 - first, 1).catch(() => undefined)) return runner.commitTransaction();
        // MySQL has ended the transaction, though TypeORM does not know it.
        if (dialect === 'mysql') await expect(add(first, -9)).rejects.toMatchObject(forbidden);
        await runner.rollbackTransaction();
        await runner.startTransaction();
        await expect(add(first, -9)).rejects.toMatchObject(forbidden);
        return runner.commitTransaction();
      });
    await as(1, () => Promise.all(range(2).map(cross)));
    expect(await app.system(() => app.repo(Item).find())).toMatchObject([
      { stock: 1 },
      { stock: 1 },
    ]);
  });

  onServers(
    'of which one renames a row, let the other’s upsert of the old name add one',
    async () => {
      await begun(async (runner) => {
        await app.system(() => runner.manager.update(Item, 1, { handle: 'renamed' }));
        const sent = app.statements.length;
        const upsert = as(1, () =>
          app
            .builder()
            .insert()
            .into(Item)
            .values({ id: 3, handle: 'h1', stock: 5 })
            .orUpdate(['stock'], ['handle'])
            .execute(),
        );
        while (!app.statements.slice(sent).some((sql) => / FOR .*UPDATE/.test(sql)))
          await setImmediate();
        await runner.commitTransaction();
        await upsert;
      });
      expect(await app.stored(Item, { id: 1 })).toMatchObject({ handle: 'renamed', stock: 0 });
      expect(await app.stored(Item, { id: 3 })).toMatchObject({ handle: 'h1', stock: 5 });
    },
  );

  ('valuesFromSelect' in InsertQueryBuilder.prototype ? on('mysql') : it.skip)(
    'of which one archives rows, lose none that the other adds',
    async () => {
      await as(1, () =>
        inTransaction(async (manager) => {
          await manager.count(Item);
          await app.repo(Item).insert({ id: 3, handle: 'late' });
          await manager
            .createQueryBuilder()
            .insert()
            .into(Archived)
            .valuesFromSelect((select) =>
              select.select(['i.id', 'i.handle', 'i.stock']).from(Item, 'i'),
            )
            .execute();
          await manager.deleteAll(Item);
        }),
      );
      expect(await app.system(() => app.repo(Archived).count())).toBe(3);
    },
  );
});

describe('a transaction that waits for a row’s lock', () => {
  onServers(
    'then reads what was committed meanwhile, as its snapshot is not ours to take',
    async () => {
      await begun(async (runner) => {
        await app.system(() => runner.manager.update(Purse, [1, 2], { balance: 5 }));
        const sent = app.statements.length;
        const seen = as(1, () =>
          inTransaction(async (manager) => {
            await manager.update(Purse, 1, { note: 'locked' });
            return manager.findOneBy(Purse, { id: 2 });
          }),
        );
        while (!app.statements.slice(sent).some((sql) => /purse.* FOR .*UPDATE/.test(sql)))
          await setImmediate();
        await runner.commitTransaction();
        expect(await seen).toMatchObject({ balance: 5 });
      });
    },
  );
});

describe('a single write', () => {
  on('postgres')('does not take the default isolation level of transactions', async () => {
    Object.assign(app.dataSource.options, { isolationLevel: 'SERIALIZABLE' });
    try {
      await Promise.all(
        range(8).map((id) => as(id, () => app.repo(Purse).increment({ id: 1 }, 'balance', 1))),
      );
    } finally {
      Object.assign(app.dataSource.options, { isolationLevel: undefined });
    }
    expect(await app.stored(Purse, { id: 1 })).toMatchObject({ balance: 108 });
  });

  onServers.each<[string, () => Promise<unknown>]>([
    ['update', () => app.repo(Purse).update(1, { note: 'new' })],
    ['save', () => app.repo(Purse).save({ id: 1, note: 'new' })],
  ])('by %s is tried again after a deadlock, and heard of once', async (_name, write) => {
    const heard: unknown[] = [];
    app.dataSource.subscribers.push({ afterUpdate: ({ entity }) => void heard.push(entity?.note) });
    await begun(async (runner) => {
      const change = (entity: any, ids: number[], values: object) =>
        app.system(() =>
          runner.manager
            .createQueryBuilder()
            .update(entity)
            .set(values)
            .whereInIds(ids)
            .callListeners(false)
            .execute(),
        );
      // It is the heavier transaction and the later to wait, so neither database picks it as the victim.
      await change(Member, range(16), { visits: 1 });
      if (dialect === 'postgres') await runner.query("SET LOCAL deadlock_timeout = '20s'");
      const sent = app.statements.length;
      const written = as(1, write);
      while (!app.statements.slice(sent).some((sql) => /member.*SHARE/.test(sql)))
        await setImmediate();
      await change(Purse, [1], { balance: 7 });
      await runner.commitTransaction();
      await written;
    });
    app.dataSource.subscribers.pop();
    expect([heard, await app.stored(Purse, { id: 1 })]).toMatchObject([
      ['new'],
      { note: 'new', balance: 7 },
    ]);
  });

  onServers('waits for another branch of its transaction for as long as that takes', async () => {
    await as(1, () =>
      inTransaction(async (manager) => {
        const [entered, released] = [barrier(2), barrier(2)];
        const slow = manager.transaction(async () => (await entered(), released()));
        await entered();
        jest.useFakeTimers({ doNotFake: ['nextTick', 'setImmediate'] });
        const waiting = manager.increment(Purse, { id: 1 }, 'balance', 1);
        await jest.advanceTimersByTimeAsync(60_000).finally(() => jest.useRealTimers());
        await Promise.all([released(), slow, waiting]);
      }),
    );
    expect(await app.stored(Purse, { id: 1 })).toMatchObject({ balance: 101 });
  });
});

describe('sixteen connections that write under membership rules', () => {
  const rounds = Number(process.env.ROUNDS ?? 8);
  const manager = () => app.dataSource.manager;
  const loads: ((user: number, a: number, b: number) => Promise<unknown>)[] = [
    (_user, a, b) =>
      inTransaction(async (inner) => {
        await inner.decrement(Purse, { id: Math.min(a, b) }, 'balance', a - b);
        await inner.increment(Purse, { id: Math.max(a, b) }, 'balance', a - b);
      }),
    (user) =>
      inTransaction(async (inner) => {
        await inner.increment(Project, { id: projectOf(user) }, 'entries', 1);
        await inner.save(Entry, { projectId: projectOf(user) });
      }),
    (user, a) => manager().update(Purse, { projectId: projectOf(user), id: a }, { note: 'b' }),
    (user) => manager().increment(Member, { id: user }, 'visits', 1),
    (_user, a, b) => manager().save(Member, { id: a, visits: b }),
    (_user, a, b) => manager().save(Purse, { id: a, note: `n${b}` }),
    (user, a) => manager().upsert(Purse, { id: a, note: 'u', projectId: projectOf(user) }, ['id']),
    (user) => manager().insert(Entry, { projectId: projectOf(user) }),
    async (user) => {
      await manager().insert(Member, { id: 100 + user, userId: 100, projectId: projectOf(user) });
      await manager().delete(Member, 100 + user);
    },
  ];

  onServers.each<[string, (user: number, work: () => Promise<void>) => Promise<void>]>([
    ['with no rules', (_user, work) => app.system(work)],
    ['with them', as],
  ])(
    'see no error %s, and the ledger’s total is conserved',
    async (_name, run) => {
      const errors: string[] = [];
      const steps = fc.tuple(fc.nat(loads.length - 1), fc.nat(7), fc.nat(7));
      const work = async (user: number) => {
        const first = projectOf(user) * 8 - 7;
        for (const [kind, a, b] of await fc.sample(steps, {
          seed: user,
          numRuns: rounds,
          unbiased: true,
        }))
          await loads[kind](user, first + a, first + b).catch((error) =>
            errors.push(`${kind}: ${error}`),
          );
      };
      await Promise.all(range(16).map((user) => run(user, () => work(user))));
      expect(errors).toEqual([]);
      expect(await app.system(() => app.repo(Purse).sum('balance'))).toBe(1600);
    },
    300_000,
  );
});
