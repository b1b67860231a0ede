import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { connect, createServer, type AddressInfo } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, afterEach, beforeAll, describe, expect, it } from '@jest/globals';
import {
  Controller,
  forwardRef,
  Get,
  Global,
  Inject,
  Injectable,
  Module,
  Optional,
  Scope,
  type ModuleMetadata,
} from '@nestjs/common';
import { REQUEST } from '@nestjs/core';
import { Test } from '@nestjs/testing';
import { getRepositoryToken, InjectRepository, TypeOrmModule } from '@nestjs/typeorm';
import {
  actor,
  Authorize,
  authorizeIf,
  GrantModule,
  GrantService,
  policy,
  Rbac,
  Resource,
  tenant,
} from 'nestjs-grant';
import { analyze } from 'nestjs-grant/analysis';
import { createGrantService, rulesOf } from 'nestjs-grant/testing';
import {
  BaseEntity,
  Column,
  DataSource,
  Entity,
  PrimaryGeneratedColumn,
  Repository,
} from 'typeorm';
import { captureWarnings } from '../support/rules.js';

@Entity()
@Rbac<Post>({
  roles: { author: { actions: ['read', 'update'], scope: { authorId: actor('id') } } },
})
class Post {
  @PrimaryGeneratedColumn() id: number;
  @Column() authorId: number;
  @Column() tenantId: string;
}

@Entity()
@Resource()
class Note {
  @PrimaryGeneratedColumn() id: number;
}

const post = (authorId: number) => Object.assign(new Post(), { id: 1, authorId, tenantId: 'a' });
const ana = { id: 1, roles: ['author'] };
const warnings = captureWarnings();

// Every database, cache and mail server of these apps is this one.
let connections = 0;
let port: number;
const server = createServer((socket) => (connections++, socket.destroy()));
beforeAll(async () => {
  await once(server.listen(0, '127.0.0.1'), 'listening');
  port = (server.address() as AddressInfo).port;
});
afterAll(() => void server.close());

// One of our own goes last, which shows that the server counts and that the network is back.
afterEach(async () => {
  await once(connect(port, '127.0.0.1'), 'close');
  expect(connections).toBe(1);
  connections = 0;
});

const options = (entities: unknown[] = [Post]) =>
  ({ type: 'postgres', host: '127.0.0.1', port, entities, synchronize: true }) as any;
const openSocket = () => once(connect(port, '127.0.0.1'), 'connect');

function app({ imports = [], providers = [], controllers }: ModuleMetadata, entities?: unknown[]) {
  @Global()
  @Module({
    imports: [TypeOrmModule.forRoot(options(entities)), ...imports],
    providers,
    controllers,
    exports: providers,
  })
  class AppModule {}
  return AppModule;
}

const names = async (module: any) => (await rulesOf(module)).resources().map(({ name }) => name);

