import { inspect } from 'node:util';
import type { QueryResult } from 'typeorm';
import { keysCondition, type Key } from '../../access/decision/row-store.js';
import { readableView, type View } from '../../access/decision/view.js';
import type { Assignment } from '../../access/write/change.js';
import { originOf } from '../../condition/origin.js';
import type { Column } from '../../condition/schema.js';
import { TRUE, type Node } from '../../condition/tree.js';
import { presume } from '../../condition/walk.js';
import type { Bag } from '../../support/objects.js';
import type { ColumnMetadata } from '../internals.js';
import { refuseStatement } from '../raw-guard.js';
import { lockToWrite, parentLocks } from '../connection/row-locks.js';
import { peek } from '../connection/snapshot.js';
import { atomically } from '../connection/transaction.js';
import { assignUnknown, withheldFrom, withReads } from './assignments.js';
import { fragment, joinResults, markIdNotGenerated } from './checked-execution.js';
import { Checker, hideMissingParent, needsDatabase } from './checker.js';
import { ConflictClause } from './conflict-clause.js';
import { assignmentsOf, defaultAt, planCreates } from './create-plans.js';
import { admitCriteria } from './criteria.js';
import { initialValues } from './initial-values.js';
import {
  admitRows,
  findIncrementColumn,
  findInserted,
  refusalBehind,
  type AdmittedRow,
} from './insert-rows.js';
import type { InsertStatement, ProposedRow } from './insert-statement.js';
import { byLiteralKey, lockParents } from './lock-rows.js';
import {
  checkProposed,
  evaluateKeys,
  findMatches,
  keyOn,
  overwritesOnlyKey,
  type Match,
  type UniqueKey,
} from './proposed-rows.js';
import { changedColumns, RowChanges, type StoredRow } from './row-changes.js';
import { isActing } from './writer.js';

const ATTEMPTS_FOR_ONE_ROW = 5;

/** A proposed row that is going to overwrite a stored one. */
interface Overwrite extends StoredRow {
  readonly index: number;
  /** The columns that are proposed with their stored value, as the row has none to give. */
  readonly kept: readonly Column[];
  /** Whether it assigns only the key that matched, and the result shows the caller no other key. */
  readonly isKeyOnly: boolean;
}

/** A row as it is sent. With `key` it overwrites that row, and if it `moves` gives it another key. */
interface CheckedRow extends AdmittedRow {
  readonly key?: Key;
  readonly moves?: boolean;
}

interface Sent {
  readonly result: QueryResult;
  readonly keys: readonly (Key | null | undefined)[];
}

/** The statement did not meet the rows that were judged. `met` is what MySQL met instead. */
class Surprise extends Error {
  constructor(
    readonly expected: number,
    readonly met?: readonly Key[],
  ) {
    super('An upsert met other rows than it was judged for.');
  }
}

/** What an overwritten column is given by a row that leaves it out. */
function byDefault(column: Column): Assignment {
  const isNull = (column.default ?? null) === null && !column.managed && !column.transformed;
  return isNull
    ? { column, value: null, canonical: null, exact: true, by: 'caller' }
    : assignUnknown(column, () => 'DEFAULT', 'caller');
}

const sameKey = (a: Key, b: Key | undefined): boolean => a.join() === b?.join();

/**
 * An upsert: the app's own statement, judged as a create or an update for each row. The rows that
 * it will meet are looked up and locked first. Should it meet others, as in a race or through a key
 * that cannot be looked up, it is undone and sent again in halves.
 */
export class Upsert {
  readonly clause: ConflictClause;
  private readonly changes: RowChanges;
  private uniqueKeys: UniqueKey[] = [];
  private admitted: AdmittedRow[] = [];

  constructor(private readonly statement: InsertStatement) {
    this.clause = new ConflictClause(statement);
    this.changes = new RowChanges(statement.writer, statement.metadata, 'update');
  }

