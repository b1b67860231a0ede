import { describe, expect, it } from '@jest/globals';
import { actor, field, outer, permitted, Rbac, sql } from 'nestjs-grant';
import { Column, Entity, ManyToOne, OneToMany, PrimaryColumn } from 'typeorm';
import { useApp } from './support.js';

const mine = { userId: actor('id') };
const withMe = { members: { some: mine } };
const anyAction = (scope: object) => ({ actions: ['*'], scope });

@Entity()
@Rbac<Project>({
  roles: { authenticated: [{ actions: ['read'] }, { actions: ['update'], scope: withMe }] },
})
class Project {
  @PrimaryColumn() id: number;
  @Column({ default: 'north' }) region: string;
  @OneToMany(() => Member, (member) => member.project) members: Member[];
}

@Entity()
@Rbac<any>({
  roles: {
    regional: anyAction({ project: { region: outer('region'), ...withMe } }),
    near: anyAction({ project: { id: { lte: outer('level') } } }),
    following: anyAction({ project: { AND: [permitted('update'), { region: outer('region') }] } }),
    ranked: anyAction({
      project: { members: { some: { ...mine, level: { gte: outer('level') } } } },
    }),
    written: anyAction({
      project: { AND: [withMe, sql`${field('region')} = ${outer('region')}`] },
    }),
    lead: [
      anyAction({ ...mine, lead: false }),
      anyAction({ project: { members: { some: { ...mine, lead: true } } } }),
    ],
    muted: [
      anyAction({ ...mine, level: 3 }),
      anyAction({ project: { members: { none: { ...mine, level: 3 } } } }),
    ],
  },
})
class Member {
  @PrimaryColumn() id: number;
  @Column() userId: number;
  @Column({ default: 1 }) level: number;
  @Column({ default: false }) lead: boolean;
  @Column({ default: 'north' }) region: string;
  @Column() projectId: number;
  @ManyToOne(() => Project, (project) => project.members) project: Project;
}

const own = { id: 1, userId: 1, projectId: 1, level: 3, lead: false, region: 'north' };
const app = useApp([Project, Member], async () => {
  await app.repo(Project).insert([{ id: 1 }, { id: 2 }, { id: 3 }]);
  await members().insert([
    { ...own },
    { id: 2, userId: 2, projectId: 1, lead: true },
    { id: 3, userId: 1, projectId: 3, level: 3 },
  ]);
});
const members = () => app.repo(Member);
const as = (role: string, id = 1) => ({ id, roles: [role] });

type Write = (row: typeof own) => Promise<unknown>;
const save: Write = (row) => members().save(row);
const upsert: Write = (row) => members().upsert(row, ['id']);
const creates = Object.entries<Write>({ save, upsert, insert: (row) => members().insert(row) });
const updates = Object.entries<Write>({
  save,
  upsert,
  update: ({ id, ...values }) => members().update(id, values),
});

describe.each(['regional', 'following', 'ranked', 'written'])('under the outer() of %s', (role) => {
  it.each(creates)('a new row is not its own witness in %s', async (_name, write) => {
    for (const projectId of [2, 404])
      await app.refused(as(role), () => write({ ...own, id: 9, projectId }));
    await app.as(as(role), () => write({ ...own, id: 9, userId: 5 }));
    expect(await app.stored(Member, { id: 9 })).toMatchObject({ userId: 5, projectId: 1 });
  });

  it.each(updates)('a row that %s moves is not its own witness', async (_name, write) => {
    for (const projectId of [2, 404])
      await app.refused(as(role), () => write({ ...own, projectId }));
    await app.as(as(role), () => write({ ...own, level: 2 }));
    await app.as(as(role), () => write({ ...own, projectId: 3 }));
    expect(await app.stored(Member, { id: 1 })).toMatchObject({ projectId: 3 });
  });

  it('an update of the key alone is judged with the values that stay', async () => {
    await app.refused(as(role), () => members().update(1, { projectId: 2 }));
    await app.as(as(role), () => members().update(1, { projectId: 1 }));
    await app.as(as(role), () => members().update(2, { projectId: 3 }));
    expect(await app.stored(Member, { id: 2 })).toMatchObject({ projectId: 3 });
  });
});

it.each(updates)(
  'a missing parent looks like a refused one if %s computes the key',
  async (_name, write) => {
    const moved = (id: number) =>
      write({ ...own, id: 2, userId: 2, projectId: (() => `${id}`) as never });
    for (const id of [2, 404]) await app.refused(as('regional'), () => moved(id));
    await app.as(as('regional'), () => moved(3));
    expect(await app.stored(Member, { id: 2 })).toMatchObject({ projectId: 3 });
  },
);

it.each(['regional', 'ranked'])('check asks the parent of a new row under %s', async (role) => {
  const access = await app.grant.for(as(role));
  const check = (values: object) =>
    access.check('create', members().create({ ...own, id: 9, ...values }));
  expect(await check({})).toBe(true);
  expect(await check({ projectId: 2 })).toBe(false);
  expect(await check({ region: 'south', level: 4 })).toBe(false);
});

describe('a row that stays with its parent', () => {
  it.each(updates)('cannot raise the level that it is measured by in %s', async (_name, write) => {
    await app.refused(as('ranked'), () => write({ ...own, level: 4 }));
    await app.as(as('ranked'), () => write({ ...own, id: 2, userId: 2, level: 3 }));
    expect(await app.stored(Member, { id: 2 })).toMatchObject({ level: 3 });
  });

  it('cannot raise it by an expression', async () => {
    await app.refused(as('ranked'), () => members().increment({ id: 1 }, 'level', 1));
    await app.as(as('ranked'), () => members().increment({ id: 2 }, 'level', 1));
    expect(await app.stored(Member, { id: 2 })).toMatchObject({ level: 2 });
  });

  it.each(updates)('cannot pass by a grant that %s itself brings about', async (_name, write) => {
    await app.refused(as('lead'), () => write({ ...own, lead: true }));
    await app.refused(as('muted'), () => write({ ...own, level: 2 }));
    await app.as(as('lead'), () => write({ ...own, level: 2 }));
    await app.as(as('lead', 2), () => write({ ...own, lead: true }));
    expect(await app.stored(Member, { id: 1 })).toMatchObject({ lead: true });
  });
});

it('asks about rows that cannot be witnesses all at once, whatever their values', async () => {
  const sent = (count: number) => {
    const rows = Array.from({ length: count }, (_, at) => ({ ...own, id: 9 + at, level: 1 + at }));
    return app.record(() => app.as(as('near'), () => members().upsert(rows, ['id'])));
  };
  expect((await sent(200)).length).toBeLessThan(15);
  for (const projectId of [2, 404])
    await app.refused(as('near'), () => members().update(2, { projectId }));
});
