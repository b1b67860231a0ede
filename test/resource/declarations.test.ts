import { describe, expect, it } from '@jest/globals';
import {
  actor,
  always,
  arg,
  authorizeIf,
  createGrant,
  FieldGroup,
  forbidIf,
  GrantScope,
  hasRole,
  is,
  policy,
  Rbac,
  ResolveArgument,
  Resource,
  Scope,
  tenant,
  type RoleTable,
} from 'nestjs-grant';
import { Column, Entity, PrimaryColumn } from 'typeorm';
import { boot, captureWarnings, listed, outcomeOf, readable } from '../support/rules.js';

const warnings = captureWarnings();

describe('a resource', () => {
  it('is denied until granted, and other entities are left alone', async () => {
    const { holding, doc, folder, Doc, Folder } = await boot({ doc: [GrantScope('a', true)] });
    const access = await holding();
    expect(access.can('read', Doc)).toBe(false);
    expect(await access.serialize([doc({ title: 'a' }), folder()])).toEqual([
      { id: 1 },
      { id: 1, deletedAt: null },
    ]);
    expect(() => access.can('read', Folder)).toThrow('Folder is not a resource');
    expect(() => access.can('raed', Doc)).toThrow('Did you mean "read"?');
    expect((await holding('doc:read')).can('read', Doc)).toBe(true);
  });

  it('is named after its class in snake_case, and inherits declarations', async () => {
    @Resource({ actions: { archive: 'update' } })
    @Scope('own', { ownerId: actor('id') })
    abstract class Owned {
      @PrimaryColumn('int') id: number;
      @Column('int') ownerId: number;
    }
    @Entity()
    class HTMLBlogPost extends Owned {}
    const grant = await createGrant({ entities: [HTMLBlogPost], permissionResolver: listed });
    const access = await grant.for({ id: 1, permissions: ['html_blog_post:archive:own'] });
    const post = (ownerId: number) => Object.assign(new HTMLBlogPost(), { id: 1, ownerId });
    expect([access.can('archive', post(1)), access.can('archive', post(2))]).toEqual([true, false]);
  });

  it('may be a controller with a role table, which permissions also reach', async () => {
    @Resource({ actions: { rebuild: 'generic' } })
    @Rbac({ roles: { ops: { actions: ['*'] } } })
    class SearchIndexController {}
    const grant = await createGrant({
      entities: [SearchIndexController],
      permissionResolver: listed,
    });
    const rebuilds = async (who: object) =>
      (await grant.for(who)).can('rebuild', SearchIndexController);
    expect(await rebuilds({ roles: ['ops'] })).toBe(true);
    expect(await rebuilds({ permissions: ['search_index:rebuild'] })).toBe(true);
    expect(await rebuilds({ roles: ['ops'], permissions: ['!search_index:*'] })).toBe(false);
    expect(await rebuilds({})).toBe(false);
  });
});

describe('a scope', () => {
  const setUp = () =>
    boot({
      doc: [
        Resource({ ownerField: 'ownerId' }),
        Scope('draft', { status: 'draft' }, { inherits: ['own'] }),
        Scope('frozen', { status: 'draft' }, { write: false }),
        Scope('own_frozen', true, { inherits: ['own', 'frozen'] }),
        Scope('loose', { status: 'draft' }, { write: true, inherits: ['own'] }),
      ],
    });

  it.each([
    ['own', [true, true, false], [true, true, false]],
    ['draft', [true, false, false], [true, false, false]],
    ['frozen', [true, false, true], [false, false, false]],
    ['own_frozen', [true, false, false], [false, false, false]],
    ['loose', [true, false, false], [true, true, false]],
  ])('%s joins its parents, and uses write for writes', async (name, read, written) => {
    const { holding, doc } = await setUp();
    const access = await holding(`doc:*:*:${name}`);
    const rows = [
      doc({ ownerId: 1, status: 'draft' }),
      doc({ ownerId: 1, status: 'live' }),
      doc({ ownerId: 2, status: 'draft' }),
    ];
    expect(rows.map((row) => access.can('read', row))).toEqual(read);
    for (const action of ['create', 'update', 'delete'])
      expect(rows.map((row) => access.can(action, row))).toEqual(written);
  });

  it('in a deny ignores write', async () => {
    const { holding, doc } = await setUp();
    const access = await holding('doc:*', '!doc:update:frozen');
    expect(['draft', 'live'].map((status) => access.can('update', doc({ status })))).toEqual([
      false,
      true,
    ]);
  });
});

