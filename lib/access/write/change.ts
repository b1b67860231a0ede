import {
  rootOf,
  type Column,
  type Relation,
  type Table,
  type Value,
} from '../../condition/schema.js';
import type { Fact, Node } from '../../condition/tree.js';
import type { Mask } from '../../resource/resource.js';
import { getOrCreate, readPath, type Bag } from '../../support/objects.js';
import { keyText, type Key } from '../decision/row-store.js';
import type { RowClass } from '../ruling/row-classes.js';

/** One value that a write gives to a column. */
export interface Assignment {
  readonly column: Column;
  /** As an entity holds it, or a function that gives SQL. */
  readonly value: unknown;
  /** What is sent to the database; `undefined` for an expression or a value with no canonical form. */
  readonly canonical: Value | null | undefined;
  /** Whether the database stores just that, with no rounding. */
  readonly exact: boolean;
  /**
   * `server` is a listener, a default or TypeORM itself; `loaded` is a value that a load put on the
   * entity; `request` is a default that the client may have chosen.
   */
  readonly by: 'caller' | 'loaded' | 'server' | 'request';
  /** Whether it differs from the stored value, where that is known beforehand. */
  readonly differs?: boolean;
  /** Set if the value is what these masks make of the stored one, and so is not written. */
  readonly masks?: readonly Mask[];
  /** Where a listener replaced the caller's value: the value that the caller gave. */
  readonly asGiven?: Assignment;
  /** The columns that an SQL expression reads. */
  readonly reads?: readonly Column[];
  /** The text of a reference in that expression which may read a column that the entity does not map. */
  readonly readsUnmapped?: string;
  /** Set on a foreign key to a row that the same save creates. */
  readonly toNewRow?: boolean;
  /** Set if the value may be no more than what the class's initializer gave the property. */
  readonly initial?: boolean;
}

/** A many-to-many link that is made or removed. `key` is `undefined` if the other row is new. */
export interface Link {
  readonly relation: Relation;
  readonly columns: readonly Column[];
  readonly key: Key | undefined;
  readonly removed: boolean;
  /** The other row, if it is new. */
  readonly created?: object;
  /** The row being changed, as the other one would name it. */
  readonly from: Pick<Link, 'columns' | 'key' | 'created'>;
}

/** What a statement does to a row. */
export interface Change {
  readonly type: 'create' | 'update' | 'delete';
  readonly rowClasses: readonly RowClass[];
  readonly assignments: readonly Assignment[];
  readonly links?: readonly Link[];
  /** The stored row, where it has been loaded. */
  readonly original?: object;
  /** The root tables in which the same save writes other rows. */
  readonly alsoWritten?: ReadonlySet<Table>;
  /** Set for a row of a save that turns out not to change. Only the root is checked all the same. */
  readonly idle?: 'root' | 'cascade';
  /** Set if the same save changes this row a second time, so that only the result can be judged. */
  readonly contested?: boolean;
}

/** What custom checks get as `changes`. One that reads the result of SQL fails, and so refuses. */
export function changesOf(assignments: readonly Assignment[]): Bag {
  const changes: Bag = {};
  for (const { column, value } of assignments) {
    column.write(changes, value);
    if (typeof value !== 'function') continue;
    const segments = column.path.split('.');
    const name = segments.pop()!;
    Object.defineProperty(readPath(changes, segments) ?? {}, name, {
      get: () => {
        throw new Error(
          `it reads changes.${column.path}, which only the database can compute. Write a plain value, or use a condition in place of the check`,
        );
      },
    });
  }
  return changes;
}

function exactKey({ assignments }: Change, columns: readonly Column[]): string | undefined {
  const key = columns.map(({ path }) => {
    const assignment = assignments.find(({ column }) => column.path === path);
    return assignment?.exact ? assignment.canonical : undefined;
  });
  return key.includes(undefined) || key.includes(null) ? undefined : keyText(key as Key);
}

/** Marks the foreign keys that hold the key of a row which these same changes create. */
export function markKeysToNewRows(changes: readonly Change[]): Change[] {
  const created = new Map<Relation, ReadonlySet<string | undefined>>();
  const newKeysOf = ({ target, keys }: Relation): Set<string | undefined> =>
    new Set(
      changes
        .filter(
          ({ type, rowClasses }) =>
            type === 'create' && rootOf(rowClasses[0].table) === rootOf(target),
        )
        .map((change) =>
          exactKey(
            change,
            keys.map(({ referenced }) => referenced),
          ),
        ),
    );
  return changes.map((change) => {
    const marked: Column[] = [];
    for (const relation of change.rowClasses[0].table.relations.values()) {
      const columns = relation.keys.map(({ own }) => own);
      const key = columns.length > 0 ? exactKey(change, columns) : undefined;
      if (key !== undefined && getOrCreate(created, relation, () => newKeysOf(relation)).has(key))
        marked.push(...columns);
    }
    if (marked.length === 0) return change;
    const mark = (given: Assignment): Assignment =>
      marked.includes(given.column) ? { ...given, toNewRow: true } : given;
    return { ...change, assignments: change.assignments.map(mark) };
  });
}

/** A question about a row that the write points to, which must be asked before anything is written. */
export interface TargetFact extends Fact {
  readonly type: 'target';
  readonly table: Table;
  readonly columns: readonly Column[];
  readonly key: Key;
  readonly where: Node;
  /** Set if the write's own rule asks it. Otherwise the row only has to be readable now. */
  readonly byRule: boolean;
}

export function askTarget(
  table: Table,
  columns: readonly Column[],
  key: Key,
  where: Node,
  byRule = false,
): Node {
  const fact: TargetFact = {
    type: 'target',
    table,
    columns,
    key,
    where,
    byRule,
    describe: () => `the linked ${table.name}`,
  };
  return { kind: 'fact', fact };
}

export function targetOf(node: Node): TargetFact | undefined {
  return node.kind === 'fact' && node.fact.type === 'target'
    ? (node.fact as TargetFact)
    : undefined;
}
