// A SELECT in the few forms that TypeORM makes from find options. Every column that it reads is named
// in full.
import type { Dialect } from '../dialect.js';
import { truncated } from './names.js';
import type { ColumnReference, Name, Outline, Range, Select, TableUse } from './outline.js';
import type { Token } from './tokens.js';

const r = String.raw;
const listOf = (item: string): string => `${item}(?: , ${item})*`;
const TEST = [
  r`COLUMN (?:[<>=!@&]+ |i?like )+(?:COLUMN|VALUE|any \( VALUE \))`,
  'COLUMN is (?:not )?null',
  'COLUMN between VALUE and VALUE',
  r`COLUMN in \( ${listOf('(?:VALUE|NUMBER)')} \)`,
  r`upper \( COLUMN \) like upper \( VALUE \)`,
  'NUMBER = NUMBER',
].join('|');
const CONDITION = r`(?: (?:[()]|and|or|not|${TEST}))+`;
const PLAIN = new RegExp(
  [
    `^select ${listOf('COLUMN as NAME')} from TABLE`,
    `(?: (?:left|inner) join TABLE on${CONDITION})*`,
    `(?: where${CONDITION})?`,
    `(?: order by ${listOf('(?:COLUMN|NAME) (?:asc|desc)(?: nulls (?:first|last))?')})?`,
    '(?: limit NUMBER)?(?: offset NUMBER)?(?: for (?:update|share)| lock in share mode)?$',
  ].join(''),
);
const TERMS: Partial<Record<Token['kind'], string>> = {
  quoted: 'NAME',
  parameter: 'VALUE',
  number: 'NUMBER',
};

/** `"alias"."name"`. */
export interface PlainColumn extends Range {
  readonly table: TableUse;
  /** As the database takes it. */
  readonly name: string;
}

/** A SELECT in one of those forms. */
export interface PlainSelect {
  readonly select: Select;
  readonly items: readonly { readonly column: PlainColumn; readonly label: Name }[];
  /** The columns of its ON and WHERE conditions. */
  readonly compared: readonly PlainColumn[];
  /** A term that is an item's label has that item's column. */
  readonly orderBy: readonly { readonly column: PlainColumn; readonly direction: Range }[];
  /** The sum of its LIMIT and OFFSET; `Infinity` without a LIMIT. */
  readonly rowCount: number;
}

/** The statement itself, or the table that TypeORM chooses a page from. Nothing else sees its aliases. */
function isClosed(code: readonly Token[], from: number, to: number): boolean {
  const isTable =
    code[from - 2]?.name === 'from' &&
    code[from - 1].text === '(' &&
    code[to]?.text === ')' &&
    code[to + 1]?.kind === 'quoted';
  return isTable || (from === 0 && to === code.length);
}

/** Returns the terms that `PLAIN` is matched against. */
function toTerms(tokens: readonly Token[], tables: readonly TableUse[]): string[] {
  const terms: string[] = [];
  const tablesByStart = new Map(tables.map((use) => [use.name.start, use]));
  for (let index = 0; index < tokens.length; index++) {
    const { kind, name, text, start } = tokens[index];
    const table = tablesByStart.get(start);
    const isColumn =
      kind === 'quoted' && tokens[index + 1]?.text === '.' && tokens[index + 2]?.kind === 'quoted';
    if (table) {
      terms.push('TABLE');
      while (tokens[index].end < table.end) index++;
    } else if (isColumn) {
      terms.push('COLUMN');
      index += 2;
    } else terms.push(TERMS[kind] ?? (kind === 'word' ? name : kind === 'symbol' ? text : '?'));
  }
  return terms;
}

function hasDistinctAliases(tables: readonly TableUse[], dialect: Dialect['name']): boolean {
  const aliases = tables.map(({ alias, end }) => (alias?.end === end ? alias.name : ''));
  const distinct = new Set(aliases.map((alias) => truncated(alias, dialect)));
  return distinct.size === tables.length && aliases.every((alias) => /^\w+$/.test(alias));
}

/** Returns the statement's last SELECT if it is plain, and otherwise `undefined`. */
export function findPlainSelect(
  code: readonly Token[],
  outline: Outline,
  dialect: Dialect['name'],
): PlainSelect | undefined {
  const select = outline.selects.at(-1);
  if (!select || outline.stop || !outline.isQuery) return undefined;
  const from = code.findIndex(({ start }) => start === select.start);
  const to = code.findLastIndex(({ end }) => end === select.end) + 1;
  const tokens = code.slice(from, to);
  const tables = outline.tables.filter((use) => use.select === select);
  if (!isClosed(code, from, to) || !hasDistinctAliases(tables, dialect)) return undefined;
  const terms = toTerms(tokens, tables);
  if (!PLAIN.test(terms.join(' '))) return undefined;

  const references = outline.columns.filter(
    ({ start, end }) => start > select.start && end <= select.end,
  );
  const columns = new Map<ColumnReference, PlainColumn>();
  for (const reference of references.filter(({ parts }) => parts.length === 2)) {
    const { start, end, parts } = reference;
    const table = tables.find(({ alias }) => alias!.text === parts[0].text);
    if (!table) return undefined;
    columns.set(reference, { start, end, table, name: parts[1].identifier });
  }
  if (columns.size !== terms.filter((term) => term === 'COLUMN').length) return undefined;
  const items = select.items.map(({ column, label }) => ({
    column: columns.get(column!)!,
    label: label!,
  }));
  const orderBy: PlainSelect['orderBy'][number][] = [];
  for (const { start, end } of select.terms) {
    const reference = references.find((each) => each.start === start)!;
    const [{ name, text }] = reference.parts;
    const labelled = items.filter(({ label }) => label.name === name);
    // A name that is no item's label would be a column of some table. One of several is ambiguous.
    const item = labelled.length === 1 && labelled[0].label.text === text ? labelled[0] : undefined;
    const column = columns.get(reference) ?? item?.column;
    if (!column) return undefined;
    orderBy.push({ column, direction: { start: reference.end, end } });
  }
  const orderStart = select.terms[0]?.start ?? select.end;
  const compared = [...columns.values()].slice(items.length).filter(({ end }) => end <= orderStart);
  // Its only numbers from the LIMIT on are that and the OFFSET.
  const { limit } = select;
  const counts = tokens.filter((it) => limit && it.kind === 'number' && it.start >= limit.start);
  const rowCount = limit ? counts.reduce((sum, { text }) => sum + Number(text), 0) : Infinity;
  return { select, items, compared, orderBy, rowCount };
}
