import 'reflect-metadata';
import { runAsSystem } from '../access/decision/context.js';
import { configError } from '../support/errors.js';
import { keepFrame } from './keep-frame.js';

/** Runs the method with no rules: for sign-in, seeds and cron jobs. Responses are still redacted. */
export function AsSystem(): MethodDecorator {
  return (target: object, name?: string | symbol, descriptor?: PropertyDescriptor) => {
    const method: unknown = descriptor?.value;
    if (typeof method !== 'function') {
      const place = name === undefined ? 'a class' : `${target.constructor.name}.${String(name)}`;
      throw configError(
        `@AsSystem() is on ${place}. Put it on a method, or call grant.asSystem(fn).`,
      );
    }
    function asSystem(this: unknown, ...args: unknown[]): unknown {
      return runAsSystem(() => keepFrame(() => Reflect.apply(method as () => unknown, this, args)));
    }
    // Passport counts a verify function's parameters, and Nest keeps its metadata on the function.
    Object.defineProperties(asSystem, {
      name: { value: method.name },
      length: { value: method.length },
    });
    for (const key of Reflect.getOwnMetadataKeys(method))
      Reflect.defineMetadata(key, Reflect.getOwnMetadata(key, method), asSystem);
    descriptor!.value = asSystem;
  };
}
