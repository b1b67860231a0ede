// An entity can declare a foreign key that its table lacks, so the database is asked.
import type { DataSource, EntityMetadata } from 'typeorm';
import type { Relation } from '../../condition/schema.js';
import type { Catalog } from '../catalog.js';
import type { ColumnMetadata } from '../internals.js';
import type { Dialect } from './dialect.js';

interface StoredKey {
  /** NULL where the table's name alone finds it. */
  readonly home: string | null;
  readonly own: string;
  readonly names: string;
  readonly target: string;
}

/** The foreign keys that hold for every row, at every moment. */
const STORED_KEYS: Readonly<Record<Dialect['name'], string>> = {
  postgres: `SELECT CASE WHEN NOT pg_catalog.pg_table_is_visible(t.oid) OR s.nspname = $1 THEN s.nspname END AS home, t.relname AS own, r.relname AS target,
    (SELECT string_agg(a.attname, ',' ORDER BY array_position(k.conkey, a.attnum)) FROM pg_catalog.pg_attribute a WHERE a.attrelid = t.oid AND a.attnum = ANY(k.conkey)) AS names
    FROM pg_catalog.pg_constraint k JOIN pg_catalog.pg_class t ON t.oid = k.conrelid JOIN pg_catalog.pg_class r ON r.oid = k.confrelid JOIN pg_catalog.pg_namespace s ON s.oid = t.relnamespace
    WHERE k.contype = 'f' AND k.convalidated AND NOT k.condeferrable AND t.relname = ANY($2)`,
  mysql: `SELECT NULL AS home, table_name AS own, referenced_table_name AS target, GROUP_CONCAT(column_name ORDER BY ordinal_position) AS names
    FROM information_schema.key_column_usage WHERE table_schema = DATABASE() AND referenced_table_name IS NOT NULL GROUP BY table_name, constraint_name, referenced_table_name`,
  sqlite: `SELECT NULL AS home, t.name AS own, k."table" AS target, group_concat(k."from") AS names
    FROM sqlite_master t, pragma_foreign_key_list(t.name) k, pragma_foreign_keys p WHERE t.type = 'table' AND p.foreign_keys = 1 GROUP BY t.name, k.id`,
};

const confirmed = new WeakSet<EntityMetadata['foreignKeys'][number]>();

/** Notes which of the declared foreign keys the database has. Until then, none counts. */
export async function confirmForeignKeys(
  dataSource: DataSource,
  dialect: Dialect['name'],
): Promise<void> {
  const entities = dataSource.entityMetadatas.filter(({ foreignKeys }) => foreignKeys.length > 0);
  if (entities.length === 0) return;
  const { schema = '' } = dataSource.options as { schema?: string };
  const parameters = [schema, entities.map(({ tableName }) => tableName)];
  const stored = await dataSource
    .query<StoredKey[]>(STORED_KEYS[dialect], dialect === 'postgres' ? parameters : [])
    // A user who may not read the catalog only gets slower filters.
    .catch((): StoredKey[] => []);
  const known = new Set(
    stored.map(({ home, own, names, target }) =>
      [home ? `${home}.${own}` : own, names, target].join(),
    ),
  );
  for (const { tablePath, foreignKeys } of entities) {
    for (const key of foreignKeys) {
      const text = [tablePath, key.columnNames, key.referencedEntityMetadata.tableName].join();
      if (!key.deferrable && known.has(text)) confirmed.add(key);
    }
  }
}

/** Whether the database sees to it that these columns point at a row. */
export function isConstrained(
  { foreignKeys }: EntityMetadata,
  columns: readonly ColumnMetadata[],
): boolean {
  const names = String(columns.map(({ databaseName }) => databaseName));
  return foreignKeys.some((key) => confirmed.has(key) && String(key.columnNames) === names);
}

/** Whether a row's own columns hold the key of a parent that is there, and compare as that key does. */
export function carriesKey(catalog: Catalog, { table, keys }: Relation): boolean {
  const columns = keys.map(({ own }) => catalog.columnMetadata(own));
  return (
    keys.length > 0 &&
    !keys.some(({ own }) => own.loose) &&
    isConstrained(catalog.entityMetadata(table), columns)
  );
}
