import type { Dialect } from '../dialect.js';
import {
  CONSTANTS,
  INFIXES,
  NAME_PREFIXES,
  NILADIC_FUNCTIONS,
  OPERAND_ENDINGS,
  POSTFIXES,
  PREFIXES,
  SORT_ORDERS,
  TAKES_UNIT,
  WINDOW_BOUNDS,
  WINDOW_PREFIXES,
} from './expression-keywords.js';
import type { ColumnReference, Equality, Expression, Range, Scope } from './outline.js';
import { findConjuncts, findEqualities, type Term } from './predicates.js';
import { isName, tokenize, toName, type Token } from './tokens.js';

/** Brackets and their comma-separated contents. A subquery is parsed apart, and has no `items`. */
export interface Group extends Range {
  readonly kind: 'group';
  readonly key: '(' | '[';
  readonly items: readonly (readonly Element[])[];
}

export type Element = Token | Group;

/** What the expressions of one statement reference. */
export interface References {
  readonly columns: ColumnReference[];
  readonly equalities: Equality[];
  hasCalls: boolean;
}

export interface ExpressionContext {
  readonly dialect: Dialect['name'];
  readonly references: References;
  readonly scope: Scope | undefined;
  /** Whether the expressions are the items of a SELECT or RETURNING list, which can have labels. */
  readonly hasLabels?: boolean;
  /** The function or keyword before the enclosing bracket, or `[`. */
  readonly owner?: string;
}

const OPAQUE_OPERAND: Term = { kind: 'operand' };
const MYSQL_LITERAL_PREFIX = /^(date|time|timestamp|_(utf8\w*|binary|latin1|ascii))$/;
const TAKES_COLON = ['[', 'json_object', 'json_objectagg'];

function mayFollowColon({ dialect, owner = '' }: ExpressionContext): boolean {
  return dialect === 'postgres' && TAKES_COLON.includes(owner);
}

function toValue({ kind, text, start, end }: Token): Expression {
  const number = kind === 'number' ? Number(text) : undefined;
  const isConstant = number === undefined ? kind !== 'variable' : Number.isInteger(number);
  return { start, end, number, constant: isConstant ? text : undefined };
}

/**
 * Alternates between operands and operators. A word that is not known in its position is recorded
 * as a column reference.
 */
class ExpressionParser {
  private readonly terms: Term[] = [];
  private index = 0;
  private label: Expression['label'];

  constructor(
    private readonly elements: readonly Element[],
    private readonly context: ExpressionContext,
  ) {}

  parse(): Expression {
    const { elements, terms } = this;
    while (this.index < elements.length) {
      if (terms.at(-1)?.kind === 'operand') this.parseOperator();
      else this.parseOperand();
    }
    if (terms.length > 2) this.context.references.equalities.push(...findEqualities(terms));
    const only = terms.length === 1 && terms[0].kind === 'operand' ? terms[0] : undefined;
    return {
      start: elements[0].start,
      end: elements[elements.length - 1].end,
      label: this.label,
      column: only?.column,
      number: only?.number,
      constant: only?.constant,
      elements: only?.elements,
      conjuncts: only && !only.elements ? undefined : findConjuncts(terms),
    };
  }

  private getKey(ahead = 0): string | undefined {
    return this.elements[this.index + ahead]?.key;
  }

  private getToken(ahead = 0): Token | undefined {
    const element = this.elements[this.index + ahead];
    return element?.kind === 'group' ? undefined : element;
  }

  /** SQLite takes a string for a name beside a dot. */
  private isNamePart(ahead: number): boolean {
    const token = this.getToken(ahead);
    return isName(token) || (token?.kind === 'string' && this.context.dialect === 'sqlite');
  }

  /** Steps over the first of `phrases` that comes next, and returns its last word. */
  private takePhrase(phrases: readonly (readonly string[])[]): string | undefined {
    const key = this.getKey();
    const phrase = phrases.find(
      (keys) => keys[0] === key && keys.every((each, ahead) => this.getKey(ahead) === each),
    );
    this.index += phrase?.length ?? 0;
    return phrase?.at(-1);
  }

  /** Steps over a dotted name, and returns its parts. */
  private takeName(): Token[] {
    const parts = [this.getToken()!];
    for (this.index++; this.getKey() === '.' && this.isNamePart(1); this.index += 2)
      parts.push(this.getToken(1)!);
    return parts;
  }

  private takeOperator(): void {
    this.terms.push({ kind: 'operator', key: this.elements[this.index++].key });
  }

