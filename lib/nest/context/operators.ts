// An operator runs as whoever feeds its source. Those that lead to one caller alone, such as a
// handler's, are that caller's work.
import { Subscriber, type Subscription } from 'rxjs';
import { isAstray, returnTo } from '../../access/callbacks/callback.js';
import type { Frame } from '../../access/decision/context.js';
import { processWide } from '../../support/objects.js';
import { patchMethod } from '../../support/patch-method.js';
import { privateSlot } from '../../support/private-slot.js';
import { destinationOf } from '../internals.js';

const owners = processWide('subscriptions', () => Object.freeze(privateSlot<object, Frame>()));

/** Makes the operators that feed only this subscription run as the frame's caller, if it has one. */
export function ownedBy(frame: Frame | undefined, subscription: Subscription): Subscription {
  if (frame?.session) owners.set(subscription, frame);
  return subscription;
}

/** `share` subscribes on its own account, so what comes before it has no owner. */
function ownerOf(subscriber: object): Frame | undefined {
  for (let link: object | undefined = subscriber; link; link = destinationOf(link)) {
    const owner = owners.get(link);
    if (owner) return owner;
  }
  return undefined;
}

export function patchOperators(): void {
  for (const name of ['next', 'error', 'complete']) {
    patchMethod(
      Subscriber.prototype,
      name,
      (original) =>
        function (value) {
          const owner = ownerOf(this);
          return owner && isAstray(owner)
            ? returnTo(owner, () => original.call(this, value))
            : original.call(this, value);
        },
    );
  }
}
