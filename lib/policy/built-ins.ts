import { expression } from '../condition/expressions.js';
import type { Expression } from '../condition/syntax.js';
import type { ActionType } from '../permission/permission.js';
import { listOf, type Class, type OneOrMany } from '../support/objects.js';
import { factOf, type Question } from './question.js';

function builtIn(question: Question): Expression {
  return expression({ form: 'fact', fact: factOf(question) });
}

/** Always holds. */
export function always(): boolean {
  return true;
}

/** Never holds. */
export function never(): boolean {
  return false;
}

/** Holds if the actor has the role, or one of the roles, in `rolesField` (default `roles`). */
export function hasRole(
  roles: OneOrMany<string>,
  options: { rolesField?: string } = {},
): Expression {
  return builtIn({ type: 'role', roles: listOf(roles), rolesField: options?.rolesField, options });
}

/** Holds if somebody is signed in. */
export function actorPresent(): Expression {
  return builtIn({ type: 'actorPresent' });
}

/** Holds for exactly the named action, or one of them. */
export function action(names: OneOrMany<string>): Expression {
  return builtIn({ type: 'action', actions: listOf(names) });
}

/** Holds for every action of the type, or of one of the types. */
export function actionType(types: OneOrMany<ActionType>): Expression {
  return builtIn({ type: 'actionType', types: listOf(types) });
}

/** Holds for the rows on which roles and permissions grant this action, or the one named. */
export function granted(action?: string): Expression {
  return builtIn({ type: 'granted', action });
}

/**
 * Inside a relation filter: holds if the actor may perform this action on the related row, by all of
 * that entity's rules. `{ article: permitted('read') }` makes a comment follow its article.
 */
export function permitted(action: string): Expression {
  return builtIn({ type: 'permitted', action, related: true });
}

/** Holds in a write that changes the field, or a many-to-many relation's links. On create, that is any write that sets it. */
export function changing(field: string): Expression {
  return builtIn({ type: 'changing', field });
}

/** Holds only for rows that are reached through that relation of the parent entity. */
export function accessingFrom<Parent extends object>(
  parent: () => Class<Parent>,
  relation: (keyof Parent & string) | `${string}.${string}`,
): Expression {
  return builtIn({ type: 'accessingFrom', parent, path: relation });
}

/** Holds for rows on which a grant opens this field group, one that inherits it, or all fields. */
export function hasFieldGroup(name: string): Expression {
  return builtIn({ type: 'fieldGroup', name });
}
