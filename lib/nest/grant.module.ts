import { randomUUID } from 'node:crypto';
import { Module, type DynamicModule, type ModuleMetadata, type Provider } from '@nestjs/common';
import { ApplicationConfig, ModulesContainer } from '@nestjs/core';
import type { FeatureOptions } from '../resource/options.js';
import { configError } from '../support/errors.js';
import { Problems } from '../support/problems.js';
import { Boot } from './boot/boot.js';
import { placeholdersFor } from './boot/injection.js';
import { warnOfMissingModule } from './boot/missing-module.js';
import { FEATURE, OPTIONS, type Feature } from './boot/tokens.js';
import { patchCallbacks } from './context/patches.js';
import { GrantService } from './grant.service.js';
import {
  checkAsyncOptions,
  type GrantModuleAsyncOptions,
  type GrantModuleOptions,
  type GrantOptionsFactory,
  type PlatformRequest,
} from './options.js';
import { Runtime } from './runtime.js';

// On import, since it is for apps that never call `forRoot`.
warnOfMissingModule();

@Module({})
class GrantFeatureModule {}

function rootModule(
  imports: ModuleMetadata['imports'],
  providers: Provider[],
  mistakes: readonly string[] = [],
): DynamicModule {
  // A provider's factory may open a connection as the system, before boot has begun.
  patchCallbacks();
  const boot: Provider = {
    provide: Boot,
    inject: [Runtime, ModulesContainer, ApplicationConfig, OPTIONS],
    useFactory: (
      runtime: Runtime,
      modules: ModulesContainer,
      config: ApplicationConfig,
      options: GrantModuleOptions,
    ) => new Boot(runtime, modules, config, mistakes).start(options, imports),
  };
  return {
    module: GrantModule,
    global: true,
    imports,
    providers: [Runtime, GrantService, boot, ...providers],
    exports: [Runtime, GrantService],
  };
}

function optionsProviders(options: GrantModuleAsyncOptions<never>): Provider[] {
  const { useFactory, inject, useClass, useExisting } = options ?? {};
  if (useFactory) return [{ provide: OPTIONS, useFactory, inject }];
  const source = useClass ?? useExisting;
  if (!source) return [{ provide: OPTIONS, useValue: {} }];
  const ask = (factory: GrantOptionsFactory): unknown => {
    if (typeof factory.createGrantOptions === 'function') return factory.createGrantOptions();
    throw configError(`forRootAsync: ${source.name} needs a createGrantOptions() method.`);
  };
  return [{ provide: OPTIONS, inject: [source], useFactory: ask }, ...(useClass ? [useClass] : [])];
}

/** Enforces the declared rules on every route, query and response of the app. */
@Module({})
export class GrantModule {
  /** Import it once, anywhere: it is global. */
  static forRoot<Request = PlatformRequest>(
    options: GrantModuleOptions<Request> = {},
  ): DynamicModule {
    return rootModule(options?.imports, [
      { provide: OPTIONS, useValue: options },
      ...placeholdersFor(options),
    ]);
  }

  /** As `forRoot`, with options that come from other providers. */
  static forRootAsync<Request = PlatformRequest>(
    options: GrantModuleAsyncOptions<Request>,
  ): DynamicModule {
    const problems = new Problems();
    checkAsyncOptions(options, problems.at('forRootAsync'));
    return rootModule(options?.imports, optionsProviders(options), problems.list);
  }

  /** Makes these entities resources, and shares scopes, policies and resolvers among them. */
  static forFeature(options: FeatureOptions): DynamicModule {
    const register = (runtime?: Runtime): Feature => {
      if (runtime && !runtime.ready) return { options };
      throw configError(
        runtime
          ? 'GrantModule.forFeature is in a lazily loaded module, but the rules are fixed at boot. Import it from a module that loads with the app.'
          : 'GrantModule.forFeature enforces nothing by itself. Import GrantModule.forRoot() as well.',
      );
    };
    return {
      module: GrantFeatureModule,
      providers: [
        { provide: FEATURE, inject: [{ token: Runtime, optional: true }], useFactory: register },
        // Nest can be set to merge dynamic modules that look alike, which would drop a feature.
        { provide: 'GrantFeatureId', useValue: randomUUID() },
        ...placeholdersFor(options),
      ],
    };
  }
}
