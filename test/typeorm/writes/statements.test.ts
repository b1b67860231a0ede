import { describe, expect, it } from '@jest/globals';
import { actor, Rbac } from 'nestjs-grant';
import {
  Column,
  Entity,
  PrimaryColumn,
  PrimaryGeneratedColumn,
  UpdateDateColumn,
  type EntitySubscriberInterface,
} from 'typeorm';
import { dialect, server } from '../../support/database.js';
import { forbidden, on, useApp } from './support.js';

const schema = dialect === 'postgres' ? 'public' : undefined;

@Entity({ schema })
@Rbac<Item>({
  roles: {
    owner: { actions: ['*'], scope: { owner: actor('id') } },
    creator: { actions: ['create'], scope: { owner: actor('id') } },
    updater: { actions: ['update'], scope: { owner: actor('id') } },
    titler: {
      actions: ['read', 'create', 'update'],
      scope: { owner: actor('id') },
      fields: ['code', 'title'],
    },
    admin: { actions: ['*'] },
  },
})
class Item {
  @PrimaryGeneratedColumn() id: number;
  @Column({ unique: true }) code: string;
  @Column({ type: 'varchar', nullable: true, unique: true }) alias: string | null;
  @Column() owner: number;
  @Column({ default: '' }) title: string;
  @Column({ default: 0 }) stock: number;
  @UpdateDateColumn() updatedAt: Date;
}

@Entity()
@Rbac<Copy>({ roles: { authenticated: { actions: ['*'], scope: { owner: actor('id') } } } })
class Copy {
  @PrimaryColumn() code: string;
  @Column({ default: 0 }) owner: number;
}

@Entity()
class Trace {
  @PrimaryGeneratedColumn() id: number;
  @Column() text: string;
}

const app = useApp([Item, Copy, Trace], () => {
  app.dataSource.subscribers.length = 0;
  return items().insert([
    { code: 'mine', owner: 1, stock: 5 },
    { code: 'theirs', alias: 'taken', owner: 2 },
  ]);
});
const items = () => app.repo(Item);
const item = (code: string) => app.stored(Item, { code });
const as = (...roles: string[]) => ({ id: 1, roles });
const owner = as('owner');
const insert = (...rows: Partial<Item>[]) => app.builder().insert().into(Item).values(rows);
const row = (code: string, more?: Partial<Item>) => ({ code, owner: 1, title: 'new', ...more });
const subscribe = (subscriber: EntitySubscriberInterface<Item>) =>
  app.dataSource.subscribers.push({ listenTo: () => Item, ...subscriber });

