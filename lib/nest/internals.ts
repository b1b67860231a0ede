import 'reflect-metadata';
import {
  RequestMethod,
  Scope,
  type ExecutionContext,
  type InjectionToken,
  type Type,
} from '@nestjs/common';
import {
  HttpAdapterHost,
  MetadataScanner,
  ModuleRef,
  ModulesContainer,
  NestApplicationContext,
  type ApplicationConfig,
} from '@nestjs/core';
import { ExceptionsHandler } from '@nestjs/core/exceptions/exceptions-handler.js';
import { ExternalExceptionsHandler } from '@nestjs/core/exceptions/external-exceptions-handler.js';
import { GuardsConsumer } from '@nestjs/core/guards/guards-consumer.js';
import { ExecutionContextHost } from '@nestjs/core/helpers/execution-context-host.js';
import { isObject, listOf, type Bag, type Class } from '../support/objects.js';
import { patchMethod } from '../support/patch-method.js';

export type NestModule = NonNullable<ReturnType<ModulesContainer['get']>>;
export type Wrapper = NonNullable<ReturnType<NestModule['providers']['get']>>;
export type Method = (...args: never[]) => unknown;

/** Metadata keys, spelt out because their packages are optional or do not export them. */
export const KEYS = {
  guards: '__guards__',
  interceptors: '__interceptors__',
  path: 'path',
  method: 'method',
  httpCode: '__httpCode__',
  modulePath: '__module_path__',
  scope: 'scope:options',
  injectedParams: 'self:paramtypes',
  injectedProperties: 'self:properties_metadata',
  wsHandler: 'websockets:message_mapping',
  rpcHandler: 'microservices:handler_type',
  graphqlType: 'graphql:resolver_type',
  graphqlName: 'graphql:resolver_name',
  graphqlField: 'graphql:resolve_property',
  graphqlReference: 'graphql:resolve_reference',
  apiResponse: 'swagger/apiResponse',
  apiExtension: 'swagger/apiExtension',
} as const;

export function metadata<T>(key: keyof typeof KEYS, target: object): T | undefined {
  return Reflect.getMetadata(KEYS[key], target) as T | undefined;
}

export function setMetadata(key: keyof typeof KEYS, target: object, value: unknown): void {
  Reflect.defineMetadata(KEYS[key], value, target);
}

// Providers

export function providersOf(modules: ModulesContainer): Wrapper[] {
  return [...modules.values()].flatMap((module) => [...module.providers.values()]);
}

/**
 * Waits, while Nest is building the app, for every provider but one. Nest starts them all in one
 * synchronous pass, so each has its signal by the time that any factory runs. False if one failed.
 */
export async function otherProvidersBuilt(
  modules: ModulesContainer,
  except: InjectionToken,
): Promise<boolean> {
  const others = providersOf(modules).filter(({ token }) => token !== except);
  const failures = await Promise.all(others.map(async (it) => it.settlementSignal?.asPromise()));
  return !failures.some(Boolean);
}

/** Nest may cache the answer, so ask only after `otherProvidersBuilt`. */
export function isPerRequest(wrapper: Wrapper): boolean {
  return !wrapper.isDependencyTreeStatic();
}

/** A `useValue` may be a promise, which Nest awaits only when something injects it. */
export async function valueOf(wrapper: Wrapper): Promise<{ value: unknown }> {
  return { value: wrapper.async ? await wrapper.instance : wrapper.instance };
}

export function moduleRefOf(module: NestModule): ModuleRef {
  return module.getProviderByKey<ModuleRef>(ModuleRef).instance;
}

export function removeProvider(wrapper: Wrapper): void {
  wrapper.host?.providers.delete(wrapper.token);
}

/** Lets `app.get` find the instance, and Nest call its lifecycle hooks. */
export function addProvider(module: NestModule, type: Class, instance: object): void {
  module.addProvider({ provide: type, useValue: instance });
}

/** Whether a class, or something that it injects, is built anew for each request. */
export function needsRequest(type: Class, providers: readonly Wrapper[]): boolean {
  if (metadata<{ scope?: Scope }>('scope', type)?.scope === Scope.REQUEST) return true;
  const tokens = [...((Reflect.getMetadata('design:paramtypes', type) ?? []) as unknown[])];
  const params = metadata<{ index: number; param: unknown }[]>('injectedParams', type) ?? [];
  for (const { index, param } of params) tokens[index] = param;
  const properties = metadata<{ type: unknown }[]>('injectedProperties', type) ?? [];
  return [...tokens, ...properties.map((property) => property.type)]
    .map((token) =>
      isObject(token) ? (token.forwardRef as (() => unknown) | undefined)?.() : token,
    )
    .some((token) => providers.some((it) => it.token === token && isPerRequest(it)));
}

export function isMissingDependency(error: unknown): boolean {
  return isObject(error) && error.constructor.name === 'UnknownDependenciesException';
}

