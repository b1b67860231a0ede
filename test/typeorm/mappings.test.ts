import { afterAll, beforeAll, describe, expect, it } from '@jest/globals';
import { actor, CanPerform, FieldGroup, Rbac } from 'nestjs-grant';
import {
  BaseEntity,
  ChildEntity,
  Column,
  DefaultNamingStrategy,
  DeleteDateColumn,
  Entity,
  JoinTable,
  ManyToMany,
  ManyToOne,
  MoreThan,
  OneToMany,
  PrimaryColumn,
  TableInheritance,
  ViewColumn,
  ViewEntity,
  VirtualColumn,
  type DataSource,
  type Relation,
} from 'typeorm';
import { startDataApp, type DataApp } from '../support/app.js';
import { dialect } from '../support/database.js';

const read = ['read'];
const ana = { id: 1, roles: ['member'] };
const ids = (rows: { id: number }[]) => rows.map(({ id }) => id).sort();
const byId = { order: { id: 'ASC' } } as const;
const tagged = {
  to: (value?: string) => value && `#${value}`,
  from: (text: string) => text.slice(1),
};

const counted = { to: (value: unknown) => value, from: (value: unknown) => value && Number(value) };

class Address {
  @Column() city: string;
  @Column({ name: 'zip code' }) zip: string;
}

@Entity('group')
@Rbac<Group>({
  roles: { member: { actions: read, scope: { orders: { some: { userId: actor('id') } } } } },
})
class Group {
  @PrimaryColumn() region: string;
  @PrimaryColumn({ name: 'key' }) id: number;
  @OneToMany(() => Order, (order) => order.group) orders: Order[];
  @ManyToMany(() => Order, (order) => order.watchers) watched: Order[];
}

@Entity('order')
@FieldGroup<Order>('open', '*', { except: ['address.zip', 'code', 'group', 'goneAt'] })
@Rbac<Order>({
  roles: {
    member: { actions: read, scope: { userId: actor('id') }, fieldGroup: 'open' },
    local: { actions: read, scope: { address: { city: actor('city') } } },
    coded: { actions: read, scope: { code: actor('code') } },
    watcher: { actions: read, scope: { watchers: { some: { region: actor('region') } } } },
  },
})
class Order extends BaseEntity {
  @PrimaryColumn({ name: 'select' }) id: number;
  @Column({ name: 'user' }) userId: number;
  @Column({ name: 'from', transformer: tagged }) code: string;
  @Column(() => Address) address: Address;
  @ManyToOne(() => Group, (group) => group.orders) group: Relation<Group>;
  @ManyToMany(() => Group, (group) => group.watched) @JoinTable() watchers: Group[];
  @DeleteDateColumn({ name: 'where' }) goneAt: Date;
}

class ShoutingNames extends DefaultNamingStrategy {
  override columnName(property: string, custom: string | undefined, prefixes: string[]) {
    return [...prefixes, custom ?? property].join('_').replace(' ', '_').toUpperCase() + '_C';
  }
}

const layouts: [string, object][] = [
  ['reserved words as names', {}],
  ['a naming strategy and a prefix', { namingStrategy: new ShoutingNames(), entityPrefix: 'App_' }],
];
if (dialect === 'postgres') layouts.push(['a schema', { schema: 'Shop', synchronize: false }]);

