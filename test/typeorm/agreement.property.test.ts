import { afterAll, beforeAll, expect, it } from '@jest/globals';
import * as fc from 'fast-check';
import { actor, field, outer, permitted, Resource, Scope, sql } from 'nestjs-grant';
import { definePredicate } from 'nestjs-grant/analysis';
import {
  Column,
  DeleteDateColumn,
  Entity,
  Index,
  JoinColumn,
  JoinTable,
  ManyToMany,
  ManyToOne,
  OneToMany,
  PrimaryColumn,
  type Relation,
} from 'typeorm';
import { startDataApp, type DataApp } from '../support/app.js';
import { dialect, timestampType } from '../support/database.js';
import { capped, captureWarnings } from '../support/rules.js';
import { caseless, Day, Id, mapping, salted, wrapping } from './odd-values.js';

const nullable = true;
captureWarnings();

const addressKey = dialect === 'postgres' ? { type: 'inet' } : { type: 'varchar', length: 40 };

const arrayOf = (type: string): object =>
  dialect === 'postgres' ? { type, array: true } : { type: 'simple-json' };

@Entity()
class Zone {
  @PrimaryColumn(caseless as object) code: string;
}

@Entity()
class Host {
  @PrimaryColumn({ ...addressKey, transformer: wrapping(Id) } as object) address: Id;
}

@Entity()
@Resource()
class Item {
  @PrimaryColumn() id: number;
  @Column({ type: 'int', nullable }) size: number;
  @Column({ type: 'bigint', nullable }) big: string;
  @Column({ type: 'decimal', precision: 12, scale: 2, nullable }) price: string;
  @Column({ type: 'double precision', nullable }) ratio: number;
  @Column({ type: dialect === 'postgres' ? 'real' : 'float', nullable }) weight: number;
  @Column({ type: 'varchar', length: 40, nullable }) @Index('by_name') name: string;
  @Column({ type: 'text', nullable }) title: string;
  @Column({ type: 'simple-enum', enum: ['low', 'high', 'Mid'], nullable }) level: string;
  @Column({ type: 'uuid', nullable }) token: string;
  @Column({ type: Boolean, nullable }) active: boolean;
  @Column({ type: 'date', nullable }) day: string;
  @Column({ type: timestampType, precision: 3, nullable }) at: Date;
  @Column({ type: dialect === 'postgres' ? 'timestamptz' : 'datetime', precision: 3, nullable })
  until: Date;
  @Column({
    type: 'int',
    nullable,
    transformer: mapping(
      (n) => n * 100 + 1,
      (n) => (n - 1) / 100,
    ),
  })
  cents: number;
  @Column({ type: 'varchar', length: 40, nullable, transformer: wrapping(Id) }) tag: Id;
  @Column({ type: timestampType, precision: 3, nullable, transformer: wrapping(Day) }) due: Day;
  @Column({ type: 'text', nullable, transformer: salted }) secret: string;
  @Column({ type: 'simple-array', nullable }) words: string[];
  @Column({ type: 'simple-json', nullable }) labels: unknown;
  @Column({
    type: dialect === 'sqlite' ? 'simple-json' : dialect === 'mysql' ? 'json' : 'jsonb',
    nullable,
  })
  marks: unknown;
  @Column({ ...arrayOf('int'), nullable }) counts: number[];
  @Column({ ...arrayOf('varchar'), nullable }) names: string[];
  @Column({ ...caseless, nullable }) zoneCode: string;
  @ManyToOne(() => Zone) @JoinColumn({ name: 'zoneCode' }) zone: Zone;
  @ManyToOne(() => Host) host: Host;
  @ManyToOne(() => Item, (item) => item.children) parent: Relation<Item>;
  @OneToMany(() => Item, (item) => item.parent) children: Item[];
  @ManyToMany(() => Item, (item) => item.citedBy) @JoinTable() cites: Item[];
  @ManyToMany(() => Item, (item) => item.cites) citedBy: Item[];
  @DeleteDateColumn() deletedAt: Date;
}

@Entity()
@Scope<Note>('on', { item: permitted('read') })
@Scope<Note>('some', { links: { some: permitted('read') } })
@Scope<Note>('none', { links: { none: permitted('read') } })
@Scope<Note>('every', { links: { every: permitted('read') } })
class Note {
  @PrimaryColumn() id: number;
  @ManyToOne(() => Item) item: Item;
  @ManyToMany(() => Item) @JoinTable() links: Item[];
}