  /** Makes the previous operand part of a larger one, which is neither a column nor a constant. */
  private extendOperand(): void {
    this.terms[this.terms.length - 1] = OPAQUE_OPERAND;
  }

  private parseGroup(owner?: string): Expression[] {
    const { key, items } = this.elements[this.index++] as Group;
    const { dialect, references, scope } = this.context;
    const [first = [], ...others] = items;
    let expressions = items;
    if (TAKES_UNIT[dialect].has(owner ?? '') && first[0]?.kind === 'word')
      expressions = [first.slice(1), ...others];
    // The second argument of MySQL's CONVERT is a type.
    else if (dialect === 'mysql' && owner === 'convert') expressions = [first];
    return parseExpressions(expressions, {
      dialect,
      references,
      scope,
      owner: key === '[' ? key : owner,
    });
  }

  private addColumn(parts: readonly Token[], star?: Token, parameter?: string): ColumnReference {
    const { dialect, scope, references, owner } = this.context;
    const [first, last] = [parts[0] ?? star, star ?? parts[parts.length - 1]];
    const column: ColumnReference = {
      start: first.start,
      end: last.end,
      isRowField: owner === 'row' && first === this.elements[0] && last === this.elements.at(-1),
      parts: parts.map((part) => toName(part, dialect)),
      isStar: star !== undefined,
      scope,
      parameter,
    };
    references.columns.push(column);
    return column;
  }

  /** In `list[1:size]` and `JSON_OBJECT('key':value)`, a column has the form of a named parameter. */
  private addColumnAfterColon({ text, start }: Token): void {
    const { dialect } = this.context;
    if (text[0] !== ':' || !mayFollowColon(this.context)) return;
    const parts = tokenize(text.replace(':', ' '), dialect)
      .filter(isName)
      .map((part) => ({ ...part, start: part.start + start, end: part.end + start }));
    // The parameter's token ends with the dot of `:alias."column"` or `:alias.*`.
    const next = text.endsWith('.') ? this.getToken() : undefined;
    const star = next?.key === '*' ? next : undefined;
    if (star) this.index++;
    else if (isName(next)) parts.push(...this.takeName());
    if (parts.length > 0 && this.getKey() !== '(')
      this.addColumn(parts, star, text.replace(/^:(\.\.\.)?/, ''));
  }

  private parseOperand(): void {
    const { terms, context } = this;
    const { dialect, references, owner } = context;
    const token = this.getToken();
    const isWindow = owner === 'over' || owner === 'group';
    if (!token) terms.push({ kind: 'operand', elements: this.parseGroup() });
    else if (isWindow && this.takePhrase(WINDOW_PREFIXES))
      terms.push({ kind: 'operator', key: '' });
    else if (isWindow && this.takePhrase(WINDOW_BOUNDS)) terms.push(OPAQUE_OPERAND);
    else if (token.key === '*' && this.elements.length === 1 && context.hasLabels) {
      this.index++;
      terms.push({ kind: 'operand', column: this.addColumn([], token) });
    } else if (token.kind === 'symbol' || PREFIXES[dialect].has(token.key)) this.takeOperator();
    else if (CONSTANTS.has(token.key) || NILADIC_FUNCTIONS[dialect].has(token.key)) {
      references.hasCalls ||= !CONSTANTS.has(token.key);
      this.index++;
      terms.push(OPAQUE_OPERAND);
    } else if (isName(token) || (this.isNamePart(0) && this.getKey(1) === '.')) this.parseName();
    else this.parseValue(token);
  }

  private parseValue(token: Token): void {
    const { kind } = token;
    this.index++;
    if (kind === 'parameter') this.addColumnAfterColon(token);
    if (kind === 'variable') this.context.references.hasCalls = true;
    const { number, constant } = toValue(token);
    this.terms.push({ kind: 'operand', number, constant });
  }

  /** Whether the name that ends in `last` is the type or prefix of a literal, as in `DATE '2030-01-01'`. */
  private isLiteralPrefix(last: Token): boolean {
    const { dialect } = this.context;
    const next = this.getToken();
    if (dialect === 'postgres')
      return (
        next?.kind === 'string' || (this.getKey(1) === 'time' && /^with/.test(next?.key ?? ''))
      );
    // Elsewhere a string after a column is its label.
    if (next?.kind !== 'string') return false;
    if (next.start === last.end && last.key === 'x') return true;
    const isAdjacent = next.start === last.end && ['b', 'n'].includes(last.key);
    return dialect === 'mysql' && (isAdjacent || MYSQL_LITERAL_PREFIX.test(last.key));
  }

