import { isSelfContained } from '../access/decision/check-record.js';
import { canonicalValue, compile, loadedValue } from '../condition/evaluate.js';
import { rootOf, sameColumn, type Column, type Relation } from '../condition/schema.js';
import { all, along, and, equals, exists, not, or, type Node } from '../condition/tree.js';
import { contains, referencesOf, visit } from '../condition/walk.js';
import type { Resource } from '../resource/resource.js';
import { configError } from '../support/errors.js';
import { mayBeNull } from './encode/rows.js';
import { allowed, generalOwner } from './condition-owner.js';
import type { Prover } from './prover.js';

/** What a loaded record says about the row that has its key. It says nothing of any other row. */
export class KnownRecord {
  private readonly isThisRow: Node;
  private readonly values: Node;

  constructor(
    private readonly prover: Prover,
    private readonly resource: Resource,
    readonly record: object,
  ) {
    const { instanceKey, table, name } = resource;
    const keys = instanceKey ? [instanceKey] : table.primary;
    const missing = keys.find((key) => (canonicalValue(key, record) ?? null) === null);
    if (missing || keys.length === 0) {
      throw configError(
        `The record given to covers() has no ${missing?.path ?? 'key'}, so it names no ${name}. Pass the stored row.`,
      );
    }
    this.isThisRow = all(keys.flatMap((key) => this.valueOf(key)));
    this.values = all([...table.columns.values()].flatMap((column) => this.valueOf(column)));
  }

  /** Whether the record is a row of this resource's table. */
  isOf({ table }: Resource): boolean {
    return rootOf(table) === rootOf(this.resource.table);
  }

  /** What is certain of a row of `resource`, as far as these conditions on it care. */
  factsOn(resource: Resource, nodes: readonly Node[], isStored: boolean): Node {
    const facts: Node[] = [];
    if (isStored && this.isOf(resource)) {
      facts.push(or(not(this.isThisRow), this.certainOf(nodes)));
    }
    for (const { hops } of resource.throughs) {
      const last = hops.at(-1)!;
      if (rootOf(last.target) !== rootOf(this.resource.table)) continue;
      const filters = nodes.flatMap((node) => filtersAlong(node, hops));
      const certain = this.certainOf(filters);
      facts.push(not(along(hops, and(this.isThisRow, not(certain)))));
      // The parent exists, so a key that points at it does not dangle.
      const key = this.resource.instanceKey!;
      const foreign = last.keys.find(({ referenced }) => sameColumn(referenced, key))?.own;
      const { deleteDate } = last.target;
      const isLive = !deleteDate || loadedValue(deleteDate, this.record) === null;
      if (!foreign || last.keys.length > 1 || !isLive) continue;
      const pointsHere = equals(foreign, canonicalValue(key, this.record)!);
      facts.push(not(along(hops.slice(0, -1), and(pointsHere, not(exists(last, this.isThisRow))))));
    }
    return all(facts);
  }

  private certainOf(nodes: readonly Node[]): Node {
    const answers = this.answers(nodes);
    const certain = and(this.values, ...answers);
    const isAtOdds =
      answers.length > 0 && this.prover.refutes([allowed(generalOwner(this.resource), certain)]);
    return isAtOdds ? this.values : certain;
  }

  private valueOf(column: Column): Node[] {
    const value = canonicalValue(column, this.record);
    // From what no row can hold, anything would follow.
    if (value === null && !mayBeNull(column)) return [];
    if (value !== undefined) return [equals(column, value)];
    const isFilled = column.type === 'opaque' && loadedValue(column, this.record) !== undefined;
    return isFilled ? [not(equals(column, null))] : [];
  }

  /** Relation filters and predicates that the record decides from memory. */
  private answers(nodes: readonly Node[]): Node[] {
    const answers = new Map<Node, boolean | undefined>();
    for (const node of nodes) {
      visit(node, (inner, depth) => {
        if (depth > 0 || !['exists', 'predicate', 'columns', 'has'].includes(inner.kind)) return;
        if (contains(inner, (part) => referencesOf(part).length > 0)) return;
        answers.set(inner, compile(inner)(this.record));
      });
    }
    return [...answers].flatMap(([node, answer]) =>
      answer === undefined ? [] : answer ? node : not(node),
    );
  }
}

/** The conditions that a tree puts on the row at the end of a path. */
function filtersAlong(node: Node, [first, ...rest]: readonly Relation[]): Node[] {
  if (!first) return [node];
  const filters: Node[] = [];
  visit(node, (inner, depth) => {
    if (depth > 0 || inner.kind !== 'exists' || inner.relation.path !== first.path) return;
    if (isSelfContained(inner.where)) {
      filters.push(...filtersAlong(inner.where, rest));
    }
  });
  return filters;
}
