import 'reflect-metadata';
import type { Policy, Step } from '../policy/policy.js';
import type { Class } from '../support/objects.js';
import type { FieldGroupOptions, ResourceOptions, RoleTable, ScopeOptions } from './options.js';

const DECLARATIONS = 'nestjs-grant:declarations';

/** What a decorator recorded, not yet validated. */
export type Declaration =
  | { readonly kind: 'resource'; readonly options: ResourceOptions }
  | {
      readonly kind: 'scope';
      readonly name: string;
      readonly where: unknown;
      readonly options: ScopeOptions;
    }
  | {
      readonly kind: 'fieldGroup';
      readonly name: string;
      readonly fields: unknown;
      readonly options: FieldGroupOptions;
    }
  | { readonly kind: 'roleTable'; readonly table: RoleTable }
  /** The short form of `@Rbac`, on a controller or one of its handlers. */
  | {
      readonly kind: 'requiredRoles';
      readonly roles: readonly string[];
      readonly handler?: string | symbol;
    }
  | { readonly kind: 'policies'; readonly policies: readonly Policy[] }
  | { readonly kind: 'fieldPolicy'; readonly fields: unknown; readonly steps: readonly Step[] }
  | {
      readonly kind: 'through';
      readonly relation: string;
      readonly options: { actions?: readonly string[] };
    }
  | {
      readonly kind: 'argument';
      readonly name: string;
      readonly path: string;
      readonly options: { actions?: readonly string[] };
    }
  | { readonly kind: 'flag'; readonly property: string; readonly action: string }
  | { readonly kind: 'misplaced'; readonly problem: string };

/** A declaration with the class that carries it. */
export type Declared<Kind extends Declaration['kind'] = Declaration['kind']> = Extract<
  Declaration,
  { kind: Kind }
> & { readonly owner: Class };

function ownDeclarations(owner: object): readonly Declared[] {
  return (Reflect.getOwnMetadata(DECLARATIONS, owner) as Declared[] | undefined) ?? [];
}

export function declare(owner: object, declaration: Declaration): void {
  // Decorators are applied from the bottom up; prepending restores the order in the source.
  Reflect.defineMetadata(
    DECLARATIONS,
    [{ ...declaration, owner }, ...ownDeclarations(owner)],
    owner,
  );
}

/** The declarations of a class, those of its base classes first. */
export function declarationsOf(target: unknown): readonly Declared[] {
  if (typeof target !== 'function') return [];
  return [...declarationsOf(Object.getPrototypeOf(target)), ...ownDeclarations(target)];
}

export function ofKind<Kind extends Declaration['kind']>(
  declarations: readonly Declared[],
  kind: Kind,
): Declared<Kind>[] {
  return declarations.filter((declaration) => declaration.kind === kind) as Declared<Kind>[];
}
