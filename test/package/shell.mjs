import { spawnSync } from 'node:child_process';
import fs from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

export const root = fileURLToPath(new URL('../..', import.meta.url));

export const NPM_INSTALL = ['npm', 'install', '--no-audit', '--no-fund', '--loglevel=error'];

/** With this flag, jest can `require` an ES module. */
export const JEST_ENV = { NODE_OPTIONS: '--experimental-vm-modules' };

/** Runs a command in view, and throws if it fails. */
export function run(cwd, [command, ...args], { env } = {}) {
  const line = [command, ...args].join(' ');
  console.log(`$ ${line}`);
  const result = spawnSync(command, args, {
    cwd,
    // A dependency of Swagger UI reports its installs unless told not to.
    env: { ...process.env, SCARF_ANALYTICS: 'false', ...env },
    stdio: ['ignore', 'inherit', 'inherit'],
  });
  if (result.status !== 0) {
    throw new Error(
      `${line} ended with ${result.error ?? result.signal ?? result.status} in ${cwd}`,
    );
  }
}

/** Works outside the checkout, where its node_modules cannot stand in for a missing package. */
export async function inScratchFolder(name, work) {
  const folder = fs.mkdtempSync(join(tmpdir(), `nestjs-grant-${name}-`));
  // After a failure the folder stays, to be looked at.
  await work(folder);
  fs.rmSync(folder, { recursive: true });
}

export function readJson(...path) {
  return JSON.parse(fs.readFileSync(join(...path), 'utf8'));
}

export function writeManifest(folder, manifest) {
  fs.writeFileSync(join(folder, 'package.json'), JSON.stringify(manifest, null, 2));
}
