import type { Key } from '../../access/decision/row-store.js';
import type { Requirement } from '../../access/write/plan-write.js';
import type { Column } from '../../condition/schema.js';
import { TRUE, type Node } from '../../condition/tree.js';
import { groupBy } from '../../support/objects.js';
import { valueTypeOf } from '../column-types.js';
import type { ColumnMetadata } from '../internals.js';
import { lockClause, type RowLock } from '../connection/row-locks.js';
import { isSet, keyReader, lockOrder, selectKeySql } from '../sql-store.js';
import { readLiteral, selectLiteral } from '../sql/literals.js';
import { marker } from '../statement/markers.js';
import { fragment, select } from './checked-execution.js';
import { refuseFor } from './checker.js';
import { checkUnstored, rounded } from './check-unstored.js';
import type { InsertStatement, ProposedRow } from './insert-statement.js';
import { byLiteralKey } from './lock-rows.js';
import { aliasOfTarget } from './own-references.js';
import type { Writer } from './writer.js';

/** Columns in which no two rows may agree. */
export interface UniqueKey {
  /** `length` is set where MySQL compares only so many characters. */
  readonly parts: readonly { readonly column: ColumnMetadata; readonly length?: number }[];
  /** The app's SQL for the rows that a partial index holds. */
  readonly predicate?: string;
}

/** The stored row that a proposed one clashes with. */
export interface Match {
  readonly key: Key;
  readonly by: UniqueKey;
  /** Whether each of the search's `questions` holds of it. */
  readonly answers: readonly boolean[];
}

interface Search {
  readonly among?: Node;
  readonly questions?: readonly Node[];
  readonly lock?: RowLock;
}

export function keyOn(columns: readonly ColumnMetadata[], predicate?: string): UniqueKey {
  return { parts: columns.map((column) => ({ column })), predicate };
}

/** Whether an upsert that matches a row by `keyColumns` assigns it nothing but that key. */
export function overwritesOnlyKey(
  { protection }: Writer,
  overwritten: readonly ColumnMetadata[],
  keyColumns: readonly ColumnMetadata[],
): boolean {
  // TypeORM adds the update date to the conflict clause on PostgreSQL.
  const setsUpdateDate =
    protection.dialect.name === 'postgres' && keyColumns[0]?.entityMetadata.updateDateColumn;
  return !setsUpdateDate && overwritten.every((column) => keyColumns.includes(column));
}

/** The value that a row gives a column, as SQL; `undefined` if only the insert itself can tell. */
function valueOf(
  statement: InsertStatement,
  row: ProposedRow,
  column: ColumnMetadata,
): string | undefined {
  const {
    dataSource: { driver },
    dialect,
  } = statement.writer.protection;
  if (row.incrementSql && column.generationStrategy === 'increment') return row.incrementSql;
  let cell = statement.cellOf(row, column);
  if (cell === 'DEFAULT' || (cell === 'NULL' && column.isGenerated)) {
    if (column.isGenerated || column.asExpression !== undefined) return undefined;
    cell = driver.normalizeDefault(column) ?? 'NULL';
    // PostgreSQL converts any type, such as a uuid, to text in an INSERT, but not in a VALUES list.
    const isText = typeof column.default === 'function' && valueTypeOf(column) === 'text';
    if (isText && dialect.name === 'postgres') cell = `CAST(${cell} AS text)`;
  }
  // Asking would use a number up.
  return /\bnextval\b/i.test(cell) ? undefined : cell;
}

/** Proposed rows as a SELECT, numbered in `grant_n`, whose columns have the types and the names of the table's. */
function selectProposed(
  statement: InsertStatement,
  rows: readonly ProposedRow[],
  columns: readonly ColumnMetadata[],
  cellOf = (row: ProposedRow, column: ColumnMetadata): string =>
    valueOf(statement, row, column) ?? 'NULL',
): string {
  const { protection } = statement.writer;
  const table = marker(protection, 'target') + protection.tableSql(statement.metadata);
  const names = columns.map(({ databaseName }) => protection.escape(databaseName));
  const lists = rows.map((row, index) =>
    [index, ...columns.map((column) => cellOf(row, column))].join(', '),
  );
  const none = `SELECT ${['0 AS grant_n', ...names].join(', ')} FROM ${table} WHERE 1 = 0`;
  // But for the limit, MariaDB moves conditions inside, where a value lacks its column's collation.
  if (protection.dialect.name === 'mysql')
    return `SELECT * FROM (${[none, ...lists].join(' UNION ALL SELECT ')}) grant_values LIMIT ${rows.length}`;
  if (protection.dialect.name === 'sqlite')
    return `${none} UNION ALL SELECT * FROM (VALUES (${lists.join('), (')}))`;
  const types = ['-1', ...names.map((name) => `(SELECT ${name} FROM ${table} WHERE 1 = 0)`)];
  const values = `VALUES (${[types.join(', '), ...lists].join('), (')})`;
  return `SELECT * FROM (${values}) AS grant_values (${['grant_n', ...names].join(', ')}) WHERE grant_n >= 0`;
}

/** A parameter, a number or a string: an expression that has the same value each time. */
const CONSTANT = /^(:[\w.]+|NULL|-?\d+|'[^']*')$/;

/**
 * Evaluates the SQL expressions in the rows' primary keys, such as a default of `uuid()`, and puts
 * their values in the rows. Without RETURNING, a stored row can only be found by a known key.
 */
