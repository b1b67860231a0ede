import type { Key, RowSet } from '../../access/decision/row-store.js';
import type { Table } from '../../condition/schema.js';
import { TRUE, type Node } from '../../condition/tree.js';
import { contains } from '../../condition/walk.js';
import { asBuilder, type Builder, type ChangeBuilder } from '../internals.js';
import type { Protection } from '../protection.js';
import { FIRST_MATCH, lockClause, parentLocks, type RowLock } from '../connection/row-locks.js';
import { peek, wouldFixSnapshot } from '../connection/snapshot.js';
import { followsRelation, RowFilter } from '../sql/row-filter.js';
import type { Approach } from '../sql/search.js';
import { parseFragment } from '../sql/parser/parsed-sql.js';
import { keyReader, lockOrder, selectKeySql, SqlStore } from '../sql-store.js';
import { approachOf } from '../statement/approach.js';
import { fragmentOf, type Fragment } from '../statement/expansion.js';
import { marker } from '../statement/markers.js';
import { fragment, guardedWhere, select } from './checked-execution.js';
import { aliasOfWrite } from './own-references.js';
import type { Writer } from './writer.js';

/** The subqueries of a MySQL write see past its transaction's snapshot. Those of a SELECT need a lock for that. */
function lockSubqueries({ dialect }: Protection, sql: string): string {
  if (dialect.name !== 'mysql') return sql;
  let [result, position] = ['', 0];
  const parsed = parseFragment(sql, dialect.name);
  // A JSON_TABLE has no rows to lock, and MySQL rejects a locking clause that covers one.
  const lockFreeEnds = (/json_table/i.test(sql) ? parsed.outline.selects : [])
    .filter(({ scope }) => scope.items.every((item) => item.functionColumnNames))
    .map(({ end }) => end + sql.slice(end).search(/\S|$/) + 1);
  for (const { end, subquery } of parsed.subqueries) {
    const { isExists, hasLimit, hasLock } = subquery!;
    if (hasLock || lockFreeEnds.includes(end)) continue;
    const limit = isExists && !hasLimit ? FIRST_MATCH : '';
    result += sql.slice(position, end - 1) + limit + dialect.locks.share;
    position = end - 1;
  }
  return result + sql.slice(position);
}

function ownSql(protection: Protection, fragments: Fragment[], sql: string): string {
  return fragment(
    protection,
    fragments,
    fragmentOf([], [sql], () => sql),
  );
}

export function approachOfWrite(
  protection: Protection,
  builder: Builder,
  criteria: string,
): Approach {
  const { metadata } = builder.expressionMap.mainAlias!;
  const { name: dialect } = protection.dialect;
  const table = { metadata, alias: metadata.tableName.toLowerCase() };
  const isLimited = builder.expressionMap.limit !== undefined;
  const approach = approachOf(
    parseFragment(criteria, dialect).outline.equalities,
    [table],
    isLimited,
  );
  // MySQL locks every row that it looks at, which must not be more than the criteria would.
  return dialect === 'mysql' && approach !== 'all' ? 'key' : approach;
}

/** `FROM … WHERE …`, for the rows that meet a condition and the builder's criteria. */
function rowsSql(
  protection: Protection,
  builder: Builder,
  condition: Node,
  fragments: Fragment[],
  lock = '',
): string {
  const { metadata } = builder.expressionMap.mainAlias!;
  const alias = aliasOfWrite(protection, metadata);
  const current = (sql: string): string => (lock ? lockSubqueries(protection, sql) : sql);
  const criteria = builder.createWhereExpression();
  const approach = followsRelation(condition)
    ? approachOfWrite(protection, builder, criteria)
    : 'key';
  const write: Fragment = (compiler, [rows = condition]) =>
    current(new RowFilter(protection, compiler, approach).of(rows, { metadata, alias, lock }));
  // A kept plan leaves comparisons out, so `lockSubqueries` would miss a subquery in one.
  const filter = contains(condition, (node) => 'column' in node && !!node.column.spelledBy)
    ? write
    : fragmentOf([condition], ['rows', metadata, approach, lock], write);
  const where = guardedWhere(protection, current(criteria), fragments.push(filter) - 1);
  return `FROM ${marker(protection, 'target')}${protection.tableSql(metadata)}${builder.replacePropertyNamesForTheWholeQuery(where)}`;
}

/** A builder that only holds criteria. */
export function builderFor({ protection }: Writer, table: Table, where?: object): ChangeBuilder {
  const builder = protection.dataSource.createQueryBuilder().update(table.target);
  return asBuilder(where ? builder.where(where) : builder);
}

/** Takes the `parentLocks` for the rows that meet a condition and the builder's criteria. */
export async function lockParents(
  writer: Writer,
  table: Table,
  rule: Node,
  rows: Node,
  given?: Builder,
): Promise<void> {
  const { protection, runner } = writer;
  const parents = parentLocks(protection, table, rule);
  if (parents.length === 0 || wouldFixSnapshot(runner)) return;
  const builder = given ?? builderFor(writer, table);
  const pointers = parents.flatMap(({ relation }) => relation.keys);
  const naming = { columns: pointers.map(({ own }) => own), literal: true };
  const fragments: Fragment[] = [];
  const list = ownSql(protection, fragments, selectKeySql(protection, naming));
  const sql = `${builder.createCteExpression()}SELECT DISTINCT ${list} ${rowsSql(protection, builder, rows, fragments)}`;
  const found = await peek(runner, () => select(writer, builder, sql, fragments));
  const literals = found.map(keyReader(protection, naming));
  for (const { relation, lock } of parents) {
    const keys = literals.map((all) => relation.keys.map((key) => all[pointers.indexOf(key)]));
    const columns = relation.keys.map(({ referenced }) => referenced);
    const named = { table: relation.target, columns, keys, literal: true };
    await new SqlStore(protection, runner, lock).test(named, []);
  }
}

/** The keys of the rows that a write's criteria and a condition select. */
export async function selectKeys(
  writer: Writer,
  builder: ChangeBuilder,
  naming: Omit<RowSet, 'keys'>,
  condition: Node = TRUE,
  lock?: RowLock,
  limit = builder.createLimitExpression?.() ?? '',
): Promise<Key[]> {
  const { protection } = writer;
  const { table } = naming;
  const alias = aliasOfWrite(protection, protection.entityMetadata(table));
  const fragments: Fragment[] = [];
  const list = ownSql(protection, fragments, selectKeySql(protection, naming, alias));
  const locking = lockClause(protection, table, lock);
  const from = rowsSql(protection, builder, condition, fragments, locking);
  const order =
    builder.replacePropertyNamesForTheWholeQuery(builder.createOrderByExpression?.() ?? '') ||
    ownSql(protection, fragments, lockOrder(protection, table.primary, alias));
  const sql = `${builder.createCteExpression()}SELECT ${list} ${from} ${order}${limit}${locking}`;
  return (await select(writer, builder, sql, fragments)).map(keyReader(protection, naming));
}

export async function anyRow(writer: Writer, table: Table, condition: Node): Promise<boolean> {
  const builder = builderFor(writer, table);
  const fragments: Fragment[] = [];
  const sql = `SELECT 1 ${rowsSql(writer.protection, builder, condition, fragments)} LIMIT 1`;
  const read = (): Promise<unknown[]> =>
    select({ ...writer, sideWrites: undefined }, builder, sql, fragments);
  return (await peek(writer.runner, read)).length > 0;
}

/** How the rows of a table are named when the database has told their keys. */
export function byLiteralKey(table: Table): Omit<RowSet, 'keys'> {
  return { table, columns: table.primary, literal: true };
}
