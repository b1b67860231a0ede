import { holds, type Comparison, type TextSearch } from '../../condition/compare.js';
import type { Value } from '../../condition/schema.js';
import { getOrCreate } from '../../support/objects.js';
import { YES, type Circuit, type Literal, type Model } from '../sat/circuit.js';
import { endOfPrefix, isFraction, pointsFor, samplesOf, toPoint, type Family } from './domains.js';

/** Values that are compared with one another, and so range over the same points. */
interface Group {
  readonly members: Scalar[];
  readonly constants: Set<Value>;
  ordered: boolean;
  points: Value[];
}

/** A search for text that need not stand at the start, which the order of values says nothing about. */
interface Search {
  readonly op: 'contains' | 'endsWith';
  readonly part: string;
  readonly atom: Literal;
}

/** One value that the solver chooses. Whether it is NULL is its owner's concern. */
export class Scalar {
  group: Group = { members: [this], constants: new Set(), ordered: false, points: [] };
  /** Whether it is a decimal that need not be an integer. */
  fractional = false;
  /** Stands for "it is an integer". */
  whole?: Literal;
  /** Number `i` says that it is at or above point `i`. */
  rungs: Literal[] = [];
  readonly equalTo = new Map<Value, Literal>();
  readonly below = new Map<Value, Literal>();
  readonly atMost = new Map<Scalar, Literal>();
  readonly sketched = new Map<ReadonlySet<Value>, Literal>();
  readonly searches = new Map<string, Search>();
  readonly prefixes = new Map<string, Literal>();

  constructor(readonly family: Family) {}

  read(model: Model): Value {
    return this.group.points[this.rungs.findLastIndex(model)];
  }
}

/**
 * Hands out a variable for each comparison, then relates all those on one value at once, through
 * its position among the constants. That is linear where comparing them in pairs is quadratic.
 */
export class Scalars {
  private readonly all: Scalar[] = [];

  constructor(private readonly circuit: Circuit) {}

  create(family: Family): Scalar {
    this.all.push(new Scalar(family));
    return this.all.at(-1)!;
  }

  compare(scalar: Scalar, op: Comparison, value: Value): Literal {
    const point = toPoint(scalar.family, value);
    if (op === 'eq') return this.atom(scalar, scalar.equalTo, point);
    if (op === 'contains' || op === 'endsWith') return this.search(scalar, op, point as string);
    scalar.group.ordered = true;
    const below = this.atom(scalar, scalar.below, point);
    if (op === 'lt' || op === 'gte') return op === 'lt' ? below : -below;
    if (op === 'startsWith') {
      const end = endOfPrefix(point as string);
      const isBefore = end === undefined ? YES : this.compare(scalar, 'lt', end);
      return getOrCreate(scalar.prefixes, point as string, () =>
        this.circuit.and([-below, isBefore]),
      );
    }
    const atMost = this.circuit.or([below, this.compare(scalar, 'eq', point)]);
    return op === 'lte' ? atMost : -atMost;
  }

  among(scalar: Scalar, values: Iterable<Value>): Literal {
    return this.circuit.or(Array.from(values, (value) => this.compare(scalar, 'eq', value)));
  }

  /** As `among`, but exact only at the constants that other comparisons name, and at a few more. */
  sketch(scalar: Scalar, values: ReadonlySet<Value>): Literal {
    const [first] = values;
    for (const point of samplesOf(scalar.family, [toPoint(scalar.family, first)])) {
      scalar.group.constants.add(point);
    }
    return getOrCreate(scalar.sketched, values, () => this.circuit.variable());
  }

  relate(a: Scalar, op: Exclude<Comparison, TextSearch>, b: Scalar): Literal {
    this.merge(a.group, b.group);
    if (op === 'eq') return this.circuit.and([this.atMost(a, b), this.atMost(b, a)]);
    a.group.ordered = true;
    if (op === 'lte' || op === 'gt') return op === 'lte' ? this.atMost(a, b) : -this.atMost(a, b);
    return op === 'gte' ? this.atMost(b, a) : -this.atMost(b, a);
  }

  isWhole(scalar: Scalar): Literal {
    return (scalar.whole ??= this.circuit.variable());
  }

