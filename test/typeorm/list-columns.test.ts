import { afterAll, beforeAll, expect, it } from '@jest/globals';
import { actor, outer, Rbac, Resource } from 'nestjs-grant';
import { Column, Entity, ManyToOne, PrimaryColumn } from 'typeorm';
import { startDataApp, type DataApp } from '../support/app.js';
import { dialect } from '../support/database.js';
import { capped, captureWarnings } from '../support/rules.js';

captureWarnings();

const UUID = '0a1b2c3d-0000-4000-8000-00000000000a';
const array = (type: string, more = {}) => ({ type, array: true, ...more });
const kinds: Record<string, [options: object, held: unknown, asked: unknown, other: unknown]> = {
  postgres: {
    a: [array('enum', { enum: ['x', 'y'] }), 'x', 'x', 'y'],
    b: [array('uuid'), UUID, UUID.toUpperCase(), UUID.replace('0a', '0b')],
    c: [array('numeric'), '1.50', 1.5, 2],
    d: [{ type: 'json' }, 'a\\u0000', 'a\\u0000', 'a'],
  },
  mysql: { a: [{ type: 'set', enum: ['x', 'xy'] }, 'xy', 'xy', 'x'] },
  sqlite: { a: [{ type: 'simple-array' }, 5, '5', '55'] },
}[dialect] as never;

@Entity()
@Resource()
class Shelf {
  @PrimaryColumn() id: number;
}
for (const [name, [options]] of Object.entries(kinds)) Column(options)(Shelf.prototype, name);

@Entity()
class Team {
  @PrimaryColumn() id: number;
  @Column() region: string;
}

@Entity()
@Rbac<Card>({
  roles: {
    everyone: {
      actions: ['*'],
      scope: {
        tags: { hasSome: actor('seats.tag') },
        email: { endsWith: '@example.org' },
        team: { region: outer('region') },
      },
    },
  },
})
class Card {
  @PrimaryColumn() id: number;
  @Column('simple-json') tags: string[];
  @Column() email: string;
  @Column() region: string;
  @ManyToOne(() => Team) team: Team;
}

let app: DataApp;
beforeAll(async () => {
  app = await startDataApp([Shelf, Team, Card], {
    permissionResolver: capped,
    scopeResolver: { resolve: (name) => ({ [name]: { has: actor('item') } }) },
  });
  const lists = Object.entries(kinds).map(([name, [, held]]) => [name, [held]]);
  await app.system(() => app.repo(Shelf).insert({ id: 1, ...Object.fromEntries(lists) }));
  await app.repo(Team).insert(['north', 'south'].map((region, id) => ({ id, region })));
});
afterAll(() => app.close());

it.each(Object.keys(kinds))("finds the items of this database's list type %s", async (name) => {
  const [, , asked, other] = kinds[name];
  const shelf = await app.system(() => app.repo(Shelf).findOneByOrFail({ id: 1 }));
  for (const item of [asked, other, 'not an item']) {
    const answers = await app.as({ item, permissions: [`shelf:read:${name}`] }, async () => [
      await app.repo(Shelf).exists(),
      app.grant.current().can('read', shelf),
    ]);
    expect(answers).toEqual([item === asked, item === asked]);
  }
});

it('holds a write to list, search and outer() rules, before and after', async () => {
  const cards = app.repo(Card);
  const card = { id: 1, tags: ['a'], email: 'x@example.org', region: 'north', team: { id: 0 } };
  const faults = [
    { tags: ['c'] },
    { email: 'x@example.org.test' },
    { region: 'south' },
    { team: { id: 1 } },
  ];
  const forbidden = { code: 'GRANT_FORBIDDEN' };
  await app.as({ seats: [{ tag: 'a' }, { tag: 'b' }] }, async () => {
    for (const fault of faults)
      await expect(cards.insert({ ...card, ...fault })).rejects.toMatchObject(forbidden);
    await cards.insert({ ...card });
    const before = await app.dump();
    for (const fault of faults) {
      await expect(cards.update(1, fault)).rejects.toMatchObject(forbidden);
      await expect(cards.save({ id: 1, ...fault })).rejects.toMatchObject(forbidden);
    }
    expect(await app.dump()).toEqual(before);
    await cards.save({ id: 1, tags: ['c', 'b'], region: 'south', team: { id: 1 } });
    expect(await cards.find()).toMatchObject([{ tags: ['c', 'b'], region: 'south' }]);
  });
});
