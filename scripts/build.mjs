// Compiles lib/ to dist/. `npm ci`, `npm start` and `npm pack` all run this script, so it does
// nothing when dist/ was built from the same sources.
import { spawnSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import fs from 'node:fs';
import { join } from 'node:path';

process.chdir(join(import.meta.dirname, '..'));

// By path, since TypeScript 6 is installed too and also has a `tsc`.
const TSC = 'node_modules/@typescript/native/bin/tsc';
const DIGEST_FILE = 'dist/.sources';

function hashSources() {
  const hash = createHash('sha256');
  const inputs = ['scripts/build.mjs', 'package.json', 'tsconfig*.json', 'lib/**/*.ts'];
  for (const file of fs.globSync(inputs).sort())
    hash.update(`${file}\0`).update(fs.readFileSync(file));
  return hash.digest('hex');
}

const digest = hashSources();
if (!fs.existsSync(DIGEST_FILE) || fs.readFileSync(DIGEST_FILE, 'utf8') !== digest) {
  // The compiler does not delete the output of a source file that was moved or deleted.
  fs.rmSync('dist', { recursive: true, force: true });
  const { status } = spawnSync(process.execPath, [TSC, '-p', 'tsconfig.build.json'], {
    stdio: 'inherit',
  });
  if (status !== 0) process.exit(1);
  fs.chmodSync('dist/cli/main.js', 0o755);
  fs.writeFileSync(DIGEST_FILE, digest);
}
