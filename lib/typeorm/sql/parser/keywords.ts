// What the words at a cursor mean. Many are keywords in one database or one place, and names in another.
import { words, type Cursor } from './cursor.js';

export const SET_OPERATORS = words('union intersect except');
export const JOIN_MODIFIERS = words('inner cross natural left right full outer');
export const SELECT_MODIFIERS = {
  postgres: words('all distinct'),
  sqlite: words('all distinct'),
  mysql: words(
    'all distinct distinctrow unique high_priority straight_join sql_small_result sql_big_result sql_buffer_result sql_cache sql_no_cache sql_calc_found_rows',
  ),
};
export const WRITE_MODIFIERS = words('low_priority high_priority delayed ignore');
/** The functions in whose brackets FROM names no table. */
export const TAKES_FROM = words('extract substring substr mid trim overlay');

const CLAUSES = words('where having limit returning into');
const LOCK_STRENGTHS = words('update share no key read');
const NEVER_AN_ALIAS = 'on using join inner cross natural left right outer from';
const NO_ALIAS = {
  postgres: words(`${NEVER_AN_ALIAS} full tablesample with when`),
  mysql: words(`${NEVER_AN_ALIAS} straight_join use force ignore partition for set procedure`),
  sqlite: words(`${NEVER_AN_ALIAS} full indexed not set`),
};

export function startsSetOperator(at: Cursor): boolean {
  const isMinus =
    at.dialect === 'mysql' && at.key() === 'minus' && ['select', '(', 'all'].includes(at.key(1));
  return isMinus || SET_OPERATORS.has(at.key());
}

export function startsLock(at: Cursor): boolean {
  if (at.key() === 'lock') return at.dialect === 'mysql' && at.key(1) === 'in';
  return at.key() === 'for' && at.dialect !== 'sqlite' && LOCK_STRENGTHS.has(at.key(1));
}

/** Whether a clause that follows FROM starts here. */
export function startsClause(at: Cursor): boolean {
  switch (at.key()) {
    case 'group':
    case 'order':
      return at.key(1) === 'by';
    case 'window':
      return at.isName(1) && at.key(2) === 'as';
    case 'fetch':
      return at.dialect !== 'sqlite';
    case 'offset':
      return (
        at.dialect === 'postgres' ||
        (at.dialect === 'mysql' && ['number', 'parameter'].includes(at.token(1)?.kind ?? ''))
      );
    default:
      return CLAUSES.has(at.key()) || startsLock(at) || startsSetOperator(at);
  }
}

export function startsUpsert(at: Cursor): boolean {
  if (at.key() !== 'on') return false;
  return at.dialect === 'mysql'
    ? at.key(1) === 'duplicate' && at.key(2) === 'key'
    : at.key(1) === 'conflict' && ['(', 'do', 'on'].includes(at.key(2));
}

/** How many words make up the JOIN that starts here, if one does. */
export function joinLength(at: Cursor): number {
  let length = 0;
  while (JOIN_MODIFIERS.has(at.key(length))) length++;
  const key = at.key(length);
  return key === 'join' || (key === 'straight_join' && at.dialect === 'mysql') ? length + 1 : 0;
}

export function startsWith(at: Cursor): boolean {
  if (at.key() !== 'with' || !at.isName(1)) return false;
  return at.key(1) === 'recursive' || at.key(2) === 'as' || at.key(2) === '(';
}

export function startsQuery(at: Cursor): boolean {
  const isValues = at.key() === 'values' && ['(', 'row'].includes(at.key(1));
  return at.key() === 'select' || at.key() === 'table' || isValues || startsWith(at);
}

/** Whether a table's alias stands here, with no AS before it. */
export function isBareAlias(at: Cursor): boolean {
  return at.isName() && !NO_ALIAS[at.dialect].has(at.key()) && !startsClause(at);
}
