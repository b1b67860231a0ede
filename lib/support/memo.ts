import { BoundedCache } from './bounded-cache.js';

interface Kept<Value> {
  readonly inputs: readonly unknown[];
  readonly value: Value;
  readonly weight: number;
}

const VALUES_PER_KEY = 32;

function areSame(a: readonly unknown[], b: readonly unknown[]): boolean {
  if (a.length !== b.length) return false;
  for (let index = 0; index < a.length; index++) if (a[index] !== b[index]) return false;
  return true;
}

/** Keeps the results of a pure function within a budget: by a key, and then by its other inputs. */
export class Memo<Key, Value> {
  private readonly cache: BoundedCache<readonly Kept<Value>[], Key>;

  /** `bytesOf` tells roughly how much memory a result keeps alive. */
  constructor(
    bytes: number,
    private readonly bytesOf: (key: Key, value: Value) => number,
  ) {
    this.cache = new BoundedCache(bytes, (_key, kept) =>
      kept.reduce((sum, { weight }) => sum + weight, 0),
    );
  }

  /** `inputs` are compared by identity, and must not be changed afterwards. */
  get(key: Key, inputs: readonly unknown[], make: () => Value): Value {
    const known = this.cache.get(key) ?? [];
    for (let index = 0; index < known.length; index++)
      if (areSame(known[index].inputs, inputs)) return known[index].value;
    const value = make();
    const weight = 200 + 8 * inputs.length + this.bytesOf(key, value);
    this.cache.set(key, [{ inputs, value, weight }, ...known].slice(0, VALUES_PER_KEY));
    return value;
  }
}
