import { describe, expect, it } from '@jest/globals';
import {
  actor,
  arg,
  FieldGroup,
  filterCheck,
  hasRole,
  is,
  ResolveArgument,
  Resource,
  Scope,
  ScopeThrough,
  type ScopeRequest,
} from 'nestjs-grant';
import { boot, captureWarnings, type Rules } from '../support/rules.js';

captureWarnings();

const setUp = (rules: Rules = {}) =>
  boot({
    doc: [Resource({ actions: { search: 'read' } }), ScopeThrough('folder')],
    folder: [Scope('open', { status: 'open' })],
    ...rules,
  });

describe('a permission on one parent', () => {
  it('reaches the rows under it, creates included, without loading the parent', async () => {
    const { holding, doc } = await setUp();
    const access = await holding('folder:1:read:', 'folder:1:create:');
    for (const action of ['read', 'create']) {
      expect([1, 2, null].map((folderId) => access.can(action, doc({ folderId })))).toEqual([
        true,
        false,
        false,
      ]);
    }
    expect(access.can('update', doc({ folderId: 1 }))).toBe(false);
  });

  it('reaches no child unless it names an instance and the child asks for it', async () => {
    const through = await setUp();
    const plain = await setUp({ doc: [Resource()] });
    expect((await through.holding('folder:*:read:')).can('read', through.Doc)).toBe(false);
    expect((await plain.holding('folder:1:read:')).can('read', plain.Doc)).toBe(false);
  });

  it("honours the parent's instanceKey and the scope", async () => {
    const { holding, doc, folder } = await setUp({
      folder: [Resource({ instanceKey: 'slug' }), Scope('open', { status: 'open' })],
    });
    const access = await holding('folder:news:read:open');
    const under = (slug: string, status: string) =>
      access.can('read', doc({ status: 'open', folder: folder({ slug, status }) }));
    expect([under('news', 'open'), under('news', 'shut'), under('sport', 'open')]).toEqual([
      true,
      false,
      false,
    ]);
  });

  it('opens a field group only if the child has one of that name', async () => {
    const folder = [FieldGroup('public', ['slug']), FieldGroup('other', ['slug'])];
    const { holding, doc, Doc } = await setUp({
      folder,
      doc: [ScopeThrough('folder'), FieldGroup('public', ['title'])],
    });
    const access = await holding('folder:1:read::public');
    expect(access.fields('read', doc({ folderId: 1 })).visible).toEqual(['id', 'title']);
    expect((await holding('folder:1:read::other')).can('read', Doc)).toBe(false);
  });

  it.each(['!folder:1:read:', '!folder:*:read:', '!*:1:read:', '!folder:1:read'])(
    'is withdrawn by %j',
    async (deny) => {
      const { holding, doc, folder } = await setUp();
      const row = doc({ id: 5, folder: folder() });
      expect((await holding('folder:1:*:')).can('read', row)).toBe(true);
      expect((await holding('folder:1:*:', deny)).can('read', row)).toBe(false);
    },
  );

  it('denies the rows under it whatever else allows them', async () => {
    const { holding, doc } = await setUp();
    const access = await holding('doc:read', '!folder:1:*:');
    expect([1, 2, null].map((folderId) => access.can('read', doc({ folderId })))).toEqual([
      false,
      true,
      true,
    ]);
  });

  it('allows only the listed actions, while a deny reaches their whole type', async () => {
    const { holding, doc } = await setUp({
      doc: [
        Resource({ actions: { search: 'read' } }),
        ScopeThrough('folder', { actions: ['read'] }),
      ],
    });
    const row = doc({ folderId: 1 });
    const actions = ['read', 'search', 'update'];
    const shared = await holding('folder:1:*:');
    const barred = await holding('doc:*', '!folder:1:*:');
    expect(actions.map((action) => shared.can(action, row))).toEqual([true, false, false]);
    expect(actions.map((action) => barred.can(action, row))).toEqual([false, false, true]);
  });
});

describe("the scope of a parent's permission speaks of the parent", () => {
  it('in a filter check', async () => {
    const kept = filterCheck(
      'kept',
      ({ actor, resource }) => resource === 'folder' && { keeperId: actor.id },
    );
    const { holding, doc, folder } = await setUp({ folder: [Scope('kept', { AND: [kept] })] });
    const access = await holding('folder:1:read:kept');
    expect(
      [1, 2].map((keeperId) => access.can('read', doc({ folder: folder({ keeperId }) }))),
    ).toEqual([true, false]);
  });

  it("in what a scope resolver gives, where a caller's argument overrides nothing", async () => {
    const resolve = (_scope: string, { resource }: ScopeRequest) =>
      resource === 'folder' && { AND: [hasRole('staff'), is(arg('keeper'), actor('id'))] };
    const { grant, doc, folder } = await setUp({
      folder: [Resource({ scopeResolver: { resolve } }), ResolveArgument('keeper', 'keeperId')],
    });
    const who = { id: 1, roles: ['staff'], permissions: ['folder:1:read:kept'] };
    const access = await grant.for(who, { args: { keeper: 1 } });
    expect(await access.check('read', doc({ folder: folder({ keeperId: 1 }) }))).toBe(true);
    expect(await access.check('read', doc({ folder: folder({ keeperId: 2 }) }))).toBe(false);
  });
});
