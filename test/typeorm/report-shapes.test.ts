// Report mode beside the rest of TypeORM: ways to load relations, trees, inheritance, listeners.
import { afterAll, beforeAll, beforeEach, describe, expect, it, jest } from '@jest/globals';
import { Logger } from '@nestjs/common';
import { accessingFrom, actor, Rbac, Resource, type DecisionEvent } from 'nestjs-grant';
import {
  ChildEntity,
  Column,
  DataSource,
  Entity,
  IsNull,
  JoinTable,
  ManyToMany,
  ManyToOne,
  OneToMany,
  PrimaryColumn,
  PrimaryGeneratedColumn,
  TableInheritance,
  Tree,
  TreeChildren,
  TreeParent,
  Unique,
  type EntityManager,
  type Relation,
} from 'typeorm';
import { startDataApp, type DataApp } from '../support/app.js';
import { dialect } from '../support/database.js';

const own = { roles: { user: { actions: ['*'], scope: { owner: actor('id') } } } };

@Entity()
@Rbac(own)
class Label {
  @PrimaryColumn() id: number;
  @Column() owner: number;
}

@Entity()
@Rbac(own)
class Shelf {
  @PrimaryColumn() id: number;
  @Column() owner: number;
  @OneToMany(() => Book, (book) => book.shelf, { cascade: true }) books: Book[];
  @OneToMany(() => Slip, (slip) => slip.shelf) slips: Promise<Slip[]>;
  @ManyToMany(() => Label) @JoinTable({ name: 'labelled' }) labels: Label[];
}

@Entity()
@Rbac<Book>({
  roles: { user: { actions: ['*'], scope: { owner: actor('id'), shelf: { owner: actor('id') } } } },
})
class Book {
  @PrimaryColumn() id: number;
  @Column() owner: number;
  @Column({ default: '' }) title: string;
  @ManyToOne(() => Shelf, (shelf) => shelf.books) shelf: Relation<Shelf>;
  @ManyToOne(() => Label, { eager: true }) label: Relation<Label>;
}

@Entity()
@Rbac({ roles: { user: { actions: ['read'], when: accessingFrom(() => Shelf, 'slips') } } })
class Slip {
  @PrimaryColumn() id: number;
  @ManyToOne(() => Shelf, (shelf) => shelf.slips) shelf: Relation<Shelf>;
}

@Entity()
@Tree('closure-table')
@Rbac(own)
class Topic {
  @PrimaryGeneratedColumn() id: number;
  @Column() owner: number;
  @TreeParent() parent: Topic;
  @TreeChildren() children: Topic[];
}

@Entity()
@TableInheritance({ column: { type: 'varchar', name: 'kind' } })
@Rbac(own)
class Paper {
  @PrimaryColumn() id: number;
  @Column() owner: number;
}

@ChildEntity()
@Resource({ mode: 'enforce' })
class Deed extends Paper {}

@Entity()
@Rbac({ roles: { user: { actions: ['*'], fields: ['id', 'text'] } } })
class Card {
  @PrimaryColumn() id: number;
  @Column({ default: '' }) text: string;
  @Column({ default: '1234' }) pin: string;
}

@Entity()
class Tally {
  @PrimaryColumn() id: number;
  @Column({ default: 0 }) total: number;
}

@Entity()
@Rbac(own)
@Unique('one_code', ['code'])
class Coupon {
  @PrimaryColumn() id: number;
  @Column() owner: number;
  @Column() code: string;
}

const entities = [Coupon, Card, Tally, Label, Shelf, Book, Slip, Topic, Paper, Deed];
const user = { id: 1, roles: ['user'] };
let events: DecisionEvent[] = [];
let warnings: string[] = [];
let app: DataApp;
let m: EntityManager;

