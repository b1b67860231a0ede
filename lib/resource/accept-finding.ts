import 'reflect-metadata';

const ACCEPTANCES = 'nestjs-grant:accepted-findings';

export const FINDING_KINDS = [
  'impossible-scope',
  'redundant-rule',
  'policy-never-fails',
  'policy-never-passes',
  'write-without-read',
  'unprotected-relation',
  'open-links',
  'unchecked-cascade',
  'missing-index',
  'unreadable-field',
] as const;

/** What `@AcceptFinding` takes. Each of the optional parts narrows which findings it is for. */
export interface Acceptance {
  /** The kind, which `lint` prints in brackets. */
  readonly kind: (typeof FINDING_KINDS)[number];
  /** Why it is no mistake here. */
  readonly reason: string;
  /** The scope that the finding concerns. */
  readonly scope?: string;
  /** The role that it concerns. */
  readonly role?: string;
  /** The action that it concerns. */
  readonly action?: string;
  /** The relation that it concerns. */
  readonly relation?: string;
  /** The field that it concerns. */
  readonly field?: string;
}

/** Those of a class and of its base classes, not yet validated. */
export function acceptancesOf(target: unknown): readonly Acceptance[] {
  if (typeof target !== 'function') return [];
  return (Reflect.getMetadata(ACCEPTANCES, target) as Acceptance[] | undefined) ?? [];
}

/**
 * Keeps findings about this class from failing `lint`. On an entity with no rules, it accepts the
 * relations that lead there. It changes no rule, and does not make the class a resource.
 */
export function AcceptFinding(acceptance: Acceptance): ClassDecorator {
  return (target) => {
    Reflect.defineMetadata(ACCEPTANCES, [acceptance, ...acceptancesOf(target)], target);
  };
}
