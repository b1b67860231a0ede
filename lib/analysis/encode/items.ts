import type { Column, Value } from '../../condition/schema.js';
import { getOrCreate } from '../../support/objects.js';
import type { Literal, Model } from '../sat/circuit.js';
import { heldValue } from './casts.js';
import type { Problem } from './problem.js';
import { Scalar } from './scalars.js';

/** The items of a list in one cell. All that is known of it is whether it has those that are asked for. */
export class Items {
  private readonly asked = new Map<Value | Scalar, Literal>();

  constructor(
    private readonly problem: Problem,
    private readonly item: Column,
  ) {}

  has(value: Value | Scalar): Literal {
    return getOrCreate(this.asked, value, () => {
      const { circuit } = this.problem;
      const atom = circuit.variable();
      circuit.spend(this.asked.size);
      for (const [other, otherAtom] of this.asked) {
        const equal =
          value instanceof Scalar
            ? this.equal(value, other)
            : other instanceof Scalar && this.equal(other, value);
        if (equal) circuit.require([-equal, circuit.iff(atom, otherAtom)]);
      }
      return atom;
    });
  }

  read(model: Model): unknown[] {
    const held = [...this.asked]
      .filter(([, atom]) => model(atom))
      .map(([value]) => heldValue(this.item, value instanceof Scalar ? value.read(model) : value));
    return [...new Set(held)];
  }

  private equal(scalar: Scalar, other: Value | Scalar): Literal {
    const { scalars } = this.problem;
    return other instanceof Scalar
      ? scalars.relate(scalar, 'eq', other)
      : scalars.compare(scalar, 'eq', other);
  }
}
