import { simplify } from '../../condition/simplify.js';
import { and, isFalse, type Node } from '../../condition/tree.js';
import type { HeldPermission } from '../../permission/entries.js';
import { readPermission } from '../../permission/permission.js';
import { questionOf } from '../../policy/question.js';
import { isWrite, type Grant, type Resource } from '../../resource/resource.js';
import { DEFAULT_ROLES_FIELD } from '../../resource/role-table.js';
import { getOrCreate, groupBy } from '../../support/objects.js';
import { groupOf, roleRulesOf } from '../describe/describe-resource.js';
import { GrantSet } from '../ruling/grant-set.js';
import { permissionProblems } from '../describe/available-permissions.js';
import { rowsOf, type Term } from '../ruling/ruling.js';
import type { ExplainedGrant } from './explanation.js';
import { SKIPPED } from './policies.js';
import type { Finding, Probe } from './probe.js';

type Assessment = Pick<ExplainedGrant, 'outcome' | 'reason' | 'condition'>;
type Entry = Omit<ExplainedGrant, 'matched'>;

/** An actor may hold many thousands of shares. No more than this many of a kind are listed. */
const MAX_LISTED = 20;

function outline(grant: Grant): Omit<Entry, keyof Assessment> {
  const { source, scope } = grant;
  const group = groupOf(grant);
  return {
    effect: grant.deny ? 'deny' : 'allow',
    ...(source.kind === 'role'
      ? { role: source.role, description: source.description }
      : { through: source.through }),
    scope: scope?.name,
    scopeDescription: scope?.description,
    fieldGroup: group?.name,
    fieldGroupDescription: group?.description,
  };
}

function withCount(entries: Entry[], more: number): Entry[] {
  return more > 0 ? [...entries.slice(0, -1), { ...entries.at(-1)!, more }] : entries;
}

/** Lists role rules and permissions with what became of each. */
export class GrantExplainer {
  private readonly notes = new Map<Resource, Map<string, HeldPermission[]>>();
  private readonly seen = new Set<string>();

  constructor(
    private readonly probe: Probe,
    private readonly bypassed: boolean,
  ) {}

  explain(): ExplainedGrant[] {
    const { allows, denies, fieldDenies, grantSet, resource, action } = this.probe.decision.ruling;
    const held = new Set(grantSet.grantsOn(resource));
    const entries = [
      ...[...denies, ...allows, ...fieldDenies].flatMap((term) => this.covering(term)),
      ...[...held]
        .filter((grant) => !grant.actions.has(action.name))
        .flatMap((grant) => this.otherAction(grant)),
      ...roleRulesOf(resource)
        .filter((grant) => grant.actions.has(action.name) && !held.has(grant))
        .map((grant) => this.otherRole(grant)),
      ...this.leftOver(),
    ];
    return entries.map((entry) => ({
      ...entry,
      matched: entry.outcome === 'matched' || entry.outcome === 'filter',
    }));
  }

  private covering(term: Term): Entry[] {
    const { grant, rows } = term;
    const { source } = grant;
    if (source.kind === 'role') return [{ ...outline(grant), ...this.assess(grant, rows) }];
    // The stand-by deny for a scope that a resolver might not know says nothing until it holds.
    const question = questionOf(rows);
    if (question?.type === 'scope' && question.missing && this.probe.find(rows).holds !== true)
      return [];
    const texts = this.unique(source.permissions);
    const isMerged = grant.instance && texts.length > 1;
    const listed = isMerged ? this.nearest(term, texts) : texts.slice(0, MAX_LISTED);
    const entries = listed.flatMap((text) => {
      const assessment = this.assess(grant, isMerged ? this.rowsOfSome(term, [text]) : rows);
      return this.held(text, source.through).map((notes) => ({
        ...outline(grant),
        ...notes,
        ...assessment,
      }));
    });
    return withCount(entries, texts.length - listed.length);
  }

  /** Shares that differ only in their id are one term. This is the part that some of them give. */
  private rowsOfSome({ grant, rows }: Term, texts: readonly string[]): Node {
    const { grantSet, resource, action, via } = this.probe.decision.ruling;
    const { registry, authenticated, roles, permissions } = grantSet;
    const lists = permissions.map(() => texts);
    const alone = new GrantSet(registry, authenticated, roles, lists, [], grantSet).ruling(
      resource,
      action,
      via,
    );
    const through = ({ source }: Grant): unknown => source.kind === 'role' || source.through;
    const terms = [...alone.allows, ...alone.denies, ...alone.fieldDenies];
    return simplify(
      and(rowsOf(terms.filter((one) => through(one.grant) === through(grant))), rows),
    );
  }

  /** A few of many shares, among them one that names the record if there is one. */
  private nearest(term: Term, texts: readonly string[]): readonly string[] {
    const holds = (rows: Node): boolean => this.probe.find(rows, !term.grant.deny).holds === true;
    if (texts.length <= MAX_LISTED || !this.probe.record || !holds(term.rows))
      return texts.slice(0, MAX_LISTED);
    let range = texts;
    while (range.length > 1) {
      const half = range.slice(0, range.length >> 1);
      range = holds(this.rowsOfSome(term, half)) ? half : range.slice(half.length);
    }
    return range;
  }