/** The values of one type. `rank` orders them for the reference; `invalid` ones cannot be cast. */
interface Kind {
  stored: unknown[];
  asked?: unknown[];
  invalid: unknown[];
  rank(value: any): number | bigint | string;
  ordered?: boolean;
  /** A stored value as the entity holds it. */
  held?(value: any): unknown;
  /** For the key of a relation: its property on the other side. */
  key?: string;
  /** The database cannot compare it at all. */
  unknown?: boolean;
}

const UUIDS = ['0a1b2c3d-0000-4000-8000-00000000000a', 'ffffffff-0000-4000-8000-00000000000b'];
const hex = (value: unknown) => Buffer.from(String(value)).toString('hex');
const integer: Kind = {
  stored: [-1, 0, 5, 42],
  asked: ['05', '+42', 5n, 2 ** 40, '-9223372036854775808'],
  invalid: ['5x', 1.5, '', ' 5', true, '9223372036854775808', NaN],
  rank: BigInt,
  ordered: true,
};
const float: Kind = {
  stored: [-2.5, 0, 0.1, 5],
  asked: ['0.1', '5', 1e30, 0.10000001],
  invalid: ['x', Infinity, ''],
  rank: Number,
  ordered: true,
};
const text: Kind = {
  stored: ['ana', 'Ana', 'ana ', 'aná', '', '😀', '😁', '\uffee', 'a%', 'a_\\', "o'?:id", '5'],
  asked: ['a', 'ANA', 5, '%', 'x'.repeat(300), '$1'],
  invalid: ['a\0', '\ud83d', true],
  rank: hex,
  ordered: true,
};
const instant: Kind = {
  stored: ['2024-03-01T00:00:00Z', '2024-02-29T18:30:00Z', '2024-03-01T00:00:00.001Z'].map(
    (value) => new Date(value),
  ),
  asked: ['2024-03-01T05:30:00+05:30', '2024-03-01T00:00:00', new Date('9999-12-31T23:00:00Z')],
  invalid: ['soon', '2024-02-30', new Date(NaN), new Date(8e15)],
  rank: (value) => new Date(value).getTime(),
  ordered: true,
};
const kinds: Record<string, Kind> = {
  size: integer,
  big: {
    ...integer,
    // sql.js rounds what it reads, so only the values that are asked for are that large there.
    stored: dialect === 'sqlite' ? ['5', '-1'] : ['5', '9007199254740992', '9007199254740993'],
    asked: [9007199254740993n, '9007199254740992', '9223372036854775807', 5],
  },
  price: {
    stored: ['-0.50', '0.10', '5.00', '1234567890.12'],
    asked: [0.1, '5', '.1', '0.10000000000000000001', '4.99999999999999999999'],
    invalid: ['1,5', '', NaN],
    rank(value) {
      const [whole, fraction = ''] = String(value).split('.');
      return BigInt(whole + fraction.padEnd(20, '0'));
    },
    ordered: true,
  },
  ratio: float,
  weight: float,
  name: text,
  title: text,
  level: { stored: ['low', 'high', 'Mid'], invalid: ['LOW', 'none', 1], rank: hex },
  token: {
    stored: UUIDS,
    asked: UUIDS.map((value) => value.toUpperCase()),
    invalid: ['0a1b', 7],
    rank: (value) => value.toLowerCase(),
  },
  active: {
    stored: [true, false],
    asked: [1, 'false'],
    invalid: ['yes', 2],
    rank: (value) => Number(value === true || value === 1),
  },
  day: {
    stored: ['2024-02-29', '2024-03-01'],
    asked: [new Date('2024-02-29T20:00:00Z'), '9999-12-31'],
    invalid: ['2023-02-29', 'today'],
    rank: (value) => (typeof value === 'string' ? value : value.toLocaleDateString('sv')),
    ordered: true,
  },
  at: instant,
  until: instant,
  cents: {
    stored: [-1, 0, 5],
    asked: ['5', '05', 4n],
    invalid: ['x', ''],
    rank: Number,
    ordered: true,
  },
  tag: {
    stored: ['a', 'A', '5'],
    asked: [new Id('a'), 5],
    invalid: [true],
    rank: (value) => String(value instanceof Id ? value.unwrap() : value),
    held: (value) => new Id(value),
  },
  due: { ...instant, held: (value) => new Day(value) },
  secret: { stored: ['a', 'b'], invalid: [], rank: String, unknown: true },
  zone: { stored: ['HR', 'it'], asked: ['hr', 'IT'], invalid: [true], rank: String, key: 'code' },
  host: {
    stored: ['10.0.0.1', '::1'],
    asked: ['10.0.0.2'],
    invalid: [true],
    rank: String,
    key: 'address',
    // TypeORM does not run the key's transformer on a foreign key.
    held: (address) => ({ address }),
  },
};

