import type { Table } from '../../condition/schema.js';
import { same } from '../../condition/simplify.js';
import { among, and, any, equals, not, TRUE, type Node } from '../../condition/tree.js';
import type { Registry } from '../../resource/registry.js';
import type { Resource } from '../../resource/resource.js';

/** One of the entities whose rows a table may hold. */
export interface RowClass {
  readonly table: Table;
  /** `undefined` if that entity is not protected. */
  readonly resource: Resource | undefined;
  /** Which rows are of this entity. */
  readonly when: Node;
}

export function exactRowClass(registry: Registry, table: Table): RowClass[] {
  return [{ table, resource: registry.resourceOf(table.target), when: TRUE }];
}

/** Under single-table inheritance, each row follows the rules of its own class. */
export function rowClassesOf(registry: Registry, table: Table): RowClass[] {
  const { inheritance } = table;
  if (!inheritance) return exactRowClass(registry, table);
  const { column, descendants, parent } = inheritance;
  const others = among(column, new Set(descendants.map((child) => child.inheritance!.value)));
  return [table, ...descendants].map((member) => ({
    table: member,
    resource: registry.resourceOf(member.target),
    when: member === table && !parent ? not(others) : equals(column, member.inheritance!.value),
  }));
}

/** One condition for all rows, from one condition for each class. */
export function acrossRowClasses(rowClasses: readonly RowClass[], nodes: readonly Node[]): Node {
  const coversEveryRow =
    rowClasses.length === 1
      ? rowClasses[0].when === TRUE
      : !rowClasses[0].table.inheritance?.parent;
  if (coversEveryRow && nodes.every((node) => same(node, nodes[0]))) return nodes[0];
  return any(rowClasses.map(({ when }, index) => and(when, nodes[index])));
}
