import type { EntityMetadata, QueryResult } from 'typeorm';
import type { Link } from '../../access/write/change.js';
import { refuseWrite } from '../../access/refusal.js';
import { keysCondition, keyText, type Key } from '../../access/decision/row-store.js';
import { unnarrowed } from '../../access/decision/context.js';
import { rowClassesOf } from '../../access/ruling/row-classes.js';
import { planWrite, prepareWrite } from '../../access/write/plan-write.js';
import { rootOf, type Column } from '../../condition/schema.js';
import { groupBy, isObject } from '../../support/objects.js';
import { hasSubscribers } from '../grant.subscriber.js';
import type {
  Builder,
  ChangeBuilder,
  ColumnMetadata,
  InsertBuilder,
  RelationMetadata,
} from '../internals.js';
import type { Protection } from '../protection.js';
import { refuseStatement } from '../raw-guard.js';
import { sidesOf } from '../sql/related-rows.js';
import { chunksOf } from '../sql-store.js';
import type { Fragment } from '../statement/expansion.js';
import { readSite, siteId, type Site } from '../statement/markers.js';
import { prepareSites, viewOfSite } from '../statement/site-view.js';
import { atomically } from '../connection/transaction.js';
import { Checker, refuseIfHopeless, type Written } from './checker.js';
import { notifierOf, type ActingWriter } from './writer.js';
import { selectKeys } from './lock-rows.js';
import { joinResults, sendGuarded } from './checked-execution.js';
import { ConflictClause } from './conflict-clause.js';
import { InsertStatement } from './insert-statement.js';
import { overwritesOnlyKey } from './proposed-rows.js';
import { runChecked } from './run-checked.js';

/** A link, as the row being changed and the other one: entities, id maps or bare ids. */
export interface Pair {
  readonly near: unknown;
  readonly far: unknown;
}

/** The row at one end of a link. */
interface End {
  readonly columns: Column[];
  readonly key: Key | undefined;
}

interface KeyedPair {
  readonly near: End;
  readonly far: End;
}

function referencedColumns(
  { protection, acting }: Omit<ActingWriter, 'runner'>,
  entity: EntityMetadata,
  side: readonly ColumnMetadata[],
): Column[] {
  const table = protection.tableOf(entity, acting);
  return side.map(({ referencedColumn }) => table.columns.get(referencedColumn!.propertyPath)!);
}

/** The columns that one side of a junction refers to, with the key that `row` has in them. */
export function referencedKey(
  writer: Omit<ActingWriter, 'runner'>,
  entity: EntityMetadata,
  side: readonly ColumnMetadata[],
  row: unknown,
): End {
  const columns = referencedColumns(writer, entity, side);
  const isRecord = isObject(row) && !(row instanceof Date) && !ArrayBuffer.isView(row);
  const key = columns.map((column) => {
    const value = isRecord ? column.read(row) : row;
    // TypeORM runs no transformer on a junction's columns, so a plain value names a row as it is stored.
    return isObject(value) ? column.cast(value) : column.castStored(value);
  });
  return { columns, key: key.includes(undefined) || key.includes(null) ? undefined : (key as Key) };
}

/** Every link between some rows and some others. */
export function pairsOf(rows: unknown, others: unknown): Pair[] {
  return [rows].flat().flatMap((near) => [others].flat().map((far) => ({ near, far })));
}

export function keyedPairs(
  writer: ActingWriter,
  metadata: RelationMetadata,
  pairs: readonly Pair[],
): KeyedPair[] {
  const [near, far] = sidesOf(metadata);
  const keyed = pairs.map((pair) => ({
    near: referencedKey(writer, metadata.entityMetadata, near, pair.near),
    far: referencedKey(writer, metadata.inverseEntityMetadata, far, pair.far),
  }));
  if (keyed.every((pair) => pair.near.key && pair.far.key)) return keyed;
  throw refuseStatement(
    writer.acting,
    metadata.entityMetadata,
    `A link of ${metadata.propertyPath} names a row by something that is not a valid key.`,
  );
}

/**
 * Making or removing a link needs `update` on the row being changed, and `read` on the other. Gives
 * what remains to be asked afterwards.
 */
