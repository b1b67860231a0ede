import { describe, expect, it } from '@jest/globals';
import * as fc from 'fast-check';
import { actor, field, filterCheck, is, outer, Rbac, tenant } from 'nestjs-grant';
import { Column, Entity, ManyToOne, OneToMany, PrimaryGeneratedColumn } from 'typeorm';
import { analysisOf, combinations, make, runs } from './fixtures.js';

// The real evaluator, made to judge whatever condition the request's context holds.
const given = filterCheck('the given condition', ({ context }) => context.condition as any);

@Entity()
class Team {
  @PrimaryGeneratedColumn() id: number;
  @Column({ type: 'int', nullable: true }) rank: number | null;
}

@Entity()
@Rbac({ roles: { everyone: { actions: ['read'], when: given } } })
class Item {
  @PrimaryGeneratedColumn() id: number;
  @Column({ type: 'simple-enum', enum: ['a', 'b', 'c'], nullable: true }) status: string | null;
  @Column({ type: 'int', nullable: true }) amount: number | null;
  @Column() ownerId: number;
  @Column() flag: boolean;
  @Column({ type: 'text', nullable: true }) title: string | null;
  @Column({ type: 'decimal' }) price: string;
  @Column({ type: 'float' }) score: number;
  @Column({ type: 'date' }) day: string;
  @Column() at: Date;
  @Column({ type: 'simple-array', nullable: true }) labels: string[] | null;
  @Column({ type: 'int', nullable: true }) teamId: number | null;
  @ManyToOne(() => Team) team: Team | null;
  @OneToMany('Tag', 'item') tags: object[];
}

@Entity()
class Tag {
  @PrimaryGeneratedColumn() id: number;
  @Column({ type: 'int', nullable: true }) weight: number | null;
  @ManyToOne(() => Item) item: Item;
}

const { grant, analysis } = await analysisOf({ entities: [Item, Tag] });

const one = fc.constantFrom;
const some = <T>(...values: T[]) => fc.subarray(values);
const SEARCHES = ['startsWith', 'endsWith', 'contains'];
const NAMES = actor('seats.name');
const ORDERED = ['eq', 'ne', 'lt', 'lte', 'gt', 'gte'];

function tests(operators: string[], operands: unknown[], lists: fc.Arbitrary<unknown>) {
  return fc.oneof(
    fc.tuple(one(...operators), one(...operands)).map(([op, operand]) => ({ [op]: operand })),
    fc.tuple(one(...operators), one(...operands)).map(([op, operand]) => ({ [op]: operand })),
    fc.tuple(one('in', 'notIn'), lists).map(([op, list]) => ({ [op]: list })),
  ) as fc.Arbitrary<any>;
}

const on = (key: string, test: fc.Arbitrary<unknown>) => test.map((value) => ({ [key]: value }));
const orNull = (test: fc.Arbitrary<unknown>) => fc.oneof(test, test, one(null, { ne: null }));

function trees(...leaves: fc.Arbitrary<unknown>[]): fc.Arbitrary<any> {
  const level = (depth: number): fc.Arbitrary<unknown> => {
    if (depth === 0) return fc.oneof(...leaves);
    const inner = level(depth - 1);
    const list = fc.array(inner, { minLength: 2, maxLength: 3 });
    return fc.oneof(...leaves, on('AND', list), on('AND', list), on('OR', list), on('NOT', inner));
  };
  return level(3);
}

const team = (id: number, rank: number | null) => make(Team, { id, rank });
const tags = (...weights: (number | null)[]) => weights.map((weight) => make(Tag, { weight }));

