import { inlineArguments } from '../../condition/arguments.js';
import { constant, FALSE, type Node } from '../../condition/tree.js';
import { rewrite } from '../../condition/walk.js';
import { ask, questionOf, type ReusedFrom } from '../../policy/question.js';
import type { Action, Resource } from '../../resource/resource.js';
import type { Ruling } from './ruling.js';

/**
 * A grant's condition, for use in the ruling of another action (`granted('read')`) or of a child
 * (`@ScopeThrough`, `permitted()`). Its checks, scopes and arguments go on speaking of their own resource and action.
 */
export function reuseCondition(
  node: Node,
  resource: Resource,
  action: Action,
  relation: ReusedFrom['relation'],
): Node {
  const reusedFrom: ReusedFrom = { resource: resource.name, action: action.name, relation };
  const resolved = resource.resolvedArguments.get(action.name);
  return rewrite(resolved ? inlineArguments(node, resolved) : node, (inner) => {
    const question = questionOf(inner);
    switch (question?.type) {
      case 'action':
        return constant(question.actions.includes(action.name));
      case 'actionType':
        return constant(question.types.includes(action.type));
      case 'changing':
        return relation === 'same write' ? undefined : FALSE;
      case 'accessingFrom':
        return relation === 'parent' ? FALSE : undefined;
      case 'scope':
      case 'custom':
        if (!question.reusedFrom) return ask({ ...question, reusedFrom });
        // Whichever action it came from, it is now about another row, which this write leaves alone.
        return relation === 'parent'
          ? ask({ ...question, reusedFrom: { ...question.reusedFrom, relation } })
          : undefined;
      default:
        return undefined;
    }
  });
}

/** The ruling that a question belongs to: the one it was reused from, or else the one that it stands in. */
export function sourceRulingOf(ruling: Ruling, reusedFrom: ReusedFrom | undefined): Ruling {
  if (!reusedFrom) return ruling;
  const resource = ruling.grantSet.registry.resourceNamed(reusedFrom.resource)!;
  return ruling.grantSet.ruling(resource, resource.actions.get(reusedFrom.action)!);
}

/** Specializes what a check or a scope resolver answered to a question in `ruling`. */
export function specializeAnswer(
  ruling: Ruling,
  reusedFrom: ReusedFrom | undefined,
  answer: Node,
): Node {
  const home = sourceRulingOf(ruling, reusedFrom);
  return home.specialize(
    reusedFrom ? reuseCondition(answer, home.resource, home.action, reusedFrom.relation) : answer,
  );
}
