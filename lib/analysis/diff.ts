import type { GrantSet } from '../access/ruling/grant-set.js';
import { problemWith } from '../access/ruling/permission-index.js';
import { Ruling } from '../access/ruling/ruling.js';
import type { Column, Relation } from '../condition/schema.js';
import {
  formatPermission,
  parsePermission,
  type PermissionParts,
} from '../permission/permission.js';
import { ask } from '../policy/question.js';
import { throwIfAny } from '../resource/build-registry.js';
import type { Registry } from '../resource/registry.js';
import type { Action, Resource } from '../resource/resource.js';
import { roleBypassPolicy } from '../resource/role-table.js';
import { listOf, readPath } from '../support/objects.js';
import { Problems } from '../support/problems.js';
import { familyOf, samplesOf } from './encode/domains.js';
import type { Counterexample } from './counterexample.js';
import { ExtraAccess } from './extra-access.js';
import { declaredQuestions } from './open-questions.js';
import { cannotTell, type Difference, type DiffOptions } from './difference.js';
import { optionDifferences } from './option-diff.js';
import { fingerprinter, pairCode, sameMasks, similarMasks, type Fingerprint } from './pair-code.js';
import { routeDifferences } from './route-diff.js';
import { allowed, refused, type Claim, type Identify } from './condition-owner.js';
import { strongest, type Outcome, type Prover, type SearchOptions } from './prover.js';
import { EffectiveAccess } from './effective-access.js';
import {
  actorIn,
  grantsOfAnyRoles,
  grantSetOfRole,
  knownOf,
  rolesOn,
  rulingForAnyCaller,
  rulingForAnyRoles,
  HypotheticalGrantSet,
  type Role,
} from './hypothetical-grant-set.js';

/** One resource in one version of the rules. */
interface Version {
  readonly registry: Registry;
  readonly resource: Resource | undefined;
}

/** Somebody whose access is compared. */
interface Subject {
  readonly label: Pick<Difference, 'role' | 'permission'>;
  readonly role?: Role;
  /** Who to compare if this subject shows no change. */
  readonly fallbacks?: readonly Subject[];
  grantSet(registry: Registry, resource: Resource): GrantSet;
  ruling(...args: ConstructorParameters<typeof Ruling>): Ruling;
}

/** By field, with `undefined` for the rows. */
type Gains = Map<string | undefined, Outcome & Pick<Difference, 'reason'>>;

function roleSubject(role: Role, home: string): Subject {
  return {
    label: { role: role.rolesField === home ? role.name : `${role.name} in ${role.rolesField}` },
    role,
    grantSet: (registry) => grantSetOfRole(registry, role),
    ruling: (...args) => new Ruling(...args),
  };
}

const ANY_ROLES: Subject = {
  label: {},
  grantSet: (registry, resource) =>
    new HypotheticalGrantSet(registry, { grants: grantsOfAnyRoles(resource) }),
  ruling: rulingForAnyCaller,
};

/** Whether what one role or permission gives can depend on another. */
function mixesRoles(resource: Resource): boolean {
  return resource.reliesOn.size > 0 || declaredQuestions(resource, 'role').length > 0;
}

/** Stored permissions name scopes and groups, so a change to one changes access with no role. */
function permissionSubjects([old, now]: readonly Version[]): Subject[] {
  const { resource, registry } = old;
  if (!resource || !(resource.permissionResolver || now.resource?.permissionResolver)) return [];
  const base = { resource: resource.name, instance: '*', action: '*', scope: 'always' };
  const parents = (now.resource ?? resource).throughs.flatMap(
    ({ hops }) => now.registry.resourceOf(hops.at(-1)!.target.target) ?? [],
  );
  const shares = [resource, ...parents].flatMap(({ name, instanceKey }) =>
    instanceKey && registry.resourceNamed(name)
      ? { ...base, resource: name, instance: String(sampleId(instanceKey)) }
      : [],
  );
  const scopes = [...resource.scopes.keys()].filter((scope) => scope !== 'all');
  const all: PermissionParts[] = [
    ...scopes.map((scope) => ({ ...base, scope })),
    ...[...resource.groups.keys()].map((fieldGroup) => ({ ...base, fieldGroup })),
    ...shares,
  ];
  const holding = (permissions: readonly string[], ruling?: Subject['ruling']): Subject => ({
    label: { permission: permissions.at(-1) },
    grantSet: (registry, { permissionResolver }) => {
      const isUsable = (text: string): boolean =>
        text.startsWith('!') || !problemWith(registry, parsePermission(text));
      const held = permissionResolver ? permissions.filter(isUsable) : [];
      return new HypotheticalGrantSet(registry, { permissions: held });
    },
    ruling: ruling ?? ((...args) => new Ruling(...args)),
  });
  const testsRoles = [resource, now.resource].some((version) => version && mixesRoles(version));
  return all.map((parts) => {
    const permission = formatPermission(parts);
    // A deny on a group takes what the group lists, which is not what an allow on it gives.
    const denied = parts.fieldGroup ? [holding([formatPermission(base), `!${permission}`])] : [];
    const inCompany = testsRoles ? [holding([permission], rulingForAnyRoles)] : [];
    return { ...holding([permission]), fallbacks: [...denied, ...inCompany] };
  });
}

