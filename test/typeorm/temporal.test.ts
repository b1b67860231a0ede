// `Temporal` values on the actor, in rules, on records and in responses.
import { afterAll, beforeAll, describe, expect, it } from '@jest/globals';
import { CacheModule } from '@nestjs/cache-manager';
import { Controller, Get, UseInterceptors } from '@nestjs/common';
import { Exclude, Transform } from 'class-transformer';
import {
  actor,
  Authorize,
  context,
  definePredicate,
  field,
  GrantService,
  is,
  now,
  Rbac,
  sql,
  tenant,
  type Condition,
} from 'nestjs-grant';
import { GrantCacheInterceptor } from 'nestjs-grant/cache';
import { fromSnapshot } from 'nestjs-grant/client';
import { Column, DataSource, Entity, PrimaryColumn, type ValueTransformer } from 'typeorm';
import { closeAll, start, type Started } from '../nest/app.js';
import { timestampType } from '../support/database.js';
import { boot, captureWarnings, readable } from '../support/rules.js';

const { Instant, PlainDate, PlainTime } = Temporal;
const LOCAL_ZONE = Temporal.Now.timeZoneId();

/** The five classes for the instant of row `id`. Each of them grows with `id`. */
function createValues(id: number) {
  const instant = Instant.from(`2024-03-0${id}T0${id}:30:00Z`);
  const local = instant.toZonedDateTimeISO(LOCAL_ZONE);
  return {
    instant,
    zoned: instant.toZonedDateTimeISO('America/Lima'),
    dateTime: local.toPlainDateTime(),
    date: local.toPlainDate(),
    time: local.toPlainTime(),
    legacy: new Date(instant.epochMilliseconds),
  };
}
type ValueName = keyof ReturnType<typeof createValues>;

/** Like an app's transformer, it throws on anything but the class that it is written for. */
const createTransformer = (
  to: (held: any) => unknown,
  from: (stored: any) => unknown,
): ValueTransformer => ({
  to: (held) => (held === undefined || held === null ? held : to(held)),
  from: (stored) => (stored === undefined || stored === null ? stored : from(stored)),
});
const toDate = (held: Temporal.Instant) => new Date(held.epochMilliseconds);
const toText = (held: object) => held.toString();
const toLocal = (date: Date) => date.toTemporalInstant().toZonedDateTimeISO(LOCAL_ZONE);
const TRANSFORMERS = {
  instant: createTransformer(toDate, (date: Date) => date.toTemporalInstant()),
  zoned: createTransformer(toDate, toLocal),
  dateTime: createTransformer(
    (held) => toDate(held.toZonedDateTime(LOCAL_ZONE)),
    (date) => toLocal(date).toPlainDateTime(),
  ),
  date: createTransformer(toText, (text) => PlainDate.from(text)),
  time: createTransformer(toText, (text) => PlainTime.from(text)),
  text: createTransformer(toText, (text) => Instant.from(text)),
  epoch: createTransformer(
    (held) => held.epochMilliseconds / 1000,
    (seconds) => Instant.fromEpochMilliseconds(seconds * 1000),
  ),
};

const INSTANTS: ValueName[] = ['instant', 'zoned', 'dateTime', 'legacy'];
/** For each column: the values that fit it, and whether a client can decide it from JSON. */
const COLUMNS: [column: string, values: ValueName[], isDecidableInJson: boolean][] = [
  ['plainAt', INSTANTS, true],
  ['plainDay', ['date', 'dateTime'], true],
  ['plainTime', ['time'], true],
  ['instant', INSTANTS, true],
  ['zoned', INSTANTS, true],
  ['dateTime', INSTANTS, false],
  ['date', ['date', 'legacy'], true],
  ['time', ['time', 'legacy'], true],
  ['text', INSTANTS, false],
  ['epoch', INSTANTS, false],
];

const isAfter = definePredicate<[Date, Temporal.Instant]>({
  name: 'isAfter',
  evaluate: (date, instant) => date.getTime() > instant.epochMilliseconds,
  toSql: (column, value) => `${column} > ${value}`,
});

const second = createValues(2);
const SCOPES: Record<string, Condition> = {
  tenant: { plainAt: tenant() },
  context: { date: { gte: context('from') } },
  past: { instant: { lt: now() }, text: { lt: now() }, date: { lt: now() } },
  pastInstant: { instant: { lt: now() } },
  sql: sql`${field('plainAt')} > ${actor('value')} AND ${field('plainDay')} <= ${createValues(3).date}`,
  sqlList: sql`${field('plainDay')} IN (${actor('value')})`,
  predicate: isAfter(field('plainAt'), actor('value')),
  unexpired: is(actor('value'), { gt: now() }),
  listed: is(actor('value'), { in: [second.instant, second.date, second.time] }),
};
for (const [column, names] of COLUMNS) {
  SCOPES[`${column}Eq`] = { [column]: actor('value') };
  SCOPES[`${column}Gt`] = { [column]: { gt: actor('value') } };
  SCOPES[`${column}In`] = { [column]: { in: actor('value') } };
  for (const name of names) SCOPES[`${column}Literal${name}`] = { [column]: { lte: second[name] } };
}

