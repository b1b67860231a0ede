import { brand, type Syntax } from '../condition/syntax.js';
import type { Condition } from '../condition/where.js';
import type { Class, OneOrMany } from '../support/objects.js';
import type { CheckInput } from './check.js';

/** One step of a policy. */
export interface Step<T = unknown> extends Syntax<'step'> {
  /** What the step does when it decides. */
  readonly effect: 'authorizeIf' | 'authorizeUnless' | 'forbidIf' | 'forbidUnless';
  /** @internal */
  readonly check: unknown;
  /** Never set. It lets the compiler pass `T` on to the step's condition. */
  appliesTo?(row: T): void;
}

/** When a policy applies, and how it is decided. */
export interface PolicyOptions<T = unknown> {
  /** Action names, `'*'` or `'<type>*'`. One of the four default actions covers its whole type. */
  readonly on: OneOrMany<string>;
  /** Checks that must all hold for the policy to apply. */
  readonly when?: OneOrMany<CheckInput<T>>;
  /** `'strict'`: decided without rows. `'filter'` (default): in SQL. `'runtime'`: on loaded rows. */
  readonly accessType?: 'strict' | 'filter' | 'runtime';
  /** What a row must satisfy after an update, in place of the policy itself. */
  readonly after?: Condition<T>;
  /** The message of the 403 when this policy refuses. */
  readonly message?: string;
  /** What it is for, shown in explanations and exports. */
  readonly description?: string;
  /** For a shared policy: the resources that it leaves out. */
  readonly except?: readonly Class[];
}

/** Where a bypass applies. */
export interface BypassOptions<T = unknown> extends Pick<
  PolicyOptions<T>,
  'when' | 'accessType' | 'description' | 'except'
> {
  /** Action names, `'*'` (default) or `'<type>*'`. A name covers that action alone. */
  readonly on?: OneOrMany<string>;
}

/** A policy or a bypass, as `@Policies` and the `policies` option take it. */
export interface Policy<T = unknown> extends Syntax<'policy' | 'bypass'> {
  /** @internal */
  readonly options: Partial<PolicyOptions>;
  /** @internal */
  readonly steps: readonly Step[];
  /** Never set. It lets the compiler pass `T` on to the policy's conditions. */
  appliesTo?(row: T): void;
}

function step<T>(effect: Step['effect'], check: unknown): Step<T> {
  return brand('step', { effect, check });
}

/** Passes the policy if the check holds; otherwise the next step decides. */
export function authorizeIf<T = unknown>(check: NoInfer<CheckInput<T>>): Step<T> {
  return step('authorizeIf', check);
}

/** Passes the policy if the check does not hold; otherwise the next step decides. */
export function authorizeUnless<T = unknown>(check: NoInfer<CheckInput<T>>): Step<T> {
  return step('authorizeUnless', check);
}

/** Fails the policy if the check holds; otherwise the next step decides. */
export function forbidIf<T = unknown>(check: NoInfer<CheckInput<T>>): Step<T> {
  return step('forbidIf', check);
}

/** Fails the policy if the check does not hold; otherwise the next step decides. */
export function forbidUnless<T = unknown>(check: NoInfer<CheckInput<T>>): Step<T> {
  return step('forbidUnless', check);
}

/** A restriction. The first step to decide wins, and if none does, the policy forbids. */
export function policy<T = unknown>(
  options: NoInfer<PolicyOptions<T>>,
  steps: readonly Step<NoInfer<T>>[],
): Policy<T> {
  return brand('policy', { options: options as PolicyOptions, steps });
}

/** Where the check holds, skips all that follows: later policies, grants, denies and field limits. */
export function bypass<T = unknown>(
  check: NoInfer<CheckInput<T>>,
  options: NoInfer<BypassOptions<T>> = {},
): Policy<T> {
  return brand('bypass', {
    options: options as BypassOptions,
    steps: [step('authorizeIf', check)],
  });
}
