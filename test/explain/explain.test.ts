import { afterEach, describe, expect, it } from '@jest/globals';
import * as fc from 'fast-check';
import { authorizeIf, forbidIf, policy, type Check } from 'nestjs-grant';
import { Bill, Comment, Post } from './newsroom.js';
import { accessWith, grant, post } from './support.js';

const author = { id: 1, roles: ['author'] };
const holding = (...permissions: unknown[]) => grant.for({ id: 1, permissions });

describe('explain', () => {
  it('gives the filter with the actor’s values put in', async () => {
    const explanation = (await grant.for(author)).explain('read', Post);
    expect(explanation).toMatchObject({
      decision: 'filter',
      filter: 'status = "published" or authorId = 1',
      roles: ['author'],
    });
  });

  it('says of each rule why it did or did not count', async () => {
    const { decision, grants } = (await grant.for(author)).explain('read', post());
    expect(decision).toBe('allow');
    expect(grants.map(({ role, outcome, reason }) => [role, outcome, reason])).toEqual([
      ['everyone', 'unmatched', 'The row fails status = "published".'],
      ['author', 'matched', 'It allows this row: authorId = 1.'],
      ['author', 'not-applicable', 'It covers update, delete, not read.'],
      ['editor', 'not-applicable', 'The actor does not have this role.'],
    ]);
    expect(grants[0]).toMatchObject({
      fieldGroup: 'public',
      fieldGroupDescription: 'what readers see',
    });
    expect(grants[1]).toMatchObject({
      description: 'authors keep their own work',
      scopeDescription: 'written by the actor',
    });
  });

  it('names only the part of a scope that the row fails', async () => {
    const { reason } = (await grant.for(author)).explain('update', post({ authorId: 2 }));
    expect(reason).toMatch(/role author does not count\. The row fails authorId = 1\.$/);
  });

  it('points at an attribute that is missing or of the wrong type', async () => {
    const reasonFor = async (id: unknown) =>
      (await grant.for({ id, roles: ['author'] })).explain('update', Post).reason;
    expect(await reasonFor(undefined)).toContain('actor.id has no value');
    expect(await reasonFor('ana')).toContain('is not of the right type');
  });

  it('shows what the resolver said of a permission, and the deny that wins', async () => {
    const access = await holding(
      {
        permission: 'post:*:update:own',
        description: 'own posts',
        source: 'plan',
        metadata: { n: 1n },
      },
      { permission: '!post:1:update:', source: 'legal hold' },
    );
    const explanation = access.explain('update', post());
    expect(explanation.reason).toContain('Denied by the permission !post:1:update:');
    expect(explanation.grants.slice(0, 2)).toMatchObject([
      { effect: 'deny', source: 'legal hold', matched: true },
      { effect: 'allow', description: 'own posts', source: 'plan', metadata: { n: 1n } },
    ]);
    expect(JSON.parse(JSON.stringify(explanation)).grants[1].metadata).toEqual({ n: '1' });
  });

  it('tells apart shares that differ only in their id', async () => {
    const access = await holding('post:1:update:', 'post:2:update:');
    const { grants } = access.explain('update', post({ id: 2 }));
    expect(grants.slice(0, 2).map(({ permission, outcome }) => [permission, outcome])).toEqual([
      ['post:1:update:', 'unmatched'],
      ['post:2:update:', 'matched'],
    ]);
  });

  it('finds the one share that counts among thousands, and stays short', async () => {
    const access = await holding(...Array.from({ length: 3000 }, (_, id) => `post:${id}:update:`));
    expect(access.explain('update', post({ id: 2345 })).grants[0]).toMatchObject({
      permission: 'post:2345:update:',
      matched: true,
      more: 2999,
    });
    expect(access.explain('delete', Post).grants.length).toBeLessThan(30);
  });

  it('lists malformed and stray permissions with a suggestion', async () => {
    const access = await holding(
      'psot:*:read:own',
      'post:*:update:onw',
      'nonsense',
      'comment:*:read:',
    );
    const { grants } = access.explain('update', Post);
    const of = (text: string) => grants.find(({ permission }) => permission === text);
    expect(of('psot:*:read:own')).toMatchObject({
      outcome: 'invalid',
      reason: expect.stringContaining('"post"?'),
    });
    expect(of('post:*:update:onw')).toMatchObject({
      outcome: 'invalid',
      reason: expect.stringContaining('"own"?'),
    });
    expect(of('nonsense')?.reason).toContain('malformed');
    expect(of('comment:*:read:')?.reason).toBe('It is about comment, not post.');
  });

  it('blames a malformed deny', async () => {
    const { decision, reason } = (await holding('*:*:*:', '!post:42:read')).explain('update', Post);
    expect([decision, reason]).toEqual(['deny', expect.stringMatching(/!post:42:read.*malformed/)]);
  });

  it('walks through a policy step by step', async () => {
    const steps = async (confirmed: boolean) => {
      const { policies } = (await grant.for({ roles: ['editor'], confirmed })).explain(
        'publish',
        Post,
      );
      return [policies.at(-1)!.outcome, ...policies.at(-1)!.steps.map(({ outcome }) => outcome)];
    };
    expect(await steps(true)).toEqual(['passed', 'continued', 'authorized']);
    expect(await steps(false)).toEqual(['failed', 'forbidden', 'skipped']);
  });

  it('shows that a bypass skips what follows it', async () => {
    const access = await grant.for({ roles: ['super_admin'], permissions: ['!post:*:*:'] });
    const { reason, policies, grants } = access.explain('publish', post());
    expect(reason).toBe('Allowed by a bypass: actor has role super_admin.');
    expect([policies.at(-1)!.outcome, grants[0].outcome]).toEqual(['skipped', 'skipped']);
  });

  it('puts an expanded description in place of the plain one', async () => {
    const overQuota: Check = {
      describe: () => 'over quota',
      expandDescription: ({ actor }) => `${String(actor.used)} of 3 used`,
      strictCheck: ({ actor }) => Number(actor.used) >= 3,
    };
    const policies = [policy({ on: 'create' }, [forbidIf(overQuota), authorizeIf(true)])];
    const text = String(
      (await accessWith({ policies }, { ...author, used: 3 })).explain('create', Post),
    );
    expect(text).toContain('forbidIf 3 of 3 used');
    expect(text).not.toContain('over quota');
  });

  it('shows resolved arguments and shares on a parent', async () => {
    const comment = Object.assign(new Comment(), { id: 5, postId: 1, post: post({ authorId: 7 }) });
    const explanation = (await holding({ permission: 'post:1:read:', source: 'share' })).explain(
      'read',
      comment,
    );
    expect(explanation.arguments).toEqual([
      { name: 'postAuthor', path: 'post.authorId', value: 7 },
    ]);
    expect(explanation.grants[0]).toMatchObject({
      through: 'post',
      source: 'share',
      matched: true,
    });
  });

  it('says what becomes of each field', async () => {
    const { fields } = (await grant.for(null)).explain('read', post({ status: 'published' }));
    expect(fields).toMatchObject({ masked: ['contact'], hidden: ['editorNotes'] });
  });

  it('says what is missing where memory cannot decide', async () => {
    const { decision, reason } = (await holding('post:*:update:commented')).explain(
      'update',
      post(),
    );
    expect([decision, reason]).toEqual([
      'filter',
      expect.stringContaining('"comments" is not loaded'),
    ]);
  });

  it('needs no scope resolver that can does not need', async () => {
    const options = { scopeResolver: { resolve: () => true } };
    const access = await accessWith(options, {
      roles: ['editor'],
      permissions: ['post:*:read:far'],
    });
    expect(access.explain('read', Post).decision).toBe('allow');
  });
});

