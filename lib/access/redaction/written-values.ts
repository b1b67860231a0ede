// A write removes from its entity the values that the caller cannot read at that moment. A later
// write, such as the insert of a membership, may make them readable before the response is sent.
import { holdsMask, originOf, setOrigin } from '../../condition/origin.js';
import type { RowVisibility } from '../decision/view.js';
import type { Column } from '../../condition/schema.js';

export function hasWrittenValues(record: object): boolean {
  return originOf(record)?.writtenValues !== undefined;
}

/** What to decide on: only the key, if `record` has written values, since the caller chose the rest. */
export function getRecordToDecide(record: object): object {
  const origin = originOf(record);
  if (!origin?.writtenValues) return record;
  const { table, store } = origin;
  const key = {};
  for (const column of table.primary) column.write(key, column.read(record));
  setOrigin(key, { table, store });
  return key;
}

/** Puts on `copy` the written values of `source` that `visibility` does not hide. Returns their fields. */
export function restoreWrittenValues(
  source: object,
  copy: object,
  { hidden }: RowVisibility,
): Set<string> | undefined {
  const { table, writtenValues: values } = originOf(source) ?? {};
  // With another key, the entity has the visibility of another row.
  const isSameKey = (column: Column): boolean =>
    values!.has(column) && column.cast(values!.get(column)) === column.cast(column.read(source));
  if (!values || !table!.primary.every(isSameKey)) return undefined;
  const restoredFields = new Set<string>();
  for (const [column, value] of values) {
    const current = column.read(source);
    const isAssigned = current !== undefined && !holdsMask(source, column.field, current);
    if (isAssigned || hidden.some(({ name }) => name === column.field)) continue;
    column.write(copy, value);
    restoredFields.add(column.field);
  }
  return restoredFields;
}