  /** Asks the scope resolvers, and refuses what is wrong whichever rows there are. */
  async admit(): Promise<void> {
    const { statement, changes, clause } = this;
    const { writer, builder, table } = statement;
    await changes.prepare(
      clause.overwritten.map((column) => assignUnknown(this.columnOf(column), null, 'caller')),
    );
    const decision = changes.decisions.find((each) => each);
    if (decision && isActing(writer))
      await admitCriteria(
        writer,
        builder,
        () => clause.criteria,
        table,
        decision,
        changes.possible,
      );
  }

  async run(given: readonly ProposedRow[]): Promise<QueryResult> {
    const { protection, runner, sideWrites } = this.statement.writer;
    sideWrites?.refuse();
    const rows = await evaluateKeys(this.statement, given);
    this.uniqueKeys = await this.clause.uniqueKeys();
    const write = (attempt: (part: ProposedRow[]) => Promise<QueryResult>): Promise<QueryResult> =>
      atomically(protection, runner, async () => {
        const results: QueryResult[] = [];
        for (const part of this.withoutRepeats(rows)) results.push(await attempt(part));
        return joinResults(results);
      });
    return write(async (part) => this.attempt(part, await this.match(part, false)))
      .catch((error: unknown) => {
        if (error instanceof Surprise) return write((part) => this.inHalves(part));
        throw error;
      })
      .catch((error: unknown) => refusalBehind(this.statement, this.admitted, error));
  }

  private get view(): View | undefined {
    const { writer, table } = this.statement;
    return writer.acting && readableView(writer.acting.caller, writer.acting.frame, table);
  }

  private columnOf({ propertyPath }: ColumnMetadata): Column {
    return this.statement.table.columns.get(propertyPath)!;
  }

  /** A row that repeats a key is judged on what the earlier one left. PostgreSQL does not take such rows. */
  private withoutRepeats(rows: readonly ProposedRow[]): ProposedRow[][] {
    const { statement } = this;
    const { parameters } = statement.builder.expressionMap;
    const parts: ProposedRow[][] = [[]];
    const seen = new Set<string>();
    const uniqueKeys =
      statement.writer.protection.dialect.name === 'postgres' ? [] : this.uniqueKeys;
    for (const row of rows) {
      const texts = uniqueKeys.flatMap((key, index) => {
        const values = key.parts.map(
          ({ column }): unknown => parameters[statement.cellOf(row, column).slice(1)] ?? null,
        );
        return values.includes(null) ? [] : `${index} ${inspect(values)}`;
      });
      if (texts.some((text) => seen.has(text))) {
        parts.push([]);
        seen.clear();
      }
      for (const text of texts) seen.add(text);
      parts.at(-1)!.push(row);
    }
    return parts;
  }

  /** Finds and locks the rows that would be met. `known` is the one that a single row is known to meet. */
  private async match(
    rows: readonly ProposedRow[],
    isContested: boolean,
    known?: Key,
  ): Promise<(Match | undefined)[]> {
    const { statement } = this;
    const { writer, table } = statement;
    const { protection } = writer;
    const { possible } = this.changes;
    const named = (keys: Key[]): Node => keysCondition({ ...byLiteralKey(table), keys });
    const uniqueKeys = known ? [keyOn([])] : this.uniqueKeys;
    let among = known ? named([known]) : TRUE;
    // On MySQL, to lock a key that is missing makes two upserts of new rows deadlock.
    const sparesGaps = protection.dialect.name === 'mysql' && !isContested;
    if (sparesGaps || parentLocks(protection, table, possible).length > 0) {
      const found = await peek(writer.runner, () =>
        findMatches(statement, rows, uniqueKeys, { among }),
      );
      const keys = found.flatMap((match) => (match ? [match.key] : []));
      if (sparesGaps && keys.length === 0) return found;
      if (sparesGaps) among = named(keys);
      await lockParents(writer, table, possible, named(keys));
    }
    const { view } = this;
    const questions = view && [...view.rules.map(({ plain }) => plain), presume(view.rows, false)];
    const lock = lockToWrite(protection, table, possible, []);
    return findMatches(statement, rows, uniqueKeys, { among, questions, lock });
  }

