import { extname } from 'node:path';
import { Option, type Command } from 'commander';
import type { Overview } from '../../export/overview.js';
import { subcommand, withRules, type CommonOptions } from '../command.js';

type Writer = (overviews: readonly Overview[]) => string;

const WRITERS = {
  markdown: async () => (await import('../../export/markdown.js')).toMarkdown,
  mermaid: async () => (await import('../../export/mermaid.js')).toMermaid,
  yaml: async () => (await import('../../export/yaml.js')).toYaml,
  html: async () => (await import('../../export/html.js')).toHtml,
} satisfies Record<string, () => Promise<Writer>>;

type Format = keyof typeof WRITERS;

const EXTENSIONS: Partial<Record<string, Format>> = {
  '.mmd': 'mermaid',
  '.yaml': 'yaml',
  '.yml': 'yaml',
  '.html': 'html',
};

export function exportCommand(): Command {
  const format = new Option(
    '-f, --format <format>',
    'default: by the ending of --output, or markdown',
  )
    .choices(Object.keys(WRITERS))
    .conflicts('json');
  return subcommand('export', 'document the rules')
    .argument('[resource...]', 'names of resources or of their classes (default: all)')
    .addOption(format)
    .action((names: string[], options: CommonOptions & { format?: Format }) =>
      withRules(options, async ({ grant: { registry } }) => {
        const { overviewsOf } = await import('../../export/overview.js');
        const overviews = overviewsOf(registry, names);
        const write =
          await WRITERS[
            options.format ?? EXTENSIONS[extname(options.output ?? '')] ?? 'markdown'
          ]();
        return { text: () => write(overviews), json: { resources: overviews } };
      }),
    );
}
