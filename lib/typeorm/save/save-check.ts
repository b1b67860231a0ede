import type { UpdateResult } from 'typeorm';
import { runWith } from '../../access/decision/context.js';
import type { Key, RowSet } from '../../access/decision/row-store.js';
import { refuseWrite } from '../../access/refusal.js';
import { planWrite, type WritePlan } from '../../access/write/plan-write.js';
import { compile } from '../../condition/evaluate.js';
import { FALSE, isFalse, isTrue, TRUE, type Node } from '../../condition/tree.js';
import type { Builder, InsertBuilder, Subject } from '../internals.js';
import { lockToWrite } from '../connection/row-locks.js';
import { atomically } from '../connection/transaction.js';
import type { CheckedSave, RunStatement } from '../write/builders.js';
import { checkedExecution } from '../write/checked-execution.js';
import { runChecked } from '../write/run-checked.js';
import {
  Checker,
  conditionOf,
  fitsInOneStatement,
  hideMissingParent,
  needsDatabase,
  refuseIfHopeless,
  type Batch,
  type Verdict,
  type Written,
} from '../write/checker.js';
import { canRollBack } from '../write/table-engines.js';
import { insertForKeys, refusalBehind } from '../write/insert-rows.js';
import { InsertStatement } from '../write/insert-statement.js';
import { builderFor, byLiteralKey, lockParents, selectKeys } from '../write/lock-rows.js';
import { executeOnEntity } from '../write/mapped-junction.js';
import { checkProposed, evaluateKeys } from '../write/proposed-rows.js';
import { sentBy } from '../write/sent-values.js';
import type { ActingWriter, Writer } from '../write/writer.js';
import type { SubjectChange } from './subject-changes.js';
import { listCreatedRows } from './subject-links.js';
import { isWritten, keyOfSubject } from './subjects.js';

interface Entry extends SubjectChange {
  readonly plan: WritePlan;
}

const INEXACT = ['timestamp', 'time', 'float', 'opaque'];
const GONE: Verdict = { permitted: undefined, after: [] };

/** The checks of one save by one caller: those before its statements, in them, and after them. */
export class SaveCheck {
  private readonly checker: Checker;
  private readonly entries: Entry[];
  /** Rows whose check rides in their own statement, at no round trip. */
  private readonly inline = new Map<Subject, Entry>();
  private readonly asked: Entry[] = [];
  private readonly remaining = new Map<Entry, Written>();
  /** The keys of new rows, by the values that TypeORM inserted. */
  private readonly inserted = new Map<object, Key | undefined>();
  /** Rows that were found not to be stored. Their UPDATE must not reach one that is inserted meanwhile. */
  private readonly missing = new Set<Subject>();
  private refused?: Entry;

  constructor(
    private readonly writer: ActingWriter,
    changes: readonly SubjectChange[],
    private readonly subjects: readonly Subject[],
  ) {
    const { caller, frame } = writer.acting;
    this.checker = new Checker(writer);
    this.entries = changes.map((change) => ({
      ...change,
      plan: planWrite(caller, frame, change.change),
    }));
    for (const entry of this.entries) this.sort(entry);
  }

  /** Whether there is anything left that memory could not settle. */
  get isOpen(): boolean {
    return this.asked.length > 0 || this.refused !== undefined;
  }

  /** Whether a refusal could come when something has been written already. */
  get needsAtomicity(): boolean {
    const written = this.subjects.filter(isWritten);
    return (
      this.asked.length > 0 ||
      (this.inline.size > 0 && written.length > 1) ||
      written.some(({ metadata }) => this.writer.protection.getJunctionEntity(metadata))
    );
  }

  async before(): Promise<void> {
    if (this.refused) await this.refuse(this.refused);
    const batches: Batch[] = [];
    for (const entry of this.asked) {
      const { plan, change, subject } = entry;
      const rows = change.type === 'create' ? byLiteralKey(entry.table) : await this.locate(entry);
      const changed = subject.mustBeRemoved ? 'deleted' : change.assignments;
      batches.push({ keys: [], ...rows, plan, changed });
    }
    const verdicts = await this.checker.before(batches);
    for (const [index, entry] of this.asked.entries()) {
      const { keys, ...naming } = batches[index];
      const isGone = keys.length === 0 && entry.change.type !== 'create';
      const { permitted, after } = isGone ? GONE : verdicts[index][0];
      if (!permitted && (permitted === false || !this.mayBeMissing(entry)))
        await this.refuse(entry);
      if (!permitted && entry.change.type === 'update') this.missing.add(entry.subject);
      this.remaining.set(entry, { ...naming, key: keys[0], after });
    }
  }

