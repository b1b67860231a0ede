import { describe, expect, it } from '@jest/globals';
import * as fc from 'fast-check';
import {
  action,
  actor,
  authorizeIf,
  authorizeUnless,
  bypass,
  FieldGroup,
  forbidIf,
  forbidUnless,
  granted,
  hasRole,
  is,
  outer,
  permitted,
  Policies,
  policy,
  Rbac,
  Resource,
  Scope,
  ScopeThrough,
  type Condition,
  type Policy,
  type RoleRule,
} from 'nestjs-grant';
import { boot, capped, captureWarnings } from '../support/rules.js';

captureWarnings();

const ACTIONS = ['read', 'search', 'create', 'update', 'publish', 'delete'];
const RUNS = { seed: 20, numRuns: 60 };
const one = fc.constantFrom;

const LEAVES: Condition[] = [
  true,
  false,
  { ownerId: actor('id') },
  { ownerId: actor('missing') },
  { ownerId: null },
  { status: 'draft' },
  { status: { in: ['draft', 'live'] } },
  { folder: { status: 'open' } },
  is(actor('id'), 1),
  hasRole('a'),
  action('update'),
  { status: { contains: 'r' } },
  { status: { endsWith: actor('missing') } },
  { ownerId: { in: actor('seats.ownerId') } },
  is(actor('seats.ownerId'), { has: 2 }),
  { folder: { keeperId: outer('ownerId') } },
];
const FOLLOWING: Condition[] = [{ folder: permitted('read') }, { folder: permitted('update') }];
const treeOf = (leaves: Condition[]) =>
  fc.letrec<{ condition: Condition }>((tie) => ({
    condition: fc.oneof(
      { maxDepth: 2 },
      one(...leaves),
      fc.record({ NOT: tie('condition') }),
      fc.record({ OR: fc.tuple(tie('condition'), tie('condition')) }),
      fc.record({ AND: fc.tuple(tie('condition'), tie('condition')) }),
    ),
  })).condition;
const condition = treeOf(LEAVES);
const anyCondition = treeOf([...LEAVES.slice(0, 6), ...FOLLOWING, ...FOLLOWING]);
const actions = one(...ACTIONS, '*', '*', 'read*', 'update*');
const policyOf = (check: fc.Arbitrary<Condition>) =>
  fc
    .tuple(
      actions,
      condition,
      one('filter', 'filter', 'strict'),
      fc.array(fc.tuple(one(authorizeIf, authorizeUnless, forbidIf, forbidUnless), check), {
        minLength: 1,
        maxLength: 3,
      }),
    )
    .map(([on, when, accessType, steps]) =>
      policy(
        { on, when, accessType },
        steps.map(([step, test]) => step(test)),
      ),
    );
const rule: fc.Arbitrary<RoleRule> = fc.record(
  {
    actions,
    scope: fc.oneof(condition, condition, one(...FOLLOWING)),
    fieldGroup: one('public', 'masked', 'private'),
    except: one(['title'], ['secret', 'status']),
  },
  { requiredKeys: ['actions'] },
);
const allow = fc
  .tuple(
    one('doc', 'doc', '*', 'folder'),
    one('*', '*', '1', '2'),
    one(...ACTIONS, '*', '*', 'read*', 'typo'),
    one('', '', 'own', 'x', 'y', 'typo'),
    one('', '', '', ':public', ':masked', ':private', ':typo'),
  )
  .map(([resource, id, name, scope, group]) => `${resource}:${id}:${name}:${scope}${group}`);
const deny = allow.map((text) => `!${text}`);

