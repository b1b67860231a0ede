import type { Value, ValueType } from './schema.js';

/** The comparisons that look for one text inside another. */
export type TextSearch = 'startsWith' | 'endsWith' | 'contains';

/** The comparisons that remain once `ne` and `notIn` have become negations. */
export type Comparison = 'eq' | 'lt' | 'lte' | 'gt' | 'gte' | TextSearch;

/** The tests of a list's items. */
export type ListTest = 'has' | 'hasSome';

export type Operator = Comparison | ListTest | 'in';

export function isTextSearch(op: string): op is TextSearch {
  return op === 'startsWith' || op === 'endsWith' || op === 'contains';
}

export function isListTest(op: string): op is ListTest {
  return op === 'has' || op === 'hasSome';
}

export function takesList(op: string): op is 'in' | 'hasSome' {
  return op === 'in' || op === 'hasSome';
}

/** Code point order, which is the byte order of UTF-8. `<` would order by UTF-16 units. */
function orderText(a: string, b: string): number {
  for (let index = 0; index < a.length && index < b.length; index++) {
    if (a[index] !== b[index]) return a.codePointAt(index)! - b.codePointAt(index)!;
  }
  return a.length - b.length;
}

function scaled(decimal: string): bigint {
  const [whole, fraction = ''] = decimal.split('.');
  return BigInt(whole + fraction.padEnd(30, '0'));
}

/** Negative, zero or positive as `a` is below, equal to or above `b`. */
export function order(type: ValueType, a: Value, b: Value): number {
  if (a === b) return 0;
  if (type === 'decimal') {
    return Number(a) - Number(b) || Number(scaled(String(a)) - scaled(String(b)));
  }
  if (typeof a === 'string' && typeof b === 'string') return orderText(a, b);
  return a < b ? -1 : 1;
}

export function holds(type: ValueType, a: Value, comparison: Comparison, b: Value): boolean {
  switch (comparison) {
    case 'eq':
      return a === b;
    case 'lt':
      return order(type, a, b) < 0;
    case 'lte':
      return order(type, a, b) <= 0;
    case 'gt':
      return order(type, a, b) > 0;
    case 'gte':
      return order(type, a, b) >= 0;
    case 'startsWith':
      return String(a).startsWith(String(b));
    case 'endsWith':
      return String(a).endsWith(String(b));
    case 'contains':
      return String(a).includes(String(b));
  }
}

/** Text without what collations commonly ignore: case, accents, invisible marks and padding. */
export function folded(text: Value): string {
  return String(text)
    .normalize('NFKD')
    .replace(/[\p{M}\p{C}]/gu, '')
    .toUpperCase()
    .trimEnd();
}

/** Whether a type supports a comparison in the same way in memory and on every database. */
export function supports(type: ValueType, comparison: Operator): boolean {
  if (type === 'opaque' || isListTest(comparison)) return false;
  if (comparison === 'eq' || comparison === 'in') return true;
  if (isTextSearch(comparison)) return type === 'text' || type === 'enum';
  return type !== 'boolean' && type !== 'binary' && type !== 'uuid';
}

/** The type in which two columns are compared, if there is one. */
export function commonType(a: ValueType, b: ValueType): ValueType | undefined {
  if (a === b) return a === 'enum' ? 'text' : a;
  const both = (...group: ValueType[]): boolean => group.includes(a) && group.includes(b);
  if (both('integer', 'decimal')) return 'decimal';
  if (both('integer', 'decimal', 'float')) return 'float';
  return both('text', 'enum', 'uuid') ? 'text' : undefined;
}
