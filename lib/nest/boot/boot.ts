import { channel } from 'node:diagnostics_channel';
import type {
  ModuleMetadata,
  OnApplicationBootstrap,
  OnApplicationShutdown,
  OnModuleInit,
} from '@nestjs/common';
import type { ApplicationConfig, ModulesContainer } from '@nestjs/core';
import { enterRequestScope, runAsSystem } from '../../access/decision/context.js';
import { storeOf } from '../../access/decision/row-store.js';
import { buildRegistry, throwIfAny } from '../../resource/build-registry.js';
import { Providers } from '../../resource/providers.js';
import { configError } from '../../support/errors.js';
import { logger, reportLogger } from '../../support/log.js';
import { listOf } from '../../support/objects.js';
import { Problems } from '../../support/problems.js';
import { Adoption } from '../../typeorm/adoption.js';
import { patchTypeOrm } from '../../typeorm/patches.js';
import { protect } from '../../typeorm/protect.js';
import { setAdopter } from '../../typeorm/protection.js';
import { guardTables } from '../../typeorm/tables/table-guard.js';
import { checkStockCaches } from '../cache/stock-cache.js';
import { patchClientProxies } from '../context/client-proxies.js';
import { onGraphqlSchema, otherProvidersBuilt, providersOf, servesGraphql } from '../internals.js';
import { checkOptions, type GrantModuleOptions } from '../options.js';
import { coverExceptions } from '../request/exceptions.js';
import { FieldResolvers } from '../request/field-resolvers.js';
import { loadRefusalTypes } from '../request/transports.js';
import { buildRoutes, checkParams } from '../routes/build-routes.js';
import { findHandlers, type Handlers } from '../routes/handlers.js';
import { describeOperations } from '../routes/openapi.js';
import type { RouteTable } from '../routes/route.js';
import type { Runtime } from '../runtime.js';
import {
  chooseDataSources,
  providedBy,
  whenInitialized,
  type DataSources,
} from './data-sources.js';
import { attachEnhancers } from './enhancers.js';
import { controllersIn, describeEntities } from './entities.js';
import { Injection } from './injection.js';
import { FEATURE, type Feature } from './tokens.js';

/**
 * Sets one app up. The work is done while Nest builds providers, so that it precedes every
 * lifecycle hook and the registration of routes. Mistakes are thrown from `onModuleInit`, since
 * only then are the global interceptors and the prefix known; until then nothing is admitted.
 */
export class Boot implements OnModuleInit, OnApplicationBootstrap, OnApplicationShutdown {
  private readonly problems: Problems;
  private readonly fields: FieldResolvers;
  private routes?: RouteTable;
  private waiting = false;
  /** Node publishes to this channel before any middleware runs. */
  private readonly httpRequests = channel('http.server.request.start');

  constructor(
    private readonly runtime: Runtime,
    private readonly modules: ModulesContainer,
    private readonly config: ApplicationConfig,
    mistakes: readonly string[],
  ) {
    this.problems = new Problems([...mistakes]);
    this.fields = new FieldResolvers(runtime);
  }

  async start(given: GrantModuleOptions, imports: ModuleMetadata['imports']): Promise<this> {
    const { modules, problems, runtime } = this;
    // Nest is about to report the provider that failed.
    if (!(await otherProvidersBuilt(modules, Boot))) return this;
    if (providersOf(modules).filter(({ token }) => token === Boot).length > 1) {
      runtime.failure = configError(
        'GrantModule.forRoot is imported more than once. Keep one, and use forFeature in other modules.',
      );
      return this;
    }
    const place = problems.at('GrantModule');
    const options = checkOptions(given, place);
    if (listOf(options.imports).some((module) => !imports?.includes(module)))
      place.add('imports cannot come from a factory. Put it beside useFactory or useClass.');

    await patchClientProxies();
    const handlers = findHandlers(modules);
    attachEnhancers(runtime, modules, this.config, handlers);
    onGraphqlSchema(modules, (schema, guardsFields) => this.fields.adapt(schema, guardsFields));

    const found = chooseDataSources(await providedBy(modules), options.dataSources, place);
    const { named } = found;
    const dataSources = [...named.keys()];
    const finish = (): Promise<void> =>
      runAsSystem(() => this.finish(options, handlers, found)).catch((error: unknown) => {
        runtime.failure = error;
      });
    const late = dataSources.find(({ isInitialized }) => !isInitialized);
    if (!late) return finish().then(() => this);
    this.waiting = true;
    runtime.failure = configError(
      `The data source "${named.get(late)}" is not initialized, so its entities are not known. Initialize it no later than in onModuleInit, or list the others in dataSources.`,
    );
    whenInitialized(dataSources, finish);
    return this;
  }

