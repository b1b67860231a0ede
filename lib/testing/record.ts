import { inspect } from 'node:util';
import { castOperand } from '../condition/operand-value.js';
import { propertyNames } from '../condition/paths.js';
import type { Column, Relation, Table } from '../condition/schema.js';
import type { Registry } from '../resource/registry.js';
import type { Action } from '../resource/resource.js';
import { isObject, readPath, type Bag } from '../support/objects.js';
import { suggest } from '../support/suggest.js';
import type { Mistakes, Place } from './place.js';
import { isMapping } from './shape.js';

/** A record of a test, as an entity. */
export interface Row {
  /** With NULL in every column that was left out. */
  readonly record: object;
  /** For a create: with only the values that were given, which are those that it sets. */
  readonly written?: object;
}

const HINTS: Partial<Record<Column['type'], string>> = {
  boolean: ' Write true or false.',
  text: ' Put it in quotes.',
  timestamp: ' Write it like 2030-01-31T12:00:00Z.',
  date: ' Write it like 2030-01-31.',
  time: ' Write it like "12:00:00".',
};

export function setPath(record: object, segments: readonly string[], value: unknown): void {
  let holder = record as Bag;
  for (const segment of segments.slice(0, -1)) holder = (holder[segment] ??= {}) as Bag;
  // A computed property is often a getter, which cannot be assigned to.
  const descriptor = { value, enumerable: true, writable: true, configurable: true };
  Object.defineProperty(holder, segments.at(-1)!, descriptor);
}

/** The single foreign key that `author` or `authorId` stands for, where it has no property. */
function keyNamed(table: Table, name: string): Column | undefined {
  const relation = table.relations.get(name) ?? table.relations.get(name.replace(/Id$/, ''));
  return relation?.keys.length === 1 ? relation.keys[0].own : undefined;
}

/** Turns the values of a test into entities, and reports those that do not fit. */
export class RowBuilder {
  private readonly built = new Map<object, Map<Table, object>>();

  constructor(
    private readonly registry: Registry,
    private readonly mistakes: Mistakes,
    private readonly fillsNulls: boolean,
  ) {}

  build(table: Table, values: object, place: Place): object {
    const record = this.assemble(table, values, place);
    // Last of all, because a key may yet come from the other side of a relation.
    if (this.fillsNulls) {
      for (const rows of this.built.values()) for (const [of, row] of rows) this.fill(of, row);
    }
    return record;
  }

  private assemble(table: Table, values: object, place: Place): object {
    const known = this.built.get(values)?.get(table);
    if (known) return known;
    const prototype = typeof table.target === 'function' ? table.target.prototype : {};
    const record = Object.create(prototype as object) as object;
    this.built.set(values, (this.built.get(values) ?? new Map<Table, object>()).set(table, record));
    const columns: [Column, unknown, Place][] = [];
    const assign = (from: object, prefix: string, at: Place): void => {
      for (const [key, value] of Object.entries(from)) {
        if (value === undefined) continue;
        const [path, here] = [`${prefix}${key}`, at.at(key)];
        const relation = table.relations.get(path);
        const column = table.columns.get(path) ?? keyNamed(table, path);
        if (relation && (!column || isMapping(value))) this.relate(record, relation, value, here);
        else if (column) columns.push([column, this.valueFor(column, value, here), here]);
        else if (table.embeddeds.has(path) && (isMapping(value) || value === null))
          assign(value ?? {}, `${path}.`, here);
        else if (this.isProperty(table, path)) setPath(record, path.split('.'), value);
        else if (table.embeddeds.has(path))
          this.mistakes.add(here, `"${path}" is embedded. Give its columns as keys and values.`);
        else this.mistakes.unknown(here, 'column', key, propertyNames(table, prefix));
      }
    };
    assign(values, '', place);
    for (const [column, value, here] of columns) this.put(record, column, value, here);
    return record;
  }

