import type { Table } from '../../condition/schema.js';
import type { FeatureOptions } from '../../resource/options.js';
import { listOf, type Class } from '../../support/objects.js';
import { Problems } from '../../support/problems.js';
import { describeOffline, isEntity } from '../../typeorm/offline.js';
import { describeTables } from '../../typeorm/schema.js';
import { declaredOn } from '../routes/declared.js';
import type { Handlers } from '../routes/handlers.js';
import type { DataSources } from './data-sources.js';

function authorizedBy({ type, list }: Handlers): (Class | undefined)[] {
  // The mistakes are reported when the routes are built.
  return [undefined, ...list.map(({ name }) => name)].map(
    (handler) => declaredOn(type, handler, new Problems()).authorization?.entity,
  );
}

/**
 * The entities of the data sources that Nest holds, and those that the app names for data sources
 * that are yet to be made.
 */
export async function describeEntities(
  { named, expectsOthers }: DataSources,
  features: readonly FeatureOptions[],
  handlers: readonly Handlers[],
): Promise<Table[]> {
  const held = describeTables([...named.keys()].flatMap(({ entityMetadatas }) => entityMetadatas));
  const known = new Map(held.map((table) => [table.target, table]));
  const others = [
    ...features.flatMap((feature) => listOf(feature?.entities)),
    ...handlers.flatMap(authorizedBy),
  ].filter((entity): entity is Class => !!entity && !known.has(entity) && isEntity(entity));
  if (!expectsOthers || others.length === 0) return held;
  return [...held, ...(await describeOffline(others, known))];
}

/** The classes that may be resources with no table. */
export function controllersIn(handlers: readonly Handlers[]): Class[] {
  return handlers.filter((it) => it.isController || it.list.length > 0).map(({ type }) => type);
}
