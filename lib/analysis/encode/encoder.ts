import type { Budget } from '../sat/budget.js';
import { isSelfContained } from '../../access/decision/check-record.js';
import { takesList } from '../../condition/compare.js';
import { printCondition } from '../../condition/print-condition.js';
import type { Relation, Table } from '../../condition/schema.js';
import { constant, not, type ColumnPath, type Node, type NodeOf } from '../../condition/tree.js';
import { contains, pathsOf, rewrite } from '../../condition/walk.js';
import { getOrCreate } from '../../support/objects.js';
import type { ConditionReader } from '../condition-reader.js';
import { askedIn } from '../open-questions.js';
import type { Claim, ConditionOwner } from '../condition-owner.js';
import { literalOf, NO, type Literal } from '../sat/circuit.js';
import { familyOf } from './domains.js';
import { OpaqueParts } from './opaque.js';
import { Problem, type Truth } from './problem.js';
import { References, type Known } from './references.js';
import { Row } from './rows.js';
import { Situation } from './situation.js';

/** Where in a condition the encoder is. */
export interface Place {
  readonly row: Row;
  readonly table: Table;
  readonly owner: ConditionOwner;
  /** How many hints were followed to get here. */
  readonly hinted: number;
}

export interface EncoderOptions {
  /** The row's table, in each of the schemas that are compared. */
  readonly tables: readonly Table[];
  readonly reader: ConditionReader;
  readonly known: Known;
  readonly budget: Budget;
  /** A longer list of values is only sketched. */
  readonly longestList: number;
}

const STRUCTURE = ['const', 'and', 'or', 'not', 'before', 'strict', 'test', 'unknown', 'fact'];
const ANSWERED_EARLY = ['role', 'actorPresent', 'action', 'actionType', 'accessingFrom'];

/** The paths whose change can give a row other related rows. */
export function linkPaths({ keys, path, table }: Relation): string[] {
  if (keys.length > 0) return keys.map(({ own }) => own.path);
  return [path, ...table.primary.map((column) => column.path)];
}

/** Turns conditions into clauses. It mirrors `bind`: unknown is false where it would allow. */
export class Encoder {
  readonly problem: Problem;
  readonly references: References;
  readonly situation: Situation;
  readonly opaque: OpaqueParts;
  readonly root: Row;
  /** The row before an update, if a claim speaks of it. `root` is then the row after. */
  readonly old?: Row;
  /** Whether some list was too long to encode in full. */
  sketched = false;
  /** By path: an update leaves another value, or other links, there. */
  readonly differences = new Map<string, Literal>();

  constructor(
    private readonly claims: readonly Claim[],
    private readonly options: EncoderOptions,
  ) {
    this.problem = new Problem(options.budget);
    this.references = new References(this.problem, options.known);
    this.situation = new Situation(this.problem);
    this.opaque = new OpaqueParts(this, options.reader);
    this.root = new Row(this.problem, options.tables);
    if (claims.some(({ node }) => contains(node, ({ kind }) => kind === 'before'))) {
      this.old = new Row(this.problem, options.tables);
    }
  }

  /** Demands the claims. Gives the wishes to try, or `undefined` if they plainly cannot hold. */
  run(): Literal[] | undefined {
    const { circuit } = this.problem;
    const demands = this.claims.map(({ node, owner, allows }) => {
      const place = { row: this.root, table: owner.resource.table, owner, hinted: 0 };
      return this.encode(node, place, true) * literalOf(allows);
    });
    if (circuit.and(demands) === NO) return undefined;
    circuit.require([circuit.and(demands)]);
    this.problem.catchUp();
    if (this.old) for (const path of this.root.cells.keys()) this.differs(path);
    this.opaque.hints.close();
    this.situation.close(this.references);
    this.references.close();
    return this.problem.close();
  }

  encode(node: Node, place: Place, positive: boolean): Literal {
    const { circuit } = this.problem;
    circuit.spend(1);
    switch (node.kind) {
      case 'const':
        return literalOf(node.value);
      case 'and':
      case 'or':
        return circuit[node.kind](node.items.map((item) => this.encode(item, place, positive)));
      case 'not':
        return -this.encode(node.item, place, !positive);
      case 'unknown':
        return literalOf(!positive);
      case 'before':
        return this.encode(node.item, { ...place, row: this.old! }, positive);
      case 'strict':
        return positive ? this.strict(node.item, place) : -this.strict(not(node.item), place);
      default: {
        const here = this.leaf(node, place, positive);
        const paths = this.old && place.row === this.root ? inputsOf(node) : undefined;
        if (!paths) return here;
        // What an update leaves alone gives the answer that it gave before.
        const changed = circuit.or(paths.map((path) => this.differs(path)));
        return circuit.choose(
          changed,
          here,
          this.leaf(node, { ...place, row: this.old! }, positive),
        );
      }
    }
  }

  /** The row at the end of a path, and whether the column has a value there. */
  reach({ up, hops, column }: ColumnPath, place: Place): { row: Row; present: Literal } {
    let { row } = place;
    for (let level = 0; level < up; level++) row = row.parent!;
    const lives = hops.map((relation) => (row = row.follow(relation)).live);
    return { row, present: this.problem.circuit.and([...lives, row.cell(column).present]) };
  }

