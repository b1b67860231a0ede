import { inlineArguments } from '../../condition/arguments.js';
import { rootOf, type Relation, type Table } from '../../condition/schema.js';
import { implies, simplify } from '../../condition/simplify.js';
import {
  all,
  and,
  any,
  before,
  constant,
  FALSE,
  not,
  or,
  strict,
  TRUE,
  unknown,
  type Node,
} from '../../condition/tree.js';
import { contains, rewrite } from '../../condition/walk.js';
import { questionOf, type Question } from '../../policy/question.js';
import { foldSteps, type CompiledPolicy } from '../../policy/compiled-policy.js';
import {
  isWrite,
  requiresGrants,
  type Action,
  type Grant,
  type Resource,
} from '../../resource/resource.js';
import { getOrCreate } from '../../support/objects.js';
import { acrossRowClasses, rowClassesOf } from './row-classes.js';
import { reuseCondition } from './reuse-condition.js';
import { buildFieldRules, buildLinkRules, keepsOwner, type FieldRule } from './field-rules.js';
import type { GrantSet } from './grant-set.js';

/** A grant with its condition for one action. */
export interface Term {
  readonly grant: Grant;
  readonly rows: Node;
}

/** A policy or bypass that covers one action. */
export interface AppliedPolicy {
  readonly policy: CompiledPolicy;
  readonly applies: Node;
  /** For a policy: it does not apply, or it passes. For a bypass: it applies and holds. */
  readonly holds: Node;
}

/**
 * How grants, denies and policies combine for one action of one resource. This is the only place
 * where they do. It depends on roles and permissions, but still holds references for the values.
 */
export class Ruling {
  readonly allows: readonly Term[];
  /** Denies that remove rows. */
  readonly denies: readonly Term[];
  /** Denies that remove the fields of a group. */
  readonly fieldDenies: readonly Term[];
  readonly appliedPolicies: readonly AppliedPolicy[];
  /** What each of the actor's ceilings allows. `rows`, `fields`, `links` and `after` keep below them. */
  readonly ceilings: readonly Ruling[];
  /** The rows on which the action is permitted. */
  readonly rows: Node;
  /** Whether `rows` holds a question that only a request or a write can answer. */
  readonly asksQuestions: boolean;
  /** Among those, the rows that a bypass admitted. */
  readonly bypassed: Node;
  /** False if one of the resource's own policies takes the place of the grants. */
  readonly needsGrant: boolean;
  private cachedFields?: readonly FieldRule[];
  private cachedLinks?: ReadonlyMap<string, Node>;
  private cachedAfter?: Node;
  private relatedRows?: Map<string, Node>;

  constructor(
    readonly grantSet: GrantSet,
    readonly resource: Resource,
    readonly action: Action,
    /** The relation through which the rows are reached. */
    readonly via?: Relation,
    /** The actions that `permitted()` has followed to get here. */
    private readonly trail: readonly Action[] = [],
  ) {
    const terms = this.termsFor(action);
    this.allows = terms.filter(({ grant }) => !grant.deny);
    this.denies = terms.filter(({ grant }) => grant.deny && !grant.group);
    this.fieldDenies = terms.filter(({ grant }) => grant.deny && grant.group);
    this.needsGrant = requiresGrants(resource, action.type);
    this.appliedPolicies = resource.policies
      .filter((policy) => policy.actions.has(action.name))
      .map((policy) => this.applied(policy));
    this.bypassed = any(
      this.appliedPolicies
        .filter(({ policy }) => policy.kind === 'bypass')
        .map(({ holds }) => holds),
    );
    const core = this.needsGrant
      ? granted(terms)
      : and(ownPolicyApplies(this.appliedPolicies), not(rowsOf(this.denies)));
    this.ceilings = grantSet
      .ceilingsOn(resource)
      .map((ceiling) => new Ruling(ceiling, withoutPolicies(resource), action, via, trail));
    const below = all(this.ceilings.map(({ rows }) => rows));
    // Were a related row above a ceiling plainly refused, a negation would turn that into access.
    const capped = trail.length > 0 ? or(below, unknown('above the ceiling')) : below;
    this.rows = simplify(and(fold(this.appliedPolicies, core), capped));
    this.asksQuestions = contains(this.rows, (node) => node.kind === 'fact');
  }

