import { describe, expect, it } from '@jest/globals';
import { actor, Rbac, type RoleRule } from 'nestjs-grant';
import {
  Column,
  DeleteDateColumn,
  Entity,
  JoinColumn,
  JoinTable,
  ManyToMany,
  ManyToOne,
  OneToMany,
  OneToOne,
  PrimaryColumn,
  PrimaryGeneratedColumn,
  UpdateDateColumn,
  type Relation,
} from 'typeorm';
import { idsOf, useApp } from './support.js';

const owners: RoleRule[] = [
  { actions: ['*'], scope: { ownerId: actor('id') } },
  { actions: ['read'], scope: { shared: true } },
];

@Rbac({ roles: { authenticated: owners } })
abstract class Owned {
  @PrimaryColumn() id: number;
  @Column() ownerId: number;
  @Column({ default: false }) shared: boolean;
  @Column({ default: '' }) name: string;
}

@Entity()
class Label extends Owned {
  @ManyToMany(() => Board, (board) => board.labels) boards: Board[];
}

@Entity()
class Cover extends Owned {
  @OneToOne(() => Board, (board) => board.cover) @JoinColumn() board: Relation<Board> | null;
}

@Entity()
class Board extends Owned {
  @OneToOne(() => Cover, (cover) => cover.board, { cascade: true }) cover: Relation<Cover> | null;
  @OneToMany(() => Card, (card) => card.board, { cascade: true }) cards: Card[];
  @OneToMany(() => Pin, (pin) => pin.board, { cascade: true }) pins: Pin[];
  @OneToMany(() => Note, (note) => note.board) notes: Promise<Note[]>;
  @ManyToMany(() => Label, (label) => label.boards, { cascade: ['insert'] })
  @JoinTable()
  labels: Label[];
  @ManyToOne(() => Board) parent: Relation<Board> | null;
  @DeleteDateColumn() deletedAt: Date | null;
}

@Entity()
class Card extends Owned {
  @ManyToOne(() => Board, (board) => board.cards, { onDelete: 'SET NULL' })
  board: Relation<Board> | null;
  @DeleteDateColumn() deletedAt: Date | null;
}

@Entity()
class Pin extends Owned {
  @ManyToOne(() => Board, (board) => board.pins, { orphanedRowAction: 'delete' })
  board: Relation<Board>;
}

@Entity()
class Note extends Owned {
  @ManyToOne(() => Board, (board) => board.notes) board: Promise<Board | null>;
}

@Entity()
@Rbac<Club>({
  roles: { authenticated: { actions: ['*'], scope: { seats: { some: { userId: actor('id') } } } } },
})
class Club {
  @PrimaryGeneratedColumn() id: number;
  @Column({ default: '' }) name: string;
  @OneToMany(() => Seat, (seat) => seat.club, { cascade: true }) seats: Seat[];
}

@Entity()
@Rbac<Seat>({
  roles: {
    authenticated: {
      actions: ['*'],
      scope: { club: { seats: { some: { userId: actor('id') } } } },
    },
  },
})
class Seat {
  @PrimaryGeneratedColumn('uuid') id: string;
  @Column() userId: number;
  @ManyToOne(() => Club, (club) => club.seats) club: Relation<Club>;
  @ManyToOne(() => Seat, { cascade: true }) sponsor: Relation<Seat> | null;
}

@Entity()
@Rbac<Sticker>({
  roles: { authenticated: { actions: ['*'], scope: { board: { id: actor('id') } } } },
})
class Sticker {
  @PrimaryColumn() id: number;
  @Column({ default: '' }) name: string;
  @ManyToOne(() => Board) board: Relation<Board>;
  @UpdateDateColumn() updatedAt: Date;
}

@Entity()
@Rbac<Vote>({
  roles: { authenticated: { actions: ['*'], scope: { poll: { ownerId: actor('id') } } } },
})
class Vote {
  @PrimaryColumn() pollId: number;
  @PrimaryColumn() voter: string;
  @ManyToOne(() => Poll, (poll) => poll.votes, { orphanedRowAction: 'soft-delete' })
  poll: Relation<Poll>;
  @DeleteDateColumn() deletedAt: Date | null;
}

@Entity()
@Rbac({ roles: { authenticated: { actions: ['*'] } } })
class Poll {
  @PrimaryGeneratedColumn() id: number;
  @Column() ownerId: number;
  @OneToMany(() => Vote, (vote) => vote.poll, { cascade: true }) votes: Vote[];
}

// Of each kind, row 1 is the caller's, row 2 can only be read, and row 3 is hidden.
const three = (more: object = {}) =>
  [1, 2, 3].map((id) => ({ id, ownerId: id, shared: id === 2, ...more }));
