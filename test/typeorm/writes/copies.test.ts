import { expect, it } from '@jest/globals';
import { Rbac } from 'nestjs-grant';
import { Column, Entity, ManyToOne, OneToMany, PrimaryColumn, type Relation } from 'typeorm';
import { throughJson, useApp } from './support.js';

const hiding = (...except: string[]) =>
  Rbac<any>({
    roles: { authenticated: [{ actions: ['read'], except }, { actions: ['create', 'update'] }] },
  });

class Flags {
  @Column() locked: boolean = false;
}

@Entity()
@hiding('banned', 'flags.locked')
class Account {
  @PrimaryColumn() id: number;
  @Column() name: string;
  @Column() banned: boolean = false;
  @Column(() => Flags) flags: Flags = new Flags();
  @OneToMany(() => Bill, (bill) => bill.account, { cascade: true }) bills: Bill[];
}

@Entity()
@hiding('paid')
class Bill {
  @PrimaryColumn() id: number;
  @Column() paid: boolean = false;
  @ManyToOne(() => Account, (account) => account.bills) account: Relation<Account>;
}

const app = useApp([Account, Bill], () =>
  accounts().save({ id: 1, name: 'Ann', ...secrets, bills: [{ id: 1, paid: true }] }),
);
const secrets = { banned: true, flags: { locked: true } };
const me = { id: 1 };
const accounts = () => app.repo(Account);
const load = () => accounts().findOneOrFail({ where: { id: 1 }, relations: { bills: true } });
const stored = () => app.system(load);
const renamed = { id: 1, name: 'Anna' };
const intact = { ...renamed, ...secrets, bills: [{ paid: true }] };

const copies = Object.entries<(source: Account) => Promise<Account>>({
  create: async (source) => accounts().create(source),
  merge: async (source) => accounts().merge(await load(), undefined as never, source),
  preload: async (source) => (await accounts().preload(source))!,
  'merge into create()': async (source) => accounts().merge(accounts().create(), source),
});

it.each(copies)('%s passes on that an initializer was not assigned', async (_name, copy) => {
  const save = (values: object) =>
    app.as(me, async () => accounts().save(await copy(accounts().create(values))));
  await save({ ...renamed, bills: [{ id: 1 }] });
  expect(await stored()).toMatchObject(intact);
  await save({ id: 1, banned: false, bills: [{ id: 1, paid: false }] });
  expect(await stored()).toMatchObject({ ...secrets, banned: false, bills: [{ paid: false }] });
});

it.each(copies)('%s passes on that it cannot be told', async (_name, copy) => {
  const made = () => copy(Object.assign(new Account(), renamed));
  const { message } = await app.refused(me, async () => accounts().save(await made()));
  expect(message).toMatch(/banned.*initializer/);
  await app.as(me, async () => {
    const account = await made();
    account.banned = account.flags.locked = false;
    await accounts().save(account);
  });
  expect(await stored()).toMatchObject({ ...renamed, banned: false, flags: { locked: false } });
});

it.each(['the caller', 'the system'])(
  'related rows of a copy survive a save by %s',
  async (who) => {
    const copy = await app.as(me, async () =>
      accounts().create({ ...throughJson(await load()), ...renamed }),
    );
    const save = () => accounts().save(copy);
    await (who === 'the system' ? app.system(save) : app.as(me, save));
    expect(await stored()).toMatchObject(intact);
  },
);

it('an assignment that an initializer’s value has replaced is not dropped in silence', async () => {
  await app.refused(me, async () =>
    accounts().save(accounts().merge(await load(), { banned: false }, accounts().create(renamed))),
  );
  await app.refused(me, () =>
    accounts().save(Object.assign(accounts().create(renamed), { flags: { locked: false } })),
  );
});

it('a copy is an ordinary entity once it is saved', async () => {
  await app.as(me, async () => {
    const fresh = accounts().create(Object.assign(new Account(), { id: 2, name: 'Bo' }));
    await accounts().save(Object.assign(await accounts().save(fresh), { name: 'Bob' }));
    const account = await accounts().save(accounts().create(renamed));
    await accounts().save(Object.assign(account, { banned: false }));
  });
  expect(await app.stored(Account, { id: 2 })).toMatchObject({ name: 'Bob', banned: false });
  expect(await stored()).toMatchObject({ ...intact, banned: false });
});
