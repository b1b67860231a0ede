import { setTimeout } from 'node:timers/promises';
import { describe, expect, it, jest } from '@jest/globals';
import { Logger } from '@nestjs/common';
import { actor, Rbac } from 'nestjs-grant';
import {
  Column,
  DataSource,
  Entity,
  ManyToOne,
  PrimaryColumn,
  PrimaryGeneratedColumn,
  type EntityManager,
  type EntitySubscriberInterface,
} from 'typeorm';
import { startDataApp } from '../../support/app.js';
import { server } from '../../support/database.js';
import { startFaultProxy } from './fault-proxy.js';
import { forbidden, on, useApp } from './support.js';

@Entity()
@Rbac<Shelf>({ roles: { authenticated: { actions: ['*'], scope: { ownerId: actor('id') } } } })
class Shelf {
  @PrimaryColumn() id: number;
  @Column() ownerId: number;
}

@Entity()
@Rbac<Box>({
  roles: {
    authenticated: { actions: ['*'], scope: { shelf: { ownerId: actor('id') } } },
    labeller: { actions: ['read'], fields: ['label'] },
  },
})
class Box {
  @PrimaryColumn() id: number;
  @Column() label: string;
  @Column({ default: 0 }) weight: number;
  @Column() shelfId: number;
  @ManyToOne(() => Shelf) shelf: Shelf;
}

@Entity()
@Rbac<AuditEntry>({ roles: { authenticated: { actions: ['create'] } } })
class AuditEntry {
  @PrimaryGeneratedColumn() id: number;
  @Column() boxId: number;
  @ManyToOne(() => Box, { createForeignKeyConstraints: false }) box: Box;
}

@Entity()
class Counter {
  @PrimaryColumn() id: number;
  @Column() count: number;
}

const ENTITIES = [Shelf, Box, AuditEntry, Counter];
const USER = { id: 1 };

async function seed(manager: EntityManager) {
  await manager.insert(
    Shelf,
    [1, 2, 3].map((id) => ({ id, ownerId: id === 2 ? 2 : 1 })),
  );
  await manager.insert(
    Box,
    [1, 2].map((id) => ({ id, label: 'old', shelfId: id })),
  );
  await manager.insert(
    Counter,
    [1, 2].map((id) => ({ id, count: 0 })),
  );
}

const app = useApp(ENTITIES, () => seed(app.dataSource.manager));
const onServers = on('postgres', 'mysql');

async function withSubscriber<T>(
  { subscribers }: DataSource,
  subscriber: EntitySubscriberInterface,
  work: () => Promise<T>,
) {
  subscribers.push(subscriber);
  return work().finally(() => subscribers.pop());
}

async function withSeededApp(
  [grantOptions, dataSourceOptions]: [object, object],
  work: (own: Awaited<ReturnType<typeof startDataApp>>) => Promise<void>,
) {
  const own = await startDataApp(ENTITIES, grantOptions, dataSourceOptions);
  await own.system(() => seed(own.dataSource.manager));
  await work(own).finally(() => own.close());
}

describe('a write that waits for a row lock', () => {
  /** Locks box 1 from outside the app's pool, and returns the function that unlocks it. */
  async function lockBox({ options }: DataSource) {
    const { type, url } = options as { type: 'postgres'; url: string };
    const other = await new DataSource({ type, url }).initialize();
    const runner = other.createQueryRunner();
    await runner.startTransaction();
    await runner.query('SELECT id FROM box WHERE id = 1 FOR UPDATE');
    return () => runner.commitTransaction().then(() => other.destroy());
  }

  onServers.each([
    ['permitted', '3', 3],
    ['forbidden', '2', 1],
  ])('delays the release of its runner, and ends as it would have (%s)', (_name, sql, shelfId) =>
    withSeededApp([{}, { poolSize: 1 }], async (own) => {
      const unlock = await lockBox(own.dataSource);
      const runner = own.dataSource.createQueryRunner();
      const write = own
        .as(USER, () => runner.manager.update(Box, 1, { shelfId: () => sql }))
        .catch((error: unknown) => error);
      while (!own.statements.at(-1)!.includes(' UPDATE')) await setTimeout(2);
      const released = runner.release();
      const insert = own.repo(Counter).insert({ id: 3, count: 3 });
      await unlock();
      await Promise.all([released, insert]);
      expect(await write).toMatchObject(shelfId === 3 ? { affected: 1 } : forbidden);
      await own.repo(Counter).save({ id: 4, count: 4 });
      expect(await own.repo(Counter).count()).toBe(4);
      expect(await own.system(() => own.repo(Box).findOneBy({ id: 1 }))).toMatchObject({ shelfId });
    }),
  );

  on('postgres')('loses its connection if query_timeout also expires the rollback', () =>
    withSeededApp([{}, { poolSize: 1 }], async (own) => {
      const runner = own.dataSource.createQueryRunner();
      (await runner.connect()).connectionParameters.query_timeout = 100;
      await runner.release();
      const unlock = await lockBox(own.dataSource);
      const write = own.as(USER, () => own.repo(Box).update(1, { shelfId: () => '2' }));
      await expect(write).rejects.toThrow('Query read timeout');
      await unlock();
      await own.repo(Counter).insert({ id: 3, count: 3 });
      await own.dataSource.transaction(() => Promise.reject(new Error())).catch(() => {});
      expect(await own.repo(Counter).count()).toBe(3);
    }),
  );
});

