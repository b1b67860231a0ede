import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, it } from '@jest/globals';
import { runInProcess } from './in-process.js';
import { Project, root, tsc } from './project.js';

const fixtures = join(root, 'test/testing/fixtures');
const post = readFileSync(join(fixtures, 'post.yaml'), 'utf8');
let project: Project;

beforeAll(() => {
  project = new Project();
  project.addConfigs();
  project.write('failing.yaml', post.replace('actor: zoë', 'actor: ana'));
  project.write('broken.yaml', post.replace('actor: zoë', 'actor: zed'));
}, 300_000);
afterAll(() => project.remove());

/** For tests whose subject is neither the process nor how Node loads a config. */
const runCommand = (...args: string[]) => runInProcess(project.folder, ...args);

describe('verify', () => {
  it.each(['grant.config.js', 'grant.config.cjs'])('runs a folder with %s', (config) => {
    const { status, stdout, stderr } = project.cli('verify', fixtures, '--config', config);
    expect([status, stderr]).toEqual([0, '']);
    expect(stdout).toContain('8 passed, 0 failed');
    expect(stdout).not.toContain('\u001b');
  });

  it('exits with 1 and explains when a test fails', () => {
    const { status, stdout } = project.cli('verify', 'failing.yaml');
    expect(status).toBe(1);
    expect(stdout).toMatch(
      /failing\.yaml:15: Expected that ana cannot.*Allowed by the role author/s,
    );
  });

  it('exits with 2 when a file does not run, and still runs the others', async () => {
    project.write('empty/notes.txt', '');
    const paths = ['broken.yaml', 'absent.yaml', 'failing.yaml', 'empty'];
    const { status, stdout, stderr } = await runCommand('verify', ...paths, '--json');
    expect(status).toBe(2);
    expect(stderr).toMatch(/no tests.*broken\.yaml:15: unknown actor "zed".*no such file/s);
    expect(JSON.parse(stdout)).toMatchObject({
      ok: false,
      passed: 4,
      failed: 1,
      errors: { length: 3 },
    });
  });
});

describe('explain', () => {
  it('prints the explanation for a record', async () => {
    const actor = '{"id":1,"roles":["author"]}';
    const { status, stdout } = await runCommand(
      'explain',
      'Post',
      'update',
      '--actor',
      actor,
      '--record',
      '{"authorId":1}',
    );
    expect([status, stdout]).toEqual([
      0,
      expect.stringMatching(/^DENY update on post\n.*fails status = "draft"/),
    ]);
  });

  it('takes nobody as the actor, and writes to a file', async () => {
    await runCommand('explain', 'post', 'read', '--actor', 'null', '--json', '-o', 'out/why.json');
    expect(JSON.parse(project.read('out/why.json')).filter).toBe('status = "published"');
  });

  it('keeps warnings out of the JSON', () => {
    const values = ['--tenant', 'acme', '--context', '{"before":"2030-01-01"}', '--json'];
    const actor = '{"roles":["clerk"],"permissions":["nonsense"]}';
    const { stdout, stderr } = project.cli(
      'explain',
      'invoice',
      'read',
      '--actor',
      actor,
      ...values,
      '-c',
      'grant.config.cjs',
    );
    expect(JSON.parse(stdout).filter).toContain('tenantId = "acme"');
    expect(stderr).toContain('warning: The permission "nonsense" is malformed');
  });
});