export async function evaluateKeys<Row extends ProposedRow>(
  statement: InsertStatement,
  rows: readonly Row[],
): Promise<readonly Row[]> {
  const { writer, builder, metadata, fragments } = statement;
  const { protection } = writer;
  const isComputed = (row: Row, column: ColumnMetadata): boolean =>
    !CONSTANT.test(valueOf(statement, row, column) ?? 'NULL');
  const columns = statement.returnsKeys
    ? []
    : metadata.primaryColumns.filter((column) => rows.some((row) => isComputed(row, column)));
  if (columns.length === 0) return rows;
  const list = columns.map((column, index) => {
    const name = protection.escape(column.databaseName);
    return `${selectLiteral(protection.dialect, name, column)} AS c${index}`;
  });
  const sql = `${builder.createCteExpression()}SELECT ${list.join(', ')} FROM (${selectProposed(statement, rows, columns)}) grant_new ORDER BY grant_n`;
  const selected = await select(writer, builder, sql, fragments);
  const listed = statement.columns;
  statement.addColumns(columns.map(({ propertyPath }) => propertyPath));
  return rows.map((row, rowIndex) => ({
    ...row,
    cells: statement.columns.map((column) =>
      columns.includes(column)
        ? readLiteral(protection.dialect, selected[rowIndex][`c${columns.indexOf(column)}`], column)
        : row.cells[listed.indexOf(column)],
    ),
  }));
}

function storedColumns({ metadata }: InsertStatement): ColumnMetadata[] {
  const stored = metadata.columns.filter(({ isVirtualProperty }) => !isVirtualProperty);
  return [...groupBy(stored, ({ databaseName }) => databaseName).values()].map(([first]) => first);
}

/** Finds, by the database's own equality, the stored row that each proposed one would clash with. */
export async function findMatches(
  statement: InsertStatement,
  rows: readonly ProposedRow[],
  uniqueKeys: readonly UniqueKey[],
  { among = TRUE, questions = [], lock }: Search = {},
): Promise<(Match | undefined)[]> {
  const { writer, builder, metadata, table, fragments } = statement;
  const { protection } = writer;
  const { name: dialect } = protection.dialect;
  const alias = aliasOfTarget(protection, builder);
  const naming = byLiteralKey(table);
  const readKey = keyReader(protection, naming);
  const matches = rows.map((): Match | undefined => undefined);
  for (const by of uniqueKeys) {
    const isComplete = (row: ProposedRow): boolean =>
      by.parts.every(({ column }) => (valueOf(statement, row, column) ?? 'NULL') !== 'NULL');
    const open = [...rows.keys()].filter((index) => !matches[index] && isComplete(rows[index]));
    if (open.length === 0) continue;
    const columns = by.predicate ? storedColumns(statement) : by.parts.map(({ column }) => column);
    let proposed = selectProposed(
      statement,
      open.map((index) => rows[index]),
      columns,
    );
    let stored = `${marker(protection, 'target')}${protection.tableSql(metadata)}`;
    if (by.predicate) {
      const predicate = builder.replacePropertyNamesForTheWholeQuery(by.predicate);
      proposed = `SELECT * FROM (${proposed}) ${alias} WHERE (${predicate})`;
      stored = `(SELECT * FROM ${stored} ${alias} WHERE (${predicate}))`;
    }
    const list = fragment(protection, fragments, (compiler) =>
      [
        selectKeySql(protection, naming, alias),
        ...questions.map((node, index) => `${compiler.flag(node, alias)} AS c${index}`),
      ].join(', '),
    );
    const tail = fragment(protection, fragments, (compiler) => {
      const terms = by.parts.map(({ column, length }) =>
        [alias, 'grant_new']
          .map((side) => protection.columnSql(column, side))
          .map((side) => (length ? `LEFT(${side}, ${length})` : side))
          .join(' = '),
      );
      const locking = lockClause(protection, table, lock);
      const only = locking && dialect === 'postgres' ? ` OF ${alias}` : '';
      return `${[...terms, compiler.condition(among, alias)].join(' AND ')}${lockOrder(protection, table.primary, alias)}${locking}${only}`;
    });
    // MySQL must look each row up: it would lock all that it scans.
    const join = dialect === 'mysql' ? 'STRAIGHT_JOIN' : 'JOIN';
    const sql = `${builder.createCteExpression()}SELECT grant_n, ${list} FROM (${proposed}) grant_new ${join} ${stored} ${alias} ON ${tail}`;
    for (const found of await select(writer, builder, sql, fragments)) {
      const answers = questions.map((_node, index) => isSet(found[`c${index}`]));
      matches[open[Number(found.grant_n)]] = { key: readKey(found), by, answers };
    }
  }
  return matches;
}

/** Throws the 403 if a proposed row fails what would be asked of it once it is stored. */
export async function checkProposed(
  statement: InsertStatement,
  rows: readonly (ProposedRow & { readonly after?: readonly Requirement[] })[],
): Promise<void> {
  const { writer, builder, table, fragments } = statement;
  const columns = storedColumns(statement);
  const columnOf = ({ propertyPath }: ColumnMetadata): Column => table.columns.get(propertyPath)!;
  const cellOf = (row: ProposedRow, column: ColumnMetadata): string => {
    const sql = valueOf(statement, row, column) ?? 'NULL';
    const isMysql = writer.protection.dialect.name === 'mysql';
    return isMysql ? rounded(sql, columnOf(column), column) : sql;
  };
  for (const [after, group] of groupBy(rows, (row) => row.after)) {
    if (!after?.length) continue;
    const unknown = columns
      .filter((column) => group.some((row) => valueOf(statement, row, column) === undefined))
      .map(columnOf);
    const proposed = selectProposed(statement, group, columns, cellOf);
    const failed = await checkUnstored(writer, builder, proposed, fragments, after, unknown);
    if (failed.length > 0) throw refuseFor(failed);
  }
}
