import type { Expression, Reference } from './syntax.js';
import type { TemporalValue } from '../support/temporal.js';

/** What may be written for a column that holds a `V`. An enum's member may be spelt out. */
type Literal<V> = V extends Date | TemporalValue
  ? Date | TemporalValue | string
  : V extends bigint
    ? bigint | number | `${bigint}`
    : V extends string
      ? V | `${V}` | (string extends V ? TemporalValue : never)
      : V;

/** Only text with no fixed set of values can be a decimal or a bigint, and so take a number. */
type Bound<V> = Literal<V> | (string extends V ? number | bigint : never) | Reference;

/** The operators for a value of type `V`. Several in one object are ANDed. */
export interface Operators<V> {
  /** Equal to. */
  eq?: Literal<V> | Reference | null;
  /** Not equal to; true where the column is NULL. */
  ne?: Literal<V> | Reference | null;
  /** One of. */
  in?: readonly (Literal<V> | Reference)[] | Reference;
  /** None of; true where the column is NULL. */
  notIn?: readonly (Literal<V> | Reference)[] | Reference;
  /** Less than. */
  lt?: V extends boolean ? never : Bound<V>;
  /** At most. */
  lte?: V extends boolean ? never : Bound<V>;
  /** Greater than. */
  gt?: V extends boolean ? never : Bound<V>;
  /** At least. */
  gte?: V extends boolean ? never : Bound<V>;
  /** Begins with exactly this text. */
  startsWith?: V extends string ? string | Reference : never;
  /** Ends with exactly this text. */
  endsWith?: V extends string ? string | Reference : never;
  /** Has exactly this text somewhere in it. */
  contains?: V extends string ? string | Reference : never;
}

/** What may be asked of the items of an array, a `simple-array` or a JSON list. */
export interface ListOperators<Item> {
  /** One of the items is this. */
  has?: Literal<Item> | Reference;
  /** One of the items is among these. */
  hasSome?: readonly (Literal<Item> | Reference)[] | Reference;
}

/** A value, a reference, `null` or operators. */
export type ValueTest<V> = Literal<V> | Reference | null | Operators<V>;

/** What may be asked of a to-many relation. */
interface Quantifiers<T> {
  /** At least one related row matches. */
  some?: Condition<T>;
  /** No related row matches. */
  none?: Condition<T>;
  /** All related rows match; true if there are none. */
  every?: Condition<T>;
}

type Scalar = string | number | bigint | boolean | Date | TemporalValue | Uint8Array;

type ItemsTest<Item> = unknown extends Item
  ? Quantifiers<Item> | ListOperators<Scalar>
  : [NonNullable<Item>] extends [Scalar]
    ? ListOperators<NonNullable<Item>>
    : Quantifiers<Item>;

// An object may be a relation, an embedded, or a value that a transformer makes.
type PropertyTest<V> = unknown extends V
  ? unknown
  : [V] extends [Scalar]
    ? ValueTest<V>
    : [V] extends [readonly (infer Item)[]]
      ? ItemsTest<Item> | null | { ne: null }
      : Condition<V> | ValueTest<V>;

type Properties<T> = {
  [K in keyof T as T[K] extends (...args: never[]) => unknown ? never : K]?: PropertyTest<
    NonNullable<Awaited<T[K]>>
  >;
};

// An alias, unlike an interface, lets a typed condition stand where an untyped one is taken.
type Connectives<T> = {
  /** All of these hold. */
  AND?: readonly Condition<T>[];
  /** At least one of these holds. */
  OR?: readonly Condition<T>[];
  /** This does not hold. */
  NOT?: Condition<T>;
};

type Where<T> = Properties<T> & Connectives<T>;

/**
 * A test on a row of `T`: `true`, `false`, an expression, or an object whose keys are ANDed.
 * Without `T`, mistakes are found at boot instead of by the compiler.
 */
export type Condition<T = unknown> =
  boolean | Expression | (unknown extends T ? { readonly [property: string]: unknown } : Where<T>);
