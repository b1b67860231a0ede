import { inlineArguments, type ResolvedArguments } from '../condition/arguments.js';
import type { Node } from '../condition/tree.js';
import type { Resource } from '../resource/resource.js';
import { getOrCreate } from '../support/objects.js';

/** Names a check, a predicate or a resolver. Those with one name are taken to answer alike. */
export type Identify = (code: object) => string;

/** Whose condition it is, and for what. Opaque parts are alike only under the same `label`. */
export interface ConditionOwner {
  readonly label: string;
  readonly resource: Resource;
  readonly identify: Identify;
  /** Prepares a condition that a hint gave, as the declared ones were prepared. */
  specialize(node: Node): Node;
}

/** One demand on the world that the solver looks for. */
export interface Claim {
  readonly node: Node;
  readonly owner: ConditionOwner;
  /** True if the condition must allow; false if it must be false or unknown. */
  readonly allows: boolean;
}

export function allowed(owner: ConditionOwner, node: Node): Claim {
  return { node, owner, allows: true };
}

export function refused(owner: ConditionOwner, node: Node): Claim {
  return { node, owner, allows: false };
}

const serials = new WeakMap<object, string>();
let lastSerial = 0;

/** Tells objects apart by identity. */
export function identity(code: object): string {
  return getOrCreate(serials, code, () => `#${++lastSerial}`);
}

/** The arguments that are resolved whatever the action. Any other may be the caller's. */
function alwaysResolved({ actions, resolvedArguments }: Resource): ResolvedArguments {
  const [first, ...rest] = [...actions.keys()].map((name) => resolvedArguments.get(name));
  return new Map(
    [...(first ?? [])].filter(([name, path]) => rest.every((other) => other?.get(name) === path)),
  );
}

/** For a condition that stands alone, apart from any action. */
export function generalOwner(resource: Resource): ConditionOwner {
  const resolved = alwaysResolved(resource);
  const specialize = (node: Node): Node => inlineArguments(node, resolved);
  return { label: 'actor', resource, identify: identity, specialize };
}