beforeAll(async () => {
  jest.spyOn(Logger.prototype, 'warn').mockImplementation((text) => void warnings.push(text));
  const onDecision = (event: DecisionEvent) => void events.push(event);
  app = await startDataApp(entities, { mode: 'report', onDecision }, { cache: true });
  m = app.dataSource.manager;
  await app.system(async () => {
    const two = () => [1, 2].map((id) => ({ id, owner: id }));
    await m.insert(Label, two());
    await m.save(Shelf, [...two(), { id: 3, owner: 1, labels: two() }]);
    await m.insert(Book, [
      { id: 1, owner: 1, shelf: { id: 1 }, label: { id: 1 } },
      { id: 2, owner: 1, shelf: { id: 3 }, label: { id: 2 } },
      { id: 3, owner: 2, shelf: { id: 3 } },
    ]);
    await m.insert(Slip, { id: 1, shelf: { id: 1 } });
    const parent = await m.save(m.create(Topic, { owner: 1 }));
    await m.save(m.create(Topic, { owner: 2, parent }));
    await m.insert(Card, { id: 1 });
    await m.insert(Tally, [{ id: 1 }, { id: 2 }]);
    await m.insert(Paper, two());
    await m.insert(Deed, { id: 3, owner: 2 });
  });
});
beforeEach(() => void ([events, warnings] = [[], []]));
afterAll(() => app.close());

/** Each event as `resource decision rows`. All must name this file, and nothing may be unknown. */
function told(): string[] {
  expect(warnings.join('\n')).not.toContain('not known');
  const reported = events.filter(({ enforced }) => !enforced);
  for (const { file } of reported) expect(file).toMatch(/report-shapes\.test\.ts$/);
  return reported.map(({ resource, decision, rows }) => `${resource} ${decision} ${rows ?? '-'}`);
}

const shelf = (id: number, options = {}) => m.findOneOrFail(Shelf, { where: { id }, ...options });
const apart = (relations: object) => ({ relations, relationLoadStrategy: 'query' });
const ids = (relation: string) => ({ loadRelationIds: { relations: [relation] } });

const NO_LABEL = 'NOT EXISTS (SELECT 1 FROM label WHERE label.id = tally.id)';
const unlabelled = () => m.createQueryBuilder(Tally, 'tally').where(NO_LABEL);
const labelless = (id: number) => m.findBy(Book, { id, label: { owner: IsNull() } });
const page = (where: object) => m.find(Shelf, { where, skip: 2, take: 1, order: { id: 'ASC' } });

