// fixtures/ holds an app, permission strings and policy files, with the results that release 0.1.0
// recorded for them. Apps store such data, so if a result differs, change the library.
import { cpSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, it } from '@jest/globals';
import { runInProcess } from '../cli/in-process.js';
import { start } from './fixtures/app/start.js';

const FIXTURES = join(import.meta.dirname, 'fixtures');

function readCases(file: string): Record<string, any>[] {
  return JSON.parse(readFileSync(join(FIXTURES, file), 'utf8'));
}

describe('the recorded app', () => {
  let app: Awaited<ReturnType<typeof start>>;
  beforeAll(async () => void (app = await start()));
  afterAll(() => app.close());

  it.each(readCases('decisions.json'))('decides $permissions', async ({ permissions, gave }) => {
    expect(await app.decide(permissions)).toEqual(gave);
  });

  // In order: each request sees the writes before it.
  it.each(readCases('requests.json'))('answers $request', async ({ request, body, gave }) => {
    expect(await app.send(request, body)).toEqual(gave);
  });
});

describe('the recorded commands', () => {
  let directory: string;
  beforeAll(() => {
    directory = mkdtempSync(join(tmpdir(), 'nestjs-grant-recorded-'));
    writeFileSync(join(directory, 'package.json'), '{ "type": "module" }');
    for (const file of ['passing.yaml', 'failing.yaml'])
      cpSync(join(FIXTURES, file), join(directory, file));
    for (const name of ['grant.config', 'faulty.config']) {
      const source = JSON.stringify(join(FIXTURES, `app/${name}.ts`));
      writeFileSync(join(directory, `${name}.js`), `export { default } from ${source};`);
    }
  });
  afterAll(() => rmSync(directory, { recursive: true }));

  it.each(readCases('commands.json'))('runs $args', async ({ args, exitCode, prints, file }) => {
    const { status, stdout, stderr } = await runInProcess(directory, ...args.split(' '));
    const output = file ? readFileSync(join(directory, file), 'utf8') : stdout + stderr;
    expect([status, output]).toEqual([exitCode, expect.stringMatching(new RegExp(prints, 's'))]);
  });
});
