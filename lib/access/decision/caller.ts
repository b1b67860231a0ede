import { types } from 'node:util';
import type { Bindings } from '../../condition/bind.js';
import type { Relation } from '../../condition/schema.js';
import { readPermissionList, type PermissionList } from '../../permission/entries.js';
import type { Registry } from '../../resource/registry.js';
import type { Action, Resource } from '../../resource/resource.js';
import { configError, GrantError } from '../../support/errors.js';
import { checkPermissionCount } from '../../support/limits.js';
import { isThenable, markHandled, readPath, type Bag } from '../../support/objects.js';
import { runAsSystem } from './context.js';
import { Decision } from './decision.js';
import { grantSetFor } from '../ruling/grant-set-cache.js';
import type { Ceiling, GrantSet, RoleList } from '../ruling/grant-set.js';
import { ResolvedScopes } from './resolved-scopes.js';
import { isSameRelation, type Ruling } from '../ruling/ruling.js';

/** The values of a request, beside its actor. */
export interface RequestValues {
  /** The value of `tenant()`. */
  readonly tenant?: unknown;
  /** The object that `context()` reads. */
  readonly context?: unknown;
  /** The object that `arg()` reads. */
  readonly args?: unknown;
}

/** What the callers of one request share, when only their arguments differ. */
class Shared {
  now?: Date;
  scopes?: ResolvedScopes;
}

// V8 may come to make an array literal's results in the old heap, from where they would keep each
// request's objects alive through every minor collection. It never does so for a class.
class Recent {
  readonly count: number;

  constructor(
    readonly decision: Decision,
    readonly earlier: Recent | undefined,
  ) {
    this.count = (earlier?.count ?? 0) + 1;
  }
}

const NO_VALUES: RequestValues = {};
const NO_CEILINGS: readonly Ceiling[] = [];
const RECENT_DECISIONS = 8;

function readRoles(registry: Registry, given: unknown, rolesField: string): RoleList {
  if (given === undefined || given === null) return [];
  const list: unknown[] = Array.isArray(given)
    ? given.slice()
    : types.isSet(given)
      ? [...given]
      : [given];
  if (list.every((role) => typeof role === 'string')) return list;
  if (list.every((role) => typeof role === 'string' || typeof role === 'number'))
    return list.map(String);
  list.forEach(markHandled);
  registry.warnings.once(
    `An actor's "${rolesField}" is not a name or a list of names, so no role in it counts. Set roleGetter to map it to names.`,
  );
  return undefined;
}

/** The roles for each of the registry's `rolesFields`, then what each permission resolver gives. */
function askProviders(
  registry: Registry,
  actor: object,
  values: RequestValues,
  answers: unknown[],
): unknown[] | Promise<unknown[]> {
  const { rolesFields, roleGetter, permissionResolvers } = registry;
  const { tenant, context } = values;
  while (answers.length < rolesFields.length + permissionResolvers.length) {
    const rolesField = rolesFields.at(answers.length);
    let answer: unknown;
    if (rolesField === undefined) {
      const { instance } = permissionResolvers[answers.length - rolesFields.length];
      answer = runAsSystem(() => instance.resolve(actor, { tenant, context }));
    } else if (roleGetter)
      answer = runAsSystem(() => roleGetter.getRoles(actor, { rolesField, tenant }));
    else
      answer = rolesField.includes('.')
        ? readPath(actor, rolesField.split('.'))
        : (actor as Bag)[rolesField];
    if (isThenable(answer))
      return Promise.resolve(answer).then((given) =>
        askProviders(registry, actor, values, [...answers, given]),
      );
    answers.push(answer);
  }
  return answers;
}

