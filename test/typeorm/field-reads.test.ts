import { afterAll, beforeAll, describe, expect, it } from '@jest/globals';
import { plainToInstance } from 'class-transformer';
import { IsNull, Like, MoreThan } from 'typeorm';
import { startDataApp, type DataApp } from '../support/app.js';
import { Employee, Office } from './payroll.js';

let app: DataApp;
const employees = () => app.repo(Employee);
const builder = () => employees().createQueryBuilder('e');
const all = () => employees().find({ order: { id: 'ASC' } });
const one = (id: number) => employees().findOneByOrFail({ id });
const ids = (rows: { id: number }[]) => rows.map(({ id }) => id);
const ana = { id: 1, roles: ['staff'] };
const head = { id: 9, roles: ['staff', 'head'] };
const benInPublic = { id: 2, name: 'ben', phone: '…02!', greeting: 'ben, …02!', canUpdate: false };

beforeAll(async () => {
  app = await startDataApp([Office, Employee], {
    permissionResolver: { resolve: (who) => who.permissions ?? [] },
  });
  await app.system(async () => {
    await app.repo(Office).insert([1, 2].map((id) => ({ id, city: `city ${id}`, headId: 7 + id })));
    await employees().insert([
      { id: 1, name: 'ana', listed: true, phone: '555-01', salary: 100, officeId: 1 },
      { id: 2, name: 'ben', listed: true, phone: '555-02', salary: 300, officeId: 1 },
      { id: 3, name: 'cy', listed: true, phone: null, salary: 200, officeId: 2 },
      { id: 4, name: 'di', listed: false, phone: '555-04', salary: 400, officeId: 1 },
    ]);
  });
});
afterAll(() => app.close());

describe('a loaded entity', () => {
  it('has the fields that the grants admitting that row open', async () => {
    const [own, ben, cy] = await app.as(ana, all);
    expect(own).toMatchObject({ phone: '555-01', salary: 100, band: 'band 1', canUpdate: true });
    expect({ ...ben }).toStrictEqual(benInPublic);
    expect(cy.phone).toBeNull();
  });

  it('is judged by columns that are hidden, not selected or behind a relation', async () => {
    const found = await app.as(head, () =>
      employees().find({ select: { id: true, salary: true }, order: { id: 'ASC' } }),
    );
    expect(found.map(({ salary, canUpdate }) => [salary, canUpdate])).toEqual([
      [undefined, false],
      [undefined, false],
      [200, true],
    ]);
  });

  it('is redacted as a joined child, and without listeners', async () => {
    const office = await app.as(ana, () =>
      app.repo(Office).findOneOrFail({
        where: { id: 1 },
        relations: { staff: true },
        order: { staff: { id: 'ASC' } },
      }),
    );
    expect([office.headId, ids(office.staff), office.staff[1]]).toEqual([
      undefined,
      [1, 2],
      benInPublic,
    ]);
    const quiet = await app.as(ana, () =>
      builder().where('e.id = 2').callListeners(false).getOne(),
    );
    expect(quiet).toEqual({ ...benInPublic, greeting: undefined });
  });

  it('loses the fields of a denied group, and only those', async () => {
    const ben = await app.as({ roles: ['hr'], permissions: ['!employee:2:read::public'] }, all);
    expect(ben.map(({ name, salary }) => [name, salary]).slice(0, 2)).toEqual([
      ['ana', 100],
      [undefined, 300],
    ]);
  });

  it('gets its flags from scopes, shares, denies and relations, in the same query', async () => {
    const who = {
      id: 8,
      roles: ['hr', 'head'],
      permissions: ['employee:3:update:', '!employee:2:update:'],
    };
    const sent = await app.record(async () =>
      expect((await app.as(who, all)).map(({ canUpdate }) => canUpdate)).toEqual([
        true,
        false,
        true,
        true,
      ]),
    );
    expect(sent).toHaveLength(1);
  });
});

