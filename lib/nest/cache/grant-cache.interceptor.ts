import { CacheInterceptor } from '@nestjs/cache-manager';
import { Injectable, type CallHandler, type ExecutionContext } from '@nestjs/common';
import type { Observable } from 'rxjs';
import { exchangeOf } from '../request/exchange.js';
import { callOf } from '../request/transports.js';
import { CallerStore, type Store } from './caller-store.js';
import { fingerprintCaller } from './fingerprint.js';
import { PER_CALLER } from './stock-cache.js';

/**
 * Nest's `CacheInterceptor` with a separate entry for each caller. An entry is not served once the
 * caller's attributes, roles, permissions or resolved scopes have changed. `@CacheKey`, `@CacheTTL`
 * and a subclass's `trackBy` work as usual.
 */
@Injectable()
export class GrantCacheInterceptor extends CacheInterceptor {
  /** Serves the caller's own entry, or runs the handler. */
  override async intercept(
    context: ExecutionContext,
    next: CallHandler,
  ): Promise<Observable<unknown>> {
    const exchange = exchangeOf(callOf(context));
    const fingerprint = exchange && fingerprintCaller(exchange.caller);
    // A GraphQL call has no URL, and one key would stand for all its arguments.
    if (!fingerprint || context.getType<string>() === 'graphql') return next.handle();
    const store = new CallerStore(this.cacheManager as Store, exchange, fingerprint);
    const scoped = new Proxy(this, {
      get: (target, key): unknown => {
        if (key === 'cacheManager') return store;
        const value: unknown = Reflect.get(target, key);
        // A subclass's methods may use private fields, which a proxy does not have.
        return typeof value === 'function' ? value.bind(target) : value;
      },
    });
    return super.intercept.call(scoped, context, next);
  }
}

Object.defineProperty(GrantCacheInterceptor.prototype, PER_CALLER, { value: true });
