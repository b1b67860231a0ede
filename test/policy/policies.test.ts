import { describe, expect, it } from '@jest/globals';
import {
  action,
  actionType,
  actor,
  actorPresent,
  always,
  accessingFrom,
  arg,
  authorizeIf,
  authorizeUnless,
  bypass,
  changing,
  FieldGroup,
  FieldPolicy,
  forbidIf,
  forbidUnless,
  granted,
  hasFieldGroup,
  hasRole,
  is,
  never,
  Policies,
  policy,
  Rbac,
  ResolveArgument,
  Resource,
  Scope,
  simpleCheck,
  tenant,
  type Policy,
  type Step,
} from 'nestjs-grant';
import { boot, readable } from '../support/rules.js';

const named = Resource({ actions: { search: 'read', publish: 'update', ping: 'generic' } });
const openToAll = Rbac({ roles: { everyone: { actions: ['*'] } } });
const forbid = (on = '*') => policy({ on }, [forbidIf(always())]);
const guarded = (...policies: Policy[]) => boot({ doc: [named, openToAll, Policies(policies)] });

describe('the steps of a policy', () => {
  const mine = { ownerId: 1 };
  const unknown = is(actor('missing'), true);

  it.each<[string, Step[], boolean[]]>([
    ['authorizeIf', [authorizeIf(mine)], [true, false]],
    ['authorizeUnless', [authorizeUnless(mine)], [false, true]],
    ['forbidIf', [forbidIf(mine), authorizeIf(always())], [false, true]],
    ['forbidUnless', [forbidUnless(mine), authorizeIf(always())], [true, false]],
    [
      'the first to decide',
      [authorizeIf(mine), forbidIf(always()), authorizeIf(always())],
      [true, false],
    ],
    ['no decision', [forbidIf(never()), forbidUnless(mine)], [false, false]],
    ['unknown under authorizeIf', [authorizeIf(unknown), authorizeIf(mine)], [true, false]],
    ['unknown under authorizeUnless', [authorizeUnless(unknown)], [false, false]],
    ['unknown under forbidIf', [forbidIf(unknown), authorizeIf(always())], [false, false]],
    ['unknown under forbidUnless', [forbidUnless(unknown), authorizeIf(always())], [false, false]],
  ])('decide by %s', async (_name, steps, expected) => {
    const { holding, doc } = await guarded(policy({ on: 'read' }, steps));
    const access = await holding();
    expect([1, 2].map((ownerId) => access.can('read', doc({ ownerId })))).toEqual(expected);
  });
});

describe('a policy', () => {
  it('never lets in an actor who has no grant', async () => {
    const confirmed = policy({ on: '*' }, [
      forbidUnless(is(actor('confirmed'), true)),
      authorizeIf(always()),
    ]);
    const { grant, Doc } = await boot({
      doc: [Rbac({ roles: { reader: { actions: ['read'] } } }), Policies([confirmed])],
    });
    const reads = async (who: object) => (await grant.for(who)).can('read', Doc);
    expect(await reads({ confirmed: true, roles: ['reader'] })).toBe(true);
    expect(await reads({ confirmed: true })).toBe(false);
    expect(await reads({ confirmed: false, roles: ['reader'] })).toBe(false);
  });

  it.each<[string, Policy, string[]]>([
    ['a default action covers its type', forbid('update'), ['update', 'publish']],
    ['a named action covers itself', forbid('publish'), ['publish']],
    ['a type covers the type', forbid('read*'), ['read', 'search']],
    [
      'action() covers one action',
      policy({ on: 'update', when: action('update') }, [forbidIf(always())]),
      ['update'],
    ],
    [
      'actionType() covers the type',
      policy({ on: '*', when: actionType('generic') }, [forbidIf(always())]),
      ['ping'],
    ],
    [
      'an unknown condition still applies',
      policy({ on: 'ping', when: is(actor('x'), 1) }, [forbidIf(always())]),
      ['ping'],
    ],
  ])('on %s', async (_name, given, refused) => {
    const { holding, Doc } = await guarded(given);
    const access = await holding();
    expect(
      ['read', 'search', 'update', 'publish', 'ping'].filter((name) => !access.can(name, Doc)),
    ).toEqual(refused);
  });

  it('must pass along with every other that applies', async () => {
    const { holding, doc } = await guarded(
      policy({ on: 'read' }, [authorizeIf({ ownerId: 1 })]),
      policy({ on: 'read', when: { status: 'draft' } }, [authorizeIf({ approverId: 1 })]),
    );
    const access = await holding();
    expect(access.can('read', doc({ ownerId: 1, status: 'live', approverId: 2 }))).toBe(true);
    expect(access.can('read', doc({ ownerId: 1, status: 'draft', approverId: 2 }))).toBe(false);
    expect(access.can('read', doc({ ownerId: 2, status: 'draft', approverId: 1 }))).toBe(false);
  });

  it('gives its message to the 403', async () => {
    const { grant, Doc } = await guarded(
      policy({ on: 'read', message: 'Sign in first.' }, [authorizeIf(actorPresent())]),
    );
    await expect((await grant.for({})).authorize('read', Doc)).resolves.toBeUndefined();
    await expect((await grant.for(null)).authorize('read', Doc)).rejects.toMatchObject({
      code: 'GRANT_FORBIDDEN',
      status: 403,
      message: 'Sign in first.',
    });
  });

  it('that is strict forbids whoever it could only decide by the row', async () => {
    const { grant, doc } = await guarded(
      policy({ on: 'read', accessType: 'strict' }, [
        authorizeIf(hasRole('staff')),
        authorizeIf({ ownerId: 1 }),
      ]),
    );
    expect((await grant.for({ roles: ['staff'] })).can('read', doc({ ownerId: 1 }))).toBe(true);
    expect((await grant.for({})).can('read', doc({ ownerId: 1 }))).toBe(false);
  });

  it('decides a generic action by the request, since there is no row', async () => {
    const { grant, Doc } = await guarded(
      policy({ on: 'ping' }, [authorizeIf(is(tenant(), 'acme')), authorizeIf({ ownerId: 1 })]),
    );
    expect((await grant.for({}, { tenant: 'acme' })).can('ping', Doc)).toBe(true);
    expect((await grant.for({}, { tenant: 'other' })).can('ping', Doc)).toBe(false);
  });

  it('on changing() judges what a create sets, and leaves an update to the write', async () => {
    const { holding, doc } = await guarded(
      policy({ on: '*' }, [authorizeUnless(changing('status'))]),
    );
    const access = await holding();
    expect(access.can('create', doc({ status: 'live' }))).toBe(false);
    expect(access.can('create', doc({ title: 'a' }))).toBe(true);
    expect(access.can('update', doc({ status: 'live' }))).toBe(true);
  });

  it('on accessingFrom() shows a row only under its parent', async () => {
    const { holding, doc, folder } = await boot(({ Folder }) => ({
      doc: [
        readable(),
        Policies([policy({ on: 'read' }, [authorizeIf(accessingFrom(() => Folder, 'docs'))])]),
      ],
    }));
    const row = doc({ title: 'a' });
    expect(await (await holding()).serialize([row, folder({ docs: [row] })])).toEqual([
      { id: 1 },
      { id: 1, deletedAt: null, docs: [{ id: 1, title: 'a' }] },
    ]);
  });
});

