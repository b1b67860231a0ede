import type { Assignment, Change } from '../../access/write/change.js';
import { visibilityFromMemory, visibilitiesOf } from '../../access/decision/row-visibility.js';
import {
  concealedFields,
  prepareView,
  viewOfClass,
  type RowVisibility,
} from '../../access/decision/view.js';
import { decisionsOn } from '../../access/write/plan-write.js';
import type { Column, Table } from '../../condition/schema.js';
import type { Subject } from '../internals.js';
import { SqlStore } from '../sql-store.js';
import { assignUnsent } from '../write/assignments.js';
import type { ActingWriter } from '../write/writer.js';
import { recordOf, showsWhatIsWritten } from '../write/reloaded.js';
import type { SavedEntity } from './saved-entity.js';

/** What is known, with no query, of the row that a save left. */
function storedRow(
  writer: ActingWriter,
  { table, subject }: SavedEntity,
  assignments: readonly Assignment[],
): object {
  const { entity, databaseEntity: stored } = subject;
  const valueOf = (column: Column): unknown => {
    const value = column.read(entity!);
    if (column.managed === 'updated' || column.managed === 'derived') return value;
    if (column.managed || column.primary)
      return value === undefined && stored ? column.read(stored) : value;
    const assignment = assignments.find((each) => each.column === column && each.differs !== false);
    // Rules run the transformer, which must not get the app's own value a second time.
    if (assignment?.exact && column.transformed) return column.uncast(assignment.canonical!);
    if (assignment) return assignment.exact ? assignment.value : undefined;
    if (stored) return column.read(stored);
    if (column.default === undefined)
      return writer.protection.columnMetadata(column).isInsert ? null : undefined;
    // TypeORM has read the default back, unless it was told not to.
    return value !== null && assignUnsent(writer, column, value, 'server').exact
      ? value
      : undefined;
  };
  return recordOf([...table.columns.values()].map((column) => [column, valueOf(column)]));
}

/** Whether the caller has all the fields of a saved row, as far as `visibilitiesOfSaved` had to ask. */
export function showsAll(visibility: RowVisibility | undefined): boolean {
  return !visibility || (visibility.readable && concealedFields(visibility).length === 0);
}

/** What the caller may see of each saved row; `undefined` where that need not be known. */
export async function visibilitiesOfSaved(
  writer: ActingWriter,
  table: Table,
  entities: readonly SavedEntity[],
  changes: ReadonlyMap<Subject, Change>,
): Promise<(RowVisibility | undefined)[]> {
  const { caller, frame } = writer.acting;
  const waiting = prepareView(caller, frame, table);
  if (waiting) await waiting;
  const view = viewOfClass(caller, frame, table);
  const rows = entities.map((saved) =>
    view.unlimited && view.flags.length === 0
      ? {}
      : storedRow(writer, saved, changes.get(saved.subject)?.assignments ?? []),
  );
  const visibilities = rows.map((row) => visibilityFromMemory(view, row));
  // The database is asked only where the save brought in a value that might be hidden.
  const mightHide = ({ gained, nulls, subject, rowClasses }: SavedEntity): boolean => {
    if (nulls.length > 0 && view.rules.length > 0) return true;
    const change = changes.get(subject);
    const telling = gained.filter(
      (column) =>
        column.read(subject.entity!) !== null ||
        (subject.databaseEntity && view.ruleOf(column.field)),
    );
    if (subject.mustBeRemoved || telling.length === 0) return false;
    const [writing] =
      change && !change.idle ? decisionsOn(caller, frame, rowClasses, change.type) : [];
    return !showsWhatIsWritten(view, writing, telling);
  };
  const asked = entities.flatMap((saved, index) =>
    !visibilities[index] && mightHide(saved) ? index : [],
  );
  if (asked.length === 0) return visibilities;
  const answers = await visibilitiesOf(
    caller.registry,
    view,
    asked.map((index) => rows[index]),
    new SqlStore(writer.protection, writer.runner),
  );
  asked.forEach((index, position) => {
    visibilities[index] = answers[position];
    entities[index].mayBecomeVisible = !showsAll(answers[position]);
  });
  return visibilities;
}
