import { afterAll, beforeAll, expect, it } from '@jest/globals';
import * as fc from 'fast-check';
import { IsNull, LessThan, Like, MoreThan, Not } from 'typeorm';
import { startDataApp, type DataApp } from '../support/app.js';
import { dialect } from '../support/database.js';
import { Employee, Office } from './payroll.js';

let app: DataApp;
const employees = () => app.repo(Employee);
const builder = () => employees().createQueryBuilder('e');
const IDS = [1, 2, 3, 4, 5, 6];
const officeOf = (id: number) => (id % 3) + 1;
const isListed = (id: number) => id % 4 !== 0;

beforeAll(async () => {
  app = await startDataApp([Office, Employee]);
  await app.system(async () => {
    await app.repo(Office).insert([1, 2, 3].map((id) => ({ id, city: `city ${id}`, headId: id })));
    await employees().insert(
      IDS.map((id) => ({ id, name: '', listed: isListed(id), officeId: officeOf(id) })),
    );
  });
});
afterAll(() => app.close());

const values = fc.record({
  name: fc.constantFrom('ana', 'ben', 'cy'),
  phone: fc.option(fc.constantFrom('1-11', '2-11', '3-22')),
  salary: fc.option(fc.integer({ min: 0, max: 400 })),
  review: fc.option(fc.constantFrom('good', 'poor', '7')),
});
type Values = typeof values extends fc.Arbitrary<infer T> ? T : never;
const table = fc.array(values, { minLength: IDS.length, maxLength: IDS.length });

const caller = fc.record({
  id: fc.constantFrom(1, 2, 4, 9),
  roles: fc.subarray(['staff', 'head'], { minLength: 1 }),
});

/** `other`, wherever the caller may see nothing of `row`, not even through a mask. */
function disguise(
  { id, roles }: { id: number; roles: string[] },
  row: Values,
  other: Values,
  key: number,
): Values {
  const isStaff = roles.includes('staff');
  if ((isStaff && key === id) || (roles.includes('head') && officeOf(key) === id)) return row;
  if (!isStaff || !isListed(key)) return other;
  return { ...other, name: row.name, phone: row.phone && `9${row.phone.slice(1)}` };
}

const column = fc.constantFrom('name', 'phone', 'salary', 'review');
const filter = fc.oneof(
  column.map((name) => ({ [name]: IsNull() })),
  column.map((name) => ({ [name]: Not(IsNull()) })),
  fc.integer({ min: 0, max: 400 }).map((limit) => ({ salary: MoreThan(limit) })),
  fc.constantFrom({ phone: Like('1%') }, { phone: LessThan('5') }, { review: 'good' }, {}),
);
const question = fc.record({ where: filter, by: column, take: fc.integer({ min: 1, max: 4 }) });

const sorted = (offices: Office[]) => offices.map(({ staff }) => staff.sort((a, b) => a.id - b.id));

async function observe({
  where,
  by,
  take,
}: typeof question extends fc.Arbitrary<infer T> ? T : never) {
  const order = { [by]: 'DESC', id: 'ASC' } as const;
  const offices = app.repo(Office);
  const isFiltered = Object.keys(where).length > 0;
  const answers = [
    await employees().findAndCount({ where, order, take, relations: { office: true } }),
    await employees().find({ where, order, select: { [by]: true } }),
    await employees().sum('salary', where),
    await offices.find({
      where: isFiltered ? { staff: where } : {},
      relations: { staff: true },
      order: { id: 'ASC', staff: order },
    }),
    await offices.find({
      relations: { staff: true },
      relationLoadStrategy: 'query',
      order: { id: 'ASC', staff: { id: 'ASC' } },
    }),
    await builder()
      .select(`e.${by}`, 'value')
      .addSelect('COUNT(*)', 'n')
      .groupBy(`e.${by}`)
      .orderBy('value')
      .getRawMany(),
    await builder()
      .select('e.id', 'a')
      .addSelect('x.id', 'b')
      .innerJoin(Employee, 'x', `x.${by} > e.${by}`)
      .orderBy('a')
      .addOrderBy('b')
      .getRawMany(),
    await builder().select('*').where(where).orderBy('e.id').getRawMany(),
    await builder()
      .where(`e.${by} IN (SELECT MAX(${by}) FROM employee)`)
      .orderBy('e.id')
      .getRawAndEntities(),
    // These are plain enough to need no derived table, unless they filter or sort by a hidden field.
    await employees().find({ where, order: { id: 'ASC' } }),
    await employees().find({ order, relations: { office: true } }),
    await offices.find({ relations: { staff: true }, order: { id: 'ASC' }, take }).then(sorted),
    await builder().orderBy(`e_${by}`, 'DESC').addOrderBy('e.id').getRawAndEntities(),
    await builder().where(where).orderBy('e.id').getRawMany(),
    await builder()
      .leftJoinAndSelect('e.office', 'o')
      .leftJoinAndSelect('o.staff', 'colleague')
      .orderBy('e.id')
      .addOrderBy('colleague.id')
      .getRawAndEntities(),
  ];
  // Without the listener, which would copy the true phone number into the visible greeting.
  const loadedWhole = await app.system(() =>
    builder().callListeners(false).orderBy('e.id').getMany(),
  );
  return JSON.stringify([answers, await app.grant.current().serialize(loadedWhole)]);
}

