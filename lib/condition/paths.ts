import { textOf } from '../support/objects.js';
import { suggest } from '../support/suggest.js';
import { findColumn, referencedKeyOf, type Relation, type Table } from './schema.js';
import type { ColumnPath } from './tree.js';

/** The names that can follow `prefix` (an embedded's path and a dot, or nothing) in a table. */
export function propertyNames(table: Table, prefix = ''): string[] {
  return [...table.columns.keys(), ...table.relations.keys()]
    .filter((path) => path.startsWith(prefix))
    .map((path) => path.slice(prefix.length).split('.')[0]);
}

/** Follows to-one relations as far as a dotted path names them. */
export function followRelations(table: Table, path: string): { hops: Relation[]; rest: string } {
  for (const relation of table.relations.values()) {
    if (relation.many || !`${path}.`.startsWith(`${relation.path}.`)) continue;
    const { hops, rest } = followRelations(relation.target, path.slice(relation.path.length + 1));
    return { hops: [relation, ...hops], rest };
  }
  return { hops: [], rest: path };
}

export function unjoinableProblem({ table, path, target }: Relation): string {
  return `${table.name}.${path} has no inverse side, so nothing says which rows of ${target.name} it leads to. Name the inverse side in its decorator, or give it @JoinColumn or @JoinTable.`;
}

/** The column at the end of a to-one path, or a sentence that says why there is none. */
export function resolvePath(table: Table, path: string): ColumnPath | string {
  if (typeof path !== 'string')
    return `${textOf(path)} is not a path. Write one such as 'order.centerId'.`;
  const { hops, rest } = followRelations(table, path);
  const broken = hops.find(({ unjoinable }) => unjoinable);
  if (broken) return unjoinableProblem(broken);
  const last = hops.at(-1);
  const end = last?.target ?? table;
  const column = rest === '' && last ? findColumn(last.table, last.path) : findColumn(end, rest);
  if (!column) {
    const name = rest.split('.')[0];
    if (end.relations.get(name)?.many) {
      return `"${path}" crosses the to-many relation ${end.name}.${name}; only to-one relations lead to a single value.`;
    }
    return `"${path}" does not lead to a column of ${end.name}.${suggest(rest, end.columns.keys())}`;
  }
  // The key that a relation refers to is already on this side of it.
  const pair = last?.keys.find(({ own, referenced }) => (rest ? referenced : own) === column);
  const key = pair && referencedKeyOf(last!, pair);
  return key ? { up: 0, hops: hops.slice(0, -1), column: key } : { up: 0, hops, column };
}

export function pathText(path: ColumnPath): string {
  return [...path.hops.map((relation) => relation.path), path.column.path].join('.');
}
