// The parser's entry point. Code outside this directory reads SQL only through `ParsedSql`.
import { BoundedCache } from '../../../support/bounded-cache.js';
import { getOrCreate } from '../../../support/objects.js';
import type { Dialect } from '../dialect.js';
import { isSingleCondition, parseBrackets, type Brackets, type Parameter } from './brackets.js';
import { words } from './cursor.js';
import { findDynamicSql } from './dynamic-sql.js';
import { escapesThatMatter } from './escapes.js';
import type { ColumnReference, Excerpt, Name, Outline, Range, Select } from './outline.js';
import { parseOutline, type SqlForm } from './parse-outline.js';
import { findPlainSelect, type PlainSelect } from './plain-select.js';
import { isName, tokenize, toName, type Escapes, type Token } from './tokens.js';

export interface Comment extends Excerpt {
  /** Where the code before it ends, and where the code after it starts. */
  readonly previousEnd: number;
  readonly nextStart: number;
}

const CACHE_CHARACTERS = 200_000;
const NEGATIONS = words('not null except having');
const ORDER_WORDS = words('asc desc nulls first last');
const GROUPING_WORDS = words('rollup cube grouping sets with using');

/** SQL text as one session reads it. */
export class ParsedSql {
  readonly outline: Outline;
  readonly comments: readonly Comment[];
  /** The tokens without the comments. */
  private readonly code: readonly Token[];
  private cachedBrackets?: ReturnType<typeof parseBrackets>;
  private cachedNames?: ReadonlySet<string>;

  constructor(
    readonly sql: string,
    readonly dialect: Dialect['name'],
    escapes?: Escapes,
    form: SqlForm = 'statements',
  ) {
    const code: Token[] = [];
    const comments: { token: Token; index: number }[] = [];
    for (const token of tokenize(sql, dialect, escapes)) {
      if (token.kind === 'comment') comments.push({ token, index: code.length });
      else code.push(token);
    }
    this.code = code;
    this.comments = comments.map(({ token: { start, end, text }, index }) => ({
      start,
      end,
      text,
      previousEnd: code[index - 1]?.end ?? 0,
      nextStart: code[index]?.start ?? sql.length,
    }));
    this.outline = parseOutline(code, dialect, form);
  }

  /** The brackets that hold a SELECT, in the order in which they end. */
  get subqueries(): readonly Brackets[] {
    return (this.cachedBrackets ??= parseBrackets(this.code)).subqueries;
  }

  /** The placeholders, without their context. */
  get placeholders(): readonly Excerpt[] {
    return this.code.filter(({ kind }) => kind === 'parameter');
  }

  get parameters(): readonly Parameter[] {
    return (this.cachedBrackets ??= parseBrackets(this.code)).parameters;
  }

  /** The keyword that starts the first statement, in lower case. */
  get command(): string {
    return this.code[0]?.key ?? '';
  }

  get hasSeveralStatements(): boolean {
    return this.code.slice(0, -1).some(({ key }) => key === ';');
  }

  get strings(): readonly Excerpt[] {
    return this.code.filter(({ kind }) => kind === 'string');
  }

  /** Every word and quoted name but a leading keyword. For text that is not understood. */
  get identifiers(): readonly Name[] {
    return this.code
      .slice(1)
      .flatMap((token) => (isName(token) ? toName(token, this.dialect) : []));
  }

  /** The offset of the first text that the database may split into other tokens than we do. */
  get unreadableStart(): number | undefined {
    return this.code.find(({ kind }) => kind === 'unreadable')?.start;
  }

  /** Each `:name` inside a string, a quoted name or a comment, which TypeORM would still replace. */
  get quotedParameters(): string[] {
    const quoted = this.code.filter(({ kind, text }) => kind !== 'parameter' && text.includes(':'));
    return [...quoted, ...this.comments].flatMap(
      ({ text }) => text.match(/:(?:\.\.\.)?[\w.]+/g) ?? [],
    );
  }

  /** In lower case, every keyword, name and string outside of its table references: a superset of its columns. */
  get names(): ReadonlySet<string> {
    if (this.cachedNames) return this.cachedNames;
    const { tables, selects, columns } = this.outline;
    const declarations = [
      ...tables.map(({ name, end }) => ({ start: name.start, end })),
      ...selects.flatMap(({ locks }) => locks),
    ];
    const names = new Set<string>();
    for (const token of this.code) {
      const isNew = (isName(token) || token.kind === 'string') && !names.has(token.name);
      if (isNew && !declarations.some((range) => containsRange(range, token)))
        names.add(token.name);
    }
    for (const { parameter, parts } of columns)
      if (parameter) for (const { name } of parts) names.add(name);
    return (this.cachedNames = names);
  }

  /** Whether it can read columns that it does not name: by NATURAL JOIN, or by the `??` of MySQL's driver. */
  get hasImplicitColumns(): boolean {
    return this.code.some(
      ({ text, key }, index, code) =>
        key === 'natural' ||
        text === '??' ||
        (text === '?' && code[index + 1]?.kind === 'parameter'),
    );
  }

