import { same, simplify } from '../condition/simplify.js';
import { all, among, any, exists, FALSE, not, TRUE, type Node } from '../condition/tree.js';
import { allowed, refused, type ConditionOwner } from './condition-owner.js';
import type { Prover } from './prover.js';

const MAX_TRIALS = 400;
const MAX_TRIMMED_LIST = 16;

/** Whether two conditions agree in all three values, so that they also deny alike. */
export function areEquivalent(prover: Prover, owner: ConditionOwner, a: Node, b: Node): boolean {
  const [x, y] = [owner.specialize(a), owner.specialize(b)];
  return [
    [x, y],
    [y, x],
    [not(x), not(y)],
    [not(y), not(x)],
  ].every(([inner, outer]) => prover.refutes([allowed(owner, inner), refused(owner, outer)]));
}

/** Drops every part that makes no difference to the whole. */
export function reduce(prover: Prover, owner: ConditionOwner, original: Node): Node {
  let trials = MAX_TRIALS;
  // `within` gives the whole condition, with its argument in the place of `node`.
  const shrink = (node: Node, within: (part: Node) => Node): Node => {
    const fits = (part: Node): boolean =>
      trials-- > 0 && areEquivalent(prover, owner, within(part), original);
    if (node.kind === 'const' || trials <= 0) return node;
    const constant = [FALSE, TRUE].find(fits);
    if (constant) return constant;
    switch (node.kind) {
      case 'and':
      case 'or': {
        const join = node.kind === 'and' ? all : any;
        const items = [...node.items];
        // Whole items go first, or one would be cut down to fit another that is about to go.
        const neutral = node.kind === 'and' ? TRUE : FALSE;
        for (const at of items.keys()) if (fits(join(items.with(at, neutral)))) items[at] = neutral;
        for (const at of items.keys()) {
          items[at] = shrink(items[at], (part) => within(join(items.with(at, part))));
        }
        return join(items);
      }
      case 'not':
        return not(shrink(node.item, (part) => within(not(part))));
      case 'exists':
        return exists(
          node.relation,
          shrink(node.where, (part) => within(exists(node.relation, part))),
        );
      case 'in': {
        let values = [...node.values];
        for (const value of values.length > MAX_TRIMMED_LIST ? [] : node.values) {
          const fewer = values.filter((other) => other !== value);
          if (fits(among(node.column, new Set(fewer)))) values = fewer;
        }
        return among(node.column, new Set(values));
      }
      default:
        return node;
    }
  };
  const pass = (node: Node): Node => simplify(shrink(node, (part) => part));
  const once = pass(simplify(original));
  return same(once, original) ? once : pass(once);
}
