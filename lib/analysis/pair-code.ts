import { visit } from '../condition/walk.js';
import { questionOf } from '../policy/question.js';
import { declaredNodes, type Resource } from '../resource/resource.js';
import { getOrCreate, isPlainObject } from '../support/objects.js';
import { isClosed } from './closed-source.js';
import { identity, type Identify } from './condition-owner.js';
import { valueKey } from './encode/keys.js';
import type { MaskOrder } from './extra-access.js';

const MASK_SAMPLES = ['Ada Lovelace@example.org', '4111111111111234', 123_456, new Date(0)];

/** A text that two pieces of user code share only if they are taken to do the same. */
export type Fingerprint = (code: object) => string;

/** The methods, getters and data of an object and of its classes. */
function membersOf(code: object): unknown[] {
  const members: unknown[] = [];
  for (let owner = code; Object.getPrototypeOf(owner) !== null || owner === code;) {
    for (const [name, found] of Object.entries(Object.getOwnPropertyDescriptors(owner))) {
      // What a constructor leaves behind is in the data, and a description decides nothing.
      if (name !== 'constructor' && name !== 'describe' && name !== 'expandDescription')
        members.push([name, found.get ?? found.value]);
    }
    owner = Object.getPrototypeOf(owner) as object;
    if (owner === null) break;
  }
  return members;
}

/**
 * Two versions of an app share no objects, so their code is paired by how it reads. Code that reads
 * the same may still call or close over something that changed, so unless `trustSource`, that is
 * paired only with itself.
 */
export function fingerprinter(trustSource: boolean): Fingerprint {
  return (code) => {
    let hasSecrets = false;
    const keyOf = (part: object): string => {
      if (typeof part !== 'function')
        return trustSource ? String(part.constructor?.name) : identity(part);
      const source = String(part);
      hasSecrets ||= /\.#|\[native code\]|__classPrivateField/.test(source);
      return trustSource || isClosed(source) ? JSON.stringify(source) : identity(part);
    };
    if (typeof code === 'function') return keyOf(code);
    const { describe } = code as { describe?: () => string };
    const print = JSON.stringify([describe?.call(code), valueKey(membersOf(code), keyOf)]);
    if (trustSource) return isPlainObject(code) ? print : print + String(code.constructor);
    return hasSecrets ? identity(code) : print;
  };
}

/** The checks, predicates and scope resolver of a resource, each with its name. */
function codeOf(resource: Resource): Map<object, string> {
  const code = new Map<object, string>();
  const reached = [resource, ...resource.reliesOn];
  for (const { scopeResolver } of reached)
    if (scopeResolver) code.set(scopeResolver.instance, 'the scope resolver');
  for (const node of reached.flatMap(declaredNodes)) {
    visit(node, (inner) => {
      const question = questionOf(inner);
      if (question?.type === 'custom')
        code.set(question.slot.instance, `the check "${question.slot.instance.describe()}"`);
      if (inner.kind === 'predicate') code.set(inner.rule, `the predicate "${inner.rule.name}"`);
    });
  }
  return code;
}

/** Code within one version is never paired, since one source can close over different values. */
export function pairCode(
  versions: readonly Resource[],
  fingerprint: Fingerprint,
): { identify: Identify; unpaired: string[] } {
  const sets = versions.map(codeOf);
  const names = new Map<object, string>();
  for (const set of sets) {
    const seen = new Map<string, object[]>();
    for (const code of set.keys()) {
      if (sets.every((other) => other.has(code))) continue;
      const print = fingerprint(code);
      names.set(code, `${getOrCreate(seen, print, (): object[] => []).push(code)} ${print}`);
    }
  }
  const identify: Identify = (code) => names.get(code) ?? identity(code);
  const held = sets.map((set) => new Set(Array.from(set.keys(), identify)));
  const unpaired = sets
    .flatMap((set) => [...set])
    .filter(([code]) => !held.every((all) => all.has(identify(code))));
  return { identify, unpaired: [...new Set(unpaired.map(([, name]) => name))] };
}

/** Masks that are surely the same. */
export function sameMasks(fingerprint: Fingerprint): MaskOrder {
  return ({ custom: shown }, { custom: held }) =>
    !shown || (held !== undefined && fingerprint(shown) === fingerprint(held));
}

/** Masks that make the same of a few values, and so are not known to differ. */
export const similarMasks: MaskOrder = (shown, held, field) => {
  if (!shown.custom) return true;
  return MASK_SAMPLES.every((sample) => {
    const [a, b] = [shown, held].map((mask) => {
      try {
        return valueKey(mask.apply(sample, field));
      } catch {
        return 'not for this type';
      }
    });
    return a === b;
  });
};
