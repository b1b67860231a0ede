import { types } from 'node:util';
import { getOrCreate, isObject } from '../support/objects.js';
import { holds, isTextSearch, order, type Comparison } from './compare.js';
import type { Column, Value } from './schema.js';
import { isTemporal } from '../support/temporal.js';

/** What trying a column's transformer on a few values shows. */
interface Traits {
  /** Values as an entity holds them, each with what is stored for it. */
  readonly examples: readonly { readonly held: unknown; readonly stored: Value }[];
  /** False if one value is stored in more than one way, as with a random salt. */
  readonly stable: boolean;
}

const SAMPLES: readonly unknown[] = [
  ...[1, 2, 9, 10, 100, 1_700_000_000],
  ...['a', 'ab', 'b', 'ba', 'm', 'z', '0a1b2c3d-0000-4000-8000-00000000000f'],
  ...[Date.UTC(2020, 11, 30), Date.UTC(2021, 0, 2)].map((time) => new Date(time)),
  Buffer.alloc(16, 1),
];

const known = new WeakMap<Column, Traits>();

/** A stored value as an entity would hold it; `undefined` if the transformer rejects it. */
export function loadAs(column: Column, stored: Value | null | undefined): unknown {
  try {
    return stored === undefined ? undefined : column.uncast(stored);
  } catch {
    return undefined;
  }
}

/** Whether a value is an object of the user's, such as an id class or a date library's. */
export function isWrapper(value: unknown): value is object {
  return isObject(value) && !types.isDate(value) && !types.isUint8Array(value);
}

export function traitsOf(column: Column): Traits {
  return getOrCreate(known, column, () => {
    const held = SAMPLES.flatMap((sample) =>
      [column.castStored(sample), column.cast(sample) ?? undefined].map((stored) =>
        loadAs(column, stored),
      ),
    );
    const examples = held.flatMap((value) => {
      const stored = value === undefined || value === null ? null : (column.cast(value) ?? null);
      return stored === null ? [] : { held: value, stored };
    });
    return {
      examples,
      stable: examples.every((example) => column.cast(example.held) === example.stored),
    };
  });
}

/** The examples that come back from the database as they went in. */
function roundTrips(column: Column): Traits['examples'] {
  return traitsOf(column).examples.filter(({ held, stored }) => {
    const again = isWrapper(held) ? undefined : loadAs(column, stored);
    return again !== undefined && again?.valueOf() === held?.valueOf();
  });
}

/** Whether the stored values compare as the entity's do. Words stored as ranks are taken at their ranks. */
function keepsOrder(column: Column, op: Comparison): boolean {
  const examples = roundTrips(column);
  return examples.every((a) =>
    examples.every((b) => {
      const [x, y] = [a.held, b.held];
      if (typeof x !== typeof y) return true;
      if (isTextSearch(op))
        return !holds('text', String(x), op, String(y)) || holds('text', a.stored, op, b.stored);
      if (typeof x === 'string' && column.type !== 'text' && column.type !== 'binary') return true;
      return !((x as number) < (y as number)) || order(column.type, a.stored, b.stored) < 0;
    }),
  );
}

function nameOf({ table, path }: Column): string {
  return `${table.name}.${path}`;
}

function unstableReason(column: Column): string {
  return `The transformer of ${nameOf(column)} stores one value in different ways, so the database cannot compare it. Compare a column that holds a plain value or a keyed hash instead.`;
}

const doubts = new WeakMap<Column, Map<string, string>>();

/** Why the database cannot tell whether a comparison holds of what an entity would hold. */
export function doubtAbout(column: Column, op: Comparison | 'in'): string | undefined {
  if (!column.transformed) return undefined;
  const byOperator = getOrCreate(doubts, column, () => new Map<string, string>());
  const doubt = getOrCreate(byOperator, op, () => {
    if (!traitsOf(column).stable) return unstableReason(column);
    return op === 'eq' || op === 'in' || keepsOrder(column, op)
      ? ''
      : `The transformer of ${nameOf(column)} does not keep the order of its values, so the database cannot decide ${op} on it. Use eq or in, or compare another column.`;
  });
  return doubt || undefined;
}

/** The number that an entity holds where 100 is stored, if it holds a number. */
function scaleOf(column: Column): number {
  const held = loadAs(column, column.castStored(100));
  return typeof held === 'number' || typeof held === 'string' ? Number(held) : NaN;
}

/** As `doubtAbout`, for one column against another. */
export function doubtAboutPair(a: Column, op: Comparison, b: Column): string | undefined {
  const doubt = doubtAbout(a, op) ?? doubtAbout(b, op);
  if (doubt || !(a.transformed || b.transformed)) return doubt;
  return Math.abs(scaleOf(a) - scaleOf(b)) > 0
    ? `${nameOf(a)} and ${nameOf(b)} are stored in different units, so the database cannot compare them. Give them one transformer, or use sql\`…\`.`
    : undefined;
}

/** The value that a NULL cannot be told from once it is loaded, if there is one. */
export function nullLookalike(column: Column): Value | undefined {
  if (!column.transformed || !column.nullable) return undefined;
  const held = loadAs(column, null);
  return held === null || held === undefined ? undefined : (column.cast(held) ?? undefined);
}

/** Whether an entity takes every number but 0 in this column for true. */
export function isTruthy(column: Column): boolean {
  if (!column.transformed) return column.truthy === true;
  return column.type === 'integer' && loadAs(column, 2) === true;
}

/** The value that is stored for `null` and loaded as `null` again, if that is not NULL. */
export function nullStandIn(column: Column): Value | undefined {
  const stored = column.transformed ? (column.cast(null) ?? undefined) : undefined;
  return stored !== undefined && loadAs(column, stored) === null ? stored : undefined;
}

/** Whether a value that cannot be cast is what a transformer makes of NULL, as `parseFloat` makes NaN. */
export function isGarbledNull(column: Column, held: unknown): boolean {
  if (!column.transformed || !column.nullable) return false;
  const isNotANumber = (value: unknown): boolean =>
    typeof value !== 'string' &&
    !isTemporal(value) &&
    Number.isNaN((value as object | undefined)?.valueOf?.());
  return isNotANumber(held) && isNotANumber(loadAs(column, null));
}

/**
 * What the database holds for a loaded value. A transformer that only works on the way in, such as
 * a hash, has handed over the stored value itself, which must not go through it again.
 */
export function castLoaded(column: Column, held: unknown): Value | null | undefined {
  if (held === null) return nullStandIn(column) ?? null;
  const asStored = isObject(held) ? undefined : column.castStored(held);
  const cast = column.cast(held);
  if (asStored === undefined || asStored === cast || loadAs(column, cast) === held) return cast;
  return loadAs(column, asStored) === held ? asStored : cast;
}
