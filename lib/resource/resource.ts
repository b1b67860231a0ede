import type { ResolvedArguments } from '../condition/arguments.js';
import type { Column, Relation, Table } from '../condition/schema.js';
import type { Reference } from '../condition/syntax.js';
import type { Node } from '../condition/tree.js';
import type { ActionType } from '../permission/permission.js';
import type { CompiledPolicy, CompiledStep } from '../policy/compiled-policy.js';
import type { Class } from '../support/objects.js';
import type { PermissionResolver, ScopeResolver } from './options.js';

export interface Action {
  readonly name: string;
  readonly type: ActionType;
}

/** A condition in the three forms that a grant needs. Parents are already ANDed in. */
export interface Reach {
  /** For reads, generic actions and every deny. */
  readonly read: Node;
  /** For creates, updates and deletes. */
  readonly write: Node;
  /** What an updated row must satisfy, if that differs from `write`. */
  readonly after?: Node;
}

export interface NamedScope extends Reach {
  readonly name: string;
  readonly source: 'built-in' | 'own' | 'shared' | 'resolver';
  readonly inherits: readonly string[];
  /** What its parents ask of an updated row, which no `after` replaces. */
  readonly inheritedAfter?: Node;
  readonly description?: string;
}

export interface Field {
  readonly name: string;
  readonly segments: readonly string[];
  /** None for a computed property, several for a composite foreign key. */
  readonly columns: readonly Column[];
  readonly primary: boolean;
}

/** One group's way of masking. Where several apply, the lowest `rank` is used. */
export interface Mask {
  readonly rank: number;
  /** The user's function, if it depends on the value. */
  readonly custom?: object;
  apply(value: unknown, field: string): unknown;
}

/** The fields that a grant opens, when that is not all of them. */
export interface Opening {
  /** By field name: the condition under which it is open. */
  readonly plain: ReadonlyMap<string, Node>;
  readonly masked: ReadonlyMap<string, Mask>;
  /** The names of the groups that this includes. */
  readonly groups: ReadonlySet<string>;
}

export interface NamedFieldGroup extends Opening {
  readonly name: string;
  /** The fields that the group itself lists, which are those that a deny on it removes. */
  readonly listed: ReadonlySet<string>;
  /** The names that it and its parents spell out, with `*` not expanded. */
  readonly named: ReadonlySet<string>;
  readonly inherits: readonly string[];
  readonly description?: string;
}

/** Where a grant came from. */
export type GrantSource =
  | {
      readonly kind: 'role';
      readonly role: string;
      readonly rolesField: string;
      readonly description?: string;
      /** Its position among the resource's rules. */
      readonly rank: number;
    }
  | {
      readonly kind: 'permission';
      /** Shares that differ only in their id are one grant. */
      readonly permissions: readonly string[];
      /** The relation by which a parent's permission reached this resource. */
      readonly through?: string;
      /** Why it gives nothing, or denies more than it says. */
      readonly problem?: string;
    };

/** What a role rule and a permission string both become. */
export interface Grant extends Reach {
  readonly deny: boolean;
  /** The names of the actions that it covers. */
  readonly actions: ReadonlySet<string>;
  readonly scope?: NamedScope;
  /** For an allow: `undefined` opens every field. */
  readonly opening?: Opening;
  /** For an allow: the paths of the relations that may lead to a row which the actor cannot read. */
  readonly references?: ReadonlySet<string>;
  /** For a deny: with a group, it removes fields instead of rows. */
  readonly group?: NamedFieldGroup;
  /** Whether it names single rows, of this resource or of a parent. */
  readonly instance: boolean;
  readonly source: GrantSource;
}

export interface CompiledFieldPolicy {
  readonly fields: ReadonlySet<string>;
  readonly steps: readonly CompiledStep[];
}

/** What a create gets in a column that it leaves out: a reference's value, or else `value`. */
export interface ColumnDefault {
  readonly column: Column;
  readonly reference?: Reference;
  readonly value?: unknown;
}

