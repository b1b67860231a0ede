import { inspect } from 'node:util';
import type { Key } from './class-members.js';

const LONG_LIST = 64;
const WITHOUT_ITEMS = { showHidden: true, maxArrayLength: 0, depth: 0, customInspect: false };

/** Listing a list's keys spells out every index, and only `inspect` can skip them. */
function hasOnlyItems(list: readonly unknown[]): boolean {
  const { length } = list;
  return inspect(list, WITHOUT_ITEMS) === `[ ... ${length} more items, [length]: ${length} ]`;
}

/** The own keys of an object, less the items of a list. */
export function propertyKeys(source: object): Key[] {
  const isList = Array.isArray(source);
  if (isList && source.length > LONG_LIST && hasOnlyItems(source)) return [];
  const names = Object.getOwnPropertyNames(source);
  // Items come first, then `length`.
  const keys: Key[] = isList ? names.slice(names.lastIndexOf('length') + 1) : names;
  const symbols = Object.getOwnPropertySymbols(source);
  return symbols.length > 0 ? [...keys, ...symbols] : keys;
}
