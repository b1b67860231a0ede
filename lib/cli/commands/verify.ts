import type { Command } from 'commander';
import { subcommand, withRules, type CommonOptions } from '../command.js';

export function verifyCommand(): Command {
  return subcommand('verify', 'run policy tests')
    .argument('<path...>', 'YAML files, or folders to search for them')
    .addHelpText(
      'after',
      '\nExit code: 0 if all pass, 1 if a test fails, 2 if a file did not run or there were no tests.',
    )
    .action((paths: string[], options: CommonOptions) =>
      withRules(options, async ({ grant }) => {
        const { verify } = await import('../verification.js');
        return verify(grant, paths);
      }),
    );
}
