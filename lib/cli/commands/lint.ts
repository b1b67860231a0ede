import type { Command } from 'commander';
import type { Finding } from '../../analysis/index.js';
import { subcommand, withRules, type CommonOptions } from '../command.js';

export function exitCodeOf(findings: readonly Finding[], strict = false): number {
  return findings.some(({ severity }) => severity === 'error' || (strict && severity === 'warning'))
    ? 1
    : 0;
}

export function lintCommand(): Command {
  return subcommand('lint', 'find rules that are dead, contradictory or unsafe')
    .option('--strict', 'fail on warnings too')
    .addHelpText(
      'after',
      '\nExit code: 1 on an error, or with --strict on a warning; otherwise 0; 2 if it could not run.',
    )
    .action((options: CommonOptions & { strict?: boolean }) =>
      withRules(options, async ({ grant }) => {
        const { analyze } = await import('../../analysis/index.js');
        const { asJson, lintReport } = await import('../../analysis/report.js');
        const findings = (await analyze(grant)).lint({ warnings: true, accepted: true });
        const exitCode = exitCodeOf(findings, options.strict);
        return { text: () => lintReport(findings), json: asJson(findings), exitCode };
      }),
    );
}
