import { afterAll, beforeAll, describe, expect, it } from '@jest/globals';
import { actor, CanPerform, Rbac } from 'nestjs-grant';
import {
  Column,
  CreateDateColumn,
  DeleteDateColumn,
  Entity,
  JoinColumn,
  ManyToOne,
  OneToMany,
  OneToOne,
  PrimaryColumn,
  type Relation,
} from 'typeorm';
import { startDataApp, type DataApp } from '../support/app.js';

const read = ['read'];
const roles = (scope: object, fields: string[]) => ({
  roles: {
    rows: { actions: ['read', 'update'], scope },
    fields: { actions: ['read', 'update'], scope, fields },
    blind: { actions: read, fields },
    star: { actions: read, fields: ['*'] },
  },
});

@Entity()
@Rbac(roles({ tenant: actor('tenant') }, ['name']))
class Account {
  @PrimaryColumn() id: number;
  @Column() tenant: number;
  @Column() name: string;
  @Column({ unique: true, length: 20 }) handle: string;
  @OneToOne(() => Profile, (profile) => profile.account) profile: Relation<Profile>;
  @OneToMany(() => Ticket, (ticket) => ticket.reporter) reported: Ticket[];
  @OneToMany(() => Ticket, (ticket) => ticket.audit.reviewer) reviewed: Ticket[];
  @ManyToOne(() => Account) mentor: Relation<Account>;
  @DeleteDateColumn() deletedAt: Date;
}

@Entity()
@Rbac(roles({ account: { tenant: actor('tenant') } }, ['bio']))
class Profile {
  @PrimaryColumn() accountId: number;
  @OneToOne(() => Account, (account) => account.profile) @JoinColumn() account: Relation<Account>;
  @Column() bio: string;
  @Column({ default: '' }) secret: string;
}

class Audit {
  @ManyToOne(() => Account, (account) => account.reviewed) reviewer: Relation<Account>;
}

@Entity()
@Rbac(roles({ open: true }, ['title']))
class Ticket {
  @PrimaryColumn() id: number;
  @Column({ default: '' }) title: string;
  @Column() open: boolean = true;
  @ManyToOne(() => Account, { nullable: false, eager: true }) assignee: Relation<Account>;
  @ManyToOne(() => Account, (account) => account.reported)
  @JoinColumn({ referencedColumnName: 'handle' })
  reporter: Relation<Account>;
  @Column(() => Audit) audit: Audit;
  @CreateDateColumn() createdAt: Date;
  @CanPerform('update') canUpdate?: boolean;
}

let app: DataApp;
const accounts = () => app.repo(Account);
const tickets = () => app.repo(Ticket);
const ids = (rows: { id: number }[]) => rows.map(({ id }) => id).sort();
const idOf = (row: any) => row && row.id;
const order = { id: 'ASC' } as const;

// Accounts 1 and 3 are the caller's tenant's, and 3 is soft-deleted. Ticket 3 is closed.
beforeAll(async () => {
  app = await startDataApp([Account, Profile, Ticket]);
  await app.system(async () => {
    const people = await accounts().save(
      [1, 2, 1].map((tenant, index) => ({ id: index + 1, tenant, name: 'n', handle: `h${index}` })),
    );
    await accounts().update(1, { mentor: { id: 2 } });
    await app.repo(Profile).insert([1, 2].map((accountId) => ({ accountId, bio: 'bio' })));
    for (const [index, person] of [people[0], people[1], people[0]].entries()) {
      const links = { assignee: person, reporter: person, audit: { reviewer: person } };
      await tickets().insert({ id: index + 1, open: index < 2, ...links });
    }
    await accounts().softDelete(3);
  });
});
afterAll(() => app.close());

describe.each([
  ['rows', 'join'],
  ['rows', 'query'],
  ['fields', 'join'],
  ['fields', 'query'],
] as const)('under a limit on %s, loading by %s', (role, relationLoadStrategy) => {
  const options = { order, relationLoadStrategy };
  const test = (name: string, work: () => Promise<void>) =>
    it(name, () => app.as({ tenant: 1, roles: [role] }, work));

  test('a row stays when its eager, required parent is hidden', async () => {
    const [found, total] = await tickets().findAndCount({ ...options, take: 2 });
    expect([found.map(({ assignee }) => idOf(assignee)), total]).toEqual([[1, undefined], 2]);
  });

  test('a one-to-one relation may share its primary key', async () => {
    const [account] = await accounts().find({ ...options, relations: { profile: true } });
    expect(account.profile).toMatchObject({ accountId: 1, bio: 'bio' });
    const found = await app
      .repo(Profile)
      .find({ relationLoadStrategy, relations: { account: true } });
    expect(found.map((profile) => profile.account.id)).toEqual([1]);
  });

  test('a relation may refer to a column other than the primary key', async () => {
    // A second query has only the entities to go by, and their handles are hidden.
    const isBlind = role === 'fields' && relationLoadStrategy === 'query';
    const found = await tickets().find({ ...options, relations: { reporter: true } });
    expect(found.map(({ reporter }) => idOf(reporter))).toEqual([
      isBlind ? undefined : 1,
      undefined,
    ]);
    const [account] = await accounts().find({ ...options, relations: { reported: true } });
    expect(ids(account.reported)).toEqual(isBlind ? [] : [1]);
  });

  test('a relation to the same entity is filtered on its own', async () => {
    const found = await accounts().find({ ...options, relations: { mentor: true } });
    expect(found.map(({ id, mentor }) => [id, mentor])).toEqual([[1, undefined]]);
  });

  test('a relation inside an embedded is filtered', async () => {
    const found = await tickets().find({ ...options, relations: { audit: { reviewer: true } } });
    expect(found.map(({ audit }) => idOf(audit?.reviewer))).toEqual([1, undefined]);
    const [account] = await accounts().find({ ...options, relations: { reviewed: true } });
    expect(ids(account.reviewed)).toEqual([1]);
  });
});

it('a list that came back empty because its key is hidden is not saved as empty', async () => {
  const account = await app.as({ roles: ['blind'] }, () =>
    accounts().findOneOrFail({
      where: { id: 1 },
      relations: { reported: true },
      relationLoadStrategy: 'query',
    }),
  );
  const before = await app.dump();
  await app.system(() => accounts().save(account));
  expect([account.reported, await app.dump()]).toEqual([[], before]);
});

it('an initializer is not taken for the value of a column that was not selected', async () => {
  const access = await app.grant.for({ roles: ['rows'] });
  const [open, , closed] = await app.system(() =>
    tickets().find({ select: { id: true, title: true }, order, loadEagerRelations: false }),
  );
  expect([await access.check('read', open), await access.check('read', closed)]).toEqual([
    true,
    false,
  ]);
  expect(await access.serialize(closed)).toEqual({ id: 3 });
});

it('every field of related resources, keys and timestamps included, costs no SQL', async () => {
  const find = () => tickets().find({ order, relations: { reporter: { profile: true } } });
  const star = () => app.as({ roles: ['star'] }, find);
  expect(await app.record(star)).toEqual(await app.record(() => app.system(find)));
  expect((await star())[0]).toMatchObject({
    createdAt: expect.any(Date),
    reporter: { profile: { accountId: 1 } },
  });
});
