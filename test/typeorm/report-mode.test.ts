// Each call is made three times: with no rules, in report mode, and enforced. Report mode must do
// what the first does, and report exactly where the third differs.
import { afterAll, beforeAll, describe, expect, it, jest } from '@jest/globals';
import { Logger } from '@nestjs/common';
import { actor, FieldGroup, Rbac, Resource, type DecisionEvent } from 'nestjs-grant';
import {
  BeforeInsert,
  Column,
  DeleteDateColumn,
  Entity,
  JoinTable,
  ManyToMany,
  ManyToOne,
  OneToMany,
  PrimaryColumn,
  type EntityManager,
  type Relation,
} from 'typeorm';
import { startDataApp, type DataApp } from '../support/app.js';
import { dialect } from '../support/database.js';

const admin = { actions: ['*'] };
const joined = { members: { some: { id: actor('id') } } };
let heard = 0;

@Entity()
@FieldGroup<Person>('card', ['name', 'phone'], { mask: ['phone'] })
@Rbac<Person>({
  roles: {
    admin,
    user: [
      { actions: ['read'], scope: { id: { lt: 3 } }, fieldGroup: 'card' },
      { actions: ['read'], scope: { id: actor('id') } },
      { actions: ['update'], scope: { id: actor('id') }, fields: ['name'] },
    ],
  },
})
class Person {
  @PrimaryColumn() id: number;
  @Column() name: string;
  @Column() phone: string;
  @Column() salary: number;
}

@Entity()
@Rbac<Club>({ roles: { admin, user: { actions: ['read', 'update'], scope: joined } } })
class Club {
  @PrimaryColumn() id: number;
  @ManyToMany(() => Person) @JoinTable() members: Person[];
  @OneToMany(() => Notice, (notice) => notice.club) notices: Notice[];
}

@Entity()
@Resource<Notice>({ defaults: { authorId: actor('id') } })
@Rbac<Notice>({
  roles: {
    admin,
    user: [
      { actions: ['read', 'delete'], scope: { club: joined } },
      {
        actions: ['create', 'update'],
        scope: { authorId: actor('id'), club: joined },
        fields: ['id', 'text', 'club'],
      },
    ],
  },
})
class Notice {
  @PrimaryColumn() id: number;
  @Column({ default: 1 }) authorId: number;
  @Column({ default: '' }) text: string;
  @Column({ default: '' }) stamp: string;
  @ManyToOne(() => Club, (club) => club.notices) club: Relation<Club>;
  @DeleteDateColumn({ select: false }) deletedAt?: Date;

  @BeforeInsert()
  sign() {
    heard++;
    this.stamp = 'signed';
  }
}

const events: DecisionEvent[] = [];
const warnings: string[] = [];
let reporting: DataApp;
let enforcing: DataApp;

beforeAll(async () => {
  jest.spyOn(Logger.prototype, 'warn').mockImplementation((text) => void warnings.push(text));
  const onDecision = (event: DecisionEvent) => void events.push(event);
  reporting = await startDataApp([Person, Club, Notice], { mode: 'report', onDecision });
  enforcing = await startDataApp([Person, Club, Notice]);
  for (const app of [reporting, enforcing]) {
    await app.system(async () => {
      const { manager } = app.dataSource;
      await manager.insert(
        Person,
        [1, 2, 3].map((id) => ({ id, name: `name ${id}`, phone: `secret ${id}`, salary: id })),
      );
      await manager.save(Club, [
        { id: 1, members: [{ id: 1 }, { id: 2 }] },
        { id: 2, members: [{ id: 3 }] },
      ]);
      await manager.insert(
        Notice,
        [1, 2, 3].map((id) => ({ id, authorId: id, club: { id: id < 3 ? 1 : 2 } })),
      );
    });
  }
});
afterAll(() => Promise.all([reporting.close(), enforcing.close()]));

type Call = (manager: EntityManager) => Promise<unknown>;
const byId = { order: { id: 'ASC' } } as const;
const notice = (manager: EntityManager, values: object) =>
  manager.create(Notice, { id: 9, ...values });
const members = (manager: EntityManager, id: number) =>
  manager.createQueryBuilder().relation(Club, 'members').of(id);

