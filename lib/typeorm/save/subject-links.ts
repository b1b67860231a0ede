import type { Change, Link } from '../../access/write/change.js';
import { mirrored } from '../../access/write/links.js';
import { exactRowClass } from '../../access/ruling/row-classes.js';
import type { Column } from '../../condition/schema.js';
import { getOrCreate } from '../../support/objects.js';
import type { ColumnMetadata, Subject } from '../internals.js';
import { refuseStatement } from '../raw-guard.js';
import { sidesOf } from '../sql/related-rows.js';
import type { ActingWriter } from '../write/writer.js';
import { referencedKey } from '../write/links.js';
import { isSubject } from './subjects.js';

/** The subject, or else the id, that one side of a junction row points at. */
export function rowAt(junction: Subject, side: readonly ColumnMetadata[]): unknown {
  if (!junction.mustBeRemoved)
    return junction.changeMaps.find(({ column }) => column === side[0])?.value;
  const row = {};
  for (const column of side)
    column.referencedColumn!.setEntityValue(row, junction.identifier![column.propertyName]);
  return row;
}

function linkOf(writer: ActingWriter, junction: Subject, parent: Subject): Link {
  const { protection, acting } = writer;
  // A relation from an entity to itself has both of its sides on the parent.
  const candidates = parent.metadata.manyToManyRelations.filter(
    ({ junctionEntityMetadata }) => junctionEntityMetadata === junction.metadata,
  );
  const isParent = (row: unknown): boolean =>
    row === parent ||
    (!isSubject(row) && parent.metadata.compareEntities(row as object, parent.entity!));
  const metadata =
    candidates.find((candidate) => isParent(rowAt(junction, sidesOf(candidate)[0]))) ??
    candidates[0];
  const entities = [metadata.entityMetadata, metadata.inverseEntityMetadata];
  const [from, to] = sidesOf(metadata).map((side, index): Link['from'] => {
    const row = rowAt(junction, side);
    const { columns, key } = referencedKey(
      writer,
      entities[index],
      side,
      isSubject(row) ? row.entity : row,
    );
    const created = isSubject(row) && row.mustBeInserted ? row.entity : undefined;
    // These two are checked as entities, so the link must lead to the row that holds the entity.
    const checked = index === 0 ? parent.entity : created;
    const isElsewhere = (column: Column, at: number): boolean =>
      column.transformed === true && column.cast(column.read(checked!)) !== key![at];
    if (checked && key && columns.some(isElsewhere))
      throw refuseStatement(
        acting,
        parent.metadata,
        `A link of ${metadata.propertyPath} would name another row. TypeORM runs no transformer on a junction's columns, so use relation().add() and remove() with the stored key.`,
      );
    if (created) return { columns, key: undefined, created };
    if (key || index === 0) return { columns, key };
    throw refuseStatement(
      acting,
      parent.metadata,
      `A link of ${metadata.propertyPath} names a row by something that is not a valid key.`,
    );
  });
  const relation = protection.relationOf(metadata, acting);
  return { relation, ...to, from, removed: junction.mustBeRemoved };
}

/** The rows that a save inserts, each with the values that a link can reference. */
export function listCreatedRows(
  { protection, acting }: ActingWriter,
  subjects: readonly Subject[],
): Change[] {
  return subjects.flatMap(({ metadata, mustBeInserted, insertedValueSet, entity }): Change[] => {
    const values = insertedValueSet ?? (mustBeInserted ? entity : undefined);
    if (!values || metadata.isJunction) return [];
    const table = protection.tableOf(metadata, acting);
    const assignments = [...table.columns.values()]
      .filter((column) => column.primary || !column.transformed)
      .map((column) => {
        const value = column.read(values);
        return { column, value, canonical: column.cast(value), exact: true, by: 'server' as const };
      });
    return [
      { type: 'create', rowClasses: exactRowClass(acting.caller.registry, table), assignments },
    ];
  });
}

/** The many-to-many links that a save changes, by the row whose list changed. */
export function linksOf(writer: ActingWriter, subjects: readonly Subject[]): Map<Subject, Link[]> {
  const links = new Map<Subject, Link[]>();
  for (const junction of subjects) {
    const { metadata, parentSubject: parent } = junction;
    // The links of a row that is being removed go with it.
    if (!metadata.isJunction || !writer.protection.guardsLinks(metadata) || parent!.mustBeRemoved)
      continue;
    const link = linkOf(writer, junction, parent!);
    getOrCreate(links, parent!, (): Link[] => []).push(link);
    // A new row cannot be asked what its `links` demand, so its own create answers for the link.
    const seen = link.created && mirrored(link);
    const other = junction.changeMaps
      .map(({ value }): unknown => value)
      .find((row) => isSubject(row) && row.entity === link.created);
    if (!seen || !isSubject(other)) continue;
    const resource = writer.acting.caller.registry.resourceOf(other.metadata.target);
    if (resource?.links.has(seen.relation.path))
      getOrCreate(links, other, (): Link[] => []).push(seen);
  }
  return links;
}
