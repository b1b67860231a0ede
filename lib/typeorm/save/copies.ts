// TypeORM's ways of copying values from one object to another. What was withheld goes with them.
import type { EntityMetadata } from 'typeorm';
import { currentFrame } from '../../access/decision/context.js';
import { viewOfClass } from '../../access/decision/view.js';
import { removeProperty } from '../../access/redaction/conceal.js';
import {
  carryOrigin,
  ensureOrigin,
  holdsMask,
  originOf,
  recordMask,
  setOrigin,
} from '../../condition/origin.js';
import type { Column, Table } from '../../condition/schema.js';
import { isObject, listOf } from '../../support/objects.js';
import type { ActiveRecord, Manager, Patch } from '../internals.js';
import { Protection } from '../protection.js';
import { withheldFrom } from '../write/assignments.js';
import { initializersOf, noteAssigned, noteInitial, stateOf } from '../write/initial-values.js';

function inheritMasks(copy: object, source: object): void {
  const origin = originOf(source);
  if (!origin?.masks) return;
  for (const column of origin.table.columns.values()) {
    if (!holdsMask(source, column.field, column.read(source))) continue;
    recordMask(ensureOrigin(copy, origin.table), column.field, column.read(copy));
  }
}

/** Whether the present caller may be kept from seeing a column. Resolvers cannot be waited for here. */
function mayBeHidden(protection: Protection, table: Table, { field }: Column): boolean {
  const frame = currentFrame();
  const caller = frame.session?.caller;
  if (!caller || frame.system) return false;
  return protection.resolvesScopes || viewOfClass(caller, frame, table).ruleOf(field) !== undefined;
}

interface Copy {
  readonly copy: object;
  readonly source: object;
  readonly metadata: EntityMetadata;
}

/** An object and the related rows in it, each with the one that TypeORM copies it to. */
function copiesIn(pair: Copy): Copy[] {
  const copied = pair.metadata.relations.filter((it) => isObject(it.getEntityValue(pair.source)));
  if (copied.length === 0) return [pair];
  const related = copied.flatMap((relation) => {
    const metadata = relation.inverseEntityMetadata;
    const [sources, copies] = [pair.source, pair.copy].map((holder) =>
      listOf<unknown>(relation.getEntityValue(holder)).filter(isObject),
    );
    const isList = relation.isOneToMany || relation.isManyToMany;
    return sources.flatMap((source) => {
      // A row with no key is a new one, of which nothing is withheld.
      const copy = isList
        ? metadata.hasId(source) && copies.find((one) => metadata.compareEntities(source, one))
        : copies[0];
      return copy && copy !== source ? copiesIn({ copy, source, metadata }) : [];
    });
  });
  return [pair, ...related];
}

function tableOf(protection: Protection, { copy, metadata }: Copy): Table | undefined {
  const registry = currentFrame().session?.caller.registry.enforced ?? protection.registry;
  const resource = registry.resourceOf(copy.constructor) ?? registry.resourceOf(metadata.target);
  return resource && protection.has(resource.table) ? resource.table : undefined;
}

/** The columns with an initializer in which an object holds some other code's value. */
function heldColumns(protection: Protection, pair: Copy): Column[] {
  const table = tableOf(protection, pair);
  const initializers = table && initializersOf(protection, table);
  if (!initializers?.size) return [];
  return [...initializers]
    .filter(
      ([column, initial]) =>
        column.read(pair.copy) !== undefined &&
        stateOf(pair.copy, column, initial) !== 'unassigned',
    )
    .map(([column]) => column);
}

/** Tells a copy which of its values are not the stored ones. `held` is missing if it has just been made. */
function inherit(protection: Protection, pair: Copy, held?: readonly Column[]): void {
  const { copy, source } = pair;
  inheritMasks(copy, source);
  const table = tableOf(protection, pair);
  for (const [column, initial] of table ? initializersOf(protection, table) : []) {
    const isGiven = column.read(source) !== undefined;
    if (!isGiven && held) continue;
    const state = isGiven ? stateOf(source, column, initial) : 'unassigned';
    const isWithheld = [source, copy].some((one) => withheldFrom(originOf(one)).has(column.field));
    if (!state) noteAssigned(copy, column);
    else if (isWithheld || mayBeHidden(protection, table!, column))
      // To leave it out would also drop the value that it has replaced.
      noteInitial(copy, column, held?.includes(column) ? 'doubtful' : state);
  }
}

export const create: Patch<Manager, 'create'> = function (original, target, source) {
  const copy = original.call(this, target, source);
  const protection = Array.isArray(source) ? undefined : Protection.of(this);
  if (!protection) return copy;
  const metadata = protection.dataSource.getMetadata(target as string);
  for (const pair of copiesIn({ copy, source: isObject(source) ? source : {}, metadata }))
    inherit(protection, pair);
  return copy;
};

export const merge: Patch<Manager, 'merge'> = function (original, target, copy, ...sources) {
  const protection = Protection.of(this);
  if (!protection) return original.call(this, target, copy, ...sources);
  const metadata = protection.dataSource.getMetadata(target as string);
  for (const source of sources) {
    const pairs = (): Copy[] =>
      isObject(source) && source !== copy ? copiesIn({ copy, source, metadata }) : [];
    const held = new Map(pairs().map((pair) => [pair.copy, heldColumns(protection, pair)]));
    original.call(this, target, copy, source);
    for (const pair of pairs()) inherit(protection, pair, held.get(pair.copy));
  }
  return copy;
};

export const reload: Patch<ActiveRecord, 'reload'> = async function (original) {
  const repository = this.constructor.getRepository();
  const id = repository.metadata.getEntityIdMap(this);
  if (!id || !Protection.of(repository.manager)?.guards(repository.metadata))
    return original.call(this);
  const fresh = await repository.findOneByOrFail(id);
  for (const name of Object.getOwnPropertyNames(fresh)) Reflect.set(this, name, fresh[name]);
  const origin = originOf(fresh);
  if (!origin) return;
  // What it held in a field that is hidden now would pass for a value that code has assigned.
  const withheld = withheldFrom(origin);
  for (const column of origin.table.columns.values()) {
    if (column.hasProperty && withheld.has(column.field) && column.read(fresh) === undefined)
      removeProperty(this, column.path.split('.'));
  }
  const earlier = originOf(this);
  const carried = carryOrigin(origin, origin.table, origin.visibility);
  // The relations that were not loaded again are still the filtered ones.
  carried.partial = new Map([...(earlier?.partial ?? []), ...(origin.partial ?? [])]);
  carried.lazy = earlier?.lazy;
  setOrigin(this, carried);
};