/** What a call gives and leaves in the tables. It is rolled back. */
async function outcomeOf(app: DataApp, who: object | 'system', call: Call) {
  const runner = app.dataSource.createQueryRunner();
  await runner.startTransaction();
  try {
    const work = () => call(runner.manager).catch((error) => `${error.code}`);
    heard = 0;
    const result = await (who === 'system' ? app.system(work) : app.as(who, work));
    const listeners = heard;
    const stored = await app.system(async () => [
      await runner.manager.find(Person, byId),
      await runner.manager.find(Notice, { ...byId, loadRelationIds: true }),
      await runner.manager.find(Club, {
        relations: { members: true },
        order: { id: 'ASC', members: { id: 'ASC' } },
      }),
    ]);
    return JSON.stringify({ result, stored, listeners });
  } finally {
    await runner.rollbackTransaction();
    await runner.release();
  }
}

const affected = ({ affected }: { affected?: number | null }) => affected;
const done = () => 'done';

/** With what is reported for user 1. */
const CALLS: [string, Call, Partial<DecisionEvent>[]][] = [
  ['a load of their own row', (m) => m.findOneBy(Person, { id: 1 }), []],
  ['a load of nothing', (m) => m.findBy(Person, { id: 7 }), []],
  [
    'a load of open fields',
    (m) => m.find(Person, { where: { id: 2 }, select: { name: true } }),
    [],
  ],
  [
    'a load of all',
    (m) => m.find(Person, byId),
    [{ kind: 'read', resource: 'person', rows: 1, fields: ['salary', 'phone'] }],
  ],
  [
    'a search by a hidden field',
    (m) => m.find(Person, { where: { salary: 2 }, select: { id: true } }),
    [{ rows: 1, fields: ['salary'] }],
  ],
  [
    'a test for uniqueness that loads a readable row by a masked field',
    (m) => m.findOneBy(Person, { phone: 'secret 2' }),
    [{ rows: 1, reason: expect.stringContaining('would miss 1 of the 1 row') as any }],
  ],
  [
    'a page that is found by an open field, unlike the next',
    (m) =>
      m
        .createQueryBuilder(Person, 'p')
        .where('p.id = 2 OR p.salary = 3')
        .orderBy('p.id')
        .limit(1)
        .getMany(),
    [{ rows: 0, fields: ['salary', 'phone'] }],
  ],
  [
    'a search by a hidden field of a loaded relation',
    (m) => m.find(Club, { where: { members: { salary: 2 } }, relations: { members: true } }),
    [{ resource: 'person', reason: expect.stringContaining('would miss 1 of the 1 row') as any }],
  ],
  [
    'a page with a join',
    (m) => m.find(Notice, { ...byId, relations: { club: true }, take: 3 }),
    [
      { resource: 'notice', rows: 1 },
      { resource: 'club', rows: 1 },
    ],
  ],
  [
    'a join that loses nothing',
    (m) => m.findOne(Notice, { where: { id: 1 }, relations: { club: true } }),
    [],
  ],
  ['a count', (m) => m.count(Notice), [{ kind: 'read', rows: 1 }]],
  ['a count that loses nothing', (m) => m.countBy(Notice, { authorId: 2 }), []],
  [
    'a test for uniqueness',
    (m) => m.existsBy(Person, { name: 'name 3' }),
    [{ rows: 1, reason: expect.stringContaining('would find none') as any }],
  ],
  [
    'a sum',
    (m) => m.sum(Person, 'salary'),
    [{ reason: expect.stringContaining('would be filtered') as any, fields: ['salary'] }],
  ],
  [
    'a raw SELECT',
    (m) => m.query('SELECT id FROM notice ORDER BY id'),
    [{ kind: 'read', decision: 'filter' }],
  ],
  ['a permitted save', (m) => m.save(Person, { id: 1, name: 'new' }), []],
  [
    'a save of a loaded row',
    async (m) => m.save(Object.assign((await m.findOneBy(Person, { id: 1 }))!, { name: 'new' })),
    [],
  ],
  [
    'a save of a copy of a loaded row',
    async (m) => m.save(Person, { ...(await m.findOneBy(Person, { id: 1 })), name: 'new' }),
    [],
  ],
  [
    'a save of a limited field',
    (m) => m.save(Person, { id: 1, salary: 9 }),
    [{ kind: 'write', decision: 'deny', action: 'update', fields: ['salary'] }],
  ],
  [
    'a save of another’s row',
    (m) => m.save(Person, { id: 2, name: 'new' }),
    [{ decision: 'deny' }],
  ],
  [
    'a create with a default and a listener',
    (m) => m.save(notice(m, { club: { id: 1 } })).then(done),
    [],
  ],
  [
    'a create in a strange club',
    (m) => m.save(notice(m, { club: { id: 2 } })).then(done),
    [{ action: 'create' }],
  ],
  [
    'a move to a strange club',
    (m) => m.save(Notice, { id: 1, club: { id: 2 } }).then(done),
    [{ action: 'update' }],
  ],
  [
    'a link by save',
    (m) => m.save(Club, { id: 2, members: [{ id: 1 }, { id: 3 }] }).then(done),
    [{ resource: 'club' }],
  ],
  ['a remove', (m) => m.remove(notice(m, { id: 3 })).then(done), [{ action: 'delete' }]],
  ['a permitted remove', (m) => m.remove(notice(m, { id: 2 })).then(done), []],
  ['a permitted update', (m) => m.update(Notice, 1, { text: 'new' }).then(affected), []],
  [
    'an update of a readable row',
    (m) => m.update(Notice, 2, { text: 'new' }).then(affected),
    [{ decision: 'deny' }],
  ],
  [
    'an update of a limited field',
    (m) => m.increment(Person, { id: 1 }, 'salary', 1).then(affected),
    [{ fields: ['salary'] }],
  ],
  [
    'an update of many',
    (m) => m.update(Notice, { text: '' }, { text: 'new' }).then(affected),
    [{ kind: 'write', decision: 'filter', rows: 2 }],
  ],
  [
    'an update that moves a row away',
    (m) => m.update(Notice, 1, { club: { id: 2 } }).then(affected),
    [{ decision: 'deny' }],
  ],
  ['a soft delete', (m) => m.softDelete(Notice, 3).then(affected), [{ rows: 1 }]],
  [
    'a delete with no grant',
    (m) => m.delete(Person, 7).then(affected),
    [{ decision: 'deny', action: 'delete' }],
  ],
  ['a permitted insert', (m) => m.insert(Notice, notice(m, { club: { id: 1 } })).then(done), []],
  [
    'an insert for somebody else',
    (m) => m.insert(Notice, { id: 9, authorId: 2, club: { id: 1 } }).then(done),
    [{ action: 'create' }],
  ],
  ['a permitted upsert', (m) => m.upsert(Notice, { id: 1, text: 'new' }, ['id']).then(done), []],
  [
    'an upsert of another’s row',
    (m) => m.upsert(Notice, { id: 2, text: 'new' }, ['id']).then(done),
    [{ action: 'update' }],
  ],
  ['a link', (m) => members(m, 2).add(1), [{ resource: 'club', action: 'update' }]],
  ['a permitted unlink', (m) => members(m, 1).remove(2), []],
  [
    'a raw UPDATE',
    (m) => m.query("UPDATE notice SET text = 'new'").then(done),
    [{ kind: 'write', decision: 'deny' }],
  ],
];

