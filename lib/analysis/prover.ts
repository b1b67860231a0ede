import type { Table } from '../condition/schema.js';
import { isFalse, isTrue } from '../condition/tree.js';
import type { Attributes } from '../policy/check.js';
import type { Registry } from '../resource/registry.js';
import { ConditionReader } from './condition-reader.js';
import { confirms, variations } from './confirm.js';
import { Encoder } from './encode/encoder.js';
import type { Known } from './encode/references.js';
import { WitnessReader, type Witness } from './encode/witness.js';
import type { Counterexample } from './counterexample.js';
import type { Claim } from './condition-owner.js';
import { Budget, OverBudget } from './sat/budget.js';
import { ENCODING_STEPS, type Literal, type Model } from './sat/circuit.js';
import { Solver } from './sat/solver.js';

// In a budget's steps, for one question.
const ENCODING_BUDGET = 150_000 * ENCODING_STEPS;
const SEARCH_BUDGET = 15_000_000;
const SET_UP_STEPS = 2000;
// Longer lists are sketched. A holder of many shares is mostly asked about one, which a sketch
// settles, so the second limit is tried only if the first leaves doubt.
const LIST_LIMITS = [32, 4000];

/** `found` is false for a proof that there is no such case, and true for a confirmed one. */
export interface Outcome {
  readonly found: boolean | 'maybe';
  /** With `'maybe'`, the solver's best try, which the evaluator could not confirm. */
  readonly example?: Counterexample;
}

export interface SearchOptions {
  readonly known?: Known;
  /** A real row, which makes a better example than a made-up one. */
  readonly record?: object;
  /** Shared by several questions. Once it is spent, the answer is `'maybe'`. */
  readonly budget?: Budget;
  /** Whether only a proof is of use. */
  readonly proofOnly?: boolean;
}

const NONE: Outcome = { found: false };
const UNSURE: Outcome = { found: 'maybe' };

/** Looks for a row and a request of which some claims all hold. */
export class Prover {
  readonly reader: ConditionReader;

  constructor(readonly registry: Registry) {
    this.reader = new ConditionReader(registry);
  }

  find(claims: readonly Claim[], options: SearchOptions = {}): Outcome {
    if (claims.some(({ node, allows }) => (allows ? isFalse(node) : isTrue(node)))) return NONE;
    const tables = [...new Set<Table>(claims.map(({ owner }) => owner.resource.table))];
    const { known = {} } = options;
    let outcome = UNSURE;
    try {
      for (const longestList of LIST_LIMITS) {
        const budget = new Budget(ENCODING_BUDGET, options.budget);
        budget.spend(SET_UP_STEPS);
        const settings = { tables, reader: this.reader, known, budget, longestList };
        const encoder = new Encoder(claims, settings);
        outcome = this.search(encoder, claims, options);
        if (outcome.found !== 'maybe' || !encoder.sketched) break;
      }
    } catch (error) {
      if (!(error instanceof OverBudget)) throw error;
    }
    return outcome;
  }

  /** Whether the claims provably cannot hold together. */
  refutes(claims: readonly Claim[]): boolean {
    return this.find(claims, { proofOnly: true }).found === false;
  }

  private search(encoder: Encoder, claims: readonly Claim[], options: SearchOptions): Outcome {
    const wishes = encoder.run();
    const { circuit } = encoder.problem;
    if (!wishes || circuit.contradictory) return NONE;
    const solver = new Solver(circuit, new Budget(SEARCH_BUDGET, options.budget));
    const any = solver.solve();
    if (!any) return NONE;
    if (options.proofOnly) return UNSURE;
    let first: Witness | undefined;
    for (const model of models(solver, wishes, any)) {
      for (const witness of witnesses(encoder, model, options)) {
        first ??= witness;
        if (claims.every((claim) => confirms(this.registry, encoder, witness, claim))) {
          return { found: true, example: exampleOf(encoder, witness) };
        }
        options.budget?.spend(SET_UP_STEPS + circuit.variables * ENCODING_STEPS);
      }
    }
    return { found: 'maybe', example: exampleOf(encoder, first!) };
  }
}

/** Solutions from the one that grants the most wishes down to the one that was found first. */
function* models(solver: Solver, wishes: readonly Literal[], any: Model): Generator<Model> {
  for (const wish of new Set(wishes)) {
    if (any(wish)) break;
    const model = solver.solve(wish);
    if (model) yield model;
  }
  yield any;
}

function* witnesses(encoder: Encoder, model: Model, options: SearchOptions): Generator<Witness> {
  for (const overrides of variations(encoder)) {
    const witness = new WitnessReader(encoder, model, overrides).read(options.known ?? {});
    if (options.record && !witness.updated) yield { ...witness, record: options.record };
    yield witness;
  }
}

function exampleOf({ references }: Encoder, witness: Witness): Counterexample {
  const { actor, tenant, context, args, now } = witness.bindings;
  const optional = {
    tenant,
    context,
    args,
    now: references.symbols.has('now') ? now : undefined,
    after: witness.updated,
  };
  return {
    record: witness.record,
    actor: actor as Attributes | undefined,
    ...Object.fromEntries(Object.entries(optional).filter(([, value]) => value !== undefined)),
  };
}

/** The strongest of some outcomes. It stops at the first that is confirmed. */
export function strongest<T extends Outcome>(outcomes: Iterable<T>): T | Outcome {
  let best: T | Outcome = NONE;
  for (const outcome of outcomes) {
    if (outcome.found === true) return outcome;
    if (outcome.found === 'maybe' && best === NONE) best = outcome;
  }
  return best;
}
