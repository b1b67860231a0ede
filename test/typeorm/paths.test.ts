import { afterAll, beforeAll, beforeEach, describe, expect, it } from '@jest/globals';
import { Brackets, In, MoreThan, SelectQueryBuilder } from 'typeorm';
import { startDataApp, type DataApp } from '../support/app.js';
import { Comment, newsroom, Post, seed, Tag, Team } from './newsroom.js';

let app: DataApp;
beforeAll(async () => void (app = await startDataApp(newsroom)));
afterAll(() => app.close());

const posts = () => app.repo(Post);
const comments = () => app.repo(Comment);
const builder = () => posts().createQueryBuilder('p');
const root = () => app.dataSource.createQueryBuilder();
const quote = (name: string) => app.dataSource.driver.escape(name);
const ids = (rows: any[]) => rows.map((row) => Number(row.id ?? row)).sort((a, b) => a - b);
const stored = (id: number) =>
  app.system(() =>
    posts().findOne({ where: { id }, withDeleted: true, relations: { tags: true } }),
  );
const draft = (id: number, owner: number) => ({ id, title: 'new', authorId: owner, teamId: owner });
const own = { where: { id: 1 } };

const reads: [string, () => Promise<unknown>, unknown][] = [
  ['find', async () => ids(await posts().find()), [1, 2]],
  ['findBy', async () => ids(await posts().findBy({ id: In([2, 3]) })), [2]],
  [
    'findOneBy',
    async () => [(await posts().findOneBy({ id: 1 }))?.id, await posts().findOneBy({ id: 3 })],
    [1, null],
  ],
  ['a list of wheres', async () => ids(await posts().find({ where: [{ id: 1 }, { id: 3 }] })), [1]],
  ['count', () => posts().count(), 2],
  [
    'exists',
    async () => [await posts().existsBy({ id: 1 }), await posts().existsBy({ id: 3 })],
    [true, false],
  ],
  ['sum', () => posts().sum('views'), 30],
  ['average', () => posts().average('views'), 15],
  ['maximum', () => posts().maximum('views'), 20],
  ['minimum', () => posts().minimum('views', { id: MoreThan(2) }), null],
  [
    'preload',
    async () => [(await posts().preload({ id: 1 }))?.title, await posts().preload({ id: 3 })],
    ['post 1', undefined],
  ],
  ['withDeleted', async () => ids(await posts().find({ withDeleted: true })), [1, 2]],
  [
    'a page with a join',
    async () => {
      const [page, total] = await posts().findAndCount({
        relations: { comments: true },
        order: { id: 'DESC' },
        skip: 1,
        take: 1,
      });
      return [ids(page), ids(page[0].comments), total];
    },
    [[1], [1], 2],
  ],
  [
    'orWhere',
    async () => ids(await builder().where('p.id = 1').orWhere('p.id = 3').getMany()),
    [1],
  ],
  [
    'a second where',
    async () => ids(await builder().where('p.id = 1').where('p.id > 1').getMany()),
    [2],
  ],
  [
    'Brackets',
    async () =>
      ids(
        await builder()
          .where(new Brackets((qb) => qb.where('p.id = 2').orWhere('p.id = 4')))
          .getMany(),
      ),
    [2],
  ],
  ['an unbalanced where', async () => ids(await builder().where('1=1) OR (1=1').getMany()), [1, 2]],
  ['getRawMany', async () => ids(await builder().select('p.id', 'id').getRawMany()), [1, 2]],
  ['execute', async () => ids(await builder().select('p.id', 'id').execute()), [1, 2]],
  ['getCount', () => builder().getCount(), 2],
  [
    'groupBy on the key',
    async () => ids(await builder().leftJoin('p.comments', 'c').groupBy('p.id').getMany()),
    [1, 2],
  ],
  ['clone', async () => ids(await builder().clone().getMany()), [1, 2]],
  [
    'a builder made with new',
    async () =>
      ids(await new SelectQueryBuilder(app.dataSource).select('p').from(Post, 'p').getMany()),
    [1, 2],
  ],
  [
    'from by table name',
    async () => ids(await root().select('p.id', 'id').from('post', 'p').getRawMany()),
    [1, 2],
  ],
  [
    'addFrom',
    async () =>
      ids(await root().select('p.id', 'id').from(Team, 't').addFrom(Post, 'p').getRawMany()),
    [1, 2],
  ],
  [
    'a subquery in from',
    async () =>
      ids(
        await root()
          .select('s.id', 'id')
          .from((qb) => qb.select('p.id', 'id').from(Post, 'p'), 's')
          .getRawMany(),
      ),
    [1, 2],
  ],
  [
    'a subquery in where',
    async () =>
      ids(
        await comments()
          .createQueryBuilder('c')
          .where(`c.post IN (${builder().select('p.id').getQuery()})`)
          .getMany(),
      ),
    [1],
  ],
  [
    'a subquery in hand-written SQL',
    async () =>
      ids(
        await comments().createQueryBuilder('c').where('c.post IN (SELECT id FROM post)').getMany(),
      ),
    [1],
  ],
  [
    'a common table expression',
    async () =>
      ids(
        await root()
          .addCommonTableExpression(builder().select('p.id', 'id'), 'x')
          .select('x.id', 'id')
          .from('x', 'x')
          .getRawMany(),
      ),
    [1, 2],
  ],
  [
    'a join by entity',
    async () =>
      ids(
        await root()
          .select('p.id', 'id')
          .from(Team, 't')
          .innerJoin(Post, 'p', '1=1 OR 1=1')
          .getRawMany(),
      ),
    [1, 2],
  ],
  [
    'a where on a relation',
    async () => ids(await comments().findBy({ post: { views: MoreThan(0) } })),
    [1],
  ],
  [
    'relation ids',
    async () =>
      (await posts().findOne({ ...own, loadRelationIds: { relations: ['comments', 'tags'] } }))!
        .tags,
    [1],
  ],
  [
    'links in an outer join',
    async () =>
      (await builder().leftJoin('p.tags', 't').select('t.id').where('p.id = 1').getRawMany())
        .length,
    1,
  ],
  [
    'the junction table',
    async () => (await root().select('*').from('post_tags_tag', 'j').getRawMany()).length,
    1,
  ],
  [
    'loadMany',
    async () =>
      Promise.all(
        [1, 3].map(async (id) => ids(await root().relation(Post, 'comments').of(id).loadMany())),
      ),
    [[1], []],
  ],
  [
    'a transaction',
    () => app.dataSource.transaction(async (manager) => ids(await manager.find(Post))),
    [1, 2],
  ],
  ...(['join', 'query'] as const).flatMap((relationLoadStrategy): typeof reads => [
    [
      `to-many relations by ${relationLoadStrategy}`,
      async () => {
        const post = await posts().findOneOrFail({
          ...own,
          relations: { comments: true, tags: true },
          relationLoadStrategy,
        });
        return [ids(post.comments), ids(post.tags)];
      },
      [[1], [1]],
    ],
    [
      `a to-one relation by ${relationLoadStrategy}`,
      async () => {
        const rows = await comments().find({
          relations: { post: true },
          order: { id: 'ASC' },
          relationLoadStrategy,
        });
        return rows.map((row) => ('post' in row ? row.post.id : 'absent'));
      },
      [1, 'absent'],
    ],
    [
      `the inverse side of many-to-many by ${relationLoadStrategy}`,
      async () =>
        (
          await app
            .repo(Tag)
            .find({ relations: { posts: true }, order: { id: 'ASC' }, relationLoadStrategy })
        ).map((tag) => ids(tag.posts)),
      [[1], []],
    ],
  ]),
];

