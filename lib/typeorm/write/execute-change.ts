import type { QueryResult, UpdateResult } from 'typeorm';
import { keysCondition } from '../../access/decision/row-store.js';
import { readableView } from '../../access/decision/view.js';
import type { WritePlan } from '../../access/write/plan-write.js';
import { TRUE, type Node } from '../../condition/tree.js';
import { groupBy } from '../../support/objects.js';
import type { ChangeBuilder } from '../internals.js';
import { atomically, keepingLocks, singly } from '../connection/transaction.js';
import { ChangeStatement } from './change-statement.js';
import { ChangedRows } from './changed-rows.js';
import { joinResults } from './checked-execution.js';
import { runChecked } from './run-checked.js';
import {
  Checker,
  conditionOf,
  fitsInOneStatement,
  hideMissingParent,
  refuseIfHopeless,
  type Written,
} from './checker.js';
import { areCriteriaRepeatable, namesOneRow } from './criteria.js';
import { canRollBack, withTableLock } from './table-engines.js';
import { builderFor, byLiteralKey, lockParents, selectKeys } from './lock-rows.js';
import { concealReloaded, recordOf, showsWhatIsWritten } from './reloaded.js';
import { changedColumns, type StoredRow, type Strictness } from './row-changes.js';
import { guardFor, isWitnessed, partsReadingParents, withLockedParents } from './witnessed-rule.js';
import { isActing, notifierOf, type ActingWriter, type Writer } from './writer.js';
import { readWithoutSnapshot } from '../connection/snapshot.js';

/** The check rides in the WHERE clause. Only a miss on a primary key has to be looked into. */
async function writeInOneStatement(
  writer: ActingWriter,
  statement: ChangeStatement,
  plan: WritePlan,
): Promise<QueryResult> {
  const { builder, table, metadata } = statement;
  const result = await statement.send(conditionOf(plan));
  if (result.affected || !namesOneRow(writer.protection, builder, metadata)) return result;
  const lookup = builder.clone();
  lookup.expressionMap.commonTableExpressions = [];
  const naming = byLiteralKey(table);
  const keys = await readWithoutSnapshot(writer.runner, (lock) =>
    selectKeys({ ...writer, sideWrites: undefined }, lookup, naming, TRUE, lock),
  );
  const refusal = await new Checker(writer).refusalOf({ ...naming, plan }, keys, false);
  if (refusal) throw refusal;
  return result;
}

/** Sends the statement for rows that are locked and permitted. */
async function sendFor(
  statement: ChangeStatement,
  rows: readonly StoredRow[],
): Promise<QueryResult> {
  const { builder, table } = statement;
  const { expressionMap } = builder;
  const { wheres } = expressionMap;
  // A value may be the mask of what one row holds, and news to another.
  const masksIn = ({ assignments }: StoredRow): string =>
    assignments.map(({ masks }) => (masks ? 1 : 0)).join('');
  const groups = rows.length === 0 ? [[]] : [...groupBy(rows, masksIn).values()];
  const results: QueryResult[] = [];
  if (!areCriteriaRepeatable(statement.writer.protection, builder)) expressionMap.wheres = [];
  try {
    for (const group of groups) {
      const named = keysCondition({ ...byLiteralKey(table), keys: group.map(({ key }) => key) });
      results.push(await statement.send(named, group[0]?.assignments));
    }
  } finally {
    expressionMap.wheres = wheres;
  }
  return joinResults(results);
}

/** The locking read that finds the rows also holds what permits them, which only MySQL's does. */
async function writeFound(statement: ChangeStatement, rule: Node): Promise<QueryResult> {
  const { writer, builder, table, assignments } = statement;
  const onParents = partsReadingParents(writer.protection, rule);
  const local = statement.dependsOnOrder
    ? undefined
    : await withLockedParents(writer, builder, rule, onParents);
  if (local) return statement.send(local);
  const selector = statement.selector();
  await lockParents(writer, table, onParents, rule, selector);
  const lock = statement.lockUnder(rule);
  const keys = await selectKeys(writer, selector, byLiteralKey(table), rule, lock);
  return sendFor(
    statement,
    keys.map((key) => ({ key, assignments })),
  );
}

/**
 * Locks the rows that the criteria select, checks them, sends the statement, and checks again.
 * `missed` is the result of an attempt that changed nothing.
 */
