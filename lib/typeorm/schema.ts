import type { EntityMetadata, ValueTransformer } from 'typeorm';
import { casterFor, type Caster } from '../condition/cast.js';
import type { Column, Relation, Table, Value } from '../condition/schema.js';
import { propertyReader } from '../support/generated.js';
import {
  getOrCreate,
  isObject,
  listOf,
  readPath,
  type Bag,
  type Class,
} from '../support/objects.js';
import {
  designTypeOf,
  hasLooseCollation,
  isPadded,
  keyFormatOf,
  typeName,
  valueTypeOf,
} from './column-types.js';
import type { ColumnMetadata, RelationMetadata } from './internals.js';
import { describeList, itemMetadataOf, listFormatOf } from './list-columns.js';
import { isUnindexed } from './sql/indexes.js';
import { isSameValue, isStoredAsDefault } from './stored-values.js';

function managedBy(column: ColumnMetadata): Column['managed'] {
  const isBareDiscriminator = column.isDiscriminator && column.isVirtual;
  if (
    column.isNestedSetLeft ||
    column.isNestedSetRight ||
    column.isMaterializedPath ||
    isBareDiscriminator
  )
    return 'structure';
  if (column.isCreateDate) return 'created';
  if (column.isUpdateDate || column.isVersion || column.onUpdate) return 'updated';
  if (column.isDeleteDate) return 'deleted';
  if (column.isVirtualProperty || column.asExpression !== undefined) return 'derived';
  return column.isGenerated ? 'generated' : undefined;
}

/** Casts a value that has already been through the column's transformer. */
export function storedCaster(column: ColumnMetadata): Caster {
  const cast = casterFor(valueTypeOf(column), {
    enumValues: column.enum?.map(String),
    unsigned: column.unsigned,
    utc: column.utc,
    padded: isPadded(column),
  });
  const format = keyFormatOf(column);
  if (format) {
    return (value) => {
      const text = cast(isObject(value) ? format.codec?.encode(value) : value);
      return text === undefined ? undefined : format.print(String(text));
    };
  }
  // MySQL has no boolean of its own, so entities often keep one in a tinyint.
  if (typeName(column) !== 'tinyint') return cast;
  return (value) => cast(typeof value === 'boolean' ? Number(value) : value);
}

function transformersOf(column: ColumnMetadata): readonly ValueTransformer[] {
  return listOf(
    column.transformer ?? (column.isVirtual ? column.referencedColumn?.transformer : undefined),
  );
}

/** As `storedCaster`, for a value that the driver has yet to turn into text. */
function plainCaster(column: ColumnMetadata): Caster {
  const cast = storedCaster(column);
  const codec = keyFormatOf(column)?.codec;
  return codec ? (value) => cast(attempt(() => codec.encode(value))) : cast;
}

function attempt<T>(work: () => T): T | undefined {
  try {
    return work();
  } catch {
    return undefined;
  }
}

function casterOf(column: ColumnMetadata): Column['cast'] {
  const cast = plainCaster(column);
  const transformers = transformersOf(column);
  if (transformers.length === 0) return (value) => (value === null ? null : cast(value));
  return (value) => {
    try {
      const stored = transformers.reduce(
        (current, transformer): unknown => transformer.to(current),
        value,
      );
      if (stored === null || stored === undefined)
        return value === null || stored === null ? null : undefined;
      return cast(stored);
    } catch {
      return value === null ? null : undefined;
    }
  };
}

function uncast(column: ColumnMetadata, value: Value | null): unknown {
  const type = valueTypeOf(column);
  const codec = keyFormatOf(column)?.codec;
  let stored: unknown = value;
  if (value === null) stored = null;
  else if (codec) stored = codec.decode(value as string);
  else if (type === 'timestamp') stored = new Date(value as number);
  else if (type === 'binary') stored = Buffer.from(value as string, 'hex');
  else if (type === 'enum')
    stored = column.enum?.find((member) => String(member) === value) ?? value;
  else if (typeof value === 'bigint' || ['bigint', 'int8'].includes(typeName(column)))
    stored = String(value);
  return transformersOf(column).reduceRight(
    (current, transformer): unknown => transformer.from(current),
    stored,
  );
}

