import type { ModulesContainer } from '@nestjs/core';
import { BaseEntity, DataSource, getMetadataArgsStorage } from 'typeorm';
import { DriverFactory } from 'typeorm/driver/DriverFactory.js';
import { runAsSystem } from '../../access/decision/context.js';
import type { Grant } from '../../access/grant.js';
import {
  chooseDataSources,
  dataSourceIn,
  nameIn,
  type DataSources,
  type Provided,
} from '../../nest/boot/data-sources.js';
import { controllersIn, describeEntities } from '../../nest/boot/entities.js';
import {
  dependenciesOfClass,
  dependsOnRequest,
  featuredEntities,
  scanModules,
} from '../../nest/boot/module-graph.js';
import { FEATURE, nameOfToken, OPTIONS, type Feature } from '../../nest/boot/tokens.js';
import { providersOf, type NestModule } from '../../nest/internals.js';
import { checkOptions, type GrantModuleOptions } from '../../nest/options.js';
import { buildRoutes } from '../../nest/routes/build-routes.js';
import { findHandlers } from '../../nest/routes/handlers.js';
import type { RouteTable } from '../../nest/routes/route.js';
import { buildRegistry, throwIfAny } from '../../resource/build-registry.js';
import { declarationsOf, ofKind } from '../../resource/declarations.js';
import type { RuleOptions } from '../../resource/options.js';
import { configError } from '../../support/errors.js';
import { logger } from '../../support/log.js';
import { isObject, type Bag, type Class } from '../../support/objects.js';
import { Problems } from '../../support/problems.js';
import { StandaloneGrant } from '../../typeorm/create-grant.js';
import { withRelated } from '../../typeorm/offline.js';
import { attempt, replaceProvider, replaceWith, type Subject } from './attempt.js';
import { dataSourceOf, disconnect, entitiesOf } from './data-sources.js';
import { Injector, mayMakeDataSource, standIns } from './injector.js';
import { Replacer, RESOLVERS, type Replacements } from './replacements.js';
import { deferred, isResolver, watched } from './watched.js';

/** An app's rules and routes. */
export interface App {
  readonly grant: Grant;
  readonly routes: RouteTable;
}

type Kind = (typeof RESOLVERS)[number];

/** For the code that no narrower attempt names. */
export const RULES: Subject = {
  name: 'A check or a resolver',
  advice: 'Name its class in the rules, rather than a ready object, so that it can be replaced.',
  unhurried: 'always',
  isDecisive: true,
};

/** `autoLoadEntities` draws on one list for the whole process, so it holds those of earlier apps too. */
const featuredBefore = new WeakSet<object>();

class ModuleReader {
  private readonly problems = new Problems();
  private readonly injector: Injector;
  private readonly featured: readonly Class[];
  /** The kinds of resolver that the app has. */
  private readonly kinds = new Set<Kind>();
  /** The classes that are named as resolvers, and that a replacement of their kind would stand for. */
  private readonly replaceable = new Map<unknown, Kind>();
  private readonly listed = new Set<unknown>();
  private autoLoads = false;

  constructor(
    private readonly modules: ModulesContainer,
    private readonly replacer: Replacer,
    private readonly locate: (glob: string) => string,
  ) {
    this.featured = featuredEntities(modules);
    this.injector = new Injector(modules, replacer, (dataSource) => this.twinOf(dataSource));
  }

  async read(): Promise<App> {
    const { modules, problems, injector } = this;
    const providers = providersOf(modules);
    const roots = providers.filter(({ token }) => token === OPTIONS);
    if (roots.length !== 1) {
      throw configError(
        roots.length === 0
          ? "This module does not import GrantModule.forRoot, so no rule is enforced in it. Name the app's root module, and import GrantModule.forRoot() there."
          : 'GrantModule.forRoot is imported more than once. Keep one, and use forFeature in other modules.',
      );
    }
    await this.buildSettings();
    const given = (await injector.get(roots[0])).value as GrantModuleOptions;
    const options = checkOptions(given, problems.at('GrantModule'));
    const features = [];
    for (const { token, metatype } of providers) {
      // With a `Runtime`, it would only check that the app has not started.
      if (token === FEATURE) features.push((metatype as (it: Bag) => Feature)({}).options);
    }
    const handlers = findHandlers(modules);
    const tables = await describeEntities(await this.dataSources(options), features, handlers);
    const controllers = controllersIn(handlers);
    for (const target of [...tables.map((table) => table.target), ...controllers]) {
      for (const own of ofKind(declarationsOf(target), 'resource'))
        this.withResolvers(own.options as RuleOptions, options);
    }
    const input = {
      tables,
      controllers,
      options: this.withResolvers(options),
      features: features.map((feature) => this.withResolvers(feature, options)),
      instantiate: (type: Class) => this.instantiate(type, roots[0].host!),
    };
    const registry = await attempt(RULES, () => runAsSystem(() => buildRegistry(input, problems)));
    const routes = buildRoutes(handlers, registry, options, problems);
    throwIfAny(problems);
    this.replacer.warnOfUnused(
      providers.map(({ token }) => token),
      this.kinds,
    );
    for (const entity of this.featured) featuredBefore.add(entity);
    return { grant: new StandaloneGrant(registry), routes };
  }

