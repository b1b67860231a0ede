import type { Relation } from '../../condition/schema.js';
import type { Catalog } from '../catalog.js';
import type { ColumnMetadata, RelationMetadata } from '../internals.js';

/** A column of a row, and the one that equals it among the related rows. */
export interface KeyPair {
  readonly near: ColumnMetadata;
  readonly far: ColumnMetadata;
  /** `far`, as the subquery writes it. */
  readonly sql: string;
}

/** The FROM clause of a subquery over a relation, and the keys that tie it to a row. */
export interface RelatedRows {
  readonly from: string;
  readonly keys: readonly KeyPair[];
}

/** The junction's columns that point at the relation's own side, then those that point at the other. */
export function sidesOf(relation: RelationMetadata): ColumnMetadata[][] {
  // An inverse side is told of the junction only if its owner names it back.
  const { ownerColumns, inverseColumns } =
    relation.junctionEntityMetadata ?? relation.inverseRelation!.junctionEntityMetadata!;
  return relation.isOwning ? [ownerColumns, inverseColumns] : [inverseColumns, ownerColumns];
}

/** The keys of a row that these columns, of the table with this alias, point at. */
export function keysFrom(
  catalog: Catalog,
  columns: readonly ColumnMetadata[],
  alias: string,
): KeyPair[] {
  return columns.map((far) => ({
    near: far.referencedColumn!,
    far,
    sql: catalog.columnSql(far, alias),
  }));
}

/** As in TypeORM's joins, the joined table is on the left, where SQLite takes the collation from. */
export function matching(catalog: Catalog, keys: readonly KeyPair[], alias: string): string[] {
  return keys.map(({ near, sql }) => `${sql} = ${catalog.columnSql(near, alias)}`);
}

/** `alias` is that of the relation's target. A junction table gets its own from `linkAlias`. */
export function relatedRows(
  catalog: Catalog,
  relation: Relation,
  alias: string,
  linkAlias: () => string,
): RelatedRows {
  const from = `${catalog.tableSql(catalog.entityMetadata(relation.target))} ${alias}`;
  const keysTo = (columns: readonly ColumnMetadata[]): KeyPair[] =>
    columns.map((near) => {
      const far = near.referencedColumn!;
      return { near, far, sql: catalog.columnSql(far, alias) };
    });
  if (relation.keys.length > 0)
    return { from, keys: keysTo(relation.keys.map(({ own }) => catalog.columnMetadata(own))) };
  if (!relation.manyToMany) {
    const { joinColumns } = catalog.relationMetadata(relation).inverseRelation!;
    return { from, keys: keysFrom(catalog, joinColumns, alias) };
  }
  const link = linkAlias();
  const [near, far] = sidesOf(catalog.relationMetadata(relation));
  const on = matching(catalog, keysTo(far), link).join(' AND ');
  return {
    from: `${from} INNER JOIN ${catalog.tableSql(near[0].entityMetadata)} ${link} ON ${on}`,
    keys: keysFrom(catalog, near, link),
  };
}

/** IN would compare by the other column's collation. */
export function areComparable(keys: RelatedRows['keys']): boolean {
  return keys.every(({ near, far }) => near.collation === far.collation && !near.isArray);
}
