import { createRequire } from 'node:module';
import { afterAll, beforeAll, describe, expect, it, jest } from '@jest/globals';
import * as nestCommon from '@nestjs/common';
import { actor, CanPerform, FieldGroup, Rbac } from 'nestjs-grant';
import {
  Column,
  DeleteDateColumn,
  Entity,
  Index,
  ManyToOne,
  OneToMany,
  PrimaryColumn,
  type Relation,
  type SelectQueryBuilder,
} from 'typeorm';
import { startDataApp, type DataApp } from '../support/app.js';
import { dialect } from '../support/database.js';

// nestjs-paginate is CommonJS, and jest cannot require() Nest. It is handed the real module instead.
jest.doMock('@nestjs/common', () => nestCommon);
const { paginate } = createRequire(import.meta.url)('nestjs-paginate/lib/paginate.js');

const own = { actions: ['read', 'update'], scope: { ownerId: actor('id') } };

@Entity()
@FieldGroup<Doc>('open', ['ownerId', 'name', 'pin'], { mask: ['pin'] })
@Rbac<Doc>({
  roles: {
    rows: own,
    fields: { ...own, fieldGroup: 'open' },
    prefix: { actions: ['read'], scope: { name: { startsWith: actor('prefix') } } },
  },
})
class Doc {
  @PrimaryColumn() id: number;
  @Column() @Index('by_owner') ownerId: number;
  @Column() name: string;
  @Column() pin: string;
  @OneToMany(() => Remark, (remark) => remark.doc) remarks: Remark[];
  @DeleteDateColumn() deletedAt: Date;
  @CanPerform('update') canUpdate?: boolean;
}

@Entity()
class Remark {
  @PrimaryColumn() id: number;
  @Column({ default: 'a doc' }) doc_note: string;
  @ManyToOne(() => Doc, (doc) => doc.remarks) doc: Relation<Doc>;
}

let app: DataApp;
const docs = () => app.repo(Doc);
const builder = () => docs().createQueryBuilder('d');
const ids = (rows: { id: number }[]) => rows.map(({ id }) => id).sort();
const forbidden = { code: 'GRANT_FORBIDDEN' };

beforeAll(async () => {
  app = await startDataApp(
    [Doc, Remark],
    { permissionResolver: { resolve: (who) => who.permissions ?? [] } },
    { cache: true },
  );
  await app.system(async () => {
    const rows = [1, 1, 2].map((ownerId, index) => ({ id: index + 1, ownerId }));
    await docs().insert(
      rows.map((row) => ({ ...row, name: `doc ${row.id}`, pin: `pin ${row.id}` })),
    );
    await app.repo(Remark).insert(rows.map(({ id }) => ({ id, doc: { id } })));
  });
});
afterAll(() => app.close());