/** Compares one resource in two versions of the rules. */
class ResourceDiff {
  private readonly resources: Resource[];
  private readonly identify: Identify;
  /** The checks and predicates that one version has and the other may not. */
  private readonly unpaired: readonly string[];

  constructor(
    private readonly prover: Prover,
    private readonly versions: readonly Version[],
    private readonly fingerprint: Fingerprint,
  ) {
    this.resources = versions.flatMap(({ resource }) => resource ?? []);
    ({ identify: this.identify, unpaired: this.unpaired } = pairCode(this.resources, fingerprint));
  }

  *differences(): Generator<Difference> {
    const home = this.prover.registry.rolesFields[0];
    const roles = rolesOn(this.resources).map((role) => roleSubject(role, home));
    const testsRoles = this.resources.some(mixesRoles);
    const permissions = permissionSubjects(this.versions);
    const byPermission = new Map(permissions.map((subject) => [subject, [] as Difference[]]));
    for (const action of new Set(this.resources.flatMap(({ actions }) => [...actions.keys()]))) {
      const byRole = roles.flatMap((subject) => this.compare(subject, action));
      const isChange = ({ change }: Difference): boolean => change !== 'unchanged';
      const isNew = (difference: Difference): boolean =>
        isChange(difference) &&
        !byRole.some(
          ({ change, field }) => change === difference.change && field === difference.field,
        );
      // A policy that tests one role can hide a change to another from both.
      for (const difference of testsRoles ? this.compare(ANY_ROLES, action).filter(isNew) : [])
        byRole.push({ ...difference, role: this.rolesOf(difference.example) });
      yield* byRole;
      for (const [subject, found] of byPermission) {
        const own = this.compare(subject, action).filter(isChange);
        const fallbacks = own.length > 0 ? [] : subject.fallbacks!;
        found.push(...own, ...fallbacks.flatMap((one) => this.compare(one, action).filter(isNew)));
      }
    }
    yield* [...byPermission.values()].flat();
    yield* this.linkDemands();
  }

  /** What `links` asks beside the grants, of which each side's own entries say nothing. */
  private *linkDemands(): Generator<Difference> {
    const [old, now] = this.resources;
    for (const field of now ? new Set([...old.links.keys(), ...now.links.keys()]) : []) {
      const [was, is] = [old, now].map(({ links }) => links.get(field)?.name);
      const needs = (name?: string): string => name ?? 'no action';
      const reason = `Changing these links from either side needed ${needs(was)}, and now needs ${needs(is)}.`;
      const place = { resource: old.name, field, certain: !was || !is, reason };
      if (was && was !== is) yield { ...place, action: was, change: 'widened' };
      if (is && was !== is) yield { ...place, action: is, change: 'narrowed' };
    }
  }

  private rolesOf(example: Counterexample | undefined): string {
    const fields = new Set(this.versions.flatMap(({ registry }) => registry.rolesFields));
    const held = [...fields].flatMap((name) => listOf(readPath(example?.actor, name.split('.'))));
    return held.filter((role) => typeof role === 'string').join(' + ') || 'some mix of roles';
  }

  private compare(subject: Subject, name: string): Difference[] {
    const { role, label } = subject;
    const options = { known: role && knownOf(role) };
    const entrances = this.resources.flatMap(({ entrances }) => [...entrances].map(entranceKey));
    const isRead = this.resources.some(({ actions }) => actions.get(name)?.type === 'read');
    const pairs = [undefined, ...new Set(isRead ? entrances : [])].map((entrance) =>
      this.versions.map((version) => this.effective(subject, version, name, entrance)),
    );
    const gains = {
      widened: pairs.map(([old, now]) => this.gains(now, old, options)),
      narrowed: pairs.map(([old, now]) => this.gains(old, now, options)),
    };
    const all = [...gains.widened, ...gains.narrowed];
    const fields = new Set([undefined, ...all.flatMap((byField) => [...byField.keys()])]);
    return [...fields].flatMap((field): Difference[] => {
      const place = {
        resource: this.resources[0].name,
        ...label,
        action: name,
        ...(field && { field }),
      };
      const changes = (['widened', 'narrowed'] as const).flatMap((change) => {
        const outcome = strongest(gains[change].flatMap((one) => one.get(field) ?? []));
        const { found, example } = outcome;
        if (found === false) return [];
        const isUnseen = found === 'maybe' && this.unpaired.length > 0;
        const reason = 'reason' in outcome ? outcome.reason : isUnseen && cannotTell(this.unpaired);
        const shown =
          example && role ? { ...example, actor: actorIn(role, example.actor) } : example;
        return {
          ...place,
          change,
          certain: found === true,
          ...(shown && { example: shown }),
          ...(reason && { reason }),
        };
      });
      return changes.length > 0 ? changes : [{ ...place, change: 'unchanged', certain: true }];
    });
  }

