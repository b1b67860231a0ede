// The rules bind values of their own, by name. So the app's positional ones are given names too.
import { types } from 'node:util';
import { isObject, isPlainObject, type Bag } from '../../support/objects.js';
import type { Dialect } from '../sql/dialect.js';
import type { Escapes } from '../sql/parser/escapes.js';
import { findParameters } from '../sql/parser/parsed-sql.js';
import { unusedPrefix } from './parse-template.js';
import type { Template } from './template.js';

/** Keeps a value from the conversions that TypeORM makes for builders, and not for raw SQL. */
class Verbatim {
  constructor(readonly value: unknown) {}
}

export function unwrap(value: unknown): unknown {
  return value instanceof Verbatim ? value.value : value;
}

/** Gives, for each placeholder in turn, the key of its value, as the driver would choose it. */
function keyFinder(
  dialect: Dialect['name'],
  named: Bag | undefined,
): (placeholder: string) => number | string | undefined {
  let count = 0;
  const numbers = new Map<string, number>();
  return (text) => {
    if (dialect === 'postgres') return text[0] === '$' ? Number(text.slice(1)) - 1 : undefined;
    if (text === '?' || text === '??') return count++;
    if (named) return text.slice(1);
    if (dialect === 'mysql') return undefined;
    const index = text[0] === '?' ? Number(text.slice(1)) - 1 : (numbers.get(text) ?? count);
    numbers.set(text, index);
    count = Math.max(count, index + 1);
    return index;
  };
}

/** SQL with a `:name` in the place of each of the driver's placeholders, and the values by name. */
export function withNamedParameters(
  sql: string,
  given: unknown,
  dialect: Dialect['name'],
  escapes: Escapes,
): [sql: string, parameters: Bag] {
  let list: readonly unknown[] = Array.isArray(given)
    ? given
    : given === undefined || given === null
      ? []
      : [given];
  // mysql2 takes an object of named values in the place of the list, and better-sqlite3 in the list.
  const named =
    dialect === 'sqlite' ? list.find(isPlainObject) : isPlainObject(given) ? given : undefined;
  if (dialect === 'sqlite') list = list.filter((value) => value !== named);
  const keyOf = keyFinder(dialect, named);
  const prefix = unusedPrefix(sql, 'given');
  const parameters: Bag = {};
  let [result, position] = ['', 0];
  for (const { text, start, end } of findParameters(sql, dialect, escapes)) {
    const key = keyOf(text);
    if (key === undefined) continue;
    if (typeof key === 'number' && key >= list.length && dialect !== 'sqlite')
      throw new RangeError(
        `This statement has a placeholder for value ${key + 1}, but was given ${list.length}. Pass a value for each.`,
      );
    const name = `${prefix}_${key}`.replace(/\W/g, '_');
    parameters[name] = new Verbatim(typeof key === 'number' ? list[key] : named![key]);
    const before = sql.slice(position, start);
    const after = /[\w.]/.test(sql[end] ?? '') ? ' ' : '';
    result += `${before}${text === '??' ? '?' : before.endsWith(':') ? ' ' : ''}:${name}${after}`;
    position = end;
  }
  return [result + sql.slice(position), parameters];
}

/**
 * MySQL and SQLite match values to placeholders by counting. This gives a placeholder that has no
 * value, or a value that has no placeholder: either would hand a rule a value that is not its own.
 */
export function findUnmatched(
  { placeholders, buriedPlaceholders }: Template,
  parameters: Bag,
): string | undefined {
  const isGiven = (text: string): boolean =>
    text[0] === ':' && Object.hasOwn(parameters, text.replace(/^:(\.\.\.)?/, ''));
  return placeholders.find((text) => !isGiven(text)) ?? buriedPlaceholders.find(isGiven);
}

/** The values, among a statement's, that MySQL's driver writes into it as SQL. */
export function sqlValuesIn(value: unknown): string[] {
  if (Array.isArray(value)) return value.some(isObject) ? value.flatMap(sqlValuesIn) : [];
  if (!isObject(value)) return [];
  if (typeof value.toSqlString === 'function')
    return [String((value.toSqlString as () => unknown)())];
  return isPlainObject(value) ? sqlValuesIn(Object.values(value)) : [];
}

function isScalar(value: unknown): boolean {
  if (Array.isArray(value)) return value.every(isScalar);
  if (!isObject(value)) return typeof value !== 'function';
  return (types.isDate(value) || Buffer.isBuffer(value)) && !('toSqlString' in value);
}

/** False if a value would be written as SQL: a function by TypeORM, or an object by MySQL's driver. */
export function arePlainValues(parameters: Bag, dialect: Dialect['name']): boolean {
  return Object.values(parameters).every(
    dialect === 'mysql' ? isScalar : (value) => typeof value !== 'function',
  );
}
