import { brand, syntaxOf, type Expression, type Reference } from './syntax.js';
import type { Fact, PredicateRule } from './tree.js';
import type { ListOperators, ValueTest } from './where.js';
import type { TemporalValue } from '../support/temporal.js';

/** What an `Expression` holds. A fact is whatever a higher layer decides: a role, an action. */
export type ExpressionBody =
  | { readonly form: 'is'; readonly subject: Reference; readonly test: unknown }
  | { readonly form: 'sql'; readonly text: readonly string[]; readonly values: readonly unknown[] }
  | {
      readonly form: 'predicate';
      readonly rule: PredicateRule;
      readonly values: readonly unknown[];
    }
  | { readonly form: 'fact'; readonly fact: Fact };

export function expression(body: ExpressionBody): Expression {
  return brand('expression', body);
}

export function bodyOf(value: unknown): ExpressionBody | undefined {
  return syntaxOf(value) === 'expression' ? (value as ExpressionBody) : undefined;
}

/** Tests a reference instead of a column: `is(actor('confirmed'), true)`. */
export function is(
  subject: Reference,
  test:
    | ValueTest<string | number | bigint | boolean | Date | TemporalValue>
    | ListOperators<string | number | bigint | boolean | Date | TemporalValue>,
): Expression {
  return expression({ form: 'is', subject, test });
}

/**
 * A condition in raw SQL, which only the database can decide. Name columns with `field()`; every
 * other interpolated value is bound as a parameter.
 */
export function sql(text: TemplateStringsArray, ...values: unknown[]): Expression {
  return expression({ form: 'sql', text, values });
}
