import { realpathSync } from 'node:fs';
import type { DataSource, EntityMetadata } from 'typeorm';
import type { Registry } from '../../resource/registry.js';
import { getOrCreate } from '../../support/objects.js';
import { defaultSchemaOf, getServerAddress, isMysql } from '../internals.js';
import type { Protection } from '../protection.js';
import type { StoredTable } from '../sql/session.js';
import { buildNamePattern, splitName } from '../sql/table-names.js';
import { Inheritance } from './inheritance.js';

/** The table of a protected entity. It holds no metadata, so a destroyed data source is collected. */
export interface ProtectedTable extends Pick<EntityMetadata, 'name' | 'target'> {
  readonly tableName: string;
  /** The columns that every load of the entity selects, in lower case. */
  readonly columnNames: readonly string[];
  /** Whether the entity declares no schema, so that each tenant's schema may have such a table. */
  readonly isPortable: boolean;
  /** The server address for each result of `getLocation` at which a data source maps the entity. */
  readonly locations: Map<string, string>;
  /** False in report mode. */
  isEnforced: boolean;
}

/**
 * Identifies a schema on a server: `database/schema` on PostgreSQL, the database on MySQL, and the
 * file on SQLite. Without `schema`, it is the default of a new connection. Empty for SQLite in memory.
 */
export function getLocation(dataSource: DataSource, schema?: string): string {
  const { database = '' } = dataSource.driver;
  if (dataSource.options.type === 'postgres')
    return `${database}/${schema ?? defaultSchemaOf(dataSource)}`;
  if (isMysql(dataSource)) return (schema ?? database).toLowerCase();
  try {
    const file = schema ?? (dataSource.options.type === 'sqljs' ? '' : database);
    return file && realpathSync(file);
  } catch {
    return '';
  }
}

const indexes = new WeakMap<Registry, ProtectedTables>();

/** The protected tables of one app, across all of its data sources. */
export class ProtectedTables {
  /** Whether the `dataSources` option includes a data source. */
  coversDataSource: (dataSource: DataSource) => boolean = () => true;
  readonly inheritance = new Inheritance();
  private readonly byName = new Map<string, Map<unknown, ProtectedTable>>();
  private readonly postgresDatabases = new Set<string | undefined>();
  private readonly added = new WeakSet<Protection>();
  private pattern?: RegExp;

  static of(registry: Registry): ProtectedTables {
    return getOrCreate(indexes, registry, () => new ProtectedTables());
  }

  /** Records the tables that `protection` guards or reports on. A repeated call does nothing. */
  add(protection: Protection): void {
    if (this.added.has(protection)) return;
    this.added.add(protection);
    const { dataSource, dialect, rehearsal } = protection;
    const address = getServerAddress(dataSource);
    const defaultLocation = getLocation(dataSource);
    if (dialect.name === 'postgres') this.postgresDatabases.add(dataSource.driver.database);
    for (const metadata of (rehearsal ?? protection).names.protectedEntities) {
      const [schema, tableName] = (rehearsal ?? protection).names.getNameParts(metadata);
      const tables = getOrCreate(this.byName, tableName.toLowerCase(), () => {
        this.pattern = undefined;
        this.inheritance.addProtectedName(tableName);
        return new Map<unknown, ProtectedTable>();
      });
      const table = getOrCreate(tables, metadata.target, () => describeTable(metadata, tableName));
      table.isEnforced = protection.guards(metadata);
      const location = schema ? getLocation(dataSource, schema) : defaultLocation;
      if (location) table.locations.set(location, address);
    }
  }

  /** A quick test: false if `sql` cannot reach a protected table through `dataSource`. */
  mayBeReached(dataSource: DataSource, sql: string): boolean {
    // A partition can have any name, but PostgreSQL cannot read another database.
    if (dataSource.options.type === 'postgres')
      return this.postgresDatabases.has(dataSource.driver.database);
    this.pattern ??= new RegExp(buildNamePattern([...this.byName.keys()]), 'i');
    return this.pattern.test(sql);
  }

  hasName(tableName: string): boolean {
    return this.byName.has(tableName.toLowerCase());
  }

  /**
   * The protected tables that `parts` could name at `location`, by name and location alone.
   * `undefined` for `location` stands for any.
   */
  findCandidates(
    dataSource: DataSource,
    parts: readonly string[],
    location: string | undefined,
  ): ProtectedTable[] {
    const tables = this.byName.get(splitName(parts)[1].toLowerCase())?.values() ?? [];
    return [...tables].filter(
      (table) =>
        location === undefined ||
        table.locations.has(location) ||
        mayBeTenantCopy(dataSource, parts, table),
    );
  }

  /**
   * Returns the protected table that `stored` is, or is another tenant's copy of, and the reason
   * for a refusal. `parts` is the name by which the connection of `dataSource` found `stored`.
   */
  findOwner(
    dataSource: DataSource,
    parts: readonly string[],
    stored: StoredTable,
  ): { table: ProtectedTable; why: string } | undefined {
    const location = getLocation(dataSource, stored.schema);
    const columnNames = new Set(stored.columns.map((name) => name.toLowerCase()));
    for (const table of this.findCandidates(dataSource, parts, location)) {
      // SQLite, and MySQL under lower_case_table_names, store a name in lower case.
      if (![table.tableName, table.tableName.toLowerCase()].includes(stored.name)) continue;
      const hasColumns = table.columnNames.every((name) => columnNames.has(name));
      // A proxy or a replica has another address, and so has an unrelated server. The columns decide.
      const address = table.locations.get(location);
      if (address !== undefined && (hasColumns || address === getServerAddress(dataSource))) {
        const why = `it is the table of ${table.name} in another data source. Use that data source`;
        return { table, why };
      }
      if (hasColumns && mayBeTenantCopy(dataSource, parts, table)) {
        const why = `it has the name and the columns of ${table.name}, in a schema that this data source does not map. Use a data source for that schema`;
        return { table, why };
      }
    }
    return undefined;
  }
}

function describeTable(metadata: EntityMetadata, tableName: string): ProtectedTable {
  const { name, target, columns, givenTableName, tableMetadataArgs } = metadata;
  const { schema, database } = tableMetadataArgs;
  return {
    name,
    target,
    tableName,
    columnNames: columns
      .filter(({ isSelect, isVirtualProperty }) => isSelect && !isVirtualProperty)
      .map(({ databaseName }) => databaseName.toLowerCase()),
    isPortable: !(schema ?? database ?? givenTableName?.includes('.')),
    locations: new Map(),
    isEnforced: true,
  };
}

/** Whether `parts` could name a per-tenant copy of `table` that no entity of `dataSource` maps. */
function mayBeTenantCopy(
  dataSource: DataSource,
  parts: readonly string[],
  { isPortable, target }: ProtectedTable,
): boolean {
  const path = parts.join('.');
  const { entityMetadatas, options } = dataSource;
  return (
    isPortable &&
    (options.type === 'postgres' || entityMetadatas.some((each) => each.target === target)) &&
    !entityMetadatas.some((each) => each.tablePath === path && each.target !== target)
  );
}