  private async inHalves(rows: readonly ProposedRow[]): Promise<QueryResult> {
    const { writer, metadata } = this.statement;
    const { protection, runner } = writer;
    let find = (): Promise<(Match | undefined)[]> => this.match(rows, true);
    for (let attempt = 0; attempt < ATTEMPTS_FOR_ONE_ROW; attempt++) {
      try {
        return await atomically(protection, runner, async () => this.attempt(rows, await find()));
      } catch (error) {
        if (!(error instanceof Surprise)) throw error;
        if (rows.length > 1) {
          const first = await this.inHalves(rows.slice(0, rows.length >> 1));
          return joinResults([first, await this.inHalves(rows.slice(rows.length >> 1))]);
        }
        const [met] = error.met ?? (error.expected > 0 ? [] : await this.probe(rows));
        find = met ? () => this.match(rows, true, met) : () => Promise.resolve([undefined]);
      }
    }
    const message =
      'The row that this upsert would overwrite keeps changing, so it cannot be checked. Give its key plain values.';
    throw isActing(writer) ? refuseStatement(writer.acting, metadata, message) : new Error(message);
  }

  /** Lets the database tell which row it meets, and leaves no trace. */
  private probe(rows: readonly ProposedRow[]): Promise<readonly Key[]> {
    const { statement, clause } = this;
    const { protection, runner } = statement.writer;
    return atomically(protection, runner, async () => {
      const { keys } = await statement.send(rows, { amend: clause.probe, keyed: true });
      throw new Surprise(0, keys);
    }).catch((error: unknown) => {
      if (error instanceof Surprise) return error.met!;
      throw error;
    });
  }

  /** What a row does to the one that it meets. */
  private overwriteOf(row: ProposedRow, index: number, { key, by, answers }: Match): Overwrite {
    const { statement, view, clause } = this;
    const { writer, builder, table, columns, metadata } = statement;
    const given = assignmentsOf(writer, table, columns, row);
    const withheld = withheldFrom(originOf(row.values));
    const shows = (plain: Node): boolean =>
      answers[view!.rules.findIndex((rule) => rule.plain === plain)];
    const initial = initialValues(writer, table, row.values, shows);
    const assignments: Assignment[] = [];
    const kept: Column[] = [];
    for (const stored of metadata.columns) {
      const column = this.columnOf(stored);
      // A default is for new rows only.
      const isDefault = defaultAt(row, column) !== undefined;
      const own = isDefault ? undefined : given.find((each) => each.column === column);
      const rule = view?.ruleOf(column.field);
      const isUnassigned = initial.get(column) === 'unassigned';
      const isHidden = isUnassigned || (rule !== undefined && !shows(rule.plain));
      const isOverwritten = clause.overwritten.includes(stored);
      const isMatched = by.parts.some((part) => part.column === stored && !part.length);
      // The database wants a value for such a column before it looks for the row.
      const isNeeded = !column.nullable && !column.managed && stored.default === undefined;
      if (own && !isUnassigned) {
        const isSame = isMatched && (!isOverwritten || ['integer', 'uuid'].includes(column.type));
        // Finding a row by a value that the caller cannot read is a guess at it, like assigning it.
        if (!isOverwritten && !isMatched) continue;
        const assignment = {
          ...withReads(writer, builder, own),
          initial: initial.has(column),
        };
        assignments.push(isSame ? { ...assignment, differs: false } : assignment);
      } else if (stored.isDiscriminator) {
        const { value } = table.inheritance!;
        if (isOverwritten)
          assignments.push({ column, value, canonical: value, exact: true, by: 'server' });
      } else if (isDefault || isHidden || withheld.has(column.field) || row.masks?.has(column)) {
        if (isOverwritten || isNeeded) kept.push(column);
      } else if (isNeeded && !stored.transformer) kept.push(column);
      else if (isOverwritten) assignments.push(byDefault(column));
    }
    const keyColumns = by.parts.flatMap(({ column, length }) => (length ? [] : column));
    const isKeyOnly =
      clause.condition === '' &&
      overwritesOnlyKey(writer, clause.overwritten, keyColumns) &&
      (answers.at(-1) || metadata.primaryColumns.every((column) => keyColumns.includes(column)));
    return { key, index, assignments, kept, isKeyOnly };
  }

