import type { Column, Table } from './schema.js';
import type { Reference } from './syntax.js';
import {
  all,
  any,
  before,
  constant,
  exists,
  not,
  strict,
  type Argument,
  type ColumnPath,
  type Node,
} from './tree.js';

/**
 * Gives a replacement, or `undefined` to look inside. `positive` is false under an odd number of
 * negations; `depth` counts the enclosing relation filters.
 */
export type Rewriter = (node: Node, positive: boolean, depth: number) => Node | undefined;

/** Rebuilds a tree top down, folding constants. Parts that did not change keep their identity. */
export function rewrite(node: Node, rewriter: Rewriter, positive = true, depth = 0): Node {
  if (node.kind === 'const') return node;
  const replacement = rewriter(node, positive, depth);
  if (replacement !== undefined) return replacement;
  switch (node.kind) {
    case 'and':
    case 'or': {
      const items = node.items.map((item) => rewrite(item, rewriter, positive, depth));
      if (items.every((item, index) => item === node.items[index])) return node;
      return node.kind === 'and' ? all(items) : any(items);
    }
    case 'not': {
      const item = rewrite(node.item, rewriter, !positive, depth);
      return item === node.item ? node : not(item);
    }
    case 'before':
    case 'strict': {
      const item = rewrite(node.item, rewriter, positive, depth);
      if (item === node.item) return node;
      return node.kind === 'before' ? before(item) : strict(item);
    }
    case 'exists': {
      const where = rewrite(node.where, rewriter, positive, depth + 1);
      return where === node.where ? node : exists(node.relation, where);
    }
    default:
      return node;
  }
}

export function contains(
  node: Node,
  test: (node: Node, depth: number) => boolean,
  depth = 0,
): boolean {
  if (test(node, depth)) return true;
  switch (node.kind) {
    case 'and':
    case 'or':
      return node.items.some((item) => contains(item, test, depth));
    case 'not':
    case 'before':
    case 'strict':
      return contains(node.item, test, depth);
    case 'exists':
      return contains(node.where, test, depth + 1);
    default:
      return false;
  }
}

export function visit(node: Node, visitor: (node: Node, depth: number) => void): void {
  contains(node, (inner, depth) => (visitor(inner, depth), false));
}

/** Answers the open facts in the caller's favour (`true`) or against them (`false`). */
export function presume(node: Node, favourable: boolean): Node {
  return rewrite(node, (inner, positive) =>
    inner.kind === 'fact' ? constant(positive === favourable) : undefined,
  );
}

function argumentsOf(node: Node): readonly Argument[] {
  if (node.kind === 'sql' || node.kind === 'predicate') return node.args;
  return node.kind === 'test' ? [node.operand] : [];
}

/** The column paths that this node itself reads. */
export function pathsOf(node: Node): readonly ColumnPath[] {
  if (node.kind === 'columns') return [node.left, node.right];
  if ('column' in node) return [{ up: 0, hops: [], column: node.column }];
  return argumentsOf(node).flatMap((argument) => (argument.kind === 'column' ? argument.path : []));
}

/** Whether a tree follows a relation to such a table. */
export function leadsTo(node: Node, isSought: (table: Table) => boolean): boolean {
  return contains(node, (inner) =>
    (inner.kind === 'exists' ? [inner.relation] : pathsOf(inner).flatMap(({ hops }) => hops)).some(
      ({ target }) => isSought(target),
    ),
  );
}

/** The references that this node itself reads. */
export function referencesOf(node: Node): readonly Reference[] {
  if (node.kind === 'match') return [node.reference];
  const operands = argumentsOf(node).flatMap((argument) =>
    argument.kind === 'reference' ? argument.reference : [],
  );
  return node.kind === 'test' ? [node.subject, ...operands] : operands;
}

/** The columns of the row itself that a tree reads, leaving out the keys of its relations. */
export function ownColumns(node: Node): Set<Column> {
  const columns = new Set<Column>();
  visit(node, (inner, depth) => {
    for (const path of pathsOf(inner)) {
      if (path.up === depth && path.hops.length === 0) columns.add(path.column);
    }
  });
  return columns;
}

/** Whether the row's own columns are all that a bound tree needs. */
export function isLocal(node: Node): boolean {
  return !contains(
    node,
    (inner) =>
      inner.kind === 'exists' ||
      inner.kind === 'sql' ||
      inner.kind === 'fact' ||
      // MySQL cannot read the table that a statement writes.
      ('column' in inner && inner.column.spelledBy?.target === inner.column.table) ||
      (!('column' in inner) && pathsOf(inner).some((path) => path.hops.length > 0)),
  );
}
