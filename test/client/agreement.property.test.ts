import { afterAll, beforeAll, expect, it } from '@jest/globals';
import { Expose, Transform } from 'class-transformer';
import * as fc from 'fast-check';
import {
  field,
  FieldGroup,
  now,
  outer,
  permitted,
  Resource,
  Scope,
  ScopeThrough,
  sql,
} from 'nestjs-grant';
import type { Access } from 'nestjs-grant';
import { fromSnapshot } from 'nestjs-grant/client';
import {
  Column,
  DeleteDateColumn,
  Entity,
  JoinColumn,
  JoinTable,
  ManyToMany,
  ManyToOne,
  OneToMany,
  OneToOne,
  PrimaryColumn,
  type Relation,
} from 'typeorm';
import { startDataApp, type DataApp } from '../support/app.js';
import { dialect, timestampType } from '../support/database.js';
import { captureWarnings, outcomeOf } from '../support/rules.js';
import { caseless, Id, mapping, wrapping } from '../typeorm/odd-values.js';

const nullable = true;
captureWarnings();

const cents = mapping(
  (amount) => Math.round(amount * 100),
  (stored) => stored / 100,
);

class Place {
  @Column({ type: 'varchar', length: 20, nullable }) city: string;
}

@Entity()
@Resource()
@FieldGroup<Team>('brief', ['name', 'deletedAt'], { mask: ['name'], maskWith: () => 'ana' })
@FieldGroup<Team>('plain', ['name'])
class Team {
  @PrimaryColumn() id: number;
  @Column({ type: 'varchar', length: 20, nullable }) name: string;
  @Column({ type: 'int', nullable }) size: number;
  @DeleteDateColumn() deletedAt: Date;
}

@Entity()
class Zone {
  @PrimaryColumn(caseless as object) code: string;
}

@Entity()
@Resource()
@ScopeThrough('team')
@FieldGroup<Item>('masked', '*', {
  mask: ['name', 'size', 'words'],
  // Masks that could be values.
  maskWith: (_value, name) => ({ name: 'ana', size: null, words: ['ana'] })[name],
})
@FieldGroup<Item>('few', ['title', 'active', 'price', 'deletedAt'])
@FieldGroup<Item>('keys', ['teamId', 'parent', 'size'])
class Item {
  @PrimaryColumn() id: number;
  @Column({ type: 'int', nullable }) size: number;
  @Column({ type: 'bigint', nullable }) big: string;
  @Column({ type: 'decimal', precision: 12, scale: 2, nullable }) price: string;
  @Column({ type: 'double precision', nullable }) ratio: number;
  @Column({ type: 'varchar', length: 20, nullable }) name: string;
  @Column({ type: 'text', nullable }) title: string;
  @Column({ type: dialect === 'sqlite' ? 'nchar' : 'char', length: 5, nullable }) code: string;
  @Column({ type: 'simple-enum', enum: ['low', 'high'], nullable }) level: string;
  @Column({ type: 'uuid', nullable }) token: string;
  @Column({ type: Boolean, nullable }) active: boolean;
  @Column({ type: 'date', nullable }) day: string;
  @Column({ type: 'time', nullable }) opens: string;
  @Column({ type: timestampType, precision: 3, nullable }) at: Date;
  @Column({ type: dialect === 'postgres' ? 'bytea' : 'blob', nullable }) hash: Buffer;
  @Column({ type: 'int', nullable, transformer: cents }) amount: number;
  @Column({ type: 'int', nullable, transformer: { to: (n) => n, from: Number } }) count: number;
  @Column({ type: 'varchar', length: 20, nullable, transformer: wrapping(Id) }) tag: Id;
  @Column({ type: 'simple-array', nullable }) words: string[];
  @Column({ type: 'simple-json', nullable }) labels: unknown;
  @Column({ type: 'int', nullable }) @Expose({ name: 'renamed' }) rank: number;
  @Column({ type: 'int', nullable }) @Expose({ name: 'right' }) left: number;
  @Column({ type: 'int', nullable }) @Expose({ name: 'left' }) right: number;
  @Column({ type: 'int', nullable }) @Transform(({ value }) => value + 1) shifted: number;
  @Column(() => Place) place: Place;
  @Column({ ...caseless, nullable }) zoneCode: string;
  @ManyToOne(() => Zone) @JoinColumn({ name: 'zoneCode' }) zone: Zone;
  @Column({ type: 'int', nullable }) teamId: number;
  @ManyToOne(() => Team) team: Team;
  @ManyToOne(() => Item, (item) => item.children) parent: Relation<Item>;
  @OneToMany(() => Item, (item) => item.parent) children: Item[];
  @OneToOne(() => Item, (item) => item.previous) @JoinColumn() next: Relation<Item>;
  @OneToOne(() => Item, (item) => item.next) previous: Relation<Item>;
  @ManyToMany(() => Team) @JoinTable() guests: Team[];
  @DeleteDateColumn() deletedAt: Date;
}

