import { afterAll, beforeAll, beforeEach, describe, expect, it } from '@jest/globals';
import type { DataApp } from '../../support/app.js';
import { dialect, server } from '../../support/database.js';
import { captureWarnings } from '../../support/rules.js';
import {
  clerk,
  getPostgresVersion,
  onServers,
  owner,
  resetRows,
  Shift,
  startLedgerApp,
  Worker,
} from './ledger.js';

let app: DataApp;
let postgresVersion: number;
captureWarnings();
const forbidden = { code: 'GRANT_FORBIDDEN' };
const createBuilder = () => app.dataSource.createQueryBuilder();
const createUpdate = (values: object = { text: 'new' }) =>
  createBuilder().update(Worker).set(values);

async function updateReturning(caller: object, id: number, list: string, values?: object) {
  const update = createUpdate(values).where({ id }).returning(list);
  return (await app.as(caller, () => update.execute())).raw[0];
}

async function expectRefusal(write: { execute(): Promise<unknown> }, message = /./) {
  const before = await app.dump();
  await expect(app.as(clerk, () => write.execute())).rejects.toMatchObject({
    ...forbidden,
    message: expect.stringMatching(message),
  });
  expect(await app.dump()).toEqual(before);
}

beforeAll(async () => {
  app = await startLedgerApp();
  postgresVersion = await getPostgresVersion(app);
});
beforeEach(() => resetRows(app));
afterAll(() => app.close());

describe('a column that the entity does not map, for a caller with field limits', () => {
  const quoted = dialect === 'mysql' ? '`doubled`' : '"doubled"';
  const spellings = [
    'doubled',
    quoted,
    'worker.doubled',
    'COALESCE(NULL, DOUBLED)',
    'CASE WHEN id > 0 THEN doubled END',
    '(SELECT doubled)',
    '(SELECT doubled AS doubled FROM shift)',
    '(SELECT MAX(hours + doubled) FROM shift)',
    '(SELECT w.id FROM shift w JOIN shift v ON doubled > 0)',
    '(SELECT doubled FROM shift doubled)',
    '(SELECT MAX(w.id + doubled) FROM worker w)',
    // MariaDB has no outer references in a derived table.
    ...(server === 'mariadb'
      ? []
      : ['(SELECT n FROM (SELECT 1 AS doubled) b, (SELECT doubled AS n) a)']),
    ...{
      postgres: [
        '(SELECT doubled FROM (SELECT 1 AS "DOUBLED") x)',
        '(ARRAY[1])[1:doubled]::text::int',
        '0 OPERATOR(pg_catalog.+) doubled',
      ],
      mysql: ['BINARY doubled', 'DAY(NOW() + INTERVAL doubled DAY)', '0 DIV doubled'],
      sqlite: ["'worker'.'doubled'", '[doubled]', '(0 IS doubled)'],
    }[dialect],
  ];

  it.each(spellings)('is refused in criteria and in SET as %s', async (sql) => {
    await expectRefusal(createUpdate().where(`${sql} > 300`), /doubled.*not a declared column/i);
    await expectRefusal(createBuilder().delete().from(Worker).where(`id = 1 AND ${sql} > 0`));
    await expectRefusal(createUpdate({ rank: () => sql }).where({ id: 2 }), /doubled/i);
  });

  onServers('postgres', 'mariadb')('is refused in RETURNING', async () => {
    const row = { id: 4, owner: 2, text: 'new' };
    for (const sql of spellings) {
      await expectRefusal(createBuilder().delete().from(Worker).where({ id: 2 }).returning(sql));
      await expectRefusal(
        createBuilder().insert().into(Worker).values(row).returning(`id, ${sql}`),
      );
      if (dialect === 'postgres') await expectRefusal(createUpdate().returning(`${sql} AS x`));
    }
  });

  it('is refused in the SET expression of a save', async () => {
    const changes = { id: 2, rank: (() => 'doubled') as never };
    await expectRefusal({ execute: () => app.repo(Worker).save(changes) }, /doubled/);
  });

  onServers('mysql', 'mariadb')('is refused in ORDER BY', async () => {
    await expectRefusal(createUpdate().orderBy('doubled', 'DESC').limit(1), /doubled/);
    const update = createUpdate().orderBy('rank', 'DESC').addOrderBy('id').limit(1);
    expect((await app.as(clerk, () => update.execute())).affected).toBe(1);
  });

  it('is refused in a conflict clause', async () => {
    const createUpsert = (options: object) =>
      createBuilder()
        .insert()
        .into(Worker)
        .values({ id: 2, owner: 2, text: 'new' })
        .orUpdate(['text'], ['id'], options);
    await expectRefusal(createUpsert({ overwriteCondition: { where: 'worker.doubled > 300' } }));
    await expectRefusal(createUpsert({ overwriteCondition: { where: 'doubled > 300' } }));
    if (dialect === 'postgres')
      await expectRefusal(createUpsert({ indexPredicate: 'doubled > 0' }));
    const skipping = createUpsert({}).orUpdate(['text', 'doubled'], ['id'], {
      skipUpdateIfNoValuesChanged: true,
    });
    if (dialect === 'postgres') await expectRefusal(skipping, /doubled/);
    const permitted = createUpsert({ overwriteCondition: { where: 'worker.grade = 0' } });
    await app.as(clerk, () => permitted.execute());
    expect(await app.system(() => app.repo(Worker).countBy({ text: 'new' }))).toBe(1);
  });

  onServers('postgres')('is refused inside a whole row in criteria', async () => {
    await expectRefusal(createUpdate().where("id = 1 AND to_jsonb(worker)->>'doubled' = '200'"));
  });
});

