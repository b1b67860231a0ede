import type { ModulesContainer } from '@nestjs/core';
import { EntityManager, Repository, type DataSource } from 'typeorm';
import { logger } from '../../support/log.js';
import { getOrCreate, isObject } from '../../support/objects.js';
import type { Problems } from '../../support/problems.js';
import { isPerRequest, providersOf, valueOf } from '../internals.js';
import { nameOfToken } from './tokens.js';

/** The data source that a provider is or wraps. It reads no property of anything else. */
export function dataSourceIn(value: unknown): DataSource | undefined {
  if (!isObject(value)) return undefined;
  if (value instanceof Repository) return dataSourceIn(value.manager);
  if (value instanceof EntityManager) return dataSourceIn(value.dataSource);
  const brand: unknown = Object.getOwnPropertyDescriptor(value, '@instanceof')?.value;
  return brand === Symbol.for('DataSource') ? (value as unknown as DataSource) : undefined;
}

/** The name in a token of the form that @nestjs/typeorm gives. */
export function nameIn(token: unknown): string | undefined {
  // By name, since the command may be reading another checkout, with a TypeORM of its own.
  if (typeof token === 'function' && token.name === 'DataSource') return 'default';
  return typeof token === 'string' ? /^(.+)DataSource$/.exec(token)?.[1] : undefined;
}

/** One of an app's providers, with its value if it has one yet. */
export interface Provided {
  readonly token: unknown;
  readonly value?: unknown;
  readonly isPerRequest: boolean;
}

export function providedBy(modules: ModulesContainer): Promise<Provided[]> {
  return Promise.all(
    providersOf(modules).map(async (wrapper) => ({
      token: wrapper.token,
      isPerRequest: isPerRequest(wrapper),
      ...(await valueOf(wrapper)),
    })),
  );
}

/** Which data sources an app protects. */
export interface DataSources {
  /** Those that Nest holds, each with its name. */
  readonly named: ReadonlyMap<DataSource, string>;
  /** Whether one that Nest does not hold can be wanted. */
  readonly expectsOthers: boolean;
  /** Whether the `dataSources` option includes a data source. */
  readonly isCovered: (dataSource: DataSource) => boolean;
  /** Asked of any other when a caller first uses it. */
  readonly isWanted: (dataSource: DataSource) => boolean;
}

export function chooseDataSources(
  providers: readonly Provided[],
  wanted: readonly string[] | undefined,
  problems: Problems,
): DataSources {
  const found = new Map<DataSource, string[]>();
  const perRequest: string[] = [];
  for (const { token, value, isPerRequest } of providers) {
    const name = nameIn(token);
    if (isPerRequest) perRequest.push(name ?? nameOfToken(token));
    const dataSource = dataSourceIn(value);
    if (!dataSource) continue;
    const names = getOrCreate(found, dataSource, (): string[] => []);
    if (value !== dataSource) continue;
    if (name) names.unshift(name);
    else names.push(nameOfToken(token));
  }
  const known = [...found.values()].flat();
  for (const name of wanted ?? []) {
    if (!known.includes(name) && !perRequest.includes(name))
      problems.at('dataSources').unknown('data source', name, known);
  }
  const named = new Map(
    [...found]
      .filter(([, names]) => !wanted || names.some((name) => wanted.includes(name)))
      .map(([dataSource, names]) => [dataSource, names[0] ?? 'unnamed']),
  );
  // A data source does not tell which provider made it, so naming one such provider takes them all.
  const expectsOthers = !wanted || wanted.some((name) => perRequest.includes(name));
  const isCovered = (dataSource: DataSource): boolean =>
    found.has(dataSource) ? named.has(dataSource) : expectsOthers;
  let hasWarned = false;
  const isWanted = (dataSource: DataSource): boolean => {
    if (found.has(dataSource) || expectsOthers || hasWarned) return isCovered(dataSource);
    hasWarned = true;
    logger.warn(
      'A caller is using a data source that maps a resource and has no rules, because dataSources does not list it. Add the token of the request-scoped provider that makes it, or drop that option.',
    );
    return false;
  };
  return { named, expectsOthers, isCovered, isWanted };
}

/** Runs `work` as part of the `initialize` call that leaves all of these data sources initialized. */
export function whenInitialized(
  dataSources: readonly DataSource[],
  work: () => Promise<void>,
): void {
  let done: Promise<void> | undefined;
  for (const dataSource of dataSources.filter(({ isInitialized }) => !isInitialized)) {
    const initialize = dataSource.initialize.bind(dataSource);
    dataSource.initialize = async () => {
      await initialize();
      if (dataSources.every(({ isInitialized }) => isInitialized)) await (done ??= work());
      return dataSource;
    };
  }
}
