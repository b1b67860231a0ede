import { randomBytes } from 'node:crypto';
import type { ColumnOptions, ValueTransformer } from 'typeorm';
import { dialect, timestampType } from '../support/database.js';

/** A value object that shows nothing of itself. */
export class Id {
  readonly #value: unknown;
  constructor(value: unknown) {
    this.#value = value;
  }
  unwrap() {
    return this.#value;
  }
}

class PrintedId extends Id {
  override toString() {
    return `deed_${this.unwrap()}`;
  }
}

/** In the manner of a date library. */
export class Day extends Id {
  override valueOf() {
    return Number(this.unwrap());
  }
  unix() {
    return this.valueOf() / 1000;
  }
}

export function wrapping(type: typeof Id): ValueTransformer {
  return {
    to: (id?: Id) => id && id.unwrap(),
    from: (value) => (value === null ? null : new type(value)),
  };
}

export const salted: ValueTransformer = {
  to: (text) => text && `${randomBytes(4).toString('hex')}${text}`,
  from: (text) => text && text.slice(8),
};

/** Text whose `=` ignores letter case. */
export const caseless: ColumnOptions = {
  postgres: { type: 'citext' },
  mysql: { type: 'varchar', length: 20 },
  sqlite: { type: 'varchar', length: 20, collation: 'NOCASE' },
}[dialect] as ColumnOptions;

const text: ColumnOptions = { type: 'varchar', length: 40 };
const bytes: ColumnOptions = {
  postgres: { type: 'bytea' },
  mysql: { type: 'varbinary', length: 16 },
  sqlite: { type: 'blob' },
}[dialect] as ColumnOptions;
export const mapping = (
  to: (value: any) => unknown,
  from: (value: any) => unknown,
): ValueTransformer => ({
  to: (value) => (value === null || value === undefined ? value : to(value)),
  from: (value) => (value === null ? null : from(value)),
});
const [A, B] = ['ab1b2c3d-0000-4000-8000-00000000000a', 'fFfFfffF-0000-4000-8000-00000000000B'];

/** A key column and its rows: for each, the key as an entity holds it, then the ids that name it. */
export interface KeyKind {
  column: ColumnOptions;
  rows: [key: unknown, ...ids: string[]][];
}

export const keyKinds: Record<string, KeyKind> = {
  wrapped: {
    column: { ...text, transformer: wrapping(Id) },
    rows: [
      [new Id('a'), 'a'],
      [new Id('b'), 'b'],
    ],
  },
  careless: {
    column: {
      ...text,
      transformer: mapping(
        (id) => String(id.value),
        (value) => ({ value }),
      ),
    },
    rows: [
      [{ value: 'a' }, 'a'],
      [{ value: 'undefined' }, 'undefined'],
    ],
  },
  numbered: {
    column: { type: 'int', transformer: wrapping(PrintedId) },
    rows: [
      [new PrintedId(1), '1', 'deed_1'],
      [new PrintedId(2), '2'],
    ],
  },
  shifted: {
    column: {
      type: 'int',
      transformer: mapping(
        (n) => n + 10,
        (n) => n - 10,
      ),
    },
    rows: [
      [1, '1', '01'],
      [100, '100'],
    ],
  },
  prefixed: {
    column: {
      type: 'int',
      transformer: mapping(
        (id) => Number(id.slice(4)),
        (n) => `usr_${n}`,
      ),
    },
    rows: [
      ['usr_1', 'usr_1'],
      ['usr_2', 'usr_2'],
    ],
  },
  packed: {
    column: {
      ...bytes,
      transformer: mapping(
        (id) => Buffer.from(id, 'base64url'),
        (value) => Buffer.from(value).toString('base64url'),
      ),
    },
    rows: [
      ['AQID', 'AQID'],
      ['BAUG', 'BAUG'],
    ],
  },
  bytes: {
    column: bytes,
    rows: [
      [Buffer.from([1, 171]), '01ab', '0x01AB'],
      [Buffer.from([2]), '02'],
    ],
  },
  uuid: {
    column: { type: 'uuid' },
    rows: [
      [A.toUpperCase(), A, A.toUpperCase()],
      [B, B.toLowerCase()],
    ],
  },
  caseless: {
    column: caseless,
    rows: [
      ['HR', 'HR'],
      ['it', 'it'],
    ],
  },
  instant: {
    column: { type: timestampType, precision: 3, transformer: wrapping(Day) },
    rows: [
      [new Day(new Date(1e12)), '2001-09-09T01:46:40Z'],
      [new Day(new Date(1e12 + 1)), '2001-09-09T01:46:40.001Z'],
    ],
  },
  ...({
    postgres: {
      inet: {
        column: { type: 'inet' },
        rows: [
          ['2001:db8::1', '2001:db8::1', '2001:DB8:0::1/128'],
          ['10.0.0.0/8', '10.0.0.0/8'],
        ],
      },
      mac: {
        column: { type: 'macaddr' },
        rows: [
          ['08:00:2b:01:02:03', '08-00-2B-01-02-03'],
          ['08:00:2b:01:02:04', '08:00:2b:01:02:04'],
        ],
      },
      jsonb: {
        column: { type: 'jsonb' },
        rows: [
          [{ aa: 1, b: ['x'] }, '{"aa":1,"b":["x"]}', '{"b": ["x"], "aa": 1.0}'],
          ['two', 'two', '"two"'],
        ],
      },
      range: {
        column: { type: 'int4range' },
        rows: [
          ['[1,3)', '[1,3)'],
          ['[3,5)', '[3,5)'],
        ],
      },
    },
    mysql: {
      year: {
        column: { type: 'year' },
        rows: [
          [2024, '2024'],
          [2025, '2025'],
        ],
      },
    },
    sqlite: {
      json: {
        column: { type: 'simple-json' },
        rows: [
          [{ a: 1 }, '{"a": 1}'],
          [{ a: 2 }, '{"a":2}'],
        ],
      },
    },
  }[dialect] as Record<string, KeyKind>),
};
