import { expect, it } from '@jest/globals';
import { actor, Rbac, Resource, type DecisionEvent } from 'nestjs-grant';
import { boot } from '../support/rules.js';

async function bootWithEvents() {
  const events: DecisionEvent[] = [];
  const rules = await boot({
    doc: [
      Resource({ actions: { preview: 'read', reindex: 'generic' } }),
      Rbac({
        roles: { authenticated: { actions: ['read', 'update'], scope: { ownerId: actor('id') } } },
      }),
    ],
    onDecision: (event) => void events.push(event),
  });
  return { ...rules, events, access: await rules.grant.for({ id: 1 }, { tenant: 'acme' }) };
}

it.each([
  ['read', 'read'],
  ['preview', 'read'],
  ['update', 'write'],
  ['delete', 'write'],
  ['reindex', 'write'],
])('a refused authorize(%j) gives onDecision one %s event', async (action, kind) => {
  const { access, events, doc } = await bootWithEvents();
  const error = await access.authorize(action, doc({ ownerId: 2 })).catch((thrown) => thrown);
  expect(error).toMatchObject({ code: 'GRANT_FORBIDDEN' });
  expect(events).toEqual([
    {
      kind,
      decision: 'deny',
      allowed: false,
      enforced: true,
      actor: { id: 1 },
      tenant: 'acme',
      resource: 'doc',
      action,
      reason: error.message,
    },
  ]);
});

it('a refused authorize on an entity class gives an event too', async () => {
  const { access, events, Doc } = await bootWithEvents();
  await expect(access.authorize('create', Doc)).rejects.toThrow('You may not create doc.');
  expect(events).toMatchObject([{ kind: 'write', action: 'create' }]);
});

it('a permitted authorize, and check and can, give no event', async () => {
  const { access, events, doc } = await bootWithEvents();
  await access.authorize('update', doc({ ownerId: 1 }));
  expect(await access.check('update', doc({ ownerId: 2 }))).toBe(false);
  expect(access.can('update', doc({ ownerId: 2 }))).toBe(false);
  expect(events).toEqual([]);
});
