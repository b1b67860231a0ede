import type { Reference } from '../condition/syntax.js';
import type { Condition } from '../condition/where.js';
import type { PermissionInput } from '../permission/entries.js';
import type { ActionType } from '../permission/permission.js';
import type { CheckInput } from '../policy/check.js';
import type { Policy } from '../policy/policy.js';
import type { Class, OneOrMany } from '../support/objects.js';

/** A class that is built for you, or a ready object. */
export type Provided<T> = T | Class<T>;

/** Says which roles an actor has. It runs as the system. */
export interface RoleGetter<Actor = unknown> {
  /** The actor's roles of one kind: `rolesField` is `roles` unless a rule names another. */
  getRoles(
    actor: Actor,
    request: { rolesField: string; tenant: unknown },
  ): OneOrMany<string> | null | undefined | Promise<OneOrMany<string> | null | undefined>;
}

/** Says which permissions an actor holds. It runs as the system. */
export interface PermissionResolver<Actor = unknown> {
  /** The actor's permissions, allows and denies alike. */
  resolve(
    actor: Actor,
    request: { tenant: unknown; context: unknown },
  ): readonly PermissionInput[] | Promise<readonly PermissionInput[]>;
  /**
   * The most that the actor may do in this request, as for an API token; `undefined` for no limit.
   * It gives nothing by itself, and it also holds for bypass roles.
   */
  ceiling?(
    actor: Actor,
    request: { tenant: unknown; context: unknown },
  ): readonly PermissionInput[] | undefined | Promise<readonly PermissionInput[] | undefined>;
}

/** What a `ScopeResolver` is told. */
export interface ScopeRequest<Actor = unknown> {
  /** Who is calling; `undefined` if nobody signed in. */
  readonly actor: Actor | undefined;
  /** The resource's name. */
  readonly resource: string;
  /** The action's name. */
  readonly action: string;
  /** The request's tenant. */
  readonly tenant: unknown;
  /** The resource's `ownerField`, if it has one. */
  readonly ownerField: string | undefined;
}

/** Gives the scopes that nothing declares. It runs as the system. */
export interface ScopeResolver<Actor = unknown> {
  /** The scope's condition, or `undefined` if there is no such scope. */
  resolve(
    scope: string,
    request: ScopeRequest<Actor>,
  ): Condition | undefined | Promise<Condition | undefined>;
  /** Every scope that it knows. With this, typos are caught and admin screens can list them. */
  knownScopes?(): readonly string[] | Promise<readonly string[]>;
}

/** A column, a computed property, a many-to-many relation or an embedded of `T`, or a dotted path into an embedded. */
export type FieldName<T = unknown> = unknown extends T
  ? string
  : (keyof T & string) | `${keyof T & string}.${string}`;

/** By column of `T`: a reference such as `actor('id')`, or a value. */
export type Defaults<T = unknown> = unknown extends T
  ? { readonly [column: string]: unknown }
  : {
      readonly [K in keyof T]?:
        | Reference
        | T[K]
        | (NonNullable<Awaited<T[K]>> extends object
            ? Defaults<NonNullable<Awaited<T[K]>>>
            : never);
    };

/** What `@Resource` takes. */
export interface ResourceOptions<T = unknown> {
  /** The name in permission strings. Default: the class name in snake_case. */
  readonly name?: string;
  /** Named actions, each with its type, beside `read`, `create`, `update` and `delete`. */
  readonly actions?: Readonly<Record<string, ActionType>>;
  /** The column that a permission's instance is compared with. Default: the primary key. */
  readonly instanceKey?: FieldName<T>;
  /** The column that holds the owner's `id`. It defines the scope `own`. */
  readonly ownerField?: FieldName<T>;
  /** What a caller's create gets in the columns that it leaves `undefined`. */
  readonly defaults?: Defaults<T>;
  /** Properties that are fields but not columns. */
  readonly computed?: readonly FieldName<T>[];
  /**
   * By many-to-many relation: the action that linking or unlinking needs on this resource's row,
   * from either side. `{ members: 'update' }` keeps people from joining through their own row.
   */
  readonly links?: { readonly [Relation in FieldName<T>]?: string };
  /**
   * The relations whose `ON DELETE CASCADE` or `SET NULL` may change this resource's rows with no
   * check: whoever may delete the parent may do that too. Boot and `lint` warn of any other.
   */
  readonly cascadesFrom?: readonly FieldName<T>[];
  /** Actions that get a flag on every loaded row: `update` fills in `canUpdate`. */
  readonly canPerform?: readonly string[];
  /** The action types for which grants are required. Default: `true`, all of them. */
  readonly defaultPolicies?: boolean | 'read' | 'write';
  /** Replaces the module's permission resolver for this resource. */
  readonly permissionResolver?: Provided<PermissionResolver>;
  /** Replaces the module's scope resolver for this resource. */
  readonly scopeResolver?: Provided<ScopeResolver>;
  /** What it is, shown in exports. */
  readonly description?: string;
}

