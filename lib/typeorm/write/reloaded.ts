import { removeProperty } from '../../access/redaction/conceal.js';
import type { Decision } from '../../access/decision/decision.js';
import { visibilitiesOf } from '../../access/decision/row-visibility.js';
import { askStore, type Key } from '../../access/decision/row-store.js';
import {
  concealedFields,
  viewOfClass,
  readableView,
  type RowVisibility,
  type View,
} from '../../access/decision/view.js';
import type { Column, Table } from '../../condition/schema.js';
import { implies } from '../../condition/simplify.js';
import { isTrue } from '../../condition/tree.js';
import { presume } from '../../condition/walk.js';
import type { Field } from '../../resource/resource.js';
import { isObject, type Bag } from '../../support/objects.js';
import type { Protection } from '../protection.js';
import { SqlStore } from '../sql-store.js';
import { byLiteralKey } from './lock-rows.js';
import type { ActingWriter } from './writer.js';
import { readWithoutSnapshot } from '../connection/snapshot.js';
import { ensureOrigin } from '../../condition/origin.js';
import { getOriginStore } from '../check-store.js';

/** The fields that a visibility does not show plainly. Of an unreadable row, that is all but the key. */
export function withheldBy(
  { acting }: Pick<ActingWriter, 'acting'>,
  visibility: RowVisibility,
): Field[] {
  if (visibility.readable) return concealedFields(visibility);
  const fields =
    acting.caller.registry.resourceOf(visibility.view.table.target)?.fields.values() ?? [];
  return [...fields].filter(({ primary }) => !primary);
}

/** Whether TypeORM may put the database's value in place of the one that the caller gave. */
export function isRefilled(protection: Protection, column: Column): boolean {
  return (
    column.managed === 'updated' ||
    column.managed === 'derived' ||
    !protection.columnMetadata(column).isInsert
  );
}

/** A record of just these values. What the caller passed for a relation must not decide anything. */
export function recordOf(values: Iterable<readonly [Column, unknown]>): object {
  const record = {};
  for (const [column, value] of values) if (value !== undefined) column.write(record, value);
  return record;
}

/** What TypeORM read back of one row that a builder wrote, and where it put that. */
export interface Reloaded {
  /** All that is known of the stored row, its key included. */
  record(): object;
  /** The key of the row whose values came back, if the database told it. It need not be the object's. */
  readonly key?: Key;
  /** The caller's own object, and the values that the caller had set on it. */
  readonly values: object;
  readonly given?: ReadonlyMap<Column, unknown>;
  readonly generated: object | undefined;
  readonly raw: unknown;
}

async function visibilitiesOfRows(
  { protection, runner, acting }: ActingWriter,
  view: View,
  rows: readonly Reloaded[],
  lock: 'share' | undefined,
): Promise<RowVisibility[]> {
  const { registry } = acting.caller;
  const store = new SqlStore(protection, runner, lock);
  const keys = rows.flatMap(({ key }) => (key ? [key] : []));
  if (keys.length < rows.length)
    return visibilitiesOf(
      registry,
      view,
      rows.map((row) => row.record()),
      store,
    );
  const named = { ...byLiteralKey(view.table), keys };
  return (await askStore(registry, store, named, [view.rows, ...view.questions])).map((answer) =>
    view.visibility(answer?.[0] ? answer.slice(1).map(Number).join('') : undefined),
  );
}

/** Takes out of a write's result whatever a SELECT would not have shown. */
export async function concealReloaded(
  writer: ActingWriter,
  table: Table,
  columns: readonly Column[],
  rows: readonly Reloaded[],
): Promise<void> {
  const { protection, acting } = writer;
  const reloaded = columns.filter(({ primary }) => !primary);
  if (reloaded.length === 0 || rows.length === 0) return;
  const viewOf = rows[0].key ? readableView : viewOfClass;
  const view = viewOf(acting.caller, acting.frame, table);
  if (view.unlimited) return;
  const visibilities = await readWithoutSnapshot(writer.runner, (lock) =>
    visibilitiesOfRows(writer, view.withoutFlags(), rows, lock),
  );
  const hiddenByVisibility = new Map<RowVisibility, Column[]>();
  rows.forEach(({ values, given, generated, raw, key, record }, index) => {
    const visibility = visibilities[index];
    if (!hiddenByVisibility.has(visibility)) {
      const withheld = withheldBy(writer, visibility);
      hiddenByVisibility.set(
        visibility,
        reloaded.filter(({ field }) => withheld.some(({ name }) => name === field)),
      );
    }
    const hidden = hiddenByVisibility.get(visibility)!;
    // An ignored insert or an upsert may have read back another row than that of `values`.
    if (hidden.length > 0 && !key && values.constructor === table.target) {
      const written = [...table.primary, ...hidden].map(
        (column) => [column, column.read(column.primary ? record() : values)] as const,
      );
      const origin = ensureOrigin(values, table);
      origin.store ??= getOriginStore(protection, writer.runner);
      origin.writtenValues = new Map(written.filter(([, value]) => value !== undefined));
    }
    for (const column of hidden) {
      const segments = column.path.split('.');
      if (!given?.has(column) || isRefilled(protection, column)) removeProperty(values, segments);
      else column.write(values, given.get(column));
      if (generated) removeProperty(generated, segments);
      const { databaseName } = protection.columnMetadata(column);
      if (isObject(raw) && databaseName in raw) (raw as Bag)[databaseName] = null;
    }
  });
}

/** Whether the caller can read these columns of every row that it may write, so that none need be asked about. */
export function showsWhatIsWritten(
  view: View,
  writing: Decision | undefined,
  columns: readonly Column[],
): boolean {
  if (columns.some(({ field }) => view.ruleOf(field))) return false;
  return (
    isTrue(view.rows) ||
    (writing !== undefined && implies(presume(writing.rows, true), presume(view.rows, false)))
  );
}
