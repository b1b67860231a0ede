const DECAY = 0.95;
const MAX_ACTIVITY = 1e100;

/** A heap of variables, with those that took part in recent conflicts on top. */
export class VariableOrder {
  private readonly heap: number[] = [];
  /** -1 for a variable that is not in the heap. */
  private readonly positions: Int32Array;
  private readonly activity: Float64Array;
  private increment = 1;

  constructor(variables: number) {
    this.positions = new Int32Array(variables + 1).fill(-1);
    this.activity = new Float64Array(variables + 1);
    for (let variable = 1; variable <= variables; variable++) this.add(variable);
  }

  add(variable: number): void {
    if (this.positions[variable] < 0) this.raise(variable, this.heap.length);
  }

  bump(variable: number): void {
    this.activity[variable] += this.increment;
    if (this.positions[variable] >= 0) this.raise(variable, this.positions[variable]);
  }

  /** Makes later bumps count for more than earlier ones. */
  decay(): void {
    if ((this.increment /= DECAY) < MAX_ACTIVITY) return;
    this.activity.forEach((value, variable) => (this.activity[variable] = value / MAX_ACTIVITY));
    this.increment /= MAX_ACTIVITY;
  }

  take(): number | undefined {
    const { heap } = this;
    const [top, last] = [heap.at(0), heap.pop()];
    if (top === undefined || last === undefined) return undefined;
    this.positions[top] = -1;
    if (heap.length === 0) return top;
    let at = 0;
    for (let child = 1; child < heap.length; at = child, child = 2 * at + 1) {
      if (child + 1 < heap.length && this.precedes(heap[child + 1], heap[child])) child++;
      if (!this.precedes(heap[child], last)) break;
      this.place(heap[child], at);
    }
    this.place(last, at);
    return top;
  }

  private precedes(a: number, b: number): boolean {
    const { activity } = this;
    return activity[a] === activity[b] ? a < b : activity[a] > activity[b];
  }

  private raise(variable: number, from: number): void {
    let at = from;
    for (; at > 0 && this.precedes(variable, this.heap[(at - 1) >> 1]); at = (at - 1) >> 1)
      this.place(this.heap[(at - 1) >> 1], at);
    this.place(variable, at);
  }

  private place(variable: number, at: number): void {
    this.heap[at] = variable;
    this.positions[variable] = at;
  }
}
