import { isTextSearch } from '../condition/compare.js';
import { expression } from '../condition/expressions.js';
import { Operands } from '../condition/operands.js';
import { pathText } from '../condition/paths.js';
import { syntaxOf } from '../condition/syntax.js';
import type { Node } from '../condition/tree.js';
import type { Condition } from '../condition/where.js';
import { isCustomCheck } from '../policy/check.js';
import { questionIn } from '../policy/question.js';
import { isPlainObject, type Bag } from '../support/objects.js';
import { heldValue } from './encode/casts.js';
import { writtenArguments, writtenPath } from './encode/hints.js';

const NEGATIONS: Readonly<Record<string, string>> = { eq: 'ne', in: 'notIn' };

function isBag(value: unknown): value is Bag {
  return isPlainObject(value) && syntaxOf(value) === undefined && !isCustomCheck(value);
}

function operators(op: string, operand: unknown): unknown {
  return op === 'eq' && !isBag(operand) ? operand : { [op]: operand };
}

/** A test of one value, as an operator and what follows it. */
function testOf(
  node: Node,
): { on(test: unknown): unknown; op: string; operand: unknown } | undefined {
  const at = (path: string) => (test: unknown) =>
    path.split('.').reduceRight((inner, key) => ({ [key]: inner }), test);
  switch (node.kind) {
    case 'null':
      return { on: at(node.column.path), op: 'eq', operand: null };
    case 'compare': {
      const operand = isTextSearch(node.op) ? node.value : heldValue(node.column, node.value);
      return { on: at(node.column.path), op: node.op, operand };
    }
    case 'in': {
      const values = [...node.values].map((value) => heldValue(node.column, value));
      const on = at(node.column.path);
      return values.length === 1
        ? { on, op: 'eq', operand: values[0] }
        : { on, op: 'in', operand: values };
    }
    case 'has': {
      const values = [...node.values].map((value) => heldValue(node.column.list!.item, value));
      const on = at(node.column.path);
      return values.length === 1
        ? { on, op: 'has', operand: values[0] }
        : { on, op: 'hasSome', operand: values };
    }
    case 'match':
      return { on: at(node.column.path), op: node.op, operand: node.reference };
    case 'columns': {
      const on = (test: unknown): unknown => ({ [pathText(node.left)]: test });
      return { on, op: node.op, operand: writtenPath(node.right) };
    }
    case 'test': {
      const on = (test: unknown): unknown =>
        expression({ form: 'is', subject: node.subject, test });
      const [operand] = writtenArguments({ args: [node.operand] });
      return { on, op: node.op === 'null' ? 'eq' : node.op, operand };
    }
    default:
      return undefined;
  }
}

/** One object for two that are ANDed, where no key is needed twice. */
function merge(a: unknown, b: unknown): Bag | undefined {
  if (!isBag(a) || !isBag(b)) return undefined;
  const merged = { ...a };
  for (const [key, value] of Object.entries(b)) {
    const other = merged[key];
    const isRange = [other, value].every((test) => isBag(test) && Operands.isOperatorObject(test));
    const joined = !Object.hasOwn(merged, key) ? value : isRange ? merge(other, value) : undefined;
    if (joined === undefined) return undefined;
    merged[key] = joined;
  }
  return merged;
}

function negation(item: Node): unknown {
  const test = testOf(item);
  if (test && NEGATIONS[test.op]) return test.on({ [NEGATIONS[test.op]]: test.operand });
  if (item.kind !== 'exists' || !item.relation.many) return { NOT: write(item) };
  const { relation, where } = item;
  const filter = where.kind === 'not' ? { every: write(where.item) } : { none: write(where) };
  return { [relation.path]: filter };
}

function write(node: Node): unknown {
  const test = testOf(node);
  if (test) return test.on(operators(test.op, test.operand));
  switch (node.kind) {
    case 'const':
      return node.value;
    case 'or':
      return { OR: node.items.map(write) };
    case 'and': {
      const items = node.items.map(write);
      return items.reduce((a, b) => merge(a, b)) ?? { AND: items };
    }
    case 'not':
      return negation(node.item);
    case 'exists':
      return {
        [node.relation.path]: node.relation.many ? { some: write(node.where) } : write(node.where),
      };
    case 'sql':
      return expression({ form: 'sql', text: node.text, values: writtenArguments(node) });
    case 'predicate':
      return expression({ form: 'predicate', rule: node.rule, values: writtenArguments(node) });
    case 'fact': {
      const question = questionIn(node.fact);
      return question.type === 'custom'
        ? question.slot.source
        : expression({ form: 'fact', fact: node.fact });
    }
    default:
      return undefined;
  }
}

/** A tree in the syntax that users write. A transformer may not invert, so check the result. */
export function writeCondition(node: Node): Condition {
  return write(node) as Condition;
}

/** How many values and keys a written condition has. */
export function sizeOf(condition: unknown): number {
  const parts = Array.isArray(condition) || isBag(condition) ? Object.values(condition) : [];
  return parts.reduce((size: number, part) => size + sizeOf(part), 1);
}
