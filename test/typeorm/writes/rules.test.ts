import { beforeEach, describe, expect, it } from '@jest/globals';
import {
  actor,
  arg,
  authorizeIf,
  always,
  changing,
  FieldGroup,
  forbidIf,
  forbidUnless,
  hasRole,
  is,
  Policies,
  policy,
  Rbac,
  ResolveArgument,
  Resource,
  Scope,
  ScopeThrough,
  simpleCheck,
  tenant,
  type Check,
  type DecisionEvent,
} from 'nestjs-grant';
import {
  Column,
  Entity,
  JoinTable,
  ManyToMany,
  ManyToOne,
  PrimaryColumn,
  type Relation,
} from 'typeorm';
import { forbidden, useApp } from './support.js';

@Entity()
@Resource<Shelf>({ instanceKey: 'code' })
class Shelf {
  @PrimaryColumn() id: number;
  @Column() code: string;
  @Column() unitId: number;
}

@Entity()
@Rbac({ roles: { authenticated: { actions: ['read'] } } })
class Helper {
  @PrimaryColumn() id: number;
}

const smallRaise: Check<Doc> = {
  describe: () => 'a small raise',
  requiresOriginalData: true,
  strictCheck: ({ changes, original }) => (changes?.price ?? 0) <= original!.price + 10,
};
const evenPrice: Check<Doc> = {
  describe: () => 'an even price',
  check: (docs) => Promise.resolve(docs.filter(({ price }) => price % 2 === 0)),
};

@Entity()
@Resource({ actions: { publish: 'update' } })
@ScopeThrough('shelf')
@ResolveArgument('unitId', 'shelf.unitId')
@Scope<Doc>('own', { ownerId: actor('id') })
@Scope<Doc>('own_draft', { status: 'draft' }, { inherits: ['own'] })
@Scope<Doc>(
  'submit',
  { status: 'draft' },
  { inherits: ['own'], after: { status: { in: ['draft', 'review'] } } },
)
@Scope<Doc>('in_review', { status: 'review' }, { after: true })
@Scope<Doc>('live', { status: 'live' }, { write: false })
@Scope<Doc>('archived', { status: 'archived' })
@Scope<Doc>('unit', is(arg('unitId'), { in: actor('unitIds') }))
@Scope<Doc>('helping', { helpers: { some: { id: actor('id') } } })
@Scope<Doc>('either', { OR: [{ status: 'draft' }, { title: 'open' }], shelf: { unitId: 10 } })
@FieldGroup<Doc>('handover', ['ownerId'])
@FieldGroup<Doc>('cheap', '*', { except: ['price'] })
@Policies<Doc>([
  policy(
    {
      on: ['create', 'update', 'delete'],
      when: hasRole('tenanted'),
      message: 'Stay in your organization.',
    },
    [authorizeIf({ orgId: tenant() })],
  ),
  policy({ on: 'update', when: hasRole('mover'), after: { orgId: 2 } }, [
    authorizeIf({ orgId: 1 }),
  ]),
  policy({ on: 'update', when: [hasRole('junior'), changing('price')], message: 'Ask a senior.' }, [
    authorizeIf({ status: 'draft' }),
  ]),
  policy({ on: ['create', 'update'], when: hasRole('capped') }, [
    forbidIf(simpleCheck<Doc>('too dear', ({ changes }) => (changes?.price ?? 0) > 100)),
    authorizeIf(always()),
  ]),
  policy({ on: 'update', when: hasRole('priceless') }, [
    authorizeIf(simpleCheck<Doc>('no price', ({ changes }) => changes?.price === undefined)),
  ]),
  policy({ on: 'update', when: hasRole('careful') }, [
    forbidUnless(smallRaise),
    authorizeIf(always()),
  ]),
  policy({ on: ['create', 'update', 'delete'], when: hasRole('even'), accessType: 'runtime' }, [
    authorizeIf(evenPrice),
  ]),
])
class Doc {
  @PrimaryColumn() id: number;
  @Column({ default: 1 }) ownerId: number;
  @Column({ default: 1 }) orgId: number;
  @Column({ default: 'draft' }) status: string;
  @Column({ default: '' }) title: string;
  @Column({ default: 0 }) price: number;
  @ManyToOne(() => Shelf) shelf: Relation<Shelf> | null;
  @ManyToMany(() => Helper) @JoinTable() helpers: Helper[];
}