describe('a caller without field limits', () => {
  it('chooses rows by an unmapped column', async () => {
    const update = createUpdate().where('doubled = 200');
    expect((await app.as(owner, () => update.execute())).affected).toBe(1);
  });

  onServers('postgres')('gets an unmapped column only from a readable row', async () => {
    const list = 'doubled, worker.doubled + 1 AS next';
    expect(await updateReturning(owner, 1, list)).toEqual({ doubled: 200, next: 201 });
    expect(await updateReturning(owner, 2, list)).toEqual({ doubled: null, next: null });
  });
});

describe('names that are not columns of the written row', () => {
  const conditions = [
    "CAST(id AS char(3)) NOT LIKE '9%' ESCAPE '!' AND text IS NOT NULL",
    'CASE rank WHEN 0 THEN TRUE ELSE FALSE END AND id BETWEEN 0 AND 9',
    'CURRENT_TIMESTAMP IS NOT NULL',
    'id IN (SELECT hours FROM shift)',
    'EXISTS (SELECT s.hours total FROM shift AS s WHERE hours > 0 ORDER BY total DESC)',
    'id IN (SELECT n FROM (SELECT hours AS n FROM shift) numbers)',
    'id IN (WITH x (n) AS (SELECT 2) SELECT n FROM x)',
    '0 < (SELECT SUM(hours) OVER (ORDER BY hours ROWS BETWEEN UNBOUNDED PRECEDING AND CURRENT ROW) FROM shift)',
    ...{
      postgres: [
        "EXTRACT(epoch FROM now() AT TIME ZONE 'UTC' - INTERVAL '1' day) > 0::double precision",
        "make_interval(days := 1) > INTERVAL '1' hour",
        'id IN (SELECT hours FROM public.shift)',
        "now() - make_interval(days => 1) > timestamp with time zone '2001-01-01'",
        `text COLLATE "C" SIMILAR TO 'o%' AND id = ANY (ARRAY[2]::int[]) AND xmin IS NOT NULL`,
        "id IN (SELECT n FROM unnest(ARRAY[2]) n) AND TRIM(BOTH 'x' FROM text) <> ''",
      ],
      mysql: [
        "TIMESTAMPDIFF(DAY, DATE '2001-01-01', NOW() - INTERVAL 1 HOUR) > 0x01",
        "CONVERT(text USING utf8mb4) = _utf8mb4'old' AND CONVERT(id, SIGNED) = _rowid",
        'CAST(id AS UNSIGNED INTEGER) MOD 2 = 0 AND (id = 2) IS NOT UNKNOWN',
      ],
      sqlite: [
        'id IN (SELECT hours FROM main.shift)',
        "id IN (SELECT value FROM json_each('[2]')) AND text GLOB 'o*' AND rowid <> x'00'",
      ],
    }[dialect],
  ];

  it.each(conditions)('are permitted in %s', async (sql) => {
    const update = createUpdate().where(`id = 2 AND ${sql}`);
    expect((await app.as(clerk, () => update.execute())).affected).toBe(1);
  });

  onServers('postgres')('are permitted in IS JSON, from PostgreSQL 16', async () => {
    const update = createUpdate().where(
      "id = 2 AND '{}' IS JSON OBJECT AND '[]' IS NOT JSON SCALAR",
    );
    const result = app.as(clerk, () => update.execute());
    if (postgresVersion >= 16) await expect(result).resolves.toMatchObject({ affected: 1 });
    else await expect(result).rejects.toMatchObject({ code: '42601' });
  });

  onServers('postgres', 'mysql')("are permitted as the columns of a builder's CTE", async () => {
    const shifts = createBuilder().select('s.hours', 'selected').from(Shift, 's');
    const update = createUpdate()
      .addCommonTableExpression(shifts, 'built')
      .addCommonTableExpression('SELECT 1 AS other', 'written')
      .where('id IN (SELECT selected FROM built) OR id IN (SELECT other FROM written)');
    expect((await app.as(clerk, () => update.execute())).affected).toBe(2);
  });

  onServers('postgres')('are left alone in RETURNING', async () => {
    const list = `id::text AS key, rank::text "pay", date '2030-01-02'::text AS day, xmax = 0 AS fresh, pay AS hidden`;
    const row = await updateReturning(clerk, 2, list);
    expect(row).toEqual({
      key: '2',
      pay: '0',
      day: '2030-01-02',
      fresh: expect.any(Boolean),
      hidden: null,
    });
  });
});

