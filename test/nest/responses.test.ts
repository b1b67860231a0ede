import { Agent } from 'node:http';
import { Readable } from 'node:stream';
import { afterAll, afterEach, beforeAll, describe, expect, it } from '@jest/globals';
import {
  Catch,
  ClassSerializerInterceptor,
  ConflictException,
  Controller,
  Get,
  Injectable,
  Param,
  Res,
  Sse,
  StreamableFile,
  UseFilters,
  UseGuards,
  UseInterceptors,
  type ArgumentsHost,
  type CallHandler,
  type ExecutionContext,
} from '@nestjs/common';
import { APP_INTERCEPTOR, Reflector } from '@nestjs/core';
import { InjectRepository } from '@nestjs/typeorm';
import { Exclude, Expose, Transform } from 'class-transformer';
import { Access, Authorize, CurrentAccess, FieldGroup, GrantService, Rbac } from 'nestjs-grant';
import { from, map, mergeMap, Subject, take } from 'rxjs';
import { Column, DataSource, Entity, PrimaryColumn, Repository } from 'typeorm';
import { ana, bo, closeAll, Post, POSTS, start, withoutNotes, type Started } from './app.js';

const PUBLIC = [withoutNotes(POSTS[0]), { id: 2 }, withoutNotes(POSTS[2]), { id: 4 }];

@Injectable()
class Library {
  readonly changes = new Subject<Post>();
  shared?: Post[];
  constructor(
    @InjectRepository(Post) readonly posts: Repository<Post>,
    readonly grant: GrantService,
  ) {}

  /** The same whole entities for every caller. */
  async all() {
    return (this.shared ??= await this.grant.asSystem(() =>
      this.posts.find({ order: { id: 'ASC' } }),
    ));
  }

  count() {
    return this.posts.count().catch((error) => error.code);
  }
}

@Injectable()
class Envelope {
  constructor(private readonly library: Library) {}
  async intercept(_context: ExecutionContext, next: CallHandler) {
    const before = await this.library.count();
    return next.handle().pipe(
      mergeMap(async (data) => ({
        data,
        before,
        after: await this.library.count(),
        extra: (await this.library.all())[0],
      })),
    );
  }
}

@Injectable()
class LoadPost {
  constructor(private readonly library: Library) {}
  transform(id: string) {
    return this.library.posts.findOneBy({ id: Number(id) });
  }
}

@Injectable()
class Probe {
  constructor(private readonly library: Library) {}
  async canActivate(context: ExecutionContext) {
    context
      .switchToHttp()
      .getResponse()
      .setHeader('x-guard-saw', await this.library.count());
    return true;
  }
}

@Catch(ConflictException)
class Counting {
  constructor(private readonly library: Library) {}
  async catch(_error: unknown, host: ArgumentsHost) {
    host
      .switchToHttp()
      .getResponse()
      .status(409)
      .json({ count: await this.library.count() });
  }
}

@Controller()
@Authorize(Post)
class Responses {
  constructor(private readonly library: Library) {}

  @Get('wrapped') async wrapped() {
    return { data: await this.library.all(), meta: { page: 1 } };
  }
  @Get('observable') observable() {
    return from(this.library.all());
  }
  @Get('enveloped') @UseInterceptors(Envelope) enveloped() {
    return 'ok';
  }
  @Get('piped/:id') piped(@Param('id', LoadPost) post: unknown) {
    return { post };
  }
  @Get('probe') @UseGuards(Probe) probe() {
    return this.library.count();
  }
  @Get('filtered') @UseFilters(Counting) filtered() {
    throw new ConflictException();
  }
  @Get('file') file() {
    return new StreamableFile(Buffer.from('bytes'), { type: 'text/plain' });
  }
  @Sse('live') live() {
    return this.library.changes.pipe(
      take(1),
      map((data) => ({ data })),
    );
  }

  @Get('conflict') async conflict() {
    throw new ConflictException({ existing: (await this.library.all())[0] });
  }

  @Get('to-json') async hidden() {
    const all = await this.library.all();
    return { toJSON: () => all };
  }

  @Get('manual') async manual(@Res() response: any, @CurrentAccess() access: Access) {
    return response.json(await access.serialize(await this.library.all()));
  }

  @Get('become') async become() {
    await this.library.grant.setActor(bo);
    return this.library.all();
  }

  @Get('export') export() {
    const { library } = this;
    async function* lines() {
      yield String(await library.count());
    }
    return new StreamableFile(Readable.from(lines()), { type: 'text/plain' });
  }

  @Sse('events') async events() {
    return from(await this.library.all()).pipe(map((data) => new MessageEvent('post', { data })));
  }
}

