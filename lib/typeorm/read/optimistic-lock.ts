import { OptimisticLockVersionMismatchError } from 'typeorm';
import { keyOf } from '../../access/decision/row-store.js';
import { concealedFields, type RowVisibility } from '../../access/decision/view.js';
import { originOf } from '../../condition/origin.js';
import type { SelectBuilder } from '../internals.js';
import type { Protection } from '../protection.js';
import { SqlStore } from '../sql-store.js';

/** TypeORM compares an optimistic lock with the entity's own version, which may be hidden. */
export async function getOneLocked(
  protection: Protection,
  builder: SelectBuilder,
  getOne: () => Promise<object | null>,
): Promise<object | null> {
  const { expressionMap } = builder;
  const { lockVersion: expected, mainAlias } = expressionMap;
  const { metadata } = mainAlias!;
  expressionMap.lockVersion = undefined;
  const entity = await getOne().finally(() => (expressionMap.lockVersion = expected));
  if (!entity) return entity;
  const column = (
    typeof expected === 'number' ? metadata.versionColumn : metadata.updateDateColumn
  )!;
  const { table, visibility } = originOf(entity) ?? {
    table: protection.tableOf(metadata),
    visibility: undefined,
  };
  const withheld = visibility ? concealedFields(visibility as RowVisibility) : [];
  const key = withheld.some(({ name }) => name === column.propertyPath)
    ? keyOf(table.primary, entity)
    : undefined;
  const [stored] = key
    ? await new SqlStore(protection, builder.queryRunner).load({
        table,
        columns: table.primary,
        keys: [key],
      })
    : [entity];
  const actual = column.getEntityValue(stored ?? {}) as number | Date;
  if (Number(actual) === Number(expected)) return entity;
  throw new OptimisticLockVersionMismatchError(
    metadata.name,
    expected!,
    key ? ('hidden' as never) : actual,
  );
}
