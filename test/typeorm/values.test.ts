import { afterAll, beforeAll, describe, expect, it } from '@jest/globals';
import { Controller, Get } from '@nestjs/common';
import { Test } from '@nestjs/testing';
import { TypeOrmModule } from '@nestjs/typeorm';
import * as fc from 'fast-check';
import {
  actor,
  Authorize,
  GrantModule,
  GrantService,
  field,
  formatPermission,
  now,
  Resource,
  ScopeThrough,
  sql,
} from 'nestjs-grant';
import { definePredicate } from 'nestjs-grant/analysis';
import request from 'supertest';
import {
  Column,
  DataSource,
  Entity,
  JoinColumn,
  ManyToOne,
  PrimaryColumn,
  type ColumnOptions,
} from 'typeorm';
import { startDataApp, type DataApp } from '../support/app.js';
import { createDatabase, dialect, timestampType } from '../support/database.js';
import { captureWarnings } from '../support/rules.js';
import { caseless, Day, keyKinds, salted, wrapping } from './odd-values.js';

const nullable = true;
const warnings = captureWarnings();

/** For each kind of key, a table of it and a table of children. */
const families = Object.entries(keyKinds).map(([name, kind]) => {
  @Entity(`key_${name}`)
  @Resource({ name })
  class Parent {
    @PrimaryColumn(kind.column as object) id: unknown;
    @Column('int') n: number;
  }
  @Entity(`child_${name}`)
  @Resource({ name: `${name}_child` })
  @ScopeThrough('parent')
  class Child {
    @PrimaryColumn('int') n: number;
    @ManyToOne(() => Parent) parent: Parent;
  }
  Object.defineProperty(Parent, 'name', { value: `Key_${name}` });
  Object.defineProperty(Child, 'name', { value: `Child_${name}` });
  return { name, Parent, Child, ...kind };
});

@Entity()
class Space {
  @PrimaryColumn(caseless as object) code: string;
}

const flipped = { to: (n: number) => n && -n, from: (n: number) => n && -n };
const reversed = (text: string) => text && [...text].reverse().join('');

@Entity()
@Resource()
class Page {
  @PrimaryColumn('int') n: number;
  @Column({ ...caseless, nullable }) spaceCode: string;
  @ManyToOne(() => Space) @JoinColumn({ name: 'spaceCode' }) space: Space;
  @Column({ type: Boolean, nullable }) secret: boolean;
  @Column({ type: dialect === 'postgres' ? 'boolean' : 'tinyint', nullable }) locked: boolean;
  @Column({ type: 'text', nullable, transformer: salted }) ssn: string;
  @Column({ type: 'text', nullable, transformer: salted }) pin: string;
  @Column({ type: timestampType, nullable, transformer: wrapping(Day) }) until: Day;
  @Column({
    type: 'bigint',
    nullable,
    transformer: {
      to: (d?: Day) => d?.unix(),
      from: (s: string) => s && new Day(new Date(+s * 1000)),
    },
  })
  ends: Day;
  @Column({ type: timestampType, nullable }) at: Date;
  @Column({ type: 'int', nullable, transformer: flipped }) debt: number;
  @Column({ type: 'text', nullable, transformer: { to: reversed, from: reversed } }) host: string;
  @Column({ type: 'text', nullable, transformer: { to: (v) => v && `#${v}`, from: (v) => v } })
  token: string;
  @Column({ type: 'int', nullable, transformer: { to: (v) => v, from: parseFloat } }) size: number;
  @Column({ type: 'int', nullable, transformer: { to: (v) => v, from: Number } }) rank: number;
  @Column({ type: 'text', nullable, transformer: { to: (v) => v ?? '', from: (v) => v || null } })
  note: string;
  @Column({ type: 'varchar', length: 20, nullable }) site: string;
  @Column({
    ...(dialect === 'postgres' ? { type: 'int', array: true } : { type: 'simple-json' }),
    nullable,
  } as ColumnOptions)
  boards: number[];
}

let app: DataApp;
const raw = (text: string) =>
  app.system(() => app.dataSource.query(dialect === 'mysql' ? text.replaceAll('"', '`') : text));

