import { execFileSync, spawnSync } from 'node:child_process';
import {
  cpSync,
  mkdirSync,
  mkdtempSync,
  readFileSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';

export const root = fileURLToPath(new URL('../..', import.meta.url));
export const tsc = join(root, 'node_modules/@typescript/native/bin/tsc');

const env = { ...process.env, NODE_COMPILE_CACHE: join(root, 'build/cache/node') };

/** A user's project, with a build of the library and TypeScript 7 in its node_modules. */
export class Project {
  readonly folder: string;
  readonly bin: string;

  constructor() {
    mkdirSync(join(root, 'build'), { recursive: true });
    this.folder = mkdtempSync(join(root, 'build/cli-'));
    const library = join(this.folder, 'node_modules/nestjs-grant');
    this.bin = join(library, 'dist/cli/main.js');
    this.write('package.json', '{ "type": "module" }');
    this.write('tsconfig.json', '{ "files": [] }');
    cpSync(join(root, 'package.json'), join(library, 'package.json'));
    this.linkCompiler('.', '@typescript/native');
    this.compile('-p', join(root, 'tsconfig.build.json'), '--outDir', join(library, 'dist'));
  }

  /** Installs the checkout's package `name` as the `typescript` of `directory`. */
  linkCompiler(directory: string, name: string): void {
    this.link(join(directory, 'node_modules/typescript'), join(root, 'node_modules', name));
  }

  link(path: string, target: string): void {
    mkdirSync(dirname(join(this.folder, path)), { recursive: true });
    symlinkSync(target, join(this.folder, path), 'junction');
  }

  /** Runs `tsc` with `args`, without a type check. */
  compile(...args: string[]): void {
    execFileSync(process.execPath, [tsc, '--noCheck', ...args], {
      cwd: this.folder,
      encoding: 'utf8',
    });
  }

  /** Adds the rules of test/explain/newsroom.ts as grant.config.js and grant.config.cjs. */
  addConfigs(): void {
    const source = readFileSync(join(root, 'test/explain/newsroom.ts'), 'utf8');
    const files = ['ts', 'cts'].map((extension) => this.write(`grant.config.${extension}`, source));
    const options = '--ignoreConfig --module nodenext --target es2021 --experimentalDecorators';
    this.compile(...options.split(' '), ...files);
    for (const file of files) rmSync(join(this.folder, file));
  }

  write(path: string, content: string): string {
    mkdirSync(dirname(join(this.folder, path)), { recursive: true });
    writeFileSync(join(this.folder, path), content);
    return path;
  }

  read(path: string): string {
    return readFileSync(join(this.folder, path), 'utf8');
  }

  node(...args: string[]) {
    return spawnSync(process.execPath, args, { cwd: this.folder, encoding: 'utf8', env });
  }

  cli(...args: string[]) {
    return this.node(this.bin, ...args);
  }

  remove(): void {
    rmSync(this.folder, { recursive: true });
  }
}
