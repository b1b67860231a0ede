// Most rules that follow a relation hold because some rows are there, such as a membership. A write
// that locks those rows as it finds its own needs no check beside that.
import { keysCondition } from '../../access/decision/row-store.js';
import { rootOf, type Table } from '../../condition/schema.js';
import { all, and, type Node } from '../../condition/tree.js';
import { isLocal, pathsOf, visit } from '../../condition/walk.js';
import type { Builder } from '../internals.js';
import type { Protection } from '../protection.js';
import { lockClause, type RowLock } from '../connection/row-locks.js';
import { lockOrder } from '../sql-store.js';
import { membership, SqlCompiler } from '../sql/compiler.js';
import { carriesKey } from '../sql/foreign-keys.js';
import { RowFilter } from '../sql/row-filter.js';
import { isNarrow, standsAlone } from '../sql/search.js';
import { Subqueries } from '../sql/subqueries.js';
import { fragmentOf, type Fragment } from '../statement/expansion.js';
import type { Guard } from './checked-execution.js';
import { approachOfWrite, builderFor, selectKeys } from './lock-rows.js';
import { aliasOfWrite } from './own-references.js';
import type { Writer } from './writer.js';

// MariaDB turns a list of 1,000 values into a subquery, which its UPDATE takes to no index.
const MAX_PARENTS = 999;

function readsStoredColumns(node: Node): boolean {
  if (node.kind === 'not') return readsStoredColumns(node.item);
  if (node.kind === 'and' || node.kind === 'or') return node.items.every(readsStoredColumns);
  return pathsOf(node).every(({ column }) => !column.spelledBy && column.managed !== 'derived');
}

/** Whether only rows that are there can make a rule hold, none of them in the table that is written. */
export function isWitnessed(rule: Node, table: Table): boolean {
  if (rule.kind === 'and' || rule.kind === 'or')
    return rule.items.every((item) => isWitnessed(item, table));
  if (rule.kind !== 'exists') return isLocal(rule) && readsStoredColumns(rule);
  const comesBack = rootOf(rule.relation.target) === rootOf(table);
  return !comesBack && standsAlone(rule) && isWitnessed(rule.where, table);
}

/** The parts of a rule for which a row filter reads the table that the relation leads to. */
export function partsReadingParents(protection: Protection, rule: Node): Node {
  const subqueries = new Subqueries(protection, new SqlCompiler(protection));
  const parts: Node[] = [];
  visit(rule, (node, depth) => {
    if (node.kind === 'exists' && depth === 0 && !subqueries.skipsTarget(node)) parts.push(node);
  });
  return all(parts);
}

/**
 * Locks the parents that permit a write, and gives its rule with their keys in the place of `onParents`.
 * `undefined` unless that is all the rule asks of other rows, and the quickest way to the write's own.
 */
export async function withLockedParents(
  writer: Writer,
  builder: Builder,
  rule: Node,
  onParents: Node,
): Promise<Node | undefined> {
  const { protection } = writer;
  if (onParents.kind !== 'exists' || !isNarrow(onParents)) return undefined;
  const { relation, where } = onParents;
  const beside = (rule.kind === 'and' ? rule.items : [rule]).filter((part) => part !== onParents);
  // Only a constraint shows that both tables compare the key alike.
  if (!beside.every(isLocal) || !carriesKey(protection, relation)) return undefined;
  if (approachOfWrite(protection, builder, builder.createWhereExpression()) !== 'all')
    return undefined;
  const { target: table, keys: pairs } = relation;
  const keys = await selectKeys(
    writer,
    builderFor(writer, table),
    { table, columns: pairs.map(({ referenced }) => referenced), literal: true },
    all([...membership(table, !('withDeleted' in relation)), where]),
    'share',
    ` LIMIT ${MAX_PARENTS + 1}`,
  );
  if (keys.length > MAX_PARENTS) return undefined;
  const columns = pairs.map(({ own }) => own);
  return all([...beside, keysCondition({ columns, keys, literal: true })]);
}

/** What lets one statement carry such a rule; `undefined` where the database cannot do it. */
export function guardFor(
  protection: Protection,
  builder: Builder,
  table: Table,
  { rule, shown, lock }: { rule: Node; shown: Node; lock: RowLock },
): Guard | undefined {
  const { name: dialect } = protection.dialect;
  const metadata = protection.entityMetadata(table);
  const row = { metadata, alias: aliasOfWrite(protection, metadata) };
  // MySQL's UPDATE and DELETE take no subquery to an index.
  if (dialect === 'mysql') return undefined;
  const approach = approachOfWrite(protection, builder, builder.createWhereExpression());
  const conditions = [and(rule, shown), rule];
  const others = ['filter', metadata, approach, lock];
  const filter: Fragment = (compiler, [rows]) =>
    new RowFilter(protection, compiler, approach).of(rows, row);
  if (dialect === 'sqlite') return { closing: fragmentOf(conditions, others, filter) };

  // The statement would not find a row whose key changed while it waited for the lock.
  const [key, second] = metadata.primaryColumns;
  if (!key?.isGenerated || second || metadata.tableType === 'view') return undefined;
  const id = protection.columnSql(key, row.alias);
  const order = lockOrder(protection, table.primary, row.alias);
  const locking = lockClause(protection, table, lock);
  const among = `${id} = ANY(ARRAY(SELECT ${id} FROM ${protection.tableSql(metadata)} WHERE `;
  // As in every checked write, its own rows are locked first, in order, and then what the rule reads.
  // All that comes before the first row is written, whose trigger could change what is to be locked.
  return {
    opening: fragmentOf([], [], () => among + among),
    closing: fragmentOf(conditions, others, (compiler, given) => {
      const check = new RowFilter(protection, compiler, 'key', true).of(given[1], row);
      return `${filter(compiler, given)}${order}${locking})) AND ${check}${locking}))`;
    }),
  };
}
