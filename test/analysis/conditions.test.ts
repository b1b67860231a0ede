import { describe, expect, it } from '@jest/globals';
import {
  actor,
  actorPresent,
  arg,
  context,
  field,
  hasRole,
  is,
  now,
  ResolveArgument,
  Scope,
  simpleCheck,
  sql,
  tenant,
  type Check,
} from 'nestjs-grant';
import { analyze } from 'nestjs-grant/analysis';
import { Column, DeleteDateColumn, Entity, ManyToOne, PrimaryGeneratedColumn } from 'typeorm';
import { analysisOf } from './fixtures.js';

@Entity()
class User {
  @PrimaryGeneratedColumn() id: number;
  @Column() orgId: number;
  @DeleteDateColumn() deletedAt: Date | null;
}

class Address {
  @Column() city: string;
}

const lowerCase = { to: (text: any) => text?.toLowerCase(), from: (text: any) => text };

@Entity()
@Scope<Post>('own', { authorId: actor('id') })
@Scope<Post>('own_draft', { status: 'draft' }, { inherits: ['own'] })
@Scope<Post>('local', is(arg('orgId'), actor('orgId')))
@ResolveArgument('orgId', 'author.orgId')
class Post {
  @PrimaryGeneratedColumn('uuid') id: string;
  @Column({ type: 'simple-enum', enum: ['draft', 'live'] }) status: string;
  @Column({ type: 'int', nullable: true }) authorId: number | null;
  @ManyToOne(() => User) author: User;
  @ManyToOne(() => User) editor: User;
  @Column() views: number;
  @Column({ type: 'bigint' }) serial: string;
  @Column({ type: 'float' }) score: number;
  @Column() title: string;
  @Column({ transformer: lowerCase }) email: string;
  @Column() at: Date;
  @Column({ type: 'date' }) day: string;
  @Column({ type: 'time' }) opens: string;
  @Column({ type: 'simple-json', nullable: true }) extra: object | null;
  @Column(() => Address) address: Address;
}

const { grant, analysis } = await analysisOf({ entities: [Post] });
const holds = (a: any, b: any) => analysis.subset(Post, a, b).holds;
const [A, B] = ['0a1b2c3d-0000-4000-8000-00000000000a', '0a1b2c3d-0000-4000-8000-00000000000b'];