  private parseName(): void {
    const { terms, context } = this;
    const parts = this.takeName();
    const last = parts[parts.length - 1];
    const isOperatorName = last.key === 'operator' && context.dialect === 'postgres';
    if (this.getKey() === '(' && isOperatorName) this.takeOperator();
    else if (this.getKey() === '(') {
      context.references.hasCalls = true;
      this.parseGroup(parts.length === 1 ? last.key : undefined);
      terms.push(OPAQUE_OPERAND);
    } else if (this.getKey() === '.' && this.getKey(1) === '*') {
      terms.push({ kind: 'operand', column: this.addColumn(parts, this.getToken(1)) });
      this.index += 2;
    } else if (this.isLiteralPrefix(last)) terms.push(OPAQUE_OPERAND);
    // A named argument: `make_interval(days => 1)`, or `days := 1`.
    else if (['=>', ':='].includes(`${this.getKey()}${this.getKey(1)}`)) this.takeOperator();
    else terms.push({ kind: 'operand', column: this.addColumn(parts) });
  }

  private takeLabel(): boolean {
    const { dialect, hasLabels } = this.context;
    const length = this.getKey() === 'as' ? 2 : 1;
    const token = this.getToken(length - 1);
    if (!hasLabels || !token || this.index + length !== this.elements.length) return false;
    const isLabel = isName(token) || (token.kind === 'string' && dialect !== 'postgres');
    if (!isLabel || (length === 1 && OPERAND_ENDINGS.has(token.key))) return false;
    this.label = toName(token, dialect);
    this.index += length;
    return true;
  }

  /** PostgreSQL's `(row).field`. */
  private parseMember(): void {
    const previous = this.terms[this.terms.length - 1];
    const field = this.getToken(1)!;
    const [row, ...others] = (previous.kind === 'operand' && previous.elements) || [];
    if (row?.column && others.length === 0 && isName(field)) {
      const { start } = this.elements[this.index - 1];
      row.column.member = { start, end: field.end, field: toName(field, 'postgres') };
    }
    this.index += 2;
  }

  /** Steps over a suffix of the previous operand, if one comes next. */
  private takeSuffix(): boolean {
    const { dialect, owner } = this.context;
    const token = this.getToken();
    const previousKey = this.getKey(-1);
    if (!token) this.parseGroup(previousKey);
    else if (token.key === '.' && dialect === 'postgres' && this.getToken(1)) this.parseMember();
    // The column definitions of MySQL's JSON_TABLE hold no expression.
    else if (token.key === 'columns' && dialect === 'mysql' && owner === 'json_table')
      this.index += 2;
    else if (OPERAND_ENDINGS.has(token.key) || token.kind === 'string') this.index++;
    else if (token.key === 'using' && dialect === 'mysql' && isName(this.getToken(1)))
      this.index += 2;
    else if (this.takePhrase(NAME_PREFIXES)) {
      if (isName(this.getToken())) this.takeName();
      // Type modifiers, as in `geometry(Point, 4326)`.
      if (token.key === '::' && this.getKey() === '(') this.index++;
    }
    // On SQLite, any expression can follow IS.
    else if (token.key === 'is' && dialect === 'sqlite') return false;
    else return this.takePhrase(POSTFIXES) !== undefined;
    return true;
  }

  private parseOperator(): void {
    if (this.takeLabel() || this.takePhrase(SORT_ORDERS)) return;
    if (this.takeSuffix()) return this.extendOperand();
    const { kind, key } = this.getToken()!;
    if (kind === 'symbol') return this.takeOperator();
    if (this.takePhrase(INFIXES)) return void this.terms.push({ kind: 'operator', key });
    // Two operands are never adjacent, so this is unknown syntax. An operand may follow it.
    this.terms.push({ kind: 'operator', key: '' });
    this.parseOperand();
    if (kind === 'word') this.terms.push({ kind: 'operator', key: '' });
  }
}

/** Parses the elements of each list item, and adds what they reference to `context.references`. */
export function parseExpressions(
  items: readonly (readonly Element[])[],
  context: ExpressionContext,
): Expression[] {
  return items
    .filter((elements) => elements.length > 0)
    .map((elements) => {
      // An IN list or a VALUES list can have tens of thousands of these.
      const [first] = elements;
      const isValue =
        first.kind === 'number' || (first.kind === 'parameter' && !mayFollowColon(context));
      return isValue && elements.length === 1
        ? toValue(first)
        : new ExpressionParser(elements, context).parse();
    });
}
