import type { QueryResult } from 'typeorm';
import { refuseWrite } from '../../access/refusal.js';
import type { Assignment } from '../../access/write/change.js';
import { holdsMask } from '../../condition/origin.js';
import type { Column, Table } from '../../condition/schema.js';
import { and, isFalse, TRUE, type Node } from '../../condition/tree.js';
import { isObject, type Bag } from '../../support/objects.js';
import type { ChangeBuilder } from '../internals.js';
import { isKey, lockToWrite, type RowLock } from '../connection/row-locks.js';
import type { Fragment } from '../statement/expansion.js';
import { assignUnknown, attribute, sourcesOn, updatedValues, withReads } from './assignments.js';
import { sendGuarded, type Guard } from './checked-execution.js';
import { admitCriteria } from './criteria.js';
import { initialValues } from './initial-values.js';
import { flagsOf } from './masks.js';
import { RowChanges } from './row-changes.js';
import { isActing, type Writer } from './writer.js';

/** A copy of a SET object that can be changed without touching the caller's. */
function copyValues(table: Table, values: object, prefix = ''): Bag {
  return Object.fromEntries(
    Object.entries(values).map(([name, value]: [string, unknown]) => [
      name,
      table.embeddeds.has(prefix + name) && isObject(value)
        ? copyValues(table, value, `${prefix}${name}.`)
        : value,
    ]),
  );
}

/** An UPDATE, a DELETE, a soft delete or a restore, as its builder describes it. */
export class ChangeStatement extends RowChanges {
  readonly fragments: Fragment[] = [];
  assignments: readonly Assignment[] = [];
  /** Columns for which the caller's object holds no true value, so that the stored one stays. */
  kept: readonly Column[] = [];
  /** The SET object, as the app gave it. */
  readonly values: object | undefined;
  /** The rows that show the fields which the criteria read. */
  shown?: Node;

  constructor(
    writer: Writer,
    readonly builder: ChangeBuilder,
  ) {
    const { mainAlias, queryType, valuesSet } = builder.expressionMap;
    super(writer, mainAlias!.metadata, queryType === 'update' ? 'update' : 'delete');
    this.values = queryType === 'update' && isObject(valuesSet) ? valuesSet : undefined;
  }

  /** Refuses what is wrong whichever rows the criteria select, and gives what the SET object holds. */
  async admit(): Promise<ReadonlyMap<Column, unknown>> {
    const { writer, builder, table } = this;
    const written = updatedValues(builder, this.metadata, table, this.values ?? {});
    await this.prepare([...written.keys()].map((column) => assignUnknown(column, null, 'caller')));
    const decision = this.decisions.find((each) => each);
    if (!decision || !isActing(writer)) return written;
    const { possible } = this;
    if (isFalse(possible)) throw refuseWrite(decision);
    const criteria = (): string =>
      `${builder.createWhereClausesExpression(builder.expressionMap.wheres)}\n${builder.createOrderByExpression?.() ?? ''}`;
    this.shown ??= await admitCriteria(writer, builder, criteria, table, decision, possible);
    return written;
  }

  /** Settles what is written. `given` is what the SET object held before listeners ran. */
  read(given: ReadonlyMap<Column, unknown>, written = given): void {
    const { writer, builder, table, values = {} } = this;
    const initial = initialValues(writer, table, values);
    this.kept = [...written.keys()].filter(
      (column) =>
        holdsMask(values, column.field, given.get(column)) || initial.get(column) === 'unassigned',
    );
    const stored = new Map([...written].filter(([column]) => !this.kept.includes(column)));
    this.assignments = attribute(writer, stored, given, sourcesOn(values))
      .map((assignment) => withReads(writer, builder, assignment))
      .map((each) => (initial.has(each.column) ? { ...each, initial: true } : each));
  }

  /** The lock that its rows need under this rule. */
  lockUnder(rule: Node): RowLock {
    const changed =
      this.builder.expressionMap.queryType === 'delete' ? 'deleted' : this.assignments;
    return lockToWrite(this.writer.protection, this.table, rule, changed);
  }

  /** Whether a constraint could hold or fail by the order in which the database takes its rows. */
  get dependsOnOrder(): boolean {
    const { metadata, builder, writer } = this;
    if (builder.expressionMap.queryType === 'delete')
      return metadata.foreignKeys.some((key) => key.referencedTablePath === metadata.tablePath);
    return this.assignments.some(({ column }) =>
      isKey(writer.protection, this.table, writer.protection.columnMetadata(column)),
    );
  }

  /** A builder whose criteria select the statement's rows. Rendering adds to those of a soft delete. */
  selector(): ChangeBuilder {
    const copy = this.builder.clone();
    if (['soft-delete', 'restore'].includes(copy.expressionMap.queryType)) copy.getQuery();
    return copy;
  }

  /** Sends the statement, for the rows that also satisfy `guard`. One in SQL has to include `shown`. */
  send(guard: Node | Guard, assignments = this.assignments): Promise<QueryResult> {
    const { writer, builder, values } = this;
    if (values) builder.expressionMap.valuesSet = this.storable(values, assignments);
    const whole = 'kind' in guard ? and(guard, this.shown ?? TRUE) : guard;
    return sendGuarded(writer, builder, this.fragments, whole);
  }

  /** A SET object without flags, in which each column that is kept is set to itself. */
  private storable(given: object, assignments: readonly Assignment[]): object {
    const { protection } = this.writer;
    const flags = flagsOf(this.rowClasses);
    const recognized = assignments.filter(({ masks }) => masks).map(({ column }) => column);
    if (flags.length + recognized.length + this.kept.length === 0) return given;
    const values = copyValues(this.table, given);
    for (const flag of flags) delete values[flag];
    for (const column of [...this.kept, ...recognized]) {
      const metadata = protection.columnMetadata(column);
      metadata.setEntityValue(values, () => protection.escape(metadata.databaseName));
    }
    return values;
  }
}