const EQUALITY = ['eq', 'ne', 'in', 'notIn'];
const ORDER = [...EQUALITY, 'lt', 'lte', 'gt', 'gte'];
const TEXT = [...ORDER, 'startsWith', 'endsWith', 'contains'];
const TEXTS = ['ana', 'Ana', 'ana ', '', '😀', '\uffee', '5'];
const NUMBERS = [0, 1, 2];
// sql.js rounds what it reads.
const BIGS = dialect === 'sqlite' ? ['5', '-1'] : ['5', '9007199254740992', '9007199254740993'];

/** By column: the values that it holds, the operators that it takes, and more values to ask for. */
const COLUMNS: Record<string, [stored: unknown[], ops: string[], asked?: unknown[]]> = {
  size: [NUMBERS, ORDER, ['01']],
  big: [BIGS, ORDER, [9007199254740993n, 5]],
  price: [['-0.50', '0.10', '5.00'], ORDER, [5, '0.10000000000000000001']],
  ratio: [[-2.5, 0, 0.1], ORDER],
  name: [TEXTS, TEXT],
  title: [TEXTS, TEXT],
  code: [['a', 'ab'], ORDER, ['a ']],
  level: [['low', 'high'], EQUALITY],
  token: [
    ['0a1b2c3d-0000-4000-8000-00000000000a'],
    EQUALITY,
    ['0A1B2C3D-0000-4000-8000-00000000000A'],
  ],
  active: [[true, false], EQUALITY],
  day: [['2024-02-29', '2024-03-01', '2999-01-01'], ORDER, [new Date('2024-02-29T20:00:00Z')]],
  opens: [['09:00:00', '17:30:00'], ORDER, ['09:00']],
  at: [
    ['2024-03-01T00:00:00Z', '2024-03-01T00:00:00.001Z', '2037-01-01'].map(
      (text) => new Date(text),
    ),
    ORDER,
  ],
  hash: [[Buffer.from([0, 255]), Buffer.from([15])], EQUALITY],
  amount: [[0, 0.29, 5], ORDER, [29, 0.291]],
  count: [NUMBERS, ORDER],
  tag: [[new Id('a'), new Id('b')], EQUALITY],
  words: [[[], ['ana'], ['Ana', '', '5']], []],
  labels: [[[], ['ana', 5], [['ana'], null], { ana: 1 }, 'ana'], []],
  rank: [NUMBERS, ORDER],
  left: [NUMBERS, ORDER],
  right: [NUMBERS, ORDER],
  shifted: [NUMBERS, ORDER],
  zoneCode: [['HR', 'hr', 'it'], EQUALITY],
  teamId: [[0, 1, 2, 3], EQUALITY],
};
const ITEMS = 12;

function compared(values: unknown[], ops: string[]): fc.Arbitrary<unknown> {
  const value = fc.constantFrom(...values);
  const test = fc
    .tuple(fc.constantFrom(...ops), value, value)
    .map(([op, a, b]) => ({ [op]: ['in', 'notIn'].includes(op) ? [a, b] : a }));
  return fc.oneof(test, test, test, fc.constantFrom(null, { ne: null }));
}

const keyed = (key: string, value: fc.Arbitrary<unknown>) => value.map((one) => ({ [key]: one }));
const quantified = (key: string, where: fc.Arbitrary<object>) =>
  fc.constantFrom('some', 'none', 'every').chain((how) => keyed(key, keyed(how, where)));

const ofTeam = fc.oneof(
  keyed('name', compared(TEXTS, TEXT)),
  keyed('size', compared(NUMBERS, ORDER)),
  keyed('id', compared([0, 1, 2, 3], EQUALITY)),
  fc.constantFrom({}, { size: { gte: outer('size') } }),
) as fc.Arbitrary<object>;

