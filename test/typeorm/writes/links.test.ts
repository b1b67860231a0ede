import { afterAll, beforeAll, beforeEach, describe, expect, it } from '@jest/globals';
import {
  actor,
  always,
  authorizeIf,
  changing,
  createGrant,
  FieldGroup,
  FieldPolicy,
  forbidIf,
  hasRole,
  Policies,
  policy,
  Rbac,
  Resource,
  simpleCheck,
} from 'nestjs-grant';
import { analyze } from 'nestjs-grant/analysis';
import { Column, Entity, JoinTable, ManyToMany, PrimaryColumn } from 'typeorm';
import { startDataApp, type DataApp } from '../../support/app.js';
import { captureWarnings, listed } from '../../support/rules.js';

const warnings = captureWarnings();
const everyoneReads = { everyone: { actions: ['read'] } };
const self = { id: actor('id') };

@Entity()
@Rbac({ roles: everyoneReads })
class Badge {
  @PrimaryColumn('int') id: number;
}

@Entity()
@Resource({ actions: { vouch: 'update' }, links: { friends: 'vouch' } })
@FieldGroup('profile', ['name'])
@FieldGroup('honours', ['badges'])
@FieldPolicy(['badges'], [forbidIf(hasRole('muted')), authorizeIf(always())])
@Policies([
  policy({ on: ['create', 'update'], when: [hasRole('frozen'), changing('badges')] }, [
    forbidIf(always()),
  ]),
  policy({ on: 'update' }, [
    forbidIf(
      simpleCheck(
        'gives badge 3',
        ({ changes }) => changes?.badges?.some(({ id }: Badge) => id === 3) === true,
      ),
    ),
    authorizeIf(always()),
  ]),
])
@Rbac({
  roles: {
    ...everyoneReads,
    named: { actions: ['create', 'update'], fields: ['name'] },
    listed: { actions: ['create', 'update'], fields: ['name', 'badges'] },
    starred: { actions: ['create', 'update'], fields: ['*'] },
    grouped: { actions: ['create', 'update'], fieldGroup: 'honours' },
    free: { actions: ['create', 'update'] },
    member: { actions: ['update'], scope: self },
    voucher: { actions: ['vouch'] },
  },
})
class Person {
  @PrimaryColumn('int') id: number;
  @Column('text', { nullable: true }) name: string;
  @ManyToMany(() => Badge) @JoinTable() badges: Badge[];
  @ManyToMany('Crew', 'members', { cascade: ['insert'] })
  @JoinTable({ name: 'membership' })
  crews: any[];
  @ManyToMany(() => Person) @JoinTable() friends: Person[];
}

@Entity()
@Resource<Crew>({ links: { members: 'update' } })
@FieldGroup('all', '*')
@FieldGroup('roster', ['members'])
@Rbac({
  roles: {
    everyone: { actions: ['read', 'create'] },
    member: [
      { actions: ['update'], scope: { leadId: actor('id') } },
      { actions: ['delete'], scope: { members: { some: self } } },
    ],
    renamer: { actions: ['update'], fields: ['leadId'] },
  },
})
class Crew {
  @PrimaryColumn('int') id: number;
  @Column('int') leadId: number;
  @ManyToMany(() => Person, (person) => person.crews) members: Person[];
}

let app: DataApp;
const relation = (type: new () => object, path: string) =>
  app.dataSource.createQueryBuilder().relation(type, path);
const linked = async (path: 'badges' | 'crews' | 'friends', id = 1) => {
  const found = await app.system(() =>
    app.repo(Person).findOne({ where: { id }, relations: { [path]: true } }),
  );
  return found![path].map((row) => row.id).sort();
};

async function refused(who: object, work: () => Promise<unknown>, more = {}) {
  const before = await app.dump();
  await expect(app.as(who, work)).rejects.toMatchObject({ code: 'GRANT_FORBIDDEN', ...more });
  expect(await app.dump()).toEqual(before);
}

beforeAll(async () => {
  app = await startDataApp([Badge, Person, Crew], { permissionResolver: listed });
});
beforeEach(() =>
  app.system(async () => {
    for (const table of [
      'membership',
      'person_badges_badge',
      'person_friends_person',
      'person',
      'crew',
      'badge',
    ])
      await app.dataSource.query(`DELETE FROM ${table}`);
    await app.repo(Badge).insert([{ id: 1 }, { id: 2 }, { id: 3 }]);
    await app.repo(Crew).insert([
      { id: 1, leadId: 1 },
      { id: 2, leadId: 2 },
      { id: 3, leadId: 2 },
    ]);
    await app.repo(Person).save([{ id: 1, badges: [{ id: 1 }], crews: [{ id: 3 }] }, { id: 2 }]);
  }),
);
afterAll(() => app.close());

