import { holds } from '../../condition/compare.js';
import { canonicalValue, compile } from '../../condition/evaluate.js';
import { outerPaths, withOuterValues, withoutOuter } from '../../condition/outer-values.js';
import {
  rootOf,
  type Column,
  type Relation,
  type Table,
  type Value,
} from '../../condition/schema.js';
import {
  and,
  before,
  constant,
  exists,
  or,
  type ColumnPath,
  type Node,
} from '../../condition/tree.js';
import { contains, leadsTo, pathsOf, rewrite } from '../../condition/walk.js';
import { askTarget, targetOf, type Assignment, type Change } from './change.js';
import { liveRow } from '../decision/check-record.js';
import type { Key } from '../decision/row-store.js';

/** A condition with each `before` replaced by what it wraps, for asking of the stored row. */
export function unwrapBefore(node: Node): Node {
  return rewrite(node, (inner) => (inner.kind === 'before' ? unwrapBefore(inner.item) : undefined));
}

/** Applies `replace` to each part that only the written row can answer. */
export function replaceUnwritten(
  node: Node,
  replace: (part: Node, positive: boolean) => Node | undefined,
): Node {
  return rewrite(node, (inner, positive) => {
    if (inner.kind === 'and' || inner.kind === 'or' || inner.kind === 'not') return undefined;
    return inner.kind === 'before' || targetOf(inner) ? inner : (replace(inner, positive) ?? inner);
  });
}

/** What is known, before a write, of the row that it will leave. */
export class Outcome {
  /** The paths of the columns that have been asked about. */
  readonly consulted = new Set<string>();
  /** Set once a condition has read a parent that could not be asked in full before the write. */
  hasUnaskedParent = false;
  private readonly byPath = new Map<string, Assignment>();

  constructor(private readonly change: Change) {
    for (const assignment of change.assignments)
      this.byPath.set(assignment.column.path, assignment);
  }

  assignmentOf(column: Column): Assignment | undefined {
    this.consulted.add(column.path);
    return this.byPath.get(column.path);
  }

  /** The values of a foreign key after the write; `null` if it points nowhere. */
  keyOf({ keys }: Relation): Key | null | undefined {
    const key = keys.map(({ own }) => this.resultOf(own));
    return key.includes(null) ? null : key.includes(undefined) ? undefined : (key as Key);
  }

  /**
   * Rewrites a condition on the written row so that as little as possible has to wait for it:
   * what the write's values decide becomes a constant, and what it leaves alone becomes `before`.
   */
  predict(node: Node): Node {
    const predicted = this.predictAlone(node);
    return this.change.contested ? and(predicted, node) : predicted;
  }

  private predictAlone(node: Node): Node {
    return rewrite(node, (inner, positive) => {
      if (inner.kind === 'before' || targetOf(inner)) return inner;
      if (this.change.type !== 'create' && !this.affects(inner)) return before(unwrapBefore(inner));
      switch (inner.kind) {
        case 'and':
        case 'or':
        case 'not':
          return undefined;
        case 'null':
        case 'compare':
        case 'in': {
          const value = this.valueOf(inner.column);
          if (inner.kind === 'null') return this.isNull(inner.column, value) ?? inner;
          if (value === undefined || value === null)
            return value === null ? constant(false) : inner;
          const isHit =
            inner.kind === 'in'
              ? inner.values.has(value)
              : holds(inner.column.type, value, inner.op, inner.value);
          // Only the database knows which other spellings of a key lead to the same row.
          if (isHit || !inner.column.spelledBy) return constant(isHit);
          return positive ? this.predictFromValues(inner) : inner;
        }
        case 'exists':
          return this.predictExists(inner, positive);
        default:
          return this.predictFromValues(inner);
      }
    });
  }

  private keeps(column: Column): boolean {
    if (this.change.type === 'create') return false;
    const assignment = this.assignmentOf(column);
    return assignment
      ? assignment.differs === false
      : column.managed !== 'updated' && column.managed !== 'derived';
  }

  /** `undefined` if only the database can tell. */
  private valueOf(column: Column): Value | null | undefined {
    const assignment = this.assignmentOf(column);
    if (assignment) return assignment.exact ? assignment.canonical : undefined;
    if (this.change.type !== 'create') return undefined;
    const { inheritance } = this.change.rowClasses[0].table;
    if (column.path === inheritance?.column.path) return inheritance.value;
    const isFilled =
      (column.default !== undefined && column.default !== null) ||
      (column.managed && column.managed !== 'deleted') ||
      // A transformer is also run on a missing value, and may make one up.
      (column.transformed && (column.cast(undefined) ?? null) !== null);
    return isFilled ? undefined : null;
  }

