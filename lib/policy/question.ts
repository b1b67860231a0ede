import type { Column, Relation, Table } from '../condition/schema.js';
import type { Fact, Node } from '../condition/tree.js';
import type { Class } from '../support/objects.js';
import type { Check } from './check.js';

/** A custom check. A class is built once its declaration has been read. */
export interface CheckSlot {
  readonly source: Check | Class<Check>;
  instance: Check;
}

/** Whose question it is, when that is not the resource and action being decided. */
export interface ReusedFrom {
  readonly resource: string;
  readonly action: string;
  /** How it stands to what is being decided. Only the `same write` has changes to look at. */
  readonly relation: 'parent' | 'same row' | 'same write';
}

/** A question for a custom check. */
export interface CheckQuestion {
  readonly slot: CheckSlot;
  readonly runtime: boolean;
  readonly reusedFrom?: ReusedFrom;
}

/** The questions that a tree can hold besides those about columns and references. */
export type Question =
  // Answered once for a set of roles and permissions.
  | {
      readonly type: 'role';
      readonly roles: readonly string[];
      readonly rolesField?: string;
      /** What `hasRole` was given, until boot has validated it. */
      readonly options?: unknown;
    }
  | { readonly type: 'actorPresent' }
  | { readonly type: 'action'; readonly actions: readonly string[] }
  | { readonly type: 'actionType'; readonly types: readonly string[] }
  | { readonly type: 'granted'; readonly action?: string }
  /** Boot finds the `table` of the related row. */
  | {
      readonly type: 'permitted';
      readonly action: string;
      readonly related: true;
      readonly table?: Table;
    }
  | { readonly type: 'fieldGroup'; readonly name: string }
  | {
      readonly type: 'accessingFrom';
      readonly parent: () => Class;
      readonly path: string;
      readonly relation?: Relation;
    }
  // Answered for each request.
  | ({ readonly type: 'custom' } & CheckQuestion)
  /** A scope that a resolver gives. With `missing`, whether the resolver does not know it. */
  | {
      readonly type: 'scope';
      readonly resource: string;
      readonly name: string;
      readonly missing?: boolean;
      readonly reusedFrom?: ReusedFrom;
    }
  // Answered by a write.
  | {
      readonly type: 'changing';
      readonly field: string;
      readonly columns?: readonly Column[];
      /** The paths of many-to-many relations. */
      readonly links?: readonly string[];
    }
  | ({ readonly type: 'deferred' } & CheckQuestion)
  // Answered by loading rows.
  | { readonly type: 'runtime'; readonly slot: CheckSlot; readonly context: object };

function questionText(question: Question): string {
  switch (question.type) {
    case 'role':
      return `actor has role ${question.roles.join(' or ')}${question.rolesField ? ` in ${question.rolesField}` : ''}`;
    case 'actorPresent':
      return 'actor is present';
    case 'action':
      return `action is ${question.actions.join(' or ')}`;
    case 'actionType':
      return `action type is ${question.types.join(' or ')}`;
    case 'granted':
      return `actor is granted ${question.action ?? 'the action'}`;
    case 'permitted':
      return `actor may ${question.action} it`;
    case 'fieldGroup':
      return `actor has field group ${question.name}`;
    case 'accessingFrom':
      return `accessing from ${question.parent()?.name}.${question.path}`;
    case 'scope':
      return `scope ${question.name}${question.missing ? ' is unknown' : ''}`;
    case 'changing':
      return `changing ${question.field}`;
    default:
      return question.slot.instance.describe();
  }
}

export function factOf(question: Question): Fact {
  return { ...question, describe: () => questionText(question) };
}

export function ask(question: Question): Node {
  return { kind: 'fact', fact: factOf(question) };
}

export function questionIn(fact: Fact): Question {
  return fact as unknown as Question;
}

export function questionOf(node: Node): Question | undefined {
  return node.kind === 'fact' ? questionIn(node.fact) : undefined;
}

/** The paths of the columns and relations that a `changing()` asks about. */
export function changedPaths(question: Extract<Question, { type: 'changing' }>): string[] {
  const { field, columns, links = [] } = question;
  return columns ? [...columns.map(({ path }) => path), ...links] : [field];
}
