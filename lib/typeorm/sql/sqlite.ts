import { casterFor } from '../../condition/cast.js';
import { isTextSearch } from '../../condition/compare.js';
import { isPadded } from '../column-types.js';
import {
  driverErrorOf,
  jsonArray,
  OPERATORS,
  searchText,
  type Dialect,
  type SqlColumn,
} from './dialect.js';
import { indexesOf } from './indexes.js';

const CASTS: Partial<Record<string, string>> = {
  integer: 'INTEGER',
  boolean: 'INTEGER',
  decimal: 'NUMERIC',
  float: 'REAL',
};

const DAY = 86_400_000;
const ENUMERATED_LETTERS = 3;
// Beyond this, one pass over the table costs less than the look-ups.
const MAX_LOOKED_UP_KEYS = 2000;

/**
 * Narrow ranges of text that between them hold a UUID in every mix of letter cases. An index
 * orders by bytes, so it can serve these, but not a comparison that ignores case.
 */
function caseRanges(uuid: string): [string, string][] {
  const [head] = new RegExp(`^(?:[^a-f]*[a-f]){0,${ENUMERATED_LETTERS}}`).exec(uuid)!;
  const tail = uuid.slice(head.length);
  const heads = [...head].reduce(
    (starts, sign) =>
      [...new Set([sign, sign.toUpperCase()])].flatMap((one) => starts.map((start) => start + one)),
    [''],
  );
  return heads.map((start) => [start + tail.toUpperCase(), start + tail]);
}

/** TypeORM also loads instants that others wrote, with a T, a zone, or as milliseconds. */
function instant(sql: string): string {
  const format = "'%Y-%m-%d %H:%M:%f'";
  return `CASE WHEN ${sql} < '' THEN strftime(${format}, ${sql} / 1000.0, 'unixepoch') WHEN ${sql} GLOB '*[TZ+]*' OR ${sql} GLOB '* *-*' OR length(${sql}) < 19 THEN strftime(${format}, ${sql}) ELSE ${sql} END`;
}

function isStoredAsLoaded({ metadata, exact }: SqlColumn): boolean {
  return exact === undefined && !isPadded(metadata);
}

/** Joined to nothing, a column loses its collation. COLLATE would keep any OR around it from using indexes. */
function exactly({ sql }: SqlColumn, test: string): string {
  return `(${sql} ${test} AND (${sql} || '') ${test})`;
}

/**
 * Whether SQLite has to choose between this column's index and that of the key which ties its row to
 * the one outside. It can tell which finds fewer rows only from a number in the statement's text.
 */
function needsStatistics({ type, metadata, isCorrelated }: SqlColumn): boolean {
  if (!isCorrelated || type !== 'integer') return false;
  const indexes = indexesOf(metadata.entityMetadata).filter((all) => all.includes(metadata));
  return indexes.length > 0 && indexes.every(({ length }) => length === 1);
}