beforeAll(async () => {
  app = await startDataApp([Space, Page, ...families.flatMap((it) => [it.Parent, it.Child])], {
    permissionResolver: { resolve: (who) => who.permissions },
    scopeResolver: { resolve: (scope, { actor: who }) => who.scopes?.[scope] },
  });
  await app.system(async () => {
    for (const { Parent, Child, rows } of families) {
      for (const [n, [id]] of rows.entries()) {
        await app.repo(Parent).insert({ id, n } as object);
        const [child, parent] = [Child, Parent].map(
          (type) => app.repo<object>(type).metadata.tableName,
        );
        await raw(
          `INSERT INTO ${child} (n, "parentId") SELECT n, id FROM ${parent} WHERE n = ${n}`,
        );
      }
    }
    await app.repo(Space).insert([{ code: 'HR' }, { code: 'IT' }]);
    const [past, future] = [1e12, 2e12].map((time) => new Day(new Date(time)));
    await app.repo(Page).insert([
      {
        n: 1,
        spaceCode: 'HR',
        secret: true,
        locked: true,
        ssn: 'a',
        until: past,
        ends: past,
        debt: 1,
        host: 'ab',
        token: 't',
        size: 1,
        rank: 1,
        note: 'x',
        site: 'x',
        boards: [1, 2],
      },
      {
        n: 2,
        spaceCode: 'hr',
        secret: true,
        locked: true,
        ssn: 'b',
        until: future,
        ends: future,
        debt: 9,
        host: 'ba',
        token: 'u',
        size: 2,
        rank: 0,
        site: 'a:text',
        boards: [3],
      },
      { n: 3, spaceCode: 'IT', secret: false, locked: false },
    ]);
  });
  if (dialect !== 'postgres') await raw('UPDATE page SET secret = 2, locked = -1 WHERE n = 2');
}, 60_000);
afterAll(() => app.close());

/** The rows that a query gives, once `check` has agreed on every row. */
async function seen(type: new () => any, who: object, relations = {}): Promise<number[]> {
  const order = { n: 'ASC' } as const;
  const all = await app.system(() => app.repo(type).find({ order, relations }));
  return app.as(who, async () => {
    const found = (await app.repo(type).find({ order })).map(({ n }) => n);
    const checked = [];
    for (const row of all) if (await app.grant.current().check('read', row)) checked.push(row.n);
    expect({ checked }).toEqual({ checked: found });
    return found;
  });
}

const allowing = (scope: unknown, more = {}) => ({
  ...more,
  scopes: { scope },
  permissions: ['page:*:*:scope'],
});
const denying = (scope: unknown, more = {}) => ({
  ...more,
  scopes: { scope },
  permissions: ['page:*:*:', '!page:*:*:scope'],
});
const both = async (scope: unknown, more = {}, relations = {}) => ({
  allowed: await seen(Page, allowing(scope, more), relations),
  left: await seen(Page, denying(scope, more), relations),
});

