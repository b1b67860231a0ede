import type { EntityMetadata } from 'typeorm';
import type { Decision } from '../../access/decision/decision.js';
import { rowClassesOf, type RowClass } from '../../access/ruling/row-classes.js';
import type { Key } from '../../access/decision/row-store.js';
import { refuseWrite } from '../../access/refusal.js';
import type { Assignment, Change } from '../../access/write/change.js';
import { needsOriginal } from '../../access/write/original.js';
import {
  decisionsOn,
  planWrite,
  possibleRows,
  prepareWrite,
  type Requirement,
  type WritePlan,
} from '../../access/write/plan-write.js';
import type { Column, Table } from '../../condition/schema.js';
import type { Node } from '../../condition/tree.js';
import { groupBy } from '../../support/objects.js';
import type { Builder } from '../internals.js';
import { SqlStore } from '../sql-store.js';
import { compareWith } from './assignments.js';
import { Checker } from './checker.js';
import { byLiteralKey } from './lock-rows.js';
import { matchingMasks, mayBeMask } from './masks.js';
import { isActing, registryOf, type ActingWriter, type Writer } from './writer.js';

/** Which rows that match the criteria, but are not permitted, refuse the write instead of being left out. */
export type Strictness = 'none' | 'readable' | 'all';

/** One locked row on its way through the checks. Its key is made of literals. */
export interface StoredRow {
  readonly key: Key;
  readonly assignments: readonly Assignment[];
  readonly original?: object;
  readonly after?: readonly Requirement[];
}

/** The columns that may be given another value. */
export function changedColumns(assignments: readonly Assignment[]): Column[] {
  return assignments.filter(({ differs }) => differs !== false).map(({ column }) => column);
}

/** Judges what an update or a delete does to the stored rows of one table. */
export class RowChanges {
  readonly table: Table;
  readonly rowClasses: readonly RowClass[];

  constructor(
    readonly writer: Writer,
    readonly metadata: EntityMetadata,
    readonly type: 'update' | 'delete',
  ) {
    this.table = writer.protection.tableOf(metadata, writer.acting);
    this.rowClasses = rowClassesOf(registryOf(writer), this.table);
  }

  get decisions(): (Decision | undefined)[] {
    const { acting } = this.writer;
    return acting
      ? decisionsOn(acting.caller, acting.frame, this.rowClasses, this.type)
      : this.rowClasses.map(() => undefined);
  }

  /** The rows that could be permitted, whatever the write turns out to change. */
  get possible(): Node {
    return possibleRows(this.rowClasses, this.decisions);
  }

  /** Asks the scope resolvers. */
  prepare(assignments: readonly Assignment[]): Promise<unknown> | undefined {
    const { acting } = this.writer;
    return acting && prepareWrite(acting.caller, acting.frame, this.change(assignments));
  }

  plan({ acting }: ActingWriter, assignments: readonly Assignment[], original?: object): WritePlan {
    return planWrite(acting.caller, acting.frame, this.change(assignments, original));
  }

  /** Whether the stored rows must be loaded before anything can be said of the write. */
  needsRows(assignments: readonly Assignment[]): boolean {
    return (
      assignments.some((each) =>
        mayBeMask(this.rowClasses, each.column, (each.asGiven ?? each).value),
      ) || this.decisions.some((decision) => decision && needsOriginal(decision, assignments))
    );
  }

  /** Gives each row its stored values, and assignments that know how they compare to them. */
  async load<Row extends StoredRow>(rows: readonly Row[]): Promise<Row[]> {
    const { writer, table, rowClasses } = this;
    // Only a custom check looks at a loaded row as the app would.
    const isQuiet = !this.decisions.some((decision) => decision?.ruling.asksQuestions);
    const store = new SqlStore(writer.protection, writer.runner, 'share', isQuiet);
    const originals = await store.load({
      ...byLiteralKey(table),
      keys: rows.map(({ key }) => key),
    });
    return rows.map((row, index) => {
      const original = originals[index] ?? {};
      const assignments = row.assignments.map((assignment): Assignment => {
        const given = assignment.asGiven ?? assignment;
        const { column, value } = given;
        const masks = matchingMasks(rowClasses, column, value, column.read(original));
        return masks.length > 0
          ? { ...given, masks, differs: false, exact: false }
          : compareWith(writer, assignment, original, true);
      });
      return { ...row, assignments, original };
    });
  }

  /** Gives the rows that may be written, with what remains to be asked of them afterwards. */
  async check<Row extends StoredRow>(
    rows: readonly Row[],
    strictness: Strictness,
    builder: Builder,
  ): Promise<readonly Row[]> {
    const { writer, table } = this;
    if (!isActing(writer)) return rows;
    const checker = new Checker(writer);
    const groups = [...groupBy(rows, (row) => row.assignments).values()];
    const batches = groups.map((group) => ({
      ...byLiteralKey(table),
      keys: group.map(({ key }) => key),
      plan: this.plan(writer, group[0].assignments, group[0].original),
      changed: group[0].assignments,
      builder,
    }));
    const verdicts = await checker.before(batches);
    for (const [index, batch] of strictness === 'none' ? [] : batches.entries()) {
      const refused = batch.keys.filter((_key, position) => !verdicts[index][position].permitted);
      if (refused.length === 0) continue;
      const refusal = await checker.refusalOf(batch, refused, strictness === 'all');
      if (refusal || strictness === 'all') throw refusal ?? refuseWrite(batch.plan.decision!);
    }
    return groups.flatMap((group, index) =>
      group.flatMap((row, position) => {
        const { permitted, after } = verdicts[index][position];
        return permitted ? { ...row, after } : [];
      }),
    );
  }

  private change(assignments: readonly Assignment[], original?: object): Change {
    return { type: this.type, rowClasses: this.rowClasses, assignments, original };
  }
}