  private withKept(row: ProposedRow, { key, kept, assignments }: Overwrite): ProposedRow {
    const { writer, metadata, table, columns, fragments } = this.statement;
    const { protection } = writer;
    const masked = assignments.filter(({ masks }) => masks).map(({ column }) => column);
    const alias = protection.escape('grant_kept');
    const cells = columns.map((column, index) => {
      if (![...kept, ...masked].includes(this.columnOf(column))) return row.cells[index];
      const named = keysCondition({ ...byLiteralKey(table), keys: [key] });
      // MySQL lets an INSERT read its own table only through a derived one.
      return fragment(
        protection,
        fragments,
        (compiler) =>
          `(SELECT * FROM (SELECT ${protection.columnSql(column, alias)} FROM ${protection.tableSql(metadata)} ${alias} WHERE ${compiler.condition(named, alias)} LIMIT 1) ${alias})`,
      );
    });
    return { ...row, cells };
  }

  private async checkOverwrites(
    rows: readonly ProposedRow[],
    found: Overwrite[],
  ): Promise<readonly Overwrite[]> {
    const { changes, statement } = this;
    const { writer, builder, table, columns } = statement;
    const pointers = [...changes.table.relations.values()].flatMap(({ keys }) => keys);
    const isWatched = (column: Column): boolean =>
      column.primary ||
      pointers.some(({ own }) => own === column) ||
      changes.decisions.some((decision) => decision?.open || decision?.fields.length);
    // Compared in memory, the rows' values leave one question for all of them rather than one each.
    const needsRows = found.some(
      ({ assignments, isKeyOnly }) =>
        changes.needsRows(assignments) ||
        changedColumns(assignments).some((column) => isKeyOnly || isWatched(column)),
    );
    const compared = needsRows ? await changes.load(found) : found;
    const isIdle = ({ isKeyOnly, assignments }: Overwrite): boolean =>
      isKeyOnly && changedColumns(assignments).length === 0;
    const idle = compared.filter(isIdle);
    const updated = [
      ...(await changes.check(
        compared.filter((row) => !isIdle(row)),
        'all',
        builder,
      )),
      ...(await changes.check(idle, 'none', builder)),
    ];
    // A row that stays as it is needs `update` or, like an ignored insert, `create`.
    const permitted = new Set(updated.map(({ index }) => index));
    const ignored = idle.filter(({ index }) => !permitted.has(index));
    if (ignored.length > 0 && isActing(writer)) {
      const proposed = ignored.map(({ index }) => rows[index]);
      const plans = planCreates(writer, table, columns, proposed, false);
      await checkProposed(statement, await admitRows(writer, statement, proposed, plans));
    }
    return [...updated, ...ignored];
  }