const leaf = fc.oneof(
  ...Object.entries(COLUMNS).map(([name, [stored, ops, asked = []]]) =>
    keyed(
      name,
      ops.length > 0
        ? compared([...stored, ...asked], ops)
        : fc.constantFrom({ has: 'ana' }, { has: '' }, { hasSome: [5, 'Ana'] }, null),
    ),
  ),
  {
    weight: 4,
    arbitrary: fc.constantFrom({ name: 'ana' }, { size: null }, { words: { has: 'ana' } }),
  },
  keyed('place', keyed('city', compared(TEXTS, TEXT))),
  keyed('zone', keyed('code', compared(['HR', 'hr', 'it'], EQUALITY))),
  keyed('parent', keyed('id', compared([0, 1, 2, 3], EQUALITY))),
  keyed('id', compared([0, 1, 2, 3], EQUALITY)),
  fc.constantFrom<object>(
    { at: { gt: now() } },
    { day: { lte: now() } },
    { name: { lt: field('title') } },
    { price: { gte: field('size') } },
    { size: field('team.size') },
    { title: field('parent.title') },
    { previous: null },
    { parent: null },
  ),
) as fc.Arbitrary<object>;

function condition(depth: number): fc.Arbitrary<object> {
  if (depth === 0) return leaf;
  const inner = condition(depth - 1);
  return fc.oneof(
    { weight: 4, arbitrary: inner },
    keyed('NOT', inner),
    keyed('AND', fc.tuple(inner, inner)),
    keyed('OR', fc.tuple(inner, inner)),
    fc.constantFrom('parent', 'previous').chain((name) => keyed(name, inner)),
    quantified('children', inner),
    keyed('team', ofTeam),
    quantified('guests', ofTeam),
  );
}

const scope = fc.oneof(
  { weight: 15, arbitrary: condition(2) },
  condition(1).map((other) => ({ OR: [other, sql`${field('id')} > 5`] })),
);

const PERMISSIONS = [
  ...['', ':masked', ':few', ':keys'].flatMap((group) => [
    `item:*:read:a${group}`,
    `item:*:read:always${group}`,
  ]),
  ...['item:*:read:b', '!item:*:read:c', '!item:*:read:b:few', 'item:*:update:b:few'],
  ...['!item:*:update:c', 'item:*:delete:in_team', 'item:*:delete:not_in_team', '!item:*:delete:b'],
  ...['item:3:read:', '!item:3:read:', '!item:4:*:', '!item:5:update:', '!item:6:read::few'],
  ...['team:*:read:always', 'team:*:read:always:brief', 'team:*:read:always:plain', 'team:1:read:'],
  ...['team:0:*:', '!team:1:update:', '!team:2:read:', '!team:3:delete:'],
];

Reflect.decorate(
  [
    Scope('in_team', { team: permitted('read') }),
    Scope('not_in_team', { NOT: { team: permitted('read') } }),
  ],
  Item,
);

const actor = fc.record({
  scopes: fc.record({ a: scope, b: scope, c: scope, u: scope, d: scope }),
  permissions: fc
    .tuple(
      fc.constantFrom('always', 'always:masked', 'always:masked', 'always:keys', 'a', 'a:masked'),
      fc.subarray(PERMISSIONS, { maxLength: 8 }),
    )
    .map(([read, more]) => [`item:*:read:${read}`, 'item:*:update:u', 'item:*:delete:d', ...more]),
  ceiling: fc.constantFrom(undefined, undefined, undefined, [
    '*:*:*:',
    '!item:7:*:',
    '!item:8:update:',
  ]),
});

let app: DataApp;

