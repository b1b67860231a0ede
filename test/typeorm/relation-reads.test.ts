import { setTimeout } from 'node:timers/promises';
import { afterAll, beforeAll, describe, expect, it } from '@jest/globals';
import { accessingFrom, actor, Rbac } from 'nestjs-grant';
import {
  Column,
  Entity,
  JoinColumn,
  JoinTable,
  LessThan,
  ManyToMany,
  ManyToOne,
  MoreThan,
  OneToMany,
  OneToOne,
  PrimaryColumn,
  RelationId,
  type Relation,
} from 'typeorm';
import { startDataApp, type DataApp } from '../support/app.js';

const read = ['read'];
const own = { authenticated: { actions: ['*'], scope: { ownerId: actor('id') } } };
const from = (relation: string) => ({
  authenticated: { actions: read, when: accessingFrom(() => Book, relation) },
});

@Entity()
@Rbac({ roles: own })
class Author {
  @PrimaryColumn() id: number;
  @Column() ownerId: number;
  @OneToMany(() => Book, (book) => book.author) books: Book[];
  @OneToMany(() => Book, (book) => book.editor) edited: Promise<Book[]>;
}

@Entity()
@Rbac({ roles: own })
class Genre {
  @PrimaryColumn() id: number;
  @Column() ownerId: number;
}

@Entity()
@Rbac({ roles: from('cover') })
class Cover {
  @PrimaryColumn() id: number;
}

@Entity()
@Rbac({ roles: from('awards') })
class Award {
  @PrimaryColumn() id: number;
}

@Entity()
@Rbac({
  roles: {
    rows: own.authenticated,
    fields: { ...own.authenticated, fields: ['ownerId'] },
  },
})
class Book {
  @PrimaryColumn() id: number;
  @Column() ownerId: number;
  @Column({ default: 'title' }) title: string;
  @ManyToOne(() => Author, (author) => author.books, { nullable: false }) author: Relation<Author>;
  @RelationId((book: Book) => book.author) authorKey: number;
  @ManyToOne(() => Author, (author) => author.edited) editor: Promise<Author | null>;
  @OneToOne(() => Cover, { eager: true }) @JoinColumn() cover: Relation<Cover>;
  @ManyToMany(() => Genre, { eager: true }) @JoinTable() genres: Genre[];
  @RelationId((book: Book) => book.genres) genreIds: number[];
  @ManyToMany(() => Award) @JoinTable() awards: Promise<Award[]>;
  @OneToMany(() => Page, (page) => page.book) pages: Page[];
  @OneToOne(() => Contract, (contract) => contract.book) contract: Relation<Contract>;
}

@Entity()
@Rbac({ roles: from('pages') })
class Page {
  @PrimaryColumn() id: number;
  @ManyToOne(() => Book, (book) => book.pages) book: Relation<Book>;
}

@Entity()
@Rbac({ roles: own })
class Contract {
  @PrimaryColumn() id: number;
  @Column() ownerId: number;
  @OneToOne(() => Book, (book) => book.contract) @JoinColumn() book: Relation<Book>;
}

@Entity()
class Mention {
  @PrimaryColumn() id: number;
  @ManyToOne(() => Book, { nullable: false }) book: Relation<Book>;
  @RelationId((mention: Mention) => mention.book) bookKey: number;
}

let app: DataApp;
const books = () => app.repo(Book);
const authors = () => app.repo(Author);
const ids = (rows: any[]) => rows.map((row) => row.id ?? row).sort();
const idOf = (row: any) => row && row.id;
const order = { id: 'ASC' } as const;
const relation = (name: string) => app.dataSource.createQueryBuilder().relation(Book, name);

// Actor 1 owns books 1 to 3. Book 1 points at readable rows, book 2 at hidden ones, book 3 at few.
beforeAll(async () => {
  app = await startDataApp([Author, Genre, Cover, Award, Book, Page, Contract, Mention]);
  await app.system(async () => {
    for (const entity of [Author, Genre])
      await app.repo(entity).insert([1, 2].map((id) => ({ id, ownerId: id })));
    for (const entity of [Cover, Award]) await app.repo(entity).insert([{ id: 1 }, { id: 4 }]);
    for (const [id, ownerId, author] of [
      [1, 1, 1],
      [2, 1, 2],
      [3, 1, 1],
      [4, 2, 1],
    ]) {
      await books().insert({ id, ownerId, author: { id: author } });
      if (id !== 3) await relation('editor').of(id).set(author);
      await app.repo(Page).insert({ id, book: { id } });
      await app.repo(Mention).insert({ id, book: { id } });
    }
    for (const id of [1, 4]) {
      await relation('cover').of(id).set(id);
      await relation('awards').of(id).add(id);
      await relation('genres').of(id).add([1, 2]);
    }
    await relation('genres').of(2).add(2);
    await app.repo(Contract).insert([1, 2].map((id) => ({ id, ownerId: id, book: { id } })));
  });
});
afterAll(() => app.close());

