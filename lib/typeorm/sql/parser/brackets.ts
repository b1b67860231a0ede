// What the bracket structure alone determines. It holds even where the grammar is not understood.
import { words } from './cursor.js';
import type { Excerpt } from './outline.js';
import { isName, isWord, type Token } from './tokens.js';

/** A pair of brackets. Its range starts at `owner`, and ends after the closing bracket. */
export interface Brackets {
  readonly start: number;
  end: number;
  readonly bracket: '(' | '[';
  /** The lower-case function or keyword before it: `coalesce`, `array`, `in`, `not in`, `member of`. */
  readonly owner: string;
  /** The symbolic operator directly before `owner`, such as `@>`. */
  readonly operator: string;
  readonly parent?: Brackets;
  /** The offset of each of its own commas. */
  readonly commas: number[];
  /** Set if SELECT stands directly in it. For a UNION, it describes the last SELECT. */
  subquery?: { readonly isExists: boolean; hasLimit: boolean; hasLock: boolean };
}

/** A placeholder for a value. */
export interface Parameter extends Excerpt {
  /** The innermost brackets around it. */
  readonly brackets?: Brackets;
  /** Whether it is a whole item of a comma-separated list. */
  readonly isItem: boolean;
  /** Whether it is the only item of `brackets`. */
  readonly isOnlyItem: boolean;
}

const OPERATOR_CHARACTER = /^[&@<>?|]$/;
const OPENERS = words('( [');
const CLOSERS = words(') ]');
const ENDS_CONDITION = words(
  'union intersect except minus group order limit having returning join where into ;',
);

function openBrackets(code: readonly Token[], index: number, parent?: Brackets): Brackets {
  const [second, first] = [code[index - 2], code[index - 1]];
  const isPhrase =
    (isWord(second, 'not') && isWord(first, 'in')) ||
    (isWord(second, 'member') && isWord(first, 'of'));
  const ownerIndex = index - (isPhrase ? 2 : isName(first) ? 1 : 0);
  const owner = code.slice(ownerIndex, index).map(({ name }) => name);
  let operator = '';
  for (let at = ownerIndex - 1; OPERATOR_CHARACTER.test(code[at]?.text ?? ''); at--)
    operator = code[at].text + operator;
  return {
    start: code[ownerIndex].start,
    end: code[index].end,
    bracket: code[index].text as Brackets['bracket'],
    owner: owner.join(' '),
    operator,
    parent,
    commas: [],
  };
}

/** Returns the subqueries of `code`, in the order in which they end, and its parameters. */
export function parseBrackets(code: readonly Token[]): {
  subqueries: Brackets[];
  parameters: Parameter[];
} {
  const subqueries: Brackets[] = [];
  const parameters: Parameter[] = [];
  let brackets: Brackets | undefined;
  code.forEach(({ kind, key, text, start, end }, index) => {
    if (kind === 'parameter') {
      const [before = '', after = ''] = [code[index - 1]?.key, code[index + 1]?.key];
      const [isFirst, isLast] = [OPENERS.has(before), CLOSERS.has(after)];
      const isItem = (isFirst || before === ',') && (isLast || after === ',');
      parameters.push({ start, end, text, brackets, isItem, isOnlyItem: isFirst && isLast });
    } else if (OPENERS.has(key)) brackets = openBrackets(code, index, brackets);
    else if (!brackets) return;
    else if (CLOSERS.has(key)) {
      brackets.end = end;
      if (brackets.subquery) subqueries.push(brackets);
      brackets = brackets.parent;
    } else if (key === ',') brackets.commas.push(start);
    else if (key === 'select') {
      const isExists = code[index - 2]?.key === 'exists';
      brackets.subquery = { isExists, hasLimit: false, hasLock: false };
    } else if (brackets.subquery) {
      brackets.subquery.hasLimit ||= key === 'limit';
      brackets.subquery.hasLock ||= key === 'for' || key === 'lock';
    }
  });
  return { subqueries, parameters };
}

/** Whether `tokens` have balanced brackets, and start no further clause. */
export function isSingleCondition(tokens: readonly Token[]): boolean {
  let depth = 0;
  for (const { kind, name, text } of tokens) {
    if (text === '(') depth++;
    else if (text === ')') depth--;
    else if (depth === 0 && ENDS_CONDITION.has(kind === 'word' ? name : text)) return false;
    if (depth < 0) return false;
  }
  return depth === 0;
}
