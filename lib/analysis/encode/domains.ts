import { casterFor } from '../../condition/cast.js';
import { order } from '../../condition/compare.js';
import type { Value, ValueType } from '../../condition/schema.js';

/** Types whose values can be compared share a family: integers are decimals, and enums are text. */
export type Family = Exclude<ValueType, 'integer' | 'enum' | 'opaque'>;

export function familyOf(type: ValueType): Family | undefined {
  if (type === 'integer') return 'decimal';
  if (type === 'enum') return 'text';
  return type === 'opaque' ? undefined : type;
}

/** A column's canonical value as its family writes it. */
export function toPoint(family: Family, value: Value): Value {
  return family === 'decimal' ? String(value) : value;
}

export function isFraction(point: Value): boolean {
  return String(point).includes('.');
}

/** Gives `count` values strictly between the bounds, or else every one that there is. */
type Gap = (low: Value | undefined, high: Value | undefined, count: number) => Value[];

/** A type whose values are numbered in order. */
interface Scale {
  rank(value: Value): bigint;
  at(rank: bigint): Value;
  readonly least: bigint;
  readonly greatest: bigint;
  /** Where to start when there is no bound. */
  readonly home: bigint;
  /** Coarsest first, so that examples are round. */
  readonly strides: readonly bigint[];
  skips?(rank: bigint): boolean;
}

function gapOn(scale: Scale): Gap {
  return (low, high, count) => {
    const floor = low === undefined ? scale.least - 1n : scale.rank(low);
    const ceiling = high === undefined ? scale.greatest + 1n : scale.rank(high);
    const direction = low === undefined && high !== undefined ? -1n : 1n;
    const start = direction < 0n ? ceiling : low === undefined ? scale.home : floor;
    let found: bigint[] = [];
    for (const stride of scale.strides) {
      found = [];
      let rank = start - (start % stride);
      if ((rank - start) * direction <= 0n) rank += stride * direction;
      for (; rank > floor && rank < ceiling && found.length < count; rank += stride * direction) {
        if (!scale.skips?.(rank)) found.push(rank);
      }
      if (found.length === count) break;
    }
    return found.map(scale.at);
  };
}

const UNIT = 10n ** 30n;
const DAY = 86_400_000;
const instant = (text: string): bigint => BigInt(Date.parse(text));
const day = (text: Value): bigint => BigInt(Date.parse(text as string) / DAY);

const DECIMALS: Scale = {
  rank: (value) => {
    const [whole, fraction = ''] = String(value).split('.');
    return BigInt(whole + fraction.padEnd(30, '0'));
  },
  at: (rank) => casterFor('decimal')(`${rank}e-30`)!,
  least: 1n - 10n ** 65n,
  greatest: 10n ** 65n - 1n,
  home: 0n,
  strides: [UNIT],
};

const fractions = gapOn({
  ...DECIMALS,
  strides: Array.from({ length: 30 }, (_, index) => 10n ** BigInt(29 - index)),
  skips: (rank) => rank % UNIT === 0n,
});

const bits = new DataView(new ArrayBuffer(8));

const adjacentFloats = gapOn({
  rank: (value) => {
    bits.setFloat64(0, Math.abs(value as number));
    return (value as number) < 0 ? -bits.getBigInt64(0) : bits.getBigInt64(0);
  },
  at: (rank) => {
    bits.setBigInt64(0, rank < 0n ? -rank : rank);
    return rank < 0n ? -bits.getFloat64(0) : bits.getFloat64(0);
  },
  least: -0x7fefffffffffffffn,
  greatest: 0x7fefffffffffffffn,
  home: 0n,
  strides: [1n],
});

/** Takes the readable values if they fit the gap, and otherwise the exact ones. */
function readable(family: Family, propose: Gap, exact: Gap): Gap {
  return (low, high, count) => {
    const values = propose(low, high, count);
    const chain = [low, ...values, high].filter((value) => value !== undefined);
    const fits = chain.every((value, at) => at === 0 || order(family, chain[at - 1], value) < 0);
    return fits ? values : exact(low, high, count);
  };
}

function times<T>(count: number, make: (index: number) => T): T[] {
  return Array.from({ length: count }, (_, index) => make(index));
}

function spreadFloats(low: Value | undefined, high: Value | undefined, count: number): number[] {
  const from = (low ?? (high === undefined ? 0 : (high as number) - count - 1)) as number;
  const step = high === undefined ? 1 : Math.min(1, ((high as number) - from) / (count + 1));
  return times(count, (index) => from + step * (index + 1));
}

