import { Observable, Subject, type Observer, type Subscription } from 'rxjs';
import { guardCallback } from '../../access/callbacks/callback.js';
import { currentFrame } from '../../access/decision/context.js';
import { patchMethod } from '../../support/patch-method.js';
import { isBareSubject } from '../internals.js';

/** A subject calls its subscribers as whoever feeds it. A caller's subscription never runs as another. */
export function patchSubjects(): void {
  patchMethod(
    Subject.prototype,
    'subscribe',
    (original) =>
      function (...args) {
        if (!currentFrame().session || !isBareSubject(this)) return original.apply(this, args);
        const guarded = new Observable((subscriber) => {
          const observer: Observer<unknown> = {
            next: guardCallback((value) => subscriber.next(value)),
            error: guardCallback((error) => subscriber.error(error)),
            complete: guardCallback(() => subscriber.complete()),
          };
          return original.call(this, observer) as Subscription;
        });
        return guarded.subscribe(...(args as []));
      },
  );
}
