import { existsSync, statSync } from 'node:fs';
import { resolve } from 'node:path';
import type { Grant } from '../access/grant.js';
import type { RouteTable } from '../nest/routes/route.js';
import { isObject } from '../support/objects.js';
import { isTypeScript } from './typescript/files.js';
import { importFile, mapGlobToSources } from './typescript/loader.js';

const DEFAULT_FILES = [
  'grant.config.js',
  'grant.config.mjs',
  'grant.config.cjs',
  'grant.config.ts',
];

/** The rules that a command works on. */
export interface Loaded {
  readonly grant: Grant;
  /** From a module: its routes, and where it is exported. */
  readonly routes?: RouteTable;
  readonly root?: { readonly file: string; readonly name?: string };
}

/** The file that `--config` names, or else a default one that exists. */
export function findConfig(given: string | undefined): string | undefined {
  return given ?? DEFAULT_FILES.find((file) => existsSync(file));
}

function adviceFor(file: string, error: unknown): string {
  const { code, name, message } = isObject(error) ? error : ({} as Record<string, unknown>);
  if (
    code === 'ERR_UNKNOWN_FILE_EXTENSION' ||
    (name === 'SyntaxError' && !isTypeScript(file) && !/export|module/.test(String(message)))
  )
    return 'It, or a file it imports, is not JavaScript. To import TypeScript, name the config .ts.';
  if (code === 'ERR_MODULE_NOT_FOUND' || code === 'MODULE_NOT_FOUND') {
    return 'Build the project and install its packages first. In an ES module, a relative import needs its .js ending.';
  }
  if (/in ES module scope|outside a module|token 'export'/.test(String(message))) {
    return 'Name the file .mjs if it uses import and export, or .cjs if it uses require.';
  }
  if (/export named|Named export/.test(String(message)))
    return 'Check the name in that import, and build the project again.';
  return 'It must load without starting the app, so import only entities and options in it.';
}

export async function importConfig(file: string): Promise<unknown> {
  if (!statSync(file, { throwIfNoEntry: false })?.isFile()) {
    throw new Error(
      `There is no config file at ${resolve(file)}. Check the path, and build the project if the file is compiled.`,
    );
  }
  try {
    return await importFile(resolve(file));
  } catch (error) {
    const cause = isObject(error) ? String(error.message) : String(error);
    throw new Error(`Cannot load the config ${file}: ${cause}\n${adviceFor(file, error)}`, {
      cause: error,
    });
  }
}

/** Builds the rules of a config, whose `entities` may hold globs as a data source's may. */
export async function grantOfConfig(exports: unknown, file: string): Promise<Grant> {
  const { grantFrom, unwrap } = await import('../testing/rules.js');
  const config = await unwrap(exports);
  const name = `The default export of ${file}`;
  const given: unknown[] =
    isObject(config) && Array.isArray(config.entities) ? config.entities : [];
  if (!given.some((entity) => typeof entity === 'string')) return grantFrom(config, name);
  const { byName, entitiesAt } = await import('../testing/offline/data-sources.js');
  const entities: unknown[] = [];
  for (const entity of given) {
    if (typeof entity !== 'string') entities.push(entity);
    else entities.push(...(await entitiesAt(mapGlobToSources(entity, resolve(file)))));
  }
  return grantFrom({ ...(config as object), entities }, name, byName);
}

export async function loadConfig(given: string | undefined): Promise<Loaded> {
  const file = findConfig(given);
  if (file === undefined) {
    throw new Error(
      "There is no grant.config.js here. Pass --module with the file of the app's root module, such as src/app.module.ts, or --config with one whose default export is what createGrant takes.",
    );
  }
  return { grant: await grantOfConfig(await importConfig(file), file) };
}
