import { isLeftOut, type Default } from '../../access/decision/defaults.js';
import type { Column, Table } from '../../condition/schema.js';
import type { Subject } from '../internals.js';
import { defaultsFor, takeBack } from '../write/fill-defaults.js';
import type { Writer } from '../write/writer.js';

/** The defaults that a new row leaves room for. A parent's list gives a key too, so TypeORM must have built the relations. */
export function listOpenDefaults(writer: Writer, table: Table, subject: Subject): Default[] {
  const isLinked = (column: Column): boolean =>
    subject.changeMaps.some(
      ({ relation, value }) =>
        value !== null &&
        relation?.joinColumns.some(({ propertyPath }) => propertyPath === column.path),
    );
  return defaultsFor(writer, table).filter(
    ({ column }) => isLeftOut(column, subject.entity ?? {}) && !isLinked(column),
  );
}

/** Writes to the entity the defaults that complete its primary key, if they do, and returns them. */
function completeKey(writer: Writer, subject: Subject): Default[] {
  const { protection, acting } = writer;
  // A child takes part of its key from its parent, whose own may have been completed.
  subject.recompute();
  if (subject.identifier || !protection.guards(subject.metadata)) return [];
  const table = protection.tableOf(subject.metadata, acting);
  const missing = table.primary.filter((column) =>
    isLeftOut(column, subject.entityWithFulfilledIds!),
  );
  const defaults = defaultsFor(writer, table).filter(({ column }) => missing.includes(column));
  if (defaults.length < missing.length) return [];
  for (const { column, value } of defaults) column.write(subject.entity!, value);
  subject.recompute();
  return defaults;
}

/**
 * Runs `load`, TypeORM's look-up of the stored rows, with the keys that defaults complete. Returns
 * the defaults that stay on an entity because its row was found.
 */
export async function loadByCompletedKeys(
  writer: Writer,
  subjects: readonly Subject[],
  load: () => Promise<void>,
): Promise<Map<Subject, Default[]>> {
  const completed = new Map(
    subjects
      .filter(({ entity, identifier }) => entity && !identifier)
      .map((subject) => [subject, completeKey(writer, subject)]),
  );
  try {
    await load();
  } finally {
    for (const [subject, defaults] of completed) {
      if (subject.databaseEntity) continue;
      takeBack(subject.entity!, defaults);
      subject.recompute();
      completed.delete(subject);
    }
  }
  return completed;
}