const TEXTS = [[], ['ana'], ['Ana', 'ana '], ['aná', '😀', '5'], ['a%', 'a_\\', 'o\'"?:id']];
const JSONS = [...TEXTS, [5, 'a,b', ''], [['ana'], { ana: 'ana' }, null, true], { ana: 1 }, 'ana'];
const ITEMS = [...TEXTS.flat(), 5, 'a', 'ANA', '%', 'a,b', 'Ana,ana ', 'true', '1', '05'];
const lists: Record<string, { stored: unknown[]; asked: unknown[] }> = {
  words: { stored: TEXTS, asked: ITEMS },
  labels: { stored: JSONS, asked: [...ITEMS, ''] },
  marks: { stored: JSONS, asked: [...ITEMS, ''] },
  counts: { stored: [[], [5], [-1, 42], [0, null]], asked: [5, '42', 0, 4, 2 ** 40] },
  names: { stored: [...TEXTS, ['a,b', '', null]], asked: [...ITEMS, ''] },
};

type Row = Record<string, any>;
const ROWS = 16;
const rows: Row[] = (
  await fc.sample(
    fc.record(
      Object.fromEntries(
        Object.entries(kinds).map(([name, { stored }]) => [
          name,
          fc.option(fc.constantFrom(...stored), { freq: 5 }),
        ]),
      ),
    ),
    { seed: 3, numRuns: ROWS, unbiased: true },
  )
).map((values, id) => ({ ...values, id, deletedAt: id % 5 === 2 ? new Date(1e12) : null }));
for (const [name, { stored }] of Object.entries(lists))
  for (const row of rows) row[name] = stored[row.id % (stored.length + 1)] ?? null;
for (const row of rows) row.parent = row.id % 6 === 0 ? null : rows[(row.id - 1) >> 1];
for (const row of rows) row.cites = rows.filter(({ id }) => (id * 3 + row.id * 5) % 19 < 2);
for (const row of rows) {
  row.children = rows.filter(({ parent }) => parent === row);
  row.citedBy = rows.filter(({ cites }) => cites.includes(row));
}

/** A condition as a user writes it, and what it means. `unknown` is what an unknown part counts as. */
interface Rule {
  write(refer: (value: unknown) => unknown): object;
  holds(row: Row, unknown: boolean, root: Row): boolean;
}

const TESTS: Record<string, (a: any, b: any) => boolean> = {
  eq: (a, b) => a === b,
  lt: (a, b) => a < b,
  lte: (a, b) => a <= b,
  gt: (a, b) => a > b,
  gte: (a, b) => a >= b,
  startsWith: (a, b) => a.startsWith(b),
  endsWith: (a, b) => a.endsWith(b),
  contains: (a, b) => Buffer.from(a, 'hex').includes(Buffer.from(b, 'hex')),
};

function compares(op: string, rank: Kind['rank'], left: unknown, right: unknown): boolean {
  if (op === 'ne') return !compares('eq', rank, left, right);
  return left !== null && right !== null && TESTS[op](rank(left), rank(right));
}

const operatorsOf = (kind: Kind) =>
  fc.constantFrom(
    ...['eq', 'ne'],
    ...(kind.ordered ? ['lt', 'lte', 'gt', 'gte'] : []),
    ...(kind === text ? ['startsWith', 'endsWith', 'contains'] : []),
  );

function testOf(name: string, test: unknown): object {
  const { key } = kinds[name];
  return { [name]: key ? { [key]: test } : test };
}

function comparison(name: string, op: string, value: unknown): Rule {
  const { invalid, rank, unknown: always } = kinds[name];
  const isUnknown =
    always || [...invalid, undefined, null].includes(value) || value?.constructor === Object;
  return {
    write: (refer) => testOf(name, { [op]: refer(value) }),
    holds: (row, unknown) => (isUnknown ? unknown : compares(op, rank, row[name], value)),
  };
}

