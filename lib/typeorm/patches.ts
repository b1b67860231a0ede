// Every method of TypeORM that this library replaces, why, and which file has the replacement.
// The prototypes are patched, not a data source: libraries such as typeorm-transactional replace a
// data source's own methods, and builders can be made without them. Data sources without rules
// pass through.
import * as runnerHooks from './connection/runner-hooks.js';
import { entrance, initialize, keepUnadopted, provisioning, schemaWork } from './data-source.js';
import * as subscriber from './grant.subscriber.js';
import { patchable, wrap, type Builder, type Runner, type SelectBuilder } from './internals.js';
import { Protection } from './protection.js';
import * as queryStream from './query-stream.js';
import * as rawQuery from './raw-query.js';
import * as counts from './read/counts.js';
import * as marking from './read/marking.js';
import * as queryCache from './read/query-cache.js';
import * as relations from './read/relations.js';
import * as selects from './read/select.js';
import { callListeners } from './report/rehearsal.js';
import * as reportedReads from './report/reads.js';
import * as reportedSaves from './report/saves.js';
import * as reportedWrites from './report/writes.js';
import * as copies from './save/copies.js';
import * as saves from './save/hooks.js';
import * as execution from './statement/execution.js';
import * as keptText from './statement/kept-text.js';
import { DIALECTS } from './sql/dialects.js';
import * as tableGuard from './tables/table-guard.js';
import * as writes from './write/builders.js';
import * as checkedExecution from './write/checked-execution.js';
import * as clear from './write/clear.js';
import { skipInternalQueryEvent } from './connection/internal-query.js';

function patchRendering(): void {
  const { builder, select } = patchable;
  // Put the present caller's rules in the place of the markers.
  wrap(builder, 'getQueryAndParameters', execution.getQueryAndParameters);
  // Keep the markers in a subquery that TypeORM embeds.
  wrap(builder, 'getSql', execution.getSql);
  // Leave markers at each protected table, and where its filter belongs.
  wrap(select, 'getTableName', marking.getTableName);
  wrap(select, 'createSelectExpression', marking.createSelectExpression);
  wrap(select, 'createJoinExpression', marking.createJoinExpression);
  wrap(select, 'createWhereExpression', marking.createWhereExpression);
  // Keep the text that would come out the same for a repeated statement.
  wrap(builder, 'replacePropertyNamesForTheWholeQuery', keptText.replacePropertyNames);
  wrap(select, 'buildEscapedEntityColumnSelects', keptText.buildColumnSelects);
}

function patchReads(): void {
  const { select, hydrator, cache } = patchable;
  // Run a statement for its caller.
  wrap(select, 'loadRawResults', selects.loadRawResults);
  wrap(select, 'stream', selects.stream);
  wrap(select, 'execute', selects.execute);
  // Tell the statements that load entities from raw reads.
  wrap(select, 'executeEntitiesAndRawResults', selects.executeEntitiesAndRawResults);
  wrap(select, 'mergeExpressionMap', selects.mergeExpressionMap);
  // Hide and mask fields as rows become entities.
  wrap(hydrator, 'transform', selects.transform);
  // Compare an optimistic lock with a version that may be hidden.
  wrap(select, 'getOne', selects.getOne);
  // Count permitted rows, whatever is hidden on them.
  wrap(select, 'lazyCount', selects.lazyCount);
  wrap(select, 'computeSelectedColumnExpressions', counts.computeSelectedColumnExpressions);
  wrap(select, 'getSql', counts.getSql);
  // Let the query cache use its own table.
  queryCache.patchQueryCache(cache);
}

function patchRelationLoads(): void {
  const { relationsLoader, idsLoader, pairLoader, findOptions, trees } = patchable;
  // Load a relation, or its ids, by the rules of that relation, and for readable parents only.
  wrap(relationsLoader, 'load', relations.loadRelation);
  wrap(idsLoader, 'load', relations.loadIds);
  // Load a lazy relation anew for each reader.
  wrap(relationsLoader, 'enableLazyLoad', relations.enableLazyLoad);
  // Pair parents and children by their true keys.
  wrap(
    pairLoader,
    'loadManyToManyRelationIdsAndGroup',
    relations.loadManyToManyRelationIdsAndGroup,
  );
  // Keep a readable row whose required parent is hidden.
  wrap(findOptions, 'getRelationJoinType', relations.getRelationJoinType);
  // Remember that a tree's children may be incomplete.
  wrap(trees, 'buildChildrenEntityTree', relations.buildChildrenEntityTree);
}

