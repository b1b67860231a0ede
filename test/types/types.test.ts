import { describe, expect, it } from '@jest/globals';
import { spawnSync } from 'node:child_process';
import { root, tsc } from '../cli/project.js';

describe('the public types, under strict', () => {
  it('accept the rules that users write, and refuse each line marked @ts-expect-error', () => {
    const args = [tsc, '-p', 'test/types/fixtures', '--listFiles'];
    const { status, stdout } = spawnSync(process.execPath, args, { cwd: root, encoding: 'utf8' });
    const lines = stdout.split('\n');
    expect([status, lines.filter((line) => line.includes('error TS'))]).toEqual([0, []]);
    expect(lines).toEqual(
      expect.arrayContaining(
        ['accepted', 'refused'].map((name) => expect.stringContaining(`fixtures/${name}.ts`)),
      ),
    );
  }, 300_000);
});
