import { types } from 'node:util';
import { originOf } from '../../condition/origin.js';
import type { Relation, Table } from '../../condition/schema.js';
import type { Registry } from '../../resource/registry.js';
import {
  getOrCreate,
  isClass,
  isObject,
  isPlainObject,
  isThenable,
  type Bag,
} from '../../support/objects.js';
import { codeOf, membersOf, peek, type Key } from './class-members.js';
import { collectionOf, EntityScan, isOpaque } from './entity-scan.js';
import { shapeOfList } from './list-shape.js';
import { propertyKeys } from './property-keys.js';
import { isInheritedRelay } from './relay.js';
import { isLazy, NOWHERE, UNLISTED, type Place, type Visit } from './visit.js';

/** Who will read the result. */
export interface ObjectGraphOptions {
  /** class-transformer will, which calls an object's own functions and ignores `toJSON`. */
  readonly transformed?: boolean;
  /** Only class-transformer will, and so nothing but a list's items matters. */
  readonly itemsOnly?: boolean;
  /** The visit of an object, or of its copy, that has been redacted already. */
  readonly earlier?: (value: object) => Visit | undefined;
}

// A getter can make a new object with the same getter, without end.
const MAX_GUESSED_GETTERS = 3;
const MAX_SERIALIZED_GETTERS = 8;
// The rows of one table differ only in which fields and relations were withheld.
const MAX_SHARED_KEY_LISTS = 16;

/** The items of a collection. A map gives its keys and values in turn. */
export function itemsOf(source: object): readonly unknown[] {
  if (Array.isArray(source)) return source;
  const collection = collectionOf(source);
  if (!collection) return [];
  const items = [...(source as Iterable<unknown>)];
  return collection === 'Map' ? items.flat() : items;
}

/** Finds the entities in a value, and every object on the way to one. It uses no recursion. */
export class ObjectGraph {
  /** In the order in which they were found. */
  readonly visits: Visit[] = [];
  readonly entities = new Map<Table, Map<Relation | undefined, Visit[]>>();
  private readonly bySource = new Map<object, Visit>();
  private readonly keyLists = new Map<Table | undefined, (readonly Key[])[]>();
  private readonly properties = new Map<Table, readonly string[]>();
  private readonly places = new Map<Table, Map<string, Place>>();
  private readonly scan: EntityScan;
  private readonly withCode: Visit[] = [];
  private isDone = false;

  constructor(
    readonly registry: Registry,
    readonly options: ObjectGraphOptions,
  ) {
    this.scan = new EntityScan(registry, options.transformed === true, (value) => {
      const earlier = options.earlier?.(value);
      if (earlier) return earlier.copy === value;
      return !this.isDone && this.bySource.has(value) ? false : undefined;
    });
  }

  /** `undefined` if the value can pass as it is. */
  run(value: object, place: Place): Visit | undefined {
    const root = this.visit(value, place);
    const { visits, withCode } = this;
    // Properties come first, since what they show may make it needless to run the app's code.
    for (let read = 0, called = 0; read < visits.length || called < withCode.length;) {
      if (read < visits.length) this.readProperties(visits[read++]);
      else this.callMembers(withCode[called++]);
    }
    this.isDone = true;
    return root?.changes ? root : undefined;
  }

  /** Whether an object that has no visit holds no entity, even now. */
  isFree(value: object): boolean {
    return this.scan.isFree(value);
  }

  private tableOf(source: object, { as }: Place): Table | undefined {
    const { registry } = this;
    if (Array.isArray(source)) return undefined;
    const known =
      registry.tableOf((Object.getPrototypeOf(source) as Bag | null)?.constructor) ??
      registry.tableOf(originOf(source)?.table.target);
    if (known || !as) return known;
    if (isOpaque(source) || collectionOf(source)) return undefined;
    const { column, descendants = [] } = as.inheritance ?? {};
    const kind = column?.read(source);
    const table =
      (kind !== undefined &&
        descendants.find((child) => child.inheritance!.value === column!.cast(kind))) ||
      as;
    // A wrapper such as { data, meta } has none of the entity's properties.
    return this.propertiesOf(table).some((name) => name in source) ? table : undefined;
  }

  private propertiesOf(table: Table): readonly string[] {
    return getOrCreate(this.properties, table, () => {
      const fields = this.registry.resourceOf(table.target)?.fields.keys() ?? [];
      const paths = [...table.columns.keys(), ...table.relations.keys(), ...fields];
      return paths.map((path) => path.split('.')[0]);
    });
  }

