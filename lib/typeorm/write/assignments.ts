import { types } from 'node:util';
import type { EntityMetadata } from 'typeorm';
import type { Assignment } from '../../access/write/change.js';
import type { Caller } from '../../access/decision/caller.js';
import { concealedFields, type RowVisibility } from '../../access/decision/view.js';
import type { Caster } from '../../condition/cast.js';
import { originOf, type Origin } from '../../condition/origin.js';
import type { Column, Table, Value } from '../../condition/schema.js';
import { getOrCreate, isObject, readPath } from '../../support/objects.js';
import { typeName } from '../column-types.js';
import type { Builder, ColumnMetadata } from '../internals.js';
import type { Protection } from '../protection.js';
import { storedCaster } from '../schema.js';
import { compareStored, getRawValue } from '../stored-values.js';
import { findOwnReads } from './own-references.js';
import { sentBy } from './sent-values.js';
import type { Writer } from './writer.js';
import { isTemporal } from '../../support/temporal.js';

const casters = new WeakMap<ColumnMetadata, Caster>();

/** The canonical form of what TypeORM really sends, which is not always what it was given. */
function canonicalOf(
  column: Column,
  metadata: ColumnMetadata,
  sent: unknown,
): Value | null | undefined {
  if (sent === null || sent === undefined) return null;
  // Drivers do not know `Temporal`, so only the database can tell what it makes of one.
  if (isTemporal(sent)) return undefined;
  // SQLite's text for an instant is in UTC, without saying so.
  if (column.type === 'timestamp' && typeof sent === 'string')
    return Date.parse(`${sent.replace(' ', 'T')}Z`) || undefined;
  if (column.type === 'text' && typeof sent === 'number' && !Number.isSafeInteger(sent))
    return undefined;
  return getOrCreate(casters, metadata, () => storedCaster(metadata))(sent);
}

/** Whether no database rounds or cuts the value on its way in. */
function isStoredExactly(
  protection: Protection,
  column: Column,
  metadata: ColumnMetadata,
  value: Value | null,
): boolean {
  const dialect = protection.dialect.name;
  // Given NULL or 0, or on PostgreSQL anything, a counter makes up a value of its own.
  if (metadata.isGenerated && metadata.generationStrategy !== 'uuid') return false;
  if (value === null) return metadata.isNullable;
  switch (column.type) {
    case 'decimal': {
      const [whole, fraction = ''] = String(value).split('.');
      if (dialect === 'sqlite') return whole.length + fraction.length <= 15;
      return (
        fraction.length <=
        (metadata.scale ?? (dialect === 'postgres' && !metadata.precision ? Infinity : 0))
      );
    }
    case 'float':
      return Number.isInteger(value)
        ? Math.abs(value as number) < 1e6
        : !metadata.precision && /double|float8/.test(typeName(metadata));
    case 'timestamp':
      return (
        (value as number) % 1000 === 0 || (metadata.precision ?? (dialect === 'mysql' ? 0 : 3)) >= 3
      );
    case 'time':
      return !String(value).includes('.');
    case 'text':
      return (
        !String(value).endsWith(' ') && String(value).length <= (Number(metadata.length) || 255)
      );
    default:
      return column.type !== 'binary' || typeName(metadata) !== 'binary';
  }
}

/** A value of which no more is known than that the database will be given it. */
export function assignUnknown(column: Column, value: unknown, by: Assignment['by']): Assignment {
  return { column, value, canonical: undefined, exact: false, by };
}

/** A value that is going to be sent. */
export function assign(
  writer: Writer,
  column: Column,
  value: unknown,
  by: Assignment['by'],
): Assignment {
  const { protection } = writer;
  const metadata = protection.columnMetadata(column);
  const prepared = typeof value === 'function' ? undefined : sentBy(writer).of(metadata, value);
  if (!prepared || typeof prepared.sent === 'function') return assignUnknown(column, value, by);
  const canonical = canonicalOf(column, metadata, prepared.sent);
  const exact = canonical !== undefined && isStoredExactly(protection, column, metadata, canonical);
  return { column, value, canonical, exact, by };
}

/** A value that is not going to be sent, and so is never given to a transformer. */
export function assignUnsent(
  writer: Writer,
  column: Column,
  value: unknown,
  by: Assignment['by'],
): Assignment {
  return column.transformed && value !== null
    ? assignUnknown(column, value, by)
    : assign(writer, column, value, by);
}

/** The fields that were hidden or masked when the entity was handed over. */
export function withheldFrom(origin: Origin | undefined): ReadonlySet<string> {
  const visibility = origin?.visibility as RowVisibility | undefined;
  return (
    origin?.withheld ?? new Set(visibility && concealedFields(visibility).map(({ name }) => name))
  );
}

/** A key that a joined relation gave away is no secret, even if the column itself is hidden. */
function isJoined(record: object, { table, viewer }: Origin, column: Column): boolean {
  return [...table.relations.values()].some(({ keys, storedAt, target }) => {
    if (!keys.some(({ own }) => own.path === column.path)) return false;
    const related = readPath(record, storedAt);
    if (!isObject(related)) return related === null;
    // A row with no rules remembers no load, but whoever reads this one can join it.
    const isOpen = viewer && !(viewer as Caller).registry.resourceOf(target.target);
    return Boolean(isOpen) || originOf(related)?.viewer !== undefined;
  });
}

