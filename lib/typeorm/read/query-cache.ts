import { createHash, randomUUID } from 'node:crypto';
import type { DataSource, QueryRunner } from 'typeorm';
import { runAsSystem } from '../../access/decision/context.js';
import {
  wrap,
  type Builder,
  type DatabaseCache,
  type Patch,
  type Statement,
} from '../internals.js';

const GENERATION_LIFETIME_MS = 24 * 60 * 60 * 1000;

/** Whether TypeORM looks for the result of `builder` in the query cache. */
export function isCached({ dataSource, expressionMap: { cache } }: Builder): boolean {
  if (!dataSource.queryResultCache) return false;
  const options = dataSource.options.cache;
  return typeof options === 'object' && options.alwaysEnabled ? cache !== false : cache === true;
}

/**
 * The id under which one caller's result is cached, since an explicit id would be shared by all.
 * The entry under the plain id holds a random generation that is part of every caller's id, so
 * `queryResultCache.remove([id])` still drops them all, in every process.
 */
export async function cacheIdFor(
  dataSource: DataSource,
  runner: QueryRunner,
  id: string,
  statement: Statement,
): Promise<string> {
  const cache = dataSource.queryResultCache!;
  const entry = { identifier: id, query: `generation of ${id}`, duration: GENERATION_LIFETIME_MS };
  let generation = randomUUID() as string;
  try {
    const saved = await cache.getFromCache(entry, runner);
    if (saved?.query === entry.query && !cache.isExpired(saved))
      generation = JSON.parse(String(saved.result)) as string;
    else
      await cache.storeInCache(
        { ...entry, time: Date.now(), result: JSON.stringify(generation) },
        saved,
        runner,
      );
  } catch (error) {
    const options = dataSource.options.cache;
    if (typeof options !== 'object' || !options.ignoreErrors) throw error;
  }
  const text = JSON.stringify([generation, statement], (_key, value: unknown) =>
    typeof value === 'bigint' ? String(value) : value,
  );
  return `${id.slice(0, 180)}:${createHash('sha256').update(text).digest('base64url')}`;
}

const useTable: Patch<DatabaseCache, 'clear'> = function (original, ...args) {
  return runAsSystem(() => original.apply(this, args));
};

const patchedCaches = new WeakSet<object>();

/** Runs the methods of `cache` as the system. Its table holds every caller's results, and is closed to them. */
export function patchQueryCache(cache: object): void {
  if (patchedCaches.has(cache)) return;
  patchedCaches.add(cache);
  for (const method of ['synchronize', 'getFromCache', 'storeInCache', 'remove', 'clear'] as const)
    if (method in cache) wrap(cache as DatabaseCache, method, useTable);
}
