import { afterEach, describe, expect, it } from '@jest/globals';
import {
  Controller,
  forwardRef,
  Get,
  Global,
  Inject,
  Injectable,
  Module,
  Scope as Lifetime,
} from '@nestjs/common';
import { LazyModuleLoader, REQUEST } from '@nestjs/core';
import { getDataSourceToken, InjectRepository, TypeOrmModule } from '@nestjs/typeorm';
import {
  Authorize,
  GrantModule,
  GrantService,
  Rbac,
  tenant,
  forbidUnless,
  authorizeIf,
  always,
  policy,
  Unguarded,
  type Check,
  type GrantModuleAsyncOptions,
} from 'nestjs-grant';
import { Column, DataSource, Entity, PrimaryGeneratedColumn, Repository } from 'typeorm';
import {
  ana,
  closeAll,
  compile,
  databaseOptions,
  editor,
  ids,
  Post,
  problemsOf,
  root,
  start,
} from './app.js';

afterEach(closeAll);

@Controller()
@Authorize(Post)
class PostsController {
  constructor(@InjectRepository(Post) private readonly posts: Repository<Post>) {}
  @Get() list() {
    return this.posts.find();
  }
  @Get('ping') @Authorize('ping') ping() {}
}

@Injectable()
class Settings {
  bypass = 'root';
  permissions = ['post:*:ping:'];
  createGrantOptions() {
    return { bypass: this.bypass };
  }
}

@Module({ providers: [Settings], exports: [Settings] })
class SettingsModule {}

@Injectable()
class SettingsResolver {
  started = 0;
  constructor(
    private readonly settings: Settings,
    readonly grant: GrantService,
  ) {}
  onModuleInit() {
    this.started++;
  }
  resolve() {
    return this.settings.permissions;
  }
}

@Entity()
class Note {
  @PrimaryGeneratedColumn() id!: number;
  @Column('varchar') tenantId!: string;
}

describe('options', () => {
  it.each<[string, GrantModuleAsyncOptions]>([
    [
      'useFactory',
      {
        imports: [SettingsModule],
        inject: [Settings],
        useFactory: async (it: Settings) => ({ bypass: it.bypass }),
      },
    ],
    ['useClass', { useClass: Settings }],
    ['useExisting', { imports: [SettingsModule], useExisting: Settings }],
  ])('come from %s', async (_name, options) => {
    const { as } = await start({
      grant: false,
      imports: [GrantModule.forRootAsync(options)],
      controllers: [PostsController],
    });
    await as(root).get('/ping').expect(200);
    await as(ana).get('/ping').expect(403);
  });

  it('are checked together with the declarations', async () => {
    @Entity()
    @Rbac({ roles: { author: { actions: ['raed'] } } })
    class Faulty {
      @PrimaryGeneratedColumn() id!: number;
    }
    const grant = {
      undeclaredRoutes: 'alow',
      actor: 'user',
      explainErrors: 'false',
      dataSources: ['default', 'defualt'],
    };
    const problems = await problemsOf({ entities: [Faulty], grant: grant as never });
    expect(problems).toHaveLength(5);
    for (const text of [
      '"allow"?',
      'actor must be',
      'explainErrors must be',
      '"default"?',
      '"read"?',
    ])
      expect(problems.join('\n')).toContain(text);
  });

  it('are refused where they would have no effect', async () => {
    const module = GrantModule.forRootAsync({
      useFactory: () => ({ imports: [SettingsModule] }),
      bypass: 'root',
    } as never);
    expect(await problemsOf({ grant: false, imports: [module] })).toEqual([
      expect.stringContaining('forRootAsync: unknown option "bypass"'),
      expect.stringContaining('imports cannot come from a factory'),
    ]);
  });

  it('give no access while they are faulty, also before the app is initialized', async () => {
    const module = await compile({ grant: { bypas: 'root' } as never });
    await expect(module.get(GrantService).for(root)).rejects.toMatchObject({
      code: 'GRANT_CONFIG',
    });
    await expect(module.init()).rejects.toThrow('Did you mean "bypass"');
    await module.get(DataSource).destroy();
  });

  it('cannot be given twice', async () => {
    expect(await problemsOf({ imports: [GrantModule.forRoot()] })).toEqual([
      expect.stringContaining('more than once'),
    ]);
  });

  it('may find the actor, tenant and context asynchronously', async () => {
    const seen: unknown[] = [];
    const { as } = await start({
      controllers: [PostsController],
      grant: {
        actor: async (_request, context) => (context.getType() === 'http' ? editor : undefined),
        tenant: async () => 'acme',
        context: async () => ({ limit: 1 }),
        permissionResolver: { resolve: (...args) => (seen.push(args), []) },
      },
    });
    await as().get('/ping').expect(200);
    expect(seen).toEqual([[editor, { tenant: 'acme', context: { limit: 1 } }]]);
  });
});

