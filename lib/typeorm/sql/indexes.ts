// What an entity declares of its table's indexes and constraints. The database may have more.
import type { EntityMetadata } from 'typeorm';
import { isMysql, type ColumnMetadata } from '../internals.js';

/** The sets of columns that an entity declares to be unique among all its rows. */
export function uniqueKeys({
  primaryColumns,
  uniques,
  indices,
}: EntityMetadata): ColumnMetadata[][] {
  const declared = [...uniques, ...indices.filter(({ isUnique, where }) => isUnique && !where)];
  return [primaryColumns, ...declared.map(({ columns }) => columns)];
}

/** The columns of each index, in order. MySQL also makes one for every foreign key. */
export function indexesOf(metadata: EntityMetadata): ColumnMetadata[][] {
  const implied = isMysql(metadata.dataSource) ? metadata.foreignKeys : [];
  return [
    ...uniqueKeys(metadata),
    ...[...metadata.indices, ...implied].map(({ columns }) => columns),
  ];
}

export function leadsIndex(column: ColumnMetadata, metadata = column.entityMetadata): boolean {
  return indexesOf(metadata).some(([first]) => first === column);
}

/** Whether the table is made from the entity, so that the keys which that declares really hold. */
export function isAsDeclared({ tableType, synchronize }: EntityMetadata): boolean {
  return tableType !== 'view' && synchronize;
}

export function isUnindexed(metadata: EntityMetadata, column: ColumnMetadata): boolean {
  const holdsIt = (columns: ColumnMetadata[]): boolean =>
    columns.some(({ databaseName }) => databaseName === column.databaseName);
  return isAsDeclared(metadata) && !column.isVirtualProperty && !indexesOf(metadata).some(holdsIt);
}
