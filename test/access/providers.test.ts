import { describe, expect, it, jest } from '@jest/globals';
import {
  actor,
  FieldGroup,
  Rbac,
  Resource,
  Scope,
  type PermissionResolver,
  type RoleGetter,
  type ScopeRequest,
} from 'nestjs-grant';
import { boot, captureWarnings, outcomeOf, readable } from '../support/rules.js';

const warnings = captureWarnings();
const fail = () => Promise.reject(new Error('database is down'));

describe('the role getter and the permission resolver', () => {
  it('are asked once for each request, and never without an actor', async () => {
    const getRoles = jest.fn<RoleGetter['getRoles']>(async () => 'clerk');
    const resolve = jest.fn<PermissionResolver['resolve']>(async () => ['doc:ping']);
    const { grant, Doc } = await boot({
      roleGetter: { getRoles },
      permissionResolver: { resolve },
      doc: [
        Resource({ actions: { ping: 'generic' } }),
        Rbac({ roles: { clerk: { actions: ['read'] } } }),
      ],
      folder: [Resource()],
    });
    const access = await grant.for({ id: 1 }, { tenant: 7, context: { ip: 'a' } });
    expect([access.can('read', Doc), access.can('ping', Doc)]).toEqual([true, true]);
    expect((await grant.for(undefined)).can('read', Doc)).toBe(false);
    expect(getRoles.mock.calls).toEqual([[{ id: 1 }, { rolesField: 'roles', tenant: 7 }]]);
    expect(resolve.mock.calls).toEqual([[{ id: 1 }, { tenant: 7, context: { ip: 'a' } }]]);
  });

  it('may be classes, and the nearest wins', async () => {
    const giving = (permission: string) =>
      class {
        resolve = () => [permission];
      };
    const { holding, Doc, Folder, Org } = await boot(({ Doc, Folder, Org }) => ({
      permissionResolver: giving('*:read'),
      features: [
        { entities: [Doc, Folder], permissionResolver: giving('*:update') },
        { entities: [Org] },
      ],
      doc: [Resource({ permissionResolver: giving('*:delete') })],
    }));
    const access = await holding();
    const actionsOn = (entity: object) =>
      ['read', 'update', 'delete'].filter((action) => access.can(action, entity));
    expect([Org, Folder, Doc].map(actionsOn)).toEqual([['read'], ['update'], ['delete']]);
  });

  it('leave nothing behind once a permission is revoked', async () => {
    const { grant, Doc } = await boot({});
    const who = { permissions: ['doc:read'] };
    expect((await grant.for(who)).can('read', Doc)).toBe(true);
    who.permissions.pop();
    expect((await grant.for(who)).can('read', Doc)).toBe(false);
  });

  it.each([{ roleGetter: { getRoles: fail } }, { permissionResolver: { resolve: fail } }])(
    'fail the request if they throw',
    async (options) => {
      const { grant, Doc } = await boot({ ...options, doc: [readable()] });
      await expect(grant.for({})).rejects.toThrow('database is down');
      expect((await grant.for(null)).can('read', Doc)).toBe(true);
    },
  );

  it('are not handed an id or a promise for an actor', async () => {
    const { grant } = await boot({});
    await expect(grant.for(7 as any)).rejects.toThrow('Wrap it');
    await expect(grant.for(Promise.resolve({}))).rejects.toThrow('Await it first');
  });
});

describe('a scope resolver', () => {
  const ANSWERS: Record<string, any> = {
    team: { ownerId: { in: actor('team') } },
    yes: true,
    no: false,
    odd: 'yes',
    wrong: { ownrId: 1 },
  };

  async function setUp(knownScopes?: () => string[]) {
    const resolve = jest.fn(async (scope: string, _request: ScopeRequest) => ANSWERS[scope]);
    const world = await boot({
      scopeResolver: { resolve, knownScopes },
      doc: [
        Resource({ ownerField: 'ownerId' }),
        Scope('draft', { status: 'draft' }, { inherits: ['team'] }),
        FieldGroup('private', ['secret']),
      ],
      folder: [Resource()],
    });
    const holding = (...permissions: string[]) =>
      world.grant.for({ id: 1, team: [1, 2], permissions }, { tenant: 7 });
    return { ...world, holding, resolve };
  }

  it('is asked once, and only about what the request touches and nothing declares', async () => {
    const { holding, doc, resolve } = await setUp();
    const access = await holding('*:read:team', 'doc:read:own');
    const answers = await Promise.all(
      [2, 3].map((ownerId) => access.check('read', doc({ ownerId }))),
    );
    expect(answers).toEqual([true, false]);
    expect(resolve.mock.calls).toEqual([
      [
        'team',
        { actor: access.actor, resource: 'doc', action: 'read', tenant: 7, ownerField: 'ownerId' },
      ],
    ]);
  });

  it('must be prepared before a synchronous call', async () => {
    const { holding, doc, Doc } = await setUp();
    const access = await holding('doc:read:draft');
    expect(outcomeOf(() => access.can('read', Doc))).toBe('GRANT_UNDECIDABLE');
    expect(() => access.can('read', Doc)).toThrow('access.prepare(Doc)');
    await access.prepare(Doc);
    expect([2, 3].map((ownerId) => access.can('read', doc({ ownerId, status: 'draft' })))).toEqual([
      true,
      false,
    ]);
  });

  it.each([
    ['yes', true, false],
    ['YES', true, false],
    ['no', false, true],
    ['unheard_of', false, false],
    ['odd', false, false],
    ['wrong', false, false],
  ])(
    'asked for %j gives an allow that is %p, and a deny that leaves %p',
    async (scope, allowed, left) => {
      const { holding, doc } = await setUp();
      expect(await (await holding(`doc:read:${scope}`)).check('read', doc())).toBe(allowed);
      expect(await (await holding('doc:read', `!doc:read:${scope}`)).check('read', doc())).toBe(
        left,
      );
    },
  );

  it.each(['!doc:9:read:', '!doc:*:read:'])(
    'that does not know the scope of %j denies the whole action',
    async (deny) => {
      const { holding, doc } = await setUp();
      expect(await (await holding('doc:read', `${deny}yes:private`)).check('read', doc())).toBe(
        true,
      );
      expect(
        await (await holding('doc:read', `${deny}unheard_of:private`)).check('read', doc()),
      ).toBe(false);
    },
  );

  it('is not asked for a scope that knownScopes() leaves out', async () => {
    const { holding, Doc, resolve } = await setUp(() => ['team']);
    expect(await (await holding('doc:read:taem')).check('read', Doc)).toBe(false);
    expect(resolve).not.toHaveBeenCalled();
    expect(warnings).toEqual([expect.stringContaining('Did you mean "team"?')]);
    expect(await (await holding('doc:read:TEAM')).check('read', Doc)).toBe(true);
  });

  it('fails the request if it throws', async () => {
    const { holding, Doc } = await boot({ scopeResolver: { resolve: fail } });
    const access = await holding('doc:read:team', 'doc:update');
    await expect(access.check('read', Doc)).rejects.toThrow('database is down');
    expect(await access.check('update', Doc)).toBe(true);
  });
});
