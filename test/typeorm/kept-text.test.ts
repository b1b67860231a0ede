// The text of a repeated statement is kept. Whatever else differs between two builders must show.
import { afterAll, beforeAll, expect, it } from '@jest/globals';
import { actor, CanPerform, Rbac } from 'nestjs-grant';
import {
  Column,
  Entity,
  ManyToOne,
  PrimaryColumn,
  SelectQueryBuilder,
  VirtualColumn,
} from 'typeorm';
import { startDataApp, type DataApp } from '../support/app.js';

const roles = { authenticated: { actions: ['*'], scope: { owner: actor('id') } } };
let offset = 0;

@Entity()
@Rbac<Card>({ roles })
class Card {
  @PrimaryColumn() id: number;
  @Column() owner: number;
  @Column({ name: 'front' }) text: string;
  @Column({ select: false }) back: string;
  @CanPerform('update') canUpdate?: boolean;
}

@Entity()
@Rbac<Counter>({ roles })
class Counter {
  @PrimaryColumn() id: number;
  @Column() owner: number;
  @ManyToOne(() => Card) card: Card;
  @VirtualColumn({ type: 'int', query: (alias) => `${alias}.id + ${offset}` }) next: number;
}

@Entity('side')
class Left {
  @PrimaryColumn() id: number;
  @Column({ name: 'left_text' }) text: string;
  @Column({ name: 'right_text' }) other: string;
}

@Entity('side', { synchronize: false })
class Right {
  @PrimaryColumn() id: number;
  @Column({ name: 'right_text' }) text: string;
}

let app: DataApp;
beforeAll(async () => {
  app = await startDataApp([Card, Counter, Left, Right]);
  await app.system(async () => {
    await app.repo(Card).insert([1, 2].map((id) => ({ id, owner: id, text: 'f', back: 'b' })));
    await app.repo(Counter).insert({ id: 1, owner: 1, card: { id: 1 } });
    await app.repo(Left).insert({ id: 1, text: 'left', other: 'right' });
  });
});
afterAll(() => app.close());

const cards = () => app.repo(Card).createQueryBuilder('c');
const asOwner = <T>(work: () => T) => app.as({ id: 1 }, work);

it('reads the same words by the entity that they belong to', async () => {
  for (const [entity, text] of [
    [Left, 'left'],
    [Right, 'right'],
    [Left, 'left'],
  ] as const) {
    const builder = app.dataSource.createQueryBuilder(entity, 's').select('LOWER(s.text)', 'text');
    expect(await asOwner(() => builder.getRawMany())).toEqual([{ text }]);
  }
});

it('selects what each builder asks for', async () => {
  await asOwner(async () => {
    expect(await cards().getMany()).toEqual([{ id: 1, owner: 1, text: 'f', canUpdate: true }]);
    expect(await cards().addSelect('c.back').getMany()).toMatchObject([{ back: 'b' }]);
    const texts = (name?: string) => cards().select([]).addSelect('c.text', name);
    expect(await texts().getRawMany()).toEqual([{ c_front: 'f' }]);
    expect(await texts('name').getRawMany()).toEqual([{ name: 'f' }]);
    // Entities take their key as well.
    expect((await texts().getRawAndEntities()).raw).toEqual([{ c_front: 'f', c_id: 1 }]);
  });
});

it('quotes names only where the builder does', async () => {
  const { driver } = app.dataSource;
  const plain = () => app.repo(Left).createQueryBuilder('s').where('s.text IS NULL');
  expect(plain().getSql()).toContain(`${driver.escape('left_text')} IS NULL`);
  expect(plain().disableEscaping().getSql()).not.toMatch(/["`]/);
});

it('follows a column that the app has since made selectable', async () => {
  const column = app.dataSource.getMetadata(Card).findColumnWithPropertyName('back')!;
  const backs = async () => (await asOwner(() => cards().getMany())).map(({ back }) => back);
  expect(await backs()).toEqual([undefined]);
  column.isSelect = true;
  try {
    expect(await backs()).toEqual(['b']);
  } finally {
    column.isSelect = false;
  }
});

it('follows a column that the app has since renamed', async () => {
  const column = app.dataSource.getMetadata(Left).findColumnWithPropertyName('text')!;
  const find = (text: string) => app.repo(Left).find({ select: { text: true }, where: { text } });
  expect(await find('left')).toEqual([{ text: 'left' }]);
  column.databaseName = 'right_text';
  try {
    expect(await find('right')).toEqual([{ text: 'right' }]);
  } finally {
    column.databaseName = 'left_text';
  }
});

it("keeps nothing of a subclass's own way of writing", async () => {
  let quote = '';
  class Odd extends SelectQueryBuilder<Left> {
    override escape(name: string) {
      return quote + name + quote;
    }
  }
  const plain = () => app.repo(Left).createQueryBuilder('s').where('s.text IS NULL');
  const sql = plain().getSql();
  for (quote of ['|', '~']) expect(new Odd(plain()).getSql()).toBe(sql.replace(/["`]/g, quote));
  expect(plain().getSql()).toBe(sql);
});

it("sets the system's flags on a join, after a clone with the same text has left it out", async () => {
  const join = () => app.repo(Counter).createQueryBuilder('n').leftJoin('n.card', 'c');
  await app.system(async () => {
    await join().clone().addSelect('c').getMany();
    const [{ card }] = await join().addSelect('c').getMany();
    expect(card).toMatchObject({ id: 1, canUpdate: true });
  });
});

it('asks a virtual column for its SQL each time', async () => {
  for (offset of [1, 2]) {
    const [{ next }] = await asOwner(() => app.repo(Counter).find());
    expect(Number(next)).toBe(1 + offset);
  }
});

it('filters a builder for a caller after the system has run it, and the other way round', async () => {
  const builder = cards().orderBy('c.id');
  const ids = async () => (await builder.getMany()).map(({ id }) => id);
  expect(await app.system(ids)).toEqual([1, 2]);
  expect(await asOwner(ids)).toEqual([1]);
  expect(await app.as({ id: 2 }, ids)).toEqual([2]);
  expect(await app.system(ids)).toEqual([1, 2]);
});
