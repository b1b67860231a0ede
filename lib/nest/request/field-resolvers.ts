import type { Frame } from '../../access/decision/context.js';
import { noContextError } from '../../support/errors.js';
import { isObject, type Bag } from '../../support/objects.js';
import { privateSlot } from '../../support/private-slot.js';
import type { Problems } from '../../support/problems.js';
import { isReference, REFERENCE } from '../internals.js';
import type { Route, RouteTable } from '../routes/route.js';
import type { Runtime } from '../runtime.js';
import { exchangeOf, type Exchange } from './exchange.js';
import { FieldCall, openRouteOf, type Call, type Resolver, type Site } from './field-call.js';
import { markPath, nearestMark } from './marked-paths.js';
import { waitingFrames } from './open-exchange.js';
import { mapIterable } from './streams.js';
import type { ResolveInfo } from './transports.js';

/** Apollo passes a representation, the context and the info; Mercurius, arguments as well. */
type ReferenceResolver = (...given: unknown[]) => unknown;

// As much of graphql's types as is used here, since that package is optional.
interface SchemaField {
  readonly name: string;
  readonly type: object;
  resolve?: Resolver;
  subscribe?: Resolver;
}

interface HoldsReference {
  resolveReference?: ReferenceResolver;
}

interface SchemaType extends HoldsReference {
  readonly name: string;
  readonly [Symbol.toStringTag]?: string;
  readonly extensions?: { readonly apollo?: { readonly subgraph?: HoldsReference } };
  getFields(): Record<string, SchemaField>;
  getInterfaces(): readonly SchemaType[];
}

/** One event on its way to one subscriber. The payload itself is shared among them all. */
class Delivery {
  constructor(
    readonly payload: unknown,
    readonly exchange: Exchange,
  ) {}
}

/** Where each representation stands in the list that `_entities` was given. */
const positions = privateSlot<object, number>();

/** What graphql does for a field with no resolver. */
function readProperty(...[source, args, context, info]: Call): unknown {
  const value = (source as Bag | undefined)?.[info.fieldName];
  return typeof value === 'function' ? value.call(source, args, context, info) : value;
}

function infoOfItem(info: ResolveInfo, key: number): ResolveInfo {
  return { ...info, path: { prev: info.path, key } };
}

/** Each event is executed apart from the subscription, so it has to carry the exchange along. */
function wrapSubscribe(subscribe: Resolver): Resolver {
  return async (...call) => {
    const { path } = call[3];
    // Behind a filter, Mercurius calls the handler only when the first event is asked for.
    const frame: Frame = waitingFrames.get(path) ?? {};
    waitingFrames.set(path, frame);
    const events = await subscribe(...call);
    if (!isObject(events) || !(Symbol.asyncIterator in events)) return events;
    return mapIterable(frame, events as AsyncIterable<unknown>, async (payload) => {
      const exchange = exchangeOf(path);
      return exchange && !(payload instanceof Delivery) ? new Delivery(payload, exchange) : payload;
    });
  };
}

/** Federation's root field. Each item is a way in by itself, since each type has its own guard. */
function wrapEntities(site: Site, resolve: Resolver): Resolver {
  const itemSite = { ...site, isList: false, isRequired: false };
  return async (source, args, context, info) => {
    markPath(info, 'entities');
    (args as { representations: unknown[] }).representations.forEach((item, index) => {
      if (isObject(item)) positions.set(item, index);
    });
    const items = (await resolve(source, args, context, info)) as unknown[];
    return items.map(async (pending, index) => {
      const item = await pending;
      const call: Call = [source, args, context, infoOfItem(info, index)];
      const isRedacted = nearestMark(call[3]) !== 'entities';
      return isRedacted ? item : new FieldCall(itemSite, () => item, call).run();
    });
  };
}

/**
 * Nest runs no enhancers around field and reference resolvers unless it is told to, and graphql
 * calls them after the root handler's async context has ended. So they are wrapped in the schema.
 */
export class FieldResolvers {
  /** `Type.field`, for every field of every schema. */
  private readonly adapted = new Set<string>();
  private readonly wrappers = new WeakSet<object>();
  private routes?: ReadonlyMap<string, Route>;

  constructor(private readonly runtime: Runtime) {}

