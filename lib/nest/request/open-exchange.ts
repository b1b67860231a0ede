import type { ExecutionContext } from '@nestjs/common';
import { Caller } from '../../access/decision/caller.js';
import { runInFrame, type Frame } from '../../access/decision/context.js';
import { reportFailure, unjudged } from '../../access/report-mode.js';
import { privateSlot } from '../../support/private-slot.js';
import type { Route } from '../routes/route.js';
import type { Setup } from '../runtime.js';
import { Exchange, setExchange, identify } from './exchange.js';
import { markPath } from './marked-paths.js';
import { RouteCheck } from './route-check.js';
import { callOf, infoOf, requestOf } from './transports.js';

/** By `callOf`: a frame that a call runs in before it is admitted, and that admission fills in. */
export const waitingFrames = privateSlot<object, Frame>();

/** By `callOf`: a call whose caller is known and was turned away. Exception filters run in it. */
export const refusedExchanges = privateSlot<object, Exchange>();

/** Where nothing at all is enforced, a call goes on even though its caller could not be identified. */
async function standInFor(
  { registry, options }: Setup,
  route: Route,
  error: unknown,
): Promise<Caller> {
  const isEnforced =
    options.mode !== 'report' ||
    route.roles.length > 0 ||
    registry.resources.some(({ mode }) => mode !== 'report');
  if (isEnforced) throw error;
  const caller = await Caller.create(registry, undefined);
  reportFailure({ registry, session: { caller, route } }, error);
  unjudged.add(caller);
  return caller;
}

/** Admits a call or throws. `known` is the caller, where an enclosing call has identified it. */
export async function openExchange(
  setup: Setup,
  route: Route,
  context: ExecutionContext,
  known?: Caller,
): Promise<Exchange> {
  let caller: Caller;
  try {
    caller = known ?? (await identify(setup, context));
    if (route.args) caller = caller.withArgs(await route.args(requestOf(context), context));
  } catch (error) {
    caller = await standInFor(setup, route, error);
  }
  const check = new RouteCheck(setup, route, context, caller);
  const exchange = new Exchange(caller, check.standIn, route, context, setup);
  const isOpen =
    route.kind === 'open' ||
    (route.kind === 'undeclared' && setup.options.undeclaredRoutes === 'allow');
  const call = callOf(context);
  try {
    if (!isOpen) await runInFrame(exchange.frame(), () => check.pass());
  } catch (refusal) {
    refusedExchanges.set(call, new Exchange(caller, undefined, route, context, setup));
    throw refusal;
  }
  setExchange(call, exchange);
  const info = infoOf(context);
  if (info) markPath(info, exchange);
  const waiting = info && waitingFrames.get(call);
  if (waiting) Object.assign(waiting, exchange.frame());
  return exchange;
}
