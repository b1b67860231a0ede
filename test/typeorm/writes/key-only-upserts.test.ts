// An upsert that assigns only the key that it matched changes nothing, and so needs only `create`.
import { describe, expect, it } from '@jest/globals';
import { actor, Rbac, type DecisionEvent } from 'nestjs-grant';
import {
  Column,
  Entity,
  JoinTable,
  ManyToMany,
  PrimaryColumn,
  PrimaryGeneratedColumn,
  type EntityManager,
} from 'typeorm';
import { captureWarnings } from '../../support/rules.js';
import { on, useApp } from './support.js';

captureWarnings();

const own = { userId: actor('id') };

@Entity()
@Rbac<Follow>({
  roles: { follower: { actions: ['create'], scope: own }, editor: { actions: ['update'] } },
})
class Follow {
  @PrimaryColumn() userId: number;
  @PrimaryColumn() topic: string;
  @Column({ default: '' }) note: string;
}

@Entity()
@Rbac<Tag>({
  roles: { follower: [{ actions: ['create'] }, { actions: ['read'], scope: { hidden: false } }] },
})
class Tag {
  @PrimaryGeneratedColumn() id: number;
  @Column({ unique: true }) name: string;
  @Column({ default: false }) hidden: boolean;
}

@Entity()
@Rbac<Post>({ roles: { follower: { actions: ['read', 'update'], scope: own } } })
class Post {
  @PrimaryColumn() id: number;
  @Column() userId: number;
  @ManyToMany(() => Tag) @JoinTable({ name: 'post_tag' }) tags: Tag[];
}

const follower = { id: 1, roles: ['follower'] };
const FOLLOW_KEY = ['userId', 'topic'];
const entities = [Follow, Tag, Post];

async function seed(manager: EntityManager) {
  await manager.insert(
    Follow,
    [1, 2].map((userId) => ({ userId, topic: 'sql', note: 'old' })),
  );
  await manager.insert(Tag, [{ name: 'open' }, { name: 'closed', hidden: true }]);
  await manager.insert(
    Post,
    [1, 2].map((id) => ({ id, userId: id })),
  );
}

describe('enforced', () => {
  const app = useApp(entities, (): Promise<void> => seed(app.dataSource.manager));
  const upsertFollows =
    (...rows: object[]) =>
    () =>
      app.repo(Follow).upsert(rows, FOLLOW_KEY);

  it('repeats with create or with update', async () => {
    const tables = await app.dump();
    const repeat = upsertFollows({ userId: 1, topic: 'sql' });
    expect(JSON.stringify(await app.as(follower, repeat))).not.toContain('old');
    await app.as({ id: 1, roles: ['editor'] }, repeat);
    expect(await app.dump()).toEqual(tables);
    await app.refused({ id: 1, roles: [] }, repeat);
  });

  it('inserts the new rows beside a repeated one', async () => {
    await app.as(follower, upsertFollows({ userId: 1, topic: 'sql' }, { userId: 1, topic: 'go' }));
    expect(await app.system(() => app.repo(Follow).countBy({ userId: 1 }))).toBe(2);
  });

  it('refuses a row that the caller may not create, and one with another column', async () => {
    await app.refused(follower, upsertFollows({ userId: 2, topic: 'sql' }));
    await app.refused(follower, upsertFollows({ userId: 1, topic: 'sql', note: 'new' }));
  });

  on('mysql')('refuses another spelling of a key, which the upsert would store', async () => {
    await app.refused(follower, upsertFollows({ userId: 1, topic: 'SQL' }));
  });

  it('repeats a unique key, unless that would return the id of a hidden row', async () => {
    const upsertTag = (name: string) => () =>
      app
        .builder()
        .insert()
        .into(Tag)
        .values({ name })
        .orUpdate(['name'], ['name'])
        .updateEntity(false)
        .execute();
    await app.as(follower, upsertTag('open'));
    await app.refused(follower, upsertTag('closed'));
    expect(await app.system(() => app.repo(Tag).count())).toBe(2);
  });

  it.each([[['postId']], [['postId', 'tagId']], [[]]])(
    'repeats a link with orUpdate(%j)',
    async (overwritten) => {
      const { id: tagId } = (await app.stored(Tag, { name: 'open' }))!;
      const insertLink = (postId: number) => () =>
        app
          .builder()
          .insert()
          .into('post_tag')
          .values({ postId, tagId })
          .orUpdate(overwritten, ['postId', 'tagId'])
          .execute();
      await app.as(follower, insertLink(1));
      await app.as(follower, insertLink(1));
      await app.refused(follower, insertLink(2));
      expect((await app.dump()).post_tag).toHaveLength(1);
    },
  );

  it('refuses an orUpdate that could move a link', async () => {
    const { id: tagId } = (await app.stored(Tag, { name: 'open' }))!;
    const runSql = (sql: string) => app.system(() => app.dataSource.query(sql));
    await runSql(`CREATE UNIQUE INDEX one_post ON post_tag (${app.quote('tagId')})`);
    await app.system(() => app.builder().relation(Post, 'tags').of(2).add(tagId));
    await app.refused(follower, () =>
      app
        .builder()
        .insert()
        .into('post_tag')
        .values({ postId: 1, tagId })
        .orUpdate(['postId'], ['tagId'])
        .execute(),
    );
  });
});

describe('in report mode', () => {
  const events: DecisionEvent[] = [];
  const app = useApp(entities, (): Promise<void> => seed(app.dataSource.manager), {
    mode: 'report',
    onDecision: (event) => void events.push(event),
  });

  it.each([
    [1, []],
    [2, ['deny']],
  ])('reports the repeated key of user %i as %j', async (userId, expected) => {
    events.length = 0;
    await app.as(follower, () => app.repo(Follow).upsert({ userId, topic: 'sql' }, FOLLOW_KEY));
    expect(events.map(({ decision }) => decision)).toEqual(expected);
  });
});