  private visit(source: object, place: Place, holder?: Visit, hops = 0): Visit | undefined {
    if (place.owner ? types.isDate(source) : this.scan.isFree(source, place.as !== undefined))
      return undefined;
    const finished = place.owner ? undefined : this.options.earlier?.(source);
    // Each entity gets its own copy of an embedded, since its fields are concealed row by row.
    const first = place.owner ? undefined : this.bySource.get(source);
    let visit = finished ?? first;
    while (!finished && visit && visit.place !== place) visit = visit.sibling;
    if (!visit) {
      visit = this.begin(source, place, holder, hops);
      if (first) visit.sibling = first;
      if (!place.owner) this.bySource.set(source, visit);
    }
    if (!holder || holder.changes) return visit;
    if (visit.changes) markChanged(holder);
    else if (visit.holders) visit.holders.push(holder);
    else visit.holders = [holder];
    return visit;
  }

  private begin(source: object, place: Place, holder: Visit | undefined, hops: number): Visit {
    const table = place.owner ? undefined : this.tableOf(source, place);
    const flat = Array.isArray(source) ? this.flatList(source) : undefined;
    const resource = flat?.resource ?? (table && this.registry.resourceOf(table.target));
    // The literal reserves a slot for what most visits get. Any other property costs only where set.
    const visit: Visit = {
      source,
      place,
      table,
      resource,
      hops,
      changes:
        resource !== undefined ||
        place.owner !== undefined ||
        (isThenable(source) && place !== UNLISTED),
      keys: undefined,
      properties: undefined,
      visibility: undefined,
      copy: undefined,
    };
    if (flat) visit.flat = flat;
    if (place.owner) visit.entity = holder!.entity ?? holder;
    this.visits.push(visit);
    if (resource) {
      const byPath = getOrCreate(
        this.entities,
        resource.table,
        () => new Map<Relation | undefined, Visit[]>(),
      );
      getOrCreate(byPath, place.via, (): Visit[] => []).push(visit);
    }
    return visit;
  }

  private flatList(list: readonly unknown[]): Visit['flat'] {
    const resource = isObject(list[0]) ? this.registry.resourceOf(list[0].constructor) : undefined;
    // Its rows would be judged again, though they may have been judged or copied already.
    if (!resource || this.options.earlier) return undefined;
    const shape = shapeOfList(resource, list);
    return shape && { resource, shape, rows: [...list] as object[] };
  }

  private visitChild(holder: Visit, value: object, place: Place): Visit | undefined {
    return this.visit(value, place, holder, holder.hops);
  }

  /** Returns an array equal to `keys`: the one of an earlier object of `table`, if there is one. */
  private internKeys(table: Table | undefined, keys: readonly Key[]): readonly Key[] {
    const lists = getOrCreate(this.keyLists, table, (): (readonly Key[])[] => []);
    const shared = lists.find(
      (list) => list.length === keys.length && list.every((key, index) => key === keys[index]),
    );
    if (!shared && lists.unshift(keys) > MAX_SHARED_KEY_LISTS) lists.pop();
    return shared ?? keys;
  }

  private readProperties(visit: Visit): void {
    const { source, place, flat, table } = visit;
    if (isThenable(source)) return;
    const items = flat || table ? [] : itemsOf(source);
    for (let index = 0; index < items.length; index++) {
      const item = items[index];
      const child = isObject(item) && this.visitChild(visit, item, place);
      if (child) (visit.items ??= new Array<Visit>(items.length))[index] = child;
    }
    if (this.options.itemsOnly && Array.isArray(source)) return;
    const keys = propertyKeys(source);
    const ownKeyCount = keys.length;
    const { relayed, hasPrivateState } = membersOf(source);
    if (hasPrivateState) {
      // A column may be an accessor of a private field.
      for (const [key, descriptor] of relayed)
        if (descriptor.set && !Object.hasOwn(source, key) && this.isDeclared(visit, key))
          keys.push(key);
    }
    visit.keys = this.internKeys(table, keys);
    // A descriptor is slow to get, and tells nothing more of an enumerable column.
    const columns = table && Object.keys(source).length === ownKeyCount && table.columns;
    for (let index = 0; index < keys.length; index++) {
      const key = keys[index];
      const isColumn = index < ownKeyCount && columns && columns.has(key as string);
      const value = isColumn ? (source as Bag)[key as string] : undefined;
      let child: Visit | undefined;
      if (index >= ownKeyCount)
        child = this.readProperty(visit, key, { get: relayed.get(key)!.get });
      else if (!isColumn || typeof value === 'function')
        child = this.readProperty(visit, key, Object.getOwnPropertyDescriptor(source, key));
      else if (isObject(value)) child = this.visitProperty(visit, key as string, value);
      if (child) (visit.properties ??= new Array<Visit>(keys.length))[index] = child;
    }
    if (relayed.size > 0 || visit.unusual) this.withCode.push(visit);
  }