const leaf = fc.constantFrom(...Object.keys(kinds)).chain((name) => {
  const kind = kinds[name];
  const valid = fc.constantFrom(...kind.stored, ...(kind.asked ?? []));
  const value = fc.oneof(
    { weight: 5, arbitrary: valid },
    { weight: 1, arbitrary: fc.constantFrom(...kind.invalid, undefined, null, { ne: 1 }) },
  );
  return fc.oneof(
    fc.tuple(operatorsOf(kind), value).map(([op, asked]) => comparison(name, op, asked)),
    fc.tuple(fc.boolean(), fc.array(valid, { maxLength: 3 })).map(([among, list]): Rule => ({
      write: (refer) => testOf(name, { [among ? 'in' : 'notIn']: refer(list) }),
      holds: (row, unknown) =>
        kind.unknown
          ? unknown
          : list.some((item) => compares('eq', kind.rank, row[name], item)) === among,
    })),
    fc.constant<Rule>({ write: () => ({ [name]: null }), holds: (row) => row[name] === null }),
  );
});

function listTest(name: string, op: 'has' | 'hasSome', asked: unknown[]): Rule {
  const isItem = (item: unknown) => typeof item === 'string' || typeof item === 'number';
  return {
    write: (refer) => ({ [name]: { [op]: refer(op === 'has' ? asked[0] : asked) } }),
    holds: (row, unknown) =>
      asked.some((one) =>
        isItem(one)
          ? Array.isArray(row[name]) &&
            row[name].some((item: unknown) => isItem(item) && String(item) === String(one))
          : unknown,
      ),
  };
}

const items = fc.constantFrom(...Object.keys(lists)).chain((name) => {
  const item = fc.constantFrom(...lists[name].asked, null, true);
  return fc.oneof(
    item.map((one) => listTest(name, 'has', [one])),
    fc.array(item, { maxLength: 3 }).map((some) => listTest(name, 'hasSome', some)),
  );
});

/** Only for use inside a relation filter. */
const outward = fc
  .constantFrom(['name', 'title'], ['name', 'name'], ['size', 'size'], ['day', 'day'])
  .chain(([left, right]) =>
    operatorsOf(kinds[left]).map((op): Rule => ({
      write: () => ({ [left]: { [op]: outer(right) } }),
      holds: (row, _unknown, root) => compares(op, kinds[left].rank, row[left], root[right]),
    })),
  );

const PAIRS = [
  ['name', 'title'],
  ['size', 'big'],
  ['price', 'size'],
  ['ratio', 'weight'],
  ['at', 'until'],
  ['name', 'level'],
  ['name', 'parent.name'],
  ['day', 'parent.day'],
  ['token', 'parent.token'],
];
const pair = fc.constantFrom(...PAIRS).chain(([left, right]) =>
  operatorsOf(kinds[left]).map((op): Rule => {
    const name = right.replace('parent.', '');
    const holder = (row: Row) => (name === right ? row : live([row.parent])[0]);
    return {
      write: () => ({ [left]: { [op]: field(right) } }),
      holds: (row) => compares(op, kinds[left].rank, row[left], holder(row)?.[name] ?? null),
    };
  }),
);

/** Memory cannot decide hand-written SQL, so a predicate says the same in both. */
const listed = definePredicate({
  name: 'listed',
  evaluate: (id: number, list: number[], among: boolean) => list.includes(id) === among,
  toSql: (id, list, among) =>
    sql`CASE WHEN ${among} THEN ${id} IN (${list}) ELSE ${id} NOT IN (${list}) END`,
});
const list = fc
  .tuple(fc.array(fc.nat(ROWS), { maxLength: 2 }), fc.boolean())
  .map(([ids, among]): Rule => ({
    write: (refer) => listed(field('id'), refer(ids) as never, among),
    holds: (row) => ids.includes(row.id) === among,
  }));

const live = (related: Row[]) => related.filter((row) => row && row.deletedAt === null);

