import { currentFrame, runWith } from '../../access/decision/context.js';
import { rowClassesOf } from '../../access/ruling/row-classes.js';
import { originOf } from '../../condition/origin.js';
import { isObject, listOf } from '../../support/objects.js';
import { privateSlot } from '../../support/private-slot.js';
import { hasSubscribers } from '../grant.subscriber.js';
import {
  watchingUpdates,
  type Builder,
  type ChangeBuilder,
  type InsertBuilder,
  type Patch,
  type RelationBuilder,
} from '../internals.js';
import { endsOf, Protection } from '../protection.js';
import { executionOf, prepareSql, setExecution, type Execution } from '../statement/execution.js';
import { atomically, inAskedTransaction, withRunner } from '../connection/transaction.js';
import { executeChange } from './execute-change.js';
import { isActing, type Writer } from './writer.js';
import { checkCtes, sideWritesOf, writesInCte } from './cte.js';
import { executeInsert } from './execute-insert.js';
import { changeLinks, pairsOf, writeJunction } from './links.js';
import { executeOnEntity, prepareJunctionEntity } from './mapped-junction.js';
import type { Strictness } from './row-changes.js';
import { outlineOf } from './sent-values.js';
import { mayHoldUnstorable } from './masks.js';

/** Runs a builder as TypeORM would. */
export type RunStatement = (execution?: Execution) => Promise<unknown>;

/** What a save passes, through the frame, to the statements that TypeORM runs for it. */
export interface CheckedSave {
  run?(builder: Builder, run: RunStatement): Promise<unknown>;
}

// Set on the UPDATE of a relation builder, whose rows the caller named one by one.
const strictness = privateSlot<Builder, Strictness>();

/** Runs a write with no check of its own. Tables that it reads are still filtered. */
async function runUnchecked<T>(
  protection: Protection,
  given: Builder,
  execute: (builder: Builder) => Promise<T>,
  execution: Execution = {},
): Promise<T> {
  const builder =
    given.expressionMap.commonTableExpressions.length > 0
      ? await checkCtes(protection, given, execution)
      : given;
  const waiting = prepareSql(protection, () => outlineOf(builder));
  if (waiting) await waiting;
  setExecution(builder, execution);
  try {
    return await execute(builder);
  } finally {
    setExecution(builder, undefined);
  }
}

/** The system's writes are left to TypeORM, unless they could store a mask or trip over a flag. */
function mayStoreTooMuch(protection: Protection, { expressionMap }: Builder): boolean {
  const { mainAlias, valuesSet, queryType, onUpdate } = expressionMap;
  const valueSets = listOf<unknown>(valuesSet).filter(isObject);
  const rowClasses = rowClassesOf(protection.registry, protection.tableOf(mainAlias!.metadata));
  if (queryType === 'insert' && !onUpdate)
    return valueSets.some((values) => originOf(values)?.masks);
  return mayHoldUnstorable(rowClasses, valueSets);
}

async function runWrite(
  protection: Protection,
  builder: Builder,
  execute: (builder: Builder) => Promise<unknown>,
): Promise<unknown> {
  const { mainAlias, queryType, useTransaction } = builder.expressionMap;
  const metadata = mainAlias?.hasMetadata ? mainAlias.metadata : undefined;
  const mapped = protection.getJunctionEntity(metadata);
  if (!metadata || !(mapped || protection.guards(metadata)))
    return runUnchecked(protection, builder, execute);
  const frame = currentFrame();
  if (frame.checked) {
    const run: RunStatement = (execution) => runUnchecked(protection, builder, execute, execution);
    return (frame.checked as CheckedSave).run?.(builder, run) ?? run();
  }
  const acting = protection.acting(mapped ?? metadata, frame);
  const hasSideWrites = writesInCte(protection, builder);
  if (!acting && (mapped || hasSideWrites || !mayStoreTooMuch(protection, builder)))
    return runUnchecked(protection, builder, execute);
  const sideWrites =
    acting && hasSideWrites ? sideWritesOf(protection, acting, metadata) : undefined;

  await prepareSql(protection, () => outlineOf(builder));
  return withRunner(protection, builder.queryRunner, (runner) => {
    const writer: Writer = { protection, runner, acting, sideWrites };
    const write = (): Promise<unknown> => {
      if (isActing(writer) && mapped) return executeOnEntity(writer, builder, 'none');
      if (isActing(writer) && endsOf(metadata).length > 0)
        return writeJunction(writer, builder as ChangeBuilder);
      return queryType === 'insert'
        ? executeInsert(writer, builder as InsertBuilder)
        : executeChange(writer, builder as ChangeBuilder, strictness.get(builder) ?? 'none');
    };
    if (useTransaction) return inAskedTransaction(protection, runner, write);
    return write();
  });
}

function onRunner(builder: RelationBuilder, writer: Writer): RelationBuilder {
  return Object.assign(builder.clone(), { queryRunner: writer.runner });
}

const changeRelation = (method: 'add' | 'remove' | 'set'): Patch<RelationBuilder, 'add'> =>
  async function (original, value) {
    const protection = Protection.of(this);
    const { of, relationMetadata: relation } = this.expressionMap;
    const junction = relation.junctionEntityMetadata;
    const acting =
      junction && of && method !== 'set' && protection?.guardsLinks(junction)
        ? protection.acting(junction)
        : undefined;
    if (!protection) return original.call(this, value);
    if (!acting)
      return original.call(
        watchingUpdates(this, (update) => strictness.set(update, 'readable')),
        value,
      );
    const pairs = pairsOf(of, value);
    if (pairs.length === 0) return undefined;
    const mapped = protection.getJunctionEntity(junction);
    if (mapped) await prepareJunctionEntity({ protection, acting }, mapped);
    return withRunner(protection, this.queryRunner, (runner) => {
      const writer = { protection, runner, acting };
      // TypeORM names the table, which may resolve to the junction or to the entity that maps it.
      const checked: CheckedSave = mapped
        ? { run: (builder) => executeOnEntity(writer, builder, 'readable') }
        : {};
      return changeLinks(writer, relation, pairs, method === 'remove', () =>
        runWith({ system: true, checked }, () => original.call(onRunner(this, writer), value)),
      );
    });
  };

export const add = changeRelation('add');
export const remove = changeRelation('remove');
export const set = changeRelation('set');

export const addAndRemove: Patch<RelationBuilder, 'addAndRemove'> = function (
  original,
  added,
  removed,
) {
  const protection = Protection.of(this);
  if (!protection || !currentFrame().session) return original.call(this, added, removed);
  return withRunner(protection, this.queryRunner, (runner) =>
    atomically(
      protection,
      runner,
      () =>
        original.call(onRunner(this, { protection, runner, acting: undefined }), added, removed),
      () => !hasSubscribers(protection.dataSource),
    ),
  );
};

export const execute: Patch<Builder, 'execute'> = function (original) {
  const protection = Protection.of(this);
  if (!protection || executionOf(this)?.ready) return original.call(this);
  return runWrite(protection, this, (builder) => original.call(builder));
};
