import type { Access } from '../access/access.js';
import type { Caller } from '../access/decision/caller.js';
import type { GrantSet } from '../access/ruling/grant-set.js';
import { problemWith } from '../access/ruling/permission-index.js';
import { Ruling } from '../access/ruling/ruling.js';
import { bind, type Bindings } from '../condition/bind.js';
import type { Relation } from '../condition/schema.js';
import { before, type Node } from '../condition/tree.js';
import { contains, referencesOf, rewrite } from '../condition/walk.js';
import { readPermissionList, type PermissionInput } from '../permission/entries.js';
import { parsePermission, type Permission } from '../permission/permission.js';
import type { Registry } from '../resource/registry.js';
import type { Action, Resource } from '../resource/resource.js';
import { configError, GrantError, GrantForbiddenError } from '../support/errors.js';
import { isObject, isThenable, listOf, readPath } from '../support/objects.js';
import { Problems } from '../support/problems.js';
import { isKnown, type Known } from './encode/references.js';
import type { Counterexample, Verdict } from './counterexample.js';
import { ExtraAccess } from './extra-access.js';
import { KnownRecord } from './known-record.js';
import { allowed, type Claim } from './condition-owner.js';
import { strongest, type Outcome, type Prover } from './prover.js';
import { Budget } from './sat/budget.js';
import { EffectiveAccess } from './effective-access.js';
import {
  consultsGrants,
  rulingForAnyRoles,
  HypotheticalGrantSet,
} from './hypothetical-grant-set.js';

// A wildcard asks about every action of every resource, and a request is waiting.
const CALL_BUDGET = 60_000_000;

/** What is known when a permission is handed out. */
export interface CoversOptions {
  /** The stored row that the permission names, with the relations that the holder's rules follow. */
  readonly record?: object | null;
  /** Who would get it: an actor, or its `Access` to fix its tenant and context too. */
  readonly grantee?: object | null;
}

/** Something that the grantee, who is `actor`, could do and the holder cannot. */
export interface Uncovered extends Counterexample {
  /** The resource's name. */
  readonly resource: string;
  /** The action's name. */
  readonly action: string;
  /** The field, if the holder has the row but not this. */
  readonly field?: string;
}

function callerOf(value: unknown): Caller | undefined {
  const caller = isObject(value) ? value.caller : undefined;
  return isObject(caller) && typeof caller.decide === 'function'
    ? (caller as unknown as Caller)
    : undefined;
}

function validated(registry: Registry, input: PermissionInput): [string, Permission] {
  const isGiven = typeof input === 'string' || isObject(input);
  const [text] = isGiven ? readPermissionList([input]).texts : [input as never];
  const permission = parsePermission(text);
  const problem = problemWith(registry, permission);
  if (!problem) return [text, permission];
  throw new GrantError(
    'GRANT_INVALID_PERMISSION',
    `The permission ${JSON.stringify(text)} is faulty. ${problem}`,
  );
}

/** `undefined` unless the roles can be read off the actor at once. */
function rolesOf(registry: Registry, actor: object): GrantSet['roles'] | undefined {
  if (registry.roleGetter) return undefined;
  const lists = registry.rolesFields.map((name) => listOf(readPath(actor, name.split('.')) ?? []));
  const areNames = lists.every((list) => list.every((role) => typeof role === 'string'));
  return areNames ? (lists as string[][]) : undefined;
}

/** One question: does the holder have all that one permission gives? */
class Handover {
  private readonly registry: Registry;
  private readonly known: Known;
  private readonly roles?: GrantSet['roles'];
  private readonly granted: GrantSet;
  private readonly ungranted: GrantSet;
  private readonly record?: KnownRecord;
  private readonly budget = new Budget(CALL_BUDGET);

  constructor(
    private readonly prover: Prover,
    private readonly holder: Caller,
    input: PermissionInput,
    { record, grantee }: CoversOptions,
  ) {
    const registry = (this.registry = holder.registry);
    const [text, permission] = validated(registry, input);
    const caller = callerOf(grantee);
    const { now } = holder;
    if (caller?.actor) {
      this.known = { now, actor: caller.actor, tenant: caller.tenant, context: caller.context };
      this.roles = caller.registry === registry ? caller.grantSet.roles : undefined;
    } else if (grantee && !caller) {
      this.known = { now, actor: grantee };
      this.roles = rolesOf(registry, grantee);
    } else this.known = { now };
    const { roles } = this;
    this.granted = new HypotheticalGrantSet(registry, { permissions: [text], others: true, roles });
    this.ungranted = new HypotheticalGrantSet(registry, { others: true, roles });
    if (record)
      this.record = new KnownRecord(prover, resourceOfRecord(registry, permission, record), record);
  }

