// Only errors that are known to quote no row reach the app unchanged and without a second attempt.
import { inspect } from 'node:util';
import { describe, expect, it } from '@jest/globals';
import { actor, field, Rbac, sql } from 'nestjs-grant';
import { Column, Entity, In, PrimaryColumn } from 'typeorm';
import { dialect, server } from '../support/database.js';
import { on, useApp } from './writes/support.js';

@Entity()
@Rbac<Parcel>({
  roles: {
    casting: { actions: ['read'], scope: sql`CAST(${field('reference')} AS int) > 0` },
    // The database evaluates the app's cheaper condition before this one.
    everyone: {
      actions: ['*'],
      scope: { owner: { in: actor('names'), notIn: ['x'], endsWith: 'n' } },
    },
  },
})
class Parcel {
  @PrimaryColumn() id: number;
  @Column() owner: string;
  @Column({ unique: true }) reference: string;
  @Column({ default: 0 }) weight: number;
}

const SECRET = 'classified';
const app = useApp([Parcel], async () => {});
const asUser = <T>(work: () => T) => app.as({ id: 1, names: ['ann', 'ben'] }, work);
const runAsSystem = (sql: string) => app.system(() => app.dataSource.query(sql));
const insertParcels = (own: string, hidden = SECRET) =>
  app.system(() =>
    app.repo(Parcel).insert([
      { id: 1, owner: 'ann', reference: own },
      { id: 2, owner: 'cy', reference: hidden },
    ]),
  );
const getOutcome = (work: Promise<unknown>) =>
  work.then(
    (result) => JSON.stringify(result),
    (error: unknown) => inspect(error, { depth: 5 }),
  );

/** A condition, the reference for which it holds, and a hidden reference that its error quotes. */
const FAILING: [string, string, string?][] = {
  postgres: [
    ['current_setting(reference) IS NOT NULL', 'timezone'],
    ['CAST(reference AS regclass) IS NOT NULL', 'parcel'],
    ['CAST(reference AS regtype) IS NOT NULL', 'text', `int ${SECRET}`],
    ['CAST(reference AS tsquery) IS NOT NULL', 'word', `${SECRET} & &`],
    ['CAST(reference AS json) IS NOT NULL', '1'],
    ["has_database_privilege(reference, 'connect') IS NOT NULL", 'template1'],
    ['date_part(reference, now()) > 0', 'year'],
  ],
  mysql: [
    ['UUID_TO_BIN(reference) IS NOT NULL', '6ccd780c-baba-1026-9564-5b8c656024db'],
    ['IS_FREE_LOCK(reference)', 'short', SECRET.repeat(10)],
  ],
  mariadb: [['IS_FREE_LOCK(reference)', 'short', SECRET.repeat(24)]],
  sqlite: [[`json_extract('{"a":1}', reference) = 1`, '$.a']],
}[server] as never;

describe.each(FAILING.map(([condition, own, hidden]) => ({ condition, own, hidden })))(
  '$condition, which fails on a hidden row',
  ({ condition, own, hidden }) => {
    const createSelect = () => app.repo(Parcel).createQueryBuilder('p').where(condition);

    it('returns the permitted rows', async () => {
      await insertParcels(own, hidden);
      expect(await getOutcome(app.system(() => createSelect().getMany()))).toContain(SECRET);
      await asUser(async () => {
        expect(await createSelect().getMany()).toMatchObject([{ id: 1 }]);
        expect(await app.dataSource.query(`SELECT id FROM parcel WHERE ${condition}`)).toEqual([
          { id: 1 },
        ]);
      });
    });

    it('is not quoted in a transaction, a stream or a write', async () => {
      await insertParcels(own, hidden);
      const attempts: (() => Promise<unknown>)[] = [
        () =>
          app.dataSource.transaction((it) =>
            createSelect().setQueryRunner(it.queryRunner!).getMany(),
          ),
        () => app.builder().update(Parcel).set({ weight: 1 }).where(condition).execute(),
        () => app.builder().delete().from(Parcel).where(condition).execute(),
      ];
      if (dialect !== 'sqlite')
        attempts.unshift(async () => (await createSelect().stream()).toArray());
      for (const attempt of attempts)
        expect(await getOutcome(asUser(attempt))).not.toContain(SECRET);
      expect(await app.stored(Parcel, { id: 2 })).toMatchObject({ weight: 0 });
    });
  },
);

