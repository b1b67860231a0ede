import {
  isName,
  malformedMessage,
  namesOneRow,
  readPermission,
  splitPermission,
  type Permission,
} from '../../permission/permission.js';
import { findAction, matchActions } from '../../resource/actions.js';
import type { Registry } from '../../resource/registry.js';
import type { Resource } from '../../resource/resource.js';
import { findScope, scopeNames } from '../../resource/scopes.js';
import { BoundedCache } from '../../support/bounded-cache.js';
import { hashOf } from '../../support/hash.js';
import { getOrCreate } from '../../support/objects.js';
import { suggest } from '../../support/suggest.js';

/** Permissions that differ only in their id. */
export interface Bundle {
  readonly key: string;
  readonly deny: boolean;
  /** `undefined` if malformed. It has a placeholder for the id. */
  readonly permission?: Permission;
  /** The scope as it was spelt, for a resolver that tells letter cases apart. */
  readonly scope?: string;
  /** `undefined` if it is about every row. */
  readonly ids?: string[];
  readonly texts: string[];
  /** What is wrong with it, given all the resources. */
  readonly problem?: string;
}

/** What is wrong with a permission on one resource. */
export interface Fault {
  readonly part: 'action' | 'scope' | 'group' | 'instance';
  readonly message: string;
}

export function faultOn(resource: Resource, permission: Permission): Fault | undefined {
  const { action, scope, fieldGroup } = permission;
  const lacks = (
    part: Fault['part'],
    kind: string,
    name: string,
    known: Iterable<string>,
  ): Fault => ({
    part,
    message: `${resource.name} has no ${kind} "${name}".${suggest(name, known)}`,
  });
  if (!matchActions(resource.actions, action, false))
    return lacks('action', 'action', action, resource.actions.keys());
  if (scope && !findScope(resource, scope))
    return lacks('scope', 'scope', scope, scopeNames(resource));
  if (fieldGroup && !resource.groups.has(fieldGroup))
    return lacks('group', 'field group', fieldGroup, resource.groups.keys());
  if (namesOneRow(permission) && !resource.instanceKey) {
    return {
      part: 'instance',
      message: `${resource.name} has no single key for an instance to name. Give it an instanceKey.`,
    };
  }
  return undefined;
}

/** What is wrong with a well-formed permission, given these resources. */
export function problemWith(registry: Registry, permission: Permission): string | undefined {
  if (permission.resource === '*') {
    const faults = registry.resources.map((resource) => faultOn(resource, permission));
    return faults.includes(undefined)
      ? undefined
      : `It fits no resource: ${faults[0]?.message ?? 'there are none.'}`;
  }
  const resource = registry.resourceNamed(permission.resource);
  if (resource) return faultOn(resource, permission)?.message;
  const names = registry.resources.map(({ name }) => name);
  return `There is no resource "${permission.resource}".${suggest(permission.resource, names)}`;
}

/** What a permission says, apart from its id. */
interface Reading extends Pick<Bundle, 'key' | 'deny' | 'permission' | 'scope' | 'problem'> {
  /** The name that it is filed under; `undefined` for a malformed allow that names no resource. */
  readonly resource: string | undefined;
  /** The text before the id and after it. Without a plain id, the first is all of it. */
  readonly head: string;
  readonly tail: string;
}

const PLACEHOLDER = '0';
const MAX_READINGS = 5000;
const PLAIN_ID = /[\w-]+(?=:[^:]*:)/y;
const readings = new WeakMap<Registry, BoundedCache<Reading, number>>();

/** One resolver's permissions. Each is read at once, and merged with its like when its resource is asked about. */
export class PermissionIndex {
  /** One for each of `texts`. */
  private readonly readings: readonly Reading[];

  constructor(
    private readonly registry: Registry,
    private readonly texts: readonly string[],
  ) {
    const known = getOrCreate(readings, registry, () => new BoundedCache(MAX_READINGS));
    this.readings = texts.map((text) => this.read(text, known));
  }

  /** Well-formed permissions whose resource does not exist, and malformed allows that name none. */
  get strays(): Bundle[] {
    return this.bundles(
      (name) => name === undefined || (name !== '*' && !this.registry.resourceNamed(name)),
    );
  }

