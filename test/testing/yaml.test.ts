import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { afterAll, describe, expect, it } from '@jest/globals';
import { createGrant } from 'nestjs-grant';
import { loadPolicySuite, parsePolicySuite } from 'nestjs-grant/testing';
import { parse, stringify } from 'yaml';
import config from '../explain/newsroom.js';

const grant = await createGrant(config);
const fixture = (name: string) => fileURLToPath(new URL(`fixtures/${name}.yaml`, import.meta.url));
const folder = mkdtempSync(join(tmpdir(), 'policy-tests-'));
const file = join(folder, 'case.yaml');
afterAll(() => rmSync(folder, { recursive: true }));

async function run(content: string | Buffer) {
  writeFileSync(file, content);
  return loadPolicySuite(file, grant).run();
}

describe('the stored format', () => {
  it.each([
    ['post', 5],
    ['invoice', 3],
  ])('still reads %s.yaml, and writes it back', async (name, passed) => {
    const suite = loadPolicySuite(fixture(name), grant);
    expect(await suite.run()).toMatchObject({ passed, failed: 0 });
    expect(await parsePolicySuite(suite.toYaml(), grant).run()).toMatchObject({
      passed,
      failed: 0,
    });
  });
});

describe('a file as people save it', () => {
  const clean = readFileSync(fixture('post'), 'utf8');
  const utf16 = (text: string) => Buffer.from(text, 'utf16le');

  it.each<[string, string | Buffer]>([
    ['with a byte-order mark', `\ufeff${clean}`],
    ['in UTF-16LE', utf16(`\ufeff${clean}`)],
    ['in UTF-16BE', utf16(`\ufeff${clean}`).swap16()],
    ['in UTF-16 with no mark', utf16(clean)],
    ['in Windows-1252', Buffer.from(clean, 'latin1')],
    ['with CRLF', clean.replaceAll('\n', '\r\n')],
    ['with CR', clean.replaceAll('\n', '\r')],
    ['with comments and trailing spaces', clean.replaceAll('\n', '  # note \n\n')],
    ['with document markers', `%YAML 1.2\n---\n${clean}...\n`],
    ['with a separator at the end', `---\n${clean}---\n`],
    ['with quoted numbers', clean.replace(/(d: )(\d)/g, '$1"$2"')],
    ['with an accent in two encodings', clean.replace('zoë', 'zoë'.normalize('NFD'))],
  ])('passes %s', async (_name, content) => {
    expect(await run(content)).toMatchObject({ passed: 5, failed: 0 });
  });

  it('may use one anchor a thousand times', async () => {
    const first = '  - &t { name: t, assert_cannot: { actor: null, action: update } }\n';
    expect((await run(`resource: post\ntests:\n${first}${'  - *t\n'.repeat(999)}`)).passed).toBe(
      1000,
    );
  });

  it('names the line of a failure', async () => {
    const { tests } = await run(clean.replace('actor: zoë', 'actor: ana'));
    expect(tests[1].failures[0].location).toBe(`${file}:15`);
  });
});

