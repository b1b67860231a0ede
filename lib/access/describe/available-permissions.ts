import { castId, keysMeantBy } from '../../condition/operand-value.js';
import { constant, isFalse, type Node } from '../../condition/tree.js';
import { contains, pathsOf, rewrite } from '../../condition/walk.js';
import { namesOneRow, parsePermission, type Permission } from '../../permission/permission.js';
import { matchActions } from '../../resource/actions.js';
import type { Registry } from '../../resource/registry.js';
import {
  isRowless,
  isWrite,
  type Action,
  type NamedScope,
  type Resource,
} from '../../resource/resource.js';
import { messageOf } from '../../support/errors.js';
import { scopesOf } from './describe-resource.js';
import { faultOn, problemWith } from '../ruling/permission-index.js';
import { simplify } from '../../condition/simplify.js';
import { GrantSet } from '../ruling/grant-set.js';
import { fold, Ruling } from '../ruling/ruling.js';

/** A permission that could be given to someone. */
export interface AvailablePermission {
  /** The permission string. */
  readonly permission: string;
  /** The action's name. */
  readonly action: string;
  /** The scope's name. */
  readonly scope: string;
  /** The field group's name; absent for all fields. */
  readonly fieldGroup?: string;
  /** What it gives, with the descriptions of the scope and the group. */
  readonly description: string;
}

const ACTION_QUESTIONS = ['action', 'actionType', 'changing'];
const GRANT_QUESTIONS = ['granted', 'fieldGroup'];

/** A condition for an action that has no row, so that whatever reads one cannot hold. */
export function withoutRow(node: Node): Node {
  return rewrite(node, (inner, positive) =>
    inner.kind === 'exists' || inner.kind === 'sql' || pathsOf(inner).length > 0
      ? constant(!positive)
      : undefined,
  );
}

function canHold(resource: Resource, action: Action, scope: NamedScope): boolean {
  const rows = isWrite(action.type) ? scope.write : scope.read;
  return !isFalse(isRowless(resource, action) ? withoutRow(rows) : rows);
}

/** The policies of one action, for any caller: only the questions about the action are answered. */
class CallerlessRuling extends Ruling {
  override specialize(node: Node): Node {
    return rewrite(node, (inner) =>
      inner.kind === 'fact' && ACTION_QUESTIONS.includes(inner.fact.type)
        ? super.specialize(inner)
        : undefined,
    );
  }
}

/** Whether the policies forbid `action` to every caller, whichever permissions the caller holds. */
function isAlwaysForbidden(registry: Registry, resource: Resource, action: Action): boolean {
  const ruling = new CallerlessRuling(new GrantSet(registry, true, [], []), resource, action);
  // A bypass that tests no grant admits the same callers with and without a permission.
  const policies = ruling.appliedPolicies.filter(
    ({ policy, holds }) =>
      policy.kind === 'policy' ||
      contains(holds, (node) => node.kind === 'fact' && GRANT_QUESTIONS.includes(node.fact.type)),
  );
  const rows = simplify(fold(policies));
  return isFalse(isRowless(resource, action) ? withoutRow(rows) : rows);
}

/** Each action with each scope that can hold for it, and each group where fields matter. */
export function availablePermissions(
  registry: Registry,
  resource: Resource,
): AvailablePermission[] {
  const scopes = scopesOf(resource).filter(({ name }) => name !== 'all');
  return [...resource.actions.values()].flatMap((action) => {
    if (isAlwaysForbidden(registry, resource, action)) return [];
    const rowless = isRowless(resource, action);
    const groups = rowless || action.type === 'delete' ? [] : [...resource.groups.values()];
    return scopes
      .filter((scope) => canHold(resource, action, scope))
      .flatMap((scope) => {
        const rows =
          rowless && scope.name === 'always' ? '' : `: ${scope.description ?? scope.name}`;
        const plain = {
          permission: `${resource.name}:*:${action.name}:${scope.name}`,
          action: action.name,
          scope: scope.name,
          description: `${action.name} ${resource.name}${rows}`,
        };
        const limited = groups.map((group) => ({
          ...plain,
          permission: `${plain.permission}:${group.name}`,
          fieldGroup: group.name,
          description: `${plain.description}; fields: ${group.description ?? group.name}`,
        }));
        return [plain, ...limited];
      });
  });
}

/** What keeps an allow on one row from ever counting. */
function instanceProblems(
  registry: Registry,
  resource: Resource,
  permission: Permission,
): string[] {
  const key = resource.instanceKey;
  if (!key || !namesOneRow(permission)) return [];
  const problems: string[] = [];
  if (castId(key, permission.instance) === undefined) {
    problems.push(
      `"${permission.instance}" is not a value of ${resource.name}.${key.path}, which is of type ${key.type}, so ${permission.deny && !keysMeantBy(key, permission.instance) ? 'it denies every row' : 'it names no row'}.`,
    );
  }
  const actions = matchActions(resource.actions, permission.action, false) ?? [];
  const hasChildren = registry.resources.some(({ throughs }) =>
    throughs.some(({ hops }) => hops.at(-1)?.target === resource.table),
  );
  const onlyCreates = actions.length > 0 && actions.every(({ type }) => type === 'create');
  if (onlyCreates && !permission.deny && !hasChildren)
    problems.push('A permission on one row never allows create. Write * as the instance.');
  return problems;
}

/** Everything that is wrong with a permission string. It never throws. */
export function permissionProblems(registry: Registry, text: string): string[] {
  let permission: Permission;
  try {
    permission = parsePermission(text);
  } catch (error) {
    return [messageOf(error)];
  }
  const resource = registry.resourceNamed(permission.resource);
  if (!resource) return [problemWith(registry, permission) ?? []].flat();
  // A form should show every mistake at once, so each part is tried with the others made harmless.
  const harmless = {
    ...permission,
    instance: '*',
    literalInstance: false,
    action: '*',
    scope: undefined,
    fieldGroup: undefined,
  };
  const { action, scope, fieldGroup, instance, literalInstance } = permission;
  const faults = [{ action }, { scope }, { fieldGroup }, { instance, literalInstance }].flatMap(
    (part) => faultOn(resource, { ...harmless, ...part })?.message ?? [],
  );
  return [...faults, ...instanceProblems(registry, resource, permission)];
}
