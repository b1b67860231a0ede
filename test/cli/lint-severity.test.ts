import { describe, expect, it } from '@jest/globals';
import type { Finding } from 'nestjs-grant/analysis';
import { lintReport } from '../../lib/analysis/report.js';
import { exitCodeOf } from '../../lib/cli/commands/lint.js';

const error: Finding = { kind: 'redundant-rule', severity: 'error', resource: 'a', message: 'No.' };
const warning: Finding = { ...error, severity: 'warning' };

describe('nestjs-grant lint', () => {
  it.each([
    ['no finding', [], 0, 0],
    ['a warning', [warning], 0, 1],
    ['an error among warnings', [warning, error], 1, 1],
  ])('fails on %s as its severity and --strict say', (_name, findings, plain, strict) => {
    expect([exitCodeOf(findings), exitCodeOf(findings, true)]).toEqual([plain, strict]);
  });

  it('marks only warnings in its text', () => {
    expect(lintReport([error, warning]).split('\n', 2)).toEqual([
      'a: No. [redundant-rule]',
      'warning: a: No. [redundant-rule]',
    ]);
  });
});
