import type { EntityMetadata } from 'typeorm';
import type { ColumnMetadata } from '../internals.js';
import type { Approach, Page } from '../sql/search.js';
import type { Site } from './markers.js';
import type { StatementKind } from './statement-text.js';

/** How a statement names a protected table, in the app's own words. */
export interface Reference {
  /** With its PARTITION clause, if it has one. */
  readonly name: string;
  /** Index hints or TABLESAMPLE, with a leading space. */
  readonly hints: string;
  /** The lock that its SELECT takes, with a leading space. */
  readonly lock: string;
  /** Whether new names for its columns follow. */
  readonly renamesColumns: boolean;
  /** Whether the statement has a window function. */
  readonly hasWindow: boolean;
  /** Whether its SELECT gives the result of the statement. */
  readonly isOutermost: boolean;
  readonly approach: Approach;
}

/** A place in a statement that depends on who runs it. */
export type Slot = {
  /** What stands there if no rule applies. */
  readonly text: string;
  /** What stood there, markers included. */
  readonly original: string;
} & SlotKind;

export type SlotKind =
  | { readonly kind: 'table'; readonly site: Site; readonly reference: Reference }
  | { readonly kind: 'open' | 'close' | 'where' | 'and'; sites: readonly Site[] }
  /** After a GROUP BY that holds the keys of these sites. */
  | { readonly kind: 'group'; readonly sites: readonly Site[] }
  /** The schema before a table's name in a column's, which a derived table does not have. */
  | { readonly kind: 'schema'; readonly sites: readonly Site[] }
  /** A system column, such as `ctid`. `label` is set if it is a whole item that has none. */
  | { readonly kind: 'system'; readonly site: Site; readonly name: string; readonly label?: string }
  /** MySQL's locking clause with an OF list. */
  | {
      readonly kind: 'lock';
      readonly strength: string;
      readonly tables: readonly { readonly name: string; readonly site?: Site }[];
      readonly waitPolicy: string;
    }
  /** After an item that the database names by its text, which the rules would change. */
  | { readonly kind: 'label'; readonly label: string }
  /** The name of a common table expression, which gives way if a rule reads a table of that name. */
  | { readonly kind: 'cte'; readonly name: string; readonly renamed: string }
  /** A string in which MySQL's driver would lose its way, once it has values to put in. */
  | { readonly kind: 'literal' }
  /** A column that is all of an item in a plain SELECT's list. */
  | { readonly kind: 'item'; readonly site: Site; readonly name: string; readonly label: string }
  /** The same for everybody. */
  | { readonly kind: 'fixed' }
  | {
      readonly kind: 'true' | 'virtual' | 'end';
      readonly site: Site | undefined;
      readonly column: ColumnMetadata;
    }
  | { readonly kind: 'extras' }
  | { readonly kind: 'fragment'; readonly index: number };

/** Why the rules cannot be applied to a statement. */
export interface Objection {
  /** The table, as a message names it. */
  readonly table: string;
  readonly metadata?: EntityMetadata;
  /** The text around the place. */
  readonly place: string;
  readonly why: string;
}

/** What a statement may do with the columns of its sites. */
export interface Reach {
  /** Every name in it, in lower case. */
  readonly names: ReadonlySet<string>;
  /** The sites whose rows it takes whole, as `*` and `to_jsonb(alias)` do. */
  readonly whole: ReadonlySet<Site>;
  /** For each site, the columns that MySQL's MATCH searches. */
  readonly matched: ReadonlyMap<Site, readonly ColumnMetadata[]>;
}

/** A statement, taken apart once for everybody who runs it. */
export interface Template {
  readonly parts: readonly (string | Slot)[];
  readonly sites: readonly Site[];
  readonly references: ReadonlyMap<Site, Reference>;
  /** How often it names a table or a common table expression, with or without rules. */
  readonly tableCount: number;
  readonly reach: Reach;
  /** For the sites of a plain SELECT: the columns that it reads outside of its list, in lower case. */
  readonly plainReads: ReadonlyMap<Site, ReadonlySet<string>>;
  /** Set if it is a plain SELECT that takes a page of its one table. */
  readonly page?: Page;
  /** Whether it is kept, and its plans may be: none of its names gives way to a rule's. */
  readonly isReusable: boolean;
  /** Nothing in the statement starts with this and an underscore, so it can name nothing of ours. */
  readonly prefix: string;
  /** Whether all of it is in the grammar that we know. */
  readonly understood: boolean;
  /** Whether a common table expression has a protected name, and so gets another. */
  readonly renamesCtes: boolean;
  /** Whether it is one statement that only reads. */
  readonly isQuery: boolean;
  readonly kind: StatementKind;
  /** False if a condition's brackets or comments could reach past the filter that follows it. */
  readonly sound: boolean;
  readonly objection?: Objection;
  /** Holds if columns are added to its result: it could sort by one, or let it out. */
  readonly objectionToExtras?: Objection;
  /** Whether its connection may read it otherwise, and so has to be asked before it runs. */
  readonly isGuess: boolean;
  /** The names for which that is so. */
  readonly unsure: readonly UnsureName[];
  /** Its placeholders, and those that a string or a comment holds. */
  readonly placeholders: readonly string[];
  readonly buriedPlaceholders: readonly string[];
  /** Whether hiding rows or values could add to its result, as it does under NOT EXISTS. */
  readonly isNonMonotonic: boolean;
}

export interface UnsureName {
  readonly parts: readonly string[];
  readonly candidates: readonly EntityMetadata[];
}

export const EMPTY_TEMPLATE: Template = {
  parts: [],
  sites: [],
  tableCount: 0,
  reach: { names: new Set(), whole: new Set(), matched: new Map() },
  plainReads: new Map(),
  isReusable: false,
  prefix: 'grant',
  references: new Map(),
  understood: true,
  renamesCtes: false,
  isQuery: true,
  kind: 'read',
  sound: true,
  isGuess: false,
  unsure: [],
  placeholders: [],
  buriedPlaceholders: [],
  isNonMonotonic: false,
};
