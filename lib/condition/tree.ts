import type { Comparison, Operator } from './compare.js';
import type { Column, Relation, Value } from './schema.js';
import type { Reference } from './syntax.js';

/** A column reached by leaving `up` enclosing relation filters, then following to-one relations. */
export interface ColumnPath {
  readonly up: number;
  readonly hops: readonly Relation[];
  readonly column: Column;
  /** Set if it was written as `outer()`. */
  readonly outer?: boolean;
}

export type Argument =
  | { readonly kind: 'column'; readonly path: ColumnPath }
  | { readonly kind: 'reference'; readonly reference: Reference }
  | { readonly kind: 'literal'; readonly value: unknown };

/** A question that a higher layer answers. This layer only carries it. */
export interface Fact {
  readonly type: string;
  /** Set if it is about a related row. Any other is about the rule's own. */
  readonly related?: boolean;
  describe(): string;
}

/** An operator that a user defined. */
export interface PredicateRule {
  readonly name: string;
  /** Gets one value per argument, none of them null. */
  evaluate(...values: unknown[]): unknown;
  /** Gets one `SqlOperand` per argument, then `{ dialect }`; gives `sql` or a string. */
  toSql(...operands: unknown[]): unknown;
}

/** An argument as `toSql` sees it: it can be put in an `sql` template or in a string. */
export class SqlOperand {
  constructor(readonly sqlText: string) {}

  toString(): string {
    return this.sqlText;
  }
}

/**
 * The one tree that every interpreter reads. Binding removes `unknown`, `match`, `test` and
 * `strict`, and what remains has two truth values: a comparison with NULL is simply false.
 */
export type Node =
  | { readonly kind: 'const'; readonly value: boolean }
  | { readonly kind: 'and' | 'or'; readonly items: readonly Node[] }
  | { readonly kind: 'not'; readonly item: Node }
  | { readonly kind: 'null'; readonly column: Column }
  | {
      readonly kind: 'compare';
      readonly column: Column;
      readonly op: Comparison;
      readonly value: Value;
      /** Set where the value is the request's, and so probably that of few rows. */
      readonly personal?: boolean;
    }
  | {
      readonly kind: 'in';
      readonly column: Column;
      readonly values: ReadonlySet<Value>;
      readonly personal?: boolean;
    }
  /** A list with one of these among its items. */
  | { readonly kind: 'has'; readonly column: Column; readonly values: ReadonlySet<Value> }
  | {
      readonly kind: 'columns';
      readonly left: ColumnPath;
      readonly op: Comparison;
      readonly right: ColumnPath;
    }
  | { readonly kind: 'exists'; readonly relation: Relation; readonly where: Node }
  | { readonly kind: 'sql'; readonly text: readonly string[]; readonly args: readonly Argument[] }
  | { readonly kind: 'predicate'; readonly rule: PredicateRule; readonly args: readonly Argument[] }
  /** Neither true nor false: it never allows and always denies. */
  | { readonly kind: 'unknown'; readonly reason: string }
  /** A column against a reference. */
  | {
      readonly kind: 'match';
      readonly column: Column;
      readonly op: Operator;
      readonly reference: Reference;
    }
  /** A reference against a reference or a literal. No row is involved. */
  | {
      readonly kind: 'test';
      readonly subject: Reference;
      readonly op: Operator | 'null';
      readonly operand: Argument;
    }
  /** Unknown, unless `item` can be decided without a row. */
  | { readonly kind: 'strict'; readonly item: Node }
  /** `item`, asked of the row as it was before an update. */
  | { readonly kind: 'before'; readonly item: Node }
  | { readonly kind: 'fact'; readonly fact: Fact };

/** The nodes of one kind. */
export type NodeOf<Kind extends Node['kind']> = Node & { readonly kind: Kind };

export const TRUE: Node = Object.freeze({ kind: 'const', value: true });
export const FALSE: Node = Object.freeze({ kind: 'const', value: false });

export function constant(value: boolean): Node {
  return value ? TRUE : FALSE;
}

export function isTrue(node: Node): boolean {
  return node.kind === 'const' && node.value;
}

export function isFalse(node: Node): boolean {
  return node.kind === 'const' && !node.value;
}

function join(kind: 'and' | 'or', nodes: readonly Node[]): Node {
  const deciding = kind === 'or';
  const items: Node[] = [];
  for (const node of nodes) {
    if (node.kind === 'const') {
      if (node.value === deciding) return constant(deciding);
    } else if (node.kind === kind) for (const item of node.items) items.push(item);
    else items.push(node);
  }
  if (items.length === 0) return constant(!deciding);
  return items.length === 1 ? items[0] : { kind, items };
}

export function all(nodes: readonly Node[]): Node {
  return join('and', nodes);
}

export function any(nodes: readonly Node[]): Node {
  return join('or', nodes);
}

export function and(...nodes: Node[]): Node {
  return join('and', nodes);
}

export function or(...nodes: Node[]): Node {
  return join('or', nodes);
}

export function not(node: Node): Node {
  if (node.kind === 'const') return constant(!node.value);
  return node.kind === 'not' ? node.item : { kind: 'not', item: node };
}

export function unknown(reason: string): Node {
  return { kind: 'unknown', reason };
}

export function among(column: Column, values: ReadonlySet<Value>): Node {
  return values.size === 0 ? FALSE : { kind: 'in', column, values };
}

export function hasSome(column: Column, values: ReadonlySet<Value>): Node {
  return values.size === 0 ? FALSE : { kind: 'has', column, values };
}

export function equals(column: Column, value: Value | null): Node {
  return value === null ? { kind: 'null', column } : { kind: 'compare', column, op: 'eq', value };
}

export function exists(relation: Relation, where: Node): Node {
  return isFalse(where) ? FALSE : { kind: 'exists', relation, where };
}

/** `where`, asked of the row at the end of a path of to-one relations. */
export function along(hops: readonly Relation[], where: Node): Node {
  return hops.reduceRight((inner, relation) => exists(relation, inner), where);
}

export function before(item: Node): Node {
  return item.kind === 'const' ? item : { kind: 'before', item };
}

export function strict(item: Node): Node {
  return item.kind === 'const' ? item : { kind: 'strict', item };
}
