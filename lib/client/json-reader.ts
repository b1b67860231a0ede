import type { Reader } from '../condition/evaluator.js';
import {
  castBoolean,
  castDecimal,
  castFloat,
  castInteger,
  castPadded,
  castText,
  castTimeText,
  castUuid,
} from '../condition/scalar-casts.js';
import type { Column, Relation, Value, ValueType } from '../condition/schema.js';
import type { NodeOf } from '../condition/tree.js';
import type { ColumnData, KeyPath, RelationData } from './format.js';

function toJsonText(value: unknown): string {
  const json: unknown = (value as Date).toJSON?.() ?? value;
  return typeof json === 'string' ? json : '';
}

/** A date or an instant as JSON has it. Any other spelling may depend on the server's time zone. */
function isoText(value: unknown, form: RegExp): string | undefined {
  // A `Temporal.ZonedDateTime` ends in its time zone, after an offset that fixes the instant.
  const text = toJsonText(value).replace(/\[.*/, '');
  return form.test(text) && !Number.isNaN(Date.parse(text)) ? text : undefined;
}

export const CASTS: Readonly<Record<ValueType, (value: unknown) => Value | undefined>> = {
  integer: (value) => castInteger(value, true),
  decimal: castDecimal,
  float: castFloat,
  text: castText,
  enum: castText,
  uuid: castUuid,
  boolean: castBoolean,
  // A `Temporal.PlainTime` may have nanoseconds, which no database stores.
  time: (value) => castTimeText(toJsonText(value).slice(0, 15)),
  date: (value) => isoText(value, /^\d{4}-\d\d-\d\d$/),
  timestamp(value) {
    const text = isoText(value, /^\d{4}-.+T.+(Z|[+-]\d\d:\d\d)$/);
    return text && Date.parse(text);
  },
  binary(value) {
    const { data } = value as { data: unknown };
    if (!Array.isArray(data)) return undefined;
    return data.map((byte: number) => byte.toString(16).padStart(2, '0')).join('');
  },
  opaque: () => undefined,
};

function valuesAt(row: object, paths: readonly KeyPath[] = []): unknown[] {
  return paths.map((keys) =>
    keys.reduce<unknown>((value, key) => (value as Record<string, unknown>)?.[key], row),
  );
}

function firstAt(row: object, paths: readonly KeyPath[]): unknown {
  return valuesAt(row, paths).find((value) => value !== undefined);
}

function cast({ type, padded }: ColumnData, value: unknown): Value | null | undefined {
  return value === null || value === undefined ? value : (padded ? castPadded : CASTS[type])(value);
}

/** The tree has the snapshot's columns and relations in the place of the server's. */
const dataOf = (part: Column | Relation): ColumnData & RelationData => part as never;

/** Reads rows that went through JSON. */
export function jsonReader(): Reader {
  const start = Date.now();
  const held = (column: Column, row: object): unknown => {
    const { at, unlessNull, clock } = dataOf(column);
    // A clock that is behind the server's still tells how much time has passed.
    if (clock) return new Date(Date.now() + Math.max(0, clock - start));
    return valuesAt(row, unlessNull).find((value) => (value ?? null) !== null) ?? firstAt(row, at);
  };
  return {
    value: (column, row) => cast(dataOf(column), held(column, row)),
    isNull(column, row) {
      const value = held(column, row);
      return value === undefined ? value : value === null;
    },
    items(column, row) {
      const list = held(column, row);
      const isMany = (item: unknown): boolean | undefined =>
        Array.isArray(item) || (dataOf(column).commas && String(item).includes(','));
      if (list === null) return [];
      if (!Array.isArray(list) || list.some(isMany)) return undefined;
      return list.map((item) => cast(dataOf(column), item)!);
    },
    related: (relation, row) => firstAt(row, dataOf(relation).at),
    // A rule or a join condition may have left rows out, and JSON does not say.
    isComplete: () => false,
    refine(node, general) {
      const { given } = node as NodeOf<'fact'> & { given?: readonly KeyPath[] };
      return given ? (row) => firstAt(row, given) !== undefined : general;
    },
  };
}
