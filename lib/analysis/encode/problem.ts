import { getOrCreate } from '../../support/objects.js';
import type { Budget } from '../sat/budget.js';
import { Circuit, type Literal } from '../sat/circuit.js';
import { Scalars } from './scalars.js';

/** What makes a solution a good example, most needed first. No proof relies on any of it. */
const WISHES = ['storable', 'concrete', 'current', 'natural'] as const;

/** A three-valued answer: unknown is neither. */
export interface Truth {
  readonly yes: Literal;
  readonly no: Literal;
}

/** What the parts of one encoding share. */
export class Problem {
  readonly circuit: Circuit;
  readonly scalars: Scalars;
  private readonly wishes = new Map<string, Literal[]>();
  private readonly flags = new Map<string, Literal>();
  private readonly postponed: (() => void)[] = [];

  constructor(budget: Budget) {
    this.circuit = new Circuit(budget);
    this.scalars = new Scalars(this.circuit);
  }

  /** The variable with this name. */
  flag(name: string): Literal {
    return getOrCreate(this.flags, name, () => this.circuit.variable());
  }

  /** A question about which nothing is known, except that it has one answer. */
  opaque(name: string): Truth {
    const [known, value] = [this.flag(`known ${name}`), this.flag(`value ${name}`)];
    return { yes: this.circuit.and([known, value]), no: this.circuit.and([known, -value]) };
  }

  wish(kind: (typeof WISHES)[number], literal: Literal): void {
    getOrCreate(this.wishes, kind, (): Literal[] => []).push(literal);
  }

  /** Puts off work that needs all the conditions to have been seen. It may put off more. */
  later(work: () => void): void {
    this.postponed.push(work);
  }

  catchUp(): void {
    for (const work of this.postponed) work();
    this.postponed.length = 0;
  }

  /** Ends the encoding. Gives literals to assume, from all the wishes down to the first. */
  close(): Literal[] {
    for (const literal of this.scalars.close()) this.wish('concrete', literal);
    const levels = WISHES.map((kind) => this.circuit.and(this.wishes.get(kind) ?? []));
    return levels.map((_, index) => this.circuit.and(levels.slice(0, levels.length - index)));
  }
}