describe.each(layouts)('composite keys, embeddeds and transformers, with %s', (_name, options) => {
  let app: DataApp;
  const groups = () => app.repo(Group);
  const orders = () => app.repo(Order);
  const keys = (rows: Group[]) => rows.map(({ region, id }) => region + id).sort();

  beforeAll(async () => {
    app = await startDataApp([Group, Order], {}, options);
    if ('schema' in options) {
      await app.dataSource.query('CREATE SCHEMA "Shop"');
      await app.dataSource.synchronize();
    }
    await app.system(async () => {
      const [eu1, eu2, us1] = await groups().save([
        { region: 'eu', id: 1 },
        { region: 'eu', id: 2 },
        { region: 'us', id: 1 },
      ]);
      const order = (id: number, userId: number, group: object, watchers: object[]) => ({
        ...{ id, userId, group, watchers },
        code: `c${id}`,
        address: { city: `city ${userId}`, zip: `z${id}` },
      });
      await orders().save([
        order(1, 1, eu1, [eu1, us1]),
        order(2, 2, eu1, [eu1]),
        order(3, 2, us1, [eu2]),
        order(4, 1, eu2, []),
      ]);
      await orders().softDelete(4);
    });
  });
  afterAll(() => app.close());

  it.each([
    ['an embedded column', { roles: ['local'], city: 'city 2' }, [2, 3]],
    ['a transformed column', { roles: ['coded'], code: 'c2' }, [2]],
    ['a many-to-many relation', { roles: ['watcher'], region: 'us' }, [1]],
  ])('a rule reads %s', async (_rule, who, expected) => {
    expect(ids(await app.as(who, () => orders().find()))).toEqual(expected);
  });

  it('hidden fields are absent, and their transformers do not run', async () => {
    const found = await app.as(ana, () => orders().find());
    expect(JSON.stringify(found)).toBe('[{"id":1,"userId":1,"address":{"city":"city 1"}}]');
    expect(await app.as(ana, () => orders().countBy({ address: { zip: 'z1' } }))).toBe(0);
    expect(await app.as(ana, () => orders().countBy({ address: { city: 'city 1' } }))).toBe(1);
  });

  it.each(['join', 'query'] as const)('relations load by %s', async (relationLoadStrategy) => {
    // TypeORM's own second query cannot follow a composite key that has no properties.
    const byJoin = relationLoadStrategy === 'join';
    const [order] = await app.as(ana, () =>
      orders().find({ relations: { group: byJoin, watchers: true }, relationLoadStrategy }),
    );
    expect(keys(order.watchers)).toEqual(['eu1']);
    if (byJoin) expect(keys([order.group])).toEqual(['eu1']);
    const [page, total] = await app.as(ana, () =>
      groups().findAndCount({
        relations: { orders: true, watched: true },
        take: 1,
        relationLoadStrategy,
      }),
    );
    expect([keys(page), ids(page[0].orders), ids(page[0].watched), total]).toEqual([
      ['eu1'],
      [1],
      [1],
      1,
    ]);
  });

  it('access.check finds a row by its composite key', async () => {
    const access = await app.grant.for(ana);
    const check = (region: string) => access.check('read', groups().create({ region, id: 1 }));
    expect([await check('eu'), await check('us')]).toEqual([true, false]);
  });

  it('active record is filtered', async () => {
    expect(ids(await app.as(ana, () => Order.find()))).toEqual([1]);
    await expect(app.as(ana, () => Object.assign(new Order(), { id: 2 }).reload())).rejects.toThrow(
      'Could not find',
    );
  });

  it('raw SQL is filtered under the table’s real name', async () => {
    const name = orders()
      .metadata.tablePath.split('.')
      .map((part) => app.dataSource.driver.escape(part));
    const query = () => app.dataSource.query(`SELECT * FROM ${name.join('.')}`);
    expect(await app.as(ana, query)).toHaveLength(2);
    expect(await app.system(query)).toHaveLength(4);
  });
});

@Entity()
class Shelf {
  @PrimaryColumn() id: number;
  @OneToMany(() => Content, (content) => content.shelf) contents: Content[];
}

@Entity()
@TableInheritance({ column: { type: 'varchar', name: 'kind' } })
@Rbac<Content>({ roles: { member: { actions: read, scope: { ownerId: actor('id') } } } })
class Content {
  @PrimaryColumn() id: number;
  @Column() ownerId: number;
  @ManyToOne(() => Shelf, (shelf) => shelf.contents) shelf: Relation<Shelf>;
}

@ChildEntity()
@Rbac<Photo>({
  roles: {
    viewer: { actions: read, fields: ['width'] },
    retoucher: { actions: ['update'] },
  },
})
class Photo extends Content {
  @Column({ nullable: true }) width: number;
  @Column({ nullable: true }) place: string;
  @CanPerform('update') canUpdate?: boolean;
}

@ChildEntity()
class Essay extends Content {
  @Column({ nullable: true }) words: number;
}

describe('single-table inheritance', () => {
  let app: DataApp;
  const viewer = { id: 1, roles: ['viewer', 'member'] };
  beforeAll(async () => {
    app = await startDataApp([Shelf, Content, Photo, Essay]);
    await app.system(async () => {
      const shelf = await app.repo(Shelf).save({ id: 1 });
      for (const ownerId of [1, 2]) {
        await app.repo(Photo).insert({ id: ownerId, ownerId, shelf, width: 9, place: 'home' });
        await app.repo(Essay).insert({ id: ownerId + 2, ownerId, shelf, words: 100 });
      }
    });
  });
  afterAll(() => app.close());

  it('each row follows the rules of its own class', async () => {
    const expected = [
      Object.assign(new Photo(), { id: 1, ownerId: 1, width: 9, place: 'home', canUpdate: false }),
      Object.assign(new Photo(), { id: 2, width: 9, canUpdate: false }),
      Object.assign(new Essay(), { id: 3, ownerId: 1, words: 100 }),
    ];
    expect(await app.as(viewer, () => app.repo(Content).find(byId))).toStrictEqual(expected);
    const [shelf] = await app.as(viewer, () =>
      app.repo(Shelf).find({ relations: { contents: true }, order: { contents: { id: 'ASC' } } }),
    );
    expect(shelf.contents).toStrictEqual(expected);
  });

  it('a child’s repository applies inherited rules and its own', async () => {
    expect(ids(await app.as(viewer, () => app.repo(Essay).find()))).toEqual([3]);
    expect(ids(await app.as(viewer, () => app.repo(Photo).find()))).toEqual([1, 2]);
  });

  it('a child’s hidden column cannot be read through the parent', async () => {
    const found = await app.as(viewer, () =>
      app.repo(Content).createQueryBuilder('c').where("c.place = 'home'").getMany(),
    );
    expect(ids(found)).toEqual([1]);
  });

  it('a row whose selected columns are all hidden keeps its class', async () => {
    const found = await app.as(viewer, () =>
      app.repo(Content).find({ select: { ownerId: true }, where: { id: 2 } }),
    );
    const plain = await app.system(() =>
      app.repo(Content).find({ select: { ownerId: true }, where: { id: 2 } }),
    );
    expect(found.map((row) => [row.constructor, row.ownerId])).toEqual([
      [plain[0].constructor, undefined],
    ]);
  });
});

