import type { KeyPath, RuleData } from '../../client/format.js';

export const UNKNOWN = 'unknown';

function join(kind: 'and' | 'or', rules: readonly RuleData[]): RuleData {
  const deciding = kind === 'or';
  const flat = rules.flatMap((rule) =>
    Array.isArray(rule) && rule[0] === kind ? (rule.slice(1) as RuleData[]) : [rule],
  );
  if (flat.includes(deciding)) return deciding;
  const items = [...new Set(flat)].filter((rule) => rule !== !deciding);
  if (items.length === 0) return !deciding;
  return items.length === 1 ? items[0] : [kind, ...items];
}

export function allOf(...rules: RuleData[]): RuleData {
  return join('and', rules);
}

export function anyOf(...rules: RuleData[]): RuleData {
  return join('or', rules);
}

export function negated(rule: RuleData): RuleData {
  if (rule === UNKNOWN) return UNKNOWN;
  if (typeof rule === 'boolean') return !rule;
  return rule[0] === 'not' ? rule[1] : ['not', rule];
}

export function given(paths: readonly KeyPath[]): RuleData {
  return paths.length > 0 && ['given', paths];
}

/** Undecidable where the rule may hold, and false elsewhere. */
export function doubtIf(rule: RuleData): RuleData {
  return allOf(rule, UNKNOWN);
}
