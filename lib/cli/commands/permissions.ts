import type { Command } from 'commander';
import { printable } from '../../access/describe/terminal.js';
import { getOrCreate } from '../../support/objects.js';
import { subcommand, withRules, type CommonOptions } from '../command.js';

export function permissionsCommand(): Command {
  return subcommand('permissions', 'check stored permission strings against the declarations')
    .argument('<file>', 'one to a line, or CSV, JSON or YAML; - for standard input')
    .option('--column <name>', 'the column or key that holds them (default: permission)')
    .addHelpText(
      'after',
      '\nExit code: 0 if all are valid, 1 if one is not, 2 if the file could not be read or holds none.',
    )
    .action((file: string, options: CommonOptions & { column?: string }) =>
      withRules(options, async ({ grant }) => {
        const { readStored } = await import('../stored/read-stored.js');
        const stored = await readStored(file, options.column);
        const known = new Map<string, string[]>();
        const invalid = stored.flatMap(({ location, permission }) => {
          const problems = getOrCreate(known, permission, () =>
            grant.validatePermission(permission),
          );
          return problems.length > 0 ? { location, permission, problems } : [];
        });
        const lines = invalid.flatMap(({ location, permission, problems }) =>
          problems.map((problem) => printable(`${location}: ${permission}: ${problem}`)),
        );
        const checked = stored.length;
        const summary = `${checked} permission${checked === 1 ? '' : 's'} checked, ${invalid.length} invalid.`;
        return {
          text: () => [...lines, ...(lines.length > 0 ? [''] : []), summary].join('\n'),
          json: { ok: invalid.length === 0, checked, invalid },
          exitCode: invalid.length > 0 ? 1 : 0,
        };
      }),
    );
}
