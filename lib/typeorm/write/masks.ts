import type { RowClass } from '../../access/ruling/row-classes.js';
import { originOf } from '../../condition/origin.js';
import type { Column } from '../../condition/schema.js';
import type { Mask } from '../../resource/resource.js';
import { isSameData } from '../stored-values.js';

function masksOf(rowClasses: readonly RowClass[], column: Column): Mask[] {
  return rowClasses.flatMap(({ resource }) => resource?.masks.get(column.field) ?? []);
}

function hasMasks(rowClasses: readonly RowClass[]): boolean {
  return rowClasses.some(({ resource }) => resource !== undefined && resource.masks.size > 0);
}

/** Whether it takes the stored value to tell that this is no mask. */
export function mayBeMask(
  rowClasses: readonly RowClass[],
  column: Column,
  value: unknown,
): boolean {
  if (value === undefined || typeof value === 'function' || !hasMasks(rowClasses)) return false;
  return masksOf(rowClasses, column).some(
    (mask) => mask.custom || value === mask.apply(true, column.field),
  );
}

/** A new row has no stored value to compare with, so only the mask that is always the same is known. */
export function isFixedMask(
  rowClasses: readonly RowClass[],
  column: Column,
  value: unknown,
): boolean {
  return (
    column.maskable &&
    masksOf(rowClasses, column).some(
      (mask) => !mask.custom && value === mask.apply(true, column.field),
    )
  );
}

function copyThroughJson(value: unknown): unknown {
  const json = JSON.stringify(value, (_key, part: unknown) =>
    typeof part === 'bigint' ? String(part) : part,
  ) as string | undefined;
  return json && JSON.parse(json);
}

/** The masks that turn the stored value into the written one, as it is or after a trip through JSON. */
export function matchingMasks(
  rowClasses: readonly RowClass[],
  column: Column,
  value: unknown,
  stored: unknown,
): Mask[] {
  if (stored === undefined || stored === null || !mayBeMask(rowClasses, column, value)) return [];
  if (column.isSameValue(value, stored)) return [];
  return masksOf(rowClasses, column).filter((mask) => {
    const masked = mask.apply(stored, column.field);
    return (
      masked !== undefined &&
      (column.isSameValue(value, masked) || isSameData(value, copyThroughJson(masked)))
    );
  });
}

/** The properties that `@CanPerform` fills in. They travel with a row, but are not columns. */
export function flagsOf(rowClasses: readonly RowClass[]): string[] {
  return rowClasses.flatMap(
    ({ resource }) => resource?.flags.map(({ property }) => property) ?? [],
  );
}

/** Whether the values of a write may hold something that a load put there, and that must not be stored. */
export function mayHoldUnstorable(
  rowClasses: readonly RowClass[],
  valueSets: readonly object[],
): boolean {
  const flags = flagsOf(rowClasses);
  const maskable = hasMasks(rowClasses)
    ? [...rowClasses[0].table.columns.values()].filter(
        (column) => masksOf(rowClasses, column).length > 0,
      )
    : [];
  if (flags.length + maskable.length === 0) return false;
  return valueSets.some(
    (values) =>
      originOf(values)?.masks !== undefined ||
      flags.some((flag) => flag in values) ||
      maskable.some((column) => mayBeMask(rowClasses, column, column.read(values))),
  );
}
