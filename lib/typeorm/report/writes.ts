import type { EntityMetadata, InsertResult, ObjectLiteral, QueryRunner } from 'typeorm';
import { currentFrame } from '../../access/decision/context.js';
import { isLeftOut } from '../../access/decision/defaults.js';
import { keyOf, type Key } from '../../access/decision/row-store.js';
import { AS_SYSTEM, countOf } from '../../access/report-mode.js';
import { exactRowClass, rowClassesOf } from '../../access/ruling/row-classes.js';
import type { Assignment } from '../../access/write/change.js';
import { decisionsOn, prepareWrite } from '../../access/write/plan-write.js';
import type { Column } from '../../condition/schema.js';
import { isTrue } from '../../condition/tree.js';
import { isObject } from '../../support/objects.js';
import { privateSlot } from '../../support/private-slot.js';
import {
  asBuilder,
  type Builder,
  type ChangeBuilder,
  type ColumnMetadata,
  type InsertBuilder,
  type Patch,
  type RelationBuilder,
  type Runner,
} from '../internals.js';
import { endsOf, Protection } from '../protection.js';
import { uniqueKeys } from '../sql/indexes.js';
import { executionOf } from '../statement/execution.js';
import { withRunner } from '../connection/transaction.js';
import { insertedValues, leftToDatabase, updatedValues } from '../write/assignments.js';
import { ChangeStatement } from '../write/change-statement.js';
import { conditionOf, type Written } from '../write/checker.js';
import { checkClear } from '../write/clear.js';
import { assignmentsOf } from '../write/create-plans.js';
import { namesOneRow } from '../write/criteria.js';
import { defaultsFor } from '../write/fill-defaults.js';
import {
  checkLinks,
  findWrittenRelation,
  keyedPairs,
  pairOf,
  pairsOf,
  toJunctionRow,
  visibleLinks,
} from '../write/links.js';
import { builderFor, byLiteralKey, selectKeys } from '../write/lock-rows.js';
import { retargetBuilder } from '../write/mapped-junction.js';
import { overwritesOnlyKey } from '../write/proposed-rows.js';
import {
  changedColumns,
  RowChanges,
  type StoredRow,
  type Strictness,
} from '../write/row-changes.js';
import type { ActingWriter } from '../write/writer.js';
import { foresee, hasSayIn, review, type Intended } from './foresee.js';
import { rawQuery } from './reads.js';
import { noteReadsOfWrite } from './reads-of-writes.js';
import { Rehearsal, type WatchedFrame } from './rehearsal.js';

/** Checks a write that is about to be sent. Gives the rows to ask about once it has its result. */
type Check = (writer: ActingWriter) => Promise<(result: unknown) => readonly Written[]>;

// Each row of an upsert costs a question.
const MAX_UPSERTED = 100;

/** By builder, and then by the list of its statement's parameters: what runs just before that is sent. */
const beforeSending = privateSlot<
  object,
  ((runner: QueryRunner) => Promise<unknown>) | undefined
>();

const lastSent = privateSlot<Builder, string>();

function checkChange(rehearsal: Rehearsal, builder: ChangeBuilder, given?: Strictness): Check {
  const { protection, acting } = rehearsal;
  const { mainAlias, queryType, valuesSet } = builder.expressionMap;
  const { metadata } = mainAlias!;
  const table = protection.tableOf(metadata, acting);
  const values = queryType === 'update' && isObject(valuesSet) ? valuesSet : {};
  const written = updatedValues(builder, metadata, table, values);
  return async (writer) => {
    const statement = new ChangeStatement(writer, builder.clone());
    statement.read(written, await statement.admit());
    const { assignments, decisions } = statement;
    const needsRows = statement.needsRows(assignments);
    const plan = needsRows ? undefined : statement.plan(writer, assignments);
    if (plan && isTrue(conditionOf(plan)) && plan.after.length === 0) return () => [];
    const naming = byLiteralKey(table);
    const keys = await selectKeys(writer, statement.selector(), naming);
    const found = keys.map((key): StoredRow => ({ key, assignments }));
    const strictness = given ?? (namesOneRow(protection, builder, metadata) ? 'readable' : 'none');
    const rows = await statement.check(
      needsRows ? await statement.load(found) : found,
      strictness,
      builder,
    );
    const lost = keys.length - rows.length;
    const { resource, action } = decisions.find(Boolean)?.ruling ?? {};
    if (lost > 0 && rehearsal.resourceOf(metadata)) {
      rehearsal.note({
        kind: 'write',
        decision: 'filter',
        resource: resource!.name,
        action: action!.name,
        rows: lost,
        reason: `This ${action!.name} of ${resource!.name} would leave out ${lost} of its ${countOf(keys.length)}.`,
        fix: `If it must reach every row, ${AS_SYSTEM}. If the caller should, grant it.`,
      });
    }
    const moves = changedColumns(assignments).some(({ primary }) => primary);
    return () => (moves ? [] : rows.map(({ key, after = [] }) => ({ ...naming, key, after })));
  };
}

