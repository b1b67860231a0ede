import { Budget } from './budget.js';

/** A variable's number, negative for its negation. */
export type Literal = number;

/** The truth of each literal in one solution. */
export type Model = (literal: Literal) => boolean;

export const YES: Literal = 1;
export const NO: Literal = -1;

export function literalOf(value: boolean): Literal {
  return value ? YES : NO;
}

/** What writing a literal or visiting a node costs, in a budget's steps. */
export const ENCODING_STEPS = 32;

/** Builds clauses in linear size: each distinct gate gets one variable, and constants fold. */
export class Circuit {
  /** None of them mentions `YES` or `NO`. */
  readonly clauses: Literal[][] = [];
  variables = 1;
  /** Set once a clause is plainly false, which needs no solver. */
  contradictory = false;
  private readonly gates = new Map<string, Literal>();

  constructor(private readonly budget = new Budget()) {}

  /** Charges for work that is about to be done. */
  spend(steps: number): void {
    this.budget.spend(steps * ENCODING_STEPS);
  }

  variable(): Literal {
    return ++this.variables;
  }

  /** Demands that one of the literals holds. */
  require(literals: readonly Literal[]): void {
    this.spend(literals.length);
    if (literals.includes(YES)) return;
    const clause = literals.filter((literal) => literal !== NO);
    if (clause.length === 0) this.contradictory = true;
    this.clauses.push(clause);
  }

  /** Demands that two literals agree. */
  equate(a: Literal, b: Literal): void {
    this.require([-a, b]);
    this.require([a, -b]);
  }

  and(literals: readonly Literal[]): Literal {
    if (literals.includes(NO)) return NO;
    if (literals.length === 1) return literals[0];
    const inputs = new Set(literals);
    inputs.delete(YES);
    for (const input of inputs) if (inputs.has(-input)) return NO;
    const sorted = [...inputs].sort((a, b) => a - b);
    if (sorted.length < 2) return sorted[0] ?? YES;
    const key = sorted.join();
    let gate = this.gates.get(key);
    if (gate === undefined) {
      this.gates.set(key, (gate = this.variable()));
      for (const input of sorted) this.require([-gate, input]);
      this.require([gate, ...sorted.map((input) => -input)]);
    }
    return gate;
  }

  or(literals: readonly Literal[]): Literal {
    return -this.and(literals.map((literal) => -literal));
  }

  choose(test: Literal, then: Literal, otherwise: Literal): Literal {
    if (then === otherwise) return then;
    return this.or([this.and([test, then]), this.and([-test, otherwise])]);
  }

  iff(a: Literal, b: Literal): Literal {
    return this.choose(a, b, -b);
  }

  atMostOne(literals: readonly Literal[]): Literal {
    let seen = NO;
    const clashes = literals.map((literal) => {
      const clash = this.and([seen, literal]);
      seen = this.or([seen, literal]);
      return clash;
    });
    return -this.or(clashes);
  }

  /** A choice of one among `size`, as `size + 1` literals: number `i` says "at least `i`". */
  ladder(size: number): Literal[] {
    const rungs = [YES];
    for (let index = 1; index < size; index++) {
      rungs.push(this.variable());
      this.require([-rungs[index], rungs[index - 1]]);
    }
    return [...rungs, NO];
  }
}
