import { afterAll, beforeAll, describe, expect, it } from '@jest/globals';
import {
  actor,
  authorizeIf,
  context,
  field,
  hasRole,
  Policies,
  policy,
  Rbac,
  Resource,
  Scope,
  sql,
} from 'nestjs-grant';
import { definePredicate } from 'nestjs-grant/analysis';
import {
  Column,
  Entity,
  ManyToOne,
  OneToMany,
  PrimaryColumn,
  type Relation,
  type SelectQueryBuilder,
} from 'typeorm';
import { startDataApp, type DataApp } from '../support/app.js';

const read = ['read'];
const nullable = true;
const longerThan = definePredicate({
  name: 'longerThan',
  evaluate: (text: string, length: number) => text.length > length,
  toSql: (text, length) => sql`length(${text}) > ${length}`,
});

@Entity()
@Scope<Project>('archived', { status: 'archived' })
@Rbac<Project>({
  roles: {
    everyone: { actions: read, scope: { members: { some: { userId: actor('id') } } } },
    colleague: { actions: read, scope: { orgId: actor('orgId') } },
    outsider: { actions: read, scope: { NOT: { orgId: actor('orgId') } } },
    teams: { actions: read, scope: { orgId: { in: actor('teamIds') } } },
    unanimous: { actions: read, scope: { members: { every: { userId: 7 } } } },
    serial: { actions: read, scope: { serial: actor('serial') } },
    brief: { actions: read, scope: sql`length(${field('status')}) <= ${context('max')}` },
    wordy: { actions: read, scope: longerThan(field('status'), actor('length')) },
    terse: { actions: read, scope: { NOT: longerThan(field('status'), actor('length')) } },
  },
})
class Project {
  @PrimaryColumn() id: number;
  @Column({ type: 'int', nullable }) orgId: number | null;
  @Column({ type: 'varchar', nullable }) status: string | null;
  @Column({ type: 'bigint', nullable }) serial: string | null;
  @OneToMany(() => Member, (member) => member.project) members: Member[];
  @OneToMany(() => Task, (task) => task.project) tasks: Task[];
}

@Entity()
@Resource()
class Member {
  @PrimaryColumn() id: number;
  @Column({ type: 'int', nullable }) userId: number | null;
  @ManyToOne(() => Project, (project) => project.members) project: Relation<Project>;
}

const isEven = {
  describe: () => 'has an even weight',
  check: (tasks: Task[]) => Promise.resolve(tasks.filter(({ weight }) => weight % 2 === 0)),
};

@Entity()
@Rbac<Task>({ roles: { authenticated: { actions: read, fields: ['name'] } } })
@Policies([
  policy({ on: 'read', accessType: 'runtime' }, [
    authorizeIf(hasRole('boss')),
    authorizeIf(isEven),
  ]),
])
class Task {
  @PrimaryColumn() id: number;
  @Column() name: string;
  @Column() weight: number;
  @ManyToOne(() => Project, (project) => project.tasks) project: Relation<Project>;
}

let app: DataApp;
const asked: string[] = [];
const projects = () => app.repo(Project);
const tasks = () => app.repo(Task);
const ids = (rows: { id: number }[]) => rows.map(({ id }) => id).sort();
const undecidable = { code: 'GRANT_UNDECIDABLE' };
const unarchived = { permissions: ['project:*:read:always', '!project:*:read:archived'] };

beforeAll(async () => {
  app = await startDataApp([Project, Member, Task], {
    permissionResolver: { resolve: (who) => who.permissions ?? [] },
    scopeResolver: {
      async resolve(scope, { resource }) {
        asked.push(`${resource} ${scope}`);
        const found = await projects().findBy({ status: 'open' });
        return { id: { in: ids(found) } };
      },
    },
  });
  await app.system(async () => {
    await projects().insert([
      { id: 1, orgId: 1, status: 'open', serial: '9007199254740993' },
      { id: 2, orgId: 2, status: 'archived', serial: '9007199254740992' },
      { id: 3 },
    ]);
    await app.repo(Member).insert([
      { id: 1, userId: 7, project: { id: 1 } },
      { id: 2, userId: null, project: { id: 2 } },
    ]);
    await tasks().insert(
      [1, 2, 3, 4].map((id) => ({ id, name: `task ${id}`, weight: id, project: { id: 1 } })),
    );
  });
});
afterAll(() => app.close());

