import { afterAll, afterEach, beforeAll, describe, expect, it } from '@jest/globals';
import {
  All,
  Body,
  Controller,
  Delete,
  Get,
  Module,
  Param,
  Patch,
  Post as HttpPost,
  UseGuards,
  type CanActivate,
  type ExecutionContext,
} from '@nestjs/common';
import { APP_GUARD, RouterModule } from '@nestjs/core';
import { InjectRepository } from '@nestjs/typeorm';
import {
  Access,
  actor,
  arg,
  Authorize,
  authorizeIf,
  CurrentAccess,
  is,
  Policies,
  policy,
  Rbac,
  Resource,
  tenant,
  Unguarded,
  type DecisionEvent,
} from 'nestjs-grant';
import { Repository } from 'typeorm';
import {
  ana,
  bo,
  closeAll,
  editor,
  ids,
  Post,
  POSTS,
  problemsOf,
  root,
  start,
  userIn,
  type Started,
} from './app.js';

@Controller('posts')
@Authorize(Post)
class PostsController {
  constructor(@InjectRepository(Post) private readonly posts: Repository<Post>) {}

  @Get() list() {
    return this.posts.find();
  }
  @HttpPost() create(@Body() body: Post) {
    return this.posts.save(this.posts.create(body));
  }
  @Get('ping') @Authorize('ping') ping() {
    return 'pong';
  }
  @Get('audit') @Rbac(['auditor', 'editor']) audit() {
    return 'audited';
  }
  @Get('can') @Unguarded() can(@CurrentAccess() access: Access) {
    return { update: access.can('update', Post) };
  }
  @All('any') any() {
    return 'any';
  }
  @Get(':id') @Authorize({ param: 'id' }) one() {
    return 'found';
  }
  @Delete(':id') @Authorize(Post, { param: 'id' }) remove() {
    return 'may delete';
  }

  @Patch(':id')
  async update(@Param('id') id: string, @Body() body: Partial<Post>) {
    await this.posts.update(id, body);
  }

  @HttpPost(':id/publish')
  @Authorize('publish', { param: 'id' })
  async publish(@Param('id') id: string) {
    const post = await this.posts.findOneByOrFail({ id: Number(id) });
    return this.posts.save(Object.assign(post, { status: 'published' }));
  }
}

@Controller('plain')
class PlainController {
  @Get() forgotten() {
    return 'forgotten';
  }
  @Get('staff') @Rbac(['editor']) staff() {
    return 'staff';
  }
}

