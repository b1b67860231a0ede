import type { EntityMetadata, QueryResult } from 'typeorm';
import { readableView, type View } from '../../access/decision/view.js';
import { isTrue, TRUE, type Node } from '../../condition/tree.js';
import { isObject, type Bag } from '../../support/objects.js';
import type { Builder, Patch } from '../internals.js';
import { Protection, type Acting } from '../protection.js';
import { approve } from '../raw-guard.js';
import { sanitizeDriverError } from '../sql/driver-errors.js';
import { during, executionOf, finish, type Execution } from '../statement/execution.js';
import { fragmentOf, type Fragment } from '../statement/expansion.js';
import { marker } from '../statement/markers.js';
import type { Writer } from './writer.js';
import { aliasOfTarget } from './own-references.js';
import { limitReturning } from './returning.js';
import { sentBy } from './sent-values.js';
import { runAsInternal } from '../connection/internal-query.js';

function viewOf(protection: Protection, acting: Acting, metadata: EntityMetadata): View {
  return readableView(acting.caller, acting.frame, protection.tableOf(metadata, acting));
}

/** SQL for a write's WHERE clause: `closing` is a further condition, and ends what `opening` begins. */
export interface Guard {
  readonly opening?: Fragment;
  readonly closing: Fragment;
}

/** How a write whose rows have been judged is rendered. `guard` goes into its WHERE clause. */
export function checkedExecution(
  { protection, acting }: Omit<Writer, 'runner'>,
  builder: Builder,
  guard: Node | Guard = TRUE,
  fragments: Fragment[] = [],
): Execution {
  const { metadata } = builder.expressionMap.mainAlias!;
  const view =
    acting && builder.expressionMap.returning ? viewOf(protection, acting, metadata) : undefined;
  const alias = aliasOfTarget(protection, builder);
  const { opening, closing }: Partial<Guard> = !('kind' in guard)
    ? guard
    : isTrue(guard)
      ? {}
      : {
          closing: fragmentOf([guard], ['condition', alias], (compiler, [node]) =>
            compiler.condition(node, alias),
          ),
        };
  return {
    frame: acting?.frame,
    checked: true,
    fragments,
    guard: closing && fragments.push(closing) - 1,
    opening: opening && fragments.push(opening) - 1,
    returning:
      view && !view.unlimited
        ? (sql) => limitReturning(protection, acting!, view, builder, fragments, sql)
        : undefined,
  };
}

/** Sanitizes the driver's error from a write to `tables`, unless the caller can read all of them. */
export function scrubError(
  { protection, acting }: Omit<Writer, 'runner'>,
  tables: readonly EntityMetadata[],
  error: unknown,
): unknown {
  if (!acting || !isObject(error) || !isObject(error.driverError)) return error;
  const views = tables.map((metadata) => viewOf(protection, acting, metadata));
  if (views.every((view) => view.unlimited)) return error;
  const hiddenColumns = views
    .flatMap(({ rules }) => rules.flatMap(({ fields }) => fields.flatMap(({ columns }) => columns)))
    .map((column) => protection.columnMetadata(column).databaseName);
  return sanitizeDriverError(error, protection.dialect.name, hiddenColumns);
}

/** Puts the caller's rules into marked SQL, and sends it. */
export function send(
  { protection, runner }: Writer,
  builder: Builder,
  sql: string,
  execution: Execution,
): Promise<QueryResult> {
  const statement = approve(finish(protection, sql, builder.getParameters(), execution, builder));
  return runner.query(...statement, true);
}

/** Sends a builder's statement, for the rows that also satisfy `guard`. */
export function sendGuarded(
  writer: Writer,
  builder: Builder,
  fragments: Fragment[],
  guard?: Node | Guard,
): Promise<QueryResult> {
  const execution = checkedExecution(writer, builder, guard, fragments);
  const render = (): string => during(builder, execution, () => builder.getQuery());
  // Rendering adds to the criteria of a soft delete.
  const wheres = [...builder.expressionMap.wheres];
  const sql = sentBy(writer).render(builder, render, true);
  builder.expressionMap.wheres = wheres;
  return send(writer, builder, sql, execution);
}

/** Sends a SELECT that holds parts of a write, and gives its rows. */
export async function select(
  writer: Writer,
  builder: Builder,
  sql: string,
  fragments: Fragment[],
): Promise<Bag[]> {
  writer.sideWrites?.refuse();
  const frame = writer.acting?.frame ?? { system: true };
  const { records } = await runAsInternal(() => send(writer, builder, sql, { frame, fragments }));
  return records as Bag[];
}

/** The place, in marked SQL, for text that must not be taken for the app's. */
export function fragment(protection: Protection, fragments: Fragment[], make: Fragment): string {
  return marker(protection, 'fragment', fragments.push(make) - 1);
}

const headersWithoutNewId = new WeakSet<object>();

/** Notes that the `insertId` of a MySQL result was given or stored already, and not generated. */
export function markIdNotGenerated({ raw }: QueryResult): void {
  if (isObject(raw)) headersWithoutNewId.add(raw);
}

/** What one statement would have answered, for a write that had to be sent in parts. */
export function joinResults(results: readonly QueryResult[]): QueryResult {
  if (results.length === 1) return results[0];
  const raws = results.map(({ raw }): unknown => raw);
  const records = results.flatMap((result): unknown[] => result.records);
  const sum = (numbers: unknown[]): number => numbers.map(Number).reduce((a, b) => a + b, 0);
  const last = raws.at(-1);
  const headers = raws.filter(isObject);
  // MySQL reports the first id that a statement generated, or else that of its last row.
  const withIds = headers.filter(({ insertId }) => insertId);
  const idHeader = withIds.find((header) => !headersWithoutNewId.has(header)) ?? withIds.at(-1);
  const raw = Array.isArray(last)
    ? records
    : !isObject(last)
      ? last
      : Object.assign(last, {
          affectedRows: sum(headers.map(({ affectedRows }) => affectedRows)),
          warningStatus: sum(headers.map(({ warningStatus = 0 }) => warningStatus)),
          insertId: idHeader?.insertId ?? 0,
        });
  // With RETURNING, MariaDB counts nothing.
  const isCounted = results.every(({ affected }) => affected !== undefined);
  const affected = isCounted ? sum(results.map((result) => result.affected)) : undefined;
  return { raw, records, affected };
}

/** A WHERE clause, as TypeORM rendered it, that only rows which satisfy a fragment can pass. */
export function guardedWhere(
  protection: Protection,
  rendered: string,
  index: number,
  opening?: number,
): string {
  const guard = marker(protection, 'fragment', index);
  const start = ` WHERE ${opening === undefined ? '' : marker(protection, 'fragment', opening)}`;
  if (rendered === '') return start + guard;
  return `${start}(${marker(protection, 'open')} ${rendered.slice(' WHERE '.length)} ${marker(protection, 'close')}) AND ${guard}`;
}

export const getTableName: Patch<Builder, 'getTableName'> = function (original, path) {
  const protection = executionOf(this)?.checked ? Protection.of(this) : undefined;
  return (protection ? marker(protection, 'target') : '') + original.call(this, path);
};

export const createWhereExpression: Patch<Builder, 'createWhereExpression'> = function (original) {
  const { guard, opening } = executionOf(this) ?? {};
  return guard === undefined
    ? original.call(this)
    : guardedWhere(Protection.of(this)!, original.call(this), guard, opening);
};

export const createReturningExpression: Patch<Builder, 'createReturningExpression'> = function (
  original,
  type,
) {
  const sql = original.call(this, type);
  return (sql && executionOf(this)?.returning?.(sql)) || sql;
};
