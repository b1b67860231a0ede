import { cpSync, existsSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, it } from '@jest/globals';
import { Project } from './project.js';

let project: Project;

const POST = `
import { actor, Rbac } from 'nestjs-grant';
import { Column, Entity, Index, PrimaryGeneratedColumn } from 'typeorm';
import { Level, Timestamps } from '@shared/types.js';

@Entity()
@Rbac({ roles: { author: { actions: ['read', 'update'], scope: { authorId: actor('id'), level: { gt: 9 } } } } })
export class Post implements Timestamps {
  @PrimaryGeneratedColumn() id: number;
  @Index() @Column() authorId: number;
  @Column() level: Level;
}`;

const APP = `
import { All, Controller, Delete, Get, Injectable, Module } from '@nestjs/common';
import { TypeOrmModule } from '@nestjs/typeorm';
import { Authorize, GrantModule, Rbac, Unguarded } from 'nestjs-grant';
import { DataSource } from 'typeorm';
import { Post } from './post.entity.js';

console.log('chatter');

@Injectable()
class Shares {
  constructor(private readonly dataSource: DataSource) {}
  resolve() { return this.dataSource.query('SELECT 1'); }
}

@Controller('posts')
@Authorize(Post)
class Posts {
  @Get(['', 'all']) list() {}
  @Delete(':id') remove() {}
  @Get('audit') @Rbac(['auditor']) audit() {}
}

@Controller()
class Misc {
  @Get('health') @Unguarded() health() {}
  @Get('stats') @Rbac(['admin', 'ops']) stats() {}
  @All('forgotten') forgotten() {}
}

@Module({
  imports: [
    TypeOrmModule.forRoot({ type: 'sqljs', location: 'made.db', autoSave: true, synchronize: true, entities: ['dist/**/*.entity.js'] }),
    GrantModule.forRoot({ permissionResolver: Shares }),
  ],
  controllers: [Posts, Misc],
})
export class AppModule {}`;

// As text, 10 would be less than 9: this passes only if the alias gives the column its type.
const TESTS = `
resource: post
actors: { ana: { id: 1, roles: [author] } }
tests:
  - name: own
    assert_can: { actor: ana, action: update, record: { authorId: 1, level: 10 } }
    assert_cannot: { actor: ana, action: update, record: { authorId: 2, level: 10 } }`;

function writeApp(type: string, post = POST) {
  const compilerOptions = {
    module: type === 'module' ? 'nodenext' : 'commonjs',
    target: 'es2022',
    experimentalDecorators: true,
    emitDecoratorMetadata: true,
    outDir: '../dist',
    rootDir: '${configDir}/src',
    paths: { '@shared/*': [type === 'module' ? '../src/shared/*' : '${configDir}/src/shared/*'] },
  };
  const files = {
    'package.json': JSON.stringify({ name: type, type }),
    'config/base.json': `// with a comment\n${JSON.stringify({ compilerOptions })}`,
    'tsconfig.json': '{ "extends": "./config/base.json" }',
    'src/unloaded.spec.ts': 'a syntax error, in a file that nothing imports',
    'src/shared/types.ts': 'export type Level = number; export interface Timestamps {}',
    'src/post.entity.ts': post,
    'src/tag.entity.ts': POST.replace('class Post', 'class Tag'),
    'src/app.module.ts': APP,
  };
  for (const [path, text] of Object.entries(files)) project.write(`${type}/${path}`, text);
}

beforeAll(() => {
  project = new Project();
  project.addConfigs();
  writeApp('module');
  writeApp('commonjs', POST.replace("'update'", "'update', 'delete'"));
  // One app has TypeScript 7, from the project. The other has 6, and its own copy of the library.
  project.linkCompiler('commonjs', 'typescript');
  const library = 'node_modules/nestjs-grant';
  cpSync(join(project.folder, library), join(project.folder, 'commonjs', library), {
    recursive: true,
  });
  project.write('post.yaml', TESTS);
  project.write('offline.mjs', 'export default { permissionResolver: { resolve: () => [] } };');
}, 300_000);
afterAll(() => project.remove());

