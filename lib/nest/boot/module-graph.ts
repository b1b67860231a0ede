// What reading an app without starting it knows of Nest's insides.
import { Scope } from '@nestjs/common';
import {
  ApplicationConfig,
  MetadataScanner,
  NestContainer,
  type ModulesContainer,
} from '@nestjs/core';
import { NoopGraphInspector } from '@nestjs/core/inspector/noop-graph-inspector.js';
import { DependenciesScanner } from '@nestjs/core/scanner.js';
import { isObject, type Class } from '../../support/objects.js';
import { metadata, type NestModule, type Wrapper } from '../internals.js';

/** The modules of an app, linked as Nest links them, with no provider built. */
export async function scanModules(root: unknown): Promise<ModulesContainer> {
  const config = new ApplicationConfig();
  const container = new NestContainer(config);
  const scanner = new DependenciesScanner(
    container,
    new MetadataScanner(),
    NoopGraphInspector,
    config,
  );
  await scanner.scan(root as never);
  return container.getModules();
}

/** Something that a constructor, a factory or a property asks for. */
export interface Dependency {
  readonly token: unknown;
  readonly optional: boolean;
  readonly property?: string;
}

function unwrapped(token: unknown): unknown {
  return isObject(token) && typeof token.forwardRef === 'function' ? token.forwardRef() : token;
}

export function dependenciesOfClass(type: Class): Dependency[] {
  const read = <T>(key: string): T[] => (Reflect.getMetadata(key, type) ?? []) as T[];
  const tokens = [...read<unknown>('design:paramtypes')];
  const params = metadata<{ index: number; param: unknown }[]>('injectedParams', type) ?? [];
  for (const { index, param } of params) tokens[index] = param;
  const properties = metadata<{ key: string; type: unknown }[]>('injectedProperties', type) ?? [];
  return [
    ...Array.from(tokens, (token, index) => ({
      token: unwrapped(token),
      optional: read('optional:paramtypes').includes(index),
    })),
    ...properties.map(({ key, type: token }) => ({
      token: unwrapped(token),
      optional: read('optional:properties_metadata').includes(key),
      property: key,
    })),
  ];
}

export function dependenciesOf({ inject, metatype }: Wrapper): Dependency[] {
  if (!inject) return metatype ? dependenciesOfClass(metatype as Class) : [];
  return inject.map((item: unknown) =>
    isObject(item) && 'token' in item
      ? { token: unwrapped(item.token), optional: item.optional === true }
      : { token: unwrapped(item), optional: false },
  );
}

/** The provider that a module gets for a token: its own, or one that an import exports. */
export function lookUp(module: NestModule, token: unknown): Wrapper | undefined {
  const key = token as Wrapper['token'];
  if (module.providers.has(key)) return module.providers.get(key);
  const reached = new Set(module.imports);
  for (const next of reached) {
    if (next.exports.has(key) && next.providers.has(key)) return next.providers.get(key);
    for (const inner of next.imports) if (next.exports.has(inner.metatype)) reached.add(inner);
  }
  return undefined;
}

/** Whether a provider, or something that it injects, is made for each request. */
export function dependsOnRequest(wrapper: Wrapper, seen = new Set<Wrapper>()): boolean {
  if (seen.has(wrapper)) return false;
  seen.add(wrapper);
  return (
    wrapper.scope === Scope.REQUEST ||
    dependenciesOf(wrapper).some(({ token }) => {
      const inner = lookUp(wrapper.host!, token);
      return inner !== undefined && dependsOnRequest(inner, seen);
    })
  );
}

/** The entities that `TypeOrmModule.forFeature` names in these modules. */
export function featuredEntities(modules: ModulesContainer): Class[] {
  return [...modules.values()].flatMap((module) => {
    const { container } = module as unknown as { container: NestContainer };
    const providers = container.getDynamicMetadataByToken(module.token, 'providers') as object[];
    return providers.flatMap(
      (it) => (it as { targetEntitySchema?: { target: Class } }).targetEntitySchema?.target ?? [],
    );
  });
}