describe('subset', () => {
  it.each<[string, unknown, unknown]>([
    ['a scope and its parent', 'own_draft', 'OWN'],
    ['a key and its relation', { author: { id: actor('id') } }, 'own'],
    ['a key with no property', { editor: { id: 1 } }, { editor: { id: { in: [1, 2] } } }],
    ['a relation and its key', { author: { orgId: 1 } }, { authorId: { ne: null } }],
    ['the rest of an enum', { status: { ne: 'draft' } }, { status: 'live' }],
    ['the gap between integers', { views: { gt: 1, lt: 3 } }, { views: 2 }],
    ['bigints', { serial: { gt: '9007199254740992' } }, { serial: { gte: '9007199254740993' } }],
    ['days', { day: { gt: '2024-02-28', lt: '2024-03-01' } }, { day: '2024-02-29' }],
    ['times', { opens: { lt: '09:00' } }, { opens: { lte: '17:30' } }],
    ['prefixes', { title: { startsWith: 'ab' } }, { title: { startsWith: 'a' } }],
    [
      'a prefix that is a reference',
      { title: actor('name') },
      { title: { startsWith: actor('name') } },
    ],
    ['UUIDs in either case', { id: A.toUpperCase() }, { id: { in: [A, B] } }],
    ['embeddeds', { address: { city: 'Oslo' } }, { address: { city: { ne: 'Rome' } } }],
    ['transformed values', { email: 'A@B.C' }, { email: 'a@b.c' }],
    ['the present', { at: { lt: now() } }, { at: { lte: now() } }],
    [
      'one value in two columns',
      { authorId: actor('id'), views: actor('id') },
      { views: field('authorId') },
    ],
    [
      'a limit on a limit',
      { AND: [{ score: { lte: context('max') } }, is(context('max'), { lte: 10 })] },
      { score: { lte: 10.5 } },
    ],
    ['two references', is(actor('orgId'), tenant()), is(tenant(), actor('orgId'))],
    ['a resolved argument', 'local', { authorId: { ne: null } }],
    ['roles', hasRole('a'), { AND: [hasRole(['a', 'b']), actorPresent()] }],
    [
      'the same SQL',
      { AND: [sql`${field('views')} > ${1}`, { views: 1 }] },
      sql`${field('views')} > ${1}`,
    ],
  ])('knows about %s', (_name, a, b) => {
    expect(holds(a, b)).toBe(true);
  });

  it.each<[string, unknown, unknown]>([
    ['NULL', { authorId: { ne: 1 } }, { OR: [{ authorId: { lt: 1 } }, { authorId: { gt: 1 } }] }],
    [
      'a missing reference',
      true,
      { OR: [{ views: actor('id') }, { NOT: { views: actor('id') } }] },
    ],
    ['two references', 'own', { authorId: actor('bossId') }],
    ['a soft-deleted relation', { authorId: 1 }, { author: true }],
    ['floats', { score: { gt: 1, lt: 2 } }, { score: 1.5 }],
    ['instants', { at: { gt: '2024-01-01T00:00:00Z', lt: '2024-01-01T00:00:01Z' } }, false],
    ['times', { opens: { gt: '09:00', lt: '09:01' } }, false],
    ['UUIDs', { id: { ne: A } }, { id: B }],
    ['JSON', { extra: { ne: null } }, { views: 1 }],
    ['prefixes', { title: { startsWith: actor('name') } }, { title: actor('name') }],
    ['transformers', { email: actor('email') }, { title: actor('email') }],
    ['one reference as two types', { views: actor('id'), title: actor('id') }, { views: 1 }],
    ['lists', is(context('unit'), { in: actor('units') }), { views: 1 }],
    ['tests', is(actor('orgId'), tenant()), is(actor('confirmed'), true)],
    ['columns of unlike types', { score: { gt: field('views') } }, { views: 7 }],
    ['roles', hasRole(['a', 'b']), hasRole('a')],
    ['the past', { at: { lte: now() } }, { at: { lt: now() } }],
  ])('finds a counterexample in %s', (_name, a, b) => {
    expect(holds(a, b)).toBe(false);
  });

  it('gives an entity and an actor with plain values', () => {
    const { counterexample } = analysis.subset(Post, 'own', 'own_draft');
    expect(counterexample!.record).toBeInstanceOf(Post);
    expect(counterexample).toEqual({
      record: expect.objectContaining({ status: 'live', authorId: counterexample!.actor!.id }),
      actor: { id: expect.any(Number) },
    });
  });

  it('is unsure of what only the database knows', () => {
    expect(
      analysis.subset(Post, sql`${field('views')} > ${1}`, sql`${field('views')} > ${2}`),
    ).toEqual({ holds: 'maybe' });
    expect(analysis.satisfiable(Post, sql`1 = 0`)).toBe('maybe');
  });

  it('decides long lists', () => {
    const upTo = (count: number) => ({
      views: { in: Array.from({ length: count }, (_, at) => at) },
    });
    expect(holds(upTo(1000), { views: { lt: 1000 } })).toBe(true);
    expect(holds(upTo(1000), upTo(999))).toBe(false);
    expect(holds(upTo(100_000), { views: { lt: 100_000 } })).toBe('maybe');
  });

  it('gives up on a search that would not end, and goes on working', () => {
    const pigeons = Array.from({ length: 15 }, (_, at) => `p${at}`);
    const holes = pigeons.slice(1).map((_, at) => at + 2);
    const seated = pigeons.map((name) => ({
      OR: holes.map((hole) => hasRole(`${name} in ${hole}`)),
    }));
    const apart = holes.flatMap((hole) =>
      pigeons.flatMap((a, at) =>
        pigeons
          .slice(0, at)
          .map((b) => ({ NOT: { AND: [hasRole(`${a} in ${hole}`), hasRole(`${b} in ${hole}`)] } })),
      ),
    );
    expect(analysis.satisfiable(Post, { AND: [...seated, ...apart] })).toBe('maybe');
    expect(holds({ views: 1 }, { views: { lt: 2 } })).toBe(true);
  });
});