  private async attempt(
    rows: readonly ProposedRow[],
    matches: readonly (Match | undefined)[],
  ): Promise<QueryResult> {
    const { statement } = this;
    const { writer, table, columns } = statement;
    const { name } = writer.protection.dialect;
    const met = matches.flatMap((match) => (match ? match.key.join() : []));
    // Through two unique keys or a collation, rows that look different can meet the same one.
    if (name !== 'postgres' && new Set(met).size < met.length) throw new Surprise(met.length);
    const overwrites = await this.checkOverwrites(
      rows,
      matches.flatMap((match, index) => (match ? this.overwriteOf(rows[index], index, match) : [])),
    );
    const fresh = rows.filter((_row, index) => !matches[index]);
    let admitted = fresh.map((row): AdmittedRow => ({ ...row, after: [] }));
    if (isActing(writer) && fresh.length > 0) {
      const plans = planCreates(writer, table, columns, fresh, true);
      if ([...new Set(plans)].map(needsDatabase).includes(true))
        admitted = await admitRows(writer, statement, fresh, plans);
    }
    this.admitted = admitted;
    const byIndex = new Map(overwrites.map((overwrite) => [overwrite.index, overwrite]));
    let next = 0;
    const checked = rows.map((row, index): CheckedRow => {
      const overwrite = byIndex.get(index);
      if (!overwrite) return admitted[next++];
      const moves = changedColumns(overwrite.assignments).some(({ primary }) => primary);
      const { key, after = [] } = overwrite;
      return { ...this.withKept(row, overwrite), key, moves, after };
    });
    const sending = name === 'mysql' ? this.sendNoting(checked) : this.sendGuarded(checked);
    const { result, keys } = await sending.catch((error: unknown) => {
      throw hideMissingParent(error, overwrites);
    });
    // What an earlier part returned of a row is still that row's, under its new key.
    const moved = new Map(checked.map(({ key }, index) => [key?.join(), keys[index]]));
    for (const [record, key] of statement.keys)
      statement.keys.set(record, moved.get(key.join()) ?? key);
    if (isActing(writer))
      await new Checker(writer).after(
        checked.flatMap(({ after }, index) =>
          keys[index] === null ? [] : { ...byLiteralKey(table), key: keys[index], after },
        ),
      );
    return result;
  }

  /** Rows come back in order, but for those that the clause skipped, whose key is given as `null`. */
  private async sendGuarded(rows: readonly CheckedRow[]): Promise<Sent> {
    const { statement, clause } = this;
    const expected = rows.flatMap(({ key }) => (key ? [key] : []));
    const checked = new Set(expected.map((key) => key.join()));
    const { result, keys: returned } = await statement.send(rows, {
      amend: clause.restrictTo(expected),
      keyed: true,
    });
    let next = 0;
    const keys = rows.map(({ key, moves }) => {
      const found = returned.at(next);
      const isIts = key
        ? sameKey(key, found) || (found && moves && (!clause.maySkip || rows.length === 1))
        : found && !checked.has(found.join());
      if (isIts) return returned[next++];
      if (key && clause.maySkip) return null;
      throw new Surprise(expected.length);
    });
    if (next < returned.length) throw new Surprise(expected.length);
    return { result, keys };
  }

  private async sendNoting(rows: readonly CheckedRow[]): Promise<Sent> {
    const { statement, clause } = this;
    const expected = rows.flatMap(({ key }) => (key ? [key] : []));
    const keyed = statement.returnsKeys;
    const [{ result, keys }, met] = await clause.meeting(() =>
      statement.send(rows, { amend: clause.restrictTo(expected), keyed }),
    );
    if (met.length !== expected.length || !met.every((key, at) => sameKey(key, expected[at])))
      throw new Surprise(expected.length, met);
    if (keys.length === rows.length) return { result, keys };
    const counter = findIncrementColumn(statement);
    const isGenerated = (row: CheckedRow): boolean =>
      !row.key && statement.cellOf(row, counter!) === 'DEFAULT';
    if (counter && !rows.some(isGenerated)) markIdNotGenerated(result);
    // TypeORM needs the id of a row that the condition skipped, for which MySQL reports none.
    if (counter?.isPrimary && clause.condition !== '' && met[0]?.length === 1)
      (result.raw as Bag).insertId ||= Number(met[0][0]);
    const sought = rows.filter(({ key, moves, after }) => after.length > 0 && (!key || moves));
    const found = await findMatches(statement, sought, this.uniqueKeys, { lock: 'share' });
    const known = new Map(sought.map((row, index) => [row, found[index]?.key]));
    if (found.includes(undefined)) {
      if (rows.length > 1) throw new Surprise(expected.length, met);
      known.set(rows[0], (await findInserted(statement, rows, result))[0]);
    }
    return { result, keys: rows.map((row) => (known.has(row) ? known.get(row) : row.key)) };
  }
}
