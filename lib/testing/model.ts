import type { ActionType } from '../permission/permission.js';
import type { Class } from '../support/objects.js';
import type { Place } from './place.js';

/** Who does what, and to which row. */
export interface Assertion {
  /** The name of one of the suite's actors, or `null` for a caller who has not signed in. */
  readonly actor: string | null;
  /** The action's name. */
  readonly action?: string;
  /** In place of `action`: any action of this type. */
  readonly actionType?: ActionType;
  /** The row, whose other columns are NULL. Without it, the question is about any row. */
  readonly record?: object;
  /** The object that `arg()` reads. */
  readonly arguments?: object;
  /** The value of `tenant()`. */
  readonly tenant?: unknown;
  /** The object that `context()` reads. */
  readonly context?: object;
}

/** What `can` and `cannot` take. */
export interface ActionAssertion extends Assertion {
  /** For a create or an update: the values that it writes. The whole write is then judged. */
  readonly changes?: object;
}

/** What becomes of some fields. An empty list says that there are none. The default action is `read`. */
export interface FieldsAssertion extends Assertion {
  /** Fields that show their true value or, for a write action, can be changed. */
  readonly visible?: readonly string[];
  /** Fields that show a mask. */
  readonly masked?: readonly string[];
  /** Fields that are withheld. */
  readonly hidden?: readonly string[];
}

export const KINDS = ['can', 'cannot', 'fields'] as const;
export const FIELD_STATES = ['visible', 'masked', 'hidden'] as const;

export type Kind = (typeof KINDS)[number];

export interface Claim {
  readonly kind: Kind;
  readonly assertion: ActionAssertion & FieldsAssertion;
  readonly place: Place;
}

export interface TestModel {
  readonly name: string;
  readonly claims: Claim[];
  readonly place: Place;
}

/** What a YAML file and a suite in code both come to. */
export interface SuiteModel {
  readonly resource: Class | string;
  readonly actors: Map<string, object | null>;
  readonly tests: TestModel[];
  readonly place: Place;
  readonly file?: string;
}

/** The keys of an assertion, as code spells them. */
export function keysOf(kind: Kind): string[] {
  const keys = ['actor', 'action', 'actionType', 'record', 'arguments', 'tenant', 'context'];
  return kind === 'fields' ? [...keys, ...FIELD_STATES] : [...keys, 'changes'];
}

/** A key of an assertion, as YAML spells it. */
export function yamlKey(key: string): string {
  return key === 'actionType' ? 'action_type' : key;
}

/** Editors differ in how they encode an accent, and a name must not depend on that. */
export function actorKey(name: string): string {
  return name.normalize('NFC');
}

export function resourceName({ resource }: SuiteModel): string {
  return typeof resource === 'string' ? resource : resource.name;
}
