import { describe, expect, it } from '@jest/globals';
import { Controller, Get } from '@nestjs/common';
import {
  actor,
  Authorize,
  Unguarded,
  authorizeIf,
  createGrant,
  field,
  FieldGroup,
  hasRole,
  Policies,
  policy,
  Rbac,
  Resource,
  Scope,
  simpleCheck,
  sql,
  type RoleTable,
} from 'nestjs-grant';
import { analyze, definePredicate } from 'nestjs-grant/analysis';
import { Column, Entity, PrimaryGeneratedColumn } from 'typeorm';
import { permissionResolver } from './fixtures.js';

function version(decorators: ClassDecorator[], options: object = {}) {
  @Entity()
  class Post {
    @PrimaryGeneratedColumn() id: number;
    @Column() ownerId: number;
    @Column() status: string;
  }
  for (const decorate of decorators) decorate(Post);
  return createGrant({ entities: [Post], ...options });
}

async function diff(old: ClassDecorator[], next: ClassDecorator[], options?: object) {
  return (await analyze(await version(old, options))).diff(await version(next, options));
}

async function changes(...args: Parameters<typeof diff>) {
  return (await diff(...args))
    .filter(({ change }) => change !== 'unchanged')
    .map(({ role, permission, action, field = 'rows', change, certain }) =>
      [role ?? permission, action, field, certain ? change : `maybe ${change}`].join(' '),
    );
}

const roles = (table: RoleTable['roles']) => Rbac({ roles: table });
const reads = (rule: object = {}) => roles({ a: { actions: ['read'], ...rule } });
const guarded = (check: any) => Policies([policy({ on: '*' }, [authorizeIf(check)])]);
const column =
  (name: string): ClassDecorator =>
  (target) =>
    Column('text')(target.prototype, name);

