// Jest compiles Nest, TypeORM and the rest anew for each test file. This keeps V8's bytecode, in
// memory and on disk. Each test file still runs every module afresh, in its own context.
import { createHash } from 'node:crypto';
import fs from 'node:fs';
import { join } from 'node:path';
import vm from 'node:vm';

const { compileFunction, SourceTextModule } = vm;
const scripts = new Map();
const modules = new Map();
const unsaved = new Map();
let folder;

// Cached code cannot import(), which has to reach the loader of one test file.
const isCacheable = (source) => !/^#!|\bimport\(/.test(source);

function entryOf(path, code) {
  const key = createHash('sha1').update(`${process.version}\0${path}\0`).update(code);
  const file = join(folder, key.digest('hex'));
  return { file, cachedData: fs.existsSync(file) ? fs.readFileSync(file) : undefined };
}

function compileCommonJs(source, parameters, options) {
  const { filename, parsingContext } = options ?? {};
  if (!parsingContext || !filename) return compileFunction(source, parameters, options);
  if (scripts.get(filename)?.source !== source) {
    if (!isCacheable(source)) return compileFunction(source, parameters, options);
    const code = `(function (${parameters}) {\n${source}\n})`;
    const { file, cachedData } = entryOf(filename, code);
    const script = new vm.Script(code, { filename, lineOffset: -1, cachedData });
    if (!cachedData || script.cachedDataRejected)
      unsaved.set(file, () => script.createCachedData());
    scripts.set(filename, { source, script });
  }
  return scripts.get(filename).script.runInContext(parsingContext);
}

function compileModule(source, options) {
  const path = options?.identifier;
  if (modules.get(path)?.source !== source) {
    if (!isCacheable(source)) return new SourceTextModule(source, options);
    modules.set(path, { source, ...entryOf(path, source) });
  }
  const entry = modules.get(path);
  const { file, cachedData } = entry;
  try {
    if (cachedData) return new SourceTextModule(source, { ...options, cachedData });
  } catch (error) {
    if (error.code !== 'ERR_VM_MODULE_CACHED_DATA_REJECTED') throw error;
  }
  const module = new SourceTextModule(source, options);
  // A module gives its bytecode only before it runs.
  const data = (entry.cachedData = module.createCachedData());
  unsaved.set(file, () => data);
  return module;
}

export function useCodeCache(path) {
  folder = path;
  fs.mkdirSync(folder, { recursive: true });
  vm.compileFunction = compileCommonJs;
  if (SourceTextModule) {
    vm.SourceTextModule = new Proxy(SourceTextModule, {
      construct: (_target, args) => compileModule(...args),
    });
  }
}

/** Call it after the tests, so that it includes the functions that V8 compiled on first use. */
export function saveCodeCache() {
  for (const [file, bytecode] of unsaved) {
    // Another worker must not read half of it.
    fs.writeFileSync(`${file}.${process.pid}`, bytecode());
    fs.renameSync(`${file}.${process.pid}`, file);
  }
  unsaved.clear();
}
