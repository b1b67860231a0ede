import type { ExecutionContext, FactoryProvider, ModuleMetadata, Type } from '@nestjs/common';
import type { Attributes } from '../policy/check.js';
import { RULE_OPTIONS } from '../resource/build-registry.js';
import type { RuleOptions } from '../resource/options.js';
import type { Problems } from '../support/problems.js';
import { MODULE_ONLY_OPTIONS } from '../typeorm/create-grant.js';

/**
 * The HTTP request, also under GraphQL; a gateway's client; or a microservice's context. Annotate
 * a callback's parameter to use your own type in its place.
 */
export interface PlatformRequest extends Attributes {
  /** What authentication found. */
  readonly user?: Attributes;
  /** Over HTTP: the headers, by lower-case name. */
  readonly headers: Readonly<Record<string, string | undefined>>;
  /** Over HTTP: the route parameters. */
  readonly params: Readonly<Record<string, string>>;
  /** Over HTTP: the parsed query string. */
  readonly query: Attributes;
  /** Over HTTP: the parsed body, which no pipe has validated yet. */
  readonly body: Attributes;
}

/** What `GrantModule.forRoot` takes. */
export interface GrantModuleOptions<Request = PlatformRequest> extends RuleOptions {
  /** Who is calling: an object, or nothing for an anonymous caller. Default: `request.user`. */
  actor?(this: void, request: Request, executionContext: ExecutionContext): unknown;
  /** The value of `tenant()`. */
  tenant?(this: void, request: Request, executionContext: ExecutionContext): unknown;
  /** The object that `context()` reads. */
  context?(this: void, request: Request, executionContext: ExecutionContext): unknown;
  /** Modules that the role getter, the resolvers and check classes depend on. */
  readonly imports?: ModuleMetadata['imports'];
  /** What becomes of handlers with no `@Authorize`, `@Rbac` or `@Unguarded`. Default: `'deny'`. */
  readonly undeclaredRoutes?: 'deny' | 'allow';
  /** The names of the data sources to protect. Default: all that Nest holds. */
  readonly dataSources?: readonly string[];
}

/** A provider that makes the options, for `useClass` and `useExisting`. */
export interface GrantOptionsFactory<Request = PlatformRequest> {
  /** What `forRoot` would take. */
  createGrantOptions(): GrantModuleOptions<Request> | Promise<GrantModuleOptions<Request>>;
}

/** What `GrantModule.forRootAsync` takes: one of `useFactory`, `useClass` and `useExisting`. */
export interface GrantModuleAsyncOptions<Request = PlatformRequest> {
  /** Modules that the factory, the role getter, the resolvers and check classes depend on. */
  readonly imports?: ModuleMetadata['imports'];
  /** Makes the options from what `inject` lists. */
  readonly useFactory?: FactoryProvider<GrantModuleOptions<Request>>['useFactory'];
  /** The arguments of `useFactory`. */
  readonly inject?: FactoryProvider['inject'];
  /** A class to build and ask for the options. */
  readonly useClass?: Type<GrantOptionsFactory<Request>>;
  /** A provider from `imports` to ask for the options. */
  readonly useExisting?: Type<GrantOptionsFactory<Request>>;
}

const FACTORIES = ['useFactory', 'useClass', 'useExisting'] as const;

export function checkAsyncOptions(
  options: GrantModuleAsyncOptions<never>,
  problems: Problems,
): void {
  if (!problems.checkOptions(options, ['imports', 'inject', ...FACTORIES])) return;
  if (FACTORIES.filter((key) => options[key] !== undefined).length !== 1)
    problems.add('give exactly one of useFactory, useClass and useExisting.');
}

/** The options with the unusable ones left out, so that boot can go on to find other mistakes. */
export function checkOptions(options: GrantModuleOptions, problems: Problems): GrantModuleOptions {
  if (!problems.checkOptions(options, [...RULE_OPTIONS, ...MODULE_ONLY_OPTIONS])) return {};
  for (const key of ['actor', 'tenant', 'context'] as const) {
    if (options[key] !== undefined && typeof options[key] !== 'function')
      problems.add(`${key} must be a function.`);
  }
  const { undeclaredRoutes = 'deny', dataSources } = options;
  if (undeclaredRoutes !== 'deny' && undeclaredRoutes !== 'allow')
    problems.at('undeclaredRoutes').unknown('value', undeclaredRoutes, ['deny', 'allow']);
  if (dataSources === undefined || (Array.isArray(dataSources) && dataSources.length > 0))
    return options;
  problems.add(
    "dataSources must list at least one name, such as ['default']. Leave it out for all.",
  );
  return { ...options, dataSources: undefined };
}
