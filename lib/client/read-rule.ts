import type { Node } from '../condition/tree.js';
import type { ColumnData, ColumnPathData, RelationData, RuleData, ValueData } from './format.js';
import { CASTS } from './json-reader.js';

/** Stops at what no snapshot holds. `fromSnapshot` says so in its own words. */
export function ensure(isSound: unknown): void {
  if (!isSound) throw new TypeError();
}

function column(data: ColumnData): ColumnData {
  ensure(Object.keys(CASTS).includes(data.type) && data.at.every(Array.isArray));
  return data;
}

function operator(op: string): string {
  ensure(/^(eq|[lg]te?|(start|end)sWith|contains)$/.test(op));
  return op;
}

/** JSON has no bigint, and keeps every other canonical value as it is. */
function operand({ type }: ColumnData, value: ValueData): unknown {
  const canonical = type === 'timestamp' ? CASTS.float(value) : CASTS[type](value);
  ensure(canonical !== undefined || type === 'binary');
  return canonical ?? value;
}

function relation(data: RelationData): object {
  return { ...data, keys: data.keys.map((own) => ({ own: column(own) })), target: data };
}

function path(data: ColumnPathData): object {
  return { up: data.up, hops: data.hops.map(relation), column: column(data.column) };
}

function partsOf(rule: Exclude<RuleData, boolean | 'unknown'>): object | void {
  switch (rule[0]) {
    case 'and':
    case 'or':
      return { items: (rule.slice(1) as RuleData[]).map(readRule) };
    case 'not':
      return { item: readRule(rule[1]) };
    case 'null':
      return { column: column(rule[1]) };
    case 'given':
      return { given: rule[1] };
    case 'compare':
      return { column: column(rule[1]), op: operator(rule[2]), value: operand(rule[1], rule[3]) };
    case 'in':
    case 'has':
      return {
        column: column(rule[1]),
        values: new Set(rule[2].map((value) => operand(rule[1], value))),
      };
    case 'columns':
      return { left: path(rule[1]), op: operator(rule[2]), right: path(rule[3]) };
    case 'exists':
      return { relation: relation(rule[1]), where: readRule(rule[2]) };
  }
}

/** A snapshot's rule as the tree that the evaluator takes. */
export function readRule(rule: RuleData): Node {
  if (rule === 'unknown') return { kind: rule } as Node;
  if (typeof rule === 'boolean') return { kind: 'const', value: rule };
  const parts = partsOf(rule);
  ensure(parts);
  return { kind: rule[0], ...parts } as Node;
}
