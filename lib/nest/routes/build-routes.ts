import { columnOfParam } from '../../access/admission.js';
import type { StandIn } from '../../access/decision/context.js';
import { visit } from '../../condition/walk.js';
import { questionOf } from '../../policy/question.js';
import { findAction } from '../../resource/actions.js';
import { declarationsOf, ofKind } from '../../resource/declarations.js';
import type { RuleOptions } from '../../resource/options.js';
import type { Registry } from '../../resource/registry.js';
import type { Resource } from '../../resource/resource.js';
import { buildBypassRoles } from '../../resource/role-table.js';
import type { Class } from '../../support/objects.js';
import { Problems } from '../../support/problems.js';
import { interceptorsOn } from '../boot/enhancers.js';
import type { Entrance } from '../internals.js';
import {
  declaredOn,
  isDeclared,
  lineageOf,
  markedMethods,
  NOTHING,
  type Declared,
} from './declared.js';
import type { Handler, Handlers } from './handlers.js';
import { RouteTable, type BypassRole, type Demand, type Route } from './route.js';

const ACTION_BY_VERB = new Map([
  ['GET', 'read'],
  ['HEAD', 'read'],
  ['POST', 'create'],
  ['PUT', 'update'],
  ['PATCH', 'update'],
  ['DELETE', 'delete'],
]);

function impliedAction(entrance: Entrance): string | undefined {
  if (entrance.transport === 'http') return ACTION_BY_VERB.get(entrance.verb);
  return 'parent' in entrance && entrance.parent !== 'Mutation' ? 'read' : undefined;
}

function paramsIn(paths: readonly string[]): string[] {
  return [...paths.join('/').matchAll(/[:*](?:"([^"]+)"|([\p{ID_Continue}$]+))/gu)].map(
    ([, quoted, plain]) => quoted ?? plain,
  );
}

function resourceFor(entity: Class, registry: Registry, problems: Problems): Resource | undefined {
  const table = registry.tableOf(entity);
  const resource = registry.resourceOf(entity) ?? registry.resourceOf(table?.target);
  if (resource) return resource;
  problems.add(
    table
      ? `@Authorize names ${entity.name}, which is not a resource. Give it @Rbac or @Resource(), or list it in forFeature.`
      : `@Authorize names ${entity.name}, which is not an entity of any protected data source. Add it to one that Nest provides.`,
  );
  return undefined;
}

/** `named` is the action that a decorator gives, and `implied` the one that the verb does. */
function demandOf(
  resource: Resource,
  table: Resource | undefined,
  named: string | undefined,
  implied: string | undefined,
  problems: Problems,
): Demand | undefined {
  const name = named ?? implied;
  const action = name === undefined ? undefined : findAction(resource.actions, name);
  if (name === undefined) {
    problems.add(
      `nothing says what it does to ${resource.name}. Name its action, as in @Authorize('update'), or mark it @Unguarded().`,
    );
  } else if (!action) problems.at(resource.name).unknown('action', name, resource.actions.keys());
  if (!action) return undefined;
  const standIn: StandIn = { resource, action };
  if (!table || table === resource) return { standIn };
  const own = findAction(table.actions, action.name) ?? table.actions.get(implied ?? action.type);
  if (own) return { standIn, table: { resource: table, action: own } };
  problems.add(
    `its class has a role table with no action "${action.name}". Add it with @Resource({ actions }).`,
  );
  return undefined;
}

function buildRoute(
  handler: Handler,
  onClass: Declared,
  registry: Registry,
  problems: Problems,
): Route {
  const { type, name, entrance } = handler;
  const label = `${type.name}.${name}`;
  const place = problems.at(label);
  const own = declaredOn(type, name, place);
  const base = { handler, label, roles: [], interceptors: interceptorsOn(handler) };
  if (own.unguarded || (onClass.unguarded && !isDeclared(own))) return { ...base, kind: 'open' };

  const roles = [...onClass.roles, ...own.roles];
  const table = registry.resourceOf(type);
  const near = own.authorization;
  // A field resolver's parent has been judged already, so the class's entity asks nothing more of it.
  const isBareField = entrance.transport === 'field' && !near;
  const far = isBareField ? undefined : onClass.authorization;
  const entity = near?.entity ?? far?.entity;
  if (!entity && !table) {
    if (near ?? far)
      place.add(
        '@Authorize names no resource. Name one, as in @Authorize(Post), here or on the class.',
      );
    if (roles.length > 0) return { ...base, kind: 'guarded', roles };
    return { ...base, kind: isBareField ? 'open' : 'undeclared' };
  }
  const resource = entity
    ? resourceFor(entity, registry, near?.entity ? place : problems.at(type.name))
    : table;
  if (!resource) return { ...base, kind: 'guarded', roles };

  const inherited = near?.entity && near.entity !== far?.entity ? undefined : far;
  const named = near?.action ?? inherited?.action;
  const isAll = named === undefined && entrance.transport === 'http' && entrance.verb === 'ALL';
  const demandFor = (implied?: string): Demand | undefined =>
    demandOf(resource, table, named, implied, place);
  // A class's param is for those of its routes that have it.
  const shared = paramsIn(handler.paths).find((param) => param === inherited?.param);
  const param = near?.param ?? shared;
  const column = param === undefined ? undefined : columnOfParam(resource, param);
  if (param !== undefined && !column) {
    place.add(
      resource.isController
        ? `param names a row, but ${resource.name} has no table. Name an entity, as in @Authorize(Post, { param }).`
        : `param cannot name a row of ${resource.name}, which has a composite key. Give it @Resource({ instanceKey }).`,
    );
  }
  return {
    ...base,
    kind: 'guarded',
    roles,
    demand: isAll ? undefined : demandFor(impliedAction(entrance)),
    demandByVerb: isAll
      ? new Map([...ACTION_BY_VERB].map(([verb, action]) => [verb, demandFor(action)!]))
      : undefined,
    param: column && { name: param!, column },
    args: near?.args ?? far?.args,
  };
}

