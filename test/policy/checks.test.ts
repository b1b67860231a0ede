import { describe, expect, it, jest } from '@jest/globals';
import {
  authorizeIf,
  authorizeUnless,
  filterCheck,
  Policies,
  policy,
  Rbac,
  simpleCheck,
  type Check,
  type CheckContext,
  type CheckInput,
  type Condition,
  type PolicyOptions,
} from 'nestjs-grant';
import { boot, captureWarnings, outcomeOf } from '../support/rules.js';

const warnings = captureWarnings();

const checkedBy = (check: CheckInput, options: Partial<PolicyOptions> = {}, step = authorizeIf) =>
  boot({
    doc: [
      Rbac({ roles: { everyone: { actions: ['*'] } } }),
      Policies([policy({ on: '*', ...options }, [step(check)])]),
    ],
  });

describe('a custom check', () => {
  it('is told the request, once for each action', async () => {
    const decide = jest.fn((_context: CheckContext) => true);
    const { grant, doc } = await checkedBy(simpleCheck('any', decide));
    const request = { tenant: 7, context: { ip: 'a' }, args: { n: 1 } };
    const access = await grant.for({ id: 1 }, request);
    expect([access.can('read', doc()), access.can('read', doc())]).toEqual([true, true]);
    expect(decide.mock.calls).toEqual([
      [{ ...request, actor: { id: 1 }, resource: 'doc', action: 'read', actionType: 'read' }],
    ]);
  });

  it('is asked anew for each actor, though their roles are the same', async () => {
    const { grant, Doc } = await checkedBy(simpleCheck('first', ({ actor }) => actor.id === 1));
    expect((await grant.for({ id: 1 })).can('read', Doc)).toBe(true);
    expect((await grant.for({ id: 2 })).can('read', Doc)).toBe(false);
    expect((await grant.for(null)).can('read', Doc)).toBe(false);
  });

  it('may be a class, which is started once and falls from strictCheck to filter', async () => {
    const init = jest.fn();
    class Owns implements Check {
      init = init;
      describe = () => 'owns it';
      strictCheck = ({ actor }: CheckContext) => actor.staff === true || ('unknown' as const);
      filter = ({ actor }: CheckContext) => ({ ownerId: actor.id });
    }
    const { grant, doc, Doc } = await checkedBy({ AND: [Owns, Owns] });
    const owner = await grant.for({ id: 1 });
    expect([1, 2].map((ownerId) => owner.can('read', doc({ ownerId })))).toEqual([true, false]);
    expect((await grant.for({ staff: true })).canAll('read', Doc)).toBe(true);
    expect(init).toHaveBeenCalledTimes(1);
  });

  const boom = () => {
    throw new Error('boom');
  };

  it.each<[string, Check, string]>([
    ['throws', simpleCheck('odd', boom), 'boom'],
    ['gives a truthy string', simpleCheck('odd', () => 'yes' as any), 'type string'],
    ['gives nothing', simpleCheck('odd', () => undefined as any), 'type undefined'],
    ['gives a promise', simpleCheck('odd', (async () => true) as any), 'a promise'],
    ['gives a promise that rejects', simpleCheck('odd', (async () => boom()) as any), 'a promise'],
    ['filters by a promise', filterCheck('odd', (async () => true) as any), 'a promise'],
    [
      'filters by a wrong column',
      filterCheck('odd', () => ({ ownrId: 1 })),
      'Did you mean "ownerId"?',
    ],
    ['filters by undefined', filterCheck('odd', () => ({ ownerId: undefined })), 'is undefined'],
  ])('that %s grants nothing, negated or not, and is logged', async (_name, check, logged) => {
    for (const step of [authorizeIf, authorizeUnless]) {
      const { holding, Doc } = await checkedBy(check, {}, step);
      expect((await holding()).can('read', Doc)).toBe(false);
    }
    expect(warnings).toEqual([expect.stringContaining(logged), expect.stringContaining(logged)]);
  });

  it('is held to the limit on depth', async () => {
    const nested = (depth: number): Condition => (depth ? { NOT: nested(depth - 1) } : true);
    const { grant, Doc } = await checkedBy(
      filterCheck('deep', ({ actor }) => nested(Number(actor.depth))),
    );
    const [shallow, deep] = await Promise.all([64, 66].map((depth) => grant.for({ depth })));
    expect([shallow, deep].map((access) => outcomeOf(() => access.can('read', Doc)))).toEqual([
      true,
      'GRANT_LIMIT',
    ]);
  });

  it.each<[string, Check]>([
    ['directly', simpleCheck('draft', ({ changes }) => changes?.status !== 'live')],
    [
      'from a copy of the context',
      simpleCheck('draft', (context) => ({ ...context }).changes?.status !== 'live'),
    ],
    [
      'in a filter',
      filterCheck('draft', ({ changes }) => ({ status: { eq: changes?.status, ne: 'live' } })),
    ],
  ])('that reads the changes %s waits for the write', async (_name, check) => {
    const { holding, doc, Doc } = await checkedBy(check, { on: 'create' });
    const access = await holding();
    expect(access.can('create', Doc)).toBe(true);
    expect(['draft', 'live'].map((status) => access.can('create', doc({ status })))).toEqual([
      true,
      false,
    ]);
    expect(warnings).toEqual([]);
  });

  it('gets the original row if it requires it', async () => {
    const check: Check = {
      describe: () => 'was a draft',
      requiresOriginalData: true,
      strictCheck: ({ original }) => original?.status === 'draft',
    };
    const { holding, doc } = await checkedBy(check, { on: 'update' });
    const access = await holding();
    expect(['draft', 'live'].map((status) => access.can('update', doc({ status })))).toEqual([
      true,
      false,
    ]);
  });
});

