import { afterEach, describe, expect, it } from '@jest/globals';
import {
  Body,
  Controller,
  Get,
  Inject,
  Param,
  Patch,
  Res,
  Scope,
  UseGuards,
  type ExecutionContext,
  type Type,
} from '@nestjs/common';
import { APP_GUARD, NestFactory, REQUEST } from '@nestjs/core';
import { ExpressAdapter } from '@nestjs/platform-express';
import { InjectRepository, TypeOrmModule } from '@nestjs/typeorm';
import { Access, Authorize, CurrentAccess, GrantModule, GrantService, Rbac } from 'nestjs-grant';
import supertest from 'supertest';
import { Column, DataSource, Entity, PrimaryGeneratedColumn, Repository } from 'typeorm';
import {
  ana,
  bo,
  closeAll,
  databaseOptions,
  editor,
  ids,
  Post,
  POSTS,
  root,
  start,
  userIn,
  withoutNotes,
} from '../nest/app.js';
import { FastifyAdapter } from '../nest/fastify.js';

afterEach(closeAll);

class SignIn {
  canActivate(context: ExecutionContext) {
    const request = context.switchToHttp().getRequest();
    request.user = userIn(request.headers);
    return true;
  }
}

@Entity()
@Rbac({ roles: { editor: { actions: ['read', 'update'] } } })
class Tag {
  @PrimaryGeneratedColumn() id!: number;
  @Column('varchar') title!: string;
}

abstract class Crud {
  protected abstract readonly entity: Type;
  @Inject(DataSource) protected readonly dataSource!: DataSource;

  @Get() list() {
    return this.dataSource.manager.find(this.entity);
  }

  @Patch(':id')
  @Authorize({ param: 'id' })
  async update(@Param('id') id: string, @Body() body: object) {
    await this.dataSource.manager.update(this.entity, id, body);
  }
}

@Controller('posts')
@Authorize(Post)
class Posts extends Crud {
  protected readonly entity = Post;

  @Get('manual')
  async manual(@Res() response: any, @CurrentAccess() access: Access) {
    response.send(await access.serialize(await this.dataSource.manager.findBy(Post, { id: 1 })));
  }
}

@Controller('tags')
@Authorize(Tag)
class Tags extends Crud {
  protected readonly entity = Tag;
}

@Controller({ path: 'scoped', scope: Scope.REQUEST })
@Authorize(Post)
@UseGuards(SignIn)
class Scoped {
  constructor(
    @Inject(REQUEST) private readonly request: any,
    @InjectRepository(Post) private readonly posts: Repository<Post>,
  ) {}
  @Get() async list() {
    return { id: this.request.user?.id, posts: ids(await this.posts.find()) };
  }
  @Get('ping') @Authorize('ping') ping() {}
}

describe.each([
  ['Express', () => new ExpressAdapter()],
  ['Fastify', () => new FastifyAdapter()],
])('on %s, under a global prefix', (_name, adapter) => {
  const open = () =>
    start({
      adapter: adapter(),
      entities: [Post, Tag],
      controllers: [Posts, Tags, Scoped],
      providers: [{ provide: APP_GUARD, useClass: SignIn }],
      prepare: (app) => app.setGlobalPrefix('api'),
    });

  it('judges an inherited handler by the controller that serves it', async () => {
    const { as, stored } = await open();
    expect(ids((await as(ana).get('/api/posts').expect(200)).body)).toEqual([1, 2, 3]);
    await as().get('/api/tags').expect(401);
    await as(ana).get('/api/tags').expect(403);
    await as(editor).get('/api/tags').expect(200, []);
    await as(ana).patch('/api/posts/3').send({ title: 'x' }).expect(403);
    await as(ana).patch('/api/posts/4').send({ title: 'x' }).expect(404);
    await as(ana).patch('/api/posts/2').send({ authorId: 2 }).expect(403);
    expect(await stored()).toEqual(POSTS);
    await as(ana).patch('/api/posts/2').send({ title: 'x' }).expect(200);
    expect((await stored())[1].title).toBe('x');
  });

  it('serves @Res() handlers', async () => {
    const { as } = await open();
    await as()
      .get('/api/posts/manual')
      .expect(200, [withoutNotes(POSTS[0])]);
    await as(ana).get('/api/posts/manual').expect(200, [POSTS[0]]);
  });

  it('keeps interleaved requests to a request-scoped controller apart', async () => {
    const { as } = await open();
    await as(ana).get('/api/scoped/ping').expect(403);
    await as(editor).get('/api/scoped/ping').expect(200);
    await Promise.all(
      Array.from({ length: 40 }, (_, index) =>
        index % 2
          ? as(ana)
              .get('/api/scoped')
              .expect(200, { id: 1, posts: [1, 2, 3] })
          : as(bo)
              .get('/api/scoped')
              .expect(200, { id: 2, posts: [1, 3, 4] }),
      ),
    );
  });
});

describe('several apps in one process', () => {
  it('each follow their own options, on the same controllers', async () => {
    @Controller('plain')
    @UseGuards(SignIn)
    class Plain {
      @Get() @Authorize(Post, 'ping') ping() {}
    }
    const create = async (grant?: object) => {
      const dataSource = await new DataSource(await databaseOptions([Post])).initialize();
      const module = {
        module: class App {},
        imports: grant ? [GrantModule.forRoot(grant)] : [],
        controllers: [Plain, Scoped],
        providers: [{ provide: 'PostRepository', useValue: dataSource.getRepository(Post) }],
      };
      return {
        dataSource,
        app: await NestFactory.create(module, { logger: false, abortOnError: false }),
      };
    };
    // All are created before any starts, which is when Nest reads the shared metadata.
    const apps = [await create({ bypass: 'root' }), await create({}), await create()];
    for (const { app } of apps) await app.init();
    for (const path of ['/plain', '/scoped/ping']) {
      const statuses = [];
      for (const { app } of apps)
        statuses.push(
          (await supertest(app.getHttpServer()).get(path).set('x-user', JSON.stringify(root)))
            .status,
        );
      expect(statuses).toEqual([200, 403, 200]);
    }
    for (const { app, dataSource } of apps) await Promise.all([app.close(), dataSource.destroy()]);
  });

  it('include one with no transport, for jobs', async () => {
    const imports = [GrantModule.forRoot(), TypeOrmModule.forRoot(await databaseOptions([Post]))];
    const app = await NestFactory.createApplicationContext(
      { module: class Jobs {}, imports },
      { logger: false, abortOnError: false },
    );
    const [grant, posts] = [app.get(GrantService), app.get(DataSource).getRepository(Post)];
    await grant.runAs(ana, () => posts.insert({ authorId: 1, title: 'mine' }));
    await expect(
      grant.runAs(ana, () => posts.insert({ authorId: 2, title: 'theirs' })),
    ).rejects.toMatchObject({ code: 'GRANT_FORBIDDEN' });
    expect(await grant.asSystem(() => posts.count())).toBe(1);
    await app.close();
  });
});