/** The keys on which an upsert's rows can clash. MySQL takes any, whatever was named. */
function conflictKeys({ dialect }: Protection, builder: InsertBuilder): ColumnMetadata[][] {
  const { mainAlias, onUpdate } = builder.expressionMap;
  const { metadata } = mainAlias!;
  const { conflict } = onUpdate;
  if (dialect.name === 'mysql' || !conflict?.length) return uniqueKeys(metadata);
  if (Array.isArray(conflict))
    return [metadata.columns.filter(({ databaseName }) => conflict.includes(databaseName))];
  const constraint = metadata.uniques.find(({ name }) => name === conflict);
  return constraint ? [constraint.columns] : uniqueKeys(metadata);
}

/** The stored row that an upsert would overwrite with these values, if there is one. */
async function findClash(
  writer: ActingWriter,
  builder: InsertBuilder,
  values: object,
): Promise<{ key: Key; keyColumns: ColumnMetadata[] } | undefined> {
  const { protection, acting } = writer;
  const table = protection.tableOf(builder.expressionMap.mainAlias!.metadata, acting);
  const naming = byLiteralKey(table);
  for (const columns of conflictKeys(protection, builder)) {
    if (columns.some((column) => (column.getEntityValue(values) ?? null) === null)) continue;
    const where = {};
    for (const column of columns) column.setEntityValue(where, column.getEntityValue(values));
    const [key] = await selectKeys(writer, builderFor(writer, table, where), naming);
    if (key) return { key, keyColumns: columns };
  }
  return undefined;
}

function checkInsert({ protection, acting }: Rehearsal, builder: InsertBuilder): Check {
  const { mainAlias, onUpdate, insertFromSelect } = builder.expressionMap;
  const table = protection.tableOf(mainAlias!.metadata, acting);
  const { registry } = acting!.caller;
  const columns = builder.getInsertedColumns();
  const overwritten = columns.filter(({ databaseName }) =>
    onUpdate?.overwrite?.includes(databaseName),
  );
  if (insertFromSelect) throw new Error('The rows of an INSERT … SELECT are not rehearsed.');
  const valueSets = builder.getValueSets().slice(0, onUpdate ? MAX_UPSERTED : undefined);
  const given = valueSets.map((values): Map<Column, unknown> =>
    insertedValues(columns, table, values),
  );
  return async (writer) => {
    const intended: Intended[] = [];
    const changes = new RowChanges(writer, mainAlias!.metadata, 'update');
    const { caller, frame } = writer.acting;
    const rowClasses = exactRowClass(registry, table);
    if (overwritten.length > 0) await changes.prepare([]);
    await prepareWrite(caller, frame, { type: 'create', rowClasses, assignments: [] });
    const mayCreate = decisionsOn(caller, frame, rowClasses, 'create').every(
      (decision) => decision?.possible ?? true,
    );
    const idleIndexes = new Set<number>();
    for (const [index, values] of valueSets.entries()) {
      const clash = overwritten.length > 0 ? await findClash(writer, builder, values) : undefined;
      // An upsert that changes nothing needs only one of the two actions.
      const isIdle = clash && mayCreate && overwritesOnlyKey(writer, overwritten, clash.keyColumns);
      const key = isIdle ? undefined : clash?.key;
      if (isIdle) idleIndexes.add(index);
      const defaults = key
        ? []
        : defaultsFor(writer, table).filter(({ column }) => isLeftOut(column, values));
      const row = { values, given: given[index], defaults };
      let own: readonly Assignment[] = assignmentsOf(
        writer,
        table,
        key ? overwritten : columns,
        row,
      );
      let original: object | undefined;
      if (key && changes.needsRows(own))
        [{ assignments: own, original }] = await changes.load<StoredRow>([
          { key, assignments: own },
        ]);
      const change = key
        ? {
            type: 'update' as const,
            rowClasses: rowClassesOf(registry, table),
            assignments: own,
            original,
          }
        : {
            type: 'create' as const,
            rowClasses,
            assignments: [...own, ...leftToDatabase(protection, table)],
          };
      intended.push({ table, change, key, literal: key && true });
    }
    const rows = await foresee(writer, intended);
    return (result) =>
      rows.map((row, index) => ({
        ...row,
        after: idleIndexes.has(index) ? [] : row.after,
        key:
          row.key ??
          keyOf(table.primary, (result as InsertResult | undefined)?.identifiers[index] ?? {}) ??
          keyOf(table.primary, valueSets[index]),
      }));
  };
}

