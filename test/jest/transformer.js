// Transpiles with TypeScript 7, whose process starts only when a file is not in jest's cache.
import { createHash } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';

const require = createRequire(import.meta.url);
const TSCONFIG = join(import.meta.dirname, '../../tsconfig.json');
const settings = [
  readFileSync(import.meta.filename),
  readFileSync(TSCONFIG),
  require('@typescript/native/package.json').version,
].join('\0');
let transpile;

function createTranspiler() {
  const { API, ModuleKind, ModuleResolutionKind } = require('@typescript/native/sync');
  const api = new API();
  const compilerOptions = {
    ...api.parseConfigFile(TSCONFIG).options,
    module: ModuleKind.ESNext,
    moduleResolution: ModuleResolutionKind.Bundler,
    sourceMap: true,
  };
  return (source, fileName) =>
    api.transpileModule(source, { compilerOptions, fileName, reportDiagnostics: true });
}

export default {
  // With `isolatedModules`, no other source file has an effect on the output.
  getCacheKey: (source, path, { instrument }) =>
    createHash('sha1').update([settings, path, instrument, source].join('\0')).digest('hex'),

  process(source, path) {
    transpile ??= createTranspiler();
    const { outputText, sourceMapText, diagnostics } = transpile(source, path);
    if (diagnostics?.length) throw new SyntaxError(`${path}: ${diagnostics[0].text}`);
    return { code: outputText, map: sourceMapText };
  },
};
