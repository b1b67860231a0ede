// Under rules that permit everything, a write does what it does with no rules at all.
import { isDeepStrictEqual } from 'node:util';
import { afterAll, beforeAll, expect, it } from '@jest/globals';
import * as fc from 'fast-check';
import { actor, field, Rbac, Resource, sql } from 'nestjs-grant';
import {
  AfterLoad,
  BeforeInsert,
  BeforeUpdate,
  ChildEntity,
  Column,
  DataSource,
  DeleteDateColumn,
  Entity,
  Index,
  InsertQueryBuilder,
  JoinTable,
  ManyToMany,
  ManyToOne,
  OneToMany,
  PrimaryColumn,
  PrimaryGeneratedColumn,
  TableInheritance,
  UpdateDateColumn,
  VersionColumn,
  type ColumnOptions,
  type DataSourceOptions,
  type EntityManager,
} from 'typeorm';
import { startDataApp, type DataApp } from '../../support/app.js';
import { createDatabase, dialect, server, timestampType } from '../../support/database.js';

const seed = Number(process.env.SEED ?? 2027);
const numRuns = Number(process.env.RUNS ?? 3);
const isPostgres = dialect === 'postgres';
const isMysql = dialect === 'mysql';
const hasReturning = isPostgres || server === 'mariadb';

class Code {
  constructor(readonly text: string) {}
}

interface KeyKind {
  columns: Record<string, ColumnOptions | 'counted'>;
  of(n: number): Record<string, unknown>;
}

const single = (id: ColumnOptions | 'counted', value: (n: number) => unknown): KeyKind => ({
  columns: { id },
  of: (n) => ({ id: value(n) }),
});
const KEYS: Record<string, KeyKind> = {
  counted: single('counted', (n) => n),
  text: single({ type: 'varchar', length: 40 }, (n) => `it's :${n}? \\é`),
  uuid: single(
    { type: isPostgres ? 'uuid' : 'varchar' },
    (n) => `0000000${n}-aaaa-4aaa-8aaa-aaaaaaaaaaaa`,
  ),
  bigint: single({ type: 'bigint' }, (n) => `${dialect === 'sqlite' ? '' : 900719925474099}${n}`),
  instant: single({ type: timestampType, precision: 6 }, (n) => new Date(1e12 + n * 1001)),
  bytes: single(
    dialect === 'mysql'
      ? { type: 'varbinary', length: 8 }
      : { type: isPostgres ? 'bytea' : 'blob' },
    (n) => Buffer.from([0, 255, n]),
  ),
  float: single({ type: isPostgres ? 'float8' : 'double' }, (n) => n / 2),
  wrapped: single(
    {
      type: 'varchar',
      length: 9,
      transformer: { to: (code?: Code) => code?.text, from: (text: string) => new Code(text) },
    },
    (n) => new Code(`k${n}`),
  ),
  composite: {
    columns: { id: { type: 'int' }, part: { type: 'varchar', length: 9 } },
    of: (n) => ({ id: n % 2, part: `p ${n}` }),
  },
  day: single({ type: 'date' }, (n) => `2024-03-0${n}`),
  decimal: single({ type: 'decimal', precision: 30, scale: 2 }, (n) => `${n}.25`),
  padded: single(
    { type: 'character', length: 4, ...(isMysql && { type: 'char' }) },
    (n) => `P${n}`,
  ),
  ...(isPostgres && {
    inet: single({ type: 'inet' }, (n) => `10.0.0.${n}`),
    jsonb: single({ type: 'jsonb' }, (n) => n),
  }),
};

const shapes = await Array.fromAsync(Object.keys(KEYS), async (key, index) => ({
  key,
  name: `thing_${key}`,
  ...(
    await fc.sample(
      fc.record({
        transformer: fc.boolean(),
        defaults: fc.boolean(),
        stamps: fc.boolean(),
        listeners: fc.boolean(),
        partial: fc.boolean(),
        inherits: fc.boolean(),
        computed: fc.boolean(),
      }),
      { seed: seed + index, numRuns: 1, unbiased: true },
    )
  )[0],
}));
type Shape = (typeof shapes)[number];

