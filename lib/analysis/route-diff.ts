import { buildRoutes } from '../nest/routes/build-routes.js';
import { handlersOf } from '../nest/routes/handlers.js';
import type { Route } from '../nest/routes/route.js';
import type { Registry } from '../resource/registry.js';
import { groupBy, type Bag } from '../support/objects.js';
import { Problems } from '../support/problems.js';
import { cannotTell, eitherWay, type Difference } from './difference.js';
import { AUTHENTICATED, EVERYONE } from './hypothetical-grant-set.js';
import type { Fingerprint } from './pair-code.js';

/** What the guard asks of callers of one handler, beside what the resources' own rules say. */
interface Gate {
  readonly route?: Route;
  /** The caller needs one role of each list. An empty list shuts everybody out. */
  readonly lists: readonly (readonly string[])[];
  /** Roles that need none of those. */
  readonly bypass: readonly string[];
  /** The actions, and the row, that the guard checks. */
  readonly demands: readonly string[];
}

const SHUT: Gate = { lists: [[]], bypass: [], demands: [] };

export function opensUndeclared({ options }: Registry): boolean {
  return (options as Bag).undeclaredRoutes === 'allow' || options.mode === 'report';
}

function demandsOf({ demand, demandByVerb, param }: Route): string[] {
  const standIns = [demand, ...(demandByVerb?.values() ?? [])].flatMap((one) => [
    one?.standIn,
    one?.table,
  ]);
  return [
    ...standIns.flatMap((one) => (one ? `${one.action.name} on ${one.resource.name}` : [])),
    ...(param ? [`the row whose ${param.column.path} is :${param.name}`] : []),
  ];
}

function gatesOf(registry: Registry): Map<string, Gate[]> {
  const handlers = registry.controllers.map((type) => handlersOf(type, true));
  const { all, bypass } = buildRoutes(handlers, registry, registry.options, new Problems());
  const passing = bypass.map(({ role, rolesField }) =>
    rolesField === undefined ? role : `${role} in ${rolesField}`,
  );
  const gates = all.map((route): Gate => {
    if (route.kind === 'undeclared' && !opensUndeclared(registry)) return { ...SHUT, route };
    return { route, lists: route.roles, bypass: passing, demands: demandsOf(route) };
  });
  return groupBy(gates, ({ route }) => `${route!.label} ${route!.handler.entrance.transport}`);
}

function admits({ lists, bypass }: Gate, roles: readonly string[]): boolean {
  const signedIn = roles.some((role) => role !== EVERYONE.name);
  const held = [...roles, EVERYONE.name, ...(signedIn ? [AUTHENTICATED.name] : [])];
  const holdsOne = (list: readonly string[]): boolean => list.some((role) => held.includes(role));
  return lists.every(holdsOne) || holdsOne(bypass);
}

/** The smallest sets of roles that get in. Whoever else does has one of them. */
function entrantsOf({ lists, bypass }: Gate): string[][] {
  const picks = lists.reduce<string[][]>(
    (sets, list) => sets.flatMap((set) => list.map((role) => [...new Set([...set, role])])),
    [[]],
  );
  const bypassing = lists.length > 0 ? bypass.map((role) => [role]) : [];
  return [...picks.map((set) => (set.length > 0 ? set : [EVERYONE.name])), ...bypassing];
}

function gains(more: Gate, less: Gate): Pick<Difference, 'role' | 'certain' | 'reason'>[] {
  const dropped = less.demands.filter((demand) => !more.demands.includes(demand));
  const added = more.demands.filter((demand) => !less.demands.includes(demand));
  return entrantsOf(more).flatMap((roles) => {
    const role = roles.join(' + ');
    if (!admits(less, roles)) {
      // A handler that comes or goes under @Authorize alone gives just what the resource's rules do.
      const isCovered = !less.route && more.demands.length > 0;
      return isCovered ? [] : { role, certain: true, reason: 'Only one version admits this role.' };
    }
    if (dropped.length === 0) return [];
    const reason = `Only one version checks ${dropped.join(' and ')}.`;
    return { role, certain: added.length === 0, reason };
  });
}

/** What changes in who may call each handler. Only changes are listed. */
export function routeDifferences(
  registries: readonly Registry[],
  fingerprint: Fingerprint,
): Difference[] {
  const versions = registries.map(gatesOf);
  return [...new Set(versions.flatMap((gates) => [...gates.keys()]))].flatMap((key) => {
    const lists = versions.map((gates) => gates.get(key) ?? []);
    // Classes of one name are paired in their order.
    return (lists[0].length > lists[1].length ? lists[0] : lists[1]).flatMap(({ route }, at) => {
      const [old, now] = lists.map((list) => list.at(at) ?? SHUT);
      const place = { resource: route!.handler.type.name, action: route!.handler.name };
      const [a, b] = [old, now].map((gate) => gate.route?.args && fingerprint(gate.route.args));
      return [
        ...gains(now, old).map((gain) => ({ ...place, ...gain, change: 'widened' as const })),
        ...gains(old, now).map((gain) => ({ ...place, ...gain, change: 'narrowed' as const })),
        ...(a !== b && old.route && now.route ? eitherWay(place, cannotTell(['its args'])) : []),
      ];
    });
  });
}