  after(): Promise<void> {
    return this.checker.after(
      [...this.remaining].map(([{ change, subject }, row]) =>
        change.type === 'create'
          ? { ...row, key: this.inserted.get(subject.insertedValueSet!) }
          : row,
      ),
    );
  }

  /** Runs TypeORM's statements for these subjects, with the inline checks in their WHERE clauses. */
  async write(subjects: readonly Subject[], run: () => Promise<void>): Promise<void> {
    const entries = subjects.flatMap((subject) => this.inline.get(subject) ?? []);
    const missed: Entry[] = [];
    const checked: CheckedSave = {
      run: async (builder, runAsItIs) => {
        const { mainAlias, queryType } = builder.expressionMap;
        if (this.writer.protection.getJunctionEntity(mainAlias!.metadata)) {
          const createdRows = listCreatedRows(this.writer, this.subjects);
          return executeOnEntity({ ...this.writer, createdRows }, builder, 'all');
        }
        if (queryType === 'insert') return this.insert(builder as InsertBuilder, runAsItIs);
        const own = entries.filter(({ subject }) => subject.metadata === mainAlias!.metadata);
        const isMissing = queryType === 'update' && this.missing.has(subjects[0]);
        const guard = isMissing ? FALSE : own[0] && conditionOf(own[0].plan);
        const result = await this.run(builder, runAsItIs, guard);
        if (((result as UpdateResult).affected ?? 0) < own.length) missed.push(...own);
        return result;
      },
    };
    await runWith({ system: true, checked }, run).catch((error: unknown) => {
      const own = [...this.remaining].filter(([{ subject }]) => subjects.includes(subject));
      throw hideMissingParent(
        error,
        own.map(([, row]) => row),
      );
    });
    for (const entry of missed) {
      const refusal = await this.refusalOf(entry);
      // TypeORM reports success when its UPDATE finds no row.
      if (refusal || !this.mayBeMissing(entry)) throw refusal ?? refuseWrite(entry.plan.decision!);
    }
  }

  /**
   * Whether a save succeeds although the row is not stored, as it does for a delete, and for a child
   * that only a relation names. To report that an entity was updated would be wrong.
   */
  private mayBeMissing({ subject, change }: Entry): boolean {
    if (change.type !== 'update') return change.type === 'delete';
    const { metadata, entity, identifier } = subject;
    // A row that this save inserts is missing only during the check.
    const isInserted = (other: Subject): boolean =>
      other.mustBeInserted &&
      other.metadata.tablePath === metadata.tablePath &&
      metadata.compareEntities(identifier!, other.identifier ?? {});
    return !entity && !this.subjects.some(isInserted);
  }

  /** What an expression in the app's values reads of other rows, it reads as the caller. */
  private writerFor({ expressionMap }: Builder): Writer {
    const { metadata } = expressionMap.mainAlias!;
    const hasSql = this.entries.some(
      ({ subject, change }) =>
        subject.metadata === metadata && change.assignments.some(({ reads }) => reads),
    );
    return hasSql ? this.writer : { ...this.writer, acting: undefined };
  }

  private run(builder: Builder, runAsItIs: RunStatement, guard?: Node): Promise<unknown> {
    const writer = this.writerFor(builder);
    const { mainAlias } = builder.expressionMap;
    if (mainAlias!.metadata.columns.some(({ transformer }) => transformer)) {
      const render = builder.getQuery.bind(builder);
      builder.getQuery = () => sentBy(this.writer).render(builder, render);
    }
    return runAsItIs(guard || writer.acting ? checkedExecution(writer, builder, guard) : {});
  }

