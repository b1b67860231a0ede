// Two cases call for checking a row that has not been stored: its table cannot roll back, or the
// database has refused it with an error that says more than a 403 would.
import type { Requirement } from '../../access/write/plan-write.js';
import type { Column } from '../../condition/schema.js';
import { constant, type Node } from '../../condition/tree.js';
import { ownColumns, presume, rewrite } from '../../condition/walk.js';
import type { Builder, ColumnMetadata } from '../internals.js';
import { driverErrorOf } from '../sql/dialect.js';
import { isSet } from '../sql-store.js';
import type { Fragment } from '../statement/expansion.js';
import { fragment, select } from './checked-execution.js';
import type { Writer } from './writer.js';

export function isMissingParent(error: unknown): boolean {
  const { code, message } = driverErrorOf(error);
  return (
    code === '23503' ||
    code === 'ER_NO_REFERENCED_ROW_2' ||
    String(message).includes('FOREIGN KEY constraint failed')
  );
}

/** An expression as MySQL would round it on its way into a column. */
export function rounded(sql: string, column: Column, { scale = 0 }: ColumnMetadata): string {
  const isExact = column.type === 'integer' || column.type === 'decimal';
  return isExact ? `CAST(${sql} AS DECIMAL(65, ${scale}))` : `(${sql})`;
}

/**
 * The requirements that a row of the SELECT `rows` fails. What only the stored row could
 * tell, which is what rests on its `unknown` columns, is presumed in its favour.
 */
export async function checkUnstored(
  writer: Writer,
  builder: Builder,
  rows: string,
  fragments: Fragment[],
  after: readonly Requirement[],
  unknown: readonly Column[],
): Promise<Requirement[]> {
  const { protection } = writer;
  const alias = protection.escape('grant_unstored');
  const isUnknown = (node: Node): boolean =>
    node.kind === 'fact' ||
    [...ownColumns(node)].some((column) => unknown.includes(column)) ||
    (node.kind === 'exists' &&
      (node.relation.keys.length === 0
        ? node.relation.table.primary
        : node.relation.keys.map(({ own }) => own)
      ).some((column) => unknown.includes(column)));
  const flags = after.map(({ holds }, index) => {
    const known = rewrite(holds, (node, positive) => {
      if (node.kind === 'and' || node.kind === 'or' || node.kind === 'not') return undefined;
      return isUnknown(node) ? constant(positive) : presume(node, positive);
    });
    return `${fragment(protection, fragments, (compiler) => compiler.flag(known, alias))} AS c${index}`;
  });
  const sql = `${builder.createCteExpression()}SELECT ${flags.join(', ')} FROM (${rows}) ${alias}`;
  const answers = await select(writer, builder, sql, fragments);
  return after.filter((_needed, index) => answers.some((row) => !isSet(row[`c${index}`])));
}
