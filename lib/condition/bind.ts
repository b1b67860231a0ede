import { types } from 'node:util';
import { isThenable, markHandled, type Bag } from '../support/objects.js';
import { casterFor, inferType } from './cast.js';
import { holds, isListTest, isTextSearch, supports, type Comparison } from './compare.js';
import { castOperand } from './operand-value.js';
import { hasLostDigits } from './scalar-casts.js';
import type { Value } from './schema.js';
import type { Reference } from './syntax.js';
import { referenceText } from './print-condition.js';
import { isTruthy, nullLookalike } from './transformer.js';
import {
  and,
  constant,
  equals,
  FALSE,
  hasSome,
  not,
  or,
  TRUE,
  type Argument,
  type Fact,
  type Node,
  type NodeOf,
} from './tree.js';
import { contains, rewrite, type Rewriter } from './walk.js';
import { normalizeTemporal } from '../support/temporal.js';

/** What references read. */
export interface Bindings {
  readonly actor: unknown;
  readonly tenant: unknown;
  readonly context: unknown;
  readonly args: unknown;
  readonly now: Date;
  /** Is told why a value that is there could not be used. */
  warn?(message: string): void;
}

export function valueOf(reference: Reference, bindings: Bindings): unknown {
  if (reference.source === 'now') return bindings.now;
  if (reference.source === 'field') return undefined;
  const source = reference.source === 'arg' ? bindings.args : bindings[reference.source];
  return valueAt(source, reference.segments, 0);
}

/** A name that a list does not have itself, as it has `length` and `0`, is asked of its items. */
function valueAt(source: unknown, segments: readonly string[], start: number): unknown {
  let value = source;
  for (let index = start; index < segments.length; index++) {
    if (value === null || value === undefined) return undefined;
    const next = markHandled((value as Bag)[segments[index]]);
    const items = next === undefined || typeof next === 'function' ? itemsOf(value) : undefined;
    if (items && !/^\d+$/.test(segments[index])) {
      // An item without the value stays in the list as `undefined`, and so makes a deny hold.
      return Array.from(items).flatMap((item) => {
        const found = valueAt(item, segments, index);
        return Array.from(itemsOf(found) ?? [found]);
      });
    }
    value = next;
  }
  return typeof value === 'function' || isThenable(value) ? undefined : value;
}

function itemsOf(list: unknown): Iterable<unknown> | undefined {
  return Array.isArray(list) || types.isSet(list) ? list : undefined;
}

/** Never quotes the value, which may be a secret, and would make every message a new one. */
function warnOfMisfit(
  bindings: Bindings,
  reference: Reference,
  given: unknown,
  what: string,
): void {
  if (given === undefined || given === null) return;
  bindings.warn?.(
    `${referenceText(reference)} gave a value that is not ${what}. The comparison is unknown: it never allows and always denies.`,
  );
}

function bindMatch(node: NodeOf<'match'>, bindings: Bindings, positive: boolean): Node {
  const { column, op, reference } = node;
  const given = valueOf(reference, bindings);
  const cast = (operand: unknown): Value | undefined => {
    const value = isListTest(op)
      ? castOperand(column.list!.item, 'eq', operand)
      : castOperand(column, op, operand);
    if (value === undefined) {
      const { type } = column.list?.item ?? column;
      const what = `one of ${column.table.name}.${column.path}, which is of type ${type}${column.transformed ? ' and has a transformer' : ''}`;
      warnOfMisfit(bindings, reference, operand, what);
    }
    return value;
  };
  if (op !== 'in' && !isListTest(op)) {
    const value = cast(given);
    if (value === undefined) return constant(!positive);
    return { kind: 'compare', column, op, value, personal: true };
  }
  const items = op === 'has' ? [given] : itemsOf(given);
  if (!items) warnOfMisfit(bindings, reference, given, 'a list');
  if (!items) return constant(!positive);
  const values = new Set<Value>();
  for (const item of items) {
    const value = cast(item);
    if (value !== undefined) values.add(value);
    else if (!positive) return TRUE;
  }
  if (op !== 'in') return hasSome(column, values);
  return values.size === 0 ? FALSE : { kind: 'in', column, values, personal: true };
}

/** Takes in the stored values that an entity would hold as one of those that are asked for. */
function asLoaded(node: Node, positive: boolean): Node {
  if (node.kind !== 'compare' && node.kind !== 'in') return node;
  const { column } = node;
  if (!column.transformed && !column.truthy) return node;
  const admits = (value: Value): boolean =>
    node.kind === 'in' ? node.values.has(value) : holds(column.type, value, node.op, node.value);
  const isNull = equals(column, null);
  const isTrue = (node.kind === 'in' || node.op === 'eq') && isTruthy(column) && admits(1);
  const loaded = isTrue ? or(node, not(or(isNull, equals(column, 0)))) : node;
  const lookalike = nullLookalike(column);
  if (lookalike === undefined || !admits(lookalike)) return loaded;
  // The database says NULL and the entity says otherwise, so on those rows it is unknown.
  return positive ? and(loaded, not(isNull)) : or(loaded, isNull);
}

