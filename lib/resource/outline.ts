import type { Table } from '../condition/schema.js';
import { isName } from '../permission/permission.js';
import type { Class } from '../support/objects.js';
import type { Problems } from '../support/problems.js';
import { buildActions } from './actions.js';
import { declarationsOf, ofKind, type Declared } from './declarations.js';
import type { ResourceOptions, SharedDeclarations } from './options.js';
import type { Providers } from './providers.js';
import type { Resource } from './resource.js';

const RESOURCE_OPTIONS = [
  'name',
  'actions',
  'instanceKey',
  'ownerField',
  'defaults',
  'computed',
  'links',
  'cascadesFrom',
  'canPerform',
  'defaultPolicies',
  'permissionResolver',
  'scopeResolver',
  'description',
];

/** What must be known of every resource before the conditions of any can be built. */
export interface Outline extends Pick<
  Resource,
  'name' | 'target' | 'table' | 'isController' | 'actions' | 'permissionResolver' | 'scopeResolver'
> {
  readonly names: string[];
  readonly options: ResourceOptions;
  readonly declarations: readonly Declared[];
}

export interface Candidate {
  readonly table: Table;
  readonly isController: boolean;
  /** The module's declarations, then those of each feature that lists it. */
  readonly shared: readonly SharedDeclarations[];
}

function snakeCase(name: string): string {
  return name
    .replace(/(\p{Lu}+)(\p{Lu}\p{Ll})/gu, '$1_$2')
    .replace(/([\p{Ll}\d])(\p{Lu})/gu, '$1_$2')
    .toLowerCase();
}

function mergeOptions(
  target: Class,
  isEntity: (owner: Class) => boolean,
  problems: Problems,
): ResourceOptions {
  let merged: ResourceOptions = {};
  for (const { options, owner } of ofKind(declarationsOf(target), 'resource')) {
    if (!problems.at('@Resource').checkOptions(options, RESOURCE_OPTIONS)) continue;
    problems.checkTypes(options, { name: 'string', description: 'string' });
    const actions = problems.entriesOf('actions', options.actions, "{ publish: 'update' }");
    const links = problems.entriesOf('links', options.links, "{ members: 'update' }");
    const given = Object.entries(options).filter(([, value]) => value !== undefined);
    merged = {
      ...merged,
      ...Object.fromEntries(given),
      // A parent that is an entity keeps its name to itself.
      name: owner !== target && isEntity(owner) ? undefined : (options.name ?? merged.name),
      actions: { ...merged.actions, ...Object.fromEntries(actions) },
      links: { ...merged.links, ...Object.fromEntries(links) },
      computed: [...new Set([merged.computed ?? [], options.computed ?? []].flat())],
      cascadesFrom: [merged.cascadesFrom ?? [], options.cascadesFrom ?? []].flat(),
      canPerform: [merged.canPerform ?? [], options.canPerform ?? []].flat(),
    };
  }
  return merged;
}

function nearest<Key extends 'permissionResolver' | 'scopeResolver'>(
  key: Key,
  own: ResourceOptions,
  [module, ...features]: readonly SharedDeclarations[],
  problems: Problems,
): SharedDeclarations[Key] {
  if (own[key] !== undefined) return own[key];
  const offered = [
    ...new Set(features.flatMap((feature) => feature[key] ?? [])),
  ] as SharedDeclarations[Key][];
  // Either choice would silently drop the other's denies.
  if (offered.length > 1) {
    problems.add(
      `two features give it a ${key}, and neither is nearer. Keep one, or set it in @Resource.`,
    );
  }
  return offered[0] ?? module[key];
}

export function buildOutline(
  { table, isController, shared }: Candidate,
  isEntity: (owner: Class) => boolean,
  providers: Providers,
  problems: Problems,
): Outline {
  const target = table.target as Class;
  const declarations = declarationsOf(target);
  const options = mergeOptions(target, isEntity, problems);
  if (!isController && ofKind(declarations, 'requiredRoles').length > 0) {
    problems.add(
      '@Rbac([…]) is for controllers and handlers. On an entity, write @Rbac({ roles: { … } }).',
    );
  }
  if (![undefined, true, false, 'read', 'write'].includes(options.defaultPolicies)) {
    problems.add("defaultPolicies must be true, false, 'read' or 'write'.");
  }
  const name =
    typeof options.name === 'string'
      ? options.name
      : snakeCase(isController ? target.name.replace(/(?<=.)Controller$/, '') : target.name);
  if (!isName(name))
    problems.add(`"${name}" cannot name a resource. Use no spaces or any of : * ! @ %.`);

  const permissionResolver = nearest('permissionResolver', options, shared, problems);
  const scopeResolver = nearest('scopeResolver', options, shared, problems);
  return {
    name,
    names: [name.toLowerCase()],
    target,
    table,
    isController,
    options,
    declarations,
    actions: buildActions(options.actions, problems),
    permissionResolver:
      permissionResolver === undefined
        ? undefined
        : providers.permissionResolver(permissionResolver, problems.at('permissionResolver')),
    scopeResolver:
      scopeResolver === undefined
        ? undefined
        : providers.scopeResolver(scopeResolver, problems.at('scopeResolver')),
  };
}
