import type { Comparison, TextSearch } from '../../condition/compare.js';
import type { Value, ValueType } from '../../condition/schema.js';
import type { ColumnMetadata } from '../internals.js';

/** A column as it is written in a statement. */
export interface SqlColumn {
  readonly sql: string;
  readonly type: ValueType;
  readonly metadata: ColumnMetadata;
  /** What an exact comparison reads in its place. `sql` equals that under its collation. */
  readonly exact?: string;
  /** Whether it stands in a subquery that is tied to the row outside. */
  readonly isCorrelated?: boolean;
}

/** Binds a value, and gives its placeholder. */
export type Bind = (value: unknown) => string;

/** What differs between databases. Each hook must agree with the evaluator on every value. */
export interface Dialect {
  readonly name: 'postgres' | 'mysql' | 'sqlite';
  /** Clauses that lock the selected rows, with a leading space. */
  readonly locks: { readonly share: string; readonly update: string };
  /** A hint for a subquery that bounds the search for the join order of its whole statement. */
  readonly joinOrderHint?: string;
  /** The text to send for a whole statement, where a server takes `joinOrderHint` in another form. */
  translateHint?(sql: string): string;
  /** A value, in the form in which `comparable` gives its column. Not for text. */
  literal(column: SqlColumn, value: Value, bind: Bind): string;
  /** The closest value that the column can hold, where the database would misread this one. */
  nearest?(column: SqlColumn, value: Value): Value | undefined;
  /** Wider tests that an index can serve, where `comparable` keeps one from being used. One of them holds. */
  indexed?(column: SqlColumn, op: Comparison, value: Value, bind: Bind): string[] | undefined;
  /** The whole test of a boolean column, where the wider tests and `comparable` together cost more. */
  flag?(column: SqlColumn, value: boolean): string;
  /** A list in hand-written SQL, as one value. */
  array(list: readonly unknown[], bind: Bind): string;
  /** A column in a form that compares as its canonical value does. Not for text. */
  comparable(column: SqlColumn): string;
  /** Text that compares by code point, whatever its collation. */
  exactText(column: SqlColumn): string;
  /** An exact comparison of text, with equality still able to use an index. */
  compareText(column: SqlColumn, op: Comparison, value: string, bind: Bind): string;
  /** Membership in a list of any length; `undefined` if the type has no compact form. */
  among(column: SqlColumn, values: readonly Value[], bind: Bind): string | undefined;
  /** Whether a column holds a JSON list with one of these among its own items. */
  jsonHas(column: SqlColumn, items: readonly (string | number)[], bind: Bind): string;
  /** Whether an array shares an item with these, where its own operator is exact. `item` has the array's SQL. */
  overlaps?(item: SqlColumn, values: readonly Value[], bind: Bind): string | undefined;
  /** As `indexed`, for a list of primary keys. `table` and `name` are quoted. */
  indexedKeys?(
    column: SqlColumn,
    values: readonly Value[],
    bind: Bind,
    at: { table: string; name: string },
  ): string | undefined;
  /** An instant to compare with `other`, without what lies below a millisecond, which JavaScript cannot see. */
  milliseconds(column: SqlColumn, other: SqlColumn, bind: Bind): string;
  /** A column that is NULL unless `condition` holds, and keeps its type. */
  nullUnless(column: SqlColumn, condition: string): string;
  /** Whether a driver reads a column wrongly once it has been through `nullUnless`. */
  nullUnlessDistorts?(column: ColumnMetadata): boolean;
  /** Whether the result of `nullUnless` gets another type when it is sorted, grouped or aggregated. */
  nullUnlessChangesType?(column: ColumnMetadata): boolean;
  /** Wraps the result of `nullUnless` in a statement's own select list, so that it keeps its type in a sort. */
  selectNullable?(sql: string, column: ColumnMetadata): string;
  /** A key column, selected so that no digit is lost on the way. */
  selectKey(column: SqlColumn): string;
  isDuplicate(error: unknown): boolean;
}

/** A database moves no condition into a subquery that ends in this. */
export const FENCES = {
  postgres: ' OFFSET 0',
  mysql: ' LIMIT 18446744073709551615',
  sqlite: ' LIMIT -1 OFFSET 0',
};

/** The most parameters in one statement. MySQL's driver writes the values into the text. */
export const MAX_PARAMETERS = { postgres: 65_535, mysql: Infinity, sqlite: 32_766 };

export const OPERATORS = { eq: '=', lt: '<', lte: '<=', gt: '>', gte: '>=' } as const;

/** A LIKE pattern, for `ESCAPE '!'`, in which this text is no wildcard. */
export function likePattern(op: TextSearch, text: string): string {
  const escaped = text.replace(/[!%_]/g, '!$&');
  return `${op === 'startsWith' ? '' : '%'}${escaped}${op === 'endsWith' ? '' : '%'}`;
}

/** The same search without LIKE, between two texts that compare exactly. Each call writes one anew. */
export function searchText(
  { name }: Dialect,
  text: () => string,
  op: TextSearch,
  part: () => string,
): string {
  if (op === 'contains')
    return `${name === 'postgres' ? 'strpos' : 'instr'}(${text()}, ${part()}) > 0`;
  const range =
    op === 'startsWith' ? `1, length(${part()})` : `length(${text()}) - length(${part()}) + 1`;
  return `substr(${text()}, ${range}) = ${part()}`;
}

/** A list for a database whose only arrays are JSON. */
export function jsonArray(list: readonly unknown[], bind: Bind): string {
  const items = list.map((item) => (typeof item === 'bigint' ? item : JSON.stringify(item)));
  return bind(`[${items.join(',')}]`);
}

export function driverErrorOf(error: unknown): { code?: unknown; message?: unknown } {
  return (error as { driverError?: object } | undefined)?.driverError ?? {};
}
