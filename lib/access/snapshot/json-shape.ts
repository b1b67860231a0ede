import type { ColumnData, KeyPath, ValueData } from '../../client/format.js';
import {
  sameColumn,
  type Column,
  type ForeignKey,
  type Relation,
  type Table,
  type Value,
} from '../../condition/schema.js';
import { loadAs, nullLookalike, nullStandIn } from '../../condition/transformer.js';
import type { Bag } from '../../support/objects.js';
import { plainNamesOf } from '../redaction/transformer-internals.js';
import { getTemporalExample } from '../../condition/temporal-column.js';
import { CASTS } from '../../client/json-reader.js';

const HELD_CLASSES: Partial<Record<Column['type'], unknown>> = {
  integer: Number,
  float: Number,
  text: String,
  uuid: String,
  boolean: Boolean,
  timestamp: Date,
};

/** The class of what an entity holds at a path, as `@Type` would name it. */
function classAt({ columns, relations, embeddeds, embeddedClasses }: Table, path: string): unknown {
  if (embeddeds.has(path)) return embeddedClasses?.[[...embeddeds].indexOf(path)];
  const column = columns.get(path);
  const plain = column && !column.transformed ? HELD_CLASSES[column.type] : undefined;
  return relations.get(path)?.target.target ?? plain;
}

/** The keys that a property of an entity or an embedded may have in JSON. */
function namesIn(table: Table, prefix: readonly string[], property: string): string[] {
  const holders =
    prefix.length > 0
      ? [classAt(table, prefix.join('.'))]
      : [table, ...(table.inheritance?.descendants ?? [])].map(({ target }) => target);
  const others = [table, ...(table.inheritance?.descendants ?? [])]
    .flatMap(({ columns, relations }) => [...columns.keys(), ...relations.keys()])
    .map((path) => path.split('.')[prefix.length]);
  const [names, ...rest] = holders.map((type) =>
    // There is no knowing what a `toJSON` makes of a value.
    typeof type === 'function' && (type.prototype as Bag).toJSON
      ? []
      : plainNamesOf(type, property, classAt(table, [...prefix, property].join('.')), others),
  );
  return names.filter((name) => rest.every((list) => list.includes(name)));
}

/** Where JSON has what an entity holds at these keys. Nowhere, if it may be changed on the way. */
export function placesOf(table: Table, keys: readonly string[]): KeyPath[] {
  return keys.reduce<KeyPath[]>(
    (paths, key, index) => {
      const names = namesIn(table, keys.slice(0, index), key);
      return paths.flatMap((path) => names.map((name) => [...path, name]));
    },
    [[]],
  );
}

export function ownPlaces(column: Column): KeyPath[] {
  return column.hasProperty ? placesOf(column.table, column.path.split('.')) : [];
}

/** The relations whose foreign key a column is part of. */
export function relationsBy(column: Column): (ForeignKey & { relation: Relation })[] {
  return [...column.table.relations.values()].flatMap((relation) =>
    relation.keys.filter(({ own }) => sameColumn(own, column)).map((key) => ({ ...key, relation })),
  );
}

/** False also for a `Temporal` value whose JSON the client reads as it does the stored value's. */
export function isTransformedInJson(column: Column): boolean {
  const example = getTemporalExample(column);
  if (!example || column.type === 'text') return column.transformed === true;
  return CASTS[column.type](example.held) !== example.stored;
}

/** A stored value as JSON has it; `undefined` if JSON cannot be relied on to tell it from others. */
export function jsonValueOf(column: Column, stored: Value): ValueData | undefined {
  if (!isTransformedInJson(column)) return typeof stored === 'bigint' ? String(stored) : stored;
  const held = loadAs(column, stored);
  const isExact =
    typeof held === 'boolean' ||
    (typeof held === 'number' && Math.abs(held) <= Number.MAX_SAFE_INTEGER) ||
    // A driver has its own spelling of anything else, as '5.00' for 5.
    (typeof held === 'string' && ['text', 'enum'].includes(column.type) && !isPadded(column));
  return isExact && column.cast(held) === stored ? held : undefined;
}

export function isPadded(column: Column): boolean {
  return column.type === 'text' && column.castStored('a ') === 'a';
}

/** The type in which a transformer's values are compared. */
export function typeOfHeld(value: ValueData): ColumnData['type'] {
  return typeof value === 'number' ? 'float' : typeof value === 'string' ? 'text' : 'boolean';
}

/** Whether a transformer leaves NULL, and only NULL, as JSON's `null`, or as a value that it also stores. */
export function showsNull(column: Column): boolean {
  if (!column.transformed) return true;
  if (nullStandIn(column) !== undefined) return false;
  const held = column.nullable ? (loadAs(column, null) ?? null) : null;
  return held === null || Number.isNaN(held) || nullLookalike(column) !== undefined;
}
