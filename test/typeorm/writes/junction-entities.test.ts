// An entity with rules maps the table of a @JoinTable. Its rules apply on every path to that table.
import { describe, expect, it } from '@jest/globals';
import { actor, Rbac, Resource, type DecisionEvent } from 'nestjs-grant';
import {
  Column,
  Entity,
  JoinTable,
  ManyToMany,
  ManyToOne,
  PrimaryColumn,
  PrimaryGeneratedColumn,
  RelationId,
  type EntityManager,
  type Relation,
} from 'typeorm';
import { captureWarnings } from '../../support/rules.js';
import { idsOf, on, useApp } from './support.js';

captureWarnings();

/** With `areEndsProtected`, Person and Club have rules too. */
function defineEntities(areEndsProtected: boolean) {
  @Entity('club')
  class Club {
    @PrimaryColumn() id: number;
    @Column({ default: '' }) name: string;
    @ManyToMany(() => Person, (person) => person.clubs) members: Person[];
  }

  @Entity('person')
  class Person {
    @PrimaryColumn() id: number;
    @Column({ default: '' }) name: string;
    @ManyToMany(() => Club, (club) => club.members)
    @JoinTable({ name: 'membership', synchronize: false })
    clubs: Club[];
    @RelationId((person: Person) => person.clubs) clubIds: number[];
  }

  @Entity('membership')
  @Resource<Membership>({ cascadesFrom: ['person', 'club'], defaults: { addedBy: actor('id') } })
  @Rbac<Membership>({
    roles: {
      admin: { actions: ['*'] },
      authenticated: { actions: ['read'], scope: { secret: false } },
      member: { actions: ['create', 'delete'], scope: { personId: actor('id'), secret: false } },
    },
  })
  class Membership {
    @PrimaryColumn() personId: number;
    @PrimaryColumn() clubId: number;
    @Column({ default: false }) secret: boolean;
    @Column({ default: 0 }) addedBy: number;
    @ManyToOne(() => Person, { onDelete: 'CASCADE' }) person: Relation<Person>;
    @ManyToOne(() => Club, { onDelete: 'CASCADE' }) club: Relation<Club>;
  }

  if (areEndsProtected)
    for (const entity of [Person, Club])
      Rbac({ roles: { authenticated: { actions: ['*'] } } })(entity);
  return { Person, Club, Membership, entities: [Person, Club, Membership] };
}

const guest = { id: 1, roles: [] };
const member = { id: 1, roles: ['member'] };
const admin = { id: 9, roles: ['admin'] };
const SEEDED_LINKS = ['1-1', '1-2', '2-2'];

type Write = (manager: EntityManager) => Promise<unknown>;

