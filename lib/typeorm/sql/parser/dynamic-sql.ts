// SQL that the database takes from a string, where no filter can be put.
import { words } from './cursor.js';
import type { Dialect } from '../dialect.js';
import { isName, type Token } from './tokens.js';

const RUNS_ARGUMENT =
  /^((query|table)_to_xml\w*|ts_stat|ts_rewrite|dblink\w*|crosstab\d?|connectby)$/;
const READS_EVERYTHING = /^(cursor|schema|database)_to_xml\w*$/;
const TEXT_FUNCTIONS = words(
  'in values any all and or not where on when then else select like ilike row array cast coalesce nullif position strpos lower upper concat concat_ws replace length substring trim starts_with',
);
const LOOKS_LIKE_SQL =
  /^[\s(]*(select\b[^]*\bfrom\b|with\b[^]*\bas\b|table\s|insert\s+into\b|update\b[^]*\bset\b|delete\s+from\b)/;
const HARMLESS = words(', :: true false null text regclass');

/** Words by which a statement can reach a protected table without holding its name. */
export const DYNAMIC_WORDS: Readonly<Record<Dialect['name'], string | undefined>> = {
  postgres: '_to_xml|\\bts_(?:stat|rewrite)|\\bdblink|\\bcrosstab|\\bconnectby|\\bu&"',
  mysql: '\\bprepare\\b|\\bimmediate\\b|\\?\\?',
  sqlite: undefined,
};

/** The first token that makes the database run a string which may name a protected table. */
export function findDynamicSql(
  code: readonly Token[],
  dialect: Dialect['name'],
  mayConcern: (sql: string) => boolean,
): Token | undefined {
  /** Whether all from here to the end of a call or a statement is spelt out, and innocent. */
  const isInnocent = (from: number): boolean => {
    for (let index = from; index < code.length && !');'.includes(code[index].text); index++) {
      const { kind, name, text } = code[index];
      const isWhole =
        kind === 'string' && code[index - 1].kind !== 'string' && !text.includes('\\');
      if (isWhole ? mayConcern(name) : !HARMLESS.has(name || text)) return false;
    }
    return true;
  };
  const calls: (Token | undefined)[] = [];
  return code.find((token, index) => {
    const { kind, name, text } = token;
    if (name === '' && kind !== 'string' && text !== '(' && text !== ')') return false;
    const previous = code[index - 1];
    const next = code[index + 1];
    if (dialect === 'mysql') {
      if (name === 'immediate' && previous?.name === 'execute') return !isInnocent(index + 1);
      return (
        name === 'prepare' &&
        isName(next) &&
        code[index + 2]?.name === 'from' &&
        (!previous || /^(;|for|atomic)$/i.test(previous.text)) &&
        !isInnocent(index + 3)
      );
    }
    if (dialect !== 'postgres') return false;
    if (text === '(') calls.push(isName(previous) ? previous : undefined);
    if (text === ')') calls.pop();
    // The app's own functions may run what they are given.
    if (kind === 'string') {
      const call = calls[calls.length - 1];
      return (
        call && !TEXT_FUNCTIONS.has(call.name) && LOOKS_LIKE_SQL.test(name) && mayConcern(name)
      );
    }
    if (next?.text !== '(' && previous?.text !== '.') return false;
    if (!RUNS_ARGUMENT.test(name) && !READS_EVERYTHING.test(name)) return false;
    // `(x).f` calls `f` too.
    if (next?.text !== '(') return previous?.text === '.' && code[index - 2]?.text === ')';
    return READS_EVERYTHING.test(name) || !isInnocent(index + 2);
  });
}