/** The same entities twice over, each set with a log of what its listeners and transformers hear. */
function build(hasRules: boolean) {
  const log: string[] = [];
  const rules = (table: any): ClassDecorator => (hasRules ? Rbac(table) : () => {});
  const mine = { seats: { some: { userId: actor('id') } } };

  @Entity('crew')
  @rules({ roles: { authenticated: { actions: ['read'], scope: mine } } })
  class Team {
    @PrimaryColumn() id: number;
    @OneToMany(() => Seat, (seat) => seat.team) seats: unknown[];
  }

  @Entity('seat')
  class Seat {
    @PrimaryColumn() id: number;
    @Column() userId: number;
    @ManyToOne(() => Team, (team) => team.seats) team: unknown;
  }

  class Place {
    @Column({ type: 'varchar', nullable: true }) city: string;
    @Column({ type: 'int', default: 3 }) floor: number;
  }

  const entities: (new () => any)[] = [Team, Seat];
  const things = shapes.map((shape) => {
    const named = (name: string, base: new () => any = class {}) => {
      entities.push({ [name]: class extends base {} }[name]);
      return entities.at(-1)!;
    };
    const Root = named(shape.name);
    const Thing = shape.inherits ? named(`sub_${shape.key}`, Root) : Root;
    const Part = named(`part_${shape.key}`);
    const put = (name: string, decorator: PropertyDecorator, on = Root) =>
      decorator(on.prototype, name);
    for (const [name, options] of Object.entries(KEYS[shape.key].columns))
      put(name, options === 'counted' ? PrimaryGeneratedColumn() : PrimaryColumn(options as never));
    put('code', Column({ type: 'varchar', length: 9, nullable: true }));
    put('live', Column({ type: 'int', default: 1 }));
    put('tenant', Column({ type: 'int', default: 1 }));
    put('teamId', Column({ type: 'int', default: 1 }));
    put(
      'team',
      ManyToOne(() => Team),
    );
    const defaults = shape.defaults ? { default: () => '2.5' } : { nullable: true };
    put('price', Column({ type: 'decimal', precision: 8, scale: 2, ...defaults }));
    const stamping = {
      to: (tags?: string[]) => tags && (tags.push('sent'), tags.join()),
      from: (text: string | null) => text?.split(',') ?? null,
    };
    const tags = shape.transformer
      ? { type: 'varchar', transformer: stamping }
      : { type: 'simple-array' };
    put('tags', Column({ ...tags, nullable: true } as ColumnOptions));
    put(
      'place',
      Column(() => Place),
    );
    put('extra', Column({ type: isPostgres ? 'jsonb' : 'simple-json', nullable: true }));
    put('seen', Column({ type: timestampType, precision: 0, nullable: true, select: false }));
    put('done', Column({ type: Boolean, default: false, update: shape.defaults }));
    put('id', PrimaryColumn('int'), Part);
    put('tenant', Column({ type: 'int', default: 1 }), Part);
    put('size', Column({ type: 'int', default: 0 }), Part);
    const whole = {
      onDelete: 'CASCADE',
      onUpdate: 'CASCADE',
      orphanedRowAction: 'delete',
    } as const;
    put(
      'thing',
      ManyToOne(() => Root, 'parts', whole),
      Part,
    );
    put(
      'parts',
      OneToMany(() => Part, 'thing', { cascade: ['insert', 'update'] }),
    );
    if (shape.computed)
      put(
        'twice',
        Column({
          type: 'int',
          asExpression: 'live * 2',
          generatedType: 'STORED',
          insert: false,
          update: false,
        }),
      );
    put('deletedAt', DeleteDateColumn({ type: timestampType }));
    if (shape.stamps) {
      put('version', VersionColumn({ type: 'int' }));
      put('updatedAt', UpdateDateColumn({ type: timestampType }));
    }
    put(
      'guests',
      ManyToMany(() => Team),
    );
    put('guests', JoinTable({ name: `guest_${shape.key}` }));
    for (const hook of shape.listeners ? [BeforeInsert, BeforeUpdate, AfterLoad] : []) {
      const value = function (this: any) {
        log.push(hook.name);
        if (hook !== AfterLoad && this.code === 'a') this.price = '7.00';
      };
      Object.defineProperty(Root.prototype, hook.name, { value });
      put(hook.name, hook());
    }
    const where = shape.partial && isPostgres ? 'live = 1' : undefined;
    Index(['code'], { unique: true, where })(Root);
    Entity(shape.name)(Root);
    Entity(Part.name)(Part);
    if (shape.inherits) {
      TableInheritance({ column: { type: 'varchar', name: 'kind' } })(Root);
      ChildEntity()(Thing);
    }
    const own = { actions: ['*'], scope: { tenant: actor('id') } };
    rules({
      roles: {
        column: own,
        relational: { actions: ['*'], scope: { team: mine } },
        fields: [own, { actions: ['*'], fields: ['code'] }],
        sql: { actions: ['*'], scope: sql`${field('tenant')} = ${actor('id')}` },
      },
    })(Root);
    rules({ roles: { authenticated: own } })(Part);
    if (hasRules) Resource({ cascadesFrom: ['thing'] })(Part);
    return Thing;
  });
  const events = ['Insert', 'Update', 'Remove', 'SoftRemove', 'Recover']
    .concat(['Start', 'Commit', 'Rollback'].map((step) => `Transaction${step}`))
    .flatMap((event) => [`before${event}`, `after${event}`]);
  const subscriber = Object.fromEntries(
    events.map((name) => [
      name,
      ({ entity, entityId, databaseEntity, metadata, updatedColumns }: any) => {
        const columns = updatedColumns?.map(({ propertyPath }: any) => propertyPath);
        log.push(show([name, metadata?.tableName, entity, entityId, databaseEntity, columns]));
      },
    ]),
  );
  return { log, subscriber, things, Team, Seat, entities };
}

