import type { Table } from '../../condition/schema.js';
import { getOrCreate } from '../../support/objects.js';
import { typeName } from '../column-types.js';
import { type Alias, type ColumnMetadata, type Join, type SelectBuilder } from '../internals.js';
import type { Dialect } from '../sql/dialect.js';
import type { ColumnReference } from '../sql/parser/outline.js';
import { parseFragment } from '../sql/parser/parsed-sql.js';
import { findStoredColumn } from '../statement/column-uses.js';

const wholeSelections = new WeakMap<Table, ReadonlySet<string>>();

/** The fields that a query loads for one alias. */
export function selectedFields(
  builder: SelectBuilder,
  { name, metadata }: Alias,
  table: Table,
): ReadonlySet<string> {
  const { selects } = builder.expressionMap;
  const fieldsOf = (test: (column: ColumnMetadata) => boolean): Set<string> =>
    new Set(
      metadata.columns
        .filter(test)
        .map(({ propertyPath }) => table.columns.get(propertyPath)!.field),
    );
  const whole = selects.some(({ selection }) => selection === name);
  const prefix = `${name}.`;
  const named = selects
    .filter(({ selection }) => selection.startsWith(prefix))
    .map(({ selection }) => selection.slice(prefix.length));
  if (whole && named.length === 0)
    return getOrCreate(wholeSelections, table, () => fieldsOf(({ isSelect }) => isSelect));
  return fieldsOf(
    ({ isSelect, propertyPath }) => (whole && isSelect) || named.includes(propertyPath),
  );
}

/** Whether SQL may read an alias: by its name, or by a column of it that stands alone. */
function mayRead(dialect: Dialect, sql: string, { name, metadata }: Alias): boolean {
  const { stop, columns } = parseFragment(sql, dialect.name).outline;
  const isOwn = ({ parts }: ColumnReference): boolean =>
    parts.some((part) => part.name === name.toLowerCase()) ||
    (parts.length === 1 && findStoredColumn(metadata, parts[0].name) !== undefined);
  return stop !== undefined || columns.some(isOwn);
}

/** Whether the query's own conditions may have left out some of a join's rows. */
export function isNarrowed(dialect: Dialect, builder: SelectBuilder, join: Join): boolean {
  const { joinAttributes, wheres, limit, offset, havings, groupBys, selectDistinctOn } =
    builder.expressionMap;
  const softDelete = `${join.alias.name}.${join.alias.metadata.deleteDateColumn?.propertyName} IS NULL`;
  if (
    (join.condition && join.condition !== softDelete) ||
    (limit ?? offset) !== undefined ||
    havings.length + groupBys.length + selectDistinctOn.length > 0
  )
    return true;
  const conditions = joinAttributes.map((other) =>
    other !== join && other.direction === 'INNER' ? (other.condition ?? '') : '',
  );
  if (wheres.length > 0) conditions.push(builder.createWhereClausesExpression(wheres));
  const below = joinAttributes.filter(({ parentAlias }) => parentAlias === join.alias.name);
  return (
    conditions.some((sql) => sql !== '' && mayRead(dialect, sql, join.alias)) ||
    below.some((child) => child.direction === 'INNER' || isNarrowed(dialect, builder, child))
  );
}

/** TypeORM selects some types through a function, such as ST_AsText. This does the same to other SQL. */
export function selectionForm(
  builder: SelectBuilder,
  { name, metadata }: Alias,
  column: ColumnMetadata,
): ((sql: string) => string) | undefined {
  const { spatialTypes } = builder.dataSource.driver;
  if (!spatialTypes.includes(column.type) && !typeName(column).includes('json')) return undefined;
  const plain = `(${builder.escape(name)}.${builder.escape(column.databaseName)}`;
  const found = builder
    .buildEscapedEntityColumnSelects(name, metadata)
    .find(({ selection }) => /^\w+\(/.test(selection) && selection.includes(plain));
  return found && ((sql) => found.selection.replace(plain, () => `(${sql}`));
}
