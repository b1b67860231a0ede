import { describe, expect, it } from '@jest/globals';
import { actor, field, Rbac } from 'nestjs-grant';
import {
  ChildEntity,
  Column,
  DefaultNamingStrategy,
  Entity,
  JoinColumn,
  ManyToOne,
  PrimaryColumn,
  PrimaryGeneratedColumn,
  TableInheritance,
  type ObjectLiteral,
  type Relation,
} from 'typeorm';
import { dialect } from '../../support/database.js';
import { itWithReturning, on, useApp } from './support.js';

class Shouting extends DefaultNamingStrategy {
  override columnName(property: string, custom: string | undefined, prefixes: string[]) {
    return [...prefixes, custom ?? `c_${property}`].join('_').toUpperCase();
  }
}

class Holder {
  @Column({
    name: 'user',
    transformer: {
      to: (id?: number) => id && `u${id}`,
      from: (text: string) => Number(text.slice(1)),
    },
    type: 'varchar',
  })
  id: number;
}

@Entity('order')
@Rbac<Order>({
  roles: { authenticated: { actions: ['*'], scope: { holder: { id: actor('id') } } } },
})
class Order {
  @PrimaryColumn({ name: 'group' }) region: string;
  @PrimaryColumn({ name: 'index' }) number: number;
  @Column(() => Holder) holder: Holder;
  @Column({ name: 'select', default: '' }) name: string;
  @Column({ type: dialect === 'sqlite' ? 'simple-json' : 'json', nullable: true }) extra: {
    a: number;
  } | null;
}

@Rbac<Line>({
  roles: {
    authenticated: {
      actions: ['*'],
      scope: { status: 'open', order: { holder: { id: actor('id') } } },
    },
  },
})
abstract class Line {
  @Column({ default: 'open' }) status: string;
  @Column({ default: '' }) name: string;
  @Column({ name: 'region' }) region: string;
  @Column({ name: 'number' }) number: number;
  @ManyToOne(() => Order)
  @JoinColumn([
    { name: 'REGION', referencedColumnName: 'region' },
    { name: 'NUMBER', referencedColumnName: 'number' },
  ])
  order: Relation<Order>;
}

@Entity()
class CountedLine extends Line {
  @PrimaryGeneratedColumn() id: number;
}

@Entity()
class UuidLine extends Line {
  @PrimaryGeneratedColumn('uuid') id: string;
}

@Entity()
class BigLine extends Line {
  @PrimaryGeneratedColumn({ type: dialect === 'sqlite' ? 'integer' : 'bigint' }) id: string;
}

@Entity()
@Rbac<Bid>({
  roles: {
    low: { actions: ['*'], scope: { price: { lt: 10 } } },
    capped: { actions: ['*'], scope: { price: { lte: field('cap') } } },
    drafter: { actions: ['*'], scope: { stage: 'draft' } },
    plain: { actions: ['*'], scope: { colour: null } },
  },
})
class Bid {
  @PrimaryGeneratedColumn() id: number;
  @Column({ type: 'decimal', precision: 6, scale: 2, default: 0 }) price: number;
  @Column({ type: 'decimal', precision: 6, scale: 2, default: 5 }) cap: number;
  @Column({ default: () => "'live'" }) stage: string;
  @Column({
    type: 'varchar',
    nullable: true,
    transformer: {
      to: (value?: string) => (value === undefined ? 'red' : value),
      from: (value: string) => value,
    },
  })
  colour: string | null;
}

@Entity()
@TableInheritance({ column: { type: 'varchar', name: 'kind' } })
@Rbac<Asset>({ roles: { authenticated: { actions: ['*'], scope: { ownerId: actor('id') } } } })
class Asset {
  @PrimaryColumn() id: number;
  @Column() ownerId: number;
  @Column({ default: '' }) name: string;
}

@ChildEntity()
class Photo extends Asset {}

@ChildEntity()
@Rbac<Deed>({ roles: { authenticated: { actions: ['read'] } } })
class Deed extends Asset {}

const lines = [CountedLine, UuidLine, BigLine];
const app = useApp(
  [Order, ...lines, Bid, Asset, Photo, Deed],
  () =>
    orders().insert(
      [1, 2].flatMap((number) =>
        ['n', 's'].map((region) => ({
          region,
          number,
          holder: { id: region === 'n' && number === 2 ? 2 : 1 },
        })),
      ),
    ),
  {},
  { namingStrategy: new Shouting(), entityPrefix: 'app_' },
);
const orders = () => app.repo(Order);
const me = { id: 1 };

describe('a composite key, with reserved words, an embedded and a transformer', () => {
  const key = (number: number) => ({ region: 'n', number });

  it.each<[string, (number: number) => Promise<unknown>]>([
    ['save', (number) => orders().save({ ...key(number), name: 'new', extra: { a: 1 } })],
    [
      'upsert',
      (number) =>
        orders().upsert({ ...key(number), holder: { id: 1 }, name: 'new', extra: { a: 1 } }, [
          'region',
          'number',
        ]),
    ],
  ])('is checked by %s', async (_name, write) => {
    await app.refused(me, () => write(2));
    await app.as(me, () => write(1));
    expect(await app.stored(Order, key(1))).toMatchObject({
      name: 'new',
      extra: { a: 1 },
      holder: { id: 1 },
    });
  });

  it('is checked by update, delete and remove', async () => {
    await app.refused(me, () => orders().update(key(1), { holder: { id: 2 } }));
    await app.refused(me, () => orders().updateAll({ holder: { id: () => "'u2'" } }));
    await app.refused(me, () =>
      orders().remove([1, 2].map((number) => orders().create(key(number)))),
    );
    expect(
      await app.as(me, () => orders().updateAll({ holder: { id: () => "'u1'" } })),
    ).toMatchObject({ affected: 3 });
    expect(await app.as(me, () => orders().delete({ number: 2 }))).toMatchObject({ affected: 1 });
    expect(await app.stored(Order, key(2))).not.toBeNull();
  });
});