describe('an id names a row', () => {
  it.each(families)('by a key of the kind $name', async ({ name, Parent, Child, rows }) => {
    const others = [...rows.keys()].slice(1);
    for (const instance of rows[0].slice(1) as string[]) {
      const share = formatPermission({ resource: name, instance, action: 'read' });
      const denied = { permissions: ['*:*:read:', `!${share}`] };
      expect(app.grant.validatePermission(share)).toEqual([]);
      for (const type of [Parent, Child]) {
        expect([instance, await seen(type, { permissions: [share] })]).toEqual([instance, [0]]);
        expect([instance, await seen(type, denied)]).toEqual([instance, others]);
      }
    }
  });

  it('in a route too', async () => {
    const controllers = families.map(({ name, Parent }) => {
      @Controller(name)
      class Rows {
        @Get(':id') @Authorize(Parent, { param: 'id' }) one() {}
      }
      return Rows;
    });
    const database = await createDatabase();
    const module = await Test.createTestingModule({
      controllers,
      imports: [
        TypeOrmModule.forRoot({
          ...database.options,
          entities: families.map(({ Parent }) => Parent),
        }),
        GrantModule.forRoot({
          actor: () => ({}),
          permissionResolver: { resolve: () => ['*:*:read:first'] },
          scopes: { first: { n: 0 } },
        }),
      ],
    }).compile();
    const http = await module.createNestApplication().init();
    try {
      for (const { name, Parent, rows } of families) {
        const values = rows.map(([id], n) => ({ id, n }) as object);
        await module
          .get(GrantService)
          .asSystem(() => module.get(DataSource).manager.insert(Parent, values));
        const statuses = [];
        for (const id of [rows[0][1], rows[1][1], 'zz'])
          statuses.push(
            (await request(http.getHttpServer()).get(`/${name}/${encodeURIComponent(id)}`)).status,
          );
        expect([name, ...statuses]).toEqual([name, 200, 404, 404]);
      }
    } finally {
      await http.close();
      await database.drop();
    }
  }, 30_000);

  it('so that adding a deny which names a row always hides that row', () =>
    fc.assert(
      fc.asyncProperty(
        fc.constantFrom(...families).chain((family) => {
          const ids = family.rows.flatMap(([, ...ids], n) =>
            ids.map((id) => ({ n, id: id as string })),
          );
          const row = fc.constantFrom(...ids);
          const permission = fc
            .record({
              deny: fc.boolean(),
              resource: fc.constantFrom(family.name, '*'),
              instance: fc.oneof(
                fc.constant('*'),
                row.map(({ id }) => id),
                fc.constantFrom('7', 'zz'),
              ),
              action: fc.constantFrom('read', '*', 'read*', 'update'),
            })
            .map((parts) => ({ ...parts, deny: parts.deny && parts.instance !== '*' }));
          return fc.tuple(
            fc.constant(family),
            row,
            fc.array(permission, { maxLength: 4 }),
            fc.boolean(),
          );
        }),
        async ([{ name, Parent, Child }, { n, id }, held, ofChild]) => {
          const type = ofChild ? Child : Parent;
          const share = formatPermission({ resource: name, instance: id, action: 'read' });
          const permissions = [share, ...held.map(formatPermission)];
          const before = await seen(type, { permissions });
          const after = await seen(type, { permissions: [...permissions, `!${share}`] });
          expect(after).toEqual(before.filter((other) => other !== n));
        },
      ),
      { seed: 5, numRuns: 80, endOnFailure: true, includeErrorInReport: true },
    ));

  it('and a deny whose id cannot be read denies every row, and says so', async () => {
    const { Parent } = families.find(({ name }) => name === 'numbered')!;
    expect(await seen(Parent, { permissions: ['*:*:read:', '!numbered:one:read:'] })).toEqual([]);
    expect(warnings.join()).toMatch(/no telling which row of Key_numbered the id "one" names/);
    expect(app.grant.validatePermission('!numbered:one:read:')[0]).toMatch(/denies every row/);
  });

  it('and a deny on the stored form of an id hides that row too', async () => {
    const { Parent } = families.find(({ name }) => name === 'prefixed')!;
    expect(await seen(Parent, { permissions: ['*:*:read:', '!prefixed:1:read:'] })).toEqual([1]);
    expect(await seen(Parent, { permissions: ['prefixed:1:read:'] })).toEqual([]);
  });

  it('and a uuid does so in any letter case, through the index', async () => {
    const { Parent, rows } = families.find(({ name }) => name === 'uuid')!;
    for (const shared of [rows.slice(0, 1), rows]) {
      const who = { permissions: shared.map(([, id]) => `uuid:${id}:read:`) };
      expect(await seen(Parent, who)).toEqual([...shared.keys()]);
      if (dialect !== 'sqlite') continue;
      const [text, parameters] = await app.as(who, () =>
        app.repo(Parent).createQueryBuilder('k').getQueryAndParameters(),
      );
      const plan = await app.system(() =>
        app.dataSource.query(`EXPLAIN QUERY PLAN ${text}`, parameters),
      );
      expect(JSON.stringify(plan)).toContain('SEARCH k USING INDEX');
      expect(JSON.stringify(plan)).not.toMatch(/SCAN (k|near)/);
    }
  });
});

