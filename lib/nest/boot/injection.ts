import type { Provider, Type } from '@nestjs/common';
import { ContextIdFactory, type ContextId, type ModulesContainer } from '@nestjs/core';
import { runInFrame } from '../../access/decision/context.js';
import type { RuleOptions } from '../../resource/options.js';
import { messageOf } from '../../support/errors.js';
import { getOrCreate, isObject, type Bag, type Class } from '../../support/objects.js';
import {
  addProvider,
  isMissingDependency,
  isPerRequest,
  moduleRefOf,
  needsRequest,
  providersOf,
  removeProvider,
  type NestModule,
  type Wrapper,
} from '../internals.js';
import { currentRequest } from '../request/exchange.js';

const PLACEHOLDER = Object.freeze({});

/**
 * Tokens for the classes that the options name, there only for `overrideProvider` to replace.
 * Registering the classes themselves would fail for one whose dependencies are another module's.
 */
export function placeholdersFor(options: RuleOptions | undefined): Provider[] {
  return [options?.roleGetter, options?.permissionResolver, options?.scopeResolver]
    .filter((source) => typeof source === 'function')
    .map((provide) => ({ provide, useFactory: () => PLACEHOLDER }));
}

/** Gets the user's resolvers and checks from Nest's injector. */
export class Injection {
  /** The classes that each feature's options name. */
  private readonly named: ReadonlyMap<NestModule, ReadonlySet<unknown>>;

  constructor(
    private readonly modules: ModulesContainer,
    private readonly root: NestModule,
    private readonly features: readonly NestModule[],
  ) {
    this.named = new Map(features.map((module) => [module, new Set(module.providers.keys())]));
    for (const wrapper of providersOf(modules)) {
      if (wrapper.instance === PLACEHOLDER) removeProvider(wrapper);
    }
  }

  /** Outside every frame, so that a timer which a constructor starts does not run as the system. */
  readonly instantiate = (type: Class): Promise<object> => runInFrame({}, () => this.provide(type));

  private async provide(type: Class): Promise<object> {
    const providers = providersOf(this.modules);
    const existing = this.providerOf(type, providers);
    if (existing ? isPerRequest(existing) : needsRequest(type, providers))
      return this.perRequest(type, existing);
    if (existing) return moduleRefOf(existing.host!).resolve<object>(type);
    const instance = await this.build(type);
    addProvider(this.root, type, instance);
    return instance;
  }

  /** The app's own provider comes before one that was made by overriding a placeholder. */
  private providerOf(type: Class, providers: readonly Wrapper[]): Wrapper | undefined {
    const matches = providers.filter(({ token }) => token === type);
    const isOurs = ({ host }: Wrapper): boolean =>
      host === this.root || this.features.includes(host!);
    const chosen =
      matches.find(({ host }) => this.root.imports.has(host!)) ??
      matches.find((wrapper) => !isOurs(wrapper)) ??
      matches[0];
    for (const wrapper of matches)
      if (wrapper !== chosen && isOurs(wrapper)) removeProvider(wrapper);
    return chosen;
  }

  /** `forFeature` and decorators take no `imports`, so any module that can build the class may. */
  private async build(type: Class, contextId?: ContextId): Promise<object> {
    const all = [...this.modules.values()];
    const naming = this.features.filter((feature) => this.named.get(feature)?.has(type));
    const importers = all.filter(({ imports }) => naming.some((feature) => imports.has(feature)));
    let first: unknown;
    for (const module of new Set([...importers, this.root, ...all])) {
      try {
        return await moduleRefOf(module).create(type as Type<object>, contextId);
      } catch (error) {
        if (!isMissingDependency(error)) throw error;
        first ??= error;
      }
    }
    throw new Error(
      `${type.name} cannot be built. Add the modules that export its dependencies to the imports option of GrantModule, or make it a provider of a module that has them. ${messageOf(first).split('\n')[0]}`,
    );
  }

  /** A stand-in that hands each call to the instance of the running request. */
  private perRequest(type: Class, existing: Wrapper | undefined): object {
    const prototype = type.prototype as Bag;
    const methods = ['getRoles', 'resolve', 'knownScopes'].filter((name) => name in prototype);
    if (methods.length === 0) {
      throw new Error(
        `${type.name} is request-scoped, or injects something that is, but a check is built once. Make it a singleton, and pass it request values through the context option.`,
      );
    }
    const ref = moduleRefOf(existing?.host ?? this.root);
    const built = new WeakMap<ContextId, Promise<object>>();
    const instanceFor = (request: object | undefined): Promise<object> => {
      const contextId = contextIdOf(request);
      ref.registerRequestByContextId(request ?? {}, contextId);
      return getOrCreate(built, contextId, async () =>
        existing ? ref.resolve<object>(type, contextId) : this.build(type, contextId),
      );
    };
    const forward =
      (name: string) =>
      async (...args: unknown[]): Promise<unknown> => {
        const instance = (await instanceFor(currentRequest())) as Record<
          string,
          (...args: unknown[]) => unknown
        >;
        return name === 'ceiling' ? instance.ceiling?.(...args) : instance[name](...args);
      };
    // Only an instance shows whether it has a ceiling, and to miss one would lift it.
    return Object.fromEntries([...methods, 'ceiling'].map((name) => [name, forward(name)]));
  }
}

const contextIds = new WeakMap<object, ContextId>();

/** Nest keeps a request's id only if its controller is request-scoped too. */
function contextIdOf(request: object | undefined): ContextId {
  if (!isObject(request)) return ContextIdFactory.create();
  return getOrCreate(contextIds, request, () => ContextIdFactory.getByRequest(request));
}