describe('a many-to-many relation is a field', () => {
  const writes: [string, () => Promise<unknown>, number[], number?][] = [
    ['save', () => app.repo(Person).save({ id: 1, badges: [{ id: 1 }, { id: 2 }] }), [1, 2]],
    ['an emptied list', () => app.repo(Person).save({ id: 1, badges: [] }), []],
    ['a create', () => app.repo(Person).save({ id: 9, badges: [{ id: 2 }] }), [2], 9],
    ['add', () => relation(Person, 'badges').of(1).add(2), [1, 2]],
    ['remove', () => relation(Person, 'badges').of(1).remove(1), []],
    [
      'the junction',
      () =>
        app.dataSource
          .createQueryBuilder()
          .insert()
          .into('person_badges_badge')
          .values({ personId: 1, badgeId: 2 })
          .execute(),
      [1, 2],
    ],
  ];

  it.each(writes)('%s needs it to be open', async (_name, write, badges, id = 1) => {
    const fields = ['badges'];
    await refused({ roles: ['named'] }, write, { fields });
    await refused({ roles: ['free', 'muted'] }, write, { fields });
    await refused({ roles: ['free'], permissions: ['!person:*:*:always:honours'] }, write, {
      fields,
    });
    await refused({ permissions: ['person:*:*:always:profile'] }, write, { fields });
    await refused({ roles: ['free', 'frozen'] }, write);
    await app.as({ roles: ['listed'] }, write);
    expect(await linked('badges', id)).toEqual(badges);
  });

  it.each(['starred', 'grouped', 'free'])('that the role %s opens', async (role) => {
    await app.as({ roles: [role] }, writes[0][1]);
    expect(await linked('badges')).toEqual([1, 2]);
  });

  it('that withFields opens', async () => {
    await app.as({ roles: ['named'] }, () =>
      app.grant.withFields(Person, ['badges'], writes[0][1]),
    );
    expect(await linked('badges')).toEqual([1, 2]);
  });

  it('that a list which stays as it is does not change, and that anyone still reads', async () => {
    await app.as({ roles: ['named', 'frozen'] }, async () => {
      const person = await app
        .repo(Person)
        .findOneOrFail({ where: { id: 1 }, relations: { badges: true } });
      expect(person.badges).toEqual([{ id: 1 }]);
      await app.repo(Person).save(Object.assign(person, { name: 'Ann' }));
    });
    expect(await app.system(() => app.repo(Person).countBy({ name: 'Ann' }))).toBe(1);
  });

  it("that a check's changes hold", async () => {
    await refused({ roles: ['free'] }, () => relation(Person, 'badges').of(1).add(3));
    await refused({ roles: ['free'] }, () => app.repo(Person).save({ id: 1, badges: [{ id: 3 }] }));
  });

  it('that access.fields lists for writes only', async () => {
    const access = await app.grant.for({ roles: ['listed'] });
    expect(access.fields('update', Person).visible).toEqual(['name', 'badges']);
    expect(access.fields('read', Person).visible).toEqual(['id', 'name']);
  });

  it('that a share opens only by name, where it says who belongs', async () => {
    const add = () => relation(Crew, 'members').of(2).add(2);
    for (const share of ['crew:2:update:', 'crew:2:update::all'])
      await refused({ permissions: [share] }, add);
    await app.as({ permissions: ['crew:2:update::roster'] }, add);
    expect(await linked('crews', 2)).toEqual([2]);
  });
});