/** Tells the values that a load put on a record from those that code assigned. */
export function sourcesOn(record: object): (column: Column) => Assignment['by'] {
  const origin = originOf(record);
  if (!origin?.loaded) return () => 'caller';
  const withheld = withheldFrom(origin);
  return (column) =>
    (origin.loaded!.has(column.field) && !withheld.has(column.field)) ||
    isJoined(record, origin, column)
      ? 'loaded'
      : 'caller';
}

/** The values that an UPDATE with this SET object writes, found the way TypeORM finds them. */
export function updatedValues(
  builder: Builder,
  metadata: EntityMetadata,
  table: Table,
  values: object,
): Map<Column, unknown> {
  const defined = Object.fromEntries(
    Object.entries(values).filter(([, value]) => value !== undefined),
  );
  const written = new Map<Column, unknown>();
  for (const path of builder.createPropertyPath(metadata, defined)) {
    for (const column of metadata
      .findColumnsWithPropertyPath(path)
      .filter(({ isUpdate }) => isUpdate)) {
      let value: unknown = column.getEntityValue(defined);
      if (
        column.referencedColumn &&
        isObject(value) &&
        !types.isDate(value) &&
        !types.isUint8Array(value)
      )
        value = column.referencedColumn.getEntityValue(value);
      written.set(table.columns.get(column.propertyPath)!, value ?? null);
    }
  }
  return written;
}

export function insertedValue(column: ColumnMetadata, values: object): unknown {
  return column.isDiscriminator ? undefined : column.getEntityValue(values);
}

/** A column that TypeORM leaves out of every INSERT holds whatever the database puts there. */
export function leftToDatabase(protection: Protection, table: Table): Assignment[] {
  return [...table.columns.values()]
    .filter((column) => !column.managed && !protection.columnMetadata(column).isInsert)
    .map((column) => assignUnknown(column, undefined, 'server'));
}

/** The values that an INSERT of these columns takes from one object. */
export function insertedValues(
  columns: readonly ColumnMetadata[],
  table: Table,
  values: object,
): Map<Column, unknown> {
  const written = new Map<Column, unknown>();
  for (const column of columns) {
    const value = insertedValue(column, values);
    if (value !== undefined) written.set(table.columns.get(column.propertyPath)!, value);
  }
  return written;
}

/** Attributes what is written to the caller or, where it differs from what was given, to a listener. */
export function attribute(
  writer: Writer,
  written: ReadonlyMap<Column, unknown>,
  given: ReadonlyMap<Column, unknown>,
  sourceOf: (column: Column) => Assignment['by'],
): Assignment[] {
  const assignments: Assignment[] = [];
  for (const [column, value] of written) {
    const original = given.get(column);
    if (Object.is(original, value))
      assignments.push(assign(writer, column, value, sourceOf(column)));
    else {
      const asGiven =
        original === undefined
          ? undefined
          : assignUnsent(writer, column, original, sourceOf(column));
      assignments.push({ ...assign(writer, column, value, 'server'), asGiven });
    }
  }
  return assignments;
}

/** Whether an assignment changes the row `original`; `undefined` leaves the comparison to SQL. */
function differsFrom(
  writer: Writer,
  { column, value, canonical }: Assignment,
  original: object,
  isLocked: boolean,
): boolean | undefined {
  const loaded = column.read(original);
  if (loaded === undefined || typeof value === 'function') return undefined;
  if (canonical !== undefined && !column.transformed)
    return isLocked ? column.cast(loaded) !== canonical : undefined;
  const metadata = writer.protection.columnMetadata(column);
  const raw = column.transformed ? getRawValue(original, metadata) : undefined;
  const comparison = compareStored(
    metadata,
    { value, sent: sentBy(writer).peek(metadata, value) },
    { loaded, raw },
    (parameter) => canonicalOf(column, metadata, parameter),
  );
  if (comparison === 'resalted') return false;
  return canonical !== undefined && raw === undefined ? undefined : comparison === 'different';
}

/**
 * Sets `differs` for values that SQL cannot compare with the stored ones. If the row `isLocked`, it
 * does so for the others too.
 */
export function compareWith(
  writer: Writer,
  assignment: Assignment,
  original: object,
  isLocked = false,
): Assignment {
  const { asGiven, differs } = assignment;
  return {
    ...assignment,
    asGiven: asGiven && compareWith(writer, asGiven, original, isLocked),
    differs: differs ?? differsFrom(writer, assignment, original, isLocked),
  };
}

/** Notes which columns an expression reads. */
export function withReads({ protection }: Writer, builder: Builder, given: Assignment): Assignment {
  const { column, value } = given;
  if (typeof value !== 'function' || given.toNewRow) return given;
  const sql = String((value as () => unknown)());
  const { columns, unmapped } = findOwnReads(protection, builder, column.table, sql);
  return { ...given, reads: columns, readsUnmapped: unmapped };
}
