// What is permitted is stored as the database's own statement would store it, and no more.
import { describe, expect, it, jest } from '@jest/globals';
import { Logger } from '@nestjs/common';
import { actor, field, FieldGroup, Rbac, sql } from 'nestjs-grant';
import {
  AfterLoad,
  BaseEntity,
  BeforeUpdate,
  Column,
  Entity,
  Index,
  JoinColumn,
  ManyToOne,
  OneToMany,
  PrimaryColumn,
  PrimaryGeneratedColumn,
  type Relation,
} from 'typeorm';
import { server, dialect, timestampType } from '../../support/database.js';
import { forbidden, on, useApp } from './support.js';

const own = { actions: ['*'], scope: { ownerId: actor('id') } };
const solvent = { actions: ['*'], scope: { ownerId: actor('id'), count: { gte: 0 } } };
const onServers = on('postgres', 'mysql');

@Rbac({
  roles: {
    authenticated: solvent,
    scripted: { actions: ['*'], scope: sql`${field('count')} < -5` },
  },
})
abstract class Counted {
  @Column({ default: 1 }) ownerId: number;
  @Column({ default: 0 }) count: number;
}

@Entity()
class Tick extends Counted {
  @PrimaryColumn({ type: timestampType, precision: 6 }) at: Date;
}

@Entity()
class Host extends Counted {
  @PrimaryColumn({ type: dialect === 'postgres' ? 'inet' : 'varchar' }) address: string;
}

@Entity()
class Shape extends Counted {
  @PrimaryColumn({ type: dialect === 'postgres' ? 'jsonb' : 'varchar' }) spec: any;
}

@Entity({ engine: 'MyISAM' })
class Wallet extends Counted {
  @PrimaryColumn() id: number;
}

@Entity()
class Token extends Counted {
  @PrimaryGeneratedColumn('uuid') id: string;
}

let transformed = 0;
const stamping = {
  to: (tags?: string[]) => tags && (transformed++, tags.push('sent'), tags.join()),
  from: (text: string | null) => text?.split(',') ?? null,
};

@Entity()
@Index(['handle'], { unique: true, where: dialect === 'postgres' ? 'live = 1' : undefined })
class Profile extends Counted {
  @PrimaryGeneratedColumn() id: number;
  @Column({ type: 'varchar', nullable: true }) handle: string | null;
  @Column({ type: 'varchar', nullable: true }) mail: string | null;
  @Column({ default: 1 }) live: number;
  @Column({ type: 'varchar', nullable: true, transformer: stamping }) tags: string[] | null;
}

@Entity()
@Rbac({ roles: { authenticated: own } })
class Album {
  @PrimaryColumn() id: number;
  @Column() ownerId: number;
}

@Entity()
@Rbac({ roles: { authenticated: own } })
class Photo {
  @PrimaryColumn() id: number;
  @Column() ownerId: number;
}

const target = { createForeignKeyConstraints: false };

@Entity()
@Rbac({ roles: { authenticated: { actions: ['*'] } } })
class Like {
  @PrimaryGeneratedColumn() id: number;
  @Column({ default: '' }) targetType: string;
  @Column({ type: 'int', nullable: true }) targetId: number;
  @ManyToOne(() => Album, target) @JoinColumn({ name: 'targetId' }) album: Relation<Album>;
  @ManyToOne(() => Photo, target) @JoinColumn({ name: 'targetId' }) photo: Relation<Photo>;
  @Column({ type: 'int', nullable: true }) coverId: number;
  @ManyToOne(() => Photo) cover: Relation<Photo>;
}

@Entity()
class Club {
  @PrimaryColumn() id: number;
  @OneToMany(() => Seat, (seat) => seat.club) seats: Seat[];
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
  @PrimaryGeneratedColumn() id: number;
  @Column() userId: number;
  @Column() clubId: number;
  @ManyToOne(() => Club, (club) => club.seats) club: Relation<Club>;
}

