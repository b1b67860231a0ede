import { realpathSync } from 'node:fs';
import { createRequire, isBuiltin, registerHooks, type ModuleHooks } from 'node:module';
import { fileURLToPath, pathToFileURL } from 'node:url';
import { formatOf, isTypeScript } from './files.js';
import { Project } from './project.js';

/** By source path: the first project that compiled the file in the file's module format. */
const projects = new Map<string, Project>();
let hooks: ModuleHooks | undefined;

/** Returns the project that has compiled `file`. If there is none, compiles the nearest one. */
function getProject(file: string): Project {
  if (!projects.has(file)) {
    const project = new Project(file);
    const format = formatOf(file);
    for (const source of project.outputs.keys())
      if (formatOf(source) === format) projects.getOrInsert(source, project);
  }
  return projects.get(file)!;
}

function toPath(url: string | undefined): string {
  return url?.startsWith('file:') ? fileURLToPath(url) : '';
}

/** Replaces Node's type stripping, which supports no decorators, for `import` and `require`. */
function registerTypeScriptHooks(): ModuleHooks {
  return registerHooks({
    resolve(specifier, context, nextResolve) {
      const importer = toPath(context.parentURL);
      const file =
        !isBuiltin(specifier) && projects.get(importer)?.resolveImport(specifier, importer);
      if (!file) return nextResolve(specifier, context);
      return { url: pathToFileURL(realpathSync(file)).href, shortCircuit: true };
    },
    load(url, context, nextLoad) {
      const file = toPath(url);
      if (!isTypeScript(file)) return nextLoad(url, context);
      const source = getProject(file).outputs.get(file)!;
      if (typeof source !== 'string') throw source;
      return { format: formatOf(file), source, shortCircuit: true };
    },
  });
}

/** If `entryFile` is TypeScript, maps a `glob` of compiled files to their sources. */
export function mapGlobToSources(glob: string, entryFile: string): string {
  return isTypeScript(entryFile) ? getProject(realpathSync(entryFile)).mapToSources(glob) : glob;
}

/** Returns the exports of `file`: JavaScript or TypeScript, an ES module or CommonJS. */
export async function importFile(file: string): Promise<Record<string, unknown>> {
  if (isTypeScript(file)) {
    hooks ??= registerTypeScriptHooks();
    // `import` would wrap these exports in a second `default`.
    if (formatOf(file) === 'commonjs') return { ...(createRequire(file)(file) as object) };
  }
  return (await import(pathToFileURL(file).href)) as Record<string, unknown>;
}