describe('a runtime check', () => {
  const even: Check<{ id: number }> = {
    describe: () => 'even',
    check: async (rows) => rows.filter(({ id }) => id % 2 === 0),
  };

  it('is run by check(), while can() will not guess', async () => {
    const { holding, doc, Doc } = await checkedBy(even, { accessType: 'runtime' });
    const access = await holding();
    expect(await access.check('read', doc({ id: 2 }))).toBe(true);
    expect(await access.check('read', doc({ id: 3 }))).toBe(false);
    expect(outcomeOf(() => access.can('read', doc({ id: 2 })))).toBe('GRANT_UNDECIDABLE');
    expect([access.can('read', Doc), access.canAll('read', Doc)]).toEqual([true, false]);
  });

  it('must pass its filter too, which is all that counts in a policy of another type', async () => {
    const check = { ...even, filter: () => ({ id: { lt: 4 } }) };
    const idsUnder = async (accessType: 'runtime' | 'filter') => {
      const { holding, doc } = await checkedBy(check, { accessType });
      const access = await holding();
      return Promise.all([2, 3, 4].map((id) => access.check('read', doc({ id }))));
    };
    expect(await idsUnder('runtime')).toEqual([true, false, false]);
    expect(await idsUnder('filter')).toEqual([true, true, false]);
  });

  it('that gives no list grants nothing, negated or not', async () => {
    for (const step of [authorizeIf, authorizeUnless]) {
      const { holding, doc } = await checkedBy(
        { ...even, check: () => true },
        { accessType: 'runtime' },
        step,
      );
      expect(await (await holding()).check('read', doc())).toBe(false);
    }
  });

  it('still looks at rows when a policy of another type uses it too', async () => {
    const check: Check<{ id: number }> = { ...even, strictCheck: () => 'unknown' };
    const { holding, doc } = await boot({
      doc: [
        Policies([
          policy({ on: 'read' }, [authorizeIf(check), authorizeIf({ id: { gt: 0 } })]),
          policy({ on: 'read', accessType: 'runtime' }, [authorizeIf(check)]),
        ]),
      ],
    });
    const access = await holding('doc:read');
    expect([
      await access.check('read', doc({ id: 2 })),
      await access.check('read', doc({ id: 3 })),
    ]).toEqual([true, false]);
  });
});
