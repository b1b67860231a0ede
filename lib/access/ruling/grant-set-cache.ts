import type { Registry } from '../../resource/registry.js';
import { BoundedCache } from '../../support/bounded-cache.js';
import { hashOf } from '../../support/hash.js';
import { getOrCreate } from '../../support/objects.js';
import { GrantSet, type Ceiling, type RoleList } from './grant-set.js';

// In characters, plus a flat charge for the rulings that an entry will come to hold.
const BUDGET = 3_000_000;
const ENTRY_CHARGE = 3000;
// How many sets that came only once are remembered, by their hash.
const NEWCOMERS = 1 << 15;

interface Entry {
  readonly grantSet: GrantSet;
  readonly weight: number;
}

interface Cache {
  readonly entries: BoundedCache<Entry, number>;
  readonly newcomers: Int32Array;
}

const caches = new WeakMap<Registry, Cache>();

function newCache(): Cache {
  return {
    entries: new BoundedCache(BUDGET, (_hash, { weight }) => weight),
    newcomers: new Int32Array(NEWCOMERS),
  };
}

/** Unless `isWhole`, it reads only the few texts that tell most lists apart. */
function hashLists(lists: readonly RoleList[], seed: number, isWhole: boolean): number {
  let hash = seed;
  for (const list of lists) {
    const length = list?.length ?? -1;
    const step = isWhole ? 1 : Math.max(1, (length - 1) >> 1);
    hash += length;
    for (let index = length - 1; index >= 0; index -= step)
      hash = hashOf(list![index], 0, list![index].length, hash);
  }
  return hash >>> 0;
}

function areEqual(a: readonly RoleList[], b: readonly RoleList[]): boolean {
  if (a.length !== b.length) return false;
  for (let position = 0; position < a.length; position++) {
    const [left, right] = [a[position], b[position]];
    if (left?.length !== right?.length) return false;
    for (let index = 0; left && index < left.length; index++)
      if (left[index] !== right![index]) return false;
  }
  return true;
}

/** The shared `GrantSet` for these roles, permissions and ceilings. A hit is compared text by text, so nothing can go stale. */
export function grantSetFor(
  registry: Registry,
  authenticated: boolean,
  roles: readonly RoleList[],
  permissions: readonly (readonly string[])[],
  ceilings: readonly Ceiling[],
): GrantSet {
  const { entries, newcomers } = getOrCreate(caches, registry, newCache);
  let hash = Number(authenticated);
  // If another set has the same sample, this one goes by all of its texts.
  for (let round = 0; round < 2; round++) {
    hash = hashLists(roles, hash, round > 0);
    hash = hashLists(ceilings, hashLists(permissions, hash, round > 0), round > 0);
    const known = entries.get(hash)?.grantSet;
    if (!known) break;
    const isSame =
      known.authenticated === authenticated &&
      areEqual(known.roles, roles) &&
      areEqual(known.permissions, permissions) &&
      areEqual(known.ceilings, ceilings);
    if (isSame) return known;
  }
  const grantSet = new GrantSet(registry, authenticated, roles, permissions, ceilings);
  // To keep a set costs the garbage collector more than to make it, so one is kept when it returns.
  const isNew = newcomers[hash % NEWCOMERS] !== hash;
  newcomers[hash % NEWCOMERS] = hash;
  if (isNew && permissions.some(({ length }) => length > 0)) return grantSet;
  let weight = ENTRY_CHARGE;
  for (const list of [...roles, ...permissions, ...ceilings])
    for (const text of list ?? []) weight += text.length;
  entries.set(hash, { grantSet, weight });
  return grantSet;
}
