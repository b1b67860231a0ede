// The parse tree, as far as the rules need it. It holds no tokens: positions are character offsets.

/** The characters from `start` up to, but not including, `end`. */
export interface Range {
  readonly start: number;
  readonly end: number;
}

/** A range and its source text. */
export interface Excerpt extends Range {
  readonly text: string;
}

/** An identifier. */
export interface Name extends Excerpt {
  /** Unquoted and in lower case. */
  readonly name: string;
  /** Unquoted, and folded and truncated as the database does. */
  readonly identifier: string;
  /** If two column names have the same key, the database takes them for one. */
  readonly key: string;
}

/** A common table expression. */
export interface Cte {
  readonly name: Name;
  /** The keys of the known column names of its result. */
  columnNames: readonly string[];
}

/** A place where a statement names a table. */
export interface TableUse {
  /** The table's name, after its schema if it has one. */
  readonly parts: readonly Name[];
  /** The range of `parts`. */
  readonly name: Range;
  /** `read` in a FROM list, where a subquery could stand instead. `bare` is any other read. */
  access: 'read' | 'bare' | 'write';
  /** Whether PostgreSQL's ONLY precedes it. */
  readonly isOnly: boolean;
  alias?: Name;
  /** PARTITION, which stands before the alias, and index hints and TABLESAMPLE, which follow it. */
  partition?: Range;
  hints?: Range;
  /** Where all that ends. A list of new names for its columns may follow. */
  end: number;
  renamesColumns?: boolean;
  /** Whether it is in a join that has an alias of its own. */
  realiased?: boolean;
  readonly select?: Select;
  /** What it stands for, if that is no table. */
  cte?: Cte;
}

/** An item of a FROM list: a table, a subquery, a function or a join with an alias. */
export interface FromItem {
  /** The qualifier of its columns. */
  readonly qualifier?: Name;
  /** Set if it is a table or a common table expression whose columns keep their names. */
  readonly table?: TableUse;
  /** The keys of the column names that the statement itself gives it. */
  readonly columnNames: readonly string[];
  /** The keys of the column names that its function usually has. */
  readonly functionColumnNames?: readonly string[];
}

/** The FROM items that a column reference can resolve to: `items`, and then those of `outer`. */
export interface Scope {
  readonly items: FromItem[];
  readonly outer?: Scope;
}

/** A name in an expression that the parser cannot prove to be a keyword, a type, a function or a label. */
export interface ColumnReference extends Range {
  /** The qualifiers and then the column. With `isStar`, the qualifiers alone. */
  readonly parts: readonly Name[];
  readonly isStar: boolean;
  /** Whether it is a whole argument of `ROW(…)`, where a star expands to a list. */
  readonly isRowField: boolean;
  /** `undefined` outside of every query. */
  readonly scope: Scope | undefined;
  /** Whether it is a whole term of GROUP BY or ORDER BY, and its SELECT has an item with this label. */
  isLabel?: boolean;
  /** For PostgreSQL's `(row).field`: the field, and the range of the whole form. */
  member?: Range & { readonly field: Name };
  /** Set for `:name` where SQL itself has a colon. It is a column only if this parameter has no value. */
  readonly parameter?: string;
}

/** One expression of a comma-separated list. Its range includes the label. */
export interface Expression extends Range {
  label?: Name;
  /** Set if it is nothing but a column reference or a star, apart from its label or sort order. */
  column?: ColumnReference;
  /** Set if it is nothing but a number. */
  number?: number;
  /** Set if it is nothing but a list in brackets. */
  elements?: readonly Expression[];
  /** Set if it is a conjunction of these equalities, and nothing else. */
  conjuncts?: readonly Equality[];
  /** Set if it is nothing but an integer, a string or a parameter. */
  constant?: string;
}

/** `column = operand`, `operand = column` or `column IN (…)`. */
export interface Equality {
  readonly column: ColumnReference;
  /** The other operand, if that is a column too. */
  readonly otherColumn?: ColumnReference;
  /** The text of the other operand, if that is one integer, string or parameter. */
  readonly constant?: string;
}

/** A locking clause, such as `FOR UPDATE OF a, b NOWAIT`. */
export interface Lock extends Range {
  /** The tables after OF, and the range from OF to the last of them. */
  readonly of?: Range & { readonly tables: readonly (readonly Name[])[] };
}

/** One SELECT, without the others in its UNION. */
export interface Select {
  readonly start: number;
  end: number;
  /** Whether its list names the columns of the statement's result. */
  readonly namesResult: boolean;
  readonly scope: Scope;
  readonly items: Expression[];
  where?: Range;
  readonly groupBy: Expression[];
  /** The terms of DISTINCT ON, GROUP BY and ORDER BY, each of which may be an item's number. */
  readonly terms: Expression[];
  limit?: Expression;
  readonly locks: Lock[];
}

export interface Outline {
  /** Whether it is one statement, and that one only reads, as far as it is understood. */
  readonly isQuery: boolean;
  /** False only if the parser has proved that it contains no write, at any depth. */
  readonly isWrite: boolean;
  readonly tables: readonly TableUse[];
  readonly fromItems: readonly FromItem[];
  readonly ctes: readonly Cte[];
  /** The outer ones first. */
  readonly selects: readonly Select[];
  /** In source order. */
  readonly columns: readonly ColumnReference[];
  readonly equalities: readonly Equality[];
  /** Whether it calls a function, or reads a variable or the clock. */
  readonly hasCalls: boolean;
  /** The list that gives its result. For a fragment, its top-level expressions. */
  readonly items: readonly Expression[];
  /** The aliases of `RETURNING WITH (OLD AS o, NEW AS n)`, by `old` and `new`. */
  readonly rowAliases: ReadonlyMap<string, Name>;
  /** The first token that was not understood. Without one, any name not in `tables` is no table's. */
  readonly stop?: Excerpt;
}
