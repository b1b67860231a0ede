import { describe, expect, it } from '@jest/globals';
import { actor, createGrant, now, type Condition } from 'nestjs-grant';
import { Column, Entity, PrimaryColumn, type ColumnOptions } from 'typeorm';
import { readable } from '../support/rules.js';

const UUID = '0b9c2f6e-5d1a-4c3b-9e7f-a1b2c3d4e5f6';
const cents = {
  to: (value: number) => Math.round(value * 100),
  from: (value: number) => value / 100,
};

async function allows(column: ColumnOptions, scope: Condition, stored: unknown, given?: unknown) {
  @Entity()
  @readable(scope)
  class Row {
    @PrimaryColumn('int') id: number;
    @Column(column) value: unknown;
  }
  const access = await (await createGrant({ entities: [Row] })).for({ given });
  return access.can('read', Object.assign(new Row(), { id: 1, value: stored }));
}

/** An unknown comparison allows neither as it is nor negated. */
async function compare(column: ColumnOptions, stored: unknown, given: unknown, op = 'eq') {
  const scope = { value: { [op]: actor('given') } };
  if (await allows(column, scope, stored, given)) return true;
  return (await allows(column, { NOT: scope }, stored, given)) ? false : 'unknown';
}

describe('a value is cast by the type of its column', () => {
  it.each<[string, unknown, unknown, boolean | 'unknown']>([
    ['int', 42, '42', true],
    ['int', 5, '05', true],
    ['int', 5, '+5', true],
    ['int', 0, '-0', true],
    ['int', 42, 42n, true],
    ['int', 42, 43, false],
    ['int', 42, '42abc', 'unknown'],
    ['int', 42, ' 42', 'unknown'],
    ['int', 42, '42.0', 'unknown'],
    ['int', 100, '1e2', 'unknown'],
    ['int', 0, '', 'unknown'],
    ['int', 1, true, 'unknown'],
    ['int', 1, [1], 'unknown'],
    ['int', 1, NaN, 'unknown'],
    ['bigint', '9007199254740993', '9007199254740993', true],
    ['bigint', '9007199254740993', 9007199254740993n, true],
    ['bigint', '9007199254740993', '9007199254740992', false],
    ['bigint', '9007199254740992', 9007199254740992, 'unknown'],
    ['bigint', '1', '9'.repeat(30), 'unknown'],
    ['decimal', '10.50', 10.5, true],
    ['decimal', '0.10000000000000000001', '0.1', false],
    ['decimal', '1', 'one', 'unknown'],
    ['float', 1.5, '1.5', true],
    ['float', 1.5, Infinity, 'unknown'],
    ['text', '42', 42, true],
    ['text', '9007199254740992', 9007199254740992, 'unknown'],
    ['text', 'a', 'a\0', 'unknown'],
    ['text', '[object Object]', {}, 'unknown'],
    ['boolean', true, 1, true],
    ['boolean', false, 'false', true],
    ['boolean', true, 'yes', 'unknown'],
    ['uuid', UUID, UUID.toUpperCase(), true],
    ['uuid', UUID, 'not-a-uuid', 'unknown'],
    ['timestamptz', new Date('2024-03-01T10:00:00Z'), '2024-03-01T15:30:00+05:30', true],
    ['timestamptz', new Date('2024-03-01T00:00:00Z'), '2024-02-30', 'unknown'],
    ['timestamptz', new Date(0), new Date(NaN), 'unknown'],
    ['date', '2024-03-01', new Date(2024, 2, 1, 0, 5), true],
    ['date', '2024-03-01', '2024-03-02', false],
    ['time', '09:30:00', '09:30', true],
  ])('%s: %p against %p is %p', async (type, stored, given, expected) => {
    expect(await compare({ type } as ColumnOptions, stored, given)).toBe(expected);
  });

  it('orders numbers as numbers, however they are spelt', async () => {
    expect(await compare({ type: 'decimal' }, '9.5', '10', 'lt')).toBe(true);
    expect(await compare({ type: 'decimal' }, '-0.5', '-0.25', 'gt')).toBe(false);
    expect(await compare({ type: 'bigint' }, '9007199254740993', '9007199254740992', 'gt')).toBe(
      true,
    );
  });

  it('knows the members of an enum', async () => {
    const column: ColumnOptions = { type: 'enum', enum: ['draft', 'live'] };
    expect(await compare(column, 'draft', 'draft')).toBe(true);
    expect(await compare(column, 'draft', 'gone')).toBe('unknown');
    await expect(allows(column, { value: 'drafd' }, 'draft')).rejects.toThrow(
      'Did you mean "draft"?',
    );
  });

  it('applies the transformer to both sides', async () => {
    expect(await compare({ type: 'int', transformer: cents }, 1.5, 1.501)).toBe(true);
    expect(await compare({ type: 'int', transformer: cents }, 1.5, 150)).toBe(false);
  });

  it('compares a timestamp with now()', async () => {
    const past = { value: { lt: now() } };
    expect(await allows({ type: 'timestamptz' }, past, new Date('2001-01-01'))).toBe(true);
    expect(await allows({ type: 'timestamptz' }, past, new Date('2901-01-01'))).toBe(false);
  });

  it('can only test a JSON column for NULL', async () => {
    expect(await allows({ type: 'json' }, { value: null }, null)).toBe(true);
    expect(await allows({ type: 'json' }, { value: null }, { a: 1 })).toBe(false);
    await expect(allows({ type: 'json' }, { value: 1 }, 1)).rejects.toThrow(
      'only be tested for null',
    );
  });
});
