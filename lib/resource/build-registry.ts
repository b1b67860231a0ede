import { emptyTable, type Table } from '../condition/schema.js';
import { configError } from '../support/errors.js';
import { groupBy, listOf, textOf, type Class } from '../support/objects.js';
import { Problems } from '../support/problems.js';
import { buildResource } from './build-resource.js';
import { openCascades } from './cascades.js';
import type { ConditionSources } from './conditions.js';
import { declarationsOf, ofKind } from './declarations.js';
import { checkSharedDefaults } from './defaults.js';
import type { FeatureOptions, RuleOptions, SharedDeclarations } from './options.js';
import { buildOutline, type Candidate, type Outline } from './outline.js';
import { openLinks } from './open-links.js';
import { linkPermitted } from './permitted.js';
import { Providers, type Instantiate } from './providers.js';
import { Registry } from './registry.js';
import { buildBypassRoles } from './role-table.js';
import { sharedScopes } from './scopes.js';

const SHARED_OPTIONS = ['scopes', 'policies', 'defaults', 'permissionResolver', 'scopeResolver'];

/** The keys of `RuleOptions`. */
export const RULE_OPTIONS = [
  ...SHARED_OPTIONS,
  'roleGetter',
  'bypass',
  'explainErrors',
  'onDecision',
];

export interface RegistryInput {
  /** Every entity, protected or not. */
  readonly tables: readonly Table[];
  /** Classes with handlers. Those that carry a role table or policies become resources. */
  readonly controllers?: readonly Class[];
  readonly options: RuleOptions;
  readonly features: readonly FeatureOptions[];
  readonly instantiate: Instantiate;
}

export function isOrExtends(target: unknown, base: unknown): boolean {
  return (
    target === base ||
    (typeof base === 'function' && Object.prototype.isPrototypeOf.call(base, target as object))
  );
}

function findCandidates(
  input: RegistryInput,
  features: readonly FeatureOptions[],
  problems: Problems,
): Candidate[] {
  const tables = [...input.tables, ...[...new Set(input.controllers)].map(emptyTable)];
  for (const entity of features.flatMap((feature) => listOf(feature.entities))) {
    if (tables.some((table) => isOrExtends(table.target, entity))) continue;
    problems.add(
      `forFeature lists ${typeof entity === 'function' ? entity.name : textOf(entity)}, which is not an entity of any protected data source. Add it to the data source.`,
    );
  }
  return tables.flatMap((table, index) => {
    const isController = index >= input.tables.length;
    const declarations = declarationsOf(table.target);
    for (const { owner } of (table.embeddedClasses ?? []).flatMap(declarationsOf)) {
      problems
        .at(table.name)
        .add(
          `the embedded class ${owner.name} has a Grant decorator, which has no effect there. Put it on the entity, with paths such as 'address.city'.`,
        );
    }
    for (const { problem } of ofKind(declarations, 'misplaced'))
      problems.at(table.name).add(problem);
    const own = features.filter((feature) =>
      listOf(feature.entities).some((entity) => isOrExtends(table.target, entity)),
    );
    const declared = declarations.some(
      ({ kind }) => !isController || (kind !== 'requiredRoles' && kind !== 'misplaced'),
    );
    return declared || own.length > 0
      ? { table, isController, shared: [input.options, ...own] }
      : [];
  });
}

function linkNames(outlines: readonly Outline[], problems: Problems): void {
  for (const [name, sharing] of groupBy(outlines, (outline) => outline.names[0])) {
    if (sharing.length === 1) continue;
    const classes = sharing.map((outline) => outline.target.name).join(' and ');
    problems.add(
      `${classes} share the resource name "${name}". Give one another with @Resource({ name }).`,
    );
  }
  const byTable = new Map(outlines.map((outline) => [outline.table, outline]));
  for (const outline of outlines) {
    for (
      let parent = outline.table.inheritance?.parent;
      parent;
      parent = parent.inheritance?.parent
    ) {
      if (byTable.has(parent)) outline.names.push(byTable.get(parent)!.names[0]);
    }
  }
}

