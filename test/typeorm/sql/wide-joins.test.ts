import { afterAll, beforeAll, describe, expect, it } from '@jest/globals';
import type { QueryRunner } from 'typeorm';
import { startDataApp, type DataApp } from '../../support/app.js';
import { server } from '../../support/database.js';
import { ann, Comment, FORUM, seedForum } from './forum.js';

let app: DataApp;
let runner: QueryRunner;

beforeAll(async () => {
  app = await startDataApp(FORUM);
  await seedForum(app);
  runner = app.dataSource.createQueryRunner();
  // So that a search for the join order that does not end fails the test.
  if (server === 'mysql') await runner.query('SET max_execution_time = 10000');
  if (server === 'mariadb') await runner.query('SET max_statement_time = 10');
});

afterAll(async () => {
  await runner.release();
  await app.close();
});

describe.each(['rows', 'fields'].flatMap((role) => [3, 12].map((count) => [count, role] as const)))(
  '%d joins of a table with a relational rule, for the role %s',
  (count, role) => {
    const aliases = Array.from({ length: count }, (_, index) => `c${index}`);
    const getIds = async (read: () => Promise<{ id: number }[]>) =>
      (await app.as(ann(role), read)).map(({ id }) => id).sort();

    it.each(['INNER', 'LEFT'])('end as a raw %s JOIN', async (kind) => {
      const joins = aliases.map((alias) => `${kind} JOIN comment ${alias} ON ${alias}.id = c.id`);
      const sql = `SELECT c.id FROM comment c ${joins.join(' ')}`;
      expect(await getIds(() => runner.query(sql))).toEqual([1, 2, 3]);
    });

    it('end through a common table expression', async () => {
      const joins = aliases.map((alias) => `JOIN shown ${alias} ON ${alias}.id = c.id`);
      const sql = `WITH shown AS (SELECT id FROM comment) SELECT c.id FROM shown c ${joins.join(' ')}`;
      expect(await getIds(() => runner.query(sql))).toEqual([1, 2, 3]);
    });

    it.each(['innerJoin', 'leftJoin'] as const)('end in a builder with %s', async (join) => {
      const builder = runner.manager.createQueryBuilder(Comment, 'c');
      for (const alias of aliases) builder[join](Comment, alias, `${alias}.id = c.id`);
      expect(await getIds(() => builder.getMany())).toEqual([1, 2, 3]);
    });
  },
);
