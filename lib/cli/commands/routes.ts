import type { Command } from 'commander';
import { subcommand, withRules, type CommonOptions } from '../command.js';

export function routesCommand(): Command {
  return subcommand(
    'routes',
    'list every handler with its resource, action and roles, undeclared ones first',
  ).action((options: CommonOptions) =>
    withRules(options, async (loaded) => (await import('../route-list.js')).listRoutes(loaded)),
  );
}
