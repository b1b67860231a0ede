import { describe, expect, it } from '@jest/globals';
import { actor, arg, context, field, is, now, sql, tenant, type Condition } from 'nestjs-grant';
import { boot, outcomeOf, readable, type Values } from '../support/rules.js';

const UNDECIDABLE = 'GRANT_UNDECIDABLE';
const ANA = { id: 1, confirmed: true, nothing: null, org: { unitIds: [1, 2] }, none: [] };
const REQUEST = { tenant: 7, context: { limit: 10 }, args: { centerId: 2 } };

async function judge(scope: Condition, rows: Values[], who: object | null = ANA) {
  const { grant, doc } = await boot({ doc: [readable(scope)] });
  const access = await grant.for(who, REQUEST);
  return rows.map((row) => outcomeOf(() => access.can('read', doc(row))));
}

const owners = (...ids: unknown[]) => ids.map((ownerId) => ({ ownerId }));
const folder = (values: Values) => ({ folder: { id: 1, deletedAt: null, ...values } });
const members = (...ids: unknown[]) => ({ members: ids.map((userId) => ({ userId })) });

describe('an operator', () => {
  it.each<[unknown, boolean[]]>([
    [2, [false, true, false, false]],
    [{ eq: 2 }, [false, true, false, false]],
    [{ ne: 2 }, [true, false, true, true]],
    [{ in: [1, 3] }, [true, false, true, false]],
    [{ notIn: [1, 3] }, [false, true, false, true]],
    [{ in: [] }, [false, false, false, false]],
    [{ notIn: [] }, [true, true, true, true]],
    [{ lt: 2 }, [true, false, false, false]],
    [{ lte: 2 }, [true, true, false, false]],
    [{ gt: 2 }, [false, false, true, false]],
    [{ gte: 2 }, [false, true, true, false]],
    [{ gt: 1, lt: 3 }, [false, true, false, false]],
    [null, [false, false, false, true]],
    [{ ne: null }, [true, true, true, false]],
  ])('%j tells 1, 2, 3 and NULL apart, and NOT reverses it', async (test, expected) => {
    const rows = owners(1, 2, 3, null);
    expect(await judge({ ownerId: test }, rows)).toEqual(expected);
    expect(await judge({ NOT: { ownerId: test } }, rows)).toEqual(expected.map((held) => !held));
  });

  it('compares text exactly, and takes no character of a prefix for a wildcard', async () => {
    const rows = ['a%b', 'A%b', 'axb', 'a%b '].map((title) => ({ title }));
    expect(await judge({ title: 'a%b' }, rows)).toEqual([true, false, false, false]);
    expect(await judge({ title: { startsWith: 'a%' } }, rows)).toEqual([true, false, false, true]);
  });

  it('is joined by keys, AND and OR', async () => {
    const rows = [
      { ownerId: 1, status: 'draft' },
      { ownerId: 1, status: 'live' },
      { ownerId: 2, status: 'live' },
    ];
    const parts = [{ ownerId: 1 }, { status: 'draft' }];
    expect(await judge({ ownerId: 1, status: 'draft' }, rows)).toEqual([true, false, false]);
    expect(await judge({ AND: parts }, rows)).toEqual([true, false, false]);
    expect(await judge({ OR: parts }, rows)).toEqual([true, true, false]);
    expect(await judge({ OR: [] }, rows)).toEqual([false, false, false]);
  });
});

