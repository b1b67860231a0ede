import { afterAll, beforeAll, beforeEach, expect, it } from '@jest/globals';
import {
  PrimaryColumn,
  PrimaryGeneratedColumn,
  type EntityTarget,
  type FindOneOptions,
  type ObjectLiteral,
} from 'typeorm';
import { startDataApp, type DataApp } from '../../support/app.js';
import { dialect, server } from '../../support/database.js';

type Setup = Parameters<typeof startDataApp>;

export interface Refusal extends Error {
  fields?: string[];
}

export const forbidden = { code: 'GRANT_FORBIDDEN', status: 403 };

/** A test that only these databases can run. */
export const on = (...dialects: (typeof dialect)[]) => (dialects.includes(dialect) ? it : it.skip);

/** A test that needs RETURNING, which TypeORM supports on neither MySQL nor SQLite. */
export const itWithReturning = ['postgres', 'mariadb'].includes(server) ? it : it.skip;

/** A key that tests can set. Some writes take a shorter way on PostgreSQL if it counts as generated. */
export const SettableKey = () =>
  dialect === 'postgres' ? PrimaryGeneratedColumn('identity') : PrimaryColumn();

export const throughJson = <T>(value: T) => JSON.parse(JSON.stringify(value)) as T;

export const idsOf = (rows: { id: unknown }[]) => rows.map(({ id }) => id).sort();

async function empty({ dataSource }: DataApp) {
  const paths = new Set(dataSource.entityMetadatas.map(({ tablePath }) => tablePath));
  const deletes = [...paths].map(
    (path) =>
      `DELETE FROM ${path
        .split('.')
        .map((part) => dataSource.driver.escape(part))
        .join('.')}`,
  );
  const checks = (value: number) =>
    dialect === 'mysql' ? `SET FOREIGN_KEY_CHECKS = ${value}` : `PRAGMA foreign_keys = ${value}`;
  const statements =
    dialect === 'postgres'
      ? [`WITH ${deletes.map((sql, index) => `d${index} AS (${sql})`).join(', ')} SELECT 1`]
      : [checks(0), ...deletes, checks(1)];
  const runner = dataSource.createQueryRunner();
  for (const sql of statements) await runner.query(sql);
  await runner.release();
}

/** An app for one file, whose tables are emptied and filled by `seed` before each test. */
export function useApp(
  entities: Setup[0],
  seed: () => Promise<unknown>,
  grantOptions?: Setup[1],
  dataSourceOptions?: Setup[2],
) {
  const app = {} as DataApp;
  const reset = () =>
    app.system(async () => {
      await empty(app);
      await seed();
    });
  beforeAll(async () => {
    Object.assign(app, await startDataApp(entities, grantOptions, dataSourceOptions));
  });
  beforeEach(reset);
  afterAll(() => app.close());

  return Object.assign(app, {
    reset,
    builder: () => app.dataSource.createQueryBuilder(),
    quote: (name: string) => app.dataSource.driver.escape(name),

    /** One row as it really is. */
    stored: <T extends ObjectLiteral>(
      entity: EntityTarget<T>,
      where: FindOneOptions<T>['where'],
      relations?: FindOneOptions<T>['relations'],
    ) => app.system(() => app.repo(entity).findOne({ where, relations, withDeleted: true })),

    /** Shows that `work` is a 403 which changes nothing, and gives the error. */
    async refused(actor: object | null, work: () => Promise<unknown>) {
      const before = await app.dump();
      const attempt = app.as(actor, work);
      await expect(attempt).rejects.toMatchObject(forbidden);
      expect(await app.dump()).toEqual(before);
      return attempt.then(
        () => new Error() as Refusal,
        (error: Refusal & { getResponse(): object }): Refusal =>
          Object.assign(new Error(error.message), error.getResponse()),
      );
    },
  });
}
