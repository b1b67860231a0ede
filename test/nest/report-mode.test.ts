import { afterEach, beforeEach, describe, expect, it, jest } from '@jest/globals';
import { Controller, Delete, Get, Logger, Param, Post as HttpPost } from '@nestjs/common';
import {
  actor,
  Authorize,
  GrantModule,
  GrantService,
  Rbac,
  Resource,
  Unguarded,
  type DecisionEvent,
  type GrantModuleOptions,
} from 'nestjs-grant';
import { Column, DataSource, Entity, ManyToOne, PrimaryColumn } from 'typeorm';
import { ana, closeAll, compile, Post, POSTS, problemsOf, start } from './app.js';

@Entity()
@Resource({ mode: 'enforce' })
@Rbac<Reply>({ roles: { author: { actions: ['*'], scope: { authorId: actor('id') } } } })
class Reply {
  @PrimaryColumn() id!: number;
  @Column('int') authorId!: number;
  @ManyToOne(() => Post) post!: Post;
}

@Controller()
class PostsController {
  constructor(
    private readonly source: DataSource,
    private readonly grant: GrantService,
  ) {}

  @Get('posts')
  @Authorize(Post)
  list() {
    return this.source.manager.find(Post, { order: { id: 'ASC' } });
  }

  @Get('posts/:id')
  @Authorize(Post, { param: 'id' })
  show(@Param('id') id: string) {
    return POSTS.some((post) => String(post.id) === id) ? { id: Number(id) } : {};
  }

  @Delete('posts/:id')
  @Authorize(Post, { param: 'id' })
  async remove(@Param('id') id: string) {
    await this.source.manager.delete(Post, id);
  }

  @Get('undeclared')
  undeclared() {
    return { ok: true };
  }

  @Get('admin')
  @Rbac(['root'])
  admin() {
    return { ok: true };
  }

  @Get('opened')
  @Authorize(Post)
  opened() {
    return this.grant.withAllFields(() => this.source.manager.findOneBy(Post, { id: 3 }));
  }

  @Get('trusted')
  @Unguarded()
  trusted() {
    return this.grant.asSystem(() => this.source.manager.findOneBy(Post, { id: 3 }));
  }
}

@Controller('replies')
@Authorize(Reply)
class RepliesController {
  constructor(private readonly source: DataSource) {}

  @Get()
  list() {
    return this.source.manager.find(Reply, { relations: { post: true } });
  }

  @HttpPost(':author')
  async create(@Param('author') author: string) {
    await this.source.manager.insert(Reply, { id: +author, authorId: +author, post: { id: 4 } });
  }
}

let events: DecisionEvent[];
let warnings: string[];
beforeEach(() => {
  [events, warnings] = [[], []];
  jest.spyOn(Logger.prototype, 'warn').mockImplementation((text) => void warnings.push(text));
});
afterEach(closeAll);

const onDecision = (event: DecisionEvent) => void events.push(event);
const reporting = (options: GrantModuleOptions = {}) =>
  start({ grant: { mode: 'report', onDecision, ...options }, controllers: [PostsController] });