function store(rows: Values[]) {
  return app.system(() =>
    app.dataSource.transaction(async (manager) => {
      for (const id of IDS) await manager.update(Employee, id, { ...rows[id - 1], version: 1 });
    }),
  );
}

it('changing only what a caller may not see changes nothing that the caller gets', () =>
  fc.assert(
    fc.asyncProperty(caller, table, table, question, async (who, rows, others, asked) => {
      await store(rows);
      const first = await app.as(who, () => observe(asked));
      await store(rows.map((row, index) => disguise(who, row, others[index], index + 1)));
      expect(await app.as(who, () => observe(asked))).toBe(first);
    }),
    { seed: 4, numRuns: 20, endOnFailure: true, includeErrorInReport: true },
  ));

it('changing what the caller may see does change it', async () => {
  const seen = async (salary: number) => {
    await store(IDS.map(() => ({ name: 'ana', phone: null, review: null, salary })));
    return app.as({ id: 1, roles: ['staff'] }, () => observe({ where: {}, by: 'name', take: 1 }));
  };
  expect(await seen(1)).not.toBe(await seen(2));
});

it('reads through a derived table only where more than the list names a hidden field', async () => {
  const isDerived = async (work: () => Promise<unknown>) => {
    const sent = await app.record(() => app.as({ id: 1, roles: ['staff', 'head'] }, work));
    return /(FROM|JOIN) \(SELECT .*\) .(Employee|e)\b/.test(sent.at(-1)!);
  };
  expect(await isDerived(() => employees().find({ order: { id: 'ASC' } }))).toBe(false);
  expect(await isDerived(() => employees().findBy({ name: Like('a%') }))).toBe(false);
  expect(await isDerived(() => employees().findBy({ salary: MoreThan(1) }))).toBe(true);
  expect(await isDerived(() => employees().find({ order: { salary: 'ASC' } }))).toBe(true);
  expect(await isDerived(() => builder().where('length(e.name) > 1').getMany())).toBe(true);
  // Some versions of MySQL's driver write this value as `salary` = 0.
  const byObject = () =>
    builder()
      .where('e.id = :id', { id: { salary: 0 } })
      .getMany();
  if (dialect === 'mysql') expect(await isDerived(byObject)).toBe(true);
});

it('asks a relation once for all the fields that it decides, unless a subscriber sees the rows', async () => {
  await store(IDS.map((id) => ({ name: 'ana', phone: null, review: 'good', salary: 1000 + id })));
  const load = () => app.as({ id: 1, roles: ['staff', 'head'] }, () => employees().find());
  const hops = async () => (await app.record(load))[0].match(/FROM .office/g)!.length;
  const [alone, entities] = [await hops(), await load()];
  let seen = '';
  app.dataSource.subscribers.push({
    afterQuery: ({ rawResults }) => void (seen += JSON.stringify(rawResults)),
  });
  try {
    expect(await hops()).toBeGreaterThan(alone);
    expect(await load()).toEqual(entities);
  } finally {
    app.dataSource.subscribers.pop();
  }
  // The head of office 1 sees the salary of employee 3, and not that of employee 2.
  if (dialect !== 'sqlite') expect(seen).toContain('1003');
  expect(seen).not.toContain('1002');
});