export async function checkLinks(
  writer: ActingWriter,
  metadata: RelationMetadata,
  keyed: readonly KeyedPair[],
  removed: boolean,
): Promise<Written[]> {
  const { protection, acting } = writer;
  const relation = protection.relationOf(metadata, acting);
  const { table } = relation;
  const checker = new Checker(writer);
  const batches = [];
  for (const group of groupBy(keyed, (pair) => keyText(pair.near.key!)).values()) {
    const links = group.map((pair): Link => ({ relation, ...pair.far, removed, from: pair.near }));
    const change = {
      type: 'update',
      rowClasses: rowClassesOf(acting.caller.registry, table),
      assignments: [],
      links,
      alsoWritten: new Set([rootOf(relation.target)]),
    } as const;
    await prepareWrite(acting.caller, acting.frame, change);
    const plan = planWrite(acting.caller, acting.frame, change);
    refuseIfHopeless(plan);
    batches.push({ table, columns: group[0].near.columns, keys: [group[0].near.key!], plan });
  }
  const verdicts = await checker.before(batches);
  for (const [index, batch] of batches.entries()) {
    if (verdicts[index][0].permitted || !batch.plan.decision) continue;
    throw (await checker.refusalOf(batch, batch.keys, true)) ?? refuseWrite(batch.plan.decision);
  }
  return batches.map((batch, index) => ({
    ...batch,
    key: batch.keys[0],
    after: verdicts[index][0].after,
  }));
}

/** Runs `write`, which makes or removes these links, if the caller may. */
export function changeLinks<T>(
  writer: ActingWriter,
  metadata: RelationMetadata,
  pairs: readonly Pair[],
  removed: boolean,
  write: () => Promise<T>,
): Promise<T> {
  return changeKeyedLinks(writer, metadata, keyedPairs(writer, metadata, pairs), removed, write);
}

function changeKeyedLinks<T>(
  writer: ActingWriter,
  metadata: RelationMetadata,
  keyed: readonly KeyedPair[],
  removed: boolean,
  write: () => Promise<T>,
): Promise<T> {
  const { protection, runner } = writer;
  // Subscribers hear of the write, and must not hear of it twice.
  let isHeard = false;
  const work = async (): Promise<T> => {
    const written = await checkLinks(writer, metadata, keyed, removed);
    isHeard = hasSubscribers(protection.dataSource);
    const result = await write();
    await new Checker(writer).after(written);
    return result;
  };
  return atomically(protection, runner, work, () => !isHeard);
}

function owningRelation(
  protection: Protection,
  junction: EntityMetadata,
): RelationMetadata | undefined {
  return protection.entities
    .flatMap(({ relations }) => relations)
    .find(
      ({ isOwning, junctionEntityMetadata }) => isOwning && junctionEntityMetadata === junction,
    );
}

/** The link that a row of a junction table stands for. */
export function pairOf(relation: RelationMetadata, values: object): Pair {
  const [near, far] = sidesOf(relation).map((side) => {
    const row = {};
    for (const column of side)
      column.referencedColumn!.setEntityValue(row, column.getEntityValue(values));
    return row;
  });
  return { near, far };
}

/** The reverse of `pairOf`. */
export function toJunctionRow(relation: RelationMetadata, { near, far }: Pair): object {
  const row = {};
  sidesOf(relation).forEach((side, index) => {
    const end = index === 0 ? near : far;
    for (const column of side)
      column.setEntityValue(
        row,
        isObject(end) ? column.referencedColumn!.getEntityValue(end) : end,
      );
  });
  return row;
}

