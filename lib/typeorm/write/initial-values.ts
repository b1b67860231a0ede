// A property's initializer gives a copy of an entity a value for a field that was hidden from it.
// Stored, that value would overwrite the true one.
import { types } from 'node:util';
import { viewOfClass } from '../../access/decision/view.js';
import { compile } from '../../condition/evaluate.js';
import { originOf } from '../../condition/origin.js';
import type { Column, Table } from '../../condition/schema.js';
import type { Node } from '../../condition/tree.js';
import { getOrCreate, isObject, readPath } from '../../support/objects.js';
import { privateSlot } from '../../support/private-slot.js';
import type { Protection } from '../protection.js';
import type { Writer } from './writer.js';

/** An `unassigned` value is not written. A `doubtful` one is refused on a row that hides the field. */
export type Initial = 'unassigned' | 'doubtful';

/** Stands for an initializer that gives another value each time. */
const VARYING = Symbol('varying');
const NONE: ReadonlyMap<Column, Initial> = new Map();

const initializers = new WeakMap<Table, Map<Column, unknown>>();
/** The columns that code is known to have assigned. */
const assigned = privateSlot<object, Set<Column>>();
/** The getters that stand in for a property until it is assigned. */
const getters = privateSlot<object, Initial>();

export function initializersOf(protection: Protection, table: Table): ReadonlyMap<Column, unknown> {
  return getOrCreate(initializers, table, () => {
    const metadata = protection.entityMetadata(table);
    const [first, second] = [metadata.create(), metadata.create()] as object[];
    const found = new Map<Column, unknown>();
    for (const column of table.columns.values()) {
      const value = column.hasProperty && !column.primary ? column.read(first) : undefined;
      if (value === undefined || column === table.inheritance?.column) continue;
      const isFixed = !types.isDate(value) && column.isSameValue(value, column.read(second));
      found.set(column, isFixed ? value : VARYING);
    }
    return found;
  });
}

function propertyOf(entity: object, { path }: Column): [object, string, PropertyDescriptor?] {
  const segments = path.split('.');
  const name = segments.pop()!;
  const found = readPath(entity, segments);
  const holder = isObject(found) ? found : {};
  return [holder, name, Object.getOwnPropertyDescriptor(holder, name)];
}

function notedOn(entity: object, column: Column): Initial | undefined {
  const getter = (propertyOf(entity, column)[2] as { get?: object } | undefined)?.get;
  return getter && getters.get(getter);
}

export function noteAssigned(entity: object, column: Column): void {
  getOrCreate(assigned, entity, () => new Set<Column>()).add(column);
}

/** Notes that a property holds what an initializer gave, until it is assigned, even that same value. */
export function noteInitial(entity: object, column: Column, state: Initial): void {
  const [holder, name, plain] = propertyOf(entity, column);
  assigned.get(entity)?.delete(column);
  if (!plain?.configurable || !plain.writable) return;
  const get = (): unknown => plain.value;
  getters.set(get, state);
  Object.defineProperty(holder, name, {
    get,
    set: (value: unknown) => {
      Object.defineProperty(holder, name, { ...plain, value });
      noteAssigned(entity, column);
    },
  });
}

/** Once an entity is saved, the values that it still holds are its row's. */
export function settleInitial(protection: Protection, table: Table, entity: object): void {
  for (const column of initializersOf(protection, table).keys())
    if (notedOn(entity, column)) column.write(entity, column.read(entity));
}

/** What is known of a column's value if it may be no more than `initial`, its initializer's. */
export function stateOf(entity: object, column: Column, initial: unknown): Initial | undefined {
  const value = column.read(entity);
  if (value === undefined || (initial !== VARYING && !column.isSameValue(value, initial)))
    return undefined;
  const { target } = column.table;
  const isFresh =
    typeof target === 'function' &&
    entity instanceof target &&
    !originOf(entity)?.loaded &&
    !assigned.get(entity)?.has(column);
  return notedOn(entity, column) ?? (isFresh ? 'doubtful' : undefined);
}

/**
 * The columns that may hold what their initializer gave, and that the stored row may hide from the
 * caller. `shows` tells of that row what it can.
 */
export function initialValues(
  { protection, acting }: Writer,
  table: Table,
  entity: object,
  shows = (plain: Node): boolean | undefined => compile(plain)({}),
): ReadonlyMap<Column, Initial> {
  const initials = initializersOf(protection, table);
  if (initials.size === 0) return NONE;
  const view = acting && viewOfClass(acting.caller, acting.frame, table);
  const found = new Map<Column, Initial>();
  for (const [column, initial] of initials) {
    const state = stateOf(entity, column, initial);
    if (!state) continue;
    const plain = view?.ruleOf(column.field)?.plain;
    const isShown = view ? !plain || shows(plain) : state === 'doubtful';
    if (!isShown) found.set(column, isShown === false ? state : 'doubtful');
  }
  return found;
}
