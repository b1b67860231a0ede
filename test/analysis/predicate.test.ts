import { describe, expect, it, jest } from '@jest/globals';
import * as fc from 'fast-check';
import { actor, field, Rbac, sql } from 'nestjs-grant';
import {
  analyze,
  and,
  definePredicate,
  exactlyOne,
  implies,
  mutuallyExclusive,
  mutuallyInclusive,
  not,
  or,
  solve,
  toCnf,
  type Formula,
} from 'nestjs-grant/analysis';
import { Column, Entity, PrimaryGeneratedColumn } from 'typeorm';
import { startDataApp } from '../support/app.js';
import { analysisOf, combinations, make, runs } from './fixtures.js';

const within = definePredicate({
  name: 'within',
  evaluate: (area: string, region: string) => area.startsWith(region),
  toSql: (area, region, { dialect }) =>
    dialect === 'postgres'
      ? sql`strpos(${area}, ${region}) = 1`
      : sql`instr(${area}, ${region}) = 1`,
  compare: ([, a], [, b]) => {
    if (typeof a !== 'string' || typeof b !== 'string') return 'unknown';
    return a.startsWith(b) ? 'subset' : b.startsWith(a) ? 'superset' : 'disjoint';
  },
});

const remainder = definePredicate({
  name: 'remainder',
  evaluate: (size: number, rest: number) => Math.abs(size % 3) === rest,
  toSql: (size, rest) => `abs(${size} % 3) = ${rest}`,
  bulkCompare: (uses) => (uses.length === 3 ? exactlyOne(...uses) : mutuallyExclusive(...uses)),
});

const atLeast = definePredicate({
  name: 'atLeast',
  evaluate: (size: number, least: number) => size >= least,
  toSql: (size, least) => sql`${size} >= ${least}`,
  simplify: (_size, least) => ({ size: { gte: least } }),
});

@Entity()
@Rbac<Site>({
  roles: { everyone: { actions: ['read'], scope: within(field('area'), actor('region')) } },
})
class Site {
  @PrimaryGeneratedColumn() id: number;
  @Column({ type: 'text', nullable: true }) area: string | null;
  @Column() origin: string;
  @Column() size: number;
}

const { grant, analysis } = await analysisOf({ entities: [Site] });
const area = (region: string) => within(field('area'), region);

describe('definePredicate', () => {
  it('decides in memory, with NULL false and a missing reference unknown', async () => {
    const can = async (who: object, value: string | null) =>
      (await grant.for(who)).can('read', make(Site, { area: value }));
    expect(await can({ region: 'eu' }, 'eu/no')).toBe(true);
    expect(await can({ region: 'eu' }, 'us')).toBe(false);
    expect(await can({ region: 'eu' }, null)).toBe(false);
    expect(await can({}, 'eu')).toBe(false);
  });

  it('works in the SQL and in the analysis of a running app', async () => {
    const app = await startDataApp([Site]);
    try {
      const sites = ['eu/no', 'us', null].map((area) => ({ area, origin: '', size: 1 }));
      await app.system(() => app.repo(Site).insert(sites));
      const found = await app.as({ region: 'eu' }, () => app.repo(Site).find());
      expect(found.map(({ area }) => area)).toEqual(['eu/no']);
      expect((await analyze(app.grant)).compare(Site, area('eu'), area('us'))).toBe('disjoint');
    } finally {
      await app.close();
    }
  });

  it('lets the solver compare uses on the same column only', () => {
    expect(analysis.compare(Site, area('eu/no'), area('eu'))).toBe('subset');
    expect(analysis.compare(Site, area('eu'), area('us'))).toBe('disjoint');
    expect(analysis.compare(Site, area('eu'), within(field('origin'), 'us'))).toBe('unknown');
    expect(analysis.subset(Site, area('eu'), { area: { ne: null } }).holds).toBe(true);
  });

  it('finds counterexamples by running evaluate', () => {
    const { holds, counterexample } = analysis.subset(Site, area('eu'), area('eu/no'));
    expect([holds, counterexample?.record.area]).toEqual([false, 'eu']);
  });

  it('takes formulas from bulkCompare', () => {
    const [zero, one, two] = [0, 1, 2].map((rest) => remainder(field('size'), rest));
    expect(analysis.satisfiable(Site, { AND: [zero, one] })).toBe(false);
    expect(analysis.subset(Site, true, { OR: [zero, one, two] }).holds).toBe(true);
    expect(analysis.subset(Site, true, { OR: [zero, one] }).holds).toBe(false);
  });

  it('takes a condition from simplify', () => {
    expect(analysis.compare(Site, atLeast(field('size'), 3), { size: { gt: 2 } })).toBe(
      'equivalent',
    );
  });

  it('names what is wrong with a definition or a hint', () => {
    const evaluate = (_size: number, _other: number) => true;
    expect(() => definePredicate({ name: 'p', evaluate } as never)).toThrow(
      /toSql must be a function/,
    );
    expect(() => definePredicate({ name: 'p', evaluate, toSQL: 1 } as never)).toThrow(
      /Did you mean "toSql"/,
    );
    const faulty = definePredicate({
      name: 'p',
      evaluate,
      toSql: () => 'true',
      bulkCompare: () => ({}),
    });
    expect(() => analysis.satisfiable(Site, faulty(field('size'), 1))).toThrow(
      /bulkCompare\(\) hint of "p"/,
    );
  });
});

