import { readFileSync, realpathSync, statSync } from 'node:fs';
import { createRequire } from 'node:module';
import { resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import { messageOf } from '../support/errors.js';
import { isObject, type Bag } from '../support/objects.js';
import { attempt, Unavailable } from '../testing/offline/attempt.js';
import { disconnect, type TypeOrm } from '../testing/offline/data-sources.js';
import { importFile } from './typescript/loader.js';

const STARTERS = ['create', 'createMicroservice', 'createApplicationContext'];
/** A message of Nest's own, which survives minifying. */
const NEST_ITSELF = 'Starting Nest application...';

/** What `--module` names: `FILE`, or `FILE#Export`. */
export interface ModuleFile {
  readonly given: string;
  readonly path: string;
  readonly name?: string;
}

/** What a file turned out to hold. */
export interface Found {
  readonly module?: unknown;
  /** The name that it is exported by. One that was passed to `NestFactory` has none. */
  readonly name?: string;
  readonly exports?: Bag;
}

export function findModuleFile(given: string): ModuleFile {
  const isFile = (path: string): boolean => !!statSync(path, { throwIfNoEntry: false })?.isFile();
  const [, file = given, name] = isFile(given) ? [] : (/^(.+)#([\w$]+)$/.exec(given) ?? []);
  if (isFile(file)) return { given: file, path: realpathSync(file), name };
  throw new Error(
    `There is no file at ${resolve(file)}. Give --module the file of the app's root module, such as src/app.module.ts.`,
  );
}

function isModule(value: unknown): boolean {
  if (isObject(value)) return typeof value.module === 'function';
  const keys = ['imports', 'providers', 'controllers'];
  return typeof value === 'function' && keys.some((key) => Reflect.hasMetadata(key, value));
}

function choose(loaded: Bag, { given, name }: ModuleFile): Found {
  // CommonJS gives its exports as the default, and only some of them by name.
  const inner = isObject(loaded.default) && !isModule(loaded.default) ? loaded.default : undefined;
  const exports = { ...loaded, ...inner };
  const names = Object.keys(exports).filter((key) => isModule(exports[key]));
  const isClear = new Set(names.map((key) => exports[key])).size === 1;
  const chosen =
    name ?? (isClear ? names[0] : names.find((key) => /^(AppModule|default)$/.test(key)));
  if (chosen && exports[chosen]) return { module: exports[chosen], name: chosen };
  if (!name && names.length === 0) return { exports: loaded };
  throw new Error(
    `${given} exports ${name ? `no ${name}` : `several modules: ${names.join(', ')}`}. Name the root one, as in ${given}#${names[0] ?? 'AppModule'}.`,
  );
}

/** The app's copy of a package, which for another checkout is not the one that this command uses. */
async function packageOf({ path }: ModuleFile, name: string): Promise<Bag> {
  let file: string;
  try {
    file = createRequire(path).resolve(name);
  } catch {
    throw new Error(`${name} is not installed for ${path}. Install that project's packages first.`);
  }
  const loaded = (await import(pathToFileURL(file).href)) as Bag;
  return { ...(loaded.default as Bag), ...loaded };
}

async function load(file: ModuleFile, starts: boolean, started: Promise<Found>): Promise<Found> {
  const loaded = importFile(file.path).then((exports) => choose(exports, file));
  const found = await Promise.race([started, loaded]);
  if (found.module || !starts) return found;
  const advice = 'Name the file that exports the root module instead.';
  return attempt({ name: file.given, advice }, () => started);
}

/** Loads a file that exports the root module, or one that starts the app: that stops at `NestFactory`. */
export async function loadRootModule(file: ModuleFile): Promise<Found> {
  const source = readFileSync(file.path, 'utf8');
  if (source.includes(NEST_ITSELF)) {
    throw new Error(
      `${file.given} has Nest itself bundled into it, so it cannot be loaded without starting the app. Name the TypeScript file of the root module instead.`,
    );
  }
  const [{ NestFactory }, typeorm, drivers] = await Promise.all(
    ['@nestjs/core', 'typeorm', 'typeorm/driver/DriverFactory.js'].map((name) =>
      packageOf(file, name),
    ),
  );
  disconnect({ ...typeorm, ...drivers } as unknown as TypeOrm);
  const started = new Promise<Found>((found) => {
    for (const name of STARTERS)
      (NestFactory as Bag)[name] = (module: unknown) => new Promise(() => found({ module }));
  });
  const subject = {
    name: `Loading ${file.given}`,
    advice: 'Connect in a provider, rather than while the file loads.',
    unhurried: 'waits',
  } as const;
  // In a bundle, the call is in the same file. Otherwise it may be in one that main.ts imports.
  const starts = source.includes('NestFactory') || /(^|[\\/])main\.\w+$/.test(file.path);
  try {
    return await attempt(subject, () => load(file, starts, started));
  } catch (error) {
    if (error instanceof Unavailable) throw error;
    throw new Error(`Cannot load ${file.given}: ${messageOf(error)}`, { cause: error });
  }
}
