import type { QueryResult } from 'typeorm';
import type { Key } from '../../access/decision/row-store.js';
import type { Requirement, WritePlan } from '../../access/write/plan-write.js';
import { same } from '../../condition/simplify.js';
import { type Bag } from '../../support/objects.js';
import type { ColumnMetadata } from '../internals.js';
import { atomically } from '../connection/transaction.js';
import { joinResults } from './checked-execution.js';
import { Checker, needsDatabase } from './checker.js';
import { isMissingParent } from './check-unstored.js';
import { canRollBack } from './table-engines.js';
import type { InsertStatement, ProposedRow } from './insert-statement.js';
import { byLiteralKey } from './lock-rows.js';
import { evaluateKeys, findMatches, checkProposed, keyOn } from './proposed-rows.js';
import type { ActingWriter } from './writer.js';

/** A row that may be created, if it meets `after` once it is stored. */
export interface AdmittedRow extends ProposedRow {
  readonly after: readonly Requirement[];
}

/** Checks all that can be checked of new rows before they are stored. */
export async function admitRows(
  writer: ActingWriter,
  statement: InsertStatement,
  rows: readonly ProposedRow[],
  plans: readonly WritePlan[],
): Promise<AdmittedRow[]> {
  const distinct = [...new Set(plans)];
  const verdicts = await new Checker(writer).before(
    distinct.map((plan) => ({ ...byLiteralKey(statement.table), keys: [], plan })),
  );
  const remaining = new Map(distinct.map((plan, index) => [plan, verdicts[index][0].after]));
  const admitted = rows.map((row, index) => ({ ...row, after: remaining.get(plans[index])! }));
  if (admitted.some(({ after }) => after.length > 0))
    if (!(await canRollBack(writer, statement.metadata))) await checkProposed(statement, admitted);
  return admitted;
}

/** A row that the rules refuse gets its 403, whether or not its key is taken or its parent missing. */
export async function refusalBehind(
  statement: InsertStatement,
  rows: readonly AdmittedRow[],
  error: unknown,
): Promise<never> {
  const { protection, sideWrites } = statement.writer;
  if (!sideWrites && (protection.dialect.isDuplicate(error) || isMissingParent(error)))
    await checkProposed(statement, rows);
  throw error;
}

export function findIncrementColumn({ metadata }: InsertStatement): ColumnMetadata | undefined {
  return metadata.columns.find(({ generationStrategy }) => generationStrategy === 'increment');
}

/** The keys of rows that MySQL has just stored, where each brought its own or all were counted. */
export async function findInserted(
  statement: InsertStatement,
  rows: readonly ProposedRow[],
  { raw }: QueryResult,
): Promise<(Key | undefined)[]> {
  const { metadata } = statement;
  const counter = findIncrementColumn(statement);
  const first = BigInt(String((raw as Bag).insertId));
  const named = rows.map((row, index) =>
    counter && (rows.length === 1 || statement.cellOf(row, counter) === 'DEFAULT')
      ? { ...row, incrementSql: `${first} + ${index} * @@auto_increment_increment` }
      : row,
  );
  const search = { lock: 'share' } as const;
  const matches = await findMatches(statement, named, [keyOn(metadata.primaryColumns)], search);
  return matches.map((match) => match?.key);
}

/** Splits rows so that the keys which each part reports can be told apart. */
function inParts(
  statement: InsertStatement,
  rows: readonly AdmittedRow[],
  ignores: boolean,
): AdmittedRow[][] {
  const { returnsKeys, builder } = statement;
  const counter = findIncrementColumn(statement);
  const { parameters } = builder.expressionMap;
  const isCounted = (row: ProposedRow): boolean => statement.cellOf(row, counter!) === 'DEFAULT';
  const isGiven = (row: ProposedRow): boolean =>
    Number(parameters[statement.cellOf(row, counter!).slice(1)]) > 0;
  if (!returnsKeys && (ignores || (counter && !rows.every(isCounted) && !rows.every(isGiven))))
    return rows.map((row) => [row]);
  const parts: AdmittedRow[][] = [];
  for (const row of rows) {
    const last = parts.at(-1);
    if (last && (!ignores || isSameCheck(last[0].after, row.after))) last.push(row);
    else parts.push([row]);
  }
  return parts;
}

function isSameCheck(a: readonly Requirement[], b: readonly Requirement[]): boolean {
  return a.length === b.length && a.every(({ holds }, index) => same(holds, b[index].holds));
}

/** Inserts rows, and gives each that was stored with its key. With `ignores`, some may not be. */
export async function insertForKeys(
  statement: InsertStatement,
  rows: readonly AdmittedRow[],
  ignores: boolean,
): Promise<{ result: QueryResult; stored: { row: AdmittedRow; key: Key | undefined }[] }> {
  const results: QueryResult[] = [];
  const stored: { row: AdmittedRow; key: Key | undefined }[] = [];
  const parts = inParts(statement, rows, ignores);
  if (parts.length > 1) statement.writer.sideWrites?.refuse();
  for (const part of parts) {
    const keyed = statement.returnsKeys;
    const { result, keys: returned } = await statement.send(part, { keyed });
    const isIgnored = !keyed && result.affected === 0;
    const keys = keyed || isIgnored ? returned : await findInserted(statement, part, result);
    // The rows of such a part are all asked the same, so it does not matter whose key is whose.
    if (keys.length < part.length && !statement.writer.sideWrites)
      await checkProposed(statement, part);
    keys.forEach((key, index) => stored.push({ row: part[index], key }));
    results.push(result);
  }
  return { result: joinResults(results), stored };
}

/** Inserts rows, each of which must satisfy a `create` grant as it is stored. */
export async function insertRows(
  writer: ActingWriter,
  statement: InsertStatement,
  rows: readonly ProposedRow[],
  plans: readonly WritePlan[],
  ignores: boolean,
): Promise<QueryResult> {
  if (![...new Set(plans)].map(needsDatabase).includes(true))
    return (await statement.send(rows)).result;
  let admitted: readonly AdmittedRow[] = [];
  return atomically(writer.protection, writer.runner, async () => {
    admitted = await admitRows(writer, statement, rows, plans);
    if (admitted.every(({ after }) => after.length === 0))
      return (await statement.send(rows)).result;
    admitted = await evaluateKeys(statement, admitted);
    const { result, stored } = await insertForKeys(statement, admitted, ignores);
    const naming = byLiteralKey(statement.table);
    await new Checker(writer).after(
      stored.map(({ row, key }) => ({ ...naming, key, after: row.after })),
    );
    return result;
  }).catch((error: unknown) => refusalBehind(statement, admitted, error));
}
