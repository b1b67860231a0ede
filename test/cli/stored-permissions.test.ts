import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, describe, expect, it } from '@jest/globals';
import { readStored } from '../../lib/cli/stored/read-stored.js';

const folder = mkdtempSync(join(tmpdir(), 'nestjs-grant-stored-'));
afterAll(() => rmSync(folder, { recursive: true }));

async function read(ending: string, content: string | Buffer, column?: string) {
  const file = join(folder, `dump.${ending}`);
  writeFileSync(file, content);
  const stored = await readStored(file, column);
  return stored.map(({ location, permission }) => `${location.split(':').at(-1)} ${permission}`);
}

const [A, B] = ['post:*:read:own', '!post:7:update:'];

describe('a file of stored permissions', () => {
  it.each([
    ['lines', 'txt', `# roles\r\n${A}\r\n\r\n  "${B}" \r\n`, 2, 4],
    ['UTF-16', 'txt', Buffer.from(`\ufeff${A}\n${B}`, 'utf16le'), 1, 2],
    ['CSV', 'csv', `\ufeffid,Permission,note\n1,${A},"two\nlines"\n2,NULL,\n#3,"${B}",\n`, 2, 5],
    ['CSV under a title', 'csv', `sep=;\nExport\n\nrole;permission\na;${A}\n;\nb;${B}`, 5, 7],
    ['CSV with a row that starts with //', 'csv', `url,permission\n/a,${A}\n//cdn/b,${B}`, 2, 3],
    ['YAML with a key that starts with //', 'yaml', `/a: ['${A}']\n//cdn/b: ['${B}']`, 1, 2],
    ['TSV with empty cells', 'tsv', `a\tb\tpermission\n\t\t${A}\n"x"\t\t"${B}"`, 2, 3],
    ['a simple-array', 'csv', `role,permissions\na,"${A},${B}"`, 2, 2],
    ['an array', 'tsv', `role\tpermission\na\t{${A},"${B}"}`, 2, 2],
    ['psql', 'txt', ` id | permission\n----+---\n 1 | ${A}\n 2 | ${B}\n(2 rows)\n`, 3, 4],
    ['mysql', 'txt', `+---+\n| permission |\n+---+\n| ${A} |\n| ${B} |\n+---+\n`, 4, 5],
    ['a JSON list', 'txt', `[\n"${A}",\n{ "permission": "${B}", "source": "x" }]`, 2, 3],
    ['JSON rows', 'json', `{"n":1,"rows":[{"role":"a","permissions":["${A}",\n"${B}"]}]}`, 1, 2],
    ['JSON Lines', 'jsonl', `{"id":1,"permission":"${A}"}\n\n{"permission":"${B}"}\n`, 1, 3],
    ['JSON as pasted', 'json', `\`\`\`json\n// roles\n["${A}", "${B}"]\n\`\`\``, 3, 3],
    ['roles of both forms', 'json', `{"a":["${A}"],"b":[{"permission":"${B}"}]}`, 1, 1],
    [
      'psql with lines',
      'txt',
      ` id │ permission\n────┼───\n 1 │ ${A}\n 2 │ ${B}\n(2 Zeilen)`,
      3,
      4,
    ],
    ['bare arrays', 'txt', `{}\n{${A},${B}}`, 2, 2],
    ['bare arrays in quotes', 'txt', `{"${A}"}\n{${B}}`, 1, 2],
    ['a simple-array in JSON', 'json', `[{"permissions":""},\n{"permissions":"${A},${B}"}]`, 2, 2],
    ['a simple-json in JSON', 'json', JSON.stringify([{ permissions: `["${A}","${B}"]` }]), 1, 1],
    [
      'related rows',
      'json',
      `{"permissions":[{"id":3,"name":"${A}"},\n{"id":4,"name":"${B}"}]}`,
      1,
      2,
    ],
    ['two columns', 'csv', `source,permissions,denies\nrole:a,${A},\nrole:b,,${B}`, 2, 3],
    ['two keys', 'json', `{"source":"role:a","permissions":["${A}"],\n"denies":["${B}"]}`, 1, 2],
    ['grouped by resource', 'yaml', `post: ['${A}']\npermission: ['${B}']`, 1, 2],
    ['roles in YAML', 'yaml', `author:\n  - ${A}\nguest: ['${B}']\nnobody:\n`, 2, 3],
    [
      'parts',
      'json',
      `["${A}",\n{"deny":true,"resource":"post","instance":7,"action":"update"}]`,
      1,
      2,
    ],
  ])('may be %s', async (_name, ending, content, first, second) => {
    expect(await read(ending, content)).toEqual([`${first} ${A}`, `${second} ${B}`]);
  });

  it('may be in Windows-1252', async () => {
    const bytes = Buffer.from(
      'note;permission\r\nZo\xeb\x92s r\xf4le;!post:caf\xe9\x80:read:',
      'latin1',
    );
    expect(await read('csv', bytes)).toEqual(['2 !post:café€:read:']);
  });

  it('is read as UTF-8 where its prose is also plausible ISO-8859-1', async () => {
    const note =
      'Lets the members of the team read the content that is in the section for the staff';
    const text = `permission,description\npost:café:read:,${note} and the others\n`;
    expect(await read('csv', text)).toEqual(['2 post:café:read:']);
  });

  it('may have them in another column', async () => {
    expect(await read('csv', `id,rule\n1,${A}`, 'rule')).toEqual([`2 ${A}`]);
    expect(await read('json', `[{"id":1,"rule":"${A}"}]`, 'rule')).toEqual([`1 ${A}`]);
    await expect(read('json', `["${A}"]`, 'rule')).rejects.toThrow('there is no key "rule"');
  });

  it('is read in no other column than the one that is named', async () => {
    expect(await read('csv', `permission,old\n${A},${B}`, 'permission')).toEqual([`2 ${A}`]);
    const json = `[{"permission":"${A}","old":"${B}"}]`;
    expect(await read('json', json, 'permission')).toEqual([`1 ${A}`]);
  });

  it('gives what is no permission as it is, to be reported', async () => {
    expect(await read('txt', `${A}\nadmin`)).toEqual([`1 ${A}`, '2 admin']);
    expect(await read('json', '[7]')).toEqual(['1 7']);
  });

  it.each([
    ['txt', '\n# nothing\n', 'holds no permissions'],
    ['json', '[]', 'holds no permissions'],
    ['csv', `id,rule\n1,${A}`, ':1: there is no column "permission". Name the one'],
    ['csv', `id,permission\n1,"${A}\n2,${B}`, ':2: a quote is opened'],
    ['csv', `id,permission\n1,${A},${B}`, ':2: this row has 3 cells'],
    ['yaml', `- ${B}x`, 'in quotes'],
    ['xlsx', Buffer.from('504b0304', 'hex'), 'Save it as CSV'],
    ['txt', Buffer.from('fffe0000610000003a000000', 'hex'), 'UTF-32LE. Save the file as UTF-8'],
  ])('is refused as .%s with %j', async (ending, content, message) => {
    await expect(read(ending, content)).rejects.toThrow(message);
  });
});
