import { afterAll, beforeAll, describe, expect, it } from '@jest/globals';
import type { DataApp } from '../../support/app.js';
import { dialect } from '../../support/database.js';
import { captureWarnings } from '../../support/rules.js';
import {
  addUnmappedColumn,
  clerk,
  getPostgresVersion,
  onServers,
  owner,
  startLedgerApp,
  Worker,
} from './ledger.js';

let app: DataApp;
let postgresVersion: number;
captureWarnings();
const forbidden = { code: 'GRANT_FORBIDDEN' };
const queryAs = (caller: object, sql: string) => app.as(caller, () => app.dataSource.query(sql));
const queryAsSystem = (sql: string) => app.system(() => app.dataSource.query(sql));

beforeAll(async () => {
  app = await startLedgerApp();
  postgresVersion = await getPostgresVersion(app);
});
afterAll(() => app.close());

describe('the lexer', () => {
  onServers('postgres')('continues an escape string across all whitespace', async () => {
    const spaces = [' ', '\t', '\f', '\r', '--x\n', ...(postgresVersion >= 16 ? ['\v'] : [])];
    for (const gap of spaces.flatMap((space) => [`${space}\n`, `\n${space}`, `${space}--\r`])) {
      const sql = `SELECT E'a'${gap}'\\'' AS s, id FROM worker --'`;
      expect(await queryAs(owner, sql)).toEqual([{ s: "a'", id: 1 }]);
    }
  });

  onServers('postgres')('ends a dollar quote where the encoded tags are equal', async () => {
    const sql = 'SELECT $\ud800$a$\ud801$ AS s, id FROM worker --$\ud800$';
    expect(await queryAs(owner, sql)).toEqual([{ s: 'a', id: 1 }]);
  });

  it('never lets a control or space character hide a table', async () => {
    const codes = [...Array(33).keys(), 0x7f, 0x85, 0xa0, 0x2003, 0x2028, 0x3000, 0xfeff];
    let permittedCount = 0;
    for (const character of codes.map((code) => String.fromCharCode(code))) {
      for (const sql of [
        `SELECT id FROM${character}worker`,
        `SELECT 1 AS id --${character}UNION SELECT id FROM worker`,
        `SELECT 1 AS id -- x${character}'\nUNION SELECT id FROM worker -- '`,
        `SELECT 1 AS id -- x${character}UNION SELECT id FROM worker`,
      ]) {
        const rows = await queryAs(owner, sql).catch(() => undefined);
        if (!rows) continue;
        permittedCount++;
        expect([sql, rows.map(({ id }: { id: unknown }) => Number(id))]).toEqual([sql, [1]]);
      }
    }
    expect(permittedCount).toBeGreaterThan(100);
  });
});

