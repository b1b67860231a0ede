// On PostgreSQL, a partition, an inheritance child or a parent holds rows of a protected table.
import { afterAll, beforeAll, describe, expect, it } from '@jest/globals';
import { actor, Rbac, type DecisionEvent } from 'nestjs-grant';
import { Column, Entity, PrimaryColumn, type DataSource } from 'typeorm';
import { startDataApp, type DataApp } from '../../support/app.js';
import { dialect } from '../../support/database.js';
import { captureWarnings } from '../../support/rules.js';
import { forbidden, idsOf } from '../writes/support.js';

const ownRows = Rbac({
  roles: { authenticated: { actions: ['*'], scope: { owner: actor('id') } } },
});

class Owned {
  @PrimaryColumn() id: number;
  @Column() owner: number;
}

@Entity({ name: 'sale', synchronize: false })
@ownRows
class Sale extends Owned {}

@Entity('letter')
@ownRows
class Letter extends Owned {}

@Entity({ name: 'early', synchronize: false })
class EarlySale extends Owned {}

@Entity('memo')
class Memo extends Owned {}

@Entity('draft')
class Draft extends Owned {}

// All of this is created after boot.
const SCHEMA = `
  CREATE SCHEMA archive;
  CREATE TABLE sale (id int, owner int) PARTITION BY RANGE (id);
  CREATE TABLE early PARTITION OF sale FOR VALUES FROM (0) TO (10);
  CREATE TABLE late PARTITION OF sale FOR VALUES FROM (10) TO (30) PARTITION BY RANGE (id);
  CREATE TABLE archive."Nested part" PARTITION OF late FOR VALUES FROM (10) TO (20);
  INSERT INTO sale VALUES (1, 1), (2, 2), (11, 1), (12, 2);
  CREATE TABLE paper (id int, owner int);
  ALTER TABLE letter INHERIT paper;
  CREATE TABLE flyer (id int NOT NULL, owner int NOT NULL) INHERITS (paper);
  CREATE TABLE stamped (id int, owner int);
  CREATE TABLE postcard () INHERITS (letter, stamped);
  INSERT INTO paper VALUES (1, 2);
  INSERT INTO flyer VALUES (2, 2);
  INSERT INTO postcard VALUES (3, 1), (4, 2);
  CREATE TABLE archive.early AS SELECT 5 AS id;
  INSERT INTO memo VALUES (1, 2)`;

async function startApp(options: Parameters<typeof startDataApp>[1]): Promise<DataApp> {
  const app = await startDataApp([Sale, Letter, EarlySale, Memo, Draft], options, { cache: true });
  await app.system(() => app.dataSource.query(SCHEMA));
  return app;
}

const warnings = captureWarnings();

