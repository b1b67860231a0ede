// keywords.txt has the keywords of PostgreSQL 15, MariaDB 10.11 and SQLite 3.
// EXCLUDED is not one: an upsert names the proposed row so, and no such table can take one, rules or not.
import { readFileSync } from 'node:fs';
import { afterAll, beforeAll, expect, it } from '@jest/globals';
import { actor, Rbac } from 'nestjs-grant';
import { Column, Entity, PrimaryColumn } from 'typeorm';
import { startDataApp, type DataApp } from '../../support/app.js';
import { dialect } from '../../support/database.js';

const KEYWORDS = readFileSync(new URL('keywords.txt', import.meta.url), 'utf8')
  .trim()
  .split(/\s+/);

const entities = KEYWORDS.map((keyword, index) => {
  @Entity(keyword)
  @Rbac({ roles: { authenticated: { actions: ['*'], scope: { owner: actor('id') } } } })
  class Row {
    @PrimaryColumn() id: number;
    @Column() owner: number;
    @Column() note: string;
  }
  return Object.defineProperty(Row, 'name', { value: `Row${index}` });
});

let app: DataApp;

beforeAll(async () => {
  app = await startDataApp(entities, {}, { synchronize: false, logger: undefined });
}, 120_000);
afterAll(() => app.close(), 120_000);

it('a protected table may have any keyword for its name', async () => {
  const { dataSource } = app;
  const failures: string[] = [];
  const lock = dialect === 'sqlite' ? undefined : ({ mode: 'pessimistic_write' } as const);
  for (const [index, entity] of entities.entries()) {
    const table = dataSource.driver.escape(KEYWORDS[index]);
    await app.system(async () => {
      await dataSource.query(`CREATE TABLE ${table} (id int PRIMARY KEY, owner int, note text)`);
      await dataSource.query(`INSERT INTO ${table} VALUES (1, 2, 'hidden')`);
    });
    const work = () =>
      dataSource.transaction('SERIALIZABLE', async (manager) => {
        await manager.transaction((inner) =>
          inner.save(entity, { id: 2, owner: 1, note: 'saved' }),
        );
        await manager.upsert(entity, { id: 2, owner: 1, note: 'mine' }, ['id']);
        return [
          await manager.find(entity, { lock }),
          await manager.query(`SELECT * FROM ${table}`),
        ];
      });
    const found = await app.as({ id: 1 }, work).then(JSON.stringify, String);
    const own = [{ id: 2, owner: 1, note: 'mine' }];
    if (found !== JSON.stringify([own, own])) failures.push(`${KEYWORDS[index]}: ${found}`);
  }
  expect(failures).toEqual([]);
}, 600_000);

it('statements about transactions and sessions are no suspects, with a caller or without', async () => {
  const statements = {
    postgres: [
      'BEGIN ISOLATION LEVEL REPEATABLE READ',
      'SET LOCAL statement_timeout = 5000',
      'SET SESSION TIME ZONE DEFAULT',
      'SELECT pg_advisory_xact_lock(1)',
      'SHOW transaction_isolation',
    ],
    mysql: [
      'SET SESSION TRANSACTION ISOLATION LEVEL READ COMMITTED',
      'START TRANSACTION READ WRITE',
      'SET SESSION wait_timeout = 600',
      "SELECT GET_LOCK('session', 1), RELEASE_LOCK('session')",
    ],
    sqlite: ['PRAGMA read_uncommitted = false', 'BEGIN IMMEDIATE TRANSACTION'],
  }[dialect];
  const runner = app.dataSource.createQueryRunner();
  const run = async () => {
    const all = [
      ...statements,
      'SAVEPOINT work',
      'ROLLBACK TO SAVEPOINT work',
      'RELEASE SAVEPOINT work',
      'COMMIT',
    ];
    for (const sql of all) await runner.query(sql);
  };
  await expect(run()).resolves.toBeUndefined();
  await expect(app.as({ id: 1 }, run)).resolves.toBeUndefined();
  await runner.release();
});
