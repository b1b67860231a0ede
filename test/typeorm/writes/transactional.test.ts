import { afterAll, beforeAll, describe, expect, it } from '@jest/globals';
import { Test, type TestingModule } from '@nestjs/testing';
import { TypeOrmModule } from '@nestjs/typeorm';
import { actor, GrantModule, GrantService, Rbac } from 'nestjs-grant';
import { Column, DataSource, Entity, PrimaryColumn } from 'typeorm';
import {
  addTransactionalDataSource,
  deleteDataSourceByName,
  initializeTransactionalContext,
  Propagation,
  runInTransaction,
  StorageDriver,
} from 'typeorm-transactional';
import { createDatabase } from '../../support/database.js';
import { forbidden, idsOf } from './support.js';

@Entity()
@Rbac<Entry>({ roles: { authenticated: { actions: ['*'], scope: { ownerId: actor('id') } } } })
class Entry {
  @PrimaryColumn() id: number;
  @Column() ownerId: number;
}

initializeTransactionalContext({ storageDriver: StorageDriver.ASYNC_LOCAL_STORAGE });

describe.each(['before', 'after'])('with typeorm-transactional set up %s the rules', (order) => {
  let module: TestingModule;
  let database: Awaited<ReturnType<typeof createDatabase>>;
  const entries = () => module.get(DataSource).getRepository(Entry);
  const asOwner = <T>(work: () => T) => module.get(GrantService).runAs({ id: 1 }, work);
  const system = <T>(work: () => T) => module.get(GrantService).asSystem(work);

  beforeAll(async () => {
    database = await createDatabase();
    module = await Test.createTestingModule({
      imports: [
        TypeOrmModule.forRoot({ ...database.options, entities: [Entry] }),
        GrantModule.forRoot(),
      ],
    }).compile();
    if (order === 'before') addTransactionalDataSource(module.get(DataSource));
    await module.init();
    if (order === 'after') addTransactionalDataSource(module.get(DataSource));
    await system(() => entries().insert([1, 2].map((id) => ({ id, ownerId: id }))));
  });

  afterAll(async () => {
    deleteDataSourceByName('default');
    await module.close();
    await database.drop();
  });

  const writeInEveryWay = async () => {
    await entries().save({ id: 3, ownerId: 1 });
    await entries().insert({ id: 4, ownerId: () => '1' });
    await entries().upsert(
      [4, 5].map((id) => ({ id, ownerId: 1 })),
      ['id'],
    );
    await expect(entries().save({ id: 2, ownerId: 1 })).rejects.toMatchObject(forbidden);
    await expect(entries().updateAll({ ownerId: () => '2' })).rejects.toMatchObject(forbidden);
    await expect(module.get(DataSource).query('DELETE FROM entry')).rejects.toMatchObject(
      forbidden,
    );
    expect(idsOf(await module.get(DataSource).createQueryBuilder(Entry, 'e').getMany())).toEqual([
      1, 3, 4, 5,
    ]);
  };

  it('a rollback takes back the checked writes', async () => {
    const failing = () =>
      runInTransaction(async () => {
        await writeInEveryWay();
        throw new Error('on second thoughts');
      });
    await expect(asOwner(failing)).rejects.toThrow('on second thoughts');
    expect(idsOf(await system(() => entries().find()))).toEqual([1, 2]);
  });

  it('a commit keeps them, and none of the refused ones', async () => {
    await asOwner(() =>
      runInTransaction(() =>
        runInTransaction(writeInEveryWay, { propagation: Propagation.REQUIRED }),
      ),
    );
    expect(await system(() => entries().countBy({ ownerId: 1 }))).toBe(4);
    expect(await system(() => entries().findBy({ ownerId: 2 }))).toEqual([{ id: 2, ownerId: 2 }]);
  });
});
