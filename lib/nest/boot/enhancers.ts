import type { ApplicationConfig, ModulesContainer } from '@nestjs/core';
import { runtimes } from '../enhancer.js';
import { metadata, placeEnhancer, provideEnhancer } from '../internals.js';
import { GrantGuard } from '../request/grant.guard.js';
import { InnerInterceptor, OuterInterceptor } from '../request/grant.interceptor.js';
import type { Handler, Handlers } from '../routes/handlers.js';
import type { Runtime } from '../runtime.js';

/** The app's own interceptors on a handler and its class. */
export function interceptorsOn({ type, method }: Handler): unknown[] {
  return [type, method]
    .flatMap((target) => metadata<unknown[]>('interceptors', target) ?? [])
    .filter((it) => it !== InnerInterceptor && it !== OuterInterceptor);
}

/**
 * A global guard would run before the app's authentication, and a global interceptor would see
 * entities only after `ClassSerializerInterceptor` had flattened them. So ours go last on each handler.
 */
export function attachEnhancers(
  runtime: Runtime,
  modules: ModulesContainer,
  config: ApplicationConfig,
  handlers: readonly Handlers[],
): void {
  runtimes.set(modules, runtime);
  const outer = new OuterInterceptor(modules);
  provideEnhancer(modules, 'guard', new GrantGuard(modules));
  provideEnhancer(modules, 'interceptor', new InnerInterceptor(modules));
  provideEnhancer(modules, 'interceptor', outer);
  // Nest adds the app's global interceptors once all providers are built, so this one is first.
  config.addGlobalInterceptor(outer);
  for (const handler of handlers.flatMap(({ list }) => list)) {
    const { transport } = handler.entrance;
    placeEnhancer('guards', handler.method, GrantGuard, 'last');
    if (transport === 'field') continue;
    placeEnhancer('interceptors', handler.method, InnerInterceptor, 'last');
    // Global interceptors do not reach hybrid microservices, nor gateways before Nest 12.
    if ((transport === 'ws' || transport === 'rpc') && interceptorsOn(handler).length > 0)
      placeEnhancer('interceptors', handler.type, OuterInterceptor, 'first');
  }
}
