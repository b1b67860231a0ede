import { describe, expect, it } from '@jest/globals';
import {
  accessingFrom,
  action,
  actionType,
  actor,
  always,
  arg,
  authorizeIf,
  bypass,
  CanPerform,
  changing,
  createGrant,
  field,
  FieldGroup,
  FieldPolicy,
  granted,
  hasFieldGroup,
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
  sql,
  tenant,
} from 'nestjs-grant';
import { boot, entities, problemsOf, type Rules } from '../support/rules.js';

const pass = [authorizeIf(always())];
const scope = (condition: any) => Scope('a', condition);
const rule = (values: any) => Rbac({ roles: { editor: { actions: ['read'], ...values } } });
const onPolicy = (options: any, steps: any = pass) =>
  Policies([policy({ on: '*', ...options }, steps)]);
const check = (input: any) => onPolicy({}, [authorizeIf(input)]);
const meant = (name: string) => `Did you mean "${name}"?`;
const usesArgument = scope(is(arg('x'), 1));

describe('boot names the one mistake in', () => {
  it.each<[string, ClassDecorator | ClassDecorator[], string]>([
    ['a column', scope({ ownrId: 1 }), meant('ownerId')],
    ['a column of a relation', scope({ folder: { slgu: 'a' } }), meant('slug')],
    ['a column of an embedded', scope({ address: { ctiy: 'a' } }), meant('city')],
    ['an operator', scope({ ownerId: { notin: [1] } }), meant('notIn')],
    ['a quantifier', scope({ members: { soem: {} } }), meant('some')],
    ['a to-many relation', scope({ members: { userId: 1 } }), 'takes some, none or every'],
    ['a value', scope({ ownerId: 'one' }), 'is not a value of "ownerId"'],
    ['an undefined value', scope({ ownerId: undefined }), 'Write null'],
    ['a bare list', scope({ ownerId: [1] }), 'Write { in: […] }'],
    ['null in a list', scope({ ownerId: { in: [1, null] } }), 'To include NULL'],
    ['an operator of another type', scope({ ownerId: { startsWith: '1' } }), 'does not apply'],
    ['a field reference', scope({ ownerId: field('aproverId') }), meant('approverId')],
    ['columns of two types', scope({ ownerId: field('title') }), 'cannot be compared'],
    ['a field in SQL', scope(sql`${field('titel')} = 1`), meant('title')],
    ['a reference with no path', scope({ ownerId: actor('') }), 'needs a path'],
    ['a bare reference', scope(actor('confirmed')), 'is(reference, value)'],
    [
      'a test that nothing could pass',
      scope(is(actor('a'), { lt: true } as any)),
      'cannot test actor.a',
    ],
    ['a test against an object', scope(is(actor('a'), { in: [{}] } as any)), 'cannot test actor.a'],
    ['a built-in scope', Scope('ALL', true), 'is built in'],
    [
      'own beside ownerField',
      [Resource({ ownerField: 'ownerId' }), Scope('own', true)],
      'where ownerField is set',
    ],
    ['a repeated scope', [scope(true), Scope('A', false)], 'declared twice'],
    ["a scope's name", Scope('a:b', true), 'cannot name a scope'],
    [
      "a scope's parent",
      [Scope('draft', true), Scope('b', true, { inherits: ['drfat'] })],
      meant('draft'),
    ],
    [
      'a cycle of scopes',
      [Scope('a', true, { inherits: ['b'] }), Scope('b', true, { inherits: ['a'] })],
      'a → b → a',
    ],
    ["a scope's option", Scope('a', true, { inherit: [] } as any), meant('inherits')],
    ["a scope's write", Scope('a', true, { write: { staus: 'a' } }), meant('status')],
    ["a scope's after", Scope('a', true, { after: { staus: 'a' } }), meant('status')],
    ["a resource's option", Resource({ ownerfield: 'id' } as any), meant('ownerField')],
    ["a resource's name", Resource({ name: 'my doc' }), 'cannot name a resource'],
    ["an action's type", Resource({ actions: { publish: 'udpate' as any } }), meant('update')],
    ['a redefined action', Resource({ actions: { destroy: 'generic' } }), 'clashes with "delete"'],
    ['a list of actions', Resource({ actions: ['publish'] as any }), 'actions must be an object'],
    ['instanceKey', Resource({ instanceKey: 'titel' }), meant('title')],
    ['ownerField', Resource({ ownerField: 'owner' }), meant('ownerId')],
    ['a computed column', Resource({ computed: ['title'] }), 'a column or a relation already'],
    ['a computed part of a column', Resource({ computed: ['title.length'] }), 'Name a property'],
    ['canPerform', Resource({ canPerform: ['udpate'] }), meant('update')],
    ['defaultPolicies', Resource({ defaultPolicies: 'all' as any }), 'defaultPolicies must be'],
    ["a group's field", FieldGroup('a', ['titel']), meant('title')],
    ["a group's except", FieldGroup('a', '*', { except: ['secert'] }), meant('secret')],
    ['a relation in a group', FieldGroup('a', ['members']), 'follows the rules of its target'],
    [
      "a group's parent",
      [FieldGroup('public', '*'), FieldGroup('b', [], { inherits: ['pubilc'] })],
      meant('public'),
    ],
    ['a cycle of groups', FieldGroup('a', [], { inherits: ['a'] }), 'a → a'],
    ['a repeated group', [FieldGroup('a', '*'), FieldGroup('a', '*')], 'declared twice'],
    [
      'a mask that is excepted',
      FieldGroup('a', '*', { mask: ['secret'], except: ['secret'] }),
      'both mask and except',
    ],
    [
      'a mask outside its group',
      FieldGroup('a', ['title'], { mask: ['secret'] }),
      'not in the group',
    ],
    ['a masked key', FieldGroup('a', '*', { mask: ['id'] }), 'always visible'],
    ['maskWith with no mask', FieldGroup('a', '*', { maskWith: () => 'x' }), 'needs mask'],
    ["a table's option", Rbac({ role: {} } as any), meant('roles')],
    ['a list for roles', Rbac({ roles: ['admin'] as any }), 'roles must be an object'],
    ['the short form on an entity', Rbac(['admin']), 'is for controllers and handlers'],
    ["a rule's option", rule({ scopes: 'all' }), meant('scope')],
    ["a rule's action", rule({ actions: ['raed'] }), meant('read')],
    ['a rule with no actions', rule({ actions: [] }), 'no actions are named'],
    ["a rule's scope", rule({ scope: 'alwyas' }), meant('always')],
    ['an undefined scope', rule({ scope: undefined }), 'scope is undefined'],
    ["a rule's field", rule({ fields: ['titel'] }), meant('title')],
    [
      "a rule's group",
      [FieldGroup('public', '*'), rule({ fieldGroup: 'pubilc' })],
      meant('public'),
    ],
    ['a grant that consults the grants', rule({ when: granted() }), 'only a policy can use them'],
    [
      'a table that nothing consults',
      [Resource({ defaultPolicies: false }), rule({}), onPolicy({})],
      'has no effect',
    ],
    ["a policy's action", onPolicy({ on: 'udpate' }), meant('update')],
    ["a policy's option", onPolicy({ mesage: 'a' }), meant('message')],
    ['a policy on no action', onPolicy({ on: 'generic*' }), 'no effect'],
    ['a policy with no steps', onPolicy({}, []), 'it has no steps'],
    ['a condition for a step', onPolicy({}, [{ ownerId: 1 }]), 'expected authorizeIf'],
    ['a step for a policy', Policies(pass as any), 'not made by policy()'],
    ['accessType', onPolicy({ accessType: 'stirct' }), meant('strict')],
    ['after on a read', onPolicy({ on: 'read', after: true }), 'covers no update'],
    ['except on an own policy', onPolicy({ except: [Date] }), 'only for shared policies'],
    [
      'a bypass on undefined',
      Policies([bypass(always(), { on: undefined })]),
      'no actions are named',
    ],
    ['an uncalled built-in', check(always), 'expected a condition'],
    ["hasRole's option", check(hasRole('a', { roleField: 'b' } as any)), meant('rolesField')],
    [
      'a second role outside the list',
      check(hasRole('a', 'b' as any)),
      'hasRole(): expected an object',
    ],
    ['action()', check(action('raed')), meant('read')],
    ['actionType()', check(actionType('raed' as any)), meant('read')],
    ['granted()', check(granted('raed')), meant('read')],
    ['changing()', check(changing('staus')), meant('status')],
    [
      'hasFieldGroup()',
      [FieldGroup('public', '*'), check(hasFieldGroup('pubilc'))],
      meant('public'),
    ],
    ['a check inside a relation', check({ folder: { AND: [hasRole('a')] } }), 'Move it out'],
    ['a check that decides nothing', check({ describe: () => 'a' }), 'needs strictCheck()'],
    ['a check with no description', check({ strictCheck: () => true }), 'needs a describe()'],
    [
      'a runtime check in a filter',
      check({ describe: () => 'a', check: () => [] }),
      "accessType: 'runtime'",
    ],
    [
      "a check's init",
      check({ ...simpleCheck('a', () => true), init: () => Promise.reject(new Error('no key')) }),
      'no key',
    ],
    ["a field policy's field", FieldPolicy('secert', pass), meant('secret')],
    ["ScopeThrough's relation", ScopeThrough('fodler'), meant('folder')],
    ['ScopeThrough on many', ScopeThrough('members'), 'to-many'],
    ['ScopeThrough to no resource', ScopeThrough('folder'), 'Folder is not a resource'],
    [
      "an argument's path",
      [usesArgument, ResolveArgument('x', 'folder.keperId')],
      meant('keeperId'),
    ],
    ['an argument over many', [usesArgument, ResolveArgument('x', 'members.userId')], 'to-many'],
    [
      "an argument's action",
      [usesArgument, ResolveArgument('x', 'id', { actions: ['raed'] })],
      meant('read'),
    ],
    ['an unused argument', ResolveArgument('x', 'folder.keeperId'), 'no scope or check uses'],
    [
      'a path into an argument',
      [scope({ OR: [is(arg('x'), 1), is(arg('x.id'), 1)] }), ResolveArgument('x', 'folder')],
      'reads into a resolved argument',
    ],
  ])('%s', async (_name, decorators, expected) => {
    const problems = await problemsOf({ doc: [decorators].flat() });
    expect(problems).toEqual([expect.stringContaining(expected)]);
    expect(problems[0]).toMatch(/^Doc\b/);
  });

  const resolver = () => ({ resolve: () => [] });
  const failing = {
    ...simpleCheck('a', () => true),
    init: () => Promise.reject(new Error('no key')),
  };

  it.each<[string, Parameters<typeof problemsOf>[0], string]>([
    ['an option of the module', { bypas: 'root' } as Rules, meant('bypass')],
    ['explainErrors', { explainErrors: 'false' as any }, 'must be a boolean'],
    ['onDecision', { onDecision: {} as any }, 'must be a function'],
    [
      'a function for a provider',
      { roleGetter: ((who: any) => who.roles) as any },
      'getRoles() method',
    ],
    [
      'knownScopes',
      { scopeResolver: { resolve: () => true, knownScopes: () => 'a' as any } },
      'a list of names',
    ],
    [
      'a scope that the resolver does not list',
      {
        doc: [rule({ scope: 'taem' })],
        scopeResolver: { resolve: () => true, knownScopes: () => ['team'] },
      },
      meant('team'),
    ],
    [
      'two resources of one name',
      { folder: [Resource({ name: 'DOC' })] },
      'share the resource name',
    ],
    ['a shared scope that fits nowhere', { scopes: { mine: { ownrId: 1 } } }, meant('ownerId')],
    [
      'a shared scope where it does not fit',
      { scopes: { mine: { ownerId: 1 } }, folder: [rule({ scope: 'mine' })] },
      'Folder has no column',
    ],
    [
      "a shared scope's check",
      { scopes: { mine: { AND: [failing] } }, folder: [Resource()] },
      'no key',
    ],
    [
      'a shared policy where it does not fit',
      {
        policies: [policy({ on: '*' }, [authorizeIf({ ownerId: tenant() })])],
        folder: [Resource()],
      },
      '"except"',
    ],
    ["a shared policy's action", { policies: [policy({ on: 'raed' }, pass)] }, meant('read')],
    ['an empty feature', { features: [{ entities: [] }] }, 'entities is empty'],
    ['a feature with no entity', { features: [{ entities: [Date] }] }, 'not an entity'],
    [
      'two features with a resolver',
      ({ Doc }) => ({
        features: [1, 2].map(() => ({ entities: [Doc], permissionResolver: resolver() })),
      }),
      'neither is nearer',
    ],
    [
      'two features with one scope',
      ({ Doc }) => ({ features: [1, 2].map((id) => ({ entities: [Doc], scopes: { a: { id } } })) }),
      'neither is nearer',
    ],
    [
      "accessingFrom's relation",
      ({ Folder }) => ({ doc: [check(accessingFrom(() => Folder, 'dcos' as any))] }),
      meant('docs'),
    ],
    [
      "accessingFrom's target",
      ({ Folder }) => ({ doc: [check(accessingFrom(() => Folder, 'org'))] }),
      'not to Doc',
    ],
    [
      "accessingFrom's parent",
      ({ Folder }) => ({ doc: [check(accessingFrom(Folder as any, 'docs'))] }),
      '() => Parent',
    ],
  ])('%s', async (_name, rules, expected) => {
    expect(await problemsOf(rules)).toEqual([expect.stringContaining(expected)]);
  });

  it.each<[string, (Doc: any) => void, string]>([
    [
      'a class decorator on a property',
      (Doc) => (Resource() as any)(Doc.prototype, 'title'),
      'Put it on the class',
    ],
    [
      'a class decorator on a static member',
      (Doc) => (Resource() as any)(Doc, 'title'),
      'Put it on the class',
    ],
    [
      'a flag on a static member',
      (Doc) => CanPerform('update')(Doc, 'canUpdate'),
      'Put it on a property',
    ],
    [
      'a flag on a column',
      (Doc) => CanPerform('update')(Doc.prototype, 'title'),
      'would overwrite a field',
    ],
  ])('%s', async (_name, decorate, expected) => {
    const { Doc } = entities();
    decorate(Doc);
    await expect(createGrant({ entities: [Doc] })).rejects.toThrow(expected);
  });
});