function compareLoosely(left: unknown, op: Comparison, right: unknown): boolean | undefined {
  if (right === null || right === undefined) return undefined;
  if (left === null) return false;
  if (op === 'eq' && (hasLostDigits(left) || hasLostDigits(right))) return undefined;
  const [first, second] = [normalizeTemporal(left), normalizeTemporal(right)];
  const type = isTextSearch(op) ? 'text' : inferType(first, second);
  const cast = casterFor(type);
  const [a, b] = [cast(first), cast(second)];
  if (a === undefined || b === undefined || !supports(type, op)) return undefined;
  return holds(type, a, op, b);
}

/** Whether `test` holds of some item; `undefined` is unknown. */
function someItem(
  list: unknown,
  test: (item: unknown) => boolean | undefined,
): boolean | undefined {
  const items = itemsOf(list);
  if (!items) return undefined;
  let answer: boolean | undefined = false;
  for (const item of items) {
    const holdsOfItem = test(item);
    if (holdsOfItem) return true;
    if (holdsOfItem === undefined) answer = undefined;
  }
  return answer;
}

/** Decides an `is(…)`; `undefined` is unknown. */
export function decideTest(node: NodeOf<'test'>, bindings: Bindings): boolean | undefined {
  const { subject, op, operand } = node;
  const left = valueOf(subject, bindings);
  if (left === undefined || operand.kind === 'column') return undefined;
  if (op === 'null') return left === null;
  const right = operand.kind === 'literal' ? operand.value : valueOf(operand.reference, bindings);
  if (op === 'in') return someItem(right, (item) => compareLoosely(left, 'eq', item));
  if (!isListTest(op)) return compareLoosely(left, op, right);
  if (!itemsOf(left)) return undefined;
  return someItem(op === 'has' ? [right] : right, (asked) =>
    asked === null || asked === undefined
      ? undefined
      : someItem(left, (item) => compareLoosely(asked, 'eq', item)),
  );
}

function isBindable(given: unknown): boolean {
  const value = normalizeTemporal(given);
  if (Array.isArray(value)) return value.every((item) => !Array.isArray(item) && isBindable(item));
  if (typeof value === 'boolean' || types.isUint8Array(value)) return true;
  return casterFor(types.isDate(value) ? 'timestamp' : 'text')(value) !== undefined;
}

function bindArguments(node: NodeOf<'sql' | 'predicate'>, bindings: Bindings): Node | undefined {
  const args: Argument[] = [];
  for (const argument of node.args) {
    if (argument.kind !== 'reference') {
      args.push(argument);
      continue;
    }
    const given = valueOf(argument.reference, bindings);
    if (given === null || given === undefined) return undefined;
    const value = node.kind === 'sql' && types.isSet(given) ? [...given] : given;
    if (node.kind === 'sql' && !isBindable(value)) {
      warnOfMisfit(bindings, argument.reference, value, 'one that SQL can take, or a list of such');
      return undefined;
    }
    args.push({ kind: 'literal', value });
  }
  return { ...node, args };
}

/** Gives a tree to bind in the fact's place, or `undefined` to leave the fact open. */
export type FactResolver = (fact: Fact) => Node | undefined;

/**
 * Puts a request's values in place of references. Unknown becomes false where it would allow and
 * true where it would deny, which is three-valued logic at the price of two.
 */
export function bind(node: Node, bindings: Bindings, resolve: FactResolver, positive = true): Node {
  const binder: Rewriter = (inner, sign) => {
    switch (inner.kind) {
      case 'unknown':
        return constant(!sign);
      case 'match':
        return asLoaded(bindMatch(inner, bindings, sign), sign);
      case 'compare':
      case 'in':
        return asLoaded(inner, sign);
      case 'test':
        return constant(decideTest(inner, bindings) ?? !sign);
      case 'sql':
      case 'predicate':
        return bindArguments(inner, bindings) ?? constant(!sign);
      case 'strict': {
        const item = rewrite(inner.item, binder, sign);
        return contains(item, readsRow) ? constant(!sign) : item;
      }
      case 'fact': {
        const answer = resolve(inner.fact);
        return answer ? rewrite(answer, binder, sign) : inner;
      }
      default:
        return undefined;
    }
  };
  return rewrite(node, binder, positive);
}

function readsRow(node: Node): boolean {
  return !['const', 'and', 'or', 'not', 'before', 'fact'].includes(node.kind);
}