describe('an app in report mode', () => {
  it('warns at boot', async () => {
    await reporting();
    expect(warnings.join()).toMatch(/Report mode: no rule is enforced for post,/);
  });

  it('gives all rows and fields, and reports their loss with the route and the line', async () => {
    const { as } = await reporting();
    warnings.length = 0;
    for (let time = 0; time < 2; time++) await as(ana).get('/posts').expect(200, POSTS);
    const event = {
      kind: 'read',
      enforced: false,
      rows: 1,
      fields: ['notes'],
      route: 'PostsController.list',
    };
    expect(events).toMatchObject([event, event]);
    expect(warnings).toEqual([
      expect.stringMatching(
        /report-mode\.test\.ts:\d+ in PostsController\.list: .*1 of its 4 rows.*withFields\(Post, \['notes'\]/,
      ),
    ]);
  });

  it('reports a 404 only for a row that exists', async () => {
    const { as } = await reporting();
    for (const id of ['99', '0', '1.5']) await as(ana).get(`/posts/${id}`).expect(200, {});
    expect(events).toEqual([]);
    await as(ana).get('/posts/4').expect(200, { id: 4 });
    expect(events).toMatchObject([
      { kind: 'route', decision: 'deny', reason: expect.stringContaining('may not read the row') },
    ]);
  });

  it('reports a caller who has no such action, whether the row exists or not', async () => {
    const { as } = await reporting();
    await as(ana).delete('/posts/99').expect(200);
    expect(events).toEqual([]);
    await as({ id: 7 }).delete('/posts/99').expect(200);
    expect(events[0]).toMatchObject({ kind: 'route', decision: 'deny', action: 'delete' });
  });

  it('prints its findings under the testing logger, which drops warnings', async () => {
    jest.restoreAllMocks();
    const printed: string[] = [];
    const write = jest
      .spyOn(process.stdout, 'write')
      .mockImplementation((text) => printed.push(String(text)) > 0);
    const module = await compile({ grant: { mode: 'report' }, controllers: [PostsController] });
    try {
      await module.init();
      const [grant, { manager }] = [module.get(GrantService), module.get(DataSource)];
      await grant.asSystem(() => manager.insert(Post, structuredClone(POSTS)));
      await grant.runAs(ana, () => manager.find(Post));
    } finally {
      write.mockRestore();
      await module.close();
    }
    expect(printed).toEqual([
      expect.stringMatching(/WARN.*Grant.*no rule is enforced for post/),
      expect.stringMatching(/WARN.*Grant.*would lose 1 of its 4 rows/),
    ]);
  });

  it('lets a call in that would be refused, and reports nothing of one that would not', async () => {
    const { as, stored } = await reporting();
    await as(ana).delete('/posts/1').expect(200);
    expect(events).toEqual([]);
    await as(ana).delete('/posts/3').expect(200);
    await as(undefined).get('/undeclared').expect(200);
    expect(await stored()).toHaveLength(2);
    expect(events).toMatchObject([
      { kind: 'route', decision: 'deny', enforced: false, action: 'delete' },
      { kind: 'write', decision: 'deny', enforced: false, route: 'PostsController.remove' },
      { kind: 'route', enforced: false, route: 'PostsController.undeclared' },
    ]);
  });

  it('still enforces a list of roles', async () => {
    const { as } = await reporting();
    await as(ana).get('/admin').expect(403);
    await as({ roles: ['root'] })
      .get('/admin')
      .expect(200);
    expect(events).toMatchObject([
      { decision: 'deny', enforced: true },
      { decision: 'allow', enforced: true },
    ]);
  });

  it('reports what the response would lose of a row that the system loaded', async () => {
    const { as } = await reporting();
    await as(undefined).get('/trusted').expect(200, POSTS[2]);
    expect(events).toMatchObject([
      { kind: 'read', fields: ['notes'], route: 'PostsController.trusted' },
    ]);
  });

  it('reports the same of fields that were opened to server code', async () => {
    const { as } = await reporting();
    await as(ana).get('/opened').expect(200, POSTS[2]);
    expect(events).toMatchObject([{ fields: ['notes'], route: 'PostsController.opened' }]);
  });

  it('goes on when the permissions cannot be had, unless roles are demanded', async () => {
    const resolve = () => Promise.reject(new Error('The table of shares is missing'));
    const { as } = await reporting({ permissionResolver: { resolve } });
    await as(ana).get('/posts').expect(200, POSTS);
    await as({ roles: ['root'] })
      .get('/admin')
      .expect(500);
    expect(events).toEqual([]);
    expect(warnings.join()).toContain('The table of shares is missing');
  });
});

describe('the nearest mode', () => {
  const feature = (mode: any) => GrantModule.forFeature({ entities: [Post, Reply], mode });

  it('wins, also within one statement', async () => {
    const { as, app, grant } = await start({
      grant: { onDecision },
      imports: [feature('report')],
      entities: [Post, Reply],
      controllers: [PostsController, RepliesController],
    });
    await as(ana).get('/undeclared').expect(403);
    await as(ana).post('/replies/2').expect(403);
    expect(events.filter(({ enforced }) => !enforced)).toEqual([]);
    await as(ana).post('/replies/1').expect(201);
    const { manager } = app.get(DataSource);
    await grant.asSystem(() => manager.insert(Reply, { id: 2, authorId: 2, post: { id: 1 } }));
    await as(ana)
      .get('/replies')
      .expect(200, [{ id: 1, authorId: 1, post: POSTS[3] }]);
    expect(events.filter(({ enforced }) => !enforced)).toMatchObject([
      { kind: 'write', resource: 'reply', reason: expect.stringContaining('that you cannot read') },
      { kind: 'read', resource: 'post', rows: 1 },
    ]);
    await expect(manager.find(Reply)).rejects.toMatchObject({ code: 'GRANT_NO_CONTEXT' });
    expect(await manager.count(Post)).toBe(4);
  });

  it('must be one that exists, and one of a kind', async () => {
    const entities = [Post, Reply];
    expect(await problemsOf({ entities, imports: [feature('reprot')] })).toEqual([
      expect.stringMatching(/mode.*"reprot".*"report"/),
    ]);
    expect(
      await problemsOf({ entities, imports: [feature('report'), feature('enforce')] }),
    ).toEqual([expect.stringMatching(/Post.*different modes/)]);
  });
});
