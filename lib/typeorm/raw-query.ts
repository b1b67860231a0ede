import { types } from 'node:util';
import { currentFrame, type Frame } from '../access/decision/context.js';
import { isObject } from '../support/objects.js';
import type { Patch, Runner, Statement } from './internals.js';
import { Protection } from './protection.js';
import { isApproved, refuseSql } from './raw-guard.js';
import { actingOn, type Draft } from './statement/draft.js';
import { pendingOf } from './statement/execution.js';
import { reverse, stripMarkers } from './statement/markers.js';
import { templateOf } from './statement/parse-template.js';
import { sqlValuesIn, withNamedParameters } from './statement/placeholders.js';
import { escapesOn, expandOn, send, templateOn, type Wire } from './statement/send.js';
import type { Objection } from './statement/template.js';
import { sendInternalQuery } from './connection/internal-query.js';

const PLAIN_CALL = /^(current_\w+|\w+\(\d*\))$/i;

function refuse(protection: Protection, frame: Frame, sql: string, objection: Objection): void {
  const acting = protection.acting(objection.metadata ?? { name: objection.table }, frame);
  if (acting) throw refuseSql(acting, objection, templateOf(protection, sql).kind);
}

/** The values that MySQL's driver writes one by one: those in lists, and in `depth` levels of objects. */
function valuesIn(value: unknown, depth: number): unknown[] {
  if (!isObject(value) || ArrayBuffer.isView(value)) return [value];
  if (Array.isArray(value) || types.isSet(value)) {
    const items: unknown[] = [...value];
    return items.some(isObject) ? items.flatMap((item) => valuesIn(item, depth)) : items;
  }
  if (depth === 0) return [value];
  return [value, ...valuesIn(types.isMap(value) ? [...value] : Object.values(value), depth - 1)];
}

/** MySQL's driver can write a value into the text as a name, or as SQL, after we have read that text. */
function refuseWrittenValues(
  protection: Protection,
  frame: Frame,
  sql: string,
  parameters: unknown,
): void {
  const values = valuesIn(parameters, Array.isArray(parameters) ? 1 : 2);
  const written = sqlValuesIn(values).filter((text) => !PLAIN_CALL.test(text));
  const mayNameTable = sql.includes('??') && !templateOf(protection, sql).understood;
  const [completed, part = '??'] = protection.names.completedIn(sql) ?? [];
  if (written.length === 0 && !mayNameTable && !completed) return;
  // The driver makes a name of whatever has a text.
  const names = mayNameTable ? values.filter((it) => !isObject(it) || 'toString' in it) : [];
  const table = completed ?? protection.mentionIn([sql, ...written, ...names].join(' '));
  const why =
    'the driver would write a value into the statement as a name or as SQL. Put that in the text itself';
  const place = written[0] ?? sql.slice(Math.max(0, sql.indexOf(part) - 40)).slice(0, 80);
  if (table) refuse(protection, frame, sql, { table, place, why });
}

async function sendRaw(
  protection: Protection,
  frame: Frame,
  given: Statement,
  wire: Wire,
): Promise<unknown> {
  const [text, values] = given;
  const escapes = await escapesOn({ protection, sql: text }, wire);
  const [named, parameters] = withNamedParameters(text, values, protection.dialect.name, escapes);
  const sql = reverse(protection, named);
  const draft: Draft = { protection, sql, parameters, frame, execution: {}, isRaw: true };
  const template = await templateOn(draft, wire);
  const acting = actingOn(draft, template);
  if (!acting && !template.renamesCtes) return wire.send(given);
  if (acting && !template.isQuery && !template.objection) {
    const { metadata } = template.sites[0];
    const why = 'raw SQL is filtered only if it is a single SELECT. Use a query builder';
    const place = stripMarkers(protection, sql).slice(0, 80);
    throw refuseSql(acting, { table: metadata.tablePath, metadata, place, why }, template.kind);
  }
  return send(draft, await expandOn(draft, template, wire), wire);
}

async function settleAndSend(draft: Draft, wire: Wire): Promise<unknown> {
  return send(draft, await expandOn(draft, await templateOn(draft, wire), wire), wire);
}

/** Applies the rules at the one door that all SQL goes through. */
export const query: Patch<Runner, 'query'> = function (original, sql, parameters, ...rest) {
  const protection = Protection.of(this);
  const pending = protection && isObject(parameters) ? pendingOf(parameters) : undefined;
  // A logger may send a statement again in other words, as for EXPLAIN, with the same list of values.
  const isReworded = pending?.expanded && pending.expanded.statement[0] !== sql;
  const frame = pending && !isReworded ? pending.draft.frame : currentFrame();
  if (!protection || (frame.system && !pending))
    return original.call(this, sql, parameters, ...rest);
  const wire: Wire = {
    inTransaction: this.isTransactionActive,
    send: (statement) => original.call(this, ...statement, ...rest),
    ask: (statement) => sendInternalQuery(this, statement),
  };
  try {
    // A driver also takes its text in an object of options.
    const given: unknown = sql;
    const text = String(isObject(given) ? (given.text ?? given.sql) : given);
    const isOurs = isObject(parameters) && isApproved(parameters, text);
    const values = isObject(given) ? (given.values ?? parameters) : parameters;
    if (protection.dialect.name === 'mysql' && !frame.system)
      refuseWrittenValues(
        protection,
        frame,
        text,
        pending && isOurs ? pending.draft.parameters : values,
      );
    if (pending && isOurs) {
      const { draft, expanded } = pending;
      if (expanded) return send(draft, expanded, wire);
      return settleAndSend(draft, wire);
    }
    if (isOurs || frame.system || !protection.mayConcern(text))
      return original.call(this, sql, parameters, ...rest);
    const { sites, objection, isGuess, renamesCtes } = templateOf(protection, text);
    if (sites.length > 0 || objection || isGuess || renamesCtes) {
      if (!isObject(given))
        return sendRaw(protection, frame, [text, parameters as unknown[]], wire);
      const why = 'its text is in an object. Pass the text and the values to query() themselves';
      const table = protection.mentionIn(text) ?? 'a protected table';
      refuse(protection, frame, text, { table, place: text.slice(0, 80), why });
    }
    return original.call(this, sql, parameters, ...rest);
  } catch (error) {
    return Promise.reject(error as Error);
  }
};
