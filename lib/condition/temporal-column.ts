// Columns whose transformer gives `Temporal` values, and accepts nothing else.
import { types } from 'node:util';
import { getOrCreate } from '../support/objects.js';
import { getTemporalTag, normalizeTemporal } from '../support/temporal.js';
import type { Column, Value } from './schema.js';
import { loadAs } from './transformer.js';

/** A stored value, and the `TemporalValue` that an entity holds for it. */
interface TemporalExample {
  readonly stored: Value;
  readonly held: { readonly timeZoneId?: string };
}

// For a date or time column, a text column and an epoch. `from` of every class parses this text.
const SAMPLES = [new Date('2020-12-30T09:30Z'), '2020-12-30T09:30+00:00[UTC]', 1_700_000_000];
const TIME_TYPES = ['timestamp', 'date', 'time'];

const examples = new WeakMap<Column, TemporalExample | null>();

/** `null` unless the transformer of `column` gives a `TemporalValue`. */
export function getTemporalExample(column: Column): TemporalExample | null {
  return getOrCreate(examples, column, () => {
    for (const sample of column.transformed ? SAMPLES : []) {
      const stored = column.castStored(sample);
      const held = loadAs(column, stored);
      if (normalizeTemporal(held) !== held) return { stored, held } as TemporalExample;
    }
    return null;
  });
}

/** Converts `value` to the class of `held`, and casts the result through the transformer. */
function castConverted(
  column: Column,
  { held }: TemporalExample,
  value: Date | string,
): Value | undefined {
  try {
    const source = types.isDate(value)
      ? Temporal.Instant.fromEpochMilliseconds(value.getTime())
          .toZonedDateTimeISO(held.timeZoneId ?? Temporal.Now.timeZoneId())
          .toString()
      : value;
    const heldClass = held.constructor as unknown as { from(text: string): unknown };
    return column.cast(heldClass.from(source)) ?? undefined;
  } catch {
    return undefined;
  }
}

/**
 * What a column with a `Temporal` transformer stores for a `Temporal` value, a `Date` or ISO text.
 * `undefined` for any other column or `operand`.
 */
export function castForTemporalColumn(column: Column, operand: unknown): Value | undefined {
  const tag = getTemporalTag(operand);
  const direct = tag && (column.cast(operand) ?? undefined);
  if (tag && getTemporalTag(loadAs(column, direct)) === tag) return direct;
  const example = getTemporalExample(column);
  const value = normalizeTemporal(operand);
  if (!example || !(types.isDate(value) || typeof value === 'string')) return undefined;
  // A transformer may read a `PlainDateTime` in any time zone, so an instant bypasses it.
  const stored = TIME_TYPES.includes(column.type) ? column.castStored(value) : undefined;
  return types.isDate(value)
    ? (stored ?? castConverted(column, example, value))
    : (castConverted(column, example, value) ?? stored);
}
