import { afterAll, afterEach, beforeAll, describe, expect, it } from '@jest/globals';
import { ApolloDriver } from '@nestjs/apollo';
import { GraphQLModule, ID, Int, ObjectType } from '@nestjs/graphql';
import {
  FilterableField,
  IDField,
  NestjsQueryGraphQLModule,
  OffsetConnection,
  PagingStrategies,
  Relation,
} from '@ptc-org/nestjs-query-graphql';
import { NestjsQueryTypeOrmModule } from '@ptc-org/nestjs-query-typeorm';
import { Authorize } from 'nestjs-grant';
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
import { Member, Team } from './entities.js';
import { MemberDto, MembersModule } from './recipes/nestjs-query.js';
import { TeamDto } from './related-dtos.js';

@ObjectType('Roster')
@OffsetConnection('members', () => MemberDto, { enableTotalCount: true, enableAggregate: true })
class RosterDto extends TeamDto {}

// An entity may be its own DTO. The library then returns copies that are instances of the entity.
IDField(() => ID)(Member.prototype, 'id');
FilterableField(() => String)(Member.prototype, 'name');
FilterableField(() => String)(Member.prototype, 'phone');
FilterableField(() => Int, { nullable: true })(Member.prototype, 'salary');
Relation('team', () => TeamDto, { nullable: true, enableLookAhead: true })(Member);
ObjectType('Person')(Member);

const disabled = { disabled: true };
const OthersModule = NestjsQueryGraphQLModule.forFeature({
  imports: [NestjsQueryTypeOrmModule.forFeature([Team, Member])],
  resolvers: [
    {
      DTOClass: RosterDto,
      EntityClass: Team,
      pagingStrategy: PagingStrategies.NONE,
      read: { decorators: [Authorize(Team)] },
      // Its update mutations have no decorator.
      create: disabled,
      delete: disabled,
    },
    {
      DTOClass: Member,
      EntityClass: Member,
      pagingStrategy: PagingStrategies.NONE,
      read: { decorators: [Authorize(Member)] },
      update: { decorators: [Authorize(Member, 'update')] },
      create: disabled,
      delete: disabled,
    },
  ],
});

const FIELDS = 'name phone salary';
const BY_ID = '{ field: id, direction: ASC }';
const ANA = { name: 'Ana', phone: '5552', salary: 200 };
const BEN = { name: 'Ben', phone: '5 digits', salary: null };
const CY = { name: 'Cy', phone: '6 digits', salary: null };

let company: Company;
beforeAll(async () => {
  const graphql = GraphQLModule.forRoot({ driver: ApolloDriver, autoSchemaFile: true });
  company = await startCompany({ imports: [graphql, MembersModule, OthersModule] });
});
afterAll(closeAll);

const send = async (user: object | undefined, query: string) =>
  (await company.as(user).post('/graphql').send({ query })).body;

/** The value of the one root field. */
async function ask(user: object, query: string): Promise<any> {
  const { data, errors } = await send(user, query);
  expect(errors).toBeUndefined();
  return Object.values(data)[0];
}

async function refusal(user: object | undefined, query: string) {
  const { errors } = await send(user, query);
  expect(errors).toHaveLength(1);
  const { status, originalError } = errors[0].extensions;
  return status ?? originalError?.statusCode ?? errors[0].message;
}

const nodesOf = ({ edges }: any) => edges.map(({ node }: any) => node);
const members = async (user: object, args: string, fields: string) =>
  nodesOf(await ask(user, `{ members(${args}) { edges { node { ${fields} } } } }`));
const found = async (user: object, args: string) =>
  (await members(user, args, 'id')).map(({ id }: any) => Number(id));