// A rule that forbids whoever is granted or permitted something is not monotonic, by its author's choice.
const world = fc.record({
  scopes: fc.tuple(condition, condition, condition),
  rules: fc.tuple(rule, rule, rule),
  policies: fc.array(
    fc.oneof(
      policyOf(condition),
      condition.map((check) => bypass({ AND: [check, { ownerId: null }] })),
    ),
    { maxLength: 2 },
  ),
  roles: fc.subarray(['a', 'b', 'c']),
  permissions: fc.array(fc.oneof(allow, allow, allow, deny), { maxLength: 5 }),
});
type World = typeof world extends fc.Arbitrary<infer T> ? T : never;
type Holdings = Pick<World, 'roles' | 'permissions'> & { ceiling?: string[] };

/** Gives a function that lists each row, masked field and plain field that some holdings reach. */
async function reachIn({ scopes, rules: [a, b, c], policies }: World, shared: Policy[] = []) {
  const { grant, doc, folder } = await boot(({ Doc }) => ({
    features: [{ entities: [Doc], policies: shared }],
    permissionResolver: capped,
    folder: [
      Scope('x', { status: 'open' }),
      Rbac({ roles: { b: { actions: 'read', scope: 'x' }, c: { actions: '*' } } }),
    ],
    doc: [
      Resource({ actions: { search: 'read', publish: 'update' }, ownerField: 'ownerId' }),
      ScopeThrough('folder'),
      Scope('x', scopes[0]),
      Scope('y', scopes[1], { inherits: ['own'], write: scopes[2] }),
      FieldGroup('public', ['title']),
      FieldGroup('masked', ['title', 'secret'], { mask: ['secret'] }),
      FieldGroup('private', ['secret', 'ownerId'], { inherits: ['public'] }),
      Rbac({ roles: { a, b, c } }),
      Policies(policies),
    ],
  }));
  const parents = [
    null,
    folder({ id: 1, status: 'open', keeperId: 1 }),
    folder({ id: 2, status: 'shut', keeperId: null }),
  ];
  const rows = [1, 2, null].flatMap((ownerId) =>
    ['draft', 'live', null].flatMap((status, index) =>
      parents.map((parent) =>
        doc({ id: index + 1, ownerId, status, folder: parent, folderId: parent?.id ?? null }),
      ),
    ),
  );
  return async ({ roles, permissions, ceiling }: Holdings): Promise<string[]> => {
    const access = await grant.for({ id: 1, seats: [{ ownerId: 2 }], roles, permissions, ceiling });
    return ACTIONS.flatMap((name) =>
      rows.flatMap((row, index) => {
        if (!access.can(name, row)) return [];
        const { visible, masked } = access.fields(name, row);
        const glimpsed = [...visible, ...masked].map((field) => `some of ${field}`);
        return ['the row', ...visible, ...glimpsed].map((part) => `${name} ${index}: ${part}`);
      }),
    );
  };
}

function expectWithin(narrow: string[], wide: string[]): void {
  const reached = new Set(wide);
  expect(narrow.filter((part) => !reached.has(part))).toEqual([]);
}

/** Runs a property that gives two reaches, and shows that the pair differed often enough to matter. */
async function assertNarrows<T>(
  extra: fc.Arbitrary<T>,
  reaches: (given: World, extra: T) => Promise<[narrow: string[], wide: string[]][]>,
) {
  let narrowed = 0;
  const property = fc.asyncProperty(world, extra, async (given, added) => {
    for (const [narrow, wide] of await reaches(given, added)) {
      expectWithin(narrow, wide);
      if (narrow.length < wide.length) narrowed++;
    }
  });
  await fc.assert(property, RUNS);
  expect(narrowed).toBeGreaterThan(10);
}