/** The links that the criteria of a delete select, of those that the caller can see. */
export async function visibleLinks(
  writer: ActingWriter,
  relation: RelationMetadata,
  builder: ChangeBuilder,
): Promise<{ columns: readonly Column[]; keys: Key[]; keyed: KeyedPair[] }> {
  const { protection, acting } = writer;
  const junction = relation.junctionEntityMetadata!;
  const table = protection.tableOf(junction, acting);
  const columns = table.primary;
  const site = await prepareJunction(writer, junction);
  const { rows } = viewOfSite(protection, { ...acting, frame: unnarrowed(acting.frame) }, site);
  const keys = await selectKeys(writer, builder, { table, columns }, rows, 'update');
  const [near, far] = sidesOf(relation);
  const endAt = (entity: EntityMetadata, side: ColumnMetadata[], key: Key): End => ({
    columns: referencedColumns(writer, entity, side),
    key: side.map(
      ({ propertyPath }) => key[columns.findIndex(({ path }) => path === propertyPath)],
    ),
  });
  const keyed = keys.map((key) => ({
    near: endAt(relation.entityMetadata, near, key),
    far: endAt(relation.inverseEntityMetadata, far, key),
  }));
  return { columns, keys, keyed };
}

async function prepareJunction(
  { protection, acting }: ActingWriter,
  junction: EntityMetadata,
): Promise<Site> {
  const site = readSite(protection, siteId(protection, junction, junction.tableName));
  await prepareSites(protection, acting, [site]);
  return site;
}

async function deleteLinks(
  writer: ActingWriter,
  relation: RelationMetadata,
  builder: ChangeBuilder,
): Promise<QueryResult> {
  // Scope resolvers are asked before the transaction begins.
  await prepareJunction(writer, relation.junctionEntityMetadata!);
  return atomically(writer.protection, writer.runner, async () => {
    const { columns, keys, keyed } = await visibleLinks(writer, relation, builder);
    return changeKeyedLinks(writer, relation, keyed, true, async () => {
      const results: QueryResult[] = [];
      for (const chunk of keys.length > 0 ? chunksOf({ columns, keys }) : [[]])
        results.push(
          await sendGuarded(writer, builder, [], keysCondition({ columns, keys: chunk })),
        );
      return joinResults(results);
    });
  });
}

/** Whether the conflict clause of an insert, if it has one, leaves every stored link as it is. */
async function preservesLinks(writer: ActingWriter, builder: InsertBuilder): Promise<boolean> {
  if (!builder.expressionMap.onUpdate?.overwrite?.length) return true;
  const clause = new ConflictClause(new InsertStatement(writer, builder.clone()));
  const uniqueKeys = await clause.uniqueKeys();
  return (
    clause.condition === '' &&
    uniqueKeys.length > 0 &&
    uniqueKeys.every(({ parts }) =>
      overwritesOnlyKey(
        writer,
        clause.overwritten,
        parts.flatMap(({ column, length }) => (length ? [] : column)),
      ),
    )
  );
}

/** The relation that a write to a junction table changes; `undefined` if such a write cannot be checked. */
export async function findWrittenRelation(
  writer: ActingWriter,
  builder: Builder,
): Promise<RelationMetadata | undefined> {
  const { mainAlias, queryType, insertFromSelect } = builder.expressionMap;
  const isCheckable =
    queryType === 'insert'
      ? !insertFromSelect && (await preservesLinks(writer, builder as InsertBuilder))
      : queryType === 'delete';
  return isCheckable ? owningRelation(writer.protection, mainAlias!.metadata) : undefined;
}

/** A write straight to a junction table counts as one to the owning side of its relation. */
export async function writeJunction(writer: ActingWriter, given: Builder): Promise<unknown> {
  const { mainAlias, queryType } = given.expressionMap;
  const relation = await findWrittenRelation(writer, given);
  if (!relation) {
    throw refuseStatement(
      writer.acting,
      mainAlias!.metadata,
      'This write to a table of links cannot be checked. Use save() or relation().add() and remove(), or run it with grant.asSystem().',
    );
  }
  const builder = given.clone();
  const fragments: Fragment[] = [];
  const notify = notifierOf(writer, builder);
  await notify?.('Before');
  const result = await runChecked(writer, builder, fragments, () => {
    if (queryType === 'delete') return deleteLinks(writer, relation, builder as ChangeBuilder);
    const pairs = (builder as InsertBuilder)
      .getValueSets()
      .map((values) => pairOf(relation, values));
    return changeLinks(writer, relation, pairs, false, () =>
      sendGuarded(writer, builder, fragments),
    );
  });
  await notify?.('After');
  return result;
}
