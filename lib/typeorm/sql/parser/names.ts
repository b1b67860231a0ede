import type { Dialect } from '../dialect.js';
import type { ColumnReference, Expression, FromItem } from './outline.js';

/** PostgreSQL cuts a name off at 63 bytes. */
export function truncated(name: string, dialect: Dialect['name']): string {
  if (dialect !== 'postgres' || name.length < 16) return name;
  return Buffer.from(name)
    .subarray(0, 63)
    .toString()
    .replace(/\uFFFD$/, '');
}

/** Returns the `Name.key` of a column that the database knows as `identifier`. */
export function toColumnKey(identifier: string, dialect: Dialect['name']): string {
  if (dialect === 'postgres') return identifier;
  return identifier.replace(/[A-Z]+/g, (letters) => letters.toLowerCase());
}

/** Returns the lower-case name before the column or the star, or `undefined` if `column` is unqualified. */
export function getQualifier({ parts, isStar }: ColumnReference): string | undefined {
  return parts.at(isStar ? -1 : -2)?.name;
}

/** Returns the lower-case column name, or `undefined` for a star. */
export function getColumnName({ parts, isStar }: ColumnReference): string | undefined {
  return isStar ? undefined : parts.at(-1)?.name;
}

/** Returns the FROM items that `column` can belong to by its scope and its qualifier, innermost first. */
export function getCandidateItems(column: ColumnReference, dialect: Dialect['name']): FromItem[] {
  const items: FromItem[] = [];
  for (let { scope } = column; scope; scope = scope.outer) items.push(...scope.items);
  const name = column.parts.at(column.isStar ? -1 : -2);
  // MySQL's aliases can be case-sensitive, although its column names never are.
  const property = dialect === 'mysql' ? 'identifier' : 'key';
  return name ? items.filter(({ qualifier }) => qualifier?.[property] === name[property]) : items;
}

/** Returns the keys of the result column names that `items` spell out. */
export function getResultNames(items: readonly Expression[]): string[] {
  return items.flatMap(
    ({ label, column }) =>
      (label ?? (column?.isStar ? undefined : column?.parts.at(-1)))?.key ?? [],
  );
}