describe('a hidden or masked field', () => {
  const column = async (rows: Promise<any[]>) =>
    (await rows).map(({ value }) => (value === null ? null : String(value)));

  it.each<[string, () => Promise<unknown>, unknown]>([
    ['where', async () => ids(await employees().findBy({ salary: MoreThan(0) })), [1]],
    ['Like', async () => ids(await employees().findBy({ phone: Like('555%') })), [1]],
    ['IsNull', () => employees().countBy({ phone: IsNull() }), 2],
    ['an unqualified name', async () => ids(await builder().where('salary > 0').getMany()), [1]],
    [
      'order',
      async () =>
        ids(
          await employees().find({
            where: { id: MoreThan(1) },
            order: { salary: 'ASC', id: 'ASC' },
          }),
        ),
      [2, 3],
    ],
    ['sum', () => employees().sum('salary'), 100],
    [
      'groupBy',
      () =>
        column(
          builder().select('COUNT(*)', 'value').groupBy('e.salary').orderBy('value').getRawMany(),
        ),
      ['1', '2'],
    ],
    [
      'having',
      () =>
        column(
          builder()
            .select('e.id', 'value')
            .groupBy('e.id')
            .having('MAX(e.salary) > 0')
            .getRawMany(),
        ),
      ['1'],
    ],
    [
      'a raw select',
      () => column(builder().select('e.phone', 'value').orderBy('e.id').getRawMany()),
      ['555-01', null, null],
    ],
    [
      'a join condition',
      async () =>
        ids(
          await app
            .repo(Office)
            .createQueryBuilder('o')
            .innerJoin('o.staff', 'e', 'e.salary > 0')
            .getMany(),
        ),
      [1],
    ],
    [
      'a where on a relation',
      async () => ids(await app.repo(Office).findBy({ staff: { salary: 200 } })),
      [],
    ],
    [
      'a hand-written subquery',
      () =>
        column(
          builder().select('(SELECT MAX(x.salary) FROM employee x)', 'value').limit(1).getRawMany(),
        ),
      ['100'],
    ],
  ])('reads as NULL to %s', async (_name, run, expected) => {
    expect(await app.as(ana, run)).toEqual(expected);
  });

  it('is NULL in the raw rows that come with entities', async () => {
    const { raw } = await app.as(ana, () => builder().where('e.id = 2').getRawAndEntities());
    expect(Object.values(raw[0]).filter((value) => value !== null)).toEqual([2, 'ben']);
  });

  it('cannot make a query fail', async () => {
    const find = builder().where('e.id > 1 AND CAST(e.phone AS DECIMAL) > 0');
    expect(await app.as(ana, () => find.getMany())).toEqual([]);
  });

  it('still serves an optimistic lock, which does not tell its value', () =>
    app.as(ana, async () => {
      const lock = (id: number, version: number) =>
        employees().findOne({ where: { id }, lock: { mode: 'optimistic', version } });
      expect(await lock(2, 1)).toEqual(benInPublic);
      await expect(lock(2, 5)).rejects.toThrow(/version 5 was expected, but is actually hidden/);
      await expect(lock(1, 5)).rejects.toThrow(/but is actually 1/);
    }));
});

it('a caller whose fields are not limited gets the SQL that the system gets', async () => {
  const find = () => employees().find({ where: { salary: MoreThan(0) }, order: { phone: 'ASC' } });
  expect(await app.record(() => app.as({ roles: ['hr'] }, find))).toEqual(
    await app.record(() => app.system(find)),
  );
  const [sql] = await app.record(() => app.as({ roles: ['hr'] }, () => employees().find()));
  expect(sql).toMatch(/ FROM .employee. .Employee.$/);
});

describe('server code', () => {
  it('reads the fields that withFields names, of readable rows', () =>
    app.as(ana, async () => {
      const found = await app.grant.withFields(Employee, ['salary'], () =>
        employees().find({ where: { salary: MoreThan(250) } }),
      );
      expect(found).toEqual([{ ...benInPublic, salary: 300 }]);
      expect(await app.grant.current().serialize(found)).toEqual([benInPublic]);
    }));

  it('loads whole entities under withAllFields, and responses are still redacted', () =>
    app.as(ana, () =>
      app.grant.withAllFields(async () => {
        const found = await all();
        expect(found.map(({ salary }) => salary)).toEqual([100, 300, 200]);
        expect(await app.grant.current().serialize(found[1])).toEqual({
          ...benInPublic,
          greeting: 'ben, 555-02',
        });
      }),
    ));
});

describe('the serializer', () => {
  it('sends no query for what the caller loaded, and never masks twice', () =>
    app.as(head, async () => {
      const ben = await one(2);
      const sent = await app.record(async () =>
        expect(await app.grant.current().serialize({ data: [ben] })).toEqual({
          data: [benInPublic],
        }),
      );
      expect(sent).toEqual([]);
      expect(await (await app.grant.for(ana)).serialize(ben)).toEqual(benInPublic);
    }));

  it('does not mask a copy of a loaded entity twice, and masks any other value in it', () =>
    app.as(ana, async () => {
      const ben = await one(2);
      const copies = [
        plainToInstance(Employee, ben),
        employees().create(ben),
        employees().create({ ...ben, phone: '555-02' }),
        // The mask of one row is no mask in another.
        employees().create({ ...ben, id: 3 }),
      ];
      const access = app.grant.current();
      const shown = (await access.serialize(copies)) as Employee[];
      expect(shown.map(({ phone }) => phone)).toEqual(['…02!', '…02!', '…02!', '…2!!']);
      expect(await access.serialize({ ...ben }, { as: Employee })).toEqual(benInPublic);
    }));

  it('asks once per resource about rows that memory cannot decide', async () => {
    const [access, rows] = [await app.grant.for(head), await app.system(all)];
    const sent = await app.record(async () => {
      const shown = (await access.serialize(rows)) as Employee[];
      expect(shown.map(({ salary }) => salary)).toEqual([undefined, undefined, 200, undefined]);
      expect(shown[3]).toEqual({ id: 4 });
    });
    expect(sent).toHaveLength(1);
  });

  it('agrees with access.fields about a row whose deciding column is hidden', () =>
    app.as(ana, async () => {
      const { visible, masked } = app.grant.current().fields('read', await one(2));
      expect(masked).toEqual(['phone']);
      expect(visible).toEqual(expect.arrayContaining(['id', 'name', 'greeting']));
      expect(visible).not.toContain('salary');
    }));
});
