import { types } from 'node:util';
import {
  castBoolean,
  castDecimal,
  castFloat,
  castInteger,
  castPadded,
  castText,
  castTimeText,
  castUuid,
} from './scalar-casts.js';
import type { Value, ValueType } from './schema.js';
import { normalizeTemporal } from '../support/temporal.js';

/** Gives the canonical form of a non-null value, or `undefined` if it has none. */
export type Caster = (value: unknown) => Value | undefined;

/** What narrows a type on a particular column. */
export interface CastOptions {
  readonly enumValues?: readonly string[];
  readonly unsigned?: boolean;
  /** A `date` column that takes the UTC day of an instant, not the local one. */
  readonly utc?: boolean;
  /** A fixed-width text column, whose trailing spaces are padding. */
  readonly padded?: boolean;
}

const DAY = /^\d{4}-\d\d-\d\d$/;
const INSTANT = /^\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?(?:Z|[+-]\d\d:?\d\d)?)?$/;
// The range that every database holds. The dialects mind what a time zone pushes past its end.
const FIRST_INSTANT = Date.parse('0100-01-02T00:00:00Z');
const LAST_INSTANT = Date.parse('9999-12-31T23:59:59.998Z');
function isRealDay(day: string): boolean {
  const time = Date.parse(day);
  return time >= FIRST_INSTANT && new Date(time).toISOString().startsWith(day);
}

function castTimestamp(given: unknown): number | undefined {
  const value = normalizeTemporal(given);
  let time = NaN;
  if (types.isDate(value)) time = value.getTime();
  else if (typeof value === 'string' && INSTANT.test(value) && isRealDay(value.slice(0, 10))) {
    time = Date.parse(value.replace(' ', 'T'));
  }
  return time >= FIRST_INSTANT && time <= LAST_INSTANT ? time : undefined;
}

function localIsoString(time: number): string {
  return new Date(time - new Date(time).getTimezoneOffset() * 60_000).toISOString();
}

function castDate(given: unknown, utc = false): string | undefined {
  const value = normalizeTemporal(given);
  if (typeof value === 'string' && DAY.test(value)) return isRealDay(value) ? value : undefined;
  const time = castTimestamp(value);
  if (time === undefined) return undefined;
  const day = (utc ? new Date(time).toISOString() : localIsoString(time)).slice(0, 10);
  return DAY.test(day) ? day : undefined;
}

function castTime(given: unknown): string | undefined {
  const value = normalizeTemporal(given);
  if (types.isDate(value)) {
    const time = castTimestamp(value);
    return time === undefined ? undefined : localIsoString(time).slice(11, 19);
  }
  return castTimeText(value);
}

export function casterFor(type: ValueType, options: CastOptions = {}): Caster {
  switch (type) {
    case 'integer':
      return options.unsigned ? (value) => castInteger(value, true) : (value) => castInteger(value);
    case 'decimal':
      return castDecimal;
    case 'float':
      return castFloat;
    case 'text':
      return options.padded ? castPadded : castText;
    case 'enum':
      return (value) => {
        const text = castText(value);
        return text !== undefined && options.enumValues?.includes(text) ? text : undefined;
      };
    case 'uuid':
      return castUuid;
    case 'boolean':
      return castBoolean;
    case 'timestamp':
      return castTimestamp;
    case 'date':
      return (value) => castDate(value, options.utc);
    case 'time':
      return castTime;
    case 'binary':
      return (value) =>
        types.isUint8Array(value) ? Buffer.from(value).toString('hex') : undefined;
    case 'opaque':
      return () => undefined;
  }
}

/** The type by which two values are compared when no column gives one, as in `is(…)`. */
export function inferType(a: unknown, b: unknown): ValueType {
  if (typeof a === 'boolean' || typeof b === 'boolean') return 'boolean';
  if (types.isDate(a) || types.isDate(b)) return 'timestamp';
  if (typeof a !== 'string' || typeof b !== 'string') return 'decimal';
  return castUuid(a) && castUuid(b) ? 'uuid' : 'text';
}
