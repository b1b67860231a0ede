import { Ruling } from '../access/ruling/ruling.js';
import { printCondition } from '../condition/print-condition.js';
import { and, isFalse, isTrue, type Node } from '../condition/tree.js';
import { ask } from '../policy/question.js';
import { foldSteps, trigger, type CompiledPolicy } from '../policy/compiled-policy.js';
import { openCascades } from '../resource/cascades.js';
import { openLinks } from '../resource/open-links.js';
import { isWrite, type Grant, type Resource } from '../resource/resource.js';
import { getOrCreate } from '../support/objects.js';
import { Acceptances } from './acceptances.js';
import type { Counterexample } from './counterexample.js';
import { ExtraAccess } from './extra-access.js';
import { missingIndexes } from './missing-indexes.js';
import { declaredQuestions } from './open-questions.js';
import { allowed, generalOwner, refused } from './condition-owner.js';
import type { Prover } from './prover.js';
import { unreadableFields } from './unreadable-fields.js';
import { EffectiveAccess } from './effective-access.js';
import {
  actorIn,
  AUTHENTICATED,
  EVERYONE,
  grantSetOfRole,
  knownOf,
  roleGrantsOf,
  roleOf,
  rolesOn,
  rulingForAnyRequest,
  sameRole,
  HypotheticalGrantSet,
  type Role,
} from './hypothetical-grant-set.js';

/** A mistake in the rules. Each is certain: what the solver cannot settle is not reported. */
export interface Finding {
  /** What sort of mistake it is. */
  readonly kind:
    | 'impossible-scope'
    | 'redundant-rule'
    | 'policy-never-fails'
    | 'policy-never-passes'
    | 'write-without-read'
    | 'unprotected-relation'
    | 'open-links'
    | 'unchecked-cascade'
    | 'missing-index'
    | 'unreadable-field'
    | 'unused-acceptance';
  /** `warning` and `accepted` are reported only with the matching option of `lint`. */
  readonly severity: 'error' | 'warning' | 'accepted';
  /** For one that is accepted: why. */
  readonly reason?: string;
  /** The resource's name. */
  readonly resource: string;
  /** What is wrong, and how to put it right. */
  readonly message: string;
  /** The scope that it concerns. */
  readonly scope?: string;
  /** The role that it concerns. */
  readonly role?: string;
  /** The action that it concerns. */
  readonly action?: string;
  /** The relation that it concerns. */
  readonly relation?: string;
  /** The field that it concerns. */
  readonly field?: string;
  /** For `write-without-read` and `unreadable-field`: such a row. */
  readonly example?: Counterexample;
}

/** What `lint` reports. */
export interface LintOptions {
  /** Report warnings as well as errors. Default: false. */
  readonly warnings?: boolean;
  /** Report what `@AcceptFinding` accepts as well, with that `severity` and the `reason`. Default: false. */
  readonly accepted?: boolean;
}

type Found = Omit<Finding, 'resource' | 'severity'>;

/** Every other kind is a warning, so that an upgrade cannot fail a user's CI. Never add to these. */
const ERRORS: ReadonlySet<Finding['kind']> = new Set([
  'impossible-scope',
  'redundant-rule',
  'policy-never-fails',
  'policy-never-passes',
  'write-without-read',
  'unprotected-relation',
]);

function ruleText(resource: Resource, grant: Grant): string {
  const { name } = roleOf(grant);
  const rules = resource.roleGrants.get(name)!;
  const which = rules.length > 1 ? `rule ${rules.indexOf(grant) + 1}` : 'rule';
  const rows = grant.scope?.name ?? (isTrue(grant.read) ? 'every row' : printCondition(grant.read));
  return `${which} of the role "${name}" (${[...grant.actions].join(', ')}: ${rows})`;
}

function policyText({ policies }: Resource, policy: CompiledPolicy): string {
  const position = policies.filter(({ source }) => source === policy.source).indexOf(policy) + 1;
  const kind = policy.source === 'shared' ? `shared ${policy.kind}` : policy.kind;
  const name = policy.description
    ? `"${policy.description}"`
    : `${position} (on ${policy.on.join(', ')})`;
  return `The ${kind} ${name}`;
}

/** Whether whoever has `role` has `other` too. */
function includes(role: Role, other: Role): boolean {
  if (sameRole(role, other) || sameRole(other, EVERYONE)) return true;
  return sameRole(other, AUTHENTICATED) && !sameRole(role, EVERYONE);
}

class Linter {
  /** Rules that give nothing, or nothing more, and so cannot make another redundant. */
  private readonly dead = new Set<Grant>();
  private readonly impossible = new Map<Node, boolean>();

  constructor(
    private readonly prover: Prover,
    private readonly resource: Resource,
  ) {}