it.each<[string, object | null, number[]]>([
  ['a member', { id: 7 }, [1]],
  ['nobody, although a membership has no user', null, []],
  ['a colleague', { roles: ['colleague'], orgId: 1 }, [1]],
  ['a colleague without an organization', { roles: ['colleague'] }, []],
  ['an outsider', { roles: ['outsider'], orgId: 1 }, [2, 3]],
  ['an outsider without an organization', { roles: ['outsider'] }, []],
  ['an actor in no team', { roles: ['teams'], teamIds: [] }, []],
  ['an actor denied a status, where it is NULL', unarchived, [1, 3]],
  ['a rule on every member, where there is none', { roles: ['unanimous'] }, [1, 3]],
  ['a bigint as text', { roles: ['serial'], serial: '9007199254740993' }, [1]],
  ['a bigint', { roles: ['serial'], serial: 9007199254740992n }, [2]],
  ['a predicate', { roles: ['wordy'], length: 4 }, [2]],
  ['a negated predicate, where its column is NULL', { roles: ['terse'], length: 4 }, [1, 3]],
  ['a negated predicate without its value', { roles: ['terse'] }, []],
])('a query and access.check give the same rows for %s', async (_name, who, expected) => {
  expect(ids(await app.as(who, () => projects().find()))).toEqual(expected);
  const access = await app.grant.for(who);
  for (const id of [1, 2, 3, 9])
    expect(await access.check('read', projects().create({ id }))).toBe(expected.includes(id));
});

it('an sql condition binds its values', async () => {
  const find = (max: unknown) =>
    app.grant.runAs({ roles: ['brief'] }, () => projects().find(), { context: { max } });
  expect(ids(await find(4))).toEqual([1]);
  for (const max of [undefined, { id: 1 }, () => '99']) expect(await find(max)).toEqual([]);
});

it('can refuses to guess a column that was not loaded, and check asks the database', () =>
  app.as(unarchived, async () => {
    const access = app.grant.current();
    const bare = await app.system(() =>
      projects().find({ select: { id: true }, order: { id: 'ASC' } }),
    );
    expect(() => access.can('read', bare[0])).toThrow(expect.objectContaining(undecidable));
    expect([await access.check('read', bare[0]), await access.check('read', bare[1])]).toEqual([
      true,
      false,
    ]);
    const whole = await projects().findOneByOrFail({ id: 3 });
    expect(await app.record(() => access.authorize('read', whole))).toEqual([]);
  }));

it('a list that rules or a join condition cut short decides nothing from memory', async () => {
  const access = await app.grant.for({ id: 7 });
  const load = (condition?: string) =>
    projects()
      .createQueryBuilder('p')
      .leftJoinAndSelect('p.members', 'm', condition)
      .where('p.id = 1')
      .getOneOrFail();
  expect(access.can('read', await app.system(load))).toBe(true);
  for (const project of [await app.as({ id: 7 }, load), await app.system(() => load('m.id = 0'))]) {
    expect(() => access.can('read', project)).toThrow(expect.objectContaining(undecidable));
    expect(await access.check('read', project)).toBe(true);
  }
});

