import { generate } from './generated.js';

/** A value that is kept for an object, out of sight of spreads, JSON and deep equality. */
export interface PrivateSlot<Key extends object, Value> {
  get(key: Key): Value | undefined;
  set(key: Key, value: Value): void;
}

const SOURCE = `
  const frozen = new WeakMap();
  let hasFrozen = false;
  class Host {
    constructor(key) {
      return key;
    }
  }
  return class Slot extends Host {
    #value;
    static get(key) {
      if (#value in key) return key.#value;
      return hasFrozen ? frozen.get(key) : undefined;
    }
    static set(key, value) {
      if (#value in key) key.#value = value;
      else if (Object.isExtensible(key)) new Slot(key).#value = value;
      else {
        hasFrozen = true;
        frozen.set(key, value);
      }
    }
  };`;

let slots = 0;

/**
 * A WeakMap for keys that live as long as a request or a row. It puts a private field on the key,
 * since the entries of a real one are slow to add and survive every minor collection. Each slot has
 * a source of its own, so that V8 can tune it to its own keys.
 */
export function privateSlot<Key extends object, Value>(): PrivateSlot<Key, Value> {
  const make = generate(`${SOURCE} // ${slots++}`) as (() => PrivateSlot<Key, Value>) | undefined;
  return make?.() ?? new WeakMap<Key, Value>();
}
