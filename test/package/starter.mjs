// Runs --module on starter/: a CommonJS app with ConfigModule, JWT, a mailer and a dataSourceFactory,
// beside a monorepo's app that webpack bundles.
import assert from 'node:assert/strict';
import { execFile } from 'node:child_process';
import { once } from 'node:events';
import fs from 'node:fs';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { JEST_ENV, root, run, writeManifest } from './shell.mjs';

const nest = ['cli', 'common', 'core', 'jwt', 'passport', 'platform-express', 'typeorm'];

export function scaffoldStarter(folder) {
  fs.cpSync(join(root, 'test/package/starter'), folder, { recursive: true });
  writeManifest(folder, {
    private: true,
    dependencies: {
      ...Object.fromEntries(nest.map((name) => [`@nestjs/${name}`, '12'])),
      '@nestjs/config': '12',
      '@types/jest': '30',
      '@types/node': '26',
      'class-transformer': '0.5',
      jest: '30',
      nodemailer: '11',
      passport: '0.7',
      'passport-jwt': '4',
      pg: '8',
      'reflect-metadata': '0.2',
      rxjs: '7',
      'ts-jest': '29',
      'ts-loader': '9',
      typeorm: '1',
      'typeorm-transactional': '0.6',
      // The Nest CLI and ts-jest call the API of TypeScript 6.
      typescript: '6.0',
      webpack: '5',
      'webpack-node-externals': '3',
      'tsconfig-paths-webpack-plugin': '4',
      'fork-ts-checker-webpack-plugin': '9',
    },
    jest: {
      preset: 'ts-jest',
      roots: ['src'],
      moduleNameMapper: {
        '^@config/(.*)': '<rootDir>/src/config/$1',
        '^src/(.*)': '<rootDir>/src/$1',
      },
    },
  });
}

export async function checkStarter(folder) {
  // The app's database and mail server are both this, and nothing may reach it.
  let connections = 0;
  const server = createServer((socket) => (connections++, socket.destroy()));
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const address = `127.0.0.1:${server.address().port}`;
  const urls = { DATABASE_URL: `postgres://${address}/app`, MAIL_URL: `smtp://${address}` };

  async function expect(line, status, pattern, env = {}) {
    console.log(`$ ${line}`);
    const [command, ...args] = line.split(' ');
    const options = { cwd: folder, env: { ...process.env, ...urls, ...env } };
    const [code, output] = await new Promise((done) =>
      execFile(`node_modules/.bin/${command}`, args, options, (error, stdout, stderr) =>
        done([error?.code ?? 0, stdout + stderr]),
      ),
    );
    assert.match(output, pattern);
    assert.equal(code, status, output);
  }

  try {
    run(folder, ['node_modules/.bin/nest', 'build']);
    run(folder, ['node_modules/.bin/nest', 'build', 'api']);
    for (const [module, config] of [
      ['src/app.module.ts', 'src/replacements.ts'],
      ['dist/app.module.js', 'dist/replacements.js'],
    ]) {
      const verify = `nestjs-grant verify src/posts --module ${module}`;
      await expect(verify, 2, /roleGetter UserRoles needs a live dependency: it queries/);
      await expect(`${verify} --config ${config}`, 0, /1 passed, 0 failed/);
      await expect(`nestjs-grant lint --strict --module ${module}`, 0, /1 accepted\.\n$/);
      await expect(`nestjs-grant export session --module ${module}`, 0, /## session/);
    }
    const routes =
      /\nAuthController\.me .*undeclared[^]*PATCH \/posts\/:id +post +update +author, owner/;
    await expect('nestjs-grant routes -m src/main.ts', 0, routes);
    await expect('nestjs-grant routes -m src/app.module.ts', 0, routes, {
      ENTITIES: 'dist/**/*.entity.js',
    });
    await expect('nestjs-grant routes -m src/app.module.ts', 2, /"database.url" does not exist/, {
      DATABASE_URL: undefined,
    });
    for (const module of ['apps/api/src/api.module.ts', 'dist/apps/api/main.js']) {
      const route = /GET \/billing\/invoices +invoice +read +clerk\n/;
      await expect(`nestjs-grant routes -m ${module}`, 0, route);
    }
    await expect(
      'nestjs-grant import src/posts/post.yaml -m src/app.module.ts -c src/replacements.ts -o src/policy.spec.ts',
      0,
      /^$/,
    );
    await expect('jest -i', 0, /Tests: +2 passed, 2 total/, JEST_ENV);
    assert.equal(connections, 0);
  } finally {
    server.close();
  }
}
