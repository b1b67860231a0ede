import { types } from 'node:util';
import type { Resource } from '../../resource/resource.js';
import { propertyCopier } from '../../support/generated.js';
import { getOrCreate, type Bag } from '../../support/objects.js';
import { codeOf, membersOf } from './class-members.js';
import { isInheritedRelay } from './relay.js';
import { isLazy } from './visit.js';
import { isTemporal } from '../../support/temporal.js';

// A list of like entities with nothing nested in them is what most responses are, so it gets a
// path of its own. It only copies: what to leave out is decided elsewhere.

type Copier = (row: object) => Bag;

const MAX_SHAPES = 32;
const MAX_COPIERS = 64;
const shapes = new WeakMap<Resource, Shape[]>();

function isFlat(value: unknown): boolean {
  return typeof value === 'object'
    ? value === null || types.isDate(value) || isTemporal(value)
    : typeof value !== 'function';
}

/** The class and the keys that all the rows of a list have. */
export class Shape {
  private readonly copiers = new Map<string, Copier>();

  constructor(
    readonly prototype: object,
    readonly keys: readonly string[],
  ) {}

  fits(row: unknown): boolean {
    if (typeof row !== 'object' || row === null || Object.getPrototypeOf(row) !== this.prototype)
      return false;
    const { keys } = this;
    let count = 0;
    for (const key in row) if (key !== keys[count++] || !isFlat((row as Bag)[key])) return false;
    return count === keys.length;
  }

  /** A `plain` copy is an ordinary object; any other keeps the class. */
  copier(without: ReadonlySet<string>, plain: boolean): Copier {
    const keys = this.keys.filter((key) => !without.has(key));
    if (this.copiers.size >= MAX_COPIERS) this.copiers.clear();
    return getOrCreate(this.copiers, `${plain} ${keys.join()}`, () => {
      const copyKeys = propertyCopier(keys, plain ? Object.prototype : this.prototype);
      return (row) => {
        const copy = copyKeys(row);
        // An object that was put there while the row was being judged has not been judged itself.
        if (!this.fits(row)) for (const key of keys) if (!isFlat(copy[key])) copy[key] = undefined;
        return copy;
      };
    });
  }
}

/** Whether a row has properties that are not enumerable, which its class's code may read. */
function hasUnlistedState({ fields }: Resource, { keys }: Shape, row: object): boolean {
  const names = Object.getOwnPropertyNames(row);
  const isUnlisted = (name: string): boolean =>
    !keys.includes(name) &&
    !fields.has(name) &&
    !isInheritedRelay(codeOf(Object.getOwnPropertyDescriptor(row, name)));
  return (
    (names.length > keys.length && names.some(isUnlisted)) ||
    Object.getOwnPropertySymbols(row).length > 0
  );
}

/** The shape of a list whose rows are all alike, and hold only the resource's columns and flags. */
export function shapeOfList(resource: Resource, list: readonly unknown[]): Shape | undefined {
  const prototype = resource.target.prototype as object;
  const known = getOrCreate(shapes, resource, (): Shape[] => []);
  let shape = known.find((candidate) => candidate.fits(list[0]));
  if (!shape) {
    const keys = Object.keys(list[0] as object);
    const { fields, table, flags } = resource;
    const isDeclared = (key: string): boolean =>
      key !== '__proto__' && (fields.has(key) || flags.some(({ property }) => property === key));
    const hasLazyRelation = [...table.relations.values()].some(isLazy);
    if (hasLazyRelation || !keys.every(isDeclared)) return undefined;
    shape = new Shape(prototype, keys);
    if (!shape.fits(list[0])) return undefined;
    if (known.unshift(shape) > MAX_SHAPES) known.pop();
  }
  const { hasCode, hasPrivateState } = membersOf(list[0] as object);
  if (hasPrivateState) return undefined;
  for (let index = 0; index < list.length; index++) {
    const row = list[index] as Bag;
    if (!shape.fits(row)) return undefined;
    if (hasCode ? hasUnlistedState(resource, shape, row) : row.toJSON) return undefined;
  }
  return shape;
}