const app = useApp(
  [Label, Cover, Board, Card, Pin, Note, Club, Seat, Sticker, Vote, Poll],
  async () => {
    for (const entity of [Board, Label, Cover]) await app.repo<Owned>(entity).insert(three());
    for (const entity of [Card, Pin, Note])
      await app.repo<Owned>(entity).insert(three({ board: { id: 1 } }));
    await app.builder().relation(Board, 'labels').of(1).add([1, 2, 3]);
  },
);
const me = { id: 1 };
const boards = () => app.repo(Board);
const cards = () => app.repo(Card);
const load = (relations: object) => boards().findOneOrFail({ where: { id: 1 }, relations });
const listed = async (list: 'cards' | 'pins' | 'labels' | 'notes', id = 1) =>
  idsOf(await app.system(async () => (await app.stored(Board, { id }, { [list]: true }))![list]));
const without = <T extends Owned>(rows: T[], id: number) => rows.filter((row) => row.id !== id);

describe('a foreign key with no property', () => {
  it.each<[string, (id: number) => Promise<unknown>]>([
    ['save', (id) => cards().save({ id: 1, board: { id } })],
    ['save of a bare id', (id) => cards().save({ id: 1, board: id as never })],
    ['update', (id) => cards().update(1, { board: { id } })],
    ['update with a bare id', (id) => cards().update(1, { board: id as never })],
    ['upsert', (id) => cards().upsert({ id: 1, ownerId: 1, board: { id } }, ['id'])],
    ['insert', (id) => cards().insert({ id: 9, ownerId: 1, board: { id } })],
    ['set', (id) => app.builder().relation(Card, 'board').of(1).set(id)],
    ['add on the parent', (id) => app.builder().relation(Board, 'cards').of(id).add(1)],
  ])('can be set by %s to a readable row only', async (_name, point) => {
    const hidden = await app.refused(me, () => point(3));
    expect((await app.refused(me, () => point(404))).message).toBe(hidden.message);
    await app.as(me, () => point(2));
    expect(await listed('cards', 2)).toHaveLength(1);
  });

  it('adds no round trip as a scope', async () => {
    const stickers = app.repo(Sticker);
    const lifetime = async () => {
      await stickers.save({ id: 1, board: { id: 1 } });
      await stickers.insert({ id: 2, board: { id: 1 } });
      await stickers.save({ id: 1, name: 'new' });
      await stickers.update(2, { name: 'new' });
      await stickers.remove(stickers.create([{ id: 1 }, { id: 2 }]));
    };
    const unchecked = await app.record(() => app.system(lifetime));
    expect(await app.record(() => app.as(me, lifetime))).toHaveLength(unchecked.length);
  });

  it('may stay on a hidden row', async () => {
    await app.system(() => cards().update(1, { board: { id: 3 } }));
    await app.as(me, () => cards().update(1, { name: 'a', board: { id: 3 } }));
    await app.as(me, () => cards().save({ id: 1, name: 'b', board: { id: 3 } }));
    expect(await app.stored(Card, { id: 1 }, { board: true })).toMatchObject({
      name: 'b',
      board: { id: 3 },
    });
  });

  it.each(['insert', 'save'] as const)('may point at a row of the same %s', async (method) => {
    const write = (parent: number) => {
      const rows = [
        { id: 8, ownerId: 1 },
        { id: 9, ownerId: 1, parent: { id: parent } },
      ];
      return method === 'save' ? boards().save(rows) : boards().insert(rows);
    };
    await app.refused(me, () => write(3));
    await app.as(me, () => write(8));
    expect(await app.stored(Board, { id: 9 }, { parent: true })).toMatchObject({
      parent: { id: 8 },
    });
  });

  it('cannot borrow a hidden row through a row that is ignored', async () => {
    const rows = [
      { id: 3, ownerId: 1 },
      { id: 9, ownerId: 1, parent: { id: 3 } },
    ];
    await app.refused(me, () =>
      app.builder().insert().into(Board).values(rows).orIgnore().execute(),
    );
  });
});

