import type { ModulesContainer } from '@nestjs/core';
import { declarationsOf } from '../../resource/declarations.js';
import { logger } from '../../support/log.js';
import { afterInitHooks, providersOf } from '../internals.js';
import { lineageOf } from '../routes/declared.js';
import { ownMarks } from '../routes/decorators.js';
import { findHandlers } from '../routes/handlers.js';
import { dataSourceIn } from './data-sources.js';

const MOST_NAMED = 5;

function declaresRules(type: unknown): boolean {
  return (
    declarationsOf(type).length > 0 ||
    lineageOf(type).some((owner) => ownMarks(owner).some(({ kind }) => kind === 'authorize'))
  );
}

function checkApp(modules: ModulesContainer): void {
  // By name, since it may be from another installed copy of this package.
  if ([...modules.values()].some(({ name }) => name === 'GrantModule')) return;
  const dataSources = new Set(providersOf(modules).map(({ instance }) => dataSourceIn(instance)));
  const classes = new Set([
    ...[...dataSources].flatMap((it) => it?.entityMetadatas ?? []).map(({ target }) => target),
    ...findHandlers(modules).map(({ type }) => type),
  ]);
  const names = [...classes].filter(declaresRules).map((type) => (type as { name: string }).name);
  if (names.length === 0) return;
  const rest = names.length > MOST_NAMED ? ` and ${names.length - MOST_NAMED} more` : '';
  logger.warn(
    `The rules on ${names.slice(0, MOST_NAMED).join(', ')}${rest} are not enforced, because this app does not import GrantModule. Add GrantModule.forRoot() to its root module.`,
  );
}

/** Nothing of ours is part of such an app, so the check rides on the start of every Nest app. */
export function warnOfMissingModule(): void {
  // A data source may be initialized in one of the hooks.
  afterInitHooks(checkApp);
}