function checkJunction(rehearsal: Rehearsal, builder: Builder): Check {
  const { mainAlias, queryType } = builder.expressionMap;
  const resource = rehearsal.resourceOf(mainAlias!.metadata)?.name;
  const about = { kind: 'write', resource, action: 'update' } as const;
  const fix = `Use save() or relation().add() and remove(), or ${AS_SYSTEM}.`;
  return async (writer) => {
    const relation = await findWrittenRelation(writer, builder);
    let rows: Written[] = [];
    if (!relation) {
      const reason = `This write to the links of ${resource} would be refused, because it cannot be checked.`;
      rehearsal.note({ ...about, decision: 'deny', reason, fix });
    } else if (queryType === 'insert') {
      const pairs = (builder as InsertBuilder).getValueSets().map((row) => pairOf(relation, row));
      rows = await checkLinks(writer, relation, keyedPairs(writer, relation, pairs), false);
    } else {
      const selector = builder.clone() as ChangeBuilder;
      const { columns, keyed } = await visibleLinks(writer, relation, selector);
      const table = writer.protection.tableOf(mainAlias!.metadata, writer.acting);
      const { length } = await selectKeys(writer, selector, { table, columns });
      rows = await checkLinks(writer, relation, keyed, true);
      const lost = length - keyed.length;
      const reason = `This delete of links of ${resource} would leave out ${lost} of its ${countOf(length)}.`;
      if (lost > 0) rehearsal.note({ ...about, decision: 'filter', rows: lost, reason, fix });
    }
    return () => rows;
  };
}

function checkOf(rehearsal: Rehearsal, builder: Builder, strictness?: Strictness): Check {
  const { mainAlias, queryType, commonTableExpressions } = builder.expressionMap;
  // It may write, and so must not run twice.
  if (commonTableExpressions.length > 0)
    throw new Error('A write with a common table expression is not rehearsed.');
  const entity = rehearsal.protection.getJunctionEntity(mainAlias!.metadata);
  if (entity)
    return (writer) =>
      checkOf(rehearsal, retargetBuilder(writer, builder, entity), strictness)(writer);
  if (endsOf(mainAlias!.metadata).length > 0) return checkJunction(rehearsal, builder);
  return queryType === 'insert'
    ? checkInsert(rehearsal, builder as InsertBuilder)
    : checkChange(rehearsal, builder as ChangeBuilder, strictness);
}

/** Checks links that are about to be added or `removed`, as rows of the entity that maps their junction. */
export async function checkMappedLinks(
  rehearsal: Rehearsal,
  writer: ActingWriter,
  junction: EntityMetadata,
  rows: ObjectLiteral[],
  removed: Strictness | false,
): Promise<readonly Written[]> {
  if (rows.length === 0 || !writer.protection.getJunctionEntity(junction)) return [];
  const source = writer.protection.dataSource.createQueryBuilder();
  const builder = removed
    ? source.delete().from(junction.target).where(rows)
    : source.insert().into(junction.target).values(rows);
  return (await checkOf(rehearsal, asBuilder(builder), removed || undefined)(writer))(undefined);
}

/** Runs a write between its two checks. `schedule` says when the first is due. */
function watch<T>(
  rehearsal: Rehearsal,
  builder: Builder,
  prepare: () => Check,
  call: (runCheck: (runner?: QueryRunner) => Promise<unknown>) => Promise<T>,
): Promise<T> {
  const onRunner = <R>(
    given: QueryRunner | undefined,
    work: (writer: ActingWriter) => Promise<R>,
  ): Promise<R | undefined> =>
    rehearsal.attempt(() =>
      withRunner(rehearsal.protection, given, (runner) => work(rehearsal.writerOn(runner))),
    );
  return rehearsal.around(rehearsal.watching('write'), async () => {
    const check = await rehearsal.attempt(prepare);
    let writtenBy: Awaited<ReturnType<Check>> | undefined;
    const result = await call(async (runner = builder.queryRunner) => {
      writtenBy = check && (await onRunner(runner, check));
    });
    if (writtenBy)
      await onRunner(builder.queryRunner, (writer) => review(writer, writtenBy!(result)));
    return result;
  });
}