describe('providers', () => {
  const controllers = [PostsController];

  it('are built with dependencies from imports, and take part in the lifecycle', async () => {
    const { as, app } = await start({
      controllers,
      grant: { imports: [SettingsModule], permissionResolver: SettingsResolver },
    });
    await as(ana).get('/ping').expect(200);
    app.get(Settings).permissions = [];
    await as(ana).get('/ping').expect(403);
    expect(app.get(SettingsResolver).started).toBe(1);
  });

  it('are reused where the app provides them', async () => {
    const { as, app } = await start({
      controllers,
      providers: [Settings, SettingsResolver],
      grant: { permissionResolver: SettingsResolver },
    });
    await as(ana).get('/ping').expect(200);
    app.get(SettingsResolver).resolve = () => [];
    await as(ana).get('/ping').expect(403);
    expect(app.get(SettingsResolver).started).toBe(1);
  });

  class Denying {
    resolve() {
      return ['!post:*:ping:'];
    }
  }

  it.each([
    ['useValue', new Denying(), true],
    ['useValue', new Denying(), false],
    ['useClass', Denying, true],
    ['useClass', Denying, false],
  ] as const)('can be overridden with %s', async (how, replacement, provided) => {
    const { as } = await start({
      controllers,
      providers: provided ? [Settings, SettingsResolver] : [],
      grant: { permissionResolver: SettingsResolver },
      override: (builder) => builder.overrideProvider(SettingsResolver)[how](replacement),
    });
    await as(editor).get('/ping').expect(403);
    await as(editor).get('/').expect(200);
  });

  it('of every lifetime, circular ones included, do not hold up the boot', async () => {
    @Injectable({ scope: Lifetime.TRANSIENT })
    class Fresh {}
    @Injectable()
    class Left {
      constructor(
        @Inject(forwardRef(() => 'right')) readonly right: unknown,
        readonly fresh: Fresh,
      ) {}
    }
    @Injectable()
    class Right {
      constructor(
        @Inject(forwardRef(() => Left)) readonly left: unknown,
        readonly grant: GrantService,
      ) {}
      resolve() {
        return ['post:ping'];
      }
    }
    const { as } = await start({
      controllers,
      grant: { permissionResolver: Right },
      providers: [
        Fresh,
        Left,
        Right,
        { provide: 'right', useClass: Right },
        { provide: 'scoped', inject: [REQUEST, Fresh], useFactory: () => ({}) },
        { provide: 'dependent', inject: ['scoped'], useFactory: () => ({}) },
      ],
    });
    await as(ana).get('/ping').expect(200);
  });

  it('name imports when a dependency is missing', async () => {
    expect(await problemsOf({ grant: { permissionResolver: SettingsResolver } })).toEqual([
      expect.stringMatching(/SettingsResolver cannot be built.*imports/),
    ]);
  });

  it('run as the system, and fail the request if they throw', async () => {
    @Injectable()
    class Roles {
      constructor(@InjectRepository(Post) private readonly posts: Repository<Post>) {}
      async getRoles({ id }: { id: number }) {
        if (id === 0) throw new Error('down');
        return (await this.posts.count()) === 4 ? ['editor'] : [];
      }
    }
    const { as } = await start({
      controllers,
      grant: { imports: [TypeOrmModule.forFeature([Post])], roleGetter: Roles },
    });
    await as({ id: 9 }).get('/ping').expect(200);
    await as({ id: 0 }).get('/').expect(500);
  });

  it.each([true, false])('may be request-scoped (provided: %s)', async (provided) => {
    @Injectable()
    class FromHeader {
      constructor(@Inject(REQUEST) private readonly request: any) {}
      async resolve() {
        await new Promise(setImmediate);
        return this.request.headers?.['x-permission'] ? [this.request.headers['x-permission']] : [];
      }
    }
    const { as, grant } = await start({
      controllers,
      providers: provided ? [FromHeader] : [],
      grant: { permissionResolver: FromHeader },
    });
    await Promise.all(
      Array.from({ length: 10 }, (_, index) =>
        index % 2
          ? as(ana).get('/ping').expect(403)
          : as(ana).get('/ping').set('x-permission', 'post:ping').expect(200),
      ),
    );
    expect((await grant.for(ana)).can('ping', Post)).toBe(false);
  });

  it('include checks, which cannot be request-scoped', async () => {
    const checkOf = (scope: Lifetime) => {
      @Injectable({ scope })
      class IsOpen implements Check {
        constructor(private readonly settings: Settings) {}
        describe() {
          return 'the desk is open';
        }
        strictCheck() {
          return this.settings.permissions.length > 0;
        }
      }
      return { imports: [SettingsModule], policies: [policy({ on: '*' }, [authorizeIf(IsOpen)])] };
    };
    const { as, app } = await start({ controllers, grant: checkOf(Lifetime.DEFAULT) });
    await as(editor).get('/ping').expect(200);
    app.get(Settings).permissions = [];
    await as(editor).get('/ping').expect(403);
    await closeAll();
    expect(await problemsOf({ grant: checkOf(Lifetime.REQUEST) })).toEqual([
      expect.stringMatching(/IsOpen is request-scoped.*singleton/),
    ]);
  });
});

