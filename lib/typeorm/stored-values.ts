// Decides whether two values of a column are equal, by what the database stores for them. An entity's
// own objects cannot be compared: their state may be in private fields or internal slots.
import { types } from 'node:util';
import { isObject, isPlainObject, listOf, type Bag } from '../support/objects.js';
import { typeName } from './column-types.js';
import type { ColumnMetadata } from './internals.js';

const JSON_TYPES = ['json', 'jsonb', 'simple-json'];
/** The classes whose whole state `isSameData` reads. By name, since a value may be from another realm. */
const DATA_CLASSES = ['Array', 'Date', 'Map', 'Set', 'PostgresInterval'];

/** `undefined` for an instance of a class that may have private state. */
function getDataClass(value: object): string | undefined {
  if (isPlainObject(value)) return 'Object';
  return DATA_CLASSES.find((name) => name === value.constructor.name);
}

/** Deep equality of primitives and built-in containers. Any other object equals only itself. */
export function isSameData(left: unknown, right: unknown): boolean {
  if (left === right || Object.is(left, right)) return true;
  if (!isObject(left) || !isObject(right)) return false;
  if (types.isUint8Array(left) && types.isUint8Array(right))
    return Buffer.compare(left, right) === 0;
  const dataClass = getDataClass(left);
  if (!dataClass || dataClass !== getDataClass(right)) return false;
  if (types.isDate(left)) return Object.is(left.getTime(), right.valueOf());
  if (types.isMap(left) || types.isSet(left))
    return isSameData([...left], [...(right as unknown as Iterable<unknown>)]);
  const keys = Reflect.ownKeys(left);
  return (
    keys.length === Reflect.ownKeys(right).length &&
    keys.every(
      (key) =>
        Object.hasOwn(right, key) && isSameData(Reflect.get(left, key), Reflect.get(right, key)),
    )
  );
}

/** A comparison that a transformer or the driver rejects is not an equality. */
function tryComparison(compare: () => boolean): boolean {
  try {
    return compare();
  } catch {
    return false;
  }
}

function omitTransformer(column: ColumnMetadata): ColumnMetadata {
  return Object.create(column, { transformer: { value: undefined } }) as ColumnMetadata;
}

/** Copies arrays, plain objects and dates, since a transformer may mutate its argument. */
function copyData(value: unknown): unknown {
  if (Array.isArray(value)) return value.map(copyData);
  if (isObject(value) && getDataClass(value) === 'Date') return new Date(Number(value));
  if (!isPlainObject(value)) return value;
  return Object.fromEntries(Object.entries(value).map(([key, item]) => [key, copyData(item)]));
}

/** The parameter that TypeORM sends for an entity's `value`. */
function toParameter(column: ColumnMetadata, value: unknown): unknown {
  const { driver } = column.entityMetadata.dataSource;
  return driver.preparePersistentValue(copyData(value), column) ?? null;
}

/** What the column's transformer is given when a stored `parameter` is loaded. */
function parseParameter(column: ColumnMetadata, parameter: unknown): unknown {
  if (typeof parameter !== 'string') return copyData(parameter) ?? null;
  if (JSON_TYPES.includes(typeName(column))) return JSON.parse(parameter);
  const { driver } = column.entityMetadata.dataSource;
  return driver.prepareHydratedValue(parameter, omitTransformer(column));
}

/** Whether two parameters store the same value. The order of a JSON object's keys does not count. */
function isSameParameter(column: ColumnMetadata, left: unknown, right: unknown): boolean {
  if (isSameData(left ?? null, right ?? null)) return true;
  const isDocument = [...JSON_TYPES, 'hstore'].includes(typeName(column));
  return (
    isDocument &&
    typeof left === typeof right &&
    isSameData(parseParameter(column, left), parseParameter(column, right))
  );
}

/** A substitute for `value` that appends to `reads` all the data that is read from it. */
function recordReads(value: unknown, reads: unknown[]): unknown {
  if (!isObject(value) || types.isDate(value) || types.isUint8Array(value)) {
    reads.push(value);
    return copyData(value);
  }
  if (Array.isArray(value) || isPlainObject(value)) {
    reads.push(...Object.keys(value));
    const copy = (Array.isArray(value) ? [] : {}) as Bag;
    for (const [key, item] of Object.entries(value)) copy[key] = recordReads(item, reads);
    return copy;
  }
  return new Proxy(value as object, {
    ownKeys: (target) => recordReads(Reflect.ownKeys(target), reads) as string[],
    get: (target, key) => {
      const member: unknown = Reflect.get(target, key);
      if (typeof member !== 'function' || key === 'constructor') return recordReads(member, reads);
      return (...parameters: unknown[]) => {
        if (parameters.some((parameter) => Object(parameter) === parameter))
          throw new TypeError(`${String(key)} could pass data to a parameter, unrecorded.`);
        return recordReads(Reflect.apply(member, target, parameters), reads);
      };
    },
  });
}