describe('an upsert', () => {
  it('is a create or an update, row by row', async () => {
    const upsert = (...codes: string[]) =>
      items().upsert(
        codes.map((code) => row(code)),
        ['code'],
      );
    await app.refused(owner, () => upsert('fresh', 'mine', 'theirs'));
    await app.refused(as('creator'), () => upsert('fresh', 'mine'));
    await app.refused(as('updater'), () => upsert('mine', 'fresh'));
    await app.as(as('creator'), () => upsert('first'));
    await app.as(as('updater'), () => items().upsert(row('first', { title: 'newer' }), ['code']));
    const { identifiers } = await app.as(owner, () => upsert('fresh', 'mine'));
    const [fresh, mine] = [(await item('fresh'))!.id, (await item('mine'))!.id];
    // On SQLite, TypeORM gives every row of a statement the last id that was counted.
    // On MySQL it counts on from the first.
    const second = { sqlite: fresh, mysql: fresh + 1, mariadb: mine, postgres: mine }[server];
    expect(identifiers).toEqual([{ id: fresh }, { id: second }]);
    expect(await item('mine')).toMatchObject({ title: 'new', stock: 5 });
  });

  it('cannot reach a hidden row through a second unique key', async () => {
    const before = await app.dump();
    const attempt = app.as(owner, () => items().upsert(row('fresh', { alias: 'taken' }), ['code']));
    await expect(attempt).rejects.toMatchObject(
      dialect === 'mysql' ? forbidden : { name: 'QueryFailedError' },
    );
    expect(await app.dump()).toEqual(before);
  });

  on('mysql')('finds a row by the collation of its key', async () => {
    await app.refused(owner, () => items().upsert(row('THEIRS'), ['code']));
    await app.as(owner, () => items().upsert(row('MINE'), ['code']));
    expect((await item('mine'))!.title).toBe('new');
  });

  it('overwrites the named columns only', async () => {
    await app.as(owner, () =>
      insert(row('mine', { owner: 2, stock: 0 }))
        .orUpdate(['title'], ['code'])
        .execute(),
    );
    expect(await item('mine')).toMatchObject({ owner: 1, title: 'new', stock: 5 });
  });

  it('honours its overwrite condition on every database', async () => {
    const restock = (stock: number) =>
      insert(row('mine', { stock }))
        .orUpdate(['stock'], ['code'], {
          overwriteCondition: { where: 'item.stock < EXCLUDED.stock' },
        })
        .execute();
    await app.as(owner, () => restock(4));
    expect((await item('mine'))!.stock).toBe(5);
    await app.as(owner, () => restock(6));
    expect((await item('mine'))!.stock).toBe(6);
  });

  it('can skip a row that would not change', async () => {
    const updatedAt = new Date('2020-01-01T00:00:00Z');
    await app.system(() => items().update({ code: 'mine' }, { updatedAt }));
    const upsert = (title: string) =>
      items().upsert(row('mine', { title }), {
        conflictPaths: ['code'],
        skipUpdateIfNoValuesChanged: true,
      });
    // MySQL reports no id for an unchanged row, so TypeORM fails to read it back, with or without rules.
    const repeat = () =>
      upsert('').then(
        () => 'ok',
        ({ name }: Error) => name,
      );
    const expected = server === 'mysql' ? 'TypeORMError' : 'ok';
    expect([await app.system(repeat), await app.as(owner, repeat)]).toEqual([expected, expected]);
    expect(await item('mine')).toMatchObject({ title: '', updatedAt });
    await app.as(owner, () => upsert('new'));
    expect(await item('mine')).toMatchObject({ title: 'new' });
  });

  it('leaves a transaction usable after a refusal', async () => {
    await app.as(owner, () =>
      app.dataSource.transaction(async (manager) => {
        await manager.upsert(Item, row('kept'), ['code']);
        await expect(
          manager.upsert(Item, [row('lost'), row('theirs')], ['code']),
        ).rejects.toMatchObject(forbidden);
        await manager.upsert(Item, row('mine'), ['code']);
      }),
    );
    expect([await item('kept'), await item('lost'), await item('mine')]).toMatchObject([
      {},
      null,
      { title: 'new' },
    ]);
  });
});

describe('an insert that ignores duplicates', () => {
  it.each([1, () => '1'])(
    'leaves a hidden row alone and reads nothing of it back',
    async (value) => {
      const rows = ['theirs', 'fresh'].map((code) => ({ code, owner: value as number }));
      await app.system(() => items().update({ code: 'theirs' }, { title: 'secret' }));
      const result = await app.as(owner, () =>
        insert(...rows)
          .orIgnore()
          .execute(),
      );
      expect(JSON.stringify([result, rows])).not.toContain('secret');
      expect([await item('theirs'), await item('fresh')]).toMatchObject([
        { owner: 2 },
        { owner: 1 },
      ]);
    },
  );
});

describe('an insert from a select', () => {
  const copy = (who: string) =>
    app
      .builder()
      .insert()
      .into(Copy, ['code', 'owner'])
      .valuesFromSelect((select) => select.select('i.code').addSelect(who, 'who').from(Item, 'i'))
      .execute();

  it('copies readable rows only, and checks each', async () => {
    await app.refused(owner, () => copy('2'));
    await app.refused(as('admin'), () => copy('i.owner'));
    await app.as(owner, () => copy('1'));
    expect(await app.system(() => app.repo(Copy).find())).toEqual([{ code: 'mine', owner: 1 }]);
  });
});

