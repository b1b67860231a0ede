const TOKEN =
  /\s+|\/\/.*|\/\*[^]*?\*\/|'(?:\\[^]|[^'\\])*'|"(?:\\[^]|[^"\\])*"|\d[\w.]*|[\p{ID_Start}$_][\p{ID_Continue}$]*|=>|\.\.\.|[^]/uy;
const TEMPLATE_TEXT = /(?:\\[^]|\$(?!\{)|[^`\\$])*(`|\$\{)/y;
const NAME = /^[\p{ID_Start}$_]/u;
const FIXED = new Set(
  `async await break case catch const continue default delete do else false finally for function if in
  instanceof let new null of return super switch this throw true try typeof undefined void while
  Array BigInt Boolean Date Error Infinity JSON Map Math NaN Number Object Promise Set String`.split(
    /\s+/,
  ),
);
const CLOSERS: Readonly<Record<string, string>> = { '(': ')', '[': ']', '{': '}' };

/** Without comments and the text of strings. `undefined` where a slash may open a pattern. */
function tokensOf(source: string): string[] | undefined {
  const tokens: string[] = [];
  const braces: ('block' | 'template')[] = [];
  for (let at = 0; at < source.length;) {
    TOKEN.lastIndex = at;
    const [token] = TOKEN.exec(source)!;
    at += token.length;
    if (/^(\s|\/[/*])/.test(token)) continue;
    if (token === '/' || token === '#' || token === '\\') return undefined;
    tokens.push(token);
    if (token === '{') braces.push('block');
    if (token !== '`' && (token !== '}' || braces.pop() !== 'template')) continue;
    TEMPLATE_TEXT.lastIndex = at;
    const [text, end] = TEMPLATE_TEXT.exec(source) ?? [];
    if (text === undefined) return undefined;
    at += text.length;
    if (end === '`') continue;
    braces.push('template');
    tokens.push('{');
  }
  return tokens;
}

/** The position of the first of `ends`, or of a closing bracket, that is not inside brackets of its own. */
function endOf(tokens: readonly string[], start: number, ends: readonly string[] = []): number {
  let at = start;
  for (let depth = 0; at < tokens.length; at++) {
    if (depth === 0 && ends.includes(tokens[at])) break;
    if (Object.hasOwn(CLOSERS, tokens[at])) depth++;
    else if (Object.values(CLOSERS).includes(tokens[at]) && depth-- === 0) break;
  }
  return at;
}

/**
 * Whether a function's source is all there is to it: it names only its own parameters and
 * variables, and the language's globals. What is not understood counts as an outside name.
 */
export function isClosed(source: string): boolean {
  const tokens = tokensOf(source);
  // Static members are not among an object's data.
  if (!tokens || tokens.includes('constructor')) return false;
  const scopes: { name: string; from: number; to: number }[] = [];
  const declare = (from: number, patternEnd: number, to: number): void => {
    const pattern = tokens.slice(from, patternEnd);
    // A default value or a computed key may read anything.
    if (pattern.includes('=') || pattern.join('').includes(']:')) return;
    pattern.forEach((name, at) => pattern[at + 1] !== ':' && scopes.push({ name, from, to }));
  };
  const opening = tokens.indexOf('(');
  const isArrow =
    tokens.slice(0, 3).includes('=>') || tokens[endOf(tokens, opening + 1) + 1] === '=>';
  // An arrow's `this` is not the object that holds it.
  if (isArrow && tokens.includes('this')) return false;
  if (!isArrow) declare(opening, endOf(tokens, opening + 1), tokens.length);
  tokens.forEach((token, at) => {
    const last = token === '(' ? endOf(tokens, at + 1) : at;
    if (tokens[last + 1] === '=>' && token !== ')')
      declare(at, last + 1, endOf(tokens, last + 2, [',', ';']));
    if (token === 'const' || token === 'let')
      declare(at + 1, endOf(tokens, at + 1, ['=', 'of', 'in', ';']), endOf(tokens, at + 1));
  });
  return tokens.every((token, at) => {
    if (!NAME.test(token) || FIXED.has(token) || (!isArrow && at < opening)) return true;
    const [previous, next] = [tokens[at - 1], tokens[at + 1]];
    const isProperty = previous === '.' || (next === ':' && (previous === '{' || previous === ','));
    if (isProperty || (token === 'sql' && next === '`')) return true;
    return scopes.some(({ name, from, to }) => name === token && from <= at && at < to);
  });
}