const eventsIn = (text: string) =>
  [...text.matchAll(/^data: (\{.*)$/gm)].map(([, json]) => JSON.parse(json));

describe('the serializer', () => {
  let site: Started;
  beforeAll(async () => {
    site = await start({ controllers: [Responses], providers: [Library] });
  });
  afterAll(closeAll);

  it("redacts entities however they were loaded, and leaves the handler's objects alone", async () => {
    await site
      .as()
      .get('/wrapped')
      .expect(200, { data: PUBLIC, meta: { page: 1 } });
    for (const path of ['/observable', '/to-json', '/manual'])
      await site.as().get(path).expect(200, PUBLIC);
    await site.as(ana).get('/observable').expect(200, [POSTS[0], POSTS[1], PUBLIC[2], PUBLIC[3]]);
    expect(site.app.get(Library).shared).toEqual(POSTS);
  });

  it('redacts the body of an exception', async () => {
    await site.as().get('/conflict').expect(409, { existing: PUBLIC[0] });
    await site.as(ana).get('/conflict').expect(409, { existing: POSTS[0] });
  });

  it('judges the response as the actor that was set', async () => {
    await site.as().get('/become').expect(200, [PUBLIC[0], PUBLIC[1], POSTS[2], POSTS[3]]);
  });

  it("covers pipes, and the app's interceptors with what they add", async () => {
    await site.as().get('/piped/2').expect(200, { post: null });
    await site.as(ana).get('/piped/2').expect(200, { post: POSTS[1] });
    await site
      .as()
      .get('/enveloped')
      .expect(200, { data: 'ok', before: 2, after: 2, extra: PUBLIC[0] });
  });

  it('passes files through, and reads them as the caller', async () => {
    await site.as().get('/file').expect(200, 'bytes');
    await site.as(ana).get('/export').expect(200, '3');
  });

  it('redacts server-sent events in order', async () => {
    expect(eventsIn((await site.as().get('/events').expect(200)).text)).toEqual(PUBLIC);
  });

  it('redacts an event for each listener, whoever sends it', async () => {
    const library = site.app.get(Library);
    const responses = Promise.all([site.as().get('/live'), site.as(ana).get('/live')]);
    while (library.changes.observers.length < 2) await new Promise(setImmediate);
    const [post] = await library.all();
    site.grant.asSystem(() => library.changes.next(post));
    expect((await responses).map(({ text }) => eventsIn(text))).toEqual([[PUBLIC[0]], [POSTS[0]]]);
  });

  it('leaves no context behind on a connection that is kept alive', async () => {
    const agent = new Agent({ keepAlive: true, maxSockets: 1 });
    for (const [user, count] of [
      [ana, '3'],
      [undefined, '2'],
      [bo, '3'],
    ] as const)
      await site
        .as(user)
        .get('/probe')
        .agent(agent)
        .expect('x-guard-saw', 'GRANT_NO_CONTEXT')
        .expect(200, count);
    agent.destroy();
  });

  it('runs an exception filter as the caller', async () => {
    await site.as().get('/filtered').expect(409, { count: 2 });
    await site.as(ana).get('/filtered').expect(409, { count: 3 });
  });
});

describe('streams of values', () => {
  afterEach(closeAll);

  /** Collects the items, as an interceptor that writes CSV or JSON lines would. */
  const collect = {
    intercept: (_context: ExecutionContext, next: CallHandler) =>
      next.handle().pipe(
        mergeMap(async (stream) => {
          const lines = [];
          for await (const item of stream) lines.push(JSON.stringify(item));
          return lines.join('\n');
        }),
      ),
  };

  it('are redacted item by item', async () => {
    @Controller()
    @Authorize(Post)
    @UseInterceptors(collect)
    class Streams {
      constructor(private readonly library: Library) {}
      @Get('generator') async *generator() {
        yield* await this.library.all();
      }
      @Get('node') async node() {
        return Readable.from(await this.library.all());
      }
      @Get('web') async web() {
        return Readable.toWeb(Readable.from(await this.library.all()));
      }
    }
    const { as } = await start({ controllers: [Streams], providers: [Library] });
    for (const path of ['/generator', '/node', '/web']) {
      const { text } = await as().get(path).expect(200);
      expect(text.split('\n').map((line) => JSON.parse(line))).toEqual(PUBLIC);
    }
  });
});

describe('with ClassSerializerInterceptor', () => {
  afterEach(closeAll);

  @Entity()
  @FieldGroup<Member>('card', '*', {
    except: ['salary'],
    mask: ['phone'],
    maskWith: (value) => `*${String(value).slice(1)}!`,
  })
  @Rbac({ roles: { everyone: { actions: ['read'], fieldGroup: 'card' } } })
  class Member {
    @PrimaryColumn('int') id!: number;
    @Column('varchar') @Transform(({ value }) => value.toUpperCase()) name!: string;
    @Column('varchar') @Exclude() hash!: string;
    @Column('varchar') phone!: string;
    @Column('int') salary!: number;
    @Expose() get rich() {
      return this.salary > 0;
    }
  }

  it.each(['APP_INTERCEPTOR', 'useGlobalInterceptors', 'controller', 'handler'])(
    'as %s, both apply',
    async (place) => {
      @Controller()
      @Authorize(Member)
      class Members {
        constructor(
          @InjectRepository(Member) private readonly members: Repository<Member>,
          private readonly grant: GrantService,
        ) {}
        @Get() async list() {
          return [
            ...(await this.members.find()),
            ...(await this.grant.asSystem(() => this.members.find())),
          ];
        }
      }
      const use = UseInterceptors(ClassSerializerInterceptor);
      if (place === 'controller') use(Members);
      if (place === 'handler') use(Members.prototype, 'list', { value: Members.prototype.list });
      const { as, app, grant } = await start({
        entities: [Member],
        controllers: [Members],
        providers:
          place === 'APP_INTERCEPTOR'
            ? [{ provide: APP_INTERCEPTOR, useClass: ClassSerializerInterceptor }]
            : [],
        prepare: (it) =>
          place === 'useGlobalInterceptors' &&
          it.useGlobalInterceptors(new ClassSerializerInterceptor(it.get(Reflector))),
      });
      const row = { id: 1, name: 'ana', hash: 'h', phone: '555', salary: 9 };
      await grant.asSystem(() => app.get(DataSource).manager.insert(Member, row));
      const shown = { id: 1, name: 'ANA', phone: '*55!', rich: false };
      await as().get('/').expect(200, [shown, shown]);
    },
  );
});
