import { and, FALSE, not, or, type Node } from '../condition/tree.js';
import type { Step } from './policy.js';

/** A step whose check has been validated. */
export interface CompiledStep {
  readonly effect: Step['effect'];
  readonly check: Node;
}

/** A validated policy or bypass of one resource. */
export interface CompiledPolicy {
  readonly kind: 'policy' | 'bypass';
  /** Where it was declared. Only an `own` policy can stand in for the grants. */
  readonly source: 'module' | 'shared' | 'roles' | 'own';
  /** `on`, as written. */
  readonly on: readonly string[];
  /** The names of the actions that it covers. */
  readonly actions: ReadonlySet<string>;
  readonly when: Node;
  readonly steps: readonly CompiledStep[];
  readonly accessType: 'strict' | 'filter' | 'runtime';
  readonly after?: Node;
  readonly message?: string;
  readonly description?: string;
}

/** The condition under which a step decides. */
export function trigger({ effect, check }: CompiledStep): Node {
  return effect.endsWith('Unless') ? not(check) : check;
}

/** The condition under which a list of steps authorizes. */
export function foldSteps(steps: readonly CompiledStep[]): Node {
  return steps.reduceRight(
    (rest, step) =>
      step.effect.startsWith('authorize') ? or(trigger(step), rest) : and(not(trigger(step)), rest),
    FALSE,
  );
}