  /** Returns the visit of the property's value, if it needs one. */
  private readProperty(
    visit: Visit,
    key: Key,
    descriptor: PropertyDescriptor | undefined,
  ): Visit | undefined {
    if (!descriptor) return undefined;
    const { source } = visit;
    const code = codeOf(descriptor);
    const isData = descriptor.get
      ? this.isDeclared(visit, key) || (key === 'stack' && types.isNativeError(source))
      : !code || key === 'constructor' || isClass(code);
    if (code || !descriptor.enumerable || typeof key === 'symbol') {
      const isLeftOut = isInheritedRelay(code) || isLazy(visit.table?.relations.get(key as string));
      const part = isLeftOut ? undefined : { descriptor, isData };
      (visit.unusual ??= new Map()).set(key, part);
      if (!part?.isData) return undefined;
    }
    const value: unknown = Reflect.get(source, key);
    if (!isObject(value)) return undefined;
    if (typeof key === 'string') {
      const isListed = descriptor.enumerable || visit.table || visit.place !== NOWHERE;
      return isListed
        ? this.visitProperty(visit, key, value)
        : this.visitChild(visit, value, UNLISTED);
    }
    // Libraries keep their machinery under symbols, and it leads to the whole app.
    const isContent = isPlainObject(value) || Symbol.iterator in value;
    if (isContent || this.tableOf(value, NOWHERE)) return this.visitChild(visit, value, UNLISTED);
    visit.unusual!.get(key)!.isMachinery = true;
    return undefined;
  }

  private visitProperty(visit: Visit, key: string, value: object): Visit | undefined {
    const { place } = visit;
    const owner = visit.table ?? place.owner;
    const known = owner && this.placeIn(owner, (place.prefix ?? '') + key);
    const at = known ?? (!owner || this.mayBeWrapper(visit, key) ? place : NOWHERE);
    return this.visitChild(visit, value, at);
  }

  private isDeclared({ table, place }: Visit, key: Key): boolean {
    const owner = table ?? place.owner;
    if (!owner || typeof key === 'symbol') return false;
    const path = (place.prefix ?? '') + key;
    return owner.columns.has(path) || owner.relations.has(path) || owner.embeddeds.has(path);
  }

  /** An object may keep its entities out of sight until a serializer asks for them. */
  private callMembers(visit: Visit): void {
    const { source, unusual, hops } = visit;
    const isRow = visit.table !== undefined || visit.entity !== undefined;
    const call = (key: Key, descriptor: PropertyDescriptor, isGuess = false): void => {
      if (key === 'toJSON' && visit.isJson) return;
      if (key !== 'toJSON' && hops >= MAX_SERIALIZED_GETTERS) return markChanged(visit);
      const value = peek(source, key, !descriptor.get);
      if (!isObject(value) || value === source) return;
      // It is waited for when it is really asked for.
      if (isThenable(value)) return isGuess ? undefined : markChanged(visit);
      const place = isRow ? NOWHERE : isGuess && !visit.place.as ? UNLISTED : visit.place;
      const found = this.visits.length;
      const result = this.visit(value, place, visit, key === 'toJSON' ? hops : hops + 1);
      if (!result) return;
      if (key === 'toJSON' && this.visits.length > found) result.isJson = true;
      (visit.results ??= new Map()).set(key, result);
    };
    for (const [key, part] of unusual ?? []) {
      if (!part || part.isData) continue;
      const { get, enumerable } = part.descriptor;
      const isRead = get ? typeof key === 'string' : enumerable && this.options.transformed;
      if (isRead || key === 'toJSON') call(key, part.descriptor, !enumerable && key !== 'toJSON');
    }
    const { relayed, serialized, getters, hasPrivateState } = membersOf(source);
    // Without private state they run on the copy, if there is to be one.
    if (visit.changes && !hasPrivateState) return;
    const guessed = isRow || hops >= MAX_GUESSED_GETTERS ? [] : getters;
    for (const key of [...serialized, ...guessed]) {
      if (unusual?.get(key) || isLazy(visit.table?.relations.get(key as string))) continue;
      call(key, relayed.get(key)!, guessed.includes(key));
    }
  }

  /** What `as` took for an entity may be a wrapper with a like-named key, as in { status, data }. */
  private mayBeWrapper({ source, place, table }: Visit, key: string): boolean {
    if (!table || !place.as || place.via || this.tableOf(source, NOWHERE)) return false;
    return (
      !table.columns.has(key) || table.primary.some((column) => column.read(source) === undefined)
    );
  }

  /** `undefined` unless the path is a relation or an embedded. */
  private placeIn(owner: Table, path: string): Place | undefined {
    const places = getOrCreate(this.places, owner, () => {
      const known = new Map<string, Place>();
      for (const via of owner.relations.values())
        known.set(via.storedAt.join('.'), { as: via.target, via });
      for (const embedded of owner.embeddeds)
        known.set(embedded, { owner, prefix: `${embedded}.` });
      return known;
    });
    return places.get(path);
  }
}

function markChanged(visit: Visit): void {
  if (visit.changes) return;
  for (const pending = [visit]; pending.length > 0;) {
    const next = pending.pop()!;
    if (next.changes) continue;
    next.changes = true;
    for (const holder of next.holders ?? []) pending.push(holder);
    next.holders &&= undefined;
  }
}