function patchWrites(): void {
  const { insert, update, softDelete, relation } = patchable;
  for (const builder of [insert, update, patchable.delete, softDelete] as Builder[]) {
    // Check a write, and run it.
    wrap(builder, 'execute', writes.execute);
    wrap(builder, 'execute', subscriber.markIntercepted);
    // Render a checked write with its condition, and with hidden columns out of RETURNING.
    wrap(builder, 'getTableName', checkedExecution.getTableName);
    wrap(builder, 'createWhereExpression', checkedExecution.createWhereExpression);
    wrap(builder, 'createReturningExpression', checkedExecution.createReturningExpression);
  }
  // Check the links and keys that a relation builder changes.
  wrap(relation, 'add', writes.add);
  wrap(relation, 'remove', writes.remove);
  wrap(relation, 'set', writes.set);
  wrap(relation, 'addAndRemove', writes.addAndRemove);
}

function patchSaves(): void {
  const { persister, storedLoader, executor, manager, activeRecord } = patchable;
  // Make the whole of a save atomic.
  wrap(persister, 'execute', saves.executePersist);
  wrap(persister, 'execute', subscriber.markIntercepted);
  // Load the stored rows unfiltered, and compare them with what the caller was shown.
  wrap(storedLoader, 'load', saves.load);
  wrap(executor, 'recompute', saves.recompute);
  // Hide what a save brings into the entities.
  wrap(executor, 'execute', saves.executeChunk);
  // Check the save before its first statement, and the written rows after its last.
  wrap(executor, 'executeInsertOperations', saves.executeInsertOperations);
  wrap(executor, 'executeUpdateOperations', saves.executeUpdateOperations);
  wrap(executor, 'executeRemoveOperations', saves.executeRemoveOperations);
  wrap(executor, 'executeSoftRemoveOperations', saves.executeSoftRemoveOperations);
  wrap(executor, 'executeRecoverOperations', saves.executeRecoverOperations);
  // Let a copy of an entity know which of its values are not the stored ones.
  wrap(manager, 'create', copies.create);
  wrap(manager, 'merge', copies.merge);
  wrap(activeRecord, 'reload', copies.reload);
}

function patchDataSources(): void {
  const { dataSource, schemaTools, manager, broadcaster } = patchable;
  // Start a data source for no caller, and hook its new metadata.
  wrap(dataSource, 'initialize', initialize);
  // Reach the runner of a driver that no data source had at boot.
  wrap(dataSource, 'createQueryRunner', function (original, mode) {
    const runner = original.call(this, mode);
    // For any other type, this refuses a caller if the data source maps a resource.
    if (!Object.hasOwn(DIALECTS, this.options.type)) Protection.of(runner);
    else patchRunner(Object.getPrototypeOf(runner) as Runner);
    return runner;
  });
  // Run schema work as the system, where it is no caller's.
  wrap(schemaTools, 'synchronize', provisioning);
  wrap(schemaTools, 'runMigrations', provisioning);
  wrap(schemaTools, 'dropDatabase', schemaWork);
  wrap(schemaTools, 'undoLastMigration', schemaWork);
  // Keep other code off a shared connection during a transaction.
  wrap(manager, 'transaction', runnerHooks.managerTransaction);
  // Notify subscribers only of the app's statements.
  wrap(broadcaster, 'broadcastBeforeQueryEvent', skipInternalQueryEvent);
  wrap(broadcaster, 'broadcastAfterQueryEvent', skipInternalQueryEvent);
}

