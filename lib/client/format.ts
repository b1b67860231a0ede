// What a snapshot holds. Apps store snapshots, so a change to what any of this means is a new version.
import type { Comparison } from '../condition/compare.js';
import type { ValueType } from '../condition/schema.js';

export const VERSION = 1;

/** A canonical value, with a bigint as its digits. */
export type ValueData = string | number | boolean;

/** The keys that lead to a value in a row. */
export type KeyPath = readonly string[];

export interface ColumnData {
  /** For a list column, the type of its items. */
  readonly type: ValueType;
  /** The places that may hold its value. The first that has one counts. */
  readonly at: readonly KeyPath[];
  /** Places that come before those, and in which `null` says nothing. */
  readonly unlessNull?: readonly KeyPath[];
  /** Text whose trailing spaces are padding. */
  readonly padded?: boolean;
  /** A list that is stored as text with commas. */
  readonly commas?: boolean;
  /** Set on what stands for the current time: when the snapshot was taken. */
  readonly clock?: number;
}

export interface RelationData {
  readonly at: readonly KeyPath[];
  readonly many: boolean;
  /** The foreign key on this side, as far as a row shows it. */
  readonly keys: readonly ColumnData[];
  /** The related row's mark of a soft delete. */
  readonly deleteDate?: ColumnData;
}

export interface ColumnPathData {
  readonly up: number;
  readonly hops: readonly RelationData[];
  readonly column: ColumnData;
}

/**
 * A bound condition. `unknown` is a part that only the server can decide. It is not `null`, which
 * some apps strip from their responses.
 */
export type RuleData =
  | boolean
  | 'unknown'
  | readonly ['and' | 'or', ...RuleData[]]
  | readonly ['not', RuleData]
  | readonly ['null', ColumnData]
  /** The row has something, if only `null`, in one of these places. */
  | readonly ['given', readonly KeyPath[]]
  | readonly ['compare', ColumnData, Comparison, ValueData]
  | readonly ['in' | 'has', ColumnData, readonly ValueData[]]
  | readonly ['columns', ColumnPathData, Comparison, ColumnPathData]
  | readonly ['exists', RelationData, RuleData];

/** Fields that are open on only some of the permitted rows. */
export interface LimitData {
  readonly fields: readonly string[];
  readonly plain: RuleData;
  readonly masked: RuleData;
}

export interface ActionData {
  /** Whether it is permitted on some row. */
  readonly possible: RuleData;
  readonly rows: RuleData;
  /** The fields that some row opens or masks. */
  readonly fields: readonly string[];
  /** Those of them that no row opens. */
  readonly masked: readonly string[];
  readonly limits: readonly LimitData[];
}

export interface ResourceData {
  readonly actions: Readonly<Record<string, ActionData>>;
  /** The single-table children that have other rules, and which rows are theirs. */
  readonly subclasses: readonly {
    readonly when: RuleData;
    readonly actions: ResourceData['actions'];
  }[];
}
