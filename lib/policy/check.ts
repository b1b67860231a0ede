import type { Condition } from '../condition/where.js';
import type { ActionType } from '../permission/permission.js';
import { isClass, isObject, type Class } from '../support/objects.js';

/** Attributes by name, for an actor or a context whose type was not given. */
export type Attributes = Readonly<Record<string, unknown>>;

/** What a check may look at. */
export interface CheckContext<T = unknown, Actor = Attributes> {
  /**
   * Who is calling. It is `undefined` if nobody signed in, and a check that throws on that gives no
   * access. Give `User | undefined` as `Actor` to have the compiler point out each such place.
   */
  readonly actor: Actor;
  /** The request's tenant. */
  readonly tenant: unknown;
  /** The request's context. */
  readonly context: Attributes;
  /** The arguments that the route or the caller gave. */
  readonly args: Attributes;
  /** The resource's name. */
  readonly resource: string;
  /** The action's name. */
  readonly action: string;
  /** The action's type. */
  readonly actionType: ActionType;
  /** On a write, the values being written. A check that reads it is asked again at the write. */
  readonly changes?: unknown extends T ? Attributes : Partial<T>;
  /** On an update or a delete, the stored row, for a check with `requiresOriginalData`. */
  readonly original?: unknown extends T ? Attributes : T;
}

/** A custom test for policies and role rules. It needs `strictCheck`, `filter` or `check`. */
export interface Check<T = unknown, Actor = Attributes> {
  /** What it tests, for explanations. */
  describe(): string;
  /** Decides without rows. Must be cheap and synchronous; `'unknown'` passes the question on. */
  strictCheck?(context: CheckContext<T, Actor>): boolean | 'unknown';
  /** Gives the rows for which it holds. Must be synchronous. */
  filter?(context: CheckContext<T, Actor>): Condition<T>;
  /** Gives those of the loaded rows for which it holds. Needs `accessType: 'runtime'`. */
  check?(records: T[], context: CheckContext<T, Actor>): readonly T[] | Promise<readonly T[]>;
  /** Runs once at boot. Throw to report a bad configuration. */
  init?(): unknown;
  /** A description with this request's values in it, shown instead of the plain one. */
  expandDescription?(context: CheckContext<T, Actor>): string;
  /** Asks for `context.original` on updates and deletes. */
  readonly requiresOriginalData?: boolean;
  /** For the solver: an equivalent condition or check. */
  simplify?(): CheckInput<T> | undefined;
  /** For the solver: whether `other` holds whenever this does. */
  implies?(other: AnyCheck): boolean;
  /** For the solver: whether this and `other` can never both hold. */
  conflicts?(other: AnyCheck): boolean;
}

/** A check for any entity and any actor. */
export interface AnyCheck {
  /** What it tests, for explanations. */
  describe(): string;
}

/** A condition, a built-in check, or a `Check` object or injectable class. */
export type CheckInput<T = unknown> = Condition<T> | AnyCheck | Class<AnyCheck>;

/** A check that needs no row: `simpleCheck('is staff', ({ actor }) => actor?.staff === true)`. */
export function simpleCheck<Actor = Attributes, T = unknown>(
  description: string,
  decide: (context: CheckContext<T, Actor>) => boolean | 'unknown',
): Check<T, Actor> {
  return { describe: () => description, strictCheck: decide };
}

/** A check that computes a condition for each request. */
export function filterCheck<T = unknown, Actor = Attributes>(
  description: string,
  filter: (context: CheckContext<T, Actor>) => NoInfer<Condition<T>>,
): Check<T, Actor> {
  return { describe: () => description, filter };
}

export function isCustomCheck(input: unknown): input is Check | Class<Check> {
  if (typeof input === 'function') return isClass(input) || isCustomCheck(input.prototype);
  const methods = ['describe', 'strictCheck', 'filter', 'check'];
  return (
    isObject(input) &&
    !Array.isArray(input) &&
    methods.some((name) => typeof input[name] === 'function')
  );
}