function rule(depth: number, isNested = false): fc.Arbitrary<Rule> {
  if (depth === 0)
    return fc.oneof(leaf, leaf, leaf, leaf, pair, list, items, ...(isNested ? [outward] : []));
  const inner = rule(depth - 1, isNested);
  const related = isNested ? inner : rule(depth - 1, true);
  return fc.oneof(
    inner,
    inner.map((item): Rule => ({
      write: (refer) => ({ NOT: item.write(refer) }),
      holds: (row, unknown, root) => !item.holds(row, !unknown, root),
    })),
    fc.tuple(fc.constantFrom('AND', 'OR'), inner, inner).map(([join, ...items]): Rule => ({
      write: (refer) => ({ [join]: items.map((item) => item.write(refer)) }),
      holds: (row, unknown, root) =>
        items[join === 'AND' ? 'every' : 'some']((item) => item.holds(row, unknown, root)),
    })),
    related.map((item): Rule => ({
      write: (refer) => ({ parent: item.write(refer) }),
      holds: (row, unknown, root) =>
        live([row.parent]).some((other) => item.holds(other, unknown, root)),
    })),
    fc
      .tuple(
        fc.constantFrom('children', 'cites', 'citedBy'),
        fc.constantFrom('some', 'none', 'every'),
        related,
      )
      .map(([relation, quantifier, item]): Rule => ({
        write: (refer) => ({ [relation]: { [quantifier]: item.write(refer) } }),
        holds: (row, unknown, root) =>
          quantifier === 'none'
            ? !live(row[relation]).some((other) => item.holds(other, !unknown, root))
            : live(row[relation])[quantifier]((other) => item.holds(other, unknown, root)),
      })),
  );
}

let app: DataApp;
let loaded: Item[];
let notes: Note[];

beforeAll(async () => {
  app = await startDataApp([Item, Zone, Host, Note], {
    permissionResolver: capped,
    scopeResolver: { resolve: (scope, { actor: who }) => who.scopes[scope] },
  });
  await app.system(async () => {
    await app.repo(Zone).insert(kinds.zone.stored.map((code) => ({ code }) as Zone));
    await app.repo(Host).insert(kinds.host.stored.map((address) => ({ address: new Id(address) })));
    for (const {
      parent,
      cites: _cites,
      children: _children,
      citedBy: _by,
      zone,
      ...values
    } of rows) {
      for (const [name, { held }] of Object.entries(kinds))
        if (held && values[name] !== null) values[name] = held(values[name]);
      // The foreign key is often spelt otherwise than the key that it refers to.
      const zoneCode = zone && (values.id % 2 ? zone.toLowerCase() : zone.toUpperCase());
      await app.repo(Item).insert({ ...values, zoneCode, parent: parent && { id: parent.id } });
    }
    for (const { id, cites } of rows) {
      const links = app.dataSource.createQueryBuilder().relation(Item, 'cites').of({ id });
      await links.add(cites.map((other: Row) => ({ id: other.id })));
    }
    // Memory judges the values as the driver gives them back.
    loaded = await app
      .repo(Item)
      .find({ withDeleted: true, order: { id: 'ASC' }, relations: { zone: true, host: true } });
  });
  for (const item of loaded) {
    const { parent, ...row } = rows[item.id];
    item.parent = parent && loaded[parent.id];
    for (const relation of ['children', 'cites', 'citedBy'] as const)
      item[relation] = row[relation].map(({ id }: Row) => loaded[id]);
  }
  // Each row has a note, which is on its parent and links what it cites.
  const noteOf = ({ id, parent, cites }: Row, related: (row: Row) => object) =>
    Object.assign(new Note(), { id, item: parent && related(parent), links: cites.map(related) });
  await app.system(() => app.repo(Note).save(rows.map((row) => noteOf(row, ({ id }) => ({ id })))));
  notes = rows.map((row) => noteOf(row, ({ id }) => loaded[id]));
});
afterAll(() => app.close());

function actorFor(allow: Rule, deny?: Rule, ceiling?: Rule) {
  const values: Record<string, unknown> = {};
  const refer = (value: unknown) => {
    const count = Object.keys(values).length;
    // Every other list is reached through a list of objects.
    const isWrapped = Array.isArray(value) && count % 2 === 1;
    values[`v${count}`] = isWrapped ? value.map((item) => ({ item })) : value;
    return actor(`values.v${count}${isWrapped ? '.item' : ''}`);
  };
  return {
    values,
    scopes: { allow: allow.write(refer), deny: deny?.write(refer), ceiling: ceiling?.write(refer) },
    ceiling: ceiling && ['item:*:read:ceiling', 'note:read'],
    permissions: ['item:*:read:allow', ...(deny ? ['!item:*:read:deny'] : [])],
  };
}

