import { ACTION_TYPES, isName, normalizeAction } from '../permission/permission.js';
import { listOf, type OneOrMany } from '../support/objects.js';
import type { Problems } from '../support/problems.js';
import type { ResourceOptions } from './options.js';
import type { Action } from './resource.js';

export type Actions = ReadonlyMap<string, Action>;

export function buildActions(named: ResourceOptions['actions'], problems: Problems): Actions {
  const actions = new Map<string, Action>();
  for (const type of ['read', 'create', 'update', 'delete'] as const)
    actions.set(type, { name: type, type });
  for (const [name, type] of Object.entries(named ?? {})) {
    const existing = findAction(actions, name);
    if (!ACTION_TYPES.includes(type))
      problems.at(`action "${name}"`).unknown('type', type, ACTION_TYPES);
    else if (!isName(name) || /^\d/.test(name)) {
      problems.add(
        `"${name}" cannot name an action. Start with a letter, and use no spaces or any of : * ! @ %.`,
      );
    } else if (!existing) actions.set(name, { name, type });
    else if (existing.name !== name || existing.type !== type) {
      problems.add(`the action "${name}" clashes with "${existing.name}". Give it another name.`);
    }
  }
  return actions;
}

/** An action by name, in any letter case. */
export function findAction(actions: Actions, name: string): Action | undefined {
  const exact = actions.get(name);
  if (exact || typeof name !== 'string') return exact;
  const wanted = normalizeAction(name);
  for (const action of actions.values()) if (action.name.toLowerCase() === wanted) return action;
  return undefined;
}

/**
 * The actions that a name, `*` or `<type>*` stands for; `undefined` if it is none of those. In a
 * restriction, a default action stands for its whole type.
 */
export function matchActions(
  actions: Actions,
  pattern: string,
  restricts: boolean,
): Action[] | undefined {
  if (typeof pattern !== 'string') return undefined;
  const normal = normalizeAction(pattern);
  if (normal === '*') return [...actions.values()];
  const named = findAction(actions, pattern);
  if (named && !(restricts && named.name === named.type)) return [named];
  const type = named?.type ?? ACTION_TYPES.find((candidate) => normal === `${candidate}*`);
  return type && [...actions.values()].filter((action) => action.type === type);
}

/** The names that a declared list stands for. */
export function selectActions(
  actions: Actions,
  patterns: OneOrMany<string>,
  restricts: boolean,
  problems: Problems,
): Set<string> {
  const names = new Set<string>();
  if (listOf(patterns).length === 0) problems.add("no actions are named. List some, or write '*'.");
  for (const pattern of listOf(patterns)) {
    const matched = matchActions(actions, pattern, restricts);
    if (!matched) problems.unknown('action', pattern, actions.keys());
    for (const action of matched ?? []) names.add(action.name);
  }
  return names;
}

/** Why an action cannot be asked of a stored row, if it cannot. */
export function storedRowProblem({ name, type }: Action): string | undefined {
  if (type !== 'create' && type !== 'generic') return undefined;
  return `"${name}" is of type ${type}, which no stored row has. Name another action.`;
}
