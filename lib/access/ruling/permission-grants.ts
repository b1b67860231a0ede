import { castId, keysMeantBy } from '../../condition/operand-value.js';
import {
  referencedKeyOf,
  sameColumn,
  type Column,
  type Relation,
  type Value,
} from '../../condition/schema.js';
import {
  along,
  among,
  and,
  any,
  constant,
  FALSE,
  not,
  TRUE,
  unknown,
  type Node,
} from '../../condition/tree.js';
import type { Permission } from '../../permission/permission.js';
import { ask } from '../../policy/question.js';
import { matchActions } from '../../resource/actions.js';
import type { Action, Grant, NamedScope, Resource, Through } from '../../resource/resource.js';
import { findScope } from '../../resource/scopes.js';
import { getOrCreate, listOf } from '../../support/objects.js';
import { privateSlot } from '../../support/private-slot.js';
import { reuseCondition } from './reuse-condition.js';
import { faultOn, type Bundle, type Fault } from './permission-index.js';

function namesOf(actions: Iterable<Action>): Set<string> {
  return new Set([...actions].map((action) => action.name));
}

/** Tells the log of a permission that cannot mean what it says. */
type Warn = (message: string) => void;

/** The rows that a bundle's ids name, by `key` or by a column that holds it. */
function instances(key: Column, { ids, deny }: Bundle, warn: Warn, holder: Column = key): Node {
  const values = new Set<Value>();
  for (const id of ids!) {
    const meant = deny ? keysMeantBy(key, id) : listOf(castId(key, id));
    for (const value of meant ?? []) values.add(value);
    if (meant?.length || (meant && !key.transformed && key.type !== 'opaque')) continue;
    const reason = `There is no telling which row of ${key.table.name} the id ${JSON.stringify(id)} names: it is not a value of "${key.path}", which is of type ${key.type}${key.transformed ? ' and has a transformer' : ''}.`;
    warn(`${reason} ${meant ? 'It names none.' : 'A deny on it denies every row.'}`);
    if (!meant) return unknown(reason);
  }
  return among(holder, values);
}

function scopeOf(resource: Resource, bundle: Bundle): NamedScope | undefined {
  return bundle.scope === undefined ? undefined : findScope(resource, bundle.scope);
}

function grantOf(
  { deny, ids, texts }: Bundle,
  actions: ReadonlySet<string>,
  read: Node,
  { write = read, after, scope, opening, group }: Partial<Grant> = {},
  problem?: string,
): Grant {
  const source = { kind: 'permission', permissions: texts, problem } as const;
  return { deny, actions, read, write, after, scope, opening, group, instance: !!ids, source };
}

/** What a permission means on a resource, whichever rows it names. */
interface Meaning {
  /** The actions that it matches; `undefined` if the resource has no such action. */
  readonly matched?: ReadonlySet<string>;
  readonly creates: ReadonlySet<string>;
  readonly others: ReadonlySet<string>;
  readonly fault?: Fault;
}

const meanings = privateSlot<Permission, Map<Resource, Meaning>>();

function meaningOn(resource: Resource, permission: Permission): Meaning {
  const known = getOrCreate(meanings, permission, () => new Map<Resource, Meaning>());
  return getOrCreate(known, resource, () => {
    const actions = matchActions(resource.actions, permission.action, permission.deny);
    return {
      matched: actions && namesOf(actions),
      creates: namesOf(actions?.filter(({ type }) => type === 'create') ?? []),
      others: namesOf(actions?.filter(({ type }) => type !== 'create') ?? []),
      fault: faultOn(resource, permission),
    };
  });
}

/** The grants that permissions give on the resource that they name. */
export function directGrants(resource: Resource, bundle: Bundle, warn: Warn): Grant[] {
  const { permission, deny, ids } = bundle;
  const faulty = (problem?: string, actions?: ReadonlySet<string>): Grant[] => [
    grantOf(bundle, actions ?? new Set(resource.actions.keys()), constant(deny), {}, problem),
  ];
  if (!permission) return faulty(bundle.problem);
  const { matched, creates, others, fault } = meaningOn(resource, permission);
  // A wildcard speaks of many resources, so one that lacks the action is simply not meant.
  if (!matched && permission.resource === '*') return [];
  if (fault || !matched) return faulty(fault?.message, matched);

  const scope = scopeOf(resource, bundle);
  const group =
    permission.fieldGroup === undefined ? undefined : resource.groups.get(permission.fieldGroup);
  const key = resource.instanceKey!;
  const rows = ids ? instances(key, bundle, warn) : TRUE;
  const read = scope ? and(rows, scope.read) : rows;
  // No share can name a row that does not exist yet, nor a deny one whose key is yet to be made.
  const actions = ids && (!deny || key.managed === 'generated') ? others : matched;
  if (!deny) {
    const write = scope ? and(rows, scope.write) : rows;
    const after = scope?.after && and(rows, scope.after);
    return [grantOf(bundle, actions, read, { write, after, scope, opening: group })];
  }
  const denies = [grantOf(bundle, actions, read, { scope, group })];
  if (ids && key.managed === 'generated' && creates.size > 0) {
    const keyIsGiven = ask({ type: 'changing', field: key.field, columns: [key] });
    denies.push(grantOf(bundle, creates, and(keyIsGiven, read), { scope, group }));
  }
  if (scope?.source === 'resolver' && (ids || group)) {
    const missing = ask({
      type: 'scope',
      resource: resource.name,
      name: scope.name,
      missing: true,
    });
    denies.push(grantOf(bundle, matched, missing, { scope }));
  }
  return denies;
}