const ESM = 'module/src/app.module.ts';
const CJS = 'commonjs/src/app.module.ts';

describe('--module', () => {
  it.each([ESM, CJS])('verifies the rules of %s', (module) => {
    const { status, stdout, stderr } = project.cli(
      'verify',
      'post.yaml',
      '-m',
      module,
      '-c',
      'offline.mjs',
      '--json',
    );
    expect([status, stderr]).toEqual([0, 'chatter\n']);
    expect(JSON.parse(stdout)).toMatchObject({ ok: true, passed: 1 });
    expect(existsSync(join(project.folder, module, '../../made.db'))).toBe(false);
  });

  it('names the provider that needs a database, and gives no verdict', () => {
    const { status, stdout, stderr } = project.cli('verify', 'post.yaml', '--module', CJS);
    expect([status, stdout]).toEqual([2, '']);
    expect(stderr).toMatch(/permissionResolver Shares needs a live dependency.*\n.*--config/);
  });

  it('compares two checkouts', () => {
    const { status, stdout } = project.cli('diff', CJS, '-m', ESM, '-c', 'offline.mjs');
    expect(status).toBe(1);
    expect(stdout).toMatch(/widened: post, role author, delete[^]*widened in 1 place\./);
  });

  it('lists the routes, undeclared ones first, and stops main.ts at NestFactory', () => {
    const main = project.write(
      'module/src/main.ts',
      `import { NestFactory } from '@nestjs/core';
      import { AppModule } from './app.module.js';
      await NestFactory.create(AppModule);
      console.error('started');`,
    );
    const { status, stdout, stderr } = project.cli('routes', '-m', main);
    expect([status, stderr]).toEqual([0, 'chatter\n']);
    expect(stdout.split('\n').map((line) => line.split(/ {2,}/).join('|'))).toEqual([
      'Handler|Route|Resource|Action|Roles',
      'Misc.forgotten|ALL /forgotten|(undeclared)|-|nobody',
      'Posts.list|GET /posts|post|read|author',
      'Posts.list|GET /posts/all|post|read|author',
      'Posts.remove|DELETE /posts/:id|post|delete|no role',
      'Posts.audit|GET /posts/audit|post|read|auditor + author',
      'Misc.health|GET /health|(unguarded)|-|everyone',
      'Misc.stats|GET /stats|-|-|admin, ops',
      '',
      '7 routes, 1 undeclared.',
      '',
    ]);
  });

  it('fails where a check swallows its want of a database', () => {
    const module = project.write(
      'check.mjs',
      `import { authorizeIf, GrantModule, policy } from 'nestjs-grant';
      import { DataSource, EntitySchema, Entity, PrimaryColumn } from 'typeorm';
      class Post {}
      PrimaryColumn('int')(Post.prototype, 'id');
      Entity()(Post);
      const source = new DataSource({ type: 'sqljs', entities: [Post] });
      class Quota {
        describe() { return 'quota'; }
        strictCheck() { try { source.createQueryRunner(); } catch {} return false; }
      }
      const policies = [policy({ on: '*' }, [authorizeIf(Quota)])];
      export default {
        module: class {},
        providers: [{ provide: DataSource, useValue: source }],
        imports: [GrantModule.forRoot(), GrantModule.forFeature({ entities: [Post], policies })],
      };`,
    );
    const { status, stderr } = project.cli(
      'explain',
      'post',
      'read',
      '--actor',
      '{}',
      '-m',
      module,
    );
    expect([status, stderr]).toEqual([2, expect.stringContaining('error: Quota needs a live')]);
  });

  const two = 'export const A = { module: class {} }, B = { module: class {} };';
  it.each([
    ['absent.ts', undefined, 'There is no file at'],
    ['plain.js', 'export const port = 1;', 'neither exports a Nest module'],
    ['two.js', two, 'several modules: A, B. Name the root one, as in two.js#A.'],
    ['two.js#B', undefined, 'does not import GrantModule.forRoot'],
    ['exits.js', 'process.exit(0);', 'Cannot load exits.js: it calls process.exit(0).'],
    ['whole.js', 'log("Starting Nest application...");', 'has Nest itself bundled into it'],
    [
      'settings.js',
      'export default { module: class {}, imports: [Promise.reject(new Error("PORT is required"))] };',
      'PORT is required',
    ],
  ])('refuses %s with the cause', (file, content, message) => {
    if (content) project.write(file, content);
    const { status, stderr } = project.cli('lint', '--module', file);
    expect([status, stderr]).toEqual([2, expect.stringContaining(message)]);
    expect(stderr).not.toMatch(/^\s+at /m);
  });
});