describe('a reference', () => {
  it.each<[string, unknown, number, number]>([
    ['actor', actor('id'), 1, 2],
    ['nested actor', { in: actor('org.unitIds') }, 2, 3],
    ['listed actor', { in: [5, actor('id')] }, 1, 2],
    ['tenant', tenant(), 7, 8],
    ['context', { lt: context('limit') }, 9, 10],
    ['argument', arg('centerId'), 2, 1],
  ])('reads the %s value', async (_name, test, inside, outside) => {
    expect(await judge({ ownerId: test }, owners(inside, outside))).toEqual([true, false]);
  });

  it.each<[string, unknown]>([
    ['is missing', actor('orgId')],
    ['is null', actor('nothing')],
    ['has a broken path', actor('nothing.id')],
    ['cannot be cast', actor('confirmed')],
    ['is no list', { in: actor('id') }],
    ['is missing under ne', { ne: actor('orgId') }],
    ['is missing under notIn', { notIn: actor('orgIds') }],
  ])('that %s allows no row under any number of NOTs', async (_name, test) => {
    const plain = { ownerId: test };
    for (const scope of [plain, { NOT: plain }, { NOT: { NOT: plain } }]) {
      expect(await judge(scope, owners(1, null))).toEqual([false, false]);
      expect(await judge({ OR: [scope, { ownerId: 1 }] }, owners(1, 2))).toEqual([true, false]);
    }
  });

  it('to an empty list matches no row', async () => {
    expect(await judge({ ownerId: { in: actor('none') } }, owners(1))).toEqual([false]);
    expect(await judge({ ownerId: { notIn: actor('none') } }, owners(1))).toEqual([true]);
  });

  it('to a list with a bad item allows by the good ones, and never by exclusion', async () => {
    const who = { ids: [1, 'x'] };
    const rows = owners(1, 2);
    expect(await judge({ ownerId: { in: actor('ids') } }, rows, who)).toEqual([true, false]);
    expect(await judge({ ownerId: { notIn: actor('ids') } }, rows, who)).toEqual([false, false]);
  });

  it('does not let an anonymous caller own the rows that have no owner', async () => {
    const scope = { members: { some: { userId: actor('id') } } };
    expect(await judge({ ownerId: actor('id') }, owners(null), null)).toEqual([false]);
    expect(await judge(scope, [members(null)], null)).toEqual([false]);
    expect(await judge(scope, [members(null, 1)])).toEqual([true]);
  });

  it('never reads an object in an attribute as an operator', async () => {
    const scope = { ownerId: actor('id') };
    expect(await judge(scope, owners(1), { id: { ne: 0 } })).toEqual([false]);
    expect(await judge(scope, owners(1), { id: '1' })).toEqual([true]);
  });

  it('to a field compares two columns, and NULL equals nothing', async () => {
    const rows = [
      { ownerId: 1, approverId: 1 },
      { ownerId: 1, approverId: 2 },
      { ownerId: null, approverId: null },
    ];
    expect(await judge({ approverId: field('ownerId') }, rows)).toEqual([true, false, false]);
    expect(await judge({ approverId: { ne: field('ownerId') } }, rows)).toEqual([
      false,
      true,
      true,
    ]);
  });
});

describe('is()', () => {
  it.each<[string, Condition, boolean | undefined]>([
    ['a true flag', is(actor('confirmed'), true), true],
    ['a flag against false', is(actor('confirmed'), false), false],
    ['a missing flag', is(actor('banned'), true), undefined],
    ['null on the left', is(actor('nothing'), 1), false],
    ['a test for null', is(actor('nothing'), null), true],
    ['null on the right', is(actor('id'), actor('nothing')), undefined],
    ['digits against a number', is(actor('id'), '01'), true],
    ['a list', is(arg('centerId'), { in: actor('org.unitIds') }), true],
    ['an empty list', is(arg('centerId'), { in: actor('none') }), false],
    ['the time', is(now(), { gt: new Date('2001-01-01') }), true],
    ['an object', is(actor('org'), 1), undefined],
  ])('decides %s without a row', async (_name, test, truth) => {
    expect(await judge(test, [{}])).toEqual([truth === true]);
    expect(await judge({ NOT: test }, [{}])).toEqual([truth === false]);
  });

  it('does not match an id that has lost digits as a number', async () => {
    const test = is(actor('id'), '9007199254740992');
    expect(await judge(test, [{}], { id: Number('9007199254740993') })).toEqual([false]);
    expect(await judge(test, [{}], { id: 9007199254740992n })).toEqual([true]);
  });
});

