import { outerPaths } from '../../condition/outer-values.js';
import { rootOf, sameColumn, type Column, type Relation } from '../../condition/schema.js';
import type { Node } from '../../condition/tree.js';
import { contains, leadsTo } from '../../condition/walk.js';
import { questionOf } from '../../policy/question.js';
import type { Assignment } from './change.js';
import type { Decision } from '../decision/decision.js';

function asksForOriginal(node: Node): boolean {
  const question = questionOf(node);
  return question?.type === 'deferred' && question.slot.instance.requiresOriginalData === true;
}

/** Whether a plan would rest on stored values, which must then be read under a lock. */
export function restsOnOriginal(decision: Decision, assignments: readonly Assignment[]): boolean {
  // A new parent is found by the whole key, and its other children may be compared with the row.
  const needsKeptValues = (relation: Relation): boolean => {
    const given = relation.keys.filter(({ own }) =>
      assignments.some(({ column }) => sameColumn(column, own)),
    );
    const looksOut = (node: Node, depth: number): boolean =>
      depth === 0 &&
      node.kind === 'exists' &&
      node.relation.path === relation.path &&
      outerPaths(node.where).length > 0 &&
      leadsTo(node.where, (table) => rootOf(table) === rootOf(relation.table));
    return (
      given.length > 0 &&
      (given.length < relation.keys.length || contains(decision.ruling.after, looksOut))
    );
  };
  return (
    (decision.open && contains(decision.rows, asksForOriginal)) ||
    decision.fields.some(({ plain }) => contains(plain, asksForOriginal)) ||
    [...decision.ruling.resource.table.relations.values()].some(needsKeptValues)
  );
}

/** Whether a change cannot be planned without the stored row. */
export function needsOriginal(decision: Decision, assignments: readonly Assignment[]): boolean {
  const isWatched = (column: Column): boolean =>
    decision.open ||
    decision.fields.some(({ fields }) => fields.some(({ name }) => name === column.field));
  // A transformer may encrypt, so that one value is never stored the same way twice.
  const defiesSql = ({ column, canonical, value }: Assignment): boolean =>
    (canonical === undefined || column.transformed === true) && typeof value !== 'function';
  return (
    restsOnOriginal(decision, assignments) ||
    assignments.some((assignment) => defiesSql(assignment) && isWatched(assignment.column))
  );
}