  private assess(grant: Grant, rows: Node): Assessment {
    const { probe } = this;
    const problem = grant.source.kind === 'permission' ? grant.source.problem : undefined;
    if (problem && isFalse(rows))
      return { outcome: 'invalid', reason: `${problem} It has no effect.` };
    const declared = this.declared(grant, rows);
    const condition = probe.text(declared);
    if (this.bypassed) return { condition, outcome: 'skipped', reason: SKIPPED };

    const finding = probe.find(rows, !grant.deny);
    const { holds, bound } = finding;
    const note = problem ? ` ${problem} A faulty deny reaches wide.` : probe.unknowns(rows);
    const verb = grant.group
      ? `removes the fields of ${grant.group.name} from`
      : grant.deny
        ? 'denies'
        : 'allows';
    const say = (outcome: Assessment['outcome'], reason: string): Assessment => ({
      condition,
      outcome,
      reason: `${reason}${note}`,
    });
    if (holds === 'undecided') return say(holds, `Memory cannot decide ${probe.text(bound)}.`);
    if (holds === 'filter') return say(holds, `It ${verb} rows where ${probe.text(bound)}.`);
    if (!holds) return say('unmatched', this.whyNot(grant, declared, finding));
    if (bound.kind !== 'const') return say('matched', `It ${verb} this row: ${probe.text(bound)}.`);
    return say('matched', `It ${verb} ${probe.rowless ? 'the action' : 'every row'}.`);
  }

  /** A role rule as written, since its term has lost the checks that the roles already answer. */
  private declared(grant: Grant, rows: Node): Node {
    if (grant.source.kind !== 'role') return rows;
    return isWrite(this.probe.decision.ruling.action.type) ? grant.write : grant.read;
  }

  private whyNot({ scope, instance }: Grant, declared: Node, finding: Finding): string {
    const { probe } = this;
    if (finding.bound.kind !== 'const') {
      return probe.record
        ? `The row fails ${probe.failing(finding)}.`
        : `${probe.text(finding.bound)} needs a row, and this action has none.`;
    }
    if (!isFalse(declared)) return `${probe.text(declared)} does not hold.`;
    if (scope && isFalse(scope.write) && !isFalse(scope.read))
      return `The scope ${scope.name} allows no writes.`;
    return instance
      ? 'It names no row: the id does not fit the key, or a deny withdraws it.'
      : 'Its condition never holds.';
  }

  private otherAction(grant: Grant): Entry[] {
    const { action } = this.probe.decision.ruling;
    const { source, actions } = grant;
    const problem = source.kind === 'permission' && source.problem ? ` ${source.problem}` : '';
    const reason =
      (grant.instance && action.type === 'create') || actions.size === 0
        ? 'A permission on one row does not cover creating one.'
        : `It covers ${[...actions].join(', ')}, not ${action.name}.${problem}`;
    const entry = { ...outline(grant), outcome: 'not-applicable', reason } as const;
    if (source.kind === 'role') return [entry];
    const texts = this.unique(source.permissions.filter((text) => !this.seen.has(text)));
    const listed = texts.slice(0, MAX_LISTED);
    const entries = listed.flatMap((text) => this.held(text).map((one) => ({ ...entry, ...one })));
    return withCount(entries, texts.length - listed.length);
  }

  private otherRole(grant: Grant): Entry {
    const { role, rolesField } = grant.source as Extract<Grant['source'], { kind: 'role' }>;
    const field = rolesField === DEFAULT_ROLES_FIELD ? '' : ` in ${rolesField}`;
    const { grantSet } = this.probe.decision.ruling;
    const reason = !grantSet.authenticated
      ? 'Nobody is signed in.'
      : grantSet.hasRole(role, rolesField) === undefined
        ? `The actor's ${rolesField} is not a name or a list of names.`
        : `The actor does not have this role${field}.`;
    return { ...outline(grant), outcome: 'not-applicable', reason };
  }

  /** Permissions that became no grant here: faulty ones first, then those for other resources. */
  private leftOver(): Entry[] {
    const { grantSet, resource } = this.probe.decision.ruling;
    const { registry } = grantSet;
    const strays = grantSet.indexFor(resource)?.strays.flatMap(({ texts }) => texts) ?? [];
    const rest = grantSet.permissions[this.resolverOf(resource)] ?? [];
    return [strays, rest].flatMap((all) => {
      const texts = this.unique(all.filter((text) => !this.seen.has(text)));
      const listed = texts.slice(0, MAX_LISTED);
      const entries = listed.flatMap((text) => {
        const permission = readPermission(text);
        const problems = permissionProblems(registry, text);
        const named = typeof permission === 'string' ? undefined : permission;
        const entry = {
          effect: named?.deny ? 'deny' : 'allow',
          outcome: problems.length > 0 ? 'invalid' : 'not-applicable',
          reason:
            problems.join(' ') ||
            (named?.resource === '*'
              ? `${resource.name} has no action "${named.action}".`
              : `It is about ${named?.resource}, not ${resource.name}.`),
        } as const;
        return this.held(text).map((notes) => ({ ...entry, ...notes }));
      });
      return withCount(entries, texts.length - listed.length);
    });
  }

  /** Without repeats. They now count as accounted for. */
  private unique(texts: readonly string[]): string[] {
    for (const text of texts) this.seen.add(text);
    return [...new Set(texts)];
  }

  private resolverOf({ permissionResolver }: Resource): number {
    const { permissionResolvers } = this.probe.decision.caller.registry;
    return permissionResolver ? permissionResolvers.indexOf(permissionResolver) : -1;
  }

  /** A permission with its notes, once for each time that the resolver gave it with some. */
  private held(text: string, through?: string): HeldPermission[] {
    const { caller, ruling } = this.probe.decision;
    const parent = ruling.resource.throughs.find(({ path }) => path === through)?.hops.at(-1);
    const owner = caller.registry.resourceOf(parent?.target.target) ?? ruling.resource;
    const byText = getOrCreate(this.notes, owner, () =>
      groupBy(
        caller.permissions[this.resolverOf(owner)]?.notes?.values() ?? [],
        ({ permission }) => permission,
      ),
    );
    return byText.get(text)?.slice(0, MAX_LISTED) ?? [{ permission: text }];
  }
}
