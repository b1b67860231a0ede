import { describe, expect, it } from '@jest/globals';
import * as fc from 'fast-check';
import {
  actor,
  authorizeIf,
  changing,
  Policies,
  policy,
  Rbac,
  Resource,
  Scope,
  type Check,
} from 'nestjs-grant';
import { parsePolicySuite, policySuite } from 'nestjs-grant/testing';
import { Column, Entity, JoinTable, ManyToMany, ManyToOne, PrimaryColumn } from 'typeorm';
import config, { Bill, Comment, Post } from '../explain/newsroom.js';

const suiteFor = (resource: typeof Post | typeof Comment = Post, rules: object = config) =>
  policySuite(resource, rules as typeof config)
    .actor('ana', { id: 1, roles: ['author'] })
    .actor('sam', { id: 1, permissions: ['post:*:update:short', 'post:*:delete:commented'] });

suiteFor()
  .test('a registered test runs under jest')
  .can({ actor: 'ana', action: 'update', record: { authorId: 1, status: 'draft' } })
  .cannot({ actor: null, action: 'update' })
  .register();

describe('a suite in code', () => {
  it('reports each test with its time, and explains a failure', async () => {
    const report = await suiteFor()
      .test('right')
      .can({ actor: 'ana', action: 'create' })
      .test('wrong')
      .can({ actor: 'ana', action: 'update', record: { authorId: 2, status: 'draft' } })
      .run();
    expect(report).toMatchObject({ ok: false, passed: 1, failed: 1 });
    expect(report.toString({ color: false })).toMatch(
      /ok {3}right \([\d.]+ ms\).*FAIL wrong.*The row fails authorId = 1.*1 passed, 1 failed in/s,
    );
  });

  it('fails a registered test with the explanation', async () => {
    const bodies: (() => Promise<void>)[] = [];
    suiteFor()
      .test('wrong')
      .cannot({ actor: 'ana', action: 'read' })
      .register({ describe: (_name, body) => body(), it: (_name, body) => bodies.push(body) });
    await expect(bodies[0]()).rejects.toThrow(/permitted on some rows.*FILTER read on post/s);
  });

  it.each(['can', 'cannot'] as const)('fails an undecidable %s', async (kind) => {
    const suite = suiteFor();
    for (const action of ['update', 'delete'])
      suite.test(action)[kind]({ actor: 'sam', action, record: {} });
    const { tests } = await suite.run();
    expect(tests.map(({ failures }) => failures[0].message)).toEqual([
      expect.stringMatching(/undecidable.*sql/),
      expect.stringMatching(/undecidable.*"comments"/),
    ]);
  });

  it('says which fields are not as asserted', async () => {
    const { tests } = await suiteFor()
      .test('fields')
      .fields({ actor: null, record: { status: 'published' }, visible: ['contact'], hidden: [] })
      .run();
    expect(tests[0].failures[0].message).toContain(
      'contact is masked, not visible; editorNotes is hidden, but none should be',
    );
  });

  it('does not count a column that is left out as set by a create', async () => {
    const report = await suiteFor(Comment)
      .test('create')
      .can({ actor: 'ana', action: 'create', record: { authorId: 1 } })
      .fields({ actor: 'ana', action: 'create', record: { authorId: 1 }, visible: ['postId'] })
      .cannot({ actor: 'ana', action: 'create', record: { authorId: 1, pinned: true } })
      .run();
    expect(report.tests[0].failures).toEqual([]);
  });

  it('runs a check that looks at loaded rows', async () => {
    const titled: Check<Post> = {
      describe: () => 'has a title',
      check: (posts) => posts.filter(({ title }) => title !== null),
    };
    const policies = [policy({ on: 'read', accessType: 'runtime' }, [authorizeIf(titled)])];
    const report = await suiteFor(Post, { ...config, policies })
      .test('runtime')
      .can({ actor: 'ana', action: 'read', record: { authorId: 1, title: 'Tides' } })
      .cannot({ actor: 'ana', action: 'read', record: { authorId: 1 } })
      .run();
    expect(report.tests[0].failures).toEqual([]);
  });

  it('fails, whichever way it points, when a resolver throws', async () => {
    const permissionResolver = { resolve: () => Promise.reject(new Error('no database')) };
    const { tests } = await suiteFor(Post, { ...config, permissionResolver })
      .test('throws')
      .cannot({ actor: 'ana', action: 'publish' })
      .run();
    expect(tests[0].failures[0].message).toContain('no database');
  });

  it('refuses a suite that asserts nothing or has a typo', async () => {
    await expect(suiteFor().run()).rejects.toThrow('there are no tests');
    expect(() => suiteFor().test('empty').register()).toThrow('asserts nothing');
    expect(() => suiteFor().can({ actor: 'ana', action: 'read' })).toThrow('Call test(name)');
    const typo = suiteFor()
      .test('t')
      .cannot({ actor: 'ana', action: 'read', record: { autorId: 1 } });
    await expect(typo.run()).rejects.toThrow(
      'test "t", assertion 1: unknown column "autorId". Did you mean "authorId"?',
    );
  });
});