@Entity()
@Rbac<Sale>({ roles: { member: { actions: read, scope: { sellerId: actor('id') } } } })
class Sale {
  @PrimaryColumn() id: number;
  @Column({ name: 'seller' }) sellerId: number;
  @Column({ name: 'shop' }) shopId: number;
}

@Entity()
@Rbac<Shop>({
  roles: {
    member: [
      { actions: read, fields: ['sales', 'doubled'] },
      { actions: read, scope: { id: actor('id') } },
    ],
    landlord: { actions: read, scope: { tripled: { gt: 40 } }, fields: ['rent'] },
  },
})
class Shop {
  @PrimaryColumn() id: number;
  @Column() rent: number;
  @VirtualColumn({
    type: 'int',
    transformer: counted,
    query: (shop) => `SELECT COUNT(*) FROM sale s WHERE s.shop = ${shop}.id`,
  })
  sales: number;
  @VirtualColumn({ type: 'int', transformer: counted, query: (shop) => `${shop}.rent * 2` })
  doubled: number;
  @VirtualColumn({ type: 'int', transformer: counted, query: (shop) => `${shop}.id * 30` })
  tripled: number;
}

@ViewEntity({
  expression: (dataSource: DataSource) =>
    dataSource
      .createQueryBuilder(Sale, 's')
      .select('s.sellerId', 'seller')
      .addSelect('MAX(s.id)', 'latest')
      .groupBy('s.sellerId'),
})
@Rbac<Seller>({
  roles: {
    member: { actions: read, scope: { seller: actor('id') } },
    landlord: { actions: read, fields: ['seller'] },
    auditor: { actions: read, scope: { seller: { in: actor('sellers') }, latest: { lt: 1.5 } } },
  },
})
class Seller {
  @ViewColumn() seller: number;
  @ViewColumn() latest: number;
}

describe('virtual columns and views', () => {
  let app: DataApp;
  const shops = () => app.repo(Shop);
  const landlord = { roles: ['landlord'] };
  beforeAll(async () => {
    app = await startDataApp([Sale, Shop, Seller]);
    await app.system(async () => {
      await shops().insert([1, 2].map((id) => ({ id, rent: id * 10 })));
      await app.repo(Sale).insert([1, 2, 2].map((sellerId, id) => ({ id, sellerId, shopId: 1 })));
    });
  });
  afterAll(() => app.close());

  it('a virtual column counts no hidden row and reads no hidden column', async () => {
    expect(await app.as(ana, () => shops().find(byId))).toEqual([
      { id: 1, rent: 10, sales: 1, doubled: 20, tripled: 30 },
      { id: 2, sales: 0, doubled: null },
    ]);
  });

  it('a hidden virtual column is NULL to filters, sorting and raw selects', async () => {
    await app.as(ana, async () => {
      expect(ids(await shops().findBy({ tripled: MoreThan(0) }))).toEqual([1]);
      const builder = shops().createQueryBuilder('s').select('s.tripled', 'n').orderBy('s.id');
      expect((await builder.getRawMany()).map(({ n }) => n && Number(n))).toEqual([30, null]);
      expect(
        await shops().find({ select: { id: true, tripled: true }, order: { tripled: 'ASC' } }),
      ).toHaveLength(2);
    });
  });

  it('a rule reads a virtual column that the caller cannot', async () => {
    expect(await app.as(landlord, () => shops().find())).toEqual([{ id: 2, rent: 20 }]);
  });

  it('a view with rules is filtered and redacted', async () => {
    const find = () => app.repo(Seller).find({ order: { seller: 'ASC' } });
    expect(await app.as(ana, find)).toEqual([{ seller: 1, latest: 0 }]);
    const auditor = { roles: ['auditor'], sellers: [1, 2, 0.5, 2 ** 40] };
    expect(await app.as(auditor, find)).toEqual([{ seller: 1, latest: 0 }]);
    expect(await app.as(landlord, find)).toEqual([{ seller: 1 }, { seller: 2 }]);
  });

  it('synchronizing again leaves the view whole', async () => {
    await app.dataSource.synchronize();
    expect(await app.system(() => app.repo(Seller).find())).toHaveLength(2);
    const { upQueries } = await app.system(() => app.dataSource.driver.createSchemaBuilder().log());
    expect(upQueries.filter(({ query }) => query.includes('/*'))).toEqual([]);
  });
});
