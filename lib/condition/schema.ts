import { getOrCreate, type Class } from '../support/objects.js';

/** How a column's values are cast and compared. An `opaque` one can only be tested for NULL. */
export type ValueType =
  | 'integer'
  | 'decimal'
  | 'float'
  | 'text'
  | 'enum'
  | 'uuid'
  | 'boolean'
  | 'timestamp'
  | 'date'
  | 'time'
  | 'binary'
  | 'opaque';

/** A value in canonical form: two of one type are equal exactly when they are `===`. */
export type Value = string | number | bigint | boolean;

/** All that the rules know about a column. */
export interface Column {
  readonly table: Table;
  /** The property path: `title`, `address.city`, or `author.id` for a key with no property. */
  readonly path: string;
  /** The name that field rules use. The path, but `author` for a key with no property. */
  readonly field: string;
  readonly type: ValueType;
  readonly nullable: boolean;
  readonly primary: boolean;
  /** Whether it could have an index, and the entity declares none that holds it. */
  readonly unindexed?: boolean;
  readonly enumValues?: readonly string[];
  /** Whether `cast` runs a transformer of the user's. */
  readonly transformed?: boolean;
  /** An integer whose property is a boolean, so that every number but 0 is true. */
  readonly truthy?: boolean;
  /** A foreign key that its collation lets differ from the key that it refers to: 'hr' for 'HR'. */
  readonly loose?: boolean;
  /** Set where such a key stands for the one that it refers to, as in `{ space: { code: … } }`. */
  readonly spelledBy?: Relation;
  /** False for a foreign key that only its relation represents, and for a bare discriminator. */
  readonly hasProperty: boolean;
  /** What TypeORM or the database fills in by itself. `structure` is not a field at all. */
  readonly managed?: 'generated' | 'created' | 'updated' | 'deleted' | 'derived' | 'structure';
  /** The declared default: a literal, or a function if the database computes it. */
  readonly default?: unknown;
  /** Set once a field group masks this column, so that a mask is never taken for the value. */
  maskable: boolean;
  /** The value on a record, as the entity holds it; `undefined` if it is not loaded. */
  read(record: object): unknown;
  /** Puts a value, as an entity holds it, on a record. */
  write(record: object, value: unknown): void;
  /** Applies the transformer and the type. `null` is NULL; `undefined` means it cannot be cast. */
  cast(value: unknown): Value | null | undefined;
  /** As `cast`, without the transformer. */
  castStored(value: unknown): Value | undefined;
  /** The reverse of `cast`: the value as an entity would hold it. */
  uncast(value: Value | null): unknown;
  /** Whether two values, as entities hold them, are stored as one. */
  isSameValue(left: unknown, right: unknown): boolean;
  /** Whether a value, as an entity holds it, is stored as the literal `default`. */
  isStoredAsDefault(value: unknown): boolean;
  /** Reads the text of an id, for a key that is JSON or a list. */
  readonly parse?: (id: unknown) => unknown;
  /** Set for an array, a `simple-array` or JSON. */
  readonly list?: List;
}

/** What the rules know about the items of a column that may hold a list. */
export interface List {
  /** A column as it would be if it held one item. */
  readonly item: Column;
  /** The canonical items of a value as the entity holds it; `undefined` if there is no telling. */
  itemsOf(held: unknown): readonly Value[] | undefined;
}

/** One column of a foreign key. */
export interface ForeignKey {
  readonly own: Column;
  readonly referenced: Column;
}

/** All that the rules know about a relation. */
export interface Relation {
  readonly table: Table;
  readonly path: string;
  readonly target: Table;
  readonly many: boolean;
  readonly manyToMany?: boolean;
  /** The path of the same relation as its target has it, if it does. */
  readonly inversePath?: string;
  /** The foreign key on this side, with what it refers to. Empty if the other side holds it. */
  readonly keys: readonly ForeignKey[];
  /** What the database does to this row when the one that it points at is deleted, if anything. */
  readonly onDelete?: 'CASCADE' | 'SET NULL' | 'SET DEFAULT';
  /** Set if neither side says how the rows are joined, so that no statement can follow it. */
  readonly unjoinable?: boolean;
  /** The path at which a record keeps the loaded value, which differs for a lazy relation. */
  readonly storedAt: readonly string[];
  /** Properties that repeat the related ids (`@RelationId`). */
  readonly idProperties: readonly string[];
}

/** All that the rules know about an entity. A controller with a role table has an empty one. */
export interface Table {
  readonly name: string;
  /** The entity class, or the name of an entity that has none. */
  readonly target: Class | string;
  readonly columns: ReadonlyMap<string, Column>;
  readonly relations: ReadonlyMap<string, Relation>;
  readonly embeddeds: ReadonlySet<string>;
  readonly embeddedClasses?: readonly unknown[];
  readonly primary: readonly Column[];
  readonly deleteDate?: Column;
  /** Single-table inheritance. `descendants` lists every entity below this one. */
  readonly inheritance?: {
    readonly column: Column;
    readonly value: Value;
    readonly parent?: Table;
    readonly descendants: readonly Table[];
  };
}

export function emptyTable(target: Class): Table {
  return {
    name: target.name,
    target,
    columns: new Map(),
    relations: new Map(),
    embeddeds: new Set(),
    primary: [],
  };
}

/** The names that stand for a relation's foreign key: `author`, `authorId`, and any `@RelationId`. */
export function keyNames(relation: Relation): string[] {
  if (relation.keys.length === 0) return [];
  const { own, referenced } = relation.keys[0];
  const suffix = referenced.path.replace(/^./, (letter) => letter.toUpperCase());
  const isBare = relation.keys.length === 1 && !own.hasProperty;
  return [relation.path, ...(isBare ? [relation.path + suffix] : []), ...relation.idProperties];
}

export function inverseOf({ target, inversePath }: Relation): Relation | undefined {
  return inversePath === undefined ? undefined : target.relations.get(inversePath);
}

/** The paths of the many-to-many relations, whose links a write changes as it does a field. */
export function linkPaths({ relations }: Table): string[] {
  return [...relations.values()].filter(({ manyToMany }) => manyToMany).map(({ path }) => path);
}

const spelled = new WeakMap<ForeignKey, Column>();

/** The column on this side of a relation that stands for the key on the other. */
export function referencedKeyOf(relation: Relation, key: ForeignKey): Column {
  if (!key.own.loose) return key.own;
  return getOrCreate(
    spelled,
    key,
    () => Object.create(key.own, { spelledBy: { value: relation } }) as Column,
  );
}

/** A column by its path or, for a single foreign key, by one of its `keyNames`. */
export function findColumn(table: Table, path: string): Column | undefined {
  const column = table.columns.get(path);
  if (column) return column;
  const relation =
    table.relations.get(path) ??
    [...table.relations.values()].find((candidate) => keyNames(candidate).includes(path));
  return relation?.keys.length === 1 ? relation.keys[0].own : undefined;
}

/** Whether two columns are one, even if seen through a parent and a child entity. */
export function sameColumn(a: Column, b: Column): boolean {
  return a === b || (a.path === b.path && rootOf(a.table) === rootOf(b.table));
}

export function hasFewValues({ type }: Pick<Column, 'type'>): boolean {
  return type === 'boolean' || type === 'enum';
}

export function rootOf(table: Table): Table {
  return table.inheritance?.parent ? rootOf(table.inheritance.parent) : table;
}