describe('import', () => {
  it('prints TypeScript that compiles and passes, whatever the names hold', () => {
    const name = '`${process.exit(9)}` */ \'); "\\ \u2028 </script>';
    project.write(
      'odd.yaml',
      post
        .replace('only editors publish', () => JSON.stringify(name))
        .replace('  guest:', '  __proto__: { __proto__: 1 }\n  guest:'),
    );
    project.cli('import', 'odd.yaml', '-o', 'tests/odd.ts');
    project.cli(
      'import',
      join(fixtures, 'invoice.yaml'),
      '-c',
      'grant.config.cjs',
      '-o',
      'tests/invoice.ts',
    );
    const options = '--ignoreConfig --strict --skipLibCheck --module nodenext --types node'.split(
      ' ',
    );
    expect(project.node(tsc, ...options, 'tests/odd.ts', 'tests/invoice.ts').stdout).toBe('');
    const results = ['odd', 'invoice'].map((file) =>
      project.node('--test-reporter=tap', `tests/${file}.js`),
    );
    expect(results.map(({ status, stdout }) => [status, /# pass (\d+)/.exec(stdout)?.[1]])).toEqual(
      [
        [0, '5'],
        [0, '3'],
      ],
    );
  }, 180_000);
});

describe('the testing entry point', () => {
  it('works from CommonJS', () => {
    const script = `require('nestjs-grant/testing')
      .loadPolicySuite('failing.yaml', require('./grant.config.cjs'))
      .run()
      .then((report) => console.log(String(report)));`;
    expect(project.node(project.write('run.cjs', script)).stdout).toContain('4 passed, 1 failed');
  });
});

describe('a config', () => {
  it.each([
    ['absent.js', undefined, 'There is no config file'],
    ['typed.js', 'export default {} as object;', 'name the config .ts'],
    ['broken.ts', 'export default { entities: [ };', 'broken.ts(1,30)'],
    ['glob.js', "export default { entities: ['absent/*.js'] };", 'No entity matches absent/*.js'],
    ['mixed.js', 'module.exports = {};', 'or .cjs if it uses require'],
    ['stale.js', "import './dist/post.js';", 'Build the project'],
    [
      'nameless.js',
      'export const config = {};',
      'The default export of nameless.js has no entities',
    ],
    ['typo.js', 'export default { entities: [], bypas: 1 };', 'Did you mean "bypass"?'],
  ])('%s is refused with the fix', (file, content, fix) => {
    if (content) project.write(file, content);
    const { status, stderr } = project.cli('export', '--config', file);
    expect([status, stderr]).toEqual([2, expect.stringContaining(fix)]);
    expect(stderr).not.toMatch(/^\s+at /m);
  });

  it('may be made by a function, and may leave a timer running', () => {
    const source = "setInterval(() => {}, 1000); export default () => import('./grant.config.js');";
    expect(project.cli('export', '-c', project.write('lazy.js', source)).stdout).toContain(
      '## post',
    );
  });
});

describe('usage', () => {
  it('lists the subcommands', async () => {
    const { status, stdout } = await runCommand('--help');
    expect([status, stdout]).toEqual([
      0,
      expect.stringMatching(/verify.*explain.*export.*import.*lint.*diff/s),
    ]);
  });

  it.each([
    [['verfy'], 'Did you mean verify?'],
    [['verify'], 'missing required argument'],
    [['export', '--format', 'pdf'], 'Allowed choices'],
    [['export', 'psot'], 'Did you mean "post"?'],
    [['explain', 'post', 'read', '--actor', '{id:1}'], 'It is not JSON'],
    [['explain', 'post', 'read', '--actor', '{"id":9007199254740993}'], 'Put it in quotes'],
    [['explain', 'post', 'raed', '--actor', '{}'], 'Did you mean "read"?'],
  ])('exits with 2 for %j', async (args, message) => {
    const { status, stderr } = await runCommand(...args);
    expect([status, stderr]).toEqual([2, expect.stringContaining(message)]);
  });

  it.each([
    ['to explain', 'dist/cli/main.js', ['explain', 'post', 'read', '--actor', '{}'], 'commander'],
    ['in the main entry point', 'dist/index.js', [], 'typeorm'],
  ])('loads no file parser %s', (_name, entry, args, expected) => {
    const spy = project.write(
      'spy.cjs',
      `const names = new Set();
      require('node:module').registerHooks({
        resolve: (name, context, next) => (names.add(name.split('/')[0]), next(name, context)),
      });
      process.on('exit', () => console.error([...names].join(' ')));`,
    );
    const { stderr } = project.node(
      '-r',
      `./${spy}`,
      `node_modules/nestjs-grant/${entry}`,
      ...args,
    );
    const names = stderr.trim().split(' ');
    expect(names).toContain(expected);
    expect(names.filter((name) => ['yaml', 'chardet', 'csv-parse'].includes(name))).toEqual([]);
  });
});
