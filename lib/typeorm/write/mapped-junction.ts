// TypeORM gives the table of a `@JoinTable` metadata of its own, even if an entity maps that table
// too. A write through that metadata is translated into the same write on the entity.
import type { EntityMetadata, InsertResult, QueryResult, UpdateResult } from 'typeorm';
import { rowClassesOf } from '../../access/ruling/row-classes.js';
import { prepareWrite } from '../../access/write/plan-write.js';
import { isObject, listOf } from '../../support/objects.js';
import type { Builder, ChangeBuilder, ColumnMetadata, InsertBuilder } from '../internals.js';
import { refuseStatement } from '../raw-guard.js';
import { assignUnknown } from './assignments.js';
import { executeChange } from './execute-change.js';
import { executeInsert } from './execute-insert.js';
import type { Strictness } from './row-changes.js';
import { runChecked } from './run-checked.js';
import { sentBy } from './sent-values.js';
import { notifierOf, type ActingWriter } from './writer.js';

/** The column of `entity` that maps a column of its junction table. */
export function getMappedColumn(
  { acting }: Pick<ActingWriter, 'acting'>,
  entity: EntityMetadata,
  { databaseName }: ColumnMetadata,
): ColumnMetadata {
  const column = entity.findColumnWithDatabaseName(databaseName);
  if (column) return column;
  throw refuseStatement(
    acting,
    entity,
    `${entity.name} maps a junction table but not its column ${databaseName}, so its rules cannot be applied to a link. Add that column to the entity.`,
  );
}

/** Asks the scope resolvers for all that adding or removing a row of `entity` as a link may need. */
export async function prepareJunctionEntity(
  { protection, acting }: Omit<ActingWriter, 'runner'>,
  entity: EntityMetadata,
): Promise<void> {
  const table = protection.tableOf(entity, acting);
  const rowClasses = rowClassesOf(acting.caller.registry, table);
  const assignments = [...table.columns.values()].map((column) =>
    assignUnknown(column, undefined, 'caller'),
  );
  for (const type of ['create', 'delete'] as const)
    await prepareWrite(acting.caller, acting.frame, { type, rowClasses, assignments });
}

/** A copy of a builder on a junction's metadata, which sends the same statement through `entity`. */
export function retargetBuilder(
  writer: ActingWriter,
  builder: Builder,
  entity: EntityMetadata,
): Builder {
  const { mainAlias, queryType, valuesSet, wheres, returning } = builder.expressionMap;
  const junction = mainAlias!.metadata;
  const table = writer.protection.tableOf(entity, writer.acting);
  const mapColumn = (column: ColumnMetadata): ColumnMetadata =>
    getMappedColumn(writer, entity, column);
  const mapValues = (junctionValues: object): object => {
    const values = {};
    for (const column of junction.columns) {
      const stored: unknown = column.getEntityValue(junctionValues);
      if (stored === undefined) continue;
      const mapped = mapColumn(column);
      // A junction's columns have no transformer, so its values are in their stored form.
      const value = listOf(typeof stored === 'function' ? [] : mapped.transformer).reduceRight(
        (current, transformer): unknown => transformer.from(current),
        stored,
      );
      sentBy(writer).set(mapped, value, stored);
      table.columns.get(mapped.propertyPath)!.write(values, value);
    }
    return values;
  };

  const copy = builder.clone();
  const { expressionMap } = copy;
  if (wheres.length > 0) {
    const criteria = copy.createWhereClausesExpression(wheres);
    const condition = copy.replacePropertyNamesForTheWholeQuery(criteria);
    expressionMap.wheres = [{ type: 'simple', condition }];
  }
  if (Array.isArray(returning))
    expressionMap.returning = returning
      .flatMap((path) => junction.findColumnsWithPropertyPath(path))
      .map((column) => mapColumn(column).propertyPath);
  if (isObject(valuesSet))
    expressionMap.valuesSet = Array.isArray(valuesSet)
      ? valuesSet.map(mapValues)
      : mapValues(valuesSet);
  if (queryType === 'insert') {
    const columns = (builder as InsertBuilder).getInsertedColumns().map(mapColumn);
    expressionMap.insertColumns = columns.map(({ propertyPath }) => propertyPath);
    // TypeORM lists the columns in the order of the metadata, whatever the order of the SELECT.
    const listed = entity.columns.filter((column) => columns.includes(column));
    if (expressionMap.insertFromSelect && listed.some((column, index) => column !== columns[index]))
      throw refuseStatement(
        writer.acting,
        entity,
        `This INSERT … SELECT names the table of ${entity.name} as a junction, whose columns are in another order. Pass the class ${entity.name} to into().`,
      );
  }
  expressionMap.mainAlias!.metadata = entity;
  Object.assign(expressionMap, { callListeners: false, updateEntity: false, whereEntities: [] });
  return copy;
}

/** The whole of `execute()` for a write to a table with rules, which `builder` may name as a junction. */
export async function executeOnEntity(
  writer: ActingWriter,
  builder: Builder,
  strictness: Strictness,
): Promise<unknown> {
  const execute = (target: Builder): Promise<InsertResult | UpdateResult> =>
    target.expressionMap.queryType === 'insert'
      ? executeInsert(writer, target as InsertBuilder)
      : executeChange(writer, target as ChangeBuilder, strictness);
  const entity = writer.protection.getJunctionEntity(builder.expressionMap.mainAlias!.metadata);
  if (!entity) return execute(builder);

  const notify = notifierOf(writer, builder);
  await notify?.('Before');
  const write = async (): Promise<QueryResult> => {
    const { raw, affected } = (await execute(
      retargetBuilder(writer, builder, entity),
    )) as UpdateResult;
    return { raw: raw as unknown, records: Array.isArray(raw) ? raw : [], affected };
  };
  const result = await runChecked({ ...writer, sideWrites: undefined }, builder.clone(), [], write);
  await notify?.('After');
  return result;
}