@Entity()
@Rbac({
  roles: {
    ...Object.fromEntries(
      Object.entries(SCOPES).map(([role, scope]) => [role, { actions: ['*'], scope }]),
    ),
    limited: { actions: ['read'], fields: ['instant'] },
  },
})
class Booking {
  @PrimaryColumn('int') id: number;
  @Column(timestampType) plainAt: Date;
  @Column('date') plainDay: string;
  @Column('time') plainTime: string;
  @Column(timestampType, { transformer: TRANSFORMERS.instant }) instant: Temporal.Instant;
  @Column(timestampType, { transformer: TRANSFORMERS.zoned }) zoned: Temporal.ZonedDateTime;
  @Column(timestampType, { transformer: TRANSFORMERS.dateTime }) dateTime: Temporal.PlainDateTime;
  @Column('date', { transformer: TRANSFORMERS.date }) date: Temporal.PlainDate;
  @Column('time', { transformer: TRANSFORMERS.time }) time: Temporal.PlainTime;
  @Column('varchar', { transformer: TRANSFORMERS.text }) text: Temporal.Instant;
  @Column('int', { transformer: TRANSFORMERS.epoch }) epoch: Temporal.Instant;
}

function createBooking(id: number): Booking {
  const { legacy, ...values } = createValues(id);
  const plain = { plainAt: legacy, plainDay: String(values.date), plainTime: String(values.time) };
  const asInstant = { text: values.instant, epoch: values.instant };
  return Object.assign(new Booking(), { id }, plain, values, asInstant);
}

@Controller()
@Authorize(Booking)
class BookingsController {
  constructor(
    private readonly dataSource: DataSource,
    private readonly grant: GrantService,
  ) {}

  @Get('cached')
  @UseInterceptors(GrantCacheInterceptor)
  list() {
    return this.dataSource.manager.find(Booking);
  }

  @Get('first')
  async showFirst() {
    const findFirst = () => this.dataSource.manager.findOneBy(Booking, { id: 1 });
    return { booking: await this.grant.asSystem(findFirst), generatedAt: second.instant };
  }
}

let app: Started;
let bookings: Booking[];
const getManager = () => app.app.get(DataSource).manager;
const toIds = (rows: { id: number }[]) => rows.map(({ id }) => id);
const toJson = (value: unknown) => JSON.parse(JSON.stringify(value));
const findAll = () => getManager().find(Booking, { order: { id: 'ASC' } });

captureWarnings();
beforeAll(async () => {
  const parseActor = ({ user }: any) => ({
    ...user,
    value: user.value && Instant.from(user.value),
  });
  app = await start({
    entities: [Booking],
    controllers: [BookingsController],
    imports: [CacheModule.register()],
    grant: { actor: parseActor },
  });
  await app.grant.asSystem(() => getManager().insert(Booking, [1, 2, 3].map(createBooking)));
  bookings = await app.grant.asSystem(findAll);
});
afterAll(closeAll);

/** Expects that SQL, memory and, where `isDecidableInJson`, a snapshot permit exactly `expected`. */
async function expectReadable(
  role: string,
  value: unknown,
  expected: number[],
  isDecidableInJson = true,
  values = {},
) {
  const user = { roles: [role], value };
  const access = await app.grant.for(user, values);
  const client = fromSnapshot(toJson(await access.snapshot([Booking])));
  const rows = toJson(bookings) as { id: number }[];
  expect({
    role,
    sql: toIds(await app.grant.runAs(user, findAll, values)),
    memory: toIds(bookings.filter((booking) => access.can('read', booking))),
    client: rows.map((row) => client.can('read', 'booking', row)),
  }).toEqual({
    role,
    sql: expected,
    memory: expected,
    client: rows.map(({ id }) => (isDecidableInJson ? expected.includes(id) : undefined)),
  });
}

describe.each(COLUMNS)('the column %s', (column, names, isDecidableInJson) => {
  it.each(names)('compares with a value of the kind %s', async (name) => {
    const list = [createValues(1)[name], createValues(3)[name]];
    await expectReadable(`${column}Eq`, second[name], [2], isDecidableInJson);
    await expectReadable(`${column}Gt`, second[name], [3], isDecidableInJson);
    await expectReadable(`${column}In`, list, [1, 3], isDecidableInJson);
    await expectReadable(`${column}Literal${name}`, undefined, [1, 2], isDecidableInJson);
  });
});

