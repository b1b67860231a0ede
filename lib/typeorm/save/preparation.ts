import type { Assignment, Change } from '../../access/write/change.js';
import { rowClassesOf } from '../../access/ruling/row-classes.js';
import { decisionsOn, prepareWrite } from '../../access/write/plan-write.js';
import { restsOnOriginal } from '../../access/write/original.js';
import { groupBy } from '../../support/objects.js';
import type { PersistMode, Subject } from '../internals.js';
import { SqlStore } from '../sql-store.js';
import { assignUnknown } from '../write/assignments.js';
import { prepareJunctionEntity } from '../write/mapped-junction.js';
import type { ActingWriter } from '../write/writer.js';
import type { SubjectChange } from './subject-changes.js';
import { keyOfSubject } from './subjects.js';

/**
 * Asks the scope resolvers what a save is likely to need, before it takes a connection. A resolver
 * may need one of its own, and saves that each hold one while they wait would drain the pool.
 */
export async function prepareSubjects(
  { protection, acting }: ActingWriter,
  subjects: readonly Subject[],
  mode: PersistMode,
): Promise<void> {
  for (const [metadata, group] of groupBy(subjects, (subject) => subject.metadata)) {
    for (const { junctionEntityMetadata: junction } of metadata.manyToManyRelations) {
      const entity = protection.getJunctionEntity(junction);
      if (entity) await prepareJunctionEntity({ protection, acting }, entity);
    }
    if (!protection.guards(metadata)) continue;
    const table = protection.tableOf(metadata, acting);
    const rowClasses = rowClassesOf(acting.caller.registry, table);
    const relations = mode === 'save' ? [...table.relations.values()] : [];
    const assignments = relations
      .flatMap(({ keys }) => keys.map(({ own }) => own))
      .filter((column) => group.some(({ entity }) => (column.read(entity!) ?? null) !== null))
      .map((column): Assignment => assignUnknown(column, undefined, 'caller'));
    const hasKeys = group.some(({ identifier }) => identifier);
    const types: Change['type'][] =
      mode !== 'save' ? ['delete'] : hasKeys ? ['create', 'update'] : ['create'];
    for (const type of types)
      await prepareWrite(acting.caller, acting.frame, { type, rowClasses, assignments });
  }
}

export async function prepareChanges(
  { acting }: ActingWriter,
  changes: readonly SubjectChange[],
): Promise<void> {
  for (const { change } of changes) await prepareWrite(acting.caller, acting.frame, change);
}

export function wantsOriginal({ acting }: ActingWriter, each: SubjectChange): boolean {
  const { type, rowClasses, assignments } = each.change;
  const decisions =
    type === 'create' ? [] : decisionsOn(acting.caller, acting.frame, rowClasses, type);
  return (
    decisions.some((decision) => decision && restsOnOriginal(decision, assignments)) &&
    keyOfSubject(each) !== undefined
  );
}

/** TypeORM's own copy of a stored row was read with no lock, and an orphan has none at all. */
export async function withLockedOriginals(
  { protection, runner }: ActingWriter,
  wanting: readonly SubjectChange[],
): Promise<Map<SubjectChange, SubjectChange>> {
  const store = new SqlStore(protection, runner, 'change');
  const fresh = new Map<SubjectChange, SubjectChange>();
  for (const [table, group] of groupBy(wanting, (each) => each.table)) {
    const rows = { table, columns: table.primary, keys: group.map((each) => keyOfSubject(each)!) };
    await store.test(rows, []);
    (await store.load(rows)).forEach((original, index) =>
      fresh.set(group[index], { ...group[index], change: { ...group[index].change, original } }),
    );
  }
  return fresh;
}
