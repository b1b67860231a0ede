import { isObject } from '../support/objects.js';

// A symbol cannot arrive in JSON, so no stored or posted value is ever taken for syntax.
const SYNTAX: unique symbol = Symbol.for('nestjs-grant:syntax');

/** Something made by one of this library's functions, as opposed to data. */
export interface Syntax<Kind extends string> {
  /** Which function made it. */
  readonly [SYNTAX]: Kind;
}

/** A value that is looked up when a rule is applied: `actor('id')`, `tenant()`, `field('x')`. */
export interface Reference extends Syntax<'reference'> {
  /** Where the value comes from. */
  readonly source: 'actor' | 'tenant' | 'context' | 'arg' | 'field' | 'now';
  /** The dotted path inside that source. */
  readonly path: string;
  /** @internal */
  readonly segments: readonly string[];
  /** @internal Set on a `field` that names a column of the rule's own row. */
  readonly outer?: boolean;
}

/** A condition made by a function: `is(…)`, `sql`, a built-in check or a custom predicate. */
export type Expression = Syntax<'expression'>;

export function brand<Kind extends string, T extends object>(
  kind: Kind,
  body: T,
): Syntax<Kind> & T {
  return Object.freeze({ [SYNTAX]: kind, ...body });
}

export function syntaxOf(value: unknown): string | undefined {
  return isObject(value) ? (value as Partial<Syntax<string>>)[SYNTAX] : undefined;
}

export function isReference(value: unknown): value is Reference {
  return syntaxOf(value) === 'reference';
}

function reference(source: Reference['source'], path: string): Reference {
  const segments = typeof path === 'string' && path !== '' ? path.split('.') : [];
  return brand('reference', { source, path, segments });
}

/** An attribute of the actor, such as `actor('id')`. Through a list, as in `'seats.teamId'`, a list. */
export function actor(path: string): Reference {
  return reference('actor', path);
}

/** The request's tenant. If that is an object, `path` picks an attribute of it. */
export function tenant(path = ''): Reference {
  return reference('tenant', path);
}

/** A value from the request's context. */
export function context(path: string): Reference {
  return reference('context', path);
}

/** An argument of the action, given by the route or defined by `@ResolveArgument`. */
export function arg(name: string): Reference {
  return reference('arg', name);
}

/** Another column of the row, or of a row that to-one relations lead to. */
export function field(path: string): Reference {
  return reference('field', path);
}

/** Inside a relation filter, however deep, a column of the row that the rule is about. */
export function outer(path: string): Reference {
  return brand('reference', { ...field(path), outer: true });
}

/** The current time, fixed for the whole request. */
export function now(): Reference {
  return reference('now', '');
}
