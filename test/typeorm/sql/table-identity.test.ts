// Rules belong to a table, whichever name and data source a statement reaches it by.
import { randomBytes } from 'node:crypto';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, it } from '@jest/globals';
import { Test, type TestingModule } from '@nestjs/testing';
import { getDataSourceToken, TypeOrmModule } from '@nestjs/typeorm';
import { actor, GrantModule, GrantService, Rbac } from 'nestjs-grant';
import { Column, DataSource, Entity, PrimaryColumn, type DataSourceOptions } from 'typeorm';
import { createDatabase, dialect } from '../../support/database.js';
import { captureWarnings } from '../../support/rules.js';
import { forbidden, idsOf, on } from '../writes/support.js';

class Owned {
  @PrimaryColumn() id: number;
  @Column() owner: number;
}

@Entity('book')
@Rbac<Book>({ roles: { authenticated: { actions: ['*'], scope: { owner: actor('id') } } } })
class Book extends Owned {}

@Entity('book')
class OpenBook extends Owned {}

@Entity('memo')
class Memo extends Owned {}

const warnings = captureWarnings();
const ROWS = [1, 2].map((id) => ({ id, owner: id }));
const TENANT = `tenant_${randomBytes(4).toString('hex')}`;
// Two sql.js data sources cannot share a database.
const isSqlJs = !process.env.TEST_DATABASE_URL;

let module: TestingModule;
let grant: GrantService;
let directory: string;
let databases: Awaited<ReturnType<typeof createDatabase>>[];
let mainOptions: DataSourceOptions;
const statements: string[] = [];
const getDataSource = (name: string) => module.get<DataSource>(getDataSourceToken(name));
const asUser = <T>(work: () => T) => grant.runAs({ id: 1 }, work);
const readBooks = () =>
  grant.asSystem(() => getDataSource('default').manager.find(Book, { order: { id: 'ASC' } }));

beforeAll(async () => {
  directory = mkdtempSync(join(tmpdir(), 'grant-tables-'));
  databases = [await createDatabase(), await createDatabase()];
  const [main, other] = databases.map(({ options }, index) => ({
    ...options,
    ...(dialect === 'sqlite' && !isSqlJs && { database: join(directory, `${index}.db`) }),
  })) as DataSourceOptions[];
  mainOptions = main;
  const ignore = () => {};
  const logger = {
    logQuery: (sql: string) => void statements.push(sql),
    logQueryError: ignore,
    logQuerySlow: ignore,
    logSchemaBuild: ignore,
    logMigration: ignore,
    log: ignore,
  };
  await (await new DataSource({ ...main, entities: [Book, Memo] }).initialize()).destroy();
  const shared = { ...main, synchronize: isSqlJs };
  module = await Test.createTestingModule({
    imports: [
      TypeOrmModule.forRoot({ ...shared, entities: [Book, Memo] }),
      TypeOrmModule.forRoot({ ...shared, name: 'reporting', entities: [OpenBook, Memo], logger }),
      TypeOrmModule.forRoot({ ...other, name: 'unrelated', entities: [OpenBook], logger }),
      GrantModule.forRoot(),
    ],
  }).compile();
  await module.init();
  grant = module.get(GrantService);
  await grant.asSystem(async () => {
    await getDataSource('default').manager.insert(Book, ROWS);
    await getDataSource('reporting').manager.insert(Memo, ROWS);
    await getDataSource('unrelated').manager.insert(OpenBook, ROWS);
  });
});

afterAll(async () => {
  await module.close();
  for (const database of databases) await database.drop();
  rmSync(directory, { recursive: true });
});

(isSqlJs ? describe.skip : describe)('another data source on the same database', () => {
  const attempts: [string, (dataSource: DataSource) => Promise<unknown>][] = [
    ['a raw SELECT', (source) => source.query('SELECT * FROM book')],
    ['a subquery', (source) => source.query('SELECT (SELECT max(owner) FROM book) FROM memo')],
    ['a raw UPDATE', (source) => source.query('UPDATE book SET owner = 1')],
    ['DDL', (source) => source.query('DROP TABLE book')],
    ['a select builder', (source) => source.createQueryBuilder().from('book', 'b').getRawMany()],
    ['a delete builder', (source) => source.createQueryBuilder().delete().from('book').execute()],
    [
      'clearTable',
      (source) => source.manager.transaction((it) => it.queryRunner!.clearTable('book')),
    ],
  ];

  it.each(attempts)('refuses %s on a protected table', async (_name, attempt) => {
    const unheld = await new DataSource({ ...mainOptions, synchronize: false }).initialize();
    try {
      for (const dataSource of [getDataSource('reporting'), unheld])
        await expect(asUser(() => attempt(dataSource))).rejects.toMatchObject(forbidden);
    } finally {
      await unheld.destroy();
    }
    expect(await readBooks()).toEqual(ROWS);
  });

  it('refuses an entity without rules that maps the table, except for the system', async () => {
    const books = getDataSource('reporting').getRepository(OpenBook);
    await expect(asUser(() => books.save({ id: 2, owner: 1 }))).rejects.toMatchObject(forbidden);
    await expect(asUser(() => books.find())).rejects.toMatchObject(forbidden);
    await expect(books.find()).rejects.toMatchObject({ code: 'GRANT_NO_CONTEXT' });
    expect(await grant.asSystem(() => books.find())).toEqual(ROWS);
  });

  it('reads its other entities in one statement', async () => {
    statements.length = 0;
    expect(await asUser(() => getDataSource('reporting').manager.find(Memo))).toEqual(ROWS);
    expect(statements).toHaveLength(1);
  });

  it('synchronizes its schema without a caller', async () => {
    await getDataSource('reporting').synchronize();
    expect(await readBooks()).toEqual(ROWS);
  });
});