describe('a mistake', () => {
  const test = (assertion: string, attributes = 'id: 1', resource = 'post') =>
    `resource: ${resource}\nactors:\n  ana: { ${attributes} }\ntests:\n  - name: t\n    ${assertion}\n`;
  const reads = (rest: string, resource?: string) =>
    test(`assert_cannot: { actor: ana, action: read, ${rest} }`, undefined, resource);
  const valid = 'assert_can: { actor: ana, action: read }';

  it.each<[string | Buffer, number, string]>([
    [`${test(valid)}extra: 1`, 7, 'unknown key "extra"'],
    [test('assert_cant: { actor: ana, action: read }'), 6, 'Did you mean "assert_can"?'],
    [reads('recrod: {}'), 6, 'Did you mean "record"?'],
    [test('assert_cannot: { actor: anna, action: read }'), 6, 'unknown actor "anna"'],
    [test('assert_cannot: { actor: constructor, action: read }'), 6, 'unknown actor'],
    [test('assert_cannot: { action: read }'), 6, 'actor must name'],
    [test('assert_cannot: { actor: ana, action: raed }'), 6, 'unknown action "raed"'],
    [test('assert_cannot: { actor: ana, action_type: write }'), 6, 'unknown action type'],
    [test('assert_cannot: { actor: ana }'), 6, 'names no action'],
    [test('assert_fields: { actor: ana, hidden: [salary] }'), 6, 'unknown field "salary"'],
    [test('assert_fields: { actor: ana }'), 6, 'asserts nothing'],
    [test('assert_can:'), 6, 'must have keys'],
    [test(''), 5, 'asserts nothing'],
    [reads('action_type: update'), 6, 'is of type read'],
    [reads('record: '), 6, 'record must have keys'],
    [reads('record: {\n      autorId: 1 }'), 7, 'unknown column "autorId"'],
    [reads('record: { __proto__: { id: 1 } }'), 6, 'unknown column "__proto__"'],
    [reads('record: { comments: [{ body: a }] }'), 6, 'unknown column "body"'],
    [reads('record: { status: drafft }'), 6, 'Did you mean "draft"?'],
    [reads('record: { title: 1.10 }'), 6, 'Put it in quotes'],
    [reads('record: { paid: no }', 'invoice'), 6, 'Write true or false'],
    [reads('record: { dueAt: 01/02/2030 }', 'invoice'), 6, 'Write it like 2030-01-31'],
    [reads('action: update'), 6, 'given twice'],
    [test(valid, 'confirmed: yes'), 3, 'yes is ambiguous'],
    [test(valid, 'permissions: [!post:1:read: ]'), 3, 'in quotes'],
    [test(valid, 'permissions: [*:*:read:own]'), 3, 'in quotes'],
    [test(valid, 'permissions: [! "post:1:read:"]'), 3, 'in quotes'],
    [test(valid).replace('{ id: 1 }', '\n    can:\n      - post:1:read:'), 5, 'ends in a colon'],
    [test(valid).replace('{ id: 1 }', '\n    can:\n      - !post:*:read:own'), 5, 'in quotes'],
    [reads('context: { before: 01/02/2030 }'), 6, 'Write a date like 2030-01-31'],
    [reads('context: { before: 2 Jan 2030 }'), 6, 'Write a date like 2030-01-31'],
    [test(valid).replace(': post', ':\u00a0post'), 1, 'no-break space'],
    [test(valid, 'a: &a [*a]'), 3, 'inside its own anchor'],
    [test(valid, undefined, 'psot'), 1, 'Did you mean "post"?'],
    [test(valid).replace('  ana', '\tana'), 3, 'tab'],
    [`${test(valid)}---\nresource: post`, 8, 'second document'],
    ['resource: post\ntests: []', 2, 'there are no tests'],
    [`${test(valid)}]`, 7, 'not valid YAML'],
    ['', 1, 'there are no tests'],
  ])('%# is reported with its line and cause', async (content, line, cause) => {
    const error = await run(content).catch((thrown) => thrown);
    expect(error.code).toBe('GRANT_CONFIG');
    expect(
      error.problems.filter((one: string) => one.startsWith(`${file}:${line}: `)).join(),
    ).toContain(cause);
  });

  it('is listed with all the others', async () => {
    const error = await run(reads('record: { a: 1, b: 2 }')).catch((thrown) => thrown);
    expect(error.problems).toHaveLength(2);
  });
});

describe('the limits', () => {
  const bomb = Array.from({ length: 12 }, (_, level) =>
    level === 0 ? 'a0: &a0 [x]' : `a${level}: &a${level} [${Array(9).fill(`*a${level - 1}`)}]`,
  );

  it.each([
    ['a file over 5 MB', `# ${'x'.repeat(5 * 1024 * 1024)}\n`],
    ['an alias bomb', bomb.join('\n')],
    [
      'a long text that is aliased often',
      `a: &a ${'x'.repeat(100_000)}\nb: [${Array(99).fill('*a')}]`,
    ],
    ['deep nesting', `a: ${'['.repeat(100)}${']'.repeat(100)}`],
    ['a file of brackets', `a: ${'['.repeat(4_000_000)}`],
  ])('refuse %s', async (_name, content) => {
    await expect(run(content)).rejects.toMatchObject({ code: 'GRANT_LIMIT' });
  });
});

describe('a file that is read in parts', () => {
  const numbers = Array.from({ length: 1500 }, (_, at) => at);
  const first = { id: 1, roles: ['author'], numbers, pairs: numbers.map((n) => ({ n })) };
  const suite = {
    resource: 'post',
    actors: {
      first,
      ...Object.fromEntries(numbers.slice(0, 300).map((id) => [`a${id}`, { id }])),
      last: first,
    },
    tests: [{ name: 'reads', assert_can: { actor: 'last', action: 'create' } }],
  };

  it.each([
    ['in blocks, with an anchor', stringify(suite)],
    ['in flow style', stringify(suite, { collectionStyle: 'flow' })],
    ['as JSON', JSON.stringify(suite)],
  ])('loses nothing %s', (_name, text) => {
    expect(parse(parsePolicySuite(text, grant).toYaml())).toEqual(suite);
  });

  it.each([
    ['700,\n', '700,,\n'],
    ['700,\n', '"700"\n'],
    ['"a20": {', '"a10": {'],
  ])('still finds the line where %j became %j', (right, wrong) => {
    const text = JSON.stringify(suite, null, 1);
    const line = text.slice(0, text.indexOf(right)).split('\n').length;
    expect(() => parsePolicySuite(text.replace(right, wrong), grant)).toThrow(
      new RegExp(`^YAML:(${line}|${line + 1}):`),
    );
  });
});