  /** New rows that are yet to be checked are found by the keys that the database gave them. */
  private insert(builder: InsertBuilder, runAsItIs: RunStatement): Promise<unknown> {
    const { metadata } = builder.expressionMap.mainAlias!;
    const open = [...this.remaining].filter(
      ([{ subject, change }, { after }]) =>
        subject.metadata === metadata && change.type === 'create' && after.length > 0,
    );
    if (open.length === 0) return this.run(builder, runAsItIs);
    const writer = this.writerFor(builder);
    const statement = new InsertStatement(writer, builder.clone(), sentBy(this.writer));
    return runChecked(writer, statement.builder, [], async () => {
      const proposed = await evaluateKeys(
        statement,
        statement.propose(builder.getValueSets().map((values) => ({ values }))),
      );
      // With more in the save, what one row would have to meet may rest on rows that come later.
      const after = this.entries.length === 1 ? open[0][1].after : [];
      const rows = proposed.map((row) => ({ ...row, after }));
      const write = (): ReturnType<typeof insertForKeys> => insertForKeys(statement, rows, false);
      const { protection, runner } = writer;
      // After an error, PostgreSQL answers no more questions unless there is a savepoint to go back to.
      const needsSavepoint = after.length > 0 && protection.dialect.name === 'postgres';
      if (after.length > 0 && !(await canRollBack(writer, metadata)))
        await checkProposed(statement, rows);
      const { result, stored } = await (
        needsSavepoint ? atomically(protection, runner, write) : write()
      ).catch((error: unknown) => refusalBehind(statement, rows, error));
      for (const { row, key } of stored) this.inserted.set(row.values, key);
      return result;
    });
  }

  /** A key that JavaScript cannot hold exactly is looked up, as TypeORM's own statement will do. */
  private async locate({ table, subject, plan, change }: Entry, isLocking = true): Promise<RowSet> {
    const { writer } = this;
    const key = keyOfSubject({ table, subject });
    const isExact = table.primary.every(({ type }) => !INEXACT.includes(type));
    if (key && isExact) return { table, columns: table.primary, keys: [key] };
    if (!subject.identifier) throw refuseWrite(plan.decision!);
    const builder = builderFor(writer, table, subject.identifier);
    const naming = byLiteralKey(table);
    if (!isLocking) return { ...naming, keys: await selectKeys(writer, builder, naming) };
    const changed = subject.mustBeRemoved ? 'deleted' : change.assignments;
    const lock = lockToWrite(writer.protection, table, plan.permitted, changed);
    await lockParents(writer, table, plan.permitted, TRUE, builder);
    return { ...naming, keys: await selectKeys(writer, builder, naming, TRUE, lock) };
  }

  private sort(entry: Entry): void {
    const { plan, change, hasStatement, subject } = entry;
    if (change.type === 'create') return void (needsDatabase(plan) && this.asked.push(entry));
    if (isFalse(plan.permitted) && !subject.entity && change.type === 'update')
      return void this.asked.push(entry);
    refuseIfHopeless(plan);
    const condition = conditionOf(plan);
    // One DELETE serves all the rows of a table, so they must share its condition.
    const isShared = !subject.mustBeRemoved || !plan.decision?.open;
    // The statements that keep a tree in order must reach hidden nodes too.
    const isTree = subject.metadata.treeType !== undefined && !isTrue(condition);
    if (!fitsInOneStatement(plan) || !isShared || isTree || this.inline.has(subject))
      return void this.asked.push(entry);
    const known = isTrue(condition) || (change.original && compile(condition)(change.original));
    if (known === false) this.refused ??= entry;
    else if (hasStatement && !subject.metadata.treeType) this.inline.set(subject, entry);
    else if (!known || (!change.idle && !isTrue(condition))) this.asked.push(entry);
  }

  private async refusalOf(entry: Entry): Promise<Error | undefined> {
    const { keys, ...naming } = await this.locate(entry, false);
    return this.checker.refusalOf(
      { ...naming, plan: entry.plan },
      keys,
      true,
      entry !== this.refused,
    );
  }

  private async refuse(entry: Entry): Promise<never> {
    throw (await this.refusalOf(entry)) ?? refuseWrite(entry.plan.decision!);
  }
}
