import { expect, it } from '@jest/globals';
import { actor, is, Scope, type Condition } from 'nestjs-grant';
import { boot, captureWarnings } from '../support/rules.js';

captureWarnings();

/** The owners, of 1 to 3, whose rows the condition allows, and those that it spares as a deny. */
async function owners(scope: Condition, who: object) {
  const { grant, doc } = await boot({ doc: [Scope('it', scope)] });
  const of = async (permissions: string[]) => {
    const access = await grant.for({ ...who, permissions });
    return [1, 2, 3].filter((ownerId) => access.can('read', doc({ ownerId }))).join('');
  };
  return [await of(['doc:*:read:it']), await of(['doc:*:read:', '!doc:*:read:it'])];
}

it.each<[string, unknown, string, string]>([
  ['seats.teamId', [{ teamId: 1 }, { teamId: '3' }], '13', '2'],
  ['seats.teamId', new Set([{ teamId: 2 }]), '2', '13'],
  ['seats.teamId', [], '', '123'],
  ['seats.teamId', undefined, '', ''],
  ['seats.teamId', [{ teamId: 1 }, {}], '1', ''],
  ['seats.teamId', [{ teamId: 1 }, null], '1', ''],
  ['seats.team.id', [{ team: { id: 1 } }, { team: Promise.resolve({ id: 2 }) }], '1', ''],
  ['seats.teams.id', [{ teams: [{ id: 1 }, { id: 2 }] }, { teams: [] }], '12', '3'],
  ['seats.teamIds', [{ teamIds: [1] }, { teamIds: new Set([3]) }], '13', '2'],
  ['seats.values', [{ values: 2 }], '2', '13'],
  ['seats.1.teamIds', [{ teamIds: [1] }, { teamIds: [2] }], '2', '13'],
  ['seats.1.teamIds', [], '', ''],
])('actor(%p) of %p allows "%s" and spares "%s"', async (path, seats, allowed, spared) => {
  expect(await owners({ ownerId: { in: actor(path) } }, { seats })).toEqual([allowed, spared]);
});

it('gives a list, which is no single value', async () => {
  const seats = [{ teamId: 1 }];
  expect(await owners({ ownerId: actor('seats.teamId') }, { seats })).toEqual(['', '']);
  expect(await owners(is(actor('seats.teamId'), { has: 1 }), { seats })).toEqual(['123', '']);
});

it("leaves a list's own properties as they are", async () => {
  const seats = [{ length: 3 }, { length: 3 }];
  expect(await owners({ ownerId: actor('seats.length') }, { seats })).toEqual(['2', '13']);
});
