import { Caller, type RequestValues } from '../access/decision/caller.js';
import { lookUpResource } from '../access/describe/describe-resource.js';
import { explain } from '../access/explain/explain.js';
import type { Explanation } from '../access/explain/explanation.js';
import type { Grant } from '../access/grant.js';
import { requireAction } from '../resource/registry.js';
import { Mistakes, placeInCode } from '../testing/place.js';
import { buildRow } from '../testing/record.js';

/** What `explain` is told on the command line. */
export interface Question extends RequestValues {
  readonly actor?: object | null;
  readonly record?: object;
}

/** Explains a record that is read as a policy test would read it. */
export async function answer(
  { registry }: Grant,
  resourceName: string,
  actionName: string,
  { actor, record, ...values }: Question,
): Promise<Explanation> {
  const resource = lookUpResource(registry, resourceName);
  const action = requireAction(resource, actionName);
  const mistakes = new Mistakes();
  const row =
    record && buildRow(registry, resource.table, action, record, placeInCode('--record'), mistakes);
  mistakes.throwIfAny();
  const caller = await Caller.create(registry, actor, values);
  await caller.prepare(resource, [action]);
  return explain(caller.decide(resource, action), row);
}
