import type { ExecutionContext, HttpException } from '@nestjs/common';
import { Caller } from '../../access/decision/caller.js';
import { findEntities } from '../../access/redaction/redact.js';
import { reportResponse } from '../../access/report-response.js';
import { getOrCreate, isObject } from '../../support/objects.js';
import { globalInterceptorsOf, isClassSerializer } from '../internals.js';
import type { Route } from '../routes/route.js';
import type { Setup } from '../runtime.js';
import { identify, type Exchange } from './exchange.js';
import { forTransport } from './transports.js';

// Each of these gives the value itself if it holds no entity, and otherwise a promise of its copy.

const transformedRoutes = new WeakMap<Route, boolean>();

function isTransformed({ route, setup }: Exchange): boolean {
  return getOrCreate(transformedRoutes, route, () =>
    [...route.interceptors, ...globalInterceptorsOf(setup.config)].some(isClassSerializer),
  );
}

/** The caller is read late, since `setActor` may have replaced it. */
export function redactFor(exchange: Exchange, value: unknown): unknown {
  const options = { transformed: isTransformed(exchange) };
  const { registry } = exchange.setup;
  const redacted = (): unknown => {
    const redact = findEntities(registry, value, options);
    return redact ? redact(exchange.caller, exchange) : value;
  };
  const reporting = registry.reports && reportResponse(exchange, exchange.standIn, value);
  return reporting ? reporting.then(redacted) : redacted();
}

/** For a call that the guard never saw. Whoever the request names sees their share, and gains no access. */
export function redactForStranger(
  setup: Setup,
  context: () => ExecutionContext,
  value: unknown,
): unknown {
  const redact = findEntities(setup.registry, value);
  if (!redact) return value;
  // The app's options may count on an authentication that has not happened.
  return (async () => identify(setup, context()))()
    .catch(() => Caller.create(setup.registry, undefined))
    .then((caller) => redact(caller, {}));
}

/** The error as its client may see it. The original may be shared, so it is left as it is. */
export function redactError(exchange: Exchange, error: unknown): unknown {
  const { context, setup } = exchange;
  if (
    isObject(error) &&
    error.code === 'GRANT_FORBIDDEN' &&
    typeof error.getResponse === 'function'
  )
    error = forTransport(error as unknown as HttpException, context.getType(), setup.refusalTypes);
  const redact = findEntities(setup.registry, error);
  return redact ? redact(exchange.caller, exchange) : error;
}
