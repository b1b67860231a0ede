import { execFileSync } from 'node:child_process';
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { tmpdir } from 'node:os';
import { basename, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { afterAll, describe, expect, it } from '@jest/globals';
import { createGrant } from 'nestjs-grant';
import { parse } from 'yaml';
import { run } from '../../lib/cli/program.js';
import { listRoutes } from '../../lib/cli/route-list.js';
import config, { Post } from '../explain/newsroom.js';
import { SCOPE, TEXT } from './hostile.js';

const { JSDOM } = createRequire(import.meta.url)('jsdom');
const here = (path: string) => fileURLToPath(new URL(path, import.meta.url));
const [NEWSROOM, HOSTILE] = [here('../explain/newsroom.ts'), here('hostile.ts')];
const ONE_LINE = TEXT.replaceAll('\n', ' ');
const folder = mkdtempSync(join(tmpdir(), 'exports-'));
afterAll(() => rmSync(folder, { recursive: true }));

async function exported(config: string, format: string, ...resources: string[]): Promise<string> {
  const output = join(folder, 'rules');
  // Through a JavaScript file, so that jest loads the TypeScript rather than the command's own hooks.
  const entry = join(folder, `${basename(config)}.mjs`);
  writeFileSync(entry, `export { default } from ${JSON.stringify(config)};`);
  await run(['export', ...resources, '--config', entry, '--format', format, '--output', output]);
  expect(process.exitCode).toBe(0);
  return readFileSync(output, 'utf8');
}

describe('the matrix', () => {
  it('agrees with what an actor of each role can do', async () => {
    const grant = await createGrant(config);
    const [{ matrix }] = parse(await exported(NEWSROOM, 'yaml', 'post')).resources;
    expect(matrix.map(({ role }: any) => role).join()).toBe(
      'everyone,authenticated,author,editor,super_admin,auditor',
    );
    for (const { role, cells } of matrix) {
      const access = await grant.for(
        role === 'everyone' ? null : { id: 1, confirmed: true, roles: [role] },
      );
      for (const { action, rows, policies, fields } of cells) {
        expect(rows !== 'none').toBe(access.can(action, Post));
        if (policies.length === 0) expect(rows === 'all').toBe(access.canAll(action, Post));
        if (!fields) continue;
        const named = (...states: string[]) =>
          Object.keys(fields).filter((name) => states.includes(fields[name]));
        expect({ visible: named('open', 'conditional'), masked: named('masked') }).toEqual(
          access.fields(action, Post),
        );
      }
    }
  });
});

describe('a resource in report mode', () => {
  const REPORTED = here('reported.ts');

  it.each([
    ['markdown', 'in report mode'],
    ['html', 'in report mode'],
    ['mermaid', 'report mode'],
    ['yaml', 'mode: report'],
  ])('is marked in %s', async (format, mark) => {
    expect(await exported(REPORTED, format, 'draft')).toContain(mark);
    expect(await exported(NEWSROOM, format, 'post')).not.toContain(mark);
  });

  it('is marked in the list of routes', async () => {
    const { default: reported } = await import('./reported.js');
    const { json, text } = listRoutes({ grant: await createGrant(reported) } as any) as any;
    expect(json).toMatchObject([{ resource: 'draft', mode: 'report' }]);
    expect(text({ color: false })).toContain('read (not enforced)');
  });
});

describe('Markdown', () => {
  it('has a table of roles and actions', async () => {
    expect(await exported(NEWSROOM, 'markdown', 'Post')).toContain(
      '| editor | all | all | all | all | all<br>policy: confirmed accounts only | all | all |',
    );
  });

  it('keeps users’ text as text', async () => {
    const markdown = await exported(HOSTILE, 'markdown');
    const live = markdown.replaceAll('<br>', '').replace(/\\./g, '');
    expect(live).not.toMatch(/[<>*`[\]$]|^# end/m);
    for (const table of live.split('\n\n').filter((block) => block.startsWith('|')))
      expect(
        new Set(
          table
            .trim()
            .split('\n')
            .map((row) => row.split('|').length),
        ).size,
      ).toBe(1);
  });
});

describe('Mermaid', () => {
  const edgesOf = (input: string): string[][] =>
    JSON.parse(
      execFileSync(process.execPath, [here('parse-mermaid.js')], { input, encoding: 'utf8' }),
    );

  it('is read by the real parser as roles, scopes and actions', async () => {
    const edges = edgesOf(await exported(NEWSROOM, 'mermaid'));
    expect(edges).toContainEqual(['author', 'own_draft', 'update, delete']);
    expect(edges).toContainEqual(['publish', '', 'policy: confirmed accounts only']);
  });

  it('keeps users’ text as text', async () => {
    const edges = edgesOf(await exported(HOSTILE, 'mermaid'));
    // Mermaid may wrap a long label inside a word.
    const removeSpaces = (labels: string[]) => labels.map((label) => label.replaceAll(' ', ''));
    expect(edges.map(removeSpaces)).toContainEqual(
      removeSpaces([ONE_LINE, SCOPE, 'read, create, update, a<i>"]']),
    );
    expect(edges).toContainEqual(['style classDef x:#1;', 'body = "%% a"', 'read']);
  });
});

describe('YAML', () => {
  it.each(['1.1', '1.2'] as const)('keeps users’ text for a reader of YAML %s', async (version) => {
    const [{ description, roles }] = parse(await exported(HOSTILE, 'yaml'), { version }).resources;
    expect([description, roles[0].role, roles[1].role]).toEqual([TEXT, TEXT, 'no']);
  });
});

describe('HTML', () => {
  const pageOf = async (...args: [string, ...string[]]): Promise<any> =>
    new JSDOM(await exported(args[0], 'html', ...args.slice(1))).window.document;

  it('shows each field for each role and action', async () => {
    const rows = [...(await pageOf(NEWSROOM, 'post')).querySelectorAll('.fields tr')].map((row) =>
      [...row.children].map((cell) => cell.textContent).join('|'),
    );
    expect(rows.slice(0, 2)).toEqual([
      'Role|Action|Rows|id|authorId|status|title|contact|editorNotes',
      'everyone|read, search|published|yes|yes|yes|yes|masked|no',
    ]);
  });

  it('loads nothing, runs nothing, and keeps users’ text as text', async () => {
    const page = await pageOf(HOSTILE);
    expect(page.querySelectorAll('script, img, link, b, i, u, [src]')).toHaveLength(0);
    expect(page.querySelector('section p').textContent).toBe(ONE_LINE);
  });
});