  private effective(
    subject: Subject,
    version: Version,
    name: string,
    entrance?: string,
  ): EffectiveAccess {
    const { registry } = version;
    const model = this.resources.find(({ actions }) => actions.has(name))!;
    const action: Action = version.resource?.actions.get(name) ?? model.actions.get(name)!;
    const resource = version.resource?.actions.has(name)
      ? version.resource
      : standIn(model, !version.resource && isUnprotected(registry, model));
    const via = [...resource.entrances].find((relation) => entranceKey(relation) === entrance);
    const grantSet =
      resource === version.resource
        ? subject.grantSet(registry, resource)
        : new HypotheticalGrantSet(registry, {});
    return new EffectiveAccess(subject.ruling(grantSet, resource, action, via), {
      identify: this.identify,
    });
  }

  private gains(more: EffectiveAccess, less: EffectiveAccess, options: SearchOptions): Gains {
    const extra = new ExtraAccess(more, [less], sameMasks(this.fingerprint));
    const { prover } = this;
    function* search(all: Iterable<Claim[]>): Generator<Outcome> {
      for (const claims of all) yield prover.find(claims, options);
    }
    const extras = [...extra.extras()];
    const rows = [extra.rows(), ...extras.flatMap(({ claims, field }) => (field ? [] : [claims]))];
    const gains: Gains = new Map([[undefined, strongest(search(rows))]]);
    if (gains.get(undefined)!.found === false) {
      const claims = [allowed(more.owner, more.bypassed), refused(less.owner, less.bypassed)];
      const reason = 'A bypass also skips denies and policies, which only one version lets it do.';
      gains.set(undefined, { ...prover.find(claims, options), reason });
    }
    for (const { claims, field } of extra.references()) {
      if (gains.get(undefined)!.found !== false) break;
      const reason = `Only one version lets "${field}" point at a row that the actor cannot read.`;
      gains.set(undefined, { ...prover.find(claims, options), reason });
    }
    for (const { claims, field } of extras)
      if (field) gains.set(field, prover.find(claims, options));
    for (const fields of extra.fieldSets()) {
      let outcome = strongest(search(extra.field(fields[0])));
      if (outcome.found === true && more.masks(fields[0]).length > 0) {
        const seen = strongest(
          search(new ExtraAccess(more, [less], similarMasks).field(fields[0])),
        );
        const unseen = { found: 'maybe', reason: cannotTell(['maskWith']) } as const;
        outcome = seen.found === false ? unseen : seen;
      }
      for (const field of fields) gains.set(field, outcome);
    }
    return gains;
  }
}

function entranceKey({ table, path }: Relation): string {
  return `${table.name}.${path}`;
}

function isUnprotected(registry: Registry, { table }: Resource): boolean {
  return [...registry.tables.values()].some(
    ({ name, target }) => name === table.name && !registry.resourceOf(target),
  );
}

/** For a version that lacks the resource or the action: closed, or open if the entity is unprotected. */
function standIn(model: Resource, isOpen: boolean): Resource {
  const policies = isOpen
    ? roleBypassPolicy(
        'module',
        ask({ type: 'action', actions: [...model.actions.keys()] }),
        model.actions.keys(),
      )
    : [];
  return { ...model, policies, fieldPolicies: [], throughs: [], defaultPolicies: true };
}

function sampleId(key: Column): unknown {
  return key.enumValues?.[0] ?? samplesOf(familyOf(key.type) ?? 'text')[0];
}

/** What changes on going from the prover's rules to `other`. */
export function diff(prover: Prover, other: Registry, options: DiffOptions): Difference[] {
  const problems = new Problems().at('diff');
  if (problems.checkOptions(options, ['trustSource']))
    problems.checkTypes(options, { trustSource: 'boolean' });
  throwIfAny(problems);
  const fingerprint = fingerprinter(options.trustSource === true);
  const registries = [prover.registry, other];
  const names = new Set(
    registries.flatMap(({ resources }) => resources.map(({ names }) => names[0])),
  );
  const byResource = [...names].flatMap((name) => {
    const versions = registries.map((registry) => ({
      registry,
      resource: registry.resourceNamed(name),
    }));
    return [...new ResourceDiff(prover, versions, fingerprint).differences()];
  });
  return [
    ...byResource,
    ...routeDifferences(registries, fingerprint),
    ...optionDifferences(registries, fingerprint),
  ];
}
