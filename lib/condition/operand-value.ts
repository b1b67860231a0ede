import { types } from 'node:util';
import { isObject, type Bag } from '../support/objects.js';
import { casterFor } from './cast.js';
import type { Comparison } from './compare.js';
import type { Column, Value } from './schema.js';
import { doubtAbout, isWrapper, loadAs, traitsOf } from './transformer.js';
import { normalizeTemporal } from '../support/temporal.js';
import { castForTemporalColumn, getTemporalExample } from './temporal-column.js';

const HEX = /^(?:0x|\\x)?((?:[0-9a-f]{2}-?)+)$/i;
const NUMERIC = ['integer', 'decimal', 'float'];

/** The plain values that an object says it stands for. */
function spellingsOf(held: unknown): unknown[] {
  if (!isWrapper(held)) return [held];
  const said = ['toString', 'toJSON', 'valueOf'].map((method) => {
    try {
      return ((held as Bag)[method] as () => unknown)();
    } catch {
      return undefined;
    }
  });
  return [...said, ...(Object.values(held) as unknown[])].filter(
    (value) => value !== undefined && value !== '[object Object]' && !isWrapper(value),
  );
}

function spells(held: unknown, value: unknown): boolean {
  const text = String(value).toLowerCase();
  return spellingsOf(held).some((spelling) => String(spelling).toLowerCase() === text);
}

/** A plain value in the type of `model`, so that a transformer never adds 1 to the text '5'. */
function convert(value: unknown, model: unknown): unknown {
  if (types.isDate(model)) {
    const time = casterFor('timestamp')(value);
    return time === undefined ? undefined : new Date(time as number);
  }
  if (types.isUint8Array(model)) return bytesIn(value);
  if (typeof model === 'boolean') return casterFor('boolean')(value);
  if (typeof model === 'string') return casterFor('text')(value);
  if (typeof model === 'number') {
    const number = casterFor('float')(value);
    return Math.abs(number as number) <= Number.MAX_SAFE_INTEGER ? number : undefined;
  }
  const integer = casterFor('integer', { unsigned: true })(value);
  return integer === undefined ? undefined : BigInt(integer);
}

function bytesIn(value: unknown): Uint8Array | undefined {
  if (typeof value !== 'string') return types.isUint8Array(value) ? value : undefined;
  const digits = HEX.exec(value)?.[1];
  return digits === undefined ? undefined : Buffer.from(digits.replaceAll('-', ''), 'hex');
}

function castPlain(column: Column, value: unknown): Value | undefined {
  return column.castStored(column.type === 'binary' ? bytesIn(value) : value);
}

/** `value`, taken as what is stored, if the transformer takes it there and back. */
function readAsStored(column: Column, value: unknown): Value | undefined {
  const stored = castPlain(column, value);
  const held = loadAs(column, stored);
  return held !== undefined && column.cast(held) === stored ? stored : undefined;
}

/** An instant, for a column whose entity holds a date library's object, a number or text. */
function castInstant(column: Column, date: Date, direct: Value | undefined): Value | undefined {
  const time = casterFor('timestamp')(date) as number | undefined;
  if (time === undefined) return undefined;
  const saysSo = (stored: Value | undefined, within: number): boolean =>
    spellingsOf(loadAs(column, stored)).some(
      (spelling) => Math.abs(new Date(spelling as string).getTime() - time) < within,
    );
  if (saysSo(direct, 1)) return direct;
  if (column.type === 'timestamp' || column.type === 'date') {
    const stored = column.castStored(date);
    return isWrapper(loadAs(column, stored)) ? (direct ?? stored) : stored;
  }
  // Text or a number may be in any format or unit, so it counts only if it is loaded as this instant.
  const written = [date.toISOString(), time, Math.floor(time / 1000)]
    .map((form) => loadAs(column, column.castStored(form)))
    .map((held) => (held === undefined ? undefined : (column.cast(held) ?? undefined)))
    .find((stored) => saysSo(stored, 1000));
  return written ?? direct;
}

/** A plain value, for a column whose entity holds a value object. */
function castUnwrapped(
  column: Column,
  value: unknown,
  direct: Value | undefined,
): Value | undefined {
  // A transformer that expects an object may make one and the same thing of every plain value.
  const other = typeof value === 'string' ? `${value}1` : Number(value) + 1000;
  const isUnderstood =
    direct !== undefined &&
    (spells(loadAs(column, direct), value) || column.cast(other) !== direct);
  if (isUnderstood) return direct;
  const stored = readAsStored(column, value);
  if (stored === undefined || !NUMERIC.includes(column.type) || column.primary) return stored;
  // 5 is not five cents where the object that is made of five cents calls itself 0.05.
  const numbers = spellingsOf(loadAs(column, stored)).map(Number).filter(Number.isFinite);
  return numbers.length === 0 || numbers.includes(Number(value)) ? stored : undefined;
}

