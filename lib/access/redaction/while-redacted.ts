import { types } from 'node:util';
import { codeOf, type Key } from './class-members.js';
import { collectionOf } from './entity-scan.js';
import { isRelay } from './relay.js';
import { isLazy, type Visit } from './visit.js';

type Undo = [target: object, key: Key, was: PropertyDescriptor | undefined];

function isSame(a: PropertyDescriptor | undefined, b: PropertyDescriptor | undefined): boolean {
  return !a === !b && a?.get === b?.get && Object.is(a?.value, b?.value);
}

/** False if some property would not change. */
function cover({ source, copy, table }: Visit, undo: Undo[]): boolean {
  // What a collection holds is covered itself. A proxy would tell its owner of each change.
  if (Array.isArray(source) || collectionOf(source)) return true;
  if (types.isProxy(source)) return false;
  let isCovered = true;
  for (const key of new Set([...Reflect.ownKeys(source), ...Reflect.ownKeys(copy!)])) {
    const was = Object.getOwnPropertyDescriptor(source, key);
    const shown = Object.getOwnPropertyDescriptor(copy!, key);
    if (isSame(was, shown) || isLazy(table?.relations.get(key as string))) continue;
    // A property that was deleted would come back in another position.
    const redacted = was && !shown?.get ? { value: shown?.value as unknown } : shown!;
    if (Reflect.defineProperty(source, key, redacted)) undo.push([source, key, was]);
    // A visible column may be an accessor that cannot be redefined, and need not be.
    else if (was?.get && shown?.writable) isCovered &&= Reflect.get(source, key) === shown.value;
    // Code that stays in place runs on the redacted object all the same.
    else if (!isRelay(codeOf(shown))) isCovered = false;
  }
  return isCovered;
}

/**
 * Makes objects look like their redacted copies for the length of one synchronous call, which is
 * given those that would not. No setter runs, and no other code can get a turn meanwhile.
 */
export function whileRedacted<T>(visits: Iterable<Visit>, work: (bare: readonly Visit[]) => T): T {
  const undo: Undo[] = [];
  try {
    return work([...visits].filter((visit) => !cover(visit, undo)));
  } finally {
    for (const [target, key, was] of undo.reverse()) {
      if (was) Reflect.defineProperty(target, key, was);
      else Reflect.deleteProperty(target, key);
    }
  }
}
