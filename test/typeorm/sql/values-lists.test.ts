// MySQL ignores join conditions, and the WHERE clause of a merged derived table, under VALUES ROW(…).
import { expect, it } from '@jest/globals';
import { actor, Rbac } from 'nestjs-grant';
import { Column, Entity, PrimaryColumn } from 'typeorm';
import { server } from '../../support/database.js';
import { captureWarnings } from '../../support/rules.js';
import { forbidden, useApp } from '../writes/support.js';

@Entity()
@Rbac<Doc>({ roles: { authenticated: { actions: ['read'], scope: { ownerId: actor('id') } } } })
class Doc {
  @PrimaryColumn() id: number;
  @Column() ownerId: number;
  @Column() title: string;
}

captureWarnings();
const app = useApp([Doc], () =>
  app.repo(Doc).insert([
    { id: 1, ownerId: 1, title: 'own' },
    { id: 3, ownerId: 2, title: 'hidden' },
  ]),
);
const ROW = server === 'mysql' ? 'ROW' : '';
const HIDDEN_TITLE = '(SELECT title FROM doc WHERE id = 3)';
const runQuery = (sql: string) => app.as({ id: 1 }, () => app.dataSource.query<object[]>(sql));

it.each([
  `VALUES ${ROW}(${HIDDEN_TITLE})`,
  `(VALUES ${ROW}(NULLIF('a', 'a')), ${ROW}(${HIDDEN_TITLE}))`,
  `SELECT NULL UNION ALL VALUES ${ROW}(${HIDDEN_TITLE})`,
  `VALUES ${ROW}((SELECT b.title FROM doc a JOIN doc b ON b.id = 3))`,
  `SELECT 'hidden' IN (VALUES ${ROW}(${HIDDEN_TITLE}))`,
  `SELECT (VALUES ${ROW}(${HIDDEN_TITLE}))`,
  `WITH c AS (SELECT * FROM doc) VALUES ${ROW}((SELECT title FROM c WHERE id = 3))`,
])('a subquery in a VALUES list does not return a hidden row: %s', async (given) => {
  // SQLite does not accept a statement in parentheses.
  const sql = server === 'sqlite' ? given.replace(/^\((.*)\)$/, '$1') : given;
  if (server === 'mysql') return expect(runQuery(sql)).rejects.toMatchObject(forbidden);
  const values = (await runQuery(sql)).flatMap(Object.values);
  expect(new Set(values)).toEqual(new Set([null]));
});

it('a VALUES list without a subquery can be combined with a protected table', async () => {
  const sql = `WITH v (id) AS (VALUES ${ROW}(1), ${ROW}(3)) SELECT title FROM doc JOIN v ON v.id = doc.id`;
  expect(await runQuery(sql)).toEqual([{ title: 'own' }]);
});