const worlds = {
  'literals, enums, booleans and NULL': {
    conditions: trees(
      on('status', orNull(tests(ORDERED, ['a', 'b', 'c'], some('a', 'b', 'c')))),
      on('amount', orNull(tests(ORDERED, [1, 2, 4, field('ownerId')], some(1, 2, 3)))),
      on('ownerId', orNull(tests(ORDERED, [1, 2], some(1, 2)))),
      on('flag', tests(['eq', 'ne'], [true, false], some(true, false))),
    ),
    rows: combinations({
      status: [null, 'a', 'b', 'c'],
      amount: [null, -1, 0, 1, 2, 3, 4, 5, 6],
      ownerId: [0, 1, 2, 3, 4, 5],
      flag: [true, false],
    }),
    actors: [{}],
  },
  'references, which may be missing': {
    conditions: trees(
      on('amount', orNull(tests(ORDERED, [1, actor('id'), tenant()], one(actor('ids'), [1, 2])))),
      on('ownerId', tests(['eq', 'ne'], [2, actor('id'), field('amount')], one(actor('ids')))),
      orNull(tests(ORDERED, [1, 2], some(1, 2))).map((test) => is(actor('id'), test as any)),
    ),
    rows: combinations({ amount: [null, 0, 1, 2, 3], ownerId: [0, 1, 2, 3] }),
    actors: combinations({
      id: [undefined, null, 0, 1, 2, 3, '2', '2.0', 1.5, true, 'x', 1e20],
      ids: [undefined, [], [1], [2, 3], [1, null]],
      tenant: [undefined, 1, 2],
    }),
  },
  'text, prefixes and decimals': {
    conditions: trees(
      on('title', orNull(tests([...ORDERED, 'startsWith'], ['', 'a', 'ab', 'b'], some('a', 'b')))),
      on(
        'title',
        tests(['eq', 'ne'], [actor('name'), field('status')], some('a', actor('name') as any)),
      ),
      on('status', tests(['eq', 'ne'], ['a', actor('name')], some('a', 'b'))),
      on('price', tests(ORDERED, ['1', '1.5', '2', field('ownerId')], some('1', '1.5'))),
      on('ownerId', tests(ORDERED, [1, 2], some(1, 2))),
      tests(['eq', 'ne'], ['a', 'z'], some('a', 'b')).map((test) => is(actor('name'), test)),
    ),
    rows: combinations({
      title: [null, '', 'A', 'a', 'aa', 'ab', 'abc', 'ac', 'b', 'c'],
      status: [null, 'a', 'b'],
      price: ['0', '1', '1.2', '1.5', '1.7', '2', '3'],
      ownerId: [1, 2, 3],
    }),
    actors: combinations({ name: [undefined, 'a', 'b', 'z', 5] }),
  },
  'floats, days, instants and flags': {
    conditions: trees(
      on('score', tests(ORDERED, [0.1, 0.3, actor('limit')], some(0.1, 0.2))),
      on('day', tests(ORDERED, ['2024-02-28', '2024-03-01'], some('2024-02-29'))),
      on('at', tests(ORDERED, [new Date(0), new Date(2), actor('since')], some(new Date(1)))),
      on('flag', tests(['eq', 'ne'], [true, actor('on')], some(true, false))),
      one(true, false, { ne: true }, null).map((test) => is(actor('on'), test)),
    ),
    rows: combinations({
      score: [0, 0.1, 0.2, 0.3, 1],
      day: ['2024-02-27', '2024-02-28', '2024-02-29', '2024-03-01', '2024-03-02'],
      at: [-1, 0, 1, 2, 3].map((time) => new Date(time)),
      flag: [true, false],
    }),
    actors: combinations({
      limit: [undefined, 0.2],
      since: [undefined, new Date(1)],
      on: [undefined, null, true, 0],
    }),
  },
  'searches in text': {
    conditions: trees(
      on('title', orNull(tests(['eq', 'lt', ...SEARCHES], ['', 'a', 'ab', 'b'], some('a', 'ba')))),
      on('title', tests(SEARCHES, [actor('name'), field('status')], some('ab'))),
      on('status', tests(['eq', ...SEARCHES], ['a', actor('name')], some('a', 'b'))),
      tests(['eq', ...SEARCHES], ['a', 'ab'], some('b')).map((test) => is(actor('name'), test)),
    ),
    rows: combinations({
      title: [null, '', 'a', 'b', 'aa', 'ab', 'ba', 'bab', 'aba', 'cac', 'c'],
      status: [null, 'a', 'b'],
    }),
    actors: combinations({ name: [undefined, '', 'a', 'b', 'ab', 'ba', 5] }),
    // Between the texts that the conditions name, the solver knows little of a search.
    partial: true,
  },
  'items of lists': {
    conditions: trees(
      on('labels', orNull(on('has', one<unknown>('a', 'b', actor('name'))))),
      on('labels', on('hasSome', fc.oneof(some<unknown>('a', 'b', actor('name')), one(NAMES)))),
      on('title', tests(['eq'], ['a', actor('name')], one(NAMES))),
      one<any>({ has: 'a' }, { hasSome: ['a', 'b'] }, { has: actor('name') }).map((test) =>
        is(NAMES, test),
      ),
    ),
    rows: combinations({
      labels: [null, [], ['a'], ['b'], ['c'], ['a', 'b'], ['b', 'c']],
      title: [null, 'a', 'c'],
    }),
    actors: combinations({
      name: [undefined, null, 'a', 'c'],
      seats: [
        undefined,
        ...[[], ['a'], ['b', 'c'], ['c', null]].map((names) => names.map((name) => ({ name }))),
      ],
    }),
    partial: true,
  },
  relations: {
    conditions: trees(
      on('team', on('rank', orNull(tests(ORDERED, [1, 2, field('ownerId')], some(1, 2))))),
      on('team', on('id', tests(['eq'], [1, actor('id')], some(1, 2)))),
      on('ownerId', one(1, 2)),
      fc
        .tuple(
          one('some', 'none', 'every'),
          orNull(
            tests(ORDERED, [1, 2, actor('id'), field('ownerId'), outer('ownerId')], some(1, 2)),
          ),
        )
        .map(([quantifier, weight]) => ({ tags: { [quantifier]: { weight } } })),
    ),
    rows: combinations({
      ownerId: [1, 2],
      team: [null, team(1, null), team(1, 1), team(2, 2), team(2, 3), team(3, 0)],
      tags: [tags(), tags(null), tags(0), tags(1), tags(2), tags(1, 2), tags(3, null), tags(0, 3)],
    }),
    actors: combinations({ id: [undefined, 1, 2] }),
    // A key may dangle, which the solver allows for and no record can show.
    partial: true,
  },
};