describe('reading', () => {
  it.each([
    '{ members { totalCount } }',
    '{ member(id: 1) { id } }',
    '{ memberAggregate { count { id } } }',
    '{ rosters { id } }',
  ])('guards %s', async (query) => {
    expect(await refusal(undefined, query)).toBe(401);
    expect(await refusal(visitor, query)).toBe(403);
    await ask(ana, query);
  });

  it('lists the permitted rows and fields', async () => {
    expect(await members(ana, `sorting: ${BY_ID}`, FIELDS)).toEqual([ANA, BEN, CY]);
    expect(await members(auditor, `sorting: ${BY_ID}`, FIELDS)).toEqual(
      MEMBERS.map(({ name, phone, salary }) => ({ name, phone, salary })),
    );
  });

  it('gets one row, unless it is hidden', async () => {
    expect(await ask(ana, `{ member(id: 2) { ${FIELDS} } }`)).toEqual(BEN);
    expect(await refusal(ana, '{ member(id: 4) { name } }')).toBe(404);
    expect(await ask(auditor, '{ member(id: 4) { name } }')).toEqual({ name: 'Dee' });
  });

  it('pages and counts the permitted rows', async () => {
    const page = (user: object, after = '') =>
      ask(
        user,
        `{ members(paging: { first: 2 ${after} }, sorting: { field: name, direction: DESC }) {
          totalCount pageInfo { hasNextPage endCursor } edges { node { ${FIELDS} } } } }`,
      );
    const first = await page(ana);
    const second = await page(ana, `after: "${first.pageInfo.endCursor}"`);
    expect([nodesOf(first), nodesOf(second)]).toEqual([[CY, BEN], [ANA]]);
    expect(second).toMatchObject({ totalCount: 3, pageInfo: { hasNextPage: false } });
    expect((await page(auditor)).totalCount).toBe(4);
  });

  it.each([
    ['{ or: [{ name: { eq: "Ben" } }, { office: { eq: "rome" } }] }', [2], [2, 4]],
    ['{ salary: { gt: 150 } }', [1], [1, 2, 4]],
    ['{ salary: { notBetween: { lower: 150, upper: 350 } } }', [], [2, 3]],
    ['{ salary: { is: null } }', [2, 3], []],
    ['{ phone: { like: "5554%" } }', [], [2]],
    ['{ team: { name: { eq: "Web" } } }', [1, 2], [1, 2, 4]],
    ['{ team: { name: { eq: "Secret" } } }', [], [3]],
    ['{ skills: { name: { eq: "Secret" } } }', [], [1, 2, 3]],
  ])('filters and counts on what the caller sees: %s', async (filter, forAna, forAuditor) => {
    for (const [user, ids] of [
      [ana, forAna],
      [auditor, forAuditor],
    ] as const) {
      expect(await found(user, `filter: ${filter}, sorting: ${BY_ID}`)).toEqual(ids);
      expect(await ask(user, `{ members(filter: ${filter}) { totalCount } }`)).toEqual({
        totalCount: ids.length,
      });
    }
  });

  it.each(['salary', 'phone'])('does not sort by a %s that is withheld', async (field) => {
    const sorting = (direction: string) =>
      `sorting: [{ field: ${field}, direction: ${direction} }, ${BY_ID}]`;
    expect(await found(manager, sorting('ASC'))).toEqual([1, 2, 3]);
    expect(await found(manager, sorting('DESC'))).toEqual([1, 2, 3]);
    expect(await found(auditor, sorting('ASC'))).toEqual([3, 1, 4, 2]);
  });

  it('aggregates what the caller sees', async () => {
    const totals = '{ memberAggregate { count { id } sum { salary } max { phone } } }';
    expect(await ask(ana, totals)).toEqual([
      { count: { id: 3 }, sum: { salary: 200 }, max: { phone: '5552' } },
    ]);
    expect(await ask(auditor, totals)).toEqual([
      { count: { id: 4 }, sum: { salary: 1000 }, max: { phone: '55540' } },
    ]);
    const groups = '{ memberAggregate { groupBy { salary } count { id } } }';
    expect(await ask(manager, groups)).toEqual([{ groupBy: { salary: null }, count: { id: 3 } }]);
    expect(await ask(auditor, groups)).toHaveLength(4);
  });

  it('loads relations in batches, each for its own caller', async () => {
    const fields = `team { name } skills(sorting: ${BY_ID}) { name } skillsAggregate { count { id } }`;
    const row = (team: string | null, ...skills: string[]) => ({
      team: team && { name: team },
      skills: skills.map((name) => ({ name })),
      skillsAggregate: [{ count: { id: skills.length } }],
    });
    const [forAna, forAuditor] = await Promise.all(
      [ana, auditor].map((user) => members(user, `sorting: ${BY_ID}`, fields)),
    );
    expect(forAna).toEqual([row('Web', 'SQL'), row('Web', 'SQL'), row(null)]);
    expect(forAuditor).toEqual([
      row('Web', 'SQL', 'Secret'),
      row('Web', 'SQL', 'Secret'),
      row('Secret', 'Secret'),
      row('Web', 'SQL'),
    ]);
  });

  it('loads, counts and aggregates children', async () => {
    const query = `{ rosters(sorting: ${BY_ID}) {
      members(sorting: ${BY_ID}) { totalCount nodes { ${FIELDS} } }
      membersAggregate { sum { salary } } } }`;
    expect(await ask(ana, query)).toEqual([
      {
        members: { totalCount: 2, nodes: [ANA, BEN] },
        membersAggregate: [{ sum: { salary: 200 } }],
      },
      { members: { totalCount: 0, nodes: [] }, membersAggregate: [{ sum: { salary: null } }] },
    ]);
    expect((await ask(auditor, query))[0]).toMatchObject({
      members: { totalCount: 3 },
      membersAggregate: [{ sum: { salary: 900 } }],
    });
  });

  it('loads a relation whose key is hidden only by looking ahead', async () => {
    const fields = '(id: 2) { name team { name } }';
    expect(await ask(intern, `{ member${fields} }`)).toEqual({ name: 'Ben', team: null });
    expect(await ask(intern, `{ person${fields} }`)).toEqual({
      name: 'Ben',
      team: { name: 'Web' },
    });
  });

  it('serves an entity that is its own DTO, and looks ahead', async () => {
    const team = { name: 'Web' };
    expect(await ask(ana, `{ people(sorting: ${BY_ID}) { ${FIELDS} team { name } } }`)).toEqual([
      { ...ANA, team },
      { ...BEN, team },
      { ...CY, team: null },
    ]);
  });
});

