// TypeORM runs no transformer on a junction's columns, so a link names a row by its stored key.
import { afterAll, beforeAll, beforeEach, expect, it } from '@jest/globals';
import { actor, Rbac } from 'nestjs-grant';
import { Column, Entity, JoinTable, ManyToMany, PrimaryColumn } from 'typeorm';
import { startDataApp, type DataApp } from '../../support/app.js';

// Up to 50 an id is stored as it is. Above that, the entity's 101 is the stored 201.
const shifted = {
  to: (id: unknown) => (typeof id === 'number' && id > 50 ? id + 100 : id),
  from: (id: number) => (id > 50 ? id - 100 : id),
};

@Entity()
class Label {
  @PrimaryColumn() id: number;
}

@Entity()
@Rbac<Box>({
  roles: {
    authenticated: [
      { actions: ['read'] },
      { actions: ['create', 'update'], scope: { ownerId: actor('id') } },
    ],
  },
})
class Box {
  @PrimaryColumn({ type: 'int', transformer: shifted }) id: number;
  @Column() ownerId: number;
  @ManyToMany(() => Label) @JoinTable({ name: 'labelled' }) labels: Label[];
}

let app: DataApp;
const forbidden = { code: 'GRANT_FORBIDDEN' };
const raw = (text: string) => app.system(() => app.dataSource.query(text));
const mine = <T>(work: () => T) => app.as({ id: 1 }, work);
const linked = async () =>
  (await raw('SELECT * FROM labelled')).map(({ boxId }: any) => boxId).sort();

beforeAll(async () => {
  app = await startDataApp([Label, Box]);
  await raw('INSERT INTO label VALUES (1)');
  await raw('INSERT INTO box VALUES (1, 1), (201, 1), (301, 2), (302, 1), (202, 2), (400, 2)');
});
beforeEach(() => raw('DELETE FROM labelled'));
afterAll(() => app.close());

it('a delete from the junction is checked on the row that it unlinks', async () => {
  await raw('INSERT INTO labelled VALUES (301, 1), (302, 1)');
  const unlink = (boxId: number) =>
    mine(() =>
      app.dataSource.createQueryBuilder().delete().from('labelled').where({ boxId }).execute(),
    );
  await expect(unlink(301)).rejects.toMatchObject(forbidden);
  expect(await linked()).toEqual([301, 302]);
  await unlink(302);
  expect(await linked()).toEqual([301]);
});

it('add() is checked on the row that it links', async () => {
  const link = (id: number) =>
    mine(() => app.dataSource.createQueryBuilder().relation(Box, 'labels').of(id).add(1));
  await expect(link(202)).rejects.toMatchObject(forbidden);
  await link(201);
  expect(await linked()).toEqual([201]);
});

it.each([
  ['stored', 202],
  ['new', 400],
])('a save of a %s entity does not link another row in its place', async (_kind, id) => {
  const save = (key: number) =>
    mine(() => app.repo(Box).save({ id: key, ownerId: 1, labels: [{ id: 1 }] }));
  const before = await app.dump();
  await expect(save(id)).rejects.toMatchObject({
    ...forbidden,
    message: expect.stringContaining('another row'),
  });
  expect(await app.dump()).toEqual(before);
  await save(1);
  expect(await linked()).toEqual([1]);
});
