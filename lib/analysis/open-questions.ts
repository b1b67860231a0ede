import type { Fact, Node } from '../condition/tree.js';
import { rewrite, visit } from '../condition/walk.js';
import { questionIn, type Question } from '../policy/question.js';
import { declaredNodes, type Resource } from '../resource/resource.js';
import { getOrCreate } from '../support/objects.js';

/** Any question that the solver meets. `otherGrant` is some grant that the actor may also hold. */
export type Asked = Question | { readonly type: 'otherGrant'; readonly name: string };

interface OpenFact extends Fact {
  readonly asked: Asked;
}

/** A question in a form that a ruling does not know, and so leaves to the solver. */
export function open(asked: Asked): Node {
  const fact: OpenFact = { type: 'open', asked, describe: () => asked.type };
  return { kind: 'fact', fact };
}

export function askedIn(fact: Fact): Asked {
  return fact.type === 'open' ? (fact as OpenFact).asked : questionIn(fact);
}

export function leaveOpen(node: Node, types: readonly string[]): Node {
  return rewrite(node, (inner) =>
    inner.kind === 'fact' && types.includes(inner.fact.type)
      ? open(questionIn(inner.fact))
      : undefined,
  );
}

const questions = new WeakMap<Resource, readonly Question[]>();

/** The questions of one type that a resource's declarations ask. */
export function declaredQuestions<Type extends Question['type']>(
  resource: Resource,
  type: Type,
): (Question & { readonly type: Type })[] {
  const all = getOrCreate(questions, resource, () => {
    const found = new Set<Question>();
    for (const node of declaredNodes(resource)) {
      visit(node, (inner) => inner.kind === 'fact' && found.add(questionIn(inner.fact)));
    }
    return [...found];
  });
  return all.filter((question): question is Question & { type: Type } => question.type === type);
}