/** Rules, actors and ids give plain values, which a transformer may not be written for. */
function castTransformed(column: Column, value: unknown): Value | undefined {
  const direct = column.cast(value) ?? undefined;
  if (direct !== undefined && column.cast(value) !== direct) return undefined;
  if (isWrapper(value)) return direct;
  const model = modelOf(column, value, direct);
  if (model === undefined) return getTemporalExample(column) ? undefined : direct;
  if (types.isDate(value)) return types.isDate(model) ? direct : castInstant(column, value, direct);
  if (isWrapper(model)) return castUnwrapped(column, value, direct);
  if (typeof model === typeof value || (direct !== undefined && spells(model, value)))
    return direct;
  const converted = convert(value, model);
  return converted === undefined ? undefined : (column.cast(converted) ?? undefined);
}

/** Some value that an entity holds in this column. */
function modelOf(column: Column, value: unknown, direct: Value | undefined): unknown {
  return (
    loadAs(column, direct) ??
    loadAs(column, castPlain(column, value)) ??
    traitsOf(column).examples.at(0)?.held
  );
}

/** Whether the operand is a piece of text, which needs to be no value of the column, and keeps its spaces. */
export function searchesPlainText(column: Column, op: Comparison | 'in'): boolean {
  return (
    (op === 'contains' || op === 'endsWith') && (column.type === 'enum' || !column.transformed)
  );
}

/** The canonical form of what a column is compared with; `undefined` if there is none. */
export function castOperand(
  column: Column,
  op: Comparison | 'in',
  operand: unknown,
): Value | undefined {
  if (operand === null || operand === undefined) return undefined;
  // A prefix of an enum's value is not itself one of the values.
  if (op === 'startsWith' && column.type === 'enum') {
    return typeof operand === 'string' && !operand.includes('\0') ? operand : undefined;
  }
  if (searchesPlainText(column, op)) return casterFor('text')(operand);
  const value = normalizeTemporal(operand);
  if (!column.transformed) return column.castStored(value);
  return castForTemporalColumn(column, operand) ?? castTransformed(column, value);
}

/** A value of a rule or a request as an entity would hold it; `undefined` if it does not fit the column. */
export function heldOperand(column: Column, operand: unknown): unknown {
  if (column.type === 'opaque' || doubtAbout(column, 'eq')) return operand;
  const stored = castOperand(column, 'eq', operand);
  if (stored === undefined) return undefined;
  const held = loadAs(column, stored);
  // A transformer that works one way only must be given the value itself.
  return column.cast(held) === stored ? held : operand;
}

/** The key that an id inside `DeedId(…)` or `deed_…` has, where a value object prints itself so. */
function castPrinted(column: Column, id: string): Value | undefined {
  const example = traitsOf(column).examples.find(({ held }) => isWrapper(held));
  const [printed] = spellingsOf(example?.held);
  const parts = typeof printed === 'string' ? printed.split(String(example!.stored)) : [];
  if (parts.length !== 2 || !id.startsWith(parts[0]) || !id.endsWith(parts[1])) return undefined;
  const stored = readAsStored(column, id.slice(parts[0].length, id.length - parts[1].length));
  return spells(loadAs(column, stored), id) ? stored : undefined;
}

/** The key that an id in a permission or a route names; `undefined` if it names none. */
export function castId(column: Column, id: unknown): Value | undefined {
  if (!column.transformed) return castPlain(column, column.parse?.(id) ?? id);
  const printed = typeof id === 'string' ? castPrinted(column, id) : undefined;
  return printed ?? castOperand(column, 'eq', column.parse?.(id) ?? id);
}

/** Every key that a deny on this id may be meant for; `undefined` if there is no telling. */
export function keysMeantBy(column: Column, id: string): Value[] | undefined {
  if (id === '[object Object]') return undefined;
  const keys = [castId(column, id)];
  let isSpeltOneWay = !['opaque', 'binary', 'timestamp', 'date', 'time'].includes(column.type);
  if (column.transformed) {
    if (!traitsOf(column).stable) return undefined;
    const model = modelOf(column, id, keys[0]);
    isSpeltOneWay = model !== undefined && !isObject(model);
    if (isWrapper(model)) keys.push(readAsStored(column, id));
    else if (!spells(loadAs(column, keys[0]), id)) keys.push(castPlain(column, id));
  } else if (column.type === 'binary' && keys[0] !== undefined) {
    keys.push(column.castStored(Buffer.from(id)));
  }
  if (column.parse) keys.push(castOperand(column, 'eq', id));
  const found = keys.filter((key) => key !== undefined);
  return found.length > 0 || isSpeltOneWay ? found : undefined;
}
