import { lookUpResource } from '../access/describe/describe-resource.js';
import { findAction } from '../resource/actions.js';
import { fieldsNamed } from '../resource/fields.js';
import type { Registry } from '../resource/registry.js';
import type { Action, Resource } from '../resource/resource.js';
import { messageOf } from '../support/errors.js';
import { buildChange, type StatedChange } from './change.js';
import { actorKey, FIELD_STATES, type Claim, type SuiteModel } from './model.js';
import { Mistakes } from './place.js';
import { buildRow, type Row } from './record.js';
import { checkShape } from './shape.js';

export type FieldState = (typeof FIELD_STATES)[number];

/** An assertion whose names have all been looked up. */
export interface PlannedClaim extends Claim {
  readonly resource: Resource;
  readonly actor: object | null;
  /** Several for an action type. */
  readonly actions: readonly Action[];
  readonly row?: Row;
  readonly change?: StatedChange;
  readonly fields: ReadonlyMap<FieldState, readonly string[]>;
}

export interface PlannedTest {
  readonly name: string;
  readonly claims: readonly PlannedClaim[];
}

function actionsOf(
  { kind, assertion, place }: Claim,
  resource: Resource,
  mistakes: Mistakes,
): Action[] {
  const { actionType } = assertion;
  const name = assertion.action ?? (kind === 'fields' ? (actionType ?? 'read') : undefined);
  if (name === undefined) {
    const actions = [...resource.actions.values()].filter(({ type }) => type === actionType);
    if (actions.length === 0)
      mistakes.add(
        place.at('action_type'),
        `${resource.name} has no action of type ${actionType}.`,
      );
    return actions;
  }
  const action = findAction(resource.actions, name);
  if (!action) mistakes.unknown(place.at('action'), 'action', name, resource.actions.keys());
  else if (actionType !== undefined && action.type !== actionType) {
    mistakes.add(
      place.at('action_type'),
      `${action.name} is of type ${action.type}, not ${actionType}. Keep one of the two.`,
    );
  }
  return action ? [action] : [];
}

function fieldsOf(
  { assertion, place }: Claim,
  resource: Resource,
  action: Action | undefined,
  mistakes: Mistakes,
): PlannedClaim['fields'] {
  const lists = new Map<FieldState, string[]>();
  for (const state of FIELD_STATES) {
    const fields = assertion[state]?.flatMap((name, index) => {
      // A relation counts only where it is named, so `*` and an embedded mean their columns.
      const found = fieldsNamed(resource, name).filter(
        (field) => resource.fields.has(field) || field === name,
      );
      if (found.length === 0)
        mistakes.unknown(place.at(state).at(index), 'field', name, resource.fields.keys());
      else if (
        !resource.fields.has(found[0]) &&
        action?.type !== 'create' &&
        action?.type !== 'update'
      )
        mistakes.add(
          place.at(state).at(index),
          `"${name}" is a relation, which is a field of creates and updates only.`,
        );
      return found;
    });
    if (fields) lists.set(state, fields);
  }
  return lists;
}

function changeOf(
  { assertion, place }: Claim,
  registry: Registry,
  resource: Resource,
  action: Action | undefined,
  mistakes: Mistakes,
): StatedChange | undefined {
  if (!assertion.changes || !action) return undefined;
  const creates = action.type === 'create';
  if (resource.isController || (!creates && action.type !== 'update'))
    return mistakes.add(
      place.at('changes'),
      `${action.name} writes no values, so it takes no changes.`,
    );
  if (!creates && !assertion.record)
    return mistakes.add(place.at('changes'), 'changes needs the record that is changed beside it.');
  return buildChange(registry, resource.table, creates, assertion, place, mistakes);
}

function resourceOf(
  suite: SuiteModel,
  registry: Registry,
  mistakes: Mistakes,
): Resource | undefined {
  try {
    return lookUpResource(registry, suite.resource);
  } catch (error) {
    return mistakes.add(suite.place.at('resource'), messageOf(error));
  }
}

/** Checks a suite against the rules. Throws `GRANT_CONFIG` with every mistake, before any test runs. */
export function plan(suite: SuiteModel, registry: Registry): PlannedTest[] {
  const mistakes = new Mistakes();
  checkShape(suite, mistakes);
  const resource = resourceOf(suite, registry, mistakes)!;
  mistakes.throwIfAny();
  const planClaim = (claim: Claim): PlannedClaim => {
    const { actor, record } = claim.assertion;
    const actions = actionsOf(claim, resource, mistakes);
    return {
      ...claim,
      resource,
      actor: actor === null ? null : (suite.actors.get(actorKey(actor)) ?? null),
      actions,
      row:
        record &&
        buildRow(
          registry,
          resource.table,
          actions.at(0),
          record,
          claim.place.at('record'),
          mistakes,
        ),
      change: changeOf(claim, registry, resource, actions.at(0), mistakes),
      fields: fieldsOf(claim, resource, actions.at(0), mistakes),
    };
  };
  const tests = suite.tests.map(({ name, claims }) => ({ name, claims: claims.map(planClaim) }));
  mistakes.throwIfAny();
  return tests;
}