/** Reports the decorators that no guard would ever read. */
function checkEffect(
  { type, isController, list }: Handlers,
  onClass: Declared,
  problems: Problems,
): void {
  const lineage = lineageOf(type);
  for (const [index, owner] of lineage.entries()) {
    for (const name of markedMethods(owner)) {
      const overridden = lineage
        .slice(index + 1)
        .some((it) => Object.hasOwn(it.prototype as object, name));
      if (overridden || list.some((handler) => handler.name === name)) continue;
      if (declaredOn(type, String(name), new Problems()).unguarded) continue;
      problems
        .at(`${type.name}.${String(name)}`)
        .add(
          '@Authorize and @Rbac have no effect here, because this is not a route, message or GraphQL handler. Call access.authorize() in it instead.',
        );
    }
  }
  const place = problems.at(type.name);
  const hasTable = ofKind(declarationsOf(type), 'roleTable').some(({ owner }) => owner === type);
  if (list.length === 0 && !isController && (onClass.authorization || onClass.roles.length > 0))
    place.add(
      '@Authorize and @Rbac have no effect on a class with no handlers. Put them on a controller, gateway or resolver.',
    );
  if (list.length > 0 && onClass.unguarded && hasTable && markedMethods(type).length === 0)
    place.add('@Unguarded turns its role table off for every handler. Keep one of the two.');
  const param = onClass.authorization?.param;
  if (param !== undefined && !list.some(({ paths }) => paramsIn(paths).includes(param)))
    place.unknown(
      'route parameter',
      param,
      list.flatMap(({ paths }) => paramsIn(paths)),
    );
  if (param !== undefined && list.some(({ entrance }) => entrance.transport !== 'http'))
    place.add('param on a class is for HTTP routes only. Put it on each handler.');
}

function bypassRolesOf({ bypass }: RuleOptions): BypassRole[] {
  const found: BypassRole[] = [];
  // The registry has reported its mistakes.
  visit(buildBypassRoles(bypass, undefined, new Problems()), (node) => {
    const question = questionOf(node);
    if (question?.type === 'role')
      found.push(...question.roles.map((role) => ({ role, rolesField: question.rolesField })));
  });
  return found;
}

export function buildRoutes(
  classes: readonly Handlers[],
  registry: Registry,
  options: RuleOptions,
  problems: Problems,
): RouteTable {
  const routes = classes.flatMap((handlers) => {
    const { type, list } = handlers;
    const onClass = registry.tableOf(type)
      ? NOTHING
      : declaredOn(type, undefined, problems.at(type.name));
    checkEffect(handlers, onClass, problems);
    return list.map((handler) => buildRoute(handler, onClass, registry, problems));
  });
  for (const { target, name } of registry.tables.values()) {
    if (
      typeof target === 'function' &&
      declaredOn(target as Class, undefined, new Problems()).authorization
    )
      problems
        .at(name)
        .add('@Authorize is for controllers and handlers. On an entity, write @Rbac({ roles }).');
  }
  return new RouteTable(routes, bypassRolesOf(options));
}

/** A misspelt `param` would answer 404 to everyone. The prefix may hold parameters too. */
export function checkParams(routes: RouteTable, prefix: string, problems: Problems): void {
  for (const { param, handler, label } of routes.all) {
    if (!param || handler.entrance.transport !== 'http') continue;
    const known = paramsIn([prefix, ...handler.paths]);
    if (!known.includes(param.name))
      problems.at(label).unknown('route parameter', param.name, known);
  }
}