describe('a subquery in a write', () => {
  it('sees readable rows only', async () => {
    await app.as(owner, () =>
      app
        .builder()
        .insert()
        .into(Copy)
        .values({ code: () => '(SELECT MAX(code) FROM item)', owner: 1 })
        .updateEntity(false)
        .execute(),
    );
    await app.as(owner, () =>
      app.repo(Trace).insert({ text: () => '(SELECT MAX(code) FROM item)' }),
    );
    expect(await app.system(() => app.repo(Copy).find())).toMatchObject([{ code: 'mine' }]);
    expect(await app.repo(Trace).find()).toMatchObject([{ text: 'mine' }]);
  });

  on('mysql')('may read a JSON_TABLE, where the check locks the matched rows', async () => {
    const codes = `JSON_TABLE('["mine", "theirs"]', '$[*]' COLUMNS (code TEXT PATH '$')) j`;
    const updateOwner = (sql: string) =>
      app
        .builder()
        .update(Item)
        .set({ owner: () => sql, title: 'new' })
        .where(`BINARY code IN (SELECT j.code FROM ${codes})`)
        .execute();
    await app.refused(owner, () => updateOwner('owner + 1'));
    expect((await app.as(owner, () => updateOwner('owner + 0'))).affected).toBe(1);
    expect(await item('theirs')).toMatchObject({ title: '' });
  });
});

describe('a write in a common table expression', () => {
  const retitle = () => app.builder().update(Item).set({ title: 'new' }).returning('code');
  const trace = () => app.builder().insert().into(Trace).values({ text: 'once' }).returning('id');

  on('postgres')('reaches permitted rows only, under a select or another write', async () => {
    const selected = await app.as(owner, () =>
      app
        .builder()
        .addCommonTableExpression(retitle(), 'done')
        .select('code')
        .from('done', 'd')
        .getRawMany(),
    );
    expect(selected).toEqual([{ code: 'mine' }]);
    await app.as(owner, () =>
      app
        .builder()
        .addCommonTableExpression(app.builder().delete().from(Item).returning('code'), 'gone')
        .insert()
        .into(Copy)
        .values({ code: 'c', owner: 1 })
        .execute(),
    );
    expect([await item('mine'), await item('theirs')]).toMatchObject([null, { title: '' }]);
  });

  on('postgres')(
    'is refused if it is not permitted, or takes more than one statement to check',
    async () => {
      const under = (
        inner: Parameters<ReturnType<typeof app.builder>['addCommonTableExpression']>[0],
      ) => app.builder().addCommonTableExpression(inner, 'done');
      await app.refused(owner, () =>
        under(insert(row('fresh', { owner: 2 })).returning('code'))
          .select('code')
          .from('done', 'd')
          .getRawMany(),
      );
      await app.refused(owner, () =>
        under('DELETE FROM item RETURNING code').select('code').from('done', 'd').getRawMany(),
      );
      await app.refused(owner, () =>
        under(trace())
          .update(Item)
          .set({ owner: () => '1' })
          .execute(),
      );
      await app.refused(owner, () =>
        under(retitle())
          .insert()
          .into(Copy)
          .values({ code: 'c', owner: () => '2' })
          .execute(),
      );
    },
  );

  on('postgres')('stores the values that it was judged by, beside another', async () => {
    const copy = (code: string, who: number) =>
      app.builder().insert().into(Copy).values({ code, owner: who }).returning('code');
    const other = app.builder().update(Item).set({ title: 'new', stock: 2 }).returning('code');
    await app.as(owner, () =>
      app
        .builder()
        .addCommonTableExpression(copy('c', 1), 'one')
        .addCommonTableExpression(other, 'two')
        .select('code')
        .from('one', 'o')
        .getRawMany(),
    );
    expect(await app.system(() => app.repo(Copy).find())).toEqual([{ code: 'c', owner: 1 }]);
  });

  on('postgres')('runs once, though the write around it misses', async () => {
    await app.as(owner, () =>
      app
        .builder()
        .addCommonTableExpression(trace(), 'done')
        .update(Item)
        .set({ title: 'new' })
        .whereInIds(0)
        .execute(),
    );
    expect(await app.repo(Trace).count()).toBe(1);
  });
});

