import type { Condition } from '../condition/where.js';
import type { Policy, Step } from '../policy/policy.js';
import type { OneOrMany } from '../support/objects.js';
import { declare, type Declaration } from './declarations.js';
import type {
  FieldGroupOptions,
  FieldName,
  ResourceOptions,
  RoleTable,
  ScopeOptions,
} from './options.js';

/** A decorator gets the class, or for an instance member its prototype. */
function classOf(target: object): object {
  return typeof target === 'function' ? target : target.constructor;
}

function onClass(decorator: string, declaration: Declaration): ClassDecorator {
  return (target: object, member?: string | symbol) => {
    if (member === undefined) return declare(target, declaration);
    const problem = `@${decorator} is on the member "${String(member)}". Put it on the class.`;
    declare(classOf(target), { kind: 'misplaced', problem });
  };
}

/** Makes an entity a resource, and names its actions and keys. Any other decorator implies it. */
export function Resource<T = unknown>(options: NoInfer<ResourceOptions<T>> = {}): ClassDecorator {
  return onClass('Resource', { kind: 'resource', options: options as ResourceOptions });
}

/** Names a condition, for role rules and permission strings. */
export function Scope<T = unknown>(
  name: string,
  condition: NoInfer<Condition<T>>,
  options: NoInfer<ScopeOptions<T>> = {},
): ClassDecorator {
  return onClass('Scope', {
    kind: 'scope',
    name,
    where: condition,
    options: options as ScopeOptions,
  });
}

/** `Scope` under a second name, for files that also import Nest's `Scope` enum. */
export const GrantScope = Scope;

/** Names a set of fields, for role rules and permission strings. */
export function FieldGroup<T = unknown>(
  name: string,
  fields: NoInfer<'*' | readonly ('*' | FieldName<T>)[]>,
  options: NoInfer<FieldGroupOptions<T>> = {},
): ClassDecorator {
  return onClass('FieldGroup', {
    kind: 'fieldGroup',
    name,
    fields,
    options: options as FieldGroupOptions,
  });
}

/** On a controller or a handler: demands one of the roles, in addition to whatever else applies. */
export function Rbac(roles: readonly string[]): ClassDecorator & MethodDecorator;
/** On an entity or a controller: says what each role may do. */
export function Rbac<T = unknown>(table: NoInfer<RoleTable<T>>): ClassDecorator;
export function Rbac(input: readonly string[] | RoleTable): ClassDecorator {
  if (!Array.isArray(input)) {
    return onClass('Rbac({ roles })', { kind: 'roleTable', table: input as RoleTable });
  }
  return (target: object, handler?: string | symbol) => {
    declare(classOf(target), { kind: 'requiredRoles', roles: input, handler });
  };
}

/** Adds policies and bypasses, which are applied in order, before the grants. */
export function Policies<T = unknown>(policies: readonly Policy<NoInfer<T>>[]): ClassDecorator {
  return onClass('Policies', { kind: 'policies', policies });
}

/** Lets the fields be read or changed only where the steps authorize, whatever the grants open. */
export function FieldPolicy<T = unknown>(
  fields: NoInfer<OneOrMany<'*' | FieldName<T>>>,
  steps: readonly Step<NoInfer<T>>[],
): ClassDecorator {
  return onClass('FieldPolicy', { kind: 'fieldPolicy', fields, steps });
}

/** Lets instance allows and denies on a to-one parent reach this resource's rows. */
export function ScopeThrough(
  relation: string,
  options: { readonly actions?: readonly string[] } = {},
): ClassDecorator {
  return onClass('ScopeThrough', { kind: 'through', relation, options });
}

/** Defines `arg(name)` as the value at the end of a to-one path from the row. */
export function ResolveArgument(
  name: string,
  path: string,
  options: { readonly actions?: readonly string[] } = {},
): ClassDecorator {
  return onClass('ResolveArgument', { kind: 'argument', name, path, options });
}

/** Fills the property, on every loaded row, with whether the caller may perform the action on it. */
export function CanPerform(action: string): PropertyDecorator {
  return (target, property) => {
    if (typeof target !== 'function') {
      return declare(target.constructor, { kind: 'flag', property: String(property), action });
    }
    const problem =
      '@CanPerform is on the class or a static member. Put it on a property of the row.';
    declare(target, { kind: 'misplaced', problem });
  };
}