describe('a record', () => {
  class Address {
    @Column('text') city: string;
    @Column('text') zip: string;
  }

  @Entity()
  class Owner {
    @PrimaryColumn('int') id: number;
    @Column('int') orgId: number;
  }

  @Entity()
  @Resource()
  @Rbac({
    roles: {
      authenticated: [
        { actions: ['read'], scope: { owner: { id: actor('id') } } },
        { actions: ['update'], scope: { owner: { orgId: 5, id: actor('id') } } },
        { actions: ['delete'], scope: { address: { city: 'Oslo', zip: null } } },
      ],
    },
  })
  class Shop {
    @PrimaryColumn('int') id: number;
    @Column(() => Address) address: Address;
    @ManyToOne(() => Owner) owner: Owner;
  }

  const check = (action: string, record: object) =>
    policySuite(Shop, { entities: [Shop] })
      .actor('a', { id: 1 })
      .test('t')
      .can({ actor: 'a', action, record })
      .run();

  it.each([
    ['read', { owner: { id: 1 } }, true],
    ['read', { owner: 1 }, true],
    ['read', { ownerId: '1' }, true],
    ['read', {}, false],
    ['update', { owner: { id: 1, orgId: 5 } }, true],
    ['update', { ownerId: 1, owner: { orgId: 5 } }, true],
    ['update', { owner: { id: 1 } }, false],
    ['delete', { address: { city: 'Oslo' } }, true],
    ['delete', { 'address.city': 'Oslo' }, true],
    ['delete', { address: { city: 'Oslo', zip: '1' } }, false],
  ])('decides %s on %j as %s', async (action, record, allowed) => {
    const { ok, tests } = await check(action, record);
    expect(ok).toBe(allowed);
    expect(tests[0].failures.at(0)?.explanation?.decision).toBe(allowed ? undefined : 'deny');
  });

  it('is refused if a key contradicts the row beside it', async () => {
    await expect(check('read', { ownerId: 1, owner: { id: 2 } })).rejects.toThrow('contradicts');
  });
});

describe('conversion to YAML', () => {
  it('keeps dates, bigints and getters', async () => {
    class Clerk {
      billId = 9007199254740993n;
      get roles() {
        return new Set(['clerk']);
      }
    }
    const yaml = policySuite(Bill, config)
      .actor('no', new Clerk())
      .test('1.10')
      .can({
        actor: 'no',
        action: 'delete',
        arguments: { sure: true },
        record: { id: '9007199254740993' },
      })
      .can({
        actor: 'no',
        actionType: 'read',
        tenant: 'on',
        context: { before: new Date(5) },
        record: { tenantId: 'on', dueAt: new Date(4) },
      })
      .toYaml();
    expect(await parsePolicySuite(yaml, config).run()).toMatchObject({
      ok: true,
      tests: [{ name: '1.10' }],
    });
  });

  it('refuses what YAML cannot hold', () => {
    const suite = suiteFor()
      .actor('bo', { can: () => true })
      .test('t')
      .can({ actor: 'bo', action: 'read' });
    expect(() => suite.toYaml()).toThrow('the actor bo.can: it is a function');
  });

  it('gives back the same suite, whatever its text and values', async () => {
    const text = fc.oneof(
      fc.string({ unit: 'binary' }),
      fc.string(),
      fc.constantFrom('<<', '__proto__', 'No', '007', '~'),
    );
    const name = text.filter((value) => value.trim() !== '');
    const number = fc.oneof(
      fc.maxSafeInteger(),
      fc.double({ noNaN: true }).filter((value) => !Number.isInteger(value)),
    );
    const value = fc.oneof(
      text,
      number,
      fc.boolean(),
      fc.constant(null),
      fc.array(text, { maxLength: 2 }),
    );
    await fc.assert(
      fc.property(
        name,
        name,
        fc.dictionary(name, value, { maxKeys: 3 }),
        (who, title, attributes) => {
          const suite = policySuite('post', config)
            .actor(who, attributes)
            .test(title)
            .can({ actor: who, action: 'read', context: attributes });
          expect(parsePolicySuite(suite.toYaml(), config).toTypeScript()).toBe(
            suite.toTypeScript(),
          );
        },
      ),
      { seed: 6, numRuns: 400 },
    );
  });
});