async function expectAgreement(allow: Rule, deny?: Rule) {
  const who = actorFor(allow, deny);
  const [found, memory] = await app.as(who, async () => [
    await app.repo(Item).find({ select: { id: true }, withDeleted: true, order: { id: 'ASC' } }),
    loaded.filter((item) => app.grant.current().can('read', item)),
  ]);
  const reference = rows.filter(
    (row) => allow.holds(row, false, row) && !deny?.holds(row, true, row),
  );
  const ids = (list: Row[]) => list.map(({ id }) => id).join();
  const asked =
    JSON.stringify(who.scopes, (_key, value) => value?.path ?? value) + fc.stringify(who.values);
  expect({ asked, sql: ids(found), memory: ids(memory) }).toEqual({
    asked,
    sql: ids(reference),
    memory: ids(reference),
  });
}

it('memory, SQL and the reference agree on generated allows and denies', () =>
  fc.assert(
    fc.asyncProperty(rule(3), fc.option(rule(2), { nil: undefined, freq: 2 }), expectAgreement),
    {
      seed: 1,
      numRuns: 400,
      endOnFailure: true,
      includeErrorInReport: true,
    },
  ));

it('they agree on rules that follow those by permitted(), below a ceiling or not', () => {
  const optional = fc.option(rule(1), { nil: undefined, freq: 2 });
  const scopes = fc.constantFrom('on', 'some', 'none', 'every');
  const property = fc.asyncProperty(
    rule(2),
    optional,
    optional,
    scopes,
    fc.boolean(),
    async (allow, deny, ceiling, scope, denies) => {
      const who = actorFor(allow, deny, ceiling);
      who.permissions.push(
        ...(denies ? ['note:read', `!note:read:${scope}`] : [`note:read:${scope}`]),
      );
      // Above the ceiling, a permitted row counts as unknown.
      const isPermitted = (unknown: boolean) => (row: Row) =>
        allow.holds(row, unknown, row) &&
        !deny?.holds(row, !unknown, row) &&
        (unknown || (ceiling?.holds(row, false, row) ?? true));
      const holds = ({ parent, cites }: Row): boolean => {
        if (scope === 'on') return live([parent]).some(isPermitted(denies));
        return scope === 'none'
          ? !live(cites).some(isPermitted(!denies))
          : live(cites)[scope](isPermitted(denies));
      };
      const [found, memory] = await app.as(who, async () => [
        await app.repo(Note).find({ order: { id: 'ASC' } }),
        notes.filter((note) => app.grant.current().can('read', note)),
      ]);
      const reference = rows.filter((row) => holds(row) !== denies).map(({ id }) => id);
      expect([found, memory].map((list) => list.map(({ id }) => id))).toEqual([
        reference,
        reference,
      ]);
    },
  );
  return fc.assert(property, {
    seed: 1,
    numRuns: 150,
    endOnFailure: true,
    includeErrorInReport: true,
  });
});

it.each(Object.keys(kinds))('they agree on every value that %s is compared with', async (name) => {
  const { stored, asked = [], invalid, ordered } = kinds[name];
  for (const value of [...stored, ...asked, ...invalid]) {
    for (const op of ordered ? ['eq', 'lt', 'lte'] : ['eq', 'ne'])
      await expectAgreement(comparison(name, op, value));
  }
});

it('they agree on every text that is searched for', async () => {
  for (const value of [...text.stored, ...text.asked!, 'n', 'a ', ' ', '_', '\\', '!', 'á'])
    for (const op of ['contains', 'endsWith']) await expectAgreement(comparison('name', op, value));
});

it.each(Object.keys(lists))('they agree on every item that is looked for in %s', async (name) => {
  const everything: Rule = { write: () => ({}), holds: () => true };
  for (const item of [...lists[name].asked, undefined]) {
    await expectAgreement(listTest(name, 'has', [item]));
    await expectAgreement(everything, listTest(name, 'hasSome', [item, lists[name].asked[0]]));
  }
});

it('exact text equality can use an index', async () => {
  const [query, parameters] = await app.as(actorFor(comparison('name', 'eq', 'Ana')), async () => {
    await app.grant.current().prepare(Item);
    return app.repo(Item).createQueryBuilder('i').getQueryAndParameters();
  });
  const plan = await app.system(() =>
    app.dataSource.transaction(async (manager) => {
      if (dialect === 'postgres') await manager.query('SET LOCAL enable_seqscan = off');
      return manager.query(
        `EXPLAIN ${dialect === 'sqlite' ? 'QUERY PLAN' : ''} ${query}`,
        parameters,
      );
    }),
  );
  expect(JSON.stringify(plan)).toContain('by_name');
});
