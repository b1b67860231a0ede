import type { InsertResult } from 'typeorm';
import { exactRowClass } from '../../access/ruling/row-classes.js';
import { viewOfClass, readableView } from '../../access/decision/view.js';
import { decisionsOn } from '../../access/write/plan-write.js';
import type { Column } from '../../condition/schema.js';
import { assignUnsent, insertedValues } from './assignments.js';
import type { ActingWriter } from './writer.js';
import type { NewRow } from './create-plans.js';
import type { InsertStatement } from './insert-statement.js';
import { concealReloaded, recordOf, showsWhatIsWritten } from './reloaded.js';

/**
 * Call this before an INSERT, which fills in the caller's objects. It gives a function that takes
 * out of them, and of the result, whatever a SELECT would not show; nothing if there can be none.
 */
export function insertConcealer(
  writer: ActingWriter,
  statement: InsertStatement,
  rows: readonly NewRow[],
  areNew: boolean,
): ((result: InsertResult) => Promise<void>) | undefined {
  const { protection, acting } = writer;
  const { driver } = protection.dataSource;
  const { builder, table, columns: inserted } = statement;
  const { returning, updateEntity, extraReturningColumns } = builder.expressionMap;
  if (!updateEntity) return undefined;
  // TypeORM merges all that comes back, even the NULL that stands for a hidden value.
  const merged = returning
    ? statement.metadata.columns.filter(
        ({ isVirtual, isVirtualProperty }) => !isVirtual && !isVirtualProperty,
      )
    : extraReturningColumns;
  const returned = merged.map((metadata) => ({
    metadata,
    column: table.columns.get(metadata.propertyPath)!,
  }));
  const reloaded = returned.map(({ column }) => column).filter(({ primary }) => !primary);
  if (reloaded.length === 0) return undefined;
  const { caller, frame } = acting;
  const view = (areNew ? viewOfClass : readableView)(caller, frame, table);
  const [decision] = areNew
    ? decisionsOn(caller, frame, exactRowClass(caller.registry, table), 'create')
    : [];
  if (showsWhatIsWritten(view, decision, reloaded)) return undefined;

  const written = rows.map(({ values, defaults = [] }) => [
    ...insertedValues(inserted, table, values),
    ...defaults.map(({ column, value }) => [column, value] as const),
  ]);
  const held = rows.map(
    ({ values }) =>
      new Map(
        reloaded
          .map((column) => [column, column.read(values)] as const)
          .filter(([, value]) => value !== undefined),
      ),
  );
  const empty = [...table.columns.values()].filter(
    (column) => column.nullable && column.default === undefined && column.managed !== 'derived',
  );
  const isRaw = driver.isReturningSqlSupported('insert');
  statement.notesKeys = isRaw && !areNew;
  const storedRow = (result: InsertResult, index: number): object => {
    const known = new Map<Column, unknown>();
    // What came back may have been hidden, or may belong to a row that was there before.
    if (!returning && decision) {
      for (const column of empty) known.set(column, null);
      for (const [column, value] of written[index].filter(([own]) => !rows[index].masks?.has(own)))
        known.set(column, assignUnsent(writer, column, value, 'caller').exact ? value : undefined);
      for (const { metadata, column } of returned) {
        const value: unknown = metadata.getEntityValue(result.generatedMaps[index]);
        known.set(
          column,
          isRaw && value !== undefined ? driver.prepareHydratedValue(value, metadata) : value,
        );
      }
    }
    for (const column of table.primary)
      known.set(column, column.read(result.identifiers[index] ?? {}));
    return recordOf(known);
  };
  return (result) => {
    const raws = result.raw as unknown[] | undefined;
    const merges = result.generatedMaps.map((generated, index) => ({
      values: rows[index].values,
      given: held[index],
      generated,
      raw: raws?.[index],
      key: statement.keys.get(raws?.[index]),
      record: () => storedRow(result, index),
    }));
    // Where the database skips a row, the last objects are given nothing.
    const filled = isRaw ? merges.filter(({ raw }) => raw) : merges;
    return concealReloaded(writer, table, reloaded, filled);
  };
}
