import { configError } from '../support/errors.js';
import { Problems } from '../support/problems.js';
import { expression } from './expressions.js';
import type { Expression, Reference, Syntax } from './syntax.js';
import type { PredicateRule } from './tree.js';
import type { Condition } from './where.js';

/** How the rows of one condition relate to those of another. */
export type SetRelation = 'equivalent' | 'subset' | 'superset' | 'disjoint' | 'unknown';

/** A formula that the boolean toolkit built. */
export interface Connective<Variable> extends Syntax<'formula'> {
  /** How the operands are joined. */
  readonly operator: 'and' | 'or' | 'not' | 'atMostOne';
  /** What is joined. */
  readonly operands: readonly Formula<Variable>[];
}

/** A constant, a variable (a string, a number or an object), or formulas joined by the toolkit. */
export type Formula<Variable = string> = boolean | Variable | Connective<Variable>;

/** The arguments of one use of a predicate: for each, a value or a reference. */
export type PredicateArguments<Values extends unknown[] = unknown[]> = {
  [Index in keyof Values]: Values[Index] | Reference;
};

/** An argument as `toSql` gets it. Put it in an `sql` template or in a string. */
export interface PredicateOperand {
  /** The SQL for a column, or the placeholder of a bound value. */
  toString(): string;
}

/** What `toSql` gets after the operands. */
export interface PredicateTarget {
  /** The kind of database that will run the statement. */
  readonly dialect: 'postgres' | 'mysql' | 'sqlite';
}

/** What `definePredicate` takes. The solver trusts the hints, so a wrong one makes a wrong proof. */
export interface PredicateDefinition<Values extends unknown[] = unknown[]> {
  /** Shown in explanations. */
  readonly name: string;
  /** Decides in memory. No value is null: a NULL column is false, a missing reference unknown. */
  readonly evaluate: (...values: Values) => boolean;
  /** Says the same in SQL. */
  readonly toSql: NoInfer<
    (
      ...operands: [...{ [Index in keyof Values]: PredicateOperand }, PredicateTarget]
    ) => Expression | string
  >;
  /** Hint: how two uses on the same columns relate. `'subset'` says that `a` implies `b`. */
  readonly compare?: (
    a: NoInfer<PredicateArguments<Values>>,
    b: NoInfer<PredicateArguments<Values>>,
  ) => SetRelation | undefined;
  /** Hint: what is always true of all the uses on the same columns. Each use is a variable. */
  readonly bulkCompare?: (
    uses: readonly NoInfer<PredicateArguments<Values>>[],
  ) => Formula<object> | readonly Formula<object>[];
  /** Hint: a condition that is equivalent to one use, if there is one. */
  readonly simplify?: NoInfer<(...args: PredicateArguments<Values>) => Condition | undefined>;
}

const REQUIRED = ['evaluate', 'toSql'] as const;
const HINTS = ['compare', 'bulkCompare', 'simplify'] as const;

/**
 * Adds an operator that works in memory, in SQL and in the solver. The result builds a condition,
 * as in `within(field('area'), actor('region'))`, and needs no registration.
 */
export function definePredicate<Values extends unknown[]>(
  definition: PredicateDefinition<Values>,
): (...args: PredicateArguments<Values>) => Expression {
  const problems = new Problems().at('definePredicate');
  if (problems.checkOptions(definition, ['name', ...REQUIRED, ...HINTS])) {
    if (typeof definition.name !== 'string' || definition.name === '') {
      problems.add('name is missing. Give the name that explanations should show.');
    }
    for (const key of [...REQUIRED, ...HINTS.filter((hint) => definition[hint] !== undefined)]) {
      if (typeof definition[key] !== 'function') problems.add(`${key} must be a function.`);
    }
  }
  if (problems.list.length > 0) throw configError(problems.list);
  const rule = definition as unknown as PredicateRule;
  return (...values) => expression({ form: 'predicate', rule, values });
}
