import type { CallHandler } from '@nestjs/common';
import { Observable, type Subscriber } from 'rxjs';
import { runInFrame, type Frame } from '../../access/decision/context.js';
import { isObject, isThenable } from '../../support/objects.js';
import { refuseStockCache } from '../cache/stock-cache.js';
import { ownedBy } from '../context/operators.js';
import type { Exchange } from './exchange.js';
import { redactError, redactFor } from './redact-for.js';
import { mapStream } from './streams.js';

/** Redacts what a handler emits, in order, and passes it on in the handler's frame. */
class Relay {
  /** What came while an earlier value was being redacted. */
  private readonly backlog: (() => void)[] = [];
  private busy = false;

  constructor(
    private readonly exchange: Exchange,
    private readonly frame: Frame,
    private readonly subscriber: Subscriber<unknown>,
  ) {}

  next(value: unknown): void {
    this.inOrder(() =>
      this.settle(this.outgoing(value), (redacted) => {
        refuseStockCache(this.exchange);
        // What was passed on as it is may be a subscription's events, or be added to later.
        if (redacted !== value) this.exchange.delivered = redacted;
        this.subscriber.next(redacted);
      }),
    );
  }

  error(error: unknown): void {
    this.inOrder(() =>
      this.settle(redactError(this.exchange, error), (redacted) =>
        this.subscriber.error((this.exchange.delivered = redacted)),
      ),
    );
  }

  complete(): void {
    this.inOrder(() => this.subscriber.complete());
  }

  private outgoing(value: unknown): unknown {
    const { exchange, frame } = this;
    if (!isObject(value)) return value;
    if (Array.isArray(value)) return redactFor(exchange, value);
    // The platform's class keeps its data in private fields, where no redaction would find it.
    if (value.constructor?.name === 'MessageEvent')
      return redactFor(exchange, {
        type: value.type,
        id: value.id,
        retry: value.retry,
        data: value.data,
      });
    // A subscription's filter needs whole events. They are redacted as they are resolved.
    if (exchange.context.getType<string>() === 'graphql' && Symbol.asyncIterator in value)
      return value;
    return (
      mapStream(frame, value, async (item) => redactFor(exchange, item)) ??
      redactFor(exchange, value)
    );
  }

  /** A shared source emits in the frame of whoever feeds it, so ours is entered again each time. */
  private inOrder(step: () => void): void {
    this.backlog.push(step);
    if (!this.busy) runInFrame(this.frame, () => this.drain());
  }

  /** Makes one promise at most, since async context makes each one costly. */
  private settle(result: unknown, deliver: (value: unknown) => void): void {
    if (!isThenable(result)) return deliver(result);
    this.busy = true;
    result.then(
      (value) => {
        this.attempt(() => deliver(value));
        this.busy = false;
        this.drain();
      },
      (error: unknown) => this.subscriber.error(error),
    );
  }

  private drain(): void {
    while (!this.busy && !this.subscriber.closed && this.backlog.length > 0)
      this.attempt(this.backlog.shift()!);
  }

  private attempt(step: () => void): void {
    try {
      step();
    } catch (error) {
      this.subscriber.error(error);
    }
  }
}

/** Runs the rest of the chain under the caller's rules, and redacts whatever comes back. */
export function respond(exchange: Exchange, next: CallHandler): Observable<unknown> {
  return new Observable((subscriber) => {
    const frame = exchange.frame();
    const relay = new Relay(exchange, frame, subscriber);
    // Nest binds the async context when `handle` is called, not when it is subscribed to.
    return runInFrame(frame, () => ownedBy(frame, next.handle().subscribe(relay)));
  });
}
