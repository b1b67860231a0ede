// Runs the tests that TEST_DATABASE_URL has an effect on. Path prefixes among the arguments limit
// the run, and options, written as --name=value, go to jest.
import { execFileSync, spawnSync } from 'node:child_process';
import { globSync } from 'node:fs';
import { relative } from 'node:path';

const JEST = 'node_modules/jest/bin/jest.js';
const { options = [], prefixes = [''] } = Object.groupBy(process.argv.slice(2), (arg) =>
  arg.startsWith('-') ? 'options' : 'prefixes',
);
const related = execFileSync(
  process.execPath,
  [JEST, '--listTests', '--json', '--findRelatedTests', 'test/support/database.ts'],
  { encoding: 'utf8' },
);
const files = [...JSON.parse(related), ...globSync('test/typeorm/**/*.test.ts')]
  .map((file) => relative('.', file))
  .filter((file) => prefixes.some((prefix) => file.startsWith(prefix)));
if (files.length === 0) throw new Error(`No database test starts with ${prefixes.join(' or ')}.`);

const { status } = spawnSync('npm', ['-s', 'test', '--', ...options], {
  stdio: 'inherit',
  env: { ...process.env, TEST_FILES: [...new Set(files)].join() },
});
process.exitCode = status ?? 1;
