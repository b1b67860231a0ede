import { canonicalValue } from '../../condition/evaluate.js';
import { originOf } from '../../condition/origin.js';
import type { Column, Table, Value } from '../../condition/schema.js';
import { all, among, any, constant, equals, TRUE, type Node } from '../../condition/tree.js';
import { rewrite, visit } from '../../condition/walk.js';
import type { CheckContext } from '../../policy/check.js';
import { questionOf, type Question } from '../../policy/question.js';
import type { Registry } from '../../resource/registry.js';
import { messageOf } from '../../support/errors.js';
import { getOrCreate, groupBy, isObject, markHandled } from '../../support/objects.js';
import { failClosed } from './run-check.js';
import { runAsSystem } from './context.js';

/** The values of a key's columns. */
export type Key = readonly Value[];

/** Rows of one table, named by the values of some of their columns. */
export interface RowSet {
  readonly table: Table;
  readonly columns: readonly Column[];
  readonly keys: readonly Key[];
  /** Set if the keys are SQL literals that the database spelt, which name a row of any type exactly. */
  readonly literal?: boolean;
  /** For `test`: the rows that do not meet this count as absent. */
  readonly only?: Node;
}

/** The database, as far as this layer needs it. No rules apply to what it reads. */
export interface RowStore {
  /** For each key, whether each condition holds; `undefined` if there is no such row. */
  test(rows: RowSet, conditions: readonly Node[]): Promise<(boolean[] | undefined)[]>;
  /** For each key, the whole entity. */
  load(rows: RowSet): Promise<(object | undefined)[]>;
}

const stores = new WeakMap<Registry, Map<Table, RowStore>>();
const spread = new WeakSet<Table>();

/** The first store that is attached for a table is the one that answers for it. */
export function attachStore(registry: Registry, table: Table, store: RowStore): void {
  const first = getOrCreate(
    getOrCreate(stores, registry, () => new Map<Table, RowStore>()),
    table,
    () => store,
  );
  if (first !== store) noteSecondStore(table);
}

export function noteSecondStore(table: Table): void {
  spread.add(table);
}

/** `undefined` also where several databases hold the table, so that a key alone names no row. */
export function soleStoreOf(registry: Registry, table: Table): RowStore | undefined {
  return spread.has(table) ? undefined : storeOf(registry, table);
}

export function storeOf(registry: Registry, table: Table, record?: object): RowStore | undefined {
  return (
    ((record && originOf(record)?.store) as RowStore | undefined) ??
    stores.get(registry.whole)?.get(table)
  );
}

export function keyOf(columns: readonly Column[], record: object): Key | undefined {
  const key = columns.map((column) => canonicalValue(column, record));
  return key.length === 0 || key.some((value) => value === undefined || value === null)
    ? undefined
    : (key as Key);
}

export function keyText(key: Key): string {
  return key.length === 1 ? String(key[0]) : JSON.stringify(key.map(String));
}

function literalsCondition([column, ...rest]: readonly Column[], keys: readonly Key[]): Node {
  const among = (literals: readonly Value[]): Node => ({
    kind: 'sql',
    text: ['', ` IN (${literals.join(', ')})`],
    args: [{ kind: 'column', path: { up: 0, hops: [], column } }],
  });
  if (rest.length === 0 && keys.length > 0) return among(keys.map(([literal]) => literal));
  return any(
    [...groupBy(keys, ([first]) => first)].map(([first, group]) => {
      const others = group.map((key) => key.slice(1));
      return all([among([first]), literalsCondition(rest, others)]);
    }),
  );
}

export function keysCondition({ columns, keys, literal }: Omit<RowSet, 'table'>): Node {
  if (literal) return literalsCondition(columns, keys);
  if (columns.length === 1 && keys.length > 1)
    return among(columns[0], new Set(keys.map(([value]) => value)));
  return any(keys.map((key) => all(columns.map((column, index) => equals(column, key[index])))));
}

type RuntimeQuestion = Extract<Question, { type: 'runtime' }>;

/** The records that a runtime check permits; `undefined` if it failed. */
async function runRuntimeCheck(
  registry: Registry,
  { slot, context }: RuntimeQuestion,
  records: readonly object[],
): Promise<Set<unknown> | undefined> {
  const check = slot.instance;
  try {
    const permitted: unknown = await runAsSystem(() =>
      check.check!([...records], context as CheckContext),
    );
    if (Array.isArray(permitted) && permitted.map(markHandled).every(isObject))
      return new Set(permitted);
    failClosed(
      registry,
      `The check "${check.describe()}" did not return a list of the permitted records.`,
    );
  } catch (error) {
    failClosed(registry, `The check "${check.describe()}" threw: ${messageOf(error)}.`);
  }
  return undefined;
}

/** Runs the runtime checks in `conditions` on `records`, and puts `rowsOf(permitted)` in their place. */
export async function settleRuntimeChecks(
  registry: Registry,
  conditions: readonly Node[],
  load: () => Promise<readonly object[]>,
  rowsOf: (permitted: readonly object[]) => Node,
): Promise<readonly Node[]> {
  const questions = new Set<RuntimeQuestion>();
  for (const condition of conditions) {
    visit(condition, (node) => {
      const question = questionOf(node);
      if (question?.type === 'runtime') questions.add(question);
    });
  }
  const answers = new Map<Question | undefined, Node>();
  const records = questions.size > 0 ? await load() : [];
  for (const question of records.length > 0 ? questions : []) {
    const permitted = await runRuntimeCheck(registry, question, records);
    if (permitted) answers.set(question, rowsOf(records.filter((record) => permitted.has(record))));
  }
  return conditions.map((condition) =>
    rewrite(condition, (node, positive) =>
      node.kind === 'fact' ? (answers.get(questionOf(node)) ?? constant(!positive)) : undefined,
    ),
  );
}

/** As `store.test`, for conditions that may hold runtime checks. */
export async function askStore(
  registry: Registry,
  store: RowStore,
  rows: RowSet,
  conditions: readonly Node[],
): Promise<(boolean[] | undefined)[]> {
  if (rows.keys.length === 0) return [];
  const keys = new Map<object, Key>();
  const load = async (): Promise<object[]> => {
    (await store.load(rows)).forEach(
      (record, index) => record && keys.set(record, rows.keys[index]),
    );
    return [...keys.keys()];
  };
  const [only, ...settled] = await settleRuntimeChecks(
    registry,
    [rows.only ?? TRUE, ...conditions],
    load,
    (permitted) => keysCondition({ ...rows, keys: permitted.map((record) => keys.get(record)!) }),
  );
  return store.test({ ...rows, only }, settled);
}