describe('a data source on another database', () => {
  it('reads and writes its own table of the same name, in one statement each', async () => {
    const books = getDataSource('unrelated').getRepository(OpenBook);
    statements.length = 0;
    expect(await asUser(() => books.find())).toEqual(ROWS);
    expect(await books.update(2, { owner: 2 })).toMatchObject({ affected: 1 });
    expect(statements).toHaveLength(2);
  });

  (dialect === 'postgres' || isSqlJs ? it.skip : it)(
    'cannot reach the protected table by a qualified name, or by switching databases',
    async () => {
      const unrelated = getDataSource('unrelated');
      const { database } = getDataSource('default').driver;
      const schema = dialect === 'mysql' ? database! : 'attached';
      const runner = unrelated.createQueryRunner();
      const expectRefusal = (sql: string, values?: unknown[]) =>
        expect(asUser(() => runner.query(sql, values))).rejects.toMatchObject(forbidden);
      try {
        if (dialect === 'sqlite') await runner.query('ATTACH ? AS attached', [database]);
        await expectRefusal(`SELECT * FROM ${schema}.book`);
        await expectRefusal(`DELETE FROM ${schema}.book`);
        await expectRefusal(`DROP TABLE ${schema}.book`);
        expect(await asUser(() => runner.query('SELECT * FROM book'))).toEqual(ROWS);
        if (dialect === 'mysql') {
          await expectRefusal('SELECT * FROM ??', [`${schema}.book`]);
          await runner.query(`USE ${schema}`);
          await expectRefusal('SELECT * FROM book');
          await runner.query(`USE ${unrelated.driver.database}`);
          statements.length = 0;
          expect(await asUser(() => runner.query('SELECT * FROM book'))).toEqual(ROWS);
          // On MySQL, a read of the catalog would fix the snapshot of a transaction.
          expect(statements.join()).not.toContain('information_schema');
        }
      } finally {
        await runner.release();
      }
      expect(await readBooks()).toEqual(ROWS);
    },
  );
});

on('postgres')(
  'a data source with a schema refuses an unqualified name of public.book',
  async () => {
    await getDataSource('default').query(`CREATE SCHEMA ${TENANT}`);
    const options = { ...mainOptions, schema: TENANT, entities: [Book] } as DataSourceOptions;
    const tenant = await new DataSource(options).initialize();
    try {
      await tenant.manager.insert(Book, [...ROWS, { id: 3, owner: 1 }]);
      await asUser(async () => {
        for (const attempt of [
          () => tenant.query('SELECT * FROM book'),
          () => tenant.query('SELECT * FROM public.book'),
          () => tenant.query('UPDATE book SET owner = 1'),
          () => tenant.query('INSERT INTO book VALUES (9, 2)'),
          () => tenant.createQueryBuilder().from('(SELECT * FROM book)', 'b').getRawMany(),
          () =>
            tenant.createQueryBuilder(Book, 'b').where('b.id IN (SELECT id FROM book)').getMany(),
          () => tenant.manager.updateAll(Book, { owner: () => '(SELECT min(owner) FROM book)' }),
          () => tenant.manager.transaction((it) => it.queryRunner!.clearTable('book')),
        ])
          await expect(attempt()).rejects.toMatchObject(forbidden);
        expect(idsOf(await tenant.manager.find(Book))).toEqual([1, 3]);
        expect(idsOf(await tenant.query(`SELECT id FROM ${TENANT}.book`))).toEqual([1, 3]);
        await tenant.transaction(async (manager) => {
          await manager.query(`SET LOCAL search_path = ${TENANT}`);
          expect(idsOf(await manager.query('SELECT id FROM book'))).toEqual([1, 3]);
        });
      });
    } finally {
      await tenant.destroy();
    }
    expect(await readBooks()).toEqual(ROWS);
  },
);

describe('an alias whose tablePath the app changed', () => {
  const createBuilder = (tablePath: string) => {
    const builder = getDataSource('default').createQueryBuilder(Book, 'b');
    builder.expressionMap.mainAlias!.tablePath = tablePath;
    return builder;
  };

  it('is refused for a caller, and names that table for the system', async () => {
    await grant.asSystem(() => getDataSource('default').manager.save(Memo, { id: 7, owner: 1 }));
    for (const read of [
      () => createBuilder('memo').getMany(),
      () => createBuilder('memo').getCount(),
      () => createBuilder('memo').getRawMany(),
    ])
      await expect(asUser(read)).rejects.toMatchObject(forbidden);
    expect(warnings.join()).toContain('changed tablePath');
    const embedded = `(${createBuilder('memo').select('b.id', 'id').getQuery()})`;
    const outer = getDataSource('default').createQueryBuilder().from(embedded, 'e');
    expect(idsOf(await grant.asSystem(() => outer.getRawMany()))).toContain(7);
    await expect(asUser(() => outer.getRawMany())).rejects.toMatchObject(forbidden);
  });

  it('is filtered if the path still names the table of its entity', async () => {
    const { database } = getDataSource('default').driver;
    const schema = { postgres: 'public', mysql: database, sqlite: 'main' }[dialect];
    expect(idsOf(await asUser(() => createBuilder(`${schema}.book`).getMany()))).toEqual([1]);
  });
});

it('clearTable needs the right to delete every row under a qualified name too', async () => {
  const { driver, manager } = getDataSource('default');
  const schema = { postgres: 'public', mysql: driver.database, sqlite: 'main' }[dialect];
  const clear = () => manager.transaction((it) => it.queryRunner!.clearTable(`${schema}.book`));
  await expect(asUser(clear)).rejects.toMatchObject(forbidden);
  expect(await readBooks()).toEqual(ROWS);
});
