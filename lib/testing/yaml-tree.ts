import {
  Composer,
  isAlias,
  isScalar,
  isSeq,
  type CST,
  type ParsedNode,
  type YAMLError,
} from 'yaml';

/** What is needed of a node of YAML, at a small part of the memory that the library's takes. */
export interface YamlNode {
  readonly kind: 'alias' | 'plain' | 'quoted' | 'list' | 'mapping';
  readonly offset: number;
  readonly anchor: string | undefined;
  readonly tag: string | undefined;
  /** The text of a scalar, or the name in an alias. */
  readonly source: string;
  readonly value: unknown;
  /** For a mapping, keys and values in turn. */
  readonly items: (YamlNode | null)[];
}

type Collection = CST.BlockMap | CST.BlockSequence | CST.FlowCollection;

const NO_ITEMS: never[] = [];
// The parser still works on the last item, and looks back at the one before.
const UNFINISHED = 2;

/** In a flow list, the parser holds each item as a key until the list ends. */
function asListItem(item: CST.CollectionItem): CST.CollectionItem {
  const isPair = [...item.start, ...(item.sep ?? [])].some(({ type }) =>
    ['explicit-key-ind', 'map-value-ind'].includes(type),
  );
  return isPair || item.value ? item : { start: item.start, value: item.key ?? undefined };
}

/**
 * Builds the tree of a file while it is being parsed. The library's own keeps every token until
 * the document ends, which takes over a hundred times the size of the file.
 */
export class YamlTree {
  /** The earliest fault of syntax. */
  fault?: YAMLError;
  private readonly tokens: CST.Token[] = [];
  private readonly finished = new WeakMap<CST.Token, YamlNode['items']>();

  /** Takes a document, or something that stands between documents. */
  add(token: CST.Token): void {
    this.tokens.push(token);
  }

  /** Takes the finished items out of the collections that are still open. */
  drain(open: readonly CST.Token[]): void {
    for (const token of open) {
      if (!('items' in token) || token.items.length <= UNFINISHED) continue;
      const part = this.split(token);
      if (!part) continue;
      const marker = (type: 'doc-start' | 'newline', source: string): CST.SourceToken => ({
        type,
        source,
        offset: 0,
        indent: 0,
      });
      const start = [marker('doc-start', '---'), marker('newline', '\n')];
      const directives = this.tokens.filter(({ type }) => type === 'directive');
      const [node] = this.compose([
        ...directives,
        { type: 'document', offset: 0, start, value: part },
      ]);
      const items = this.finished.get(token) ?? [];
      for (const item of node?.items ?? []) items.push(item);
      this.finished.set(token, items);
    }
  }

  /** The contents of each document. */
  documents(end: number): (YamlNode | null)[] {
    return this.compose(this.tokens, end);
  }

  private split(token: Collection): Collection | undefined {
    const count = token.items.length - UNFINISHED;
    if (token.type !== 'flow-collection')
      return { ...token, items: token.items.splice(0, count) } as Collection;
    const [last, next] = token.items.slice(count - 1);
    const comma = next.start.findIndex(({ type }) => type === 'comma');
    // A missing or a doubled comma has to stay where the library will see it.
    if (comma < 0 || !(last.key ?? last.value)) return undefined;
    const [{ offset }] = next.start.splice(comma, 1);
    const items = token.items.splice(0, count);
    const isList = token.start.source === '[';
    const end = { ...token.start, offset, source: isList ? ']' : '}' };
    return { ...token, items: isList ? items.map(asListItem) : items, end: [end] };
  }

  private compose(tokens: readonly CST.Token[], end?: number): (YamlNode | null)[] {
    // The library compares every pair of keys to find a repeat, which is slow on a long mapping.
    const composer = new Composer({ uniqueKeys: false, merge: false, keepSourceTokens: true });
    return Array.from(composer.compose(tokens, true, end), ({ contents, errors, warnings }) => {
      for (const fault of [...errors, ...warnings])
        if (!this.fault || fault.pos[0] < this.fault.pos[0]) this.fault = fault;
      return this.compact(contents);
    });
  }

  private compact(node: ParsedNode | null): YamlNode | null {
    if (!node?.range) return null;
    const { anchor, tag, range } = node;
    const of = (
      kind: YamlNode['kind'],
      source = '',
      value?: unknown,
      items: YamlNode['items'] = NO_ITEMS,
    ): YamlNode => ({ kind, offset: range[0], anchor, tag, source, value, items });
    if (isAlias(node)) return of('alias', node.source);
    if (isScalar(node))
      return of(node.type === 'PLAIN' ? 'plain' : 'quoted', node.source, node.value);
    const items = (node.srcToken && this.finished.get(node.srcToken)) ?? [];
    if (isSeq(node)) for (const item of node.items) items.push(this.compact(item));
    else
      for (const pair of node.items) items.push(this.compact(pair.key), this.compact(pair.value));
    // A copy has no room to grow into.
    return of(isSeq(node) ? 'list' : 'mapping', '', undefined, items.slice());
  }
}