const events: DecisionEvent[] = [];
const app = useApp(
  [Shelf, Helper, Doc],
  async () => {
    await app.repo(Helper).insert({ id: 1 });
    await app.repo(Shelf).insert([
      { id: 1, code: 'a', unitId: 10 },
      { id: 2, code: 'b', unitId: 20 },
    ]);
    await docs().insert([
      { id: 1, price: 10, title: 'open', shelf: { id: 1 } },
      { id: 2, price: 11, status: 'live', shelf: { id: 1 } },
      { id: 3, ownerId: 2, orgId: 2, status: 'review', shelf: { id: 2 } },
    ]);
  },
  {
    permissionResolver: { resolve: (who: { permissions: string[] }) => who.permissions },
    scopeResolver: {
      resolve: async (scope) =>
        scope === 'first_shelf'
          ? { shelf: { id: (await app.repo(Shelf).minimum('id'))! } }
          : undefined,
    },
    onDecision: (event) => events.push(event),
  },
);
const docs = () => app.repo(Doc);
const doc = (id: number) => app.stored(Doc, { id });
const holding = (...permissions: string[]) => ({
  id: 1,
  unitIds: [10],
  permissions: ['doc:*:read:always', ...permissions],
});
const inRole = (role: string) => ({ ...holding('doc:*:*:always'), roles: [role] });

beforeEach(() => void (events.length = 0));