describe('a role table', () => {
  const read = { actions: ['read'] };

  it.each<[string, RoleTable, object | null, object | null]>([
    ['a role in a list', { roles: { a: read } }, { roles: ['b', 'a'] }, { roles: ['A'] }],
    [
      'a role as a string',
      { roles: { admin: read } },
      { roles: 'admin' },
      { roles: 'administrator' },
    ],
    ['authenticated', { roles: { authenticated: read } }, {}, null],
    [
      "the table's rolesField",
      { rolesField: 'org', roles: { a: read } },
      { org: ['a'] },
      { roles: ['a'] },
    ],
    [
      "a rule's rolesField",
      { rolesField: 'org', roles: { a: { ...read, rolesField: 'team' } } },
      { team: 'a' },
      { org: 'a' },
    ],
    [
      'a list of bypass roles',
      { bypass: ['a', 'b'] },
      { roles: ['b'] },
      { roles: ['constructor', '__proto__'] },
    ],
    [
      "a bypass's rolesField",
      { bypass: { role: 'a', rolesField: 'org' } },
      { org: ['a'] },
      { roles: ['a'] },
    ],
    [
      'every check of when',
      { roles: { everyone: { ...read, when: [hasRole('a'), is(actor('ok'), true)] } } },
      { roles: 'a', ok: true },
      { roles: 'a' },
    ],
  ])('goes by %s', async (_name, table, permitted, refused) => {
    const { grant, Doc } = await boot({ doc: [Rbac(table)] });
    expect((await grant.for(permitted)).can('read', Doc)).toBe(true);
    expect((await grant.for(refused)).can('read', Doc)).toBe(false);
  });

  it('counts roles that are not names neither as held nor as lacking', async () => {
    const { grant, Doc } = await boot({ doc: [readable({ NOT: hasRole('banned') })] });
    expect((await grant.for({ roles: [] })).can('read', Doc)).toBe(true);
    expect((await grant.for({ roles: [{ name: 'banned' }] })).can('read', Doc)).toBe(false);
    expect(warnings).toEqual([expect.stringContaining('Set roleGetter')]);
  });
});

describe('the fields of a grant', () => {
  const ALL = [
    'id',
    'ownerId',
    'approverId',
    'status',
    'title',
    'secret',
    'folderId',
    'address.city',
    'address.street',
  ];

  it("are all there with '*', keys and timestamps included", async () => {
    const everything = () => [Rbac({ roles: { everyone: { actions: ['read'], fields: ['*'] } } })];
    const { holding, Doc, Folder } = await boot({ doc: everything(), folder: everything() });
    const access = await holding();
    expect(access.fields('read', Doc)).toEqual({ visible: ALL, masked: [] });
    expect(access.fields('read', Folder).visible).toEqual(
      expect.arrayContaining(['org', 'deletedAt']),
    );
  });

  it('are joined over roles, in either order', async () => {
    const roles = {
      a: { actions: ['read'], fields: ['title'] },
      b: { actions: ['read'], fields: ['address'] },
    };
    const { grant, Doc } = await boot({ doc: [Rbac({ roles })] });
    for (const held of [
      ['a', 'b'],
      ['b', 'a'],
    ]) {
      expect((await grant.for({ roles: held })).fields('read', Doc).visible).toEqual([
        'id',
        'title',
        'address.city',
        'address.street',
      ]);
    }
  });

  it("are those of its own group where two '*' groups overlap", async () => {
    const { holding, Doc } = await boot({
      doc: [
        FieldGroup('a', '*', { except: ['secret'] }),
        FieldGroup('b', '*', { except: ['title'] }),
      ],
    });
    expect((await holding('doc:*:read::a')).fields('read', Doc).visible).toEqual(
      ALL.filter((name) => name !== 'secret'),
    );
    expect((await holding('doc:*:read::b')).fields('read', Doc).visible).toEqual(
      ALL.filter((name) => name !== 'title'),
    );
  });

  it('count only on the rows that it admits', async () => {
    const { holding, doc } = await boot({
      doc: [Resource({ ownerField: 'ownerId' }), FieldGroup('public', ['title'])],
    });
    const access = await holding('doc:*:read:own', 'doc:*:read:always:public');
    expect(access.fields('read', doc({ ownerId: 1 })).visible).toEqual(ALL);
    expect(access.fields('read', doc({ ownerId: 2 })).visible).toEqual(['id', 'title']);
    expect(access.fields('update', doc({ ownerId: 1 })).visible).toEqual([]);
    expect(outcomeOf(() => access.fields('read', doc()))).toBe('GRANT_UNDECIDABLE');
  });

  it('may each depend on a check', async () => {
    const fields = ['title', { field: 'secret', when: { ownerId: actor('id') } }];
    const { holding, doc } = await boot({
      doc: [Rbac({ roles: { everyone: { actions: ['read'], fields } } })],
    });
    const access = await holding();
    expect(access.fields('read', doc({ ownerId: 1 })).visible).toEqual(['id', 'title', 'secret']);
    expect(access.fields('read', doc({ ownerId: 2 })).visible).toEqual(['id', 'title']);
  });

  it('are masked unless inherited, opened plainly, denied or written', async () => {
    const { holding, Doc } = await boot({
      doc: [
        FieldGroup('masked', ['secret'], { mask: ['secret'] }),
        FieldGroup('heir', [], { inherits: ['masked'] }),
      ],
    });
    const masked = 'doc:*:*::masked';
    const plain = { visible: ['id', 'secret'], masked: [] };
    expect((await holding(masked)).fields('read', Doc)).toEqual({
      visible: ['id'],
      masked: ['secret'],
    });
    expect((await holding(masked, 'doc:*:read::heir')).fields('read', Doc)).toEqual(plain);
    expect((await holding(masked, `!${masked}`)).fields('read', Doc)).toEqual({
      visible: ['id'],
      masked: [],
    });
    expect((await holding(masked)).fields('update', Doc).visible).toEqual(['secret']);
  });
});