describe('the text of an explanation', () => {
  const { isTTY } = process.stdout;
  const env = { ...process.env };
  afterEach(() => {
    process.stdout.isTTY = isTTY;
    process.env = { ...env };
  });

  it('has colour only on a terminal without NO_COLOR, or when asked', async () => {
    const explanation = (await grant.for(author)).explain('read', Post);
    const isColoured = (tty: boolean, NO_COLOR: string, color?: boolean) => {
      process.stdout.isTTY = tty;
      Object.assign(process.env, { NO_COLOR, TERM: 'xterm' });
      return explanation.toString({ color }).includes('\u001b[');
    };
    expect([isColoured(true, ''), isColoured(false, '', true)]).toEqual([true, true]);
    expect([isColoured(false, ''), isColoured(true, '1'), isColoured(true, '', false)]).toEqual([
      false,
      false,
      false,
    ]);
  });

  it('keeps control characters in a description from the terminal', async () => {
    const access = await holding({ permission: 'post:read', description: 'a\u001b[2J\nALLOW' });
    expect(access.explain('read', Post).toString({ color: false })).toContain('a\\u001b[2J ALLOW');
  });
});

describe('explain and can', () => {
  const permission = fc
    .tuple(
      fc.constantFrom('', '', '!'),
      fc.constantFrom('post', 'post', 'comment', 'invoice', '*', 'psot'),
      fc.constantFrom('*', '*', '1', '2', 'x'),
      fc.constantFrom('*', 'read', 'read*', 'update', 'publish', 'create', 'reindex', 'fly'),
      fc.constantFrom('', 'own', 'archived', 'own_draft', 'commented', 'short', 'own:public', 'no'),
    )
    .map(([deny, ...parts]) => deny + parts.join(':'));
  const actors = fc.option(
    fc.record({
      id: fc.constantFrom(1, 2, undefined),
      confirmed: fc.constantFrom(true, false, undefined),
      roles: fc.subarray(['author', 'editor', 'auditor', 'clerk'], { maxLength: 2 }),
      permissions: fc.array(permission, { maxLength: 5 }),
    }),
  );
  const posts = fc
    .record({
      id: fc.constantFrom(1, 2),
      authorId: fc.constantFrom(1, 2, null, undefined),
      status: fc.constantFrom('draft', 'published', 'archived', undefined),
      comments: fc.constantFrom(undefined, [], [Object.assign(new Comment(), { authorId: 1 })]),
    })
    .map((values) => post(values as Partial<Post>));
  const comments = fc
    .record({
      postId: fc.constantFrom(1, 2),
      post: fc.option(posts, { nil: undefined }),
      pinned: fc.constantFrom(true, undefined),
    })
    .map((values) => Object.assign(new Comment(), { id: 1, authorId: 1 }, values));

  it('never disagree, and the reason fits the decision', async () => {
    const subjects = fc.oneof(posts, comments, fc.constantFrom(Post, Comment, Bill));
    await fc.assert(
      fc.asyncProperty(actors, subjects, async (actor, subject) => {
        const access = await grant.for(actor);
        const entity =
          typeof subject === 'function' ? subject : (subject.constructor as typeof Post);
        for (const { name, type } of grant.describe(entity).actions) {
          const explanation = access.explain(name, subject);
          const { decision, grants, policies } = explanation;
          if (typeof subject === 'function') {
            expect(decision !== 'deny').toBe(access.can(name, subject));
            if (type !== 'generic') expect(decision === 'allow').toBe(access.canAll(name, subject));
          } else if (decision === 'filter')
            expect(() => access.can(name, subject)).toThrow('Cannot decide');
          else expect(decision === 'allow').toBe(access.can(name, subject));

          const holds = (effect: string) =>
            grants.some(
              (one) =>
                one.effect === effect &&
                one.outcome === 'matched' &&
                (effect === 'allow' || !one.fieldGroup),
            );
          const has = (kind: string, outcome: string) =>
            policies.some((one) => one.kind === kind && one.outcome === outcome);
          if (decision === 'allow' && !has('bypass', 'passed'))
            expect([holds('allow'), holds('deny'), has('policy', 'failed')]).toEqual([
              true,
              false,
              false,
            ]);
          if (decision === 'deny' && typeof subject !== 'function')
            expect(!holds('allow') || holds('deny') || has('policy', 'failed')).toBe(true);
          const listed = grants.map((one) => one.permission);
          for (const text of access.permissions) expect(listed).toContain(text);
          expect(explanation.toString()).toContain(decision.toUpperCase());
        }
      }),
      { seed: 6, numRuns: 500 },
    );
  });
});