describe('writing', () => {
  afterEach(() => company.reset());
  const literal = (value: object) => JSON.stringify(value).replace(/"(\w+)":/g, '$1:');
  const mutation = (name: string, input: object, fields = 'id') =>
    `mutation { ${name}(input: ${literal(input)}) { ${fields} } }`;
  const eve = (id: string) => ({ ...NEW_MEMBER, id: Number(id), team: null, skills: [] });

  it('refuses a mutation that has no decorator', async () => {
    const input = { id: 1, update: { name: 'New' } };
    expect(await refusal(manager, mutation('updateOneRoster', input))).toBe(403);
    expect(await ask(manager, '{ roster(id: 1) { name } }')).toEqual({ name: 'Web' });
    await ask(manager, mutation('updateOneMember', input));
  });

  it('creates one', async () => {
    const create = (more = {}) =>
      mutation('createOneMember', { member: { ...NEW_MEMBER, ...more } });
    expect(await refusal(ana, create())).toBe(403);
    expect(await refusal(manager, create({ office: 'rome' }))).toBe(403);
    expect(await company.stored()).toEqual(MEMBERS);

    const { id } = await ask(manager, create());
    expect(await company.stored()).toEqual([...MEMBERS, eve(id)]);
  });

  it('creates many, or none', async () => {
    const create = (office: string) =>
      mutation('createManyMembers', { members: [NEW_MEMBER, { ...NEW_MEMBER, office }] });
    expect(await refusal(manager, create('rome'))).toBe(403);
    expect(await company.stored()).toEqual(MEMBERS);

    const [first, second] = await ask(manager, create('oslo'));
    expect(await company.stored()).toEqual([...MEMBERS, eve(first.id), eve(second.id)]);
  });

  it.each(['updateOneMember', 'updateOnePerson'])('%s keeps what was withheld', async (name) => {
    const update = (id: number, update: object) => mutation(name, { id, update }, FIELDS);
    expect(await refusal(ana, update(2, { name: 'New' }))).toBe(403);
    expect(await refusal(ana, update(1, { salary: 999 }))).toBe(403);
    expect(await refusal(manager, update(4, { name: 'New' }))).toBe(404);
    expect(await company.stored()).toEqual(MEMBERS);

    const change = { name: 'New' };
    expect(await ask(ana, update(1, change))).toEqual({ ...ANA, ...change });
    expect(await ask(manager, update(2, { ...change, phone: BEN.phone }))).toEqual({
      ...BEN,
      ...change,
    });
    expect(await ask(manager, update(3, change))).toEqual({ ...CY, ...change });
    expect(await company.stored()).toEqual(membersWith({ 1: change, 2: change, 3: change }));
  });

  it('updates many', async () => {
    const update = (filter: object, update: object) =>
      mutation('updateManyMembers', { filter, update }, 'updatedCount');
    const all = { id: { gt: 0 } };
    expect(await refusal(auditor, update(all, { name: 'New' }))).toBe(403);
    expect(await refusal(manager, update({ salary: { gt: 150 } }, { name: 'New' }))).toBe(403);
    expect(await company.stored()).toEqual(MEMBERS);

    expect(await ask(ana, update(all, { name: 'New' }))).toEqual({ updatedCount: 1 });
    expect(await ask(manager, update(all, { salary: 5 }))).toEqual({ updatedCount: 3 });
    expect(await company.stored()).toEqual(
      membersWith({ 1: { name: 'New', salary: 5 }, 2: { salary: 5 }, 3: { salary: 5 } }),
    );
  });

  it('sets relations, and keeps the links that were withheld', async () => {
    const setTeam = (relationId: number) => mutation('setTeamOnMember', { id: 2, relationId });
    const setSkills = mutation('setSkillsOnMember', { id: 2, relationIds: [3] });
    expect(await refusal(ana, setTeam(3))).toBe(403);
    expect(await refusal(ana, setSkills)).toBe(403);
    expect(await refusal(manager, setTeam(2))).toMatch('Unable to find team');
    expect(await company.stored()).toEqual(MEMBERS);

    await ask(manager, setTeam(3));
    await ask(manager, setSkills);
    expect(await company.stored()).toEqual(membersWith({ 2: { team: 3, skills: [2, 3] } }));
  });

  it('deletes one and many', async () => {
    const one = (id: number) => mutation('deleteOneMember', { id }, FIELDS);
    const many = (filter: object) => mutation('deleteManyMembers', { filter }, 'deletedCount');
    expect(await refusal(ana, one(1))).toBe(403);
    expect(await refusal(manager, one(4))).toBe(404);
    expect(await refusal(ana, many({ id: { gt: 0 } }))).toBe(403);
    expect(await refusal(manager, many({ phone: { like: '5554%' } }))).toBe(403);
    expect(await company.stored()).toEqual(MEMBERS);

    expect(await ask(manager, one(2))).toEqual(BEN);
    expect(await ask(manager, many({ id: { gt: 0 } }))).toEqual({ deletedCount: 2 });
    expect(await company.stored()).toEqual([MEMBERS[3]]);
  });
});
