import { dirname } from 'node:path';
import { messageOf } from '../support/errors.js';
import { attempt, stayOffline } from '../testing/offline/attempt.js';
import { readModule, RULES } from '../testing/offline/read-module.js';
import type { Replacements } from '../testing/offline/replacements.js';
import { unwrap } from '../testing/rules.js';
import { grantOfConfig, importConfig, type Loaded } from './config.js';
import { findModuleFile, loadRootModule } from './root-module.js';
import { filesAbove, isWithin, manifestAt } from './typescript/files.js';
import { mapGlobToSources } from './typescript/loader.js';

const ENVIRONMENT = { ...process.env };
let isContained = false;

/** Where the app is run from, which is where its `.env` and its globs are looked for. */
function folderOf(file: string): string {
  // One that only sets `type` is no project's.
  const manifest = filesAbove(file, ['package.json']).find(
    (path) => Object.keys(manifestAt(path)).join() !== 'type',
  );
  return manifest && !isWithin(dirname(manifest), '.') ? dirname(manifest) : process.cwd();
}

/** The app must not end the command: 0 would mean "yes", and 1 "no". */
function containFaults(): void {
  if (isContained) return;
  isContained = true;
  process.exit = (code) => {
    throw new Error(`it calls process.exit(${code ?? ''}).`);
  };
  // A module that failed is reported when it is scanned, and nothing else is waited for.
  process.on('unhandledRejection', () => {});
  process.on('uncaughtException', (error) => {
    process.stderr.write(`warning: the app threw in the background: ${messageOf(error)}\n`);
  });
}

/** Reads the app whose root module a file gives. With `orConfig`, the file may be a config instead. */
export async function loadModule(
  given: string,
  config: string | undefined,
  orConfig = false,
): Promise<Loaded> {
  const file = findModuleFile(given);
  stayOffline();
  containFaults();
  // `diff` reads two apps, and the `.env` of the first must not settle anything for the second.
  for (const key of Object.keys(process.env)) if (!(key in ENVIRONMENT)) delete process.env[key];
  const [here, there] = [process.cwd(), folderOf(file.path)];
  const inAppFolder = async <T>(work: () => Promise<T>): Promise<T> => {
    process.chdir(there);
    return work().finally(() => process.chdir(here));
  };
  const { module, name, exports } = await inAppFolder(() => loadRootModule(file));
  if (!module) {
    if (orConfig) return { grant: await grantOfConfig(exports, given) };
    throw new Error(
      `${given} neither exports a Nest module nor passes one to NestFactory. Name the file of the app's root module, or pass a config with --config.`,
    );
  }
  const replacements = config === undefined ? {} : await unwrap(await importConfig(config));
  const app = await inAppFolder(() =>
    readModule(module, replacements as Replacements, (glob) => mapGlobToSources(glob, file.path)),
  );
  return { ...app, root: { file: file.given, name } };
}

/** A check that throws counts as "no", so its reach for a database has to be caught from outside. */
export function offline<T>(work: () => Promise<T>): Promise<T> {
  return attempt(RULES, work);
}