describe('boot', () => {
  it('lists every problem at once, each with its place', async () => {
    const booting = boot({
      doc: [scope({ titel: 'a' }), rule({ actions: ['raed'] })],
      folder: [FieldGroup('g', ['slgu'])],
    });
    await expect(booting).rejects.toMatchObject({
      code: 'GRANT_CONFIG',
      message: expect.stringMatching(
        /3 problems:\n- Folder, field group "g".*\n- Doc, scope "a".*\n- Doc, role "editor"/,
      ),
    });
  });

  const ODD = [
    undefined,
    null,
    0,
    7,
    '',
    'x',
    true,
    [],
    [undefined],
    [null],
    [[]],
    [7],
    {},
    Object.create(null),
    [Object.create(null)],
    () => 1,
    class {},
    new Date(),
    new Map(),
    Symbol('odd'),
    1n,
  ];
  const keys = (name: string, list: string, place: (options: any) => Rules) =>
    list
      .split(' ')
      .map((key): [string, (odd: any) => Rules] => [
        `${name}.${key}`,
        (odd) => place({ [key]: odd }),
      ]);
  const onDoc = (decorate: (odd: any) => ClassDecorator) => (odd: any) => ({
    doc: [decorate(odd)],
  });
  const PLACES: [string, (odd: any) => Rules][] = [
    ...keys(
      'module',
      'scopes policies bypass roleGetter permissionResolver scopeResolver features onDecision',
      (options) => options,
    ),
    ...keys(
      'Resource',
      'name actions instanceKey ownerField computed canPerform defaultPolicies scopeResolver',
      onDoc(Resource),
    ),
    ...keys(
      'Scope',
      'inherits write after description',
      onDoc((options) => Scope('a', true, options)),
    ),
    ...keys(
      'FieldGroup',
      'except inherits mask maskWith',
      onDoc((options) => FieldGroup('a', '*', options)),
    ),
    ...keys(
      'Rbac',
      'roles bypass rolesField',
      onDoc((options) => Rbac({ bypass: 'a', ...options })),
    ),
    ...keys('rule', 'actions scope fields fieldGroup when rolesField', onDoc(rule)),
    ...keys(
      'conditional field',
      'field when',
      onDoc((entry) => rule({ fields: [{ field: 'title', when: true, ...entry }] })),
    ),
    ...keys('policy', 'on when accessType after message description except', onDoc(onPolicy)),
    ...keys('condition', 'ownerId folder members address OR NOT', onDoc(scope)),
    ...keys(
      'operator',
      'eq in lt startsWith',
      onDoc((test) => scope({ title: test, AND: [is(actor('a'), test)] })),
    ),
    ['a shared scope', (odd) => ({ scopes: { a: odd } })],
    ["a feature's entities", (odd) => ({ features: [{ entities: odd }] })],
    ['a role', onDoc((odd) => Rbac({ roles: { a: odd } }))],
    [
      'a reference',
      onDoc((odd) => scope({ OR: [actor, field, tenant].map((make) => ({ ownerId: make(odd) })) })),
    ],
    ['a step', onDoc(check)],
    ['the steps', onDoc((odd) => onPolicy({}, odd))],
    [
      'a built-in',
      onDoc((odd) =>
        check({
          OR: [hasRole, action, actionType, granted, changing, hasFieldGroup].map((make: any) =>
            make(odd),
          ),
        }),
      ),
    ],
    ...[
      Resource,
      Scope,
      FieldGroup,
      Rbac,
      Policies,
      FieldPolicy,
      ScopeThrough,
      ResolveArgument,
    ].map((decorator: any): [string, (odd: any) => Rules] => [
      `every argument of ${decorator.name}`,
      onDoc((odd) => decorator(odd, odd, odd)),
    ]),
    ...[policy, bypass, is, accessingFrom].map((make: any): [string, (odd: any) => Rules] => [
      `every argument of ${make.name}`,
      onDoc((odd) =>
        make === policy || make === bypass ? Policies([make(odd, odd)]) : check(make(odd, odd)),
      ),
    ]),
    ["a group's options", onDoc((odd) => FieldGroup('a', '*', odd))],
  ];

  const { Doc } = entities();

  it.each(PLACES)(
    'answers input of the wrong shape in %s with GRANT_CONFIG',
    async (_name, place) => {
      let refused = 0;
      for (const odd of ODD) {
        const { doc = [Resource()], ...options } = place(odd);
        for (const key of Reflect.getOwnMetadataKeys(Doc)) Reflect.deleteMetadata(key, Doc);
        Reflect.decorate(doc, Doc);
        const error = await createGrant({ entities: [Doc], ...options }).then(
          () => undefined,
          (thrown) => thrown,
        );
        if (error && error.code !== 'GRANT_CONFIG') throw error;
        expect(error?.message ?? '').not.toMatch(
          /is not a function|Cannot read prop|Cannot convert/,
        );
        if (error) refused++;
      }
      expect(refused).toBeGreaterThan(ODD.length / 2);
    },
  );
});
