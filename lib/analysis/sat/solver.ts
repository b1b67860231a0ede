import { Budget } from './budget.js';
import { YES, type Circuit, type Literal, type Model } from './circuit.js';
import { VariableOrder } from './variable-order.js';

/** Its first two literals are watched. In the reason for a literal, that literal comes first. */
type Clause = Literal[];

const FIRST_RESTART = 100;
const RESTART_GROWTH = 1.2;
const FIRST_CLEAN_UP = 2000;

function slotOf(literal: Literal): number {
  return literal > 0 ? 2 * literal : 1 - 2 * literal;
}

/**
 * A conflict-driven SAT solver for one circuit. It is here because it counts its steps: the
 * solvers on npm can only be stopped by a clock.
 */
export class Solver {
  /** By variable: 1 for true, -1 for false, 0 while open. */
  private readonly values: Int8Array;
  private readonly lastValues: Int8Array;
  private readonly levels: Int32Array;
  private readonly reasons: (Clause | undefined)[];
  private readonly watchers: Clause[][];
  private readonly order: VariableOrder;
  /** The true literals in the order of their assignment, and where each decision stands in it. */
  private readonly trail: Literal[] = [];
  private readonly decisions: number[] = [];
  private propagated = 0;
  private learnt: Clause[] = [];
  private maxLearnt = FIRST_CLEAN_UP;
  private unsatisfiable = false;

  constructor(
    { variables, clauses }: Circuit,
    private readonly budget = new Budget(),
  ) {
    this.values = new Int8Array(variables + 1);
    this.lastValues = new Int8Array(variables + 1).fill(-1);
    this.levels = new Int32Array(variables + 1);
    this.reasons = new Array<Clause | undefined>(variables + 1);
    this.watchers = Array.from({ length: 2 * variables + 2 }, (): Clause[] => []);
    this.order = new VariableOrder(variables);
    this.assign(YES);
    for (const literals of clauses) {
      const clause = [...new Set(literals)];
      if (clause.length > 1) this.watch(clause);
      else if (clause.length === 0 || this.valueOf(clause[0]) < 0) this.unsatisfiable = true;
      else if (this.valueOf(clause[0]) === 0) this.assign(clause[0]);
    }
  }

  /** A solution in which `assumed` holds, if there is one. Throws `OverBudget`, and is then spent. */
  solve(assumed: Literal = YES): Model | undefined {
    this.undoTo(0);
    let [conflicts, patience] = [0, FIRST_RESTART];
    while (!this.unsatisfiable) {
      const conflict = this.propagate();
      if (conflict) {
        this.learnFrom(conflict);
        conflicts++;
      } else if (conflicts > patience) {
        [conflicts, patience] = [0, patience * RESTART_GROWTH];
        this.restart();
      } else if (this.valueOf(assumed) < 0) return undefined;
      else {
        const next = this.valueOf(assumed) === 0 ? assumed : this.choose();
        if (next === undefined) return this.model();
        this.decisions.push(this.trail.length);
        this.assign(next);
      }
    }
    return undefined;
  }

  private valueOf(literal: Literal): number {
    return literal > 0 ? this.values[literal] : -this.values[-literal];
  }

  private model(): Model {
    const values = this.values.slice();
    return (literal) => values[Math.abs(literal)] > 0 === literal > 0;
  }

  private assign(literal: Literal, reason?: Clause): void {
    const variable = Math.abs(literal);
    this.values[variable] = Math.sign(literal);
    this.levels[variable] = this.decisions.length;
    this.reasons[variable] = reason;
    this.trail.push(literal);
  }

  private watch(clause: Clause): void {
    this.watchers[slotOf(clause[0])].push(clause);
    this.watchers[slotOf(clause[1])].push(clause);
  }

  private choose(): Literal | undefined {
    let variable = this.order.take();
    while (variable !== undefined && this.values[variable] !== 0) variable = this.order.take();
    return variable && variable * this.lastValues[variable];
  }

  private undoTo(level: number): void {
    if (this.decisions.length <= level) return;
    for (const literal of this.trail.splice(this.decisions[level])) {
      const variable = Math.abs(literal);
      this.lastValues[variable] = this.values[variable];
      this.values[variable] = 0;
      this.order.add(variable);
    }
    this.decisions.length = level;
    this.propagated = this.trail.length;
  }

  /** Assigns what the clauses force. Gives a clause that has become false, if one has. */
  private propagate(): Clause | undefined {
    let conflict: Clause | undefined;
    let steps = 0;
    while (!conflict && this.propagated < this.trail.length) {
      const falsified = -this.trail[this.propagated++];
      const watching = this.watchers[slotOf(falsified)];
      let kept = 0;
      steps += 4 + watching.length;
      for (const clause of watching) {
        if (clause[0] === falsified) {
          clause[0] = clause[1];
          clause[1] = falsified;
        }
        if (!conflict && this.valueOf(clause[0]) <= 0) {
          let other = 2;
          while (other < clause.length && this.valueOf(clause[other]) < 0) other++;
          steps += other >> 2;
          if (other < clause.length) {
            clause[1] = clause[other];
            clause[other] = falsified;
            this.watchers[slotOf(clause[1])].push(clause);
            continue;
          }
          if (this.valueOf(clause[0]) < 0) conflict = clause;
          else this.assign(clause[0], clause);
        }
        watching[kept++] = clause;
      }
      if (kept < watching.length) watching.length = kept;
    }
    this.budget.spend(steps);
    return conflict;
  }

  /** Resolves a conflict until one literal of the last decision is left, and jumps back to force it. */
  private learnFrom(conflict: Clause): void {
    const { levels, trail, reasons } = this;
    const level = this.decisions.length;
    if (level === 0) return void (this.unsatisfiable = true);
    const seen = new Set<number>();
    const earlier: Literal[] = [];
    let [open, at, steps] = [0, trail.length, 0];
    for (let clause = conflict; ; clause = reasons[Math.abs(trail[at])]!) {
      steps += 2 * clause.length;
      for (const literal of clause) {
        const variable = Math.abs(literal);
        if (seen.has(variable) || levels[variable] === 0) continue;
        seen.add(variable);
        this.order.bump(variable);
        if (levels[variable] === level) open++;
        else earlier.push(literal);
      }
      do at--;
      while (!seen.has(Math.abs(trail[at])));
      if (--open === 0) break;
    }
    const isImplied = (literal: Literal): boolean =>
      reasons[Math.abs(literal)]?.every(
        (cause) => seen.has(Math.abs(cause)) || levels[Math.abs(cause)] === 0,
      ) === true;
    const rest = earlier
      .filter((literal) => !isImplied(literal))
      .sort((a, b) => levels[Math.abs(b)] - levels[Math.abs(a)]);
    const learnt = [-trail[at], ...rest];
    this.undoTo(rest.length > 0 ? levels[Math.abs(rest[0])] : 0);
    if (rest.length > 0) {
      this.watch(learnt);
      this.learnt.push(learnt);
    }
    this.assign(learnt[0], learnt);
    this.order.decay();
    this.budget.spend(steps + 8 * earlier.length);
  }

  /** Starts the search over, and forgets the longer half of what was learnt once that is much. */
  private restart(): void {
    this.undoTo(0);
    if (this.learnt.length < this.maxLearnt) return;
    this.maxLearnt *= RESTART_GROWTH;
    this.learnt.sort((a, b) => a.length - b.length);
    const forgotten = new Set(this.learnt.splice(this.learnt.length >> 1));
    this.watchers.forEach((clauses, slot) => {
      this.watchers[slot] = clauses.filter((clause) => !forgotten.has(clause));
    });
  }
}