/** A write on one post, and what shows that it worked. `refuses` if a hidden row is a 403, not a miss. */
type Write = [
  string,
  (id: number) => Promise<unknown>,
  (post: Post | null) => unknown,
  'refuses' | 'misses',
];
const retitled = (post: Post | null) => post?.title === 'changed';
const gone = (post: Post | null) => post === null;
const softDeleted = (post: Post | null) => post?.deletedAt instanceof Date;
const link = (id: number) => root().relation(Post, 'tags').of(id);

const writes: Write[] = [
  ['save', (id) => posts().save({ id, title: 'changed' }), retitled, 'refuses'],
  [
    'save of an entity that the system loaded',
    async (id) =>
      posts().save(
        Object.assign((await app.system(() => posts().findOneBy({ id })))!, { title: 'changed' }),
      ),
    retitled,
    'refuses',
  ],
  [
    'save with no listeners and no transaction',
    (id) => posts().save({ id, title: 'changed' }, { listeners: false, transaction: false }),
    retitled,
    'refuses',
  ],
  ['update', (id) => posts().update(id, { title: 'changed' }), retitled, 'misses'],
  [
    'update by criteria',
    (id) => posts().update({ views: 10 * id }, { title: 'changed' }),
    retitled,
    'misses',
  ],
  [
    'increment',
    (id) => posts().increment({ id }, 'views', 5),
    (post) => post?.views === 15,
    'misses',
  ],
  [
    'upsert',
    (id) => posts().upsert({ ...draft(id, 1), title: 'changed' }, ['id']),
    retitled,
    'refuses',
  ],
  [
    'a select builder turned into an update',
    (id) =>
      builder()
        .update()
        .set({ title: 'changed' })
        .where('id = :id', { id })
        .orWhere('id = 4')
        .execute(),
    retitled,
    'misses',
  ],
  ['delete', (id) => posts().delete(id), gone, 'misses'],
  ['remove', (id) => posts().remove(posts().create({ id })), gone, 'refuses'],
  ['softDelete', (id) => posts().softDelete(id), softDeleted, 'misses'],
  ['softRemove', (id) => posts().softRemove({ id }), softDeleted, 'refuses'],
  ['relation().add', (id) => link(id).add(3), (post) => post?.tags.length === 3, 'refuses'],
  ['relation().remove', (id) => link(id).remove(1), (post) => post?.tags.length === 1, 'refuses'],
  [
    'an insert into the junction',
    (id) => root().insert().into('post_tags_tag').values({ postId: id, tagId: 3 }).execute(),
    (post) => post?.tags.length === 3,
    'refuses',
  ],
  [
    'a delete from the junction',
    (id) =>
      root()
        .delete()
        .from('post_tags_tag')
        .where(`${quote('postId')} = :id`, { id })
        .execute(),
    (post) => ids(post!.tags).join() === '2',
    'misses',
  ],
  [
    'save of a list of links',
    (id) => posts().save({ id, tags: [{ id: 3 }] }),
    (post) => ids(post!.tags).join() === '2,3',
    'refuses',
  ],
];

