import fs from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { DataSource } from 'typeorm';

const SERVERS = {
  postgres: process.env.POSTGRES_URL ?? 'postgres://root@127.0.0.1/test',
  mariadb: process.env.MARIADB_URL ?? 'mariadb://root@127.0.0.1/test',
};

export const TITLES = { postgres: 'PostgreSQL', mariadb: 'MariaDB', sqlite: 'SQLite' };

/** Gives `work` the options of a new database that `fill` has filled, and drops it afterwards. */
export async function withDatabase(kind, entities, fill, work) {
  const { options, drop } = await (kind === 'sqlite' ? createFile() : createOnServer(kind));
  try {
    const filled = await new DataSource({ ...options, entities, synchronize: true }).initialize();
    await fill(filled).finally(() => filled.destroy());
    await work(options);
  } finally {
    await drop();
  }
}

function createFile() {
  const folder = fs.mkdtempSync(join(tmpdir(), 'grant-bench-'));
  return {
    options: { type: 'better-sqlite3', database: join(folder, 'bench.db') },
    drop: () => fs.rmSync(folder, { recursive: true }),
  };
}

async function createOnServer(type) {
  const name = `grant_bench_${process.pid}`;
  const admin = await new DataSource({ type, url: SERVERS[type] }).initialize();
  await admin.query(`CREATE DATABASE ${name}`);
  // Waiting for the disk would hide whatever the library costs.
  if (type === 'postgres') await admin.query(`ALTER DATABASE ${name} SET synchronous_commit = off`);
  const url = Object.assign(new URL(SERVERS[type]), { pathname: `/${name}` }).href;
  const drop = async () => {
    await admin.query(`DROP DATABASE ${name}${type === 'postgres' ? ' WITH (FORCE)' : ''}`);
    await admin.destroy();
  };
  return { options: { type, url }, drop };
}
