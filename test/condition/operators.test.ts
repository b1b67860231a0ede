import { describe, expect, it } from '@jest/globals';
import { actor, field, is, outer, Rbac, Scope, type Condition } from 'nestjs-grant';
import { boot, captureWarnings, outcomeOf, problemsOf, readable } from '../support/rules.js';

captureWarnings();

/** What a condition comes to as an allow, and under a deny: unknown gives `[false, false]`. */
async function verdicts(scope: Condition, who: object, values = {}) {
  const { grant, doc } = await boot({ doc: [Scope('it', scope)] });
  const holding = [['doc:*:read:it'], ['doc:*:read:', '!doc:*:read:it']];
  const accesses = holding.map((permissions) => grant.for({ ...who, permissions }));
  return (await Promise.all(accesses)).map((access) =>
    outcomeOf(() => access.can('read', doc(values))),
  );
}
const [HOLDS, FAILS, UNKNOWN] = [
  [true, false],
  [false, true],
  [false, false],
];

describe('is() with a list or a search', () => {
  it.each<[object, unknown, boolean[]]>([
    [{ has: 'a' }, ['b', 'a'], HOLDS],
    [{ has: 5 }, new Set(['5']), HOLDS],
    [{ has: 'a' }, ['ab'], FAILS],
    [{ has: 'a' }, 'a', UNKNOWN],
    [{ has: 'a' }, ['b', null], UNKNOWN],
    [{ has: actor('missing') }, [], UNKNOWN],
    [{ hasSome: ['a', 'b'] }, ['b'], HOLDS],
    [{ hasSome: [] }, ['b'], FAILS],
    [{ hasSome: actor('missing') }, ['b'], UNKNOWN],
    [{ endsWith: '@example.org' }, 'ana@example.org', HOLDS],
    [{ endsWith: '@example.org' }, 'ana@example.org.test', FAILS],
    [{ contains: '%' }, 'ana', FAILS],
    [{ contains: 'a' }, ['a'], UNKNOWN],
  ])('%j of %p', async (test, value, expected) => {
    expect(await verdicts(is(actor('value'), test), { value })).toEqual(expected);
  });
});

describe('outer()', () => {
  const scope = { folder: { docs: { some: { ownerId: outer('approverId') } } } };

  it("names the rule's own row at any depth, where field() names the nearest", async () => {
    const folder = { id: 1, deletedAt: null, docs: [{ ownerId: 2, approverId: 3 }] };
    expect(await verdicts(scope, {}, { approverId: 2, folder })).toEqual(HOLDS);
    expect(await verdicts(scope, {}, { approverId: 3, folder })).toEqual(FAILS);
    const nearest = { folder: { docs: { some: { ownerId: field('approverId') } } } };
    expect(await verdicts(nearest, {}, { approverId: 2, folder })).toEqual(FAILS);
  });

  it('is shown in descriptions', async () => {
    const { grant, Doc } = await boot({
      doc: [Rbac({ roles: { a: { actions: 'read', scope } } })],
    });
    expect(grant.describe(Doc).roles[0].condition).toContain('ownerId = outer.approverId');
  });
});

it.each<[Condition, string]>([
  [{ ownerId: outer('approverId') }, 'belongs inside a relation filter'],
  [{ folder: { keeperId: outer('keeperId') } }, 'does not lead to a column of Doc'],
  [{ folder: { status: outer('ownerId') } }, 'cannot be compared'],
  [{ folder: { status: field('status') } }, "write outer('status')"],
  [{ ownerId: { contains: '1' } }, 'contains does not apply to "ownerId"'],
  [{ title: { endsWith: null } }, 'is not a value of "title"'],
  [{ title: { has: 'a' } }, 'To search text, write contains'],
  [is(actor('tags'), { hasSome: 'a' as never }), 'takes a list or a reference'],
])('boot refuses mistake %#', async (scope, message) => {
  expect(await problemsOf({ doc: [readable(scope)] })).toEqual([expect.stringContaining(message)]);
});