  /** Wraps each resolver that is not wrapped yet. */
  adapt(schema: object, guardsFields: boolean): void {
    const types = Object.values(
      (schema as { getTypeMap(): Record<string, SchemaType> }).getTypeMap(),
    );
    for (const type of types) {
      if (type.name.startsWith('__')) continue;
      for (const holder of [type, type.extensions?.apollo?.subgraph]) {
        if (!holder?.resolveReference) continue;
        holder.resolveReference = this.once(holder.resolveReference, (resolve) =>
          this.wrapReference(type, resolve, guardsFields),
        );
      }
      if (type[Symbol.toStringTag] !== 'GraphQLObjectType') continue;
      for (const field of Object.values(type.getFields())) {
        field.subscribe &&= this.once(field.subscribe, wrapSubscribe);
        field.resolve = this.once(field.resolve ?? readProperty, (resolve) =>
          this.wrapField(type, field, resolve, guardsFields),
        );
      }
    }
  }

  /** A resolver whose demands could not be attached must not be served without them. */
  checkAllFound(routes: RouteTable, problems: Problems): void {
    const isFederated = [...this.adapted].some((key) => key.endsWith('._entities'));
    for (const [key, { label, kind, handler }] of schemaRoutes(routes)) {
      if (kind !== 'guarded' || this.adapted.has(key)) continue;
      if (isReference(handler.entrance) && !isFederated) continue;
      problems
        .at(label)
        .add(
          `the schema has no field ${key} to guard. Name the type as the schema does, or call access.authorize() in the resolver.`,
        );
    }
  }

  private once<T extends object>(resolver: T, wrap: (resolver: T) => T): T {
    if (this.wrappers.has(resolver)) return resolver;
    const wrapper = wrap(resolver);
    this.wrappers.add(wrapper);
    return wrapper;
  }

  private wrapField(
    type: SchemaType,
    { name, type: returned }: SchemaField,
    resolve: Resolver,
    guardsFields: boolean,
  ): Resolver {
    const routeOf = this.finderOf([type, ...type.getInterfaces()], name);
    const written = String(returned);
    const [isList, isRequired] = [written.startsWith('['), written.endsWith('!')];
    const site: Site = { runtime: this.runtime, type: type.name, name, isList, isRequired };
    if (name === '_entities' && written.startsWith('[_Entity')) return wrapEntities(site, resolve);
    const open = openRouteOf(site);
    return (...call) => {
      const [source, , , info] = call;
      if (source instanceof Delivery) {
        markPath(info, source.exchange);
        call[0] = source.payload;
      }
      const field = new FieldCall(site, resolve, call);
      const mark = nearestMark(info);
      const route = routeOf();
      const guarded = route?.kind === 'guarded' ? route : undefined;
      if (mark && mark !== 'entities') return field.below(mark, guarded);
      // A type that this subgraph only extends has no reference resolver to let the caller in.
      if (mark && (route || resolve !== readProperty))
        return field.entering(route ?? open, guardsFields && route !== undefined);
      // A root field that Nest does not serve has no caller, so it gets no access.
      if (guarded) throw noContextError(guarded.label);
      return field.run();
    };
  }

  private wrapReference(
    type: SchemaType,
    resolve: ReferenceResolver,
    guardsFields: boolean,
  ): ReferenceResolver {
    const routeOf = this.finderOf([type], REFERENCE);
    const site: Site = { runtime: this.runtime, type: type.name, name: REFERENCE };
    const open = openRouteOf(site);
    return (...given) => {
      const [reference] = given;
      const position = isObject(reference) ? positions.get(reference) : undefined;
      const info = infoOfItem(given.pop() as ResolveInfo, position ?? -1);
      const call: Call = [reference, {}, given.at(-1), info];
      const route = routeOf();
      const field = new FieldCall(site, () => resolve(...given, info), call);
      return field.entering(route ?? open, guardsFields && route !== undefined);
    };
  }

  /** The routes are not known yet when the schema is made. One with demands goes before one without. */
  private finderOf(types: readonly SchemaType[], field: string): () => Route | undefined {
    const keys = types.map(({ name }) => `${name}.${field}`);
    for (const key of keys) this.adapted.add(key);
    const find = (): Route | undefined => {
      const routes = (this.routes ??= schemaRoutes(this.runtime.setup.routes));
      const found = keys.flatMap((key) => routes.get(key) ?? []);
      return found.find(({ kind }) => kind === 'guarded') ?? found[0];
    };
    let found: { route?: Route } | undefined;
    return () => (found ??= { route: find() }).route;
  }
}

/** The routes of field and reference resolvers, by `Type.field`. */
function schemaRoutes({ all }: RouteTable): Map<string, Route> {
  const routes = new Map<string, Route>();
  for (const route of all) {
    const { entrance } = route.handler;
    if (!('parent' in entrance) || (entrance.transport !== 'field' && !isReference(entrance)))
      continue;
    const key = `${entrance.parent}.${entrance.field}`;
    if (route.kind === 'guarded' || !routes.has(key)) routes.set(key, route);
  }
  return routes;
}