on('postgres')('hand-written SQL in a rule does not quote the row that it fails on', async () => {
  await insertParcels('1');
  const find = () =>
    app.as({ id: 1, names: [], roles: ['casting'] }, () => app.repo(Parcel).find());
  await expect(find()).rejects.toMatchObject({ code: '22P02' });
  expect(await getOutcome(find())).not.toContain(SECRET);
  await app.system(() => app.repo(Parcel).update(2, { reference: '0' }));
  expect(await find()).toMatchObject([{ id: 1 }]);
});

on('postgres')('the text that a function raises on a hidden row is withheld', async () => {
  await insertParcels('fine');
  await runAsSystem(
    `CREATE FUNCTION inspect(text) RETURNS boolean LANGUAGE plpgsql COST 0.001 AS $$ BEGIN IF $1 <> 'fine' THEN RAISE check_violation USING MESSAGE = 'bad ' || $1; END IF; RETURN true; END $$`,
  );
  const update = () =>
    app.builder().update(Parcel).set({ weight: 1 }).where('inspect(reference)').execute();
  expect(await getOutcome(app.system(update))).toContain(SECRET);
  await expect(asUser(update)).rejects.toMatchObject({ code: '23514' });
  expect(await getOutcome(asUser(update))).not.toContain(SECRET);
  const read = () => app.dataSource.query('SELECT id FROM parcel WHERE inspect(reference)');
  expect(await asUser(read)).toEqual([{ id: 1 }]);
});

describe('an error that apps handle is unchanged, and its statement is sent once', () => {
  async function expectSameError(
    work: () => Promise<unknown>,
    statementPattern: RegExp,
  ): Promise<void> {
    const getError = (attempt: Promise<unknown>) =>
      attempt.then(
        () => undefined,
        ({ message, code }: Error & { code?: string }) => ({ message, code }),
      );
    const expected = await getError(app.system(work));
    expect(expected).toBeDefined();
    const sent = await app.record(async () =>
      expect(await getError(asUser(work))).toEqual(expected),
    );
    expect(sent.filter((sql) => statementPattern.test(sql))).toHaveLength(1);
  }

  it.each([
    // MySQL quotes the text that follows a syntax error, which must not reach the filter.
    ['a syntax error', `SELECT id + , '${'-'.repeat(100)}' FROM parcel`],
    ['an unknown column', 'SELECT missing FROM parcel'],
    ['an unknown function', 'SELECT missing(id) FROM parcel'],
  ])('%s', (_name, sql) => expectSameError(() => app.dataSource.query(sql), /^SELECT .*parcel/));

  it.each([
    ['a unique violation', { reference: 'second' }],
    ['a not-null violation', { reference: null as never }],
  ])('%s', async (_name, values) => {
    await insertParcels('first', 'second');
    await expectSameError(() => app.repo(Parcel).update(1, values), /^UPDATE/);
  });

  on('postgres', 'mysql')('a lock timeout', async () => {
    await insertParcels('first');
    const holder = app.dataSource.createQueryRunner();
    await holder.startTransaction();
    try {
      await app.system(() => holder.query('SELECT * FROM parcel FOR UPDATE'));
      await expectSameError(
        () => app.dataSource.query('SELECT id FROM parcel FOR UPDATE NOWAIT'),
        /NOWAIT/,
      );
    } finally {
      await holder.rollbackTransaction();
      await holder.release();
    }
  });

  on('postgres')('a cancelled statement', async () => {
    await insertParcels('first');
    const text = 'SELECT pg_cancel_backend(pg_backend_pid()), pg_sleep(5) FROM parcel';
    await expectSameError(() => app.dataSource.query(text), /pg_sleep/);
  });
});

on('postgres', 'sqlite')(
  'a list that only the rules take over the parameter limit is GRANT_LIMIT',
  async () => {
    await insertParcels('0');
    const limit = dialect === 'postgres' ? 65_535 : 32_766;
    const createCriteria = (length: number) => ({
      reference: In(Array.from({ length }, (_, index) => `${index}`)),
    });
    expect(await app.system(() => app.repo(Parcel).countBy(createCriteria(limit)))).toBe(1);
    await asUser(async () => {
      const expected = {
        code: 'GRANT_LIMIT',
        message: expect.stringContaining(`limit of ${limit}`),
      };
      await expect(app.repo(Parcel).findBy(createCriteria(limit))).rejects.toMatchObject(expected);
      await expect(app.repo(Parcel).delete(createCriteria(limit))).rejects.toMatchObject(expected);
      expect(await app.repo(Parcel).countBy(createCriteria(limit - 20))).toBe(1);
    });
  },
);