describe('a read in report mode', () => {
  it.each<[string, () => Promise<unknown>, string[]]>([
    ['a page', () => m.findAndCount(Shelf, { take: 1, order: { id: 'ASC' } }), ['shelf filter 1']],
    ['a page that loses nothing', () => m.findAndCountBy(Shelf, { owner: 1 }), []],
    ['an eager relation', () => m.findOneBy(Book, { id: 2 }), ['label filter 1']],
    ['an eager relation that loses nothing', () => m.findOneBy(Book, { id: 1 }), []],
    ['a query for a relation', () => shelf(3, apart({ labels: true })), ['label filter 1']],
    ['such a query that loses nothing', () => shelf(1, apart({ books: true })), []],
    ['a join that opens its rows', () => shelf(1, { relations: { slips: true } }), []],
    ['a query that opens them', () => shelf(1, apart({ slips: true })), []],
    ['a lazy relation that opens them', async () => (await shelf(1)).slips, []],
    ['the same rows on their own', () => m.find(Slip), ['slip filter 1']],
    ['ids of children', () => shelf(3, ids('books')), ['book filter -']],
    ['ids of links', () => shelf(3, ids('labels')), ['label filter -']],
    ['a tree', () => m.getTreeRepository(Topic).findTrees(), ['topic filter 1']],
    ['a page that hidden rows would move', () => page({}), ['shelf filter -']],
    ['a page past the end', () => page({ owner: 1 }), []],
    ['NOT EXISTS', () => unlabelled().getMany(), ['label filter -']],
    ['NOT EXISTS that gains nothing', () => unlabelled().andWhere('tally.id = 1').getMany(), []],
    ['a count under NOT EXISTS', () => unlabelled().getCount(), ['label filter -']],
    ['raw NOT EXISTS', () => m.query(`SELECT id FROM tally WHERE ${NO_LABEL}`), ['label filter -']],
    ['a missing relation', () => labelless(2), ['label filter -']],
    ['a missing relation that gains nothing', () => labelless(1), []],
    ['a cached load', () => m.find(Label, { cache: 60_000 }), ['label filter 1']],
    ['a load from the cache', () => m.find(Label, { cache: 60_000 }), ['label filter 1']],
  ])('gives all, and reports its loss: %s', async (_name, read, expected) => {
    const plain = await app.system(read);
    expect(await app.as(user, read)).toEqual(plain);
    expect(told()).toEqual(expected);
  });

  it('keeps to the rules of an enforced subclass', async () => {
    const papers = await app.as(user, () => m.find(Paper, { order: { id: 'ASC' } }));
    expect(papers.map(({ id }) => id)).toEqual([1, 2]);
    expect(told()).toEqual(['paper filter 1']);
    await app.as(user, () => m.delete(Paper, { owner: 2 }));
    expect((await app.system(() => m.find(Paper))).map(({ id }) => id).sort()).toEqual([1, 3]);
  });

  it('reports what serialize would take', async () => {
    const access = await app.grant.for(user);
    const loaded = await app.system(() => shelf(3, { relations: { labels: true } }));
    expect(await access.serialize(loaded)).toMatchObject({ labels: { length: 2 } });
    expect(await access.serialize({ id: 2, owner: 2 }, { as: Label })).toEqual({ id: 2, owner: 2 });
    expect(told()).toEqual(['label filter 1', 'label filter 1']);
  });

  (dialect === 'sqlite' ? it.skip : it)('reports on a data source made later', async () => {
    const later = new DataSource({ ...app.options, synchronize: false });
    await later.initialize();
    try {
      const read = async () => await later.manager.find(Label);
      expect(await app.as(user, read)).toHaveLength(2);
      expect(told()).toEqual(['label filter 1']);
    } finally {
      await later.destroy();
    }
  });

  (dialect === 'mysql' ? it : it.skip)('streams all rows', async () => {
    const rows = await app.as(user, async () =>
      (await m.createQueryBuilder(Label, 'label').stream()).toArray(),
    );
    expect(rows).toHaveLength(2);
    expect(told()).toEqual(['label filter -']);
  });
});