describe.each([
  ['protected ends', true],
  ['unprotected ends', false],
])('a junction entity between %s', (_name, areEndsProtected) => {
  const { Person, Club, Membership, entities } = defineEntities(areEndsProtected);
  const seed = async (manager: EntityManager) => {
    await manager.insert(Person, [{ id: 1 }, { id: 2 }]);
    await manager.insert(Club, [{ id: 1 }, { id: 2 }, { id: 3 }]);
    await manager.insert(Membership, [
      { personId: 1, clubId: 1 },
      { personId: 1, clubId: 2, secret: true },
      { personId: 2, clubId: 2 },
    ]);
  };
  const selectClubs = (manager: EntityManager) =>
    manager.createQueryBuilder().relation(Person, 'clubs').of(1);
  const selectMembers = (manager: EntityManager, id: number) =>
    manager.createQueryBuilder().relation(Club, 'members').of(id);

  const ADDITIONS: [string, Write][] = [
    [
      'save of the owner',
      (manager) => manager.save(Person, { id: 1, clubs: [{ id: 1 }, { id: 3 }] }),
    ],
    ['save of the inverse side', (manager) => manager.save(Club, { id: 3, members: [{ id: 1 }] })],
    ['relation().add', (manager) => selectClubs(manager).add(3)],
    ['relation().add on the inverse side', (manager) => selectMembers(manager, 3).add({ id: 1 })],
    ['addAndRemove', (manager) => selectClubs(manager).addAndRemove([3], [])],
    ['insert by table name', (manager) => manager.insert('membership', { personId: 1, clubId: 3 })],
  ];
  const REMOVALS: [string, Write][] = [
    ['save of an empty list', (manager) => manager.save(Person, { id: 1, clubs: [] })],
    ['save of the inverse side', (manager) => manager.save(Club, { id: 1, members: [] })],
    ['relation().remove', (manager) => selectClubs(manager).remove([1, 2])],
    ['addAndRemove', (manager) => selectClubs(manager).addAndRemove([], [1])],
    ['remove of a parent', (manager) => manager.remove(manager.create(Club, { id: 1 }))],
    ['delete by table name', (manager) => manager.delete('membership', { personId: 1 })],
  ];

  describe('enforced', () => {
    const app = useApp(entities, (): Promise<void> => seed(app.dataSource.manager));
    const runAs = <T>(caller: object, work: (manager: EntityManager) => Promise<T>) =>
      app.as(caller, () => work(app.dataSource.manager));
    const expectRefusal = (caller: object, write: Write) =>
      app.refused(caller, () => write(app.dataSource.manager));
    const formatLinks = (rows: { personId: number; clubId: number }[]) =>
      rows.map(({ personId, clubId }) => `${personId}-${clubId}`).sort();
    const listLinks = async () => formatLinks(await app.system(() => app.repo(Membership).find()));

    it.each(ADDITIONS)('%s needs create', async (_path, write) => {
      await expectRefusal(guest, write);
      await expectRefusal({ ...member, id: 2 }, write);
      await runAs(member, write);
      expect(await listLinks()).toEqual(['1-1', '1-2', '1-3', '2-2']);
      expect(await app.stored(Membership, { clubId: 3 })).toMatchObject({ addedBy: 1 });
    });

    it.each(REMOVALS)('%s needs delete, and keeps a hidden row', async (_path, write) => {
      await expectRefusal(guest, write);
      await runAs(member, write);
      expect(await listLinks()).toEqual(['1-2', '2-2']);
    });

    it.each(REMOVALS.slice(0, -1))('%s is refused for the row of another', (_path, write) =>
      expectRefusal({ ...member, id: 2 }, write).then(() => {}),
    );

    it('refuses to remove a parent that has a hidden link', async () => {
      const remove: Write = (manager) => manager.remove(manager.create(Person, { id: 1 }));
      await expectRefusal(member, remove);
      await runAs(admin, remove);
      expect(await listLinks()).toEqual(['2-2']);
    });

    it('undoes the whole of a refused save inside a transaction', async () => {
      await runAs(guest, (outer) =>
        outer.transaction(async (manager) => {
          const saving = manager.save(Club, { id: 4, members: [{ id: 1 }] });
          await expect(saving).rejects.toMatchObject({ status: 403 });
        }),
      );
      expect(await app.system(() => app.repo(Club).count())).toBe(3);
    });

    it('links a row that the same save creates', async () => {
      await runAs(member, (manager) => manager.save(Club, { id: 4, members: [{ id: 1 }] }));
      expect(await app.system(() => app.repo(Membership).countBy({ personId: 1 }))).toBe(3);
    });

    it('applies to an update, an upsert and a clear by table name', async () => {
      const link = { personId: 1, clubId: 1 };
      const update: Write = (manager) => manager.update('membership', link, { clubId: 3 });
      const upsert: Write = (manager) =>
        manager.upsert('membership', { personId: 2, clubId: 1 }, ['personId', 'clubId']);
      const clear: Write = (manager) => manager.clear('membership');
      for (const write of [update, upsert, clear]) await expectRefusal(member, write);
      expect(await runAs(admin, update)).toMatchObject({ affected: 1 });
      await runAs(admin, upsert);
      expect(await listLinks()).toEqual(['1-2', '1-3', '2-1', '2-2']);
      await runAs(admin, clear);
      expect(await listLinks()).toEqual([]);
    });

    on('postgres')('refuses a write inside a common table expression', async () => {
      await expectRefusal(guest, (manager) =>
        manager
          .createQueryBuilder(Club, 'club')
          .addCommonTableExpression(
            manager.createQueryBuilder().delete().from('membership'),
            'gone',
          )
          .getMany(),
      );
    });

    it('leaves the system unrestricted', async () => {
      await app.system(() => app.repo(Person).save({ id: 1, clubs: [{ id: 3 }] }));
      await app.system(() => selectClubs(app.dataSource.manager).add(1));
      expect(await listLinks()).toEqual(['1-1', '1-3', '2-2']);
    });

    type Read = (manager: EntityManager) => Promise<unknown[]>;
    const findPeople = (manager: EntityManager, options: object) =>
      manager.find(Person, { order: { id: 'ASC' }, ...options });

    it.each<[string, Read]>([
      [
        'a join',
        async (manager) =>
          idsOf((await findPeople(manager, { relations: { clubs: true } }))[0].clubs),
      ],
      [
        'the query strategy',
        async (manager) => {
          const options = { relations: { clubs: true }, relationLoadStrategy: 'query' };
          return idsOf((await findPeople(manager, options))[0].clubs);
        },
      ],
      [
        'loadRelationIds',
        async (manager) => (await findPeople(manager, { loadRelationIds: true }))[0].clubs,
      ],
      ['@RelationId', async (manager) => (await findPeople(manager, {}))[0].clubIds],
      ['loadMany', async (manager) => idsOf(await selectClubs(manager).loadMany())],
      [
        'a filter on the relation',
        async (manager) => idsOf(await manager.findBy(Club, { members: { id: 1 } })),
      ],
      [
        'from() with the table name',
        async (manager) => {
          const builder = manager.createQueryBuilder().select('link.clubId', 'id');
          return idsOf(
            await builder.from('membership', 'link').where('link.personId = 1').getRawMany(),
          );
        },
      ],
      [
        'raw SQL',
        async (manager) => {
          const [clubId, personId] = [app.quote('clubId'), app.quote('personId')];
          return idsOf(
            await manager.query(`SELECT ${clubId} AS id FROM membership WHERE ${personId} = 1`),
          );
        },
      ],
    ])('%s omits a hidden link', async (_path, read) => {
      expect(await runAs(guest, read)).toEqual([1]);
      expect(await runAs(admin, read)).toEqual([1, 2]);
    });

    it('counts only visible links in a repository by table name', async () => {
      const count = (manager: EntityManager) => manager.getRepository('membership').count();
      expect([await runAs(guest, count), await runAs(admin, count)]).toEqual([2, 3]);
    });

    it.each([
      { relations: { clubs: true } },
      { relations: { clubs: true }, relationLoadStrategy: 'query' },
    ])('keeps a hidden link when the system saves what %j loaded', async (options) => {
      const [person] = await runAs(guest, (manager) => findPeople(manager, options));
      await app.system(() => app.repo(Person).save(person));
      expect(await listLinks()).toEqual(SEEDED_LINKS);
    });
  });

  describe('in report mode', () => {
    const events: DecisionEvent[] = [];
    const app = useApp(entities, (): Promise<void> => seed(app.dataSource.manager), {
      mode: 'report',
      onDecision: (event) => void events.push(event),
    });
    const listFindings = async (caller: object, work: Write, decision = 'deny') => {
      await app.reset();
      events.length = 0;
      await app.as(caller, () => work(app.dataSource.manager));
      return events.filter((event) => event.decision === decision).map(({ resource }) => resource);
    };

    it.each([...ADDITIONS, ...REMOVALS])(
      '%s is reported if it would be refused',
      async (_path, write) => {
        expect(await listFindings(guest, write)).toEqual(['membership']);
        expect(await listFindings(member, write)).toEqual([]);
      },
    );

    it('reports a read that would omit a link', async () => {
      const read: Write = (manager) => manager.find(Person, { relations: { clubs: true } });
      expect(await listFindings(guest, read, 'filter')).toContain('membership');
      expect(await listFindings(admin, read, 'filter')).toEqual([]);
    });
  });
});

