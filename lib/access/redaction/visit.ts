import type { Relation, Table } from '../../condition/schema.js';
import type { Resource } from '../../resource/resource.js';
import type { RowVisibility } from '../decision/view.js';
import type { Key } from './class-members.js';
import type { Shape } from './list-shape.js';

/** How an object was reached, which can decide what is shown of it. */
export interface Place {
  /** The entity that a plain object here stands for. */
  readonly as?: Table;
  readonly via?: Relation;
  /** Set inside an embedded: its entity, and its path with a trailing dot. */
  readonly owner?: Table;
  readonly prefix?: string;
}

export const NOWHERE: Place = {};
/** Behind a key that JSON leaves out. A promise there is its object's own business. */
export const UNLISTED: Place = {};

/** A property that is a function or an accessor, is not enumerable, or has a symbol for a key. */
export interface UnusualProperty {
  readonly descriptor: PropertyDescriptor;
  /** Whether its value is copied. Otherwise it is code, which is relayed. */
  readonly isData: boolean;
  /** It is not looked into. */
  isMachinery?: boolean;
}

/** Like entities with nothing nested in them. They get no visits of their own. */
export interface FlatList {
  readonly resource: Resource;
  readonly shape: Shape;
  readonly rows: readonly object[];
  /** One for each of `rows`. */
  visibilities?: readonly RowVisibility[];
  /** Apart from the list that is handed over, which an interceptor may sort. */
  copies?: readonly object[];
}

/**
 * One object in a response that is, or may lead to, an entity. A response may have millions, so a
 * visit of an ordinary entity owns no collection but `properties`, and that only if it has relations.
 */
export interface Visit {
  readonly source: object;
  readonly place: Place;
  readonly table?: Table;
  /** Set on a protected entity, and on a flat list of them. */
  readonly resource?: Resource;
  /** For an embedded: the entity that it is part of. */
  entity?: Visit;
  flat?: FlatList;
  /** How many getters lie on the way to it. */
  readonly hops: number;
  /** The visits that reference this one and change if it does. Unset once `changes` is true. */
  holders?: Visit[];
  /** The next visit of the same `source`, which has another `place`. */
  sibling?: Visit;
  /** The keys of its properties when it was visited. Objects with equal keys share the array. */
  keys?: readonly Key[];
  /** The visits of its property values, by index in `keys`. */
  properties?: (Visit | undefined)[];
  /** The visits of a collection's items, by index. */
  items?: (Visit | undefined)[];
  /** What its getters and methods gave. */
  results?: Map<Key, Visit>;
  /** `undefined` stands for one that a copy leaves out. */
  unusual?: Map<Key, UnusualProperty | undefined>;
  /** Whether a `toJSON` gave it, so that its own is not called. */
  isJson?: boolean;
  /** Whether it is, or leads to, something that has to be replaced. */
  changes: boolean;
  /** Set on a protected entity, once it has been authorized. */
  visibility?: RowVisibility;
  copy?: object;
  /** What takes the place of the copy, where its `toJSON` would be ignored. */
  json?: { readonly value: unknown };
  /** For a flat list: a visit for each row, made when code that may read the rows is run. */
  rowVisits?: readonly Visit[];
}

export function isLazy(relation: Relation | undefined): boolean {
  return relation !== undefined && relation.storedAt.join('.') !== relation.path;
}

export function isUnreadable({ visibility }: Visit): boolean {
  return visibility?.readable === false;
}

/** The visits of the items and the properties of `visit`, each with its index or key. */
export function listChildren({
  items = [],
  properties = [],
  keys,
}: Visit): [Key | number, Visit][] {
  const children: [Key | number, Visit][] = [];
  items.forEach((child, index) => child && children.push([index, child]));
  properties.forEach((child, index) => child && children.push([keys![index], child]));
  return children;
}

/** The rows of a flat list that has been copied, as if each had been visited. */
export function rowVisitsOf(list: Visit): readonly Visit[] {
  const { flat, place, resource, hops } = list;
  if (!flat) return [];
  return (list.rowVisits ??= flat.rows.map((source, index) => ({
    source,
    place,
    table: resource!.table,
    resource,
    hops,
    changes: true,
    visibility: flat.visibilities![index],
    copy: flat.copies![index],
  })));
}
