import type { EntityMetadata, QueryRunner } from 'typeorm';
import { asBuilder, type Builder, type ChangeBuilder, type InsertBuilder } from '../internals.js';
import { endsOf, type Acting, type Protection } from '../protection.js';
import { refuseStatement } from '../raw-guard.js';
import { parseReadings } from '../sql/parser/parsed-sql.js';
import { setExecution, type Execution } from '../statement/execution.js';
import type { Fragment } from '../statement/expansion.js';
import { ChangeStatement } from './change-statement.js';
import { fitsInOneStatement } from './checker.js';
import type { ActingWriter, SideWrites } from './writer.js';
import { isPlainlyPermitted } from './execute-insert.js';
import { checkedExecution } from './checked-execution.js';

type Cte = Builder['expressionMap']['commonTableExpressions'][number];

// More than one statement can hold.
const PARAMETERS_PER_WRITE = 1_000_000;

function isWriteBuilder({ queryBuilder }: Cte): boolean {
  return typeof queryBuilder !== 'string' && queryBuilder.expressionMap.queryType !== 'select';
}

/** How to render a write whose whole check fits in its own text; `undefined` for any other. */
async function inlined(
  writer: ActingWriter,
  builder: Builder,
  fragments: Fragment[],
): Promise<Execution | undefined> {
  if (builder.expressionMap.queryType === 'insert') {
    const isPermitted = await isPlainlyPermitted(writer, builder as InsertBuilder);
    return isPermitted ? checkedExecution(writer, builder, undefined, fragments) : undefined;
  }
  const statement = new ChangeStatement(writer, builder as ChangeBuilder);
  statement.read(await statement.admit());
  const { assignments, kept } = statement;
  if (statement.needsRows(assignments) || kept.length > 0) return undefined;
  const plan = statement.plan(writer, assignments);
  return fitsInOneStatement(plan) && plan.before.length === 0
    ? checkedExecution(writer, builder, plan.permitted, fragments)
    : undefined;
}

/**
 * A write in a common table expression never has its own `execute()` called. It is let through
 * where one statement can hold its whole check; any other stays unmarked, and is refused.
 */
export async function checkCtes<T extends Builder>(
  protection: Protection,
  given: T,
  execution: Execution,
): Promise<T> {
  if (!given.expressionMap.commonTableExpressions.some(isWriteBuilder)) return given;
  const builder = given.clone();
  for (const [index, { queryBuilder }] of builder.expressionMap.commonTableExpressions
    .filter(isWriteBuilder)
    .entries()) {
    const inner = asBuilder(queryBuilder as Exclude<typeof queryBuilder, string>);
    // Every builder numbers its parameters from 0, so one could replace the values that another was judged by.
    Object.assign(inner, { parameterIndex: (index + 1) * PARAMETERS_PER_WRITE });
    const { mainAlias } = inner.expressionMap;
    const metadata = mainAlias?.hasMetadata ? mainAlias.metadata : undefined;
    const acting =
      metadata && protection.guards(metadata) ? protection.acting(metadata) : undefined;
    if (!metadata || !acting || endsOf(metadata).length > 0) continue;
    const writer = {
      protection,
      acting,
      runner: undefined as unknown as QueryRunner,
      isNested: true,
    };
    setExecution(inner, await inlined(writer, inner, (execution.fragments ??= [])));
  }
  return builder;
}

/** A common table expression in a string counts as a write unless the parser proves that it only reads. */
export function writesInCte(protection: Protection, builder: Builder): boolean {
  const mayWrite = (sql: string): boolean =>
    parseReadings(sql, protection.dialect.name, 'statements').some(
      ({ outline }) => outline.isWrite,
    );
  return builder.expressionMap.commonTableExpressions.some((cte) =>
    typeof cte.queryBuilder === 'string' ? mayWrite(cte.queryBuilder) : isWriteBuilder(cte),
  );
}

/** Each statement that a check takes would run those writes again, so only one may be sent. */
export function sideWritesOf(
  protection: Protection,
  acting: Acting,
  touched: EntityMetadata,
): SideWrites {
  return {
    refuse: () => {
      throw refuseStatement(
        acting,
        touched,
        'Checking this write takes several statements, so it cannot carry another write in a common table expression. Run the two one after the other, in a transaction.',
      );
    },
    attach: async (builder, execution) => {
      const { commonTableExpressions } = (await checkCtes(protection, builder, execution))
        .expressionMap;
      Object.assign(builder.expressionMap, { commonTableExpressions });
    },
  };
}
