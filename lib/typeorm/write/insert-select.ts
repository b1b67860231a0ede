import type { ObjectLiteral, QueryResult, SelectQueryBuilder } from 'typeorm';
import type { Default } from '../../access/decision/defaults.js';
import { exactRowClass } from '../../access/ruling/row-classes.js';
import { planWrite, prepareWrite, type WritePlan } from '../../access/write/plan-write.js';
import { isFalse } from '../../condition/tree.js';
import { atomically } from '../connection/transaction.js';
import { readLiteral, selectLiteral } from '../sql/literals.js';
import { assignUnknown, leftToDatabase } from './assignments.js';
import { select } from './checked-execution.js';
import { Checker, needsDatabase } from './checker.js';
import { asksChecks, pointsAtItself } from './create-plans.js';
import { canRollBack } from './table-engines.js';
import type { InsertStatement, ProposedRow } from './insert-statement.js';
import { byLiteralKey } from './lock-rows.js';
import { sentBy } from './sent-values.js';
import type { ActingWriter } from './writer.js';
import { setLockClause } from '../internals.js';

/** The plan for rows of which nothing is known until they are stored; `undefined` if the rules need their values. */
export async function planUnseen(
  writer: ActingWriter,
  statement: InsertStatement,
  defaults: readonly Default[],
): Promise<WritePlan | undefined> {
  const { protection, acting } = writer;
  const { caller, frame } = acting;
  const { table, columns, metadata } = statement;
  const selected = columns.map(({ propertyPath }) =>
    assignUnknown(table.columns.get(propertyPath)!, () => 'NULL', 'caller'),
  );
  const rowClasses = exactRowClass(caller.registry, table);
  const assignments = [
    ...leftToDatabase(protection, table),
    ...selected,
    ...defaults.map(({ column, value, by }) => assignUnknown(column, value, by)),
  ];
  const change = { type: 'create', rowClasses, assignments } as const;
  await prepareWrite(caller, frame, change);
  // The SELECT has no column for a default, so its rows are read first and then given it.
  if (asksChecks(writer, table) || defaults.length > 0) return undefined;
  const plan = planWrite(caller, frame, change);
  if (plan.before.some(({ holds }) => isFalse(holds))) return undefined;
  if (plan.after.length === 0) return plan;
  // A row may point at another of the same statement, which only their values show.
  const isCheckable = statement.returnsKeys && (await canRollBack(writer, metadata));
  return isCheckable && !pointsAtItself(table) ? plan : undefined;
}

/** Runs an INSERT … SELECT as it is, and judges the rows that it stored. */
export async function insertSelected(
  writer: ActingWriter,
  statement: InsertStatement,
  plan: WritePlan,
): Promise<QueryResult> {
  if (!needsDatabase(plan)) return (await statement.send(undefined)).result;
  const naming = byLiteralKey(statement.table);
  const checker = new Checker(writer);
  return atomically(writer.protection, writer.runner, async () => {
    const [[{ after }]] = await checker.before([{ ...naming, keys: [], plan }]);
    const { result, keys } = await statement.send(undefined, { keyed: after.length > 0 });
    await checker.after(keys.map((key) => ({ ...naming, key, after })));
    return result;
  });
}

/** An empty SELECT for the statement's columns. The app's own might find rows if it ran again. */
export function selectNoRows({
  writer,
  columns,
}: InsertStatement): SelectQueryBuilder<ObjectLiteral> {
  const builder = writer.protection.dataSource.createQueryBuilder();
  for (const index of columns.keys()) builder.addSelect('NULL', `c${index}`);
  return builder.from('(SELECT 1)', 'grant_none').where('1 = 0');
}

/**
 * Runs the SELECT by itself, and gives its rows as literals. JavaScript's copy of their values is
 * only for the rules to look at.
 */
export async function selectRows(statement: InsertStatement): Promise<ProposedRow[]> {
  const { writer, builder, table, columns, fragments } = statement;
  const { dialect, dataSource } = writer.protection;
  const source = builder.expressionMap.insertFromSelect!.clone();
  // As in the INSERT itself, MySQL reads past the transaction's snapshot, and keeps the rows.
  if (dialect.name === 'mysql' && !source.expressionMap.lockMode)
    setLockClause(source, dialect.locks.share);
  const names = columns.map((_column, index) => `c${index}`);
  const list = columns.flatMap((column, index) => [
    names[index],
    `${selectLiteral(dialect, names[index], column)} AS l${index}`,
    ...(dialect.name === 'postgres' ? [`CAST(pg_typeof(c${index}) AS text) AS t${index}`] : []),
  ]);
  const ctes = builder.createCteExpression().trim();
  const once = dialect.name === 'sqlite' ? 'MATERIALIZED ' : '';
  const sql = `${ctes ? `${ctes},` : 'WITH'} grant_rows (${names.join(', ')}) AS ${once}(${source.getQuery()}) SELECT ${list.join(', ')} FROM grant_rows`;
  return (await select(writer, builder, sql, fragments)).map((found) => {
    const values = {};
    const cells = columns.map((column, index) => {
      const [raw, type] = [found[names[index]], found[`t${index}`] as string | undefined];
      const value: unknown = dataSource.driver.prepareHydratedValue(raw, column);
      table.columns.get(column.propertyPath)!.write(values, value);
      sentBy(writer).set(column, value, raw);
      const literal = readLiteral(dialect, found[`l${index}`], column);
      // Text may stand for an untyped constant, and a bare `character` or `bit` is one long.
      return type && !/^(text|character|bit)\b/.test(type)
        ? `CAST(${literal} AS ${type})`
        : literal;
    });
    return { values, cells };
  });
}
