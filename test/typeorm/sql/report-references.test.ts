// Report mode refuses none of the SQL that enforcement would, and reports each statement.
import { afterAll, beforeAll, beforeEach, expect, it, jest } from '@jest/globals';
import { Logger } from '@nestjs/common';
import type { DecisionEvent } from 'nestjs-grant';
import type { DataApp } from '../../support/app.js';
import { server } from '../../support/database.js';
import { captureWarnings } from '../../support/rules.js';
import { clerk, onServers, resetRows, Shift, startLedgerApp, Worker } from './ledger.js';

let app: DataApp;
const events: DecisionEvent[] = [];
captureWarnings();
const createBuilder = () => app.dataSource.createQueryBuilder();
const unmappedRead = { decision: 'deny', reason: expect.stringMatching(/doubled.*not a declared/) };

beforeAll(async () => {
  jest.spyOn(Logger.prototype, 'warn').mockImplementation(() => {});
  const onDecision = (event: DecisionEvent) => void events.push(event);
  app = await startLedgerApp({ mode: 'report', onDecision });
});
beforeEach(async () => {
  await resetRows(app);
  events.length = 0;
});
afterAll(() => app.close());

it('reports an unmapped column in criteria', async () => {
  const update = createBuilder().update(Worker, { text: 'new' }).where('doubled = 400');
  expect((await app.as(clerk, () => update.execute())).affected).toBe(1);
  expect(events).toMatchObject([unmappedRead]);
});

it('reports an unmapped column in a SET expression', async () => {
  await app.as(clerk, () => app.repo(Worker).update(1, { rank: () => 'doubled' }));
  expect(events).toMatchObject([unmappedRead]);
  expect(await app.system(() => app.repo(Worker).countBy({ rank: 200 }))).toBe(1);
});

onServers('postgres', 'mariadb')('reports an unmapped column in RETURNING', async () => {
  const removal = createBuilder().delete().from(Worker).where({ id: 2 }).returning('doubled');
  expect((await app.as(clerk, () => removal.execute())).raw).toEqual([{ doubled: 400 }]);
  expect(events).toMatchObject([unmappedRead]);
});

onServers('postgres')('runs a write in a string CTE once', async () => {
  const cte = 'WITH one AS (SELECT 1) INSERT INTO shift SELECT max(id) + 1, 0 FROM shift';
  const update = createBuilder()
    .update(Worker, { rank: () => 'pay' })
    .addCommonTableExpression(cte, 'side')
    .where('id < 2');
  await app.as(clerk, () => update.execute());
  expect(await app.repo(Shift).count()).toBe(2);
});

onServers(
  'postgres',
  'mysql',
  'mariadb',
)("reads the server's statistics", async () => {
  const table = {
    postgres: 'pg_stats',
    mariadb: 'mysql.column_stats',
    mysql: 'information_schema.column_statistics',
  }[server as string];
  const rows = await app.as(clerk, () => app.dataSource.query(`SELECT count(*) FROM ${table}`));
  expect(rows).toHaveLength(1);
  expect(events).toMatchObject([{ kind: 'read', decision: 'deny' }]);
});
