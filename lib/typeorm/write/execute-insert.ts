import { InsertResult, type QueryResult } from 'typeorm';
import { isLeftOut, type Default } from '../../access/decision/defaults.js';
import { exactRowClass } from '../../access/ruling/row-classes.js';
import { holdsMask } from '../../condition/origin.js';
import type { Column } from '../../condition/schema.js';
import type { InsertBuilder } from '../internals.js';
import { atomically } from '../connection/transaction.js';
import { insertedValues } from './assignments.js';
import { runChecked } from './run-checked.js';
import { needsDatabase } from './checker.js';
import { planCreates, prepareCreates, type NewRow } from './create-plans.js';
import { defaultsFor, takeBack } from './fill-defaults.js';
import { insertConcealer } from './insert-result.js';
import { insertRows } from './insert-rows.js';
import { insertSelected, planUnseen, selectNoRows, selectRows } from './insert-select.js';
import { InsertStatement, type ProposedRow } from './insert-statement.js';
import { isFixedMask } from './masks.js';
import { Upsert } from './upsert.js';
import { isActing, notifierOf, registryOf, type ActingWriter, type Writer } from './writer.js';

/** What the statement does with a row whose key is taken. */
function onConflict({ writer, builder }: InsertStatement): 'fail' | 'ignore' | 'update' {
  const { onUpdate, onIgnore } = builder.expressionMap;
  const isMysql = writer.protection.dialect.name === 'mysql';
  if (onIgnore && !(isMysql && onUpdate)) return 'ignore';
  if (!onUpdate) return 'fail';
  return onUpdate.overwrite?.length ? 'update' : 'ignore';
}

function withMasks({ writer, table }: InsertStatement, rows: readonly NewRow[]): readonly NewRow[] {
  const maskable = [...table.columns.values()].filter((column) => column.maskable);
  if (maskable.length === 0) return rows;
  const rowClasses = exactRowClass(registryOf(writer), table);
  return rows.map((row) => {
    const masks = new Map<Column, unknown>();
    for (const column of maskable) {
      const value = row.given ? row.given.get(column) : column.read(row.values);
      if (holdsMask(row.values, column.field, value) || isFixedMask(rowClasses, column, value))
        masks.set(column, value);
    }
    return masks.size > 0 ? { ...row, masks } : row;
  });
}

/** Gives each row the defaults that it leaves room for. TypeORM ignores what it has in an unlisted column. */
function withDefaults(statement: InsertStatement, rows: readonly NewRow[]): readonly NewRow[] {
  const all = defaultsFor(statement.writer, statement.table);
  if (all.length === 0 || rows.length === 0) return rows;
  const unlisted = statement.unlisted(all);
  statement.widen(unlisted);
  return rows.map((row) => ({
    ...row,
    defaults: all.filter((one) => unlisted.includes(one) || isLeftOut(one.column, row.values)),
  }));
}

/** For an INSERT inside another statement: whether its values alone show that it is permitted. */
export async function isPlainlyPermitted(
  writer: ActingWriter,
  builder: InsertBuilder,
): Promise<boolean> {
  const statement = new InsertStatement(writer, builder.clone());
  const conflict = onConflict(statement);
  if (conflict === 'update' || builder.expressionMap.insertFromSelect) return false;
  const rows = withMasks(
    statement,
    withDefaults(
      statement,
      builder.getValueSets().map((values) => ({ values })),
    ),
  );
  // It is sent as it stands.
  if (rows.some(({ masks, defaults }) => masks || defaults?.length)) return false;
  const { table, columns } = statement;
  await prepareCreates(writer, table, columns, rows);
  const plans = planCreates(writer, table, columns, rows, conflict === 'fail');
  return !plans.map(needsDatabase).includes(true);
}

