import { GrantSet } from '../access/ruling/grant-set.js';
import { PermissionIndex } from '../access/ruling/permission-index.js';
import { Ruling } from '../access/ruling/ruling.js';
import type { Relation } from '../condition/schema.js';
import { and, TRUE, type Node } from '../condition/tree.js';
import type { Attributes } from '../policy/check.js';
import { ask } from '../policy/question.js';
import type { Registry } from '../resource/registry.js';
import type { Action, Grant, Opening, Resource } from '../resource/resource.js';
import { DEFAULT_ROLES_FIELD } from '../resource/role-table.js';
import type { Known } from './encode/references.js';
import { writePath } from './encode/witness.js';
import { declaredQuestions, leaveOpen, open } from './open-questions.js';

/** A role, and the attribute of the actor that holds it. */
export interface Role {
  readonly name: string;
  readonly rolesField: string;
}

export const EVERYONE: Role = { name: 'everyone', rolesField: DEFAULT_ROLES_FIELD };
export const AUTHENTICATED: Role = { name: 'authenticated', rolesField: DEFAULT_ROLES_FIELD };

export function isBuiltIn(role: string): boolean {
  return role === EVERYONE.name || role === AUTHENTICATED.name;
}

export function roleGrantsOf(resource: Resource): Grant[] {
  return [...resource.roleGrants.values()].flat();
}

export function roleOf({ source }: Grant): Role {
  if (source.kind !== 'role') return AUTHENTICATED;
  const { role, rolesField } = source;
  return { name: role, rolesField: isBuiltIn(role) ? DEFAULT_ROLES_FIELD : rolesField };
}

export function sameRole(a: Role, b: Role): boolean {
  return a.name === b.name && a.rolesField === b.rolesField;
}

/** The built-in roles, then every other that these resources, or those they rely on, grant to or test for. */
export function rolesOn(resources: readonly Resource[]): Role[] {
  const reached = resources.flatMap((resource) => [resource, ...resource.reliesOn]);
  const named = reached.flatMap((resource) => [
    ...roleGrantsOf(resource).map(roleOf),
    ...declaredQuestions(resource, 'role').flatMap(({ roles, rolesField = DEFAULT_ROLES_FIELD }) =>
      roles.map((name) => ({ name, rolesField })),
    ),
  ]);
  const roles = [EVERYONE, AUTHENTICATED, ...named.filter(({ name }) => !isBuiltIn(name))];
  return [...new Map(roles.map((role) => [JSON.stringify(role), role])).values()];
}

/** What an actor with this role, and no other, holds. */
export function grantSetOfRole(registry: Registry, { name, rolesField }: Role): GrantSet {
  const roles = registry.rolesFields.map((field) => (field === rolesField ? [name] : []));
  return new GrantSet(registry, name !== EVERYONE.name, roles, []);
}

/** What a role says of the references: nobody who has not signed in has an attribute. */
export function knownOf(role: Role): Known {
  return sameRole(role, EVERYONE) ? { actor: undefined } : {};
}

/** The actor of an example, given the role that the example is about. */
export function actorIn(role: Role, actor: Attributes | undefined): Attributes | undefined {
  if (!actor || isBuiltIn(role.name)) return actor;
  const withRole = { ...actor };
  writePath(withRole, role.rolesField.split('.'), [role.name]);
  return withRole;
}

export interface Hypothesis {
  /** Permissions, which count whether or not the resource has a resolver. */
  readonly permissions?: readonly string[];
  /** Takes the place of the role table. */
  readonly grants?: readonly Grant[];
  /** Whether the actor may hold further grants, of which nothing is known. */
  readonly others?: boolean;
  /** One list for each of the registry's `rolesFields`. */
  readonly roles?: GrantSet['roles'];
}

/** The grants of a signed-in actor who has exactly what a hypothesis says. */
export class HypotheticalGrantSet extends GrantSet {
  private readonly index: PermissionIndex;