describe('rulesOf', () => {
  it('takes options from factories and features, and builds nothing else', async () => {
    const ran: string[] = [];
    @Injectable()
    class Mailer {
      constructor() {
        ran.push('Mailer');
      }
    }
    @Injectable()
    class Settings {
      @Inject('ROLE') role: string;
      constructor(@Optional() @Inject('ABSENT') readonly absent: unknown) {}
      onModuleInit() {
        ran.push('hook');
      }
    }
    const grant = await rulesOf(
      app({
        imports: [
          GrantModule.forRootAsync({
            inject: [Settings],
            useFactory: async ({ role, absent }: Settings) => ({ bypass: absent ? 'x' : role }),
          }),
          GrantModule.forFeature({
            entities: [Post],
            policies: [policy({ on: '*' }, [authorizeIf({ tenantId: tenant() })])],
          }),
        ],
        providers: [Mailer, Settings, { provide: 'ROLE', useValue: Promise.resolve('root') }],
      }),
    );
    const can = async (who: object, tenant: string) =>
      (await grant.for(who, { tenant })).can('update', post(1));
    expect([await can(ana, 'a'), await can(ana, 'b')]).toEqual([true, false]);
    expect(await can({ roles: ['root'] }, 'b')).toBe(true);
    expect(ran).toEqual([]);
    expect(warnings.join()).toContain('Settings.onModuleInit is not run');
  });

  it('keeps the entities that two apps load automatically apart', async () => {
    const loading = (entity: any) => ({
      module: class Root {},
      imports: [
        TypeOrmModule.forRoot({ ...options([]), autoLoadEntities: true }),
        TypeOrmModule.forFeature([entity]),
        GrantModule.forRoot(),
      ],
    });
    expect(await names(loading(Post))).toEqual(['post']);
    expect(await names(loading(Note))).toEqual(['note']);
  });

  it('stops a factory at initialize, and leaves its data source as it was', async () => {
    const database = join(tmpdir(), `nestjs-grant-never-${process.pid}.sqlite`);
    let made: DataSource;
    let seeded = false;
    const useFactory = async () => {
      made = new DataSource({ type: 'better-sqlite3', database, entities: [Post, Note] });
      await made.initialize();
      seeded = true;
      return made;
    };
    const root = {
      module: class Root {},
      imports: [GrantModule.forRoot()],
      providers: [{ provide: 'DATA_SOURCE', useFactory }],
    };
    expect(await names(root)).toEqual(['post', 'note']);
    expect([made!.isInitialized, seeded, existsSync(database)]).toEqual([false, false, false]);
  });

  it('reads only the data sources that are protected', async () => {
    const withBoth = (dataSources?: string[]) =>
      app({
        imports: [
          TypeOrmModule.forRoot({ ...options([Note]), name: 'notes' }),
          GrantModule.forRoot({ dataSources }),
        ],
      });
    expect(await names(withBoth())).toEqual(['post', 'note']);
    expect(await names(withBoth(['notes']))).toEqual(['note']);
    await expect(names(withBoth(['nots']))).rejects.toThrow('unknown data source "nots"');
  });

  it('takes the entities of the routes where each request has its own data source', async () => {
    @Controller()
    @Authorize(Note)
    class Notes {
      @Get() list() {}
    }
    const perTenant = {
      provide: DataSource,
      inject: [REQUEST],
      useFactory: (request: any) => new DataSource(options(request.entities)).initialize(),
    };
    const root = { imports: [GrantModule.forRoot()], providers: [perTenant], controllers: [Notes] };
    expect(await names({ module: class Root {}, ...root })).toContain('note');
  });

  it('builds providers that inject each other', async () => {
    @Injectable()
    class Roles {
      constructor(@Inject(forwardRef(() => Teams)) private readonly teams: any) {}
      name = 'author';
      getRoles() {
        return this.teams.roles.name;
      }
    }
    @Injectable()
    class Teams {
      constructor(readonly roles: Roles) {}
    }
    const imports = [GrantModule.forRoot({ roleGetter: Roles })];
    const grant = await rulesOf(app({ imports, providers: [Roles, Teams] }));
    expect((await grant.for({ id: 1 })).can('read', post(1))).toBe(true);
  });

  it.each([
    [() => app({}), 'does not import GrantModule.forRoot'],
    [() => app({ imports: [GrantModule.forRoot(), GrantModule.forRoot()] }), 'more than once'],
    [() => app({ imports: [GrantModule.forRoot({ bypas: 'a' } as any)] }), 'mean "bypass"?'],
    [() => undefined, 'was given undefined'],
  ])('refuses an app that would not boot: %#', async (module, message) => {
    await expect(names(module())).rejects.toThrow(message);
  });
});

