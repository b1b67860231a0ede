import { GrantError } from '../support/errors.js';
import { limitError, MAX_PERMISSION_LENGTH } from '../support/limits.js';
import { isObject, textOf } from '../support/objects.js';

/** The parts of `[!]resource:instance:action:scope[:field_group]`. Names are in lower case. */
export interface Permission {
  /** Whether it takes access away. */
  readonly deny: boolean;
  /** A resource's name, or `*`. */
  readonly resource: string;
  /** The id of one row, or `*` for all. */
  readonly instance: string;
  /** An action's name, `*`, or a type such as `read*`. */
  readonly action: string;
  /** A scope's name; `undefined` for no condition. */
  readonly scope: string | undefined;
  /** A field group's name; `undefined` for all fields. */
  readonly fieldGroup: string | undefined;
  /** Says that `instance` is an id even though it is the text `*`. */
  readonly literalInstance?: boolean;
}

/** What `formatPermission` takes: a `Permission` whose optional parts may be left out. */
export interface PermissionParts extends Partial<Omit<Permission, 'instance'>> {
  /** A resource's name, or `*`. */
  readonly resource: string;
  /** The id of one row, or `*` for all. */
  readonly instance: string | number | bigint;
  /** An action's name, `*`, or a type such as `read*`. */
  readonly action: string;
}

export const ACTION_TYPES = ['read', 'create', 'update', 'delete', 'generic'] as const;

/** What an action does to a row. A `generic` action has no row. */
export type ActionType = 'read' | 'create' | 'update' | 'delete' | 'generic';

const NAME = /^[^\s:*!@%\p{C}]+$/u;

/** Whether a permission string can carry this name. */
export function isName(name: unknown): name is string {
  return typeof name === 'string' && NAME.test(name);
}

/** Lower case, with `@read` as `read*` and `destroy` as `delete`. */
export function normalizeAction(text: string): string {
  const lower = text.trim().toLowerCase();
  const action = lower.startsWith('@') ? `${lower.slice(1)}*` : lower;
  return action === 'destroy' || action === 'destroy*'
    ? action.replace('destroy', 'delete')
    : action;
}

export function checkLength(text: string): void {
  if (text.length <= MAX_PERMISSION_LENGTH) return;
  throw limitError(
    `The permission "${text.slice(0, 40)}…" has ${text.length} characters; the limit is 1,024. Use a shorter id or name.`,
  );
}

/** The five parts, as written. Gives `undefined` if there are too few or too many. */
export function splitPermission(body: string): string[] | undefined {
  const parts = body.split(':').map((part) => part.trim());
  if (parts.length < 2 || parts.length > 5) return undefined;
  if (parts.length < 4) parts.splice(1, 0, '*');
  while (parts.length < 5) parts.push('');
  return parts;
}

function actionProblem(action: string): string | undefined {
  if (action === '*' || ACTION_TYPES.some((type) => action === `${type}*`)) return undefined;
  if (action.endsWith('*')) {
    return `"${action}" is not a type of action. A star goes by type, never by prefix: use read*, create*, update*, delete* or generic*`;
  }
  if (/^\d/.test(action)) {
    return `"${action}" is not an action. A permission on one row needs all four parts, as in "post:42:read:"`;
  }
  return isName(action) ? undefined : 'the action is missing or is not a name';
}

/** Parses without throwing: a string says what is wrong. */
export function readPermission(text: string): Permission | string {
  const trimmed = text.trim();
  const deny = trimmed.startsWith('!');
  const parts = splitPermission(deny ? trimmed.slice(1) : trimmed);
  if (!parts) return 'it must have from two to five parts';
  const [resource, id, actionText, scope, fieldGroup] = parts;
  const action = normalizeAction(actionText);
  if (resource !== '*' && !isName(resource)) return 'the resource is missing or is not a name';
  if (id === '') return 'the instance is empty. Write * for every row';
  if (id !== '*' && id.includes('*')) return 'a star in an id must be written %2A';
  const problem = actionProblem(action);
  if (problem) return problem;
  if (scope !== '' && !isName(scope))
    return 'the scope is not a name. Write "always" for no condition';
  // An empty fifth part is a group that went missing, and must not come to mean every field.
  if (fieldGroup === '' ? trimmed.split(':').length === 5 : !isName(fieldGroup)) {
    return 'the field group is empty or is not a name';
  }
  let instance = id;
  try {
    if (id.includes('%')) instance = decodeURIComponent(id);
  } catch {
    return 'a percent sign in an id must be written %25';
  }
  const permission: Permission = {
    deny,
    resource: resource.toLowerCase(),
    instance,
    action,
    scope: scope.toLowerCase() || undefined,
    fieldGroup: fieldGroup.toLowerCase() || undefined,
  };
  return instance === '*' && id !== '*' ? { ...permission, literalInstance: true } : permission;
}

export function malformedMessage(text: unknown, problem: string): string {
  return `The permission ${JSON.stringify(text)} is malformed: ${problem}. The form is [!]resource:instance:action:scope[:field_group].`;
}

function invalid(text: unknown, problem: string): GrantError {
  return new GrantError('GRANT_INVALID_PERMISSION', malformedMessage(text, problem));
}

/** Splits a permission string into its parts, or throws `GRANT_INVALID_PERMISSION`. */
export function parsePermission(text: string): Permission {
  if (typeof text !== 'string') throw invalid(textOf(text), 'it is not a string');
  checkLength(text);
  const permission = readPermission(text);
  if (typeof permission === 'string') throw invalid(text, permission);
  return permission;
}

export function namesOneRow(permission: Permission): boolean {
  return permission.instance !== '*' || permission.literalInstance === true;
}

function escapeId(id: string): string {
  // Spaces around a part are ignored, so those that belong to an id are escaped too.
  return id.replace(/[:*%!]|^\s|\s$/g, (character) =>
    character === '*' ? '%2A' : character === '!' ? '%21' : encodeURIComponent(character),
  );
}

/**
 * Joins parts into a permission string, escaping the id. The instance `*` means every row: where
 * an id comes from users and could be that text, pass `literalInstance: true`.
 */
export function formatPermission(parts: PermissionParts): string {
  if (!isObject(parts)) throw invalid(textOf(parts), 'give its parts as an object');
  const { deny, resource, instance, action, scope, fieldGroup, literalInstance } = parts;
  const names = [resource, action, scope ?? '', fieldGroup ?? ''];
  if (typeof instance !== 'string' && typeof instance !== 'bigint' && !Number.isFinite(instance)) {
    throw invalid(textOf(parts), 'the instance is missing. Give an id, or * for every row');
  }
  if (typeof instance === 'number' && Math.abs(instance) > Number.MAX_SAFE_INTEGER) {
    throw invalid(
      textOf(parts),
      'the id has lost digits as a number. Give it as a string or a bigint',
    );
  }
  if (names.some((name) => typeof name !== 'string' || /[:!]/.test(name))) {
    throw invalid(textOf(parts), 'a name is missing, or holds ":" or "!"');
  }
  const id = instance === '*' && !literalInstance ? '*' : escapeId(String(instance));
  const group = fieldGroup ? `:${fieldGroup}` : '';
  const text = `${deny ? '!' : ''}${resource}:${id}:${action}:${scope ?? ''}${group}`;
  parsePermission(text);
  return text;
}