function storedAt(relation: RelationMetadata): string[] {
  const name = relation.isLazy ? `__${relation.propertyName}__` : relation.propertyName;
  return [...(relation.embeddedMetadata?.parentPropertyNames ?? []), name];
}

/** TypeORM lets one side of a relation name the other without being named back. */
function inverseOf(relation: RelationMetadata): RelationMetadata | undefined {
  return (
    relation.inverseRelation ??
    relation.inverseEntityMetadata.relations.find((other) => other.inverseRelation === relation)
  );
}

function deleteActionOf(relation: RelationMetadata): Relation['onDelete'] {
  if (!relation.isWithJoinColumn || !relation.createForeignKeyConstraints) return undefined;
  const action = relation.onDelete?.toUpperCase().replace(/^DEFAULT/, 'SET DEFAULT');
  return (['CASCADE', 'SET NULL', 'SET DEFAULT'] as const).find((known) => known === action);
}

function readerOf(metadata: EntityMetadata, column: ColumnMetadata): Column['read'] {
  const { relationMetadata: relation, referencedColumn: referenced, propertyName } = column;
  if (column.isDiscriminator) {
    const classes = [metadata, ...metadata.childEntityMetadatas];
    return (record) =>
      classes.find(({ target }) => target === record.constructor)?.discriminatorValue ??
      (record as Bag)[propertyName];
  }
  const segments = [...(column.embeddedMetadata?.parentPropertyNames ?? []), propertyName];
  const readOwn: Column['read'] =
    segments.length === 1 ? propertyReader(propertyName) : (record) => readPath(record, segments);
  if (!relation || !referenced || metadata.isJunction) return readOwn;
  const relationPath = storedAt(relation);
  const isOwnProperty = propertyName !== relation.propertyName;
  // As when TypeORM saves, a related object counts for more than the key beside it.
  return (record) => {
    const related = readPath(record, relationPath);
    const isEntity =
      isObject(related) && !(related instanceof Date) && !ArrayBuffer.isView(related);
    const key: unknown = isEntity ? referenced.getEntityValue(related) : undefined;
    if (key !== undefined) return key;
    const own = isOwnProperty ? readOwn(record) : undefined;
    return own !== undefined || isEntity ? own : related;
  };
}

function describeColumn(table: Table, metadata: EntityMetadata, column: ColumnMetadata): Column {
  const relation = column.relationMetadata;
  const isBareKey =
    relation !== undefined && column.propertyName === relation.propertyName && !metadata.isJunction;
  const { referencedColumn: referenced } = column;
  const codec = keyFormatOf(column)?.codec;
  const format = listFormatOf(column);
  return {
    table,
    path: column.propertyPath,
    field: isBareKey ? relation.propertyPath : column.propertyPath,
    type: valueTypeOf(column),
    nullable: column.isNullable,
    primary: column.isPrimary,
    unindexed: isUnindexed(metadata, column),
    enumValues: valueTypeOf(column) === 'enum' ? column.enum?.map(String) : undefined,
    hasProperty: !column.isVirtual && !isBareKey,
    managed: managedBy(column),
    default: column.default,
    maskable: false,
    transformed: transformersOf(column).length > 0,
    truthy: typeName(column) === 'tinyint' && designTypeOf(column) === Boolean,
    loose:
      referenced !== undefined &&
      valueTypeOf(column) === 'text' &&
      !keyFormatOf(column) &&
      [column, referenced].some(hasLooseCollation),
    read: readerOf(metadata, column),
    write: (record, value) => {
      if (!isBareKey) return column.setEntityValue(record, value);
      const related =
        value === null ? null : ((relation.getEntityValue(record) as Bag | undefined) ?? {});
      if (related) column.referencedColumn!.setEntityValue(related, value);
      relation.setEntityValue(record, related);
    },
    cast: casterOf(column),
    castStored: plainCaster(column),
    uncast: (value) => uncast(column, value),
    isSameValue: (left, right) => isSameValue(column, left, right),
    isStoredAsDefault: (value) => isStoredAsDefault(column, value),
    parse: codec && ((id) => (typeof id === 'string' ? attempt(() => codec.decode(id)) : id)),
    list:
      format &&
      describeList(column, format, describeColumn(table, metadata, itemMetadataOf(column))),
  };
}