describe('the boolean toolkit', () => {
  type Case = { formula: Formula; holds(values: Record<string, boolean>): boolean };
  const meanings: [(...operands: Formula[]) => Formula, (values: boolean[]) => boolean][] = [
    [and, (values) => values.every(Boolean)],
    [or, (values) => values.some(Boolean)],
    [(a = true) => not(a), ([a = true]) => !a],
    [(a = true, b = false) => implies(a, b), ([a = true, b = false]) => !a || b],
    [mutuallyExclusive, (values) => values.filter(Boolean).length <= 1],
    [mutuallyInclusive, (values) => new Set(values).size <= 1],
    [exactlyOne, (values) => values.filter(Boolean).length === 1],
  ];
  const cases = (depth: number): fc.Arbitrary<Case> =>
    depth === 0
      ? fc
          .constantFrom('a', 'b', 'c')
          .map((name) => ({ formula: name, holds: (values) => values[name] }))
      : fc
          .tuple(fc.constantFrom(...meanings), fc.array(cases(depth - 1), { maxLength: 3 }))
          .map(([[join, meaning], parts]) => ({
            formula: join(...parts.map(({ formula }) => formula)),
            holds: (values) => meaning(parts.map((part) => part.holds(values))),
          }));
  const both = [true, false];

  it('solves what takes thousands of conflicts', async () => {
    const seating = (pigeons: number, holes: number) => {
      const seats = Array.from({ length: pigeons }, (_, pigeon) =>
        Array.from({ length: holes }, (_, hole) => `${pigeon} in ${hole}`),
      );
      const alone = seats[0].map((_, hole) => mutuallyExclusive(...seats.map((row) => row[hole])));
      return and(...seats.map((row) => or(...row)), ...alone);
    };
    expect(await solve(seating(8, 7))).toBeUndefined();
    const seated = [...(await solve(seating(9, 9)))!].filter(([, sits]) => sits);
    for (const part of [0, 2])
      expect(new Set(seated.map(([seat]) => String(seat).split(' ')[part])).size).toBe(9);
    expect(seated).toHaveLength(9);
  });

  it('solves a formula, and its CNF, exactly where the truth table has a true row', async () => {
    await fc.assert(
      fc.asyncProperty(cases(3), async ({ formula, holds }) => {
        const possible = combinations({ a: both, b: both, c: both }).some(holds);
        const solution = await solve(formula);
        expect(solution && holds(Object.fromEntries(solution))).toBe(possible || undefined);
        const clauses = toCnf(formula).clauses.map((clause) =>
          or(...clause.map((literal) => (literal > 0 ? literal : not(-literal)))),
        );
        expect((await solve(and(...clauses))) !== undefined).toBe(possible);
      }),
      runs(200),
    );
  });

  it('makes a CNF of linear size', () => {
    const names = Array.from({ length: 500 }, (_, at) => `v${at}`);
    expect(toCnf(exactlyOne(...names)).clauses.length).toBeLessThan(10 * names.length);
    const pairs = or(...names.map((name) => and(name, `${name}'`)));
    expect(toCnf(pairs).clauses.length).toBeLessThan(10 * names.length);
  });

  it('prints nothing and installs no handler', async () => {
    const log = jest.spyOn(console, 'log');
    const handlers = process.listenerCount('uncaughtException');
    const { analysis: fresh } = await analysisOf({ entities: [Site] });
    expect(fresh.satisfiable(Site, { size: { gt: 1, lt: 2 } })).toBe(false);
    expect(log).not.toHaveBeenCalled();
    expect(process.listenerCount('uncaughtException')).toBe(handlers);
    log.mockRestore();
  });
});
