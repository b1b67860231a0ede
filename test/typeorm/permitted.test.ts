import { afterAll, beforeAll, beforeEach, describe, expect, it } from '@jest/globals';
import {
  actor,
  authorizeIf,
  CanPerform,
  changing,
  filterCheck,
  forbidIf,
  is,
  permitted,
  Policies,
  policy,
  Rbac,
  Scope,
} from 'nestjs-grant';
import {
  ChildEntity,
  Column,
  DeleteDateColumn,
  Entity,
  ManyToOne,
  OneToMany,
  PrimaryColumn,
  TableInheritance,
  type Relation,
} from 'typeorm';
import { startDataApp, type DataApp } from '../support/app.js';
import { dialect } from '../support/database.js';
import { capped, captureWarnings, outcomeOf } from '../support/rules.js';

const warnings = captureWarnings();

const asked: string[] = [];
const inDesk = filterCheck('in the desk', ({ actor: who, resource, action, changes }) => {
  asked.push(`${action} ${resource} ${JSON.stringify(changes)}`);
  return { id: who.desk };
});

@Entity()
@TableInheritance({ column: { type: 'varchar', name: 'type' } })
@Rbac<Article>({
  bypass: 'admin',
  roles: {
    everyone: { actions: ['read'], scope: { published: true } },
    author: { actions: ['read', 'update'], scope: { authorId: actor('id') } },
    desk: { actions: ['update'], when: inDesk },
  },
})
@Policies<Article>([
  policy({ on: '*' }, [forbidIf(is(actor('banned'), true)), authorizeIf(true)]),
  policy({ on: 'update' }, [forbidIf(changing('authorId')), authorizeIf(true)]),
])
class Article {
  @PrimaryColumn() id: number;
  @Column() authorId: number;
  @Column() published: boolean;
  @DeleteDateColumn() deletedAt: Date;
}

@ChildEntity()
@Policies([policy({ on: 'read' }, [authorizeIf(is(actor('pays'), true))])])
class PaidArticle extends Article {}

@Entity()
@Scope<Comment>('visible', { article: permitted('read') })
@Scope<Comment>('unseen', { NOT: { article: permitted('read') } })
@Scope<Comment>('liked', { likes: { some: permitted('delete') } })
@Rbac<Comment>({
  roles: {
    everyone: [
      { actions: ['read', 'create'], scope: 'visible' },
      { actions: ['update', 'delete'], scope: { article: permitted('update') } },
    ],
    janitor: { actions: ['read'], scope: 'unseen' },
    fan: { actions: ['read'], scope: 'liked' },
  },
})
class Comment {
  @PrimaryColumn() id: number;
  @Column({ default: '' }) body: string;
  @Column({ type: 'int', nullable: true }) articleId: number | null;
  @ManyToOne(() => Article, { createForeignKeyConstraints: false }) article: Article;
  @OneToMany(() => Like, (like) => like.comment) likes: Relation<Like>[];
  @CanPerform('update') canUpdate?: boolean;
}

@Entity()
@Rbac<Like>({
  roles: {
    everyone: [
      { actions: ['read'], scope: { comment: permitted('read') } },
      { actions: ['delete'], scope: { userId: actor('id') } },
    ],
  },
})
class Like {
  @PrimaryColumn() id: number;
  @Column() userId: number;
  @ManyToOne(() => Comment, (comment) => comment.likes) comment: Relation<Comment>;
}

const forbidden = { code: 'GRANT_FORBIDDEN' };
const base = { id: 1, banned: false, pays: false };
const author = { ...base, roles: ['author'] };
const ids = (rows: { id: number }[]) => rows.map(({ id }) => id).join('');
const order = { id: 'ASC' } as const;
let app: DataApp;
const comments = () => app.repo(Comment);

