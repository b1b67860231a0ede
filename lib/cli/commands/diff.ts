import type { Command } from 'commander';
import { subcommand, withRules, type CommonOptions } from '../command.js';
import { findConfig, loadConfig } from '../config.js';

export function diffCommand(): Command {
  return subcommand('diff', 'show how access changes on going from --module or --config to another')
    .argument('<other>', 'the new module or config; --module or --config names the old one')
    .option('--trust-source', 'take functions whose source is the same to be unchanged')
    .addHelpText(
      'after',
      '\nExit code: 1 if the new rules widen access, or may do so; otherwise 0; 2 if it could not run.',
    )
    .action((other: string, options: CommonOptions & { trustSource?: boolean }) =>
      withRules(options, async ({ grant: old }) => {
        const { grant: next } = await (options.module === undefined
          ? loadConfig(other)
          : (await import('../module.js')).loadModule(other, options.config, true));
        const { analyze } = await import('../../analysis/index.js');
        const { asJson, diffReport } = await import('../../analysis/report.js');
        const changes = (await analyze(old))
          .diff(next, { trustSource: options.trustSource })
          .filter(({ change }) => change !== 'unchanged');
        const hasRoutes = [old, next].some(({ registry }) => registry.controllers.length > 0);
        const note = hasRoutes
          ? ''
          : 'Routes are not compared, because entities lists no controller.\n';
        const text = (): string =>
          `From ${options.module ?? findConfig(options.config)} to ${other}:\n${note}\n${diffReport(changes)}`;
        const exitCode = changes.some(({ change }) => change === 'widened') ? 1 : 0;
        return { text, json: asJson(changes), exitCode };
      }),
    );
}
