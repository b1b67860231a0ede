import { types } from 'node:util';
import { ACTION_TYPES } from '../permission/permission.js';
import { isObject, type Bag } from '../support/objects.js';
import { actorKey, FIELD_STATES, keysOf, type Claim, type SuiteModel } from './model.js';
import type { Mistakes } from './place.js';
import { isTemporal } from '../support/temporal.js';

export function isMapping(value: unknown): value is Bag {
  return (
    isObject(value) &&
    !Array.isArray(value) &&
    !types.isDate(value) &&
    !isTemporal(value) &&
    !ArrayBuffer.isView(value)
  );
}

function checkFieldLists({ assertion, place }: Claim, mistakes: Mistakes): void {
  const given = FIELD_STATES.filter((state) => state in assertion);
  if (given.length === 0) mistakes.add(place, 'it asserts nothing. Add visible, masked or hidden.');
  for (const state of given) {
    const names: unknown = assertion[state];
    if (!Array.isArray(names) || names.some((name) => typeof name !== 'string'))
      mistakes.add(place.at(state), `${state} must be a list of field names, such as [title].`);
  }
}

function checkClaim(claim: Claim, { actors }: SuiteModel, mistakes: Mistakes): void {
  const { kind, assertion, place } = claim;
  if (!isMapping(assertion as unknown))
    return mistakes.add(place, 'an assertion must have keys, such as actor and action.');
  mistakes.checkKeys(place, assertion, keysOf(kind));
  const { actor, action, actionType } = assertion;
  if (typeof actor === 'string') {
    if (!actors.has(actorKey(actor)))
      mistakes.unknown(place.at('actor'), 'actor', actor, actors.keys());
  } else if (actor !== null) {
    mistakes.add(place.at('actor'), 'actor must name one of the actors, or be null for nobody.');
  }
  if ('action' in assertion && typeof action !== 'string')
    mistakes.add(place.at('action'), 'action must be the name of one action.');
  if ('actionType' in assertion && !ACTION_TYPES.includes(actionType!))
    mistakes.unknown(place.at('action_type'), 'action type', String(actionType), ACTION_TYPES);
  if (kind !== 'fields' && !('action' in assertion) && !('actionType' in assertion))
    mistakes.add(place, 'it names no action. Give an action or an action type.');
  for (const key of ['record', 'changes', 'arguments', 'context'] as const) {
    // An empty `record:` would otherwise turn a question about one row into one about any row.
    if (key in assertion && !isMapping(assertion[key]))
      mistakes.add(place.at(key), `${key} must have keys and values. Write {} for none.`);
  }
  if (kind === 'fields') checkFieldLists(claim, mistakes);
}

/** Finds the mistakes that show without the rules. */
export function checkShape(suite: SuiteModel, mistakes: Mistakes): void {
  for (const [name, actor] of suite.actors) {
    if (actor === null || isMapping(actor)) continue;
    mistakes.add(
      suite.place.at('actors').at(name),
      `the actor ${JSON.stringify(name)} must have attributes, such as { id: 1 }, or be null for nobody.`,
    );
  }
  if (suite.tests.length === 0 && !mistakes.any)
    mistakes.add(suite.place.at('tests'), 'there are no tests. Add one.');
  for (const { claims, place } of suite.tests) {
    if (claims.length === 0) mistakes.add(place, 'the test asserts nothing. Add an assertion.');
    for (const claim of claims) checkClaim(claim, suite, mistakes);
  }
}
