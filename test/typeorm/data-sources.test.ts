import { afterAll, beforeAll, describe, expect, it } from '@jest/globals';
import { Test } from '@nestjs/testing';
import { getDataSourceToken, TypeOrmModule } from '@nestjs/typeorm';
import { actor, GrantModule, GrantService, Rbac } from 'nestjs-grant';
import {
  Column,
  DataSource,
  Entity,
  PrimaryColumn,
  VirtualColumn,
  type DataSourceOptions,
} from 'typeorm';
import { startDataApp } from '../support/app.js';
import { createDatabase, dialect } from '../support/database.js';

@Entity()
@Rbac<Note>({
  roles: {
    authenticated: { actions: ['read'], scope: { ownerId: actor('id') }, fields: ['ownerId'] },
    checker: { actions: ['update'], scope: { ownerId: actor('id') } },
  },
})
class Note {
  @PrimaryColumn() id: number;
  @Column() ownerId: number;
  @VirtualColumn({ type: 'int', query: (note) => `${note}.id + 1` }) next: number;
}

const ids = (rows: Note[]) => rows.map(({ id }) => id);
const notes = (...owners: number[]) => owners.map((ownerId, index) => ({ id: index + 1, ownerId }));

describe('several data sources', () => {
  let databases: Awaited<ReturnType<typeof createDatabase>>[];
  beforeAll(async () => void (databases = [await createDatabase(), await createDatabase()]));
  afterAll(() => Promise.all(databases.map((database) => database.drop())));

  async function start(dataSources?: string[]) {
    const names = ['default', 'archive'];
    const module = await Test.createTestingModule({
      imports: [
        ...databases.map(({ options }, index) =>
          TypeOrmModule.forRoot({
            ...options,
            name: names[index],
            entities: [Note],
            dropSchema: true,
          }),
        ),
        GrantModule.forRoot({ dataSources }),
      ],
    }).compile();
    await module.init();
    const grant = module.get(GrantService);
    const [main, archive] = names.map((name) =>
      module.get<DataSource>(getDataSourceToken(name)).getRepository(Note),
    );
    await grant.asSystem(() =>
      Promise.all([main.insert(notes(1, 2)), archive.insert(notes(2, 1))]),
    );
    return { module, grant, main, archive };
  }

  it('are all protected, and a row is looked up where it came from', async () => {
    const { module, grant, main, archive } = await start();
    try {
      await grant.runAs({ id: 1, roles: ['checker'] }, async () => {
        expect([ids(await main.find()), ids(await archive.find())]).toEqual([[1], [2]]);
        const [bare] = await archive.find({ select: { id: true } });
        expect(await grant.current().check('update', bare)).toBe(true);
      });
    } finally {
      await module.close();
    }
  });

  it('are left alone unless dataSources names them', async () => {
    const { module, grant, main, archive } = await start(['archive']);
    try {
      expect(await main.count()).toBe(2);
      expect(await grant.runAs({ id: 1 }, () => archive.count())).toBe(1);
    } finally {
      await module.close();
    }
  });
});

it('a data source stays protected when it is initialized again', async () => {
  const app = await startDataApp([Note]);
  try {
    await app.dataSource.destroy();
    await app.dataSource.initialize();
    await app.system(() => app.repo(Note).insert(notes(1, 2)));
    await app.as({ id: 1 }, async () => {
      expect(await app.repo(Note).findBy({ next: 2 })).toEqual([]);
      expect(await app.repo(Note).find()).toEqual([{ id: 1, ownerId: 1 }]);
    });
  } finally {
    await app.close();
  }
});

if (dialect !== 'sqlite') {
  it('reads from a replica are filtered', async () => {
    const [master, replica] = [await createDatabase(), await createDatabase()];
    const at = ({ options }: typeof master) => ({ url: (options as { url: string }).url });
    const seeder = await new DataSource({ ...replica.options, entities: [Note] }).initialize();
    await seeder.getRepository(Note).insert(notes(2, 1));
    await seeder.destroy();
    const app = await startDataApp([Note], {}, {
      url: undefined,
      replication: { master: at(master), slaves: [at(replica)] },
    } as Partial<DataSourceOptions>);
    try {
      await app.system(() => app.repo(Note).insert(notes(1, 2)));
      await app.as({ id: 1 }, async () => {
        expect(ids(await app.repo(Note).find())).toEqual([2]);
        expect(ids(await app.dataSource.transaction((manager) => manager.find(Note)))).toEqual([1]);
      });
    } finally {
      await app.close();
      await Promise.all([master.drop(), replica.drop()]);
    }
  });
}

it('an unsupported driver fails at boot, naming those that are supported', async () => {
  // No other driver is installed, so an embedded database goes by another's name.
  const dataSource = await new DataSource({ type: 'sqljs', entities: [Note] }).initialize();
  Object.assign(dataSource.options, { type: 'oracle' });
  const module = await Test.createTestingModule({
    imports: [GrantModule.forRoot()],
    providers: [{ provide: DataSource, useValue: dataSource }],
  }).compile();
  await expect(module.init()).rejects.toMatchObject({
    code: 'GRANT_CONFIG',
    message: expect.stringMatching(/"oracle".*postgres, mysql, mariadb, sqljs/),
  });
  await dataSource.destroy();
});