beforeAll(async () => {
  app = await startDataApp([Article, PaidArticle, Comment, Like], {
    permissionResolver: capped,
    scopeResolver: {
      resolve: (scope, { resource, action }) => {
        if (scope === 'following') return { article: permitted('read') };
        return scope === 'drafts' && /article read/.test(`${resource} ${action}`)
          ? { published: false }
          : undefined;
      },
    },
  });
});
// Comment n is on article n. Article 4 is soft-deleted, 6 is missing, and comment 7 has none.
beforeEach(() =>
  app.system(async () => {
    for (const entity of [Like, Comment, Article])
      await app.dataSource.createQueryBuilder().delete().from(entity).execute();
    await app.repo(Article).insert([
      { id: 1, authorId: 2, published: true },
      { id: 2, authorId: 1, published: false },
      { id: 3, authorId: 2, published: false },
      { id: 4, authorId: 1, published: true, deletedAt: new Date() },
    ]);
    await app.repo(PaidArticle).insert({ id: 5, authorId: 2, published: true });
    for (let id = 1; id <= 7; id++) {
      await comments().insert({ id, articleId: id < 7 ? id : null });
      await app.repo(Like).insert({ id, userId: id, comment: { id } });
    }
  }),
);
afterAll(() => app.close());

describe('reading', () => {
  it.each<[string, object, string]>([
    ['a rule for everyone', {}, '1'],
    ['a role', { roles: ['author'] }, '12'],
    ['a share', { permissions: ['article:3:read:'] }, '13'],
    ['a deny', { roles: ['author'], permissions: ['!article:1:read:'] }, '2'],
    ['a policy', { roles: ['author'], banned: true }, ''],
    ['a policy that is unknown', { banned: undefined }, ''],
    ['a bypass', { roles: ['admin'], banned: true }, '1235'],
    ["the rules of the row's own class", { pays: true }, '15'],
    ['a scope resolver', { permissions: ['article:*:read:drafts'] }, '123'],
    ['a deny with a scope that nobody knows', { permissions: ['!article:*:read:typo'] }, ''],
    ['a negation', { roles: ['janitor'] }, '1234567'],
    ['a negation of what is unknown', { roles: ['janitor'], banned: undefined }, '234567'],
    [
      'a deny on what is unknown',
      {
        id: undefined,
        roles: ['author'],
        permissions: ['comment:*:read:', '!comment:*:read:visible'],
      },
      '4567',
    ],
    [
      'a ceiling',
      { roles: ['admin'], ceiling: ['comment:read', 'like:read', 'article:3:read:'] },
      '3',
    ],
    [
      'a ceiling, which no negation turns into access',
      { roles: ['janitor'], ceiling: ['comment:read', 'like:read'] },
      '234567',
    ],
    [
      'a scope in a ceiling',
      { roles: ['janitor'], ceiling: ['comment:read:visible', 'like:read', 'article:read'] },
      '1',
    ],
    ['a to-many relation', { id: 3, roles: ['fan'] }, '13'],
  ])('follows %s, in SQL, in memory and down a chain', async (_name, given, expected) => {
    const relations = { article: true, likes: true };
    const loaded = await app.system(() => comments().find({ relations, order, withDeleted: true }));
    await app.as({ ...base, ...given }, async () => {
      expect(ids(await comments().find({ order }))).toBe(expected);
      expect(await comments().count()).toBe(expected.length);
      expect(ids(await app.repo(Like).find({ order }))).toBe(expected);
      const access = app.grant.current();
      const answers = await Promise.all(loaded.map((row) => access.check('read', row)));
      expect(ids(loaded.filter((_row, index) => answers[index]))).toBe(expected);
      // Memory cannot tell a missing article from one that was not joined.
      const known = loaded.filter((row) => row.id !== 6 && access.can('read', row));
      expect(ids(known)).toBe(expected.replace('6', ''));
    });
  });

  it('never guesses at a related row that is not loaded', async () => {
    const access = await app.grant.for(author);
    for (const [articleId, expected] of [
      [2, true],
      [3, false],
    ] as const) {
      for (const article of [undefined, { id: articleId }]) {
        const row = comments().create({ id: articleId, articleId, article });
        expect(outcomeOf(() => access.can('read', row))).toBe('GRANT_UNDECIDABLE');
        expect(await access.check('read', row)).toBe(expected);
        expect(await access.check('create', row)).toBe(expected);
      }
    }
  });

  it('sets flags, and explains', async () => {
    const found = await app.as(author, () => comments().find({ order }));
    expect(found.map(({ canUpdate }) => canUpdate)).toEqual([false, true]);
    const { grants, filter } = (await app.grant.for(author)).explain('update', Comment);
    expect(grants[0].condition).toBe('article where (actor may update it)');
    expect(filter).toBe('article where (authorId = 1)');
  });

  it('is unknown where a scope resolver returns it', async () => {
    const read = (permissions: string[]) =>
      app.as({ ...base, permissions }, async () => ids(await comments().find({ order })));
    expect(await read(['comment:*:read:following'])).toBe('1');
    expect(await read(['!comment:*:read:following'])).toBe('');
    expect(warnings).toEqual([expect.stringContaining('only a declared rule can use it')]);
  });
});