function watchWrite<T>(rehearsal: Rehearsal, builder: Builder, call: () => Promise<T>): Promise<T> {
  const { metadata } = builder.expressionMap.mainAlias!;
  if (!rehearsal.acting) {
    const resource = rehearsal.resourceOf(metadata);
    if (resource) rehearsal.noteNoCaller('write', resource);
    return call();
  }
  const isGuarded = Protection.of(builder)!.guards(metadata);
  return watch(
    rehearsal,
    builder,
    () => checkOf(rehearsal, builder),
    async (runCheck) => {
      // Listeners come first, unless the write is an enforced one, which sends a copy of the builder.
      if (isGuarded) await runCheck();
      else beforeSending.set(builder, runCheck);
      return call().finally(() => beforeSending.set(builder, undefined));
    },
  );
}

export const execute: Patch<Builder, 'execute'> = function (original) {
  const rehearsal = executionOf(this) ? undefined : Rehearsal.of(this);
  if (!rehearsal) return original.call(this);
  const { mainAlias } = this.expressionMap;
  const isJudged = mainAlias?.hasMetadata && hasSayIn(rehearsal, mainAlias.metadata);
  const call = async (): Promise<unknown> => {
    const result = await original.call(this);
    await rehearsal.attempt(() => noteReadsOfWrite(rehearsal, this, lastSent.get(this)));
    return result;
  };
  return rehearsal.around(rehearsal.watching('write'), () =>
    isJudged ? watchWrite(rehearsal, this, call) : call(),
  );
};

export const getQueryAndParameters: Patch<Builder, 'getQueryAndParameters'> = function (original) {
  const statement = original.call(this);
  if ((currentFrame() as WatchedFrame).within === 'write') lastSent.set(this, statement[0]);
  const runCheck = beforeSending.get(this);
  if (runCheck) beforeSending.set(statement[1], runCheck);
  return statement;
};

export const query: Patch<Runner, 'query'> = function (original, sql, parameters, ...rest) {
  const runCheck = isObject(parameters) ? beforeSending.get(parameters) : undefined;
  const send = (): Promise<unknown> => rawQuery.call(this, original, sql, parameters, ...rest);
  if (!runCheck) return send();
  beforeSending.set(parameters as object, undefined);
  return runCheck(this as unknown as QueryRunner).then(send);
};

const changeRelation = (removed: boolean): Patch<RelationBuilder, 'add'> =>
  function (original, value) {
    const rehearsal = Rehearsal.of(this);
    const { of, relationMetadata: relation } = this.expressionMap;
    const junction = of ? relation.junctionEntityMetadata : undefined;
    const resource = junction && rehearsal?.resourceOf(junction);
    if (!rehearsal) return original.call(this, value);
    if (!resource) return rehearsal.around(rehearsal.watching(), () => original.call(this, value));
    if (!rehearsal.acting) rehearsal.noteNoCaller('write', resource);
    const check: Check = async (writer) => {
      const pairs = pairsOf(of, value);
      const ends = await checkLinks(writer, relation, keyedPairs(writer, relation, pairs), removed);
      const rows = pairs.map((pair) => toJunctionRow(relation, pair));
      const links = await checkMappedLinks(
        rehearsal,
        writer,
        junction,
        rows,
        removed && 'readable',
      );
      return () => [...ends, ...links];
    };
    return watch(
      rehearsal,
      this,
      () => check,
      async (runCheck) => {
        if (rehearsal.acting) await runCheck();
        return original.call(this, value);
      },
    );
  };

export const add = changeRelation(false);
export const remove = changeRelation(true);

export const clearTable: Patch<Runner, 'clearTable'> = function (original, path, options) {
  const rehearsal = Rehearsal.of(this);
  const metadata = rehearsal?.protection.entities.find(({ tablePath }) => tablePath === path);
  const resource = metadata && rehearsal!.resourceOf(metadata);
  if (!rehearsal || !resource) return original.call(this, path, options);
  return rehearsal.around(rehearsal.outer, async () => {
    if (!rehearsal.acting) rehearsal.noteNoCaller('write', resource);
    else
      await rehearsal.attempt(() =>
        checkClear(rehearsal.protection, path, options?.cascade === true),
      );
    return original.call(this, path, options);
  });
};
