// Getters that are bound to an entity which the system loaded, and which so holds hidden values.
import { afterAll, beforeAll, describe, expect, it } from '@jest/globals';
import { Expose } from 'class-transformer';
import { Rbac } from 'nestjs-grant';
import { AfterLoad, Column, Entity, PrimaryColumn } from 'typeorm';
import { startDataApp, type DataApp } from '../support/app.js';

/** Binds a method on first use, through a getter, as the common `autobind` decorators do. */
function BindOnFirstUse(_prototype: object, key: string, { value }: PropertyDescriptor): any {
  return {
    configurable: true,
    get(this: object) {
      const bound = value.bind(this);
      Object.defineProperty(this, key, { get: () => bound, configurable: true });
      return bound;
    },
  };
}

let onLoad: (account: Account) => unknown;

@Entity()
@Rbac<Account>({
  roles: { authenticated: { actions: ['read'], fields: ['name'] }, admin: { actions: ['read'] } },
})
class Account {
  @PrimaryColumn('int') id: number;
  @Column('varchar') name: string;
  @Column('varchar') secret: string;

  @AfterLoad() notifyLoad() {
    onLoad(this);
  }

  @Expose({ groups: ['bound'] }) @BindOnFirstUse describeName() {
    return `name: ${this.name}`;
  }

  @Expose({ groups: ['bound'] }) @BindOnFirstUse describeSecret() {
    return `secret: ${this.secret}`;
  }
}

let app: DataApp;

beforeAll(async () => {
  app = await startDataApp([Account]);
  await app.system(() => app.repo(Account).insert({ id: 1, name: 'ann', secret: 'SECRET' }));
});
afterAll(() => app.close());

async function serializeAccount(listener: typeof onLoad, roles: string[] = [], groups?: string[]) {
  onLoad = listener;
  const account = await app.system(() => app.repo(Account).findOneByOrFail({ id: 1 }));
  const plain = await (await app.grant.for({ roles })).serialize(account, { groups });
  expect(account.secret).toBe('SECRET');
  return plain;
}

const defineGetter = (target: object, key: string, get: () => unknown) =>
  Object.defineProperty(target, key, { get, enumerable: true });

describe('a bound getter', () => {
  it('returns a bound method, which sees only the visible fields', async () => {
    const bindMethods = (account: Account) => [account.describeName, account.describeSecret];
    const visible = { id: 1, name: 'ann', describeName: 'name: ann' };
    expect(await serializeAccount(bindMethods, [], ['bound'])).toEqual({
      ...visible,
      describeSecret: 'secret: undefined',
    });
    expect(await serializeAccount(bindMethods, ['admin'], ['bound'])).toEqual({
      ...visible,
      secret: 'SECRET',
      describeSecret: 'secret: SECRET',
    });
  });

  it('returns a closure, which sees only the visible fields whenever it is called', async () => {
    const plain: any = await serializeAccount((account) =>
      defineGetter(account, 'createReader', () => () => () => [account.name, account.secret]),
    );
    expect(plain.createReader()()).toEqual(['ann', undefined]);
  });

  it('runs beside a visible column that is a non-configurable accessor', async () => {
    const plain = await serializeAccount((account) => {
      const { name } = account;
      Object.defineProperty(account, 'name', { get: () => name, configurable: false });
      defineGetter(account, 'label', () => `${account.name} ${account.secret}`);
    });
    expect(plain).toEqual({ id: 1, name: 'ann', label: 'ann undefined' });
  });

  it('is refused beside a hidden column that is a non-configurable accessor', async () => {
    const plain = serializeAccount((account) => {
      const { secret } = account;
      Object.defineProperty(account, 'secret', { get: () => secret, configurable: false });
      defineGetter(account, 'label', () => account.secret.length);
    });
    await expect(plain).rejects.toMatchObject({ code: 'GRANT_UNDECIDABLE' });
  });

  it('returns an async function, which is refused because it could read a field later', async () => {
    const plain = serializeAccount((account) => {
      const readLater = async () => [await account.id, account.secret];
      defineGetter(account, 'readLater', () => readLater);
    });
    await expect(plain).rejects.toMatchObject({ code: 'GRANT_UNDECIDABLE' });
  });
});