/** What `@Scope` takes besides the condition. */
export interface ScopeOptions<T = unknown> {
  /** Scopes whose conditions are ANDed in. */
  readonly inherits?: readonly string[];
  /** What it means, shown in explanations and exports. */
  readonly description?: string;
  /** Replaces the condition for creates, updates and deletes. Denies ignore it. */
  readonly write?: Condition<T>;
  /** What a row must satisfy after an update, in place of the scope's own condition. */
  readonly after?: Condition<T>;
}

/** A shared scope with options. */
export interface SharedScope extends ScopeOptions {
  /** The condition. */
  readonly where: Condition;
}

/** What `@FieldGroup` takes besides the fields. */
export interface FieldGroupOptions<T = unknown> {
  /** Fields to leave out. */
  readonly except?: readonly FieldName<T>[];
  /** Groups whose fields are added, unmasked. */
  readonly inherits?: readonly string[];
  /** Fields that show a mask in place of their value. */
  readonly mask?: readonly FieldName<T>[];
  /** Makes the mask from a value that is not null. Default: `'***'`. */
  maskWith?(this: void, value: unknown, field: string): unknown;
  /** What it is for, shown in explanations and exports. */
  readonly description?: string;
}

/** A field that a rule opens only where `when` holds. */
export interface ConditionalField<T = unknown> {
  /** The field. */
  readonly field: FieldName<T>;
  /** Checks that must all hold. */
  readonly when: OneOrMany<CheckInput<T>>;
}

/** What one role may do. */
export interface RoleRule<T = unknown> {
  /** Action names, `'*'` or `'<type>*'`. */
  readonly actions: OneOrMany<string>;
  /** A scope's name or a condition. Default: every row. */
  readonly scope?: string | Condition<T>;
  /** What a row must satisfy after an update, in place of the scope's own condition. */
  readonly after?: Condition<T>;
  /** The fields that it opens. With neither this nor `fieldGroup`, all of them. */
  readonly fields?: '*' | readonly ('*' | FieldName<T> | ConditionalField<T>)[];
  /** The field group that it opens. */
  readonly fieldGroup?: string;
  /** Fields to leave out of those that it would open. */
  readonly except?: readonly FieldName<T>[];
  /** Relations that this rule may point at a row which the actor cannot read. */
  readonly references?: readonly FieldName<T>[];
  /** Checks that must all hold. */
  readonly when?: OneOrMany<CheckInput<T>>;
  /** The actor attribute that holds this role. */
  readonly rolesField?: string;
  /** What it is for, shown in explanations and exports. */
  readonly description?: string;
}

/** Roles that pass everything: a role, one with the attribute that holds it, or a list. */
export type BypassRoles = OneOrMany<
  string | { readonly role: OneOrMany<string>; readonly rolesField?: string }
>;

/** What `@Rbac` takes. */
export interface RoleTable<T = unknown> {
  /** Each role's rule or rules. `everyone` and `authenticated` are built in. */
  readonly roles?: Readonly<Record<string, OneOrMany<RoleRule<T>>>>;
  /** Roles that skip this resource's policies, grants, denies and field limits. */
  readonly bypass?: BypassRoles;
  /** The actor attribute that holds the roles of this table. Default: `roles`. */
  readonly rolesField?: string;
}

/** Declarations that several resources share. */
export interface SharedDeclarations {
  /** Scopes by name, for every resource that has the columns they use. */
  readonly scopes?: Readonly<Record<string, Condition | SharedScope>>;
  /** What a caller's create gets in the columns that it leaves `undefined`, for every resource that has them. */
  readonly defaults?: Defaults;
  /** Policies that come before each resource's own. */
  readonly policies?: readonly Policy[];
  /** Gives an actor's permissions. */
  readonly permissionResolver?: Provided<PermissionResolver>;
  /** Gives the scopes that nothing declares. */
  readonly scopeResolver?: Provided<ScopeResolver>;
}

/** What `GrantModule.forFeature` takes: a group of entities and what they share. */
export interface FeatureOptions extends SharedDeclarations {
  /** The entities. Each becomes a resource. */
  readonly entities: readonly Class[];
}

/** One entry in the audit feed. */
export interface DecisionEvent {
  /** A route's guard, or a refused write. */
  readonly kind: 'route' | 'write';
  /** `'filter'` admits the caller to some rows only. */
  readonly decision: 'allow' | 'deny' | 'filter';
  /** False exactly when `decision` is `'deny'`. */
  readonly allowed: boolean;
  /** Who was calling. */
  readonly actor: unknown;
  /** The request's tenant. */
  readonly tenant: unknown;
  /** The resource's name, if there is one. */
  readonly resource: string | undefined;
  /** The action's name, if there is one. */
  readonly action: string | undefined;
  /** Why, in a sentence. */
  readonly reason: string;
}

/** The options that apply with or without a Nest app. */
export interface RuleOptions extends SharedDeclarations {
  /** Gives an actor's roles. Default: reads `actor[rolesField]`. */
  readonly roleGetter?: Provided<RoleGetter>;
  /** Roles that pass everything, on every resource. */
  readonly bypass?: BypassRoles;
  /** Puts the explanation in 403 bodies. For development: it shows your rules. */
  readonly explainErrors?: boolean;
  /** Receives route decisions and refused writes. What it throws is logged and changes nothing. */
  onDecision?(this: void, event: DecisionEvent): unknown;
}
