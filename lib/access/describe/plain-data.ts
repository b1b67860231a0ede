import { types } from 'node:util';
import { isObject } from '../../support/objects.js';

/** A copy that JSON can hold, whatever users put in it: no bigint, cycle or `undefined`. */
export function plainData<T>(value: T): T {
  const enclosing = new Set<unknown>();
  const copy = (given: unknown): unknown => {
    const item: unknown =
      isObject(given) && typeof given.toJSON === 'function' ? given.toJSON() : given;
    if (typeof item === 'bigint') return String(item);
    if (typeof item === 'function' || typeof item === 'symbol') return undefined;
    if (!isObject(item)) return item;
    if (enclosing.has(given)) return '[circular]';
    enclosing.add(given);
    const result =
      Array.isArray(item) || types.isSet(item)
        ? [...(item as Iterable<unknown>)].map((element) => copy(element) ?? null)
        : Object.fromEntries(
            (types.isMap(item) ? [...item] : Object.entries(item))
              .map(([key, property]) => [String(key), copy(property)])
              .filter(([, property]) => property !== undefined),
          );
    enclosing.delete(given);
    return result;
  };
  return copy(value) as T;
}
