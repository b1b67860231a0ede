import type { ApplicationConfig } from '@nestjs/core';
import type { Registry } from '../resource/registry.js';
import { configError } from '../support/errors.js';
import type { GrantModuleOptions } from './options.js';
import type { RefusalTypes } from './request/transports.js';
import type { RouteTable } from './routes/route.js';

/** What boot works out for one app. */
export interface Setup {
  readonly options: GrantModuleOptions;
  readonly registry: Registry;
  readonly routes: RouteTable;
  readonly refusalTypes: RefusalTypes;
  readonly config: ApplicationConfig;
}

/**
 * Holds one app's `Setup`. It depends on nothing, so that a resolver can inject `GrantService`
 * although boot, which fills it in, has to wait for that resolver.
 */
export class Runtime {
  ready?: Setup;
  /** Why there is no set-up. */
  failure: unknown = configError(
    'The rules are not ready while Nest is still building providers. Move this code from the constructor or factory to onModuleInit.',
  );

  get setup(): Setup {
    if (!this.ready) throw this.failure;
    return this.ready;
  }
}
