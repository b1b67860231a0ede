import { EventEmitter } from 'node:events';
import { setImmediate as tick } from 'node:timers/promises';
import { getHeapStatistics, setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { afterEach, describe, expect, it, jest } from '@jest/globals';
import { Controller, Get, Inject, Injectable, Logger, Scope as Lifetime } from '@nestjs/common';
import {
  actor,
  Authorize,
  FieldGroup,
  GrantModule,
  Rbac,
  Resource,
  type PermissionResolver,
} from 'nestjs-grant';
import {
  Column,
  DataSource,
  Entity,
  JoinTable,
  ManyToMany,
  ManyToOne,
  PrimaryColumn,
  type DataSourceOptions,
  type QueryRunner,
} from 'typeorm';
import { patchable } from '../../lib/typeorm/internals.js';
import { Ticket, TenantDatabases, TenantDirectory } from '../cookbook/recipes/tenant-databases.js';
import { closeAll, databaseOptions, problemsOf, start, type AppSetup } from '../nest/app.js';
import { admin, ann, bob, NOBODY, Note, NOTES, rightsOver } from './notes.js';

// Taken before any app has started: the hooks of each path, with TypeORM's own methods.
const PATHS = Object.fromEntries(
  Object.entries({
    find: [[patchable.hydrator, 'transform']],
    insert: [[patchable.insert, 'execute']],
    update: [[patchable.update, 'execute']],
    delete: [[patchable.delete, 'execute']],
    save: [
      [patchable.persister, 'execute'],
      [patchable.storedLoader, 'load'],
    ],
    "an update's guard": [[patchable.update, 'createWhereExpression']],
    "a delete's guard": [[patchable.delete, 'createWhereExpression']],
    "a save's transaction": [[patchable.persister, 'execute']],
    "a save's first check": [[patchable.executor, 'executeInsertOperations']],
    "a save's last check": [[patchable.executor, 'executeRecoverOperations']],
  } as Record<string, [any, string][]>).map(([path, hooks]) => [
    path,
    hooks.map(([host, name]) => ({ host, name, original: host[name] })),
  ]),
);

const opened: DataSource[] = [];
afterEach(async () => {
  jest.restoreAllMocks();
  for (const it of opened.splice(0)) if (it.isInitialized) await it.destroy();
  await closeAll();
});

async function tenant(entities: any[] = [Note], options: object = {}) {
  const all = { ...(await databaseOptions(entities)), ...options } as DataSourceOptions;
  const dataSource = await new DataSource(all).initialize();
  opened.push(dataSource);
  return dataSource;
}

async function seeded(entities?: any[]) {
  const dataSource = await tenant(entities);
  await dataSource.getRepository(Note).insert(NOTES);
  return dataSource;
}

const forbidden = { code: 'GRANT_FORBIDDEN' };
const rightsOn = (dataSource: DataSource) => rightsOver(dataSource.getRepository(Note));

describe('a data source that Nest does not hold', () => {
  it.each([
    ['is also in the main one', { entities: [Note] }],
    ['is in no other', { entities: false }],
  ] as [string, AppSetup][])('is enforced for a caller, if its entity %s', async (_name, setup) => {
    const before = await seeded();
    const { grant } = await start(setup);
    for (const dataSource of [before, await seeded()]) {
      const notes = dataSource.getRepository(Note);
      const seen = [ann, bob, admin].map((user) => grant.runAs(user, () => rightsOver(notes)));
      expect(await Promise.all(seen)).toEqual(['ann', 'bob', 'all']);
      await grant.runAs(ann, async () => {
        expect((await notes.delete(2)).affected).toBe(0);
        await expect(notes.save({ id: 2, text: 'mine' })).rejects.toMatchObject(forbidden);
        await expect(dataSource.query('DELETE FROM note')).rejects.toMatchObject(forbidden);
        await notes.save({ id: 1, text: 'changed' });
      });
      // A fixture needs no ceremony.
      await notes.save({ id: 3, ownerId: 2 });
      await dataSource.query('DELETE FROM note WHERE id = 3');
      expect(await notes.count({ select: { id: true } })).toBe(2);
      expect(await notes.find({ order: { id: 'ASC' } })).toEqual([
        { ...NOTES[0], text: 'changed' },
        NOTES[1],
      ]);
    }
  });

  it.each([
    ['a count', (it) => it.getRepository(Note).count({ select: { id: true } }), 1],
    ['raw SQL', (it) => it.query('SELECT id FROM note'), [{ id: 1 }]],
    ['a save', (it) => it.manager.save(Note, { id: 2, text: '' }), forbidden.code],
    ['a clear', (it) => it.getRepository(Note).clear(), forbidden.code],
    ['dropDatabase', (it) => it.dropDatabase(), forbidden.code],
    ['a transaction', (it) => it.transaction((manager) => manager.count(Note)), 1],
  ] as [string, (it: DataSource) => Promise<unknown>, unknown][])(
    'is enforced when its first use is %s',
    async (_name, use, expected) => {
      const { grant } = await start({ entities: false });
      const dataSource = await seeded();
      const result = grant.runAs(ann, () => use(dataSource)).catch((error) => error.code);
      expect([await result, await rightsOn(dataSource)]).toEqual([expected, 'all']);
    },
  );

  it('may come from a request-scoped provider', async () => {
    @Controller()
    @Authorize(Note)
    class Notes {
      constructor(@Inject('TENANT_CONNECTION') private readonly dataSource: DataSource) {}
      @Get() list() {
        return this.dataSource.getRepository(Note).find();
      }
    }
    const providers = [
      { provide: 'TENANT_CONNECTION', scope: Lifetime.REQUEST, useFactory: () => seeded() },
    ];
    for (const dataSources of [undefined, ['TENANT_CONNECTION']]) {
      const setup = { providers, controllers: [Notes], grant: { dataSources } };
      const app = await start({ entities: false, ...setup });
      await app.as(ann).get('/').expect(200, [NOTES[0]]);
      await app.as(bob).get('/').expect(200, [NOTES[1]]);
      await app.as().get('/').expect(401);
    }
  });

  it('is left out, with a warning, if dataSources lists others', async () => {
    const { grant } = await start({ entities: [Note], grant: { dataSources: ['default'] } });
    const warn = jest.spyOn(Logger.prototype, 'warn');
    const dataSource = await seeded();
    expect(await grant.runAs(ann, () => rightsOn(dataSource))).toBe('all');
    expect(warn.mock.calls).toEqual([[expect.stringContaining('dataSources does not list it')]]);
  });

  it('is initialized and migrated inside a request, and again after it was destroyed', async () => {
    class Seed1700000000000 {
      async up(runner: QueryRunner) {
        await runner.query(
          'CREATE TABLE note (id int, "ownerId" int, text varchar(20))'.replaceAll(
            '"',
            runner.dataSource.driver.escape('x')[0],
          ),
        );
        await runner.manager.insert(Note, NOTES);
        await runner.query('UPDATE note SET text = text');
      }
      async down() {}
    }
    const { grant } = await start({ entities: [Note] });
    const options = { synchronize: false, migrations: [Seed1700000000000] };
    await grant.runAs(ann, async () => {
      const dataSource = await tenant([Note], { ...options, migrationsRun: true });
      expect(await rightsOn(dataSource)).toBe('ann');
      await dataSource.destroy();
      await dataSource.initialize();
      expect(await rightsOn(dataSource)).toBe('ann');
      const byHand = await tenant([Note], options);
      await byHand.runMigrations();
      expect(await rightsOn(byHand)).toBe('ann');
    });
  });

  it('fails closed in a callback that has lost its caller', async () => {
    const { grant } = await start({ entities: false });
    const dataSource = await seeded();
    const emitter = new EventEmitter();
    const seen = new Promise((resolve) =>
      grant
        .runAs(ann, () => void emitter.on('event', () => resolve(rightsOn(dataSource))))
        .then(() => grant.runAs(admin, () => emitter.emit('event'))),
    );
    expect(await seen).toBe(NOBODY);
  });

  it('finishes a save that began before a caller came', async () => {
    const { grant } = await start({ entities: [Note] });
    const dataSource = await seeded();
    const saving = dataSource.manager.save(Note, { id: 2, text: 'changed' });
    expect(await grant.runAs(ann, () => dataSource.manager.count(Note))).toBe(1);
    await saving;
    expect(await dataSource.manager.countBy(Note, { text: 'changed' })).toBe(1);
  });

  it('cannot answer for a route’s param', async () => {
    @Controller()
    class Notes {
      @Get(':id') @Authorize(Note, { param: 'id' }) one() {}
    }
    expect(await problemsOf({ entities: false, controllers: [Notes] })).toEqual([
      expect.stringMatching(/^Notes.one: param has no database/),
    ]);
  });
});

describe('entities that boot did not see', () => {
  @Injectable()
  class Denials implements PermissionResolver {
    resolve = (user: any) => (user.id === ann.id ? ['!memo:3:read:'] : []);
  }

  @Entity()
  @Resource({ permissionResolver: Denials })
  @FieldGroup<Memo>('masked', '*', { mask: ['code'] })
  @Rbac<Memo>({
    roles: {
      member: {
        actions: ['read'],
        rolesField: 'teamRoles',
        scope: { OR: [{ note: { ownerId: actor('id') } }, { id: 4 }] },
        fieldGroup: 'masked',
      },
    },
  })
  class Memo {
    @PrimaryColumn('int') id: number;
    @Column('varchar') code: string;
    @ManyToOne(() => Note, { nullable: false }) note: Note;
    @ManyToMany(() => Note) @JoinTable() links: Note[];
  }

  it('bring their own roles, resolvers, relations and masks, from the first statement on', async () => {
    const { grant } = await start({ entities: [Note], providers: [Denials] });
    const memos = (await seeded([Note, Memo])).getRepository(Memo);
    await memos.save(
      [1, 2, 1, 2].map((id, index) => ({
        id: index + 1,
        code: 'true',
        note: { id },
        links: NOTES,
      })),
    );
    const member = { ...ann, teamRoles: ['member'] };
    const early = await grant.for(member);
    const load = () => memos.find({ relations: { note: true, links: true }, order: { id: 'ASC' } });
    const [first, second] = await Promise.all([0, 1].map(() => grant.runAs(member, load)));
    const shown = { code: '***', links: [NOTES[0]] };
    expect(first).toEqual([
      { id: 1, ...shown, note: NOTES[0] },
      { id: 4, ...shown },
    ]);
    expect(second).toEqual(first);
    expect(() => early.can('read', Memo)).toThrow(/forFeature/);
    await memos.save(first);
    expect((await load()).map(({ code, links }) => [code, links.length])).toEqual(
      Array(4).fill(['true', 2]),
    );
  });

  it('are refused, with their mistakes, if their rules are faulty', async () => {
    @Entity()
    @Rbac({ roles: { everyone: { actions: ['raed'] } } })
    class Faulty {
      @PrimaryColumn('int') id: number;
    }
    const { grant } = await start({ entities: false });
    const [faulty, sound] = [await tenant([Faulty]), await seeded()];
    await expect(grant.runAs(ann, () => faulty.manager.find(Faulty))).rejects.toMatchObject({
      code: 'GRANT_CONFIG',
      message: expect.stringContaining('Did you mean "read"'),
    });
    expect(await grant.runAs(ann, () => rightsOn(sound))).toBe('ann');
  });
});

describe('the recipe for a database for each tenant', () => {
  async function startWith(optionsOf: (id: string) => DataSourceOptions) {
    const app = await start({
      entities: false,
      imports: [GrantModule.forFeature({ entities: [Ticket] })],
      providers: [TenantDatabases, { provide: TenantDirectory, useValue: { optionsOf } }],
    });
    const databases = app.app.get(TenantDatabases);
    const ticketsOf = async (id: string) => (await databases.of(id)).getRepository(Ticket);
    return { ...app, databases, ticketsOf };
  }

  it('keeps tenants apart, and the rules within each', async () => {
    const options: any = { a: await databaseOptions([]), b: await databaseOptions([]) };
    const { grant, ticketsOf } = await startWith((id) => options[id]);
    const add = (id: string, user: { id: number }) =>
      grant.runAs(user, async () => (await ticketsOf(id)).save({ ownerId: user.id }));
    for (const [id, user] of [
      ['a', ann],
      ['a', bob],
      ['b', bob],
    ] as const)
      await add(id, user);
    await grant.runAs(bob, async () => {
      expect(await (await ticketsOf('a')).find()).toEqual([{ id: 2, ownerId: 2 }]);
      const [bare] = await (await ticketsOf('b')).find({ select: { id: true } });
      expect([bare.id, await grant.current().check('update', bare)]).toEqual([1, true]);
    });
  });

  // Set TENANTS=1000 to print the heap.
  it('leaves nothing of a destroyed one behind', async () => {
    setFlagsFromString('--expose-gc');
    const gc = runInNewContext('gc');
    const { grant, databases, ticketsOf } = await startWith(() => ({
      type: 'sqljs',
      synchronize: true,
    }));
    const count = Number(process.env.TENANTS ?? 20);
    const gone: WeakRef<DataSource>[] = [];
    const heap: string[] = [];
    for (let id = 1; id <= count; id++) {
      await grant.runAs({ id }, async () => {
        const tickets = await ticketsOf(String(id));
        await tickets.save({ ownerId: id });
        expect(await tickets.find()).toHaveLength(1);
        gone.push(new WeakRef(await databases.of(String(id))));
      });
      await databases.close(String(id));
      if (id % Math.ceil(count / 5) > 0 && id < count) continue;
      await tick();
      gc();
      heap.push(`${id}: ${(getHeapStatistics().used_heap_size / 2 ** 20).toFixed(1)} MB`);
    }
    if (process.env.TENANTS) process.stderr.write(`${heap.join('\n')}\n`);
    // The last may still be on the stack.
    expect(gone.slice(0, -1).filter((it) => it.deref())).toHaveLength(0);
  });
});

describe('the second lock', () => {
  @Entity()
  class Plain {
    @PrimaryColumn('int') id: number;
    @Column('varchar') text: string;
    @ManyToOne(() => Note) note = new Note();
  }

  async function startApp() {
    const { app, grant } = await start({ entities: [Note, Plain] });
    const { manager } = app.get(DataSource);
    await grant.asSystem(() => manager.insert(Note, NOTES));
    return { grant, manager };
  }

  it.each([
    ['find', (it) => it.find(Note)],
    ['insert', (it) => it.insert(Note, { id: 3, ownerId: 1 })],
    ['update', (it) => it.update(Note, 1, { text: 'new' })],
    ['delete', (it) => it.delete(Note, 1)],
    ['save', (it) => it.save(Note, { id: 3, ownerId: 1 })],
    ["an update's guard", (it) => it.update(Note, 1, { text: 'new' })],
    ["a delete's guard", (it) => it.delete(Note, 1)],
    ["a save's transaction", (it) => it.save(Note, { id: 1, text: 'new' })],
    ["a save's first check", (it) => it.save(Note, { id: 1, text: 'new' })],
    ["a save's last check", (it) => it.save(Note, { id: 3, ownerId: (() => '1') as never })],
  ] as [string, (it: DataSource['manager']) => Promise<unknown>][])(
    'refuses %s, if it has got past the hook',
    async (path, work) => {
      const { grant, manager } = await startApp();
      const spies = PATHS[path].map(({ host, name, original }) =>
        jest.spyOn(host, name).mockImplementation(original),
      );
      try {
        await expect(grant.runAs(ann, () => work(manager))).rejects.toMatchObject({
          ...forbidden,
          message: 'This statement was not checked against the rules.',
        });
      } finally {
        for (const spy of spies) spy.mockRestore();
      }
      expect(await grant.asSystem(() => manager.find(Note))).toEqual(NOTES);
      await grant.runAs(ann, () => work(manager));
    },
  );

  it('takes no object that a constructor made for a loaded one', async () => {
    const { grant, manager } = await startApp();
    await manager.insert(Plain, { id: 1, text: '' });
    expect(await grant.runAs(ann, () => manager.find(Plain))).toMatchObject([{ id: 1 }]);
  });

  it('lets through relation ids, and a subquery that is mapped to a relation', async () => {
    const { grant, manager } = await startApp();
    await manager.insert(Plain, { id: 1, text: '', note: { id: 1 } });
    await grant.runAs(ann, async () => {
      const loadRelationIds = { relations: ['note'], disableMixedMap: true };
      expect(await manager.find(Plain, { loadRelationIds })).toMatchObject([{ note: { id: 1 } }]);
      const mapped = manager
        .createQueryBuilder(Plain, 'plain')
        .leftJoinAndMapOne(
          'plain.note',
          (it) =>
            it
              .select('n.id', 'id')
              .addSelect('n.ownerId', 'ownerId')
              .addSelect('n.text', 'text')
              .from(Note, 'n'),
          'note',
          '1=1',
          {},
          Note,
        );
      expect(await mapped.getMany()).toMatchObject([{ note: NOTES[0] }]);
    });
  });

  it('makes TypeORM compute the changes of no save again', async () => {
    const { grant, manager } = await startApp();
    const recompute = jest.spyOn(patchable.executor, 'recompute');
    await grant.runAs(ann, async () => {
      await manager.save(Note, { id: 1, text: 'new' });
      await manager.save(Plain, { id: 1, text: 'new' });
    });
    expect(recompute).toHaveBeenCalledTimes(2);
  });
});