  /** In a fixed order, so that the order of the permissions shows nowhere. */
  bundlesOn({ names }: Resource): Bundle[] {
    const bundles = this.bundles((name) => name === '*' || names.includes(name!));
    return bundles.length > 1 ? bundles.sort((a, b) => (a.key < b.key ? -1 : 1)) : bundles;
  }

  private bundles(isWanted: (resource: string | undefined) => boolean): Bundle[] {
    const byKey = new Map<string, Bundle>();
    this.readings.forEach(({ resource, key, deny, permission, scope, problem, head, tail }, at) => {
      if (!isWanted(resource)) return;
      const text = this.texts[at];
      const id = tail === '' ? permission?.instance : text.slice(head.length, -tail.length);
      const bundle = byKey.get(key);
      if (!bundle) {
        const ids = permission && namesOneRow(permission) ? [id!] : undefined;
        byKey.set(key, { key, deny, permission, scope, problem, ids, texts: [text] });
      } else if (permission) {
        bundle.ids?.push(id!);
        bundle.texts.push(text);
      }
    });
    return Array.from(byKey.values());
  }

  /** Shares differ only in their id, so all but the first of a kind need no parsing. */
  private read(text: string, known: BoundedCache<Reading, number>): Reading {
    // The bounds of an id that needs no unescaping or trimming; else both are the end of the text.
    const afterColon = (PLAIN_ID.lastIndex = text.indexOf(':') + 1);
    const hasId = afterColon > 0 && PLAIN_ID.test(text);
    const start = hasId ? afterColon : text.length;
    const end = hasId ? PLAIN_ID.lastIndex : text.length;
    const hash = hashOf(text, end, text.length, hashOf(text, 0, start));
    const earlier = known.get(hash);
    const fits =
      earlier?.head.length === start &&
      earlier.tail.length === text.length - end &&
      text.startsWith(earlier.head) &&
      text.endsWith(earlier.tail);
    if (fits) return earlier;
    const reading = this.parse(text, text.slice(0, start), text.slice(end));
    if (typeof reading === 'string') return this.malformed(text, reading);
    known.set(hash, reading);
    return reading;
  }

  /** A string says why the permission is malformed. */
  private parse(text: string, head: string, tail: string): Reading | string {
    const { registry } = this;
    const pattern = tail === '' ? head : head + PLACEHOLDER + tail;
    const permission = readPermission(pattern);
    if (typeof permission === 'string') return malformedMessage(text, permission);
    const { deny, resource, action, scope = '', fieldGroup = '' } = permission;
    const problem = problemWith(registry, permission);
    if (problem && deny && resource === '*' && !this.isAction(action)) {
      return `The permission ${JSON.stringify(text)} is malformed. ${problem}`;
    }
    if (problem)
      registry.warnings.once(`The permission ${JSON.stringify(text)} is faulty. ${problem}`);
    const key = `${deny}:${resource}:${namesOneRow(permission)}:${action}:${scope}:${fieldGroup}`;
    const spelt = scope === '' ? undefined : splitPermission(pattern)![3];
    return { resource, key, deny, permission, problem, scope: spelt, head, tail };
  }

  private isAction(action: string): boolean {
    return (
      action.endsWith('*') ||
      this.registry.resources.some(({ actions }) => findAction(actions, action))
    );
  }

  private malformed(text: string, problem: string): Reading {
    // Whatever comes before the mark, a text that opens with one was meant as a deny.
    const deny = /^[^\p{L}\p{N}:]*!/u.test(text);
    const name = text.split(':')[0].trim().replace(/^!/, '').trim().toLowerCase();
    const known = isName(name) && this.registry.resourceNamed(name) !== undefined;
    const effect = !deny
      ? 'It gives nothing.'
      : known
        ? `It denies all of ${name}.`
        : 'It denies everything.';
    this.registry.warnings.once(`${problem} ${effect}`);
    const resource = known ? name : deny ? '*' : undefined;
    return { resource, key: `malformed:${text}`, deny, problem, head: text, tail: '' };
  }
}
