import { View } from '../../access/decision/view.js';
import type { Value } from '../../condition/schema.js';
import { same } from '../../condition/simplify.js';
import type { Node, NodeOf } from '../../condition/tree.js';
import { pathsOf, rewrite } from '../../condition/walk.js';
import { isFlagTest } from '../sql/search.js';

/** A comparison of a column with values. */
export type Comparison = NodeOf<'compare' | 'in' | 'has'>;

/** Stands for the values of a comparison while a plan is made, so that no caller's can stay in it. */
class Blank {
  constructor(readonly index: number) {}
}

// Beyond these, telling that a plan fits would cost more than making one.
const MAX_COMPARISONS = 100;
const MAX_PARTS = 5000;

/** The number of the comparison whose values this one has left blank, if it has. */
export function blankIn(node: Node): number | undefined {
  const value: unknown =
    'values' in node ? node.values.values().next().value : node.kind === 'compare' && node.value;
  return value instanceof Blank ? value.index : undefined;
}

/** All that a statement's plan depends on: its views and its builder, less all values but flags. */
export class Shape {
  readonly parts: unknown[] = [];
  /** The distinct comparisons in the views, which hold those values. */
  readonly comparisons: Comparison[] = [];
  private readonly blanks: Blank[] = [];
  private isOpaque = false;

  /** False if the SQL depends on more than the shape, as hand-written SQL and open checks do. */
  get isComplete(): boolean {
    return !this.isOpaque && this.parts.length <= MAX_PARTS;
  }

  addView({ table, rows, rules, flags }: View): void {
    const { parts } = this;
    parts.push(table, rules.length, flags.length);
    this.addCondition(rows);
    for (const { fields, plain, masks } of rules) {
      parts.push(fields.length, masks.length, ...fields);
      this.addCondition(plain);
      for (const { when } of masks) this.addCondition(when);
    }
    for (const { when } of flags) this.addCondition(when);
  }

  /** A view that was added, with blanks in the place of its values. */
  blank({ table, rows, rules, flags }: View): View {
    const blank = (node: Node): Node => this.blankCondition(node);
    return new View(
      table,
      blank(rows),
      rules.map(({ fields, plain, masks }) => ({
        fields,
        plain: blank(plain),
        masks: masks.map(({ mask, when }) => ({ mask, when: blank(when) })),
      })),
      flags.map(({ property, when }) => ({ property, when: blank(when) })),
    );
  }

  blankCondition(node: Node): Node {
    return rewrite(node, (inner) => this.blankComparison(inner));
  }

  addCondition(node: Node): void {
    const { parts } = this;
    parts.push(node.kind);
    switch (node.kind) {
      case 'const':
        parts.push(node.value);
        break;
      case 'and':
      case 'or':
        parts.push(node.items.length);
        for (const item of node.items) if (!this.isOpaque) this.addCondition(item);
        break;
      case 'not':
        this.addCondition(node.item);
        break;
      case 'exists':
        parts.push(node.relation);
        this.addCondition(node.where);
        break;
      case 'compare':
      case 'in':
      case 'has':
        parts.push(node.column, 'op' in node && node.op, 'personal' in node && node.personal);
        parts.push(isFlagTest(node) ? node.value : this.numberOf(node));
        this.isOpaque ||= node.column.managed === 'derived';
        break;
      case 'null':
        parts.push(node.column);
        this.isOpaque ||= node.column.managed === 'derived';
        break;
      case 'columns':
        parts.push(node.left, node.op, node.right);
        this.isOpaque ||= pathsOf(node).some(({ column }) => column.managed === 'derived');
        break;
      default:
        this.isOpaque = true;
    }
  }

  /** Equal comparisons get one number, since a plan asks about them once. */
  private numberOf(node: Comparison): number {
    const { comparisons } = this;
    for (let index = 0; index < comparisons.length; index++)
      if (same(comparisons[index], node)) return index;
    this.isOpaque ||= comparisons.length >= MAX_COMPARISONS;
    return comparisons.push(node) - 1;
  }

  private blankComparison(node: Node): Node | undefined {
    if ((node.kind !== 'compare' && !('values' in node)) || isFlagTest(node)) return undefined;
    const index = this.numberOf(node);
    const value = (this.blanks[index] ??= new Blank(index)) as unknown as Value;
    return 'values' in node ? { ...node, values: new Set([value]) } : { ...node, value };
  }
}
