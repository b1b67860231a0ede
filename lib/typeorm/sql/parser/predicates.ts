import type { Equality, Expression } from './outline.js';

type Operand = { readonly kind: 'operand' } & Readonly<
  Pick<Expression, 'column' | 'number' | 'constant' | 'elements'>
>;

/** An operand or an operator of one expression. Each character of a symbolic operator is one term. */
export type Term = Operand | { readonly kind: 'operator'; readonly key: string };

function isOperator(term: Term | undefined, key: string): boolean {
  return term?.kind === 'operator' && term.key === key;
}

/** Returns the operand without redundant brackets, or `undefined` if `term` is an operator. */
function unwrapOperand(term: Term | undefined): Omit<Operand, 'kind'> | undefined {
  let operand: Omit<Operand, 'kind'> | undefined = term?.kind === 'operand' ? term : undefined;
  while (operand?.elements?.length === 1) operand = operand.elements[0];
  return operand;
}

/** Returns one equality for each column that is an operand of `=`, or the left operand of IN. */
export function findEqualities(terms: readonly Term[]): Equality[] {
  const equalities: Equality[] = [];
  terms.forEach((term, index) => {
    const isEquals = isOperator(term, '=');
    const left = isEquals || isOperator(term, 'in') ? unwrapOperand(terms[index - 1]) : undefined;
    if (!left) return;
    const sign = isOperator(terms[index + 1], '-') ? '-' : '';
    const right = unwrapOperand(terms[index + 1 + sign.length]);
    if (left.column) {
      const constant = right?.constant && sign + right.constant;
      equalities.push({ column: left.column, otherColumn: right?.column, constant });
    }
    if (right?.column && isEquals && !sign)
      equalities.push({ column: right.column, otherColumn: left.column, constant: left.constant });
  });
  return equalities;
}

/** Returns the equalities of `a = 1 AND (b IN (:b))`, or `undefined` if `terms` hold anything else. */
export function findConjuncts(terms: readonly Term[]): Equality[] | undefined {
  const conjuncts: Equality[] = [];
  for (let start = 0, end = 0; start <= terms.length; start = ++end) {
    while (end < terms.length && !isOperator(terms[end], 'and')) end++;
    const part = terms.slice(start, end);
    const [first] = part;
    if (first?.kind !== 'operand') return undefined;
    const isBracketed = part.length === 1 && first.elements?.length === 1;
    const isComparison = part.length === (isOperator(part[2], '-') ? 4 : 3);
    const found = isBracketed ? first.elements[0].conjuncts : isComparison && findEqualities(part);
    if (!found || found.length === 0) return undefined;
    conjuncts.push(...found);
  }
  return conjuncts;
}