describe('a write in report mode', () => {
  it('is judged with its cascades', async () => {
    const withBook = (id: number, owner: number) =>
      m.save(m.create(Shelf, { id, owner: 1, books: [{ id, owner }] }));
    await app.as(user, () => withBook(10, 1));
    expect(told()).toEqual([]);
    await app.as(user, () => withBook(11, 2));
    expect(told()).toEqual(['book deny -']);
  });

  it('is judged on the written row, in a transaction that is TypeORM’s own', async () => {
    await app.as(user, () => m.save(Book, { id: 12, owner: 1, shelf: { id: 1 } }));
    expect(told()).toEqual([]);
    await app.as(user, () => m.save(Book, { id: 12, shelf: { id: 2 } }));
    expect(told()).toEqual(['book deny -']);
  });

  it('is judged where a save changes nothing', async () => {
    await app.as(user, () => m.save(Label, { id: 1, owner: 1 }));
    expect(told()).toEqual([]);
    await app.as(user, () => m.save(Label, { id: 2, owner: 2 }));
    expect(told()).toEqual(['label deny -']);
  });

  it('tells of the hidden rows that a new list would not unlink', async () => {
    const two = (first: number) => [1, 2].map((owner) => ({ id: first + owner, owner }));
    const whole = { id: 30, owner: 1, labels: two(0), books: two(30) };
    await app.system(() => m.save(Shelf, whole));
    await app.as(user, () => m.save(Shelf, { id: 30, labels: [] }));
    await app.as(user, () => m.save(Shelf, { id: 30, books: [{ id: 31 }] }));
    expect(told()).toEqual(['label filter 1', 'book filter 1']);
    const stored = await app.system(() => shelf(30, { relations: { labels: true, books: true } }));
    expect(stored).toMatchObject({ labels: [], books: [{ id: 31 }] });
  });

  it('has its subqueries reported, whatever it writes to', async () => {
    const total = () => '(SELECT COUNT(*) FROM label)';
    await app.as(user, async () => {
      await m.update(Tally, 1, { total });
      await m.insert(Tally, { id: 3, total });
      const ofLabels = 'id IN (SELECT id FROM label)';
      await m.createQueryBuilder().update(Card).set({ text: 'x' }).where(ofLabels).execute();
      await m.update(Tally, 2, { total: () => 'total + 1' });
    });
    expect(told()).toEqual(Array(3).fill('label filter -'));
    expect(await app.system(() => m.countBy(Tally, { total: 2 }))).toBe(2);
  });

  (dialect === 'postgres' ? it : it.skip)('tells of hidden fields in RETURNING', async () => {
    const update = (list: string | string[]) =>
      m.createQueryBuilder().update(Card).set({ text: 'y' }).returning(list).execute();
    await app.as(user, () => update(['text']));
    expect(told()).toEqual([]);
    expect((await app.as(user, () => update('*'))).raw).toMatchObject([{ pin: '1234' }]);
    expect(told()).toEqual(['card filter -']);
    expect(events[0].fields).toEqual(['pin']);
  });

  it('is judged on the row that an upsert meets by a key whose columns it does not list', async () => {
    const target = { postgres: 'one_code', mysql: ['id'], sqlite: undefined }[dialect];
    const upsert = (id: number, code: string) =>
      m
        .createQueryBuilder()
        .insert()
        .into(Coupon)
        .values({ id, owner: 1, code })
        .orUpdate(['owner'], target)
        .execute();
    await app.system(() => m.insert(Coupon, { id: 1, owner: 2, code: 'theirs' }));
    await app.as(user, () => upsert(2, 'new'));
    await app.as(user, () => upsert(3, 'new'));
    expect(told()).toEqual([]);
    await app.as(user, () => upsert(4, 'theirs'));
    expect(told()).toEqual(['coupon deny -']);
  });

  it('adds to a tree', async () => {
    await app.as(user, () => m.save(m.create(Topic, { owner: 1, parent: { id: 1 } })));
    expect(told()).toEqual([]);
  });

  it('is judged on a table of links', async () => {
    const link = (shelfId: number) => ({ shelfId, labelId: 1 });
    await app.as(user, () => m.insert('labelled', link(1)));
    await app.as(user, () => m.delete('labelled', link(1)));
    expect(told()).toEqual([]);
    await app.as(user, () => m.insert('labelled', link(2)));
    expect((await app.as(user, () => m.delete('labelled', link(2)))).affected).toBe(1);
    expect(told()).toEqual(['shelf deny -', 'shelf filter 1']);
  });

  it('is not lost to the questions of another branch of its transaction', async () => {
    for (let turns = 0; turns < 40; turns += 3) {
      const title = `after ${turns}`;
      await app.as(user, () =>
        m.transaction((inner) => {
          const late = async () => {
            for (let turn = 0; turn < turns; turn++) await new Promise(setImmediate);
            await app.system(() => inner.update(Book, 2, { title }));
          };
          return Promise.all([inner.update(Book, 1, { title }), late()]);
        }),
      );
      expect(await app.system(() => m.countBy(Book, { title }))).toBe(2);
    }
  });

  it('has the queries of its subscribers reported', async () => {
    const ask = ({ manager }: { manager: EntityManager }) => manager.sum(Label, 'owner');
    const subscriber = { listenTo: () => Shelf, beforeUpdate: ask, afterInsert: ask };
    app.dataSource.subscribers.push(subscriber);
    try {
      await app.as(user, () => m.update(Shelf, 1, { owner: 1 }));
      await app.as(user, () => m.insert(Shelf, { id: 20, owner: 1 }));
      expect(told()).toEqual(['label filter -', 'label filter -']);
    } finally {
      app.dataSource.subscribers.pop();
    }
  });

  (dialect === 'postgres' ? it : it.skip)('keeps values out of the log when it fails', async () => {
    const write = app.as(user, () => m.update(Book, { owner: 'secret' }, { title: '' }));
    await expect(write).rejects.toThrow('secret');
    expect(warnings).toEqual([expect.stringMatching(/not known\. invalid input/)]);
    expect(warnings[0]).not.toContain('secret');
  });
});
