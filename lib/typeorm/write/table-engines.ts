import type { EntityMetadata } from 'typeorm';
import { getOrCreate, type Bag } from '../../support/objects.js';
import { sendInternalQuery } from '../connection/internal-query.js';
import type { Writer } from './writer.js';
import { Connection } from '../connection/connection.js';

const engines = new WeakMap<EntityMetadata, boolean>();

function ask({ runner }: Writer, sql: string, parameters: unknown[]): Promise<Bag[]> {
  return sendInternalQuery(runner, [sql, parameters]);
}

/** False for a MySQL table whose engine, such as MyISAM, has no transactions. */
export async function canRollBack(writer: Writer, metadata: EntityMetadata): Promise<boolean> {
  if (writer.protection.dialect.name !== 'mysql') return true;
  if (engines.has(metadata)) return engines.get(metadata)!;
  // Unlike a read of information_schema, this gives a MySQL transaction no snapshot.
  const [table] = await ask(
    writer,
    `SHOW CREATE TABLE ${writer.protection.tableSql(metadata)}`,
    [],
  );
  if (/^\) ENGINE=InnoDB\b/m.test(String(table['Create Table'])))
    return getOrCreate(engines, metadata, () => true);
  const [name, database = null] = metadata.tablePath.split('.').reverse();
  const without = await ask(
    writer,
    "SELECT 1 FROM information_schema.tables t JOIN information_schema.engines e ON e.engine = t.engine WHERE t.table_schema = COALESCE(?, DATABASE()) AND t.table_name = ? AND e.transactions = 'NO'",
    [database, name],
  );
  return getOrCreate(engines, metadata, () => without.length === 0);
}

/** Such a table has no row locks either, so its checked writes take turns. */
export async function withTableLock<T>(
  writer: Writer,
  { tablePath }: EntityMetadata,
  work: () => Promise<T>,
): Promise<T> {
  const name = "SHA2(CONCAT('grant ', DATABASE(), ' ', ?), 224)";
  // A named lock that may still be held must not return to the pool.
  const callLockFunction = (call: string): Promise<Bag[]> =>
    Connection.get(writer.runner).destroyOnFailure(() =>
      ask(writer, `SELECT ${call} AS held`, [tablePath]),
    );
  const [{ held }] = await callLockFunction(`GET_LOCK(${name}, @@lock_wait_timeout)`);
  if (Number(held) !== 1)
    throw new Error(
      `Another write to ${tablePath} did not end within lock_wait_timeout, so nothing was written. Try again, or use InnoDB.`,
    );
  try {
    return await work();
  } finally {
    await callLockFunction(`RELEASE_LOCK(${name})`);
  }
}