  *impossibleScopes(): Generator<Found> {
    const { resource } = this;
    const reported = new Set<unknown>();
    for (const scope of resource.scopes.values()) {
      // `write: false` is a way to say "read only".
      const forms = isFalse(scope.write) ? [scope.read] : [scope.read, scope.write];
      const failing = forms.filter((form) => this.isImpossible(form));
      if (failing.length === 0) continue;
      reported.add(scope);
      const part =
        failing.length === forms.length
          ? ''
          : failing[0] === scope.read
            ? ' for reads'
            : ' for writes';
      const message = `The scope "${scope.name}" matches no row${part}: ${printCondition(failing[0])} can never hold. Correct it, or what it inherits.`;
      yield { kind: 'impossible-scope', scope: scope.name, message };
    }
    for (const grant of roleGrantsOf(resource)) {
      const types = [...grant.actions].map((name) => resource.actions.get(name)!.type);
      if (!types.every((type) => this.isImpossible(isWrite(type) ? grant.write : grant.read)))
        continue;
      this.dead.add(grant);
      if (reported.has(grant.scope)) continue;
      const message = `The ${ruleText(resource, grant)} matches no row. Correct its scope or its when, or remove it.`;
      yield { kind: 'impossible-scope', role: roleOf(grant).name, message };
    }
  }

  redundantRules(): Found[] {
    const grants = roleGrantsOf(this.resource);
    const found: Found[] = [];
    // From the last, so that of two equal rules it is the repetition that is reported.
    for (const grant of grants.toReversed()) {
      const others = grants.filter(
        (other) =>
          other !== grant &&
          !this.dead.has(other) &&
          includes(roleOf(grant), roleOf(other)) &&
          [...grant.actions].some((name) => other.actions.has(name)),
      );
      if (this.dead.has(grant) || !this.addsNothing(grant, others)) continue;
      this.dead.add(grant);
      const single = others.length > 1 && others.find((other) => this.addsNothing(grant, [other]));
      const causes = (single ? [single] : others).map((other) => ruleText(this.resource, other));
      const message = `The ${ruleText(this.resource, grant)} is redundant: it gives nothing beyond the ${causes.join(' and the ')}. Remove it, or narrow the other.`;
      found.unshift({ kind: 'redundant-rule', role: roleOf(grant).name, message });
    }
    return found;
  }

  *fixedPolicies(): Generator<Found> {
    const { resource, prover } = this;
    const policies = resource.policies.filter(
      ({ source }) => source === 'own' || source === 'shared',
    );
    if (policies.length === 0) return;
    const grantSet = new HypotheticalGrantSet(prover.registry, { others: true });
    const effectives = [...resource.actions.values()].map(
      (action) => new EffectiveAccess(rulingForAnyRequest(grantSet, resource, action)),
    );
    for (const policy of policies) {
      const cases = effectives.flatMap(({ owner, ruling }) => {
        const applied = ruling.appliedPolicies.find((candidate) => candidate.policy === policy);
        return applied && !isFalse(applied.applies) ? { owner, ruling, ...applied } : [];
      });
      // A shared policy may be meant for actions that only other resources have.
      if (cases.length === 0 && policy.source === 'shared') continue;
      const name = policyText(resource, policy);
      // A policy that stands in for the grants, or judges the updated row, works without failing.
      const hasOtherUse =
        policy.kind === 'bypass' ||
        policy.after !== undefined ||
        (policy.source === 'own' && cases.some(({ ruling }) => !ruling.needsGrant));
      if (
        !hasOtherUse &&
        cases.every(({ owner, holds }) => prover.refutes([refused(owner, holds)]))
      ) {
        const message = `${name} can never fail, so it restricts nothing. Check its when and the order of its steps, or remove it.`;
        yield { kind: 'policy-never-fails', message };
      } else if (
        !isPlainBan(policy) &&
        cases.every(({ owner, applies, holds }) =>
          prover.refutes([allowed(owner, and(applies, holds))]),
        )
      ) {
        const effect =
          policy.kind === 'bypass' ? 'lets nobody through' : 'forbids wherever it applies';
        const message = `${name} can never pass, so it ${effect}. Check its steps: if none authorizes, the answer is no.`;
        yield { kind: 'policy-never-passes', message };
      }
    }
  }

  *blindWrites(): Generator<Found> {
    const { resource, prover } = this;
    if (resource.isController) return;
    const actions = [...resource.actions.values()];
    const inherited = new Map<string, EffectiveAccess>();
    for (const role of rolesOn([resource])) {
      const grantSet = grantSetOfRole(prover.registry, role);
      const read = new EffectiveAccess(
        new Ruling(grantSet, resource, resource.actions.get('read')!),
      );
      for (const action of actions.filter(({ type }) => type === 'update' || type === 'delete')) {
        const write = new EffectiveAccess(new Ruling(grantSet, resource, action));
        // What every caller may do is reported once, under the built-in role.
        const base = inherited.get(action.name);
        if (role === EVERYONE || role === AUTHENTICATED) inherited.set(action.name, write);
        const claims = new ExtraAccess(write, base ? [read, base] : [read]).rows();
        const { found, example } = prover.find(claims, { known: knownOf(role) });
        if (found !== true) continue;
        yield {
          kind: 'write-without-read',
          role: role.name,
          action: action.name,
          message: `The role "${role.name}" may ${action.name} rows that it cannot read. Let it read them, or narrow the write.`,
          example: { ...example!, actor: actorIn(role, example!.actor) },
        };
      }
    }
  }

