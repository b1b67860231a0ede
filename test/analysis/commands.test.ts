import { afterAll, beforeAll, describe, expect, it } from '@jest/globals';
import { Project } from '../cli/project.js';

let project: Project;

function writeConfig(file: string, rules: string): void {
  const [load, give] = file.endsWith('.cjs')
    ? ['require', 'module.exports =']
    : ['await import', 'export default'];
  project.write(
    file,
    `const { actor, Rbac, Scope } = ${load}('nestjs-grant');
    const { Column, Entity, Index, PrimaryGeneratedColumn } = ${load}('typeorm');
    class Post {}
    PrimaryGeneratedColumn()(Post.prototype, 'id');
    Column('int')(Post.prototype, 'authorId');
    Index(['authorId'])(Post);
    Entity()(Post);
    Scope('own', { authorId: actor('id') })(Post);
    Rbac({ roles: { author: [${rules}] } })(Post);
    ${give} { entities: [Post] };`,
  );
}

beforeAll(() => {
  project = new Project();
  const own = "{ actions: ['read'], scope: 'own' }";
  writeConfig('base.cjs', own);
  writeConfig('base.mjs', own);
  writeConfig('wide.cjs', `${own}, { actions: ['read'] }`);
}, 300_000);
afterAll(() => project.remove());

describe('nestjs-grant lint', () => {
  it('exits with 0 and prints nothing else when the rules are sound', () => {
    expect(project.cli('lint', '-c', 'base.mjs')).toMatchObject({
      status: 0,
      stdout: 'No findings.\n',
      stderr: '',
    });
  });

  it('exits with 1 on findings, and writes them as JSON', () => {
    expect(project.cli('lint', '-c', 'wide.cjs', '--json', '-o', 'lint.json').status).toBe(1);
    expect(JSON.parse(project.read('lint.json'))).toMatchObject([
      { kind: 'redundant-rule', severity: 'error' },
    ]);
  });

  it('takes --strict', () => {
    expect(project.cli('lint', '--strict', '-c', 'base.mjs').status).toBe(0);
  });
});

describe('nestjs-grant diff', () => {
  it('finds no change between a CommonJS config and an ES module', () => {
    const { status, stdout } = project.cli('diff', 'base.mjs', '-c', 'base.cjs');
    expect([status, stdout]).toEqual([0, expect.stringContaining('Access is unchanged.')]);
  });

  it('exits with 1 and shows a row when the new rules are wider', () => {
    const { status, stdout } = project.cli('diff', 'wide.cjs', '-c', 'base.mjs');
    expect(status).toBe(1);
    expect(stdout).toMatch(
      /widened: post, role author, read: rows.*\n +record: Post \{ id: 1, authorId/,
    );
  });

  it('exits with 0 when they are narrower', () => {
    const { status, stdout } = project.cli('diff', 'base.cjs', '-c', 'wide.cjs', '--json');
    expect(status).toBe(0);
    expect(JSON.parse(stdout)[0]).toMatchObject({ role: 'author', change: 'narrowed' });
  });

  it('exits with 2 when a config is missing', () => {
    const { status, stderr } = project.cli('diff', 'absent.js', '-c', 'base.cjs');
    expect([status, stderr]).toEqual([2, expect.stringContaining('There is no config file')]);
  });
});