describe.each(lines.map((entity) => [entity.name, entity] as const))(
  'a generated key, as in %s',
  (name, entity) => {
    const repo = () => app.repo<ObjectLiteral>(entity);
    const pair = (number: number) => [
      { region: 's', number: 1 },
      { order: { region: 'n', number } },
    ];

    it.each<[string, (rows: object[]) => Promise<unknown>]>([
      ['insert', (rows) => repo().insert(rows)],
      [
        'insert with no reload',
        (rows) => app.builder().insert().into(entity).values(rows).updateEntity(false).execute(),
      ],
      [
        'insert or ignore',
        (rows) => app.builder().insert().into(entity).values(rows).orIgnore().execute(),
      ],
      ['save', (rows) => repo().save(rows)],
      ['save with no reload', (rows) => repo().save(rows, { reload: false, transaction: false })],
    ])('lets %s check each row as it is stored', async (_form, write) => {
      await app.refused(me, () => write(pair(2)));
      await app.refused(me, () =>
        write([...pair(1), { region: 's', number: 1, status: () => "'shut'" }]),
      );
      await app.as(me, () => write(pair(1)));
      expect(await app.as(me, () => repo().count())).toBe(2);
    });

    // TypeORM itself mixes up the rows of one statement on SQLite, and those with a UUID on MySQL.
    const onServers = name === 'UuidLine' ? itWithReturning : on('postgres', 'mysql');
    onServers('is reported for each row', async () => {
      const { identifiers } = await app.as(me, () => repo().insert(pair(1)));
      const rows = await Promise.all(
        identifiers.map((where) => app.stored<ObjectLiteral>(entity, where)),
      );
      expect(rows.map((row) => row!.region as string)).toEqual(['s', 'n']);
    });

    itWithReturning('need not be in a RETURNING list', async () => {
      const result = await app.as(me, () =>
        app
          .builder()
          .insert()
          .into(entity)
          .values(pair(1))
          .returning(app.quote('C_STATUS'))
          .execute(),
      );
      expect(result.raw).toMatchObject([{ C_STATUS: 'open' }, { C_STATUS: 'open' }]);
    });

    it('is checked when half of a foreign key changes', async () => {
      const { id } = await app.system(() => repo().save<ObjectLiteral>({ region: 'n', number: 1 }));
      await app.refused(me, () => repo().update(id as string, { number: 2 }));
      await app.refused(me, () => repo().save({ id: id as string, number: 2 }));
      await app.as(me, () => repo().update(id as string, { region: 's' }));
      await app.as(me, () => repo().save({ id: id as string, number: 2 }));
      expect(await app.stored<ObjectLiteral>(entity, { id: id as string })).toMatchObject({
        region: 's',
        number: 2,
      });
    });
  },
);

describe.each(['insert', 'save'] as const)('a row that is created by %s', (method) => {
  const create = (values: Partial<Bid>) => app.repo(Bid)[method as 'insert'](values);
  const as = (role: string) => ({ id: 1, roles: [role] });

  it.each<[string, string, Partial<Bid>, Partial<Bid>]>([
    ['a default that the database computes', 'drafter', { price: 1 }, { stage: 'draft' }],
    ['another column’s default', 'capped', { price: 6 }, { price: 5 }],
    ['what a transformer makes of a missing value', 'plain', { price: 1 }, { colour: null }],
  ])('is judged on %s', async (_name, role, bad, good) => {
    await app.refused(as(role), () => create(bad));
    await app.as(as(role), () => create(good));
    expect(await app.as(as(role), () => app.repo(Bid).count())).toBe(1);
  });

  on('postgres', 'mysql')('is judged on the rounded value', async () => {
    await app.refused(as('low'), () => create({ price: 9.999 }));
    await app.as(as('low'), () => create({ price: 9.994 }));
    await app.refused(as('low'), () => app.repo(Bid).updateAll({ price: 9.999 }));
  });
});

describe('single-table inheritance', () => {
  const assets = () => app.repo(Asset);
  const fill = () =>
    app.system(() =>
      app.dataSource.manager.save([
        app.repo(Photo).create({ id: 1, ownerId: 1 }),
        app.repo(Deed).create({ id: 2, ownerId: 2 }),
      ]),
    );

  it('judges each row by its own class, through whichever repository', async () => {
    await fill();
    await app.refused(me, () => assets().save({ id: 2, name: 'new' }));
    await app.refused(me, () => assets().update(2, { name: 'new' }));
    await app.refused(me, () => assets().upsert({ id: 2, ownerId: 1 }, ['id']));
    expect(await app.as(me, () => assets().updateAll({ name: 'all' }))).toMatchObject({
      affected: 1,
    });
    await app.as(me, () => assets().save({ id: 1, name: 'new' }));
    await app.as(me, () =>
      app.repo(Photo).upsert(
        [
          { id: 1, ownerId: 1 },
          { id: 3, ownerId: 1 },
        ],
        ['id'],
      ),
    );
    expect(await app.as(me, () => app.repo(Photo).deleteAll())).toMatchObject({ affected: 2 });
  });

  it('does not let an update change a row’s class', async () => {
    await fill();
    await app.refused(me, () => assets().update(1, { kind: 'Deed' } as never));
    expect(await app.stored(Asset, { id: 1 })).toBeInstanceOf(Photo);
  });
});