  /** For each set of fields that are treated alike: where, among permitted rows, they are open. */
  get fields(): readonly FieldRule[] {
    return (this.cachedFields ??= buildFieldRules(this));
  }

  /** As `fields`, for the many-to-many relations of a create or an update, by path. */
  get links(): ReadonlyMap<string, Node> {
    return (this.cachedLinks ??= buildLinkRules(this));
  }

  /** What a row must satisfy once it is updated. Denies are left out: they judge it as it was. */
  get after(): Node {
    if (this.cachedAfter) return this.cachedAfter;
    const stillGranted = any(
      this.allows.map((term) => and(this.afterOf(term), keepsOwner(this, term))),
    );
    const appliedPolicies = this.appliedPolicies.map((old): AppliedPolicy => {
      const now = this.applied(old.policy, stillGranted);
      if (!old.policy.after) return now;
      const moved = and(before(old.applies), this.specialize(old.policy.after, stillGranted));
      return {
        ...now,
        applies: or(before(old.applies), now.applies),
        holds: or(moved, and(not(before(old.applies)), now.holds)),
      };
    });
    return (this.cachedAfter = and(
      fold(appliedPolicies, this.needsGrant ? stillGranted : ownPolicyApplies(appliedPolicies)),
      ...this.ceilings.map(({ after }) => after),
    ));
  }

  /** Where the policies stand in for the grants: the rows that they admit if only `allows` count. */
  admittedBy(allows: readonly Term[]): Node {
    if (allows.length === this.allows.length) return TRUE;
    const ownGrants = granted([...allows, ...this.denies]);
    const appliedPolicies = this.appliedPolicies.map(({ policy }) =>
      this.applied(policy, ownGrants),
    );
    const admitted = fold(appliedPolicies, ownPolicyApplies(appliedPolicies));
    return implies(this.rows, admitted) ? TRUE : admitted;
  }

  /** What one allow asks of an updated row. Its `after` counts only for rows that it admitted. */
  afterOf({ grant, rows }: Term): Node {
    if (!grant.after) return rows;
    return or(and(before(rows), this.specialize(grant.after)), and(not(before(rows)), rows));
  }

  /** Where a write may point a relation at a row that cannot be read: an allow that says so admits it. */
  referencing(path: string): Node {
    return any(
      this.allows
        .filter(({ grant }) => grant.references?.has(path))
        .map((term) =>
          this.action.type === 'update' ? and(before(term.rows), this.afterOf(term)) : term.rows,
        ),
    );
  }

  /** Answers every question in a condition that does not depend on the request's values. */
  specialize(node: Node, ownGrants?: Node): Node {
    const resolved = this.resource.resolvedArguments.get(this.action.name);
    return rewrite(resolved ? inlineArguments(node, resolved) : node, (inner) => {
      const question = questionOf(inner);
      return question && this.answer(question, ownGrants);
    });
  }

  private answer(question: Question, ownGrants?: Node): Node | undefined {
    const { action, via } = this;
    switch (question.type) {
      case 'role':
        return any(
          question.roles.map((role) => {
            const held = this.grantSet.hasRole(role, question.rolesField);
            return held === undefined
              ? unknown("the actor's roles could not be read")
              : constant(held);
          }),
        );
      case 'actorPresent':
        return constant(this.grantSet.authenticated);
      case 'action':
        return constant(question.actions.includes(action.name));
      case 'actionType':
        return constant(question.types.includes(action.type));
      case 'accessingFrom':
        return constant(
          via !== undefined &&
            question.relation !== undefined &&
            isSameRelation(via, question.relation),
        );
      case 'changing':
        return setsColumns(action) ? undefined : FALSE;
      case 'granted': {
        const asked = this.resource.actions.get(question.action ?? action.name)!;
        return (asked === action ? ownGrants : undefined) ?? granted(this.termsFor(asked));
      }
      case 'permitted':
        return this.permittedRows(question.table!, question.action);
      case 'fieldGroup': {
        const opening = this.allows.filter(
          ({ grant }) => !grant.opening || grant.opening.groups.has(question.name),
        );
        return and(
          rowsOf(opening),
          not(rowsOf(this.fieldDenies.filter(({ grant }) => grant.group!.name === question.name))),
        );
      }
      default:
        return undefined;
    }
  }

