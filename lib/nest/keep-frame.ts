import { types } from 'node:util';
import { isObservable, Observable } from 'rxjs';
import { currentFrame, runInFrame, type Frame } from '../access/decision/context.js';
import { isThenable, type Bag } from '../support/objects.js';
import { ownedBy } from './context/operators.js';
import { isBareSubject } from './internals.js';

/** Delivers what `source` emits in each subscriber's own frame. It is subscribed to in `frame`, if given. */
export function subscribeIn<T>(frame: Frame | undefined, source: Observable<T>): Observable<T> {
  return new Observable((subscriber) => {
    const outer = currentFrame();
    const subscription = runInFrame(frame ?? outer, () =>
      source.subscribe({
        next: (value) => runInFrame(outer, () => subscriber.next(value)),
        error: (error: unknown) => runInFrame(outer, () => subscriber.error(error)),
        complete: () => runInFrame(outer, () => subscriber.complete()),
      }),
    );
    return ownedBy(frame, subscription);
  });
}

/** Makes these methods of an object run in a frame, whoever calls them. */
export function pinMethods(frame: Frame, target: object, names: readonly string[]): void {
  for (const name of names) {
    const method = (target as Bag)[name] as ((...args: unknown[]) => unknown) | undefined;
    if (!method) continue;
    const value = (...args: unknown[]): unknown =>
      runInFrame(frame, () => method.apply(target, args));
    Object.defineProperty(target, name, { value, configurable: true, writable: true });
  }
}

function extend(frame: Frame, result: unknown): unknown {
  if (isThenable(result)) {
    // A lazy thenable starts when `then` is called, so that must happen here.
    const isPlain = types.isPromise(result) && result.then === Promise.prototype.then;
    const started = isPlain
      ? result
      : new Promise((resolve, reject) => void result.then(resolve, reject));
    return started.then((value) => extend(frame, value));
  }
  // A subject does no work on subscription, and a wrapper would lose its `next`.
  if (isObservable(result)) return isBareSubject(result) ? result : subscribeIn(frame, result);
  if (types.isGeneratorObject(result)) pinMethods(frame, result, ['next', 'return', 'throw']);
  return result;
}

/** Calls `work` so that what it leaves to be run later, by its result, stays in the current frame. */
export function keepFrame<T>(work: () => T): T {
  return extend(currentFrame(), work()) as T;
}
