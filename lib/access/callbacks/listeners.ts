// A listener runs in the context of whoever emits. One that a caller has added never runs as another.
import { EventEmitter } from 'node:events';
import { IncomingMessage, OutgoingMessage } from 'node:http';
import { Http2ServerRequest, Http2ServerResponse } from 'node:http2';
import { processWide } from '../../support/objects.js';
import { patchMethod, type AnyFunction } from '../../support/patch-method.js';
import { privateSlot } from '../../support/private-slot.js';
import { currentFrame } from '../decision/context.js';
import { bindCallback, guardCallback } from './callback.js';

const personal = processWide('personal', () => Object.freeze(privateSlot<object, true>()));

function isMessage(emitter: object): boolean {
  return (
    emitter instanceof IncomingMessage ||
    emitter instanceof OutgoingMessage ||
    emitter instanceof Http2ServerRequest ||
    emitter instanceof Http2ServerResponse
  );
}

/** Marks an emitter that serves one call, so that its listeners run as whoever adds them. */
export function markPersonal(emitter: object): void {
  personal.set(emitter, true);
}

/** What to call in the listener's place, if anything. */
export function standInFor(emitter: object, listener: unknown): AnyFunction | undefined {
  const { session, system } = currentFrame();
  if ((!session && !system) || typeof listener !== 'function' || 'listener' in listener)
    return undefined;
  if (personal.get(emitter) || isMessage(emitter)) return bindCallback(listener as AnyFunction);
  // A listener from start-up serves whoever emits.
  return session && guardCallback(listener as AnyFunction);
}

// Node finds a wrapper by its `listener` property, when asked to remove or list the original.
export function patchListeners(prototype: object = EventEmitter.prototype): void {
  for (const name of ['on', 'addListener', 'prependListener']) {
    patchMethod(
      prototype,
      name,
      (original) =>
        function (event, listener, ...options) {
          const standIn = standInFor(this, listener);
          return original.call(
            this,
            event,
            standIn ? Object.assign(standIn, { listener }) : listener,
            ...options,
          );
        },
    );
  }
  for (const [name, add] of [
    ['once', 'on'],
    ['prependOnceListener', 'prependListener'],
  ] as const) {
    patchMethod(
      prototype,
      name,
      (original) =>
        function (event, listener, ...options) {
          let standIn = standInFor(this, listener);
          if (!standIn) return original.call(this, event, listener, ...options);
          const emitter = this as EventEmitter;
          const once = (...args: unknown[]): unknown => {
            const pending = standIn;
            standIn = undefined;
            emitter.removeListener(event as string, once);
            return pending?.apply(emitter, args);
          };
          return emitter[add](
            event as string,
            Object.assign(once, { listener }),
            ...(options as []),
          );
        },
    );
  }
}
