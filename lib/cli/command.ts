import { mkdir, writeFile } from 'node:fs/promises';
import { dirname } from 'node:path';
import { Command } from 'commander';
import { wantsColor } from '../access/describe/terminal.js';
import { messageOf } from '../support/errors.js';
import { loadConfig, type Loaded } from './config.js';

/** The options that every subcommand takes. */
export interface CommonOptions {
  readonly module?: string;
  readonly config?: string;
  readonly json?: boolean;
  readonly output?: string;
}

/** What a subcommand has to say. */
export interface Result {
  readonly text: (style: { color: boolean }) => string;
  readonly json: unknown;
  /** Default: 0. Anything that a subcommand throws ends it with 2. */
  readonly exitCode?: number;
}

/** A subcommand with the common options. Its action imports what is slow to load. */
export function subcommand(name: string, description: string): Command {
  return new Command(name)
    .description(description)
    .option('-m, --module <file>', "the app's root module, in TypeScript or compiled")
    .option(
      '-c, --config <file>',
      'with --module: replacements for providers; without: what createGrant takes (default: grant.config.js)',
    )
    .option('--json', 'print JSON')
    .option('-o, --output <file>', 'write to a file instead of standard output');
}

/** Prints or writes a result as the options ask, and sets the exit code. */
export async function deliver(
  result: Result,
  { json, output }: CommonOptions,
  print: (text: string) => unknown = (text) => process.stdout.write(text),
): Promise<void> {
  const color = output === undefined && wantsColor();
  const body = json ? JSON.stringify(result.json, null, 2) : result.text({ color });
  const text = body.endsWith('\n') ? body : `${body}\n`;
  if (output === undefined) print(text);
  else {
    try {
      await mkdir(dirname(output), { recursive: true });
      await writeFile(output, text);
    } catch (error) {
      throw new Error(`Cannot write ${output}: ${messageOf(error)}. Give --output another file.`, {
        cause: error,
      });
    }
  }
  process.exitCode = result.exitCode ?? 0;
}

/** Standard output belongs to the result, whatever Nest would write there. */
async function divertLogs(): Promise<void> {
  const { Logger } = await import('@nestjs/common');
  const note = (message: unknown): void => {
    // @nestjs/typeorm takes the two versions that `diff` loads for one app.
    if (!/^A data source with the .* name is already registered/.test(String(message)))
      process.stderr.write(`warning: ${String(message)}\n`);
  };
  Logger.overrideLogger({ log: () => {}, warn: note, error: note });
}

/** Loads the rules that the options name, and delivers what `work` makes of them. */
export async function withRules(
  options: CommonOptions,
  work: (loaded: Loaded) => Promise<Result>,
): Promise<void> {
  await divertLogs();
  if (options.module === undefined)
    return deliver(await work(await loadConfig(options.config)), options);
  const print = process.stdout.write.bind(process.stdout);
  // The app's own output goes the same way.
  process.stdout.write = process.stderr.write.bind(process.stderr);
  const { loadModule, offline } = await import('./module.js');
  const loaded = await loadModule(options.module, options.config);
  return deliver(await offline(() => work(loaded)), options, print);
}
