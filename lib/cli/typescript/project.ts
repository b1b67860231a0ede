import { spawnSync } from 'node:child_process';
import { existsSync, mkdtempDisposableSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { basename, dirname, join, parse, relative, resolve, sep } from 'node:path';
import {
  createFilesMatcher,
  createPathsMatcher,
  parseTsconfig,
  type TsConfigResult,
} from 'get-tsconfig';
import { resolveImports, type PathConditionsMap } from 'resolve-pkg-maps';
import { filesAbove, formatOf, isInstalled, isTypeScript, isWithin, manifestAt } from './files.js';

/** A Nest monorepo builds with the first, and `nest new` with the second. */
const CONFIG_NAMES = ['tsconfig.app.json', 'tsconfig.build.json', 'tsconfig.json'];
const IMPLIED_SUFFIXES = ['.ts', '.tsx', '.js', '/index.ts', '/index.tsx', '/index.js'];
const DIAGNOSTIC = /^(.+)\(\d+,\d+\): error TS\d+: .*/gm;

/** Overrides that make any project emit JavaScript, and nothing else, without a type check. */
const EMIT_OPTIONS = {
  noCheck: true,
  noEmit: false,
  noEmitOnError: false,
  emitDeclarationOnly: false,
  declaration: false,
  declarationMap: false,
  declarationDir: null,
  composite: false,
  incremental: false,
  tsBuildInfoFile: null,
  sourceMap: false,
  listFiles: true,
};

/** Returns the path of the app's `tsc`, or else of one that is installed beside this package. */
function findCompiler(entryFile: string): string {
  for (const parent of [entryFile, import.meta.filename]) {
    const [manifest] = filesAbove(parent, ['node_modules/typescript/package.json']);
    if (!manifest) continue;
    // `@typescript/typescript6`, installed under the name `typescript`, calls it `tsc6`.
    const { bin = {} } = manifestAt(manifest);
    return join(dirname(manifest), bin.tsc ?? bin.tsc6);
  }
  throw new Error(
    'TypeScript is compiled with the typescript package, which is not installed. Install it, or build the project and name the compiled file.',
  );
}

/** Returns `imports` of the package.json nearest to `file`, and the directory that it is relative to. */
function readSubpathImports(file: string): { directory: string; imports: PathConditionsMap } {
  const [manifest] = filesAbove(file, ['package.json']);
  const imports = manifest ? manifestAt(manifest).imports : undefined;
  return { directory: dirname(manifest ?? file), imports: imports ?? {} };
}

function findCommonDirectory(files: readonly string[]): string {
  let directory = dirname(files[0]);
  while (!files.every((file) => isWithin(directory, file))) directory = dirname(directory);
  return directory;
}

/**
 * The project of the tsconfig nearest to `entryFile`, compiled by the app's own `tsc`: the command
 * line is the one interface that TypeScript 5, 6 and 7 share. It compiles a whole program, since
 * file by file a column whose type is an imported enum or alias would get other decorator metadata.
 */
export class Project {
  /** By source path: the emitted JavaScript, or the file's first syntax error. */
  readonly outputs = new Map<string, string | Error>();
  private readonly tsconfig?: TsConfigResult;
  private readonly directory: string;
  private readonly matchPaths?: (specifier: string) => string[];

  constructor(private readonly entryFile: string) {
    const [path] = filesAbove(entryFile, CONFIG_NAMES);
    this.directory = dirname(path ?? entryFile);
    if (path) {
      this.tsconfig = { path, config: parseTsconfig(path) };
      this.matchPaths = createPathsMatcher(this.tsconfig) ?? undefined;
    }
    this.compile();
  }

  /** Returns the app's file that `specifier` names, by a relative path, `paths`, `baseUrl` or `imports`. */
  resolveImport(specifier: string, importer: string): string | undefined {
    const bases = /^\.\.?(\/|$)/.test(specifier)
      ? [resolve(dirname(importer), specifier)]
      : this.expandAlias(specifier, importer);
    return bases
      .flatMap((base) => [
        base.replace(/\.([cm]?)js$/, '.$1ts'),
        base.replace(/\.jsx?$/, '.tsx'),
        base,
        ...IMPLIED_SUFFIXES.map((suffix) => base + suffix),
      ])
      .filter((file) => !isInstalled(file) && !/\.d\.[cm]?ts$/.test(file))
      .find((file) => existsSync(file) && statSync(file).isFile());
  }

  /** Maps a path or glob of compiled files to their sources, whose classes are the loaded ones. */
  mapToSources(glob: string): string {
    let path = resolve(glob);
    if (isInstalled(path)) return glob;
    const { outDir, rootDir } = this.tsconfig?.config.compilerOptions ?? {};
    if (outDir && isWithin(resolve(this.directory, outDir), path)) {
      const matchFile = createFilesMatcher(this.tsconfig!);
      const sources = [...this.outputs.keys()].filter((file) => matchFile(file));
      const root = rootDir
        ? resolve(this.directory, rootDir)
        : findCommonDirectory(sources.length > 0 ? sources : [this.entryFile]);
      const rest = relative(resolve(this.directory, outDir), path);
      // The source directory is part of the output path if the compiler's root is its parent.
      path = join(rest.split(sep)[0] === basename(root) ? dirname(root) : root, rest);
    }
    return path.replace(/\.js$/, '.ts');
  }

  /** Returns the paths that a bare `specifier` may name, by `paths`, `baseUrl` or `imports`. */
  private expandAlias(specifier: string, importer: string): string[] {
    const paths = this.matchPaths?.(specifier) ?? [];
    if (!specifier.startsWith('#')) return paths;
    const { directory, imports } = readSubpathImports(importer);
    const conditions = ['node', formatOf(importer) === 'module' ? 'import' : 'require'];
    let targets: string[];
    try {
      targets = resolveImports(imports, specifier, conditions);
    } catch {
      // No entry matches. If none of `paths` does either, Node reports that.
      return paths;
    }
    const sources = targets
      .filter((target) => target.startsWith('./'))
      .map((target) => this.mapToSources(join(directory, target)));
    return [...paths, ...sources];
  }

  /** Returns a tsconfig that extends the app's from another directory, so its paths are absolute. */
  private createConfig(outDir: string): object {
    const { compilerOptions: own = {}, files, include, exclude } = this.tsconfig?.config ?? {};
    const resolveAll = (paths: readonly string[] = []): string[] =>
      paths.map((path) => resolve(this.directory, path));
    const moduleOptions =
      formatOf(this.entryFile) === 'module'
        ? { module: 'esnext', moduleResolution: 'bundler' }
        : { module: 'commonjs' };
    // `imports` too: with `outDir` replaced, tsc cannot map a target in the app's to its source.
    const aliases = Object.keys({ ...own.paths, ...readSubpathImports(this.entryFile).imports })
      .map((alias) => [alias, this.expandAlias(alias, this.entryFile)] as const)
      .filter(([, paths]) => paths.length > 0);
    return {
      extends: this.tsconfig?.path,
      files: [this.entryFile, ...resolveAll(files)],
      include: resolveAll(include ?? (this.tsconfig && !files ? ['**/*'] : [])),
      exclude: resolveAll(exclude),
      compilerOptions: {
        target: own.target ?? 'es2021',
        experimentalDecorators: own.experimentalDecorators ?? true,
        emitDecoratorMetadata: own.emitDecoratorMetadata ?? true,
        ...(this.tsconfig ? {} : { esModuleInterop: true }),
        ...(/^node/i.test(own.module ?? '') ? {} : moduleOptions),
        ...EMIT_OPTIONS,
        paths: Object.fromEntries(aliases),
        typeRoots: resolveAll(own.typeRoots ?? filesAbove(this.entryFile, ['node_modules/@types'])),
        rootDir: parse(this.entryFile).root,
        outDir,
      },
    };
  }

  private compile(): void {
    using temporary = mkdtempDisposableSync(join(tmpdir(), 'nestjs-grant-'));
    const configFile = join(temporary.path, 'tsconfig.json');
    const outputDirectory = join(temporary.path, 'out');
    writeFileSync(configFile, JSON.stringify(this.createConfig(outputDirectory)));
    const args = [findCompiler(this.entryFile), '--project', configFile, '--pretty', 'false'];
    const { stdout, stderr, error } = spawnSync(process.execPath, args, {
      encoding: 'utf8',
      maxBuffer: Infinity,
    });
    if (error) throw error;
    const lines = stdout.split(/\r?\n/);
    for (const file of lines.filter(isTypeScript)) {
      const name = relative(parse(file).root, file).replace(/\.([cm]?)tsx?$/, '.$1js');
      const output = join(outputDirectory, name);
      if (existsSync(output)) this.outputs.set(resolve(file), readFileSync(output, 'utf8'));
    }
    // An error in a source file matters only if that file is loaded.
    for (const [message, name] of [...stdout.matchAll(DIAGNOSTIC)].reverse()) {
      const file = resolve(name);
      if (isTypeScript(file)) this.outputs.set(file, new Error(message));
      else if (file.endsWith('.json') && file !== configFile) throw new Error(message);
    }
    if (!this.outputs.has(this.entryFile)) {
      const errors = lines.filter((line) => line.includes('error TS')).join('\n');
      throw new Error(`tsc emitted nothing for ${this.entryFile}.\n${errors}${stderr}`.trim());
    }
  }
}
