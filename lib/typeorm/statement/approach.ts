// How the app's own conditions come to a table's rows. A wrong guess at an index costs only time.
import type { EntityMetadata } from 'typeorm';
import { hasFewValues } from '../../condition/schema.js';
import { valueTypeOf } from '../column-types.js';
import type { ColumnMetadata } from '../internals.js';
import type { Protection } from '../protection.js';
import { indexesOf, uniqueKeys } from '../sql/indexes.js';
import { getColumnName, getQualifier } from '../sql/parser/names.js';
import type { Equality, TableUse } from '../sql/parser/outline.js';
import { containsRange } from '../sql/parser/parsed-sql.js';
import type { Approach } from '../sql/search.js';
import type { StatementText } from './statement-text.js';

/** A table that conditions may name. */
interface Named {
  readonly alias: string;
  readonly metadata: EntityMetadata;
}

/** The columns that stand beside `=` or before IN, leaving out those that join these tables. */
function comparedColumns(
  equalities: readonly Equality[],
  { alias, metadata }: Named,
  tables: readonly Named[],
): Set<string> {
  const names = equalities.flatMap(({ column, otherColumn }) => {
    const joined = otherColumn && getQualifier(otherColumn);
    const isOwn = (getQualifier(column) ?? alias) === alias;
    return isOwn && !tables.some((table) => table.alias === joined) ? [getColumnName(column)] : [];
  });
  const isNamed = ({ databaseName, propertyName }: ColumnMetadata): boolean =>
    names.includes(databaseName.toLowerCase()) || names.includes(propertyName.toLowerCase());
  return new Set(metadata.columns.filter(isNamed).map(({ databaseName }) => databaseName));
}

/** What the equalities of a WHERE clause do for the tables of its statement. */
export function approachOf(
  where: readonly Equality[],
  tables: readonly Named[],
  isLimited: boolean,
): Approach {
  let approach: Approach = isLimited ? 'limit' : 'all';
  for (const table of tables) {
    const compared = comparedColumns(where, table, tables);
    const isCompared = ({ databaseName }: ColumnMetadata): boolean => compared.has(databaseName);
    if (uniqueKeys(table.metadata).some((key) => key.length > 0 && key.every(isCompared)))
      return 'key';
    const narrows = ([first]: ColumnMetadata[]): boolean =>
      first !== undefined && isCompared(first) && !hasFewValues({ type: valueTypeOf(first) });
    if (indexesOf(table.metadata).some(narrows)) approach = 'index';
  }
  return approach;
}

/** Whether an outer join could stand NULLs in for the table, or for a query that it is part of. */
function mayBeOuterJoined(text: StatementText, use: TableUse): boolean {
  const leftJoinLimit = text.outline.ctes.length > 0 ? Infinity : use.name.start;
  return text.findOuterJoin('right') < Infinity || text.findOuterJoin('left') < leftJoinLimit;
}

/** How a statement comes to the rows of a table that it reads. */
export function approachTo(protection: Protection, text: StatementText, use: TableUse): Approach {
  const { selects, tables, equalities } = text.outline;
  // On MySQL, a subquery would not see what the locking read around it sees.
  const isLocking = text.dialect === 'mysql' && selects.some(({ locks }) => locks.length > 0);
  // MariaDB can lose the rows of an outer join whose other side it makes a semi-join of.
  if (!use.select || mayBeOuterJoined(text, use) || isLocking) return 'key';
  const named = tables.flatMap(({ select, parts, alias }) => {
    const { name } = parts[parts.length - 1];
    const metadata =
      select === use.select &&
      protection.entities.find(({ tableName }) => tableName.toLowerCase() === name);
    return metadata ? { metadata, alias: alias?.name ?? name } : [];
  });
  const { where } = use.select;
  const inWhere = equalities.filter(({ column }) => where && containsRange(where, column));
  const isLimited = selects.some(({ limit }) => limit);
  return approachOf(inWhere, named, isLimited);
}