describe('a query runner', () => {
  onServers('that is released inside a transaction passes it to no other request', () =>
    withSeededApp([{}, { poolSize: 1 }], async (own) => {
      const runner = own.dataSource.createQueryRunner();
      await runner.startTransaction();
      await own.as(USER, () => runner.manager.update(Box, 1, { label: 'abandoned' }));
      await runner.release();
      await own.as(USER, () => own.repo(Box).save({ id: 3, label: 'new', shelfId: 1 }));
      const boxes = await own.system(() => own.repo(Box).find({ order: { id: 'ASC' } }));
      expect(boxes.map(({ label }) => label)).toEqual(['old', 'old', 'new']);
    }),
  );

  onServers('can be released by a subscriber to its own write', async () => {
    const runner = app.dataSource.createQueryRunner();
    await withSubscriber(app.dataSource, { afterUpdate: () => runner.release() }, () =>
      app.as(USER, () => runner.manager.save(Box, { id: 1, label: 'new' })),
    );
    expect(await app.stored(Box, { id: 1 })).toMatchObject({ label: 'new' });
    expect(runner.isReleased).toBe(true);
  });
});

describe('when a subscriber swallows the error that aborted the transaction', () => {
  on('postgres')('the save fails, and is not acknowledged', async () => {
    const afterUpdate = ({ manager }: any) => manager.query('SELECT 1 / 0').catch(() => {});
    const save = () => app.repo(Shelf).save({ id: 1, ownerId: 5 });
    await expect(
      withSubscriber(app.dataSource, { afterUpdate }, () => app.system(save)),
    ).rejects.toThrow('division by zero');
    expect(await app.stored(Shelf, { id: 1 })).toMatchObject({ ownerId: 1 });
  });

  on('mysql')('a forbidden write after a deadlock is not committed by itself', async () => {
    const rival = app.dataSource.createQueryRunner();
    await rival.startTransaction();
    // The server rolls back the transaction that has changed fewer rows.
    await rival.manager.insert(
      Counter,
      [3, 4, 5, 6, 7, 8].map((id) => ({ id, count: 0 })),
    );
    await rival.query('UPDATE counter SET count = 1 WHERE id = 2');
    const beforeUpdate = async ({ manager }: any) => {
      await manager.query('UPDATE counter SET count = 1 WHERE id = 1');
      const waiting = rival.query('UPDATE counter SET count = 1 WHERE id = 1');
      await manager.query('UPDATE counter SET count = 1 WHERE id = 2').catch(() => {});
      await waiting;
      await rival.rollbackTransaction();
    };
    const save = () => app.repo(Box).save({ id: 1, shelfId: (() => '2') as never });
    await expect(
      withSubscriber(app.dataSource, { beforeUpdate }, () => app.as(USER, save)),
    ).rejects.toMatchObject({ code: 'ER_LOCK_DEADLOCK' });
    await rival.release();
    expect(await app.stored(Box, { id: 1 })).toMatchObject({ shelfId: 1 });
  });
});

onServers("while the database is down, each write throws the driver's error", async () => {
  const proxy = await startFaultProxy((app.options as { url: string }).url);
  const options = { url: proxy.url, synchronize: false, poolErrorHandler: () => {} };
  const own = await startDataApp(ENTITIES, {}, options as never);
  proxy.close();
  const getCode = (work: () => Promise<unknown>) =>
    own.as(USER, work).then(String, (error: { code?: string }) => error.code);
  while ((await getCode(() => own.repo(Box).find())) !== 'ECONNREFUSED');
  const box = () => ({ label: 'new', shelfId: 1, id: 3 });
  expect([
    await getCode(() => own.repo(AuditEntry).save({ boxId: 1 })),
    await getCode(() => own.repo(AuditEntry).save({ boxId: 1 }, { transaction: false })),
    await getCode(() => own.repo(Box).save(box())),
    await getCode(() => own.repo(Box).insert(box())),
    await getCode(() => own.repo(Box).upsert(box(), ['id'])),
    await getCode(() => own.repo(Box).update(1, { shelfId: 3 })),
  ]).toEqual(Array(6).fill('ECONNREFUSED'));
  await own.close();
});