describe('a comparison means what TypeORM would load', () => {
  it.each<[string, object, number[], number[]]>([
    ['any number but 0 is true', { secret: true }, [1, 2], [3]],
    ['in a tinyint too', { locked: { in: [true] } }, [1, 2], [3]],
    ['0 is false', { secret: false, locked: false }, [3], [1, 2]],
    ['a date library', { until: { gt: now() } }, [2], [1, 3]],
    ['a date library over seconds', { ends: { lt: now() } }, [1], [2, 3]],
    ['a literal for a date library', { until: { lt: '2010-01-01T00:00:00Z' } }, [1], [2, 3]],
    ['a one-way transformer', { token: 't' }, [1], [2, 3]],
    ['NULL that is loaded as NaN', { size: null }, [3], [1, 2]],
    ['NULL that is loaded as 0 is unknown', { rank: 0 }, [2], [1]],
    ['and still NULL', { rank: null }, [3], [1, 2]],
    ['null that is stored as text', { note: null }, [2, 3], [1]],
    ['equality under a transformer that turns the order round', { debt: 9 }, [2], [1, 3]],
    ["a foreign key's own spelling", { spaceCode: 'hr' }, [2], [1, 3]],
    ['the key that it refers to', { space: { code: 'HR' } }, [1, 2], [3]],
    ['which is exact too', { space: { code: { in: ['hr', 'IT'] } } }, [3], [1, 2]],
  ])('%s', async (_name, scope, allowed, left) => {
    expect(await both(scope, {}, { space: true })).toEqual({ allowed, left });
    expect(warnings).toEqual([]);
  });

  (dialect === 'sqlite' ? it : it.skip).each<[string, boolean | null]>([
    ['-1', true],
    ['0.5', true],
    ["'no'", true],
    ["' '", true],
    ["x'00'", true],
    ['0.0', false],
    ["''", false],
    ['NULL', null],
  ])('a flag that holds %s is %s', async (stored, loaded) => {
    await raw(`UPDATE page SET secret = ${stored} WHERE n = 3`);
    try {
      for (const secret of [true, false]) {
        const { allowed, left } = await both({ n: 3, secret });
        expect([allowed, left]).toEqual(secret === loaded ? [[3], [1, 2]] : [[], [1, 2, 3]]);
      }
    } finally {
      await raw('UPDATE page SET secret = 0 WHERE n = 3');
    }
  });

  it('asks the database where a key may be another spelling', async () => {
    expect(await both({ space: { code: 'HR' } })).toEqual({ allowed: [1, 2], left: [3] });
  });

  it('lets no write slip past a deny by another spelling', async () => {
    const who = denying({ space: { code: 'HR' } });
    const before = await app.dump();
    const forbidden = { code: 'GRANT_FORBIDDEN' };
    await app.as(who, async () => {
      await expect(app.repo(Page).insert({ n: 4, spaceCode: 'hR' })).rejects.toMatchObject(
        forbidden,
      );
      await expect(app.repo(Page).save({ n: 2, site: 'y' })).rejects.toMatchObject(forbidden);
      await app.repo(Page).insert({ n: 4, spaceCode: 'it' });
      expect((await app.repo(Page).delete({ n: 4 })).affected).toBe(1);
    });
    expect(await app.dump()).toEqual(before);
  });

  it.each<[object, RegExp]>([
    [{ ssn: 'a' }, /Page.ssn stores one value in different ways/],
    [{ site: field('pin') }, /Page.pin stores one value in different ways/],
    [{ debt: { gt: 5 } }, /Page.debt does not keep the order/],
    [{ host: { startsWith: 'a' } }, /Page.host does not keep the order/],
    [{ debt: field('n') }, /different units/],
    [
      { until: actor('permissions') },
      /actor.*permissions.* gave a value that is not one of Page.until/,
    ],
  ])('%j is unknown, and the log says why', async (scope, reason) => {
    expect(await both(scope)).toEqual({ allowed: [], left: [] });
    expect(warnings.join()).toMatch(reason);
  });

  if (dialect === 'sqlite') {
    it('reads instants that other tools wrote', async () => {
      await raw(
        `UPDATE page SET at = CASE n WHEN 1 THEN '2024-03-01T01:00:00.000Z' WHEN 2 THEN '2024-02-29T23:00:00-05:00' ELSE ${Date.parse('2024-03-01T05:00:00Z')} END`,
      );
      expect(await both({ at: { gt: '2024-03-01T02:00:00Z' } })).toEqual({
        allowed: [2, 3],
        left: [1],
      });
      expect(await both({ at: '2024-03-01T04:00:00Z' })).toEqual({ allowed: [2], left: [1, 3] });
    });
  }
});

