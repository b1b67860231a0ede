import { errorMonitor, EventEmitter } from 'node:events';
import { hidesColumns } from '../../access/decision/view.js';
import type { Bag } from '../../support/objects.js';
import type { Statement } from '../internals.js';
import type { Protection } from '../protection.js';
import { mayQuoteRow, sanitizeDriverError } from '../sql/driver-errors.js';
import { Session } from '../sql/session.js';
import type { Meaning } from '../sql/table-names.js';
import { escapesThatMatter, type Escapes } from '../sql/parser/escapes.js';
import { ProtectedTables } from '../tables/protected-tables.js';
import { actingOn, expand, type Draft, type Expanded } from './draft.js';
import type { Site } from './markers.js';
import { parseTemplate, templateOf } from './parse-template.js';
import { undeclaredColumnError } from './read-errors.js';
import { prepareSites, viewOfSite } from './site-view.js';
import type { Template, UnsureName } from './template.js';
import { isInFailedTransaction } from '../connection/transaction-state.js';

/** The connection that a statement is about to run on. */
export interface Wire {
  readonly inTransaction: boolean;
  /** Runs the statement, as the app asked for it. */
  send(statement: Statement): Promise<unknown>;
  /** Runs a question of ours. */
  ask(statement: Statement): Promise<Bag[]>;
}

function sessionOn({ protection }: Pick<Draft, 'protection'>, wire: Wire): Session {
  return new Session(protection.dialect.name, (...statement) => wire.ask(statement));
}

/** How this connection reads the backslashes in a statement. It is asked only if that matters. */
export async function escapesOn(
  draft: Pick<Draft, 'protection' | 'sql'>,
  wire: Wire,
): Promise<Escapes> {
  const settings = escapesThatMatter(draft.sql, draft.protection.dialect.name);
  return settings.length === 1 ? settings[0] : sessionOn(draft, wire).escapes();
}

/** Asks the server which table a name stands for, if it may be that of one of `candidates`. */
async function resolveName(
  { dataSource, registries }: Protection,
  session: Session,
  { parts, candidates }: UnsureName,
): Promise<Meaning | undefined> {
  const stored = await session.table(parts);
  if (!stored) return undefined;
  for (const metadata of candidates) {
    const own = await session.table(metadata.tablePath.split('.'));
    if (own?.id === stored.id) return { kind: 'entity', metadata };
  }
  const owner = ProtectedTables.of(registries.at(-1)!).findOwner(dataSource, parts, stored);
  return owner?.table.isEnforced ? { kind: 'closed', why: owner.why } : undefined;
}

/** The template of the statement as this connection will read it. */
export async function templateOn(
  draft: Pick<Draft, 'protection' | 'sql'>,
  wire: Wire,
): Promise<Template> {
  const { protection, sql } = draft;
  const guess = templateOf(protection, sql);
  if (!guess.isGuess) return guess;
  const escapes = await escapesOn(draft, wire);
  const resolved = new Map<string, Meaning | undefined>();
  const template = parseTemplate(protection, sql, escapes, resolved);
  for (const name of template.unsure) {
    const key = JSON.stringify(name.parts);
    if (!resolved.has(key))
      resolved.set(key, await resolveName(protection, sessionOn(draft, wire), name));
  }
  return resolved.size > 0 ? parseTemplate(protection, sql, escapes, resolved) : template;
}

/** Expands a statement, having asked the scope resolvers and the connection what it needs. */
export async function expandOn(draft: Draft, template: Template, wire: Wire): Promise<Expanded> {
  const { protection } = draft;
  const acting = actingOn(draft, template);
  if (!acting || template.objection) return expand(draft, template);
  await prepareSites(protection, acting, template.sites);
  // `*` means the table's own columns in their own order, which the entity does not tell.
  const stored = new Map<Site, readonly string[]>();
  for (const site of template.reach.whole) {
    if (!hidesColumns(viewOfSite(protection, acting, site))) continue;
    const table = await sessionOn(draft, wire).table(site.metadata.tablePath.split('.'));
    if (table) stored.set(site, table.columns);
  }
  return expand(draft, template, { stored });
}

/**
 * A database may try the app's expressions on a row before the filter drops it, and fail with a
 * message that quotes the row. So such a read is run again, with the hidden rows taken out first.
 * Where that cannot be done, as for a write, the error stands without the row's values.
 */
async function recover(
  draft: Draft,
  { template, plan, stored, statement }: Expanded,
  wire: Wire,
  error: unknown,
): Promise<unknown> {
  const undeclared = undeclaredColumnError(error, plan.limited);
  if (undeclared) throw undeclared;
  const { name: dialect } = draft.protection.dialect;
  // The table that a write changes has its filter in a fragment.
  const isChecked = Boolean(draft.execution?.fragments?.length) && !draft.frame.system;
  const alwaysReadsHiddenRows = isChecked || plan.hasHandWrittenRules;
  if (!(plan.hidesRows || alwaysReadsHiddenRows) || !mayQuoteRow(error, statement[0], dialect))
    throw error;
  // On PostgreSQL, a transaction takes nothing more after an error.
  if (!template.isQuery || !plan.hidesRows || (dialect === 'postgres' && wire.inTransaction))
    throw sanitizeDriverError(error, dialect);
  const options = { stored, fenced: true };
  return wire.send(expand(draft, template, options).statement).catch((second: unknown) => {
    if (isInFailedTransaction(second)) throw sanitizeDriverError(error, dialect);
    throw alwaysReadsHiddenRows ? sanitizeDriverError(second, dialect) : second;
  });
}

/** A stream fails after it has been handed out, with the driver's error itself. */
function watchStream({ protection }: Draft, { statement }: Expanded, rows: EventEmitter): void {
  const [query, parameters] = statement;
  rows.on(errorMonitor, (driverError: unknown) =>
    sanitizeDriverError({ driverError, query, parameters }, protection.dialect.name),
  );
}

/** Runs an expanded statement. */
export function send(draft: Draft, expanded: Expanded, wire: Wire): Promise<unknown> {
  return wire.send(expanded.statement).then(
    (result) => {
      const { hidesRows, hasHandWrittenRules } = expanded.plan;
      if ((hidesRows || hasHandWrittenRules) && result instanceof EventEmitter)
        watchStream(draft, expanded, result);
      return result;
    },
    (error: unknown) => recover(draft, expanded, wire, error),
  );
}