/** Describes to the rules the entities that are not `known`. One that several data sources hold is described once. */
export function describeTables(
  entities: readonly EntityMetadata[],
  known: ReadonlyMap<unknown, Table> = new Map(),
): Table[] {
  type Draft = { -readonly [K in keyof Table]: Table[K] };
  const drafts = new Map<unknown, { table: Draft; metadata: EntityMetadata }>();
  for (const metadata of entities.filter(({ target }) => !known.has(target))) {
    getOrCreate(drafts, metadata.target, () => {
      const columns = new Map<string, Column>();
      const embeddeds = new Set(metadata.allEmbeddeds.map((embedded) => embedded.propertyPath));
      const table: Draft = {
        name: metadata.name,
        target: metadata.target as Class | string,
        columns,
        relations: new Map(),
        embeddeds,
        embeddedClasses: metadata.allEmbeddeds.map(({ type }) => type),
        primary: [],
      };
      for (const column of metadata.columns)
        columns.set(column.propertyPath, describeColumn(table, metadata, column));
      table.primary = metadata.primaryColumns.map((column) => columns.get(column.propertyPath)!);
      table.deleteDate =
        metadata.deleteDateColumn && columns.get(metadata.deleteDateColumn.propertyPath);
      return { table, metadata };
    });
  }
  const tableOf = (metadata: EntityMetadata): Table =>
    known.get(metadata.target) ?? drafts.get(metadata.target)!.table;
  const columnOf = (metadata: EntityMetadata, column: ColumnMetadata): Column =>
    tableOf(metadata).columns.get(column.propertyPath)!;

  for (const { table, metadata } of drafts.values()) {
    table.relations = new Map(
      metadata.relations.map((relation): [string, Relation] => [
        relation.propertyPath,
        {
          table,
          path: relation.propertyPath,
          target: tableOf(relation.inverseEntityMetadata),
          many: relation.isOneToMany || relation.isManyToMany,
          keys: (relation.isWithJoinColumn ? relation.joinColumns : []).map((column) => ({
            own: columnOf(metadata, column),
            referenced: columnOf(relation.inverseEntityMetadata, column.referencedColumn!),
          })),
          manyToMany: relation.isManyToMany,
          inversePath: inverseOf(relation)?.propertyPath,
          onDelete: deleteActionOf(relation),
          unjoinable: !relation.isOwning && !relation.inverseRelation?.isOwning,
          storedAt: storedAt(relation),
          idProperties: metadata.relationIds
            .filter((id) => id.relation === relation)
            .map((id) => id.propertyName),
        },
      ]),
    );
    if (!metadata.discriminatorColumn) continue;
    const family = entities.filter(
      (other) => other.discriminatorColumn && other.tablePath === metadata.tablePath,
    );
    const isBelow = (child: EntityMetadata, base: EntityMetadata): boolean =>
      Object.prototype.isPrototypeOf.call(base.target, child.target);
    const ancestors = family
      .filter((other) => isBelow(metadata, other))
      .sort((a, b) => (isBelow(a, b) ? -1 : 1));
    table.inheritance = {
      column: columnOf(metadata, metadata.discriminatorColumn),
      value:
        columnOf(metadata, metadata.discriminatorColumn).cast(metadata.discriminatorValue) ??
        String(metadata.discriminatorValue),
      parent: ancestors[0] && tableOf(ancestors[0]),
      descendants: [...new Set(family.filter((other) => isBelow(other, metadata)).map(tableOf))],
    };
  }
  return [...drafts.values()].map(({ table }) => table);
}
