import { types } from 'node:util';
import {
  getOrCreate,
  isPlainObject,
  isThenable,
  markHandled,
  type Bag,
} from '../../support/objects.js';
import { runBoundCode, type Copies } from './bound-code.js';
import {
  membersOf,
  withoutToJson,
  type ClassMembers,
  type Code,
  type Key,
} from './class-members.js';
import { collectionOf } from './entity-scan.js';
import {
  copyFlatRows,
  copyLoadMetadata,
  finishCopy,
  keepKeyOnly,
  skippedKeys,
} from './redacted-copy.js';
import { proxyCode, relay, setProperty, type Runner } from './relay.js';
import { itemsOf, type ObjectGraph } from './object-graph.js';
import { isLazy, isUnreadable, listChildren, NOWHERE, type Place, type Visit } from './visit.js';
import type { RowVisibility } from '../decision/view.js';

/** Redacts what a copy comes up with after it has been made. */
export interface Sequel extends Copies {
  now(value: unknown, place: Place): unknown;
  later(value: unknown, place: Place): Promise<unknown>;
}

/** V8 turns an object into a hash table when `object[key] = value` adds more properties than this. */
const MAX_ASSIGNED_PROPERTIES = 12;

/** What goes into the response in the place of a visited object. */
export function outputOf({ json, copy, source }: Visit): unknown {
  return json ? json.value : (copy ?? source);
}

function withClassOf<T extends object>(source: object, copy: T): T {
  const prototype = Object.getPrototypeOf(source) as object | null;
  return Object.getPrototypeOf(copy) === prototype
    ? copy
    : (Object.setPrototypeOf(copy, prototype) as T);
}

function emptyCopyOf({ source, table }: Visit): object {
  if (!table) {
    // An array that grows from empty reserves 17 slots.
    if (Array.isArray(source)) return withClassOf(source, new Array(source.length));
    const collection = collectionOf(source);
    if (collection) return withClassOf(source, collection === 'Map' ? new Map() : new Set());
    // GraphQL and loggers treat anything but a native error as a value that was thrown by mistake.
    if (types.isNativeError(source)) return withClassOf(source, new Error());
  }
  return Object.create(Object.getPrototypeOf(source) as object | null) as object;
}

/** class-transformer ignores `toJSON`, which may be all that an object shows, or what hides a secret. */
function isReplacedByJson(visit: Visit): boolean {
  const { unusual, results } = visit;
  if (!unusual && !results) return false;
  if (isUnreadable(visit) || Array.isArray(visit.source)) return false;
  if (unusual?.get('toJSON')?.isData === false) return true;
  const changed = [...listChildren(visit), ...(results ?? [])].filter(([, it]) => it.changes);
  return !visit.table && changed.length === 1 && changed[0][0] === 'toJSON';
}

/** Copies the objects of a judged graph that have to change. Copies keep their class and code. */
export class Copier {
  private readonly layouts = new Map<readonly Key[], Set<RowVisibility | undefined>>();
  private readonly inherited = new Map<ClassMembers, [Key, PropertyDescriptor][]>();

  constructor(
    private readonly graph: ObjectGraph,
    private readonly sequel: Sequel,
    /** Whether a flat list becomes plain data. */
    private readonly isPlain: boolean,
  ) {}

  /** `markCopy` gets each copy while it is still empty. */
  run(markCopy?: (copy: object) => void): void {
    const changed = this.graph.visits.filter(({ changes }) => changes);
    for (const visit of changed) {
      const { source, visibility } = visit;
      const copy = (visit.copy = this.begin(visit));
      // A private slot counts towards `MAX_ASSIGNED_PROPERTIES`, so those are set first.
      markCopy?.(copy);
      if (visibility?.readable && !isThenable(source)) copyLoadMetadata(source, copy, visibility);
    }
    const objects = changed.filter(({ source }) => !isThenable(source));
    for (const visit of objects) this.fill(visit);
    // An embedded is concealed through its entity, so it has to be whole by now.
    for (const visit of objects) this.conceal(visit);
    for (const visit of objects) this.relayMembers(visit);
    if (this.graph.options.transformed) this.replaceByJson(objects);
  }

  private begin(visit: Visit): object {
    const { source, flat, place } = visit;
    if (flat) {
      const { resource, shape, rows } = flat;
      flat.copies = copyFlatRows(resource, shape, rows, flat.visibilities!, this.isPlain);
      return this.isPlain ? flat.copies : withClassOf(source, flat.copies.slice());
    }
    return isThenable(source) ? markHandled(this.sequel.later(source, place)) : emptyCopyOf(visit);
  }

  /** What a copy holds in place of `value`, whose visit is `child`. */
  private getCopiedValue(child: Visit | undefined, value: unknown): unknown {
    if (typeof value !== 'object' || value === null) return value;
    if (child) return outputOf(child);
    // An object that was put there while the database was being asked has not been judged.
    return this.graph.isFree(value) ? value : undefined;
  }

  /**
   * Whether this is the first wide copy with these keys. Its properties are defined, not assigned,
   * which creates a compact layout that the assignments of the later copies then follow.
   */
  private isNewLayout({ keys = [], visibility }: Visit): boolean {
    if (keys.length <= MAX_ASSIGNED_PROPERTIES) return false;
    const known = this.layouts.getOrInsertComputed(keys, () => new Set());
    if (known.has(visibility)) return false;
    known.add(visibility);
    return true;
  }