describe('the guard', () => {
  let site: Started;
  const events: DecisionEvent[] = [];
  beforeAll(async () => {
    site = await start({
      controllers: [PostsController, PlainController],
      grant: { bypass: 'root', onDecision: (event) => events.push(event) },
    });
  });
  afterAll(closeAll);

  it('admits whoever could be permitted on some row, and filters the rows', async () => {
    expect(ids((await site.as().get('/posts').expect(200)).body)).toEqual([1, 3]);
    expect(ids((await site.as(ana).get('/posts').expect(200)).body)).toEqual([1, 2, 3]);
    expect(ids((await site.as(root).get('/posts').expect(200)).body)).toEqual([1, 2, 3, 4]);
    await site.as().head('/posts').expect(200);
  });

  it('answers 401 without an actor and 403 with one', async () => {
    const post = { authorId: 1, title: 'new' };
    await site.as().post('/posts').send(post).expect(401);
    const { body } = await site.as(editor).post('/posts').send(post).expect(403);
    expect(body).toEqual({
      statusCode: 403,
      error: 'Forbidden',
      code: 'GRANT_FORBIDDEN',
      message: 'You may not create post.',
    });
    expect(await site.stored()).toEqual(POSTS);
    const created = await site.as(ana).post('/posts').send(post).expect(201);
    await site.grant.asSystem(() => site.posts().delete(created.body.id));
  });

  it('checks the row that param names', async () => {
    await site.as(ana).get('/posts/2').expect(200);
    for (const id of ['4', '99', 'abc']) await site.as(ana).get(`/posts/${id}`).expect(404);
    await site.as(ana).delete('/posts/2').expect(200);
    await site.as(ana).delete('/posts/3').expect(403);
    const hidden = await site.as(ana).delete('/posts/4').expect(404);
    const absent = await site.as(ana).delete('/posts/99').expect(404);
    expect(hidden.body).toEqual(absent.body);
  });

  it("lets the route's action stand in for the default one", async () => {
    await site.as(editor).patch('/posts/4').send({ status: 'published' }).expect(403);
    await site.as(bo).post('/posts/4/publish').expect(403);
    expect(await site.stored()).toEqual(POSTS);
    await site.as(editor).post('/posts/4/publish').expect(201);
    expect((await site.stored())[3].status).toBe('published');
    await site.as(bo).patch('/posts/4').send({ status: 'draft' }).expect(200);
  });

  it('decides a generic action in full', async () => {
    await site.as(editor).get('/posts/ping').expect(200, 'pong');
    await site.as(ana).get('/posts/ping').expect(403);
  });

  it('takes the action of @All() from each request', async () => {
    await site.as(editor).get('/posts/any').expect(200);
    await site.as(editor).put('/posts/any').expect(403);
    await site.as(ana).put('/posts/any').expect(200);
    await site.as(ana).options('/posts/any').expect(403);
  });

  it("demands one of the short form's roles, which the module's bypass passes", async () => {
    for (const path of ['/posts/audit', '/plain/staff']) {
      await site.as().get(path).expect(401);
      await site.as(ana).get(path).expect(403);
      await site.as(editor).get(path).expect(200);
      await site.as(root).get(path).expect(200);
    }
  });

  it('gives an unguarded handler the Access of whoever calls', async () => {
    await site.as().get('/posts/can').expect(200, { update: false });
    await site.as(ana).get('/posts/can').expect(200, { update: true });
  });

  it('refuses everyone on an undeclared route, and says why', async () => {
    await site.as().get('/plain').expect(401);
    await site
      .as(root)
      .get('/plain')
      .expect(403, /@Unguarded/);
  });

  it('reports each decision once', async () => {
    events.length = 0;
    await site.as(ana).get('/posts');
    await site.as(editor).get('/posts');
    await site.as().post('/posts');
    await site.as(ana).get('/posts/4');
    expect(events).toMatchObject([
      {
        kind: 'route',
        decision: 'filter',
        allowed: true,
        resource: 'post',
        action: 'read',
        actor: ana,
      },
      { decision: 'allow', actor: editor },
      { decision: 'deny', allowed: false, action: 'create', actor: undefined },
      { decision: 'deny', action: 'read' },
    ]);
  });
});

