import type { ExecutionContext } from '@nestjs/common';
import type { ModulesContainer } from '@nestjs/core';
import { runInFrame } from '../../access/decision/context.js';
import { httpAdapterOf, patchable } from '../internals.js';
import type { Runtime } from '../runtime.js';
import { exchangeOf, type Exchange } from './exchange.js';
import { GrantGuard } from './grant.guard.js';
import { refusedExchanges } from './open-exchange.js';
import { redactError, redactForStranger } from './redact-for.js';
import { callOf } from './transports.js';

const byAdapter = new WeakMap<object, Runtime>();
let isPatched = false;

function exchangeIn(host: ExecutionContext): Exchange | undefined {
  const call = callOf(host) as object | undefined;
  return call && (exchangeOf(call) ?? refusedExchanges.get(call));
}

function asCallerOf<T>(exchange: Exchange | undefined, work: () => T): T {
  return exchange ? runInFrame(exchange.frame(), work) : work();
}

/** Every error of an HTTP request comes by here: those of middleware and guards too. */
function patchHttpFilters(): void {
  const { next } = patchable.httpFilters;
  patchable.httpFilters.next = function (error, host) {
    const setup = this.applicationRef && byAdapter.get(this.applicationRef)?.ready;
    if (!setup) return next.call(this, error, host);
    const exchange = exchangeIn(host);
    const filter = (shown: unknown): unknown =>
      asCallerOf(exchange, () => next.call(this, shown, host));
    if (exchange && exchange.delivered === error) return filter(error);
    const shown = exchange
      ? redactError(exchange, error)
      : redactForStranger(setup, () => host, error);
    if (Object.is(shown, error)) return filter(error);
    // Nest does not wait for this, so nothing may be left to reject.
    return (shown as Promise<unknown>)
      .then(filter, filter)
      .catch((failure: unknown) => this.catch(failure, host));
  };
}

function patchGraphqlFilters(): void {
  const { next } = patchable.graphqlFilters;
  patchable.graphqlFilters.next = function (error, host) {
    const exchange = host.getType<string>() === 'graphql' ? exchangeIn(host) : undefined;
    return asCallerOf(exchange, () => next.call(this, error, host));
  };
}

function patchGuards(): void {
  const { tryActivate } = patchable.guards;
  patchable.guards.tryActivate = function (guards, args, instance, method, type) {
    const verdict = tryActivate.call(this, guards, args, instance, method, type);
    if (type === 'http') return verdict;
    const setup = guards?.find((guard) => guard instanceof GrantGuard)?.runtime?.ready;
    if (!setup) return verdict;
    const contextOf = (): ExecutionContext => {
      const context = this.createContext(args, instance, method);
      context.setType(type!);
      return context;
    };
    return verdict.catch(async (error: unknown) => {
      throw await redactForStranger(setup, contextOf, error);
    });
  };
}

/** Redacts what is thrown where no interceptor can catch it, and runs filters as the caller. */
export function coverExceptions(runtime: Runtime, modules: ModulesContainer): void {
  const adapter = httpAdapterOf(modules);
  if (adapter) byAdapter.set(adapter, runtime);
  if (isPatched) return;
  isPatched = true;
  patchHttpFilters();
  patchGraphqlFilters();
  patchGuards();
}
