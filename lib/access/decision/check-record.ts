import { printCondition } from '../../condition/print-condition.js';
import { canonicalValue, compile, loadedValue } from '../../condition/evaluate.js';
import { outerPaths, withOuterValues } from '../../condition/outer-values.js';
import type { Relation } from '../../condition/schema.js';
import { and, constant, TRUE, type Node } from '../../condition/tree.js';
import { rewrite, visit } from '../../condition/walk.js';
import { GrantError } from '../../support/errors.js';
import type { Decision } from './decision.js';
import { askStore, keyOf, settleRuntimeChecks, storeOf } from './row-store.js';

/** The first part of a condition that memory cannot decide for this record. */
function undecidedPart(node: Node, record: object): Node {
  const parts = 'items' in node ? node.items : node.kind === 'not' ? [node.item] : [];
  const part = parts.find((item) => compile(item)(record) === undefined);
  return part ? undecidedPart(part, record) : node;
}

export function undecidableError(
  subject: string,
  node: Node,
  record: object,
  fix: string,
): GrantError {
  const part = undecidedPart(node, record);
  const cause =
    part.kind === 'exists'
      ? `the relation "${part.relation.path}" is not loaded in full`
      : 'column' in part
        ? `"${part.column.path}" is not loaded, is hidden, or holds a value of another type`
        : `"${part.kind === 'sql' ? 'an sql condition' : printCondition(part)}" needs more than the record holds`;
  return new GrantError(
    'GRANT_UNDECIDABLE',
    `Cannot decide ${subject} from memory: ${cause}. ${fix}`,
  );
}

/** Whether a relation filter reads only the related rows, and nothing of the row outside it. */
export function isSelfContained(where: Node): boolean {
  return outerPaths(where).length === 0;
}

/** The condition that a related row counts at all: a soft-deleted one does not. */
export function liveRow({ target }: Relation): Node {
  return target.deleteDate ? { kind: 'null', column: target.deleteDate } : TRUE;
}

/** A record as an insert would store it, where that can be known. */
function asInserted(decision: Decision, record: object): object {
  const filled = Object.assign(
    Object.create(Object.getPrototypeOf(record) as object) as object,
    record,
  );
  for (const column of decision.ruling.resource.table.columns.values()) {
    if (column.path.includes('.') || column.read(record) !== undefined) continue;
    if (
      column.default === undefined
        ? !column.managed || column.managed === 'deleted'
        : typeof column.default !== 'function'
    ) {
      column.write(filled, column.default ?? null);
    }
  }
  return filled;
}

/** A row that is not stored yet cannot be looked up, but the rows that it points to can. */
async function checkUnsaved(decision: Decision, given: object): Promise<boolean> {
  const { registry } = decision.caller;
  const record = asInserted(decision, given);
  const [rows] = await settleRuntimeChecks(
    registry,
    [decision.rowsFor(given)],
    () => Promise.resolve([given]),
    (permitted) => constant(permitted.length > 0),
  );
  const parents: (Node & { kind: 'exists' })[] = [];
  visit(rows, (node, depth) => {
    if (depth === 0 && node.kind === 'exists' && compile(node)(record) === undefined)
      parents.push(node);
  });
  const answers = new Map<Node, Node>();
  for (const node of parents) {
    const { relation } = node;
    const where = withOuterValues(node.where, (column) => canonicalValue(column, record));
    const key = keyOf(
      relation.keys.map(({ own }) => own),
      record,
    );
    const store = storeOf(registry, relation.target);
    if (
      relation.keys.length === 0 &&
      decision.ruling.action.type === 'create' &&
      !(relation.storedAt[0] in record)
    ) {
      answers.set(node, constant(false));
    } else if (key && store && isSelfContained(where)) {
      const target = {
        table: relation.target,
        columns: relation.keys.map(({ referenced }) => referenced),
        keys: [key],
      };
      const [answer] = await store.test(target, [and(liveRow(relation), where)]);
      answers.set(node, constant(answer?.[0] === true));
    }
  }
  const settled = rewrite(rows, (node) => answers.get(node));
  const answer = compile(settled)(record);
  if (answer !== undefined) return answer;
  const { resource, action } = decision.ruling;
  throw undecidableError(
    `${action.name} on this ${resource.name}`,
    settled,
    record,
    'There is no stored row to ask about, so put that value on the record.',
  );
}

/** Decides one record, asking the database what memory cannot tell. */
export async function checkRecord(decision: Decision, record: object): Promise<boolean> {
  const { caller, ruling } = decision;
  const { table, name } = ruling.resource;
  const key = keyOf(table.primary, record);
  const store = storeOf(caller.registry, table, record);
  const rowSet = { table, columns: table.primary, keys: key ? [key] : [] };
  const partial = [...table.columns.values()].some(
    (column) => column.hasProperty && loadedValue(column, record) === undefined,
  );
  const stored = ruling.action.type !== 'create' && key && store;
  // A check that wants the original row must not be handed a redacted one.
  const original =
    stored && decision.open && partial ? ((await store.load(rowSet))[0] ?? record) : record;
  const known = decision.test(original);
  if (known !== undefined) return known;
  if (ruling.action.type === 'create') return checkUnsaved(decision, record);
  const rows = decision.rowsFor(original);
  if (stored) return (await askStore(caller.registry, store, rowSet, [rows]))[0]?.[0] === true;

  const [settled] = await settleRuntimeChecks(
    caller.registry,
    [rows],
    () => Promise.resolve([record]),
    (permitted) => constant(permitted.length > 0),
  );
  const answer = compile(settled)(record);
  if (answer !== undefined) return answer;
  const fix = store
    ? 'The database cannot be asked either, because the record has no primary key.'
    : 'There is no database to ask, so put that value on the record.';
  throw undecidableError(`${ruling.action.name} on this ${name}`, settled, record, fix);
}
