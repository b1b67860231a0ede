import { getOrCreate } from '../../../support/objects.js';
import type { Dialect } from '../dialect.js';
import { toColumnKey, truncated } from './names.js';
import type { Name } from './outline.js';

/** A piece of SQL. `name` is a word, or what stands between quotes, in lower case. */
export interface Token {
  readonly kind:
    | 'word'
    | 'quoted'
    | 'string'
    | 'number'
    | 'comment'
    | 'parameter'
    | 'variable'
    | 'symbol'
    /** What the database may read otherwise than we would, or not at all. */
    | 'unreadable';
  readonly text: string;
  readonly name: string;
  readonly start: number;
  readonly end: number;
  /** Set by `Cursor`: a word that may be a keyword, in lower case; a symbol; or else nothing. */
  key: string;
}

/** The quotes between which a backslash escapes the next character. It is a session's setting. */
export type Escapes = '' | "'" | `'"`;

/** The settings that each database has, its default first. */
export const ESCAPES: Readonly<Record<Dialect['name'], readonly Escapes[]>> = {
  postgres: ['', "'"],
  mysql: [`'"`, '', "'"],
  sqlite: [''],
};

const r = String.raw;
// Two characters are a letter to one database or character set, and a space to another.
const DOUBTFUL = r`[\u00a0\ufeff]`;
const LETTER = r`A-Za-z_\u0080-\u009f\u00a1-\ufefe\uff00-\uffff`;
const WORD = r`[${LETTER}][${LETTER}\d$]*`;
const SPACE = r`[ \t\n\r\f\v]`;
const NUMBER = r`(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?`;
// PostgreSQL 16 and SQLite also take these: 0x1F, 0o17, 0b11 and 1_000.
const EXTENDED_INTEGER = r`0[xX][\da-fA-F_]+|0[oObB][\d_]+|\d+(?:_\d+)+`;
const BLOCK = r`/\*[^]*?\*/`;
const BRACKETED = r`\[[^\]]*\]`;
const NAMED = r`:(?:\.\.\.)?[\w.]+`;
// MySQL runs what stands in /*! … */, or not, by its version. These words change nothing for us.
const HINTS = r`/\*M?!\d*(?:${SPACE}*(?:SQL_[A-Z_]+|STRAIGHT_JOIN|HIGH_PRIORITY|(?:USE|FORCE|IGNORE) (?:INDEX|KEY) ?\([\w, ]*\)))*${SPACE}*\*/`;
// Between these, MySQL reads quotes and MariaDB does not.
const OPTIMIZER_HINTS = r`/\*\+(?:[^*'"\x60]|\x60[^*\x60]*\x60|'[^*']*'|"[^*"]*")*\*/`;

function quoted(quote: string, escapes: Escapes = ''): string {
  const plain = escapes.includes(quote) ? r`[^${quote}\\]*` : `[^${quote}]*`;
  const special = escapes.includes(quote) ? r`${quote}${quote}|\\[^]` : quote + quote;
  return `${quote}${plain}(?:(?:${special})${plain})*${quote}(?!${quote})`;
}

type Grammar = readonly (readonly [Token['kind'], string])[];