describe('a cascade', () => {
  it('checks a child only if it changes', async () => {
    const rename = async (id: number) => {
      const board = await load({ cards: true });
      board.name = board.cards.find((card) => card.id === id)!.name = 'new';
      return boards().save(board);
    };
    await app.refused(me, () => rename(2));
    await app.as(me, () => rename(1));
    expect(await app.stored(Card, { id: 1 })).toMatchObject({ name: 'new' });
    expect(await listed('cards')).toEqual([1, 2, 3]);
  });

  it('checks the root even if only a child changes', async () => {
    await app.refused(me, () => boards().save({ id: 2, cards: [{ id: 9, ownerId: 1 }] }));
    await app.refused(me, () => boards().save({ id: 3 }));
    await app.as(me, () => boards().save({ id: 1 }));
  });

  it('cannot adopt, or guess at, a hidden child', async () => {
    await app.system(() => boards().insert({ id: 4, ownerId: 1 }));
    await app.refused(me, () => boards().save({ id: 4, cards: [{ id: 3 }] }));
    for (const ownerId of [3, 4])
      await app.refused(me, () =>
        boards().save({ id: 1, cards: [{ id: 1 }, { id: 2 }, { id: 3, ownerId }] }),
      );
    await app.as(me, () => boards().save({ id: 4, cards: [{ id: 1 }] }));
    expect(await listed('cards', 4)).toEqual([1]);
  });

  it.each(['cards', 'pins'] as const)(
    'orphans only those %s that the caller may change, and spares hidden ones',
    async (list) => {
      const drop = async (id: number) => {
        const board = await load({ [list]: true });
        return boards().save(Object.assign(board, { [list]: without<Owned>(board[list], id) }));
      };
      await app.refused(me, () => drop(2));
      await app.as(me, () => drop(1));
      expect(await listed(list)).toEqual([2, 3]);
    },
  );

  it('takes off a child that an earlier save of the same entity added', async () => {
    await app.as(me, async () => {
      const board = await load({ cards: true });
      board.cards.push(cards().create({ id: 9, ownerId: 1 }));
      await boards().save(board);
      board.cards = without(board.cards, 9);
      await boards().save(board);
    });
    expect(await listed('cards')).toEqual([1, 2, 3]);
  });

  it.each(['remove', 'softRemove'] as const)('of %s is all or nothing', async (method) => {
    await app.system(() => Promise.all([app.repo(Pin).deleteAll(), app.repo(Note).deleteAll()]));
    const remove = async () =>
      (boards()[method] as (board: Board) => Promise<unknown>)(await load({ cards: true }));
    await app.refused(me, remove);
    await app.system(() => cards().delete(2));
    await app.as(me, remove);
    expect(idsOf(await app.system(() => cards().find()))).toEqual([3]);
  });

  it('of recover is all or nothing', async () => {
    await app.system(() => Promise.all([boards().softDelete(1), cards().softDelete([1, 2, 3])]));
    const recover = async () =>
      boards().recover(
        await boards().findOneOrFail({
          where: { id: 1 },
          relations: { cards: true },
          withDeleted: true,
        }),
      );
    await app.refused(me, recover);
    await app.system(() => cards().delete(2));
    await app.as(me, recover);
    expect(idsOf(await app.system(() => cards().find()))).toEqual([1]);
    expect(await listed('cards')).toEqual([1, 3]);
  });

  it('follows a key that is part of the child’s own', async () => {
    const polls = app.repo(Poll);
    const open = (ownerId: number) =>
      polls.save({ ownerId, votes: [{ voter: 'a' }, { voter: 'b' }] });
    await app.refused(me, () => open(2));
    const { id } = await app.as(me, () => open(1));
    const keepOne = () => polls.save({ id, votes: [{ pollId: id, voter: 'a' }] });
    await app.as({ id: 2 }, () => polls.save({ id, votes: [] }));
    expect(await app.as(me, () => app.repo(Vote).count())).toBe(2);
    await app.as(me, keepOne);
    expect(await app.system(() => app.repo(Vote).find())).toMatchObject([{ voter: 'a' }]);
    await app.refused({ id: 2 }, () => polls.save({ id, ownerId: 2, votes: [{ voter: 'c' }] }));
  });

  it('judges new rows that point at each other once all are stored', async () => {
    const found = (userId: number) => {
      const seat = app.repo(Seat).create({ userId });
      seat.sponsor = seat;
      return app.repo(Club).save(Object.assign(new Club(), { seats: [seat] }));
    };
    await app.refused(me, () => found(2));
    const { id } = await app.as(me, () => found(1));
    expect(await app.stored(Club, { id }, { seats: { sponsor: true } })).toMatchObject({
      seats: [{ userId: 1, sponsor: { userId: 1 } }],
    });
  });
});

describe('a rule on a parent', () => {
  it('cannot be met by the row that is being created', async () => {
    const { id } = await app.system(() => app.repo(Club).save({ seats: [{ userId: 2 }] }));
    for (const method of ['insert', 'save'] as const)
      await app.refused(me, () => app.repo(Seat)[method as 'insert']({ userId: 1, club: { id } }));
    await app.as({ id: 2 }, () =>
      app.repo(Seat).insert([
        { userId: 1, club: { id } },
        { userId: 3, club: { id } },
      ]),
    );
    expect(await app.as(me, () => app.repo(Seat).count())).toBe(3);
  });
});