async function write(statement: InsertStatement, rows: readonly NewRow[]): Promise<QueryResult> {
  const { writer, builder, table, columns } = statement;
  const conflict = onConflict(statement);
  const upsert = conflict === 'update' ? new Upsert(statement) : undefined;
  await upsert?.admit();
  const writeRows = async (proposed: readonly ProposedRow[]): Promise<QueryResult> => {
    if (upsert) return upsert.run(proposed);
    if (!isActing(writer)) return (await statement.send(proposed)).result;
    const plans = planCreates(writer, table, statement.columns, proposed, conflict === 'fail');
    return insertRows(writer, statement, proposed, plans, conflict === 'ignore');
  };
  const { expressionMap } = builder;
  const { insertFromSelect } = expressionMap;
  if (!insertFromSelect || !isActing(writer)) return writeRows(statement.propose(rows));

  const defaults = statement.unlisted(defaultsFor(writer, table));
  const plan = await planUnseen(writer, statement, defaults);
  if (plan && !upsert) return insertSelected(writer, statement, plan);
  return atomically(writer.protection, writer.runner, async () => {
    const selected = await selectRows(statement);
    // The list of columns depends on there being a SELECT, so it is fixed first.
    const insertColumns = columns.map(({ propertyPath }) => propertyPath);
    Object.assign(expressionMap, { insertColumns, insertFromSelect: undefined, valuesSet: [] });
    try {
      if (selected.length > 0) return await writeRows(statement.widen(defaults, selected));
      expressionMap.insertFromSelect = selectNoRows(statement);
      return (await statement.send(undefined)).result;
    } finally {
      expressionMap.insertFromSelect = insertFromSelect;
    }
  });
}

/** The whole of an insert builder's `execute()`. Listeners run as the caller, and before the check. */
export async function executeInsert(writer: Writer, builder: InsertBuilder): Promise<InsertResult> {
  const { insertFromSelect } = builder.expressionMap;
  const valueSets = builder.getValueSets();
  if (valueSets.length === 0 && !insertFromSelect) return new InsertResult();
  const statement = new InsertStatement(writer, builder.clone());
  const { table, columns } = statement;
  const notify = notifierOf(writer, builder);
  const rows = withDefaults(
    statement,
    valueSets.map((values): NewRow =>
      notify ? { values, given: insertedValues(columns, table, values) } : { values },
    ),
  );
  if (!rows.at(0)?.defaults) return insertNotifying(statement, rows, notify);
  // The app's objects get a default only while listeners look at them, or if TypeORM needs it as a key.
  const isKey = ({ column }: Default): boolean =>
    column.primary && builder.expressionMap.updateEntity;
  const lent = rows.map(({ values, defaults }) =>
    defaults!.filter(
      (one) => (notify !== undefined || isKey(one)) && isLeftOut(one.column, values),
    ),
  );
  rows.forEach(({ values }, index) => {
    for (const { column, value } of lent[index]) column.write(values, value);
  });
  try {
    return await insertNotifying(statement, rows, notify, lent);
  } finally {
    rows.forEach(({ values }, index) => takeBack(values, lent[index]));
  }
}

async function insertNotifying(
  statement: InsertStatement,
  given: readonly NewRow[],
  notify: ReturnType<typeof notifierOf>,
  lent?: readonly (readonly Default[])[],
): Promise<InsertResult> {
  const { writer, table, columns, fragments } = statement;
  const { insertFromSelect } = statement.builder.expressionMap;
  if (notify) await notify('Before');
  // What a listener put in a default's place is the listener's.
  const heard = (row: NewRow, index: number): NewRow => ({
    ...row,
    defaults: row.defaults!.filter(
      (one) => !lent![index].includes(one) || Object.is(one.column.read(row.values), one.value),
    ),
  });
  const rows = withMasks(statement, notify && lent ? given.map(heard) : given);
  let conceal: ReturnType<typeof insertConcealer>;
  const result = await runChecked<InsertResult>(writer, statement.builder, fragments, async () => {
    if (isActing(writer) && !insertFromSelect) {
      await prepareCreates(writer, table, columns, rows);
      conceal = insertConcealer(writer, statement, rows, onConflict(statement) === 'fail');
    }
    return write(statement, rows);
  });
  await conceal?.(result);
  // TypeORM has put the values that it read back in their place.
  for (const { values, masks = [] } of rows)
    for (const [column, mask] of masks) column.write(values, mask);
  if (notify) await notify('After');
  return result;
}