const creates: [string, (owner: number) => Promise<unknown>][] = [
  ['save', (owner) => posts().save(draft(9, owner))],
  ['save in chunks', (owner) => posts().save([draft(8, 1), draft(9, owner)], { chunk: 1 })],
  [
    'save with a cascade',
    (owner) => posts().save({ ...draft(9, 1), comments: [{ id: 9, authorId: owner }] }),
  ],
  ['insert', (owner) => posts().insert([draft(8, 1), draft(9, owner)])],
  [
    'insert with an expression',
    (owner) => posts().insert({ ...draft(9, owner), authorId: () => `${owner}` }),
  ],
  [
    'insert or ignore',
    (owner) =>
      root()
        .insert()
        .into(Post)
        .values([draft(1, 1), draft(9, owner)])
        .orIgnore()
        .execute(),
  ],
  ['upsert', (owner) => posts().upsert([draft(1, 1), draft(9, owner)], ['id'])],
];

const forbidden = { code: 'GRANT_FORBIDDEN', status: 403 };

describe.each(['column', 'relation', 'fields'])('under a rule by %s', (role) => {
  const me = { id: 1, roles: [role] };
  beforeEach(() => seed(app));

  it.each(reads)('%s shows permitted rows only', async (_name, read, expected) => {
    expect(await app.as(me, read)).toEqual(expected);
  });

  it.each(writes)(
    '%s changes a permitted row and no hidden one',
    async (_name, write, worked, hidden) => {
      const before = await app.dump();
      const attempt = app.as(me, () => write(3));
      if (hidden === 'refuses') await expect(attempt).rejects.toMatchObject(forbidden);
      else expect(await attempt).toMatchObject({ affected: 0 });
      expect(await app.dump()).toEqual(before);

      await app.as(me, () => write(1));
      expect(worked(await stored(1))).toBe(true);
      expect((await stored(1))?.notes ?? 'note 1').toBe('note 1');
      expect(await stored(4)).toMatchObject({ title: 'post 4' });
    },
  );

  it.each(writes.filter(([name]) => !/criteria|turned|from the junction/.test(name)))(
    '%s of a row that is only readable is a 403',
    async (_name, write) => {
      const before = await app.dump();
      await expect(
        app.as({ id: 1, roles: [role, 'reader'] }, () => write(3)),
      ).rejects.toMatchObject(forbidden);
      expect(await app.dump()).toEqual(before);
    },
  );

  it.each(creates)('%s stores permitted rows, and none if one is not', async (_name, create) => {
    const before = await app.dump();
    await expect(app.as(me, () => create(2))).rejects.toMatchObject(forbidden);
    expect(await app.dump()).toEqual(before);
    await app.as(me, () => create(1));
    expect(await stored(9)).toMatchObject({ authorId: 1 });
  });

  it.each<[string, () => Promise<unknown>]>([
    ['save', () => posts().save({ id: 1, authorId: 2, teamId: 2 })],
    ['update', () => posts().update(1, { authorId: 2, teamId: 2 })],
    ['updateAll', () => posts().updateAll({ authorId: 2, teamId: 2 })],
    ['an expression', () => posts().update(1, { authorId: () => '2', teamId: () => '2' })],
    ['upsert', () => posts().upsert(draft(1, 2), ['id'])],
  ])('%s cannot give a row away', async (_name, giveAway) => {
    const before = await app.dump();
    await expect(app.as(me, giveAway)).rejects.toMatchObject(forbidden);
    expect(await app.dump()).toEqual(before);
  });

  it('updateAll and deleteAll reach permitted rows only', async () => {
    expect(await app.as(me, () => posts().updateAll({ title: 'changed' }))).toMatchObject({
      affected: 2,
    });
    expect(await app.as(me, () => posts().deleteAll())).toMatchObject({ affected: 2 });
    expect(
      (await app.system(() => posts().find({ order: { id: 'ASC' } }))).map(({ title }) => title),
    ).toEqual(['post 3', 'post 4']);
  });

  it('restore and recover reach permitted rows only', async () => {
    await app.system(() => posts().softDelete([1, 2, 3]));
    expect(await app.as(me, () => posts().restore([1, 3]))).toMatchObject({ affected: 1 });
    await expect(app.as(me, () => posts().recover({ id: 3 }))).rejects.toMatchObject(forbidden);
    await app.as(me, () => posts().recover({ id: 2 }));
    expect(ids(await app.system(() => posts().find()))).toEqual([1, 2, 4]);
  });

  it.each(['the caller', 'the system'])(
    'a save by %s keeps what the load withheld',
    async (saver) => {
      const post = await app.as(me, () =>
        posts().findOneOrFail({ ...own, relations: { comments: true, tags: true } }),
      );
      const comment = await app.as(me, () =>
        comments().findOneOrFail({ where: { id: 3 }, relations: { post: true } }),
      );
      const save = async () => {
        for (const title of ['once', 'twice']) {
          await posts().save(Object.assign(post, { title }));
          await comments().save(Object.assign(comment, { body: title }));
        }
      };
      await (saver === 'the system' ? app.system(save) : app.as(me, save));
      const after = await app.system(() =>
        posts().find({
          where: { id: In([1, 3]) },
          relations: { comments: true, tags: true },
          order: { id: 'ASC' },
        }),
      );
      expect(after.map((row) => [row.title, row.notes, ids(row.comments), ids(row.tags)])).toEqual([
        ['twice', 'note 1', [1, 2], [1, 2]],
        ['post 3', 'note 3', [3], [1, 2]],
      ]);
    },
  );

  it('a transaction stays usable after a refusal', async () => {
    await app.as(me, () =>
      app.dataSource.transaction(async (manager) => {
        await manager.update(Post, 1, { title: 'changed' });
        await expect(manager.save(Post, [draft(8, 1), draft(9, 2)])).rejects.toMatchObject(
          forbidden,
        );
        await expect(
          manager.update(Post, 2, { authorId: () => '2', teamId: () => '2' }),
        ).rejects.toMatchObject(forbidden);
        await manager.insert(Post, draft(7, 1));
      }),
    );
    const rows = await app.system(() =>
      posts().find({ where: { authorId: 1 }, order: { id: 'ASC' } }),
    );
    expect(rows.map(({ id, title }) => [id, title])).toEqual([
      [1, 'changed'],
      [2, 'post 2'],
      [7, 'new'],
    ]);
  });

  it('clear and raw SQL are refused', async () => {
    const before = await app.dump();
    await expect(app.as(me, () => comments().clear())).rejects.toMatchObject(forbidden);
    await expect(app.as(me, () => app.dataSource.query('DELETE FROM post'))).rejects.toMatchObject(
      forbidden,
    );
    expect(await app.dump()).toEqual(before);
    expect(await app.as(me, () => app.dataSource.query('SELECT 1 AS one'))).toHaveLength(1);
  });
});

