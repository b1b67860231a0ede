import { describe, expect, it } from '@jest/globals';
import {
  actor,
  authorizeIf,
  FieldPolicy,
  granted,
  permitted,
  Policies,
  policy,
  Rbac,
  Resource,
  Scope,
  type Check,
  type Condition,
} from 'nestjs-grant';
import { analyze } from 'nestjs-grant/analysis';
import { policySuite } from 'nestjs-grant/testing';
import {
  boot,
  capped,
  entities,
  captureWarnings,
  problemsOf,
  readable,
  type Rules,
} from '../support/rules.js';

const warnings = captureWarnings();

const follows = { folder: permitted('read') };
const holdsDoc = (action: string) => ({ docs: { some: permitted(action) } });
const may = (actions: string, scope: Condition | string) =>
  Rbac({ roles: { everyone: { actions, scope } } });
const onRows: Check = { describe: () => 'on rows', check: (rows) => rows };
const onOriginal: Check = {
  describe: () => 'old',
  requiresOriginalData: true,
  strictCheck: () => true,
};

describe('boot', () => {
  it.each<[string, Rules]>([
    ['speaks of a related row', { doc: [readable(permitted('read'))] }],
    ['Folder is not a resource', { doc: [readable(follows)] }],
    [
      'Did you mean "read"?',
      { doc: [readable({ folder: permitted('raed') })], folder: [Resource()] },
    ],
    ['of type create', { doc: [readable({ folder: permitted('create') })], folder: [Resource()] }],
    [
      'takes some, none or every',
      { doc: [Resource()], folder: [readable({ docs: permitted('read') })] },
    ],
    [
      'circle: read on Doc, which needs read on Folder, which needs read on Doc',
      { doc: [readable(follows)], folder: [readable(holdsDoc('read'))] },
    ],
    ['circle', { doc: [Scope('a', follows)], folder: [Scope('b', holdsDoc('read'))] }],
    [
      'circle',
      {
        doc: [readable(follows)],
        folder: [
          may('update', holdsDoc('read')),
          Policies([policy({ on: 'read' }, [authorizeIf(granted('update'))])]),
        ],
      },
    ],
    [
      'the check "on rows" needs loaded rows',
      {
        doc: [readable(follows)],
        folder: [Policies([policy({ on: 'read', accessType: 'runtime' }, [authorizeIf(onRows)])])],
      },
    ],
    [
      'the check "old" needs loaded rows',
      {
        doc: [readable({ folder: permitted('update') })],
        folder: [Policies([policy({ on: 'update' }, [authorizeIf(onOriginal)])])],
      },
    ],
  ])('says "%s"', async (message, rules) => {
    expect(await problemsOf(rules)).toEqual([expect.stringContaining(message)]);
  });

  it('takes spare scopes that ask about different actions', async () => {
    const rules = { doc: [Scope('a', follows)], folder: [Scope('b', holdsDoc('update'))] };
    expect(await problemsOf(rules)).toEqual([]);
  });

  it('takes a way back by another action, or from a field', async () => {
    const { grant, doc, folder } = await boot({
      doc: [
        readable(follows),
        may('update', { ownerId: actor('id') }),
        FieldPolicy('secret', [authorizeIf({ folder: holdsDoc('read') })]),
      ],
      folder: [readable(holdsDoc('update'))],
    });
    const parent = folder();
    const row = doc({ ownerId: 1, folder: parent });
    parent.docs = [row];
    expect((await grant.for({ id: 1 })).fields('read', row).visible).toContain('secret');
    expect((await grant.for({ id: 2 })).can('read', row)).toBe(false);
    expect(warnings).toEqual([]);
  });
});

it('a circle that only a permission closes is unknown', async () => {
  const { holding, doc, folder } = await boot({
    doc: [readable(follows)],
    folder: [Scope('filled', holdsDoc('read')), may('delete', 'filled')],
  });
  const parent = folder();
  parent.docs = [doc({ folder: parent })];
  const can = async (...held: string[]) => (await holding(...held)).can('read', parent.docs[0]);
  expect(await can('folder:*:read:')).toBe(true);
  expect(await can('folder:*:read:filled')).toBe(false);
  expect(await can('folder:*:read:', '!folder:*:read:filled')).toBe(false);
  expect(warnings).toContainEqual(expect.stringContaining('go in a circle'));
});

it('needs no read on a row that permitted() admits, whether that is some rows or all', async () => {
  const classes = entities();
  Reflect.decorate([may('create', { folder: permitted('update') })], classes.Doc);
  Reflect.decorate([Resource()], classes.Folder);
  const create = { action: 'create', changes: { folder: { id: 1 } } };
  const config = { entities: Object.values(classes), permissionResolver: capped };
  const { passed, failed } = await policySuite(classes.Doc, config)
    .actor('all', { permissions: ['folder:update'] })
    .actor('capped', {
      permissions: ['folder:update'],
      ceiling: ['doc:create', 'folder:1:update:'],
    })
    .actor('reader', { permissions: ['folder:read'] })
    .test('creating in a folder')
    .can({ ...create, actor: 'all' })
    .can({ ...create, actor: 'capped' })
    .cannot({ ...create, actor: 'reader' })
    .run();
  expect([passed, failed]).toEqual([1, 0]);
});

describe('analysis', () => {
  const version = (scope: Condition, action = 'read') =>
    boot({
      doc: [Scope('filed', { folder: permitted(action) }), may('read', 'filed')],
      folder: [Rbac({ roles: { keeper: { actions: ['read', 'update'], scope } } })],
    });
  const changesOf = async (...versions: ReturnType<typeof version>[]) => {
    const [old, next] = await Promise.all(versions);
    const all = (await analyze(old.grant)).diff(next.grant);
    return all.filter(
      ({ change, resource, field }) => change !== 'unchanged' && resource === 'doc' && !field,
    );
  };

  it("diff follows a change to the related row's rules, for the roles that they name", async () => {
    const own = { keeperId: actor('id') };
    expect(await changesOf(version(own), version(own))).toEqual([]);
    expect(await changesOf(version(own), version(true))).toContainEqual(
      expect.objectContaining({ role: 'keeper', action: 'read', change: 'widened', certain: true }),
    );
  });

  it('diff allows for permissions on the related row', async () => {
    const changes = await changesOf(version(true), version(true, 'update'));
    expect(changes.map(({ change }) => change)).toContain('widened');
  });

  it('covers does not take the grantee for the holder', async () => {
    const { grant, holding } = await version(true);
    const analysis = await analyze(grant);
    const covers = async (...held: string[]) =>
      analysis.covers(await holding(...held), 'doc:*:read:filed').holds;
    expect(await covers('folder:1:read:')).toBe(false);
    expect(await covers('folder:*:read:')).toBe(true);
  });

  it('a condition by itself knows only that it means the same each time', async () => {
    const { grant, Doc } = await version(true);
    const analysis = await analyze(grant);
    expect(analysis.compare(Doc, { ...follows, ownerId: 1 }, 'filed')).toBe('subset');
    expect(analysis.subset(Doc, { folder: permitted('update') }, 'filed').holds).toBe('maybe');
    expect(
      analysis
        .lint()
        .filter(({ resource, kind }) => resource === 'doc' && kind !== 'unprotected-relation'),
    ).toEqual([]);
  });
});
