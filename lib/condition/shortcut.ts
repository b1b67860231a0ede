import type { Predicate } from './evaluator.js';
import type { Column, Value } from './schema.js';
import type { Node } from './tree.js';

const SPACE = 32;

/** One test for equality, and where each answer leads. */
interface Step {
  readonly read: Column['read'];
  readonly type: 'integer' | 'boolean' | 'text';
  readonly value: Value;
  readonly ifEqual: Step | boolean;
  readonly otherwise: Step | boolean;
}

/** The first step of a tree; `undefined` if it has more than equalities on plain columns. */
function stepsOf(node: Node, yes: Step | boolean, no: Step | boolean): Step | boolean | undefined {
  switch (node.kind) {
    case 'not':
      return stepsOf(node.item, no, yes);
    case 'and':
    case 'or': {
      let next: Step | boolean | undefined = node.kind === 'and' ? yes : no;
      for (let index = node.items.length - 1; index >= 0 && next !== undefined; index--) {
        const item = node.items[index];
        next = node.kind === 'and' ? stepsOf(item, next, no) : stepsOf(item, yes, next);
      }
      return next;
    }
    case 'compare': {
      const { read, type, transformed, maskable, loose } = node.column;
      if (node.op !== 'eq' || transformed || maskable || loose) return undefined;
      if (type !== 'integer' && type !== 'boolean' && type !== 'text') return undefined;
      return { read, type, value: node.value, ifEqual: yes, otherwise: no };
    }
    default:
      return undefined;
  }
}

function isCanonical(type: Step['type'], actual: unknown): boolean {
  if (type === 'integer') return Number.isSafeInteger(actual);
  if (type === 'boolean') return typeof actual === 'boolean';
  return typeof actual === 'string' && actual.charCodeAt(actual.length - 1) !== SPACE;
}

/**
 * Most rules only test for equality, on values that are canonical as they stand. This decides those
 * in one loop, and leaves any other record to the predicate that `general` gives.
 */
export function shortcut(node: Node, general: () => Predicate): Predicate | undefined {
  const first = stepsOf(node, true, false);
  if (first === undefined) return undefined;
  let fallback: Predicate | undefined;
  return (row) => {
    let step = first;
    while (typeof step !== 'boolean') {
      const actual = step.read(row);
      if (!isCanonical(step.type, actual)) return (fallback ??= general())(row);
      step = actual === step.value ? step.ifEqual : step.otherwise;
    }
    return step;
  };
}