/** Comes last, so that it runs first: wait for the rules of entities that boot did not see. */
function patchEntrances(): void {
  const { select, insert, update, softDelete, relation, relationsLoader, persister } = patchable;
  for (const method of ['loadRawResults', 'getOne'] as const) wrap(select, method, entrance());
  for (const method of ['set', 'addAndRemove'] as const) wrap(relation, method, entrance());
  // In report mode, also report what a read would lose.
  wrap(select, 'executeEntitiesAndRawResults', entrance(reportedReads.loadEntities));
  wrap(select, 'executeCountQuery', entrance(reportedReads.count));
  wrap(select, 'executeExistsQuery', entrance(reportedReads.exists));
  wrap(relationsLoader, 'load', entrance(reportedReads.loadRelation));
  for (const method of ['getRawMany', 'execute', 'stream'] as const)
    wrap<SelectBuilder, 'stream'>(select, method as 'stream', entrance(reportedReads.readRaw));
  // And a write that would be refused. A save is reported as a whole, not by its statements.
  for (const write of [insert, update, patchable.delete, softDelete] as Builder[])
    wrap(write, 'execute', entrance(reportedWrites.execute));
  wrap(relation, 'add', entrance(reportedWrites.add));
  wrap(relation, 'remove', entrance(reportedWrites.remove));
  wrap(persister, 'execute', entrance(reportedSaves.persist));
  // Leave a data source without rules as it is until a save has ended.
  wrap(persister, 'execute', keepUnadopted);
}

const patched = new WeakSet<object>();

/** What report mode needs behind the entrances. An app that only enforces never pays for it. */
export function patchReporting(): void {
  if (patched.has(patchReporting)) return;
  patched.add(patchReporting);
  const { builder, storedLoader, executor, broadcaster } = patchable;
  // Judge a write as it stands once listeners have run.
  wrap(builder, 'getQueryAndParameters', reportedWrites.getQueryAndParameters);
  // Follow a save through its steps.
  wrap(executor, 'execute', reportedSaves.executeChunk);
  wrap(storedLoader, 'load', reportedSaves.load);
  wrap(storedLoader, 'load', reportedSaves.ownStatements);
  for (const step of ['Insert', 'Update', 'Remove', 'SoftRemove', 'Recover'] as const)
    wrap(executor, `execute${step}Operations`, reportedSaves.ownStatements);
  wrap(executor, 'executeInsertOperations', reportedSaves.firstStatements);
  // Take the statements of listeners for the app's, whatever TypeORM is at.
  for (const method of [
    'broadcast',
    'broadcastBeforeInsertEvent',
    'broadcastAfterInsertEvent',
  ] as const)
    wrap(broadcaster, method, callListeners);
}

/** Patches the query runner of one kind of driver: the one door that all SQL goes through. */
export function patchRunner(runner: Runner): void {
  if (patched.has(runner)) return;
  patched.add(runner);
  // Demand an unconditional delete.
  wrap(runner, 'clearTable', clear.clearTable);
  // Know which request uses the connection, and keep it out of the pool while that is unsafe.
  wrap(runner, 'connect', runnerHooks.connect);
  wrap(runner, 'release', runnerHooks.release);
  // Wait for a shared connection, and track its transaction and its schema.
  wrap(runner, 'query', runnerHooks.query);
  wrap(runner, 'stream', runnerHooks.stream);
  wrap(runner, 'startTransaction', runnerHooks.transactionStep);
  wrap(runner, 'commitTransaction', runnerHooks.transactionStep);
  wrap(runner, 'rollbackTransaction', runnerHooks.transactionStep);
  // Apply the rules to raw SQL, and settle what only the connection knows of a builder's.
  wrap(runner, 'query', rawQuery.query);
  wrap(runner, 'stream', rawQuery.query);
  // Refuse a statement that reaches a protected table by another name than its entity's.
  wrap(runner, 'query', tableGuard.query);
  wrap(runner, 'stream', tableGuard.query);
  // Run a stream's listeners as whoever adds them.
  wrap(runner, 'stream', queryStream.stream);
  // Wait for the rules of entities that boot did not see. In report mode, also report what
  // enforcement would do to raw SQL and to `clear`, and ask before a builder's write.
  wrap(runner, 'query', entrance(reportedWrites.query));
  wrap(runner, 'stream', entrance(reportedReads.rawQuery));
  wrap(runner, 'clearTable', entrance(reportedWrites.clearTable));
}

/** Patches all that the drivers have in common, once. */
export function patchTypeOrm(): void {
  if (patched.has(patchable)) return;
  patchRendering();
  patchReads();
  patchRelationLoads();
  patchWrites();
  patchSaves();
  patchDataSources();
  patchEntrances();
  patched.add(patchable);
}