beforeAll(async () => {
  app = await startDataApp([Item, Team, Zone], {
    permissionResolver: { resolve: (who) => who.permissions, ceiling: (who) => who.ceiling },
    scopeResolver: { resolve: (name, { actor: who }) => who.scopes[name] },
  });
  const values = Object.entries({ ...COLUMNS, city: [TEXTS] }).map(([name, [stored]]) => [
    name,
    fc.option(fc.constantFrom(...stored), { freq: 5 }),
  ]);
  const rows = await fc.sample(fc.record(Object.fromEntries(values)), {
    seed: 2,
    numRuns: ITEMS,
    unbiased: true,
  });
  const deletedAt = (isDeleted: boolean) => (isDeleted ? new Date(1e12) : null) as Date;
  await app.system(async () => {
    await app.repo(Zone).insert([{ code: 'HR' }, { code: 'it' }]);
    for (const id of [0, 1, 2, 3])
      await app
        .repo(Team)
        .insert({ id, name: TEXTS[id], size: id % 3, deletedAt: deletedAt(id === 3) });
    for (const [id, { city, ...row }] of rows.entries()) {
      const parent = id % 6 === 0 ? undefined : { id: (id - 1) >> 1 };
      const next = id % 3 === 0 ? undefined : { id: id - 1 };
      const item = {
        ...row,
        id,
        place: { city },
        parent,
        next,
        deletedAt: deletedAt(id % 7 === 2),
      };
      await app.repo(Item).insert(item as Item);
      const links = app.dataSource.createQueryBuilder().relation(Item, 'guests').of({ id });
      await links.add(
        [0, 1, 2, 3].filter((team) => (id >> team) % 2).map((team) => ({ id: team })),
      );
    }
  });
});
afterAll(() => app.close());

const relations = {
  team: true,
  zone: true,
  parent: true,
  previous: true,
  children: true,
  guests: true,
};

/** The ways in which rows reach a browser. */
const LOADS: Record<string, (access: Access) => Promise<unknown>> = {
  'with no relations': () => app.repo(Item).find({ withDeleted: true }),
  'with relations': () => app.repo(Item).find({ relations }),
  'through class-transformer': async (access) =>
    access.serialize(await app.repo(Item).find({ relations, withDeleted: true })),
  'with join conditions': () =>
    app
      .repo(Item)
      .createQueryBuilder('item')
      .leftJoinAndSelect('item.children', 'child', 'child.id > 4')
      .leftJoinAndSelect('item.parent', 'parent', 'parent.id > 1')
      .leftJoinAndSelect('item.previous', 'previous', 'previous.id > 5')
      .leftJoinAndSelect('item.team', 'team', 'team.id > 0')
      .getMany(),
  'as the system, and redacted': async (access) =>
    access.serialize(await app.system(() => app.repo(Item).find({ relations, withDeleted: true }))),
};

it('the client never contradicts the database on rows that went through JSON', async () => {
  const tally = { true: 0, false: 0, undefined: 0, fields: 0 };
  const property = fc.asyncProperty(actor, fc.constantFrom(...Object.keys(LOADS)), (who, load) =>
    app.as(who, async () => {
      const access = app.grant.current();
      const client = fromSnapshot(JSON.stringify(await access.snapshot([Item])));
      const rows: { id: number }[] = JSON.parse(JSON.stringify(await LOADS[load](access)));
      const loaded = await app.repo(Item).find({ relations: { zone: true }, withDeleted: true });
      for (const action of ['read', 'update', 'delete']) {
        expect(client.can(action, 'item')).toBe(access.can(action, Item));
        expect(client.fields(action, 'item')).toEqual(access.fields(action, Item));
        const found = await app.grant.whereCan(action, Item, () =>
          app.repo(Item).find({ select: { id: true }, withDeleted: true }),
        );
        for (const row of rows) {
          const answer = client.can(action, 'item', row);
          tally[`${answer}`]++;
          if (answer === undefined) continue;
          const entity = loaded.find(({ id }) => id === row.id);
          // whereCan gives readable rows only.
          const truth = entity
            ? found.some(({ id }) => id === row.id)
            : await access.check(action, Object.assign(new Item(), { id: row.id }));
          expect({ action, row, answer }).toEqual({ action, row, answer: truth });

          const fields = client.fields(action, 'item', row);
          const expected = fields && entity && outcomeOf(() => access.fields(action, entity));
          if (typeof expected !== 'object') continue;
          tally.fields++;
          expect({ action, row, fields }).toEqual({ action, row, fields: expected });
        }
      }
    }),
  );
  await fc.assert(property, {
    seed: 7,
    numRuns: 150,
    endOnFailure: true,
    includeErrorInReport: true,
  });
  // A client that never answers would not contradict anything either.
  expect(Math.min(tally.true, tally.false, tally.fields)).toBeGreaterThan(300);
  expect(tally.true + tally.false).toBeGreaterThan(tally.undefined / 2);
}, 180_000);