describe.each(['rows', 'fields'])('under a limit on %s', (role) => {
  const test = (name: string, work: () => Promise<void>) =>
    it(name, () => app.as({ id: 1, roles: [role] }, work));

  describe.each(['join', 'query'] as const)('loading by %s', (relationLoadStrategy) => {
    const options = { order, relationLoadStrategy };

    test('a row stays when its required parent is hidden', async () => {
      const found = await books().find({ ...options, relations: { author: true } });
      expect(found.map(({ author }) => idOf(author))).toEqual([1, undefined, 1]);
      const mentions = await app.repo(Mention).find({ ...options, relations: { book: true } });
      expect(mentions.map(({ book }) => idOf(book))).toEqual([1, 2, 3, undefined]);
    });

    test('a hidden one-to-one row is absent and a missing one is null', async () => {
      const found = await books().find({ ...options, relations: { contract: true, editor: true } });
      expect(found.map(({ contract }) => idOf(contract))).toEqual([1, undefined, null]);
    });

    test('eager relations are filtered', async () => {
      const found = await books().find(options);
      expect(found.map(({ genres, cover }) => [ids(genres), idOf(cover)])).toEqual([
        [[1], 1],
        [[], null],
        [[], null],
      ]);
    });

    test('accessingFrom holds at any depth', async () => {
      const [author] = await authors().find({ ...options, relations: { books: { pages: true } } });
      expect(ids(author.books.flatMap(({ pages }) => pages))).toEqual([1, 3]);
    });

    test('accessingFrom does not hold from the other side', async () => {
      expect(await app.repo(Page).find({ ...options, relations: { book: true } })).toEqual([]);
      expect(await app.repo(Cover).count()).toBe(0);
    });
  });

  test('relations load when every selected column is hidden', async () => {
    const book = await books()
      .createQueryBuilder('b')
      .select('b.title')
      .leftJoinAndSelect('b.pages', 'p')
      .where('b.id = 1')
      .getOneOrFail();
    expect(ids(book.pages)).toEqual([1]);
  });

  test('lazy relations are filtered', async () => {
    const found = await books().find({ order });
    const editors = await Promise.all(found.map(({ editor }) => editor));
    expect(editors.map(idOf)).toEqual([1, undefined, null]);
    expect(ids(await editors[0]!.edited)).toEqual([1]);
    expect(ids(await found[0].awards)).toEqual([1]);
  });

  test('a lazy relation is loaded again for another reader', async () => {
    const author = await authors().findOneByOrFail({ id: 1 });
    expect(ids(await app.system(() => author.edited))).toEqual([1, 4]);
    expect(ids(await author.edited)).toEqual([1]);
  });

  test('a lazy relation of an entity made with new follows the same rules', async () => {
    const book = (id: number) => Object.assign(new Book(), { id });
    expect([idOf(await book(1).editor), await book(2).editor]).toEqual([1, undefined]);
    expect(await book(4).awards).toEqual([]);
  });

  test('a loaded row does not lend its standing to another id', async () => {
    const book = await books().findOneByOrFail({ id: 1 });
    expect(ids(await relation('pages').of(book).loadMany())).toEqual([1]);
    expect(await Object.assign(book, { id: 4 }).awards).toEqual([]);
  });

  test('the relation builder loads nothing of a hidden parent', async () => {
    expect(
      ids(
        await relation('pages')
          .of([{ id: 1 }, { id: 4 }])
          .loadMany(),
      ),
    ).toEqual([1]);
    expect(idOf(await relation('cover').of(1).loadOne())).toBe(1);
    expect(await relation('cover').of(4).loadOne()).toBeFalsy();
  });

  test('relation ids name no hidden row', async () => {
    const expected = role === 'rows' ? [1, undefined, 1] : [undefined, undefined, undefined];
    const found = await books().find({ order });
    expect(found.map(({ authorKey }) => authorKey)).toEqual(expected);
    expect(found.map(({ genreIds }) => genreIds)).toEqual([[1], [], []]);
    const contract = await app
      .repo(Contract)
      .findOneOrFail({ where: { id: 1 }, relations: { book: true } });
    expect([contract.book.authorKey, contract.book.genreIds]).toEqual([expected[0], [1]]);
    const keyed = await books().find({ order, loadRelationIds: true, loadEagerRelations: false });
    expect(keyed.map(({ author }) => author)).toEqual(expected);
    expect(keyed.map(({ pages }) => pages)).toEqual([[1], [2], [3]]);
  });

  test('an entity without rules keeps its relation ids', async () => {
    const found = await app.repo(Mention).find({ order });
    expect(found.map(({ bookKey }) => bookKey)).toEqual([1, 2, 3, 4]);
  });

  test('count operators count readable rows', async () => {
    const count = (genres: unknown) => books().find({ where: { genres: genres as never } });
    expect(ids(await count(MoreThan(0)))).toEqual([1]);
    expect(ids(await count(LessThan(1)))).toEqual([2, 3]);
    const writers = (least: number) => authors().countBy({ books: MoreThan(least) as never });
    expect([await writers(1), await writers(2)]).toEqual([1, 0]);
    expect(await books().countBy({ pages: MoreThan(0) as never })).toBe(3);
  });

  test('the serializer keeps what was reached through its relation, and nothing else', async () => {
    const book = await app.system(() =>
      books().findOneOrFail({ where: { id: 1 }, relations: { pages: { book: true } } }),
    );
    const shown: any = await app.grant.current().serialize({ book, page: book.pages[0] });
    expect(shown.book.pages[0].book.id).toBe(1);
    expect(shown.page).toEqual({ id: 1 });
  });

  test('the serializer loads no lazy relation', async () => {
    const book = await app.system(() => books().findOneByOrFail({ id: 1 }));
    await app.grant.current().serialize(book);
    expect(await app.record(() => setTimeout(20))).toEqual([]);
  });
});