describe('where grants are required', () => {
  it('adding a policy, own or shared, never widens rows or fields', async () => {
    const added = policyOf(fc.oneof(condition, one(granted(), granted('read'))));
    await assertNarrows(fc.tuple(added, fc.nat(2)), async (given, [extra, position]) => {
      const wide = await (await reachIn(given))(given);
      const own = await reachIn({
        ...given,
        policies: given.policies.toSpliced(position, 0, extra),
      });
      const shared = await reachIn(given, [extra]);
      return [
        [await own(given), wide],
        [await shared(given), wide],
      ];
    });
  });

  it('adding a deny, even a faulty one, never widens rows or fields', async () => {
    await assertNarrows(fc.array(deny, { minLength: 4, maxLength: 4 }), async (given, denies) => {
      const reach = await reachIn(given);
      const wide = await reach(given);
      return Promise.all(
        denies.map(async (text) => [
          await reach({ ...given, permissions: [...given.permissions, text] }),
          wide,
        ]),
      );
    });
  });

  it('adding an allow or a role never narrows rows or fields', async () => {
    await assertNarrows(fc.array(allow, { minLength: 4, maxLength: 4 }), async (given, allows) => {
      const reach = await reachIn(given);
      const narrow = await reach(given);
      const richer = [
        ...allows.map((text) => ({ ...given, permissions: [...given.permissions, text] })),
        { ...given, roles: [...given.roles, 'b', 'c'] },
      ];
      return Promise.all(richer.map(async (holdings) => [narrow, await reach(holdings)]));
    });
  });

  it('the order of roles and permissions never matters, nor does repeating one', async () => {
    const reordered = world.chain((given) => {
      const shuffled = (list: string[]) =>
        fc.shuffledSubarray([...list, ...list], { minLength: list.length * 2 });
      return fc.tuple(
        fc.constant(given),
        fc.record({ roles: shuffled(given.roles), permissions: shuffled(given.permissions) }),
      );
    });
    const property = fc.asyncProperty(reordered, async ([given, other]) => {
      const reach = await reachIn(given);
      expect(await reach(other)).toEqual(await reach(given));
    });
    await fc.assert(property, RUNS);
  });
});

describe('a ceiling', () => {
  const broad = one('*:*:*:', 'doc:*:*:', 'doc:*:*:x', 'doc:*:*::masked', 'doc:*:read*::private');
  const ceilings = fc.array(fc.array(fc.oneof(broad, broad, allow, deny), { maxLength: 4 }), {
    minLength: 3,
    maxLength: 3,
  });

  it('never widens rows or fields, even where permitted() is negated or denies', async () => {
    const extra = fc.tuple(
      ceilings,
      fc.tuple(anyCondition, anyCondition, anyCondition),
      anyCondition,
      policyOf(anyCondition),
    );
    await assertNarrows(extra, async (given, [lists, scopes, scope, added]) => {
      const [, ...rest] = given.rules;
      const rules: World['rules'] = [{ actions: '*', scope }, ...rest];
      const reach = await reachIn({
        ...given,
        scopes,
        rules,
        policies: [...given.policies, added],
      });
      const holdings = { ...given, roles: ['a', 'c', ...given.roles] };
      const wide = await reach(holdings);
      expect(await reach({ ...holdings, ceiling: [] })).toEqual([]);
      expect(await reach({ ...holdings, ceiling: ['*:*:*:'] })).toEqual(wide);
      return Promise.all(
        lists.map(async (ceiling) => [await reach({ ...holdings, ceiling }), wide]),
      );
    });
  });

  it('leaves exactly what both the grants and its own permissions give', async () => {
    await assertNarrows(ceilings, async (given, lists) => {
      const rules = given.rules.map((one) =>
        FOLLOWING.includes(one.scope!) ? { ...one, scope: true } : one,
      ) as World['rules'];
      const reach = await reachIn({ ...given, rules });
      const unheld = rules.map((one) => ({ ...one, when: hasRole('nobody') })) as World['rules'];
      const alone = await reachIn({ ...given, rules: unheld, policies: [] });
      const wide = await reach(given);
      return Promise.all(
        lists.map(async (ceiling) => {
          const allowed = new Set(await alone({ roles: given.roles, permissions: ceiling }));
          const narrow = await reach({ ...given, ceiling });
          expect(narrow).toEqual(wide.filter((part) => allowed.has(part)));
          return [narrow, wide];
        }),
      );
    });
  });
});