describe('a live dependency', () => {
  @Injectable()
  class Shares {
    constructor(@InjectRepository(Post) private readonly posts: Repository<Post>) {}
    async resolve() {
      // Swallowed, it would pass for an actor with no permissions and no denies.
      return this.posts.find().then(
        () => [],
        () => [],
      );
    }
  }
  const everything = { resolve: () => ['post:*:read:always'] };
  const readsAll = async (grant: any) => (await grant.for({ id: 2 })).canAll('read', Post);

  it.each([
    ['forRoot', () => [GrantModule.forRoot({ permissionResolver: Shares })]],
    [
      'forFeature',
      () => [
        GrantModule.forRoot(),
        GrantModule.forFeature({ entities: [Post], permissionResolver: Shares }),
      ],
    ],
  ])('of a resolver in %s is named when it is asked, and can be replaced', async (_name, ours) => {
    const module = app({ imports: [TypeOrmModule.forFeature([Post]), ...ours()] });
    await expect(readsAll(await rulesOf(module))).rejects.toThrow(
      /permissionResolver Shares needs a live dependency: it queries the database\.\n.*permissionResolver: /,
    );
    for (const replacements of [
      { permissionResolver: everything },
      { providers: [{ provide: 'Shares', useValue: everything }] },
    ])
      expect(await readsAll(await rulesOf(module, replacements))).toBe(true);
    const providers = [{ provide: getRepositoryToken(Post), useValue: { find: async () => [] } }];
    expect(await readsAll(await rulesOf(module, { providers }))).toBe(false);
  });

  it.each([
    ['a factory', { useFactory: openSocket }],
    ['a constructor', { useClass: class { pending = Promise.resolve().then(openSocket); } }], // prettier-ignore
  ])('that %s opens matters only to the code that uses it', async (_name, provider) => {
    const using = (useFactory: (cache: any) => object) =>
      app({
        imports: [GrantModule.forRootAsync({ inject: ['CACHE'], useFactory })],
        providers: [{ provide: 'CACHE', ...provider }],
      });
    const named = `CACHE needs a live dependency: it connects to 127.0.0.1:${port}.`;
    for (const module of [
      using((cache) => ({ permissionResolver: { resolve: () => cache.resolve() } })),
      using((cache) => ({ permissionResolver: cache })),
    ]) {
      await expect(readsAll(await rulesOf(module))).rejects.toThrow(named);
      expect(await readsAll(await rulesOf(module, { permissionResolver: everything }))).toBe(true);
    }
    const eager = using((cache) => ({ bypass: cache.role }));
    await expect(rulesOf(eager)).rejects.toThrow(/provide: "CACHE"/);
    const providers = [{ provide: 'CACHE', useValue: { role: 'root' } }];
    const grant = await rulesOf(eager, { providers });
    expect((await grant.for({ roles: ['root'] })).canAll('read', Post)).toBe(true);
  });

  it('may be reached through an active record', async () => {
    @Entity()
    class Share extends BaseEntity {
      @PrimaryGeneratedColumn() id: number;
    }
    const permissionResolver = { resolve: () => Share.find() as any };
    const module = app({ imports: [GrantModule.forRoot({ permissionResolver })] }, [Post, Share]);
    await expect(readsAll(await rulesOf(module))).rejects.toThrow('it queries the database');
  });

  it('may be the request', async () => {
    @Injectable({ scope: Scope.REQUEST })
    class Roles {
      constructor(@Inject(REQUEST) private readonly request: any) {}
      getRoles() {
        return this.request.roles;
      }
    }
    const grant = await rulesOf(app({ imports: [GrantModule.forRoot({ roleGetter: Roles })] }));
    await expect(grant.for(ana)).rejects.toThrow('Roles needs a live dependency: REQUEST.');
  });

  it('is something that diff cannot see into', async () => {
    const load = () =>
      rulesOf(app({ imports: [GrantModule.forRoot({ permissionResolver: Shares })] }));
    const [analysis, next] = [await analyze(await load()), await load()];
    const changes = (trustSource: boolean) =>
      analysis.diff(next, { trustSource }).filter(({ change }) => change !== 'unchanged');
    expect(changes(false)).toContainEqual(expect.objectContaining({ certain: false }));
    expect(changes(true)).toEqual([]);
  });

  it('is all that can be replaced', async () => {
    const module = app({ imports: [GrantModule.forRoot()] });
    const grant = await rulesOf(module, {
      bypass: 'authenticated',
      permissionResolver: everything,
      providers: [{ provide: 'DataSorce', useValue: {} }],
    } as any);
    expect(await readsAll(grant)).toBe(false);
    expect(warnings.join()).toMatch(/ignored: bypass.*mean "DataSource".*no permissionResolver/);
    await expect(rulesOf(module, { provider: [] } as any)).rejects.toThrow('mean "providers"?');
    await expect(rulesOf(module, { providers: [{}] } as any)).rejects.toThrow('must be a list');
  });
});

describe('createGrantService', () => {
  @Injectable()
  class PostsService {
    constructor(
      @InjectRepository(Post) private readonly posts: Repository<Post>,
      private readonly grant: GrantService,
    ) {}
    async touch(id: number) {
      const found = await this.grant.asSystem(() => this.posts.findOneByOrFail({ id }));
      await this.grant.current().authorize('update', found);
      return this.posts.save(found);
    }
  }

  it.each([
    ['a module', () => rulesOf(app({ imports: [GrantModule.forRoot()] }))],
    ['a config', () => ({ entities: [Post] })],
  ])('runs a service with a mocked repository under the rules of %s', async (_name, rules) => {
    const saved: Post[] = [];
    const posts = {
      findOneByOrFail: async ({ id }: any) => post(id),
      save: (it: Post) => saved.push(it),
    };
    const module = await Test.createTestingModule({
      providers: [
        PostsService,
        { provide: getRepositoryToken(Post), useValue: posts },
        { provide: GrantService, useValue: await createGrantService(rules) },
      ],
    }).compile();
    const [service, grant] = [module.get(PostsService), module.get(GrantService)];
    await grant.runAs(ana, () => service.touch(1));
    await expect(grant.runAs(ana, () => service.touch(2))).rejects.toMatchObject({ status: 403 });
    await expect(service.touch(1)).rejects.toMatchObject({ code: 'GRANT_NO_CONTEXT' });
    expect(saved).toEqual([post(1)]);
  });
});
