// A tenant default on a column that is part of a primary key or of a composite foreign key.
import { describe, expect, it } from '@jest/globals';
import { actor, Rbac, Resource } from 'nestjs-grant';
import {
  Column,
  Entity,
  JoinColumn,
  ManyToOne,
  OneToMany,
  PrimaryColumn,
  type Relation,
} from 'typeorm';
import { useApp } from './support.js';

const defaults = { tenantId: actor('tenantId') };
const scope = { tenantId: actor('tenantId') };
const roles = {
  clerk: { actions: ['*'], scope },
  creator: { actions: ['read', 'create'], scope },
};
const basketKey = [
  { name: 'tenantId', referencedColumnName: 'tenantId' },
  { name: 'basketId', referencedColumnName: 'id' },
];

@Entity()
@Resource<Basket>({ defaults })
@Rbac<Basket>({ roles })
class Basket {
  @PrimaryColumn() tenantId: string;
  @PrimaryColumn() id: number;
  @Column({ default: '' }) name: string;
  @OneToMany(() => Line, (line) => line.basket, { cascade: true }) lines: Line[];
}

@Entity()
@Resource<Line>({ defaults })
@Rbac<Line>({ roles })
class Line {
  @PrimaryColumn() tenantId: string;
  @PrimaryColumn() id: number;
  @Column({ default: 1 }) quantity: number;
  @Column() basketId: number;
  @ManyToOne(() => Basket, (basket) => basket.lines)
  @JoinColumn(basketKey)
  basket: Relation<Basket>;
}

@Entity()
@Resource<Item>({ defaults })
@Rbac<Item>({ roles })
class Item {
  @PrimaryColumn() id: number;
  @Column() tenantId: string;
  @Column({ type: 'int', nullable: true }) basketId: number | null;
  @ManyToOne(() => Basket) @JoinColumn(basketKey) basket: Relation<Basket> | null;
}

const clerk = { id: 1, tenantId: 'a', roles: ['clerk'] };
const app = useApp([Basket, Line, Item], async (): Promise<void> => {
  await app.repo(Basket).insert([
    { tenantId: 'a', id: 1 },
    { tenantId: 'b', id: 1 },
    { tenantId: 'b', id: 2 },
  ]);
  await app.repo(Line).insert(['a', 'b'].map((tenantId) => ({ tenantId, id: 1, basketId: 1 })));
});

describe('a null relation whose composite key shares the column', () => {
  it.each<[string, (values: Partial<Item>) => Promise<unknown>]>([
    ['save', (values) => app.repo(Item).save(values)],
    ['save of an entity', (values) => app.repo(Item).save(app.repo(Item).create(values))],
    ['insert', (values) => app.repo(Item).insert(values)],
    ['upsert', (values) => app.repo(Item).upsert(values, ['id'])],
  ])('gets the default in %s', async (_name, write) => {
    await app.refused(clerk, () => write({ id: 1, basket: null, tenantId: 'b' }));
    const writeNull = () => write({ id: 1, basket: null, tenantId: null as never });
    await expect(app.as(clerk, writeNull)).rejects.toThrow(/null/i);
    await app.as(clerk, () => write({ id: 1, basket: null }));
    expect(await app.stored(Item, { id: 1 })).toMatchObject({ tenantId: 'a', basketId: null });
  });
});

describe('save by a key that a default completes', () => {
  const listBaskets = async () => {
    const baskets = await app.system(() => app.repo(Basket).find());
    return baskets.map(({ tenantId, id, name }) => `${tenantId}${id} ${name}`.trim()).sort();
  };

  it("updates the tenant's row, or else inserts one", async () => {
    const saved = await app.as(clerk, () =>
      app.repo(Basket).save([1, 2].map((id) => ({ id, name: 'new' }))),
    );
    expect(saved).toMatchObject([{ tenantId: 'a' }, { tenantId: 'a' }]);
    expect(await listBaskets()).toEqual(['a1 new', 'a2 new', 'b1', 'b2']);
  });

  it('needs update, and leaves no default on a refused object', async () => {
    const creator = { ...clerk, roles: ['creator'] };
    const values = { id: 1, name: 'new' };
    await app.refused(creator, () => app.repo(Basket).save(values));
    expect(values).toEqual({ id: 1, name: 'new' });
    await app.as(creator, () => app.repo(Basket).save({ id: 2 }));
    expect(await listBaskets()).toEqual(['a1', 'a2', 'b1', 'b2']);
  });

  it('updates and inserts cascaded rows', async () => {
    const lines = [1, 2].map((id) => ({ id, quantity: 5 }));
    await app.as(clerk, () => app.repo(Basket).save({ id: 1, lines }));
    const stored = await app.system(() => app.repo(Line).find());
    expect(stored.map((line) => `${line.tenantId}${line.id} ${line.quantity}`).sort()).toEqual([
      'a1 5',
      'a2 5',
      'b1 1',
    ]);
  });
});