describe('a resolved argument', () => {
  const setUp = (actions = ['*']) =>
    boot({
      doc: [
        ResolveArgument('org', 'folder.org.id', { actions }),
        Scope('local', is(arg('org'), { in: actor('orgIds') })),
      ],
    });

  it('is read from the row, for a class instance too, whatever the caller sends', async () => {
    class User {
      get orgIds() {
        return [3];
      }
      get permissions() {
        return ['doc:*:*:local'];
      }
    }
    const { grant, doc, folder } = await setUp();
    const access = await grant.for(new User(), { args: { org: 3 } });
    const rows = [
      ...[3, 4].map((id) => doc({ folder: folder({ org: { id } }) })),
      doc({ folderId: null }),
    ];
    for (const action of ['create', 'update', 'delete'])
      expect(rows.map((row) => access.can(action, row))).toEqual([true, false, false]);
  });

  it('needs nothing loaded for an actor whose grants do not use it', async () => {
    const { holding, doc } = await setUp();
    expect((await holding('doc:update')).can('update', doc())).toBe(true);
  });

  it("leaves other actions to the caller's value", async () => {
    const { grant, doc } = await setUp(['update']);
    const reads = async (org?: number) =>
      (await grant.for({ orgIds: [3], permissions: ['doc:read:local'] }, { args: { org } })).can(
        'read',
        doc(),
      );
    expect([await reads(3), await reads(4), await reads()]).toEqual([true, false, false]);
  });

  it('ties the row to its owners, so that a share cannot move it', async () => {
    const { holding, doc } = await setUp();
    const { visible } = (await holding('doc:1:update:')).fields('update', doc());
    expect(visible).toContain('title');
    expect(visible).not.toContain('folderId');
  });
});

describe('a feature', () => {
  it('makes its entities resources, and its policies add to those of the module', async () => {
    const { grant, doc, Doc, Folder } = await boot(({ Doc, Folder }) => ({
      doc: [],
      policies: [policy({ on: 'delete', except: [Folder] }, [forbidIf(always())])],
      features: [
        { entities: [Doc], policies: [policy({ on: '*' }, [authorizeIf({ ownerId: tenant() })])] },
        { entities: [Folder] },
      ],
    }));
    const access = await grant.for({ permissions: ['*:*'] }, { tenant: 1 });
    expect([1, 2].map((ownerId) => access.can('read', doc({ ownerId })))).toEqual([true, false]);
    expect([access.can('delete', Doc), access.canAll('delete', Folder)]).toEqual([false, true]);
  });

  it('shares scopes, of which the nearest wins and any can be inherited', async () => {
    const { holding, doc } = await boot(({ Doc }) => ({
      scopes: { a: { id: 1 }, b: { id: 1 }, c: { id: 1 } },
      features: [{ entities: [Doc], scopes: { b: { where: { id: 2 } }, c: { id: 2 } } }],
      doc: [Scope('c', { id: 3 }), Scope('d', { id: { gt: 0 } }, { inherits: ['b'] })],
    }));
    const idsIn = async (scope: string) => {
      const access = await holding(`doc:read:${scope}`);
      return [1, 2, 3].filter((id) => access.can('read', doc({ id })));
    };
    expect(await Promise.all(['a', 'b', 'c', 'd'].map(idsIn))).toEqual([[1], [2], [3], [2]]);
  });

  it('offers a shared scope only where it fits', async () => {
    const { holding, Doc, Folder } = await boot({
      scopes: { mine: { ownerId: actor('id') } },
      folder: [Resource()],
    });
    const access = await holding('*:read:mine', '*:update', '!*:update:mine');
    expect([access.can('read', Doc), access.can('read', Folder)]).toEqual([true, false]);
    expect([access.can('update', Doc), access.can('update', Folder)]).toEqual([true, false]);
  });

  it('may share a policy on an action that only some resources have', async () => {
    const { holding, Doc, Folder } = await boot({
      policies: [policy({ on: 'publish' }, [forbidIf(always())])],
      doc: [Resource({ actions: { publish: 'update' } })],
      folder: [Resource()],
    });
    const access = await holding('*:*');
    expect([access.can('publish', Doc), access.can('update', Folder)]).toEqual([false, true]);
  });
});