  /** As `valueOf`, with the stored value of a column that keeps it. */
  private resultOf(column: Column): Value | null | undefined {
    const { original } = this.change;
    return this.keeps(column) && original ? canonicalValue(column, original) : this.valueOf(column);
  }

  private isNull(column: Column, value: Value | null | undefined): Node | undefined {
    if (value !== undefined) return constant(value === null);
    // A value that will be rounded is still a value.
    return this.assignmentOf(column)?.canonical === undefined ? undefined : constant(false);
  }

  private isOwn(table: Table): boolean {
    return rootOf(table) === rootOf(this.change.rowClasses[0].table);
  }

  /** Whether a condition reads other rows that this write, or the save around it, may change. */
  private readsWrittenRows(node: Node): boolean {
    const isWritten = (table: Table): boolean =>
      this.isOwn(table) || this.change.alsoWritten?.has(rootOf(table)) === true;
    return (
      leadsTo(node, isWritten) || contains(node, ({ kind }) => kind === 'sql' || kind === 'fact')
    );
  }

  private moves({ keys, table }: Relation): boolean {
    return !(keys.length > 0 ? keys.map(({ own }) => own) : table.primary).every((column) =>
      this.keeps(column),
    );
  }

  /** Whether the write may change the value at the end of a path from its row. */
  private changes({ hops, column }: ColumnPath): boolean {
    return hops.length > 0 ? this.moves(hops[0]) : !this.keeps(column);
  }

  private affects(node: Node): boolean {
    const readsChange = (inner: Node, depth: number): boolean =>
      inner.kind === 'exists'
        ? depth === 0 && this.moves(inner.relation)
        : pathsOf(inner).some((path) => path.up === depth && this.changes(path));
    return contains(node, readsChange) || this.readsWrittenRows(node);
  }

  /**
   * A parent must fit before the write as well as after it. Otherwise a new membership would
   * satisfy "the project has me as a member" all by itself.
   */
  private predictExists(node: Node & { kind: 'exists' }, positive: boolean): Node {
    const { relation, where } = node;
    const columns = relation.keys.map(({ own }) => own);
    if (columns.length === 0) return node;
    const moves = this.moves(relation);
    const key = moves ? this.keyOf(relation) : undefined;
    if (key === null) return constant(false);
    if (columns.some((column) => this.assignmentOf(column)?.toNewRow)) return node;
    const comesBack = leadsTo(where, (table) => this.isOwn(table));
    if (!moves && !comesBack) return node;
    // Where the row could be its own witness, its new values are put to the rows as they stand.
    const valueOf = (column: Column): Value | null | undefined =>
      moves ? this.resultOf(column) : this.keeps(column) ? undefined : this.valueOf(column);
    const asked = comesBack ? withOuterValues(where, valueOf) : where;
    const isOpen = comesBack && outerPaths(asked).some((path) => moves || this.changes(path));
    if (isOpen || (moves && !key)) this.hasUnaskedParent = true;
    if (!key && (moves || isOpen)) return node;
    const parent = key
      ? askTarget(
          relation.target,
          relation.keys.map(({ referenced }) => referenced),
          key,
          and(liveRow(relation), withoutOuter(asked, positive)),
          true,
        )
      : before(exists(relation, asked));
    // A parent that was found is locked. One that was not may yet match, by collation or by a race.
    if (!positive) return or(parent, node);
    return outerPaths(where).length > 0 || this.readsWrittenRows(node) ? and(parent, node) : parent;
  }

  /** Column against column, and custom predicates. */
  private predictFromValues(node: Node): Node {
    const paths = pathsOf(node);
    if (node.kind === 'sql' || paths.some(({ hops }) => hops.length > 0)) return node;
    const record = {};
    const { original } = this.change;
    for (const { column } of paths) {
      const value = this.valueOf(column);
      if (value !== undefined) column.write(record, value === null ? null : column.uncast(value));
    }
    const answer = compile(node)(record);
    if (answer !== undefined) return constant(answer);
    if (node.kind !== 'columns' || original || node.left.column.type !== node.right.column.type)
      return node;
    // One side is a literal now, and the other stays as it is.
    const value = this.valueOf(node.right.column);
    const { column } = node.left;
    const fits =
      value !== undefined && value !== null && this.keeps(column) && column.type !== 'enum';
    return fits ? before({ kind: 'compare', column, op: node.op, value }) : node;
  }
}
