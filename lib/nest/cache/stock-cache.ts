import type { ApplicationConfig } from '@nestjs/core';
import { configError } from '../../support/errors.js';
import type { Problems } from '../../support/problems.js';
import { globalInterceptorsOf, isCacheInterceptor } from '../internals.js';
import type { Exchange } from '../request/exchange.js';
import type { RouteTable } from '../routes/route.js';

/** Marks the prototype of the cache interceptor that is safe. */
export const PER_CALLER = Symbol.for('nestjs-grant:per-caller-cache');

const FIX =
  "Nest's CacheInterceptor would serve one caller's response to the next. Use or extend GrantCacheInterceptor from 'nestjs-grant/cache' instead.";

function isStock(interceptor: unknown): boolean {
  const instance = (
    typeof interceptor === 'function' ? interceptor.prototype : interceptor
  ) as object;
  return isCacheInterceptor(interceptor) && !(PER_CALLER in instance);
}

export function checkStockCaches(
  routes: RouteTable,
  config: ApplicationConfig,
  problems: Problems,
): void {
  const isGlobal = globalInterceptorsOf(config).some(isStock);
  for (const route of routes.all) {
    const isLocal = route.interceptors.some(isStock);
    if (!isGlobal && !isLocal) continue;
    if (route.kind === 'open' && route.handler.entrance.transport !== 'field')
      routes.stockCached.add(route);
    else if (isLocal) problems.at(route.label).add(FIX);
    else if (route.kind !== 'open') problems.at('Global interceptors').add(FIX);
  }
}

/** An `@Unguarded` route may use Nest's cache, but only for a response that no rule has shaped. */
export function refuseStockCache({ setup, route, caller }: Exchange): void {
  const { stockCached } = setup.routes;
  if (stockCached.size === 0 || !stockCached.has(route)) return;
  if (caller.decisions.every(({ ruling }) => ruling.resource.mode === 'report')) return;
  throw configError(`${route.label} uses protected data, and ${FIX}`);
}