describe('report mode', () => {
  it.each(CALLS)(
    'changes nothing, and reports what enforcement would: %s',
    async (name, call, expected) => {
      const user = { id: 1, roles: ['user'] };
      const plain = await outcomeOf(reporting, 'system', call);
      events.length = 0;
      expect(await outcomeOf(reporting, user, call)).toBe(plain);
      expect(events).toMatchObject(
        expected.map((event) => ({
          ...event,
          enforced: false,
          actor: user,
          file: expect.stringMatching(/report-mode\.test\.ts$/),
        })),
      );
      expect((await outcomeOf(enforcing, user, call)) !== plain).toBe(expected.length > 0);
      expect([JSON.stringify(events), ...warnings].join('\n')).not.toMatch(
        /secret|not known(?!.*snapshot)/,
      );

      events.length = 0;
      expect(await outcomeOf(reporting, { id: 1, roles: ['admin'] }, call)).toBe(plain);
      expect(events).toHaveLength(Number(name === 'a raw UPDATE'));
    },
  );

  it('lets code with no caller work, and names its line once', async () => {
    const { manager } = reporting.dataSource;
    const line = Number(/:(\d+):\d+\)?$/.exec(new Error().stack!.split('\n')[1])![1]);
    const count = () => manager.count(Person);
    const rename = () => manager.save(Person, { id: 1, name: `name ${Math.random()}` });
    events.length = warnings.length = 0;
    expect([await count(), await count()]).toEqual([3, 3]);
    await rename();
    await reporting.system(() => manager.update(Person, 1, { name: 'name 1' }));
    const common = { enforced: false, allowed: false, actor: undefined, resource: 'person' };
    expect(events).toMatchObject([
      { ...common, kind: 'read', line: line + 1 },
      { ...common, kind: 'read', line: line + 1 },
      { ...common, kind: 'write', line: line + 2 },
    ]);
    expect(warnings).toEqual([
      expect.stringMatching(new RegExp(`test\\.ts:${line + 1}: .*no caller.*@AsSystem`)),
      expect.stringContaining(`test.ts:${line + 2}: `),
    ]);
  });

  it('names the line of a relation load that nothing there awaits', async () => {
    const { manager } = reporting.dataSource;
    const line = Number(/:(\d+):\d+\)?$/.exec(new Error().stack!.split('\n')[1])![1]);
    const load = () => members(manager, 2).loadMany();
    events.length = 0;
    expect(await reporting.as({ id: 1, roles: ['user'] }, load)).toHaveLength(1);
    expect(events).toMatchObject([{ kind: 'read', resource: 'person', line: line + 1 }]);
  });

  it('answers questions as enforcement does, and serializes all', async () => {
    const access = await reporting.grant.for({ id: 1, roles: ['user'] });
    const [, second, third] = await reporting.system(() => reporting.repo(Person).find(byId));
    expect([access.can('read', second), access.can('read', third)]).toEqual([true, false]);
    expect(await access.check('delete', reporting.repo(Notice).create({ id: 3 }))).toBe(false);
    expect(access.explain('read', third).decision).toBe('deny');
    expect(await access.serialize(third)).toEqual({ ...third });
  });

  it('takes no lock of its own', async () => {
    const user = { id: 1, roles: ['user'] };
    const sent = await reporting.record(async () => {
      for (const [, call] of CALLS) await outcomeOf(reporting, user, call);
    });
    expect(sent.join('\n')).not.toMatch(/FOR (NO KEY |KEY )?(UPDATE|SHARE)|SHARE MODE/);
  });
});

