// Under enforcement, to assign a hidden field is a change even if the value is the stored one. In
// report mode such a value may be there only because no load withheld it, which is no assignment.
import type { EntityMetadata } from 'typeorm';
import type { Caller } from '../../access/decision/caller.js';
import { rootOf, type Column, type Table } from '../../condition/schema.js';
import { getOrCreate, isObject, readPath } from '../../support/objects.js';
import { privateSlot } from '../../support/private-slot.js';

const loaded = privateSlot<object, true>();
const withheld = privateSlot<Caller, Map<Table, Set<string>>>();

/** Notes these entities, and those that were loaded with them. Gives them all. */
export function noteLoaded(
  { relations }: EntityMetadata,
  values: unknown[],
  found = new Set<object>(),
): Set<object> {
  for (const entity of values.flat()) {
    if (!isObject(entity) || found.has(entity)) continue;
    found.add(entity);
    loaded.set(entity, true);
    for (const { isLazy, propertyPath, inverseEntityMetadata: far } of relations)
      if (!isLazy) noteLoaded(far, [readPath(entity, propertyPath.split('.'))], found);
  }
  return found;
}

/** Notes fields that a load would have kept from a caller, and so from their copies of its entities. */
export function noteWithheld(caller: Caller, table: Table, fields: readonly string[]): void {
  const byTable = getOrCreate(withheld, caller, () => new Map<Table, Set<string>>());
  const names = getOrCreate(byTable, rootOf(table), () => new Set<string>());
  for (const field of fields) names.add(field);
}

/** Whether a stored value in this entity would not count as the caller's own. */
export function cameByLoad(caller: Caller, table: Table, entity: object, column: Column): boolean {
  return Boolean(loaded.get(entity) ?? withheld.get(caller)?.get(rootOf(table))?.has(column.field));
}
