import type { EntityMetadata } from 'typeorm';
import { refuseWrite } from '../../access/refusal.js';
import { hidesColumns, readableView } from '../../access/decision/view.js';
import { describeUnmappedRead } from '../../access/write/fields.js';
import type { Decision } from '../../access/decision/decision.js';
import type { Table } from '../../condition/schema.js';
import { implies } from '../../condition/simplify.js';
import { all, and, isFalse, isTrue, not, TRUE, type Node } from '../../condition/tree.js';
import type { Builder } from '../internals.js';
import type { Protection } from '../protection.js';
import { getColumnName, getQualifier } from '../sql/parser/names.js';
import { parseFragment, type ParsedSql } from '../sql/parser/parsed-sql.js';
import { anyRow } from './lock-rows.js';
import { aliasOfWrite, findOwnReads } from './own-references.js';
import type { ActingWriter } from './writer.js';

function parseCriteria({ dialect }: Protection, builder: Builder): ParsedSql {
  const sql = builder.createWhereClausesExpression(builder.expressionMap.wheres);
  return parseFragment(sql, dialect.name);
}

/** Whether the criteria are known to select the same locked rows when they are evaluated again. */
export function areCriteriaRepeatable(protection: Protection, builder: Builder): boolean {
  const { stop, hasCalls, selects, tables } = parseCriteria(protection, builder).outline;
  return !stop && !hasCalls && selects.length + tables.length === 0;
}

/** Whether the criteria are the primary key of one row, and nothing else. */
export function namesOneRow(
  protection: Protection,
  builder: Builder,
  metadata: EntityMetadata,
): boolean {
  const { parameters } = builder.expressionMap;
  const { items, stop } = parseCriteria(protection, builder).outline;
  const conjuncts = !stop && items.length === 1 && items[0].conjuncts;
  if (!conjuncts) return false;
  const alias = aliasOfWrite(protection, metadata).slice(1, -1).toLowerCase();
  const isOneValue = (constant: string): boolean =>
    !constant.startsWith(':...') ||
    (parameters[constant.slice(':...'.length)] as unknown[] | undefined)?.length === 1;
  const named = conjuncts.map(({ column, constant }) => {
    if (constant === undefined || !isOneValue(constant)) return undefined;
    // The property path of an embedded key has dots too.
    const path = column.parts.map(({ name }) => name).join('.');
    const name = getQualifier(column) === alias ? getColumnName(column) : path;
    return metadata.primaryColumns.find(({ propertyPath, databaseName }) =>
      [propertyPath, databaseName].some((each) => each.toLowerCase() === name),
    );
  });
  return named.every(Boolean) && new Set(named).size === metadata.primaryColumns.length;
}

/**
 * Criteria cannot be made to read NULL as a SELECT can, so they are refused if a field that they
 * read is hidden on any of the `rows` that could be written. Gives the rows that show those fields.
 */
export async function admitCriteria(
  writer: ActingWriter,
  builder: Builder,
  criteria: () => string,
  table: Table,
  decision: Decision,
  rows: Node,
): Promise<Node> {
  const { protection, acting } = writer;
  const view = readableView(acting.caller, acting.frame, table);
  // With no read grant at all there are no field rules to apply, only rows that cannot be listed.
  if (view.rules.length === 0) return TRUE;
  const { columns: read, unmapped } = findOwnReads(protection, builder, table, criteria());
  if (unmapped !== undefined && hidesColumns(view))
    throw refuseWrite(decision, { message: describeUnmappedRead(table, unmapped) });
  const plainOf = (field: string): Node => view.ruleOf(field)?.plain ?? TRUE;
  const fields = [...new Set(read.map(({ field }) => field))].filter(
    (field) => !implies(rows, plainOf(field)),
  );
  const shown = all(fields.map(plainOf));
  if (isTrue(shown)) return shown;
  if (!isFalse(shown) && !writer.isNested && !(await anyRow(writer, table, and(rows, not(shown)))))
    return shown;
  throw refuseWrite(decision, {
    message: `You may not choose the rows to ${decision.ruling.action.name} by fields that you cannot read: ${fields.join(', ')}.`,
    fields,
  });
}