describe('a failure while reporting', () => {
  @Entity()
  @Rbac<Riddle>({ roles: { user: { actions: ['*'], scope: { gone: { some: { id: 1 } } } } } })
  class Riddle {
    @PrimaryColumn() id: number;
    @Column({ default: '' }) text: string;
    @OneToMany(() => Gone, (gone) => gone.riddle) gone: Gone[];
  }

  @Entity({ synchronize: false })
  class Gone {
    @PrimaryColumn() id: number;
    @ManyToOne(() => Riddle, (riddle) => riddle.gone) riddle: Relation<Riddle>;
  }

  it('is logged, and leaves the transaction usable', async () => {
    const onDecision = () => Promise.reject(new Error('The feed is down'));
    const app = await startDataApp([Riddle, Gone], { mode: 'report', onDecision });
    try {
      await app.system(() => app.repo(Riddle).insert({ id: 1 }));
      warnings.length = 0;
      const text = await app.as({ roles: ['user'] }, () =>
        app.dataSource.transaction(async (manager) => {
          await manager.find(Riddle);
          await manager.update(Riddle, 1, { text: 'a' });
          await manager.save(Riddle, { id: 1, text: 'b' });
          return (await manager.findOneByOrFail(Riddle, { id: 1 })).text;
        }),
      );
      expect(text).toBe('b');
      expect(warnings).toHaveLength(4);
      for (const warning of warnings) expect(warning).toMatch(/not known.*gone/i);
      expect(await app.system(() => app.repo(Riddle).countBy({ text: 'b' }))).toBe(1);
    } finally {
      await app.close();
    }
  });
});

(dialect === 'sqlite' ? it : it.skip)('reports clear()', async () => {
  events.length = 0;
  await outcomeOf(reporting, { id: 1, roles: ['user'] }, (manager) => manager.clear(Notice));
  expect(events).toMatchObject([{ decision: 'deny', reason: expect.stringContaining('clear()') }]);
});
