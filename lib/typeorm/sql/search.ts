// Which conditions an index can find the rows of. These guesses choose among forms that mean the same.
import { hasFewValues, type Column } from '../../condition/schema.js';
import type { Node, NodeOf } from '../../condition/tree.js';
import { contains, pathsOf } from '../../condition/walk.js';

/**
 * How a statement comes to a table's rows, apart from the rules: by a `key` or a join that has
 * chosen them; by an `index` on a column that it compares; as far as a `limit`; or `all` of them.
 */
export type Approach = 'key' | 'index' | 'limit' | 'all';

/** The first rows of a table that a statement can return, in SQL over its own alias for that table. */
export interface Page {
  readonly where?: string;
  /** Its ORDER BY clause. */
  readonly order: string;
  /** How far into that order it reaches. */
  readonly rows: number;
  /** Whether an index has the table's rows in that order, or nearly. */
  readonly isIndexed: boolean;
}

const RANGES = new Set(['eq', 'lt', 'lte', 'gt', 'gte']);

/** Whether a relation filter reads nothing of the row that it starts from, but its key. */
export function standsAlone({ where }: NodeOf<'exists'>): boolean {
  return !contains(
    where,
    // Hand-written SQL can name any column in sight.
    (node, depth) => node.kind === 'sql' || pathsOf(node).some(({ up }) => up > depth),
  );
}

function isKey(column: Column): boolean {
  return (
    column.primary ||
    [...column.table.relations.values()].some(({ keys }) =>
      keys.some(({ own }) => own.path === column.path),
    )
  );
}

function follows(node: Node, test: (leaf: Node) => boolean): boolean {
  switch (node.kind) {
    case 'and':
      return node.items.some((item) => follows(item, test));
    case 'or':
      return node.items.every((item) => follows(item, test));
    case 'exists':
      return standsAlone(node) && follows(node.where, test);
    default:
      return test(node);
  }
}

/** Whether indexes could find all its rows without reading the others. */
export function isSearchable(node: Node): boolean {
  return follows(
    node,
    (leaf) =>
      (leaf.kind === 'in' ||
        leaf.kind === 'null' ||
        (leaf.kind === 'compare' && RANGES.has(leaf.op))) &&
      leaf.column.managed !== 'derived',
  );
}

/** Whether it names rows by a key or by a value of the request's, unlike `published: true`. */
export function isNarrow(node: Node): boolean {
  return follows(
    node,
    (leaf) =>
      (leaf.kind === 'in' || (leaf.kind === 'compare' && leaf.op === 'eq')) &&
      !hasFewValues(leaf.column) &&
      (leaf.personal === true || isKey(leaf.column)),
  );
}

/** Whether it compares a boolean column with a value, on which the best form of a filter depends. */
export function isFlagTest(node: Node): node is NodeOf<'compare'> & { readonly value: boolean } {
  return node.kind === 'compare' && node.op === 'eq' && typeof node.value === 'boolean';
}
