import { dirname, isAbsolute, relative, resolve, sep } from 'node:path';
import { pathToFileURL } from 'node:url';
import type { Command } from 'commander';
import { deliver, subcommand, withRules, type CommonOptions, type Result } from '../command.js';
import { findConfig, type Loaded } from '../config.js';
import { formatOf, isTypeScript } from '../typescript/files.js';

/** How the generated file, wherever it is written, names another. */
function specifierOf(file: string, output: string | undefined): string {
  let target = resolve(file);
  // In a CommonJS app, jest finds TypeScript only by a name with no ending.
  if (isTypeScript(target))
    target = target.replace(/\.([cm]?)tsx?$/, formatOf(target) === 'module' ? '.$1js' : '');
  const path = relative(output === undefined ? '.' : dirname(output), target);
  if (isAbsolute(path)) return pathToFileURL(path).href;
  const specifier = path.split(sep).join('/');
  return specifier.startsWith('../') ? specifier : `./${specifier}`;
}

async function convert(file: string, options: CommonOptions, loaded?: Loaded): Promise<Result> {
  const [{ readSuite }, { plan }, { toTypeScript }] = await Promise.all([
    import('../../testing/yaml-suite.js'),
    import('../../testing/plan.js'),
    import('../../testing/to-typescript.js'),
  ]);
  const suite = readSuite(file);
  // Mistakes are reported now, while they still have a line.
  if (loaded) plan(suite, loaded.grant.registry);
  const root = loaded?.root;
  if (root && !root.name) {
    throw new Error(
      `A test cannot import ${root.file}, which starts the app. Give --module the file that exports the root module.`,
    );
  }
  const config = root ? options.config : (findConfig(options.config) ?? 'grant.config.js');
  const code = toTypeScript(
    suite,
    { config: config && specifierOf(config, options.output) },
    root && { from: specifierOf(root.file, options.output), name: root.name! },
  );
  return { text: () => code, json: { code } };
}

export function importCommand(): Command {
  return subcommand('import', 'print the tests of a YAML file as TypeScript')
    .argument('<file>', 'a YAML file of policy tests')
    .action(async (file: string, options: CommonOptions) =>
      (options.module ?? findConfig(options.config)) === undefined
        ? deliver(await convert(file, options), options)
        : withRules(options, (loaded) => convert(file, options, loaded)),
    );
}
