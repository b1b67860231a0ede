import { codeOf, type Code, type Key } from './class-members.js';

/** Runs a getter or a method on behalf of a copy. */
export type Runner = (code: Code, receiver: unknown, args: unknown[]) => unknown;

const relays = new WeakMap<Code, { readonly code: Code; readonly isInherited: boolean }>();

export function setProperty(target: object, key: Key, value: unknown, enumerable = true): void {
  Object.defineProperty(target, key, { value, enumerable, writable: true, configurable: true });
}

/** Returns a function that looks like `code`, and hands each call to `run`. */
export function proxyCode(code: Code, run: Runner, isInherited = false): Code {
  const proxy = new Proxy(code, { apply: run });
  relays.set(proxy, { code: unrelayed(code), isInherited });
  return proxy;
}

/**
 * A property that stands for a getter or a method, and hands each call of it to `run`.
 * One that `isInherited` adds nothing to the class's own, so a copy of the copy can do without it.
 */
export function relay(
  key: Key,
  descriptor: PropertyDescriptor,
  run: Runner,
  isInherited = false,
): PropertyDescriptor {
  const enumerable = !isInherited && descriptor.enumerable;
  const relayed = proxyCode(codeOf(descriptor)!, run, isInherited);
  if (!descriptor.get) return { value: relayed, enumerable, writable: true, configurable: true };
  function set(this: object, value: unknown): void {
    if (isInherited) descriptor.set?.call(this, value);
    else setProperty(this, key, value, enumerable);
  }
  return { get: relayed, set, enumerable, configurable: true };
}

/** The app's own code behind any number of relays. */
export function unrelayed(code: Code): Code {
  return relays.get(code)?.code ?? code;
}

export function isRelay(code: Code | undefined): boolean {
  return code !== undefined && relays.has(code);
}

export function isInheritedRelay(code: Code | undefined): boolean {
  return code !== undefined && relays.get(code)?.isInherited === true;
}
