import { castId } from '../condition/operand-value.js';
import type { Column } from '../condition/schema.js';
import { and, TRUE, type Node } from '../condition/tree.js';
import { presume } from '../condition/walk.js';
import type { Resource } from '../resource/resource.js';
import type { Caller } from './decision/caller.js';
import { actionFor, type StandIn } from './decision/context.js';
import type { Decision } from './decision/decision.js';
import { refusalMessage } from './refusal.js';
import { askStore, storeOf } from './decision/row-store.js';

/** The guard's answer. `message` is for the client. */
export interface Admission {
  readonly outcome: 'admitted' | 'forbidden' | 'not-found';
  readonly decision: Decision;
  readonly message?: string;
}

/** The column that a route parameter is compared with: one of its name, or else the primary key. */
export function columnOfParam({ table, instanceKey }: Resource, param: string): Column | undefined {
  const named = table.columns.get(param);
  const isForeign = [...table.relations.values()].some(({ keys }) =>
    keys.some(({ own }) => own === named),
  );
  if (named && (!isForeign || named === instanceKey)) return named;
  return table.primary.length === 1 ? table.primary[0] : instanceKey;
}

/** The row that a route parameter names. */
export interface RouteRow {
  readonly column: Column;
  readonly value: unknown;
}

/** Whether each of `conditions` holds of `row`; `undefined` if no such row satisfies `filter`. */
async function testRow(
  { registry }: Caller,
  { resource: { table }, action }: StandIn,
  row: RouteRow,
  filter: Node,
  conditions: readonly Node[],
): Promise<boolean[] | undefined> {
  const value = castId(row.column, row.value);
  const store = storeOf(registry, table);
  if (value === undefined || !store) return undefined;
  // Restoring is of type delete, so only those routes can find a soft-deleted row.
  const live =
    table.deleteDate && action.type !== 'delete'
      ? ({ kind: 'null', column: table.deleteDate } as const)
      : TRUE;
  const rows = { table, columns: [row.column], keys: [[value]], only: and(live, filter) };
  return (await askStore(registry, store, rows, conditions))[0];
}

/** Whether `row` is stored, be it readable or not. For report mode: a client must never learn it. */
export async function isRowStored(
  caller: Caller,
  standIn: StandIn,
  row: RouteRow,
): Promise<boolean> {
  return (await testRow(caller, standIn, row, TRUE, [])) !== undefined;
}

/** Admits a caller who could be permitted on some row or, given `row`, on that one. */
export async function admit(caller: Caller, standIn: StandIn, row?: RouteRow): Promise<Admission> {
  const { resource, action } = standIn;
  const read = actionFor({ standIn }, resource, 'read');
  const waiting = caller.prepare(resource, row ? [action, read] : [action]);
  if (waiting) await waiting;
  const decision = caller.decide(resource, action);
  // What a write will change is not known yet, so the write itself has the last word on that.
  const permitted = action.type === 'read' ? decision.rows : presume(decision.rows, true);
  if (!decision.possible && (!row || permitted.kind === 'const')) {
    return { outcome: 'forbidden', decision, message: refusalMessage(decision) };
  }
  if (!row) return { outcome: 'admitted', decision };

  const { objections } = decision;
  const conditions = [permitted, ...objections.map(({ holds }) => presume(holds, true))];
  // A slug may be unique only within a tenant, so hidden rows that share it must have no say.
  const readable = caller.decide(resource, read).rows;
  const answers = await testRow(caller, standIn, row, readable, conditions);
  if (!answers) return { outcome: 'not-found', decision };
  if (answers[0]) return { outcome: 'admitted', decision };
  const message = objections.find((_objection, index) => !answers[index + 1])?.message;
  return { outcome: 'forbidden', decision, message: message ?? refusalMessage(decision) };
}
