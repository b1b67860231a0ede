import { Command, type CommanderError } from 'commander';
import { messageOf } from '../support/errors.js';
import { diffCommand } from './commands/diff.js';
import { explainCommand } from './commands/explain.js';
import { exportCommand } from './commands/export.js';
import { importCommand } from './commands/import.js';
import { lintCommand } from './commands/lint.js';
import { permissionsCommand } from './commands/permissions.js';
import { routesCommand } from './commands/routes.js';
import { verifyCommand } from './commands/verify.js';

/** 1 is kept for an answer of "no", so that CI can tell it from a command that did not run. */
const DID_NOT_RUN = 2;

function createProgram(): Command {
  const program = new Command('nestjs-grant')
    .description('Test, explain and document authorization rules, with no app and no database.')
    .showHelpAfterError('Add --help for usage.')
    .exitOverride();
  const commands = [
    verifyCommand(),
    explainCommand(),
    exportCommand(),
    importCommand(),
    lintCommand(),
    diffCommand(),
    routesCommand(),
    permissionsCommand(),
  ];
  for (const command of commands) program.addCommand(command.copyInheritedSettings(program));
  return program;
}

/** Runs the command line, and leaves its outcome in `process.exitCode`. */
export async function run(args: readonly string[]): Promise<void> {
  try {
    await createProgram().parseAsync(args, { from: 'user' });
  } catch (error) {
    const { code, exitCode } = (error ?? {}) as Partial<CommanderError>;
    const isReported = String(code).startsWith('commander.');
    if (!isReported)
      process.stderr.write(
        `error: ${code === 'GRANT_LIMIT' ? `${code}: ` : ''}${messageOf(error)}\n`,
      );
    process.exitCode = isReported && exitCode === 0 ? 0 : DID_NOT_RUN;
  }
}
