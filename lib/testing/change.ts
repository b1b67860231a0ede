import { keyOf, keyText } from '../access/decision/row-store.js';
import type { Assignment, Link } from '../access/write/change.js';
import type { Relation, Table } from '../condition/schema.js';
import type { Registry } from '../resource/registry.js';
import { readPath } from '../support/objects.js';
import type { Mistakes, Place } from './place.js';
import { RowBuilder, setPath } from './record.js';

/** What a test says that a write does. */
export interface StatedChange {
  readonly assignments: readonly Assignment[];
  readonly links: readonly Link[];
  /** The row as it is stored before the write; none for a create. */
  readonly original?: object;
  /** For a create: the record and the changes, with only the values that were given. */
  readonly given?: readonly object[];
  /** The row as the write leaves it. */
  readonly result: object;
}

function rowsAt(record: object | undefined, { storedAt }: Relation): object[] {
  return (readPath(record, storedAt) ?? []) as object[];
}

function linksBetween(relation: Relation, original: object | undefined, result: object): Link[] {
  const columns = relation.target.primary;
  const from = { columns: relation.table.primary, key: keyOf(relation.table.primary, result) };
  const only = (rows: object[], others: object[], removed: boolean): Link[] => {
    const kept = new Set(others.map((row) => keyText(keyOf(columns, row) ?? [])));
    return rows.flatMap((row) => {
      const key = keyOf(columns, row);
      if (key && kept.has(keyText(key))) return [];
      return { relation, columns, key, removed, from, created: key ? undefined : row };
    });
  };
  const [old, now] = [rowsAt(original, relation), rowsAt(result, relation)];
  return [...only(now, old, false), ...only(old, now, true)];
}

/** Reads `changes` as the values of a `save`. A create also sets all that `record` holds. */
export function buildChange(
  registry: Registry,
  table: Table,
  creates: boolean,
  { record = {}, changes = {} }: { readonly record?: object; readonly changes?: object },
  place: Place,
  mistakes: Mistakes,
): StatedChange {
  const build = (values: object, key: string, fillsNulls: boolean): object =>
    new RowBuilder(registry, mistakes, fillsNulls).build(table, values, place.at(key));
  const given = build(changes, 'changes', false);
  const filled = build(changes, 'changes', true);
  const result = build(record, 'record', true);
  const original = creates ? undefined : build(record, 'record', true);
  const initial = creates ? build(record, 'record', false) : {};
  for (const relation of table.relations.values()) {
    const { keys, storedAt, manyToMany, path } = relation;
    const isGiven = readPath(given, storedAt) !== undefined;
    if (isGiven && keys.length === 0 && !manyToMany) {
      mistakes.add(
        place.at('changes').at(path),
        `"${path}" is changed by writing rows of ${relation.target.name}. Test that in a suite of its own.`,
      );
    }
    if (isGiven || keys.some(({ own }) => own.read(given) !== undefined))
      setPath(result, storedAt, readPath(filled, storedAt));
  }
  const assignments = [...table.columns.values()].flatMap((column): Assignment[] => {
    const changed = column.read(given);
    if (changed !== undefined && column.hasProperty)
      setPath(result, column.path.split('.'), changed);
    const value = changed === undefined ? column.read(initial) : changed;
    if (value === undefined || column.managed === 'structure') return [];
    const canonical = column.cast(value);
    const stored = original && column.read(original);
    const isSame =
      column.isSameValue(value, stored) ||
      (canonical !== undefined && canonical === column.cast(stored));
    return [{ column, value, canonical, exact: true, by: 'caller', differs: original && !isSame }];
  });
  const links = [...table.relations.values()].flatMap((relation) =>
    relation.manyToMany ? linksBetween(relation, original, result) : [],
  );
  return { assignments, links, original, result, given: creates ? [initial, given] : undefined };
}
