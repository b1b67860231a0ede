// The schema of a session is PostgreSQL's search path, or MySQL's current database. Apps with a
// schema for each tenant change it for each request.
import type { DataSource, QueryRunner } from 'typeorm';
import { isMysql, type Runner } from '../internals.js';
import type { Protection } from '../protection.js';
import { Connection } from './connection.js';
import { sendInternalQuery } from './internal-query.js';
import { whileChecking, withConnectionLock } from './mutex.js';
import { Savepoint } from './savepoint.js';
import { configError } from '../../support/errors.js';

/** `null` on MySQL if no database is selected. */
export type SessionSchema = string | null;

const defaultSchemas = new WeakMap<DataSource, SessionSchema>();

async function readSchema(
  dataSource: DataSource,
  runner: Pick<Runner, 'query'>,
): Promise<SessionSchema> {
  const sql = isMysql(dataSource) ? 'SELECT DATABASE() AS search_path' : 'SHOW search_path';
  const [row] = await sendInternalQuery(runner, [sql, []]);
  return row.search_path as SessionSchema;
}

/** Reads the schema that the pool's connections have before any request changes it. */
export async function loadDefaultSchema(dataSource: DataSource): Promise<void> {
  defaultSchemas.set(dataSource, await readSchema(dataSource, dataSource));
}

/** `undefined` for a data source that boot did not see. */
export function getDefaultSchema(dataSource: DataSource): SessionSchema | undefined {
  return defaultSchemas.get(dataSource);
}

/** Updates `Connection.schema`. It sends a query only after a statement that may have changed the schema. */
export function refreshSchema(runner: QueryRunner): Promise<void> | undefined {
  const connection = Connection.find(runner);
  if (!connection?.isSchemaStale) return undefined;
  return readSchema(runner.dataSource, runner).then((schema) => {
    connection.schema = schema;
    connection.isSchemaStale = false;
  });
}

/**
 * Runs the checks and the statement of a write, and throws if they ran in different schemas. Only
 * the statement calls a `beforeQuery` subscriber, which may choose the schema.
 */
export function withStableSchema<T>(runner: QueryRunner, write: () => Promise<T>): Promise<T> {
  const { dataSource } = runner;
  const connection = Connection.find(runner);
  if (!connection || !dataSource.subscribers.some((it) => 'beforeQuery' in it)) return write();
  return readSchema(dataSource, runner).then(async (checkedSchema) => {
    const result = await write();
    await refreshSchema(runner);
    if (connection.schema === undefined || connection.schema === checkedSchema) return result;
    throw configError(
      'A beforeQuery subscriber changed the schema between the check of a write and the write, so the write was rolled back. Set the schema on a query runner or in a transaction, before the write.',
    );
  });
}

async function withSearchPath<T>(
  protection: Protection,
  runner: QueryRunner,
  searchPath: SessionSchema,
  read: () => Promise<T>,
): Promise<T> {
  const previous = await readSchema(protection.dataSource, runner);
  // Local to a transaction, so that it also holds behind a pooler and ends with any failure.
  const setSearchPath = (value: SessionSchema): Promise<unknown> =>
    sendInternalQuery(runner, ["SELECT pg_catalog.set_config('search_path', $1, true)", [value]]);
  const savepoint = await Savepoint.open(protection, runner);
  try {
    await setSearchPath(searchPath);
    const result = await read();
    if (!savepoint.isTransaction) await setSearchPath(previous);
    await savepoint.keep();
    return result;
  } catch (error) {
    await savepoint.undo(error);
    throw error;
  }
}

async function withDatabase<T>(
  { dataSource }: Protection,
  runner: QueryRunner,
  database: SessionSchema,
  read: () => Promise<T>,
): Promise<T> {
  const previous = await readSchema(dataSource, runner);
  // Without a database, only qualified names can have been used.
  if (database === null || database === previous) return read();
  const connection = Connection.get(runner);
  const useDatabase = (name: string): Promise<unknown> =>
    connection.destroyOnFailure(() => sendInternalQuery(runner, ['USE ??', [name]]));
  await useDatabase(database);
  try {
    return await read();
  } finally {
    if (previous !== null) await useDatabase(previous);
    // MySQL cannot deselect a database.
    else if (connection.isTemporary) connection.destroy();
  }
}

/** Runs `read` with the session of `runner` in `schema`, and then restores the session. */
export function withSchema<T>(
  protection: Protection,
  runner: QueryRunner,
  schema: SessionSchema,
  read: () => Promise<T>,
): Promise<T> {
  const run = isMysql(protection.dataSource) ? withDatabase : withSearchPath;
  return withConnectionLock(runner, () =>
    whileChecking(runner, () => run(protection, runner, schema, read)),
  );
}
