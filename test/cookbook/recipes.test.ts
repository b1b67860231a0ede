import { afterEach, describe, expect, it } from '@jest/globals';
import type { ExecutionContext } from '@nestjs/common';
import type { GrantModuleOptions } from 'nestjs-grant';
import { startDataApp, type DataApp } from '../support/app.js';
import { options as apiTokens, Task } from './recipes/api-tokens.js';
import { Expense } from './recipes/approval-limits.js';
import { Note } from './recipes/ownership.js';
import { options as hierarchy, Page } from './recipes/role-hierarchy.js';
import { Doc, DocShare, options as sharing } from './recipes/sharing.js';
import { Invoice, Membership, options as storedRoles, Role } from './recipes/stored-roles.js';
import { Employee, options as subtree, Unit } from './recipes/subtree.js';
import { Country, options as tenants, Project } from './recipes/tenants.js';
import { Offer, options as timeWindows } from './recipes/time-windows.js';
import { Report } from './recipes/workflow.js';

type Entity = new () => object;

let app: DataApp;
let options: GrantModuleOptions;
afterEach(() => app.close());

/** Rows get the ids 1, 2, 3 in the order given. */
async function start(tables: [Entity, object[]][], recipe: GrantModuleOptions = {}) {
  options = recipe;
  app = await startDataApp(
    tables.map(([entity]) => entity),
    recipe,
  );
  for (const [entity, rows] of tables) {
    for (const row of rows) await app.system(() => app.repo(entity).save(row));
  }
}

/** Runs `work` with the tenant and context that the recipe would give this user's request. */
function as<T>(user: object | null, work: () => T, action?: [Entity, string]) {
  const request = [{ user }, {} as ExecutionContext] as const;
  const [tenant, context] = [options.tenant?.(...request), options.context?.(...request)];
  return app.grant.runAs(user, work, { tenant, context, action });
}

async function idsFor(user: object | null, entity: new () => { id: number }) {
  const rows = await as(user, () => app.repo(entity).find({ order: { id: 'ASC' } }));
  return rows.map(({ id }) => id);
}

async function refuses(work: () => Promise<unknown>) {
  const before = await app.dump();
  await expect(work()).rejects.toMatchObject({ code: 'GRANT_FORBIDDEN' });
  expect(await app.dump()).toEqual(before);
}

const changed = (work: Promise<unknown>) => expect(work).resolves.toMatchObject({ affected: 1 });

const [ana, ben] = [{ id: 1 }, { id: 2 }];