describe('a bypass', () => {
  it('skips the policies after it, the grants, denies and field limits', async () => {
    const { grant, Doc } = await boot({
      doc: [
        named,
        FieldPolicy('secret', [forbidIf(always())]),
        Policies([bypass(hasRole('auditor'), { on: 'read' }), forbid()]),
      ],
    });
    const auditor = await grant.for({ roles: ['auditor'], permissions: ['!doc:*'] });
    expect(auditor.canAll('read', Doc)).toBe(true);
    expect(auditor.fields('read', Doc).visible).toContain('secret');
    expect(auditor.can('search', Doc)).toBe(false);
    expect((await grant.for({})).can('read', Doc)).toBe(false);
  });

  it('lifts field limits only on the rows where it holds', async () => {
    const { holding, doc } = await boot({
      doc: [FieldGroup('public', ['title']), Policies([bypass({ ownerId: actor('id') })])],
    });
    const access = await holding('doc:*:read::public');
    expect(await access.serialize([1, 2].map((ownerId) => doc({ ownerId, title: 't' })))).toEqual([
      { id: 1, ownerId: 1, title: 't' },
      { id: 1, title: 't' },
    ]);
  });

  it('comes in order: the module, shared policies, the role table, own policies', async () => {
    const { grant, Doc } = await boot({
      bypass: 'root',
      policies: [forbid('delete')],
      doc: [Rbac({ bypass: 'admin' }), Policies([forbid('update'), bypass(hasRole('auditor'))])],
    });
    const actionsOf = async (roles: string) => {
      const access = await grant.for({ roles });
      return ['read', 'update', 'delete'].filter((name) => access.can(name, Doc));
    };
    expect(await actionsOf('root')).toEqual(['read', 'update', 'delete']);
    expect(await actionsOf('admin')).toEqual(['read', 'update']);
    expect(await actionsOf('auditor')).toEqual(['read']);
    expect(await actionsOf('nobody')).toEqual([]);
  });
});