onServers('postgres')("a subquery's alias cannot satisfy the rule in RETURNING", async () => {
  const list = '(SELECT pay FROM (SELECT 1 AS id, 1 AS owner) worker) AS x';
  await expectRefusal(createUpdate().where({ id: 2 }).returning(list));
});

onServers('postgres')(
  'a subquery in RETURNING reads its own rows of the written table',
  async () => {
    const list = `(SELECT SUM(pay) FROM worker w)::int AS a, (SELECT COUNT(worker.text) FROM worker)::int AS b, POSITION('e' IN"text")AS c`;
    expect(await updateReturning(clerk, 2, list)).toEqual({ a: 100, b: 2, c: 2 });
  },
);

it.each([
  'EXISTS (SELECT 1 FROM (SELECT 1 AS pay) a JOIN shift b JOIN shift c ON pay > 150 ON TRUE)',
  '1 = (SELECT 1 UNION SELECT id FROM worker w ORDER BY pay LIMIT 1)',
  ...(dialect === 'mysql'
    ? ['EXISTS (SELECT 1 FROM (SELECT 1 AS pay) WORKER WHERE worker.pay > 150)']
    : []),
])('a hidden column is refused where an inner one of its name is out of scope: %s', (sql) =>
  expectRefusal(createUpdate().where(`id = 2 AND ${sql}`), /pay/),
);

