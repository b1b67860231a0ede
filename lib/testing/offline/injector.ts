import { setImmediate } from 'node:timers/promises';
import type { ModulesContainer } from '@nestjs/core';
import type { DataSource } from 'typeorm';
import { dataSourceIn, nameIn } from '../../nest/boot/data-sources.js';
import {
  dependenciesOf,
  dependenciesOfClass,
  lookUp,
  type Dependency,
} from '../../nest/boot/module-graph.js';
import { nameOfToken } from '../../nest/boot/tokens.js';
import { providersOf, type NestModule, type Wrapper } from '../../nest/internals.js';
import { messageOf } from '../../support/errors.js';
import { logger } from '../../support/log.js';
import { getOrCreate, isObject, type Bag, type Class } from '../../support/objects.js';
import { attempt, needsLive, replaceProvider, Unavailable } from './attempt.js';
import { entitiesOf } from './data-sources.js';
import type { Replacer } from './replacements.js';

/** Boxed, since awaiting a value would look into it. */
interface Built {
  readonly value: unknown;
}

interface Recipe {
  readonly name: string;
  readonly make: unknown;
  readonly isFactory: boolean;
  readonly makesDataSource?: boolean;
  readonly dependencies: readonly Dependency[];
  readonly find: (token: unknown) => Wrapper | undefined;
}

/** The providers that are being built, each with the object that a circular dependency got for it. */
type Path = ReadonlyMap<Wrapper, { early?: object }>;

const HOOKS = ['onModuleInit', 'onApplicationBootstrap'];
const OF_A_RUNNING_APP = ['REQUEST', 'INQUIRER', 'ModuleRef', 'LazyModuleLoader'];

/** Each stand-in, with what it does when it is used. */
export const standIns = new WeakMap<object, () => never>();

/** Takes the place of a provider that could not be built, and fails whoever uses it. */
function standIn(name: string, { reason, advice }: Pick<Unavailable, 'reason' | 'advice'>): Built {
  const refuse = (): never => {
    throw needsLive(`${name}. ${reason}`, advice);
  };
  const get = (_target: unknown, key: unknown): unknown => (key === 'then' ? undefined : refuse());
  const value = new Proxy(() => {}, { get, apply: refuse, has: refuse, ownKeys: refuse });
  standIns.set(value, refuse);
  return { value };
}

