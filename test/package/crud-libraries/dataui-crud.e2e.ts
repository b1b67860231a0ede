import { Crud } from '@dataui/crud';
import { TypeOrmCrudService } from '@dataui/crud-typeorm';
import { afterAll, afterEach, beforeAll, describe, expect, it } from '@jest/globals';
import { Controller } from '@nestjs/common';
import { Authorize } from 'nestjs-grant';
import { DataSource } from 'typeorm';
import { closeAll } from '../../nest/app.js';
import {
  ana,
  auditor,
  intern,
  manager,
  MEMBERS,
  membersWith,
  NEW_MEMBER,
  startCompany,
  visitor,
  type Company,
} from './app.js';
import { Badge, Team } from './entities.js';
import { MembersController, MembersService } from './recipes/dataui-crud.js';

@Crud({
  model: { type: Team },
  query: { join: { members: { eager: true }, 'members.skills': { alias: 'skills' } } },
  routes: { getManyBase: { decorators: [Authorize('update')] } },
})
@Controller('teams')
@Authorize(Team)
class TeamsController {
  readonly service;
  constructor(db: DataSource) {
    this.service = new TypeOrmCrudService(db.getRepository(Team));
  }
}

@Crud({ model: { type: Badge } })
@Controller('badges')
@Authorize(Badge)
class BadgesController {
  readonly service;
  constructor(db: DataSource) {
    this.service = new TypeOrmCrudService(db.getRepository(Badge));
  }
}

const ANA = { id: 1, office: 'oslo', name: 'Ana', phone: '5552', salary: 200 };
const BEN = { id: 2, office: 'oslo', name: 'Ben', phone: '5 digits' };
const CY = { id: 3, office: 'oslo', name: 'Cy', phone: '6 digits' };

let company: Company;
beforeAll(async () => {
  company = await startCompany({
    controllers: [MembersController, TeamsController, BadgesController],
    providers: [MembersService],
  });
});
afterAll(closeAll);

const as = (user?: object) => company.as(user);
const get = async (user: object, url: string) => (await as(user).get(url).expect(200)).body;
const idsOf = (rows: { id: number }[]) => rows.map(({ id }) => id);
const found = async (user: object, query: string) =>
  idsOf(await get(user, `/members?${query}&sort=id,ASC`));

