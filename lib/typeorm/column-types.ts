import type { ValueType } from '../condition/schema.js';
import { isMysql, type ColumnMetadata } from './internals.js';
import { KEY_FORMATS, type KeyFormat } from './structured-keys.js';

const NAMES: Readonly<Partial<Record<ValueType, string>>> = {
  integer:
    'Number int int2 int4 int8 integer tinyint smallint mediumint bigint year int64 unsigned_big_int',
  decimal: 'decimal dec numeric fixed',
  float: 'float float4 float8 real double double_precision',
  text: 'String text varchar nvarchar char nchar character character_varying varying_character native_character national_char national_varchar tinytext mediumtext longtext clob citext',
  enum: 'enum simple-enum',
  uuid: 'uuid',
  boolean: 'Boolean boolean bool',
  timestamp:
    'Date datetime timestamp timestamptz timestamp_with_time_zone timestamp_without_time_zone',
  date: 'date',
  time: 'time time_without_time_zone',
  binary: 'Buffer Uint8Array bytea blob binary varbinary tinyblob mediumblob longblob',
};

const TYPES = new Map(
  Object.entries(NAMES).flatMap(([type, names]) =>
    names.split(' ').map((name) => [name, type as ValueType] as const),
  ),
);

/** The declared type, with `Number` for the constructor and underscores for spaces. */
export function typeName(column: ColumnMetadata): string {
  return typeof column.type === 'function'
    ? column.type.name
    : String(column.type).replaceAll(' ', '_');
}

/** A view's column has no declared type, so the database may hold it in any of a family of them. */
export function isUntyped(column: ColumnMetadata): boolean {
  return !column.type;
}

/** The class that TypeScript gives the property. */
export function designTypeOf({ target, propertyName }: ColumnMetadata): unknown {
  return typeof target === 'function'
    ? Reflect.getMetadata('design:type', target.prototype as object, propertyName)
    : undefined;
}

/** A key has to name rows, even if it is of a type that rules could not otherwise compare. */
export function keyFormatOf(column: ColumnMetadata): KeyFormat | undefined {
  const isKey = column.isPrimary || column.referencedColumn?.isPrimary;
  return isKey && !column.isArray ? KEY_FORMATS.get(typeName(column)) : undefined;
}

function typeOfProperty(column: ColumnMetadata): ValueType {
  const type = designTypeOf(column);
  if (type === Number) return 'decimal';
  return (typeof type === 'function' && TYPES.get(type.name)) || 'opaque';
}

export function valueTypeOf(column: ColumnMetadata): ValueType {
  if (isUntyped(column)) return typeOfProperty(column);
  // On MySQL and SQLite, TypeORM gives a foreign key to a UUID a plain text type.
  if (column.referencedColumn && column.isVirtual) return valueTypeOf(column.referencedColumn);
  if (column.isArray) return 'opaque';
  if (keyFormatOf(column)) return 'text';
  if (
    column.generationStrategy === 'uuid' ||
    column.referencedColumn?.generationStrategy === 'uuid'
  )
    return 'uuid';
  const type = TYPES.get(typeName(column)) ?? 'opaque';
  return type === 'enum' && !column.enum ? 'text' : type;
}

export function isPadded(column: ColumnMetadata): boolean {
  return ['char', 'nchar', 'character', 'national_char'].includes(typeName(column));
}

/** Whether a column's own `=` may hold between texts that differ. On MySQL nearly every one does. */
export function hasLooseCollation(column: ColumnMetadata): boolean {
  return (
    isMysql(column.entityMetadata.dataSource) ||
    typeName(column) === 'citext' ||
    column.collation !== undefined
  );
}
