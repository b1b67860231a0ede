// Bundles nestjs-grant/client as an app's bundler would, and checks what a browser would get.
import assert from 'node:assert/strict';
import { gzipSync } from 'node:zlib';
import { build } from 'esbuild';

const MAX_BYTES = 4000;

// For a browser, an import of one of Node's own modules is an error.
const { outputFiles, metafile } = await build({
  stdin: { contents: "export * from 'nestjs-grant/client';", resolveDir: '.' },
  // Without tsconfig.json's mapping to lib/, the name is that of the built package.
  tsconfigRaw: {},
  bundle: true,
  minify: true,
  format: 'esm',
  platform: 'browser',
  metafile: true,
  write: false,
});
const [{ text, contents }] = outputFiles;

const foreign = Object.keys(metafile.inputs).filter((file) => !/^(<stdin>$|dist\/)/.test(file));
assert.deepEqual(foreign, [], 'The client must have no dependencies.');
const banned = text.match(/\b(Function|eval|Buffer|process|require)\b/g);
assert.equal(banned, null, `The client must not use ${banned}.`);

const bytes = gzipSync(contents).length;
console.log(`nestjs-grant/client is ${bytes} bytes, minified and gzipped.`);
assert(bytes < MAX_BYTES, `That must stay under ${MAX_BYTES}.`);
