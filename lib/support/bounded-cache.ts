/**
 * A cache of at most twice `budget` in weight. It keeps two generations instead of a recency
 * list, so that a hit is a single lookup and whatever was used lately survives.
 */
export class BoundedCache<V, K = string> {
  private young = new Map<K, V>();
  private old = new Map<K, V>();
  private weight = 0;

  constructor(
    private readonly budget: number,
    private readonly weigh: (key: K, value: V) => number = () => 1,
  ) {}

  get(key: K): V | undefined {
    const hit = this.young.get(key);
    if (hit !== undefined) return hit;
    const aged = this.old.get(key);
    if (aged !== undefined) this.set(key, aged);
    return aged;
  }

  set(key: K, value: V): void {
    const weight = this.weigh(key, value);
    if (weight > this.budget) return;
    if (this.weight + weight > this.budget) {
      this.old = this.young;
      this.young = new Map();
      this.weight = 0;
    }
    this.young.set(key, value);
    this.weight += weight;
  }
}