describe('reading', () => {
  it('guards the generated routes', async () => {
    for (const url of ['/members', '/members/1', '/teams/1']) {
      await as().get(url).expect(401);
      await as(visitor).get(url).expect(403);
      await as(ana).get(url).expect(200);
    }
  });

  it("follows a single route's own @Authorize", async () => {
    await as(ana).get('/teams').expect(403);
    await as(manager).get('/teams').expect(200);
  });

  it('lists the permitted rows and fields', async () => {
    expect(await get(ana, '/members?sort=id,ASC')).toEqual([ANA, BEN, CY]);
    expect(await get(auditor, '/members?sort=id,ASC')).toEqual(
      MEMBERS.map(({ team, skills, ...columns }) => columns),
    );
  });

  it('gets one row, unless it is hidden', async () => {
    expect(await get(ana, '/members/2')).toEqual(BEN);
    await as(ana).get('/members/4').expect(404);
    await as(auditor).get('/members/4').expect(200);
    await as(ana).get('/teams/2').expect(404);
    await as(auditor).get('/teams/2').expect(200);
  });

  it('selects fields, with or without those that the rules read', async () => {
    expect(await get(ana, '/members?fields=phone,salary&sort=id,ASC')).toEqual([
      { id: 1, phone: '5552', salary: 200 },
      { id: 2, phone: '5 digits' },
      { id: 3, phone: '6 digits' },
    ]);
    expect(await get(ana, '/members/2?fields=name,team')).toEqual({ id: 2, name: 'Ben' });
  });

  it('pages and counts the permitted rows', async () => {
    const url = '/members?sort=name,DESC&limit=2&page=2';
    expect(await get(ana, url)).toEqual({ data: [ANA], count: 1, total: 3, page: 2, pageCount: 2 });
    expect(await get(auditor, url)).toMatchObject({ count: 2, total: 4 });
    expect(await get(ana, `${url}&join=team&join=skills`)).toMatchObject({ data: [ANA], total: 3 });
  });

  it.each([
    ['filter=name||$in||Ben,Dee', [2], [2, 4]],
    ['filter=name||$eq||Ben&or=office||$eq||rome', [2], [2, 4]],
    ['filter=name||$contL||E', [2], [2, 4]],
    ['filter=salary||$gt||150', [1], [1, 2, 4]],
    ['filter=salary||$between||50,150', [], [3]],
    ['filter=salary||$isnull', [2, 3], []],
    ['filter=phone||$starts||5554', [], [2]],
    ['s={"$not":[{"salary":{"$gt":250}}]}', [1], [1, 3]],
    ['join=team&filter=team.name||$eq||Web', [1, 2], [1, 2, 4]],
    ['join=team&filter=team.name||$eq||Secret', [], [3]],
    ['join=skills&filter=skills.name||$eq||Secret', [], [1, 2, 3]],
  ])('filters on what the caller sees: %s', async (query, forAna, forAuditor) => {
    expect(await found(ana, query)).toEqual(forAna);
    expect(await found(auditor, query)).toEqual(forAuditor);
  });

  it.each(['salary', 'phone'])('does not sort by a %s that is withheld', async (field) => {
    for (const more of ['', '&join=skills&limit=9']) {
      expect(await found(manager, `sort=${field},ASC${more}`)).toEqual([1, 2, 3]);
      expect(await found(manager, `sort=${field},DESC${more}`)).toEqual([1, 2, 3]);
      expect(await found(auditor, `sort=${field},ASC${more}`)).toEqual([3, 1, 4, 2]);
    }
  });

  it('joins the permitted rows and fields', async () => {
    const url = '/members?join=team&join=skills||name&sort=id,ASC';
    const related = { team: { id: 1, name: 'Web' }, skills: [{ id: 1, name: 'SQL' }] };
    expect(await get(ana, url)).toEqual([
      { ...ANA, ...related },
      { ...BEN, ...related },
      { ...CY, skills: [] },
    ]);
    expect((await get(auditor, url))[2]).toMatchObject({
      team: { name: 'Secret', listed: false },
      skills: [{ name: 'Secret' }],
    });
  });

  it('joins a relation whose key is hidden', async () => {
    expect(await get(intern, '/members/2')).toEqual({ id: 2, name: 'Ben' });
    const team = { id: 1, name: 'Web', listed: true };
    expect(await get(intern, '/members/2?join=team')).toEqual({ id: 2, name: 'Ben', team });
  });

  it('joins eagerly, and two deep', async () => {
    const url = '/teams/1?join=members.skills&sort=members.id,ASC';
    const skills = [{ id: 1, name: 'SQL', listed: true }];
    expect((await get(ana, url)).members).toEqual([
      { ...ANA, skills },
      { ...BEN, skills },
    ]);
    expect(idsOf((await get(auditor, url)).members)).toEqual([1, 2, 4]);
  });
});

