// The query cache's table and the statistics are closed to callers, but only where rules are enforced.
import { expect, it } from '@jest/globals';
import { actor, Rbac, type DecisionEvent } from 'nestjs-grant';
import { Column, Entity, PrimaryColumn, type DataSource, type DataSourceOptions } from 'typeorm';
import type { QueryResultCache } from 'typeorm/cache/QueryResultCache.js';
import type { QueryResultCacheOptions } from 'typeorm/cache/QueryResultCacheOptions.js';
import { startDataApp, type DataApp } from '../support/app.js';
import { dialect } from '../support/database.js';
import { captureWarnings } from '../support/rules.js';
import { forbidden, idsOf } from './writes/support.js';

@Entity()
@Rbac<Note>({ roles: { authenticated: { actions: ['*'], scope: { ownerId: actor('id') } } } })
class Note {
  @PrimaryColumn() id: number;
  @Column() ownerId: number;
}

class TableCache implements QueryResultCache {
  constructor(private readonly dataSource: DataSource) {}
  async connect() {}
  async disconnect() {}
  isExpired = () => false;

  async synchronize() {
    await this.dataSource.query('CREATE TABLE own_cache (entry_key text, entry text)');
  }

  async getFromCache({ identifier, query }: QueryResultCacheOptions) {
    const rows = await this.dataSource
      .sql`SELECT entry FROM own_cache WHERE entry_key = ${identifier ?? query}`;
    return rows[0] && JSON.parse(rows[0].entry);
  }

  async storeInCache(options: QueryResultCacheOptions) {
    await this.dataSource
      .sql`INSERT INTO own_cache VALUES (${options.identifier ?? options.query}, ${JSON.stringify(options)})`;
  }

  async clear() {
    await this.dataSource.query('DELETE FROM own_cache');
  }

  remove = () => this.clear();
}

captureWarnings();

async function withApp(
  mode: 'enforce' | 'report',
  cache: DataSourceOptions['cache'],
  work: (app: DataApp, events: DecisionEvent[]) => Promise<void>,
): Promise<void> {
  const events: DecisionEvent[] = [];
  const app = await startDataApp(
    [Note],
    { mode, onDecision: (it) => void events.push(it) },
    { cache },
  );
  try {
    await app.system(() => app.repo(Note).insert([1, 2].map((id) => ({ id, ownerId: id }))));
    await work(app, events);
  } finally {
    await app.close();
  }
}

it.each<[string, DataSourceOptions['cache']]>([
  [
    'the tableName option',
    { tableName: 'own_cache', provider: (source) => new TableCache(source) },
  ],
  [
    'a queryResultCacheTable property',
    {
      provider: (source) =>
        Object.assign(new TableCache(source), { queryResultCacheTable: 'own_cache' }),
    },
  ],
])('a cache provider can use its table, named by %s, and a caller cannot', (_name, cache) =>
  withApp('enforce', cache, async (app) => {
    for (const option of [true, { id: 'notes', milliseconds: 60_000 }]) {
      const find = (id: number) => app.as({ id }, () => app.repo(Note).find({ cache: option }));
      expect([await find(1), await find(2)].map(idsOf)).toEqual([[1], [2]]);
      const sent = await app.record(async () => expect(idsOf(await find(1))).toEqual([1]));
      expect(sent.filter((sql) => !sql.includes('own_cache'))).toEqual([]);
    }
    await app.as({ id: 1 }, async () => {
      await expect(app.dataSource.query('SELECT * FROM own_cache')).rejects.toMatchObject(
        forbidden,
      );
      await app.dataSource.queryResultCache!.clear();
    });
    expect(await app.system(() => app.dataSource.query('SELECT * FROM own_cache'))).toEqual([]);
  }),
);

it('report mode reports, and does not refuse, a statement on a closed table', () =>
  withApp('report', { tableName: 'results' }, async (app, events) => {
    const statistics = {
      postgres: [
        'SELECT 1 FROM pg_stats LIMIT 1',
        `SELECT query_to_xml('SELECT ' || 1, true, true, '')`,
      ],
      mysql: [],
      sqlite: [],
    }[dialect];
    for (const sql of ['DELETE FROM results', 'SELECT * FROM results', ...statistics]) {
      events.length = 0;
      await app.as({ id: 1 }, () => app.dataSource.query(sql));
      const kind = sql.startsWith('DELETE') ? 'write' : 'read';
      expect(events).toMatchObject([{ kind, decision: 'deny', enforced: false }]);
    }
    const deletion = app.dataSource.createQueryBuilder().delete().from('results');
    expect(await app.as({ id: 1 }, () => deletion.execute())).toMatchObject({ affected: 0 });
    await app.dataSource.query('DELETE FROM results');
  }));

it('onDecision is told whether a refused statement is a read or a write', () =>
  withApp('enforce', { tableName: 'results' }, async (app, events) => {
    const { dataSource } = app;
    for (const [kind, work] of [
      ['read', () => dataSource.query('SELECT * FROM results')],
      ['read', () => dataSource.query('SELECT * FROM note n m')],
      ['read', () => dataSource.query('TABLE note')],
      ['read', () => dataSource.createQueryBuilder().from('results', 'r').getRawMany()],
      ['write', () => dataSource.query('DELETE FROM note')],
      ['write', () => dataSource.query('DROP TABLE note')],
      ['write', () => dataSource.query('WITH n AS (SELECT 1) DELETE FROM note')],
      ['write', () => dataSource.createQueryBuilder().delete().from('results').execute()],
    ] as const) {
      events.length = 0;
      await expect(app.as({ id: 1 }, work)).rejects.toMatchObject(forbidden);
      expect(events).toMatchObject([{ kind, decision: 'deny', enforced: true }]);
    }
    expect(await app.system(() => app.repo(Note).count())).toBe(2);
  }));