/** What each of the registry's `ceilingResolvers` gives, from the first that has not answered. */
function askCeilings(
  registry: Registry,
  actor: object,
  values: RequestValues,
  ceilings: readonly Ceiling[],
): readonly Ceiling[] | Promise<readonly Ceiling[]> {
  const resolver = registry.ceilingResolvers.at(ceilings.length);
  if (!resolver) return ceilings;
  const { tenant, context } = values;
  const answer: unknown = runAsSystem(() => resolver.instance.ceiling!(actor, { tenant, context }));
  const next = (given: unknown): ReturnType<typeof askCeilings> =>
    askCeilings(registry, actor, values, [
      ...ceilings,
      given === undefined ? given : readPermissionList(given, true).texts,
    ]);
  return isThenable(answer) ? Promise.resolve(answer).then(next) : next(answer);
}

/** One actor in one request, with the decisions made for it so far. */
export class Caller implements Bindings {
  readonly registry: Registry;
  readonly tenant: unknown;
  readonly context: unknown;
  readonly args: unknown;
  /** A request makes few decisions, and looking through a short list beats hashing. */
  private recent?: Recent;
  private others?: Map<Ruling, Decision>;
  private lenient?: Caller;

  constructor(
    readonly grantSet: GrantSet,
    /** `undefined` if nobody signed in. */
    readonly actor: object | undefined,
    values: RequestValues,
    /** What each of the registry's `permissionResolvers` gave. */
    readonly permissions: readonly PermissionList[] = [],
    private readonly shared = new Shared(),
  ) {
    this.registry = grantSet.registry;
    this.tenant = values.tenant;
    this.context = values.context;
    this.args = values.args;
  }

  /** Asks the role getter and the permission resolvers, unless nobody signed in. */
  static async create(registry: Registry, actor: unknown, values?: RequestValues): Promise<Caller> {
    return Caller.resolve(registry, actor, values);
  }

  /** As `create`, but makes no promise unless a provider does. */
  static resolve(
    registry: Registry,
    actor: unknown,
    values: RequestValues = NO_VALUES,
  ): Caller | Promise<Caller> {
    const { rolesFields, permissionResolvers } = registry;
    // Passport gives `false` for a failed sign-in.
    if (actor === undefined || actor === null || actor === false) {
      return Caller.of(
        registry,
        undefined,
        values,
        [...rolesFields, ...permissionResolvers].map(() => []),
        registry.ceilingResolvers.map(() => undefined),
      );
    }
    if (typeof actor !== 'object' || isThenable(actor)) {
      throw configError(
        `An actor must be an object, but this one is ${isThenable(markHandled(actor)) ? 'a promise. Await it first' : `a ${typeof actor}. Wrap it, as in { id }`}.`,
      );
    }
    const ceilings = askCeilings(registry, actor, values, NO_CEILINGS);
    return isThenable(ceilings)
      ? ceilings.then((given) => Caller.under(given, registry, actor, values))
      : Caller.under(ceilings, registry, actor, values);
  }

  private static under(
    ceilings: readonly Ceiling[],
    registry: Registry,
    actor: object,
    values: RequestValues,
  ): Caller | Promise<Caller> {
    const answers = askProviders(registry, actor, values, []);
    return Array.isArray(answers)
      ? Caller.of(registry, actor, values, answers, ceilings)
      : answers.then((given) => Caller.of(registry, actor, values, given, ceilings));
  }

  private static of(
    registry: Registry,
    actor: object | undefined,
    values: RequestValues,
    answers: readonly unknown[],
    ceilings: readonly Ceiling[],
  ): Caller {
    const { rolesFields } = registry;
    const roles: RoleList[] = [];
    const permissions: PermissionList[] = [];
    const texts: (readonly string[])[] = [];
    let count = 0;
    for (let index = 0; index < answers.length; index++) {
      if (index < rolesFields.length)
        roles.push(readRoles(registry, answers[index], rolesFields[index]));
      else {
        const list = readPermissionList(answers[index]);
        checkPermissionCount((count += list.texts.length));
        permissions.push(list);
        texts.push(list.texts);
      }
    }
    const grantSet = grantSetFor(registry, actor !== undefined, roles, texts, ceilings);
    return new Caller(grantSet, actor, values, permissions);
  }

  /** Whether the registry has since gained a place to take roles or permissions from. */
  get isStale(): boolean {
    const { registry, grantSet } = this;
    return (
      grantSet.roles.length < registry.rolesFields.length ||
      grantSet.permissions.length < registry.permissionResolvers.length ||
      grantSet.ceilings.length < registry.ceilingResolvers.length
    );
  }