describe("PostgreSQL 18's old and new rows in RETURNING", () => {
  const testOnVersion18 = (name: string, test: () => Promise<void>) =>
    onServers('postgres')(name, async () => (postgresVersion >= 18 ? test() : undefined));

  testOnVersion18('give both values, and NULL for a hidden field', async () => {
    const list = 'old.pay AS before, new.pay AS after, old.text, (new).text AS now, old.id';
    const values = { text: 'new', pay: 7 };
    const open = { text: 'old', now: 'new' };
    expect(await updateReturning(clerk, 1, list, values)).toEqual({
      ...open,
      id: 1,
      before: 100,
      after: 7,
    });
    expect(await updateReturning(clerk, 2, list)).toEqual({
      ...open,
      id: 2,
      before: null,
      after: null,
    });
  });

  testOnVersion18('are each judged by their own values', async () => {
    const list =
      'WITH (OLD AS o, NEW AS "N") o.pay AS before, "N".pay AS after, to_jsonb(o) AS row';
    const row = await updateReturning(clerk, 2, list, { owner: 1 });
    expect(row).toEqual({
      before: null,
      after: 200,
      row: { id: 2, owner: 2, text: 'old', grade: 0, pay: null },
    });
  });

  testOnVersion18('expand a star, and refuse an unmapped column', async () => {
    const expected = { id: 2, owner: 2, text: 'old', grade: 0, pay: null };
    expect(await updateReturning(clerk, 2, 'WITH (OLD AS o) o.*')).toEqual(expected);
    const row = await updateReturning(clerk, 2, 'ROW(old.*)::text AS fields');
    expect(row).toEqual({ fields: '(2,2,new,0,)' });
    const shadowed = '(SELECT old.pay FROM (SELECT 1 AS pay) "OLD") AS x';
    expect(await updateReturning(clerk, 2, shadowed)).toEqual({ x: null });
    for (const list of ['old.doubled', 'WITH (OLD AS o) o.doubled', 'WITH (NEW AS n) n.to_jsonb'])
      await expectRefusal(createUpdate().where({ id: 2 }).returning(list));
  });

  testOnVersion18('have no old row after an insert, and no new row after a delete', async () => {
    const list = 'old.id AS a, new.id AS b, old.pay AS c, new.pay AS d, to_jsonb(old) IS NULL AS e';
    const insert = createBuilder()
      .insert()
      .into(Worker)
      .values({ id: 4, owner: 1, text: '', pay: 5 });
    const removal = createBuilder().delete().from(Worker).where({ id: 4 });
    const inserted = await app.as(clerk, () =>
      insert.returning(list).updateEntity(false).execute(),
    );
    const deleted = await app.as(clerk, () => removal.returning(list).execute());
    expect(inserted.raw).toEqual([{ a: null, b: 4, c: null, d: 5, e: true }]);
    expect(deleted.raw).toEqual([{ a: 4, b: null, c: 5, d: null, e: false }]);
  });
});

describe('a write in a common table expression that is a string', () => {
  const insert = 'INSERT INTO shift SELECT max(id) + 1, 0 FROM shift';
  // The SET expression reads a field that is hidden on some rows, so each row is checked before the statement is sent.
  const createCheckedUpdate = (cte: string) =>
    createUpdate({ rank: () => 'pay' })
      .addCommonTableExpression(cte, 'side')
      .where('id < 2');

  onServers('postgres').each([
    `WITH one AS (SELECT 1) ${insert}`,
    `/* SELECT */ WITH RECURSIVE one (n) AS (VALUES (1)) ${insert} RETURNING id`,
    `SELECT 1), other AS (${insert}`,
    'WITH one AS (SELECT 1) UPDATE shift SET hours = hours + 1',
  ])('is refused where the check would run it again: %s', async (cte) => {
    await expectRefusal(createCheckedUpdate(cte), /several statements/);
  });

  onServers('postgres')('runs once where the check fits in one statement', async () => {
    const update = createUpdate()
      .addCommonTableExpression(`WITH one AS (SELECT 1) ${insert}`, 'side')
      .where({ id: 1 });
    await app.as(clerk, () => update.execute());
    expect(await app.repo(Shift).count()).toBe(2);
  });

  onServers('postgres')('is told from a query that starts with WITH', async () => {
    const update = createCheckedUpdate('WITH one AS (SELECT 1) TABLE one');
    expect((await app.as(clerk, () => update.execute())).affected).toBe(1);
  });
});
