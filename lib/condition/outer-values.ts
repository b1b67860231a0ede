import { commonType } from './compare.js';
import type { Column, Value } from './schema.js';
import { constant, FALSE, type ColumnPath, type Node } from './tree.js';
import { pathsOf, rewrite, visit, type Rewriter } from './walk.js';

/** What a relation filter reads of the row outside it. */
export function outerPaths(where: Node): ColumnPath[] {
  const paths: ColumnPath[] = [];
  visit(where, (node, depth) => paths.push(...pathsOf(node).filter(({ up }) => up > depth)));
  return paths;
}

/** A relation filter with values in place of the outer row's columns, where `valueOf` knows them. */
export function withOuterValues(
  where: Node,
  valueOf: (column: Column) => Value | null | undefined,
): Node {
  return rewrite(where, (node, _positive, depth) => {
    if (node.kind !== 'columns') return undefined;
    const { left, op, right } = node;
    const isPlain = [left, right].every(({ hops, column }) => !hops.length && !column.spelledBy);
    const given = isPlain && left.up === 0 && right.up > depth ? valueOf(right.column) : undefined;
    if (given === undefined) return node;
    if (given === null) return FALSE;
    const { column } = left;
    const fits =
      column.type === 'enum' || commonType(column.type, right.column.type) === column.type;
    const isSameType = column.type === right.column.type && column.type !== 'enum';
    const value = isSameType ? given : column.castStored(given);
    return fits && value !== undefined ? { kind: 'compare', column, op, value } : node;
  });
}

/** Presumes what a relation filter asks of the outer row, in the caller's favour. */
export function withoutOuter(where: Node, positive: boolean): Node {
  const presumed: Rewriter = (node, sign, depth) =>
    pathsOf(node).some(({ up }) => up > depth) ? constant(sign) : undefined;
  return rewrite(where, presumed, positive);
}