  /** This caller as enforcement sees it, for whom a resource in report mode has no rules. */
  get enforced(): Caller {
    const { enforced: registry } = this.registry;
    if (registry === this.registry) return this;
    const decide = this.decide.bind(this);
    return (this.lenient ??= Object.assign(Object.create(this) as Caller, { registry, decide }));
  }

  /** Every decision that has been made so far. */
  get decisions(): Decision[] {
    const decisions = [...(this.others?.values() ?? [])];
    for (let link = this.recent; link; link = link.earlier) decisions.unshift(link.decision);
    return decisions;
  }

  get now(): Date {
    return (this.shared.now ??= new Date());
  }

  get scopes(): ResolvedScopes {
    return (this.shared.scopes ??= new ResolvedScopes(this.registry, this.actor, this.tenant));
  }

  warn(message: string): void {
    this.registry.warnings.once(message);
  }

  /** The same caller with other arguments. No resolver is asked again. */
  withArgs(args: unknown): Caller {
    const { grantSet, actor, tenant, context, permissions, shared } = this;
    return new Caller(grantSet, actor, { tenant, context, args }, permissions, shared);
  }

  /** Throws `GRANT_UNDECIDABLE` if it needs a scope that `prepare` has not asked for. */
  decide(resource: Resource, action: Action, via?: Relation): Decision {
    const ruling = this.ruling(resource, action, via);
    let decision = this.others?.get(ruling);
    for (let link = this.recent; link; link = link.earlier)
      if (link.decision.ruling === ruling) return link.decision;
    if (decision) return decision;
    decision = new Decision(this, ruling);
    if (this.recent?.count !== RECENT_DECISIONS) this.recent = new Recent(decision, this.recent);
    else (this.others ??= new Map()).set(ruling, decision);
    return decision;
  }

  /** The decision that was made for exactly this class and action name, if it is among the first few. */
  decided(target: unknown, action: string): Decision | undefined {
    for (let link = this.recent; link; link = link.earlier) {
      const { ruling } = link.decision;
      if (ruling.resource.target === target && ruling.action.name === action && !ruling.via)
        return link.decision;
    }
    return undefined;
  }

  /** Asks the scope resolvers. Gives `undefined` if there is nothing to wait for. */
  prepare(
    resource: Resource,
    actions: Iterable<Action>,
    via?: Relation,
  ): Promise<unknown> | undefined {
    if (!this.registry.resolvesScopes) return undefined;
    return whenAll(
      [...actions].map((action) => this.scopes.prepare(this.ruling(resource, action, via))),
    );
  }

  private isTooNew(resource: Resource): boolean {
    const { registry, permissions, grantSet } = this;
    return (
      registry.permissionResolvers.indexOf(resource.permissionResolver!) >= permissions.length ||
      registry.ceilingsOn(resource).some((position) => position >= grantSet.ceilings.length)
    );
  }

  private ruling(resource: Resource, action: Action, via?: Relation): Ruling {
    // Its resolver was never asked, and might have given a deny.
    if (this.isStale && [resource, ...resource.reliesOn].some((one) => this.isTooNew(one))) {
      throw new GrantError(
        'GRANT_UNDECIDABLE',
        `${resource.name} became known only after this caller's permissions were resolved. List it in GrantModule.forFeature({ entities }).`,
      );
    }
    const entrance =
      via && [...resource.entrances].find((relation) => isSameRelation(relation, via));
    return this.grantSet.ruling(resource, action, entrance);
  }
}

/**
 * Joins the promises in `waits`; `undefined` if there are none. The result is marked as handled, since
 * the calling code may throw while it starts further work, before it awaits this.
 */
export function whenAll(
  waits: readonly (Promise<unknown> | undefined)[],
): Promise<unknown> | undefined {
  const pending = waits.filter((wait) => wait !== undefined);
  return pending.length === 0 ? undefined : markHandled(Promise.all(pending));
}