  get hasWindow(): boolean {
    return this.code.some(({ key }, index, code) => key === 'over' && code[index - 1]?.key === ')');
  }

  /** Whether removing input rows, or making values NULL, could add rows to its result. */
  get isNonMonotonic(): boolean {
    return this.code.some(
      ({ key }, index, code) =>
        NEGATIONS.has(key) || (key === 'select' && code[index - 1]?.key === '('),
    );
  }

  /** The columns between MySQL's MATCH and AGAINST. */
  get fullTextColumns(): ColumnReference[] {
    if (this.dialect !== 'mysql') return [];
    const delimiters = this.code.filter(({ key }) => key === 'match' || key === 'against');
    return this.outline.columns.filter(
      (column) => delimiters.findLast(({ end }) => end <= column.start)?.key === 'match',
    );
  }

  /** Returns the offset of the first outer join of `side`, or `Infinity`. */
  findOuterJoin(side: 'left' | 'right'): number {
    const join = this.code.find(
      ({ key }, index, code) => key === side && code[index + 1]?.key !== '(',
    );
    return join?.start ?? Infinity;
  }

  findPlainSelect(): PlainSelect | undefined {
    return findPlainSelect(this.code, this.outline, this.dialect);
  }

  /** Returns what makes the database run a string for which `mayConcern` holds, or may hold. */
  findDynamicSql(mayConcern: (sql: string) => boolean): Range | undefined {
    return findDynamicSql(this.code, this.dialect, mayConcern);
  }

  /** Returns a term that may sort or group by the number of an item which `select` does not have. */
  findStrayOrdinal(select: Select): Range | undefined {
    // Some drivers write a number into the text.
    const isStray = ({ kind, text }: Token): boolean =>
      kind === 'number'
        ? !(Number(text) <= select.items.length)
        : kind === 'parameter' && this.dialect !== 'postgres';
    for (const term of select.terms) {
      const tokens = this.getTokens(term);
      const collate = tokens.findIndex(({ name }) => name === 'collate');
      const operands = tokens
        .slice(0, collate < 0 ? undefined : collate)
        .filter(({ kind, name }) => kind !== 'symbol' && !ORDER_WORDS.has(name));
      const hasName = operands.some(
        ({ kind, name }) => kind === 'quoted' || (kind === 'word' && !GROUPING_WORDS.has(name)),
      );
      const stray = hasName ? undefined : operands.find(isStray);
      if (stray) return stray;
    }
    return undefined;
  }

  /** Whether the code in `range` has balanced brackets, and starts no further clause. */
  isSingleCondition(range: Range): boolean {
    return isSingleCondition(this.getTokens(range));
  }

  /** Whether any code follows `offset`, other than semicolons. */
  hasCodeAfter(offset: number): boolean {
    return this.getTokens({ start: offset, end: Infinity }).some(({ key }) => key !== ';');
  }

  /** The code in `range`, with no comments, and one space wherever there was anything between two tokens. */
  textOf(range: Range | undefined): string {
    return (range ? this.getTokens(range) : [])
      .map(({ text, start }, index, tokens) =>
        index > 0 && tokens[index - 1].end < start ? ` ${text}` : text,
      )
      .join('');
  }

  private getTokens(range: Range): Token[] {
    return this.code.slice(this.findTokenIndex(range.start), this.findTokenIndex(range.end));
  }

  /** Returns the index of the first token that starts at or after `offset`, by binary search. */
  private findTokenIndex(offset: number): number {
    let [low, high] = [0, this.code.length];
    while (low < high) {
      const middle = (low + high) >>> 1;
      if (this.code[middle].start < offset) low = middle + 1;
      else high = middle;
    }
    return low;
  }
}

export function containsRange(outer: Range, inner: Range): boolean {
  return outer.start <= inner.start && inner.end <= outer.end;
}

const caches = new Map<string, BoundedCache<readonly ParsedSql[]>>();

/** Parses `sql` under each backslash setting that would split it differently, the likeliest first. Cached. */
export function parseReadings(
  sql: string,
  dialect: Dialect['name'],
  form: SqlForm,
): readonly ParsedSql[] {
  const cache = getOrCreate(
    caches,
    dialect + form,
    () => new BoundedCache<readonly ParsedSql[]>(CACHE_CHARACTERS, (key) => key.length + 100),
  );
  return getOrCreate(cache, sql, () =>
    escapesThatMatter(sql, dialect).map((escapes) => new ParsedSql(sql, dialect, escapes, form)),
  );
}

/** Parses a condition or a list of expressions, with any clauses after it. Cached. */
export function parseFragment(sql: string, dialect: Dialect['name']): ParsedSql {
  return parseReadings(sql, dialect, 'expressions')[0];
}

/** Returns the placeholders of `sql`, without parsing its grammar. */
export function findParameters(sql: string, dialect: Dialect['name'], escapes: Escapes): Excerpt[] {
  return tokenize(sql, dialect, escapes).filter(({ kind }) => kind === 'parameter');
}
