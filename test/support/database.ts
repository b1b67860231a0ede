import { randomBytes } from 'node:crypto';
import { DataSource, type DataSourceOptions } from 'typeorm';

// postgres://…, mariadb://…, mysql://… or "better-sqlite3". Without it, the tests use sql.js.
const url = process.env.TEST_DATABASE_URL ?? '';
const type = url === '' ? 'sqljs' : url.split(':')[0].replace('postgresql', 'postgres');

export const dialect = type === 'postgres' ? 'postgres' : url.includes('://') ? 'mysql' : 'sqlite';

/** The product under test. Unlike `dialect`, it tells MariaDB from MySQL. */
export const server = type === 'mariadb' ? type : dialect;

/** The column type for an instant on the database under test. */
export const timestampType = dialect === 'postgres' ? 'timestamp' : 'datetime';

async function onServer(statement: string) {
  const admin = await new DataSource({ type, url } as DataSourceOptions).initialize();
  try {
    await admin.query(statement);
  } finally {
    await admin.destroy();
  }
}

/** An empty database of its own, so that test files can run side by side. */
export async function createDatabase(): Promise<{
  options: DataSourceOptions;
  drop(): Promise<void>;
}> {
  if (dialect === 'sqlite') {
    const location = type === 'sqljs' ? {} : { database: ':memory:' };
    return {
      options: { type, ...location, synchronize: true } as DataSourceOptions,
      drop: async () => {},
    };
  }
  const name = `grant_test_${randomBytes(6).toString('hex')}`;
  await onServer(`CREATE DATABASE ${name}`);
  const own = new URL(url);
  own.pathname = `/${name}`;
  return {
    options: { type, url: own.href, synchronize: true } as DataSourceOptions,
    drop: () => onServer(`DROP DATABASE ${name}${dialect === 'postgres' ? ' WITH (FORCE)' : ''}`),
  };
}