(dialect === 'postgres' ? describe : describe.skip)('partitions and inheritance', () => {
  let app: DataApp;
  const asUser = <T>(work: () => T) => app.as({ id: 1 }, work);
  const runQuery = (sql: string) => asUser(() => app.dataSource.query(sql));
  const runAsSystem = (sql: string) => app.system(() => app.dataSource.query(sql));
  beforeAll(async () => void (app = await startApp({})));
  afterAll(() => app.close());

  async function expectRefusal(work: () => Promise<unknown>): Promise<void> {
    const before = await app.dump();
    await expect(asUser(work)).rejects.toMatchObject(forbidden);
    expect(await app.dump()).toEqual(before);
  }

  it.each([
    'SELECT * FROM early',
    'SELECT * FROM ONLY public.EARLY',
    'SELECT * FROM ONLY (early)',
    'TABLE late',
    'SELECT * FROM memo, archive."Nested part"',
    'SELECT (SELECT count(*) FROM postcard) FROM letter',
    'SELECT * FROM paper',
    'SELECT * FROM paper *',
    'SELECT * FROM stamped',
    'UPDATE early SET owner = 1',
    'INSERT INTO late VALUES (13, 2)',
    'WITH gone AS (DELETE FROM paper RETURNING id) SELECT * FROM gone',
    'TRUNCATE archive."Nested part"',
    'DROP TABLE early',
    'COPY early TO STDOUT',
    'DO $$ BEGIN DELETE FROM early; END $$',
    `SELECT query_to_xml('SELECT * FROM late', true, true, '')`,
    'SET LOCAL search_path = archive; DELETE FROM "Nested part"',
  ])('refuses %s', (sql) => expectRefusal(() => app.dataSource.query(sql)));

  it.each<[string, (dataSource: DataSource) => Promise<unknown>]>([
    ['find', ({ manager }) => manager.find(EarlySale)],
    ['save', ({ manager }) => manager.save(EarlySale, { id: 2, owner: 1 })],
    ['delete', ({ manager }) => manager.delete(EarlySale, 2)],
    [
      'a bulk insert',
      ({ manager }) => manager.insert(EarlySale, Array(500).fill({ id: 3, owner: 1 })),
    ],
    ['clear', ({ manager }) => manager.clear(EarlySale)],
    ['a stream', (source) => source.createQueryBuilder().from('late', 'l').stream()],
    ['a join', (source) => source.createQueryBuilder(Sale, 's').innerJoin('late', 'l').getMany()],
    [
      'a value of a checked update',
      ({ manager }) => manager.update(Sale, 1, { id: () => '(SELECT max(id) + 1 FROM early)' }),
    ],
  ])('refuses %s on a partition', (_name, work) => expectRefusal(() => work(app.dataSource)));

  it('does not return the result that the system cached for a partition', async () => {
    for (const cache of [60_000, { id: 'early', milliseconds: 60_000 }]) {
      const find = () => app.repo(EarlySale).find({ cache });
      expect(await app.system(find)).toHaveLength(2);
      await expectRefusal(find);
    }
  });

  it('names the fix in the log, and needs a caller', async () => {
    await runAsSystem('CREATE TABLE latest PARTITION OF late FOR VALUES FROM (20) TO (30)');
    await expectRefusal(() => app.dataSource.query('SELECT * FROM latest'));
    expect(warnings.join()).toMatch(/latest shares rows with it.*Name sale itself/);
    await expect(app.dataSource.query('SELECT * FROM latest')).rejects.toMatchObject({
      code: 'GRANT_NO_CONTEXT',
    });
  });

  it.each([
    ['SELECT id FROM sale', [1, 11]],
    ['SELECT id FROM letter', [3]],
    ['SELECT id FROM ONLY paper', [1]],
    ['SELECT id FROM flyer', [2]],
    ['SELECT id FROM archive.early', [5]],
    ['WITH early AS (SELECT 6 AS id) SELECT id FROM early', [6]],
    ['SELECT id, id AS early FROM memo', [1]],
  ])('permits %s', async (sql, expected) => expect(idsOf(await runQuery(sql))).toEqual(expected));

  it('sends no further statement where every table is an entity’s', async () => {
    for (const work of [
      () => app.repo(Memo).find(),
      () => app.repo(Memo).upsert({ id: 1, owner: 2 }, ['id']),
      () => app.repo(Sale).find(),
      () => app.dataSource.query('SELECT 1 FROM memo JOIN sale USING (id)'),
      () => app.dataSource.query('SELECT 1'),
    ])
      expect(await app.record(() => asUser(work))).toHaveLength(1);
  });

  it('notices that a table becomes a child, also while that is uncommitted', async () => {
    expect(await runQuery('SELECT * FROM flyer')).toHaveLength(1);
    const runner = app.dataSource.createQueryRunner();
    await runner.startTransaction();
    for (const table of ['flyer', 'draft'])
      await app.system(() => runner.query(`ALTER TABLE ${table} INHERIT letter`));
    // This lookup sees the catalog without the change.
    await runQuery('SELECT * FROM archive.early');
    await runner.commitTransaction();
    await runner.release();
    await expectRefusal(() => app.dataSource.query('SELECT * FROM flyer'));
    await expectRefusal(() => app.repo(Draft).find());
  });

  it('reports, and refuses nothing, in report mode', async () => {
    const events: DecisionEvent[] = [];
    const reported = await startApp({ mode: 'report', onDecision: (it) => void events.push(it) });
    try {
      const find = () => reported.repo(EarlySale).find();
      expect(idsOf(await reported.as({ id: 1 }, find))).toEqual([1, 2]);
      expect(events).toMatchObject([
        { kind: 'read', decision: 'deny', resource: 'sale', enforced: false },
      ]);
    } finally {
      await reported.close();
    }
  });
});
