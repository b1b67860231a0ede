import { types } from 'node:util';
import { configError } from '../support/errors.js';
import { isObject, isPlainObject, isThenable } from '../support/objects.js';
import { normalizeTemporal } from '../support/temporal.js';

/** A value that both YAML and TypeScript can spell. */
export type Portable =
  | null
  | string
  | number
  | bigint
  | boolean
  | Date
  | Uint8Array
  | Portable[]
  | Map<string, Portable>;

/** An actor is often an instance, whose getters the rules read like any attribute. */
function attributeNames(value: object): Set<string> {
  const names = new Set(Object.keys(value));
  for (let owner = value; !isPlainObject(owner);) {
    owner = Object.getPrototypeOf(owner) as object;
    for (const [name, { get }] of Object.entries(Object.getOwnPropertyDescriptors(owner)))
      if (get) names.add(name);
  }
  return names;
}

/** Throws for what cannot be written down, since leaving it out would change the test. */
export function portable(
  given: unknown,
  path: string,
  enclosing: readonly unknown[] = [],
): Portable {
  const value = normalizeTemporal(given);
  const refuse = (what: string): never => {
    throw configError(`Cannot convert ${path}: it is ${what}. Use plain data there.`);
  };
  if (typeof value === 'function' || typeof value === 'symbol') return refuse(`a ${typeof value}`);
  if (!isObject(value)) return (value ?? null) as Portable;
  if (types.isDate(value)) return Number.isNaN(value.getTime()) ? refuse('an invalid date') : value;
  if (types.isUint8Array(value)) return value;
  if (types.isMap(value) || isThenable(value)) return refuse('a Map or a promise');
  if (enclosing.includes(value)) return refuse('circular');
  const inner = (item: unknown, key: unknown): Portable =>
    portable(item, `${path}.${String(key)}`, [...enclosing, value]);
  if (Array.isArray(value) || types.isSet(value))
    return [...(value as Iterable<unknown>)].map(inner);
  const names = [...attributeNames(value)].filter((name) => value[name] !== undefined);
  return new Map(names.map((name) => [name, inner(value[name], name)]));
}
