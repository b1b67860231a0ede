import { compile } from '../../condition/evaluate.js';
import { sameColumn, type Column, type Table, type Value } from '../../condition/schema.js';
import { any, constant, type Node } from '../../condition/tree.js';
import { rewrite } from '../../condition/walk.js';
import { getOrCreate, type Bag } from '../../support/objects.js';
import type { Caller } from '../decision/caller.js';
import { askStore, soleStoreOf } from '../decision/row-store.js';
import { prepareView, viewOfTable } from '../decision/view.js';
import { relationsBy } from './json-shape.js';
import { readsOf } from './reads.js';

/** No column has this name. */
const VALUE = '';

/** By column, the ids that a snapshot must not list. */
export type HiddenIds = ReadonlyMap<Column, ReadonlySet<Value>>;

export function listedValues(node: Node): Iterable<Value> | undefined {
  if (node.kind === 'in') return node.values;
  return node.kind === 'compare' && node.op === 'eq' ? [node.value] : undefined;
}

/** Whether a value of this column names one row. */
export function isRowKey({ registry }: Caller, column: Column): boolean {
  const key = registry.resourceOf(column.table.target)?.instanceKey;
  const isWholeKey = column.primary && column.table.primary.length === 1;
  return isWholeKey || (key !== undefined && sameColumn(key, column));
}

/** Whether a permission on a parent puts its ids in this column. */
function holdsParentIds({ registry }: Caller, column: Column): boolean {
  return registry.resources.some(({ throughs }) =>
    throughs.some(({ hops }) => hops.at(-1)?.keys.some(({ own }) => sameColumn(own, column))),
  );
}

async function readableRows(caller: Caller, table: Table): Promise<Node> {
  const rows: Node[] = [];
  for (const { via, ...standIn } of readsOf(caller, table)) {
    await prepareView(caller, { standIn }, table, via);
    rows.push(viewOfTable(caller, { standIn }, table, via).rows);
  }
  return rows.length === 0 ? constant(true) : any(rows);
}

/** Whether the rules alone let a row with this value be read, whatever else it holds. */
function decideBy(readable: Node, column: Column): (value: Value) => boolean | undefined {
  const standIn: Column = {
    ...column,
    transformed: false,
    maskable: false,
    loose: false,
    read: (record) => (record as Bag)[VALUE],
    cast: (value) => value as Value,
  };
  const test = compile(
    rewrite(readable, (node) => {
      if (node.kind === 'exists') return node;
      if (!('column' in node) || !sameColumn(node.column, column)) return undefined;
      return node.column.spelledBy === column.spelledBy ? { ...node, column: standIn } : node;
    }),
  );
  return (value) => test({ [VALUE]: value });
}

/** The values that no readable row has. Without one database to ask, those that the rules rule out. */
async function unseen(
  caller: Caller,
  column: Column,
  values: Iterable<Value>,
  isAskable: (value: Value) => boolean,
): Promise<Value[]> {
  const { table } = column;
  const only = await readableRows(caller, table);
  const isReadable = decideBy(only, column);
  const ruledOut = [...values].filter((value) => isReadable(value) === false);
  const open = [...values].filter((value) => isReadable(value) === undefined && isAskable(value));
  const store = soleStoreOf(caller.registry, table);
  if (!store) return ruledOut;
  const rows = { table, columns: [column], keys: open.map((value) => [value]), only };
  const found = await askStore(caller.registry, store, rows, []);
  return [...ruledOut, ...open.filter((_value, index) => !found[index])];
}

type Ids = Map<Column, Set<Value>>;

/** The values that trees list, by what they do there. `personal` ones are the request's. */
function listedIn(trees: readonly Node[]): Record<'allowed' | 'denied' | 'personal', Ids> {
  const listed = { allowed: new Map(), denied: new Map(), personal: new Map() };
  // Under `NOT permitted()`, the ids of a deny are negated twice.
  const negated = new Set<Node>();
  const note = (node: Node, positive: boolean): undefined => {
    if (node.kind === 'not') negated.add(node.item);
    if (node.kind !== 'compare' && node.kind !== 'in') return;
    const lists: Ids[] = [positive && !negated.has(node) ? listed.allowed : listed.denied];
    for (const ids of node.personal ? [...lists, listed.personal] : lists) {
      const known = getOrCreate(ids, node.column, () => new Set<Value>());
      for (const value of listedValues(node) ?? []) known.add(value);
    }
  };
  for (const tree of trees) rewrite(tree, note);
  return listed;
}

/** The ids that only denies name, of rows that the caller cannot have. They prove that those exist. */
export async function findHiddenIds(caller: Caller, trees: readonly Node[]): Promise<HiddenIds> {
  const { allowed, denied, personal } = listedIn(trees);
  const hidden = new Map<Column, Set<Value>>();
  for (const [column, values] of denied) {
    const foreignKey = relationsBy(column).at(0);
    const isKey = isRowKey(caller, column);
    if (!isKey && !foreignKey) continue;
    let ids = [...values].filter((value) => !allowed.get(column)?.has(value));
    if (ids.length === 0) continue;
    if (!isKey) ids = await unseen(caller, foreignKey!.referenced, ids, () => true);
    // That no row refers to somebody today, as to the actor in `ne: actor('id')`, may not last.
    const isAskable = (value: Value): boolean =>
      isKey || (holdsParentIds(caller, column) && !personal.get(column)?.has(value));
    if (ids.length > 0) hidden.set(column, new Set(await unseen(caller, column, ids, isAskable)));
  }
  return hidden;
}