describe.each<[string, (id: number, values: Partial<Doc>) => Promise<unknown>]>([
  ['save', (id, values) => docs().save({ id, ...values })],
  ['update', (id, values) => docs().update(id, values)],
  ['upsert', (id, values) => docs().upsert({ id, ...values }, ['id'])],
])('an update by %s', (_name, change) => {
  const permitted = async (who: object, id: number, values: Partial<Doc>) => {
    await app.as(who, () => change(id, values));
    expect(await app.stored(Doc, { id }, { shelf: true })).toMatchObject(values);
  };
  const refused = (who: object, id: number, values: Partial<Doc>) =>
    app.refused(who, () => change(id, values));

  it('cannot leave its scope, and the refusal names the fix', async () => {
    const author = holding('doc:*:update:own_draft');
    expect((await refused(author, 1, { status: 'live' })).message).toContain('"after"');
    await permitted(author, 1, { title: 'new' });
    await permitted(holding('doc:*:update:own_draft', 'doc:*:update:archived'), 1, {
      status: 'archived',
    });
  });

  it('may make the transition that `after` names, while inherited scopes still hold', async () => {
    const author = holding('doc:*:update:submit');
    await refused(author, 1, { status: 'live' });
    await refused(author, 1, { status: 'review', ownerId: 2 });
    await permitted(author, 1, { status: 'review' });
    await refused(author, 1, { status: 'draft' });
  });

  it('gets no `after` from a grant that did not admit the row', async () => {
    const both = holding('doc:*:update:own_draft', 'doc:*:update:in_review');
    await refused(both, 1, { status: 'live' });
    await permitted(both, 3, { status: 'live' });
  });

  it('follows a policy’s `after`', async () => {
    await refused(inRole('mover'), 1, { orgId: 3 });
    await refused(inRole('mover'), 3, { title: 'new' });
    await permitted(inRole('mover'), 1, { orgId: 2 });
  });

  it('follows `write`, which denies ignore', async () => {
    await refused(holding('doc:*:update:live'), 2, { title: 'new' });
    await refused(holding('doc:*:update:always', '!doc:*:update:live'), 2, { title: 'new' });
    await permitted(holding('doc:*:update:own'), 2, { title: 'new' });
  });

  it('is denied by the row as it was, not as it becomes', async () => {
    const archivist = holding('doc:*:update:always', '!doc:*:update:archived');
    await permitted(archivist, 1, { status: 'archived' });
    await refused(archivist, 1, { status: 'draft' });
  });

  it('loses the fields of a denied group', async () => {
    const limited = holding('doc:*:update:always', '!doc:*:update:always:handover');
    expect((await refused(limited, 1, { ownerId: 2 })).fields).toEqual(['ownerId']);
    await permitted(limited, 1, { ownerId: 1, title: 'new' });
  });

  it('cannot take over a shared row, unless the share opens that field', async () => {
    const guest = holding('doc:3:update:');
    expect((await refused(guest, 3, { ownerId: 1 })).fields).toEqual(['ownerId']);
    await refused(holding('doc:3:update:', 'doc:*:update:own'), 3, { ownerId: 1 });
    await refused(guest, 1, { title: 'new' });
    await permitted(guest, 3, { ownerId: 2, title: 'new' });
    await permitted(holding('doc:3:update:always:handover'), 3, { ownerId: 1 });
  });

  it.each(['shelf:a:update:', 'doc:*:update:unit', 'doc:*:update:first_shelf'])(
    'under %s stays on its shelf',
    async (permission) => {
      await refused(holding(permission), 3, { title: 'new' });
      await refused(holding(permission), 3, { shelf: { id: 1 } as Shelf });
      await refused(holding(permission), 1, { shelf: { id: 2 } as Shelf });
      await refused(holding(permission), 1, { shelf: null });
      await permitted(holding(permission), 1, { title: 'new' });
    },
  );

  it('meets a policy on `changing` only if the value differs, and gets its message', async () => {
    expect((await refused(inRole('junior'), 2, { price: 12 })).message).toBe('Ask a senior.');
    await permitted(inRole('junior'), 2, { price: 11, title: 'new' });
    await permitted(inRole('junior'), 1, { price: 12 });
  });

  it('shows its changes and the stored row to checks', async () => {
    await refused(inRole('capped'), 1, { price: 101 });
    await refused(inRole('careful'), 1, { price: 21 });
    await permitted(inRole('careful'), 1, { price: 20 });
    await permitted(inRole('capped'), 1, { price: 100 });
  });

  it('does not confirm a guess by what a check is shown', async () => {
    const blind = {
      id: 1,
      roles: ['priceless'],
      permissions: ['doc:*:read:always:cheap', 'doc:*:update:always'],
    };
    for (const price of [10, 12]) await refused(blind, 1, { price });
    await permitted(blind, 1, { title: 'new' });
  });

  it('passes a runtime check before and after', async () => {
    await refused(inRole('even'), 2, { price: 12 });
    await refused(inRole('even'), 1, { price: 13 });
    await permitted(inRole('even'), 1, { price: 12 });
  });

  it('is judged as the action that stands in', async () => {
    const publisher = holding('doc:*:publish:in_review');
    const publish = (id: number) =>
      app.grant.runAs(publisher, () => change(id, { status: 'live' }), {
        action: [Doc, 'publish'],
      });
    await refused(publisher, 3, { status: 'live' });
    await expect(publish(1)).rejects.toMatchObject(forbidden);
    await publish(3);
    expect([(await doc(1))!.status, (await doc(3))!.status]).toEqual(['draft', 'live']);
  });

  it('stays in its tenant', async () => {
    const run = (id: number, values: Partial<Doc>) =>
      app.grant.runAs(inRole('tenanted'), () => change(id, values), { tenant: 1 });
    await expect(run(3, { title: 'new' })).rejects.toThrow('Stay in your organization.');
    await expect(run(1, { orgId: 2 })).rejects.toMatchObject(forbidden);
    await run(1, { title: 'new' });
    expect(await doc(1)).toMatchObject({ orgId: 1, title: 'new' });
  });

  it('is reported once if it is refused', async () => {
    await permitted(holding('doc:*:update:own'), 1, { title: 'new' });
    await refused(holding('doc:*:update:own'), 3, { title: 'new' });
    expect(events).toMatchObject([
      { kind: 'write', allowed: false, resource: 'doc', action: 'update' },
    ]);
  });
});

