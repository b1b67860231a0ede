import { isIP, SocketAddress } from 'node:net';
import { isObject } from '../support/objects.js';

/** A type that is compared as text where it is a key, though the database holds it otherwise. */
export interface KeyFormat {
  /** The text that the database prints for a value as it is sent; `undefined` if it has none. */
  print(text: string): string | undefined;
  /** Between what an entity holds and what is sent, where the entity does not hold text. */
  readonly codec?: { encode(value: unknown): string | undefined; decode(text: string): unknown };
  /** The PostgreSQL type that all printed text can be cast to, so that an index can find it. */
  readonly native?: string;
}

function printAddress(text: string, alwaysMasked: boolean): string | undefined {
  const [, address = '', mask] = /^([^/%]+)(?:\/(\d{1,3}))?$/.exec(text) ?? [];
  const version = isIP(address);
  const width = version === 4 ? 32 : 128;
  const bits = Number(mask ?? width);
  if (version === 0 || bits > width) return undefined;
  const host = new SocketAddress({ address, family: version === 4 ? 'ipv4' : 'ipv6' }).address;
  return bits === width && !alwaysMasked ? host : `${host}/${bits}`;
}

function printHardwareAddress(text: string, bytes: number): string | undefined {
  const digits = text.replace(/[:.-]/g, '').toLowerCase();
  const isValid = digits.length === 2 * bytes && /^[0-9a-f]+$/.test(digits);
  return isValid ? digits.match(/../g)!.join(':') : undefined;
}

/** As `jsonb` prints: shorter keys first, and a space after each comma and colon. */
function jsonbText(value: unknown): string {
  if (Array.isArray(value)) return `[${value.map(jsonbText).join(', ')}]`;
  if (!isObject(value)) return JSON.stringify(value);
  const pairs = Object.keys(value)
    .map((key) => Buffer.from(key))
    .sort((a, b) => a.length - b.length || a.compare(b))
    .map((key) => `${JSON.stringify(String(key))}: ${jsonbText(value[String(key)])}`);
  return `{${pairs.join(', ')}}`;
}

function json(print: (value: unknown) => string, native?: string): KeyFormat {
  return {
    native,
    codec: { encode: (value) => JSON.stringify(value), decode: (text) => JSON.parse(text) },
    print(text) {
      try {
        const printed = print(JSON.parse(text));
        // PostgreSQL refuses these escapes.
        return /\\u(0000|d[89a-f])/.test(printed) ? undefined : printed;
      } catch {
        return undefined;
      }
    },
  };
}

const VERBATIM: KeyFormat = { print: (text) => text };
const ADDRESS: KeyFormat = { print: (text) => printAddress(text, false), native: 'inet' };
const PLAIN_JSON = json((value) => JSON.stringify(value));

/** By the name of the column's type. */
export const KEY_FORMATS: ReadonlyMap<string, KeyFormat> = new Map([
  ['inet', ADDRESS],
  ['inet4', ADDRESS],
  ['inet6', ADDRESS],
  ['cidr', { print: (text) => printAddress(text, true), native: 'inet' }],
  ['macaddr', { print: (text) => printHardwareAddress(text, 6), native: 'macaddr' }],
  ['macaddr8', { print: (text) => printHardwareAddress(text, 8), native: 'macaddr8' }],
  ['jsonb', json(jsonbText, 'jsonb')],
  ['json', PLAIN_JSON],
  ['simple-json', PLAIN_JSON],
  [
    'simple-array',
    {
      ...VERBATIM,
      codec: {
        encode: (value) => (Array.isArray(value) ? value.join(',') : undefined),
        decode: (text) => (text === '' ? [] : text.split(',')),
      },
    },
  ],
  ...'ltree money varbit bit_varying timetz time_with_time_zone int4range int8range numrange daterange'
    .split(' ')
    .map((name): [string, KeyFormat] => [name, VERBATIM]),
]);