describe('hand-written SQL', () => {
  const [site, sites, n, boards] = [field('site'), actor('list'), field('n'), field('boards')];
  const outside = definePredicate({
    name: 'outside',
    evaluate: (id: number, list: number[]) => !list.includes(id),
    toSql: (id, list) => `${id} not in (${list})`,
  });

  it.each<[string, unknown, unknown, number[]]>([
    ['NOT IN nothing', sql`${site} NOT IN (${sites})`, [], [1, 2, 3]],
    ['IN nothing', sql`NOT (${n} IN (${sites}))`, [], [1, 2, 3]],
    ['IN a list', sql`${n} IN ( ${sites} )`, new Set([1, 3]), [1, 3]],
    ['nothing after an item', sql`${n} NOT IN (1, ${sites})`, [], [2, 3]],
    ['nothing twice', sql`${n} NOT IN (${sites}, ${sites})`, [], [1, 2, 3]],
    ['a list beside an item', sql`${site} IN (${sites}, ')')`, ['x'], [1]],
    ['nothing after a comment', sql`${site} NOT IN ( /* it's ( */ ${sites} )`, [], [1, 2, 3]],
    ['a list between comments', sql`${n} IN (/* a */ ${sites} /* b */) -- c`, [1, 3], [1, 3]],
    ['nothing after a line comment', sql`${n} NOT IN ( -- none\n ${sites})`, [], [1, 2, 3]],
    ['a list beside dashes in a text', sql`${site} IN ('-- /*', ${sites})`, ['x'], [1]],
    ['a predicate on nothing', outside(n, sites), [], [1, 2, 3]],
    ['a predicate on a list', outside(n, sites), [2], [1, 3]],
    ...({
      postgres: [
        ['an array', sql`${boards} && ${sites}`, [2, 7], [1]],
        ['an empty array', sql`${boards} @> ${sites}`, [], [1, 2]],
        ['ARRAY[…] of numbers', sql`${boards} && ARRAY[${sites}]`, [3], [2]],
        ['unnest', sql`${n} IN (SELECT unnest(${sites}))`, [1, 3], [1, 3]],
        ['the size of nothing', sql`cardinality(${sites}) = 0`, [], [1, 2, 3]],
        ['ANY', sql`${n} = ANY(${sites})`, [2, 3], [2, 3]],
        ['a cast array', sql`cardinality(${sites}::text[]) = ${n}`, ['a,b', '"'], [2]],
        ['ARRAY[…]', sql`${site} = ANY(ARRAY[${sites}])`, ['x'], [1]],
        ['ARRAY[] of nothing', sql`${n} <> ALL(ARRAY[${sites}])`, [], [1, 2, 3]],
      ],
      mysql: [
        ['JSON', sql`JSON_CONTAINS(${boards}, ${sites})`, [2, 1], [1]],
        ['JSON_ARRAY of nothing', sql`JSON_LENGTH(JSON_ARRAY(${sites})) + 1 = ${n}`, [], [1]],
      ],
      sqlite: [['JSON', sql`${n} IN (SELECT value FROM json_each(${sites}))`, [2, 3], [2, 3]]],
    }[dialect] as [string, unknown, unknown, number[]][]),
  ])('takes a list: %s', async (_name, scope, list, allowed) => {
    const left = [1, 2, 3].filter((id) => !allowed.includes(id));
    expect(await both(scope, { list })).toEqual({ allowed, left });
  });

  it("keeps its colons beside the query's own parameters", async () => {
    const text = dialect === 'postgres' ? "::text = 'a:text'" : " = 'a:text'";
    const colon = definePredicate({
      name: 'colon',
      evaluate: (value) => value === 'a:text',
      toSql: (value) => `${value}${text}`,
    });
    for (const scope of [colon(site), sql(['', text] as any, site)]) {
      await app.as(allowing(scope), async () => {
        const query = app.repo(Page).createQueryBuilder().where('n > :text', { text: 0 });
        expect((await query.getMany()).map((page) => page.n)).toEqual([2]);
        expect((await query.update().set({ size: 2 }).execute()).affected).toBe(1);
        await app.repo(Page).upsert({ n: 2, site: 'a:text' }, ['n']);
      });
    }
  });
});
