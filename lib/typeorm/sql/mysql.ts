import type { DataSource } from 'typeorm';
import { isTextSearch } from '../../condition/compare.js';
import type { Value } from '../../condition/schema.js';
import { typeName } from '../column-types.js';
import {
  driverErrorOf,
  jsonArray,
  likePattern,
  OPERATORS,
  type Dialect,
  type SqlColumn,
} from './dialect.js';

// The server merges subqueries into the join, and by default tries nearly every order of its tables.
const SEARCH_DEPTH = 'optimizer_search_depth = 3';
const JOIN_ORDER_HINT = ` /*+ SET_VAR(${SEARCH_DEPTH}) */`;

const INT_TYPES = /^(?:Number|int|integer)$/;
const UNSTABLE_TYPES =
  /^(?:Number|Boolean|bool|boolean|(?:tiny|small|medium)?int|integer|year|float|bit|(?:simple-)?enum|set|json)$/;
const NOT_ASCII = /[^\0-\x7f]/;

function parameter({ type }: SqlColumn, value: Value): unknown {
  if (type === 'timestamp') return new Date(value as number);
  return type === 'binary' ? Buffer.from(value as string, 'hex') : value;
}

/** MariaDB compares JSON strings as they are written, and other writers escape more than JavaScript does. */
function jsonSpellings(item: string | number): string[] {
  const plain = JSON.stringify(item);
  const ascii = plain.replace(
    /[^\0-\x7f]/g,
    (unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );
  return [...new Set([plain, ascii, ascii.replaceAll('/', '\\/')])];
}

/** The columns, as `table.column`, that cannot hold all of Unicode. */
async function findNarrowColumns(dataSource: DataSource): Promise<(column: SqlColumn) => boolean> {
  const [{ charset }] = await dataSource.query<{ charset: string }[]>(
    'SELECT @@character_set_connection AS charset',
  );
  if (charset !== 'utf8mb4') return () => true;
  const rows = await dataSource.query<{ path: string }[]>(
    "SELECT LOWER(CONCAT(table_name, '.', column_name)) AS path FROM information_schema.columns WHERE table_schema = DATABASE() AND character_set_name <> 'utf8mb4'",
  );
  const narrow = new Set(rows.map(({ path }) => path));
  return ({ metadata }) =>
    metadata.entityMetadata.database !== undefined ||
    narrow.has(`${metadata.entityMetadata.tableName}.${metadata.databaseName}`.toLowerCase());
}

export async function mysql(dataSource: DataSource): Promise<Dialect> {
  return mysqlWith(dataSource, await findNarrowColumns(dataSource));
}

/** The same without asking the server: by default, any column may be narrow. */
export function mysqlWith(
  dataSource: DataSource,
  isNarrow: (column: SqlColumn) => boolean = () => true,
): Dialect {
  // Comparing a column with text that its character set lacks is an error, so only bytes are then.
  const canUseIndex = (column: SqlColumn, values: readonly Value[]): boolean =>
    !isNarrow(column) || !values.some((value) => NOT_ASCII.test(value as string));

  // The driver writes an instant in its own zone, where the last hours may fall in the year 10000.
  const { timezone = 'local' } = dataSource.options as { timezone?: string };
  const lastInstant = Date.parse(`9999-12-31T23:59:59.999${timezone === 'local' ? '' : timezone}`);

  const dialect: Dialect = {
    name: 'mysql',
    locks: { share: ' LOCK IN SHARE MODE', update: ' FOR UPDATE' },

    joinOrderHint: JOIN_ORDER_HINT,

    // MariaDB ignores the hint, and MySQL this comment.
    translateHint: (sql) =>
      sql.includes(JOIN_ORDER_HINT) ? `/*M! SET STATEMENT ${SEARCH_DEPTH} FOR */ ${sql}` : sql,

    literal(column, value, bind) {
      const placeholder = bind(parameter(column, value));
      if (column.type === 'decimal') return `CAST(${placeholder} AS DECIMAL(65,30))`;
      return column.type === 'time' ? `CAST(${placeholder} AS TIME(6))` : placeholder;
    },

    indexed: ({ sql, type }, _op, value) =>
      type === 'boolean' ? [`${sql} ${value ? '<>' : '='} 0`] : undefined,

    nearest: ({ type }, value) =>
      type === 'timestamp' && (value as number) > lastInstant ? lastInstant : undefined,

    array: jsonArray,

    comparable({ sql, type, metadata }) {
      // TypeORM loads every number but 0 as true.
      if (type === 'boolean') return `(${sql} <> 0)`;
      // A FLOAT is shown with six digits, and that is the value which memory sees.
      if (typeName(metadata) === 'float') return `(CAST(${sql} AS CHAR) + 0e0)`;
      // Beside a YEAR, 24 would be read as 2024.
      return typeName(metadata) === 'year' ? `(${sql} + 0)` : sql;
    },

    exactText: ({ sql, exact = sql }) => `CAST(CONVERT(${exact} USING utf8mb4) AS BINARY)`,

    compareText(column, op, value, bind) {
      const exact = this.exactText(column);
      if (isTextSearch(op))
        return `${exact} LIKE ${bind(Buffer.from(likePattern(op, value)))} ESCAPE '!'`;
      const compared = `${exact} ${OPERATORS[op]} ${bind(Buffer.from(value))}`;
      return op === 'eq' && canUseIndex(column, [value])
        ? `(${column.sql} = ${bind(value)} AND ${compared})`
        : compared;
    },

    // The driver writes a list into the statement itself, so no limit on parameters applies.
    among(column, values, bind) {
      if (column.type === 'text' || column.type === 'enum') {
        const exact = `${this.exactText(column)} IN (${bind(values.map((value) => Buffer.from(value as string)))})`;
        return canUseIndex(column, values)
          ? `(${column.sql} IN (${bind(values)}) AND ${exact})`
          : exact;
      }
      if (!['integer', 'uuid', 'binary', 'date', 'boolean'].includes(column.type)) return undefined;
      return `${this.comparable(column)} IN (${bind(values.map((value) => parameter(column, value)))})`;
    },

    // JSON_CONTAINS would also look inside the lists that a list holds.
    jsonHas({ sql }, items, bind) {
      const json = `CONVERT(${sql} USING utf8mb4)`;
      const asked = bind(Buffer.from(`[${items.flatMap(jsonSpellings).join()}]`));
      return `(JSON_TYPE(${json}) = 'ARRAY' AND JSON_OVERLAPS(${json}, CONVERT(${asked} USING utf8mb4)))`;
    },

    milliseconds: ({ sql }) => `(${sql} - INTERVAL MICROSECOND(${sql}) % 1000 MICROSECOND)`,

    nullUnless: ({ sql }, condition) => `CASE WHEN ${condition} THEN ${sql} END`,

    // The bits would arrive as the digits of their number.
    nullUnlessDistorts: (column) => typeName(column) === 'bit',

    nullUnlessChangesType: (column) => UNSTABLE_TYPES.test(typeName(column)),

    // A temporary table holds the expression as a BIGINT, which the driver returns as a string.
    selectNullable: (sql, column) => (INT_TYPES.test(typeName(column)) ? `${sql} + 0e0` : sql),

    selectKey: ({ sql, type }) => (type === 'integer' ? `CAST(${sql} AS CHAR)` : sql),

    isDuplicate: (error) => driverErrorOf(error).code === 'ER_DUP_ENTRY',
  };
  return dialect;
}