async function writeLocked(
  statement: ChangeStatement,
  strictness: Strictness,
  missed?: QueryResult,
): Promise<QueryResult> {
  const { writer, builder, table, assignments, possible, type } = statement;
  const naming = byLiteralKey(table);
  const candidates = strictness === 'none' ? possible : TRUE;
  const selector = statement.selector();
  await lockParents(writer, table, possible, candidates, selector);
  const lock = statement.lockUnder(possible);
  const keys = await selectKeys(writer, selector, naming, candidates, lock);
  let found: StoredRow[] = keys.map((key) => ({ key, assignments }));
  if (statement.needsRows(assignments)) found = await statement.load(found);
  const rows = await statement.check(found, strictness, builder);
  if (missed && rows.length === 0) return missed;
  const open = rows.filter(({ after }) => after?.length);
  if (!isActing(writer) || open.length === 0 || type === 'delete') return sendFor(statement, rows);

  const moves = changedColumns(assignments).some(({ primary }) => primary);
  const groups = [...groupBy(open, ({ after }) => after!)];
  const moved: Node[] = [];
  for (const [, group] of moves ? groups : []) {
    const stored = { ...naming, keys: group.map(({ key }) => key) };
    moved.push(await new ChangedRows(writer, builder, stored, assignments).whereAfter());
  }
  const result = await sendFor(statement, rows).catch((error: unknown) => {
    throw hideMissingParent(error, open);
  });
  const written: Written[] = [];
  for (const [index, [after, group]] of groups.entries()) {
    const now = moves
      ? await selectKeys(writer, builderFor(writer, table), naming, moved[index], 'share')
      : group.map(({ key }) => key);
    group.forEach((_row, position) => written.push({ ...naming, key: now[position], after }));
  }
  await new Checker(writer).after(written);
  return result;
}

async function write(statement: ChangeStatement, given: Strictness): Promise<QueryResult> {
  const { writer, builder, table, metadata, assignments, shown = TRUE } = statement;
  const { protection, runner } = writer;
  let namesOne: boolean | undefined;
  const isOneRow = (): boolean => (namesOne ??= namesOneRow(protection, builder, metadata));
  let missed: QueryResult | undefined;
  let found: Node | undefined;
  if (!statement.needsRows(assignments)) {
    if (!isActing(writer)) return statement.send(TRUE);
    const plan = statement.plan(writer, assignments);
    refuseIfHopeless(plan);
    // With several rows, one that fails a requirement has to refuse them all, which one statement cannot do.
    const onlyFilters =
      given === 'none' && plan.after.length === 0 && (plan.before.length === 0 || isOneRow());
    if (onlyFilters && fitsInOneStatement(plan)) {
      const work = (): Promise<QueryResult> => writeInOneStatement(writer, statement, plan);
      return writer.sideWrites ? atomically(protection, runner, work) : work();
    }
    const rule = conditionOf(plan);
    if (onlyFilters && !writer.sideWrites && isWitnessed(rule, table)) {
      const lock = statement.lockUnder(rule);
      const guard = guardFor(protection, statement.builder, table, { rule, shown, lock });
      missed = guard && (await singly(protection, runner, () => statement.send(guard)));
      // Only a miss on a primary key has to be looked into.
      if (missed && (missed.affected || !isOneRow())) return missed;
      if (protection.dialect.name === 'mysql' && !isOneRow()) found = rule;
    }
  }
  const strictness = given === 'none' && isOneRow() ? 'readable' : given;
  const work = (): Promise<QueryResult> =>
    found
      ? keepingLocks(protection, runner, () => writeFound(statement, found))
      : atomically(protection, runner, () => writeLocked(statement, strictness, missed));
  return (await canRollBack(writer, metadata)) ? work() : withTableLock(writer, metadata, work);
}

/** Takes out of the entities of `whereEntity` what TypeORM read back, where the caller may not see it. */
async function conceal(statement: ChangeStatement, result: UpdateResult): Promise<void> {
  const { writer, table } = statement;
  const { updateEntity, whereEntities, returning } = statement.builder.expressionMap;
  if (!isActing(writer) || !updateEntity || whereEntities.length === 0) return;
  const reloaded = [...table.columns.values()].filter(({ managed, hasProperty }) =>
    // TypeORM merges all that comes back, even the NULL that stands for a hidden value.
    returning
      ? hasProperty
      : managed === 'updated' || managed === 'derived' || managed === 'deleted',
  );
  const view = readableView(writer.acting.caller, writer.acting.frame, table);
  if (!table.inheritance && showsWhatIsWritten(view, statement.decisions[0], reloaded)) return;
  const rows = whereEntities.map((values, index) => ({
    record: () => recordOf(table.primary.map((column) => [column, column.read(values)])),
    values,
    generated: result.generatedMaps[index],
    raw: (result.raw as unknown[] | undefined)?.[index],
  }));
  await concealReloaded(writer, table, reloaded, rows);
}

/** The whole of `execute()` for a write by criteria. Listeners run as the caller, and before the check. */
export async function executeChange(
  writer: Writer,
  builder: ChangeBuilder,
  strictness: Strictness,
): Promise<UpdateResult> {
  const statement = new ChangeStatement(writer, builder.clone());
  const notify = notifierOf(writer, builder);
  const given = await statement.admit();
  if (notify) await notify('Before');
  statement.read(given, notify ? await statement.admit() : given);
  const result = await runChecked<UpdateResult>(
    writer,
    statement.builder,
    statement.fragments,
    () => write(statement, strictness),
  );
  await conceal(statement, result);
  if (notify) await notify('After');
  return result;
}