describe('the cookbook', () => {
  it('keeps notes with their owners', async () => {
    await start([
      [
        Note,
        [
          { ownerId: 1, text: 'a' },
          { ownerId: 2, text: 'b' },
        ],
      ],
    ]);
    const notes = app.repo(Note);
    await as(ana, () => notes.save({ ownerId: 1, text: 'c' }));
    await changed(as(ana, () => notes.update(1, { text: 'edited' })));
    expect(await idsFor(ana, Note)).toEqual([1, 3]);
    expect(await idsFor(null, Note)).toEqual([]);

    await refuses(() => as(ana, () => notes.save({ ownerId: 2, text: 'forged' })));
    await refuses(() => as(ana, () => notes.save({ id: 2, text: 'edited' })));
    await refuses(() => as(ana, () => notes.update(1, { ownerId: 2 })));
  });

  it('keeps even an admin inside the tenant', async () => {
    await start(
      [
        [Project, [{ tenantId: 'a' }, { tenantId: 'b' }]],
        [Country, [{ code: 'NO' }]],
      ],
      tenants,
    );
    const admin = { roles: ['admin'], tenantId: 'a' };
    await as(admin, () => app.repo(Project).save({ tenantId: 'a' }));
    expect(await idsFor(admin, Project)).toEqual([1, 3]);
    expect(await idsFor({ roles: ['member'], tenantId: 'b' }, Project)).toEqual([2]);
    expect(await idsFor({ roles: ['admin'] }, Project)).toEqual([]);
    expect(await as(null, () => app.repo(Country).count())).toBe(1);

    await refuses(() => as(admin, () => app.repo(Project).save({ tenantId: 'b' })));
    await refuses(() => as(admin, () => app.repo(Project).update(1, { tenantId: 'b' })));
  });

  it('moves a report through its statuses one step at a time', async () => {
    await start([[Report, [{ authorId: 1, text: 'a' }]]]);
    const [author, reviewer] = [
      { id: 1, roles: ['author'] },
      { id: 2, roles: ['reviewer'] },
    ];
    const act = (user: object, action: string, changes: Partial<Report>) =>
      as(user, () => app.repo(Report).update(1, changes), [Report, action]);

    await changed(act(author, 'update', { text: 'b' }));
    await refuses(() => act(author, 'update', { status: 'sent' }));
    await refuses(() => act(author, 'submit', { status: 'final' }));
    await refuses(() => act(reviewer, 'review', { status: 'final' }));
    await changed(act(author, 'submit', { status: 'sent' }));
    await refuses(() => act(author, 'update', { text: 'c' }));
    await refuses(() => act(reviewer, 'review', { status: 'final', text: 'c' }));
    await changed(act(reviewer, 'review', { status: 'final' }));
    await refuses(() => act(reviewer, 'review', { status: 'draft' }));
  });

  it('lets a manager approve the expenses of others, up to a limit', async () => {
    await start([
      [
        Expense,
        [
          { submitterId: 2, amount: '500.00' },
          { submitterId: 2, amount: '500.01' },
          { submitterId: 1, amount: '1.00' },
        ],
      ],
    ]);
    const manager = { id: 1, roles: ['manager'], approvalLimit: 500 };
    const approve = (user: object, id: number, more = {}) =>
      as(user, () => app.repo(Expense).update(id, { approved: true, ...more }), [
        Expense,
        'approve',
      ]);

    await refuses(() => approve(manager, 2));
    await refuses(() => approve(manager, 3));
    await refuses(() => approve(manager, 1, { amount: '2.00' }));
    await refuses(() => approve({ ...manager, approvalLimit: undefined }, 1));
    await changed(approve(manager, 1));
  });

  it('gives a manager the employees of a unit and of all below it', async () => {
    const units = ['/1/', '/1/2/', '/1/2/3/', '/1/4/'].map((path) => ({ path }));
    await start(
      [
        [Unit, units],
        [Employee, [1, 2, 3, 4].map((unitId) => ({ unitId }))],
      ],
      subtree,
    );
    const manager = { roles: ['manager'], unitId: 2 };
    expect(await idsFor(manager, Employee)).toEqual([2, 3]);
    expect(await idsFor({ roles: ['manager'] }, Employee)).toEqual([]);

    await refuses(() => as(manager, () => app.repo(Employee).update(3, { unitId: 4 })));
    await changed(as(manager, () => app.repo(Employee).update(3, { unitId: 2 })));
  });

  it('lets an owner share a document and take it back', async () => {
    await start(
      [
        [
          Doc,
          [
            { ownerId: 1, text: 'a' },
            { ownerId: 1, text: 'b' },
          ],
        ],
        [DocShare, []],
      ],
      sharing,
    );
    const [docs, shares] = [app.repo(Doc), app.repo(DocShare)];
    const share = (user: object, action: string) =>
      as(user, () => shares.insert({ docId: 1, userId: 2, action }));

    await share(ana, 'read');
    expect(await idsFor(ben, Doc)).toEqual([1]);
    await refuses(() => as(ben, () => docs.update(1, { text: 'edited' })));
    await refuses(() => share(ben, 'update'));
    await share(ana, 'update');
    await changed(as(ben, () => docs.update(1, { text: 'edited' })));
    await refuses(() => as(ben, () => docs.update(1, { ownerId: 2 })));

    await as(ana, () => shares.delete({ userId: 2 }));
    expect(await idsFor(ben, Doc)).toEqual([]);
  });

  it('shows an offer while it runs, and freezes it an hour after it starts', async () => {
    const inHours = (hours: number) => new Date(Date.now() + hours * 3_600_000);
    const offers = [
      [-3, -2],
      [-2, 1],
      [-0.5, 1],
      [1, 2],
    ].map(([from, to]) => ({ startsAt: inHours(from), endsAt: inHours(to), text: 'a' }));
    await start([[Offer, offers]], timeWindows);
    expect(await idsFor(null, Offer)).toEqual([2, 3]);

    const edit = (id: number) =>
      as({ roles: ['seller'] }, () => app.repo(Offer).update(id, { text: 'b' }));
    await refuses(() => edit(2));
    await changed(edit(3));
  });

  it('gives a role all that the roles below it have', async () => {
    await start([[Page, [{ text: 'a' }]]], hierarchy);
    const actionsOf = async (role: string) =>
      (await app.grant.for({ roles: [role] })).allowedActions(Page);
    expect(await actionsOf('guest')).toEqual([]);
    expect(await actionsOf('viewer')).toEqual(['read']);
    expect(await actionsOf('editor')).toEqual(['read', 'create', 'update']);
    expect(await idsFor({ roles: ['owner'] }, Page)).toEqual([1]);
    await refuses(() => as({ roles: ['editor'] }, () => app.repo(Page).delete(1)));
    await changed(as({ roles: ['owner'] }, () => app.repo(Page).delete(1)));
  });

  it('keeps a token below both its scopes and its user', async () => {
    await start([[Task, [1, 2].map((ownerId) => ({ ownerId, done: false }))]], apiTokens);
    const admin = { id: 3, roles: ['admin'] };
    const token = (user: object, ...scopes: string[]) => ({ ...user, token: { scopes } });
    const finish = (user: object) => as(user, () => app.repo(Task).update(1, { done: true }));
    expect(await idsFor(token(ana, 'tasks.read'), Task)).toEqual([1]);
    expect(await idsFor(token(admin, 'tasks.read'), Task)).toEqual([1, 2]);
    expect(await idsFor(token(admin, 'unknown'), Task)).toEqual([]);
    await refuses(() => finish(token(admin, 'tasks.read')));
    await changed(finish(token(ana, 'tasks.write')));
    await refuses(() => as(token(admin, 'tasks.write'), () => app.repo(Task).delete(1)));
    await changed(as(ana, () => app.repo(Task).delete(1)));
  });

  it('applies a change to a stored role on the next request', async () => {
    const clerk = { name: 'clerk', permissions: ['invoice:*:read:'] };
    await start(
      [
        [Invoice, [{ paid: true }, { paid: false }]],
        [Role, [clerk]],
        [Membership, [{ userId: 1, role: clerk }]],
      ],
      storedRoles,
    );
    const remove = (id: number) => as(ana, () => app.repo(Invoice).delete(id));
    const permissions = [...clerk.permissions, 'invoice:*:delete:unpaid'];
    const widen = (user: object) => as(user, () => app.repo(Role).save({ ...clerk, permissions }));
    expect(await idsFor(ana, Invoice)).toEqual([1, 2]);
    expect(await idsFor(ben, Invoice)).toEqual([]);

    await refuses(() => remove(2));
    await refuses(() => widen(ana));
    await widen({ id: 3, roles: ['admin'] });
    await refuses(() => remove(1));
    await changed(remove(2));
  });
});
