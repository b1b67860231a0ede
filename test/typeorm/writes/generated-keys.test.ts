// New rows whose keys the database generates, under a rule that is checked on the stored row.
import { describe, expect, it } from '@jest/globals';
import { actor, Rbac } from 'nestjs-grant';
import {
  Column,
  Entity,
  ManyToOne,
  PrimaryColumn,
  PrimaryGeneratedColumn,
  type InsertResult,
  type Relation,
} from 'typeorm';
import { dialect } from '../../support/database.js';
import { useApp } from './support.js';

const RANDOM_KEY = {
  postgres: 'gen_random_uuid()',
  mysql: '(uuid())',
  sqlite: 'hex(randomblob(16))',
}[dialect];
// Only the database knows the default of `state`, so each row is checked once it is stored.
const openState = { default: () => "'open'" };
const scope = { state: 'open', project: { ownerId: actor('id') } };

@Entity()
class Project {
  @PrimaryColumn() id: number;
  @Column() ownerId: number;
}

@Entity()
@Rbac<Task>({ roles: { authenticated: { actions: ['*'], scope } } })
class Task {
  @PrimaryGeneratedColumn() id: number;
  @Column() title: string;
  @Column() projectId: number;
  @Column(openState) state: string;
  @ManyToOne(() => Project) project: Relation<Project>;
}

@Entity()
@Rbac<Ticket>({ roles: { authenticated: { actions: ['*'], scope } } })
class Ticket {
  @PrimaryColumn({ length: 36, default: () => RANDOM_KEY }) id: string;
  @Column({ unique: true }) title: string;
  @Column() projectId: number;
  @Column(openState) state: string;
  @ManyToOne(() => Project) project: Relation<Project>;
}

const owner = { id: 1 };
const app = useApp([Project, Task, Ticket], (): Promise<unknown> =>
  app.repo(Project).insert([1, 2, 3].map((id) => ({ id, ownerId: id < 3 ? 1 : 2 }))),
);

const createRows = (lastProjectId: number) => [
  { title: 'a', projectId: 1 },
  { title: 'b', projectId: lastProjectId },
];
const selectProjects = (ids: number[]) =>
  app
    .builder()
    .select(dialect === 'mysql' ? 'CAST(project.id AS CHAR)' : 'CAST(project.id AS text)', 'title')
    .addSelect('0 + project.id', 'id')
    .from(Project, 'project')
    .where('project.id IN (:...ids)', { ids });

describe.each([Task, Ticket])('%p', (entity) => {
  const insertInto = (columns?: string[]) =>
    app.builder().insert().into<object>(entity, columns).updateEntity(false);
  const insertSelected = (ids: number[]) =>
    insertInto(['title', 'projectId']).valuesFromSelect(selectProjects(ids)).execute();

  it.each<[string, (lastProjectId: number) => Promise<unknown>]>([
    ['an insert', (id) => insertInto().values(createRows(id)).execute()],
    ['a column list', (id) => insertInto(['title', 'projectId']).values(createRows(id)).execute()],
    [
      'an ignoring insert',
      (id) => insertInto(['title', 'projectId']).values(createRows(id)).orIgnore().execute(),
    ],
    [
      'an upsert',
      (id) =>
        insertInto(['title', 'projectId'])
          .values(createRows(id))
          .orUpdate(['title'], ['id'])
          .execute(),
    ],
    ['an INSERT … SELECT', (id) => insertSelected([1, id])],
    ['a save', (id) => app.repo<object>(entity).save(createRows(id), { reload: false })],
  ])('is checked in %s', async (_name, write) => {
    await app.refused(owner, () => write(3));
    await app.as(owner, () => write(2));
    const stored = await app.system(() => app.repo<Task | Ticket>(entity).find());
    expect(stored.map(({ projectId }) => projectId).sort()).toEqual([1, 2]);
    expect(new Set(stored.map(({ id }) => id)).size).toBe(2);
  });

  it('is checked as stored, where an expression takes it out of scope', () =>
    app
      .refused(owner, () =>
        insertInto(['title', 'projectId', 'state'])
          .values(
            createRows(2).map((row, index) => ({
              ...row,
              state: () => (index ? "'done'" : "'open'"),
            })),
          )
          .execute(),
      )
      .then(() => {}));

  it("returns the driver's result for an empty INSERT … SELECT", async () => {
    const getRaw = ({ raw }: InsertResult) => JSON.stringify(raw);
    const expected = getRaw(await app.system(() => insertSelected([9])));
    expect(getRaw(await app.as(owner, () => insertSelected([9])))).toBe(expected);
  });
});

it('reads back an id that the column list omits', async () => {
  const insertInto = () => app.builder().insert().into(Task, ['title', 'projectId']);
  const { identifiers } = await app.as(owner, () => insertInto().values(createRows(2)).execute());
  const stored = await app.system(() => app.repo(Task).find({ order: { id: 'ASC' } }));
  // On SQLite, TypeORM knows only the last id of a statement.
  const start = dialect === 'sqlite' ? 1 : 0;
  expect(identifiers.slice(start)).toEqual(stored.slice(start).map(({ id }) => ({ id })));
  await app.as(owner, () =>
    insertInto()
      .valuesFromSelect(selectProjects([1, 2]))
      .execute(),
  );
  expect(await app.system(() => app.repo(Task).count())).toBe(4);
});

it('checks a row whose key is an SQL expression', async () => {
  const insertTickets = (lastProjectId: number) => () =>
    app
      .builder()
      .insert()
      .into(Ticket)
      .values(createRows(lastProjectId).map((row) => ({ ...row, id: () => RANDOM_KEY })))
      .updateEntity(false)
      .execute();
  await app.refused(owner, insertTickets(3));
  await app.as(owner, insertTickets(2));
  expect(await app.system(() => app.repo(Ticket).count())).toBe(2);
});
