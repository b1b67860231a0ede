import { painter, printable } from '../access/describe/terminal.js';
import { GrantSet } from '../access/ruling/grant-set.js';
import { Ruling } from '../access/ruling/ruling.js';
import { AUTHENTICATED, EVERYONE, rolesOn, type Role } from '../analysis/hypothetical-grant-set.js';
import { opensUndeclared } from '../analysis/route-diff.js';
import { isFalse, isTrue } from '../condition/tree.js';
import { metadata } from '../nest/internals.js';
import { buildRoutes } from '../nest/routes/build-routes.js';
import { handlersOf, type Handler } from '../nest/routes/handlers.js';
import type { Demand, Route, RouteTable } from '../nest/routes/route.js';
import { throwIfAny } from '../resource/build-registry.js';
import type { Registry } from '../resource/registry.js';
import { DEFAULT_ROLES_FIELD } from '../resource/role-table.js';
import { isObject, listOf, textOf } from '../support/objects.js';
import { Problems } from '../support/problems.js';
import type { Result } from './command.js';
import type { Loaded } from './config.js';

/** One way into a handler, as `--json` prints it. */
interface Entry {
  readonly handler: string;
  readonly transport: string;
  readonly route: string;
  readonly status: 'undeclared' | 'unguarded' | 'guarded';
  readonly resource: string | null;
  readonly action: string | null;
  readonly roles: readonly string[];
  /** Present if the resource is only reported on, so that it turns nobody away. */
  readonly mode?: 'report';
}

function addressesOf({ type, method, entrance, paths }: Handler, verb?: string): string[] {
  if ('parent' in entrance) return [`${entrance.parent}.${entrance.field}`];
  if (entrance.transport !== 'http') {
    const key = entrance.transport === 'ws' ? 'message' : 'microservices:pattern';
    return listOf<unknown>(Reflect.getMetadata(key, method)).map(
      (it) => `${entrance.transport} ${isObject(it) ? JSON.stringify(it) : textOf(it)}`,
    );
  }
  const prefix = paths.at(entrance.paths.length);
  const [outer, inner] = [type, method].map((it) => listOf(metadata<string>('path', it) ?? ''));
  return outer.flatMap((base) =>
    inner.map((path) => {
      const segments = [prefix, base, path].join('/').split('/').filter(Boolean);
      return `${verb ?? entrance.verb} /${segments.join('/')}`;
    }),
  );
}

/** The roles that can get in with no permission string: `a + b` where it takes both. */
function rolesOf(registry: Registry, table: RouteTable, route: Route, demand?: Demand): string[] {
  const asked = [demand?.table, demand?.standIn].filter((it) => it !== undefined);
  const rulingsOf = (roles: readonly Role[]): Ruling[] => {
    const held = registry.rolesFields.map((field) =>
      roles.filter(({ rolesField }) => rolesField === field).map(({ name }) => name),
    );
    const isSignedIn = roles.some(({ name }) => name !== EVERYONE.name);
    const grantSet = new GrantSet(registry, isSignedIn, held, []);
    return asked.map(({ resource, action }) => new Ruling(grantSet, resource, action));
  };
  const admits = (roles: readonly Role[]): boolean =>
    rulingsOf(roles).every(({ rows }) => !isFalse(rows));
  const hasOwnRule = (role: Role): boolean =>
    asked.some(({ resource, action }) =>
      resource.roleGrants.get(role.name)?.some(({ actions }) => actions.has(action.name)),
    ) || rulingsOf([role]).some(({ bypassed }) => isTrue(bypassed));
  const candidates = rolesOn(asked.map(({ resource }) => resource));
  const picks = route.roles.reduce<Role[][]>(
    (sets, list) =>
      sets.flatMap((set) =>
        list.map((name) => [...set, { name, rolesField: DEFAULT_ROLES_FIELD }]),
      ),
    [[]],
  );
  const sets = picks.flatMap((pick) => {
    if (pick.length > 0 && admits(pick)) return [pick];
    const passing = candidates.filter((role) => admits([...pick, role]));
    const widest = passing.find((role) => role === EVERYONE || role === AUTHENTICATED);
    return passing
      .filter((role) => !widest || role === widest || hasOwnRule(role))
      .map((role) => [...pick, role]);
  });
  const bypassing = table.bypass.map(({ role }) => [role]);
  const named = [...sets.map((set) => [...new Set(set.map(({ name }) => name))]), ...bypassing];
  const isImplied = (set: string[]): boolean =>
    named.some((other) => other.length < set.length && other.every((it) => set.includes(it)));
  return [...new Set(named.filter((set) => !isImplied(set)).map((set) => set.sort().join(' + ')))];
}

function entriesOf(registry: Registry, table: RouteTable, route: Route): Entry[] {
  const { kind, label, handler, demandByVerb } = route;
  const isOpen = kind === 'open' || (kind === 'undeclared' && opensUndeclared(registry));
  const demands = demandByVerb ?? new Map([[undefined, route.demand]]);
  return [...demands].flatMap(([verb, demand]) => {
    const guarded = kind === 'guarded' ? rolesOf(registry, table, route, demand) : [];
    const addresses = addressesOf(handler, verb);
    return (addresses.length > 0 ? addresses : [handler.entrance.transport]).map((address) => ({
      handler: label,
      transport: handler.entrance.transport,
      route: address,
      status: kind === 'open' ? 'unguarded' : kind,
      resource: demand?.standIn.resource.name ?? null,
      action: demand?.standIn.action.name ?? null,
      roles: isOpen ? [EVERYONE.name] : guarded,
      mode: demand?.standIn.resource.mode === 'report' ? 'report' : undefined,
    }));
  });
}

function routesOfConfig(registry: Registry): RouteTable {
  if (registry.controllers.length === 0)
    throw new Error('The config lists no controller. Pass --module, or add them to its entities.');
  const problems = new Problems();
  const handlers = registry.controllers.map((type) => handlersOf(type, true));
  const routes = buildRoutes(handlers, registry, registry.options, problems);
  throwIfAny(problems);
  return routes;
}

function tableText(entries: readonly Entry[], style: { color: boolean }): string {
  const rows = [
    ['Handler', 'Route', 'Resource', 'Action', 'Roles'],
    ...entries.map(({ handler, route, status, resource, action, roles, mode }) =>
      [
        handler,
        route,
        resource ?? (status === 'guarded' ? '-' : `(${status})`),
        mode ? `${action} (not enforced)` : (action ?? '-'),
        roles.join(', ') || (status === 'guarded' ? 'no role' : 'nobody'),
      ].map(printable),
    ),
  ];
  const widths = rows[0].map((_cell, at) => Math.max(...rows.map((row) => row[at].length)));
  const lines = rows.map((row, index) => {
    const line = row
      .map((cell, at) => cell.padEnd(widths[at]))
      .join('  ')
      .trimEnd();
    return entries[index - 1]?.status === 'undeclared' ? painter(style)('red', line) : line;
  });
  const undeclared = entries.filter(({ status }) => status === 'undeclared').length;
  const count = `${entries.length} route${entries.length === 1 ? '' : 's'}`;
  return `${lines.join('\n')}\n\n${count}, ${undeclared} undeclared.`;
}

export function listRoutes({ grant: { registry }, routes }: Loaded): Result {
  const table = routes ?? routesOfConfig(registry);
  const entries = table.all
    .flatMap((route) => entriesOf(registry, table, route))
    .sort((a, b) => Number(b.status === 'undeclared') - Number(a.status === 'undeclared'));
  return { json: entries, text: (style) => tableText(entries, style) };
}