async function admits(condition: unknown, example: any): Promise<boolean> {
  const access = await grant.for(example.actor, { tenant: example.tenant, context: { condition } });
  return access.can('read', example.record);
}

describe.each(Object.entries(worlds))('against brute force over %s', (_name, world) => {
  const { conditions, actors } = world;
  const rows = world.rows.map((row) => make(Item, row));
  const allowedAnswers = 'partial' in world ? [true, false, 'maybe'] : [true, false];

  async function table(condition: unknown): Promise<boolean[]> {
    const answers: boolean[] = [];
    for (const who of actors as any[]) {
      const access = await grant.for(who, { tenant: who.tenant, context: { condition } });
      for (const row of rows) answers.push(access.can('read', row));
    }
    return answers;
  }

  it('subset and compare prove only what is so, and refute the rest', async () => {
    const pairs = fc.oneof(
      fc.tuple(conditions, conditions),
      fc
        .tuple(conditions, conditions, conditions)
        .map(([a, b, c]) => [{ AND: [a, b] }, { OR: [c, { NOT: a }] }]),
    );
    await fc.assert(
      fc.asyncProperty(pairs, async ([a, b]) => {
        const [x, y] = [await table(a), await table(b)];
        const [forward, backward] = [analysis.subset(Item, a, b), analysis.subset(Item, b, a)];
        expect(allowedAnswers).toContain(forward.holds);
        if (forward.holds === true) expect(x.some((inA, at) => inA && !y[at])).toBe(false);
        if (forward.holds === false) {
          expect(await admits(a, forward.counterexample)).toBe(true);
          expect(await admits(b, forward.counterexample)).toBe(false);
        }
        const disjoint = analysis.satisfiable(Item, { AND: [a, b] }) === false;
        if (disjoint) expect(x.some((inA, at) => inA && y[at])).toBe(false);
        const within = forward.holds === true ? ['equivalent', 'subset'] : ['superset'];
        const expected = backward.holds === true ? within[0] : within[1];
        expect(analysis.compare(Item, a, b)).toBe(expected ?? (disjoint ? 'disjoint' : 'unknown'));
      }),
      runs(60),
    );
  });

  it('satisfiable agrees with the rows that there are', async () => {
    await fc.assert(
      fc.asyncProperty(conditions, conditions, async (a, b) => {
        const both = { AND: [a, b] };
        const answer = analysis.satisfiable(Item, both);
        expect(allowedAnswers).toContain(answer);
        if (answer === false) expect(await table(both)).not.toContain(true);
        if (answer === true) {
          expect(await admits(both, analysis.subset(Item, both, false).counterexample)).toBe(true);
        }
      }),
      runs(40),
    );
  });

  it('simplify allows and denies the same rows, and is no larger', async () => {
    await fc.assert(
      fc.asyncProperty(conditions, async (a) => {
        const simpler = analysis.simplify(Item, a);
        expect((await table(simpler)).join()).toBe((await table(a)).join());
        expect((await table({ NOT: simpler })).join()).toBe((await table({ NOT: a })).join());
        expect(JSON.stringify(simpler).length).toBeLessThanOrEqual(
          Math.max(5, JSON.stringify(a).length),
        );
      }),
      runs(20),
    );
  });
});
