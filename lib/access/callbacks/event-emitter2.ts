// The emitter behind @nestjs/event-emitter inherits nothing from Node's.
import { patchMethod, type AnyFunction } from '../../support/patch-method.js';
import { standInFor } from './listeners.js';

interface Listener extends AnyFunction {
  readonly listener?: unknown;
  readonly _origin?: unknown;
}

/** The emitter finds a wrapper by these two properties, and waits only for an async function. */
function disguised(emitter: object, given: unknown): unknown {
  const standIn = standInFor(emitter, given);
  if (!standIn) return given;
  const listener = given as Listener;
  Object.setPrototypeOf(standIn, Object.getPrototypeOf(listener) as object);
  return Object.assign(standIn, { listener, _origin: listener._origin ?? listener });
}

/** Every way to listen ends in `_on` or `_onAny`. */
export function patchEventEmitter2(prototype: object): void {
  patchMethod(
    prototype,
    '_on',
    (original) =>
      function (event, listener, ...options) {
        return original.call(this, event, disguised(this, listener), ...options);
      },
  );
  patchMethod(
    prototype,
    '_onAny',
    (original) =>
      function (listener, ...options) {
        return original.call(this, disguised(this, listener), ...options);
      },
  );
  patchMethod(
    prototype,
    'offAny',
    (original) =>
      function (given) {
        const added = (this as { listenersAny(): Listener[] }).listenersAny();
        const found = given && added.find((it) => it === given || it.listener === given);
        return original.call(this, found ?? given);
      },
  );
}