describe('a relation', () => {
  it('to one row must exist, be live and match', async () => {
    const rows = [
      folder({ status: 'open' }),
      folder({ status: 'shut' }),
      folder({ status: 'open', deletedAt: new Date() }),
      { folderId: null },
    ];
    expect(await judge({ folder: { status: 'open' } }, rows)).toEqual([true, false, false, false]);
    expect(await judge({ folder: { status: { ne: 'open' } } }, rows)).toEqual([
      false,
      true,
      false,
      false,
    ]);
  });

  it('need not be loaded to test its key', async () => {
    const rows = [{ folderId: 1 }, { folderId: 2 }, folder({ id: 1 })];
    expect(await judge({ folder: { id: 1 } }, rows)).toEqual([true, false, true]);
    expect(await judge({ folderId: 1 }, rows)).toEqual([true, false, true]);
  });

  it('lends its key the name of its column, even with no property for it', async () => {
    const rows = [folder({ org: { id: 3 } }), folder({ org: { id: 4 } })];
    expect(await judge({ folder: { orgId: 3 } }, rows)).toEqual([true, false]);
  });

  it('is followed over several hops, and an embedded reads alike', async () => {
    const orgs = ['acme', 'other'].map((name) => folder({ org: { id: 1, name } }));
    const cities = ['Oslo', 'Rome'].map((city) => ({ address: { city } }));
    expect(await judge({ folder: { org: { name: 'acme' } } }, orgs)).toEqual([true, false]);
    expect(await judge({ address: { city: 'Oslo' } }, cities)).toEqual([true, false]);
  });

  it.each([
    ['some', [false, true, true, false]],
    ['none', [true, false, false, true]],
    ['every', [true, true, false, false]],
  ])('to many rows takes %s', async (quantifier, expected) => {
    const rows = [members(), members(1), members(1, 2), members(null)];
    expect(await judge({ members: { [quantifier]: { userId: actor('id') } } }, rows)).toEqual(
      expected,
    );
  });

  it('can be compared with a column of the row outside it', async () => {
    const rows = [1, 2].map((ownerId) => ({ ownerId, ...members(1) }));
    expect(await judge({ members: { some: { userId: field('ownerId') } } }, rows)).toEqual([
      true,
      false,
    ]);
  });
});

describe('what memory cannot decide', () => {
  it.each<[string, Condition, Values]>([
    ['a column that is not loaded', { status: { ne: 'archived' } }, {}],
    ['a to-one relation that is not loaded', { folder: { status: 'open' } }, { folderId: 1 }],
    ['a to-many relation that is not loaded', { members: { none: { userId: 1 } } }, {}],
    ['raw SQL', sql`length(${field('title')}) <= ${context('limit')}`, { title: 'a' }],
  ])('is never guessed: %s', async (_name, scope, row) => {
    expect(await judge(scope, [row])).toEqual([UNDECIDABLE]);
    expect(await judge({ OR: [scope, { id: 1 }] }, [row])).toEqual([true]);
    expect(await judge({ AND: [scope, { id: 2 }] }, [row])).toEqual([false]);
  });

  it('is named in the error, with the fix', async () => {
    const { grant, doc } = await boot({ doc: [readable({ status: 'live' })] });
    const access = await grant.for(ANA);
    expect(() => access.can('read', doc())).toThrow(/"status" is not loaded.*access\.check/);
    await expect(access.check('read', doc())).rejects.toThrow(/no database/);
  });
});

describe('nesting', () => {
  const nested = (depth: number): Condition => (depth ? { NOT: nested(depth - 1) } : true);

  it('may be 64 deep and no deeper', async () => {
    expect(await judge(nested(64), [{}])).toEqual([true]);
    await expect(judge(nested(65), [{}])).rejects.toMatchObject({ code: 'GRANT_LIMIT' });
  });

  it('refuses a condition that contains itself', async () => {
    const loop: Values = {};
    loop.OR = [loop, loop];
    await expect(judge(loop, [{}])).rejects.toMatchObject({ code: 'GRANT_LIMIT' });
  });

  it('does not search without end when two deep conditions are compared', async () => {
    const zigzag = (depth: number, end: number): Condition =>
      depth === 0
        ? { approverId: end }
        : { [depth % 2 ? 'AND' : 'OR']: [zigzag(depth - 1, end), { ownerId: { lt: depth } }] };
    const scope = { OR: [zigzag(59, 1), zigzag(59, 2)] };
    const rows = [0, 99].map((ownerId) => ({ ownerId, approverId: 1 }));
    expect(await judge(scope, rows)).toEqual([true, false]);
  });
});
