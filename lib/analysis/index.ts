export {
  definePredicate,
  type Formula,
  type PredicateArguments,
  type PredicateDefinition,
  type SetRelation,
} from '../condition/predicate.js';
export { analyze, type Analysis } from './analysis.js';
export type { CoversOptions, Uncovered } from './covers.js';
export type { Difference, DiffOptions } from './difference.js';
export type { Counterexample, Verdict } from './counterexample.js';
export type { Finding, LintOptions } from './lint.js';
export {
  and,
  exactlyOne,
  implies,
  mutuallyExclusive,
  mutuallyInclusive,
  not,
  or,
  solve,
  toCnf,
  type Cnf,
} from './sat/formula.js';