describe('links', () => {
  const ann = { id: 1, roles: ['member'] };
  const joins: [string, (id: number) => Promise<unknown>][] = [
    ['save', (id) => app.repo(Person).save({ id: 1, crews: [{ id }, { id: 3 }] })],
    ['add', (id) => relation(Person, 'crews').of(1).add(id)],
    ['its own side', (id) => relation(Crew, 'members').of(id).add(1)],
    [
      'the junction',
      (id) =>
        app.dataSource
          .createQueryBuilder()
          .insert()
          .into('membership')
          .values({ personId: 1, crewId: id })
          .execute(),
    ],
  ];

  it.each(joins)('needs the action on that row for %s', async (_name, join) => {
    await refused(ann, () => join(2));
    await refused({ id: 1, roles: ['free', 'renamer'] }, () => join(2));
    await app.as(ann, () => join(1));
    expect(await linked('crews')).toEqual([1, 3]);
  });

  it('needs it for unlinking, and from a row that is being created', async () => {
    await refused(ann, () => app.repo(Person).save({ id: 1, crews: [] }), {
      message: expect.stringContaining('needs update on the crew'),
    });
    await refused(ann, () =>
      app.dataSource.createQueryBuilder().delete().from('membership').execute(),
    );
    await refused({ id: 1, roles: ['free'] }, () =>
      app.repo(Person).save({ id: 9, crews: [{ id: 2 }] }),
    );
    await app.as({ id: 2, roles: ['member', 'free'] }, () =>
      app.repo(Person).save({ id: 1, crews: [] }),
    );
    expect(await linked('crews')).toEqual([]);
  });

  it('needs it on a new row, as that is stored', async () => {
    const found = (leadId: number) => app.repo(Crew).save({ id: 7, leadId, members: [{ id: 1 }] });
    const cascade = (leadId: number) =>
      app.repo(Person).save({ id: 1, crews: [{ id: 7 }, { id: 8, leadId }] });
    await refused(ann, () => found(2));
    await app.as(ann, () => found(1));
    await app.system(() => relation(Person, 'crews').of(1).remove(3));
    await refused(ann, () => cascade(2));
    await app.as(ann, () => cascade(1));
    expect(await linked('crews')).toEqual([7, 8]);
  });

  it('may name another action, which is needed beside update', async () => {
    const befriend = () => relation(Person, 'friends').of(1).add(2);
    await refused(ann, befriend, { message: expect.stringContaining('needs vouch') });
    await app.as({ id: 1, roles: ['member', 'voucher'] }, befriend);
    expect(await linked('friends')).toEqual([2]);
  });
});

describe('a membership that people can give themselves', () => {
  function rules(onClub: object, userRule: object = {}) {
    @Entity()
    @Rbac({
      roles: {
        authenticated: [{ actions: ['read'] }, { actions: ['update'], scope: self, ...userRule }],
      },
    })
    class User {
      @PrimaryColumn('int') id: number;
      @ManyToMany(() => Club, (club) => club.members) clubs: object[];
    }
    @Entity()
    @Resource(onClub)
    @Rbac({ roles: { authenticated: { actions: ['read'], scope: { members: { some: self } } } } })
    class Club {
      @PrimaryColumn('int') id: number;
      @ManyToMany(() => User, (user) => user.clubs) @JoinTable() members: User[];
    }
    return createGrant({ entities: [User, Club] });
  }
  const lint = async (grant: any) => (await analyze(grant)).lint({ warnings: true });
  const closed = { links: { members: 'update' } };

  it('gets a warning from boot and from lint', async () => {
    expect(await lint(await rules({}))).toMatchObject([
      { kind: 'open-links', severity: 'warning', resource: 'club', relation: 'members' },
    ]);
    expect(warnings).toEqual([expect.stringContaining("links: { members: 'update' }")]);
  });

  it('gets none once either side closes it', async () => {
    expect(await lint(await rules(closed))).toEqual([]);
    expect(await lint(await rules({}, { fields: ['id'] }))).toEqual([]);
    expect(warnings).toEqual([]);
  });

  it('shows in diff', async () => {
    const widened = async (old: any, next: any) =>
      (await analyze(old)).diff(next).filter(({ change }) => change === 'widened');
    expect(await widened(await rules(closed), await rules({}))).toMatchObject([
      { resource: 'club', field: 'members' },
    ]);
    expect(await widened(await rules({}, { fields: ['id'] }), await rules({}))).toMatchObject([
      { resource: 'user', field: 'clubs' },
    ]);
  });

  it.each([
    [{ member: 'update' }, /unknown relation "member". Did you mean "members"/],
    [{ members: 'updat' }, /unknown action "updat"/],
    [{ members: 'create' }, /of type create/],
    [['members'], /links must be an object/],
  ])('links: %j is a boot error', (links, problem) =>
    expect(rules({ links })).rejects.toThrow(problem),
  );
});