describe('routes', () => {
  afterEach(closeAll);

  it("lets everyone into undeclared routes with 'allow'", async () => {
    const { as } = await start({
      controllers: [PlainController],
      grant: { undeclaredRoutes: 'allow' },
    });
    await as().get('/plain').expect(200);
    await as(ana).get('/plain/staff').expect(403);
  });

  it('puts the explanation in a refusal only with explainErrors', async () => {
    const { as } = await start({ controllers: [PostsController], grant: { explainErrors: true } });
    const { body } = await as(editor).post('/posts').expect(403);
    expect(body.explanation).toBeDefined();
  });

  class SignIn implements CanActivate {
    canActivate(context: ExecutionContext) {
      const request = context.switchToHttp().getRequest();
      request.user = userIn(request.headers);
      return true;
    }
  }

  it.each(['APP_GUARD', 'useGlobalGuards', 'controller', 'handler'])(
    'runs after authentication by %s',
    async (place) => {
      @Controller()
      class Ping {
        @Get() @Authorize(Post, 'ping') ping() {
          return 'pong';
        }
      }
      if (place === 'controller') UseGuards(SignIn)(Ping);
      if (place === 'handler')
        UseGuards(SignIn)(Ping.prototype, 'ping', { value: Ping.prototype.ping });
      const { as } = await start({
        controllers: [Ping],
        providers: place === 'APP_GUARD' ? [{ provide: APP_GUARD, useClass: SignIn }] : [],
        signIn: false,
        prepare: (app) => place === 'useGlobalGuards' && app.useGlobalGuards(new SignIn()),
      });
      await as(editor).get('/').expect(200);
      await as(ana).get('/').expect(403);
    },
  );

  it('treats a controller with a role table as a resource, with no database', async () => {
    @Controller('reports')
    @Resource({ actions: { export: 'generic', approve: 'generic' } })
    @Rbac({
      roles: {
        analyst: { actions: ['read'] },
        manager: { actions: ['approve'], when: is(arg('amount'), { lte: actor('limit') }) },
      },
    })
    @Policies([policy({ on: 'export' }, [authorizeIf(is(tenant(), 'acme'))])])
    class ReportsController {
      @Get() list() {
        return [];
      }
      @Delete() clear() {}
      @Get('export') @Authorize('export') export() {}
      @HttpPost('approve')
      @Authorize('approve', { args: (request) => ({ amount: request.body.amount }) })
      approve() {}
    }
    let asked = 0;
    const { as } = await start({
      entities: false,
      controllers: [ReportsController],
      grant: {
        tenant: (request) => request.headers['x-tenant'],
        permissionResolver: { resolve: (user: any) => (asked++, user.permissions ?? []) },
      },
    });
    await as({ roles: 'analyst' }).get('/reports').expect(200);
    await as({ roles: 'analyst' }).delete('/reports').expect(403);
    const exporter = as({ permissions: ['reports:*:export:'] });
    await exporter.get('/reports/export').set('x-tenant', 'acme').expect(200);
    await exporter.get('/reports/export').set('x-tenant', 'other').expect(403);
    const manager = as({ roles: ['manager'], limit: 100 });
    await manager.post('/reports/approve').send({ amount: 100 }).expect(201);
    await manager.post('/reports/approve').send({ amount: 101 }).expect(403);
    expect(asked).toBe(6);
  });

  it("applies a controller's role table beside the entity that a handler names", async () => {
    @Controller()
    @Rbac({ roles: { editor: { actions: ['read'] } } })
    class DeskController {
      @Get() @Authorize(Post) list() {}
    }
    const { as } = await start({ controllers: [DeskController] });
    await as(editor).get('/').expect(200);
    await as(ana).get('/').expect(403);
  });

  it("applies a class's param to the routes that have it, prefixes included", async () => {
    @Controller()
    @Authorize(Post, { param: 'postId' })
    class Nested {
      @Get('title') title() {}
    }
    @Module({ controllers: [Nested] })
    class NestedModule {}
    const { as } = await start({
      imports: [
        NestedModule,
        RouterModule.register([{ path: 'posts/:postId', module: NestedModule }]),
      ],
    });
    await as(ana).get('/posts/2/title').expect(200);
    await as(ana).get('/posts/4/title').expect(404);
  });

  it('does not carry @Unguarded over to a method that overrides it', async () => {
    class Base {
      @Get('a') @Unguarded() a() {}
      @Get('b') @Unguarded() b() {}
    }
    @Controller()
    @Rbac(['editor'])
    class Derived extends Base {
      @Get('b') override b() {}
    }
    const { as } = await start({ entities: false, controllers: [Derived] });
    await as().get('/a').expect(200);
    await as().get('/b').expect(401);
    await as(editor).get('/b').expect(200);
  });

  it('guards a handler that its instance has bound', async () => {
    @Controller()
    @Authorize(Post, 'ping')
    class Bound {
      constructor(@InjectRepository(Post) private readonly posts: Repository<Post>) {
        this.list = this.list.bind(this);
      }
      @Get() list() {
        return this.posts.find();
      }
    }
    const { as } = await start({ controllers: [Bound] });
    await as(ana).get('/').expect(403);
    expect((await as(editor).get('/').expect(200)).body).toHaveLength(4);
  });

  it('lists every mistake in the route declarations at once', async () => {
    class Stranger {}
    @Controller()
    @Authorize(Post)
    class Faulty {
      @Get('a') @Authorize('pubish') a() {}
      @Get('b/:id') @Authorize({ param: 'idd' }) b() {}
      @Get('c') @Authorize(Stranger) c() {}
      @Get('d') @Authorize({ parm: 'id' } as never) d() {}
      @Get('e') @Unguarded() @Rbac(['editor']) e() {}
      @Get('f') @Rbac([]) f() {}
      @Get('g') @Authorize(undefined as never, 'read') g() {}
      @Authorize('publish') helper() {}
    }
    @Controller()
    class Nameless {
      @Get() @Authorize('read') list() {}
    }
    const problems = await problemsOf({
      controllers: [Faulty, Nameless],
      grant: { bypas: 'root' } as never,
    });
    expect(problems.sort()).toEqual([
      expect.stringMatching(/^Faulty.a, post: unknown action "pubish". Did you mean "publish"/),
      expect.stringMatching(/^Faulty.b: unknown route parameter "idd". Did you mean "id"/),
      expect.stringMatching(/^Faulty.c: .*Stranger, which is not an entity/),
      expect.stringMatching(/^Faulty.d.*Did you mean "param"/),
      expect.stringMatching(/^Faulty.e: @Unguarded contradicts/),
      expect.stringMatching(/^Faulty.f: .*one or more roles/),
      expect.stringMatching(/^Faulty.g.*circular import/),
      expect.stringMatching(/^Faulty.helper: .*no effect/),
      expect.stringMatching(/^GrantModule: .*Did you mean "bypass"/),
      expect.stringMatching(/^Nameless.list: @Authorize names no resource/),
    ]);
  });
});
