import { isTextSearch } from '../../condition/compare.js';
import type { Value } from '../../condition/schema.js';
import { hasLooseCollation, isPadded, isUntyped, keyFormatOf, typeName } from '../column-types.js';
import { driverErrorOf, likePattern, OPERATORS, type Dialect, type SqlColumn } from './dialect.js';

const INTEGER_BITS: Readonly<Record<string, number>> = {
  smallint: 16,
  int2: 16,
  bigint: 64,
  int8: 64,
};

// `json` and text may hold these escapes, and one such row would fail the cast to `jsonb` for everybody.
const UNREADABLE_ESCAPES = String.raw`\\u0000|\\ud[89ab]..(?!\\ud[c-f])|(?<!\\ud[89ab]..)\\ud[c-f]..`;

function fits({ metadata }: SqlColumn, integer: Value): boolean {
  const limit = 2 ** ((INTEGER_BITS[typeName(metadata)] ?? 32) - 1);
  return (integer as number) >= -limit && (integer as number) < limit;
}

function isSinglePrecision({ metadata }: SqlColumn): boolean {
  return ['real', 'float4'].includes(typeName(metadata));
}

/** Plain equality is exact, except in `citext` and under a collation that says otherwise. */
function mayBeLoose({ metadata, exact }: SqlColumn): boolean {
  return exact !== undefined || hasLooseCollation(metadata);
}

/** Never `::type`, which TypeORM would take for a parameter of the query that has this name. */
export function cast(sql: string, type: string): string {
  return `CAST(${sql} AS ${type})`;
}

/** The type for numbers beside a column of any numeric type. With `numeric`, an integer's index is not used. */
function numericType(values: readonly Value[]): string {
  return values.every((value) => /^-?\d{1,18}$/.test(String(value))) ? 'bigint' : 'numeric';
}

/** Text in a view may be a UUID or an enum, which would refuse a value of another form. */
function plainText({ sql, metadata }: SqlColumn): string {
  // A cast would print an address with its mask, which the driver does not.
  if (keyFormatOf(metadata)) return `CASE WHEN ${sql} IS NOT NULL THEN concat(${sql}) END`;
  return isUntyped(metadata) ? cast(sql, 'text') : sql;
}

function hasZone({ metadata }: SqlColumn): boolean {
  return ['timestamptz', 'timestamp_with_time_zone'].includes(typeName(metadata));
}

/** `TZ` comes first, because Intl gives some zones an old name that a server may lack. */
function localZone(): string {
  const { TZ = '' } = process.env;
  return /^\w+\//.test(TZ) ? TZ : new Intl.DateTimeFormat().resolvedOptions().timeZone;
}

function parameter({ type }: SqlColumn, value: Value): unknown {
  if (type === 'timestamp') return new Date(value as number);
  if (type === 'binary') return Buffer.from(value as string, 'hex');
  return typeof value === 'bigint' ? String(value) : value;
}

export const postgres: Dialect = {
  name: 'postgres',
  locks: { share: ' FOR SHARE', update: ' FOR UPDATE' },

  literal(column, value, bind) {
    // Without a cast, a value takes the column's type, and one out of its range is an error.
    const casts: Partial<Record<string, string>> = {
      integer: 'bigint',
      decimal: numericType([value]),
      float: 'float8',
    };
    const placeholder = bind(parameter(column, value));
    const type = casts[column.type];
    return type ? cast(placeholder, type) : placeholder;
  },

  comparable: (column) =>
    isSinglePrecision(column) ? cast(cast(column.sql, 'text'), 'float8') : column.sql,

  array: (list, bind) => bind(list.map((item) => (typeof item === 'bigint' ? String(item) : item))),

  exactText: (column) => `${cast(column.exact ?? plainText(column), 'text')} COLLATE "C"`,

  compareText(column, op, value, bind) {
    const exact = this.exactText(column);
    if (isTextSearch(op)) return `${exact} LIKE ${bind(likePattern(op, value))} ESCAPE '!'`;
    if (op !== 'eq') return `${exact} ${OPERATORS[op]} ${bind(value)}`;
    const native = keyFormatOf(column.metadata)?.native;
    if (native) return `${column.sql} = ${cast(bind(value), native)}`;
    const indexed = `${plainText(column)} = ${bind(value)}`;
    return mayBeLoose(column) ? `(${indexed} AND ${exact} = ${bind(value)})` : indexed;
  },

  among(column, values, bind) {
    if (column.type === 'timestamp' || column.type === 'float') return undefined;
    const list = values.map((value) => parameter(column, value));
    const native = keyFormatOf(column.metadata)?.native;
    if (native) return `${column.sql} = ANY(${cast(bind(list), `${native}[]`)})`;
    // If it can, the list takes the column's own type, because only then does PostgreSQL hash it.
    if (column.type === 'integer' && !values.every((value) => fits(column, value)))
      return `${column.sql} = ANY(${cast(bind(list), 'bigint[]')})`;
    if (column.type === 'decimal' && isUntyped(column.metadata))
      return `${column.sql} = ANY(${cast(bind(list), `${numericType(values)}[]`)})`;
    const indexed = `${column.type === 'text' ? plainText(column) : column.sql} = ANY(${bind(list)})`;
    return column.type === 'text' && mayBeLoose(column)
      ? `(${indexed} AND ${this.exactText(column)} = ANY(${bind(list)}))`
      : indexed;
  },

  jsonHas({ sql, metadata }, items, bind) {
    const readable = (): string => {
      const text = `replace(${cast(sql, 'text')}, ${bind('\\\\')}, ${bind('\\u005c')})`;
      return `regexp_replace(${text}, ${bind(UNREADABLE_ESCAPES)}, ${bind('\\\\uffff')}, 'gi')`;
    };
    const json = typeName(metadata) === 'jsonb' ? sql : cast(readable(), 'jsonb');
    return `${json} @> ANY(${cast(bind(items.map((item) => JSON.stringify([item]))), 'jsonb[]')})`;
  },

  overlaps(item, values, bind) {
    const isExact = ['integer', 'uuid', 'enum', 'text'].includes(item.type);
    if (!isExact || mayBeLoose(item) || isPadded(item.metadata)) return undefined;
    const possible = values.filter((value) => item.type !== 'integer' || fits(item, value));
    return `${item.sql} && ${bind(possible.map((value) => parameter(item, value)))}`;
  },

  milliseconds(column, other, bind) {
    // The driver reads a timestamp without a zone in this process's zone, not in the session's.
    const zone = !hasZone(column) && hasZone(other) ? ` AT TIME ZONE ${bind(localZone())}` : '';
    return `date_trunc('milliseconds', ${column.sql}${zone})`;
  },

  nullUnless: ({ sql }, condition) => `CASE WHEN ${condition} THEN ${sql} END`,

  selectKey: (column) => (keyFormatOf(column.metadata) ? plainText(column) : column.sql),

  isDuplicate: (error) => driverErrorOf(error).code === '23505',
};
