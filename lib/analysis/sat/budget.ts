/** Ends work that has grown past its budget. */
export class OverBudget extends Error {}

/**
 * An amount of work, in steps of about one clause visited. It never looks at a clock, so the load
 * on the machine cannot change an answer.
 */
export class Budget {
  /** What is spent here is also spent of `outer`. */
  constructor(
    private left = Infinity,
    private readonly outer?: Budget,
  ) {}

  get isSpent(): boolean {
    return this.left < 0 || this.outer?.isSpent === true;
  }

  /** Charges for work, and throws `OverBudget` if that was too much. */
  spend(steps: number): void {
    this.left -= steps;
    this.outer?.spend(steps);
    if (this.left < 0) throw new OverBudget();
  }
}