export const sqlite: Dialect = {
  name: 'sqlite',
  // One connection serves everybody, and takes turns instead.
  locks: { share: '', update: '' },

  literal(column, value, bind) {
    const { type } = column;
    if (needsStatistics(column) && Number.isSafeInteger(value))
      return `CAST(${bind(value)} AS INTEGER)`;
    // Other numbers go as text: TypeORM would write them into the statement, and sql.js would round them.
    if (CASTS[type])
      return `CAST(${bind(String(type === 'boolean' ? Number(value) : value))} AS ${CASTS[type]})`;
    if (type === 'binary') return bind(Buffer.from(value as string, 'hex'));
    if (type !== 'timestamp') return bind(value);
    // Stored instants are text, with or without a fraction. The shorter form is a bound for both.
    return bind(
      new Date(value as number)
        .toISOString()
        .replace('T', ' ')
        .replace(/(\.000)?Z$/, ''),
    );
  },

  // A decimal with a fraction is stored as a double.
  nearest: ({ type }, value) =>
    type === 'decimal' && String(value).includes('.') ? casterFor(type)(Number(value)) : undefined,

  array: jsonArray,

  comparable({ sql, type, metadata }) {
    // TypeORM loads all but these as true.
    if (type === 'boolean') return `(${sql} NOT IN (0, ''))`;
    if (type === 'timestamp') return instant(sql);
    if (type === 'uuid') return metadata.collation ? `${sql} COLLATE NOCASE` : `lower(${sql})`;
    return type === 'time' ? `time(${sql})` : sql;
  },

  // The empty text is above 0, or below it in a column that is declared as text.
  flag: ({ sql }, value) =>
    value ? `(${sql} > 0 AND ${sql} <> '' OR ${sql} < 0 AND ${sql} <> '')` : `${sql} IN (0, '')`,

  indexed({ sql, type, metadata }, op, value, bind) {
    if (type === 'uuid' && !metadata.collation) {
      return caseRanges(value as string).map(
        ([low, high]) => `${sql} BETWEEN ${bind(low)} AND ${bind(high)}`,
      );
    }
    if (type !== 'timestamp') return undefined;
    // A zone moves the written day by one at most.
    const day = (shift: number): string => {
      const text = new Date((value as number) + shift * DAY).toISOString();
      return bind(text.startsWith('+') ? '9999-99' : text.slice(0, 10));
    };
    const from = op.startsWith('lt') ? [] : [`${sql} >= ${day(-1)}`];
    const until = op.startsWith('gt') ? [] : [`${sql} < ${day(2)}`];
    return [[...from, ...until].join(' AND '), ...(from.length > 0 ? [`${sql} < ''`] : [])];
  },

  indexedKeys({ sql, type, metadata }, values, bind, { table, name }) {
    if (type !== 'uuid' || metadata.collation || values.length > MAX_LOOKED_UP_KEYS)
      return undefined;
    const ranges = bind(JSON.stringify((values as string[]).flatMap(caseRanges)));
    const [low, high] = [0, 1].map((end) => `json_extract(span.value, '$[${end}]')`);
    return `${sql} IN (SELECT near.${name} FROM json_each(${ranges}) span CROSS JOIN ${table} near WHERE near.${name} BETWEEN ${low} AND ${high})`;
  },

  exactText: ({ sql, metadata, exact = sql }) =>
    `${isPadded(metadata) ? `rtrim(${exact})` : exact} COLLATE BINARY`,

  compareText(column, op, value, bind) {
    const exact = this.exactText(column);
    if (op === 'startsWith')
      return `substr(${column.exact ?? column.sql}, 1, length(${bind(value)})) COLLATE BINARY = ${bind(value)}`;
    if (isTextSearch(op))
      return searchText(
        this,
        () => exact,
        op,
        () => bind(value),
      );
    const test = `${OPERATORS[op]} ${bind(value)}`;
    if (op === 'eq' && isStoredAsLoaded(column)) return exactly(column, test);
    const compared = `${exact} ${test}`;
    const { collation, referencedColumn } = column.metadata;
    return op === 'eq' && collation && (!column.exact || collation === referencedColumn?.collation)
      ? `(${column.sql} = ${bind(value)} AND ${compared})`
      : compared;
  },

  among(column, values, bind) {
    const list = (json: string): string => `IN (SELECT value FROM json_each(${bind(json)}))`;
    switch (column.type) {
      case 'integer':
        return `${column.sql} ${list(`[${values.join(',')}]`)}`;
      case 'text':
      case 'enum':
        return isStoredAsLoaded(column)
          ? exactly(column, list(JSON.stringify(values)))
          : `${this.exactText(column)} ${list(JSON.stringify(values))}`;
      case 'uuid':
      case 'date':
        return `${this.comparable(column)} ${list(JSON.stringify(values))}`;
      case 'binary':
        return `(${column.sql} IS NOT NULL AND lower(hex(${column.sql})) ${list(JSON.stringify(values))})`;
      default:
        return undefined;
    }
  },

  jsonHas: ({ sql }, items, bind) =>
    `EXISTS (SELECT 1 FROM json_each(${sql}) grant_item WHERE typeof(grant_item.key) = 'integer' AND grant_item.type IN ('text', 'integer', 'real') AND grant_item.atom IN (SELECT value FROM json_each(${bind(JSON.stringify(items))})))`,

  milliseconds: ({ sql }) => `strftime('%Y-%m-%d %H:%M:%f', ${instant(sql)})`,

  // Unlike CASE, a subquery keeps the column's affinity, so that '5' still finds 5.
  nullUnless: ({ sql, metadata }, condition) =>
    `(SELECT ${sql} WHERE ${condition})${/^\w+$/.test(metadata.collation ?? '') ? ` COLLATE ${metadata.collation}` : ''}`,

  selectKey: ({ sql, type }) => (type === 'integer' ? `CAST(${sql} AS TEXT)` : sql),

  isDuplicate: (error) => String(driverErrorOf(error).message).includes('UNIQUE constraint failed'),
};