  private leaf(node: Node, place: Place, positive: boolean): Literal {
    const { circuit, scalars } = this.problem;
    const { row } = place;
    const settle = ({ yes, no }: Truth): Literal => (positive ? yes : -no);
    switch (node.kind) {
      case 'null':
        return -row.cell(node.column).present;
      case 'compare': {
        const cell = row.cell(node.column);
        const holds = scalars.compare(cell.scalar(node.column), node.op, node.value);
        return circuit.and([cell.present, holds]);
      }
      case 'in': {
        const cell = row.cell(node.column);
        const isLong = node.values.size > this.options.longestList;
        this.sketched ||= isLong;
        const scalar = cell.scalar(node.column);
        return circuit.and([
          cell.present,
          scalars[isLong ? 'sketch' : 'among'](scalar, node.values),
        ]);
      }
      case 'has': {
        const cell = row.cell(node.column);
        const items = cell.items(node.column);
        return circuit.and([
          cell.present,
          circuit.or(Array.from(node.values, (value) => items.has(value))),
        ]);
      }
      case 'columns':
        return this.columns(node, place);
      case 'exists': {
        const { relation, where } = node;
        const test = (related: Row): Literal =>
          this.encode(where, { ...place, row: related, table: relation.target }, positive);
        if (relation.many) return row.some(relation, test);
        return circuit.and([row.follow(relation).live, test(row.follow(relation))]);
      }
      case 'match':
        return settle(this.references.match(node, row.cell(node.column)));
      case 'test':
        return settle(this.references.test(node));
      case 'sql':
        return settle(this.opaque.sql(node, place));
      case 'predicate':
        return settle(this.opaque.predicate(node, place));
      default:
        return settle(this.opaque.fact((node as NodeOf<'fact'>).fact, place));
    }
  }

  private columns(node: NodeOf<'columns'>, place: Place): Literal {
    const { left, op, right } = node;
    if (familyOf(left.column.type) !== familyOf(right.column.type)) {
      return this.opaque.columns(node, place);
    }
    const [a, b] = [left, right].map((path) => {
      const { row, present } = this.reach(path, place);
      return { present, scalar: row.cell(path.column).scalar(path.column) };
    });
    const holds = this.references.relate(a.scalar, op, b.scalar);
    return this.problem.circuit.and([a.present, b.present, holds]);
  }

  /** Holds where binding alone leaves `true`. Some parts may or may not need a row. */
  private strict(item: Node, place: Place): Literal {
    const { circuit } = this.problem;
    const readsRow = (node: Node): boolean => !STRUCTURE.includes(node.kind);
    const isLate = (node: Node): boolean =>
      node.kind === 'fact' && !ANSWERED_EARLY.includes(askedIn(node.fact).type);
    const mayReadRow = (node: Node): boolean => {
      const asked = node.kind === 'fact' ? askedIn(node.fact) : undefined;
      if (asked?.type === 'custom') return Boolean(asked.slot.instance.filter);
      return readsRow(node) || asked?.type === 'scope' || asked?.type === 'otherGrant';
    };
    if (!contains(item, mayReadRow)) return this.encode(item, place, true);
    // A relation filter or a list can bind to false, and so its negation to true.
    const mayVanish = (node: Node): boolean =>
      node.kind === 'exists' || (node.kind === 'match' && takesList(node.op));
    const atBest = rewrite(item, (node, positive) => {
      if (!readsRow(node)) return undefined;
      return !positive && mayVanish(node) ? node : constant(!positive);
    });
    const holds = this.encode(atBest, place, true);
    if (!contains(atBest, (node) => readsRow(node) || isLate(node))) return holds;
    const decided = this.problem.flag(
      `strict ${place.owner.label} ${holds} ${printCondition(item)}`,
    );
    return circuit.and([holds, decided]);
  }

  /** A write may count as changing a column and still leave the same value, but not the reverse. */
  private differs(path: string): Literal {
    return getOrCreate(this.differences, path, () => {
      const { circuit, scalars } = this.problem;
      const changing = this.situation.changing(path);
      const columns = this.root.tables.flatMap((table) => table.columns.get(path) ?? []);
      const same = columns.map((column) => {
        const [now, was] = [this.root.cell(column), this.old!.cell(column)];
        const equal =
          column.type === 'opaque'
            ? -changing
            : scalars.relate(now.scalar(column), 'eq', was.scalar(column));
        return circuit.choose(now.present, circuit.and([was.present, equal]), -was.present);
      });
      const differs = columns.length > 0 ? -circuit.and(same) : changing;
      circuit.require([-differs, changing]);
      return differs;
    });
  }
}

/** For a part that the solver cannot follow through an update: the paths that it depends on. */
function inputsOf(node: Node): string[] | undefined {
  if (node.kind === 'exists') {
    return isSelfContained(node.where) ? linkPaths(node.relation) : undefined;
  }
  const isLoose = 'op' in node && (node.op === 'contains' || node.op === 'endsWith');
  const isOfList = 'column' in node && node.column.list !== undefined && node.kind !== 'null';
  if (
    node.kind !== 'predicate' &&
    node.kind !== 'columns' &&
    !isOfList &&
    !(isLoose && 'column' in node)
  )
    return undefined;
  return pathsOf(node).flatMap(({ hops, column }) => (hops[0] ? linkPaths(hops[0]) : column.path));
}
