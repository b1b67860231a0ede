// Runs the tests of the CRUD recipes on sql.js, and on each server whose URL is an argument. They
// run in a copy of the checkout with Nest 11, where the peer range of nestjs-query ends.
import fs from 'node:fs';
import { join } from 'node:path';
import { inScratchFolder, NPM_INSTALL, readJson, root, run, writeManifest } from './shell.mjs';

const COPIED = ['lib', 'test', 'jest.config.js', 'tsconfig.json'];
const NEST = ['common', 'core', 'platform-express', 'swagger', 'testing', 'typeorm'];

const PACKAGES = {
  ...Object.fromEntries(NEST.map((name) => [`@nestjs/${name}`, '11'])),
  '@nestjs/apollo': '13',
  '@nestjs/graphql': '13',
  '@dataui/crud': '6',
  '@dataui/crud-typeorm': '5',
  '@ptc-org/nestjs-query-core': '9',
  '@ptc-org/nestjs-query-graphql': '9',
  '@ptc-org/nestjs-query-typeorm': '9',
  // The last that nestjs-query accepts.
  'class-validator': '0.14',
};

/** These have the checkout's versions. */
const SHARED = `@apollo/server @as-integrations/express5 @jest/globals @jest/test-sequencer
  @typescript/native class-transformer graphql jest jest-environment-node mysql2 pg reflect-metadata
  rxjs sql.js supertest typeorm`.split(/\s+/);

const { type, scripts, dependencies, devDependencies } = readJson(root, 'package.json');

await inScratchFolder('crud-libraries', (directory) => {
  for (const path of COPIED)
    fs.cpSync(join(root, path), join(directory, path), { recursive: true });
  writeManifest(directory, {
    private: true,
    type,
    scripts: { test: scripts.test },
    dependencies: {
      ...dependencies,
      ...Object.fromEntries(SHARED.map((name) => [name, devDependencies[name]])),
      ...PACKAGES,
    },
  });
  run(directory, NPM_INSTALL);
  run(directory, ['npm', 'ls', '--depth=0', 'typeorm', '@nestjs/core']);
  for (const url of ['', ...process.argv.slice(2)])
    run(directory, ['npm', 'test', '--', '--testMatch', '**/crud-libraries/*.e2e.ts'], {
      env: { TEST_DATABASE_URL: url },
    });
});
