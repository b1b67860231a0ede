import type { Bindings } from '../../condition/bind.js';
import type { Column, Relation } from '../../condition/schema.js';
import { isObject, isPlainObject, readPath, type Bag } from '../../support/objects.js';
import { NO, type Model } from '../sat/circuit.js';
import { fillerFor, heldValue } from './casts.js';
import { familyOf } from './domains.js';
import { linkPaths, type Encoder } from './encoder.js';
import type { Known } from './references.js';
import type { Cell, Row } from './rows.js';
import type { ValueSymbol } from './symbol.js';

/** Values to use in place of the solver's. */
export type Overrides = ReadonlyMap<Cell | ValueSymbol, unknown>;

/** A solution as real values. */
export interface Witness {
  readonly bindings: Bindings;
  /** The stored row. */
  readonly record: object;
  /** The row after an update, if the claims speak of one. */
  readonly updated?: object;
  readonly roles: ReadonlyMap<string, readonly string[] | undefined>;
  /** The paths that the write changes. */
  readonly changes: ReadonlySet<string>;
}

/** Sets a value at a path, making the objects on the way. It never reaches a prototype. */
export function writePath(target: object, segments: readonly string[], value: unknown): void {
  let holder = target as Bag;
  segments.forEach((key, index) => {
    const existing = Object.hasOwn(holder, key) && isObject(holder[key]) ? holder[key] : {};
    const next = index === segments.length - 1 ? value : existing;
    Object.defineProperty(holder, key, {
      value: next,
      enumerable: true,
      writable: true,
      configurable: true,
    });
    holder = next as Bag;
  });
}

/** Reads a solution back as records and references. */
export class WitnessReader {
  constructor(
    private readonly encoder: Encoder,
    private readonly model: Model,
    private readonly overrides: Overrides,
  ) {}

  read(known: Known): Witness {
    const { root, old, situation } = this.encoder;
    const roles = situation.rolesIn(this.model);
    return {
      bindings: { ...this.bindings(roles), ...known },
      record: this.record(old ?? root),
      updated: old && this.record(root, old),
      roles,
      changes: situation.changesIn(this.model),
    };
  }

  private bindings(roles: Witness['roles']): Bindings {
    const { references, situation } = this.encoder;
    const signedIn = situation.isSignedIn(this.model);
    const values = { actor: signedIn ? {} : undefined, now: new Date() };
    const depth = ({ reference }: ValueSymbol): number => reference.segments.length;
    for (const symbol of [...references.symbols.values()].sort((a, b) => depth(a) - depth(b))) {
      const { source, segments } = symbol.reference;
      const value = this.overrides.get(symbol) ?? references.read(symbol, this.model);
      const path = [source === 'arg' ? 'args' : source, ...segments];
      // The value is copied because a longer path may write into it.
      if (value !== undefined) writePath(values, path, copyOf(value));
    }
    for (const [rolesField, held] of signedIn ? roles : []) {
      writePath(values, ['actor', ...rolesField.split('.')], held ?? {});
    }
    return values as Bindings;
  }

  /** `old` supplies what an update leaves alone. */
  private record(row: Row, old?: Row): object {
    const { target } = row.tables[0];
    const record = typeof target === 'function' ? (Object.create(target.prototype) as object) : {};
    const isKept = (paths: string[]): boolean =>
      !paths.some((path) => this.model(this.encoder.differences.get(path) ?? NO));
    for (const table of row.tables.toReversed()) {
      for (const column of table.columns.values()) {
        if (column.managed === 'structure') continue;
        const cell = row.cells.get(column.path) ?? old?.cells.get(column.path);
        column.write(record, this.value(column, cell));
      }
    }
    for (const source of old ? [row, old] : [row]) {
      const counts = (relation: Relation): boolean => source === row || isKept(linkPaths(relation));
      for (const { relation, row: related } of source.related.values()) {
        if (counts(relation)) this.attach(record, relation, related);
      }
      for (const { relation, rows } of source.children.values()) {
        const live = rows.filter((child) => this.model(child.live));
        const children = live.map((child) => this.record(child));
        if (counts(relation)) writePath(record, relation.storedAt, children);
      }
    }
    return record;
  }

  private attach(record: object, relation: Relation, row: Row): void {
    const { keys, storedAt, target } = relation;
    if (this.model(row.live)) return writePath(record, storedAt, this.record(row));
    if (keys.length === 0 || keys.some(({ own }) => own.read(record) === null)) {
      if (readPath(record, storedAt) === undefined) writePath(record, storedAt, null);
    } else if (target.deleteDate) {
      const deleted = this.record(row);
      target.deleteDate.write(deleted, fillerFor(target.deleteDate));
      writePath(record, storedAt, deleted);
    }
  }

  private value(column: Column, cell: Cell | undefined): unknown {
    if (!cell) return column.nullable ? null : fillerFor(column);
    if (!this.model(cell.present)) return null;
    if (this.overrides.has(cell)) return this.overrides.get(cell);
    if (column.list && cell.lists.size > 0) return cell.items(column).read(this.model);
    const scalar = cell.scalars.get(familyOf(column.type)!);
    return scalar ? heldValue(column, scalar.read(this.model)) : fillerFor(column);
  }
}

function copyOf(value: unknown): unknown {
  if (Array.isArray(value)) return [...(value as unknown[])];
  return isPlainObject(value) ? { ...value } : value;
}