it.each<[string, (builder: SelectQueryBuilder<Project>) => unknown]>([
  ['a where', (builder) => builder.andWhere('m.id > 1')],
  [
    'an unqualified column',
    (builder) => builder.andWhere(`${app.dataSource.driver.escape('userId')} = 8`),
  ],
  ['another join', (builder) => builder.innerJoin(Task, 't', 't.id = m.id AND t.id > 1')],
])('a list that %s cut short decides nothing from memory', async (_name, narrow) => {
  const builder = projects()
    .createQueryBuilder('p')
    .leftJoinAndSelect('p.members', 'm')
    .where('p.id = 1');
  const access = await app.grant.for({ id: 7 });
  await app.system(async () => {
    await app.repo(Member).insert({ id: 3, userId: 8, project: { id: 1 } });
    const whole = await builder.getOneOrFail();
    narrow(builder);
    const project = await builder.getOneOrFail();
    await app.repo(Member).delete(3);
    expect([access.can('read', whole), ids(project.members)]).toEqual([true, [3]]);
    expect(() => access.can('read', project)).toThrow(expect.objectContaining(undecidable));
  });
});

describe('a scope resolver', () => {
  const who = { permissions: ['project:*:read:busy', 'member:*:read:busy'] };

  it('is asked once, and only about what a statement touches', () =>
    app.as(who, async () => {
      asked.length = 0;
      expect(ids(await projects().find())).toEqual([1]);
      expect(await projects().count()).toBe(1);
      expect(asked).toEqual(['project busy']);
    }));

  it.each<[string, () => Promise<unknown>]>([
    [
      'a join',
      async () =>
        ids((await projects().find({ relations: { members: true }, take: 1 }))[0].members),
    ],
    [
      'a second query',
      async () =>
        ids(
          (
            await projects().find({ relations: { members: true }, relationLoadStrategy: 'query' })
          )[0].members,
        ),
    ],
    [
      'relation ids',
      async () =>
        (await projects().find({ loadRelationIds: { relations: ['members'] } }))[0].members,
    ],
    [
      'hand-written SQL',
      async () =>
        ids(
          await projects()
            .createQueryBuilder('p')
            .where('p.id IN (SELECT id FROM member)')
            .getMany(),
        ),
    ],
  ])('is asked about a table that is reached by %s', async (_name, find) => {
    expect(await app.as(who, find)).toEqual([1]);
  });
});

describe('a runtime check', () => {
  const member = { id: 7 };

  it('sees whole rows, and drops those that it does not permit', async () => {
    expect(await app.as(member, () => tasks().find({ order: { id: 'ASC' } }))).toEqual([
      { id: 2, name: 'task 2' },
      { id: 4, name: 'task 4' },
    ]);
    expect(await app.as(member, () => tasks().findOneBy({ id: 1 }))).toBeNull();
  });

  it('decides rows whose key was not selected', async () => {
    const found = await app.as(member, () =>
      tasks().find({ select: { name: true }, order: { name: 'ASC' } }),
    );
    expect(found.map(({ name }) => name)).toEqual(['task 2', 'task 4']);
  });

  it.each(['join', 'query'] as const)(
    'reaches relations loaded by %s',
    async (relationLoadStrategy) => {
      const [project] = await app.as(member, () =>
        projects().find({ relations: { tasks: true }, relationLoadStrategy, take: 1 }),
      );
      expect(ids(project.tasks)).toEqual([2, 4]);
    },
  );

  it.each<[string, () => Promise<unknown>]>([
    ['count', () => tasks().count()],
    ['findAndCount', () => tasks().findAndCount()],
    ['exists', () => tasks().existsBy({ id: 1 })],
    ['a raw read', () => tasks().createQueryBuilder().getRawMany()],
    [
      'raw rows beside entities',
      async () => (await tasks().createQueryBuilder().getRawAndEntities()).raw,
    ],
    ['a filter on the relation', () => projects().findBy({ tasks: { id: 1 } })],
  ])('refuses %s, unless the policy is decided without it', async (_name, run) => {
    await expect(app.as(member, run)).rejects.toMatchObject(undecidable);
    expect(await app.as({ id: 7, roles: ['boss'] }, run)).toBeTruthy();
  });
});
