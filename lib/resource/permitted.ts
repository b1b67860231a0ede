import type { Node } from '../condition/tree.js';
import { visit } from '../condition/walk.js';
import { questionOf, type Question } from '../policy/question.js';
import type { Problems } from '../support/problems.js';
import type { Registry } from './registry.js';
import { declaredNodes, isWrite, type Reach, type Resource } from './resource.js';

/** One action of one resource. */
interface Stop {
  readonly resource: Resource;
  readonly action: string;
}

function questionsIn(nodes: readonly Node[]): Question[] {
  const questions: Question[] = [];
  for (const node of nodes)
    visit(node, (inner) => inner.kind === 'fact' && questions.push(questionOf(inner)!));
  return questions;
}

/** Under single-table inheritance, a related row may be of several resources. */
function stopsIn(registry: Registry, questions: readonly Question[]): Stop[] {
  return questions.flatMap((question) => {
    if (question.type !== 'permitted') return [];
    const { table, action } = question;
    return [table!, ...(table!.inheritance?.descendants ?? [])].flatMap(({ target }) => {
      const resource = registry.resourceOf(target);
      return resource ? { resource, action } : [];
    });
  });
}

/**
 * Permissions can give any scope for any action. One that no role rule uses is taken to be meant for
 * the action that it asks about.
 */
function questionsOfGrants({ roleGrants, scopes, actions }: Resource, action: string): Question[] {
  const rules = [...roleGrants.values()].flat();
  const named = [...scopes.values()];
  const spare = named.filter(
    (scope) =>
      !rules.some((rule) => rule.scope === scope) &&
      !named.some(({ inherits }) => inherits.includes(scope.name)),
  );
  const of = (reaches: readonly Reach[]): Question[] =>
    questionsIn(
      reaches.map(({ read, write }) => (isWrite(actions.get(action)!.type) ? write : read)),
    );
  return [
    ...of(rules.filter((rule) => rule.actions.has(action))),
    ...of(spare).filter((question) => question.type === 'permitted' && question.action === action),
  ];
}

/** All that is asked in deciding which rows an action is permitted on. */
function questionsAt({ resource, action }: Stop): Question[] {
  const ofPolicies = questionsIn(
    resource.policies
      .filter(({ actions }) => actions.has(action))
      .flatMap(({ when, steps }) => [when, ...steps.map(({ check }) => check)]),
  );
  const consulted = ofPolicies.flatMap((one) => (one.type === 'granted' && one.action) || []);
  const ofGrants = [action, ...consulted].flatMap((name) => questionsOfGrants(resource, name));
  return [...ofPolicies, ...ofGrants];
}

/** Notes which resources each one relies on through `permitted()`, and reports what cannot be followed. */
export function linkPermitted(registry: Registry, problems: Problems): void {
  const seen = new Set<string>();
  const follow = (stop: Stop, trail: readonly string[]): void => {
    const name = `${stop.action} on ${stop.resource.target.name}`;
    const place = problems.at(stop.resource.target.name);
    if (trail.includes(name)) {
      const circle = [...trail.slice(trail.indexOf(name)), name].join(', which needs ');
      return place.add(
        `permitted() goes in a circle: ${circle}. Spell one of them out as a condition.`,
      );
    }
    if (seen.has(name)) return;
    seen.add(name);
    const questions = questionsAt(stop);
    for (const question of questions) {
      if (question.type !== 'custom') continue;
      const check = question.slot.instance;
      const writes = isWrite(stop.resource.actions.get(stop.action)!.type);
      if (!(question.runtime && check.check) && !(writes && check.requiresOriginalData)) continue;
      place.add(
        `permitted() leads to ${name}, but the check "${check.describe?.()}" needs loaded rows at runtime, and a relation filter loads none. Give it a filter() in their place, or write a condition in place of permitted().`,
      );
    }
    for (const next of stopsIn(registry, questions)) follow(next, [...trail, name]);
  };
  for (const resource of registry.resources) {
    for (const stop of stopsIn(registry, questionsIn(declaredNodes(resource)))) {
      resource.reliesOn.add(stop.resource);
      follow(stop, []);
    }
  }
  // A set's iterator also visits what is added on the way.
  for (const { reliesOn } of registry.resources)
    for (const near of reliesOn) for (const far of near.reliesOn) reliesOn.add(far);
}
