import type { Relation } from '../../condition/schema.js';
import {
  any,
  before,
  equals,
  exists,
  isFalse,
  isTrue,
  not,
  or,
  type Node,
} from '../../condition/tree.js';
import { presume } from '../../condition/walk.js';
import { groupBy } from '../../support/objects.js';
import { readableView } from '../decision/view.js';
import { askTarget } from './change.js';
import { referenced, steered } from './constraints.js';
import { unreadableMessage } from './links.js';
import type { Planner } from './planner.js';

/**
 * Of several relations on one column, the ones that the row may mean: those that another of its
 * values names, as `targetType: 'post'` does, or else any.
 */
function meant({ change, outcome }: Planner, relations: readonly Relation[]): readonly Relation[] {
  if (relations.length === 1) return relations;
  const plain = (name: unknown): string => String(name).replace(/[\W_]/g, '').toLowerCase();
  const words = [...relations[0].table.columns.values()]
    .filter(({ type }) => type === 'text' || type === 'enum')
    .map((column) => outcome.assignmentOf(column)?.value ?? column.read(change.original ?? {}))
    .filter((value) => typeof value === 'string')
    .map(plain);
  const named = relations.filter(({ path, target }) =>
    [path, target.name].some((name) => words.includes(plain(name))),
  );
  return named.length > 0 ? named : relations;
}

/** Whether the caller may point at the row that a relation will lead to. */
function mayPoint(planner: Planner, relation: Relation): Node {
  const { rows } = readableView(planner.caller, planner.frame, relation.target);
  if (isTrue(rows)) return rows;
  const key = planner.outcome.keyOf(relation);
  const columns = relation.keys.map((pair) => pair.referenced);
  const anyRow = { ...relation, withDeleted: true };
  // A key that only the database knows is followed once it is stored.
  const readable = !key
    ? or(...relation.keys.map(({ own }) => equals(own, null)), exists(anyRow, presume(rows, false)))
    : isFalse(rows)
      ? rows
      : askTarget(relation.target, columns, key, rows);
  return or(steered(planner, relation), referenced(planner, relation), readable);
}

/** A foreign key may only be set to a row that the caller can read. */
export function requireReadableParents(planner: Planner): void {
  const pointing = [...planner.resource.table.relations.values()].filter(
    ({ keys }) => keys.length > 0,
  );
  const columnsOf = ({ keys }: Relation): string => keys.map(({ own }) => own.path).join();
  for (const sharing of groupBy(pointing, columnsOf).values()) {
    const assignments = sharing[0].keys.flatMap(({ own }) => planner.chosenFor(own) ?? []);
    const changed = any(
      assignments.filter(({ toNewRow }) => !toNewRow).map((given) => planner.changed(given)),
    );
    if (isFalse(changed) || planner.outcome.keyOf(sharing[0]) === null) continue;
    const relations = meant(planner, sharing);
    const holds = any(relations.map((relation) => mayPoint(planner, relation)));
    planner.require(or(before(not(changed)), holds), { message: unreadableMessage(relations[0]) });
  }
}
