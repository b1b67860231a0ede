import type { INestApplication, ModuleMetadata, Type } from '@nestjs/common';
import { Test, type TestingModuleBuilder } from '@nestjs/testing';
import { TypeOrmModule } from '@nestjs/typeorm';
import {
  actor,
  FieldGroup,
  GrantModule,
  GrantService,
  Rbac,
  Resource,
  Scope,
  type GrantModuleOptions,
} from 'nestjs-grant';
import supertest from 'supertest';
import { Column, DataSource, Entity, PrimaryGeneratedColumn } from 'typeorm';
import { createDatabase } from '../support/database.js';

@Entity()
@Resource({ actions: { publish: 'update', ping: 'generic' } })
@Scope<Post>('own', { authorId: actor('id') })
@Scope<Post>('published', { status: 'published' })
@FieldGroup<Post>('public', '*', { except: ['notes'] })
@Rbac<Post>({
  roles: {
    everyone: { actions: ['read'], scope: 'published', fieldGroup: 'public' },
    author: { actions: ['read', 'create', 'update', 'delete'], scope: 'own' },
    editor: { actions: ['read', 'publish', 'ping'] },
  },
})
export class Post {
  @PrimaryGeneratedColumn() id!: number;
  @Column('int') authorId!: number;
  @Column('varchar') title!: string;
  @Column('varchar', { default: 'draft' }) status!: string;
  @Column('varchar', { nullable: true }) notes!: string | null;
}

export const POSTS = [
  { id: 1, authorId: 1, title: 'ana published', status: 'published', notes: 'secret 1' },
  { id: 2, authorId: 1, title: 'ana draft', status: 'draft', notes: 'secret 2' },
  { id: 3, authorId: 2, title: 'bo published', status: 'published', notes: 'secret 3' },
  { id: 4, authorId: 2, title: 'bo draft', status: 'draft', notes: 'secret 4' },
];

export const withoutNotes = ({ notes, ...rest }: (typeof POSTS)[number]) => rest;
export const ids = (rows: { id: number }[]) => rows.map(({ id }) => id).sort();

export const ana = { id: 1, roles: ['author'] };
export const bo = { id: 2, roles: ['author'] };
export const editor = { id: 3, roles: ['editor'] };
export const root = { id: 4, roles: ['root'] };

export const userIn = (headers: Record<string, unknown> = {}) =>
  headers['x-user'] ? JSON.parse(String(headers['x-user'])) : undefined;

export interface AppSetup extends ModuleMetadata {
  /** `false` leaves it to `imports`. */
  grant?: GrantModuleOptions | false;
  /** `false` is an app with no database. */
  entities?: Type[] | false;
  adapter?: any;
  /** `false` leaves signing in to the app. */
  signIn?: false;
  override?(builder: TestingModuleBuilder): void;
  prepare?(app: INestApplication): unknown;
}

const cleanups: (() => Promise<unknown>)[] = [];

/** Closes every app and database that was opened since the last call. */
export async function closeAll() {
  for (const cleanup of cleanups.splice(0).reverse()) await cleanup();
}

export async function databaseOptions(entities: Type[]) {
  const database = await createDatabase();
  cleanups.push(database.drop);
  return { ...database.options, entities };
}

export async function compile(setup: AppSetup) {
  const { grant = {}, entities = [Post], imports = [], controllers, providers } = setup;
  const database = entities && [
    TypeOrmModule.forRoot({ ...(await databaseOptions(entities)), retryAttempts: 0 }),
    TypeOrmModule.forFeature(entities),
  ];
  const builder = Test.createTestingModule({
    imports: [...imports, ...(database || []), ...(grant ? [GrantModule.forRoot(grant)] : [])],
    controllers,
    providers,
  });
  setup.override?.(builder);
  return builder.compile();
}

export async function start(setup: AppSetup) {
  const module = await compile(setup);
  const app = setup.adapter
    ? module.createNestApplication(setup.adapter, { logger: false })
    : module.createNestApplication({ logger: false });
  cleanups.push(() => app.close().catch(() => {}));
  if (setup.signIn !== false && !setup.adapter) {
    app.use((request: any, _response: unknown, next: () => void) => {
      request.user = userIn(request.headers);
      next();
    });
  }
  await setup.prepare?.(app);
  await app.listen(0, '127.0.0.1');
  const url = await app.getUrl();
  const grant = app.get(GrantService);
  const posts = () => app.get(DataSource).getRepository(Post);
  if (setup.entities !== false && (setup.entities ?? [Post]).includes(Post))
    await grant.asSystem(() => posts().insert(POSTS.map(({ id, ...rest }) => rest)));
  return {
    app,
    url,
    grant,
    posts,
    stored: () => grant.asSystem(() => posts().find({ order: { id: 'ASC' } })),
    as: (user?: object) => supertest.agent(url).set(user ? { 'x-user': JSON.stringify(user) } : {}),
  };
}

export type Started = Awaited<ReturnType<typeof start>>;

/** The problems with which the app refuses to start. */
export async function problemsOf(setup: AppSetup): Promise<string[]> {
  const error: any = await start(setup).then(
    () => new Error('The app started.'),
    (failure) => failure,
  );
  if (error.code !== 'GRANT_CONFIG') throw error;
  return [...error.problems];
}