  private isProperty({ target }: Table, path: string): boolean {
    const resource = this.registry.resourceOf(target);
    return (
      resource !== undefined &&
      (resource.fields.has(path) || resource.flags.some(({ property }) => property === path))
    );
  }

  private relate(record: object, relation: Relation, value: unknown, place: Place): void {
    const { many, target, path, storedAt } = relation;
    const one = (item: object, at: Place): object => this.assemble(target, item, at);
    if (many && Array.isArray(value) && value.every(isMapping)) {
      setPath(
        record,
        storedAt,
        value.map((item, index) => one(item, place.at(index))),
      );
    } else if (!many && (value === null || isMapping(value))) {
      setPath(record, storedAt, value && one(value, place));
    } else {
      const form = many ? 'a list of rows, such as [{ id: 1 }] or []' : 'a row, such as { id: 1 }';
      this.mistakes.add(place, `"${path}" is a relation. Give ${form}.`);
    }
  }

  /** A foreign key and the related row beside it are one value, so they have to agree. */
  private put(record: object, column: Column, value: unknown, place: Place): void {
    if (value === undefined) return;
    for (const { keys, storedAt, path } of column.table.relations.values()) {
      const referenced = keys.find(({ own }) => own === column)?.referenced;
      const related = readPath(record, storedAt);
      if (!referenced || !isObject(related)) continue;
      const other = referenced.read(related);
      if (value === null || (other !== undefined && column.cast(other) !== column.cast(value)))
        return this.mistakes.add(
          place,
          `it contradicts the row given as "${path}". Keep one of the two.`,
        );
      referenced.write(related, value);
    }
    this.write(record, column, value);
  }

  private write(record: object, column: Column, value: unknown): void {
    const relation = column.hasProperty ? undefined : column.table.relations.get(column.field);
    if (!relation) return setPath(record, column.path.split('.'), value);
    const { referenced } = relation.keys.find(({ own }) => own === column)!;
    const related = value === null ? null : (readPath(record, relation.storedAt) ?? {});
    if (related) referenced.write(related, value);
    setPath(record, relation.storedAt, related);
  }

  private fill(table: Table, record: object): void {
    for (const column of table.columns.values()) {
      const relation = table.relations.get(column.field);
      if (relation && isObject(readPath(record, relation.storedAt))) continue;
      if (column.read(record) === undefined) this.write(record, column, null);
    }
  }

  /** The value as a loaded entity would hold it, so that custom checks see what they expect. */
  private valueFor(column: Column, given: unknown, place: Place): unknown {
    const { type, path } = column;
    const { spelling } = place;
    if (given === null || type === 'opaque') return given;
    const isText = type === 'text' || type === 'enum';
    if (isText && typeof given === 'number' && (spelling ?? String(given)) !== String(given)) {
      return this.mistakes.add(
        place,
        `${spelling} is read as the number ${given}, but "${path}" holds text. Put it in quotes.`,
      );
    }
    const cast = castOperand(column, 'eq', given) ?? column.cast(given);
    if (cast === undefined) {
      const hint = column.enumValues
        ? suggest(String(given), column.enumValues)
        : (HINTS[type] ?? '');
      return this.mistakes.add(
        place,
        `${inspect(given, { depth: 0 })} is not a value of "${path}", which is of type ${type}.${hint}`,
      );
    }
    if (cast === null || (type === 'decimal' && column.cast(given) === cast)) return given;
    try {
      const loaded = column.uncast(cast);
      return column.cast(loaded) === cast ? loaded : given;
    } catch {
      return given;
    }
  }
}

export function buildRow(
  registry: Registry,
  table: Table,
  action: Action | undefined,
  values: object,
  place: Place,
  mistakes: Mistakes,
): Row {
  const build = (fillsNulls: boolean): object =>
    new RowBuilder(registry, mistakes, fillsNulls).build(table, values, place);
  return { record: build(true), written: action?.type === 'create' ? build(false) : undefined };
}