describe('a junction entity with a generated key and other property names', () => {
  @Entity('seat')
  @Rbac<Seat>({ roles: { member: { actions: ['*'], scope: { team: { isOpen: true } } } } })
  class Seat {
    @PrimaryGeneratedColumn() id: number;
    @ManyToOne(() => Player, { nullable: false }) player: Relation<Player>;
    @ManyToOne(() => Team, { nullable: false }) team: Relation<Team>;
  }

  @Entity()
  class Player {
    @PrimaryColumn() id: number;
  }

  @Entity()
  @Rbac<Team>({
    roles: {
      member: [
        { actions: ['create', 'update'] },
        { actions: ['read'], scope: { players: { some: { id: actor('id') } } } },
      ],
    },
  })
  class Team {
    @PrimaryGeneratedColumn() id: number;
    @Column() isOpen: boolean;
    @ManyToMany(() => Player) @JoinTable({ name: 'seat', synchronize: false }) players: Player[];
  }

  const app = useApp([Seat, Player, Team], () => app.repo(Player).insert([{ id: 1 }, { id: 2 }]));
  const countSeats = () => app.system(() => app.repo(Seat).count());

  it('checks a relational rule on the links of a new row', async () => {
    const saveTeam = (isOpen: boolean) => () =>
      app.repo(Team).save({ isOpen, players: [{ id: 1 }, { id: 2 }] });
    await app.refused(member, saveTeam(false));
    const { id } = await app.as(member, saveTeam(true));
    expect(await countSeats()).toBe(2);

    const selectPlayers = () => app.builder().relation(Team, 'players').of(id);
    await app.as(member, () => selectPlayers().remove(2));
    expect(await countSeats()).toBe(1);
    await app.system(() => app.repo(Team).update(id, { isOpen: false }));
    await app.refused(member, () => selectPlayers().add(2));
  });
});
