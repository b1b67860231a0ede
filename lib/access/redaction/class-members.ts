import { types } from 'node:util';
import { getOrCreate, isPlainObject, markHandled, type Bag } from '../../support/objects.js';
import { exposedNames } from './transformer-internals.js';

export type Key = string | symbol;
export type Code = (this: unknown, ...args: unknown[]) => unknown;

/** The getters and methods of a class, as far as they matter to a copy of an instance. */
export interface ClassMembers {
  readonly hasCode: boolean;
  /** Whether some of them work only on the instance that the constructor made. */
  readonly hasPrivateState: boolean;
  /** Those that need such an instance, and those that serializers call. */
  readonly relayed: ReadonlyMap<Key, PropertyDescriptor>;
  /** `toJSON`, what has `@Expose`, and what gives an exception's body. */
  readonly serialized: readonly Key[];
  /** The other getters of private state, which a response schema or a template may read. */
  readonly getters: readonly Key[];
}

// `#name`, what TypeScript, SWC, Babel and esbuild turn it into, and a WeakMap keyed by `this`.
const PRIVATE_STATE =
  /\.#[\p{ID_Start}_$]|_class_?private_?(field|method)|__private(Get|Method)|\.get\(this\)/iu;
const NATIVE = /\{\s*\[native code\]\s*\}$/;

const NO_MEMBERS: ClassMembers = {
  hasCode: false,
  hasPrivateState: false,
  relayed: new Map(),
  serialized: [],
  getters: [],
};
const byPrototype = new WeakMap<object, ClassMembers>();

/** The getter or the method that a property is, if it is one. */
export function codeOf(descriptor: PropertyDescriptor | undefined): Code | undefined {
  const code: unknown = descriptor?.get ?? descriptor?.value;
  return typeof code === 'function' ? (code as Code) : undefined;
}

export function sourceOf(code: unknown): string {
  return typeof code === 'function' ? Function.prototype.toString.call(code) : '';
}

/** The prototypes that the app wrote, the nearest first. */
function lineageOf(prototype: object | null): object[] {
  if (!prototype) return [];
  const type: unknown = Object.getOwnPropertyDescriptor(prototype, 'constructor')?.value;
  if (NATIVE.test(sourceOf(type)) && !types.isProxy(type)) return [];
  return [prototype, ...lineageOf(Object.getPrototypeOf(prototype) as object | null)];
}

function describe(instance: object, prototype: object): ClassMembers {
  const lineage = lineageOf(prototype).map((link) =>
    Reflect.ownKeys(link).map((key) => [key, Object.getOwnPropertyDescriptor(link, key)!] as const),
  );
  // A subclass reaches its base's private state through `super`.
  const lastPrivate = lineage
    .map((members) => members.some(([, it]) => PRIVATE_STATE.test(sourceOf(codeOf(it)))))
    .lastIndexOf(true);
  const exposed = exposedNames((prototype as Bag).constructor);
  const isError = types.isNativeError(instance);
  const called: Key[] = isError ? ['toJSON', 'getResponse', 'getError'] : ['toJSON'];
  const seen = new Set<Key>(['constructor']);
  const relayed = new Map<Key, PropertyDescriptor>();
  const serialized: Key[] = [];
  const getters: Key[] = [];
  lineage.forEach((members, index) => {
    for (const [key, descriptor] of members) {
      if (seen.has(key) || !codeOf(descriptor)) continue;
      seen.add(key);
      const isSerialized = called.includes(key) || (exposed?.has(key) ?? 'get' in descriptor);
      if (!isSerialized && index > lastPrivate) continue;
      relayed.set(key, descriptor);
      if (isSerialized) serialized.push(key);
      else if (descriptor.get) getters.push(key);
    }
  });
  return {
    hasCode: seen.size > 1,
    hasPrivateState: lastPrivate >= 0,
    relayed,
    serialized,
    getters,
  };
}

export function membersOf(instance: object): ClassMembers {
  const prototype = Object.getPrototypeOf(instance) as object | null;
  return prototype
    ? getOrCreate(byPrototype, prototype, () => describe(instance, prototype))
    : NO_MEMBERS;
}

/** JSON ignores a `toJSON` on what `toJSON` gave, as after `{ ...this }`. Others would call it for ever. */
export function withoutToJson(json: unknown, owner: object): unknown {
  if (json === owner || !isPlainObject(json) || typeof json.toJSON !== 'function') return json;
  const { toJSON, ...rest } = json;
  return rest;
}

/** What a getter or a method gives. A failure is left for whoever really asks for it. */
export function peek(instance: object, key: Key, isMethod: boolean): unknown {
  try {
    const member: unknown = Reflect.get(instance, key);
    const value: unknown = isMethod ? Reflect.apply(member as Code, instance, []) : member;
    return markHandled(key === 'toJSON' ? withoutToJson(value, instance) : value);
  } catch {
    return undefined;
  }
}
