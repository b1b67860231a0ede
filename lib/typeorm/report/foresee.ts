import type { EntityMetadata } from 'typeorm';
import type { Key } from '../../access/decision/row-store.js';
import { refuseWrite } from '../../access/refusal.js';
import { markKeysToNewRows, type Change } from '../../access/write/change.js';
import { planWrite, prepareWrite } from '../../access/write/plan-write.js';
import type { Table } from '../../condition/schema.js';
import { Checker, needsDatabase, refuseIfHopeless, type Written } from '../write/checker.js';
import type { ActingWriter } from '../write/writer.js';
import type { Rehearsal } from './rehearsal.js';

/** What is about to be done to one row. A new one has no key. */
export interface Intended {
  readonly table: Table;
  readonly change: Change;
  readonly key?: Key;
  /** Whether `key` is made of SQL literals. */
  readonly literal?: boolean;
  /** Set for a row that is only named in a relation, and needs no permission if it is not stored. */
  readonly mayBeMissing?: boolean;
}

/** Whether a reported resource has a say in writes to a table: as its own, or as one that it points at. */
export function hasSayIn(rehearsal: Rehearsal, metadata: EntityMetadata): boolean {
  const related = metadata.relations.flatMap(
    ({ inverseEntityMetadata, junctionEntityMetadata }) => [
      inverseEntityMetadata,
      junctionEntityMetadata ?? inverseEntityMetadata,
    ],
  );
  return [metadata, ...related].some((each) => rehearsal.resourceOf(each));
}

/** Throws what enforcement would before the write. Gives, row by row, what it would ask afterwards. */
export async function foresee(writer: ActingWriter, rows: readonly Intended[]): Promise<Written[]> {
  const { caller, frame } = writer.acting;
  const batches = [];
  const changes = rows.map(({ change }) => change);
  const marked = writer.createdRows
    ? markKeysToNewRows([...changes, ...writer.createdRows])
    : changes;
  for (const [index, { table, key, literal, mayBeMissing }] of rows.entries()) {
    const change = marked[index];
    await prepareWrite(caller, frame, change);
    const plan = planWrite(caller, frame, change);
    if (change.type === 'create') needsDatabase(plan);
    else if (!mayBeMissing) refuseIfHopeless(plan);
    batches.push({ table, columns: table.primary, literal, keys: key ? [key] : [], plan });
  }
  const checker = new Checker(writer);
  const verdicts = await checker.before(batches);
  for (const [index, batch] of batches.entries()) {
    if (batch.keys.length > 0 && verdicts[index][0].permitted === false)
      throw (await checker.refusalOf(batch, batch.keys, true)) ?? refuseWrite(batch.plan.decision!);
  }
  return batches.map(({ table, columns, literal, keys }, index) => ({
    table,
    columns,
    literal,
    key: keys[0],
    after: verdicts[index][0].after,
  }));
}

/** Throws what enforcement would once these rows are written. One whose key is not known is passed over. */
export function review(writer: ActingWriter, rows: readonly Written[]): Promise<void> {
  return new Checker(writer).after(rows.filter(({ key }) => key));
}
