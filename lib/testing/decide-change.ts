import { undecidableError } from '../access/decision/check-record.js';
import type { Decision } from '../access/decision/decision.js';
import { exactRowClass } from '../access/ruling/row-classes.js';
import { keyOf, keyText, settleRuntimeChecks } from '../access/decision/row-store.js';
import { targetOf, type Change, type TargetFact } from '../access/write/change.js';
import { planWrite, prepareWrite } from '../access/write/plan-write.js';
import { compile } from '../condition/evaluate.js';
import { rootOf } from '../condition/schema.js';
import { constant, type Node } from '../condition/tree.js';
import { rewrite, visit } from '../condition/walk.js';
import type { Registry } from '../resource/registry.js';
import { isObject, listOf, readPath } from '../support/objects.js';
import type { StatedChange } from './change.js';

export const NO_DATABASE =
  'A policy test has no database: put related rows in the record or the changes, and test an sql condition against a real one.';

/** Whether an action is permitted or, if that cannot be known, why not. */
export interface Answer {
  readonly permitted: boolean | undefined;
  readonly why?: string;
}

/** A condition with its runtime checks run on one record. */
export async function withChecksRun(registry: Registry, node: Node, record: object): Promise<Node> {
  const [settled] = await settleRuntimeChecks(
    registry,
    [node],
    () => Promise.resolve([record]),
    (permitted) => constant(permitted.length > 0),
  );
  return settled;
}

/** The row that a write points to, as far as the test spells it out. */
function rowOf({ table, columns, key }: TargetFact, change: Change, result: object): object {
  const related = [...change.rowClasses[0].table.relations.values()]
    .filter(({ target }) => rootOf(target) === rootOf(table))
    .flatMap(({ storedAt }) =>
      [result, change.original].flatMap((row) => listOf(readPath(row, storedAt))),
    )
    .find((row) => isObject(row) && keyText(keyOf(columns, row) ?? []) === keyText(key));
  if (related) return related;
  const bare = {};
  columns.forEach((column, index) => column.write(bare, column.uncast(key[index])));
  return bare;
}

/** Checks the plan that the data layer would check, against the test's rows in place of stored ones. */
export async function decideChange(decision: Decision, stated: StatedChange): Promise<Answer> {
  const { caller } = decision;
  const { registry } = caller;
  const { resource, action } = decision.ruling;
  const { result, original = result } = stated;
  const frame = { standIn: { resource, action } };
  const change: Change = {
    ...stated,
    type: stated.original ? 'update' : 'create',
    rowClasses: exactRowClass(registry, resource.table),
    alsoWritten: new Set(stated.links.map(({ relation }) => rootOf(relation.target))),
  };
  await prepareWrite(caller, frame, change);
  const plan = planWrite(caller, frame, change);
  let undecided: string | undefined;

  const holds = async (node: Node, record: object): Promise<boolean | undefined> => {
    const parts = new Map<Node, Node>();
    const nested: Node[] = [];
    visit(node, (inner) => (inner.kind === 'before' || targetOf(inner)) && nested.push(inner));
    for (const part of nested) {
      const target = targetOf(part);
      const answer = target
        ? await holds(target.where, rowOf(target, change, result))
        : await holds((part as Node & { kind: 'before' }).item, original);
      parts.set(part, answer === undefined ? { kind: 'unknown', reason: '' } : constant(answer));
    }
    const settled = await withChecksRun(
      registry,
      rewrite(node, (inner) => parts.get(inner)),
      record,
    );
    const answer = compile(settled)(record);
    if (answer === undefined)
      undecided ??= undecidableError(
        `this change to the ${resource.name}`,
        settled,
        record,
        NO_DATABASE,
      ).message;
    return answer;
  };

  const checks = [
    ...[{ holds: plan.permitted }, ...plan.before].map((check) => [check, original] as const),
    ...plan.after.map((check) => [check, result] as const),
  ];
  let isDecided = true;
  for (const [check, record] of checks) {
    const answer = await holds(check.holds, record);
    const { field, message }: { field?: string; message?: string } = { field: undefined, ...check };
    if (answer === false)
      return { permitted: false, why: field ? `The field ${field} may not be changed.` : message };
    isDecided &&= answer === true;
  }
  return isDecided ? { permitted: true } : { permitted: undefined, why: undecided };
}