/** What a factory gives is known only by running it, so this goes by its token and its source. */
export function mayMakeDataSource({ token, inject, metatype }: Wrapper): boolean {
  if (!inject) return false;
  return (
    nameIn(token) !== undefined ||
    /data_?source$/i.test(nameOfToken(token)) ||
    /new [\w.$]*DataSource\(|DataSource\.initialize\(/i.test(String(metatype))
  );
}

/**
 * Builds the providers that are asked for and what they inject, with no network and no lifecycle
 * hooks. Nest's own injector builds all or nothing.
 */
export class Injector {
  private readonly built = new Map<Wrapper, Promise<Built>>();
  private readonly twins = new Map<DataSource, Promise<DataSource>>();

  constructor(
    private readonly modules: ModulesContainer,
    private readonly replacer: Replacer,
    /** Gives what takes the place of one of the app's data sources. */
    private readonly twinOf: (dataSource: DataSource) => Promise<DataSource>,
  ) {}

  get(wrapper: Wrapper, path: Path = new Map()): Promise<Built> {
    return getOrCreate(this.built, wrapper, () => this.provide(wrapper, path));
  }

  /** A class that the rules name. As at boot, it need not be a provider, and any module may serve it. */
  async create(type: Class, home: NestModule): Promise<object> {
    const providers = providersOf(this.modules).filter((it) => !isPlaceholder(it));
    const own = providers.find(({ token }) => token === type);
    const find = (token: unknown): Wrapper | undefined =>
      [lookUp(home, token), ...providers].find(
        (it) => it && it.token === token && !isPlaceholder(it),
      );
    const { value } = await (own
      ? this.get(own)
      : this.build(
          {
            name: type.name,
            make: type,
            isFactory: false,
            dependencies: dependenciesOfClass(type),
            find,
          },
          new Map(),
        ));
    return value as object;
  }

  private async provide(wrapper: Wrapper, path: Path): Promise<Built> {
    const { token, metatype, inject, host } = wrapper;
    const name = nameOfToken(token);
    const given = this.replacer.providerFor(token);
    if (given) return this.offline(given.useValue);
    if (!metatype) {
      const value: unknown = await attempt({ name }, () => wrapper.instance as unknown);
      return this.offline(value);
    }
    const self: { early?: object } = {};
    const recipe = {
      name,
      make: metatype,
      isFactory: !!inject,
      makesDataSource: mayMakeDataSource(wrapper),
      dependencies: dependenciesOf(wrapper),
      find: (inner: unknown) => lookUp(host!, inner),
    };
    const { value } = await this.build(recipe, new Map(path).set(wrapper, self));
    // @nestjs/typeorm would try a failing dataSourceFactory again for half a minute.
    if (name === 'TypeOrmModuleOptions')
      return { value: { ...(value as Bag), toRetry: () => false } };
    return self.early ? { value: Object.assign(self.early, value) } : this.offline(value);
  }

  private async offline(value: unknown): Promise<Built> {
    const dataSource = dataSourceIn(value);
    if (!dataSource || dataSource !== value || dataSource.isInitialized) return { value };
    return { value: await getOrCreate(this.twins, dataSource, () => this.twinOf(dataSource)) };
  }

  private async build(recipe: Recipe, path: Path): Promise<Built> {
    const { name, make, isFactory, makesDataSource, dependencies } = recipe;
    const args: unknown[] = [];
    const properties: Bag = {};
    const warnings: string[] = [];
    for (const dependency of dependencies) {
      const { value } = await this.inject(dependency, recipe, path, warnings);
      if (dependency.property) properties[dependency.property] = value;
      else args.push(value);
    }
    let deliver: (dataSource: DataSource) => void;
    const initialized = new Promise((resolve) => (deliver = resolve));
    const intercept = (dataSource: DataSource): boolean => {
      const isWanted = makesDataSource === true && entitiesOf(dataSource).length > 0;
      if (isWanted) deliver(dataSource);
      return isWanted;
    };
    const built = await attempt({ name, intercept }, async () => {
      const value: unknown = isFactory
        ? await Promise.race([initialized, Reflect.apply(make as () => unknown, undefined, args)])
        : Object.assign(Reflect.construct(make as Class, args) as object, properties);
      // A client connects just after its constructor has returned.
      await setImmediate();
      return { value };
    }).catch((error: unknown) => {
      if (error instanceof Unavailable) throw error;
      throw new Unavailable(
        `${name} could not be built: ${messageOf(error)}`,
        `If it lacks an environment variable, set that; any value will do. ${replaceProvider(name).replace('Replace', 'Or replace')}`,
      );
    });
    const hook = HOOKS.find((it) => !isFactory && isObject(built.value) && it in built.value);
    if (hook)
      warnings.push(`${name}.${hook} is not run. If the rules depend on it, replace ${name}.`);
    for (const warning of warnings) logger.warn(warning);
    return built;
  }

  private async inject(
    { token, optional }: Dependency,
    { name: owner, find }: Recipe,
    path: Path,
    warnings: string[],
  ): Promise<Built> {
    const name = nameOfToken(token);
    const given = this.replacer.providerFor(token);
    if (given) return this.offline(given.useValue);
    const lacking = (reason: string): Built =>
      standIn(name, { reason, advice: replaceProvider(name) });
    if (OF_A_RUNNING_APP.includes(name)) return lacking('Only a running app has that.');
    const wrapper = find(token);
    if (!wrapper)
      return optional ? { value: undefined } : lacking(`No module provides it to ${owner}.`);
    const pending = path.get(wrapper);
    if (pending) {
      if (wrapper.inject) return lacking('It depends on itself.');
      pending.early ??= Object.create((wrapper.metatype as Class).prototype as object) as object;
      return { value: pending.early };
    }
    try {
      return await this.get(wrapper, path);
    } catch (error) {
      if (!(error instanceof Unavailable)) throw error;
      // A factory may give a flag or a number, whose use a stand-in cannot notice.
      if (wrapper.inject) warnings.push(`${owner} was built without ${name}. ${error.reason}`);
      return standIn(name, error);
    }
  }
}

/** What `GrantModule` itself provides under the class of a resolver. */
function isPlaceholder({ host, token, inject }: Wrapper): boolean {
  return /^Grant(Feature)?Module$/.test(host!.name) && typeof token === 'function' && !!inject;
}