function checkThroughs(registry: Registry, problems: Problems): void {
  for (const resource of registry.resources) {
    for (const { path, hops } of resource.throughs) {
      const { target, name } = hops.at(-1)!.target;
      const parent = registry.resourceOf(target);
      const place = problems.at(resource.target.name).at(`@ScopeThrough("${path}")`);
      if (!parent)
        place.add(`${name} is not a resource, so no permission can name it. Give it @Resource().`);
      else if (!parent.instanceKey)
        place.add(`${name} has a composite key. Give it @Resource({ instanceKey }).`);
    }
  }
}

/**
 * Validates every declaration. Mistakes go into `problems`, so that a caller can add its own and
 * list them all at once; the registry must not be used unless there are none.
 */
export async function buildRegistry(
  input: RegistryInput,
  problems: Problems,
  providers = new Providers(input.instantiate),
): Promise<Registry> {
  const { options } = input;
  const features = input.features.filter((feature) => {
    const place = problems.at('forFeature');
    if (!place.checkOptions(feature, ['entities', ...SHARED_OPTIONS])) return false;
    if (listOf(feature.entities).length === 0) place.add('entities is empty, so it has no effect.');
    return true;
  });
  problems.checkTypes(options, { explainErrors: 'boolean', onDecision: 'function' });
  const tables = new Map<unknown, Table>(input.tables.map((table) => [table.target, table]));
  const roleGetter =
    options.roleGetter === undefined
      ? undefined
      : providers.resolver(options.roleGetter, 'getRoles', problems.at('roleGetter'));
  const candidates = findCandidates(input, features, problems);
  const outlines = candidates.map((candidate) =>
    buildOutline(
      candidate,
      (owner) => tables.has(owner),
      providers,
      problems.at(candidate.table.name),
    ),
  );
  // Its ceiling holds even where no resource takes permissions from it.
  const moduleResolver =
    options.permissionResolver === undefined
      ? undefined
      : (outlines.find((one) => one.permissionResolver?.source === options.permissionResolver)
          ?.permissionResolver ??
        providers.permissionResolver(
          options.permissionResolver,
          problems.at('permissionResolver'),
        ));
  linkNames(outlines, problems);
  await providers.settle();

  const levels = new Map(
    [options, ...features].map((level: SharedDeclarations) => {
      const members = outlines.filter((_outline, index) =>
        candidates[index].shared.includes(level),
      );
      checkSharedDefaults(
        level,
        members.flatMap(({ table, isController }) => (isController ? [] : table)),
        problems,
      );
      const actions = new Set(members.flatMap((outline) => [...outline.actions.keys()]));
      return [
        level,
        {
          scopes: sharedScopes(level, level !== options, problems),
          policies: level.policies === undefined ? [] : level.policies,
          actions,
        },
      ];
    }),
  );
  const sources: ConditionSources = {
    tableOf: (target) => tables.get(target),
    actionsOf: (table) => outlines.find((outline) => outline.table === table)?.actions,
    // A check that fails to start is a mistake even in a shared scope that need not fit.
    check: (source, site) =>
      providers.check(
        source,
        site.runtime === true,
        site.problems.list === problems.list ? site.problems : problems.at('shared scopes'),
      ),
  };
  const bypass = buildBypassRoles(options.bypass, undefined, problems.at('bypass'));
  const resources = outlines.map((outline, index) => {
    const shared = candidates[index].shared.map((level) => levels.get(level)!);
    const around = {
      bypass,
      scopes: shared.flatMap((level) => level.scopes),
      policies: shared,
      levels: candidates[index].shared,
      sources,
    };
    return buildResource(outline, around, problems.at(outline.target.name));
  });
  await providers.settle();

  for (const { misfits = [] } of [...levels.values()].flatMap((level) => level.scopes)) {
    if (misfits.some((list) => list.length === 0)) continue;
    for (const problem of misfits.flat()) problems.add(`shared ${problem}`);
  }
  const registry = new Registry(
    resources,
    tables,
    options,
    roleGetter?.instance,
    [...new Set(input.controllers)],
    moduleResolver,
  );
  checkThroughs(registry, problems);
  linkPermitted(registry, problems);
  const cascades = resources.flatMap((resource) => openCascades(registry, resource));
  for (const { message } of problems.list.length > 0 ? [] : [...openLinks(registry), ...cascades])
    problems.warn(message);
  for (const warning of problems.warnings) registry.warnings.once(warning);
  return registry;
}

export function throwIfAny(problems: Problems): void {
  if (problems.list.length > 0) throw configError(problems.list);
}