/** The bits of MySQL's `serverStatus` that describe the plan, which a rule's subquery changes. */
const INDEX_USE_FLAGS = 0x10 | 0x20;

/** As text, without the times that the database makes up, or what only MySQL's own header says. */
function show(value: unknown) {
  return JSON.stringify(value, (name, part: unknown) => {
    if (/At$|^info$|^insertId$/.test(name)) return part !== null;
    if (name === 'serverStatus') return (part as number) & ~INDEX_USE_FLAGS;
    return part === undefined ? '(undefined)' : part;
  });
}

const n = fc.integer({ min: 1, max: 5 });
const values = fc.record(
  {
    code: fc.constantFrom('a', 'b', 'c', 'A', null),
    live: fc.constantFrom(0, 1),
    tenant: fc.constant(1),
    teamId: fc.constantFrom(1, 2),
    price: fc.constantFrom('1.00', '3.456', 4),
    tags: fc.constant(['x']),
    place: fc.constantFrom({ city: 'Oslo' }, { city: null, floor: 1 }),
    extra: fc.constantFrom({ a: [1, ':b'] }, null),
    seen: fc.constant(new Date(1e12 + 700)),
    done: fc.boolean(),
  },
  { requiredKeys: [] },
);
const step = fc.record({
  rows: fc.array(fc.record({ n, values }), { minLength: 1, maxLength: 3 }),
  flag: fc.boolean(),
  other: fc.boolean(),
  within: fc.constantFrom('', '', 'commit', 'rollback'),
});
type Step = typeof step extends fc.Arbitrary<infer T> ? T : never;

interface Scene extends Omit<Step, 'rows'> {
  manager: EntityManager;
  Thing: new () => any;
  shape: Shape;
  /** Whole rows, the key of the first, and its other values. */
  rows: any[];
  key: any;
  n: number;
  set: any;
  quote: (name: string) => string;
}

const into = ({ manager, Thing }: Scene) => manager.createQueryBuilder().insert().into(Thing);
const update = ({ manager, Thing }: Scene) => manager.createQueryBuilder().update(Thing);
const predicate = ({ shape }: Scene) => (shape.partial && isPostgres ? 'live = 1' : undefined);
const loaded = ({ manager, Thing, key }: Scene) =>
  manager.find(Thing, { where: key, withDeleted: true });

const returning = <T extends { returning(list: any): T }>(
  builder: T,
  s: Scene,
  can = isPostgres,
) => (can && s.flag ? builder.returning(s.other ? '*' : ['code', 'price']) : builder);
// On MySQL alone, a write by criteria can take the first few rows.
const limited = (builder: any, { key }: Scene) =>
  isMysql
    ? builder.orderBy({ id: 'DESC', ...('part' in key && { part: 'ASC' }) }).limit(1)
    : builder;