describe('with no access context', () => {
  it.each(
    [...reads, ...writes.map(([name, write]) => [name, () => write(1)] as const)].map(
      ([name, run]) => [name, run] as const,
    ),
  )('%s names the fix', async (_name, run) => {
    await expect(run()).rejects.toMatchObject({
      code: 'GRANT_NO_CONTEXT',
      message: expect.stringContaining('@AsSystem()'),
    });
  });
});

describe('a scope on the row’s own columns', () => {
  beforeEach(() => seed(app));

  it.each<[string, () => Promise<unknown>]>([
    ['save', () => posts().save({ id: 1, title: 'changed' })],
    ['save of a new row', () => posts().save({ id: 9, title: 'new', authorId: 1 })],
    ['insert', () => posts().insert({ id: 9, title: 'new', authorId: 1 })],
    ['update', () => posts().update(1, { title: 'changed', authorId: 1 })],
    ['updateAll', () => posts().updateAll({ title: 'changed' })],
    ['delete', () => posts().delete(2)],
    ['remove', () => posts().remove(posts().create({ id: 2 }))],
  ])('adds no round trip to %s', async (_name, write) => {
    const unchecked = await app.record(() => app.system(write));
    await seed(app);
    expect(await app.record(() => app.as({ id: 1, roles: ['column'] }, write))).toHaveLength(
      unchecked.length,
    );
  });
});
