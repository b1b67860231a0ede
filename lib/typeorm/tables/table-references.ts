import type { Dialect } from '../sql/dialect.js';
import { escapesThatMatter } from '../sql/parser/escapes.js';
import { truncated } from '../sql/parser/names.js';
import { StatementText } from '../statement/statement-text.js';

export interface TableReference {
  readonly parts: readonly string[];
  /** Whether PostgreSQL's ONLY excludes the table's descendants. */
  readonly isOnly: boolean;
}

/** The tables that a statement names. */
export interface TableReferences {
  readonly tables: readonly TableReference[];
  /** Set if `tables` may be incomplete: then any of these words may name a table or a schema. */
  readonly words?: readonly string[];
  readonly kind: 'read' | 'write';
}

// Two passes, because a quoted name may be inside a string, and a string may hold a stray quote.
const WORD_PATTERNS = [/[\w$\P{ASCII}]+/gu, /(?<=(["`]))(?:(?!\1).|\1\1){1,130}?(?=\1(?!\1))/gs];

const VALUE = String.raw`(?:\$\d+|:\w+|\d+|\?|DEFAULT|NULL)`;
const VALUE_LISTS = new RegExp(String.raw`\(${VALUE}(?:(?:, |\), \()${VALUE})+\)`, 'g');
const MIN_COLLAPSED_LENGTH = 2000;

/** Replaces each run of placeholder lists with `(1)`, so that a bulk INSERT is quick to parse. */
export function collapseValueLists(sql: string): string {
  return sql.length < MIN_COLLAPSED_LENGTH ? sql : sql.replace(VALUE_LISTS, '(1)');
}

/** Every word and quoted name in `sql`, in strings too, as written and in lower case. */
export function extractWords(sql: string): string[] {
  const words = WORD_PATTERNS.flatMap((pattern) => sql.match(pattern) ?? [])
    .flatMap((word) => [word.replace(/(["`])\1/g, '$1'), word.toLowerCase()])
    .filter((word) => !word.includes('\0'));
  return [...new Set(words.map((word) => truncated(word, 'postgres')))];
}

/** Covers every way in which a connection's settings could make it read the backslashes in `sql`. */
export function findTableReferences(sql: string, dialect: Dialect['name']): TableReferences {
  const texts = escapesThatMatter(sql, dialect).map(
    (escapes) => new StatementText(sql, dialect, escapes),
  );
  const tables = texts.flatMap((text) =>
    text.outline.tables
      .filter(({ cte }) => !cte)
      .map(({ parts, isOnly }) => ({ parts: parts.map(({ identifier }) => identifier), isOnly })),
  );
  const isComplete = texts.every((text) => {
    // An earlier statement can change the default schema of a later one.
    if (text.hasSeveralStatements) return false;
    // LOCK reads no rows, and a query before it would fix the transaction's snapshot.
    if (text.command === 'lock') return true;
    return text.outline.stop === undefined && !text.findDynamicSql(() => true);
  });
  return { tables, words: isComplete ? undefined : extractWords(sql), kind: texts[0].kind };
}