  /** The rows of another table on which an action is permitted, as a plain condition on them. */
  private permittedRows(table: Table, name: string): Node {
    const { registry, related } = this.grantSet;
    const rowsOfClass = (resource: Resource | undefined): Node => {
      if (!resource) return TRUE;
      const action = resource.actions.get(name)!;
      // Boot has ruled out every other circle.
      if (this.trail.includes(action)) {
        const reason = `The scope of a permission makes permitted() go in a circle through ${name} on ${resource.name}.`;
        registry.warnings.once(`${reason} It counts as unknown, which gives no access.`);
        return unknown(reason);
      }
      const Kind = this.constructor as typeof Ruling;
      const ruling = new Kind(related, resource, action, undefined, [...this.trail, action]);
      return reuseCondition(ruling.rows, resource, action, 'parent');
    };
    return getOrCreate(
      (this.relatedRows ??= new Map<string, Node>()),
      `${registry.resourceOf(table.target)!.name} ${name}`,
      () => {
        const rowClasses = rowClassesOf(registry, table);
        return acrossRowClasses(
          rowClasses,
          rowClasses.map(({ resource }) => rowsOfClass(resource)),
        );
      },
    );
  }

  private termsFor(action: Action): Term[] {
    const { resource } = this;
    const relation = setsColumns(action) && setsColumns(this.action) ? 'same write' : 'same row';
    return this.grantSet.grantsFor(resource, action).map((grant) => {
      const rows = isWrite(action.type) && !grant.deny ? grant.write : grant.read;
      const reused =
        action === this.action ? rows : reuseCondition(rows, resource, action, relation);
      return { grant, rows: this.specialize(reused) };
    });
  }

  private applied(policy: CompiledPolicy, ownGrants?: Node): AppliedPolicy {
    const applies = this.specialize(policy.when, ownGrants);
    const passes = this.specialize(foldSteps(policy.steps), ownGrants);
    const holds = policy.kind === 'bypass' ? and(applies, passes) : or(not(applies), passes);
    return { policy, applies, holds: policy.accessType === 'strict' ? strict(holds) : holds };
  }
}

const bareResources = new WeakMap<Resource, Resource>();

/** The resource as a ceiling sees it: permissions alone decide. */
function withoutPolicies(resource: Resource): Resource {
  return getOrCreate(bareResources, resource, () => ({
    ...resource,
    policies: [],
    fieldPolicies: [],
    defaultPolicies: true,
  }));
}

function setsColumns({ type }: Action): boolean {
  return type === 'create' || type === 'update';
}

export function isSameRelation(a: Relation, b: Relation): boolean {
  return a === b || (a.path === b.path && rootOf(a.table) === rootOf(b.table));
}

export function rowsOf(terms: readonly Term[]): Node {
  return any(terms.map(({ rows }) => rows));
}

/** Deny wins. An allow that a deny swallows is dropped, so that the guard can see that none is left. */
function granted(terms: readonly Term[]): Node {
  const denied = simplify(rowsOf(terms.filter(({ grant }) => grant.deny && !grant.group)));
  const allows = terms.filter(({ grant, rows }) => !grant.deny && !implies(rows, denied));
  return and(rowsOf(allows), not(denied));
}

function ownPolicyApplies(appliedPolicies: readonly AppliedPolicy[]): Node {
  return any(
    appliedPolicies
      .filter(({ policy }) => policy.kind === 'policy' && policy.source === 'own')
      .map(({ applies }) => applies),
  );
}

/** Every policy must hold, and then `last`, unless a bypass before them does. */
export function fold(appliedPolicies: readonly AppliedPolicy[], last: Node = TRUE): Node {
  return appliedPolicies.reduceRight(
    (rest, { policy, holds }) => (policy.kind === 'bypass' ? or(holds, rest) : and(holds, rest)),
    last,
  );
}