  *unprotectedRelations(): Generator<Found> {
    for (const { path, target } of this.resource.table.relations.values()) {
      if (this.prover.registry.resourceOf(target.target)) continue;
      const message = `The relation "${path}" leads to ${target.name}, which is unprotected, so whoever reads the row can read all of that. Give ${target.name} rules, or @Resource() to close it. If anyone may read it, give it @AcceptFinding({ kind: 'unprotected-relation', reason }).`;
      yield { kind: 'unprotected-relation', relation: path, message };
    }
  }

  private isImpossible(node: Node): boolean {
    return getOrCreate(this.impossible, node, () => {
      const owner = generalOwner(this.resource);
      return !isTrue(node) && this.prover.refutes([allowed(owner, owner.specialize(node))]);
    });
  }

  /** Compares grants alone, so that a policy which stops both makes neither redundant. */
  private addsNothing(grant: Grant, others: readonly Grant[]): boolean {
    const { prover } = this;
    const names = [...grant.actions];
    if (!names.every((name) => others.some(({ actions }) => actions.has(name)))) return false;
    const bare: Resource = {
      ...this.resource,
      policies: [],
      fieldPolicies: [],
      defaultPolicies: true,
    };
    const groups = declaredQuestions(this.resource, 'fieldGroup').map(ask);
    return names.every((name) => {
      const [all, rest] = [[grant, ...others], others].map((grants) => {
        const grantSet = new HypotheticalGrantSet(prover.registry, { grants });
        return new EffectiveAccess(rulingForAnyRequest(grantSet, bare, bare.actions.get(name)!));
      });
      for (const { claims } of new ExtraAccess(all, [rest]).all())
        if (!prover.refutes(claims)) return false;
      return groups.every((group) =>
        prover.refutes([
          allowed(all.owner, all.owner.specialize(group)),
          refused(rest.owner, rest.owner.specialize(group)),
        ]),
      );
    });
  }
}

/** `policy({ when }, [forbidIf(always())])` is how a ban on certain cases is written. */
function isPlainBan({ kind, when, steps }: CompiledPolicy): boolean {
  const forbidsAtOnce = isTrue(trigger(steps[0])) && isFalse(foldSteps(steps));
  return kind === 'policy' && !isTrue(when) && steps.length === 1 && forbidsAtOnce;
}

export function lint(prover: Prover, { warnings, accepted }: LintOptions = {}): Finding[] {
  const acceptances = new Acceptances(prover.registry);
  const open = openLinks(prover.registry);
  const findings = prover.registry.resources.flatMap((resource) => {
    const linter = new Linter(prover, resource);
    return [
      ...linter.impossibleScopes(),
      ...linter.redundantRules(),
      ...linter.fixedPolicies(),
      ...linter.blindWrites(),
      ...linter.unprotectedRelations(),
      ...openCascades(prover.registry, resource).map(({ relation, message }): Found => ({
        kind: 'unchecked-cascade',
        relation: relation.path,
        message,
      })),
      ...open
        .filter((link) => link.resource === resource)
        .map(({ relation, message }): Found => ({
          kind: 'open-links',
          relation: relation.path,
          message,
        })),
      ...missingIndexes(prover.registry, resource).map(({ table, field }): Found => ({
        kind: 'missing-index',
        field,
        message: `The rules find a caller's rows by ${table.name}.${field}, which has no index, so a list reads all of that table. Add @Index() to it, and a migration that creates the index.`,
      })),
      ...Array.from(warnings ? unreadableFields(prover, resource) : [], (found): Found => ({
        kind: 'unreadable-field',
        ...found,
        message: `The role "${found.role}" may set ${found.field} on ${found.action}, but cannot read it. Leave it out of the fields of that rule, or let the role read it.`,
      })),
    ].flatMap((found): Finding[] => {
      const { kind, ...rest } = found;
      const finding = { kind, resource: resource.name, ...rest };
      const reason = acceptances.reasonFor(resource, found);
      if (!warnings && !ERRORS.has(kind)) return [];
      if (reason) return accepted ? [{ ...finding, severity: 'accepted', reason }] : [];
      return [{ ...finding, severity: ERRORS.has(kind) ? 'error' : 'warning' }];
    });
  });
  const unused = Array.from(
    warnings ? acceptances.unused : [],
    ([{ kind, reason }, resource]): Finding => ({
      kind: 'unused-acceptance',
      resource,
      message: `@AcceptFinding accepts ${kind} ("${reason}"), but there is no such finding. Remove it, or correct what it names.`,
      severity: 'warning',
    }),
  );
  return [...findings, ...unused];
}
