import { getMetadataArgsStorage } from 'typeorm';
import type { Table } from '../condition/schema.js';
import { configError, messageOf } from '../support/errors.js';
import type { Class } from '../support/objects.js';
import { buildMetadataOffline } from './internals.js';
import { describeTables } from './schema.js';

export function isEntity(target: unknown): boolean {
  return getMetadataArgsStorage().tables.some((table) => table.target === target);
}

/** The given entities, with all that TypeORM needs beside them: relation targets and parents. */
export function withRelated(entities: readonly Class[]): Class[] {
  const storage = getMetadataArgsStorage();
  const found = new Set<unknown>(entities);
  const named = (name: string): unknown =>
    [...found, ...storage.tables.map(({ target }) => target)].find((target) =>
      storage.tables.some(
        (table) =>
          table.target === target && (table.name === name || (target as Class).name === name),
      ),
    );
  const owners = new Set<unknown>();
  const explore = (owner: unknown): void => {
    if (typeof owner !== 'function' || owners.has(owner)) return;
    owners.add(owner);
    const base: unknown = Object.getPrototypeOf(owner);
    const isChild = storage.tables.some(
      ({ target, type }) => target === owner && type === 'entity-child',
    );
    if (isChild && isEntity(base)) found.add(base);
    explore(base);
    for (const embedded of storage.embeddeds.filter(({ target }) => target === owner))
      explore(embedded.type());
    for (const { type } of storage.relations.filter(({ target }) => target === owner)) {
      const given: unknown = typeof type === 'function' ? (type as () => unknown)() : type;
      const related = typeof given === 'string' ? named(given) : given;
      if (related) found.add(related);
      explore(related);
    }
  };
  entities.forEach(explore);
  return [...found] as Class[];
}

/** Describes entities from their decorators alone, with no database and no driver package. */
export async function describeOffline(
  entities: readonly Class[],
  known?: ReadonlyMap<unknown, Table>,
): Promise<Table[]> {
  try {
    return describeTables(await buildMetadataOffline(withRelated(entities)), known);
  } catch (error) {
    throw configError(`TypeORM could not read the entities: ${messageOf(error)}`);
  }
}
