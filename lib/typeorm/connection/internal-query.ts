// Internal queries are those that the app did not write: checks, locks, savepoints and catalog
// lookups. Subscribers are not notified of them. One that writes for each query, such as an audit
// log, would otherwise cause another check, without end.
import { currentFrame, runWith } from '../../access/decision/context.js';
import type { Bag } from '../../support/objects.js';
import type { Notifier, Patch, Runner, Statement } from '../internals.js';
import { approve } from '../raw-guard.js';

/** Runs `work`, and treats every statement that it sends as an internal query. */
export function runAsInternal<T>(work: () => T): T {
  return runWith({ isInternal: true }, work);
}

/** Sends `statement` as an internal query. No rules are applied to its text. */
export function sendInternalQuery<T = Bag[]>(
  runner: Pick<Runner, 'query'>,
  statement: Statement,
): Promise<T> {
  return runAsInternal(() => runner.query(...approve(statement)) as Promise<T>);
}

export const skipInternalQueryEvent: Patch<Notifier, 'broadcastAfterQueryEvent'> = function (
  original,
  ...args
) {
  return currentFrame().isInternal ? undefined : original.apply(this, args);
};
