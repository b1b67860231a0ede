import { types } from 'node:util';
import type { Bag } from '../../support/objects.js';
import type { Bind, Dialect } from './dialect.js';
import { cast } from './postgres.js';
import type { Brackets, Parameter } from './parser/brackets.js';
import type { Excerpt } from './parser/outline.js';
import { parseFragment } from './parser/parsed-sql.js';

// Each of these is matched against the `owner` of the brackets around a list.
const SET = /^(not )?in$/;
const JSON_ARRAY = /^jsonb?_(build_)?array$/;
const VARIADIC =
  /^(values|row|coalesce|greatest|least|concat|concat_ws|format|jsonb?_extract_path(_text)?)$/;
const TAKES_JSON = /^(json_(each|tree|table|contains|overlaps|length|array_length)|member of)$/;
const UNTYPED = /^(unnest|cardinality|array_length|array_to_string|to_jsonb?)$/;
/** PostgreSQL takes an array's type from the other operand of these operators, and of ANY and ALL. */
const TYPING_OPERATORS = ['&&', '@>', '<@', '?|', '?&'];

function arrayTypeOf(list: readonly unknown[]): string {
  const [first] = list;
  if (typeof first === 'number' || typeof first === 'bigint') return 'numeric[]';
  return typeof first === 'boolean'
    ? 'boolean[]'
    : types.isDate(first)
      ? 'timestamptz[]'
      : 'text[]';
}

function isArrayConstructor(brackets: Brackets | undefined): boolean {
  return brackets?.owner === 'array' && brackets.bracket === '[';
}

function isTypedByOperand({ operator, parent }: Brackets): boolean {
  return TYPING_OPERATORS.includes(operator) || /^(any|all)$/.test(parent?.owner ?? '');
}

/** Returns `sql` with each range of `edits`, which are in source order, replaced by its text. */
function applyEdits(sql: string, edits: readonly Excerpt[]): string {
  return edits.reduceRight(
    (result, { start, end, text }) => result.slice(0, start) + text + result.slice(end),
    sql,
  );
}

/** A line comment would swallow the bracket after a condition, and any comment may hold a placeholder. */
export function withoutComments(sql: string, { name }: Dialect): string {
  // MySQL runs what stands in `/*! … */`, and a database may read hints from `/*+ … */`.
  const edits = parseFragment(sql, name)
    .comments.filter(({ text }) => !/^\/\*M?[!+]/.test(text))
    .map(({ start, end }) => ({ start, end, text: ' ' }));
  return applyEdits(sql, edits);
}

/** No database takes `IN ()` and its like in the same way, and `IN (NULL)` is not false. */
function placeNothing(parameter: Parameter, dialect: Dialect): Excerpt {
  const brackets = parameter.brackets!;
  if (isArrayConstructor(brackets)) return { ...brackets, text: "'{}'" };
  if (!SET.test(brackets.owner) || dialect.name === 'sqlite') return { ...parameter, text: '' };
  if (dialect.name === 'mysql') return { ...parameter, text: 'SELECT NULL FROM DUAL WHERE 1=0' };
  return { ...brackets, text: brackets.owner === 'in' ? " = ANY('{}')" : " <> ALL('{}')" };
}

/** Whether `parameter` is an item of a set or an array, to which an empty list adds nothing. */
function isCollected({ isItem, brackets }: Parameter): boolean {
  const owner = brackets?.owner ?? '';
  return isItem && (SET.test(owner) || JSON_ARRAY.test(owner) || isArrayConstructor(brackets));
}

function placeList(
  parameter: Parameter,
  list: readonly unknown[],
  dialect: Dialect,
  bind: Bind,
): Excerpt {
  const { brackets, isItem, isOnlyItem } = parameter;
  const owner = brackets?.owner ?? '';
  const replaceWith = (text: string): Excerpt => ({ ...parameter, text });
  if (isCollected(parameter) && list.length === 0) return placeNothing(parameter, dialect);
  const array = (): string => dialect.array(list, bind);
  if (dialect.name === 'postgres') {
    if (isOnlyItem && isArrayConstructor(brackets) && isTypedByOperand(brackets!))
      return { ...brackets!, text: ` ${array()}` };
    if (isItem && UNTYPED.test(owner)) return replaceWith(cast(array(), arrayTypeOf(list)));
    if (!isCollected(parameter) && !(isItem && VARIADIC.test(owner))) return replaceWith(array());
  } else if (TAKES_JSON.test(owner)) return replaceWith(array());
  const items = list.flat(Infinity).map((item) => bind(item));
  return replaceWith(items.join(', ') || 'NULL');
}

/**
 * Puts the lists among `values` into hand-written SQL: item by item where SQL takes items, as in
 * `IN (…)`, and elsewhere as one array, which MySQL and SQLite only have as JSON.
 */
export function placeLists(sql: string, values: Bag, dialect: Dialect, bind: Bind): string {
  const lists = parseFragment(sql, dialect.name).parameters.flatMap((parameter) => {
    const list: unknown = values[parameter.text.replace(/^:(\.\.\.)?/, '')];
    return Array.isArray(list) ? { parameter, list: list as unknown[] } : [];
  });
  // An empty list beside other items is removed with one comma, which changes what the others are.
  for (const { parameter, list } of lists) {
    if (list.length > 0 || !isCollected(parameter) || parameter.isOnlyItem) continue;
    const { commas } = parameter.brackets!;
    const comma = commas.findLast((offset) => offset < parameter.start) ?? commas[0];
    const [start, end] = [Math.min(comma, parameter.start), Math.max(comma + 1, parameter.end)];
    return placeLists(applyEdits(sql, [{ start, end, text: '' }]), values, dialect, bind);
  }
  const edits = lists.map(({ parameter, list }) => placeList(parameter, list, dialect, bind));
  return applyEdits(sql, edits);
}
