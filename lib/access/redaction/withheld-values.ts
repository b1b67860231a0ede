import { types } from 'node:util';
import { originOf } from '../../condition/origin.js';
import type { Field } from '../../resource/resource.js';
import { isObject, readPath } from '../../support/objects.js';
import { privateSlot } from '../../support/private-slot.js';
import { concealedFields } from '../decision/view.js';
import { membersOf } from './class-members.js';
import { hasProperty } from './conceal.js';
import { isUnreadable, type Visit } from './visit.js';
import { isTemporal } from '../../support/temporal.js';

/** What an entity holds and its copy does not. One that was loaded for the caller has nothing. */
export interface WithheldValues {
  readonly values: readonly unknown[];
  /** Whether one of them is an accessor of a private field, which `whileRedacted` cannot reach. */
  readonly isInPrivateField: boolean;
}

const NOTHING: WithheldValues = { values: [], isInPrivateField: false };
/** A shorter text or number is met by chance inside others. */
const TELLING_LENGTH = 4;
const known = privateSlot<Visit, WithheldValues>();

function read(record: object, { segments }: Field): unknown {
  try {
    return readPath(record, segments);
  } catch {
    return undefined;
  }
}

function isPrivateColumn(record: object, { segments, columns }: Field): boolean {
  const holder = readPath(record, segments.slice(0, -1)) as object;
  const own = Object.getOwnPropertyDescriptor(holder, segments[segments.length - 1]);
  return columns.length > 0 && !own && membersOf(holder).hasPrivateState;
}

/** The first answer is kept, since `whileRedacted` would hide the values from a later look. */
export function withheldValuesOf(visit: Visit): WithheldValues {
  const { source, copy, resource, visibility } = visit;
  if (!resource || visit.flat) return NOTHING;
  let withheld = known.get(visit);
  if (withheld) return withheld;
  const concealed = isUnreadable(visit)
    ? [...resource.fields.values()]
    : concealedFields(visibility!);
  const fields = concealed.filter((field) => {
    const value = hasProperty(field) ? read(source, field) : undefined;
    return value !== undefined && !Object.is(value, read(copy!, field));
  });
  withheld = {
    values: fields.map((field) => read(source, field)),
    isInPrivateField: fields.some((field) => isPrivateColumn(source, field)),
  };
  known.set(visit, withheld);
  return withheld;
}

/** The texts and numbers in a value, less those in objects that `skips`. */
function textsIn(value: unknown, skips: (value: object) => boolean = () => false): Set<string> {
  const texts = new Set<string>();
  const pending = new Set([value]);
  for (const item of pending) {
    if (typeof item === 'string') texts.add(item);
    else if (typeof item === 'number' || typeof item === 'bigint') {
      if (String(item).length >= TELLING_LENGTH) texts.add(String(item));
    } else if (types.isDate(item) || isTemporal(item)) texts.add(String(item.toJSON()));
    else if (isObject(item) && !ArrayBuffer.isView(item) && !skips(item)) {
      const parts = types.isMap(item) || types.isSet(item) ? item : Object.values(item);
      for (const part of parts) pending.add(part);
    }
  }
  return texts;
}

/**
 * The last check on code that could not be kept from the true values: whether its result repeats
 * one. Entities in the result do not count, since they are redacted afterwards.
 */
export function repeatsWithheld(
  result: unknown,
  visits: readonly Visit[],
  isEntity: (value: object) => boolean,
): boolean {
  const withheld = [...textsIn(visits.map((visit) => withheldValuesOf(visit).values))];
  if (withheld.length === 0) return false;
  const columns = visits.map(({ table, copy }) =>
    [...(table?.columns.values() ?? [])].map((column) => column.read(copy!)),
  );
  const shown = textsIn(columns);
  const texts = [...textsIn(result, (value) => isEntity(value) || originOf(value) !== undefined)];
  const isIn = (list: readonly string[], secret: string): boolean =>
    secret.length < TELLING_LENGTH
      ? secret !== '' && list.includes(secret)
      : list.some((text) => text.includes(secret));
  const unexplained = texts.filter((text) => !shown.has(text));
  return withheld.some((secret) => isIn(unexplained, secret) && !isIn([...shown], secret));
}
