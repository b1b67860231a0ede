import { describe, expect, it } from '@jest/globals';
import {
  actor,
  FieldGroup,
  parsePermission,
  Rbac,
  Resource,
  Scope,
  type Access,
} from 'nestjs-grant';
import { boot, captureWarnings, outcomeOf } from '../support/rules.js';

const warnings = captureWarnings();
const ACTIONS = ['read', 'search', 'create', 'update', 'publish', 'delete', 'read_receipt'];

const setUp = () =>
  boot({
    doc: [
      Resource({ actions: { search: 'read', publish: 'update', read_receipt: 'generic' } }),
      Scope('own', { ownerId: actor('id') }),
      Scope('archived', { status: 'archived' }),
      FieldGroup('public', ['title']),
      FieldGroup('private', ['secret'], { inherits: ['public'] }),
      Rbac({ roles: { admin: { actions: ['*'] } } }),
    ],
    folder: [Resource()],
  });

const actionsOn = (access: Access, subject: object) =>
  ACTIONS.filter((action) => access.can(action, subject));

describe('an allow', () => {
  it.each([
    ['doc:*:read:always', ['read']],
    ['doc:*:update:all', ['update']],
    ['doc:*:update*:', ['update', 'publish']],
    ['*:*:read*:always', ['read', 'search']],
    ['doc:@read', ['read', 'search']],
    ['doc:generic*', ['read_receipt']],
    [' DOC : Publish ', ['publish']],
    ['doc:destroy', ['delete']],
    ['doc:*', ACTIONS],
    ['folder:*', []],
  ])('%j covers %j', async (permission, expected) => {
    const { holding, Doc } = await setUp();
    expect(actionsOn(await holding(permission), Doc)).toEqual(expected);
  });

  it('on an instance names that row, cast as its key, and never allows create', async () => {
    const { holding, doc, Doc } = await setUp();
    const access = await holding('doc:042:*:', 'doc:abc:*:');
    expect(actionsOn(access, Doc)).toEqual(['read', 'search', 'update', 'publish', 'delete']);
    expect([42, 43].map((id) => access.can('update', doc({ id })))).toEqual([true, false]);
    expect(access.can('create', doc({ id: 42 }))).toBe(false);
    expect((await holding('doc:abc:read:')).can('read', Doc)).toBe(false);
  });

  it('on an instance holds only while its scope does', async () => {
    const { holding, doc } = await setUp();
    const access = await holding('doc:1:read:archived');
    expect(access.can('read', doc({ status: 'archived' }))).toBe(true);
    expect(access.can('read', doc({ status: 'live' }))).toBe(false);
  });

  it('on an instance is compared with the instanceKey', async () => {
    const { holding, doc } = await boot({ doc: [Resource({ instanceKey: 'title' })] });
    const access = await holding('doc:A%3Ab:read:', 'doc:%2A:read:', 'doc:1:read:');
    const titles = ['A:b', '*', 'a:b'];
    expect(titles.map((title) => access.can('read', doc({ title })))).toEqual([true, true, false]);
  });

  it('on an instance cannot change who owns the row, unless its group opens that', async () => {
    const { holding, doc } = await boot({
      doc: [Scope('own', { ownerId: actor('id') }), FieldGroup('handover', ['ownerId'])],
    });
    const changeable = async (permission: string) =>
      (await holding(permission)).fields('update', doc()).visible;
    expect(await changeable('doc:1:update:')).toContain('title');
    expect(await changeable('doc:1:update:')).not.toContain('ownerId');
    expect(await changeable('doc:1:update::handover')).toEqual(['ownerId']);
    expect(await changeable('doc:*:update:')).toContain('ownerId');
  });

  it.each([
    ['doc:*:raed:', 'Did you mean "read"?'],
    ['doc:*:read:onw', 'Did you mean "own"?'],
    ['doc:*:read:always:pubilc', 'Did you mean "public"?'],
    ['dco:*:read:', 'Did you mean "doc"?'],
    ['doc:1:read', 'needs all four parts'],
    ['nonsense', 'two to five parts'],
  ])(
    'as faulty as %j gives nothing, spoils no other, and is logged once',
    async (permission, hint) => {
      const { holding, Doc } = await setUp();
      expect(actionsOn(await holding(permission), Doc)).toEqual([]);
      expect(actionsOn(await holding(permission, 'doc:delete'), Doc)).toEqual(['delete']);
      expect(warnings).toEqual([expect.stringContaining(hint)]);
    },
  );
});

