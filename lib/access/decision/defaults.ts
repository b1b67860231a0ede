import { valueOf } from '../../condition/bind.js';
import { heldOperand } from '../../condition/operand-value.js';
import { referenceText } from '../../condition/print-condition.js';
import type { Column, Relation } from '../../condition/schema.js';
import type { Resource } from '../../resource/resource.js';
import { isObject, isPlainObject, readPath, type Bag } from '../../support/objects.js';
import type { Caller } from './caller.js';
import type { Decision } from './decision.js';

/** One of a resource's `defaults`, with the request's value put in. */
export interface Default {
  readonly column: Column;
  /** As an entity holds it. */
  readonly value: unknown;
  /** `request` is an argument or the context, which a client may have chosen. */
  readonly by: 'server' | 'request';
}

/** A value as an entity holds it; `undefined` if it does not fit the column. */
function heldValue(column: Column, given: unknown): unknown {
  // A path through a list gives this for an item that lacks the value.
  if (Array.isArray(given) && given.includes(undefined)) return undefined;
  const isData =
    column.type === 'opaque' &&
    !column.transformed &&
    (Array.isArray(given) || isPlainObject(given));
  if (!isData) return heldOperand(column, given);
  try {
    // Code may go on to change a list or a JSON value on the entity.
    return structuredClone(given);
  } catch {
    return undefined;
  }
}

/** The defaults that have a value in this request. */
export function defaultsOf(caller: Caller, resource: Resource): Default[] {
  return resource.defaults.flatMap(({ column, reference, value: literal }): Default[] => {
    if (literal === null) return [{ column, value: null, by: 'server' }];
    const given = reference ? valueOf(reference, caller) : literal;
    if (given === undefined || given === null) return [];
    const value = heldValue(column, given);
    if (value === undefined) {
      caller.warn(
        `${reference ? referenceText(reference) : 'A default'} gave a value that is not one of ${column.table.name}.${column.path}, which is of type ${column.type}. That default is left out.`,
      );
      return [];
    }
    const isRequested = reference?.source === 'arg' || reference?.source === 'context';
    return [{ column, value, by: isRequested ? 'request' : 'server' }];
  });
}

function readRelated({ path, storedAt }: Relation, record: object): unknown {
  const related = readPath(record, storedAt);
  if (related !== undefined) return related;
  // A plain object holds a lazy relation under its own name. An entity's getter would load it.
  const holder = readPath(record, storedAt.slice(0, -1)) ?? {};
  return Object.getOwnPropertyDescriptor(holder, path.split('.').at(-1)!)?.value;
}

/** Whether a relation gives one of its key's columns a value that the column cannot read off it. */
function givesKey(relation: Relation, column: Column, record: object): boolean {
  const referenced = relation.keys.find(({ own }) => own === column)?.referenced;
  if (!referenced) return false;
  const related = readPath(record, relation.storedAt);
  // A new row has no key yet.
  if (isObject(related)) return referenced.read(related) === undefined;
  return readRelated(relation, record) !== undefined;
}

/** A composite foreign key is NULL if any of its columns is, so a null relation leaves this one open. */
function isSharedKeyColumn(column: Column, { keys }: Relation): boolean {
  return column.hasProperty && keys.length > 1 && keys.some(({ own }) => own === column);
}

export function isLeftOut(column: Column, record: object): boolean {
  const relations = [...column.table.relations.values()];
  const nulled = relations.filter(
    (relation) => isSharedKeyColumn(column, relation) && readRelated(relation, record) === null,
  );
  const value = column.read(record);
  const isUndefined =
    value === undefined ||
    (value === null && nulled.length > 0 && readPath(record, column.path.split('.')) === undefined);
  return (
    isUndefined &&
    !relations.some((relation) => !nulled.includes(relation) && givesKey(relation, column, record))
  );
}

function copyOf(record: object): Bag {
  return Object.assign(Object.create(Object.getPrototypeOf(record) as object) as Bag, record);
}

/** A copy of a record with these values, unless there are none. */
export function filledWith(record: object, defaults: readonly Default[]): object {
  if (defaults.length === 0) return record;
  const filled = copyOf(record);
  for (const { column, value } of defaults) {
    let holder = filled;
    for (const name of column.field.split('.').slice(0, -1))
      holder = holder[name] = copyOf(holder[name] ?? {});
    column.write(filled, value);
  }
  return filled;
}

/** A record as its action would take it: a create gets the defaults that it leaves room for. */
export function withDefaults({ caller, ruling }: Decision, record: object): object {
  if (ruling.action.type !== 'create' || ruling.resource.defaults.length === 0) return record;
  return filledWith(
    record,
    defaultsOf(caller, ruling.resource).filter(({ column }) => isLeftOut(column, record)),
  );
}