/** The class behind a provider or controller, without touching an instance that may be a proxy. */
export function classOf(wrapper: Wrapper): Class | undefined {
  if (!wrapper.isNotMetatype) return wrapper.metatype as Class;
  const instance: unknown = wrapper.instance;
  const type = isObject(instance) && (Object.getPrototypeOf(instance) as Bag | null)?.constructor;
  return typeof type === 'function' ? (type as Class) : undefined;
}

/** Calls `look` in every app, microservice and worker, once its `onModuleInit` hooks have run. */
export function afterInitHooks(look: (modules: ModulesContainer) => void): void {
  patchMethod(
    NestApplicationContext.prototype,
    'callInitHook',
    (original) =>
      async function (...args) {
        await original.apply(this, args);
        look((this as NestApplicationContext).get(ModulesContainer, { strict: false }));
      },
  );
}

// Enhancers

/**
 * Nest looks an enhancer class up among the injectables of the handler's module. That makes one
 * class in shared metadata stand for another instance in each app.
 */
export function provideEnhancer(
  modules: ModulesContainer,
  kind: 'guard' | 'interceptor',
  instance: object,
): void {
  const provide = instance.constructor;
  for (const module of modules.values()) {
    // It is there already if an earlier app in this process left the class in the metadata.
    if (!module.injectables.has(provide))
      module.addInjectable({ provide, useValue: instance }, kind);
  }
}

/** Nest runs global enhancers first, then a class's, then a method's, each list in order. */
export function placeEnhancer(
  key: 'guards' | 'interceptors',
  target: object,
  enhancer: Type,
  position: 'first' | 'last',
): void {
  const others = (metadata<unknown[]>(key, target) ?? []).filter((it) => it !== enhancer);
  setMetadata(key, target, position === 'first' ? [enhancer, ...others] : [...others, enhancer]);
}

// Handlers

/** How a method is reached. A `field` is a GraphQL field resolver, for which Nest runs no guards. */
export type Entrance =
  | { readonly transport: 'http'; readonly verb: string; readonly paths: readonly string[] }
  | { readonly transport: 'ws' | 'rpc' }
  | { readonly transport: 'graphql' | 'field'; readonly parent: string; readonly field: string };

export const ROOT_TYPES: readonly string[] = ['Query', 'Mutation', 'Subscription'];

/** The name under which a federated type keeps its reference resolver. */
export const REFERENCE = '__resolveReference';

/** A reference resolver is a way in, as a root field is. */
export function isReference(entrance: Entrance): boolean {
  return entrance.transport === 'graphql' && entrance.field === REFERENCE;
}

export function methodsOf(type: Class): [string, Method][] {
  const prototype = type.prototype as Record<string, Method>;
  return new MetadataScanner().getAllMethodNames(prototype).map((name) => [name, prototype[name]]);
}

/** The prefixes that `RouterModule` gave a module. */
export function pathsOfModule({ metatype }: NestModule): string[] {
  return Reflect.getMetadataKeys(metatype)
    .filter((key) => typeof key === 'string' && key.startsWith(KEYS.modulePath))
    .map((key) => String(Reflect.getMetadata(key, metatype)));
}

export function entrancesOf(type: Class, name: string, method: Method): Entrance[] {
  const entrances: Entrance[] = [];
  const path = metadata<string | string[]>('path', method);
  if (path !== undefined) {
    const verb = RequestMethod[metadata<RequestMethod>('method', method) ?? RequestMethod.GET];
    const paths = [...listOf(metadata<string | string[]>('path', type)), ...listOf(path)];
    entrances.push({ transport: 'http', verb, paths });
  }
  if (metadata('wsHandler', method) !== undefined) entrances.push({ transport: 'ws' });
  if (metadata('rpcHandler', method) !== undefined) entrances.push({ transport: 'rpc' });
  const parent = metadata<string>('graphqlType', method) ?? metadata<string>('graphqlType', type);
  const isRoot = parent !== undefined && ROOT_TYPES.includes(parent);
  const resolvesReference = metadata<boolean>('graphqlReference', method);
  if (parent !== undefined && (isRoot || resolvesReference || metadata('graphqlField', method))) {
    const field = resolvesReference ? REFERENCE : (metadata<string>('graphqlName', method) ?? name);
    const transport = isRoot || field === REFERENCE ? 'graphql' : 'field';
    entrances.push({ transport, parent, field });
  }
  return entrances;
}

// GraphQL

export function servesGraphql(modules: ModulesContainer): boolean {
  return [...modules.values()].some(({ name }) => name === 'GraphQLModule');
}

interface GraphqlDriver {
  generateSchema(options: { fieldResolverEnhancers?: string[] }): Promise<object | null>;
  start(options: unknown): Promise<unknown>;
  /** Fastify, under Mercurius. */
  readonly instance?: { readonly graphql?: Bag };
}

/** Mercurius writes resolvers into the finished schema, for loaders and plugins, by these methods. */
const SCHEMA_CHANGERS = ['defineResolvers', 'extendSchema', 'replaceSchema'];