describe('writing', () => {
  afterEach(() => company.reset());
  const eve = { ...NEW_MEMBER, id: 5, team: null, skills: [] };
  const shownEve = { id: 5, office: 'oslo', name: 'Eve', phone: '4 digits' };

  it('creates one', async () => {
    await as(ana).post('/members').send(NEW_MEMBER).expect(403);
    await as(manager)
      .post('/members')
      .send({ ...NEW_MEMBER, team: { id: 2 } })
      .expect(403);
    await as(manager)
      .post('/members')
      .send({ ...NEW_MEMBER, office: 'rome' })
      .expect(403);
    await as(manager)
      .post('/members')
      .send({ ...NEW_MEMBER, id: 4 })
      .expect(403);
    expect(await company.stored()).toEqual(MEMBERS);

    const { body } = await as(manager)
      .post('/members')
      .send({ ...NEW_MEMBER, team: { id: 1 } })
      .expect(201);
    expect(body).toEqual({ ...shownEve, id: body.id });
    expect(await company.stored()).toEqual([...MEMBERS, { ...eve, id: body.id, team: 1 }]);
  });

  it('creates many, or none', async () => {
    const create = (office: string) =>
      as(manager)
        .post('/members/bulk')
        .send({ bulk: [NEW_MEMBER, { ...NEW_MEMBER, office }] });
    await create('rome').expect(403);
    expect(await company.stored()).toEqual(MEMBERS);

    const { body } = await create('oslo').expect(201);
    const ids = idsOf(body);
    expect(ids).toHaveLength(2);
    expect(body).toEqual(ids.map((id) => ({ ...shownEve, id })));
    expect(await company.stored()).toEqual([...MEMBERS, ...ids.map((id) => ({ ...eve, id }))]);
  });

  describe.each(['patch', 'put'] as const)('%s', (verb) => {
    const send = (user: object, url: string, body: object) => as(user)[verb](url).send(body);

    it('changes only permitted rows and fields', async () => {
      await send(ana, '/members/2', { name: 'New' }).expect(403);
      await send(manager, '/members/4', NEW_MEMBER).expect(404);
      await send(manager, '/members/2', { office: 'rome' }).expect(403);
      const { body } = await send(ana, '/members/1', { name: 'New', salary: 999 }).expect(403);
      expect(body.fields).toEqual(['salary']);
      expect(await company.stored()).toEqual(MEMBERS);

      await send(ana, '/members/1', { name: 'New' }).expect(200, { ...ANA, name: 'New' });
      await send(manager, '/members/2', { salary: 999, phone: '55555' }).expect(200, BEN);
      expect(await company.stored()).toEqual(
        membersWith({ 1: { name: 'New' }, 2: { salary: 999, phone: '55555' } }),
      );
    });

    it.each([
      '/members/2',
      '/members/3',
      '/members/2?join=skills',
      '/members/3?join=team&join=skills',
    ])('keeps what was withheld: %s', async (url) => {
      await send(manager, url, { name: 'New' }).expect(200);
      const loaded = await get(manager, url);
      expect(await company.stored()).toEqual(membersWith({ [loaded.id]: { name: 'New' } }));

      await send(manager, url, { ...loaded, name: 'Newer' }).expect(200);
      expect(await company.stored()).toEqual(membersWith({ [loaded.id]: { name: 'Newer' } }));
    });

    it('does not store an initial value over a hidden one', async () => {
      await as(auditor).post('/badges').send({ name: 'Gate', revoked: true }).expect(201);
      await send(manager, '/badges/1', { name: 'New' }).expect(403);
      expect(await get(auditor, '/badges/1')).toEqual({ id: 1, name: 'Gate', revoked: true });
      await send(manager, '/badges/1', { name: 'Door', revoked: true }).expect(200);
      expect(await get(auditor, '/badges/1')).toEqual({ id: 1, name: 'Door', revoked: true });
    });

    it('keeps the children that an eager join left out', async () => {
      await send(ana, '/teams/1', { name: 'New' }).expect(403);
      const { body } = await send(manager, '/teams/1', { name: 'New' }).expect(200);
      expect(body.name).toBe('New');
      expect(idsOf(body.members).sort()).toEqual([1, 2]);
      expect(await company.stored()).toEqual(MEMBERS);
    });
  });

  it('does not take a hidden row for a missing one that PUT may create', async () => {
    await as(manager).put('/teams/2').send({ name: 'Mine', listed: true }).expect(403);
    expect(await get(auditor, '/teams/2')).toMatchObject({ name: 'Secret', listed: false });
    await as(manager).put('/teams/3').send({ name: 'Mine', listed: true }).expect(200);
  });

  it('deletes', async () => {
    await as(ana).delete('/members/1').expect(403);
    await as(manager).delete('/members/4').expect(404);
    expect(await company.stored()).toEqual(MEMBERS);

    await as(manager).delete('/members/2').expect(200);
    expect(await company.stored()).toEqual(MEMBERS.filter(({ id }) => id !== 2));
  });
});
