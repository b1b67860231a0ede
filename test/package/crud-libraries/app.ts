import { DataSource } from 'typeorm';
import { start, type AppSetup } from '../../nest/app.js';
import { Badge, Member, Skill, Team } from './entities.js';

export const ana = { id: 1, office: 'oslo', roles: ['staff'] };
export const manager = { id: 90, office: 'oslo', roles: ['staff', 'manager'] };
export const auditor = { id: 91, roles: ['auditor'] };
/** Sees neither the office that the rules read, nor the key of a member's team. */
export const intern = { id: 93, office: 'oslo', roles: ['intern'] };
export const visitor = { id: 92, roles: [] };

const TEAMS = [
  { name: 'Web', listed: true },
  { name: 'Secret', listed: false },
  { name: 'Sales', listed: true },
];
const SKILLS = [
  { name: 'SQL', listed: true },
  { name: 'Secret', listed: false },
  { name: 'CSS', listed: true },
];

/** As `stored()` gives them. The order by phone, and by salary, is not that by id. */
export const MEMBERS = [
  { id: 1, office: 'oslo', name: 'Ana', phone: '5552', salary: 200, team: 1, skills: [1, 2] },
  { id: 2, office: 'oslo', name: 'Ben', phone: '55540', salary: 400, team: 1, skills: [1, 2] },
  { id: 3, office: 'oslo', name: 'Cy', phone: '555100', salary: 100, team: 2, skills: [2] },
  { id: 4, office: 'rome', name: 'Dee', phone: '5553', salary: 300, team: 1, skills: [1] },
];

export const NEW_MEMBER = { office: 'oslo', name: 'Eve', phone: '5559', salary: 900 };

export const membersWith = (changes: Record<number, object>) =>
  MEMBERS.map((member) => ({ ...member, ...changes[member.id] }));

export async function startCompany(setup: AppSetup) {
  const { app, as, grant } = await start({ ...setup, entities: [Member, Team, Skill, Badge] });
  const db = app.get(DataSource).manager;

  const reset = () =>
    grant.asSystem(async () => {
      await db.dataSource.synchronize(true);
      await db.insert(Team, structuredClone(TEAMS));
      await db.insert(Skill, structuredClone(SKILLS));
      for (const { id, team, skills, ...rest } of MEMBERS)
        await db.save(Member, {
          ...rest,
          team: { id: team },
          skills: skills.map((id) => ({ id })),
        });
    });

  const stored = async () => {
    const members = await grant.asSystem(() =>
      db.find(Member, {
        relations: { team: true, skills: true },
        order: { id: 'ASC', skills: { id: 'ASC' } },
      }),
    );
    return members.map(({ team, skills, ...rest }) => ({
      ...rest,
      team: team?.id ?? null,
      skills: skills.map(({ id }) => id),
    }));
  };

  await reset();
  return { as, reset, stored };
}

export type Company = Awaited<ReturnType<typeof startCompany>>;
