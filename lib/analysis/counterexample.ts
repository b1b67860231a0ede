import type { Attributes } from '../policy/check.js';

/** A row and a request that show a difference. Besides `record` and `actor`, only what matters is set. */
export interface Counterexample<T = object> {
  /** An instance of the entity, with the relations that the conditions follow. */
  readonly record: T;
  /** `undefined` if not signed in. Roles are listed as a role getter would give them. */
  readonly actor: Attributes | undefined;
  /** The value of `tenant()`. */
  readonly tenant?: unknown;
  /** The object that `context()` reads. */
  readonly context?: unknown;
  /** The object that `arg()` reads. */
  readonly args?: unknown;
  /** The value of `now()`. */
  readonly now?: Date;
  /** Where the difference is in what an update may make of `record`: the row afterwards. */
  readonly after?: T;
}

/** The answer to "is all of this within that?". */
export interface Verdict<T = object, Example = Counterexample<T>> {
  /** `true` is a proof. Compare with `=== true`, because `'maybe'` is truthy. */
  readonly holds: boolean | 'maybe';
  /** With `false`: a case that the real evaluator has confirmed. */
  readonly counterexample?: Example;
}
