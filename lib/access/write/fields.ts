import { sameColumn, type Table } from '../../condition/schema.js';
import { before, FALSE, isTrue, not, or, TRUE, type Node } from '../../condition/tree.js';
import { presume } from '../../condition/walk.js';
import type { Assignment } from './change.js';
import { actionFor } from '../decision/context.js';
import { hidesColumns } from '../decision/view.js';
import { pinned } from './constraints.js';
import type { Planner } from './planner.js';

/** Each field that the caller changes must be open on that row. */
export function requireFields(planner: Planner): void {
  for (const { fields, plain } of planner.decision.fields) {
    for (const { name, columns } of fields) {
      for (const column of columns) {
        const chosen = planner.chosenFor(column);
        const unchanged = not(planner.changed(chosen));
        if (isTrue(unchanged) || chosen!.by === 'request') continue;
        const open = planner.close(plain);
        const holds = planner.creates
          ? or(open, pinned(planner, column))
          : before(or(unchanged, open));
        planner.require(holds, { field: name });
      }
    }
  }
}

function requireToChange(planner: Planner, assignment: Assignment, permitted: Node): void {
  const changed = planner.changed({ ...assignment, by: 'loaded' });
  planner.require(before(or(not(changed), permitted)), { field: assignment.column.field });
}

/** Returns the message that refuses `reference`, the SQL text of a possibly unmapped column of `table`. */
export function describeUnmappedRead(table: Table, reference: string): string {
  return `This write reads ${reference}, which is not a declared column of ${table.name}, and a caller whose fields are limited can read no other. Declare it with @Column({ select: false }), or qualify it with the alias of its own table.`;
}

/** Ways in which an update could do what takes another permission: read, delete, or change class. */
export function requireNoSideDoors(planner: Planner): void {
  const { resource, caller, frame, change, decision } = planner;
  for (const assignment of change.assignments) {
    const { column, reads = [], readsUnmapped } = assignment;
    if (readsUnmapped !== undefined && hidesColumns(planner.view))
      planner.require(before(FALSE), {
        message: describeUnmappedRead(column.table, readsUnmapped),
      });
    for (const read of reads) {
      const holds = sameColumn(read, column)
        ? (planner.view.ruleOf(read.field)?.plain ?? TRUE)
        : planner.readable({ column: read });
      planner.require(before(holds), {
        message: `You may not compute a value from ${read.field}, which you cannot read.`,
      });
    }
    const deleteDate = column.managed === 'deleted' && planner.chosenFor(column);
    if (deleteDate && deleteDate.differs !== false) {
      const deleting = caller.decide(resource, actionFor(frame, resource, 'delete'));
      requireToChange(planner, deleteDate, presume(deleting.unchanged(change.original), false));
    }
    if (column.path !== resource.table.inheritance?.column.path) continue;
    // No permission lets a row change its class, so no ceiling does.
    const { bypassed, ceilings } = decision.ruling;
    requireToChange(
      planner,
      assignment,
      ceilings.length > 0 ? FALSE : planner.close(decision.bind(bypassed)),
    );
  }
}
