import { patchCallbacks } from '../nest/context/patches.js';
import { GrantService } from '../nest/grant.service.js';
import type { Runtime } from '../nest/runtime.js';
import { grantFrom, type Rules } from './rules.js';

/**
 * A real `GrantService` with no app and no database, for unit tests whose repositories are mocks.
 * Call the code under test inside its `runAs`. What a mock returns or saves is not checked.
 */
export async function createGrantService(rules: Rules): Promise<GrantService> {
  const { registry } = await grantFrom(rules, 'The argument of createGrantService');
  patchCallbacks();
  // The rest of a set-up is for requests, and there are none here.
  return new GrantService({ setup: { registry } } as Runtime);
}