describe('a test with changes', () => {
  @Entity()
  @Rbac({ roles: { everyone: { actions: ['read'], scope: { open: true } } } })
  class Label {
    @PrimaryColumn('int') id: number;
    @Column('boolean') open: boolean;
  }
  @Entity()
  @Scope(
    'draft',
    { status: 'draft' },
    { inherits: ['own'], after: { status: { in: ['draft', 'review'] } } },
  )
  @Resource({ ownerField: 'ownerId' })
  @Policies([policy({ on: 'update', when: changing('title') }, [authorizeIf({ locked: null })])])
  @Rbac({
    roles: {
      everyone: { actions: ['read'] },
      author: {
        actions: ['create', 'update'],
        scope: 'draft',
        fields: ['title', 'status', 'ownerId', 'main'],
      },
      tagger: { actions: ['update'], fields: ['labels'] },
    },
  })
  class Story {
    @PrimaryColumn('int') id: number;
    @Column('int') ownerId: number;
    @Column('text') status: string;
    @Column('text') title: string;
    @Column('boolean', { nullable: true }) locked: boolean;
    @ManyToOne(() => Label) main: Label;
    @ManyToMany(() => Label) @JoinTable() labels: Label[];
  }
  const yamlOf = (kind: string, assertion: string) => `resource: story
actors: { ana: { id: 1, roles: [author] }, tim: { roles: [tagger] } }
tests:
  - name: it
    assert_${kind}: { ${assertion} }`;
  const run = (kind: string, assertion: string) =>
    parsePolicySuite(yamlOf(kind, assertion), { entities: [Story, Label] }).run();
  const updating = (changes: string, who = 'ana', stored = '') =>
    `actor: ${who}, action: update, record: { id: 1, ownerId: 1, status: draft, title: a, ${stored} }, changes: { ${changes} }`;
  const creating = (changes: string) =>
    `actor: ana, action: create, changes: { ownerId: 1, status: draft, ${changes} }`;

  it.each([
    [updating('status: review'), true],
    [updating('status: live'), false],
    [updating('ownerId: 2'), false],
    [updating('locked: true'), false],
    [updating('locked: null, title: b'), true],
    [updating('title: b', 'ana', 'locked: true'), false],
    [updating('title: a, status: review', 'ana', 'locked: true'), true],
    [updating('main: { id: 1, open: true }'), true],
    [updating('main: { id: 1, open: false }'), false],
    [updating('labels: [{ id: 1, open: true }]'), false],
    [updating('labels: [{ id: 1 }]', 'ana', 'labels: [{ id: 1 }]'), true],
    [updating('labels: [{ id: 1, open: true }]', 'tim'), true],
    [updating('labels: []', 'tim', 'labels: [{ id: 1, open: false }]'), false],
    [creating('title: a'), true],
    [creating('locked: true'), false],
  ])('judges the whole write: %s', async (assertion, permitted) => {
    const outcomes = [(await run('can', assertion)).ok, (await run('cannot', assertion)).ok];
    expect(outcomes).toEqual([permitted, !permitted]);
  });

  it('says which field is refused, and what cannot be decided', async () => {
    expect(String(await run('can', updating('locked: true')))).toMatch(
      /with these changes.*field locked/,
    );
    expect(String(await run('cannot', updating('mainId: 2')))).toMatch(/undecidable.*"open"/);
  });

  it.each([
    [updating('titel: b'), /YAML:5: unknown column "titel"/],
    ['actor: ana, action: update, changes: { title: b }', /needs the record/],
    ['actor: ana, action: delete, record: {}, changes: { title: b }', /takes no changes/],
    ['actor: ana, action: update, record: {}, changes: ', /changes must have keys/],
  ])('reports the mistake in %s', (assertion, mistake) =>
    expect((async () => run('can', assertion))()).rejects.toThrow(mistake),
  );

  it('leaves assertions on fields as they were, unless they name the relation', async () => {
    const others = 'actor: tim, action: update, hidden: ["*"], visible: []';
    expect((await run('fields', others)).ok).toBe(true);
    expect((await run('fields', 'actor: tim, action: update, visible: [labels]')).ok).toBe(true);
    expect((await run('fields', 'actor: ana, action: update, visible: [labels]')).ok).toBe(false);
  });
});