describe('compare', () => {
  it.each<[unknown, unknown, string]>([
    ['own', { author: { id: actor('id') } }, 'equivalent'],
    ['own_draft', 'own', 'subset'],
    ['always', 'own', 'superset'],
    ['own_draft', { status: 'live' }, 'disjoint'],
    ['own', { status: 'live' }, 'unknown'],
  ])('of %j and %j is %s', (a: any, b: any, expected) => {
    expect(analysis.compare(Post, a, b)).toBe(expected);
  });
});

describe('simplify', () => {
  it.each<[unknown, unknown]>([
    [
      { AND: [{ views: { gt: 1 } }, { views: { gt: 5 } }, { views: { lt: 9 } }] },
      { views: { gt: 5, lt: 9 } },
    ],
    [{ OR: [{ status: 'draft' }, { status: 'live' }] }, true],
    [{ views: { gt: 5, lt: 6 } }, false],
    [{ AND: [{ views: { in: [1, 2] } }, { views: { in: [2, 3] } }] }, { views: 2 }],
    [{ OR: [{ views: 1 }, { views: 2 }, { views: 1, title: 'a' }] }, { views: { in: [1, 2] } }],
    [{ NOT: { NOT: { address: { city: 'Oslo' } } } }, { address: { city: 'Oslo' } }],
    ['own_draft', { authorId: actor('id'), status: 'draft' }],
  ])('makes %j into %j', (given: any, expected) => {
    expect(analysis.simplify(Post, given)).toEqual(expected);
  });

  it('keeps a contradiction that an unknown reference makes deny', () => {
    const condition = { AND: [{ views: actor('id') }, { views: { ne: actor('id') } }] };
    expect(analysis.satisfiable(Post, condition)).toBe(false);
    expect(analysis.simplify(Post, condition)).not.toBe(false);
  });
});

describe('the hints of custom checks', () => {
  class Level implements Check {
    constructor(readonly level: number) {}
    describe = () => `level ${this.level}`;
    strictCheck = ({ actor }: any) => actor?.level >= this.level;
    implies = (other: unknown) => other instanceof Level && other.level <= this.level;
    conflicts = (other: unknown) => other === guest;
  }
  const guest = simpleCheck('is a guest', ({ actor }) => actor === undefined);
  const [low, high] = [new Level(1), new Level(2)];

  it('follows implies one way only', () => {
    expect([holds(high, low), holds(low, high)]).toEqual([true, 'maybe']);
  });

  it('follows conflicts from either side', () => {
    expect(analysis.compare(Post, guest, low)).toBe('disjoint');
  });

  it('puts the condition from simplify in place of the check', () => {
    class Drafts implements Check<Post> {
      describe = () => 'is a draft';
      filter = () => ({ status: 'draft' });
      simplify = () => ({ status: 'draft' });
    }
    expect(analysis.compare(Post, Drafts, { status: { ne: 'live' } })).toBe('equivalent');
    expect(holds(Drafts, 'own_draft')).toBe(false);
  });

  it('ends a hint that leads back to itself', () => {
    const loop: Check = { ...guest, simplify: () => ({ AND: [loop, { views: 1 }] }) };
    expect(holds(loop, { views: 1 })).toBe(true);
  });

  it('does not take two checks with one description for the same', () => {
    expect(
      holds(
        simpleCheck('x', () => true),
        simpleCheck('x', () => false),
      ),
    ).toBe('maybe');
  });

  it('allows for a check that cannot decide', () => {
    expect(holds(true, { OR: [guest, { NOT: guest }] })).toBe('maybe');
  });
});

describe('mistakes', () => {
  it('are named, with a suggestion', async () => {
    expect(() => holds('own_drfat', true)).toThrow(
      /no scope "own_drfat". Did you mean "own_draft"/,
    );
    expect(() => holds({ veiws: 1 }, true)).toThrow(/Did you mean "views"/);
    expect(() => analysis.satisfiable(User, true)).toThrow(/User is not a resource/);
    await expect(analyze(Promise.resolve(grant) as never)).rejects.toThrow(/Await createGrant/);
  });
});
