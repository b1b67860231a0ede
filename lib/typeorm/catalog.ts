import type { DataSource, EntityMetadata } from 'typeorm';
import type { Column, Relation, Table } from '../condition/schema.js';
import { configError } from '../support/errors.js';
import { getOrCreate } from '../support/objects.js';
import type { ColumnMetadata, RelationMetadata } from './internals.js';
import type { Dialect } from './sql/dialect.js';

/** The SQL behind a `@VirtualColumn`, as it was before it was given its markers. */
export const virtualQueries = new WeakMap<ColumnMetadata, (alias: string) => string>();

/** Finds, in one data source, the tables and columns that the rules speak of. */
export class Catalog {
  readonly entities: readonly EntityMetadata[];
  private readonly byTarget: ReadonlyMap<unknown, EntityMetadata>;
  private readonly positions: ReadonlyMap<EntityMetadata, number>;
  private readonly columns = new WeakMap<Column, ColumnMetadata>();

  constructor(
    readonly dataSource: DataSource,
    readonly dialect: Dialect,
    /** False for a rehearsal, which must keep nobody waiting. */
    readonly takesLocks = true,
  ) {
    this.entities = dataSource.entityMetadatas;
    this.positions = new Map(this.entities.map((metadata, position) => [metadata, position]));
    this.byTarget = new Map(this.entities.map((metadata) => [metadata.target, metadata]));
  }

  positionOf(metadata: EntityMetadata): number {
    return this.positions.get(metadata) ?? -1;
  }

  has(table: Table): boolean {
    return this.byTarget.has(table.target);
  }

  entityMetadata(table: Table): EntityMetadata {
    const metadata = this.byTarget.get(table.target);
    if (metadata) return metadata;
    throw configError(
      `A rule reads ${table.name}, which is not an entity of this data source. Add it to the data source.`,
    );
  }

  columnMetadata(column: Column): ColumnMetadata {
    return getOrCreate(this.columns, column, () =>
      this.entityMetadata(column.table).columns.find(
        ({ propertyPath }) => propertyPath === column.path,
      )!,
    );
  }

  relationMetadata(relation: Relation): RelationMetadata {
    return this.entityMetadata(relation.table).findRelationWithPropertyPath(relation.path)!;
  }

  escape(name: string): string {
    return this.dataSource.driver.escape(name);
  }

  tableSql({ tablePath }: EntityMetadata): string {
    return tablePath
      .split('.')
      .map((part) => part && this.escape(part))
      .join('.');
  }

  /** `alias` is quoted already. */
  columnSql(column: ColumnMetadata, alias: string): string {
    const query = column.isVirtualProperty
      ? (virtualQueries.get(column) ?? column.query)
      : undefined;
    return query ? `(${query(alias)})` : `${alias}.${this.escape(column.databaseName)}`;
  }
}
