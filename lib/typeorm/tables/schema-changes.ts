// Tracks the statements, from any data source in this process, after which a table name may stand
// for other rows than before.
import type { DataSource } from 'typeorm';
import type { Runner } from '../internals.js';
import { extractWords } from './table-references.js';

const DEFINES_TABLE = /\b(?:create|alter)\s+(?:\w+\s+){0,2}table\b/i;
const CHANGES_INHERITANCE = /\b(?:inherits?|partition\s+of|attach\s+partition|rename\s+to)\b/i;
const CHANGES_DATABASE = /\b(?:use(?!\s+(?:index|key)\b)|attach)\b/i;

let changeCount = 0;
const lastChanges = new Map<string, number>();
/** The words in each runner's DDL. Other connections see its effect only after a later COMMIT. */
const changedWords = new WeakMap<Runner, Set<string>>();
const switchedDataSources = new WeakSet<DataSource>();

export function getChangeCount(): number {
  return changeCount;
}

/** The change count after the last DDL that mentioned `tableName`; without it, after any change. */
export function getLastChange(tableName: string | undefined): number {
  return tableName === undefined ? changeCount : (lastChanges.get(tableName) ?? 0);
}

export function noteChange(tableNames: Iterable<string>): void {
  changeCount++;
  for (const name of tableNames) lastChanges.set(name, changeCount);
}

/** Whether a connection of `dataSource` has run MySQL's USE or SQLite's ATTACH. */
export function hasSwitchedDatabase(dataSource: DataSource): boolean {
  return switchedDataSources.has(dataSource);
}

/** Records what `sql` may change once `result` has settled. */
export function trackSchemaChanges(runner: Runner, sql: string, result: Promise<unknown>): void {
  if (runner.dataSource.options.type !== 'postgres') {
    if (CHANGES_DATABASE.test(sql)) switchedDataSources.add(runner.dataSource);
    return;
  }
  if (DEFINES_TABLE.test(sql) && CHANGES_INHERITANCE.test(sql))
    changedWords.set(runner, new Set([...(changedWords.get(runner) ?? []), ...extractWords(sql)]));
  const words = changedWords.get(runner);
  if (!words) return;
  const recordChange = (): void => noteChange(words);
  void result.then(recordChange, recordChange);
}