describe.each(['rows', 'fields'])('under a limit on %s', (role) => {
  const [ana, ben] = [1, 2].map((id) => ({ id, roles: [role] }));
  const pin = role === 'rows' ? 'pin 1' : '***';

  it('a subquery follows whoever runs it, not whoever built it', async () => {
    const text = app.system(() => builder().select('d.id').getQuery());
    const built = await app.as(ana, () => ({
      outer: app
        .repo(Remark)
        .createQueryBuilder('r')
        .where(`r.doc IN (${builder().select('d.id').getQuery()})`),
    }));
    expect(ids(await app.as(ben, () => built.outer.getMany()))).toEqual([3]);
    expect(ids(await app.as(ana, () => built.outer.getMany()))).toEqual([1, 2]);
    const sql = await text;
    expect(ids(await app.as(ben, () => built.outer.where(`r.doc IN (${sql})`).getMany()))).toEqual([
      3,
    ]);
  });

  it.each([
    ['its SQL', 60_000],
    ['an explicit id', { id: `docs by ${role}`, milliseconds: 60_000 }],
  ])('a result cached by %s is its caller’s own', async (_name, cache) => {
    const find = () =>
      docs().findAndCount({ cache, relations: { remarks: true }, order: { id: 'ASC' }, take: 1 });
    await app.system(find);
    const first = await app.as(ana, find);
    expect(first).toMatchObject([[{ id: 1, pin, canUpdate: true }], 2]);
    expect(await app.as(ben, find)).toMatchObject([[{ id: 3 }], 1]);
    const sent = await app.record(async () => expect(await app.as(ana, find)).toEqual(first));
    expect(sent.filter((sql) => !sql.includes('query-result-cache'))).toEqual([]);
  });

  it('removing a cache id drops every caller’s result', async () => {
    const id = `names by ${role}`;
    const name = async () =>
      (await builder().where('d.id = 2').cache(id, 60_000).getOneOrFail()).name;
    const rename = (to: string) => app.system(() => docs().update(2, { name: to }));
    await app.as(ana, name);
    await rename('renamed');
    expect(await app.as(ana, name)).toBe('doc 2');
    await app.as(ben, () => app.dataSource.queryResultCache!.remove([id]));
    expect(await app.as(ana, name)).toBe('renamed');
    await rename('doc 2');
  });

  it('nestjs-paginate pages, searches and counts permitted rows', () =>
    app.as(ana, async () => {
      const page = (query: object) =>
        paginate({ path: '/', limit: 1, ...query }, docs(), {
          sortableColumns: ['id'],
          searchableColumns: ['name'],
          filterableColumns: { pin: true },
          relations: { remarks: true },
        });
      expect(await page({ search: 'doc' })).toMatchObject({
        data: [{ id: 1, pin, remarks: [{ id: 1 }] }],
        meta: { totalItems: 2 },
      });
      expect((await page({ filter: { pin: 'pin 1' } })).meta.totalItems).toBe(
        role === 'rows' ? 1 : 0,
      );
    }));

  it('a page that selects a withheld column still has its total', async () => {
    const [, total] = await app.as(ana, () =>
      docs().findAndCount({ select: { id: true, pin: true }, take: 1 }),
    );
    expect(total).toBe(2);
  });

  it('a star selects the table’s own columns and no others', async () => {
    const [row] = await app.as(ana, () => builder().select('*').getRawMany());
    expect(Object.keys(row)).toEqual(['id', 'ownerId', 'name', 'pin', 'deletedAt']);
  });

  it('a comment at the end of a condition does not take the filter with it', async () => {
    const find = (where: string) =>
      app.as(ana, () => builder().withDeleted().where(where).getMany());
    expect(ids(await find('d.id > 0 -- all\n'))).toEqual([1, 2]);
    expect(ids(await find('d.id > 0 -- all'))).toEqual([1, 2]);
  });

  if (dialect === 'sqlite') return;

  it('a stream carries permitted rows and their own columns only', async () => {
    const rows: any[] = [];
    for await (const row of await app.as(ana, () => builder().select('*').orderBy('d.id').stream()))
      rows.push({ ...row });
    expect(rows).toEqual(
      [1, 2].map((id) => ({
        id,
        ownerId: 1,
        name: `doc ${id}`,
        pin: role === 'rows' ? `pin ${id}` : null,
        deletedAt: null,
      })),
    );
  });

  it('a lock takes the rows that were asked for, and only those', () =>
    app.as(ana, () =>
      app.dataSource.transaction(async (manager) => {
        const lock = (qb: SelectQueryBuilder<Doc>) => qb.setLock('pessimistic_write');
        expect(
          await lock(manager.createQueryBuilder(Doc, 'd').where('d.id = 1')).getOne(),
        ).toMatchObject({ pin });
        const free = await app.dataSource.transaction((other) =>
          lock(other.createQueryBuilder(Doc, 'd')).setOnLocked('skip_locked').getMany(),
        );
        expect(ids(free)).toEqual([2]);
      }),
    ));

  it('an index hint does no harm', async () => {
    expect(ids(await app.as(ana, () => builder().useIndex('by_owner').getMany()))).toEqual([1, 2]);
  });
});