describe('clear', () => {
  it('needs an unconditional delete', async () => {
    await app.refused(owner, () => items().clear());
    await app.as(as('admin'), () => items().clear());
    expect(await item('theirs')).toBeNull();
  });
});

describe.each<[string, () => Promise<unknown>]>([
  ['save of a new row', () => items().save({ code: 'fresh', title: 'new', owner: 1 })],
  ['insert', () => items().insert({ code: 'fresh', title: 'new', owner: 1 })],
  ['save', async () => items().save({ id: (await item('mine'))!.id, title: 'new' })],
  ['update', () => items().update({ code: 'mine' }, { title: 'new' })],
  [
    'upsert',
    () =>
      insert({ code: 'mine', title: 'new' })
        .orUpdate(['title', 'stock', 'owner'], ['code'])
        .execute(),
  ],
])('a subscriber on %s', (_name, write) => {
  const before = (
    hook: (event: { entity?: object; manager: typeof app.dataSource.manager }) => unknown,
  ) => subscribe({ beforeInsert: hook as never, beforeUpdate: hook as never });

  it('may set a field that the caller may not, and hears of the write once', async () => {
    let heard = 0;
    before(({ entity }) => (heard++, Object.assign(entity!, { stock: 7 })));
    await app.as(as('titler'), write);
    expect([heard, await app.stored(Item, { title: 'new' })]).toMatchObject([1, { stock: 7 }]);
  });

  it('cannot take the row out of the caller’s scope', async () => {
    before(({ entity }) => Object.assign(entity!, { owner: 2 }));
    await app.refused(owner, write);
  });

  it('writes as the caller', async () => {
    let other = 2;
    before(({ manager }) => manager.insert(Copy, { code: 'c', owner: other }));
    await app.refused(owner, write);
    other = 1;
    await app.as(owner, write);
    expect(await app.stored(Copy, { code: 'c' })).not.toBeNull();
  });
});

describe('a refused save', () => {
  it('takes back what its subscribers wrote, also inside a transaction that goes on', async () => {
    subscribe({ beforeInsert: ({ manager }) => manager.insert(Trace, { text: 'about to' }) });
    await app.refused(owner, () =>
      items().save(row('fresh', { owner: 2 }), { transaction: false }),
    );
    await app.as(owner, () =>
      app.dataSource.transaction(async (manager) => {
        await expect(manager.save(Item, row('fresh', { owner: 2 }))).rejects.toMatchObject(
          forbidden,
        );
        await manager.save(Item, row('fresh'));
      }),
    );
    expect(await app.repo(Trace).count()).toBe(1);
  });
});

describe('an insert of many rows', () => {
  it('checks each stored row against its own values, whatever the order of their keys', async () => {
    const rows = (who: string) => [
      { code: 'z', owner: () => who },
      { code: 'a', owner: 1 },
    ];
    await app.refused(owner, () => app.repo(Copy).insert(rows('2')));
    await app.as(owner, () => app.repo(Copy).insert(rows('1')));
    expect(await app.as(owner, () => app.repo(Copy).count())).toBe(2);
  });

  it('is one statement, and one bad row anywhere refuses it', async () => {
    const rows = (bad?: number) =>
      Array.from({ length: 300 }, (_, index) => ({
        code: `c${index}`,
        owner: index === bad ? 2 : 1,
      }));
    await app.refused(owner, () => app.repo(Copy).insert(rows(299)));
    const sent = await app.record(() => app.as(owner, () => app.repo(Copy).insert(rows())));
    expect(sent.filter((sql) => !sql.startsWith('SELECT'))).toHaveLength(1);
  });
});
