import { literalText, printCondition, referenceText } from '../../condition/print-condition.js';
import { pathText } from '../../condition/paths.js';
import { same } from '../../condition/simplify.js';
import { isTrue, type Node } from '../../condition/tree.js';
import type { CompiledPolicy, CompiledStep } from '../../policy/compiled-policy.js';
import type { Registry } from '../../resource/registry.js';
import type { Grant, NamedFieldGroup, NamedScope, Resource } from '../../resource/resource.js';
import { findScope, scopeNames } from '../../resource/scopes.js';
import { configError } from '../../support/errors.js';
import { groupBy } from '../../support/objects.js';
import { suggest } from '../../support/suggest.js';
import { plainData } from './plain-data.js';
import type {
  PolicyDescription,
  ResourceDescription,
  RuleDescription,
  ScopeDescription,
  StepDescription,
} from './resource-description.js';

export function conditionText(node: Node): string {
  if (node.kind === 'const') return node.value ? 'always' : 'never';
  return printCondition(node);
}

export function policyTitle({ kind, description, steps, on }: CompiledPolicy): string {
  return description ?? (kind === 'bypass' ? conditionText(steps[0].check) : `on ${on.join(', ')}`);
}

/** The field group that a grant opens or removes, if it names one and no other fields. */
export function groupOf({ group, opening }: Grant): NamedFieldGroup | undefined {
  return group ?? (opening && 'name' in opening ? (opening as NamedFieldGroup) : undefined);
}

/** The rules of a role table, in the order in which they were written. */
export function roleRulesOf(resource: Resource): Grant[] {
  const rank = ({ source }: Grant): number => (source.kind === 'role' ? source.rank : 0);
  return [...resource.roleGrants.values()].flat().sort((a, b) => rank(a) - rank(b));
}

/** The declared scopes, then those that the resolver lists. */
export function scopesOf(resource: Resource): NamedScope[] {
  return [...new Set(scopeNames(resource).flatMap((name) => findScope(resource, name) ?? []))];
}

/** A resource by its class, its name or the name of its class. */
export function lookUpResource(registry: Registry, given: unknown): Resource {
  if (typeof given !== 'string') return registry.requireResource(given);
  const { resources } = registry;
  const named = registry.resourceNamed(given);
  const found = named
    ? [named]
    : resources.filter(({ target }) => target.name.toLowerCase() === given.toLowerCase());
  if (found.length === 1) return found[0];
  const names = (found.length > 0 ? found : resources).map(({ name }) => name);
  throw configError(
    found.length > 0
      ? `Several classes are named ${given}. Use one of the names ${names.join(', ')}.`
      : `There is no resource "${given}".${suggest(given, names)}`,
  );
}

function describeScope(scope: NamedScope): ScopeDescription {
  const { name, source, description, inherits, read, write, after } = scope;
  return {
    name,
    source,
    description,
    inherits,
    condition: source === 'resolver' ? undefined : conditionText(read),
    write: same(read, write) ? undefined : conditionText(write),
    after: after && conditionText(after),
  };
}

function describeRule(grant: Grant): RuleDescription {
  const { role, rolesField, description } = grant.source as Grant['source'] & { kind: 'role' };
  const { opening } = grant;
  return {
    role,
    rolesField,
    description,
    actions: [...grant.actions],
    scope: grant.scope?.name,
    condition: conditionText(grant.read),
    after: grant.after && conditionText(grant.after),
    fieldGroup: groupOf(grant)?.name,
    fields: opening ? [...opening.plain.keys()] : '*',
    masked: [...(opening?.masked.keys() ?? [])],
    conditionalFields: [...(opening?.plain ?? [])]
      .filter(([, when]) => !isTrue(when))
      .map(([field, when]) => ({ field, when: conditionText(when) })),
    references: grant.references && [...grant.references],
  };
}

function describeSteps(steps: readonly CompiledStep[]): StepDescription[] {
  return steps.map(({ effect, check }) => ({ effect, check: conditionText(check) }));
}

function describePolicy(policy: CompiledPolicy): PolicyDescription {
  return {
    kind: policy.kind,
    source: policy.source,
    description: policyTitle(policy),
    actions: [...policy.actions],
    when: isTrue(policy.when) ? undefined : conditionText(policy.when),
    accessType: policy.accessType,
    steps: describeSteps(policy.steps),
    after: policy.after && conditionText(policy.after),
    message: policy.message,
  };
}

function describeArguments({ resolvedArguments }: Resource): ResourceDescription['arguments'] {
  const uses = [...resolvedArguments].flatMap(([action, paths]) =>
    [...paths].map(([name, path]) => ({ name, path: pathText(path), action })),
  );
  return [...groupBy(uses, ({ name, path }) => `${name} ${path}`).values()].map((alike) => ({
    name: alike[0].name,
    path: alike[0].path,
    actions: alike.map(({ action }) => action),
  }));
}

export function describeDefaults({
  defaults,
}: Resource): NonNullable<ResourceDescription['defaults']> {
  return defaults.map(({ column, reference, value }) => ({
    field: column.path,
    value: reference ? referenceText(reference) : literalText(value),
  }));
}

/** A copy, so that nothing done to it can reach the rules. */
export function describeResource(resource: Resource): ResourceDescription {
  return plainData<ResourceDescription>({
    name: resource.name,
    className: resource.target.name,
    kind: resource.isController ? 'controller' : 'entity',
    description: resource.description,
    instanceKey: resource.instanceKey?.path,
    ownerField: resource.ownerField,
    defaultPolicies: resource.defaultPolicies,
    actions: [...resource.actions.values()].map(({ name, type }) => ({ name, type })),
    fields: [...resource.fields.keys()],
    scopes: scopesOf(resource).map(describeScope),
    fieldGroups: [...resource.groups.values()].map((group) => ({
      name: group.name,
      description: group.description,
      inherits: group.inherits,
      fields: [...group.plain.keys()],
      masked: [...group.masked.keys()],
    })),
    roles: roleRulesOf(resource).map(describeRule),
    policies: resource.policies.map(describePolicy),
    fieldPolicies: resource.fieldPolicies.map(({ fields, steps }) => ({
      fields: [...fields],
      steps: describeSteps(steps),
    })),
    scopeThrough: resource.throughs.map(({ path, actions }) => ({
      relation: path,
      actions: [...actions],
    })),
    links:
      resource.links.size > 0
        ? [...resource.links].map(([relation, action]) => ({ relation, action: action.name }))
        : undefined,
    defaults: resource.defaults.length > 0 ? describeDefaults(resource) : undefined,
    arguments: describeArguments(resource),
    flags: resource.flags.map(({ property, action }) => ({ property, action: action.name })),
  });
}