describe('writing', () => {
  it('creates only under a permitted row, whatever the entity claims of it', async () => {
    const before = await app.dump();
    await app.as(base, async () => {
      for (const id of [2, 4, 5, 6]) {
        const article = { id, published: true, deletedAt: null as never };
        await expect(comments().save({ id: 8, article })).rejects.toMatchObject(forbidden);
        await expect(comments().insert({ id: 8, articleId: id })).rejects.toMatchObject(forbidden);
      }
      await expect(comments().insert({ id: 8 })).rejects.toMatchObject(forbidden);
    });
    expect(await app.dump()).toEqual(before);
    await app.as(base, () => comments().save({ id: 8, articleId: 1 }));
    expect(await app.system(() => comments().count())).toBe(8);
  });

  it('changes only rows under a permitted one, and keeps them there', async () => {
    await app.as(author, async () => {
      expect((await comments().update([1, 2, 3, 4], { body: 'x' })).affected).toBe(1);
      await expect(comments().update(2, { articleId: 1 })).rejects.toMatchObject(forbidden);
      await expect(comments().save({ id: 1, articleId: 2 })).rejects.toMatchObject(forbidden);
    });
    const changed = await app.system(() => comments().findBy({ body: 'x' }));
    expect(changed).toMatchObject([{ id: 2, articleId: 2 }]);
  });

  it('keeps a share from moving the row to another parent', async () => {
    await app.as({ ...author, permissions: ['comment:1:update:'] }, async () => {
      await expect(comments().update(1, { articleId: 2 })).rejects.toThrow('articleId');
      expect((await comments().update(1, { body: 'x' })).affected).toBe(1);
    });
  });

  it("asks the related row's checks about that row, which the write does not change", async () => {
    asked.length = 0;
    const desk = { ...base, roles: ['desk'], desk: 3 };
    const { affected } = await app.as(desk, () => comments().update([2, 3], { body: 'x' }));
    expect(affected).toBe(1);
    expect(new Set(asked)).toEqual(new Set(['update article {}', 'update paid_article {}']));
  });

  if (dialect !== 'sqlite') {
    it('waits for a revocation that is under way, and is then refused', async () => {
      const other = app.dataSource.createQueryRunner();
      await other.startTransaction();
      await app.system(() => other.manager.update(Article, 1, { published: false }));
      app.statements.length = 0;
      const outcome = app
        .as(base, () => comments().insert({ id: 8, articleId: 1 }))
        .catch((error) => error);
      while (!app.statements.some((sql) => /SHARE/.test(sql))) await new Promise(setImmediate);
      await other.commitTransaction();
      await other.release();
      expect(await outcome).toMatchObject(forbidden);
    });
  }
});
