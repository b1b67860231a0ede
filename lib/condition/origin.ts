import { processWide, type Bag } from '../support/objects.js';
import { privateSlot } from '../support/private-slot.js';
import type { Column, Table } from './schema.js';

/** What an entity remembers of the load or save that produced it. */
export interface Origin {
  table: Table;
  /** The database that it came from. The access layer owns the type. */
  store?: object;
  /** Whom it was loaded for; `undefined` for the system. */
  viewer?: object;
  /** What `identityOf` gave when it was loaded for `viewer`. */
  identity?: unknown;
  /** The fields that were selected. A value in any other, or in a withheld one, was assigned. */
  loaded?: ReadonlySet<string>;
  /** After a save: the fields that it holds no true value for. Until then, `visibility` tells. */
  withheld?: ReadonlySet<string>;
  /** What the rules showed of it, kept for the serializer. The access layer owns the type. */
  visibility?: object;
  /** The key, and the values that a write removed because other rows hid them. If set, the serializer decides again. */
  writtenValues?: ReadonlyMap<Column, unknown>;
  /** By field name, the mask that was put there. Copies share it, so only `recordMask` sets it. */
  masks?: Readonly<Bag>;
  /** For each to-many relation that left rows out: the list as it was handed over, and its rows. */
  partial?: Map<string, { readonly list: readonly unknown[]; readonly rows: readonly unknown[] }>;
  /** The state of each lazy relation that was read rather than assigned. */
  lazy?: Map<string, { readonly viewer?: object; readonly value: Promise<unknown> }>;
}

const origins = processWide('origin', () => privateSlot<object, Origin>());

/** An origin that carries on from an earlier one. Spelt out, since a spread is slow for each row. */
export function carryOrigin(
  earlier: Origin | undefined,
  table: Table,
  visibility: object | undefined,
): Origin {
  const origin: { [Key in keyof Required<Origin>]: Origin[Key] } = {
    table,
    visibility,
    store: earlier?.store,
    viewer: earlier?.viewer,
    identity: earlier?.identity,
    loaded: earlier?.loaded,
    withheld: earlier?.withheld,
    writtenValues: earlier?.writtenValues,
    masks: earlier?.masks,
    partial: earlier?.partial,
    lazy: earlier?.lazy,
  };
  return origin;
}

export function originOf(record: object): Origin | undefined {
  return origins.get(record);
}

export function setOrigin(record: object, origin: Origin): void {
  origins.set(record, origin);
}

/** A value that changes when a record's primary key does. */
export function identityOf({ primary }: Table, record: object): unknown {
  return primary.length === 1
    ? primary[0].read(record)
    : JSON.stringify(primary.map((column) => String(column.cast(column.read(record)))));
}

export function ensureOrigin(record: object, table: Table): Origin {
  let origin = origins.get(record);
  if (!origin) origins.set(record, (origin = { table }));
  return origin;
}

function isMask(origin: Origin | undefined, field: string, value: unknown): boolean {
  const masks = origin?.masks;
  return masks !== undefined && Object.hasOwn(masks, field) && Object.is(masks[field], value);
}

export function recordMask(origin: Origin, field: string, value: unknown): void {
  if (!isMask(origin, field, value)) origin.masks = { ...origin.masks, [field]: value };
}

/** Whether `value` is still the mask that a load put in this field. */
export function holdsMask(record: object, field: string, value: unknown): boolean {
  return isMask(origins.get(record), field, value);
}

/** Lists and nulls that a join condition or a rule cut short, so memory cannot rely on them. */
export const incomplete = processWide('incomplete', () =>
  privateSlot<object, ReadonlySet<string>>(),
);

const NO_PATHS: ReadonlySet<string> = new Set();
/** For a set of paths, that set with one more path. Rows with the same paths share one set. */
const extendedPaths = new Map<ReadonlySet<string>, Map<string, ReadonlySet<string>>>();

export function markIncomplete(record: object, relationPath: string): void {
  const paths = incomplete.get(record) ?? NO_PATHS;
  if (paths.has(relationPath)) return;
  const extended = extendedPaths
    .getOrInsertComputed(paths, () => new Map())
    .getOrInsertComputed(relationPath, () => new Set([...paths, relationPath]));
  incomplete.set(record, extended);
}