const links = (s: Scene, path: string, of: object) =>
  s.manager.createQueryBuilder().relation(s.Thing, path).of(of);
const junction = ({ manager, Thing }: Scene) =>
  manager.getRepository(Thing).metadata.manyToManyRelations[0].junctionEntityMetadata!;

const WRITES: Record<string, (scene: Scene) => Promise<unknown>> = {
  insert: (s) => s.manager.insert(s.Thing, s.rows),
  insertWithOptions: (s) =>
    into(s).values(s.rows).orIgnore(s.flag).updateEntity(s.other).useTransaction(s.flag).execute(),
  insertReturning: (s) =>
    (hasReturning ? into(s).returning(s.flag ? '*' : ['code', 'price']) : into(s))
      .values(
        s.rows.map((row) => Object.assign(row, { teamId: () => '(SELECT MAX(id) FROM crew)' })),
      )
      .callListeners(s.other)
      .execute(),
  upsertByKey: (s) =>
    s.manager.upsert(s.Thing, s.rows, {
      conflictPaths: Object.keys(s.key),
      skipUpdateIfNoValuesChanged: s.flag,
    }),
  upsertByCode: (s) =>
    s.manager.upsert(s.Thing, s.rows, {
      conflictPaths: ['code'],
      indexPredicate: predicate(s),
      ...(s.flag && hasReturning && { returning: s.other ? '*' : ['live'] }),
    }),
  orUpdate: (s) =>
    into(s)
      .values(s.rows)
      .orUpdate(['price', 'teamId'], ['code'], {
        indexPredicate: predicate(s),
        // TypeORM drops the condition on the other databases, where we keep it.
        ...(isPostgres && s.flag && { overwriteCondition: { where: 'EXCLUDED.live = 1' } }),
      })
      .updateEntity(s.other)
      .execute(),
  // A checked save of several rows is all or nothing, even if it is told to start no transaction.
  save: (s) =>
    s.manager.save(s.Thing, s.rows, { reload: s.flag, transaction: s.other || s.rows.length > 1 }),
  saveInChunks: (s) => s.manager.save(s.Thing, s.rows, { chunk: 1, data: { flag: s.flag } }),
  saveWithRelations: async (s) => {
    const relations = { parts: true, guests: true };
    const [row = s.rows[0]] = await s.manager.find(s.Thing, { where: s.key, relations });
    const part = { id: s.n + (s.other ? 10 : 20), size: s.rows.length };
    const kept = (row.parts ?? []).filter(({ id }: any) => s.flag && id !== part.id);
    Object.assign(row, { parts: [...kept, part], guests: [{ id: s.flag ? 1 : 2 }] });
    return s.manager.save(s.Thing, row);
  },
  saveLoaded: async (s) =>
    s.manager.save(
      (await loaded(s)).map((row) => Object.assign(row, s.set)),
      { listeners: s.flag },
    ),
  update: (s) => s.manager.update(s.Thing, s.key, s.set),
  updateMany: (s) => s.manager.update(s.Thing, { live: Number(s.flag) }, s.set),
  updateEntity: (s) => update(s).set(s.set).whereEntity(s.key).updateEntity(s.flag).execute(),
  updateByExpression: (s) =>
    returning(update(s), s)
      .set({ tenant: () => '2 - tenant', teamId: () => `3 - ${s.quote('teamId')}` })
      .where(s.other ? 'live = 1' : `${s.quote('teamId')} IN (SELECT MIN(id) FROM crew)`)
      .execute(),
  updateAll: (s) =>
    s.manager.updateAll(s.Thing, { price: s.set.price ?? 1, teamId: s.flag ? 1 : 2 }),
  updateFirst: (s) =>
    limited(update(s).set(s.set).where('live = 1').orWhere('code IS NULL'), s)
      .callListeners(s.flag)
      .useTransaction(s.other)
      .execute(),
  updateKey: (s) => s.manager.update(s.Thing, s.key, { ...s.rows.at(-1), tenant: () => '1' }),
  increment: (s) => s.manager[s.flag ? 'increment' : 'decrement'](s.Thing, s.key, 'price', 1.5),
  delete: (s) => s.manager.delete(s.Thing, s.flag ? s.key : { live: 0 }),
  deleteFirst: (s) =>
    returning(s.manager.createQueryBuilder().delete().from(s.Thing), s, hasReturning)
      .where('code = :code', { code: 'b' })
      .execute()
      // With RETURNING, MariaDB gives a count only when it sees beforehand that no row can match.
      .then(({ raw, affected = 0 }) => ({ raw, affected })),
  softDeleteMany: (s) => {
    const builder = s.manager.createQueryBuilder()[s.other ? 'softDelete' : 'restore']();
    return limited(returning(builder.from(s.Thing), s).where('live = 1'), s).execute();
  },
  softDelete: (s) => s.manager[s.flag ? 'softDelete' : 'restore'](s.Thing, s.key),
  remove: async (s) => s.manager.remove(await loaded(s)),
  softRemove: async (s) => s.manager[s.flag ? 'softRemove' : 'recover'](await loaded(s)),
  relation: async (s) => {
    for (const row of await loaded(s)) {
      await links(s, 'team', row).set(s.flag ? 1 : 2);
      await links(s, 'parts', row)[s.flag ? 'add' : 'remove'](s.n + 10);
      await links(s, 'guests', row).addAndRemove(s.other ? [1, 2] : 2, s.flag ? [1, 2] : []);
    }
  },
  junction: async (s) => {
    const { tableName, ownerColumns, inverseColumns } = junction(s);
    const guest = { [inverseColumns[0].propertyName]: 2 };
    const builder = s.manager.createQueryBuilder();
    if (s.flag) return builder.delete().from(tableName).where(guest).execute();
    const rows = (await loaded(s)).map((row) => {
      const key = ownerColumns.map((own) => {
        const value = own.referencedColumn!.getEntityValue(row, true);
        return [own.propertyName, value];
      });
      return { ...Object.fromEntries(key), ...guest };
    });
    return builder.insert().into(tableName).values(rows).orIgnore(s.other).execute();
  },
  ...('valuesFromSelect' in InsertQueryBuilder.prototype && {
    insertSelect: (s: Scene) => {
      const others = Object.keys(s.key).filter(() => s.shape.key !== 'counted');
      const columns = [...others, 'live', 'price', 'tags'];
      if (s.shape.stamps) columns.push('version');
      if (s.shape.inherits) columns.push('kind');
      return into(s)
        .into(s.Thing, columns)
        .valuesFromSelect((select) =>
          select
            .select(columns.map((name) => `t.${s.quote(name)}`))
            .from(s.Thing, 't')
            .where('t.code IS NOT NULL')
            .orderBy('t.id'),
        )
        .orIgnore(s.flag)
        .execute();
    },
  }),
};

