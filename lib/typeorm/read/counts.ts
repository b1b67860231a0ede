import { currentFrame } from '../../access/decision/context.js';
import { viewOfTable } from '../../access/decision/view.js';
import {
  type Builder,
  type Patch,
  type RelationMetadata,
  type SelectBuilder,
} from '../internals.js';
import { Protection } from '../protection.js';
import { during } from '../statement/execution.js';

/** The one-to-many relation that a subquery counts, if TypeORM wrote it for a count operator. */
function countedRelation({ expressionMap }: Builder): RelationMetadata | undefined {
  const { mainAlias, selects, wheres } = expressionMap;
  if (!mainAlias?.hasMetadata || selects.length !== 1 || wheres.length !== 1) return undefined;
  const { condition } = wheres[0];
  if (selects[0].selection !== 'COUNT(*)' || typeof condition !== 'string') return undefined;
  const [, parent] = / = ([^.]+)\./.exec(condition) ?? [];
  const { tableName, manyToOneRelations } = mainAlias.metadata;
  const conditionOf = ({ joinColumns }: RelationMetadata): string =>
    joinColumns
      .map(
        ({ propertyName, referencedColumn }) =>
          `${tableName}.${propertyName} = ${parent}.${referencedColumn!.propertyName}`,
      )
      .join(' AND ');
  return manyToOneRelations.find((relation) => conditionOf(relation) === condition)
    ?.inverseRelation;
}

function limitsFields(protection: Protection, { expressionMap }: SelectBuilder): boolean {
  return expressionMap.aliases.some((alias) => {
    if (!alias.hasMetadata || !protection.guards(alias.metadata)) return false;
    // A scope resolver has yet to be asked, so they may be.
    if (protection.resolvesScopes) return true;
    const acting = protection.acting(alias.metadata);
    if (!acting) return false;
    const table = protection.tableOf(alias.metadata, acting);
    return viewOfTable(acting.caller, acting.frame, table).rules.length > 0;
  });
}

export const getSql: Patch<SelectBuilder, 'getSql'> = function (original) {
  const loading = this.expressionMap.subQuery ? countedRelation(this) : undefined;
  return loading ? during(this, { loading }, () => original.call(this)) : original.call(this);
};

// COUNT(DISTINCT id, salary) would skip every row on which the salary is hidden.
export const computeSelectedColumnExpressions: Patch<
  SelectBuilder,
  'computeSelectedColumnExpressions'
> = function (original) {
  const columns = original.call(this);
  const protection = Protection.of(this);
  if (!protection || currentFrame().system) return columns;
  const { name, metadata } = this.expressionMap.mainAlias!;
  const keys = metadata.primaryColumns.map((key) => protection.columnSql(key, this.escape(name)));
  const isByKey = keys.length > 0 && keys.every((key) => columns.includes(key));
  return isByKey && limitsFields(protection, this) ? keys : columns;
};
