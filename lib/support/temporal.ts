import { isObject } from './objects.js';

/** A `Temporal` value that a rule can compare. Structural, so that it needs no `lib` setting. */
export interface TemporalValue {
  /** The name of its class. */
  readonly [Symbol.toStringTag]: `Temporal.${'Instant' | 'ZonedDateTime' | 'PlainDateTime' | 'PlainDate' | 'PlainTime'}`;
}

/** The class name of a `Temporal` value, from any realm or polyfill; otherwise `undefined`. */
export function getTemporalTag(value: unknown): string | undefined {
  const tag: unknown = isObject(value) && Reflect.get(value, Symbol.toStringTag);
  return typeof tag === 'string' && tag.startsWith('Temporal.') ? tag : undefined;
}

/** Such a value is immutable, and has no state that `Object.keys`, `inspect` or deep equality sees. */
export function isTemporal(value: unknown): value is { toJSON(): string } {
  return getTemporalTag(value) !== undefined;
}

/**
 * Returns the `Date` or the ISO text that a `TemporalValue` is equivalent to, and any other value
 * unchanged. A `PlainDateTime` is in the process's time zone, like ISO text without an offset.
 */
export function normalizeTemporal(value: unknown): unknown {
  switch (getTemporalTag(value)) {
    case 'Temporal.Instant':
    case 'Temporal.ZonedDateTime':
      return new Date((value as Temporal.Instant).epochMilliseconds);
    case 'Temporal.PlainDateTime':
      return new Date((value as Temporal.PlainDateTime).toString({ calendarName: 'never' }));
    case 'Temporal.PlainDate':
      return (value as Temporal.PlainDate).toString({ calendarName: 'never' });
    case 'Temporal.PlainTime':
      // No database stores more than microseconds.
      return (value as Temporal.PlainTime).toString().slice(0, 'HH:MM:SS.ffffff'.length);
    default:
      return value;
  }
}