const [plain, ruled] = [build(false), build(true)];
let app: DataApp;
let bare: DataSource;
let database: Awaited<ReturnType<typeof createDatabase>>;

beforeAll(async () => {
  database = await createDatabase();
  const options = { ...database.options, entities: plain.entities } as DataSourceOptions;
  bare = await new DataSource(options).initialize();
  app = await startDataApp(ruled.entities);
  for (const [world, { manager, subscribers }] of [
    [plain, bare],
    [ruled, app.dataSource],
  ] as const) {
    await app.system(async () => {
      await manager.insert(world.Team, [{ id: 1 }, { id: 2 }]);
      await manager.insert(
        world.Seat,
        [1, 2].map((id) => ({ id, userId: 1, team: { id } })),
      );
      if (dialect === 'sqlite') await manager.query('CREATE TABLE fresh (id INTEGER PRIMARY KEY)');
    });
    subscribers.push(world.subscriber);
  }
});
afterAll(async () => {
  await Promise.all([app.close(), bare.destroy()]);
  await database.drop();
});

async function observe(
  world: typeof plain,
  source: DataSource,
  shape: Shape,
  name: string,
  given: Step,
) {
  const Thing = world.things[shapes.indexOf(shape)];
  const make = (own: any) =>
    Object.assign(
      new Thing(),
      own,
      own.tags && { tags: ['x'] },
      own.place && { place: { ...own.place } },
    );
  const keyOf = (at: number) => KEYS[shape.key].of(at);
  const isCounted = shape.key === 'counted' && name.startsWith('insert');
  // On MySQL and SQLite, TypeORM lets two saves of one row race each other.
  const distinct = given.rows.filter(
    (row, at) => !name.startsWith('save') || at === given.rows.findIndex(({ n }) => n === row.n),
  );
  const rows = distinct.map((row) => make({ ...(!isCounted && keyOf(row.n)), ...row.values }));
  const [first] = given.rows;
  const objects = { rows, key: keyOf(first.n), set: make({ live: 1, ...first.values }) };
  const quote = (text: string) => source.driver.escape(text);
  const write = (manager: EntityManager) =>
    WRITES[name]({ ...given, ...objects, n: first.n, manager, Thing, shape, quote });
  let result: unknown;
  let failed = false;
  // An INSERT of no rows gives SQLite's last rowid, which a failed one may or may not have moved.
  if (dialect === 'sqlite') await app.system(() => source.query('REPLACE INTO fresh VALUES (0)'));
  world.log.length = 0;
  try {
    if (given.within === '') result = await write(source.manager);
    else
      await source.transaction(async (manager) => {
        result = await write(manager);
        if (given.within === 'rollback') throw new RangeError('on second thoughts');
      });
  } catch (error: any) {
    failed = !(error instanceof RangeError);
    result = [result, error.name, error.code ?? error.message];
  }
  // The order in which an UPDATE or a DELETE returns its rows is that of the database's plan.
  if (/^(update|delete|softDelete)/.test(name))
    ([result].flat()[0] as any)?.raw?.sort?.((a: object, b: object) =>
      show(a) < show(b) ? -1 : 1,
    );
  // MySQL warns that the user variables which note an upsert's rows are deprecated.
  if (server === 'mysql' && /^(upsert|orUpdate)/.test(name))
    delete ([result].flat()[0] as any)?.raw?.warningStatus;
  // It also reserves ids in batches for an INSERT … SELECT, which leaves a gap that VALUES does not.
  if (server === 'mysql' && name === 'insertSelect' && shape.key === 'counted')
    await app.system(() => source.query('ALTER TABLE thing_counted AUTO_INCREMENT = 1'));
  const events = [...world.log];
  const stored: object[] = [];
  for (const table of ['thing', 'part', 'guest'])
    stored.push(...(await app.system(() => source.query(`SELECT * FROM ${table}_${shape.key}`))));
  return {
    failed,
    result: show(result),
    objects: show(objects),
    events,
    stored: stored.map(show).sort(),
  };
}

