import { markKeysToNewRows, type Assignment, type Change } from '../../access/write/change.js';
import { isOpen } from '../../access/decision/decision.js';
import type { Default } from '../../access/decision/defaults.js';
import { exactRowClass } from '../../access/ruling/row-classes.js';
import {
  decisionsOn,
  planWrite,
  prepareWrite,
  type WritePlan,
} from '../../access/write/plan-write.js';

import { rootOf, type Column, type Table } from '../../condition/schema.js';
import { getOrCreate } from '../../support/objects.js';
import type { ColumnMetadata } from '../internals.js';
import {
  assign,
  assignUnknown,
  attribute,
  insertedValue,
  insertedValues,
  leftToDatabase,
  sourcesOn,
} from './assignments.js';
import type { ActingWriter, Writer } from './writer.js';

/** One row to insert: the caller's object and, if listeners may have changed it, the values that it held. */
export interface NewRow {
  readonly values: object;
  readonly given?: ReadonlyMap<Column, unknown>;
  /** The masks on it. A new row has no stored value behind them, so it is inserted without. */
  readonly masks?: ReadonlyMap<Column, unknown>;
  /** What it is inserted with in place of its own values. */
  readonly defaults?: readonly Default[];
}

export function defaultAt(
  { defaults }: NewRow,
  { path }: Pick<Column, 'path'>,
): Default | undefined {
  return defaults?.find(({ column }) => column.path === path);
}

/** What the INSERT of these columns takes from a row, and who is answerable for each value. */
export function assignmentsOf(
  writer: Writer,
  table: Table,
  columns: readonly ColumnMetadata[],
  { values, given, masks, defaults = [] }: NewRow,
): Assignment[] {
  const written = insertedValues(columns, table, values);
  for (const column of masks?.keys() ?? []) written.delete(column);
  for (const { column } of defaults) written.delete(column);
  const assignments = attribute(writer, written, given ?? written, sourcesOn(values));
  for (const { column, value, by } of defaults) assignments.push(assign(writer, column, value, by));
  return assignments;
}

interface Branch {
  next?: Map<unknown, Branch>;
  plan?: WritePlan;
}

function follow(from: Branch, value: unknown): Branch {
  return getOrCreate((from.next ??= new Map<unknown, Branch>()), value, () => ({}));
}

/** A plan holds for every row that has the same values in the few columns that were looked at to make it. */
class SharedPlans {
  private columns: readonly (readonly [Column, ColumnMetadata])[] = [];

  private telling?: readonly ColumnMetadata[];

  private root: Branch = {};

  constructor(
    private readonly inserted: readonly (readonly [Column, ColumnMetadata])[],
    private readonly make: (row: NewRow, columns?: readonly ColumnMetadata[]) => WritePlan,
  ) {}

  get(row: NewRow): WritePlan {
    const branch = this.branchOf(row);
    if (branch.plan) return branch.plan;
    const short = this.telling && this.make(row, this.telling);
    if (short && this.unforeseen(short)?.length === 0) return (branch.plan = short);
    const plan = this.make(row);
    const added = this.unforeseen(plan);
    if (!added) return plan;
    this.columns = [...this.columns, ...added];
    this.telling = this.columns.map(([, metadata]) => metadata);
    this.root = {};
    return (this.branchOf(row).plan = plan);
  }

  /** The further columns that a plan looked at; `undefined` if it may have looked at any. */
  private unforeseen({ consulted }: WritePlan): SharedPlans['columns'] | undefined {
    return (
      consulted &&
      this.inserted.filter((pair) => consulted.has(pair[0].path) && !this.columns.includes(pair))
    );
  }

  private branchOf(row: NewRow): Branch {
    const { values, given, masks } = row;
    let branch = this.root;
    for (const [column, metadata] of this.columns) {
      const own = masks?.has(column) ? undefined : insertedValue(metadata, values);
      branch = follow(branch, defaultAt(row, column) ?? own);
      if (given) branch = follow(branch, given.get(column));
    }
    return branch;
  }
}

/** Asks the scope resolvers for all that planning these rows may need. */
export function prepareCreates(
  { protection, acting: { caller, frame } }: ActingWriter,
  table: Table,
  columns: readonly ColumnMetadata[],
  rows: readonly NewRow[],
): Promise<unknown> | undefined {
  if (!protection.resolvesScopes) return undefined;
  const assignments = columns
    .filter((column) =>
      rows.some(
        (row) =>
          defaultAt(row, { path: column.propertyPath }) ??
          insertedValue(column, row.values) !== undefined,
      ),
    )
    .map(({ propertyPath }) => assignUnknown(table.columns.get(propertyPath)!, null, 'caller'));
  const rowClasses = exactRowClass(caller.registry, table);
  return prepareWrite(caller, frame, { type: 'create', rowClasses, assignments });
}

/** Whether a custom check decides, which is shown whole rows, and each of them once. */
export function asksChecks({ acting: { caller, frame } }: ActingWriter, table: Table): boolean {
  return decisionsOn(caller, frame, exactRowClass(caller.registry, table), 'create').some(
    (decision) => decision && (decision.open || decision.fields.some(({ plain }) => isOpen(plain))),
  );
}

export function pointsAtItself(table: Table): boolean {
  return [...table.relations.values()].some(
    ({ keys, target }) => keys.length > 0 && rootOf(target) === rootOf(table),
  );
}

/** Plans the rows of one INSERT. With `together`, they are stored all or none, so one may point at another. */
export function planCreates(
  writer: ActingWriter,
  table: Table,
  columns: readonly ColumnMetadata[],
  rows: readonly NewRow[],
  together: boolean,
): WritePlan[] {
  const { protection, acting } = writer;
  const { caller, frame } = acting;
  const rowClasses = exactRowClass(caller.registry, table);
  const unwritten = leftToDatabase(protection, table);
  const changeOf = (row: NewRow, only = columns): Change => {
    const assignments = assignmentsOf(writer, table, only, row);
    return { type: 'create', rowClasses, assignments: [...assignments, ...unwritten] };
  };
  if (together && (writer.createdRows || pointsAtItself(table)))
    return markKeysToNewRows([...rows.map((row) => changeOf(row)), ...(writer.createdRows ?? [])])
      .slice(0, rows.length)
      .map((change) => planWrite(caller, frame, change));
  const plan = (row: NewRow, only?: readonly ColumnMetadata[]): WritePlan =>
    planWrite(caller, frame, changeOf(row, only));
  if (rows.length === 1 || asksChecks(writer, table)) return rows.map((row) => plan(row));
  const shared = new SharedPlans(
    columns.map((metadata) => [table.columns.get(metadata.propertyPath)!, metadata]),
    plan,
  );
  return rows.map((row) => shared.get(row));
}
