import { inspect, types } from 'node:util';

/** A class, abstract or not, whose instances are `T`. */
export type Class<T = object> = abstract new (...args: never[]) => T;

/** One value, or a list of them. */
export type OneOrMany<T> = T | readonly T[];

export type Bag = Record<string, unknown>;

export function listOf<T>(value: OneOrMany<T> | undefined): readonly T[] {
  if (value === undefined) return [];
  return Array.isArray(value) ? (value as readonly T[]) : [value as T];
}

export function isObject(value: unknown): value is Bag {
  return typeof value === 'object' && value !== null;
}

/** True for literals from any realm: test runners give each file its own `Object`. */
export function isPlainObject(value: unknown): value is Bag {
  if (!isObject(value)) return false;
  const prototype: unknown = Object.getPrototypeOf(value);
  return prototype === null || Object.getPrototypeOf(prototype) === null;
}

export function isClass(value: unknown): boolean {
  return typeof value === 'function' && /^class\b/.test(Function.prototype.toString.call(value));
}

/** Any value as a few words for a message. Unlike `String`, it never throws. */
export function textOf(value: unknown): string {
  return typeof value === 'string' ? value : inspect(value, { depth: 0, breakLength: Infinity });
}

export function isThenable(value: unknown): value is PromiseLike<unknown> {
  return isObject(value) && typeof value.then === 'function';
}

/**
 * Returns `value`. If it is a promise that may never be awaited, its rejection no longer ends the
 * process; code that does await it still gets the error. Other thenables are left alone, since
 * `then` would start a lazy one.
 */
export function markHandled<T>(value: T): T {
  if (isThenable(value) && types.isPromise(value)) value.catch(() => {});
  return value;
}

export function readPath(source: unknown, segments: readonly string[]): unknown {
  let value = source;
  for (const segment of segments) {
    if (value === null || value === undefined) return undefined;
    value = (value as Bag)[segment];
  }
  return value;
}

export function getOrCreate<K, V>(
  map: { get(key: K): V | undefined; set(key: K, value: V): unknown },
  key: K,
  create: () => V,
): V {
  let value = map.get(key);
  if (value === undefined) map.set(key, (value = create()));
  return value;
}

export function groupBy<T, K>(items: Iterable<T>, keyOf: (item: T) => K): Map<K, T[]> {
  const groups = new Map<K, T[]>();
  for (const item of items) getOrCreate(groups, keyOf(item), (): T[] => []).push(item);
  return groups;
}

/**
 * Returns one value per process for `name`, even if this package is loaded twice: `nestjs-grant diff`
 * loads another checkout's copy, and npm may install one for each package of a workspace.
 */
export function processWide<T>(name: string, create: () => T): T {
  const holder = globalThis as Record<symbol, unknown>;
  return (holder[Symbol.for(`nestjs-grant:${name}`)] ??= create()) as T;
}