describe.each([
  ['field limits', clerk, 'id < 3'],
  ['row limits', owner, 'id < 2'],
])('a caller with %s', (_limits, caller, visibleRows) => {
  /** `$FILTER` in `sql` stands for the rows that the caller reads. */
  async function expectSameAsSystem(sql: string) {
    const expected = await queryAsSystem(sql.replace('$FILTER', visibleRows));
    expect(expected.length).toBeGreaterThan(0);
    expect(await queryAs(caller, sql.replace('$FILTER', '1 = 1'))).toEqual(expected);
  }

  it.each(
    {
      postgres: [
        'SELECT ctid, xmin, w.xmax, cmin, cmax, tableoid::regclass FROM worker w WHERE $FILTER ORDER BY ctid',
        'SELECT tableoid, count(*) FROM worker WHERE $FILTER GROUP BY tableoid',
        'SELECT id, ctid, text FROM worker WHERE $FILTER GROUP BY id ORDER BY id',
        'SELECT public.worker.xmin::text FROM worker WHERE $FILTER ORDER BY id',
        'SELECT id FROM worker WHERE ctid = (SELECT ctid FROM worker WHERE $FILTER ORDER BY id DESC LIMIT 1)',
        'SELECT -id AS xmin FROM worker WHERE $FILTER ORDER BY xmin',
      ],
      mysql: [
        'SELECT _rowid AS a, w._ROWID + 1 AS b FROM worker w WHERE $FILTER ORDER BY _rowid',
        'SELECT _rowid FROM worker WHERE $FILTER ORDER BY id',
      ],
      sqlite: ['SELECT rowid AS a, w.oid AS b FROM worker w WHERE $FILTER ORDER BY _rowid_'],
    }[dialect],
  )('reads the system columns of %s', (sql) => expectSameAsSystem(sql));

  it('gets no system column from a star, and only those that it names beside one', async () => {
    const name = { postgres: 'ctid', mysql: '_rowid', sqlite: 'rowid' }[dialect];
    const [plain] = await queryAs(caller, 'SELECT * FROM worker WHERE id = 1');
    const [{ location }] = await queryAsSystem(`SELECT ${name} location FROM worker WHERE id = 1`);
    const from = `FROM worker w WHERE ${name} IS NOT NULL AND id = 1`;
    expect(await queryAs(caller, `SELECT * ${from}`)).toEqual([plain]);
    expect(await queryAs(caller, `SELECT w.*, ${name} AS location ${from}`)).toEqual([
      { ...plain, location },
    ]);
  });

  onServers('mysql', 'postgres')('locks the tables after OF, and no others', async () => {
    const from = 'FROM worker w, shift s WHERE w.id = 1';
    const isLocked = (table: string) =>
      queryAsSystem(`SELECT id FROM ${table} WHERE id = 1 FOR UPDATE NOWAIT`).then(
        () => false,
        () => true,
      );
    for (const [clause, expected] of [
      ['FOR UPDATE OF w', [true, false]],
      ['FOR UPDATE OF s NOWAIT', [false, true]],
      ['FOR SHARE OF s, w SKIP LOCKED', [true, true]],
      ['FOR UPDATE OF w FOR SHARE OF s', [true, true]],
    ] as const) {
      await app.dataSource.transaction(async (manager) => {
        const sql = `SELECT w.pay, s.hours ${from} ${clause}`;
        expect(await app.as(caller, () => manager.query(sql))).toEqual([{ pay: 100, hours: 2 }]);
        expect([await isLocked('worker'), await isLocked('shift')]).toEqual(expected);
      });
    }
  });

  onServers('postgres')('reads a column that follows a colon', async () => {
    await expectSameAsSystem(
      'SELECT (ARRAY[7, 8])[1:owner] AS a, (ARRAY[7, 8])[:w.grade] AS b FROM worker w WHERE $FILTER ORDER BY id',
    );
    if (postgresVersion < 16) return;
    await expectSameAsSystem(
      `SELECT JSON_OBJECT('a': text, 'b':owner, 'c':w."grade", 'd' VALUE id) AS o FROM worker w WHERE $FILTER ORDER BY id`,
    );
  });

  it('reads the definition of a protected table', async () => {
    const statements = {
      postgres: [],
      mysql: [
        'SHOW COLUMNS FROM worker',
        "SHOW FULL FIELDS IN `worker` WHERE Field = 'pay'",
        'SHOW CREATE TABLE worker',
        "SHOW TABLES LIKE 'worker'",
        'DESCRIBE worker pay',
      ],
      sqlite: ['PRAGMA table_info(worker)', `PRAGMA main.table_xinfo('worker')`],
    }[dialect];
    for (const sql of statements) await expectSameAsSystem(sql);
    const runner = app.dataSource.createQueryRunner();
    try {
      expect(await app.as(caller, () => runner.hasColumn('worker', 'pay'))).toBe(true);
      expect(await app.as(caller, () => runner.hasTable('worker'))).toBe(true);
      // TypeORM looks a generated column up in a table that it has not created here.
      await app.system(() => runner.query('ALTER TABLE worker DROP COLUMN doubled'));
      const table = await app.as(caller, () => runner.getTable('worker'));
      expect(table).toEqual(await app.system(() => runner.getTable('worker')));
      expect(table?.columns).toHaveLength(5);
      await addUnmappedColumn(app);
    } finally {
      await runner.release();
    }
  });
});

onServers('postgres')('a hidden column after a colon is NULL', async () => {
  const forms = [
    '(ARRAY[1])[1:pay]',
    ...(postgresVersion < 16 ? [] : ["JSON_OBJECT('a':pay)->'a'"]),
  ];
  for (const form of forms) {
    expect(await queryAs(clerk, `SELECT ${form} AS x FROM worker WHERE id = 2`)).toEqual([
      { x: null },
    ]);
    const update = app.repo(Worker).createQueryBuilder().update({ text: 'old' }).where({ id: 2 });
    const { raw } = await app.as(clerk, () => update.returning(`${form} AS x`).execute());
    expect(raw).toEqual([{ x: null }]);
  }
});

it.each(
  {
    postgres: ['ANALYZE worker'],
    mysql: [
      'SHOW COLUMNS FROM shift WHERE (SELECT MAX(pay) FROM worker) > 200',
      'DESCRIBE SELECT * FROM worker',
      'DESCRIBE TABLE worker',
      'DESC ANALYZE TABLE worker',
      'CHECKSUM TABLE worker',
      'SHOW COLUMNS FROM worker; SELECT * FROM worker',
    ],
    sqlite: [
      'PRAGMA foreign_key_check(worker)',
      'PRAGMA integrity_check(worker)',
      'PRAGMA table_info(worker); SELECT * FROM worker',
    ],
  }[dialect],
)('refuses %s, which can read rows', async (sql) => {
  await expect(queryAs(clerk, sql)).rejects.toMatchObject(forbidden);
});

it('builds no entity from an expression under the alias of a key', async () => {
  const loadRows = () =>
    app
      .repo(Worker)
      .createQueryBuilder('w')
      .select('w.id * 1', 'w_id')
      .where('w.id < 3')
      .orderBy('w.id')
      .getRawAndEntities();
  const expected = await app.system(loadRows);
  expect(expected).toMatchObject({ entities: [], raw: { length: 2 } });
  const { entities, raw } = await app.as(clerk, loadRows);
  expect({ entities, raw }).toEqual(expected);
});