describe('a deny', () => {
  it.each([
    ['!doc:*:delete:always', ['delete']],
    ['!doc:read', ['read', 'search']],
    ['!doc:update', ['update', 'publish']],
    ['!doc:publish', ['publish']],
    ['!*:publish', ['publish']],
    ['!doc:*:read:onw', ['read', 'search']],
    ['!doc:7:delete:always:nope', ['delete']],
    ['!doc:*:raed:', ACTIONS],
    ['!doc:42:read', ACTIONS],
    ['!doc', ACTIONS],
    ['!folder:42:read', []],
    ['!gone:*:read:', []],
  ])('%j takes %j from a role that has everything', async (permission, lost) => {
    const { grant, Doc } = await setUp();
    const access = await grant.for({ roles: 'admin', permissions: [permission] });
    expect(actionsOn(access, Doc)).toEqual(ACTIONS.filter((action) => !lost.includes(action)));
  });

  it.each(['!', '!:::', '!!doc:read', '\u200b!doc:read', '!gone:42:read', '!*:raed'])(
    'from which no resource can be read, such as %j, denies everything',
    async (permission) => {
      const { holding, Folder } = await setUp();
      expect((await holding('*:*')).can('read', Folder)).toBe(true);
      expect((await holding('*:*', permission)).can('read', Folder)).toBe(false);
      expect(warnings).toEqual([expect.stringContaining('It denies everything.')]);
    },
  );

  it('with a scope removes those rows only, and never guesses at a missing column', async () => {
    const { holding, doc, Doc } = await setUp();
    const access = await holding('doc:read', '!doc:read:archived');
    const statuses = ['archived', 'live', null, undefined];
    expect(statuses.map((status) => outcomeOf(() => access.can('read', doc({ status }))))).toEqual([
      false,
      true,
      true,
      'GRANT_UNDECIDABLE',
    ]);
    expect([access.can('read', Doc), access.canAll('read', Doc)]).toEqual([true, false]);
  });

  it('on an instance removes that row only', async () => {
    const { holding, doc } = await setUp();
    const access = await holding('doc:*', '!doc:42:*:');
    expect([42, 43].map((id) => access.can('update', doc({ id })))).toEqual([false, true]);
    expect(access.can('create', doc({ id: undefined }))).toBe(true);
  });

  it('that swallows every allow leaves no row', async () => {
    const { holding, Doc } = await setUp();
    expect((await holding('doc:read:own', '!doc:read:own')).can('read', Doc)).toBe(false);
    expect((await holding('doc:1:read:', '!doc:1:*:')).can('read', Doc)).toBe(false);
    expect((await holding('doc:2:read:', '!doc:1:*:')).can('read', Doc)).toBe(true);
  });

  it('whose scope is unknown for this actor removes every row', async () => {
    const { grant, doc } = await setUp();
    const permissions = ['doc:read', '!doc:read:own'];
    expect((await grant.for({ permissions })).can('read', doc({ ownerId: 2 }))).toBe(false);
    expect((await grant.for({ id: 1, permissions })).can('read', doc({ ownerId: 2 }))).toBe(true);
  });

  it('with a group removes the fields that the group itself lists, and keeps the row', async () => {
    const { holding, doc } = await setUp();
    const access = await holding('doc:read', '!doc:*:read:archived:private');
    const rows = ['archived', 'live'].map((status) => doc({ status, title: 't', secret: 's' }));
    expect(await access.serialize(rows)).toEqual([
      { id: 1, status: 'archived', title: 't' },
      { id: 1, status: 'live', title: 't', secret: 's' },
    ]);
  });
});

describe('what a resolver returns', () => {
  class Share {
    toPermission() {
      return 'doc:delete';
    }
  }

  it('may be strings, described or parsed permissions, and objects with toPermission()', async () => {
    const { holding, Doc } = await setUp();
    const described = { permission: 'doc:create', source: 'plan', metadata: { id: 1 } };
    const access = await holding('doc:read', described, parsePermission('doc:update'), new Share());
    expect(actionsOn(access, Doc)).toEqual(['read', 'create', 'update', 'delete']);
  });

  it('denies widely if the parts of a deny are malformed', async () => {
    const { holding, Doc, Folder } = await setUp();
    const access = await holding('*:*', { deny: true, resource: 'doc', action: 'delete' });
    expect([access.can('read', Doc), access.can('read', Folder)]).toEqual([false, true]);
  });

  it.each([null, 42, {}, ['doc:read']])(
    'fails the request if it holds %j, which might be a deny',
    async (entry) => {
      const { holding } = await setUp();
      await expect(holding('doc:read', entry)).rejects.toMatchObject({
        code: 'GRANT_INVALID_PERMISSION',
      });
    },
  );

  it('fails the request if it is no list', async () => {
    const { grant } = await setUp();
    await expect(grant.for({ permissions: 'doc:read' })).rejects.toThrow('instead of a list');
  });

  it('may be 250,000 permissions and no more, over all resolvers', async () => {
    const shares = (count: number) => Array.from({ length: count }, (_, id) => `doc:${id}:read:`);
    const { grant, doc } = await boot({
      folder: [Resource({ permissionResolver: { resolve: () => ['folder:read'] } })],
    });
    const access = await grant.for({ permissions: shares(249_999) });
    expect([249_998, 249_999].map((id) => access.can('read', doc({ id })))).toEqual([true, false]);
    await expect(grant.for({ permissions: shares(250_000) })).rejects.toMatchObject({
      code: 'GRANT_LIMIT',
    });
  });

  it('may hold no permission of over 1,024 characters', async () => {
    const { holding } = await setUp();
    await expect(holding(`!doc:${'1'.repeat(1024)}:read:`)).rejects.toMatchObject({
      code: 'GRANT_LIMIT',
    });
  });

  it('is never mistaken for that of an earlier actor whose texts join up alike', async () => {
    const { grant, Doc } = await setUp();
    const earlier = await grant.for({ roles: ['admin'], permissions: ['x', '1', 'y'] });
    const later = await grant.for({ roles: ['admin\n3\nx'], permissions: ['y'] });
    expect([earlier.can('read', Doc), later.can('read', Doc)]).toEqual([true, false]);
  });
});