  /** Providers that nothing injects, but that fill in `ConfigService` and the paths of modules. */
  private async buildSettings(): Promise<void> {
    for (const wrapper of providersOf(this.modules)) {
      const { token, host, inject } = wrapper;
      const isLoader =
        host!.name === 'ConfigModule' && inject && /_LOADER$/.test(nameOfToken(token));
      if (isLoader || nameOfToken(token) === 'RouterModule') await this.injector.get(wrapper);
    }
  }

  private async dataSources({ dataSources: wanted }: GrantModuleOptions): Promise<DataSources> {
    const provided: Provided[] = [];
    for (const wrapper of providersOf(this.modules)) {
      const { token, metatype } = wrapper;
      const isWanted = wanted
        ? wanted.includes(nameIn(token) ?? nameOfToken(token))
        : mayMakeDataSource(wrapper) || (!metatype && dataSourceIn(wrapper.instance));
      if (!isWanted) continue;
      const isPerRequest = dependsOnRequest(wrapper);
      if (!isPerRequest) await this.noteListed(wrapper.host!);
      provided.push({
        token,
        isPerRequest,
        ...(isPerRequest ? {} : await this.injector.get(wrapper)),
      });
    }
    const found = chooseDataSources(provided, wanted, this.problems.at('GrantModule'));
    if (found.named.size > 0) return found;
    // Something else adds the data source: main.ts, or a provider that is made for each request.
    const loaded = getMetadataArgsStorage().tables.map(({ target }) => target as Class);
    const entities = this.featured.length > 0 ? this.featured : loaded;
    if (entities.length > 0) {
      logger.warn(
        `The module makes no data source at boot, so the entities are taken to be those ${entities === loaded ? 'that its files import' : 'of TypeOrmModule.forFeature'}.`,
      );
    }
    return { ...found, named: new Map([[await dataSourceOf(withRelated(entities)), 'default']]) };
  }

  /** Notes the entities that a data source's own options list. */
  private async noteListed(host: NestModule): Promise<void> {
    const wrapper = host.providers.get('TypeOrmModuleOptions');
    const options = wrapper && ((await this.injector.get(wrapper)).value as Bag);
    if (!options?.autoLoadEntities) return;
    this.autoLoads = true;
    for (const entity of Object.values(options.entities ?? [])) this.listed.add(entity);
  }

  private twinOf(dataSource: DataSource): Promise<DataSource> {
    const isOfAnotherApp = (entity: unknown): boolean =>
      this.autoLoads &&
      featuredBefore.has(entity as Class) &&
      !this.featured.includes(entity as Class) &&
      !this.listed.has(entity);
    const entities = entitiesOf(dataSource)
      .filter((entity) => !isOfAnotherApp(entity))
      .map((entity) => (typeof entity === 'string' ? this.locate(entity) : entity));
    return dataSourceOf(entities);
  }

  /** A replacement stands for the module's own resolver or, if `root` has none, for each nearer one. */
  private withResolvers<T extends RuleOptions>(level: T, root: RuleOptions = {}): T {
    if (!isObject(level)) return level;
    const resolvers = RESOLVERS.filter((kind) => level[kind]).map((kind) => {
      const isReplaceable = !root[kind] || root[kind] === level[kind];
      // A provider that could not be built need fail only the commands that ask it.
      const refuse = standIns.get(level[kind]!);
      const source = refuse
        ? { getRoles: refuse, resolve: refuse, knownScopes: refuse }
        : level[kind];
      if (isReplaceable) this.replaceable.set(source, kind);
      this.kinds.add(kind);
      const replacement = isReplaceable && this.replacer.given[kind];
      return [kind, watched(replacement || source, this.subjectOf(source, kind))];
    });
    return { ...level, ...Object.fromEntries(resolvers) } as T;
  }

  private subjectOf(source: unknown, kind = this.replaceable.get(source)): Subject {
    const type = typeof source === 'function' ? source : (source as Bag).constructor;
    const own = type && nameOfToken(type) !== 'Object' ? nameOfToken(type) : undefined;
    const method = kind === 'roleGetter' ? 'getRoles' : 'resolve';
    return {
      name: kind ? `The ${kind}${own ? ` ${own}` : ''}` : own!,
      advice: this.replaceable.has(source)
        ? replaceWith(`${kind}: { ${method}: … }`)
        : own && replaceProvider(own),
    };
  }

  private async instantiate(type: Class, home: NestModule): Promise<object> {
    const kind = this.replaceable.get(type);
    const given = this.replacer.providerFor(type)?.useValue ?? (kind && this.replacer.given[kind]);
    if (isObject(given)) return given;
    const create = (): Promise<object> => this.injector.create((given as Class) ?? type, home);
    const subject = this.subjectOf(type);
    return isResolver(type) && dependenciesOfClass(type).length > 0
      ? deferred(type, subject, create)
      : watched(await create(), subject);
  }
}

/** Reads an app from its root module. `locate` may point a glob of entities at other files. */
export async function readModule(
  root: unknown,
  replacements: Replacements = {},
  locate = (glob: string): string => glob,
): Promise<App> {
  const replacer = new Replacer(replacements);
  disconnect({ BaseEntity, DataSource, DriverFactory });
  const subject: Subject = {
    name: 'A module',
    advice: 'Connect in a provider, rather than while the modules are being defined.',
    unhurried: 'waits',
  };
  return attempt(subject, async () =>
    new ModuleReader(await scanModules(await root), replacer, locate).read(),
  );
}
