// Installs the package as a user would, into apps outside the checkout, and runs main-job/ there.
// The git install takes the last commit, not the working tree.
import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import {
  inScratchFolder,
  JEST_ENV,
  NPM_INSTALL,
  readJson,
  root,
  run,
  writeManifest,
} from './shell.mjs';
import { checkStarter, scaffoldStarter } from './starter.mjs';

const packagesOf = (nest, typescript) => ({
  '@nestjs/common': nest,
  '@nestjs/core': nest,
  '@nestjs/platform-express': nest,
  '@nestjs/typeorm': nest,
  '@types/node': '26',
  'class-transformer': '0.5',
  'reflect-metadata': '0.2',
  rxjs: '7',
  'sql.js': '1',
  typeorm: '1',
  typescript,
});

const APPS = {
  esm: { type: 'module', dependencies: packagesOf('12', '7') },
  commonjs: { dependencies: packagesOf('12', '7') },
  // The smoke test of Nest 11, and of TypeScript 5.
  'nest-11': {
    dependencies: { ...packagesOf('11', '5.9'), jest: '30', 'ts-jest': '29' },
    // What `nest new` writes.
    jest: {
      moduleFileExtensions: ['js', 'json', 'ts'],
      rootDir: 'src',
      testRegex: '.*\\.spec\\.ts$',
      transform: { '^.+\\.(t|j)s$': 'ts-jest' },
      testEnvironment: 'node',
    },
  },
};

// With this target, `useDefineForClassFields` is on, unlike in the other tests.
const compilerOptions = {
  module: 'nodenext',
  target: 'es2023',
  types: ['node'],
  strict: true,
  isolatedModules: true,
  esModuleInterop: true,
  experimentalDecorators: true,
  emitDecoratorMetadata: true,
  skipLibCheck: true,
  rootDir: 'src',
  outDir: 'dist',
};

function scaffold(folder, manifest) {
  writeManifest(folder, { private: true, ...manifest });
  const tsconfig = { compilerOptions, include: ['src'], exclude: ['**/*.spec.ts'] };
  fs.writeFileSync(join(folder, 'tsconfig.json'), JSON.stringify(tsconfig));
  fs.mkdirSync(join(folder, 'src'));
  const sources = join(root, 'test/package/main-job');
  for (const file of fs.readdirSync(sources)) {
    const text = fs.readFileSync(join(sources, file), 'utf8');
    // A CommonJS app leaves the ending off its imports, and its jest depends on that.
    const adapted = manifest.type === 'module' ? text : text.replaceAll(".js';", "';");
    fs.writeFileSync(join(folder, 'src', file), adapted);
  }
}

function checkApp(name, source) {
  console.log(`\n${name} app, from ${source}`);
  return inScratchFolder(name, (folder) => {
    scaffold(folder, APPS[name]);
    run(folder, [...NPM_INSTALL, source]);
    for (const peer of Object.keys(readJson(root, 'package.json').peerDependenciesMeta)) {
      assert(!fs.existsSync(join(folder, 'node_modules', peer)), `${peer} should be optional`);
    }

    const env = { NODE_OPTIONS: '--throw-deprecation' };
    const bin = (command, ...args) =>
      run(folder, [`node_modules/.bin/${command}`, ...args], { env });
    bin('tsc');
    run(folder, ['node', 'dist/main.js'], { env });
    bin('nestjs-grant', 'verify', 'src/post.yaml', '--config', 'dist/grant.config.js');
    bin('nestjs-grant', 'lint', '--config', 'src/grant.config.ts');
    for (const module of ['src/app.ts', 'dist/app.js'])
      bin('nestjs-grant', 'verify', 'src/post.yaml', '--module', module);
    if (APPS[name].jest) {
      run(folder, ['node_modules/.bin/jest'], { env: JEST_ENV });
      // Apps that began before Nest 11 resolve types without `exports`.
      bin('tsc', '--noEmit', '--module', 'commonjs', '--moduleResolution', 'node10');
    }
  });
}

await inScratchFolder('tarball', async (folder) => {
  run(root, ['npm', 'pack', '--loglevel=error', '--pack-destination', folder]);
  const tarball = join(folder, fs.readdirSync(folder)[0]);
  run(root, ['node_modules/.bin/publint', 'run', tarball, '--strict']);
  run(root, [
    'node_modules/.bin/attw',
    tarball,
    '--no-definitely-typed',
    // Its model of Node predates `require` of ES modules.
    '--ignore-rules',
    'cjs-resolves-to-esm',
    '--format',
    'table-flipped',
  ]);
  for (const name of ['commonjs', 'nest-11']) await checkApp(name, tarball);
  await inScratchFolder('starter', async (app) => {
    scaffoldStarter(app);
    run(app, [...NPM_INSTALL, tarball]);
    await checkStarter(app);
  });
});

const commit = execFileSync('git', ['rev-parse', 'HEAD'], { cwd: root, encoding: 'utf8' }).trim();
await checkApp('esm', `git+${pathToFileURL(root)}#${commit}`);
