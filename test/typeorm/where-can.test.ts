import { afterAll, beforeAll, beforeEach, expect, it } from '@jest/globals';
import { actor, authorizeIf, permitted, Policies, policy, Rbac, Resource } from 'nestjs-grant';
import {
  ChildEntity,
  Column,
  Entity,
  JoinTable,
  ManyToMany,
  ManyToOne,
  OneToMany,
  PrimaryColumn,
  TableInheritance,
  type Relation,
} from 'typeorm';
import { startDataApp, type DataApp } from '../support/app.js';
import { capped } from '../support/rules.js';

const anybody = Rbac({ roles: { everyone: { actions: ['*'] } } });

@Entity()
@anybody
class Blog {
  @PrimaryColumn() id: number;
  @OneToMany(() => Post, (post) => post.blog) posts: Relation<Post>[];
  @ManyToMany(() => Post) @JoinTable() picks: Relation<Post>[];
}

@Entity()
@Resource({ actions: { audit: 'update', ping: 'generic' } })
@Rbac<Post>({
  roles: {
    everyone: [
      { actions: ['read'], scope: { hidden: false }, except: ['hidden'] },
      { actions: ['update', 'audit'], scope: { authorId: actor('id') } },
      { actions: ['create'] },
    ],
    editor: { actions: ['read'] },
  },
})
@Policies([
  policy({ on: 'audit', accessType: 'runtime' }, [
    authorizeIf({ describe: () => 'on rows', check: (rows) => rows }),
  ]),
])
class Post {
  @PrimaryColumn() id: number;
  @Column() authorId: number;
  @Column({ default: false }) hidden: boolean;
  @Column({ default: '' }) title: string;
  @ManyToOne(() => Blog, (blog) => blog.posts) blog: Relation<Blog>;
}

@Entity()
@TableInheritance({ column: { type: 'varchar', name: 'type' } })
@Rbac<Remark>({
  roles: {
    everyone: [
      { actions: ['read', 'create'] },
      { actions: ['delete'], scope: { post: permitted('update') } },
    ],
  },
})
class Remark {
  @PrimaryColumn() id: number;
  @ManyToOne(() => Post) post: Post;
}

@ChildEntity()
@Rbac({ roles: { everyone: { actions: ['delete'] } } })
class Spam extends Remark {}

const ana = { id: 1 };
const order = { id: 'ASC' } as const;
const ids = (rows: { id: number }[]) => rows.map(({ id }) => id).sort();
let app: DataApp;
const posts = () => app.repo(Post);
const editable = <T>(work: () => T, who: object = ana) =>
  app.as(who, () => app.grant.whereCan('update', Post, work));

beforeAll(async () => {
  app = await startDataApp(
    [Blog, Post, Remark, Spam],
    {
      permissionResolver: capped,
      scopeResolver: { resolve: (_scope, { action }) => ({ id: action === 'update' ? 2 : 0 }) },
    },
    { cache: true },
  );
});
// Ana may edit 1, 3 and 4, but cannot read 4.
beforeEach(() =>
  app.system(async () => {
    for (const entity of [Remark, Post, Blog])
      await app.dataSource.createQueryBuilder().delete().from(entity).execute();
    const blog = await app.repo(Blog).save({ id: 1 });
    const picks = [1, 2, 1, 1].map((authorId, at) => ({
      id: at + 1,
      authorId,
      hidden: at === 3,
      blog,
    }));
    await posts().insert(picks);
    await app.repo(Blog).save({ id: 1, picks });
    await app.repo(Remark).insert([1, 2].map((id) => ({ id, post: { id } })));
    await app.repo(Spam).insert({ id: 3, post: { id: 2 } });
  }),
);
afterAll(() => app.close());

it('pages and counts the readable rows on which the action is permitted', async () => {
  await app.as(ana, async () => {
    const page = () => posts().findAndCount({ order, skip: 1, take: 1, relations: { blog: true } });
    expect(await app.grant.whereCan('update', Post, page)).toMatchObject([[{ id: 3 }], 2]);
    expect(await page()).toMatchObject([[{ id: 2 }], 3]);
  });
});

it('follows shares, denies, resolved scopes and ceilings', async () => {
  const list = async (who: object) => ids(await editable(() => posts().find(), { ...ana, ...who }));
  expect(await list({ permissions: ['post:2:update:', '!post:1:update:'] })).toEqual([2, 3]);
  expect(await list({ permissions: ['post:*:update:resolved'] })).toEqual([1, 2, 3]);
  expect(await list({ ceiling: ['post:read'] })).toEqual([]);
});

