import { inlineArguments, type ResolvedArguments } from '../condition/arguments.js';
import { followRelations, resolvePath, unjoinableProblem } from '../condition/paths.js';
import { linkPaths } from '../condition/schema.js';
import type { ColumnPath } from '../condition/tree.js';
import { contains, referencesOf } from '../condition/walk.js';
import { questionOf } from '../policy/question.js';
import { getOrCreate, textOf } from '../support/objects.js';
import type { Problems } from '../support/problems.js';
import { findAction, selectActions } from './actions.js';
import { isNameList } from './conditions.js';
import type { Declared } from './declarations.js';
import type { ResourceOptions } from './options.js';
import { declaredNodes, type Action, type Resource, type Through } from './resource.js';

type Owner = Pick<Resource, 'table' | 'actions'>;

function actionsOf(
  owner: Owner,
  options: { actions?: readonly string[] },
  problems: Problems,
): Set<string> {
  return selectActions(
    owner.actions,
    'actions' in options ? (options.actions ?? []) : '*',
    false,
    problems,
  );
}

export function buildThroughs(
  owner: Owner,
  declarations: readonly Declared<'through'>[],
  place: Problems,
): Through[] {
  return declarations.flatMap(({ relation: path, options }) => {
    const problems = place.at(`@ScopeThrough("${textOf(path)}")`);
    if (!problems.checkOptions(options, ['actions'])) return [];
    const { hops, rest } = followRelations(owner.table, textOf(path));
    const { relations } = hops.at(-1)?.target ?? owner.table;
    const broken = hops.find(({ unjoinable }) => unjoinable);
    if (broken) problems.add(unjoinableProblem(broken));
    else if (relations.get(rest)?.many)
      problems.add(`"${rest}" is a to-many relation. Name a to-one parent.`);
    else if (rest !== '' || hops.length === 0) problems.unknown('relation', rest, relations.keys());
    else
      return {
        path,
        hops,
        actions: actionsOf(owner, options, problems),
      };
    return [];
  });
}

export function buildLinks(
  { table, actions }: Owner,
  declared: ResourceOptions['links'] = {},
  place: Problems,
): Map<string, Action> {
  const links = new Map<string, Action>();
  const problems = place.at('links');
  for (const [path, name] of Object.entries(declared)) {
    const action = typeof name === 'string' ? findAction(actions, name) : undefined;
    if (!table.relations.has(path)) problems.unknown('relation', path, linkPaths(table));
    else if (!linkPaths(table).includes(path))
      problems.add(`"${path}" is not many-to-many. Limit its foreign key with fields instead.`);
    else if (!action) problems.at(path).unknown('action', name, actions.keys());
    else if (action.type === 'create')
      problems
        .at(path)
        .add(`"${name}" is of type create, which no stored row has. Name another action.`);
    else links.set(path, action);
  }
  return links;
}

export function buildArguments(
  owner: Owner,
  declarations: readonly Declared<'argument'>[],
  place: Problems,
): Map<string, ResolvedArguments> {
  const byAction = new Map<string, Map<string, ColumnPath>>();
  for (const { name, path, options } of declarations) {
    const problems = place.at(`@ResolveArgument("${textOf(name)}")`);
    if (!isNameList([name])) problems.add("give the argument a name, such as 'centerId'.");
    const resolved = resolvePath(owner.table, path);
    if (typeof resolved === 'string') problems.add(resolved);
    if (
      !problems.checkOptions(options, ['actions']) ||
      typeof resolved === 'string' ||
      typeof name !== 'string'
    )
      continue;
    for (const action of actionsOf(owner, options, problems)) {
      const paths = getOrCreate(byAction, action, () => new Map<string, ColumnPath>());
      if (paths.has(name))
        problems.add('it is declared twice for one action. Remove the duplicate.');
      paths.set(name, resolved);
    }
  }
  return byAction;
}

/** Reports resolved arguments that nothing uses, or that are used in a way that cannot work. */
export function checkArguments(resource: Resource, problems: Problems): void {
  const nodes = declaredNodes(resource);
  const names = new Set<string>();
  for (const paths of resource.resolvedArguments.values()) {
    for (const name of paths.keys()) names.add(name);
    for (const node of nodes) inlineArguments(node, paths, (problem) => problems.add(problem));
  }
  // What a resolver or a custom check will ask for cannot be seen from here.
  if (resource.scopeResolver) return;
  for (const name of names) {
    const used = nodes.some((node) =>
      contains(
        node,
        (inner) =>
          questionOf(inner)?.type === 'custom' ||
          referencesOf(inner).some(
            (reference) => reference.source === 'arg' && reference.path === name,
          ),
      ),
    );
    if (!used)
      problems.add(
        `no scope or check uses the argument "${name}". Use arg('${name}'), or remove @ResolveArgument.`,
      );
  }
}
