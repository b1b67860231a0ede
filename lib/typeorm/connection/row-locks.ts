import type { Assignment } from '../../access/write/change.js';
import { rootOf, type Relation, type Table } from '../../condition/schema.js';
import type { Node } from '../../condition/tree.js';
import { contains, ownColumns, pathsOf, rewrite, visit } from '../../condition/walk.js';
import type { Catalog } from '../catalog.js';
import type { ColumnMetadata } from '../internals.js';
import { uniqueKeys } from '../sql/indexes.js';

/**
 * From the weakest: keep a row and its keys; keep all of it; be the one to change it; and keep new
 * rows from pointing at it too. Only PostgreSQL tells all four apart.
 */
export type RowLock = 'key' | 'share' | 'change' | 'update';

const POSTGRES_LOCKS = { key: ' FOR KEY SHARE', change: ' FOR NO KEY UPDATE' };

/** Without an offset, MariaDB turns EXISTS into a join that locks far more than the first match. */
export const FIRST_MATCH = ' LIMIT 0, 1';

export function lockClause(catalog: Catalog, table: Table, lock: RowLock | undefined): string {
  const { name, locks } = catalog.dialect;
  if (!lock || !catalog.takesLocks || catalog.entityMetadata(table).tableType === 'view') return '';
  if (lock === 'share' || lock === 'update') return locks[lock];
  return name === 'postgres' ? POSTGRES_LOCKS[lock] : locks[lock === 'key' ? 'share' : 'update'];
}

export function isKey(catalog: Catalog, table: Table, column: ColumnMetadata): boolean {
  return uniqueKeys(catalog.entityMetadata(table)).some((key) =>
    key.some(({ databaseName }) => databaseName === column.databaseName),
  );
}

/** Whether a condition could be broken by a row that is not there yet, and so cannot be locked. */
export function restsOnAbsence(node: Node, deepest = Infinity): boolean {
  let found = false;
  rewrite(node, (inner, positive, depth) => {
    found ||=
      inner.kind === 'exists' && inner.relation.keys.length === 0 && !positive && depth <= deepest;
    return undefined;
  });
  return found;
}

/** The weakest lock under which a row goes on meeting `where`, and holding these further columns. */
export function lockToRead(
  catalog: Catalog,
  table: Table,
  where: Node,
  further: readonly ColumnMetadata[] = [],
): RowLock {
  if (contains(where, ({ kind }) => kind === 'sql' || kind === 'fact')) return 'share';
  const read = [...ownColumns(where)];
  visit(where, (node, depth) => {
    const firstHops = pathsOf(node).flatMap(({ up, hops }) => (up === depth && hops[0]) || []);
    for (const { keys } of node.kind === 'exists' && depth === 0 ? [node.relation] : firstHops)
      read.push(...keys.map(({ own }) => own));
  });
  if (table.inheritance?.parent) read.push(table.inheritance.column);
  const columns = [...read.map((column) => catalog.columnMetadata(column)), ...further];
  return columns.every((column) => isKey(catalog, table, column)) ? 'key' : 'share';
}

/** As `lockToRead`, for the rows at the other end of a relation. Without `where`, a value is read. */
export function lockToFollow(catalog: Catalog, relation: Relation, where?: Node): RowLock {
  if (!where) return 'share';
  const { target, keys } = relation;
  const metadata = keys.length === 0 ? catalog.relationMetadata(relation) : undefined;
  const joined = metadata?.isManyToMany === false ? metadata.inverseRelation!.joinColumns : [];
  const live = target.deleteDate && !('withDeleted' in relation) ? [target.deleteDate] : [];
  return lockToRead(catalog, target, where, [
    ...joined,
    ...live.map((column) => catalog.columnMetadata(column)),
  ]);
}

/** The lock that the write itself will take, unless its rule needs new children kept away. */
export function lockToWrite(
  catalog: Catalog,
  table: Table,
  rule: Node,
  changed: readonly Assignment[] | 'deleted',
): RowLock {
  const movesKey =
    changed === 'deleted' ||
    changed.some(
      ({ column, differs }) =>
        // A primary key that is sent is nearly always the row's own.
        (differs ?? !column.primary) && isKey(catalog, table, catalog.columnMetadata(column)),
    );
  return movesKey || restsOnAbsence(rule, 0) ? 'update' : 'change';
}

/**
 * The parents that a write locks before its own rows, in a fixed order.
 *
 * Where a rule comes back to its own table, as from a member to the members of its project, two
 * writes would each hold a row that the other reads, so they queue at the parent. And MySQL makes a
 * reader wait behind a waiting writer, so there nobody may hold a row while asking for its parent.
 */
export function parentLocks(
  { dialect, takesLocks }: Catalog,
  table: Table,
  rule: Node,
): { relation: Relation; lock: RowLock }[] {
  const comesBack = (node: Node): boolean =>
    node.kind === 'exists' && node.relation.many && rootOf(node.relation.target) === rootOf(table);
  const found = new Map<string, { relation: Relation; lock: RowLock }>();
  visit(rule, (node, depth) => {
    if (node.kind !== 'exists' || depth > 0 || node.relation.keys.length === 0) return;
    const { relation, where } = node;
    if (contains(where, comesBack)) found.set(relation.path, { relation, lock: 'change' });
    else if (dialect.name === 'mysql' && !found.has(relation.path))
      found.set(relation.path, { relation, lock: 'share' });
  });
  const orderOf = ({ target, path }: Relation): string => `${target.name} ${path}`;
  const sorted = [...found.values()].sort((a, b) =>
    orderOf(a.relation) < orderOf(b.relation) ? -1 : 1,
  );
  return dialect.name === 'sqlite' || !takesLocks ? [] : sorted;
}
