import { casterFor } from '../../condition/cast.js';
import { rootOf, type Column, type Value } from '../../condition/schema.js';
import { getOrCreate } from '../../support/objects.js';
import { familyOf, samplesOf } from './domains.js';

const PROBES: readonly unknown[] = [
  ...[true, 0, 1, -7, 2.345678, 1_234_567_890_123, 2n ** 63n],
  ...['', '12', ' Mixed Ünicode@Case.org ', 'x'.repeat(300), '12:34:56', '2024-03-04'],
  '0A1B2C3D-0000-4000-8000-00000000000F',
  new Date('2024-03-04T00:10:20.345Z'),
  new Date('2024-03-04T23:50:20.345Z'),
  Uint8Array.of(1, 171),
];

const keys = new WeakMap<Column, string>();

/**
 * Empty if a column casts as its type does. Padding, a time zone or the like makes it another text,
 * shared by the columns that cast alike. A transformer can do anything, so its column shares none.
 */
export function castKey(column: Column): string {
  return getOrCreate(keys, column, () => {
    const trace = (cast: (value: unknown) => unknown): string =>
      PROBES.map((probe) => String(cast(probe))).join('\n');
    const own = trace((probe) => column.cast(probe));
    if (column.transformed) return `${rootOf(column.table).name}.${column.path}\n${own}`;
    return own === trace(casterFor(column.type, column)) ? '' : `${column.type}\n${own}`;
  });
}

/** A point as an entity would hold it in this column; `undefined` if it cannot. */
export function heldValue(column: Column, point: Value): unknown {
  try {
    return column.uncast(column.type === 'integer' ? casterFor('integer')(point)! : point);
  } catch {
    // A transformer may reject a made-up value, which then simply makes no example.
    return undefined;
  }
}

/** Some value for a column that no condition asks about. */
export function fillerFor(column: Column): unknown {
  const family = familyOf(column.type);
  return family ? heldValue(column, column.enumValues?.[0] ?? samplesOf(family)[0]) : {};
}