const effective = new Set<string>();

it.each(shapes)(
  'with a key of the kind $key, every write is as it is with no rules',
  async (shape) => {
    const role = fc.constantFrom('column', 'relational', 'fields', 'sql');
    const names = Object.keys(WRITES);
    // Each sequence holds every kind of write once, and starts from what the last one left.
    const sequence = fc.tuple(
      fc.shuffledSubarray(names, { minLength: names.length }),
      fc.array(fc.tuple(role, step), { minLength: names.length, maxLength: names.length }),
    );
    const outcomes: boolean[] = [];
    let stored: string[] = [];
    await fc.assert(
      fc.asyncProperty(sequence, async ([order, steps]) => {
        for (const [index, name] of order.entries()) {
          const [as, given] = steps[index];
          const expected = await observe(plain, bare, shape, name, given);
          const seen = await app.as({ id: 1, roles: [as] }, () =>
            observe(ruled, app.dataSource, shape, name, given),
          );
          const what = show([name, as, shape, given]);
          expect({ [what]: seen }).toEqual({ [what]: expected });
          outcomes.push(!seen.failed);
          if (!seen.failed && !isDeepStrictEqual(seen.stored, stored)) effective.add(name);
          stored = seen.stored;
        }
      }),
      { seed: seed + shapes.indexOf(shape), numRuns, endOnFailure: true, unbiased: true },
    );
    // Two writes that both fail are equal too, and show little.
    expect(outcomes.filter(Boolean).length).toBeGreaterThan(outcomes.length / 2);
  },
);

it('every kind of write has changed some row', () => {
  expect(Object.keys(WRITES).filter((name) => !effective.has(name))).toEqual([]);
});
