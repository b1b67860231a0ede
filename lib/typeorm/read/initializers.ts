import { types } from 'node:util';
import { removeProperty } from '../../access/redaction/conceal.js';
import { isObject, readPath } from '../../support/objects.js';
import type { Alias, ColumnMetadata } from '../internals.js';
import { isTemporal } from '../../support/temporal.js';

/**
 * A column that a query leaves out keeps what the class's initializer gave it, and rules would take
 * that for the stored value. Such values are taken off once the listeners have run.
 */
export class Initializers {
  private readonly found: { entity: object; path: readonly string[]; value: unknown }[] = [];

  /** Call it with an entity that holds nothing from the database yet. */
  note(entity: object, paths: readonly (readonly string[])[]): void {
    for (const path of paths) {
      const holder = readPath(entity, path.slice(0, -1));
      if (!isObject(holder) || !Object.hasOwn(holder, path[path.length - 1])) continue;
      const value = readPath(entity, path);
      // No rule compares a list or a document, and code may count on its being there.
      const isComparable = !isObject(value) || types.isDate(value) || isTemporal(value);
      if (value !== undefined && isComparable) this.found.push({ entity, path, value });
    }
  }

  remove(): void {
    for (const { entity, path, value } of this.found)
      if (Object.is(readPath(entity, path), value)) removeProperty(entity, path);
  }
}

/** The columns that a query's own `select` leaves out. */
export function omittedPaths({ metadata }: Alias, loaded: ReadonlySet<string>): string[][] {
  const isOmitted = (column: ColumnMetadata): boolean =>
    column.isSelect && !column.isVirtual && !loaded.has(column.propertyPath);
  return metadata.columns.filter(isOmitted).map(({ propertyPath }) => propertyPath.split('.'));
}