describe('a one-to-one relation', () => {
  const coverOf = async () => (await app.stored(Board, { id: 1 }, { cover: true }))!.cover?.id;

  it('is linked from the inverse side only if the owning row may be changed', async () => {
    await app.refused(me, () => boards().save({ id: 1, cover: { id: 2 } }));
    await app.refused(me, () => app.builder().relation(Board, 'cover').of(1).set(2));
    await app.as(me, () => boards().save({ id: 1, cover: { id: 1 } }));
    expect(await coverOf()).toBe(1);
    await app.as(me, () => boards().save({ id: 1, cover: null }));
    expect(await coverOf()).toBeUndefined();
  });

  it('keeps a hidden row, whoever saves', async () => {
    await app.system(() => app.repo(Cover).update(3, { board: { id: 1 } }));
    const board = await app.as(me, () => load({ cover: true }));
    await app.system(() => boards().save(Object.assign(board, { name: 'a' })));
    await app.as(me, () => boards().save({ id: 1, name: 'b', cover: null }));
    expect(await coverOf()).toBe(3);
  });
});

describe('a many-to-many link', () => {
  it('needs update on this row and read on the other', async () => {
    await app.refused(me, () => boards().save({ id: 9, ownerId: 1, labels: [{ id: 3 }] }));
    await app.refused(me, () => app.repo(Label).save({ id: 2, boards: [{ id: 1 }, { id: 2 }] }));
    await app.refused(me, () =>
      app.builder().relation(Board, 'labels').of(1).addAndRemove([404], [1]),
    );
    await app.refused(me, () => app.builder().relation(Board, 'labels').of(1).remove(3));
    await app.as(me, () =>
      boards().save({ id: 9, ownerId: 1, labels: [{ id: 2 }, { id: 9, ownerId: 1 }] }),
    );
    await app.as(me, () => app.builder().relation(Label, 'boards').of(1).add(2));
    expect([await listed('labels', 9), await listed('labels', 2)]).toEqual([[2, 9], [1]]);
  });

  it('stays if it is hidden when the list is emptied', async () => {
    await app.as(me, () => boards().save({ id: 1, labels: [] }));
    expect(await listed('labels')).toEqual([3]);
  });

  it('stays when the system saves an edit of a filtered list, and goes when it saves a new list', async () => {
    const board = await app.as(me, () => load({ labels: true }));
    await app.system(() =>
      boards().save(Object.assign(board, { labels: without(board.labels, 1) })),
    );
    expect(await listed('labels')).toEqual([2, 3]);
    await app.system(() => boards().save(Object.assign(board, { labels: [{ id: 1 }] })));
    expect(await listed('labels')).toEqual([1]);
  });
});

describe('a lazy relation', () => {
  it.each(['the caller', 'the system'])('keeps its hidden rows when %s saves', async (who) => {
    await app.system(() => app.repo(Note).insert({ id: 9, ownerId: 1, board: { id: 3 } as never }));
    const [board, note] = await app.as(me, async () => {
      const rows = [await load({}), await app.repo(Note).findOneByOrFail({ id: 9 })] as const;
      expect([idsOf(await rows[0].notes), await rows[1].board]).toEqual([[1, 2], undefined]);
      return rows;
    });
    const save = () =>
      app.dataSource.manager.save([board, note].map((row) => Object.assign(row, { name: 'new' })));
    await (who === 'the system' ? app.system(save) : app.as(me, save));
    expect([await listed('notes'), await listed('notes', 3)]).toEqual([[1, 2, 3], [9]]);
  });

  it('is not loaded by a save', async () => {
    const note = await app.as(me, () => app.repo(Note).findOneByOrFail({ id: 1 }));
    const statements = await app.record(() =>
      app.as(me, () => app.repo(Note).save(Object.assign(note, { name: 'new' }))),
    );
    expect(statements.filter((sql) => /FROM .board./.test(sql))).toEqual([]);
  });

  it('is checked when it is assigned', async () => {
    const move = async (id: number) => {
      const note = await app.repo(Note).findOneByOrFail({ id: 1 });
      note.board = boards().create({ id }) as never;
      return app.repo(Note).save(note);
    };
    await app.refused(me, () => move(3));
    await app.as(me, () => move(2));
    expect(await listed('notes', 2)).toEqual([1]);
  });
});
