import { inlineArguments } from '../condition/arguments.js';
import { findColumn, type Column, type Relation, type Table } from '../condition/schema.js';
import { any, type Node } from '../condition/tree.js';
import { contains, pathsOf, referencesOf, visit } from '../condition/walk.js';
import { questionOf } from '../policy/question.js';
import type { Policy } from '../policy/policy.js';
import { listOf, textOf } from '../support/objects.js';
import type { Problems } from '../support/problems.js';
import { findAction } from './actions.js';
import { buildCascades } from './cascades.js';
import { Conditions, type ConditionSources } from './conditions.js';
import { ofKind } from './declarations.js';
import { buildDefaults } from './defaults.js';
import { buildFields, buildGroups } from './fields.js';
import { buildArguments, buildLinks, buildThroughs, checkArguments } from './links.js';
import type { SharedDeclarations } from './options.js';
import type { Outline } from './outline.js';
import { compileFieldPolicy, compilePolicies } from './policies.js';
import { declaredNodes, requiresGrants, type Field, type Mask, type Resource } from './resource.js';
import { buildBypassRoles, buildRoleGrants, roleBypassPolicy } from './role-table.js';
import { Scopes, type ScopeDeclaration } from './scopes.js';

/** What the module and the features add to a resource. */
export interface Surroundings {
  readonly bypass: Node;
  readonly scopes: readonly ScopeDeclaration[];
  readonly policies: readonly { policies: readonly Policy[]; actions: ReadonlySet<string> }[];
  /** The module's declarations, then those of each feature. */
  readonly levels: readonly SharedDeclarations[];
  readonly sources: ConditionSources;
}

function keyColumn(
  table: Table,
  option: string,
  name: string | undefined,
  problems: Problems,
): Column | undefined {
  if (name === undefined) return undefined;
  const column = findColumn(table, name);
  if (!column) problems.at(option).unknown('column', name, table.columns.keys());
  else if (column.type === 'opaque')
    problems.at(option).add(`the type of "${name}" cannot be compared.`);
  return column;
}

function flagName(action: string): string {
  return `can_${textOf(action)}`.replace(/[_.-]+(.)/g, (_match, letter: string) =>
    letter.toUpperCase(),
  );
}

function buildFlags(
  outline: Outline,
  fields: ReadonlyMap<string, Field>,
  problems: Problems,
): Resource['flags'] {
  const wanted = new Map(
    listOf(outline.options.canPerform).map((action) => [flagName(action), action]),
  );
  for (const { property, action } of ofKind(outline.declarations, 'flag'))
    wanted.set(property, action);
  return [...wanted].flatMap(([property, name]) => {
    const action = findAction(outline.actions, name);
    if (!action) problems.at('canPerform').unknown('action', name, outline.actions.keys());
    if (fields.has(property) || outline.table.relations.has(property)) {
      problems.add(
        `the flag "${property}" would overwrite a field. Put @CanPerform on another property.`,
      );
    }
    return action ? { property, action } : [];
  });
}

export function isPersonal(node: Node): boolean {
  if (questionOf(node)?.type === 'permitted') return true;
  return referencesOf(node).some(({ source }) => source === 'actor' || source === 'tenant');
}

/** The fields and relations through which these conditions tie a row to an actor or a tenant. */
export function ownershipIn(nodes: Iterable<Node>): Set<string> {
  const ownership = new Set<string>();
  const addRelation = ({ path, keys }: Relation): void => {
    ownership.add(path);
    for (const { own } of keys) ownership.add(own.field);
  };
  for (const node of nodes) {
    visit(node, (inner, depth) => {
      if (depth > 0) return;
      if (inner.kind === 'exists' && contains(inner.where, isPersonal)) addRelation(inner.relation);
      for (const { hops, column } of isPersonal(inner) ? pathsOf(inner) : []) {
        if (hops.length > 0) addRelation(hops[0]);
        else ownership.add(column.field);
      }
    });
  }
  return ownership;
}

function entrancesIn(nodes: readonly Node[]): Set<Relation> {
  const entrances = new Set<Relation>();
  for (const node of nodes) {
    visit(node, (inner) => {
      const question = questionOf(inner);
      if (question?.type === 'accessingFrom' && question.relation) entrances.add(question.relation);
    });
  }
  return entrances;
}

