import { afterAll, afterEach, beforeAll, beforeEach, expect, it } from '@jest/globals';
import { actor, Rbac, type RoleRule } from 'nestjs-grant';
import { analyze } from 'nestjs-grant/analysis';
import { Column, Entity, JoinTable, ManyToMany, ManyToOne, PrimaryColumn } from 'typeorm';
import { startDataApp, type DataApp } from '../../support/app.js';
import { dialect } from '../../support/database.js';
import { boot, captureWarnings, problemsOf, readable } from '../../support/rules.js';

const warnings = captureWarnings();

@Entity()
@Rbac<Person>({
  roles: { authenticated: { actions: ['read', 'create'], scope: { id: actor('id') } } },
})
class Person {
  @PrimaryColumn() id: number;
}

@Entity()
@Rbac<Invitation>({
  roles: {
    authenticated: { actions: ['*'] },
    host: {
      actions: ['create', 'update'],
      scope: { open: true },
      references: ['guestId', 'copies'],
    },
  },
})
class Invitation {
  @PrimaryColumn() id: number;
  @Column() open: boolean;
  @Column({ type: 'int', nullable: true }) guestId: number | null;
  @ManyToOne(() => Person, dialect === 'mysql' ? {} : { deferrable: 'INITIALLY DEFERRED' })
  guest: Person;
  @ManyToOne(() => Person) sponsor: Person;
  @ManyToMany(() => Person) @JoinTable() copies: Person[];
}

const host = { id: 1, roles: ['host'] };
const forbidden = { code: 'GRANT_FORBIDDEN' };
let app: DataApp;
const invitations = () => app.repo(Invitation);
const copiesOf = (id: number) => invitations().createQueryBuilder().relation('copies').of(id);
const stored = (id: number) =>
  app.system(() => invitations().findOneOrFail({ where: { id }, relations: { copies: true } }));

beforeAll(async () => {
  app = await startDataApp([Person, Invitation]);
  await app.system(() => app.repo(Person).insert([{ id: 1 }, { id: 2 }]));
});
beforeEach(() =>
  app.system(async () => {
    await invitations().createQueryBuilder().delete().execute();
    await invitations().insert([
      { id: 1, open: true },
      { id: 2, open: false },
    ]);
  }),
);
afterEach(() => void (process.env.NODE_ENV = 'test'));
afterAll(() => app.close());

const writes: Record<string, [write: (open: boolean) => Promise<unknown>, id: number]> = {
  save: [(open) => invitations().save({ id: 3, open, guest: { id: 2 } }), 3],
  insert: [(open) => invitations().insert({ id: 3, open, guestId: 2 }), 3],
  update: [(open) => invitations().update(open ? 1 : 2, { guestId: 2 }), 1],
  upsert: [(open) => invitations().upsert({ id: open ? 1 : 2, open, guestId: 2 }, ['id']), 1],
  'a new row with links': [(open) => invitations().save({ id: 3, open, copies: [{ id: 2 }] }), 3],
  'a link': [(open) => copiesOf(open ? 1 : 2).add(2), 1],
};

it.each(Object.keys(writes))(
  '%s points at a stranger only by the rule that says so',
  async (name) => {
    const [write, id] = writes[name];
    const before = await app.dump();
    await expect(app.as({ id: 1 }, () => write(true))).rejects.toMatchObject(forbidden);
    await expect(app.as(host, () => write(false))).rejects.toMatchObject(forbidden);
    expect(await app.dump()).toEqual(before);
    await app.as(host, () => write(true));
    const { guestId, copies } = await stored(id);
    expect(guestId ?? copies[0].id).toBe(2);
  },
);

it('needs the rule to admit the row both before and after an update', async () => {
  for (const [id, open] of [
    [1, false],
    [2, true],
  ] as const) {
    const update = () => invitations().update(id, { open, guestId: 2 });
    await expect(app.as(host, update)).rejects.toMatchObject(forbidden);
  }
});

it('opens no other key, shows nothing of the row, and unlinks nobody', async () => {
  await app.as(host, async () => {
    await expect(invitations().update(1, { sponsor: { id: 2 } })).rejects.toMatchObject(forbidden);
    await invitations().save({ id: 1, guestId: 2, copies: [{ id: 2 }] });
    const where = { id: 1 };
    const found = await invitations().findOne({ where, relations: { guest: true, copies: true } });
    expect(found).toEqual({ id: 1, open: true, guestId: 2, copies: [] });
    await expect(copiesOf(1).remove(2)).rejects.toMatchObject(forbidden);
  });
  expect((await stored(1)).copies).toEqual([{ id: 2 }]);
});

if (dialect !== 'mysql') {
  it('lets a deferred key point at a row that comes later', async () => {
    await app.as({ ...host, id: 9 }, () =>
      app.dataSource.transaction(async (manager) => {
        await manager.insert(Invitation, { id: 3, open: true, guestId: 9 });
        await manager.insert(Person, { id: 9 });
      }),
    );
    expect((await stored(3)).guestId).toBe(9);
  });
}

it('is named in the log line of the refusal, and not to the client', async () => {
  process.env.NODE_ENV = 'production';
  const refusal = await app.as({ id: 1 }, () => writes.insert[0](true)).catch((error) => error);
  expect(JSON.stringify([refusal.message, refusal.getResponse()])).not.toContain('references');
  expect(warnings).toEqual([expect.stringContaining("references: ['guest']")]);
});

it('is described, widens in a diff, and makes a rule worth having', async () => {
  expect(app.grant.describe(Invitation).roles[1].references).toEqual(['guest', 'copies']);
  const version = async (extra: Partial<RoleRule>) => {
    const actions = ['create', 'update'];
    const roles = { authenticated: { actions }, a: { actions, ...extra } };
    return (await boot({ doc: [Rbac({ roles })], folder: [readable(false)] })).grant;
  };
  const [old, next] = [await version({}), await version({ references: ['folder'] })];
  const changes = (await analyze(old)).diff(next).filter(({ change }) => change !== 'unchanged');
  expect(changes).toMatchObject(
    ['create', 'update'].map((action) => ({ role: 'a', action, change: 'widened', certain: true })),
  );
  const isRedundant = async (grant: typeof old) =>
    (await analyze(grant)).lint().some(({ kind }) => kind === 'redundant-rule');
  expect([await isRedundant(old), await isRedundant(next)]).toEqual([true, false]);
});

it.each<[RoleRule, string]>([
  [{ actions: 'create', references: ['fodler'] }, 'Did you mean "folder"?'],
  [{ actions: 'create', references: ['members'] }, 'is in Member'],
  [{ actions: 'read', references: ['folder'] }, 'covers no create or update'],
])('boot refuses %j', async (rule, message) => {
  const problems = await problemsOf({ doc: [Rbac({ roles: { a: rule } })] });
  expect(problems).toEqual([expect.stringContaining(message)]);
});
