import { defaultsOf, type Default } from '../../access/decision/defaults.js';
import { removeProperty } from '../../access/redaction/conceal.js';
import type { Table } from '../../condition/schema.js';
import type { Writer } from './writer.js';

/** The defaults that this writer's new rows can get. The system's get none. */
export function defaultsFor({ protection, acting }: Writer, table: Table): Default[] {
  const resource = acting?.caller.registry.resourceOf(table.target);
  if (!resource?.defaults.length) return [];
  return defaultsOf(acting!.caller, resource).filter(
    ({ column }) => protection.columnMetadata(column).isInsert,
  );
}

/** Takes defaults off the app's object again, so that they do not pass for given values another time. */
export function takeBack(record: object, defaults: readonly Default[]): void {
  for (const { column, value } of defaults) {
    if (!Object.is(column.read(record), value)) continue;
    const relation = column.table.relations.get(column.field);
    removeProperty(record, relation?.storedAt ?? column.path.split('.'));
  }
}
