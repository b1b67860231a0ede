import type { ExecutionContext } from '@nestjs/common';
import { inheritConnections, runInFrame, type Frame } from '../../access/decision/context.js';
import type { RowVisibility } from '../../access/decision/view.js';
import { viewerOf } from '../../access/redaction/redact.js';
import { originOf } from '../../condition/origin.js';
import { advise } from '../../support/advice.js';
import { GrantForbiddenError, noContextError } from '../../support/errors.js';
import { isObject, isThenable } from '../../support/objects.js';
import { executionContextOf } from '../internals.js';
import type { Route } from '../routes/route.js';
import type { Runtime } from '../runtime.js';
import { exchangeOf, type Exchange } from './exchange.js';
import { openExchange, waitingFrames } from './open-exchange.js';
import { redactError, redactFor, redactForStranger } from './redact-for.js';
import { mapIterable } from './streams.js';
import type { ResolveInfo } from './transports.js';

export type Call = [source: unknown, args: unknown, context: unknown, info: ResolveInfo];
export type Resolver = (...call: Call) => unknown;

/** What is known of a field when the schema is made. */
export interface Site {
  readonly runtime: Runtime;
  readonly type: string;
  readonly name: string;
  readonly isList?: boolean;
  readonly isRequired?: boolean;
}

/** Stands for the class of a resolver that Nest does not serve. */
class SchemaResolver {
  resolve(this: void): void {}
}

export function openRouteOf({ type, name }: Site): Route {
  const entrance = { transport: 'field', parent: type, field: name } as const;
  const method = SchemaResolver.prototype.resolve;
  const handler = { type: SchemaResolver, name, method, entrance, paths: [] };
  return { handler, label: `${type}.${name}`, kind: 'open', roles: [], interceptors: [] };
}

/** Whether a value was redacted together with its parent, and not put there by another resolver. */
function isRedactedPart(
  { caller }: Exchange,
  source: unknown,
  name: string,
  value: object,
): boolean {
  const viewer = viewerOf(value);
  if (!viewer || viewer.actor !== caller.actor || viewer.tenant !== caller.tenant) return false;
  return isObject(source) && Object.getOwnPropertyDescriptor(source, name)?.value === value;
}

/** Without this, a withheld value would be reported as a bug in the server. */
function checkWithheld({ runtime, type, name }: Site, source: unknown): void {
  if (!isObject(source)) return;
  const registry = runtime.setup.registry.enforced;
  const origin = originOf(source);
  const resource = registry.resourceOf(origin?.table.target ?? source.constructor);
  const visibility = origin?.visibility as RowVisibility | undefined;
  const relation = (resource?.table ?? registry.tableOf(source.constructor))?.relations.get(name);
  const hidden = relation
    ? registry.resourceOf(relation.target.target)
    : resource?.fields.has(name) &&
      (!visibility || visibility.hidden.some((field) => field.name === name));
  if (!hidden) return;
  const message = advise(
    `${type}.${name} is hidden from this caller${relation ? ' or was not loaded' : ''}, but the schema says that it is never null. Leave it out of the query.`,
    'Declare it with nullable: true.',
  );
  throw new GrantForbiddenError(message, { fields: [name] });
}

/** One call of one resolver. Whichever way it is run, what it adds to the response is redacted. */
export class FieldCall {
  private enclosing?: Exchange;

  constructor(
    private readonly site: Site,
    private readonly resolve: Resolver,
    private readonly call: Call,
  ) {}

  /** Under the rules of a field above, and the demands of its own route if it has any. */
  below(outer: Exchange, route?: Route): unknown {
    if (!route) return this.runIn(outer);
    return openExchange(outer.setup, route, this.contextOf(route), outer.caller).then((exchange) =>
      this.runIn(exchange),
    );
  }

  /** As a way in. If Nest runs the app's guards here, the caller is known only after them. */
  async entering(route: Route, isGuardedByNest: boolean): Promise<unknown> {
    if (!isGuardedByNest)
      return this.runIn(await openExchange(this.site.runtime.setup, route, this.contextOf(route)));
    const frame: Frame = inheritConnections();
    waitingFrames.set(this.call[3].path, frame);
    const value = await runInFrame(frame, () => this.run());
    // An exception filter may have answered for a guard that refused.
    if (this.exchange || value === null || value instanceof Error) return value;
    throw noContextError(route.label);
  }

  /** With no access. A root field that Nest serves gets its caller from the guard. */
  run(): unknown {
    const fail = async (error: unknown): Promise<never> => {
      throw await this.redactError(error);
    };
    try {
      const result = this.resolve(...this.call);
      if (!isThenable(result)) return this.finish(result);
      return Promise.resolve(result).then((value) => this.finish(value), fail);
    } catch (error) {
      return fail(error);
    }
  }

  private get exchange(): Exchange | undefined {
    return exchangeOf(this.call[3].path) ?? this.enclosing;
  }

  private runIn(exchange: Exchange): unknown {
    this.enclosing = exchange;
    return runInFrame(exchange.frame(), () => this.run());
  }

  private contextOf({ handler }: Route = openRouteOf(this.site)): ExecutionContext {
    return executionContextOf(this.call, handler.type, handler.method);
  }

  private finish(value: unknown): unknown {
    const { site, call } = this;
    if ((value === undefined || value === null) && site.isRequired) checkWithheld(site, call[0]);
    if (!isObject(value)) return value;
    const { exchange } = this;
    // graphql takes any iterable for a list, and its items may be out of the serializer's sight.
    if (site.isList && !Array.isArray(value)) {
      if (Symbol.iterator in value) return this.redact([...(value as Iterable<unknown>)]);
      if (Symbol.asyncIterator in value) {
        const items = value as AsyncIterable<unknown>;
        return mapIterable(exchange?.frame() ?? {}, items, async (item) => this.redact(item));
      }
    }
    const isRedacted =
      exchange &&
      (exchange.delivered === value || isRedactedPart(exchange, call[0], site.name, value));
    return isRedacted ? value : this.redact(value);
  }

  private redact(value: unknown): unknown {
    const { exchange } = this;
    if (exchange) return redactFor(exchange, value);
    return redactForStranger(this.site.runtime.setup, () => this.contextOf(), value);
  }

  private redactError(error: unknown): unknown {
    const { exchange } = this;
    if (!exchange) return this.redact(error);
    return exchange.delivered === error ? error : redactError(exchange, error);
  }
}
