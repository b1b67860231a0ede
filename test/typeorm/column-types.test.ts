import { afterAll, beforeAll, expect, it } from '@jest/globals';
import { actor, FieldGroup, Rbac } from 'nestjs-grant';
import { Column, Entity, PrimaryColumn, type ColumnOptions } from 'typeorm';
import { startDataApp, type DataApp } from '../support/app.js';
import { dialect, timestampType } from '../support/database.js';

/** A column, a value for it, and whether `where` can ask for that value. */
type Sample = [ColumnOptions, unknown, boolean?];

const samples: Record<string, Sample> = {
  json: [{ type: 'json' }, { a: [1, 'é'] }],
  jsonText: [{ type: 'json' }, '12'],
  simpleJson: [{ type: 'simple-json' }, { b: null }],
  list: [{ type: 'simple-array' }, ['a', 'b']],
  level: [{ type: 'simple-enum', enum: ['low', 'high'] }, 'high', true],
  rank: [{ type: 'simple-enum', enum: [5, 1] }, 1],
  flag: [{ type: Boolean }, false, true],
  day: [{ type: 'date' }, '2024-02-29', true],
  clock: [{ type: 'time' }, '10:11:12', true],
  at: [{ type: timestampType, precision: 3 }, new Date('2024-02-29T20:00:00.123Z'), true],
  big: [{ type: 'bigint' }, '9007199254740993', true],
  price: [{ type: 'decimal', precision: 10, scale: 2 }, '1.50', true],
  ratio: [{ type: 'float' }, 0.1],
  token: [{ type: 'uuid' }, '0a1b2c3d-0000-4000-8000-00000000000a', true],
  bytes: [{ type: dialect === 'postgres' ? 'bytea' : 'blob' }, Buffer.from([0, 255]), true],
  ...({
    sqlite: {},
    postgres: {
      doc: [{ type: 'jsonb' }, { c: 1 }],
      numbers: [{ type: 'int', array: true }, [1, 2]],
      levels: [{ type: 'enum', enum: ['low', 'high'], array: true }, ['low']],
      zoned: [{ type: 'timestamptz' }, new Date(1e12), true],
      span: [{ type: 'interval' }, '1 day'],
      spot: [{ type: 'point' }, '(1,2)'],
      code: [{ type: 'char', length: 4 }, 'ab', true],
    },
    mysql: {
      options: [{ type: 'set', enum: ['a', 'b'] }, ['a', 'b']],
      bits: [{ type: 'bit', width: 1 }, Buffer.from([1])],
      year: [{ type: 'year' }, 2024, true],
      stamp: [{ type: 'timestamp' }, new Date(1e12), true],
      huge: [{ type: 'bigint', unsigned: true }, '18446744073709551615', true],
      spot: [{ type: 'point' }, 'POINT(1 2)'],
    },
  }[dialect] as Record<string, Sample>),
};
const names = Object.keys(samples);

@Entity()
@FieldGroup('masked', '*', { mask: names, maskWith: (value) => ({ of: value }) })
@Rbac({
  roles: {
    owner: [
      { actions: ['read'], scope: { id: actor('id') } },
      { actions: ['read'], fields: ['id'] },
    ],
    masked: { actions: ['read'], fieldGroup: 'masked' },
  },
})
class Specimen {
  @PrimaryColumn() id: number;
}
for (const name of names) Column({ ...samples[name][0], nullable: true })(Specimen.prototype, name);

let app: DataApp;
let stored: Record<string, any>;
const specimens = () => app.repo<Record<string, any>>(Specimen);
const owner = { id: 1, roles: ['owner'] };

beforeAll(async () => {
  app = await startDataApp([Specimen]);
  const values = Object.fromEntries(names.map((name) => [name, samples[name][1]]));
  await app.system(() => specimens().insert([1, 2].map((id) => ({ id, ...values }))));
  stored = await app.system(() => specimens().findOneByOrFail({ id: 1 }));
});
afterAll(() => app.close());

it('a column that is visible on some rows keeps its type there', async () => {
  expect(await app.as(owner, () => specimens().find({ order: { id: 'ASC' } }))).toEqual([
    stored,
    { id: 2 },
  ]);
});

it('it keeps its type when the query groups by the key', async () => {
  // PostgreSQL cannot group by a point.
  const selected = ['id', ...names].filter((name) => name !== 'spot').map((name) => `s.${name}`);
  const grouped = specimens()
    .createQueryBuilder('s')
    .select(selected)
    .groupBy('s.id')
    .orderBy('s.id');
  expect(await app.as(owner, () => grouped.getMany())).toEqual([
    { ...stored, spot: undefined },
    { id: 2 },
  ]);
});

it('it keeps its type in a raw select', async () => {
  // Only an entity gets its BIT columns repaired.
  const selected = names.filter((name) => name !== 'bits').map((name) => `s.${name}`);
  const raw = () =>
    specimens().createQueryBuilder('s').select(selected).where('s.id = 1').getRawOne();
  expect(await app.as(owner, raw)).toEqual(await app.system(raw));
});

it('a mask is made from the value as the entity would hold it', async () => {
  expect(await app.as({ roles: ['masked'] }, () => specimens().findOneBy({ id: 1 }))).toEqual({
    id: 1,
    ...Object.fromEntries(names.map((name) => [name, { of: stored[name] }])),
  });
});

it.each(names.filter((name) => samples[name][2]))(
  'a filter on %s finds the visible row',
  async (name) => {
    const count = () => specimens().countBy({ [name]: samples[name][1] });
    expect(await app.as(owner, count)).toBe((await app.system(count)) / 2);
  },
);
