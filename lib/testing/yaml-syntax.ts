import { Lexer, LineCounter, Parser, type YAMLError } from 'yaml';
import { limitError } from '../support/limits.js';
import type { Mistakes } from './place.js';
import { YamlTree, type YamlNode } from './yaml-tree.js';

export const MAX_DEPTH = 64;
const LEXEMES_PER_DRAIN = 2000;

/** The one document of a file. */
export interface Parsed {
  readonly contents: YamlNode | null;
  /** The file and line of an offset. */
  readonly labelAt: (offset: number) => string;
}

export function tooDeep(label: string): Error {
  return limitError(`${label}: values are nested over 64 deep. Flatten them.`);
}

function faultText({ code, message }: YAMLError, line: string): string {
  if (line.includes('\u00a0')) return 'this line holds a no-break space. Use a plain one.';
  const advice: Partial<Record<YAMLError['code'], string>> = {
    TAG_RESOLVE_FAILED: `${message}. Put text that starts with "!", such as a deny, in quotes.`,
    TAB_AS_INDENT: 'YAML does not allow a tab as indentation. Use spaces.',
    BAD_ALIAS: `${message}. Put text that starts with "*" in quotes.`,
    BLOCK_AS_IMPLICIT_KEY: `${message}. Check the indentation, and put text that holds ": " in quotes.`,
  };
  return advice[code] ?? `this is not valid YAML: ${message}.`;
}

/** Feeds the parser by hand, to stop at once where a file of brackets would take it minutes. */
function treeOf(text: string, lines: LineCounter, labelAt: Parsed['labelAt']): YamlTree {
  const tree = new YamlTree();
  const parser = new Parser(lines.addNewLine);
  lines.addNewLine(0);
  let count = 0;
  for (const lexeme of new Lexer().lex(text)) {
    const tokens = [...parser.next(lexeme)];
    for (const token of tokens) tree.add(token);
    if (tokens.some(({ type }) => type === 'error')) break;
    if (parser.stack.length > 2 * MAX_DEPTH) throw tooDeep(labelAt(parser.offset));
    if (++count % LEXEMES_PER_DRAIN === 0) tree.drain(parser.stack);
  }
  for (const token of parser.end()) tree.add(token);
  return tree;
}

/** Throws at the first fault of syntax, since later ones mostly follow from it. */
export function parseYaml(given: string, file: string, mistakes: Mistakes): Parsed {
  const text = given.replace(/^\ufeff+/, '').replace(/\r\n?/g, '\n');
  const lines = new LineCounter();
  const lineAt = (offset: number): number => Math.max(1, lines.linePos(offset).line);
  const labels: string[] = [];
  const labelAt = (offset: number): string => {
    const line = lineAt(offset);
    return (labels[line] ??= `${file}:${line}`);
  };
  const tree = treeOf(text, lines, labelAt);
  const documents = tree.documents(text.length);
  const { fault } = tree;
  if (fault) {
    const line = text.split('\n')[lineAt(fault.pos[0]) - 1] ?? '';
    mistakes.add({ label: labelAt(fault.pos[0]) }, faultText(fault, line));
  }
  // A separator with nothing after it is an empty document.
  const [contents = null, second] = documents.filter(
    (node) => node && !(['plain', 'quoted'].includes(node.kind) && node.source === ''),
  );
  if (second && !fault) {
    const label = labelAt(second.offset);
    mistakes.add({ label }, 'a second document starts here. Keep one resource to a file.');
  }
  mistakes.throwIfAny();
  return { contents, labelAt };
}
