import type { TextOptions } from '../describe/terminal.js';

/** Whether an action is permitted. `'filter'` means that it depends on the row. */
export type Verdict = 'allow' | 'deny' | 'filter';

/** One role rule or permission, and what became of it. */
export interface ExplainedGrant {
  /** Whether it gives access or takes it away. */
  readonly effect: 'allow' | 'deny';
  /** For a role rule: the role. */
  readonly role?: string;
  /** For a permission: its text. */
  readonly permission?: string;
  /** How many more permissions of its kind are left out of the list. */
  readonly more?: number;
  /** The rule's description, or the one that the resolver gave. */
  readonly description?: string;
  /** Where the resolver said that it came from. */
  readonly source?: string;
  /** What the resolver kept with it. */
  readonly metadata?: unknown;
  /** The relation by which a parent's permission reaches this resource. */
  readonly through?: string;
  /** The name of its scope. */
  readonly scope?: string;
  /** The description of its scope. */
  readonly scopeDescription?: string;
  /** The field group that it opens or, for a deny, removes. */
  readonly fieldGroup?: string;
  /** The description of that group. */
  readonly fieldGroupDescription?: string;
  /** Its condition, before the request's values are put in. */
  readonly condition?: string;
  /** Whether it counted: `outcome` is `'matched'` or `'filter'`. */
  readonly matched: boolean;
  /**
   * `'filter'`: it holds on some rows. `'undecided'`: memory cannot tell. `'skipped'`: a bypass came
   * first. `'not-applicable'`: it is for another role, action or resource.
   */
  readonly outcome:
    'matched' | 'filter' | 'unmatched' | 'undecided' | 'invalid' | 'skipped' | 'not-applicable';
  /** Why it did or did not count, in a sentence. */
  readonly reason: string;
}

/** One step of a policy, and what it did. */
export interface ExplainedStep {
  /** What the step does when it decides. */
  readonly effect: 'authorizeIf' | 'authorizeUnless' | 'forbidIf' | 'forbidUnless';
  /** Its check in words, expanded where the check can do that. */
  readonly check: string;
  /** `'continued'`: it left the decision to the next step. `'filter'`: it decides some rows. */
  readonly outcome: 'authorized' | 'forbidden' | 'continued' | 'filter' | 'undecided' | 'skipped';
  /** What the outcome does not say: the rows that it decides, or a value that is missing. */
  readonly reason?: string;
}

/** One policy, bypass, field policy or ceiling, and what it did. */
export interface ExplainedPolicy {
  /** What was declared. */
  readonly kind: 'policy' | 'bypass' | 'fieldPolicy' | 'ceiling';
  /** Its description or, without one, what it is on. For a ceiling, its permissions. */
  readonly description: string;
  /** For a bypass, `'passed'` means that it holds, and `'failed'` only that it does not. */
  readonly outcome: 'passed' | 'failed' | 'filter' | 'undecided' | 'skipped' | 'not-applicable';
  /** Why, in a sentence. */
  readonly reason: string;
  /** Its steps, from the top. */
  readonly steps: readonly ExplainedStep[];
}

/** An argument that `@ResolveArgument` defines. */
export interface ExplainedArgument {
  /** The name that `arg()` takes. */
  readonly name: string;
  /** The path from the row to its value. */
  readonly path: string;
  /** Its value, if there is a record and the path is loaded. */
  readonly value?: unknown;
}

/** An explanation as plain data. */
export interface ExplanationData {
  /** The resource's name. */
  readonly resource: string;
  /** The action's name. */
  readonly action: string;
  /** For a record, `'filter'` means that memory cannot decide it. */
  readonly decision: Verdict;
  /** What decided it, in a sentence. */
  readonly reason: string;
  /** The permitted rows, with the request's values put in. */
  readonly filter: string;
  /** The actor's roles. */
  readonly roles: readonly string[];
  /** Ceilings, then bypasses and policies in the order in which they apply, then field policies. */
  readonly policies: readonly ExplainedPolicy[];
  /** Role rules and permissions. Those that cover the action come first. */
  readonly grants: readonly ExplainedGrant[];
  /** The action's resolved arguments. */
  readonly arguments: readonly ExplainedArgument[];
  /** What becomes of each field. Absent for a refusal, and where memory cannot tell. */
  readonly fields?: Readonly<Record<'visible' | 'masked' | 'hidden', readonly string[]>>;
}

/** Why an action is or is not permitted. */
export interface Explanation extends ExplanationData {
  /** The explanation as text for a terminal or a log. */
  toString(options?: TextOptions): string;
  /** The explanation as data that `JSON.stringify` always takes. */
  toJSON(): ExplanationData;
}
