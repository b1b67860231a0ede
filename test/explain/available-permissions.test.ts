import { describe, expect, it } from '@jest/globals';
import {
  action,
  actionType,
  actor,
  actorPresent,
  always,
  authorizeIf,
  bypass,
  changing,
  forbidIf,
  forbidUnless,
  granted,
  hasRole,
  is,
  never,
  Policies,
  policy,
  Resource,
  simpleCheck,
  type Policy,
} from 'nestjs-grant';
import { boot, captureWarnings, type Rules } from '../support/rules.js';

const ACTIONS = ['create', 'delete', 'read', 'reindex', 'update'];
const forbidDelete = policy({ on: 'delete' }, [forbidIf(always())]);
const allowRest = authorizeIf(always());

captureWarnings();

async function listOmittedActions(policies: Policy[], options: Rules = {}) {
  const { grant, Doc } = await boot({
    doc: [Resource({ actions: { reindex: 'generic' } }), Policies(policies)],
    ...options,
  });
  const listed = grant.availablePermissions(Doc).map((permission) => permission.action);
  return ACTIONS.filter((name) => !listed.includes(name));
}

describe('availablePermissions', () => {
  it.each<[string, Policy[]]>([
    ['forbidIf(always())', [forbidDelete]],
    ['authorizeIf(never())', [policy({ on: 'delete' }, [authorizeIf(never())])]],
    ['a policy that never authorizes', [policy({ on: 'delete' }, [forbidIf({ status: 'a' })])]],
    ['action()', [policy({ on: '*' }, [forbidIf(action('delete')), allowRest])]],
    ['when', [policy({ on: '*', when: actionType('delete') }, [forbidIf(always())])]],
    ['one of two policies', [policy({ on: '*' }, [authorizeIf(granted())]), forbidDelete]],
    ['a policy after a bypass role', [bypass(hasRole('root')), forbidDelete]],
  ])('leaves out an action that is always forbidden by %s', async (_name, policies) => {
    expect(await listOmittedActions(policies)).toEqual(['delete']);
  });

  it('leaves out an action that a policy of the module forbids', async () => {
    const options = { policies: [forbidDelete], bypass: ['root'] };
    expect(await listOmittedActions([], options)).toEqual(['delete']);
  });

  it('leaves out a generic action whose policy needs a row', async () => {
    const policies = [policy({ on: '*' }, [authorizeIf({ status: 'open' })])];
    expect(await listOmittedActions(policies)).toEqual(['reindex']);
  });

  it.each<[string, Parameters<typeof forbidUnless>[0]]>([
    ['a role', hasRole('admin')],
    ['the row', { status: 'draft' }],
    ['the actor', is(actor('confirmed'), true)],
    ['signing in', actorPresent()],
    ['the change', changing('title')],
    ['a custom check', simpleCheck('custom', () => false)],
  ])('keeps an action whose policy depends on %s', async (_name, check) => {
    for (const step of [forbidIf, forbidUnless])
      expect(
        await listOmittedActions([policy({ on: 'update' }, [step(check), allowRest])]),
      ).toEqual([]);
  });

  it('keeps an action for which a permission passes a bypass', async () => {
    const policies = [bypass(granted(), { on: 'delete' }), forbidDelete];
    expect(await listOmittedActions(policies)).toEqual([]);
  });
});
