import {
  conditionText,
  describeResource,
  policyTitle,
  lookUpResource,
} from '../access/describe/describe-resource.js';
import { GrantSet } from '../access/ruling/grant-set.js';
import { withoutRow } from '../access/describe/available-permissions.js';
import { plainData } from '../access/describe/plain-data.js';
import type { ResourceDescription } from '../access/describe/resource-description.js';
import type { Ruling, Term } from '../access/ruling/ruling.js';
import { implies } from '../condition/simplify.js';
import { any, isFalse, isTrue } from '../condition/tree.js';
import { visit } from '../condition/walk.js';
import { questionOf } from '../policy/question.js';
import type { Registry } from '../resource/registry.js';
import { declaredNodes, isRowless, type Resource } from '../resource/resource.js';
import { DEFAULT_ROLES_FIELD } from '../resource/role-table.js';

/** `conditional`: open on some of the permitted rows. `masked`: never plain, and masked somewhere. */
export type FieldState = 'open' | 'conditional' | 'masked' | 'closed';

/** What a role may do with one action. */
export interface Cell {
  readonly action: string;
  readonly rows: 'all' | 'some' | 'none';
  /** Whether a bypass lets the role past everything else. */
  readonly bypass: boolean;
  /** What admits the role: names of scopes, or conditions in words. Any one is enough. */
  readonly scopes: readonly string[];
  /** The policies that narrow that. */
  readonly policies: readonly string[];
  /** The whole condition, in words. */
  readonly condition: string;
  /** Absent where the action is refused or has no fields to speak of. */
  readonly fields?: Readonly<Record<string, FieldState>>;
}

/** What an actor with one role, and no permission strings, may do. */
export interface RoleRow {
  readonly role: string;
  readonly rolesField: string;
  readonly cells: readonly Cell[];
}

/** A resource's declarations, and what they come to for each role. */
export interface Overview extends ResourceDescription {
  /** Whether a resolver can give permissions, which no matrix of roles can show. */
  readonly takesPermissions: boolean;
  readonly matrix: readonly RoleRow[];
}

type Role = Omit<RoleRow, 'cells'>;

function rolesOf(resource: Resource): Role[] {
  const roles = new Map<string, Role>();
  const add = (role: string, given: string = DEFAULT_ROLES_FIELD): void => {
    const rolesField =
      role === 'everyone' || role === 'authenticated' ? DEFAULT_ROLES_FIELD : given;
    roles.set(JSON.stringify([role, rolesField]), { role, rolesField });
  };
  add('everyone');
  add('authenticated');
  const reached = [resource, ...resource.reliesOn];
  for (const { source } of reached.flatMap(({ roleGrants }) => [...roleGrants.values()].flat())) {
    if (source.kind === 'role') add(source.role, source.rolesField);
  }
  for (const node of reached.flatMap(declaredNodes)) {
    visit(node, (inner) => {
      const question = questionOf(inner);
      if (question?.type === 'role')
        for (const role of question.roles) add(role, question.rolesField);
    });
  }
  return [...roles.values()];
}

function fieldStates({ resource, fields, rows }: Ruling): Cell['fields'] {
  const states = new Map([...resource.fields.keys()].map((name) => [name, 'open' as FieldState]));
  for (const { fields: alike, plain, masks } of fields) {
    const isMasked = masks.some(({ when }) => !isFalse(when));
    const limited = !isFalse(plain) ? 'conditional' : isMasked ? 'masked' : 'closed';
    for (const { name } of alike) states.set(name, implies(rows, plain) ? 'open' : limited);
  }
  return Object.fromEntries(states);
}

function scopeLabel({ grant: { scope, read }, rows }: Term): string {
  const isPlain = scope && implies(scope.read, read);
  return isPlain ? scope.name : conditionText(rows);
}

function scopesOf({ allows, needsGrant, appliedPolicies }: Ruling): string[] {
  const terms = allows.filter(({ rows }) => !isFalse(rows));
  if (!needsGrant || isTrue(any(terms.map(({ rows }) => rows)))) return ['all'];
  const bypasses = appliedPolicies.filter(
    ({ policy, holds }) => policy.kind === 'bypass' && !isFalse(holds),
  );
  return [
    ...new Set([
      ...terms.map(scopeLabel),
      ...bypasses.map(({ policy }) => `bypass: ${policyTitle(policy)}`),
    ]),
  ];
}

function cellOf(ruling: Ruling): Cell {
  const { action, resource, rows, appliedPolicies } = ruling;
  const isNever = isFalse(isRowless(resource, action) ? withoutRow(rows) : rows);
  const extent = isTrue(rows) ? 'all' : isNever ? 'none' : 'some';
  const narrowing = appliedPolicies.filter(
    ({ policy, holds, applies }) =>
      policy.kind === 'policy' &&
      (!isTrue(holds) || (!ruling.needsGrant && applies.kind !== 'const')),
  );
  const hasFields = extent !== 'none' && !isRowless(resource, action) && action.type !== 'delete';
  return {
    action: action.name,
    rows: extent,
    bypass: extent === 'all' && isTrue(ruling.bypassed),
    scopes: extent === 'some' ? scopesOf(ruling) : extent === 'all' ? ['all'] : [],
    policies: extent === 'some' ? narrowing.map(({ policy }) => policyTitle(policy)) : [],
    condition: conditionText(rows),
    fields: hasFields ? fieldStates(ruling) : undefined,
  };
}

/** Each cell is read off the ruling that a real actor with that role would get. */
function rowOf(registry: Registry, resource: Resource, { role, rolesField }: Role): RoleRow {
  const roles = registry.rolesFields.map((field) => (field === rolesField ? [role] : []));
  const grantSet = new GrantSet(registry, role !== 'everyone', roles, []);
  const actions = [...resource.actions.values()];
  return {
    role,
    rolesField,
    cells: actions.map((action) => cellOf(grantSet.ruling(resource, action))),
  };
}

/** Of the named resources or, if none is named, of all. */
export function overviewsOf(registry: Registry, names: readonly string[]): Overview[] {
  const named = new Set(names.map((name) => lookUpResource(registry, name)));
  return (names.length > 0 ? [...named] : registry.resources).map((resource) => ({
    ...describeResource(resource),
    takesPermissions: resource.permissionResolver !== undefined,
    matrix: plainData(rolesOf(resource).map((role) => rowOf(registry, resource, role))),
  }));
}