/** Whether the transformer reads the same data from both values. A salting one has no output to compare. */
function isSameInput(column: ColumnMetadata, left: unknown, right: unknown): boolean {
  if (isSameData(left, right)) return true;
  if (!column.transformer || !isObject(left) || !isObject(right)) return false;
  const [leftReads, rightReads] = [left, right].map((value) => {
    const reads: unknown[] = [];
    listOf(column.transformer)[0].to(recordReads(value, reads));
    return reads;
  });
  return leftReads.some((read) => read !== undefined) && isSameData(leftReads, rightReads);
}

/** Whether two values, as entities hold them, are one value of `column`. */
export function isSameValue(column: ColumnMetadata, left: unknown, right: unknown): boolean {
  return tryComparison(() => {
    if (isSameData(left, right)) return true;
    // The driver coerces a primitive of the wrong type, such as a mask, to a valid value.
    if (!isObject(left) || !isObject(right)) return false;
    return (
      isSameParameter(column, toParameter(column, left), toParameter(column, right)) ||
      isSameInput(column, left, right)
    );
  });
}

/** Whether `value` is stored as the column's declared default, which no transformer is applied to. */
export function isStoredAsDefault(column: ColumnMetadata, value: unknown): boolean {
  const declared: unknown = column.default ?? null;
  return tryComparison(() =>
    isSameParameter(
      column,
      toParameter(column, value),
      isObject(declared) ? toParameter(omitTransformer(column), declared) : declared,
    ),
  );
}

/** One column of a stored row. */
export interface StoredValue {
  /** As the entity holds it. */
  readonly loaded: unknown;
  /** As the driver returned it, if known. A transformer need not map `loaded` back to it. */
  readonly raw?: unknown;
}

/** A value that a write gives to a column. */
export interface WrittenValue {
  /** As the entity holds it. */
  readonly value: unknown;
  /** The parameter for it, if the transformer has run already. */
  readonly sent?: unknown;
}

/**
 * How a write compares with the stored value: it stores the `same` parameter, or the same value
 * `resalted` by a transformer whose output varies, or a `different` one. `canonicalize` gives the
 * canonical form of a parameter, if it has one.
 */
export function compareStored(
  column: ColumnMetadata,
  { value, sent }: WrittenValue,
  { loaded, raw }: StoredValue,
  canonicalize: (parameter: unknown) => unknown,
): 'same' | 'resalted' | 'different' {
  const { driver } = column.entityMetadata.dataSource;
  const isSame = tryComparison(() => {
    if (sent === undefined) sent = toParameter(column, value);
    const plain = omitTransformer(column);
    const stored =
      raw === undefined
        ? toParameter(column, loaded)
        : toParameter(plain, driver.prepareHydratedValue(raw, plain));
    const canonical = canonicalize(sent);
    return canonical === undefined
      ? isSameParameter(column, sent, stored)
      : canonical === canonicalize(stored);
  });
  if (isSame) return 'same';
  const isResalted = tryComparison(() => {
    if (!column.transformer || !isSameInput(column, value, loaded)) return false;
    // A one-way transformer, such as a hash, changes even the value that it loaded.
    const reloaded = listOf(column.transformer).reduceRight(
      (current, transformer): unknown => transformer.from(current),
      parseParameter(column, sent),
    );
    return (
      isSameInput(column, reloaded, loaded) &&
      !isSameParameter(column, sent, toParameter(column, value))
    );
  });
  return isResalted ? 'resalted' : 'different';
}

const rawRows = new WeakMap<object, (column: ColumnMetadata) => unknown>();

/** Records how to read the driver's values for the row that `record` was hydrated from. */
export function setRawRow(record: object, readRaw: (column: ColumnMetadata) => unknown): void {
  rawRows.set(record, readRaw);
}

/** `undefined` unless `setRawRow` was called for `record`. */
export function getRawValue(record: object, column: ColumnMetadata): unknown {
  return rawRows.get(record)?.(column);
}
