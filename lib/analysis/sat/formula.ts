import type { Connective, Formula } from '../../condition/predicate.js';
import { brand, syntaxOf } from '../../condition/syntax.js';
import { configError } from '../../support/errors.js';
import { getOrCreate } from '../../support/objects.js';
import { Circuit, literalOf, type Literal } from './circuit.js';
import { Solver } from './solver.js';

/** A formula in conjunctive normal form, numbered as in DIMACS. */
export interface Cnf<Variable = string> {
  /** Each holds if one of its literals does. A negative number is a negated variable. */
  readonly clauses: number[][];
  /** The number of each of the formula's variables. Any other number stands for a subformula. */
  readonly variables: Map<Variable, number>;
}

/** The variables of a formula of this type. Strings are widened, so that formulas mix freely. */
export type VariableOf<F> =
  F extends Connective<infer Variable>
    ? Variable
    : F extends boolean
      ? never
      : F extends string
        ? string
        : F extends number
          ? number
          : F;

type Joined<Operands extends unknown[]> = Connective<VariableOf<Operands[number]>>;

function join<Variable>(
  operator: Connective<Variable>['operator'],
  operands: readonly unknown[],
): Connective<Variable> {
  if (operands.some((operand) => operand === undefined || operand === null)) {
    throw configError(
      'A formula holds null or undefined. Give a variable, a boolean or a formula.',
    );
  }
  return brand('formula', { operator, operands: operands as Formula<Variable>[] });
}

/** All of the operands hold; true if there are none. */
export function and<Operands extends unknown[]>(...operands: Operands): Joined<Operands> {
  return join('and', operands);
}

/** At least one of the operands holds. */
export function or<Operands extends unknown[]>(...operands: Operands): Joined<Operands> {
  return join('or', operands);
}

/** The operand does not hold. */
export function not<Operand>(operand: Operand): Joined<[Operand]> {
  return join('not', [operand]);
}

/** If `premise` holds, so does `conclusion`. */
export function implies<A, B>(premise: A, conclusion: B): Joined<[A, B]> {
  return join('or', [not(premise), conclusion]);
}

/** At most one of the operands holds. */
export function mutuallyExclusive<Operands extends unknown[]>(
  ...operands: Operands
): Joined<Operands> {
  return join('atMostOne', operands);
}

/** Either all of the operands hold, or none does. */
export function mutuallyInclusive<Operands extends unknown[]>(
  ...operands: Operands
): Joined<Operands> {
  return join('or', [join('and', operands), not(join('or', operands))]);
}

/** One of the operands holds, and no other. */
export function exactlyOne<Operands extends unknown[]>(...operands: Operands): Joined<Operands> {
  return join('and', [join('or', operands), join('atMostOne', operands)]);
}

function isConnective(formula: unknown): formula is Connective<unknown> {
  return syntaxOf(formula) === 'formula';
}

/** Adds a formula to a circuit. It keeps its own stack, as a formula built in a loop is deep. */
export function wire(
  circuit: Circuit,
  formula: unknown,
  variable: (name: unknown) => Literal,
): Literal {
  const wired = new Map<unknown, Literal>();
  const stack = [formula];
  while (stack.length > 0) {
    const top = stack.at(-1);
    if (wired.has(top)) stack.pop();
    else if (!isConnective(top)) {
      wired.set(top, typeof top === 'boolean' ? literalOf(top) : variable(top));
    } else if (top.operands.every((operand) => wired.has(operand))) {
      const inputs = top.operands.map((operand) => wired.get(operand)!);
      wired.set(top, top.operator === 'not' ? -inputs[0] : circuit[top.operator](inputs));
    } else for (const operand of top.operands.toReversed()) stack.push(operand);
  }
  return wired.get(formula)!;
}

function circuitOf<F>(formula: F): [Circuit, Map<VariableOf<F>, Literal>] {
  const circuit = new Circuit();
  const variables = new Map<unknown, Literal>();
  const named = (name: unknown): Literal => getOrCreate(variables, name, () => circuit.variable());
  circuit.require([wire(circuit, and(formula), named)]);
  return [circuit, variables as Map<VariableOf<F>, Literal>];
}

/** Clauses, linear in the size of the formula, that have a solution exactly where it holds. */
export function toCnf<F>(formula: F): Cnf<VariableOf<F>> {
  const [circuit, variables] = circuitOf(formula);
  // The circuit keeps number 1 for its constant.
  const renumber = (literal: Literal): number => literal - Math.sign(literal);
  return {
    clauses: circuit.clauses.map((clause) => clause.map(renumber)),
    variables: new Map([...variables].map(([name, literal]) => [name, renumber(literal)])),
  };
}

/** A value for each variable that makes the formula true, or `undefined` if there is none. */
export function solve<F>(formula: F): Promise<Map<VariableOf<F>, boolean> | undefined> {
  return new Promise((resolve) => {
    const [circuit, variables] = circuitOf(formula);
    const model = new Solver(circuit).solve();
    resolve(model && new Map([...variables].map(([name, literal]) => [name, model(literal)])));
  });
}