  /** Gives every comparison its meaning. Returns, for each sketch, "at a point where it is exact". */
  close(): Literal[] {
    const exact: Literal[] = [];
    for (const group of new Set(this.all.map((scalar) => scalar.group))) {
      const { members, constants, ordered } = group;
      for (const member of members) this.relateSearches(member);
      const count = members.length;
      const fractional = members.some((member) => member.fractional);
      this.circuit.spend((ordered ? constants.size + 1 : 1) * count ** (fractional ? 2 : 1));
      group.points = pointsFor(members[0].family, constants, { count, ordered, fractional });
      const positions = new Map(group.points.map((point, index) => [point, index]));
      for (const member of members) member.rungs = this.circuit.ladder(group.points.length);
      for (const member of members) exact.push(this.define(member, positions));
    }
    return exact;
  }

  private define(scalar: Scalar, positions: ReadonlyMap<Value, number>): Literal {
    const { circuit } = this;
    const { rungs, group } = scalar;
    const at = (point: Value): Literal => {
      const index = positions.get(point)!;
      return circuit.and([rungs[index], -rungs[index + 1]]);
    };
    for (const [point, atom] of scalar.equalTo) circuit.equate(atom, at(point));
    for (const [point, atom] of scalar.below) circuit.equate(atom, -rungs[positions.get(point)!]);
    for (const [other, atom] of scalar.atMost) {
      const keepsUp = rungs.map((rung, index) => circuit.or([-rung, other.rungs[index]]));
      circuit.equate(atom, circuit.and(keepsUp));
    }
    if (scalar.whole) {
      circuit.equate(scalar.whole, -circuit.or(group.points.filter(isFraction).map(at)));
    }
    for (const [values, atom] of scalar.sketched) {
      for (const point of group.constants) {
        circuit.require([-at(point), has(values, scalar.family, point) ? atom : -atom]);
      }
    }
    for (const { op, part, atom } of scalar.searches.values()) {
      for (const point of group.constants) {
        circuit.require([-at(point), holds('text', point, op, part) ? atom : -atom]);
      }
    }
    return scalar.sketched.size + scalar.searches.size > 0
      ? circuit.or([...group.constants].map(at))
      : YES;
  }

  /** Exact at the constants. Between them it is free, but for what one search says of another. */
  private search(scalar: Scalar, op: Search['op'], part: string): Literal {
    if (part === '') return YES;
    const create = (): Search => ({ op, part, atom: this.circuit.variable() });
    return getOrCreate(scalar.searches, `${op} ${part}`, create).atom;
  }

  private relateSearches({ searches, prefixes, group }: Scalar): void {
    const { circuit } = this;
    for (const { op, part, atom } of searches.values()) {
      circuit.spend(searches.size + prefixes.size);
      // Texts that an example can be made of.
      for (const text of ['', part, `~${part}`, `${part}~`]) group.constants.add(text);
      for (const other of searches.values()) {
        group.constants.add(other.part + part);
        const isEnd = op === 'endsWith' && other.op === 'endsWith';
        if ((isEnd || op === 'contains') && holds('text', other.part, op, part))
          circuit.require([-other.atom, atom]);
        else if (isEnd && !part.endsWith(other.part)) circuit.require([-other.atom, -atom]);
      }
      for (const [prefix, starts] of prefixes) {
        group.constants.add(prefix + part);
        if (op === 'contains' && prefix.includes(part)) circuit.require([-starts, atom]);
      }
    }
  }

  private atom(scalar: Scalar, atoms: Map<Value, Literal>, point: Value): Literal {
    this.circuit.spend(1);
    scalar.group.constants.add(point);
    return getOrCreate(atoms, point, () => this.circuit.variable());
  }

  private atMost(a: Scalar, b: Scalar): Literal {
    return a === b ? YES : getOrCreate(a.atMost, b, () => this.circuit.variable());
  }

  private merge(kept: Group, other: Group): void {
    if (kept === other) return;
    this.circuit.spend(other.members.length + other.constants.size);
    for (const constant of other.constants) kept.constants.add(constant);
    for (const member of other.members) kept.members.push(Object.assign(member, { group: kept }));
    kept.ordered ||= other.ordered;
  }
}

/** An integer column keeps as numbers or bigints what its family keeps as text. */
function has(values: ReadonlySet<Value>, family: Family, point: Value): boolean {
  if (values.has(point)) return true;
  if (family !== 'decimal' || isFraction(point)) return false;
  return values.has(Number.isSafeInteger(Number(point)) ? Number(point) : BigInt(point));
}