it.each([ana, { ...ana, roles: ['editor'] }])(
  'holds for every way of reading, as %j',
  async (who) => {
    const expected = 'roles' in who ? [1, 3, 4] : [1, 3];
    await editable(async () => {
      for (const relationLoadStrategy of ['join', 'query'] as const) {
        const relations = { posts: true, picks: true };
        const [blog] = await app.repo(Blog).find({ relations, relationLoadStrategy });
        expect([ids(blog.posts), ids(blog.picks)]).toEqual([expected, expected]);
      }
      const remarks = await app.repo(Remark).find({ relations: { post: true }, order });
      expect(remarks.map(({ post }) => post?.id)).toEqual([1, undefined, undefined]);
      expect(await app.repo(Remark).countBy({ post: { authorId: 2 } })).toBe(0);
      expect(ids(await app.dataSource.query('SELECT id FROM post'))).toEqual(expected);
      expect(await posts().maximum('authorId')).toBe(1);
    }, who);
  },
);

it('shares no entry of the query cache with a plain read', async () => {
  for (const cache of [60_000, { id: 'posts', milliseconds: 60_000 }]) {
    const read = async () => ids(await posts().find({ cache }));
    expect([await app.as(ana, read), await editable(read), await app.as(ana, read)]).toEqual([
      [1, 2, 3],
      [1, 3],
      [1, 2, 3],
    ]);
  }
});

it('adds up when nested, judges each row by its class, and ends at runAs and asSystem', async () => {
  const { grant } = app;
  const who = { ...ana, permissions: ['post:2:delete:', 'post:3:delete:'] };
  await editable(async () => {
    expect(ids(await grant.whereCan('delete', Post, () => posts().find()))).toEqual([3]);
    expect(ids(await grant.whereCan('delete', Remark, () => app.repo(Remark).find()))).toEqual([
      1, 3,
    ]);
    expect(await grant.runAs(ana, () => posts().count())).toBe(3);
    expect(await grant.asSystem(() => posts().count())).toBe(4);
  }, who);
});

it('hides nothing from a write', async () => {
  await app.as(ana, () =>
    app.grant.whereCan('delete', Post, async () => {
      expect(await posts().count()).toBe(0);
      await posts().save({ id: 1, title: 'saved' });
      await posts().upsert({ id: 3, authorId: 1, title: 'upserted' }, ['id']);
      expect((await posts().update({ authorId: 1 }, { blog: { id: 1 } })).affected).toBe(3);
      await app.repo(Remark).save({ id: 4, post: { id: 2 } });
      await app.repo(Blog).createQueryBuilder().relation('picks').of(1).remove(2);
      for (const write of [
        () => posts().save({ id: 2, title: 'x' }),
        () => posts().update(2, { title: 'x' }),
      ])
        await expect(write()).rejects.toMatchObject({ code: 'GRANT_FORBIDDEN' });
    }),
  );
  const stored = await app.system(() => posts().find({ order }));
  expect(stored.map(({ title }) => title)).toEqual(['saved', '', 'upserted', '']);
});

it('loses no child or link when a list that it shortened is saved', async () => {
  const editor = { ...ana, roles: ['editor'], permissions: [] };
  const load = () =>
    app.repo(Blog).findOneOrFail({ where: { id: 1 }, relations: { posts: true, picks: true } });
  const before = await app.dump();
  const blog = await editable(load, editor);
  await app.as(editor, () => app.repo(Blog).save(blog));
  await editable(async () => app.repo(Blog).save(structuredClone(await load())), editor);
  expect(await app.dump()).toEqual(before);
});

it('leaves responses to the usual rules, at no further query', async () => {
  await app.as(ana, async () => {
    const access = app.grant.current();
    const other = await posts().findOneByOrFail({ id: 2 });
    await app.grant.whereCan('update', Post, async () => {
      const own = await posts().findOneByOrFail({ id: 1 });
      let shown: unknown;
      expect(await app.record(async () => (shown = await access.serialize([own, other])))).toEqual(
        [],
      );
      expect(shown).toEqual([1, 2].map((id) => ({ id, authorId: id, title: '' })));
    });
  });
});

it('refuses what it cannot filter by', async () => {
  const by = (action: string) =>
    app.as(ana, () => app.grant.whereCan(action, Post, () => posts().count()));
  await expect(by('updtae')).rejects.toThrow('Did you mean "update"?');
  await expect(by('create')).rejects.toThrow('no stored row');
  await expect(by('ping')).rejects.toThrow('no stored row');
  await expect(by('audit')).rejects.toMatchObject({ code: 'GRANT_UNDECIDABLE' });
});