describe('diff', () => {
  it('lists every role, action and field as unchanged when the rules are only rewritten', async () => {
    const differences = await diff(
      [reads({ scope: { id: { gt: 1 } } })],
      [reads({ scope: { id: { gte: 2 } } })],
    );
    expect(new Set(differences.map(({ change }) => change))).toEqual(new Set(['unchanged']));
    expect(differences).toContainEqual({
      resource: 'post',
      role: 'a',
      action: 'read',
      field: 'status',
      change: 'unchanged',
      certain: true,
    });
  });

  it('shows a row that the new rules open', async () => {
    const own = { ownerId: actor('id') };
    const differences = await diff(
      [reads({ scope: { ...own, status: 'draft' } })],
      [reads({ scope: own })],
    );
    const { role, action, field, example } = differences.find(
      ({ change }) => change === 'widened',
    )!;
    expect([role, action, field]).toEqual(['a', 'read', undefined]);
    expect(example).toMatchObject({
      actor: { id: (example!.record as any).ownerId, roles: ['a'] },
    });
  });

  it('reports both directions where one field replaces another', async () => {
    expect(
      await changes([reads({ fields: ['status'] })], [reads({ fields: ['ownerId'] })]),
    ).toEqual(['a read ownerId widened', 'a read status narrowed']);
  });

  it('reports a new column only where it is open', async () => {
    const table = roles({ a: { actions: ['read'] }, b: { actions: ['read'], fields: ['status'] } });
    expect(await changes([table], [table, column('secret')])).toEqual(['a read secret widened']);
  });

  it('ranks a mask between hidden and plain', async () => {
    const group = (options: object) => [
      FieldGroup('g', ['status'], options),
      reads({ fieldGroup: 'g' }),
    ];
    const hinted = () => group({ mask: ['status'], maskWith: (value: any) => String(value)[0] });
    expect(await changes(group({ mask: ['status'] }), group({}))).toEqual([
      'a read status widened',
    ]);
    expect(await changes(group({ mask: ['status'] }), hinted())).toEqual(['a read status widened']);
    expect(await changes(hinted(), hinted())).toEqual([]);
  });

  it('knows which of two masks shows', async () => {
    const rules = (scope: any) => [
      FieldGroup('end', ['status'], {
        mask: ['status'],
        maskWith: (value) => String(value).at(-1),
      }),
      FieldGroup('start', ['status'], { mask: ['status'], maskWith: (value) => String(value)[0] }),
      roles({
        a: [
          { actions: ['read'], fieldGroup: 'start', scope },
          { actions: ['read'], fieldGroup: 'end' },
        ],
      }),
    ];
    const own = { ownerId: actor('id') };
    expect(await changes(rules(own), rules(own))).toEqual([]);
    expect(await changes(rules(own), rules({ id: 1 }))).toContain('a read status widened');
  });

  it('treats a strict policy that needs a row as forbidding', async () => {
    const gate = (accessType: 'strict' | 'filter') => [
      reads({ fields: [] }),
      Policies([policy({ on: 'read', accessType }, [authorizeIf({ status: 'live' })])]),
    ];
    expect(await changes(gate('strict'), gate('filter'))).toEqual([
      'a read rows widened',
      'a read id widened',
    ]);
  });

  it('sees a new transition', async () => {
    const rules = (options: object) => [
      Scope('draft', { status: 'draft' }, options),
      roles({ a: { actions: ['update'], scope: 'draft' } }),
    ];
    const differences = await diff(
      rules({}),
      rules({ after: { status: { in: ['draft', 'live'] } } }),
    );
    expect(differences.filter(({ change }) => change !== 'unchanged')).toMatchObject([
      { change: 'widened', example: { record: { status: 'draft' }, after: { status: 'live' } } },
    ]);
  });

  it('sees a new action, a new bypass, and an entity that lost its protection', async () => {
    const all = roles({ a: { actions: ['*'] } });
    expect(await changes([all], [all, Resource({ actions: { ping: 'generic' } })])).toEqual([
      'a ping rows widened',
    ]);
    expect(await changes([Resource()], [Rbac({ bypass: 'root', roles: {} })])).toContain(
      'root delete rows widened',
    );
    expect(await changes([Resource()], [])).toContain('everyone read rows widened');
    expect(await changes([], [Resource()])).toContain('everyone read rows narrowed');
  });

  it('sees a change that takes two roles to show', async () => {
    const verified = guarded(hasRole('verified'));
    expect(await changes([verified, reads({ scope: { id: 1 } })], [verified, reads()])).toContain(
      'verified + a read rows widened',
    );
  });

  it('sees a scope that only permissions use', async () => {
    const scope = (status: string[]) => [Scope('public', { status: { in: status } })];
    expect(
      await changes(scope(['live']), scope(['live', 'draft']), { permissionResolver }),
    ).toContain('post:*:*:public read rows widened');
  });

  it('pairs off checks, predicates and SQL that read the same, and is unsure of the rest', async () => {
    const even = () =>
      definePredicate({
        name: 'even',
        evaluate: (id: number) => id % 2 === 0,
        toSql: (id) => `${id} % 2 = 0`,
      });
    const rules = (
      check = simpleCheck('staff', ({ actor }) => actor?.staff === true),
      least = 1,
    ) => [
      guarded(check),
      reads({ scope: { AND: [even()(field('id')), sql`${field('id')} > ${least}`] }, fields: [] }),
    ];
    expect(await changes(rules(), rules())).toEqual([]);
    expect(await changes(rules(), rules(simpleCheck('staff', () => true)))).toContain(
      'a read rows maybe widened',
    );
    expect(await changes(rules(), rules(undefined, 0))).toContain('a read rows maybe widened');
  });

  it('sees a role that had everything become a bypass', async () => {
    const all = roles({ a: { actions: ['*'] } });
    const bypass = Rbac({ bypass: 'a', roles: {} });
    expect(await changes([all], [bypass])).toContain('a read rows widened');
    expect(await changes([bypass], [all])).toContain('a read rows narrowed');
    expect(await changes([bypass], [bypass])).toEqual([]);
  });

  it('sees a scope that only a permission in company with a role uses', async () => {
    const rules = (id: number[]) => [
      guarded(hasRole('verified')),
      Scope('some', { id: { in: id } }),
    ];
    expect(await changes(rules([1]), rules([1, 2]), { permissionResolver })).toContain(
      'post:*:*:some read rows widened',
    );
  });

  it('sees a deny on a group come to take less', async () => {
    const base = FieldGroup('base', ['status']);
    expect(
      await changes(
        [base, FieldGroup('g', ['status', 'ownerId'], { inherits: ['base'] })],
        [base, FieldGroup('g', ['ownerId'], { inherits: ['base'] })],
        { permissionResolver },
      ),
    ).toContain('!post:*:*:always:g read status widened');
  });
});