/**
 * Calls `adapt` with each schema that a GraphQL driver makes, before the driver serves it, and
 * again whenever it has changed. `guardsFields` says whether Nest runs guards below the root.
 */
export function onGraphqlSchema(
  modules: ModulesContainer,
  adapt: (schema: object, guardsFields: boolean) => void,
): void {
  for (const { token, instance } of providersOf(modules)) {
    if (typeof token !== 'function' || token.name !== 'AbstractGraphQLDriver') continue;
    const driver = instance as GraphqlDriver;
    const [generate, start] = [driver.generateSchema.bind(driver), driver.start.bind(driver)];
    // A gateway makes no schema, and so this stays unset.
    let guardsFields: boolean | undefined;
    driver.generateSchema = async (options) => {
      const schema = await generate(options);
      if (!schema) return schema;
      guardsFields = options.fieldResolverEnhancers?.includes('guards') === true;
      adapt(schema, guardsFields);
      return schema;
    };
    driver.start = async (options) => {
      const started = await start(options);
      const server = driver.instance?.graphql;
      if (!server?.schema || guardsFields === undefined) return started;
      const adaptAgain = (): void => adapt(server.schema as object, guardsFields!);
      for (const name of SCHEMA_CHANGERS) {
        const change = server[name] as (...args: unknown[]) => unknown;
        server[name] = (...args: unknown[]): unknown => {
          const result = change.apply(server, args);
          adaptAgain();
          return result;
        };
      }
      adaptAgain();
      return started;
    };
  }
}

export function executionContextOf(args: unknown[], type: Class, method: Method): ExecutionContext {
  const context = new ExecutionContextHost(args, type as Type, method);
  context.setType('graphql');
  return context;
}

// Exceptions

export function httpAdapterOf(modules: ModulesContainer): object | undefined {
  const host = providersOf(modules).find(({ token }) => token === HttpAdapterHost);
  return (host?.instance as HttpAdapterHost | undefined)?.httpAdapter;
}

/** What runs a call's filters. That of HTTP has the app's adapter, and answers by default in `catch`. */
export interface FilterRunner {
  readonly applicationRef?: object;
  next(this: FilterRunner, error: unknown, host: ExecutionContext): unknown;
  catch(error: unknown, host: ExecutionContext): unknown;
}

/** What runs a call's guards, on every transport. */
export interface GuardRunner {
  tryActivate(
    this: GuardRunner,
    guards: readonly unknown[],
    args: unknown[],
    instance: object,
    method: Method,
    type?: string,
  ): Promise<boolean>;
  createContext(args: unknown[], instance: object, method: Method): ExecutionContextHost;
}

/** No enhancer surrounds guards, middleware or filters, so these prototypes are patched. */
export const patchable = {
  httpFilters: ExceptionsHandler.prototype as unknown as FilterRunner,
  graphqlFilters: ExternalExceptionsHandler.prototype as unknown as FilterRunner,
  guards: GuardsConsumer.prototype as unknown as GuardRunner,
};

// Interceptors

/** Instances, and the classes of those that are built for each request. */
export function globalInterceptorsOf(config: ApplicationConfig): unknown[] {
  const scoped = config.getGlobalRequestInterceptors().map(({ metatype }) => metatype);
  return [...config.getGlobalInterceptors(), ...scoped];
}

/** Whether an interceptor, given as a class or an instance, is or extends one of Nest's. */
function isBuiltOn(interceptor: unknown, name: string, method: string): boolean {
  let link: unknown = typeof interceptor === 'function' ? interceptor.prototype : interceptor;
  for (; isObject(link); link = Object.getPrototypeOf(link)) {
    if (link.constructor?.name === name && method in link) return true;
  }
  return false;
}

export function isCacheInterceptor(interceptor: unknown): boolean {
  return isBuiltOn(interceptor, 'CacheInterceptor', 'trackBy');
}

export function isClassSerializer(interceptor: unknown): boolean {
  return isBuiltOn(interceptor, 'ClassSerializerInterceptor', 'transformToPlain');
}

// Observables

/** The methods of @nestjs/microservices' clients that give an observable of replies. */
export const SENDING_METHODS = [
  ['ClientProxy', 'send'],
  ['ClientProxy', 'emit'],
  ['ClientKafka', 'emitBatch'],
] as const;

/** What makes each such method of a gRPC service. */
export const GRPC_METHOD_FACTORY = ['ClientGrpcProxy', 'createServiceMethod'] as const;

/** Whom an rxjs subscriber passes its values on to. */
export function destinationOf(subscriber: object): object | undefined {
  return (subscriber as { destination?: object | null }).destination ?? undefined;
}

/** `subject.pipe()` gives a subject too, which only passes a subscription on to its operator. */
export function isBareSubject(observable: object): boolean {
  return 'next' in observable && !(observable as Bag).operator;
}
