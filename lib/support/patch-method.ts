import type { Bag } from './objects.js';

export type AnyFunction = (this: object, ...args: unknown[]) => unknown;

const ORIGINAL = Symbol.for('nestjs-grant:original');

/**
 * Replaces a method, if it is there. An earlier patch of ours gives way, since a test runner loads
 * this library anew for each file but shares Node's own modules among them.
 */
export function patchMethod(
  host: object,
  name: string,
  replace: (original: AnyFunction) => AnyFunction,
): void {
  const present = (host as Bag)[name] as (AnyFunction & { [ORIGINAL]?: AnyFunction }) | undefined;
  if (typeof present !== 'function') return;
  const own = Object.getOwnPropertyDescriptor(host, name);
  // Others may patch the base class later.
  function inherited(this: object, ...args: unknown[]): unknown {
    return ((Object.getPrototypeOf(host) as Bag)[name] as AnyFunction).apply(this, args);
  }
  const original = own ? (present[ORIGINAL] ?? present) : inherited;
  const value = Object.assign(replace(original), { [ORIGINAL]: original });
  Object.defineProperty(host, name, { writable: true, configurable: true, ...own, value });
}