function checkRulesAreConsulted(resource: Resource, problems: Problems): void {
  const consulted = new Set<string>();
  const everyAction = new Set(resource.actions.keys());
  for (const policy of [...resource.policies, ...resource.fieldPolicies]) {
    const checks = [
      ...policy.steps.map((step) => step.check),
      ...('when' in policy ? [policy.when] : []),
    ];
    for (const check of checks) {
      visit(check, (node) => {
        const question = questionOf(node);
        if (question?.type === 'granted' && question.action) consulted.add(question.action);
        else if (question?.type === 'granted' || question?.type === 'fieldGroup') {
          for (const name of 'actions' in policy ? policy.actions : everyAction)
            consulted.add(name);
        }
      });
    }
  }
  for (const [role, grants] of resource.roleGrants) {
    for (const { actions } of grants) {
      const counts = (name: string): boolean =>
        consulted.has(name) || requiresGrants(resource, resource.actions.get(name)!.type);
      if (actions.size === 0 || [...actions].some(counts)) continue;
      problems
        .at(`role "${role}"`)
        .add(
          `its rule on ${[...actions].join(', ')} has no effect: defaultPolicies does not require the grants, and no policy consults them. Add authorizeIf(granted()) to a policy, or remove the rule.`,
        );
    }
  }
}

export function buildResource(
  outline: Outline,
  around: Surroundings,
  problems: Problems,
): Resource {
  const { name, target, table, actions, options, declarations } = outline;
  const fields = buildFields(table, listOf(options.computed), problems);
  const groups = buildGroups({ table, fields }, ofKind(declarations, 'fieldGroup'), problems);
  const shape = { target, table, actions, fields, groups };
  const conditions = new Conditions(shape, around.sources);

  const scopes = new Scopes(outline, conditions);
  const owner = keyColumn(table, 'ownerField', options.ownerField, problems);
  if (owner) scopes.addOwn(owner);
  scopes.addAll([...around.scopes, ...ofKind(declarations, 'scope')], problems);

  const tables = ofKind(declarations, 'roleTable')
    .map((declared) => declared.table)
    .filter((roles) => problems.at('@Rbac').checkOptions(roles, ['roles', 'bypass', 'rolesField']));
  const bypass = any(
    tables.map((roles) => buildBypassRoles(roles.bypass, roles.rolesField, problems.at('bypass'))),
  );
  const context = { resource: shape, conditions };
  const rules = {
    scopes: scopes.scopes,
    roleGrants: buildRoleGrants(tables, { ...context, scopes }, problems),
    policies: [
      ...roleBypassPolicy('module', around.bypass, actions.keys()),
      ...around.policies.flatMap((shared) =>
        compilePolicies(shared.policies, { ...context, sharedActions: shared.actions }, problems),
      ),
      ...roleBypassPolicy('roles', bypass, actions.keys()),
      ...ofKind(declarations, 'policies').flatMap(({ policies }) =>
        compilePolicies(policies, context, problems),
      ),
    ],
    fieldPolicies: ofKind(declarations, 'fieldPolicy').map((declared) =>
      compileFieldPolicy(declared, context, problems),
    ),
  };

  const masks = new Map<string, Mask[]>();
  for (const group of groups.values()) {
    for (const [field, mask] of group.masked) masks.set(field, [...(masks.get(field) ?? []), mask]);
  }
  const resolvedArguments = buildArguments(shape, ofKind(declarations, 'argument'), problems);
  const scoping = declaredNodes({ ...rules, policies: [], fieldPolicies: [] });
  const inlined = [...resolvedArguments.values()].flatMap((paths) =>
    scoping.map((node) => inlineArguments(node, paths)),
  );
  const resource: Resource = Object.freeze({
    ...shape,
    ...rules,
    name,
    names: outline.names,
    isController: outline.isController,
    description: options.description,
    masks,
    defaults: buildDefaults(outline, around.levels, resolvedArguments, problems),
    throughs: buildThroughs(shape, ofKind(declarations, 'through'), problems),
    links: buildLinks(shape, options.links, problems),
    cascadesFrom: buildCascades(table, options.cascadesFrom, problems),
    resolvedArguments,
    flags: buildFlags(outline, fields, problems),
    defaultPolicies: options.defaultPolicies ?? true,
    instanceKey:
      keyColumn(table, 'instanceKey', options.instanceKey, problems) ??
      (table.primary.length === 1 ? table.primary[0] : undefined),
    ownerField: options.ownerField,
    ownership: ownershipIn([...scoping, ...inlined]),
    entrances: entrancesIn(declaredNodes(rules)),
    reliesOn: new Set<Resource>(),
    permissionResolver: outline.permissionResolver,
    scopeResolver: outline.scopeResolver,
  });
  checkArguments(resource, problems);
  checkRulesAreConsulted(resource, problems);
  return resource;
}
