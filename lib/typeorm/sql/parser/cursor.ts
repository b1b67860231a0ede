import type { Dialect } from '../dialect.js';
import type { Name } from './outline.js';
import { isName, toName, type Token } from './tokens.js';

/** Thrown where a statement leaves the grammar that we know. */
export class NotUnderstood extends Error {}

export function words(text: string): ReadonlySet<string> {
  return new Set(text.split(' '));
}

/** A position in a statement's tokens, among which are no comments. */
export class Cursor {
  position = 0;

  constructor(
    readonly tokens: readonly Token[],
    readonly dialect: Dialect['name'],
  ) {
    tokens.forEach((token, index) => {
      const { kind, name, text, end } = token;
      if (kind === 'symbol') token.key = text;
      if (kind !== 'word') return;
      const previous = tokens[index - 1]?.key;
      // PostgreSQL takes any keyword for a column's label.
      const isLabel = previous === '.' || (previous === 'as' && dialect === 'postgres');
      const [dot, next] = [tokens[index + 1], tokens[index + 2]];
      // MySQL takes any keyword for an alias in `alias.column`.
      const isQualifier =
        dialect === 'mysql' && dot?.text === '.' && next?.kind === 'word' && next.start === end + 1;
      if (!isLabel && !isQualifier && /^[\w$]+$/.test(text)) token.key = name;
    });
  }

  get done(): boolean {
    return this.position >= this.tokens.length;
  }

  /** The offset of the next token. */
  get start(): number {
    return this.token()?.start ?? this.end;
  }

  /** The offset at which the previous token ends. */
  get end(): number {
    return this.token(-1)?.end ?? 0;
  }

  key(ahead = 0): string {
    return this.token(ahead)?.key ?? '';
  }

  token(ahead = 0): Token | undefined {
    return this.tokens[this.position + ahead];
  }

  /** SQLite takes a string for a name where no string could stand. */
  isName(ahead = 0): boolean {
    const token = this.token(ahead);
    return isName(token) || (token?.kind === 'string' && this.dialect === 'sqlite');
  }

  /** Steps over these keywords or symbols, if they come next. */
  take(...keys: string[]): boolean {
    const found = keys.every((key, ahead) => this.key(ahead) === key);
    if (found) this.position += keys.length;
    return found;
  }

  /** Steps over as many of these as come next. */
  skip(keys: ReadonlySet<string>): void {
    while (keys.has(this.key())) this.position++;
  }

  expect(...keys: string[]): void {
    if (!this.take(...keys)) this.fail();
  }

  /** Steps over a name, and returns it. */
  name(): Name {
    if (!this.isName()) this.fail();
    return toName(this.tokens[this.position++], this.dialect);
  }

  /** Steps over a dotted name, and returns its parts. */
  qualifiedName(): Name[] {
    const parts = [this.name()];
    while (this.take('.')) parts.push(this.name());
    return parts;
  }

  fail(): never {
    throw new NotUnderstood();
  }
}
