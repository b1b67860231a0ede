import type { ExecutionContext } from '@nestjs/common';
import type { StandIn } from '../../access/decision/context.js';
import type { Column } from '../../condition/schema.js';
import { configError } from '../../support/errors.js';
import { getOrCreate, groupBy, type Class } from '../../support/objects.js';
import type { AuthorizeOptions } from './decorators.js';
import type { Handler } from './handlers.js';

/** What the guard asks of a caller, beside roles. */
export interface Demand {
  /** The route's own resource and action. */
  readonly standIn: StandIn;
  /** The controller's role table, when the route acts on something else. */
  readonly table?: StandIn;
}

/** Everything about a handler that does not depend on the request. */
export interface Route {
  readonly handler: Handler;
  /** `PostsController.list`. */
  readonly label: string;
  /** `open` is `@Unguarded`, or a field resolver with no demands of its own. */
  readonly kind: 'guarded' | 'open' | 'undeclared';
  /** Each list is one `@Rbac([…])`, of which the caller needs one role. */
  readonly roles: readonly (readonly string[])[];
  readonly demand?: Demand;
  /** In place of `demand`, for `@All()`. */
  readonly demandByVerb?: ReadonlyMap<string, Demand>;
  readonly param?: { readonly name: string; readonly column: Column };
  readonly args?: AuthorizeOptions['args'];
  /** The app's own, on the handler and its class: instances or classes. */
  readonly interceptors: readonly unknown[];
}

/** A role that passes everything. */
export interface BypassRole {
  readonly role: string;
  readonly rolesField?: string;
}

export class RouteTable {
  /** The unguarded routes on which Nest's own cache sits. Filled in when the app starts. */
  readonly stockCached = new Set<Route>();
  private readonly byClass = new Map<unknown, Map<unknown, Route[]>>();

  constructor(
    readonly all: readonly Route[],
    readonly bypass: readonly BypassRole[],
  ) {
    for (const [type, routes] of groupBy(all, ({ handler }) => handler.type))
      this.byClass.set(
        type,
        groupBy(routes, ({ handler }): unknown => handler.method),
      );
  }

  /** `undefined` for a method that is no handler of a transport that this library knows. */
  find(context: ExecutionContext): Route | undefined {
    const type = context.getClass<object>();
    const method = context.getHandler();
    const byMethod = this.byClass.get(type);
    if (!byMethod) return undefined;
    const routes =
      byMethod.get(method) ?? getOrCreate(byMethod, this.originalOf(type, method), () => []);
    if (routes.length < 2) return routes[0];
    return (
      routes.find(({ handler }) => handler.entrance.transport === context.getType()) ?? routes[0]
    );
  }

  /** The method that an instance has bound or wrapped. */
  private originalOf(type: Class, { name }: { name: string }): unknown {
    const original = (type.prototype as Record<string, unknown>)[name.replace(/^(bound )+/, '')];
    if (typeof original === 'function') return original;
    throw configError(
      `A handler of ${type.name} was replaced after boot by a function of another name, so its rules cannot be found. Keep the method's name on the wrapper.`,
    );
  }
}
