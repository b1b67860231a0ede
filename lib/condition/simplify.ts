import { sameColumn, type Column, type Value } from './schema.js';
import type { Reference } from './syntax.js';
import {
  all,
  among,
  any,
  isFalse,
  isTrue,
  type Argument,
  type ColumnPath,
  type Node,
} from './tree.js';
import { rewrite } from './walk.js';

// Absorption compares every pair, so it is left out where that would stop being cheap.
const MAX_ABSORBED_ITEMS = 32;
// Two deep trees can be matched up in exponentially many ways.
const MAX_IMPLICATION_STEPS = 10_000;

function sameList<T>(a: readonly T[], b: readonly T[], equal: (a: T, b: T) => boolean): boolean {
  return a.length === b.length && a.every((item, index) => equal(item, b[index]));
}

function sameValues(a: Column, b: Column): boolean {
  return sameColumn(a, b) && a.spelledBy === b.spelledBy;
}

function sameReference(a: Reference, b: Reference): boolean {
  return a.source === b.source && a.path === b.path;
}

function samePath(a: ColumnPath, b: ColumnPath): boolean {
  return a.up === b.up && sameValues(a.column, b.column) && sameList(a.hops, b.hops, Object.is);
}

function sameArgument(a: Argument, b: Argument): boolean {
  if (a.kind === 'column') return b.kind === 'column' && samePath(a.path, b.path);
  if (a.kind === 'literal') return b.kind === 'literal' && a.value === b.value;
  return b.kind === 'reference' && sameReference(a.reference, b.reference);
}

function isSubset(a: ReadonlySet<Value>, b: ReadonlySet<Value>): boolean {
  if (a === b) return true;
  for (const value of a) if (!b.has(value)) return false;
  return true;
}

/** Structural equality. */
export function same(a: Node, other: Node): boolean {
  if (a === other) return true;
  if (a.kind !== other.kind) return false;
  const b = <T>(_like: T): T => other as T;
  if ('column' in a && !sameValues(a.column, b(a).column)) return false;
  if ('op' in a && a.op !== b(a).op) return false;
  switch (a.kind) {
    case 'const':
    case 'compare':
      return a.value === b(a).value;
    case 'null':
    case 'unknown':
      return true;
    case 'and':
    case 'or':
      return sameList(a.items, b(a).items, same);
    case 'not':
    case 'before':
    case 'strict':
      return same(a.item, b(a).item);
    case 'in':
    case 'has':
      return a.values.size === b(a).values.size && isSubset(a.values, b(a).values);
    case 'match':
      return sameReference(a.reference, b(a).reference);
    case 'test':
      return sameReference(a.subject, b(a).subject) && sameArgument(a.operand, b(a).operand);
    case 'columns':
      return samePath(a.left, b(a).left) && samePath(a.right, b(a).right);
    case 'exists':
      return a.relation === b(a).relation && same(a.where, b(a).where);
    case 'sql':
      return sameList(a.text, b(a).text, Object.is) && sameList(a.args, b(a).args, sameArgument);
    case 'predicate':
      return a.rule === b(a).rule && sameList(a.args, b(a).args, sameArgument);
    case 'fact':
      return a.fact === b(a).fact;
  }
}

function listedValues(node: Node): ReadonlySet<Value> | undefined {
  if (node.kind === 'in') return node.values;
  return node.kind === 'compare' && node.op === 'eq' ? new Set([node.value]) : undefined;
}

/** Whether the shape alone shows that every row of `a` is a row of `b`. False means "not seen". */
export function implies(a: Node, b: Node): boolean {
  return impliesWithin(a, b, { steps: MAX_IMPLICATION_STEPS });
}

function impliesWithin(a: Node, b: Node, budget: { steps: number }): boolean {
  if (isTrue(b) || isFalse(a) || same(a, b)) return true;
  if (budget.steps-- <= 0) return false;
  if (a.kind === 'or') return a.items.every((item) => impliesWithin(item, b, budget));
  if (b.kind === 'and') return b.items.every((item) => impliesWithin(a, item, budget));
  if (a.kind === 'and' && a.items.some((item) => impliesWithin(item, b, budget))) return true;
  if (b.kind === 'or') return b.items.some((item) => impliesWithin(a, item, budget));
  if (a.kind === 'not' && b.kind === 'not') return impliesWithin(b.item, a.item, budget);
  if (a.kind === 'exists' && b.kind === 'exists') {
    return a.relation === b.relation && impliesWithin(a.where, b.where, budget);
  }
  if (!('column' in a) || !('column' in b) || !sameValues(a.column, b.column)) return false;
  if (a.kind === 'has' && b.kind === 'has') return isSubset(a.values, b.values);
  const [few, many] = [listedValues(a), listedValues(b)];
  return few !== undefined && many !== undefined && isSubset(few, many);
}

function mergeEqualities(items: readonly Node[]): Node[] {
  const merged: Node[] = [];
  const lists = new Map<Column, { index: number; values?: Set<Value> }>();
  for (const item of items) {
    const values = listedValues(item);
    const list = values && 'column' in item ? lists.get(item.column) : undefined;
    if (values && list && 'column' in item) {
      list.values ??= new Set(listedValues(merged[list.index]));
      for (const value of values) list.values.add(value);
      merged[list.index] = among(item.column, list.values);
    } else {
      if (values && 'column' in item) lists.set(item.column, { index: merged.length });
      merged.push(item);
    }
  }
  return merged;
}

function absorb(
  items: readonly Node[],
  covers: (kept: Node, other: Node) => boolean,
): readonly Node[] {
  if (items.length > MAX_ABSORBED_ITEMS) return [...new Set(items)];
  let kept: Node[] = [];
  for (const item of items) {
    if (kept.some((other) => covers(other, item))) continue;
    kept = [...kept.filter((other) => !covers(item, other)), item];
  }
  return kept;
}

/**
 * The cheap clean-up that the request path can afford: duplicates drop, equalities merge into one
 * `in`, and a scope is absorbed by its parent. All of it holds with unknown as a third value.
 */
export function simplify(node: Node): Node {
  return rewrite(node, (inner) => {
    if (inner.kind === 'and') {
      const flat = all(inner.items.map(simplify));
      return flat.kind === 'and' ? all(absorb(flat.items, implies)) : flat;
    }
    if (inner.kind !== 'or') return undefined;
    const flat = any(inner.items.map(simplify));
    if (flat.kind !== 'or') return flat;
    return any(mergeEqualities(absorb(flat.items, (kept, other) => implies(other, kept))));
  });
}
