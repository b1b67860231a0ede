import { getOrCreate, isObject, type Bag, type Class } from '../../support/objects.js';
import { attempt, currentAttempt, Unavailable, type Subject } from './attempt.js';

type Method = (...args: unknown[]) => unknown;

const RESOLVING = ['getRoles', 'resolve', 'knownScopes'];
const CHECKING = ['init', 'strictCheck', 'filter', 'check'];

/** `diff` takes one object in two versions to be unchanged. */
const proxies = new WeakMap<object, object>();

/** A resolver or a check that says, by name, when it reaches for a live dependency. */
export function watched<T>(target: T, subject: Subject): T {
  // A proxy may not replace the methods of a frozen object.
  if (!isObject(target) || Object.isFrozen(target)) return target;
  const get = (_target: object, key: string | symbol): unknown => {
    const value: unknown = Reflect.get(target, key);
    if (typeof value !== 'function' || key === 'constructor') return value;
    const method = (value as Method).bind(target);
    if (![...RESOLVING, ...CHECKING].includes(key as string)) return method;
    return (...args: unknown[]) => attempt({ ...subject, isDecisive: true }, () => method(...args));
  };
  return getOrCreate(proxies, target, () => new Proxy(target, { get })) as T;
}

export function isResolver({ prototype }: Class): boolean {
  return RESOLVING.some((name) => name in prototype);
}

/** To `diff`, data that it cannot see into, as it cannot see into an injected service. */
class Injected {}

/** A resolver that is built when it is first asked, which most commands never do. */
export function deferred(type: Class, subject: Subject, create: () => Promise<object>): object {
  let built: Promise<object> | undefined;
  const build = async (): Promise<object> => {
    try {
      return watched(await (built ??= create()), subject);
    } catch (error) {
      if (error instanceof Unavailable) currentAttempt()?.fail(error);
      throw error;
    }
  };
  const shell = Object.assign(Object.create(type.prototype as object) as Bag, {
    injected: new Injected(),
  });
  return new Proxy(shell, {
    get: (_shell, key: string) =>
      RESOLVING.includes(key) && key in shell
        ? async (...args: unknown[]) => ((await build()) as Record<string, Method>)[key](...args)
        : shell[key],
  });
}