/** Rows under the named parents. The parent's key needs no subquery where a foreign key holds it. */
function under(
  hops: readonly Relation[],
  key: Column,
  named: (holder: Column) => Node,
  where: Node,
): Node {
  const foreignKey = hops.at(-1)!.keys.find(({ referenced }) => sameColumn(referenced, key));
  if (!foreignKey) return along(hops, and(named(key), where));
  const last = where.kind === 'const' ? where : along(hops.slice(-1), where);
  return along(hops.slice(0, -1), and(named(referencedKeyOf(hops.at(-1)!, foreignKey)), last));
}

/** Whether all that a deny takes from the parent is also taken from the rows under it. */
function reachesChildInFull(parent: Resource, bundle: Bundle): boolean {
  const { permission, ids } = bundle;
  if (!permission || !ids || permission.resource === '*') return false;
  return !faultOn(parent, permission) && scopeOf(parent, bundle)?.source !== 'resolver';
}

/** The grants that instance permissions on a parent give on one action of its child. */
export function throughGrants(
  child: Resource,
  action: Action,
  through: Through,
  parent: Resource,
  bundles: readonly Bundle[],
  warn: Warn,
): Grant[] {
  const covers = (pattern: string, restricts: boolean): boolean =>
    matchActions(child.actions, pattern, restricts)?.includes(action) === true;
  const passesAllows = through.actions.has(action.name);
  // Like any restriction, a deny that reaches a default action reaches its whole type.
  if (!passesAllows && !(action.type !== 'generic' && through.actions.has(action.type))) return [];
  const parentAction =
    parent.actions.get(action.name) ??
    parent.actions.get(action.type === 'generic' ? 'read' : action.type)!;
  const ofParent = (node: Node): Node => reuseCondition(node, parent, parentAction, 'parent');
  // A deny wins over every allow, so a share that is denied on the parent passes nothing on.
  const withdrawn = any(
    bundles
      .filter((bundle) => bundle.deny && !reachesChildInFull(parent, bundle))
      .flatMap((bundle) => directGrants(parent, bundle, warn))
      .filter((deny) => !deny.group && deny.actions.has(parentAction.name))
      .map((deny) => ofParent(deny.read)),
  );

  return bundles.flatMap((bundle): Grant[] => {
    const { permission, ids, deny } = bundle;
    if (!permission || !ids || permission.resource === '*' || !(deny || passesAllows)) return [];
    const fault = faultOn(parent, permission);
    if (!covers(permission.action, deny) && !(deny && fault?.part === 'action')) return [];
    const scope = fault ? undefined : scopeOf(parent, bundle);
    const group =
      permission.fieldGroup === undefined ? undefined : child.groups.get(permission.fieldGroup);
    const lacksGroup = permission.fieldGroup !== undefined && !group;
    const problem =
      fault?.message ??
      (lacksGroup ? `${child.name} has no field group "${permission.fieldGroup}".` : undefined);
    const rows = (where: Node = TRUE): Node =>
      under(
        through.hops,
        parent.instanceKey!,
        (holder) => instances(parent.instanceKey!, bundle, warn, holder),
        and(ofParent(where), deny ? TRUE : not(withdrawn)),
      );
    const isVoid = deny ? !fault && lacksGroup : problem !== undefined;
    return [
      {
        deny,
        actions: new Set([action.name]),
        scope,
        read: isVoid ? FALSE : rows(scope?.read),
        write: isVoid ? FALSE : rows(deny ? scope?.read : scope?.write),
        ...(deny ? { group: fault ? undefined : group } : { opening: group }),
        instance: true,
        source: { kind: 'permission', permissions: bundle.texts, through: through.path, problem },
      },
    ];
  });
}