it.each(['module', 'commonjs'])('reads a config in TypeScript, with a glob, in %s', (type) => {
  const config = project.write(
    `${type}/src/grant.config.ts`,
    `export default { entities: ['${type}/dist/*.entity.js'] } as object;`,
  );
  const { stdout, stderr } = project.cli('export', '-c', config);
  expect([stderr, stdout]).toEqual(['', expect.stringMatching(/## post[^]*## tag/)]);
});

describe('a TypeScript config', () => {
  it('resolves directory imports, subpath imports and a workspace package', () => {
    const compilerOptions = { module: 'nodenext', rootDir: 'src', outDir: 'dist' };
    const files = {
      'package.json': '{ "type": "commonjs", "imports": { "#shared/*": "./dist/shared/*" } }',
      'tsconfig.json': JSON.stringify({ compilerOptions, include: ['src'] }),
      'src/shared/types.ts': `export type Level = number;
        export interface Timestamps {}
        export const LIMIT = 9;`,
      'src/entities/index.ts': POST.replace('@shared', '#shared')
        .replace('{ Level,', '{ LIMIT, Level,')
        .replace('gt: 9', 'gt: LIMIT'),
      'packages/roles/package.json': '{ "main": "index.ts" }',
      'packages/roles/index.ts': "export enum Role { Admin = 'admin' }",
      'grant.config.ts': `import { Post } from './src/entities';
        import { Role } from 'roles';
        export default { entities: [Post], bypass: Role.Admin };`,
    };
    for (const [path, text] of Object.entries(files)) project.write(`workspace/${path}`, text);
    project.link('workspace/node_modules/roles', join(project.folder, 'workspace/packages/roles'));
    const { stdout, stderr } = project.cli(
      'verify',
      'post.yaml',
      '-c',
      'workspace/grant.config.ts',
    );
    expect([stderr, stdout]).toEqual(['', expect.stringContaining('1 passed, 0 failed')]);
  });

  it.each([
    [
      'malformed',
      '{ "compilerOptions": { "strict": true',
      /malformed.tsconfig\.json\(1,\d+\): error/,
    ],
    ['orphaned', '{ "extends": "./absent.json" }', /absent\.json/],
  ])('is rejected if its tsconfig is %s', (directory, tsconfig, message) => {
    project.write(`${directory}/tsconfig.json`, tsconfig);
    const config = project.write(
      `${directory}/grant.config.ts`,
      'export default { entities: [] };',
    );
    const { status, stderr } = project.cli('export', '-c', config);
    expect([status, stderr]).toEqual([2, expect.stringMatching(message)]);
  });
});

describe('permissions', () => {
  it('exits with 0 if all are valid, and with 1 and the line of each that is not', () => {
    const valid = 'post:*:read:always\n';
    expect(project.cli('permissions', project.write('good.txt', valid))).toMatchObject({
      status: 0,
      stdout: '1 permission checked, 0 invalid.\n',
    });
    const file = project.write('stale.txt', `${valid}!psot:*:read:always\n`);
    const { status, stdout } = project.cli('permissions', file);
    expect(status).toBe(1);
    expect(stdout).toMatch(/^stale\.txt:2: !psot:\*:read:always: .*Did you mean "post"\?/);
  });

  it('checks a CSV row that starts with //', () => {
    const csv = 'url,permission\n/a,post:*:read:always\n//cdn/b,!psot:*:read:always\n';
    const { status, stdout } = project.cli('permissions', project.write('urls.csv', csv));
    expect([status, stdout]).toEqual([1, expect.stringMatching(/^urls\.csv:3: !psot:/)]);
  });
});
