import { isDeepStrictEqual, types } from 'node:util';
import type { ExecutionContext } from '@nestjs/common';
import { Caller } from '../../access/decision/caller.js';
import {
  currentFrame,
  inheritConnections,
  runInFrame,
  type Frame,
  type Session,
  type StandIn,
} from '../../access/decision/context.js';
import { GrantError } from '../../support/errors.js';
import {
  getOrCreate,
  isObject,
  isPlainObject,
  isThenable,
  markHandled,
  type Bag,
} from '../../support/objects.js';
import type { PlatformRequest } from '../options.js';
import type { Route } from '../routes/route.js';
import type { Setup } from '../runtime.js';
import { defaultActor, infoOf, requestOf } from './transports.js';
import { isTemporal } from '../../support/temporal.js';

/** The frame in which a request's resolvers are first asked, when it has no session yet. */
interface OpeningFrame extends Frame {
  readonly request?: object;
}

/** What the root fields of one GraphQL operation share, so that the resolvers are asked once. */
interface Operation {
  readonly known: { readonly identity: readonly unknown[]; readonly caller: Promise<Caller> }[];
  /** From `setActor`. */
  replaced?: Caller;
}

const operations = new WeakMap<object, Operation>();

const EXCHANGE = Symbol.for('nestjs-grant:exchange');

/** The exchange of an admitted call, by `callOf`. */
export function exchangeOf(call: object): Exchange | undefined {
  return (call as { [EXCHANGE]?: Exchange })[EXCHANGE];
}

/** In a WeakMap, an exchange would keep its request alive through every minor collection. */
export function setExchange(call: object, exchange: Exchange): void {
  Object.defineProperty(call, EXCHANGE, { value: exchange, configurable: true });
}

function operationOf(context: ExecutionContext): Operation | undefined {
  const info = infoOf(context);
  return info && getOrCreate(operations, info.variableValues, () => ({ known: [] }));
}

/** Whether two deeply equal values are also equal in the state that deep equality cannot see. */
function hasSameInternalState(a: unknown, b: unknown, seen = new Set<unknown>()): boolean {
  if (a === b || !isObject(a) || seen.has(a) || types.isDate(a)) return true;
  if (isTemporal(a)) return isTemporal(b) && a.toJSON() === b.toJSON();
  seen.add(a);
  if ((types.isMap(a) && types.isMap(b)) || (types.isSet(a) && types.isSet(b)))
    return hasSameInternalState([...a], [...b], seen);
  const keys = Object.keys(a);
  if (keys.length === 0) return isPlainObject(a) || Array.isArray(a);
  return keys.every((key) => hasSameInternalState(a[key], (b as Bag | undefined)?.[key], seen));
}

/** An authentication guard runs for each root field, and makes an equal object each time. */
function isSame(a: unknown, b: unknown): boolean {
  return a === b || (isDeepStrictEqual(a, b) && hasSameInternalState(a, b));
}

function callerOf(
  setup: Setup,
  context: ExecutionContext,
  request: PlatformRequest,
  actor: unknown,
  operation?: Operation,
): Promise<Caller> {
  const { options, registry } = setup;
  const create = (identity: readonly unknown[]): Promise<Caller> => {
    const earlier = operation?.known.find((it) =>
      identity.every((part, index) => isSame(part, it.identity[index])),
    );
    if (earlier) return earlier.caller;
    const frame: OpeningFrame = { ...inheritConnections(), request };
    const values = { tenant: identity[1], context: identity[2] };
    const caller = runInFrame(frame, () => Caller.create(registry, identity[0], values));
    operation?.known.push({ identity, caller });
    return caller;
  };
  // If a later callback throws, the promises of the earlier ones are never awaited.
  const identity = [
    markHandled(actor),
    markHandled(options.tenant?.(request, context)),
    options.context?.(request, context),
  ];
  return identity.some(isThenable) ? Promise.all(identity).then(create) : create(identity);
}

/** Who is making this call. */
export function identify(setup: Setup, context: ExecutionContext): Caller | Promise<Caller> {
  const operation = operationOf(context);
  if (operation?.replaced) return operation.replaced;
  const request = requestOf(context);
  const actor = (setup.options.actor ?? defaultActor)(request, context);
  return callerOf(setup, context, request, actor, operation);
}

/** One call of one handler: the session of a request. */
export class Exchange implements Session {
  /** Whether the outer interceptor has taken this call in hand. */
  enclosed = false;
  /** The last result or error that was redacted, which need not be redacted again. */
  delivered?: unknown;

  constructor(
    public caller: Caller,
    readonly standIn: StandIn | undefined,
    readonly route: Route,
    readonly context: ExecutionContext,
    readonly setup: Setup,
  ) {}

  /** Nothing that surrounding code has lifted carries over; the connections that it holds do. */
  frame(): Frame {
    return { session: this, standIn: this.standIn, ...inheritConnections() };
  }

  async setActor(actor: unknown): Promise<void> {
    const { setup, context } = this;
    let request = requestOf(context);
    // A tenant that is read from `request.user` must not stay that of the previous actor.
    if (!setup.options.actor)
      request = Object.create(request, { user: { value: actor } }) as PlatformRequest;
    const caller = await callerOf(setup, context, request, actor);
    const { args } = this.caller;
    this.caller = args === undefined ? caller : caller.withArgs(args);
    const operation = operationOf(context);
    if (operation) operation.replaced = caller;
  }
}

export function isExchange(session: Session | undefined): session is Exchange {
  return session !== undefined && 'route' in session;
}

export function requireSession(what: string): Session {
  const { session } = currentFrame();
  if (session) return session;
  throw new GrantError(
    'GRANT_NO_CONTEXT',
    `${what} was used outside a request, so there is no caller. Guards, middleware, jobs and @AsSystem() code that no handler called have none. Use grant.for(actor), or grant.runAs(actor, fn).`,
  );
}

/** The platform's request, for resolvers that are request-scoped. */
export function currentRequest(): object | undefined {
  const { session, request } = currentFrame() as OpeningFrame;
  return isExchange(session) ? requestOf(session.context) : request;
}
