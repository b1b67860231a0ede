import { limitError } from '../support/limits.js';
import { MAX_FILE_BYTES } from './decode.js';
import { actorKey } from './model.js';
import type { Mistakes, Place } from './place.js';
import { isMapping } from './shape.js';
import { MAX_DEPTH, parseYaml, tooDeep } from './yaml-syntax.js';
import type { YamlNode } from './yaml-tree.js';

/** What a value weighs beside its text, so that many tiny ones count as much as one long one. */
const VALUE_WEIGHT = 16;
const NO_PARTS: ReadonlyMap<string | number, Located> = new Map();

/** A value of a YAML file, with where each part of it stands. */
export class Located implements Place {
  constructor(
    readonly label: string,
    readonly value: unknown,
    /** Its size once every alias in it is spelt out. */
    readonly weight: number,
    readonly parts: ReadonlyMap<string | number, Located> = NO_PARTS,
    /** Set for a scalar that was written without quotes. */
    readonly spelling?: string,
  ) {}

  at(key: string | number): Located {
    return this.parts.get(key) ?? new Located(this.label, undefined, 0);
  }

  movedTo(label: string): Located {
    if (label === this.label) return this;
    return new Located(label, this.value, this.weight, this.parts, this.spelling);
  }
}

/** A number that would lose a leading zero or a digit stays text, which every column type can cast. */
function scalarValue({ value, source }: YamlNode): unknown {
  if (typeof value !== 'number' || !/^[+-]?[\d.]+$/.test(source)) return value;
  const digits = source.replace(/\.(\d*?)0*$/, '$1').replace(/^[+-]?0*/, '');
  const isExact = digits.length <= 15 || (String(value) === source && Math.abs(value) < 2 ** 53);
  return isExact && !/^[+-]?0\d/.test(source) ? value : source;
}

/** The library's own conversion has no lines, and limits how often an anchor is used, not the size. */
class Reader {
  /** `undefined` while the anchored value is still being read. */
  private readonly anchors = new Map<string, Located | undefined>();
  private aliased = 0;

  constructor(
    private readonly labelAt: (offset: number) => string,
    private readonly mistakes: Mistakes,
  ) {}

  read(node: YamlNode | null, outer: string, depth: number): Located {
    if (!node) return new Located(outer, null, VALUE_WEIGHT);
    const label = this.labelAt(node.offset);
    if (depth > MAX_DEPTH) throw tooDeep(label);
    if (node.kind === 'alias') return this.alias(node, label);
    if (node.anchor) this.anchors.set(node.anchor, undefined);
    const located = this.content(node, label, depth);
    if (node.anchor) this.anchors.set(node.anchor, located);
    return located;
  }

  private content(node: YamlNode, label: string, depth: number): Located {
    if (node.kind === 'plain' || node.kind === 'quoted') {
      if (node.tag === '!')
        this.mistakes.add({ label }, 'YAML drops a "!" that stands alone. Put the text in quotes.');
      const spelling = node.kind === 'plain' && !node.tag ? node.source : undefined;
      const weight = VALUE_WEIGHT + node.source.length;
      return new Located(label, scalarValue(node), weight, undefined, spelling);
    }
    if (node.tag && !/:(map|seq)$/.test(node.tag)) {
      this.mistakes.add(
        { label },
        `the tag ${node.tag} is not supported. Write a plain list or mapping.`,
      );
      return new Located(label, null, VALUE_WEIGHT);
    }
    const isList = node.kind === 'list';
    const parts: Map<string | number, Located> = isList
      ? this.elements(node, label, depth)
      : this.pairs(node, label, depth);
    // Each node is read once, and a large file cannot be held in both forms.
    node.items.length = 0;
    let weight = VALUE_WEIGHT;
    for (const [key, part] of parts) weight += String(key).length + part.weight;
    const value = isList
      ? Array.from(parts.values(), (part) => part.value)
      : Object.fromEntries(Array.from(parts, ([key, part]) => [key, part.value]));
    return new Located(label, value, weight, parts.size > 0 ? parts : NO_PARTS);
  }

  private elements({ items }: YamlNode, label: string, depth: number): Map<number, Located> {
    const parts = new Map<number, Located>();
    for (let at = 0; at < items.length; at++) {
      parts.set(at, this.read(items[at], label, depth + 1));
      items[at] = null;
    }
    return parts;
  }

  private alias({ source }: YamlNode, label: string): Located {
    const target = this.anchors.get(source);
    if (!target) {
      this.mistakes.add(
        { label },
        this.anchors.has(source)
          ? `the alias *${source} is inside its own anchor. Remove it.`
          : `no anchor &${source} comes before this alias. Put text that starts with "*" in quotes.`,
      );
      return new Located(label, null, VALUE_WEIGHT);
    }
    this.aliased += target.weight;
    if (this.aliased > MAX_FILE_BYTES) {
      throw limitError(
        `${label}: aliases expand the file beyond the limit of 5 MB. Use fewer of them inside anchors, or split the file.`,
      );
    }
    return target;
  }

  private pairs({ items }: YamlNode, outer: string, depth: number): Map<string, Located> {
    const parts = new Map<string, Located>();
    const own = new Set<string>();
    for (let at = 0; at < items.length; at += 2) {
      const key = this.read(items[at], outer, depth + 1);
      const value = this.read(items[at + 1], key.label, depth + 1);
      const name = key.spelling ?? key.value;
      if (key.spelling === '<<') this.merge(parts, value.movedTo(key.label));
      else if (typeof name !== 'string' || name === '')
        this.mistakes.add(key, 'a key must be a name.');
      else if (own.has(actorKey(name)))
        this.mistakes.add(key, `the key ${JSON.stringify(name)} is given twice. Remove one.`);
      else {
        own.add(actorKey(name));
        parts.set(name, value.movedTo(key.label));
      }
    }
    return parts;
  }

  /** A key of the mapping itself wins over a merged one, and an earlier merge over a later. */
  private merge(parts: Map<string, Located>, from: Located): void {
    for (const source of Array.isArray(from.value) ? from.parts.values() : [from]) {
      if (!isMapping(source.value))
        this.mistakes.add(from, '<< merges keys and values. Give it an alias of some.');
      for (const [key, part] of source.parts) {
        if (typeof key === 'string' && !parts.has(key)) parts.set(key, part);
      }
    }
  }
}

/** Parses YAML, and throws if it is malformed or too large. */
export function readYaml(text: string, file: string, mistakes: Mistakes): Located {
  const { contents, labelAt } = parseYaml(text, file, mistakes);
  const root = new Reader(labelAt, mistakes).read(contents, labelAt(0), 0);
  mistakes.throwIfAny();
  return root;
}
