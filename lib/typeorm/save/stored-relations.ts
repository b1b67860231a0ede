import { askStore, keyOf, keyText } from '../../access/decision/row-store.js';
import { prepareView, viewOfTable } from '../../access/decision/view.js';
import { originOf } from '../../condition/origin.js';
import type { Relation } from '../../condition/schema.js';
import { all, isTrue, TRUE } from '../../condition/tree.js';
import { groupBy, isObject, listOf, readPath } from '../../support/objects.js';
import type { RelationMetadata, Subject } from '../internals.js';
import type { Protection } from '../protection.js';
import { whereStored } from '../read/relations.js';
import { SqlStore } from '../sql-store.js';
import { sidesOf } from '../sql/related-rows.js';
import { keyedPairs, pairsOf } from '../write/links.js';
import { getMappedColumn } from '../write/mapped-junction.js';
import type { ActingWriter, Writer } from '../write/writer.js';

/** The relations whose stored rows TypeORM compares with the entity's, and unlinks if they are missing. */
export function comparedRelations(
  protection: Protection,
  { metadata, entity }: Subject,
): RelationMetadata[] {
  return metadata.relations.filter((relation) => {
    const isGuarded =
      protection.guards(relation.inverseEntityMetadata) ||
      protection.guardsLinks(relation.junctionEntityMetadata);
    return (
      isGuarded &&
      !relation.isWithJoinColumn &&
      entity !== undefined &&
      relation.getEntityValue(entity) !== undefined
    );
  });
}

function idOf({ target }: Relation, row: unknown): string | undefined {
  const key = isObject(row) ? keyOf(target.primary, row) : [target.primary[0].cast(row) ?? ''];
  return key && keyText(key);
}

/** The ids that the entity was shown, if its list is still the one that a filtered load gave it. */
function shownIds(
  entity: object,
  relation: Relation,
  list: readonly unknown[],
): Set<string | undefined> | undefined {
  const partial = originOf(entity)?.partial?.get(relation.path);
  // Only a list that drops every loaded row is known to be a replacement rather than an edit.
  const isEdit =
    partial &&
    (partial.list === list ||
      partial.rows.length === 0 ||
      partial.rows.some((row) => list.includes(row)));
  return isEdit ? new Set(partial.rows.map((row) => idOf(relation, row))) : undefined;
}

/** Stored rows of one entity's relation. */
export interface Related {
  readonly subject: Subject;
  readonly metadata: RelationMetadata;
  readonly rows: readonly object[];
}

/** The related rows whose link is a row that the rules of the junction's entity hide. */
async function findHiddenLinks(
  writer: ActingWriter,
  relation: RelationMetadata,
  entries: readonly Related[],
): Promise<Set<object>> {
  const { protection, acting, runner } = writer;
  const entity = protection.getJunctionEntity(relation.junctionEntityMetadata);
  if (!entity) return new Set();
  const table = protection.tableOf(entity, acting);
  const columns = sidesOf(relation)
    .flat()
    .map((column) => table.columns.get(getMappedColumn(writer, entity, column).propertyPath)!);
  await prepareView(acting.caller, acting.frame, table);
  const view = viewOfTable(acting.caller, acting.frame, table);
  const visible = all([
    view.rows,
    ...columns.map(({ field }) => view.ruleOf(field)?.plain ?? TRUE),
  ]);
  if (isTrue(visible)) return new Set();
  const pairs = entries.flatMap(({ subject, rows }) => pairsOf(subject.databaseEntity, rows));
  const keys = keyedPairs(writer, relation, pairs).map(({ near, far }) => [
    ...near.key!,
    ...far.key!,
  ]);
  const store = new SqlStore(protection, runner);
  const answers = await askStore(acting.caller.registry, store, { table, columns, keys }, [
    visible,
  ]);
  return new Set(
    pairs.filter((_pair, index) => !answers[index]?.[0]).map(({ far }) => far as object),
  );
}

/** The stored children that an entity's list lacks because it was never shown them, or the caller cannot read them. */
export async function unseenRelated(
  { protection, acting, runner }: Writer,
  subjects: readonly Subject[],
): Promise<Related[]> {
  const unseen: Related[] = [];
  const missing: Related[] = [];
  for (const subject of subjects.filter(({ databaseEntity }) => databaseEntity)) {
    for (const metadata of comparedRelations(protection, subject)) {
      const relation = protection.relationOf(metadata, acting);
      const list = listOf<unknown>(metadata.getEntityValue(subject.entity!) ?? undefined);
      const present = new Set(list.map((row) => idOf(relation, row)));
      const stored = listOf<object>(metadata.getEntityValue(subject.databaseEntity!) ?? undefined);
      const dropped = stored.filter((row) => !present.has(idOf(relation, row)));
      if (dropped.length === 0) continue;
      const shown = shownIds(subject.entity!, relation, list);
      const byShown = groupBy(dropped, (row) => !shown || shown.has(idOf(relation, row)));
      for (const [wasShown, rows] of byShown)
        (wasShown ? missing : unseen).push({ subject, metadata, rows });
    }
  }
  if (!acting) return unseen;
  for (const [metadata, entries] of groupBy(missing, (each) => each.metadata)) {
    const relation = protection.relationOf(metadata, acting);
    const { target } = relation;
    await prepareView(acting.caller, acting.frame, target, relation);
    const view = viewOfTable(acting.caller, acting.frame, target, relation);
    const asked = entries.flatMap(({ rows }) => rows);
    const readable = new Set(
      await whereStored(protection, acting, runner, target, asked, view.rows),
    );
    const hiddenLinks = await findHiddenLinks({ protection, acting, runner }, metadata, entries);
    for (const entry of entries) {
      const rows = entry.rows.filter((row) => !readable.has(row) || hiddenLinks.has(row));
      if (rows.length > 0) unseen.push({ ...entry, rows });
    }
  }
  return unseen;
}

/** TypeORM unlinks every stored child that the entity's list lacks. Unseen ones are taken off the stored list, and so stay. */
export async function spareUnseenRelations(
  writer: Writer,
  subjects: readonly Subject[],
): Promise<void> {
  for (const { subject, metadata, rows } of await unseenRelated(writer, subjects)) {
    const stored = metadata.getEntityValue(subject.databaseEntity!) as object | object[];
    if (Array.isArray(stored)) {
      const spared = new Set(rows);
      stored.splice(0, stored.length, ...(stored as object[]).filter((row) => !spared.has(row)));
    } else {
      const path = writer.protection.relationOf(metadata, writer.acting).storedAt;
      Reflect.deleteProperty(
        readPath(subject.databaseEntity, path.slice(0, -1)) as object,
        path.at(-1)!,
      );
    }
  }
}
