import type { ActionType } from '../../permission/permission.js';

/** A scope. Its conditions are in words, with those of its parents ANDed in. */
export interface ScopeDescription {
  /** Its name. */
  readonly name: string;
  /** Where it was declared. */
  readonly source: 'built-in' | 'own' | 'shared' | 'resolver';
  /** What it means. */
  readonly description?: string;
  /** The scopes that it inherits. */
  readonly inherits: readonly string[];
  /** Its condition. Absent if a resolver gives it. */
  readonly condition?: string;
  /** Its condition for writes, if that differs. */
  readonly write?: string;
  /** What a row must satisfy after an update, if that differs. */
  readonly after?: string;
}

/** A field group, with what it inherits. */
export interface FieldGroupDescription {
  /** Its name. */
  readonly name: string;
  /** What it is for. */
  readonly description?: string;
  /** The groups that it inherits. */
  readonly inherits: readonly string[];
  /** The fields that it opens plainly. */
  readonly fields: readonly string[];
  /** The fields that it shows as a mask. */
  readonly masked: readonly string[];
}

/** One rule of a role table. */
export interface RuleDescription {
  /** The role. */
  readonly role: string;
  /** The actor attribute that holds the role. */
  readonly rolesField: string;
  /** What it is for. */
  readonly description?: string;
  /** The actions that it covers, with wildcards spelt out. */
  readonly actions: readonly string[];
  /** The name of its scope, if it names one. */
  readonly scope?: string;
  /** Its scope and its `when` together, in words. */
  readonly condition: string;
  /** What a row must satisfy after an update, if that differs. */
  readonly after?: string;
  /** The name of its field group, if that alone gives its fields. */
  readonly fieldGroup?: string;
  /** The fields that it opens plainly, or `'*'` for all. */
  readonly fields: '*' | readonly string[];
  /** The fields that it shows as a mask. */
  readonly masked: readonly string[];
  /** Those of `fields` that are open only under a condition. */
  readonly conditionalFields: readonly { readonly field: string; readonly when: string }[];
  /** The relations that it may point at a row which the actor cannot read. Absent if there is none. */
  readonly references?: readonly string[];
}

/** One step of a policy. */
export interface StepDescription {
  /** What the step does when it decides. */
  readonly effect: 'authorizeIf' | 'authorizeUnless' | 'forbidIf' | 'forbidUnless';
  /** Its check, in words. */
  readonly check: string;
}

/** A policy or a bypass. */
export interface PolicyDescription {
  /** Which of the two it is. */
  readonly kind: 'policy' | 'bypass';
  /** Where it was declared: `'module'` and `'roles'` are the two `bypass` options. */
  readonly source: 'module' | 'shared' | 'roles' | 'own';
  /** Its description or, without one, what it is on. */
  readonly description: string;
  /** The actions that it covers, with wildcards spelt out. */
  readonly actions: readonly string[];
  /** The condition under which it applies, if it has one. */
  readonly when?: string;
  /** How it is decided. */
  readonly accessType: 'strict' | 'filter' | 'runtime';
  /** Its steps, from the top. */
  readonly steps: readonly StepDescription[];
  /** What a row must satisfy after an update, in place of the policy. */
  readonly after?: string;
  /** The message of its 403. */
  readonly message?: string;
}

/** The declarations of one resource, as plain data. */
export interface ResourceDescription {
  /** The name in permission strings. */
  readonly name: string;
  /** The name of the entity or controller class. */
  readonly className: string;
  /** A controller is a resource without rows. */
  readonly kind: 'entity' | 'controller';
  /** What it is. */
  readonly description?: string;
  /** The column that a permission's instance is compared with. */
  readonly instanceKey?: string;
  /** The column that holds the owner's id. */
  readonly ownerField?: string;
  /** The action types for which grants are required. */
  readonly defaultPolicies: boolean | 'read' | 'write';
  /** Every action, with its type. */
  readonly actions: readonly { readonly name: string; readonly type: ActionType }[];
  /** Every field. */
  readonly fields: readonly string[];
  /** Every scope, those that a resolver lists included. */
  readonly scopes: readonly ScopeDescription[];
  /** Every field group. */
  readonly fieldGroups: readonly FieldGroupDescription[];
  /** The rules of the role table, in the order in which they were written. */
  readonly roles: readonly RuleDescription[];
  /** Bypasses and policies, in the order in which they apply. */
  readonly policies: readonly PolicyDescription[];
  /** Every `@FieldPolicy`. */
  readonly fieldPolicies: readonly {
    readonly fields: readonly string[];
    readonly steps: readonly StepDescription[];
  }[];
  /** Every `@ScopeThrough`. */
  readonly scopeThrough: readonly {
    readonly relation: string;
    readonly actions: readonly string[];
  }[];
  /** The action that each relation in `links` needs. Absent if there is none. */
  readonly links?: readonly { readonly relation: string; readonly action: string }[];
  /** What a create gets in the columns that it leaves out, in words. Absent if there is none. */
  readonly defaults?: readonly { readonly field: string; readonly value: string }[];
  /** Every `@ResolveArgument`. */
  readonly arguments: readonly {
    readonly name: string;
    readonly path: string;
    readonly actions: readonly string[];
  }[];
  /** The flags that loaded rows get. */
  readonly flags: readonly { readonly property: string; readonly action: string }[];
}