const GRAMMARS: Readonly<Record<Dialect['name'], (escapes: Escapes) => Grammar>> = {
  postgres: (escapes) => [
    ['comment', r`--[^\r\n]*|${BLOCK}`],
    ['unreadable', r`[uU]&${quoted('"')}|/\*`],
    // A string goes on after a line break, and stays of its kind.
    [
      'string',
      r`[eE]${quoted("'", "'")}(?:(?=[ \t\f\v]*(?:--|[\r\n]))(?:${SPACE}|--[^\r\n]*[\r\n])+${quoted("'", "'")})*`,
    ],
    ['unreadable', "[eE]'"],
    ['string', quoted("'", escapes)],
    ['string', r`\$(?<tag>(?:[${LETTER}][${LETTER}\d]*)?)\$[^]*?\$\k<tag>\$`],
    ['quoted', quoted('"')],
    ['symbol', '::'],
    ['parameter', r`\$\d+|${NAMED}`],
    ['number', `${EXTENDED_INTEGER}|${NUMBER}`],
    ['word', WORD],
    ['unreadable', r`['"$\\]`],
  ],
  mysql: (escapes) => [
    [
      'comment',
      r`--(?=[\0- \x7f]|$)[^\n]*|#[^\n]*|${HINTS}|${OPTIMIZER_HINTS}|(?!/\*(?:M?!|\+))${BLOCK}`,
    ],
    ['string', quoted("'", escapes)],
    ['quoted', `${quoted('`')}|${quoted('"', escapes)}|${BRACKETED}(?!\\])`],
    ['parameter', r`\?\??|${NAMED}`],
    ['variable', r`@[${LETTER}\d$.]+`],
    // A name may start with digits, and after a name a dot starts no number.
    ['word', r`(?<=[${LETTER}][\d$]*\.|[\x60"]\.(?!\d))[${LETTER}\d$]+`],
    ['symbol', r`(?<=[${LETTER}][\d$]*)\.`],
    ['number', r`0(?:x[\da-fA-F]+|b[01]+)(?![${LETTER}\d$])`],
    ['word', r`\d+(?![eE][+-]?\d)[${LETTER}$][${LETTER}\d$]*|\$[${LETTER}\d$]*`],
    ['number', r`${NUMBER}|\\N`],
    ['word', WORD],
    ['unreadable', r`/\*|['"\x60[\\]`],
  ],
  sqlite: () => [
    ['comment', r`--[^\n]*|/\*[^]*?(?:\*/|$)`],
    ['string', quoted("'")],
    ['quoted', `${quoted('"')}|${quoted('`')}|${BRACKETED}`],
    // A parameter's name may go on with "::" or a bracket, as in Tcl.
    ['unreadable', r`[:@$#][${LETTER}\d$]*(?:::|\()`],
    ['parameter', r`\?\d*|${NAMED}|[:@$#][${LETTER}\d$]+`],
    ['number', `${EXTENDED_INTEGER}|${NUMBER}`],
    ['word', WORD],
    ['unreadable', r`['"\x60[\\]`],
  ],
};

const PUNCTUATION = new Set('(),=');

const lexers = new Map<string, { pattern: RegExp; kinds: (Token['kind'] | undefined)[] }>();

function lexerFor(
  dialect: Dialect['name'],
  escapes: Escapes,
): { pattern: RegExp; kinds: (Token['kind'] | undefined)[] } {
  return getOrCreate(lexers, dialect + escapes, () => {
    const grammar: Grammar = [
      ...GRAMMARS[dialect](escapes),
      ['unreadable', DOUBTFUL],
      ['symbol', r`\S`],
    ];
    return {
      pattern: new RegExp(grammar.map(([, source]) => `(${source})`).join('|'), 'g'),
      kinds: [
        undefined,
        ...grammar.flatMap(([kind, source]) =>
          source.includes('(?<tag>') ? [kind, undefined] : kind,
        ),
      ],
    };
  });
}

/** What stands between a token's quotes. */
function unquote(text: string): string {
  if (text[0] === '$') return text.replace(/^\$[^$]*\$|\$[^$]*\$$/g, '');
  const quote = text[text.length - 1];
  const inner = text.slice(text[0] === 'e' || text[0] === 'E' ? 2 : 1, -1);
  return inner.includes(quote) ? inner.replaceAll(quote + quote, quote) : inner;
}

/** The end of a block comment in which others may be nested, as on PostgreSQL. */
function nestedCommentEnd(sql: string, start: number): number | undefined {
  const delimiters = /\/\*|\*\//g;
  delimiters.lastIndex = start;
  let depth = 0;
  for (let match = delimiters.exec(sql); match; match = delimiters.exec(sql)) {
    depth += match[0] === '/*' ? 1 : -1;
    if (depth === 0) return delimiters.lastIndex;
  }
  return undefined;
}

/** Splits SQL as the database does. */
export function tokenize(
  source: string,
  dialect: Dialect['name'],
  escapes: Escapes = ESCAPES[dialect][0],
): Token[] {
  const tokens: Token[] = [];
  const { pattern, kinds } = lexerFor(dialect, escapes);
  // A driver encodes every lone surrogate as U+FFFD, so two dollar-quote tags can be equal for the server.
  const sql = source.toWellFormed();
  for (let position = 0; position < sql.length;) {
    // Half of all tokens are these, which start nothing longer in any dialect.
    const character = sql[position];
    if (character === ' ' || PUNCTUATION.has(character)) {
      const start = position++;
      if (character !== ' ')
        tokens.push({ kind: 'symbol', text: character, name: '', start, end: position, key: '' });
      continue;
    }
    pattern.lastIndex = position;
    const match = pattern.exec(sql);
    if (!match) break;
    let group = 1;
    while (match[group] === undefined) group++;
    let kind = kinds[group]!;
    const start = match.index;
    if (dialect === 'postgres' && match[0].startsWith('/*') && match[0].includes('/*', 2)) {
      const end = nestedCommentEnd(sql, start);
      if (end === undefined) kind = 'unreadable';
      else pattern.lastIndex = end;
    }
    position = pattern.lastIndex;
    const text = sql.slice(start, position);
    const name =
      kind === 'word' ? text : kind === 'quoted' || kind === 'string' ? unquote(text) : '';
    tokens.push({ kind, text, name: name.toLowerCase(), start, end: position, key: '' });
  }
  return tokens;
}

/** A name as the database takes it: PostgreSQL folds one without quotes, the others keep its case. */
function identifier({ kind, text }: Token, dialect: Dialect['name']): string {
  if (kind !== 'word') return truncated(unquote(text), dialect);
  return dialect === 'postgres'
    ? truncated(
        text.replace(/[A-Z]+/g, (letters) => letters.toLowerCase()),
        dialect,
      )
    : text;
}

export function toName(token: Token, dialect: Dialect['name']): Name {
  const { start, end, text, name } = token;
  const spelling = identifier(token, dialect);
  return { start, end, text, name, identifier: spelling, key: toColumnKey(spelling, dialect) };
}

export function isName(token: Token | undefined): boolean {
  return token?.kind === 'word' || token?.kind === 'quoted';
}

export function isWord(token: Token | undefined, word: string): boolean {
  return token?.kind === 'word' && token.name === word;
}
