import { syntaxOf } from '../condition/syntax.js';
import { TRUE } from '../condition/tree.js';
import type { CompiledPolicy, CompiledStep } from '../policy/compiled-policy.js';
import type { Policy, Step } from '../policy/policy.js';
import { listOf, textOf } from '../support/objects.js';
import type { Problems } from '../support/problems.js';
import { matchActions, selectActions } from './actions.js';
import type { Conditions, Site } from './conditions.js';
import type { Declared } from './declarations.js';
import { expandFields } from './fields.js';
import type { CompiledFieldPolicy, Resource } from './resource.js';

const BYPASS_OPTIONS = ['on', 'when', 'accessType', 'description', 'except'];
const POLICY_OPTIONS = [...BYPASS_OPTIONS, 'after', 'message'];
const ACCESS_TYPES = ['strict', 'filter', 'runtime'];

export interface PolicyContext {
  readonly resource: Pick<Resource, 'target' | 'table' | 'actions' | 'fields'>;
  readonly conditions: Conditions;
  /** For shared policies: the actions of all the resources that share them. */
  readonly sharedActions?: ReadonlySet<string>;
}

function buildSteps(steps: readonly Step[], conditions: Conditions, site: Site): CompiledStep[] {
  if (!Array.isArray(steps) || steps.length === 0) {
    site.problems.add(
      'it has no steps, so it would forbid everything. Add one, such as authorizeIf(…).',
    );
    return [];
  }
  return [...(steps as readonly Step[])].flatMap((step, index) => {
    const problems = site.problems.at(`step ${index + 1}`);
    if (syntaxOf(step) !== 'step') {
      problems.add('expected authorizeIf(…), authorizeUnless(…), forbidIf(…) or forbidUnless(…).');
      return [];
    }
    if (Array.isArray(step.check) && step.check.length === 0)
      problems.add('the list of checks is empty.');
    return { effect: step.effect, check: conditions.buildAll(step.check, { ...site, problems }) };
  });
}

function isExcepted(
  { options }: Policy,
  { resource, sharedActions }: PolicyContext,
  problems: Problems,
): boolean {
  const except = listOf(options.except);
  if (except.length > 0 && !sharedActions)
    problems.add('except is only for shared policies. Remove it.');
  if (except.some((entity) => typeof entity !== 'function'))
    problems.add('except takes a list of classes.');
  return except.some(
    (entity) =>
      entity === resource.target ||
      Object.prototype.isPrototypeOf.call(entity ?? {}, resource.target),
  );
}

function compilePolicy(
  policy: Policy,
  context: PolicyContext,
  problems: Problems,
): CompiledPolicy | undefined {
  const kind = syntaxOf(policy) as CompiledPolicy['kind'];
  const { resource, conditions, sharedActions } = context;
  const { options } = policy;
  if (!problems.checkOptions(options, kind === 'policy' ? POLICY_OPTIONS : BYPASS_OPTIONS))
    return undefined;
  if (isExcepted(policy, context, problems)) return undefined;

  problems.checkTypes(options, { description: 'string', message: 'string' });

  // An `on` that is undefined by mistake must not make a bypass reach every action.
  const on = listOf(kind === 'bypass' && !('on' in options) ? '*' : options.on);
  const ours = on.filter(
    (name) => !sharedActions?.has(name) || matchActions(resource.actions, name, false),
  );
  if (on.length > 0 && ours.length === 0) return undefined;
  const count = problems.list.length;
  const actions = selectActions(resource.actions, ours, kind === 'policy', problems.at('on'));
  if (actions.size === 0 && problems.list.length === count) {
    if (!sharedActions) problems.add(`no action matches "${on.join(', ')}", so it has no effect.`);
    return undefined;
  }

  const { accessType = 'filter' } = options;
  if (!ACCESS_TYPES.includes(accessType)) problems.unknown('accessType', accessType, ACCESS_TYPES);
  const updates = [...actions].some((name) => resource.actions.get(name)!.type === 'update');
  if (options.after !== undefined && !updates)
    problems.add('after has no effect, because the policy covers no update.');
  const site = {
    problems,
    inPolicy: true,
    runtime: accessType === 'runtime',
    otherActions: sharedActions,
  };
  return {
    kind,
    source: sharedActions ? 'shared' : 'own',
    on,
    actions,
    when:
      'when' in options
        ? conditions.buildAll(options.when, { ...site, problems: problems.at('when') })
        : TRUE,
    steps: buildSteps(policy.steps, conditions, site),
    accessType,
    after:
      options.after === undefined
        ? undefined
        : conditions.build(options.after, { ...site, problems: problems.at('after') }),
    message: options.message,
    description: options.description,
  };
}

export function compilePolicies(
  policies: readonly Policy[],
  context: PolicyContext,
  problems: Problems,
): CompiledPolicy[] {
  if (!Array.isArray(policies)) problems.add('expected a list of policies.');
  return [...listOf(policies)].flatMap((policy, index) => {
    const kind = syntaxOf(policy);
    if (kind !== 'policy' && kind !== 'bypass') {
      problems.add(`entry ${index + 1} of the policies is not made by policy() or bypass().`);
      return [];
    }
    const description = policy.options?.description;
    const label = typeof description === 'string' ? `"${description}"` : index + 1;
    const place = context.sharedActions
      ? `shared ${kind} ${label} (its "except" can leave this resource out)`
      : `${kind} ${label}`;
    return compilePolicy(policy, context, problems.at(place)) ?? [];
  });
}

export function compileFieldPolicy(
  { fields, steps }: Declared<'fieldPolicy'>,
  context: PolicyContext,
  place: Problems,
): CompiledFieldPolicy {
  const problems = place.at(`field policy on ${listOf(fields).map(textOf).join(', ')}`);
  if (listOf(fields).length === 0) problems.add('no fields are named.');
  return {
    fields: expandFields(context.resource, fields, problems),
    steps: buildSteps(steps, context.conditions, { problems, inPolicy: true }),
  };
}