it('a parameter of the query may have any name', async () => {
  const found = await app.as({ roles: ['prefix', 'rows'], id: 2, prefix: 'doc 1' }, () =>
    builder().where('d.name <> :text AND d.id > :bigint', { text: 'x', bigint: 0 }).getMany(),
  );
  expect(ids(found)).toEqual([1, 3]);
});

it('100,000 shared ids fit in one filter', async () => {
  const permissions = Array.from({ length: 100_000 }, (_, index) => `doc:${index + 2}:read:`);
  const [page, total] = await app.as({ permissions }, () =>
    docs().findAndCount({ relations: { remarks: true }, order: { id: 'ASC' }, take: 1 }),
  );
  expect([ids(page), total]).toEqual([[2], 2]);
});

describe('raw SQL', () => {
  const ana = { id: 1, roles: ['rows'] };
  const quoted = dialect === 'mysql' ? '`doc`' : '"doc"';

  it.each<[string, number]>([
    ['SELECT * FROM doc', 2],
    [`select * from/**/${quoted}`, 2],
    ['SELECT * FROM remark, doc', 6],
    ['SELECT * FROM remark r LEFT JOIN doc d ON 1=1', 6],
    ['SELECT * FROM (remark r CROSS JOIN doc d)', 6],
    ['SELECT * FROM remark r JOIN remark s ON (r.id = s.id), doc', 6],
    ['SELECT * FROM remark WHERE id <= (SELECT MAX(id) FROM doc)', 2],
    ['WITH x AS (SELECT id FROM doc) SELECT * FROM x', 2],
    ['SELECT id FROM remark UNION ALL SELECT id FROM doc', 5],
    ...(dialect === 'postgres'
      ? [['SELECT * FROM unnest(ARRAY[1]) WITH ORDINALITY n, doc', 2] as [string, number]]
      : []),
  ])('is filtered when it reads a protected table: %s', async (sql, rows) => {
    expect(await app.as(ana, () => app.dataSource.query(sql))).toHaveLength(rows);
    await expect(app.dataSource.query(sql)).rejects.toMatchObject({ code: 'GRANT_NO_CONTEXT' });
    expect((await app.system(() => app.dataSource.query(sql))).length).toBeGreaterThan(rows);
  });

  it.each([
    'UPDATE doc SET name = name',
    'INSERT INTO remark (id) SELECT id FROM doc WHERE 1=0',
    'EXPLAIN SELECT * FROM doc',
    ...(dialect === 'postgres' ? ['TABLE doc'] : []),
  ])('is refused when it does more with one: %s', async (sql) => {
    await expect(app.as(ana, () => app.dataSource.query(sql))).rejects.toMatchObject(forbidden);
    await expect(app.dataSource.query(sql)).rejects.toMatchObject({ code: 'GRANT_NO_CONTEXT' });
    await app.system(() => app.dataSource.query(sql));
  });

  it.each([
    'SELECT doc_note FROM remark',
    "SELECT id FROM remark WHERE doc_note <> 'doc'",
    'SELECT id AS doc FROM remark ORDER BY doc',
    'SELECT doc.id FROM remark doc',
    'SELECT id FROM remark -- not FROM doc',
  ])('runs when it names none: %s', async (sql) => {
    expect(await app.as(ana, () => app.dataSource.query(sql))).toHaveLength(3);
  });

  it('is filtered through a manager, a runner and the sql tag alike', () =>
    app.as(ana, async () => {
      const runner = app.dataSource.createQueryRunner();
      for (const attempt of [
        () => runner.query('SELECT * FROM doc'),
        () => docs().query('SELECT * FROM doc'),
        () => app.dataSource.sql`SELECT * FROM doc WHERE id > ${0}`,
      ])
        expect(ids(await attempt())).toEqual([1, 2]);
      expect(await runner.query('SELECT id FROM remark')).toHaveLength(3);
      await runner.release();
    }));
});
