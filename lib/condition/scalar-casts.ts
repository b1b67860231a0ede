// The casts of what JSON can hold. The browser runs them too, so they use nothing of Node's.
import type { Value } from './schema.js';

const INTEGER = /^[+-]?\d+$/;
const DECIMAL = /^([+-]?)(\d*)(?:\.(\d*))?(?:e([+-]?\d{1,3}))?$/i;
const UUID = /^[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}$/i;
const TIME = /^([01]\d|2[0-3]):([0-5]\d)(?::([0-5]\d)(\.\d{1,6})?)?$/;
// PostgreSQL refuses NUL, and no database can hold half of a surrogate pair.
const UNSTORABLE = /[\0\p{Surrogate}]/u;
const BOOLEANS = new Map<unknown, boolean>([
  ...[true, 1, 1n, '1', 'true'].map((value) => [value, true] as const),
  ...[false, 0, 0n, '0', 'false'].map((value) => [value, false] as const),
]);

/** An id that is too large for a number may have become its neighbour. */
export function hasLostDigits(value: unknown): boolean {
  return typeof value === 'number' && Math.abs(value) > Number.MAX_SAFE_INTEGER;
}

export function castInteger(value: unknown, unsigned = false): Value | undefined {
  if (typeof value === 'number') return Number.isSafeInteger(value) ? value + 0 : undefined;
  if (typeof value === 'string') {
    if (!INTEGER.test(value)) return undefined;
    if (value.length < 16) return Number(value) + 0;
  } else if (typeof value !== 'bigint') return undefined;
  const big = BigInt(value);
  if (big < -(2n ** 63n) || big >= 2n ** (unsigned ? 64n : 63n)) return undefined;
  return Number.isSafeInteger(Number(big)) ? Number(big) : big;
}

export function castDecimal(value: unknown): string | undefined {
  if (typeof value !== 'string' && typeof value !== 'number' && typeof value !== 'bigint') {
    return undefined;
  }
  const [, sign, whole = '', fraction = '', exponent = '0'] = DECIMAL.exec(String(value)) ?? [];
  const digits = whole + fraction;
  if (digits === '' || digits.length > 1000) return undefined;
  const point = whole.length + Number(exponent);
  const padded = '0'.repeat(Math.max(0, -point)) + digits.padEnd(point, '0');
  const left = padded.slice(0, Math.max(0, point)).replace(/^0+/, '') || '0';
  const right = padded.slice(Math.max(0, point)).replace(/0+$/, '');
  // The widest decimal that MySQL compares exactly.
  if (left.length > 35 || right.length > 30) return undefined;
  const magnitude = right ? `${left}.${right}` : left;
  return sign === '-' && magnitude !== '0' ? `-${magnitude}` : magnitude;
}

export function castFloat(value: unknown): number | undefined {
  const numeric =
    typeof value === 'number' ||
    typeof value === 'bigint' ||
    (typeof value === 'string' && /\d/.test(value) && DECIMAL.test(value));
  return numeric && Number.isFinite(Number(value)) ? Number(value) + 0 : undefined;
}

export function castText(value: unknown): string | undefined {
  if (typeof value === 'string') return UNSTORABLE.test(value) ? undefined : value;
  const isExact = typeof value === 'bigint' || (Number.isFinite(value) && !hasLostDigits(value));
  return isExact ? String(value) : undefined;
}

export function castPadded(value: unknown): string | undefined {
  return castText(value)?.replace(/ +$/, '');
}

export function castUuid(value: unknown): string | undefined {
  return typeof value === 'string' && UUID.test(value) ? value.toLowerCase() : undefined;
}

export function castBoolean(value: unknown): boolean | undefined {
  return BOOLEANS.get(value);
}

export function castTimeText(value: unknown): string | undefined {
  const match = typeof value === 'string' ? TIME.exec(value) : null;
  if (!match) return undefined;
  const [, hours, minutes, seconds = '00', fraction = ''] = match;
  return `${hours}:${minutes}:${seconds}${fraction.replace(/\.?0*$/, '')}`;
}