export interface Through {
  readonly path: string;
  readonly hops: readonly Relation[];
  readonly actions: ReadonlySet<string>;
}

/** A provider of the user's. A class is built once every declaration has been read. */
export interface Slot<T> {
  readonly source: T | Class<T>;
  instance: T;
}

export interface ScopeResolverSlot extends Slot<ScopeResolver> {
  /** From `knownScopes()`, by lower-case name. */
  known?: ReadonlyMap<string, string>;
}

/** The validated declarations of one entity or controller. */
export interface Resource {
  readonly name: string;
  /** The names that its permissions may use: its own, then those of single-table parents. */
  readonly names: readonly string[];
  readonly target: Class;
  readonly table: Table;
  readonly isController: boolean;
  readonly description?: string;
  /** By exact name. */
  readonly actions: ReadonlyMap<string, Action>;
  /** By lower-case name. */
  readonly scopes: ReadonlyMap<string, NamedScope>;
  readonly fields: ReadonlyMap<string, Field>;
  /** By lower-case name. */
  readonly groups: ReadonlyMap<string, NamedFieldGroup>;
  /** By field name: every mask that some group puts on it. */
  readonly masks: ReadonlyMap<string, readonly Mask[]>;
  /** By role name. */
  readonly roleGrants: ReadonlyMap<string, readonly Grant[]>;
  /** Bypasses and policies, in the order in which they are applied. */
  readonly policies: readonly CompiledPolicy[];
  readonly fieldPolicies: readonly CompiledFieldPolicy[];
  readonly defaults: readonly ColumnDefault[];
  readonly throughs: readonly Through[];
  /** By many-to-many relation: the action that changing its links needs on this row, from either side. */
  readonly links: ReadonlyMap<string, Action>;
  /** The relations whose deletes the database may spread onto its rows. */
  readonly cascadesFrom: ReadonlySet<string>;
  /** By action name. */
  readonly resolvedArguments: ReadonlyMap<string, ResolvedArguments>;
  readonly flags: readonly { readonly property: string; readonly action: Action }[];
  readonly defaultPolicies: boolean | 'read' | 'write';
  readonly instanceKey?: Column;
  readonly ownerField?: string;
  /** The fields and relations that scopes tie to the actor or the tenant. */
  readonly ownership: ReadonlySet<string>;
  /** The relations that `accessingFrom` names. */
  readonly entrances: ReadonlySet<Relation>;
  /** The resources that `permitted()` leads to, directly or not. Filled in once all are built. */
  readonly reliesOn: Set<Resource>;
  readonly permissionResolver?: Slot<PermissionResolver>;
  readonly scopeResolver?: ScopeResolverSlot;
}

export function isWrite(type: ActionType): boolean {
  return type === 'create' || type === 'update' || type === 'delete';
}

export function isRowless(resource: Resource, action: Action): boolean {
  return action.type === 'generic' || resource.isController;
}

/** Whether an action needs a grant, as opposed to one of the resource's own policies. */
export function requiresGrants(
  { defaultPolicies }: Pick<Resource, 'defaultPolicies'>,
  type: ActionType,
): boolean {
  if (typeof defaultPolicies === 'boolean') return defaultPolicies;
  // Neither word names the generic actions, so they keep the stricter rule.
  return type === 'generic' || (defaultPolicies === 'write') === isWrite(type);
}

/** Every condition that a resource declares. */
export function declaredNodes(
  resource: Pick<Resource, 'scopes' | 'roleGrants' | 'policies' | 'fieldPolicies'>,
): Node[] {
  const grants = [...resource.roleGrants.values()].flat();
  return [
    ...[...resource.scopes.values(), ...grants].flatMap(({ read, write, after }) => [
      read,
      write,
      after,
    ]),
    ...grants.flatMap((grant) => [...(grant.opening?.plain.values() ?? [])]),
    ...resource.policies.flatMap((policy) => [policy.when, policy.after]),
    ...[...resource.policies, ...resource.fieldPolicies].flatMap((policy) =>
      policy.steps.map((step) => step.check),
    ),
  ].filter((node) => node !== undefined);
}
