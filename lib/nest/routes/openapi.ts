import { groupBy, processWide } from '../../support/objects.js';
import { metadata, setMetadata, type Method } from '../internals.js';
import type { Route, RouteTable } from './route.js';

type Responses = Record<string, object>;

/** What an earlier app in this process wrote, as opposed to the user. */
const written = processWide('openapi', () => new WeakSet<object>());

function distinct(values: readonly (string | undefined)[]): string[] {
  return [...new Set(values)].filter((value) => value !== undefined);
}

/** An inherited handler is one function for all its controllers, so only what they share is said. */
function describeOperation(method: Method, routes: readonly Route[]): void {
  const standIns = routes.flatMap(({ demand, demandByVerb }) =>
    [demand, ...(demandByVerb?.values() ?? [])].flatMap((it) => it?.standIn ?? []),
  );
  const actions = distinct(standIns.map(({ action }) => action.name));
  const resources = distinct(standIns.map(({ resource }) => resource.name));
  const roleTexts = distinct(routes.map(({ roles }) => JSON.stringify(roles)));
  const resource = resources.length === 1 ? resources[0] : undefined;
  const roles = roleTexts.length === 1 ? routes[0].roles : [];
  const needs = [
    ...(actions.length > 0
      ? [`the action ${actions.join(' or ')}${resource ? ` on ${resource}` : ''}`]
      : []),
    ...roles.map((list) => `the role ${list.join(' or ')}`),
  ];

  const given = Object.entries(metadata<Responses>('apiResponse', method) ?? {});
  const own = given.filter(([, response]) => !written.has(response));
  const ours: Responses = {
    401: { description: 'Not signed in.' },
    403: { description: needs.length > 0 ? `Requires ${needs.join(' and ')}.` : 'Not permitted.' },
  };
  if (routes.every(({ param }) => param))
    ours[404] = { description: 'No such row is visible to the caller.' };
  // Swagger adds the success response only to an operation that lists none.
  const { entrance } = routes[0].handler;
  const isPost = entrance.transport === 'http' && entrance.verb === 'POST';
  if (own.length === 0)
    ours[metadata<number>('httpCode', method) ?? (isPost ? 201 : 200)] = { description: '' };
  for (const response of Object.values(ours)) written.add(response);
  setMetadata('apiResponse', method, { ...ours, ...Object.fromEntries(own) });
  setMetadata('apiExtension', method, {
    ...metadata<object>('apiExtension', method),
    'x-grant': {
      ...(resource && { resource }),
      ...(actions.length === 1 && { action: actions[0] }),
      ...(roles.length > 0 && { roles }),
    },
  });
}

/** Leaves each guarded operation's demands where @nestjs/swagger, if the app has it, will find them. */
export function describeOperations({ all }: RouteTable): void {
  const guarded = all.filter(
    ({ kind, handler }) => kind === 'guarded' && handler.entrance.transport === 'http',
  );
  for (const [method, routes] of groupBy(guarded, ({ handler }) => handler.method))
    describeOperation(method, routes);
}
