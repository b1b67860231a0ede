// A decision is made where the data is. `access.check`, the guard and the serializer query on the
// connection that the running code holds, so they see its uncommitted rows and never wait for a
// second connection, and in the schema that the row was loaded from.
import type { DataSource, QueryRunner } from 'typeorm';
import { currentFrame } from '../../access/decision/context.js';
import { GrantError } from '../../support/errors.js';
import type { Protection } from '../protection.js';
import { Connection } from './connection.js';
import {
  getDefaultSchema,
  refreshSchema,
  withSchema,
  type SessionSchema,
} from './session-schema.js';
import { withRunner } from './transaction.js';
import { isInFailedTransaction } from './transaction-state.js';

/** Where a row was loaded or saved. */
export interface RowLocation {
  /** The app's own connection, which may be the only one that sees the row. */
  readonly connection?: Connection;
  /** `undefined` for the default schema. */
  readonly schema?: SessionSchema;
}

type Read<T> = (runner: QueryRunner | undefined) => Promise<T>;

function hasOwnState(connection: Connection): boolean {
  return connection.transaction !== undefined || connection.mayHaveOwnSchema;
}

function canQuery({ runner, streamCount }: Connection): boolean {
  // A replica may lag behind a revocation.
  return runner !== undefined && !runner.isReleased && streamCount === 0 && !isReplica(runner);
}

/** False for the runner of a concurrent `find` or write, which the running code does not wait for. */
function isKeptOpen(connection: Connection): boolean {
  if (connection.isTemporary) return connection.isHeldByCurrentCode();
  return hasOwnState(connection) || connection.holdCount > 0 || connection.pendingCount === 0;
}

function isReplica(runner: QueryRunner): boolean {
  return runner.getReplicationMode() === 'slave' && runner.dataSource.driver.isReplicated;
}

/** The connections of the innermost scope that has any. Those in a transaction or with a schema prevail. */
function listHeldConnections(dataSource: DataSource): Connection[] {
  for (let scope = currentFrame().connectionScope; scope; scope = scope.parent) {
    const held = ([...scope.connections] as Connection[]).filter(
      (it) => it.runner?.dataSource === dataSource && !it.runner.isReleased && isKeptOpen(it),
    );
    const candidates = held.some(hasOwnState) ? held.filter(hasOwnState) : held;
    if (candidates.length > 0) return candidates;
  }
  return [];
}

/** The location of a row that does not say where it came from: that of the running code. */
async function getCurrentLocation(held: readonly Connection[]): Promise<RowLocation> {
  const switched = held.filter((connection) => connection.mayHaveOwnSchema);
  if (switched.length === 0) return {};
  for (const connection of switched)
    if (connection.streamCount === 0) await refreshSchema(connection.runner!);
  const [{ schema }] = switched;
  if (switched.every((it) => it.schema === schema && !it.isSchemaStale))
    return { connection: switched[0], schema };
  throw new GrantError(
    'GRANT_UNDECIDABLE',
    'This code holds connections in several schemas, or is streaming from one, and the record does not say which schema it belongs to. Pass an entity that was loaded from the database.',
  );
}

async function readOnConnection<T>(
  protection: Protection,
  connection: Connection,
  location: RowLocation,
  read: Read<T>,
): Promise<T> {
  const runner = connection.runner!;
  if (location.schema === undefined && !connection.mayHaveOwnSchema) return read(runner);
  await refreshSchema(runner);
  const schema = location.schema ?? getDefaultSchema(protection.dataSource);
  if (schema === undefined) return read(undefined);
  return schema === connection.schema
    ? read(runner)
    : withSchema(protection, runner, schema, () => read(runner));
}

function readOnPool<T>(protection: Protection, { schema }: RowLocation, read: Read<T>): Promise<T> {
  if (schema === undefined) return read(undefined);
  return withRunner(protection, undefined, (runner) =>
    withSchema(protection, runner, schema, () => read(runner)),
  );
}

/** Calls `read` with the runner on which to query rows of `origin`, or with `undefined` for any of the pool. */
export async function runOnCheckConnection<T>(
  protection: Protection,
  origin: RowLocation | undefined,
  read: Read<T>,
): Promise<T> {
  const held = listHeldConnections(protection.dataSource);
  const location = origin ?? (await getCurrentLocation(held));
  const connection = [location.connection ?? [], held].flat().find(canQuery);
  if (!connection) return readOnPool(protection, location, read);
  try {
    return await connection.hold(() => readOnConnection(protection, connection, location, read));
  } catch (error) {
    if (!isInFailedTransaction(error)) throw error;
    // The app's transaction takes no more statements, and none of its rows will be committed.
    return readOnPool(protection, location, read);
  }
}

/**
 * The location of the rows that `runner` has just loaded or saved. `refreshSchema` comes first.
 * `isAppRunner` is false for a runner that TypeORM created for one `find`.
 */
export function getRowLocation(runner: QueryRunner, isAppRunner: boolean): RowLocation {
  const connection = Connection.find(runner);
  const outlivesLoad = isAppRunner && !connection?.isTemporary;
  return { connection: outlivesLoad ? connection : undefined, schema: connection?.schema };
}