  *outcomes(): Generator<Outcome> {
    for (const resource of this.registry.resources) {
      if (this.budget.isSpent) {
        yield { found: 'maybe' };
        return;
      }
      const actions = [...resource.actions.values()];
      const named = actions.filter((action) => this.names(resource, action));
      // Where a policy consults the grants, a permission for one action can unlock another.
      for (const action of named.length > 0 && consultsGrants(resource) ? actions : named) {
        const entrances = action.type === 'read' ? resource.entrances : [];
        for (const via of [undefined, ...entrances]) yield* this.outcomesOf(resource, action, via);
      }
    }
  }

  private names(resource: Resource, action: Action): boolean {
    const count = (grantSet: GrantSet): number => grantSet.grantsFor(resource, action).length;
    return count(this.granted) > count(this.ungranted);
  }

  private *outcomesOf(resource: Resource, action: Action, via?: Relation): Generator<Outcome> {
    const decision = this.holder.decide(resource, action, via);
    const held = new EffectiveAccess(decision.ruling, {
      who: 'holder',
      bind: (node) => decision.bind(node),
    });
    const [gained, already] = [this.granted, this.ungranted].map((grantSet) => {
      const ruling = this.roles
        ? new Ruling(grantSet, resource, action, via)
        : rulingForAnyRoles(grantSet, resource, action, via);
      return new EffectiveAccess(ruling, { who: 'grantee', bind: (node) => this.bindKnown(node) });
    });
    const { known, budget } = this;
    const record = this.record?.isOf(resource) ? this.record.record : undefined;
    for (const { claims, field } of new ExtraAccess(gained, [held, already]).all()) {
      const all = [...claims, ...this.facts(held, claims)];
      const { found, example } = this.prover.find(all, { known, record, budget });
      const place = { resource: resource.name, action: action.name, ...(field && { field }) };
      yield { found, example: example && { ...example, ...place } };
    }
  }

  private facts({ owner, ruling }: EffectiveAccess, claims: readonly Claim[]): Claim[] {
    if (!this.record) return [];
    const nodes = claims.map(({ node }) => node);
    // A new row is not the stored one, even if it is given the same key.
    const facts = this.record.factsOn(ruling.resource, nodes, ruling.action.type !== 'create');
    const isUpdate = nodes.some((node) => contains(node, ({ kind }) => kind === 'before'));
    if (!isUpdate) return [allowed(owner, facts)];
    return [
      allowed(owner, before(facts)),
      allowed(owner, this.record.factsOn(ruling.resource, nodes, false)),
    ];
  }

  private bindKnown(node: Node): Node {
    return rewrite(node, (inner, positive) => {
      const references = referencesOf(inner);
      const isBound = references.length > 0 && references.every((one) => isKnown(one, this.known));
      return isBound ? bind(inner, this.known as Bindings, () => undefined, positive) : undefined;
    });
  }
}

function resourceOfRecord(registry: Registry, permission: Permission, record: object): Resource {
  const named = registry.resourceNamed(permission.resource);
  const isEntity = registry.tableOf(record.constructor) !== undefined;
  return named && !isEntity ? named : registry.requireResource(record.constructor);
}

export function covers(
  prover: Prover,
  access: Access,
  permission: PermissionInput,
  options: CoversOptions,
): Verdict<object, Uncovered> {
  const problems = new Problems().at('covers');
  const holder = callerOf(access);
  if (!holder) problems.add('expected an Access first. Get one with await grant.for(actor).');
  if (problems.checkOptions(options, ['record', 'grantee'])) {
    for (const [name, value] of Object.entries(options)) {
      if (value === undefined || value === null || (isObject(value) && !isThenable(value)))
        continue;
      problems.add(`${name} must be an object${isThenable(value) ? '. Await it first' : ''}.`);
    }
  }
  if (!holder || problems.list.length > 0) throw configError(problems.list);
  const { found, example } = strongest(
    new Handover(prover, holder, permission, options).outcomes(),
  );
  if (found === true) return { holds: false, counterexample: example as Uncovered };
  return { holds: found === false || 'maybe' };
}

export function assertCovers(...question: Parameters<typeof covers>): void {
  const { holds } = covers(...question);
  if (holds === true) return;
  const { registry } = callerOf(question[1])!;
  const [text] = validated(registry, question[2]);
  // The counterexample is made of rows and rules, so it stays out of the response.
  throw new GrantForbiddenError(
    holds === false
      ? `You may not hand out ${text}, which gives more than you hold.`
      : `You may not hand out ${text}, because it cannot be shown that you hold all that it gives.`,
  );
}
