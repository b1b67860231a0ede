import {
  holdsMask,
  identityOf,
  originOf,
  recordMask,
  type Origin,
} from '../../condition/origin.js';
import type { Field } from '../../resource/resource.js';
import { getOrCreate, isObject, readPath, type Bag } from '../../support/objects.js';
import { privateSlot } from '../../support/private-slot.js';
import type { RowVisibility } from '../decision/view.js';

/** A foreign key that only its relation represents has nothing of its own on the entity. */
export function hasProperty(field: Field): boolean {
  return field.columns.length === 0 || field.columns[0].hasProperty;
}

function holderOf(record: object, segments: readonly string[]): Bag | undefined {
  const holder = segments.length === 1 ? record : readPath(record, segments.slice(0, -1));
  return isObject(holder) ? holder : undefined;
}

/** Puts a value in a property's place, even if the class defines it as a getter. */
function override(holder: Bag, name: string, value: unknown, enumerable: boolean): void {
  Object.defineProperty(holder, name, { value, enumerable, writable: true, configurable: true });
}

/** An accessor keeps its value in another property, which JSON would show. */
function clearBehindAccessor(holder: Bag, name: string): void {
  try {
    Reflect.set(holder, name, undefined);
  } catch {
    // A setter that refuses `undefined` cannot be emptied; the caller shadows it all the same.
  }
}

/** Makes a property absent, and with it an embedded that has nothing else left. */
export function removeProperty(record: object, segments: readonly string[]): void {
  const holder = holderOf(record, segments);
  const name = segments[segments.length - 1];
  if (!holder) return;
  if (name in holder) {
    delete holder[name];
    if (name in holder) {
      clearBehindAccessor(holder, name);
      // Shadowed until it is assigned, which brings back the class's own setter if it has one.
      const set = (value: unknown): void => {
        delete holder[name];
        if (!Reflect.set(holder, name, value)) override(holder, name, value, true);
      };
      Object.defineProperty(holder, name, { get: () => undefined, set, configurable: true });
    }
  }
  if (holder !== record && Object.values(holder).every((value) => value === undefined)) {
    removeProperty(record, segments.slice(0, -1));
  }
}

/**
 * A class field that was never assigned stays `undefined`, as it does for a column that is not
 * selected. `delete` would turn each entity into a hash table of several times its size.
 */
export function hideField(record: object, field: Field): void {
  const { name, columns } = field;
  // By its descriptor, since to read a lazy relation would start to load it.
  const own = columns.length > 0 ? Object.getOwnPropertyDescriptor(record, name) : undefined;
  const isUnassigned = own !== undefined && 'value' in own && own.value === undefined;
  if (hasProperty(field) && !isUnassigned) removeProperty(record, field.segments);
}

type Masking = RowVisibility['masked'][number];

/** By primary key, what one caller has been given in a field. */
const givenMasks = privateSlot<Masking, Map<unknown, unknown>>();
/** A job or a socket may read without end. */
const MAX_GIVEN_MASKS = 10_000;

/**
 * A copy of an entity, as `plainToInstance` makes, does not remember that it holds a mask. The mask
 * of that mask may be another value, which a save would not recognize, and would store.
 */
function maskOnce(masking: Masking, origin: Origin, source: object, value: unknown): unknown {
  const { field, mask } = masking;
  if (holdsMask(source, field.name, value)) return value;
  const identity = mask.custom && identityOf(origin.table, source);
  if (identity === undefined) return mask.apply(value, field.name);
  const given = getOrCreate(givenMasks, masking, () => new Map());
  if (!originOf(source) && Object.is(given.get(identity), value)) return value;
  if (given.size >= MAX_GIVEN_MASKS) given.clear();
  const masked = mask.apply(value, field.name);
  given.set(identity, masked);
  return masked;
}

/** Masks a field in place, unless `source` shows that it holds a mask already. */
export function maskField(record: object, origin: Origin, masking: Masking, source = record): void {
  const { field } = masking;
  const holder = hasProperty(field) ? holderOf(record, field.segments) : undefined;
  const name = field.segments[field.segments.length - 1];
  const value = holder && readPath(source, field.segments);
  if (!holder || value === undefined) return;
  const masked = maskOnce(masking, origin, source, value);
  if (field.columns.length > 0 && Object.hasOwn(holder, name)) holder[name] = masked;
  else {
    const isShown = Object.prototype.propertyIsEnumerable.call(holder, name);
    if (!Object.hasOwn(holder, name)) clearBehindAccessor(holder, name);
    override(holder, name, masked, isShown || field.columns.length > 0);
  }
  recordMask(origin, field.name, masked);
}

export function setFlags(record: object, { flags }: RowVisibility): void {
  for (const { property, value } of flags) (record as Bag)[property] = value;
}