/** Nothing lies between a text and that text followed by U+0001, since no database stores NUL. */
function adjacentTexts(low: Value | undefined, high: Value | undefined, count: number): string[] {
  const first = low === undefined ? '' : `${low as string}\u0001`;
  return times(count, (index) => first + '\u0001'.repeat(index)).filter(
    (text) => high === undefined || order('text', text, high) < 0,
  );
}

function suffixed(letter: string): Gap {
  return (low = '', _high, count) => times(count, (index) => `${low}${letter.repeat(index + 1)}`);
}

/** For types that have no order, and so need only values that differ from the constants. */
function unordered(make: (serial: string) => string, taken: Set<Value>, count: number): Value[] {
  return times(count + taken.size, (index) => make((index + 1).toString(16).padStart(12, '0')))
    .filter((value) => !taken.has(value))
    .slice(0, count);
}

const GAPS = {
  decimal: gapOn(DECIMALS),
  float: readable('float', spreadFloats, adjacentFloats),
  text: readable('text', suffixed('a'), readable('text', suffixed('0'), adjacentTexts)),
  timestamp: gapOn({
    rank: (value) => BigInt(value),
    at: Number,
    least: instant('0100-01-02T00:00:00Z'),
    greatest: instant('9999-12-31T23:59:59.998Z'),
    home: instant('2024-01-01T00:00:00Z'),
    strides: [BigInt(DAY), 1000n, 1n],
  }),
  date: gapOn({
    rank: day,
    at: (rank) => new Date(Number(rank) * DAY).toISOString().slice(0, 10),
    least: day('0100-01-01'),
    greatest: day('9999-12-31'),
    home: day('2024-01-01'),
    strides: [1n],
  }),
  time: gapOn({
    rank: (value) => {
      const [clock, fraction = ''] = String(value).split('.');
      return instant(`1970-01-01T${clock}Z`) * 1000n + BigInt(fraction.padEnd(6, '0'));
    },
    at: (rank) => {
      const clock = new Date(Number(rank / 1000n)).toISOString().slice(11, 19);
      return casterFor('time')(`${clock}.${String(rank % 1_000_000n).padStart(6, '0')}`)!;
    },
    least: 0n,
    greatest: BigInt(DAY) * 1000n - 1n,
    home: 0n,
    strides: [60_000_000n, 1n],
  }),
};

/** What the comparisons among some values ask of the points that they range over. */
export interface Demand {
  /** How many values are compared with one another. */
  readonly count: number;
  /** Whether any comparison is by order. */
  readonly ordered: boolean;
  /** Whether a decimal among them may have a fraction. */
  readonly fractional: boolean;
}

function fill(family: Family, gap: Gap, given: Iterable<Value>, demand: Demand): Value[] {
  const byOrder = (a: Value, b: Value): number => order(family, a, b);
  const sorted = [...given].sort(byOrder);
  const added: Value[] = [];
  for (let at = sorted.length; at >= 0 && (demand.ordered || added.length < demand.count); at--) {
    added.push(...gap(sorted[at - 1], sorted[at], demand.count));
  }
  return [...sorted, ...added].sort(byOrder);
}

/**
 * The constants, and enough values around them that whatever order real values can be in, these
 * can be in too. That is why finding no solution among them is a proof.
 */
export function pointsFor(family: Family, constants: Set<Value>, demand: Demand): Value[] {
  if (family === 'boolean') return [false, true];
  if (family === 'uuid' || family === 'binary') {
    const prefix = family === 'uuid' ? '00000000-0000-4000-8000-' : '';
    return [...constants, ...unordered((serial) => prefix + serial, constants, demand.count)];
  }
  const points = fill(family, GAPS[family], constants, demand);
  return demand.fractional ? fill(family, fractions, points, demand) : points;
}

/** The given values and their neighbours; with none given, one plain value. */
export function samplesOf(family: Family, values: Iterable<Value> = []): Value[] {
  return pointsFor(family, new Set(values), { count: 1, ordered: true, fractional: false });
}

/** The least text above all that start with `prefix`; `undefined` if there is none. */
export function endOfPrefix(prefix: string): string | undefined {
  const characters = [...prefix];
  while (characters.at(-1) === '\u{10FFFF}') characters.pop();
  const last = characters.pop()?.codePointAt(0);
  if (last === undefined) return undefined;
  return characters.join('') + String.fromCodePoint(last === 0xd7ff ? 0xe000 : last + 1);
}