describe('a Temporal value', () => {
  it('is read by tenant() and context()', async () => {
    await expectReadable('tenant', undefined, [2], true, { tenant: second.instant });
    await expectReadable('context', undefined, [2, 3], true, { context: { from: second.date } });
  });

  it('in a column compares with now()', async () => {
    await expectReadable('past', undefined, [1, 2, 3], false);
    await expectReadable('pastInstant', undefined, [1, 2, 3]);
  });

  it('may be in another calendar, or have nanoseconds', async () => {
    await expectReadable('plainDayEq', second.date.withCalendar('japanese'), [2]);
    await expectReadable('timeGt', second.time.add({ nanoseconds: 1 }), [3]);
    await expectReadable('instantGt', second.instant.add({ nanoseconds: 1 }), [3]);
  });

  it('gives no access where it does not fit the column', async () => {
    await expectReadable('plainAtGt', second.time, []);
    await expectReadable('instantGt', Temporal.Duration.from('P1D'), []);
    await expectReadable('textGt', second.time, []);
    await expectReadable('textGt', 'not an instant', []);
  });

  it('is tested by is()', async () => {
    const tomorrow = Temporal.Now.zonedDateTimeISO().add({ days: 2 });
    for (const value of [tomorrow, tomorrow.toInstant(), tomorrow.toPlainDate()])
      await expectReadable('unexpired', value, [1, 2, 3]);
    await expectReadable('unexpired', second.instant, []);
    for (const name of ['zoned', 'legacy', 'date', 'time'] as const) {
      await expectReadable('listed', second[name], [1, 2, 3]);
      await expectReadable('listed', createValues(1)[name], []);
    }
  });

  it.each([
    ['sql', second.instant, [3]],
    ['sqlList', [second.date, createValues(1).date], [1, 2]],
    ['predicate', second.instant, [3]],
  ])('is bound as a parameter of %s', async (role, value, expected) => {
    expect(toIds(await app.grant.runAs({ roles: [role], value }, findAll))).toEqual(expected);
  });

  it('is read from a record whose column has no transformer', async () => {
    const checkCreate = async (role: string, value: unknown, record: object) => {
      const access = await app.grant.for({ roles: [role], value });
      return access.check('create', Object.assign(new Booking(), record));
    };
    expect(await checkCreate('plainAtEq', second.legacy, { plainAt: second.zoned })).toBe(true);
    expect(await checkCreate('plainAtGt', second.legacy, { plainAt: second.zoned })).toBe(false);
    expect(await checkCreate('plainDayEq', '2024-03-02', { plainDay: second.date })).toBe(true);
  });

  it('limits what a write may store', async () => {
    const moveTo = (instant: Temporal.Instant) =>
      app.grant.runAs({ roles: ['instantGt'], value: second.zoned }, () =>
        getManager().update(Booking, 3, { instant }),
      );
    await expect(moveTo(second.instant)).rejects.toMatchObject({ code: 'GRANT_FORBIDDEN' });
    expect(toJson(await app.grant.asSystem(findAll))).toEqual(toJson(bookings));
    await moveTo(createValues(4).instant);
    expect(String((await app.grant.asSystem(findAll))[2].instant)).toBe('2024-03-04T04:30:00Z');
    await moveTo(createValues(3).instant);
  });

  it('is spelled out by explain', async () => {
    const explain = async (role: string, value: unknown) =>
      String((await app.grant.for({ roles: [role], value })).explain('read', Booking));
    expect(await explain('instantGt', second.zoned)).toContain('2024-03-02T02:30:00.000Z');
    expect(await explain('listed', second.date)).toContain('2024-03-02T02:30:00Z, 2024-03-02');
    expect(await explain('sql', second.instant)).toContain('2024-03-03');
  });

  it('is rejected at boot as a literal for a column that it does not fit', async () => {
    await expect(boot({ doc: [readable({ ownerId: second.date })] })).rejects.toThrow(
      'is not a value of "ownerId"',
    );
  });

  it('is part of the cache key', async () => {
    for (const state of ['MISS', 'HIT']) {
      for (const id of [1, 2]) {
        const user = { roles: ['instantEq'], value: createValues(id).instant };
        const { body, headers } = await app.as(user).get('/cached').expect(200);
        expect([headers['x-cache'], toIds(body)]).toEqual([state, [id]]);
      }
    }
  });

  it('is kept in a response', async () => {
    await app
      .as({ roles: ['limited'] })
      .get('/first')
      .expect(200, {
        booking: { id: 1, instant: '2024-03-01T01:30:00Z' },
        generatedAt: '2024-03-02T02:30:00Z',
      });
  });

  it('is kept by serialize, with the decorators of class-transformer applied', async () => {
    class Page {
      @Exclude() cursor = 'internal';
      @Transform(({ value }) => value.year) year = second.date;
      duration = Temporal.Duration.from('PT1H');
      values = [new Map([['at', second.zoned]])];
      items = bookings.slice(0, 1);
    }
    const limited = await app.grant.for({ roles: ['limited'] });
    expect(toJson(await limited.serialize(new Page()))).toEqual({
      year: 2024,
      duration: 'PT1H',
      values: [{ at: String(second.zoned) }],
      items: [{ id: 1, instant: '2024-03-01T01:30:00Z' }],
    });
    const access = await app.grant.for({ roles: ['past'] });
    for (const value of [bookings, bookings[0], second.instant])
      expect(toJson(await access.serialize(value))).toEqual(toJson(value));
    expect(await access.serialize(bookings[0])).toHaveProperty('date', expect.any(PlainDate));
  });
});