  onModuleInit(): void {
    coverExceptions(this.runtime, this.modules);
    if (!this.waiting) this.verify();
    this.httpRequests.subscribe(enterRequestScope);
  }

  onApplicationShutdown(): void {
    this.httpRequests.unsubscribe(enterRequestScope);
  }

  onApplicationBootstrap(): void {
    if (this.waiting) this.verify();
    const { options, routes, registry } = this.runtime.setup;
    if (servesGraphql(this.modules)) this.fields.checkAllFound(routes, this.problems);
    throwIfAny(this.problems);
    const closed = routes.all.filter(({ kind }) => kind === 'undeclared').map(({ label }) => label);
    const reported = registry.resources.filter(({ mode }) => mode === 'report');
    if (options.mode === 'report' || reported.length > 0) {
      const names = reported.map(({ name }) => name);
      if (options.mode === 'report') names.push('handlers that are undeclared');
      reportLogger.warn(
        `Report mode: no rule is enforced for ${names.join(', ')}. Remove mode: 'report' once nothing more is reported.`,
      );
    }
    if (closed.length === 0 || options.undeclaredRoutes === 'allow') return;
    logger.warn(
      `These handlers ${options.mode === 'report' ? 'would ' : ''}refuse everyone, because they have no @Authorize, @Rbac or @Unguarded: ${closed.join(', ')}.`,
    );
  }

  private async finish(
    options: GrantModuleOptions,
    handlers: readonly Handlers[],
    dataSources: DataSources,
  ): Promise<void> {
    const { modules, problems, config } = this;
    const providers = providersOf(modules);
    const features = providers.filter(({ token }) => token === FEATURE);
    const root = providers.find(({ token }) => token === Boot)!.host!;
    const { instantiate } = new Injection(
      modules,
      root,
      features.map(({ host }) => host!),
    );
    const declared = features.map(({ instance }) => (instance as Feature).options);
    const input = {
      tables: await describeEntities(dataSources, declared, handlers),
      controllers: controllersIn(handlers),
      options,
      features: declared,
      instantiate,
    };
    const built = new Providers(instantiate);
    const registry = await buildRegistry(input, problems, built);
    const routes = (this.routes = buildRoutes(handlers, registry, options, problems));
    throwIfAny(problems);
    describeOperations(routes);
    patchTypeOrm();
    setAdopter(registry, new Adoption(registry, input, built, dataSources.isWanted));
    for (const dataSource of dataSources.named.keys()) await protect(dataSource, registry);
    await guardTables(dataSources.named.keys(), registry, dataSources.isCovered);
    for (const { param, label } of routes.all) {
      const table = param?.column.table;
      if (!table || storeOf(registry, table)) continue;
      problems
        .at(label)
        .add(
          `param has no database to look in, because ${table.name} is in no data source that Nest holds at boot. Leave it out, and load the row in the handler.`,
        );
    }
    const refusalTypes = await loadRefusalTypes(routes);
    this.runtime.ready = { options, registry, routes, refusalTypes, config };
  }

  private verify(): void {
    const { routes, problems, runtime, config } = this;
    if (routes) {
      checkParams(routes, config.getGlobalPrefix(), problems);
      checkStockCaches(routes, config, problems);
    }
    if (problems.list.length > 0) {
      runtime.ready = undefined;
      runtime.failure = configError(problems.list);
    }
    if (!runtime.ready) throw runtime.failure;
  }
}
