// A database may try the app's criteria on a hidden row, and fail with a message that quotes it.
import { inspect } from 'node:util';
import { describe, expect, it } from '@jest/globals';
import { actor, Rbac } from 'nestjs-grant';
import { Column, Entity, ManyToOne, PrimaryColumn, type Relation } from 'typeorm';
import { dialect } from '../../support/database.js';
import { on, SettableKey, useApp } from './support.js';

@Entity()
class Shop {
  @PrimaryColumn() id: number;
  @Column() keeperId: number;
}

@Entity()
@Rbac<Ware>({
  roles: {
    owner: { actions: ['*'], scope: { ownerId: { in: actor('ids'), notIn: [0] } } },
    keeper: { actions: ['*'], scope: { shop: { keeperId: actor('id') } } },
  },
})
class Ware {
  @SettableKey() id: number;
  @Column() ownerId: number;
  @Column() code: string;
  @Column({ default: 0 }) sold: number;
  @Column({ unique: true }) place: number;
  @ManyToOne(() => Shop) shop: Relation<Shop>;
}

const CODE = dialect === 'sqlite' ? '$.a' : '1';
const app = useApp([Shop, Ware], async () => {
  await app.repo(Shop).insert([1, 2, 3].map((id) => ({ id, keeperId: id === 2 ? 2 : 1 })));
  const ware = (id: number, ownerId: number, code: string, shop: number) => ({
    id,
    ownerId,
    code,
    place: id,
    shop: { id: shop },
  });
  await app
    .repo(Ware)
    .insert([ware(1, 1, CODE, 3), ware(2, 1, CODE, 1), ware(9, 2, "it's a secret", 2)]);
});
const as = <T>(role: string, work: () => T) => app.as({ id: 1, ids: [1, 5], roles: [role] }, work);

/** Holds for `CODE`, and fails on any other text. */
const test = (text: string) =>
  ({
    postgres: `CAST(${text} AS int) = 1`,
    mysql: `${text} = 1`,
    sqlite: `json_extract('{"a":1}', ${text}) = 1`,
  })[dialect];
const sell = (where: string, parameters = {}) =>
  app.builder().update(Ware).set({ sold: 1 }).where(where, parameters).execute();
const outcomeOf = (write: Promise<unknown>) =>
  write.then(
    () => 'done',
    (error: unknown) => inspect(error, { depth: 5 }),
  );

describe.each(['owner', 'keeper'])('an update by the %s', (role) => {
  it.each([
    ['criteria', test('code')],
    ['a subquery', `id IN (SELECT id FROM (SELECT w.id FROM ware w WHERE ${test('w.code')}) x)`],
  ])('tells nothing of a hidden row on which it fails in %s', async (_place, where) => {
    expect(await outcomeOf(app.system(() => sell(where)))).toContain('a secret');
    await app.reset();
    expect(await outcomeOf(as(role, () => sell(where)))).not.toContain('secret');
    expect(await app.stored(Ware, { id: 9 })).toMatchObject({ sold: 0 });
    await app.system(() => app.repo(Ware).update(9, { code: CODE }));
    expect(await as(role, () => sell(where))).toMatchObject({ affected: 2 });
  });

  on('postgres', 'sqlite')('still names a value of its own that fails', async () => {
    const attempt = as(role, () => sell(test(`'mine'`)));
    await expect(attempt).rejects.toThrow(/mine/);
  });

  on('mysql')('still names the column that a value does not fit', async () => {
    const attempt = as(role, () => app.repo(Ware).updateAll({ sold: 'many' as never }));
    await expect(attempt).rejects.toThrow(/'many' for column .*sold/);
  });

  on('mysql')('shifts a unique column in the order of the rows’ keys', async () => {
    // With enough other rows, MariaDB finds the caller's by their shops.
    const others = Array.from({ length: 200 }, (_, n) => ({
      id: n + 10,
      place: n + 10,
      ownerId: 2,
      code: CODE,
      shop: { id: 2 },
    }));
    await app.system(() => app.repo(Ware).insert(others));
    const shift = as(role, () => app.repo(Ware).updateAll({ place: () => 'place - 1' }));
    expect(await shift).toMatchObject({ affected: 2 });
    expect(await app.stored(Ware, { id: 2 })).toMatchObject({ place: 1 });
  });
});

on('postgres')('a trigger’s own message reaches the caller whole', async () => {
  const run = (sql: string) => app.system(() => app.dataSource.query(sql));
  await run(
    `CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RAISE 'ware "no. %" is closed', NEW.id; END $$`,
  );
  await run('CREATE TRIGGER refuse BEFORE UPDATE ON ware FOR EACH ROW EXECUTE FUNCTION refuse()');
  try {
    await expect(as('owner', () => sell('id = 1'))).rejects.toThrow('ware "no. 1" is closed');
  } finally {
    await run('DROP FUNCTION refuse CASCADE');
  }
});

on('postgres')('a stream tells nothing of a hidden row on which it fails', async () => {
  const read = async () =>
    (await app.repo(Ware).createQueryBuilder('w').where(test('w.code')).stream()).toArray();
  expect(await outcomeOf(app.system(read))).toContain('a secret');
  for (const role of ['owner', 'keeper']) {
    const outcome = await outcomeOf(as(role, read));
    expect(outcome).not.toContain('secret');
  }
  await app.system(() => app.repo(Ware).update(9, { code: CODE }));
  expect(await as('owner', read)).toHaveLength(2);
});