const WRITES: Record<string, (manager: EntityManager) => Promise<unknown>> = {
  'update by key': (manager) => manager.update(Box, 1, { label: 'new' }),
  'update by criteria': (manager) => manager.update(Box, { label: 'old' }, { label: 'new' }),
  'update of a foreign key': (manager) => manager.update(Box, 1, { shelfId: 3 }),
  'update of a missing row': (manager) => manager.update(Shelf, 9, { ownerId: 1 }),
  'update by a partly hidden field': (manager) =>
    manager.update(Box, { weight: 0 }, { label: 'new' }),
  insert: (manager) => manager.insert(Box, { id: 3, label: 'new', shelfId: () => '1' }),
  'upsert of a new row': (manager) =>
    manager.upsert(Box, { id: 3, label: 'new', shelfId: 1 }, ['id']),
  'upsert of a stored row': (manager) => manager.upsert(Shelf, { id: 1, ownerId: 1 }, ['id']),
  delete: (manager) => manager.delete(Box, 1),
  check: (manager) => app.grant.current().check('read', manager.create(Box, { id: 1 })),
};

describe.each(['enforce', 'report'])('subscribers, in %s mode', (mode) => {
  it("are notified of the app's statements only, so an audit log ends", async () => {
    const warn = jest.spyOn(Logger.prototype, 'warn').mockImplementation(() => {});
    await withSeededApp([{ mode }, {}], async (own) => {
      const heard: string[] = [];
      const subscriber: EntitySubscriberInterface = {
        beforeQuery: ({ query }) => void heard.push(query.replace(/^(\w+)[^]*/, '$1')),
        afterQuery: async ({ query, manager }) => {
          if (query.includes('audit_entry') || heard.length > 50) return;
          const builder = manager.createQueryBuilder().insert().updateEntity(false);
          await builder.into(AuditEntry).values({ boxId: 1 }).execute();
        },
      };
      await withSubscriber(own.dataSource, subscriber, () =>
        own.as(USER, async () => {
          await own.repo(Box).update(1, { shelfId: () => '3' });
          await own.grant.current().check('read', own.repo(Box).create({ id: 1 }));
          await own.repo(Box).find();
        }),
      );
      expect(heard).toEqual(['UPDATE', 'INSERT', 'SELECT', 'INSERT']);
      expect(await own.system(() => own.repo(AuditEntry).count())).toBe(2);
    }).finally(() => warn.mockRestore());
  });
});

describe.each(['first', 'second'])('as the %s statement of a MySQL transaction', (position) => {
  // A later upsert reads without a lock: to lock a missing key would make two transactions deadlock.
  const names = Object.keys(WRITES).filter((name) => position === 'first' || !/^upsert/.test(name));
  on('mysql').each(names)('%s does not fix the snapshot', async (name) => {
    const read = (manager: EntityManager) => manager.findOneByOrFail(Counter, { id: 1 });
    const counter = await app.as({ ...USER, roles: ['labeller'] }, () =>
      app.dataSource.transaction(async (manager) => {
        if (position === 'second') await manager.update(Counter, 2, { count: 1 });
        // TypeORM itself reads an inserted row back, unless it is told not to.
        const createQueryBuilder = manager.createQueryBuilder.bind(manager) as any;
        manager.createQueryBuilder = (...args: unknown[]) => {
          const builder = createQueryBuilder(...args);
          builder.expressionMap.updateEntity = false;
          return builder;
        };
        await WRITES[name](manager);
        await app.repo(Counter).update(1, { count: 7 });
        return read(manager);
      }),
    );
    expect(counter.count).toBe(7);
  });
});

(server === 'mariadb' ? it : it.skip)("type: 'mysql' works on a MariaDB server", () =>
  withSeededApp([{}, { type: 'mysql' }], (own) =>
    own.as(USER, async () => {
      await own.repo(Box).upsert({ id: 1, label: 'new', shelfId: 3 }, ['id']);
      await own.repo(Box).save({ id: 3, label: 'saved', shelfId: 1 });
      await own.dataSource
        .createQueryBuilder()
        .insert()
        .into(Box, ['id', 'label', 'shelfId'])
        .valuesFromSelect((select) =>
          select.select('b.id + 10').addSelect(['LOWER(b.label)', 'b.shelfId + 0']).from(Box, 'b'),
        )
        .updateEntity(false)
        .execute();
      await expect(own.repo(Box).update(1, { shelfId: 2 })).rejects.toMatchObject(forbidden);
      const boxes = await own.repo(Box).find({ order: { id: 'ASC' } });
      expect(boxes.map(({ id, label }) => `${id} ${label}`)).toEqual([
        '1 new',
        '3 saved',
        '11 new',
        '13 saved',
      ]);
    }),
  ),
);