describe.each(['save', 'insert'] as const)('a create by %s', (method) => {
  const create = (...rows: Partial<Doc>[]) =>
    docs()[method as 'insert'](rows.map((row, index) => ({ id: 8 + index, ...row })));
  const onShelf = (id: number) => ({ shelf: { id } as Shelf });

  it.each(['shelf:a:create:', 'doc:*:create:unit', 'doc:*:create:first_shelf'])(
    'under %s needs no read on the parent',
    async (permission) => {
      await app.refused(holding(permission), () => create(onShelf(1), onShelf(2)));
      await app.refused(holding(permission), () => create({}));
      await app.as(holding(permission), () => create(onShelf(1), onShelf(1)));
      expect(await doc(9)).not.toBeNull();
    },
  );

  it('judges each row on whichever columns its own values lead to', async () => {
    const mixed = holding('doc:*:create:own:handover', 'doc:*:create:archived');
    const rows = [{ ownerId: 1 }, { ownerId: 2, status: 'archived', price: 5 }, { ownerId: 1 }];
    await app.refused(mixed, () => create(...rows, { ownerId: 1, price: 5 }));
    await app.refused(mixed, () =>
      create(...rows, { ownerId: 2, status: 'archived', price: 5, ...onShelf(1) }),
    );
    await app.as(mixed, () => create(...rows));
    expect(await doc(9)).toMatchObject({ price: 5 });
  });

  it('ignores a caller’s value for a resolved argument', async () => {
    const attempt = app.grant.runAs(holding('doc:*:create:unit'), () => create(onShelf(2)), {
      args: { unitId: 10 },
    });
    await expect(attempt).rejects.toMatchObject(forbidden);
  });

  it.each<[string, object, Partial<Doc>, Partial<Doc>]>([
    [
      'a deny',
      holding('doc:*:create:always', '!doc:*:create:archived'),
      { status: 'live' },
      { status: 'archived' },
    ],
    ['a check of its values', inRole('capped'), { price: 100 }, { price: 101 }],
    ['a runtime check', inRole('even'), { price: 2 }, { price: 3 }],
    [
      'an inherited scope',
      holding('doc:*:create:own_draft'),
      { ownerId: 1, status: 'draft' },
      { ownerId: 2, status: 'draft' },
    ],
  ])('is refused whole if one row fails %s', async (_name, who, good, bad) => {
    await app.refused(who, () => create(good, good, bad));
    await app.as(who, () => create(good, good, good));
    expect(await doc(10)).toMatchObject(good);
  });

  it('is never allowed by a share, and gets a policy’s message', async () => {
    await app.refused(holding('doc:8:*:'), () => create({}));
    await expect(
      app.grant.runAs(inRole('tenanted'), () => create({ orgId: 2 }), { tenant: 1 }),
    ).rejects.toThrow('Stay in your organization.');
  });
});

describe('a delete', () => {
  it.each([
    holding('shelf:a:delete:', '!doc:2:delete:'),
    holding('doc:*:delete:unit', '!doc:*:delete:live'),
    { ...holding('doc:*:delete:own'), roles: ['even'] },
  ])('reaches the rows of %j only', async (who) => {
    await app.refused(who, () => docs().delete(2));
    await app.refused(who, () => docs().remove(docs().create([{ id: 1 }, { id: 3 }])));
    expect(await app.as(who, () => docs().deleteAll())).toMatchObject({ affected: 1 });
    expect(await doc(1)).toBeNull();
  });

  it('is a 403 for an actor who may delete no row, whatever the criteria', async () => {
    await app.refused(holding(), () => docs().delete({ title: 'none' }));
    expect(await app.as(holding('doc:*:delete:own'), () => docs().delete(404))).toMatchObject({
      affected: 0,
    });
  });
});

describe('a write that memory cannot foresee', () => {
  it('is refused if a check reads the result of an expression', async () => {
    await app.refused(inRole('capped'), () => docs().increment({ id: 1 }, 'price', 1000));
    await app.as(inRole('capped'), () => docs().update(1, { title: () => 'upper(title)' }));
    expect((await doc(1))!.title).toBe('OPEN');
  });

  it('is judged by its result if one save changes a row twice', async () => {
    const either = holding('doc:*:update:either');
    await app.refused(either, () =>
      docs().save([
        { id: 1, status: 'live' },
        { id: 1, title: 'shut' },
      ]),
    );
    await app.as(either, () =>
      docs().save([
        { id: 1, status: 'live' },
        { id: 1, price: 5 },
      ]),
    );
    expect(await doc(1)).toMatchObject({ status: 'live', price: 5 });
  });

  it('is refused whole if one of many rows would leave its scope', async () => {
    const who = holding('doc:*:update:own_draft', 'doc:*:update:in_review');
    await app.refused(who, () => docs().updateAll({ status: 'live' }));
    expect(await app.as(who, () => docs().updateAll({ status: 'review' }))).toMatchObject({
      affected: 2,
    });
  });

  it('cannot make a share into a membership', async () => {
    const join = (id: number) => app.builder().relation(Doc, 'helpers').of(id).add(1);
    const who = holding('doc:3:update:', 'doc:*:update:own');
    await app.refused(who, () => join(3));
    await app.refused(who, () => docs().save({ id: 3, helpers: [{ id: 1 }] }));
    await app.as(who, () => join(1));
    expect((await app.stored(Doc, { id: 1 }, { helpers: true }))!.helpers).toHaveLength(1);
  });
});
