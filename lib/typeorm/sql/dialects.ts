import type { DataSource, EntityMetadata } from 'typeorm';
import { configError } from '../../support/errors.js';
import type { Dialect } from './dialect.js';
import { mysqlWith } from './mysql.js';
import { postgres } from './postgres.js';
import { sqlite } from './sqlite.js';

/** By TypeORM's `type`. */
export const DIALECTS: Readonly<Record<string, (dataSource: DataSource) => Dialect>> = {
  postgres: () => postgres,
  mysql: mysqlWith,
  mariadb: mysqlWith,
  sqljs: () => sqlite,
  'better-sqlite3': () => sqlite,
};

/** The dialect of the data source that maps `resource`, without asking its server. */
export function dialectOf(dataSource: DataSource, resource: EntityMetadata): Dialect {
  const { type } = dataSource.options;
  if (Object.hasOwn(DIALECTS, type)) return DIALECTS[type](dataSource);
  throw configError(
    `${resource.name} is in a data source of type "${type}", which cannot be protected. The supported types are ${Object.keys(DIALECTS).join(', ')}.`,
  );
}
