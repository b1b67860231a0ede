import type { Access } from '../access/access.js';
import type { Grant } from '../access/grant.js';
import type { SetRelation } from '../condition/predicate.js';
import { implies, same } from '../condition/simplify.js';
import type { Node } from '../condition/tree.js';
import type { Condition } from '../condition/where.js';
import type { PermissionInput } from '../permission/entries.js';
import type { CheckInput } from '../policy/check.js';
import type { Registry } from '../resource/registry.js';
import type { Resource } from '../resource/resource.js';
import { findScope, scopeNames } from '../resource/scopes.js';
import { configError, GrantError } from '../support/errors.js';
import { isObject, isThenable, type Class } from '../support/objects.js';
import { suggest } from '../support/suggest.js';
import { assertCovers, covers, type CoversOptions, type Uncovered } from './covers.js';
import { diff } from './diff.js';
import type { Difference, DiffOptions } from './difference.js';
import type { Counterexample, Verdict } from './counterexample.js';
import { lint, type Finding, type LintOptions } from './lint.js';
import { allowed, generalOwner, refused, type ConditionOwner } from './condition-owner.js';
import { Prover } from './prover.js';
import { areEquivalent, reduce } from './reduce.js';
import { sizeOf, writeCondition } from './write-condition.js';

/** A condition, a check, or the name of a scope. */
export type Rows<T> = CheckInput<T> | string;

function registryOf(grant: Grant, call: string): Registry {
  const registry: unknown = isObject(grant) ? grant.registry : undefined;
  if (isObject(registry)) return registry as unknown as Registry;
  throw configError(
    isThenable(grant)
      ? `${call}() was given a promise. Await createGrant(…) first.`
      : `${call}() takes the result of createGrant(…), or the GrantService of an app that has started.`,
  );
}

/** Proofs about one set of rules. Get it from `analyze`, and keep it: every call is synchronous. */
export class Analysis {
  /** @internal */
  private readonly prover: Prover;

  /** @internal */
  constructor(prover: Prover) {
    this.prover = prover;
  }

  /** Is every row of `a` a row of `b`, for every actor? */
  subset<T extends object>(entity: Class<T>, a: NoInfer<Rows<T>>, b: NoInfer<Rows<T>>): Verdict<T> {
    const [owner, inner, outer] = this.read(entity, a, b);
    if (implies(inner, outer)) return { holds: true };
    const { found, example } = this.prover.find([allowed(owner, inner), refused(owner, outer)]);
    if (found === true) return { holds: false, counterexample: example as Counterexample<T> };
    return { holds: found === false || 'maybe' };
  }

  /** The first of these that can be proved of `a` and `b`. Partial overlap is `'unknown'` too. */
  compare<T extends object>(
    entity: Class<T>,
    a: NoInfer<Rows<T>>,
    b: NoInfer<Rows<T>>,
  ): SetRelation {
    const [owner, x, y] = this.read(entity, a, b);
    const isWithin = (inner: Node, outer: Node): boolean =>
      implies(inner, outer) || this.prover.refutes([allowed(owner, inner), refused(owner, outer)]);
    if (isWithin(x, y)) return isWithin(y, x) ? 'equivalent' : 'subset';
    if (isWithin(y, x)) return 'superset';
    return this.prover.refutes([allowed(owner, x), allowed(owner, y)]) ? 'disjoint' : 'unknown';
  }

  /** Is there a row that `a` admits for some actor? */
  satisfiable<T extends object>(entity: Class<T>, a: NoInfer<Rows<T>>): boolean | 'maybe' {
    const [owner, node] = this.read(entity, a);
    return this.prover.find([allowed(owner, node)]).found;
  }

  /** A condition that is no larger than `a`, and that allows and denies the same rows. */
  simplify<T extends object>(entity: Class<T>, a: NoInfer<Rows<T>>): Condition<T> {
    const { prover } = this;
    const owner = generalOwner(prover.registry.requireResource(entity));
    const node = this.nodeOf(owner.resource, a);
    const written = writeCondition(reduce(prover, owner, node));
    const reread = prover.reader.tryRead(owner.resource, written);
    const isFaithful = reread && (same(reread, node) || areEquivalent(prover, owner, reread, node));
    if (typeof a !== 'string') {
      return (isFaithful && sizeOf(written) <= sizeOf(a) ? written : a) as Condition<T>;
    }
    if (isFaithful) return written as Condition<T>;
    throw new GrantError(
      'GRANT_UNDECIDABLE',
      `The scope "${a}" of ${owner.resource.name} cannot be written back as a condition, most likely because a transformer does not invert its values. Pass the condition itself.`,
    );
  }

  /**
   * Does this actor hold all that the permission would give someone else? `'maybe'` is truthy,
   * so guard with `assertCovers`. Throws `GRANT_INVALID_PERMISSION` if it is malformed or names what is unknown.
   */
  covers(
    access: Access,
    permission: PermissionInput,
    options: CoversOptions = {},
  ): Verdict<object, Uncovered> {
    return covers(this.prover, access, permission, options);
  }

  /** Throws a 403, `GRANT_FORBIDDEN`, unless `covers` is proved. */
  assertCovers(access: Access, permission: PermissionInput, options: CoversOptions = {}): void {
    assertCovers(this.prover, access, permission, options);
  }

  /** Rules that are dead, contradictory or unsafe. Warnings are left out unless asked for. */
  lint(options?: LintOptions): Finding[] {
    return lint(this.prover, options);
  }

  /** How access changes on going from these rules to `next`, for each role, action, field and route. */
  diff(next: Grant, options: DiffOptions = {}): Difference[] {
    return diff(this.prover, registryOf(next, 'diff'), options);
  }

  private read(entity: Class, ...inputs: unknown[]): [ConditionOwner, ...Node[]] {
    const owner = generalOwner(this.prover.registry.requireResource(entity));
    return [owner, ...inputs.map((input) => owner.specialize(this.nodeOf(owner.resource, input)))];
  }

  private nodeOf(resource: Resource, input: unknown): Node {
    if (typeof input !== 'string')
      return this.prover.reader.read(resource, input, resource.target.name);
    const scope = findScope(resource, input.trim());
    if (scope) return scope.read;
    throw configError(
      `${resource.name} has no scope "${input}".${suggest(input, scopeNames(resource))}`,
    );
  }
}

/** Proofs about the rules of a `GrantService`, or of `createGrant`. */
export function analyze(grant: Grant): Promise<Analysis> {
  return new Promise((resolve) => resolve(new Analysis(new Prover(registryOf(grant, 'analyze')))));
}
