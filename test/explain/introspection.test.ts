import { describe, expect, it } from '@jest/globals';
import { createGrant } from 'nestjs-grant';
import config, { Bill, Comment, Post } from './newsroom.js';
import { grant, post } from './support.js';

describe('what an actor may do', () => {
  it('lists the actions for an entity and for a record', async () => {
    const access = await grant.for({ id: 1, roles: ['author'] });
    expect(access.allowedActions(Post)).toEqual(['read', 'create', 'update', 'delete', 'search']);
    expect(access.allowedActions(post({ authorId: 2, status: 'published' }))).toEqual([
      'read',
      'search',
    ]);
  });

  it('does not guess at a record that memory cannot decide', async () => {
    const access = await grant.for({ id: 1, roles: ['author'] });
    expect(() => access.allowedActions(post({ status: undefined }))).toThrow('Cannot decide');
  });

  it('gives the scopes, shares and groups behind each action', async () => {
    const permissions = ['post:7:read:', 'post:8:read:', 'post:x:read:', '!post:8:read:'];
    const [read] = (await grant.for({ id: 1, permissions })).allowedActions(Post, {
      detailed: true,
    });
    expect(read).toEqual({
      action: 'read',
      type: 'read',
      allowed: true,
      denied: false,
      decision: 'filter',
      scopes: ['published'],
      instanceIds: ['7'],
      fieldGroups: ['public'],
    });
  });

  it('tells an action that is denied from one that is not granted', async () => {
    const access = await grant.for({ permissions: ['invoice:*:read:', '!invoice:*:delete:'] });
    expect(
      access.permissionStatus(Bill).map((one) => [one.action, one.decision, one.denied]),
    ).toEqual([
      ['read', 'allow', false],
      ['create', 'deny', false],
      ['update', 'deny', false],
      ['delete', 'deny', true],
    ]);
  });

  it('lists the permission strings, in whatever form the resolver gave them', async () => {
    const permissions = ['post:read', { permission: '!post:1:read:', source: 'hold' }, 'post:read'];
    expect((await grant.for({ permissions })).permissions).toEqual(['post:read', '!post:1:read:']);
    expect((await grant.for(null)).permissions).toEqual([]);
  });
});

describe('the declarations', () => {
  it('are plain data', () => {
    const resources = grant.resources();
    expect(resources.map(({ name }) => name).sort()).toEqual(['comment', 'invoice', 'post']);
    expect(JSON.parse(JSON.stringify(resources))).toEqual(resources);
  });

  it('hold scopes, groups, rules and policies', () => {
    const { scopes, fieldGroups, roles, policies } = grant.describe(Post);
    expect(scopes).toContainEqual({
      name: 'own_draft',
      source: 'own',
      inherits: ['own'],
      condition: 'authorId = actor.id and status = "draft"',
    });
    expect(fieldGroups).toMatchObject([{ name: 'public', masked: ['contact'] }]);
    expect(roles[0]).toMatchObject({
      role: 'everyone',
      actions: ['read', 'search'],
      fieldGroup: 'public',
    });
    expect(policies.map(({ kind }) => kind)).toEqual(['bypass', 'bypass', 'policy']);
    expect(grant.describe(Comment).scopeThrough[0].relation).toBe('post');
  });

  it('are found by class, name or class name', () => {
    expect([grant.describe('invoice'), grant.describe('Bill')]).toEqual([
      grant.describe(Bill),
      grant.describe(Bill),
    ]);
    expect(() => grant.describe('invoce')).toThrow('Did you mean "invoice"?');
  });
});

describe('availablePermissions', () => {
  const available = grant.availablePermissions(Post);
  const texts = available.map(({ permission }) => permission);

  it('describes each permission', () => {
    expect(available).toContainEqual({
      permission: 'post:*:read:own:public',
      action: 'read',
      scope: 'own',
      fieldGroup: 'public',
      description: 'read post: written by the actor; fields: what readers see',
    });
  });

  it('offers only what is valid and gives something', async () => {
    for (const { permission, action } of available) {
      expect(grant.validatePermission(permission)).toEqual([]);
      const access = await grant.for({ id: 1, confirmed: true, permissions: [permission] });
      expect([permission, access.can(action, Post)]).toEqual([permission, true]);
    }
    expect(texts).not.toContain('post:*:delete:own:public');
  });

  it('includes the scopes that a resolver lists', async () => {
    const scopeResolver = { resolve: () => true, knownScopes: () => ['regional'] };
    const other = await createGrant({ ...config, scopeResolver });
    expect(other.availablePermissions(Bill).map(({ scope }) => scope)).toContain('regional');
  });
});

describe('validatePermission', () => {
  it.each([
    ['post:42:read', [/malformed/]],
    ['psot:*:read:own', [/Did you mean "post"/]],
    ['post:*:raed:onw:pubilc', [/"read"\?/, /"own"\?/, /"public"\?/]],
    ['post:abc:read:', [/names no row/]],
    ['invoice:1:create:', [/never allows create/]],
    ['*:*:fly:', [/fits no resource/]],
    [`post:${'1'.repeat(2000)}:read:`, [/limit is 1,024/]],
    ['post:1:create:', []],
    [' !POST:*:destroy:Own ', []],
  ])('reports the problems of %#', (text, problems) => {
    expect(grant.validatePermission(text)).toEqual(
      problems.map((one) => expect.stringMatching(one)),
    );
  });
});
