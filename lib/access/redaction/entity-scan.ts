import { types } from 'node:util';
import { originOf } from '../../condition/origin.js';
import type { Registry } from '../../resource/registry.js';
import { getOrCreate, isThenable, markHandled, type Bag } from '../../support/objects.js';
import { membersOf, peek, type ClassMembers, type Key } from './class-members.js';
import { propertyKeys } from './property-keys.js';
import { isTemporal } from '../../support/temporal.js';

/** What the scan needs to know of a prototype. */
interface Kind {
  readonly isEntity: boolean;
  /** That of an object or array literal, in any realm. */
  readonly isLiteral: boolean;
  readonly members: ClassMembers;
}

/** Whatever is deeper, or circular, is left to the graph. */
const MAX_DEPTH = 32;
/** A getter may make a new object with the same getter, so few of them are followed. */
const GETTER_DEPTH = 8;

function isStream(value: Bag): boolean {
  // A stream, a StreamableFile or an Observable. One such method alone may be the app's own.
  return typeof value.pipe === 'function'
    ? typeof value.on === 'function' || typeof value.subscribe === 'function'
    : typeof value.getStream === 'function' && typeof value.getHeaders === 'function';
}

/** The commonest thing in bulky data. */
function isFlatLiteral(list: readonly unknown[]): boolean {
  for (let index = 0; index < list.length; index++)
    if (typeof list[index] === 'object') return false;
  return (list as { toJSON?: unknown }).toJSON === undefined && list.constructor === Array;
}

/** Values that hold no entities, or that a copy would break. */
export function isOpaque(value: object): boolean {
  return (
    types.isDate(value) ||
    isTemporal(value) ||
    ArrayBuffer.isView(value) ||
    types.isAnyArrayBuffer(value) ||
    types.isRegExp(value) ||
    (!Array.isArray(value) && isStream(value as Bag))
  );
}

/** The kind of collection that a value is, behind a proxy too. */
export function collectionOf(value: object): 'Map' | 'Set' | undefined {
  const tag: unknown = types.isProxy(value) && Reflect.get(value, Symbol.toStringTag);
  if (types.isMap(value) || tag === 'Map') return 'Map';
  return types.isSet(value) || tag === 'Set' ? 'Set' : undefined;
}

/**
 * Tells that a value holds no entity, and remembers nothing of it, so that plain data of any size
 * costs no memory. Where it is not sure, it says no.
 */
export class EntityScan {
  private readonly kinds = new Map<unknown, Kind>();
  private last?: { readonly prototype: unknown; readonly kind: Kind };
  private distrustsObjects = false;

  constructor(
    private readonly registry: Registry,
    private readonly callsFunctions: boolean,
    /** What is known of an object already: whether it can pass as it is. */
    private readonly verdictOn: (value: object) => boolean | undefined,
  ) {}

  /** With `distrustsObjects`, any plain object may stand for an entity. */
  isFree(value: object, distrustsObjects = false): boolean {
    this.distrustsObjects = distrustsObjects;
    try {
      return this.passes(value, 0);
    } catch {
      return false;
    }
  }

  private kindOf(value: object): Kind {
    const prototype = Object.getPrototypeOf(value) as Bag | null;
    if (this.last?.prototype === prototype) return this.last.kind;
    const kind = getOrCreate(this.kinds, prototype, () => ({
      isEntity: this.registry.tableOf(prototype?.constructor) !== undefined,
      isLiteral: !prototype || Array.isArray(prototype) || !Object.getPrototypeOf(prototype),
      members: membersOf(value),
    }));
    this.last = { prototype, kind };
    return kind;
  }

  private passes(value: unknown, depth: number): boolean {
    if (typeof value !== 'object' || value === null) return true;
    if (Array.isArray(value) && depth > 0 && isFlatLiteral(value)) return true;
    const verdict = this.verdictOn(value);
    if (verdict !== undefined) return verdict;
    const kind = this.kindOf(value);
    if (kind.isEntity) return false;
    if (!Array.isArray(value)) return this.objectPasses(value as Bag, kind, depth);
    if (depth >= MAX_DEPTH || !kind.isLiteral || 'toJSON' in value) return false;
    for (let index = 0; index < value.length; index++)
      if (!this.passes(value[index], depth + 1)) return false;
    // No serializer shows a list's other properties, but an interceptor may, at the top.
    return depth > 0 || this.propertiesPass(value, 0);
  }

  private propertiesPass(list: readonly unknown[], depth: number): boolean {
    return propertyKeys(list).every((key) => this.passes(Reflect.get(list, key), depth + 1));
  }

  private objectPasses(value: Bag, { isLiteral, members }: Kind, depth: number): boolean {
    if (originOf(value)) return false;
    if (isLiteral ? isStream(value) : isOpaque(value)) return true;
    // An own getter may have just created the promise.
    if (isThenable(markHandled(value)) || depth >= MAX_DEPTH || this.distrustsObjects) return false;
    if (!isLiteral && Object.getOwnPropertySymbols(value).length > 0) return false;
    if (!isLiteral && collectionOf(value)) {
      for (const item of value as unknown as Iterable<unknown>)
        if (!this.passes(item, depth + 1)) return false;
    }
    const hasOwnToJson = typeof value.toJSON === 'function' && Object.hasOwn(value, 'toJSON');
    const hasCode = hasOwnToJson || members.relayed.size > 0;
    for (const key of Object.getOwnPropertyNames(value)) {
      // An error's stack is costly to read.
      const item = key === 'stack' && types.isNativeError(value) ? undefined : value[key];
      const isCalled = typeof item === 'function' && this.callsFunctions && key !== 'toJSON';
      if (isCalled || !this.passes(item, depth + 1)) return false;
      if (hasCode && Array.isArray(item) && !this.propertiesPass(item, depth + 1)) return false;
    }
    if (hasOwnToJson && !this.resultPasses(value, 'toJSON', true, depth)) return false;
    if (members.relayed.size === 0) return true;
    return [...members.serialized, ...members.getters].every((key) =>
      this.resultPasses(value, key, !members.relayed.get(key)!.get, depth),
    );
  }

  private resultPasses(value: Bag, key: Key, isMethod: boolean, depth: number): boolean {
    const result = peek(value, key, isMethod);
    return result === value || this.passes(result, depth + (key === 'toJSON' ? 1 : GETTER_DEPTH));
  }
}