  private fill(visit: Visit): void {
    if (isUnreadable(visit)) return;
    const { source, unusual, table, visibility, keys = [], properties } = visit;
    const copy = visit.copy as Bag;
    if (!table && !visit.flat) this.fillItems(visit);
    const skipped = visibility && skippedKeys(visibility);
    const { hasCode } = membersOf(source);
    const isNewLayout = this.isNewLayout(visit);
    for (let index = 0; index < keys.length; index++) {
      const key = keys[index];
      const child = properties?.[index];
      if (skipped?.has(key as string)) continue;
      if (unusual?.has(key)) {
        this.fillUnusual(visit, key, child);
        continue;
      }
      const value = (source as Bag)[key as string];
      if (typeof value === 'function') continue;
      if (isNewLayout || (hasCode ? key in copy : key === '__proto__'))
        setProperty(copy, key, this.getCopiedValue(child, value));
      else copy[key as string] = this.getCopiedValue(child, value);
    }
  }

  private fillItems(visit: Visit): void {
    const { source, copy } = visit;
    const items = itemsOf(source);
    const at = (index: number): unknown => this.getCopiedValue(visit.items?.[index], items[index]);
    // A subclass's own methods may need state that the copy does not have.
    if (Array.isArray(copy)) {
      for (let index = 0; index < items.length; index++) copy[index] = at(index);
    } else if (types.isSet(copy)) {
      Set.prototype.clear.call(copy);
      items.forEach((_item, index) => Set.prototype.add.call(copy, at(index)));
    } else if (types.isMap(copy)) {
      Map.prototype.clear.call(copy);
      for (let index = 0; index < items.length; index += 2)
        Map.prototype.set.call(copy, at(index), at(index + 1));
    }
  }

  private fillUnusual(visit: Visit, key: Key, child: Visit | undefined): void {
    const property = visit.unusual!.get(key);
    if (!property) return;
    const { descriptor, isData, isMachinery } = property;
    const copy = visit.copy!;
    if (!isData) return void Object.defineProperty(copy, key, this.bound(visit, key, descriptor));
    const value: unknown = Reflect.get(visit.source, key);
    const kept = isMachinery ? value : this.getCopiedValue(child, value);
    setProperty(copy, key, kept, descriptor.enumerable === true);
  }

  private conceal(visit: Visit): void {
    const { source, table, resource, visibility } = visit;
    const copy = visit.copy!;
    if (!table) return;
    if (isUnreadable(visit)) return keepKeyOnly(resource!, source, copy);
    for (const via of table.relations.values()) {
      if (!isLazy(via) || via.path.includes('.') || isPlainObject(source)) continue;
      const get = (): Promise<unknown> =>
        this.sequel.later((source as Bag)[via.path], { as: via.target, via });
      Object.defineProperty(copy, via.path, { get, configurable: true });
    }
    if (visibility) finishCopy(source, copy, visibility);
  }

  private relayMembers(visit: Visit): void {
    const { source, flat } = visit;
    if (flat && !this.isPlain) {
      const relays = this.inheritedRelays(membersOf(flat.rows[0]));
      if (relays.length > 0) for (const copy of flat.copies!) addRelays(copy, relays);
    }
    const members = membersOf(source);
    if (members.relayed.size === 0) return;
    const relays = members.hasPrivateState
      ? [...members.relayed].map(([key, it]) => [key, this.bound(visit, key, it)] as const)
      : this.inheritedRelays(members, visit.table || visit.entity ? NOWHERE : visit.place);
    addRelays(visit.copy!, relays);
  }

  /** These run on the copy, but may still come by an entity that it does not hold. */
  private inheritedRelays(members: ClassMembers, place = NOWHERE): [Key, PropertyDescriptor][] {
    const run: Runner = (code, copy, args) =>
      this.sequel.now(Reflect.apply(code, copy, args), place);
    const create = (): [Key, PropertyDescriptor][] =>
      [...members.relayed].map(([key, it]) => [key, relay(key, it, run, true)]);
    return place === NOWHERE ? getOrCreate(this.inherited, members, create) : create();
  }

  private bound(visit: Visit, key: Key, descriptor: PropertyDescriptor): PropertyDescriptor {
    const place = visit.table || visit.entity ? NOWHERE : visit.place;
    let proxies: WeakMap<Code, Code> | undefined;
    const run: Runner = (code, _receiver, args) => {
      // class-transformer calls a function only if the getter returns the same one each time.
      const result = runBoundCode(visit, this.sequel, key, code, args, (returned) =>
        (proxies ??= new WeakMap()).getOrInsertComputed(returned, () => proxyCode(returned, run)),
      );
      const kept = key === 'toJSON' ? withoutToJson(result, visit.source) : result;
      return this.sequel.now(kept, place);
    };
    return relay(key, descriptor, run);
  }

  /** The innermost go first, since a `toJSON` may pass on what its object holds. */
  private replaceByJson(visits: readonly Visit[]): void {
    if (!visits.some(isReplacedByJson)) return;
    for (const visit of [...visits].reverse()) {
      this.takeUpJson(visit);
      if (isReplacedByJson(visit))
        visit.json = { value: (visit.copy as { toJSON(): unknown }).toJSON() };
    }
    // An object may have been found before one of those that hold it.
    for (const visit of visits) this.takeUpJson(visit);
  }

  private takeUpJson(holder: Visit): void {
    const copy = holder.copy as Record<Key | number, unknown>;
    if (collectionOf(copy)) return this.fillItems(holder);
    for (const [key, child] of listChildren(holder))
      if (child.json && copy[key] === child.copy) copy[key] = child.json.value;
  }
}

/** What the copy has of its own, such as the place of a hidden field, stays. */
function addRelays(copy: object, relays: Iterable<readonly [Key, PropertyDescriptor]>): void {
  for (const [key, descriptor] of relays)
    if (!Object.hasOwn(copy, key)) Object.defineProperty(copy, key, descriptor);
}