describe('diff on functions', () => {
  const found = async (make: (limit: number) => [ClassDecorator[], object?], options?: object) => {
    const [old, next] = [await version(...make(1)), await version(...make(2))];
    return (await analyze(old)).diff(next, options).filter(({ change }) => change !== 'unchanged');
  };
  const checking = (check: object): [ClassDecorator[]] => [[reads(), guarded(check)]];
  class Level {
    #limit: number;
    constructor(limit: number) {
      this.#limit = limit;
    }
    describe = () => 'level';
    strictCheck({ actor }: any) {
      return actor.level > this.#limit;
    }
  }

  it.each<[string, (limit: number) => [ClassDecorator[], object?]]>([
    ['a closure', (limit) => checking(simpleCheck('x', ({ actor }) => actor?.level === limit))],
    [
      'a shorthand',
      (limit) => checking({ describe: () => 'x', filter: () => ({ id: { limit }.limit }) }),
    ],
    [
      'a template',
      (limit) => checking(simpleCheck('x', ({ action }) => `${action}${limit}` === 'a')),
    ],
    ['a default', (limit) => checking(simpleCheck('x', (_context, least = limit) => least > 1))],
    ['a renamed key', (actor) => checking(simpleCheck('x', ({ actor: who }) => who?.id === actor))],
    ['a shadowed name', (n) => checking(simpleCheck('x', () => [1].some((n) => n > 0) && n > 1))],
    ['a private member', (limit) => checking(new Level(limit))],
    [
      'a mask',
      (limit) => [
        [
          FieldGroup('g', ['status'], {
            mask: ['status'],
            maskWith: (value) => (value === 'x' ? limit : ''),
          }),
          reads({ fieldGroup: 'g' }),
        ],
      ],
    ],
    ['a role getter', (limit) => [[reads()], { roleGetter: { getRoles: () => [`r${limit}`] } }]],
    [
      'a resolver',
      (limit) => [[reads()], { permissionResolver: { resolve: () => [`post:${limit}:read:`] } }],
    ],
    ['the tenant', (limit) => [[reads()], { tenant: () => limit }]],
  ])('says that it cannot tell for %s, unless told to trust the source', async (_name, make) => {
    const differences = await found(make);
    expect(differences).toContainEqual(
      expect.objectContaining({ change: 'widened', reason: expect.stringMatching(/^Cannot tell/) }),
    );
    expect(differences.filter(({ certain }) => certain)).toEqual([]);
    expect(await found(make, { trustSource: true })).toEqual([]);
  });

  it('sees through a function that uses nothing outside itself, and the data beside it', async () => {
    const check = (least: number) => ({
      least,
      describe: () => 'x',
      strictCheck({ actor: who }: any) {
        const { levels } = who;
        return levels.some((level: number) => Math.abs(level) > this.least);
      },
    });
    expect(await found(() => checking(check(1)))).toEqual([]);
    expect(await found((limit) => checking(check(limit)))).not.toEqual([]);
  });
});

describe('diff on routes', () => {
  type Marks = (Post: new () => object) => any[][];
  async function app(marks: Marks, options: object = {}) {
    @Entity()
    @reads()
    class Post {
      @PrimaryGeneratedColumn() id: number;
    }
    @Controller()
    class Posts {
      @Get(':id') one() {}
    }
    const [onClass, onHandler = []] = marks(Post);
    Reflect.decorate(onClass, Posts);
    Reflect.decorate(
      onHandler,
      Posts.prototype,
      'one',
      Object.getOwnPropertyDescriptor(Posts.prototype, 'one'),
    );
    return createGrant({ entities: [Post, Posts], ...options });
  }
  const admins: Marks = () => [[Rbac(['admin'])]];

  it.each<[string, Marks, Marks, string[], object?]>([
    ['nothing', admins, () => [[], [Rbac(['admin'])]], []],
    ['a new role', admins, () => [[Rbac(['admin', 'intern'])]], ['Posts intern widened']],
    ['a second list', admins, () => [[Rbac(['admin'])], [Rbac(['b'])]], ['Posts admin narrowed']],
    ['@Unguarded', admins, () => [[Unguarded()]], ['Posts everyone widened']],
    [
      'a dropped param',
      (Post) => [[Authorize(Post, { param: 'id' })]],
      (Post) => [[Authorize(Post)]],
      ['Posts everyone widened'],
    ],
    [
      'undeclaredRoutes',
      () => [[]],
      () => [[]],
      ['Posts everyone widened', '* everyone widened'],
      { undeclaredRoutes: 'allow' },
    ],
  ])('sees %s', async (_name, old, next, expected, options = undefined) => {
    const differences = (await analyze(await app(old))).diff(await app(next, options));
    expect(
      differences
        .filter(({ change }) => change !== 'unchanged')
        .map(({ resource, role, change }) => `${resource} ${role} ${change}`),
    ).toEqual(expected);
  });
});