describe('defaultPolicies', () => {
  const permit = policy({ on: '*' }, [authorizeIf(always())]);

  it.each<[boolean | 'read' | 'write', string[]]>([
    [true, []],
    ['read', ['update']],
    ['write', ['read']],
    [false, ['read', 'update', 'ping']],
  ])('%p leaves %j to a policy alone', async (defaultPolicies, expected) => {
    const { holding, Doc } = await boot({
      doc: [named, Resource({ defaultPolicies }), Policies([permit])],
    });
    const access = await holding();
    expect(['read', 'update', 'ping'].filter((name) => access.can(name, Doc))).toEqual(expected);
  });

  it("needs one of the resource's own policies to apply, and a shared one does not count", async () => {
    const { holding, Doc } = await boot({
      policies: [permit],
      doc: [
        Resource({ defaultPolicies: false }),
        Policies([policy({ on: 'read' }, [authorizeIf(always())])]),
      ],
    });
    const access = await holding('doc:update');
    expect([access.can('read', Doc), access.can('update', Doc)]).toEqual([true, false]);
  });

  it('still applies denies, to rows and to fields', async () => {
    const { holding, doc } = await boot({
      doc: [
        Resource({ defaultPolicies: false }),
        FieldGroup('private', ['secret']),
        Policies([permit]),
      ],
    });
    const access = await holding('!doc:2:read:', '!doc:*:read::private');
    expect(
      await access.serialize([1, 2].map((id) => doc({ id, title: 't', secret: 's' }))),
    ).toEqual([{ id: 1, title: 't' }, { id: 2 }]);
  });

  it('does not let a share that a policy consults take the row over', async () => {
    const { holding, doc } = await boot({
      doc: [
        Resource({ defaultPolicies: false, ownerField: 'ownerId' }),
        Policies([
          policy({ on: 'update' }, [authorizeIf(granted()), authorizeIf({ ownerId: actor('id') })]),
        ]),
      ],
    });
    const access = await holding('doc:1:update:');
    expect(access.fields('update', doc({ ownerId: 2 })).visible).toContain('title');
    expect(access.fields('update', doc({ ownerId: 2 })).visible).not.toContain('ownerId');
    expect(access.fields('update', doc({ ownerId: 1 })).visible).toContain('ownerId');
  });
});

describe('granted(action)', () => {
  const ifReadable = Policies([policy({ on: 'update' }, [authorizeIf(granted('read'))])]);

  it('holds on the rows that the grants of that action admit, less its denies', async () => {
    const { holding, doc } = await boot({ doc: [Resource({ ownerField: 'ownerId' }), ifReadable] });
    const access = await holding('doc:update', 'doc:read:own', '!doc:2:read:');
    expect(access.can('update', doc({ ownerId: 1 }))).toBe(true);
    expect(access.can('update', doc({ ownerId: 2 }))).toBe(false);
    expect(access.can('update', doc({ ownerId: 1, id: 2 }))).toBe(false);
  });

  it.each([
    ['action()', (name: string) => action(name)],
    ['a custom check', (name: string) => simpleCheck(name, (context) => context.action === name)],
  ])('shows %s in those grants that action', async (_name, check) => {
    const roles = {
      reader: { actions: ['*'], when: check('read') },
      writer: { actions: ['*'], when: check('update') },
    };
    const { grant, Doc } = await boot({ doc: [Rbac({ roles }), ifReadable] });
    expect((await grant.for({ roles: ['writer'] })).can('update', Doc)).toBe(false);
    expect((await grant.for({ roles: ['writer', 'reader'] })).can('update', Doc)).toBe(true);
  });

  it('asks a scope resolver about that action', async () => {
    const { holding, doc } = await boot({
      doc: [ifReadable],
      scopeResolver: { resolve: (_scope, request) => request.action !== 'read' || { ownerId: 1 } },
    });
    const access = await holding('doc:*:*:team');
    expect(await access.check('update', doc({ ownerId: 1 }))).toBe(true);
    expect(await access.check('update', doc({ ownerId: 2 }))).toBe(false);
  });

  it("resolves that action's arguments, whatever the caller sends", async () => {
    const { grant, doc } = await boot({
      doc: [
        ResolveArgument('owner', 'ownerId', { actions: ['read'] }),
        Scope('mine', is(arg('owner'), actor('id'))),
        ifReadable,
      ],
    });
    const access = await grant.for(
      { id: 1, permissions: ['doc:update', 'doc:read:mine'] },
      { args: { owner: 1 } },
    );
    expect([1, 2].map((ownerId) => access.can('update', doc({ ownerId })))).toEqual([true, false]);
  });
});

describe('a field policy', () => {
  it('narrows what the grants open, row by row, and opens nothing', async () => {
    const { holding, doc } = await boot({
      doc: [
        FieldGroup('public', ['title']),
        FieldPolicy('secret', [authorizeIf({ ownerId: actor('id') })]),
      ],
    });
    const sees = async (permission: string, ownerId: number) =>
      (await holding(permission)).fields('read', doc({ ownerId })).visible.includes('secret');
    expect(await sees('doc:read', 1)).toBe(true);
    expect(await sees('doc:read', 2)).toBe(false);
    expect(await sees('doc:*:read::public', 1)).toBe(false);
  });

  it('can ask for a field group, which a group that inherits it also gives', async () => {
    const { holding, Doc } = await boot({
      doc: [
        FieldGroup('wide', '*'),
        FieldGroup('cleared', ['secret']),
        FieldGroup('senior', [], { inherits: ['cleared'] }),
        FieldPolicy(['secret'], [authorizeIf(hasFieldGroup('cleared'))]),
      ],
    });
    const sees = async (group: string) =>
      (await holding(`doc:*:read::${group}`)).fields('read', Doc).visible.includes('secret');
    expect([await sees('wide'), await sees('cleared'), await sees('senior')]).toEqual([
      false,
      true,
      true,
    ]);
  });
});