@Entity({ name: dialect === 'postgres' ? 'public.account' : 'account' })
@FieldGroup<Account>('shown', ['name', 'handle', 'iban'], {
  mask: ['iban'],
  maskWith: (value) => `…${String(value).slice(-2)}`,
})
@Rbac<Account>({
  roles: {
    authenticated: [{ actions: ['read'], fieldGroup: 'shown' }, { actions: ['update', 'create'] }],
    namer: { actions: ['read'], fields: ['name'] },
    self: { actions: ['read'], scope: { id: actor('id') } },
  },
})
class Account extends BaseEntity {
  @PrimaryColumn() id: number;
  @Column({ default: '' }) name: string;
  @Column({ type: 'varchar', nullable: true, unique: true }) handle: string | null;
  @Column({ default: '' }) password: string;
  @Column({ default: '' }) pin: string;
  @Column({ default: '' }) iban: string;
  @Column({ default: false }) banned: boolean = false;
  private loadedPassword?: string;
  #loadedPin?: string;

  @AfterLoad()
  remember() {
    this.loadedPassword = this.password;
    this.#loadedPin = this.pin;
  }

  @BeforeUpdate()
  hash() {
    if (this.password !== this.loadedPassword) this.password = `hash(${this.password})`;
    if (this.pin !== this.#loadedPin) this.pin = `hash(${this.pin})`;
  }
}

@Entity()
@Rbac<Memo>({
  roles: {
    authenticated: [
      { actions: ['read'], fields: ['text'] },
      { actions: ['update'], fields: ['text'] },
    ],
  },
})
class Memo {
  @PrimaryColumn() id: number;
  @Column({ default: '' }) text: string;
  @ManyToOne(() => Club, { eager: true }) club: Relation<Club> | null;
  @ManyToOne(() => Album, { eager: true }) album: Relation<Album> | null;
}

const secrets = { password: 'hash(a)', pin: 'hash(1)', iban: 'DE42', banned: true };
const app = useApp(
  [Tick, Host, Shape, Wallet, Token, Profile, Album, Photo, Like, Club, Seat, Account, Memo],
  async () => {
    await app.repo(Album).insert([1, 2].map((id) => ({ id, ownerId: id })));
    await app.repo(Photo).insert([1, 2].map((id) => ({ id, ownerId: 3 - id })));
    await app.repo(Club).insert([{ id: 1 }, { id: 2 }]);
    await app.repo(Seat).insert([1, 2].map((id) => ({ userId: id, clubId: id })));
    await accounts().insert([1, 2].map((id) => ({ id, name: 'Ann', ...secrets })));
    await app.repo(Memo).insert({ id: 1, club: { id: 1 }, album: { id: 1 } });
    await profiles().insert({ handle: 'a', mail: 'a@x' });
  },
);
const me = { id: 1 };
const mine = <T>(work: () => T) => app.as(me, work);
const raw = (text: string) => app.system(() => app.dataSource.query<any[]>(text));
const profiles = () => app.repo(Profile);
const accounts = () => app.repo(Account);
const insert = (...rows: object[]) => app.builder().insert().into(Profile).values(rows);
const counts = async (table: string, by: string) =>
  (await raw(`SELECT * FROM ${table} ORDER BY ${by}`)).map(({ count }) => count as number);

describe('a key that JavaScript cannot hold', () => {
  const twins = () =>
    raw(
      `INSERT INTO tick (at) VALUES ('2020-01-01 00:00:00.000001'), ('2020-01-01 00:00:00.000002')`,
    );

  it('names one row, though its neighbour is a microsecond away', async () => {
    await twins();
    const add = (by: number) =>
      app
        .builder()
        .update(Tick)
        .set({ count: () => `count + ${by}` })
        .where(`at = '2020-01-01 00:00:00.000002'`)
        .execute();
    await app.refused(me, () => add(-1));
    expect(await mine(() => add(1))).toMatchObject({ affected: 1 });
    expect(await counts('tick', 'at')).toEqual([0, 1]);
  });

  it.each<[string, any, object]>([
    ['inet', Host, { address: '10.0.0.1' }],
    ['jsonb', Shape, { spec: dialect === 'postgres' ? '"it\'s :a"' : "it's :a" }],
  ])('can be of the type %s', async (_name, entity, key) => {
    const repo = app.repo<any>(entity);
    await mine(() => repo.insert({ ...key }));
    await mine(() => repo.upsert({ ...key, count: () => '1' }, Object.keys(key)));
    await mine(() => repo.updateAll({ count: () => 'count + 1' }));
    await app.refused(me, () => repo.updateAll({ count: () => 'count - 3' }));
    expect(await app.system(() => repo.find())).toMatchObject([{ count: 2 }]);
  });

  on('sqlite')('is found through its index', async () => {
    const { id } = await mine(() => app.repo(Token).save({ count: 1 }));
    const sent = await app.record(() => mine(() => app.repo(Token).decrement({ id }, 'count', 1)));
    const reads = sent.filter((text) => /^(SELECT|UPDATE)/.test(text));
    const plans = await Promise.all(
      reads.map((text) => raw(`EXPLAIN QUERY PLAN ${text.replaceAll('?', "'1'")}`)),
    );
    expect(reads.length).toBeGreaterThan(1);
    expect(JSON.stringify(plans)).not.toContain('SCAN');
  });

  it('is copied exactly by an insert from a select', async () => {
    await twins();
    await raw('UPDATE tick SET count = 4');
    const later = {
      postgres: "t.at + interval '1 day'",
      mysql: 't.at + INTERVAL 1 DAY',
      sqlite: "replace(t.at, '01 ', '02 ')",
    };
    const copy = (count: string) =>
      app
        .builder()
        .insert()
        .into(Tick, ['at', 'count'])
        .valuesFromSelect((select) => {
          const parts = app.dataSource
            .getMetadata(Tick)
            .columns.flatMap(({ propertyName: name }) =>
              name === 'ownerId' ? [] : name === 'at' ? later[dialect] : count,
            );
          return select
            .select(parts[0], 'x')
            .addSelect(parts[1], 'y')
            .from(Tick, 't')
            .where("t.at < '2020-01-02'");
        });
    await app.refused(me, () => copy('-1').execute());
    await mine(() => copy('t.count').execute());
    await mine(() => copy('7').orUpdate(['count'], ['at']).execute());
    expect(await counts('tick', 'at')).toEqual([4, 4, 7, 7]);
    expect(await raw(`SELECT 1 FROM tick WHERE at = '2020-01-02 00:00:00.000002'`)).toHaveLength(1);
  });
});

describe('the objects of the app', () => {
  it.each<[string, (tags: string[]) => Promise<unknown>]>([
    ['insert', (tags) => profiles().insert({ tags, count: () => '1' })],
    ['save', (tags) => profiles().save({ tags })],
    ['update', (tags) => profiles().updateAll({ tags, count: () => '1' })],
    [
      'upsert',
      (tags) => insert({ handle: 'a', tags }).orUpdate(['tags'], ['handle'], partial).execute(),
    ],
  ])('go through a transformer once in %s', async (_name, write) => {
    transformed = 0;
    await mine(() => write(['x']));
    expect(transformed).toBe(1);
    expect(await raw(`SELECT 1 FROM profile WHERE tags = 'x,sent'`)).toHaveLength(1);
  });

  it('gain nothing where TypeORM is told not to read back', async () => {
    const rows = [{ handle: 'b' }, { handle: 'c' }];
    await mine(() => profiles().save(rows[0], { reload: false }));
    await mine(() => insert(rows[1]).updateEntity(false).execute());
    expect(rows.map((row) => 'id' in row)).toEqual([false, false]);
    await app.refused({ id: 2 }, () => profiles().save({ handle: 'd' }, { reload: false }));
  });
});

const partial = dialect === 'postgres' ? { indexPredicate: 'live = 1' } : {};

describe('an upsert', () => {
  const upsert = (...rows: object[]) =>
    insert(...rows)
      .orUpdate(['count'], ['handle'], partial)
      .execute();

  on('mysql', 'sqlite')('meets a row whose key holds an emoji', async () => {
    const write = (count: number) =>
      app.repo(Host).upsert(
        ['😀', 'a b'].map((address) => ({ address, count })),
        ['address'],
      );
    await app.system(() => app.repo(Host).deleteAll());
    await mine(() => write(1));
    await mine(() => write(2));
    await app.refused(me, () => write(-1));
    expect(await counts('host', 'address')).toEqual([2, 2]);
  });

  on('postgres')('leaves the rows of a partial index to a row that is outside it', async () => {
    await mine(() => upsert({ handle: 'a', live: 0, count: 5 }));
    expect(await counts('profile', 'id')).toEqual([0, 5]);
  });

  on('postgres')('returns no row that its condition skips', async () => {
    const { raw: returned } = await mine(() =>
      insert({ handle: 'a', count: 5 })
        .orUpdate(['count'], ['handle'], {
          ...partial,
          overwriteCondition: { where: 'profile.count > 0' },
        })
        .returning('*')
        .execute(),
    );
    expect([returned, await counts('profile', 'id')]).toEqual([[], [0]]);
  });

  it.each(['mail', 'lower'])('meets a key on %s that only a migration declares', async (kind) => {
    if (kind === 'lower')
      await raw(
        `ALTER TABLE profile ADD COLUMN folded varchar(20) GENERATED ALWAYS AS (lower(mail)) ${dialect === 'sqlite' ? 'VIRTUAL' : 'STORED'}`,
      );
    const column = kind === 'mail' ? 'mail' : 'folded';
    await raw(`CREATE UNIQUE INDEX late ON profile (${column})`);
    try {
      const rows = (ownerId: number) =>
        ['new', 'a', 'other'].map((name) => ({ mail: `${name}@x`, count: 3, ownerId }));
      const write = (ownerId: number) =>
        insert(...rows(ownerId))
          .orUpdate(['count', 'ownerId'], [column])
          .execute();
      await app.refused({ id: 2 }, () => write(2));
      await mine(() => write(1));
      expect(await counts('profile', 'id')).toEqual([3, 3, 3]);
    } finally {
      await raw(`DROP INDEX late${dialect === 'mysql' ? ' ON profile' : ''}`);
      if (kind === 'lower') await raw('ALTER TABLE profile DROP COLUMN folded');
    }
  });

  on('mysql', 'sqlite')('judges a repeated key on what the earlier row left', async () => {
    await app.refused(me, () => upsert({ handle: 'b', count: 1 }, { handle: 'b', count: -1 }));
    await mine(() => upsert({ handle: 'b', count: 1 }, { handle: 'b', count: 2 }));
    expect(await counts('profile', 'id')).toEqual([0, 2]);
  });

  it.each<[string, any, string, (index: number, round: number) => object]>([
    ['its own columns', Profile, 'handle', (index, count) => ({ handle: `h${index}`, count })],
    ['fields', Account, 'id', (index, round) => ({ id: 10 + index, name: `${round} ${index}` })],
    ['related rows', Like, 'id', (index) => ({ id: 10 + index, coverId: 2 })],
  ])(
    'of 1,000 rows under rules on %s takes as many statements as one of 10',
    async (_name, entity, key, rowOf) => {
      const statements = async (size: number) => {
        await app.reset();
        const write = (length: number, round: number) =>
          app.repo<any>(entity).upsert(
            Array.from({ length }, (_, index) => rowOf(index, round)),
            { conflictPaths: [key], ...(entity === Profile && partial) },
          );
        await mine(() => write(size / 2, 1));
        const sent = await app.record(() => mine(() => write(size, 2)));
        expect(await app.system(() => app.repo(entity).count())).toBeGreaterThanOrEqual(
          entity === Like && dialect === 'postgres' ? size / 2 : size,
        );
        // TypeORM itself asks sql.js for the last id once for each row.
        return sent.filter((text) => !text.includes('last_insert_rowid')).length;
      };
      expect(await statements(1000)).toBe(await statements(10));
    },
  );
});

describe('a refusal', () => {
  it('comes before the news that a key is taken', async () => {
    const scripted = { id: 2, roles: ['scripted'] };
    for (const method of ['insert', 'save'] as const) {
      const write = (count: number) => profiles()[method as 'insert']({ handle: 'a', count });
      await app.refused(scripted, () => write(0));
      await expect(app.as(scripted, () => write(-9))).rejects.toMatchObject({
        name: 'QueryFailedError',
      });
    }
  });

  on('mysql')('leaves nothing in a table that cannot roll back', async () => {
    const wallets = app.repo(Wallet);
    await mine(() => wallets.insert({ id: 1, count: 1 }));
    await app.refused(me, () => wallets.decrement({ id: 1 }, 'count', 2));
    await app.refused(me, () => wallets.insert({ id: 2, count: () => '-1' }));
    await app.refused(me, () => wallets.upsert({ id: 1, count: () => '-1' }, ['id']));
    await app.refused(me, () => wallets.save({ id: 1, count: (() => 'count - 2') as never }));
    const spend = () => mine(() => wallets.decrement({ id: 1 }, 'count', 1));
    const outcomes = await Promise.allSettled([spend(), spend(), spend()]);
    expect(outcomes.filter(({ status }) => status === 'fulfilled')).toHaveLength(1);
    expect(await counts('wallet', 'id')).toEqual([0]);
  });

  on('mysql')('does not write to such a table out of turn', async () => {
    const [holder, waiter] = [1, 2].map(() => app.dataSource.createQueryRunner());
    const name = "SHA2(CONCAT('grant ', DATABASE(), ' ', ?), 224)";
    const path = [app.repo(Wallet).metadata.tablePath];
    const spend = () => mine(() => waiter.manager.decrement(Wallet, { id: 9 }, 'count', 1));
    const left = async () => (await mine(() => app.repo(Wallet).findOneByOrFail({ id: 9 }))).count;
    await mine(() => app.repo(Wallet).insert({ id: 9, count: 1 }));
    try {
      await app.system(() => holder.query(`SELECT GET_LOCK(${name}, 0)`, path));
      await app.system(() => waiter.query('SET lock_wait_timeout = 0'));
      await expect(spend()).rejects.toThrow('lock_wait_timeout');
      expect(await left()).toBe(1);
      await app.system(() => holder.query(`SELECT RELEASE_LOCK(${name})`, path));
      await spend();
      expect(await left()).toBe(0);
    } finally {
      await app.system(() => waiter.query('SET lock_wait_timeout = DEFAULT'));
      await Promise.all([holder.release(), waiter.release()]);
    }
  });
});

describe('a foreign key', () => {
  const photo = (id: number) => () => `(SELECT ${id})`;

  it('may be computed, if it leads to a readable row', async () => {
    const likes = app.repo(Like);
    for (const write of [likes.insert.bind(likes), likes.updateAll.bind(likes)]) {
      const hidden = await app.refused(me, () => write({ coverId: photo(1) }));
      const missing = await app.refused(me, () => write({ coverId: photo(404) }));
      expect(missing.message).toBe(hidden.message);
      await mine(() => write({ coverId: photo(2) }));
    }
    expect(await app.system(() => likes.find())).toMatchObject([{ coverId: 2 }]);
  });

  it('that is computed does not let a row vouch for itself', async () => {
    const seats = app.repo(Seat);
    await app.refused(me, () => seats.insert({ userId: 1, clubId: () => '2' }));
    await app.refused(me, () => seats.update({ userId: 1 }, { clubId: () => '2' }));
    await mine(() => seats.insert({ userId: 3, clubId: () => '1' }));
    expect(await mine(() => seats.count())).toBe(2);
  });

  it('that two relations share needs only its own target to be readable', async () => {
    const like = (targetType: string, targetId: number) =>
      app.repo(Like).insert({ targetType, targetId });
    await mine(() => Promise.all([like('album', 1), like('Photo', 2), like('p', 2)]));
    for (const [type, id] of [
      ['album', 2],
      ['photo', 1],
      ['p', 404],
    ] as const)
      await app.refused(me, () => like(type, id));
  });
});

describe('what is hidden', () => {
  const load = () => accounts().findOneByOrFail({ id: 1 });
  const stored = () => app.stored(Account, { id: 1 });

  it('is not taken for a change by a listener that noted it', async () => {
    const saved = await mine(async () => Object.assign(await load(), { name: 'Anna' }).save());
    expect(await stored()).toMatchObject({ name: 'Anna', ...secrets });
    expect(JSON.stringify(saved)).not.toContain('hash');
    await mine(async () => Object.assign(await load(), { password: 'b', pin: '2' }).save());
    expect(await stored()).toMatchObject({ password: 'hash(b)', pin: 'hash(2)' });
  });

  describe.each<[string, (account: Account) => Promise<unknown>]>([
    ['save', (account) => accounts().save(account)],
    ['update', (account) => accounts().update(1, account)],
    ['upsert', (account) => accounts().upsert(account, ['id'])],
  ])('is not overwritten by an initializer in %s', (_name, write) => {
    const copy = async () => accounts().create({ ...(await load()), name: 'Anna' });

    it('of what create() made', async () => {
      await mine(async () => write(await copy()));
      expect(await stored()).toMatchObject({ name: 'Anna', ...secrets });
      await mine(async () => write(Object.assign(await copy(), { banned: false })));
      expect(await stored()).toMatchObject({ banned: false });
    });

    it('that cannot be told from an assignment', async () => {
      const made = async () => Object.assign(new Account(), { ...(await load()) });
      const { message } = await app.refused(me, async () => write(await made()));
      expect(message).toMatch(/banned.*initializer/);
      await mine(() => write(accounts().create({ id: 1, banned: false })));
      expect(await stored()).toMatchObject({ banned: false });
    });
  });

  it.each<[string, (account: Account) => Promise<Account>]>([
    ['reload', async (account) => (await account.reload(), account)],
    ['merge', async (account) => accounts().merge(account, await load())],
    ['create', async () => accounts().create(await load())],
  ])('is not stored as a mask that came by %s', async (_name, refresh) => {
    const change = (iban: string) => app.system(() => raw(`UPDATE account SET iban = '${iban}'`));
    await mine(async () => {
      const first = await load();
      await change('NO77');
      const account = await refresh(first);
      await change('SE99');
      await Object.assign(account, { name: 'Anna' }).save();
    });
    expect(await stored()).toMatchObject({ ...secrets, name: 'Anna', iban: 'SE99' });
  });

  onServers('is neither shown nor blanked by what an upsert reads back', async () => {
    const self = { id: 1, roles: ['self'] };
    const account = await mine(load);
    await mine(async () => {
      // MySQL has no RETURNING, so TypeORM reads the row back with a SELECT.
      const returning = server === 'mysql' ? undefined : '*';
      await accounts().upsert(account, { conflictPaths: ['id'], returning });
      await account.save();
    });
    expect(await stored()).toMatchObject(secrets);
    // The object names a row that shows everything, but the statement meets another.
    await app.system(() => accounts().update(2, { handle: 'bob' }));
    const given = { id: dialect === 'mysql' ? 3 : 1, handle: 'bob', name: 'Bob' };
    const result = await app.as({ ...self, id: given.id }, () =>
      app.builder().insert().into(Account).values(given).orUpdate(['name'], ['handle']).execute(),
    );
    expect(JSON.stringify([given, result])).not.toContain('hash');
    expect(await app.stored(Account, { id: 2 })).toMatchObject({ name: 'Bob' });
  });

  it('does not keep a row from being saved with its eager relations', async () => {
    const memos = app.repo(Memo);
    const edit = async (changes: object) =>
      memos.save(Object.assign(await memos.findOneByOrFail({ id: 1 }), changes));
    await mine(() => edit({ text: 'new' }));
    expect(await app.stored(Memo, { id: 1 })).toMatchObject({ text: 'new', club: { id: 1 } });
    await mine(async () => memos.update(1, await memos.findOneByOrFail({ id: 1 })));
    expect((await app.refused(me, () => edit({ club: { id: 2 } }))).fields).toEqual(['club']);
  });

  const named = dialect === 'postgres' ? 'public.account' : 'account';
  const reads = [
    `${named}.password`,
    '(SELECT account.password)',
    '(SELECT password FROM club LIMIT 1)',
    ...(dialect === 'sqlite' ? ["account.'password'", '[password]'] : []),
    ...(dialect === 'postgres'
      ? [
          'CAST(to_jsonb(account) AS text)',
          'CAST(to_jsonb(account.*) AS text)',
          'CAST(ROW(public.account.*) AS text)',
          'CAST(account.to_jsonb AS text)',
          '(account).password',
          '(SELECT CAST(account AS text) FROM club LIMIT 1)',
          'U&"p\\0061ssword"',
        ]
      : []),
  ];

  it.each(reads)('is out of the reach of %s', async (text) => {
    const update = () => app.builder().update(Account);
    await app.refused(me, () =>
      update()
        .set({ name: () => text })
        .execute(),
    );
    await app.refused(me, () => accounts().save({ id: 1, name: (() => text) as never }));
    await app.refused(me, () =>
      update().set({ name: 'x' }).where(`${text} LIKE '%hash%'`).execute(),
    );
    await app.refused(me, () =>
      app
        .builder()
        .insert()
        .into(Account)
        .values({ id: 1, name: 'x' })
        .orUpdate(['name'], ['id'], { overwriteCondition: { where: `${text} LIKE '%hash%'` } })
        .execute(),
    );
    if (dialect !== 'postgres') return;
    const outcome: unknown = await mine(() =>
      update().set({ name: 'x' }).returning(text).execute(),
    ).catch((error: Error) => (expect(error).toMatchObject(forbidden), error));
    expect(JSON.stringify(outcome)).not.toContain('hash(');
  });

  it('in other rows is out of the reach of an expression in a save', async () => {
    await mine(() =>
      accounts().save({
        id: 1,
        name: (() => "(SELECT concat('', MAX(a.id)) FROM album a)") as never,
      }),
    );
    expect(await stored()).toMatchObject({ name: '1' });
  });

  it('on some rows can choose rows only while there is no such row', async () => {
    const self = { id: 1, roles: ['self'] };
    const rename = () => accounts().update({ pin: 'hash(1)' }, { name: 'Found' });
    await app.refused(self, rename);
    await app.system(() => accounts().delete(2));
    expect(await app.as(self, rename)).toMatchObject({ affected: 1 });
  });
});

describe('a transaction of the app’s', () => {
  const add = { count: () => 'count + 1' };

  it('that was begun in SQL is not committed by a check', async () => {
    const runner = app.dataSource.createQueryRunner();
    await mine(async () => {
      await runner.query('BEGIN');
      await runner.manager.updateAll(Profile, add);
      await expect(
        runner.manager.decrement(Profile, { live: 1 }, 'count', 5),
      ).rejects.toMatchObject(forbidden);
      expect(await runner.manager.findBy(Profile, { count: 1 })).toHaveLength(1);
      await runner.query('ROLLBACK');
      await runner.manager.increment(Profile, { live: 1 }, 'count', 7);
    });
    await runner.release();
    expect(await counts('profile', 'id')).toEqual([7]);
  });

  onServers('is never committed with a refused write that could not be undone', async () => {
    const runner = app.dataSource.createQueryRunner();
    const { logger } = app.dataSource;
    const logQuery = jest.spyOn(logger, 'logQuery').mockImplementation((query) => {
      if (query.startsWith('ROLLBACK TO')) throw new Error('rollback failed');
    });
    const logError = jest.spyOn(Logger.prototype, 'error').mockImplementation(() => {});
    await runner.startTransaction();
    const refused = mine(() => runner.manager.decrement(Profile, { live: 1 }, 'count', 5));
    await expect(refused).rejects.toMatchObject(forbidden);
    expect(logError).toHaveBeenCalledWith(expect.stringMatching(/\(rollback failed\).*discarded/));
    for (const spy of [logQuery, logError]) spy.mockRestore();
    await expect(runner.commitTransaction()).rejects.toThrow('already released');
    await runner.release();
    expect(await counts('profile', 'id')).toEqual([0]);
  });
});