  constructor(
    registry: Registry,
    private readonly hypothesis: Hypothesis,
  ) {
    super(registry, true, hypothesis.roles ?? registry.rolesFields.map(() => []), []);
    this.index = new PermissionIndex(registry, hypothesis.permissions ?? []);
  }

  override get related(): GrantSet {
    return new RelatedGrantSet(this.registry, true, this.roles, []);
  }

  override indexFor(): PermissionIndex {
    return this.index;
  }

  override grantsOn(resource: Resource): readonly Grant[] {
    const { grants = [], permissions } = this.hypothesis;
    if (!permissions) return grants;
    return [...grants, ...super.grantsOn(resource).filter(({ source }) => source.kind !== 'role')];
  }

  override grantsFor(resource: Resource, action: Action): Grant[] {
    const others = this.hypothesis.others ? otherGrants(resource, action) : [];
    return [...super.grantsFor(resource, action), ...others];
  }
}

/** What that actor holds on related rows: the rules of its roles, and any permissions. */
class RelatedGrantSet extends GrantSet {
  override grantsFor(resource: Resource, action: Action): Grant[] {
    const byRole = grantsOfAnyRoles(resource).filter(({ actions }) => actions.has(action.name));
    if (!resource.permissionResolver && resource.throughs.length === 0) return byRole;
    return [...byRole, otherGrant(action, 'allow'), { ...otherGrant(action, 'deny'), deny: true }];
  }
}

function otherGrant(action: Action, name: string | number): Grant {
  const rows = open({ type: 'otherGrant', name: `${action.name} ${name}` });
  return {
    deny: false,
    actions: new Set([action.name]),
    read: rows,
    write: rows,
    instance: false,
    source: { kind: 'permission', permissions: [] },
  };
}

/** Whether one grant can change what another is worth, which takes a policy that consults them. */
export function consultsGrants(resource: Resource): boolean {
  const types = ['granted', 'fieldGroup'] as const;
  return types.some((type) => declaredQuestions(resource, type).length > 0);
}

/** Grants on unknown rows that between them can open any mix of fields and groups. */
function otherGrants(resource: Resource, action: Action): Grant[] {
  if (!consultsGrants(resource)) return [];
  const opening = (fields: Iterable<string>, groups: string[]): Opening => ({
    plain: new Map(Array.from(fields, (field) => [field, TRUE])),
    masked: new Map(),
    groups: new Set(groups),
  });
  const groups = new Set(declaredQuestions(resource, 'fieldGroup').map(({ name }) => name));
  const openings = [
    opening([], []),
    opening(resource.fields.keys(), []),
    ...[...groups].map((group) => opening([], [group])),
  ];
  return openings.map((opening, index) => ({ ...otherGrant(action, index), opening }));
}

/** Every rule of the role table, each on the condition that the actor has its role. */
export function grantsOfAnyRoles(resource: Resource): Grant[] {
  return roleGrantsOf(resource).map((grant) => {
    const { name, rolesField } = roleOf(grant);
    const held = ask({ type: 'role', roles: [name], rolesField });
    const { read, write, after } = grant;
    return {
      ...grant,
      read: and(held, read),
      write: and(held, write),
      after: after && and(held, after),
    };
  });
}

/** The real ruling, except that the solver answers some of its questions. */
function rulingLeavingOpen(...types: string[]) {
  class OpenRuling extends Ruling {
    override specialize(node: Node, ownGrants?: Node): Node {
      return super.specialize(leaveOpen(node, types), ownGrants);
    }
  }
  return (grantSet: GrantSet, resource: Resource, action: Action, via?: Relation): Ruling =>
    new OpenRuling(grantSet, resource, action, via);
}

/** For somebody who has signed in, in any roles. */
export const rulingForAnyRoles = rulingLeavingOpen('role');

/** For any caller, signed in or not, in any roles. */
export const rulingForAnyCaller = rulingLeavingOpen('role', 'actorPresent');

/** For any caller, however the rows are reached. */
export const rulingForAnyRequest = rulingLeavingOpen('role', 'actorPresent', 'accessingFrom');