describe('forFeature', () => {
  const feature = () =>
    GrantModule.forFeature({
      entities: [Note],
      permissionResolver: SettingsResolver,
      policies: [
        policy({ on: '*' }, [forbidUnless({ tenantId: tenant() }), authorizeIf(always())]),
      ],
    });

  it("shares declarations, and builds its resolver from its own module's providers", async () => {
    @Module({
      imports: [feature()],
      providers: [{ provide: Settings, useValue: { permissions: ['note:read'] } }],
    })
    class NotesModule {}
    const { app, grant } = await start({
      entities: [Note],
      imports: [SettingsModule, NotesModule],
    });
    const notes = app.get(DataSource).getRepository(Note);
    await grant.asSystem(() => notes.insert([{ tenantId: 'a' }, { tenantId: 'b' }]));
    expect(ids(await grant.runAs(ana, () => notes.find(), { tenant: 'b' }))).toEqual([2]);
  });

  it('needs forRoot, and cannot be loaded lazily', async () => {
    await expect(compile({ grant: false, entities: false, imports: [feature()] })).rejects.toThrow(
      'forRoot',
    );
    const { app } = await start({});
    await expect(app.get(LazyModuleLoader).load(feature)).rejects.toThrow('lazily loaded');
  });
});

describe('data sources', () => {
  const noContext = { code: 'GRANT_NO_CONTEXT' };

  it('are protected once the module is compiled', async () => {
    const module = await compile({});
    const posts = module.get(DataSource).getRepository(Post);
    await expect(posts.find()).rejects.toMatchObject(noContext);
    expect(await module.get(GrantService).runAs(ana, () => posts.count())).toBe(0);
    await module.close();
  });

  it('are protected before the hooks of a global module that comes first', async () => {
    const seen: unknown[] = [];
    @Global()
    @Module({})
    class SeedModule {
      constructor(
        private readonly grant: GrantService,
        private readonly dataSource: DataSource,
      ) {}
      async onModuleInit() {
        const posts = this.dataSource.getRepository(Post);
        seen.push(await posts.find().catch((error) => error.code));
        seen.push(await this.grant.runAs(ana, () => posts.count()));
      }
    }
    await start({ imports: [SeedModule] });
    expect(seen).toEqual(['GRANT_NO_CONTEXT', 0]);
  });

  it.each([[undefined], [['default']]])('are chosen by dataSources: %j', async (dataSources) => {
    const archive = TypeOrmModule.forRoot({
      ...(await databaseOptions([Post])),
      name: 'archive',
    } as never);
    const { app, posts } = await start({ imports: [archive], grant: { dataSources } });
    await expect(posts().count()).rejects.toMatchObject(noContext);
    const count = app.get<DataSource>(getDataSourceToken('archive')).getRepository(Post).count();
    if (dataSources) expect(await count).toBe(0);
    else await expect(count).rejects.toMatchObject(noContext);
  });

  it('are found behind any provider', async () => {
    const dataSource = new DataSource(await databaseOptions([Post]));
    const useFactory = async () => (await dataSource.initialize()).getRepository(Post);
    const { app } = await start({ entities: false, providers: [{ provide: 'POSTS', useFactory }] });
    await expect(app.get('POSTS').find()).rejects.toMatchObject(noContext);
    await dataSource.destroy();
  });

  it('may be initialized by hand, but not after the app has started', async () => {
    const manual = async () => ({
      entities: false as const,
      imports: [
        TypeOrmModule.forRoot({ ...(await databaseOptions([Post])), manualInitialization: true }),
      ],
    });
    const { posts } = await start({
      ...(await manual()),
      prepare: (app) => app.get(DataSource).initialize(),
    });
    await expect(posts().find()).rejects.toMatchObject(noContext);
    await closeAll();
    expect(await problemsOf(await manual())).toEqual([
      expect.stringContaining('"default" is not initialized'),
    ]);
  });

  it('may be request-scoped', async () => {
    const provider = {
      provide: 'tenantDataSource',
      scope: Lifetime.REQUEST,
      useFactory: () => ({}),
    };
    const { posts } = await start({
      providers: [provider],
      grant: { dataSources: ['default', 'tenant'] },
    });
    await expect(posts().find()).rejects.toMatchObject(noContext);
  });

  it('are not needed', async () => {
    @Controller()
    class Health {
      @Get() @Unguarded() check() {
        return 'ok';
      }
    }
    await (await start({ entities: false, controllers: [Health] })).as().get('/').expect(200, 'ok');
  });

  it("leave Nest to report a provider's failure", async () => {
    const useFactory = () => Promise.reject(new Error('no connection'));
    await expect(
      compile({ entities: false, providers: [{ provide: 'BROKEN', useFactory }] }),
    ).rejects.toThrow('no connection');
  });
});
