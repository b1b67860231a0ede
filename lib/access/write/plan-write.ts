import { advise } from '../../support/advice.js';
import { before, isFalse, isTrue, not, or, TRUE, type Node } from '../../condition/tree.js';
import { presume } from '../../condition/walk.js';
import { whenAll, type Caller } from '../decision/caller.js';
import type { Change } from './change.js';
import { actionFor, type Frame } from '../decision/context.js';
import type { Decision } from '../decision/decision.js';
import { acrossRowClasses, type RowClass } from '../ruling/row-classes.js';
import { prepareView } from '../decision/view.js';
import { requireFields, requireNoSideDoors } from './fields.js';
import { linkRequirements, prepareLinks, requireLinks } from './links.js';
import { requireReadableParents } from './parents.js';
import { Planner, type Requirement, type WritePlan } from './planner.js';

export type { Requirement, WritePlan };

function requireCreatable(planner: Planner): void {
  const { decision, resource } = planner;
  for (const { holds, message } of decision.objections)
    planner.require(planner.close(holds), { message });
  planner.require(planner.rows, {
    message: decision.possible
      ? `You may not ${decision.ruling.action.name} this ${resource.name}.`
      : undefined,
  });
}

function requireStillPermitted(planner: Planner): void {
  const { decision, resource } = planner;
  const { ruling } = decision;
  planner.require(
    planner.remember('after', () => decision.bind(ruling.after)),
    {
      message: advise(
        `This change would take the ${resource.name} out of the rows that you may ${ruling.action.name}.`,
        'If that transition is intended, give the rule, its scope or the policy an "after" condition.',
      ),
    },
  );
}

/** An initializer's value must not take the place of one that the caller was never shown. */
function requireAssigned(planner: Planner): void {
  for (const { column, initial, by } of planner.change.assignments) {
    const plain = initial && by !== 'server' && planner.view.ruleOf(column.field)?.plain;
    if (!plain) continue;
    planner.require(before(plain), {
      message: advise(
        `You may not overwrite ${column.field}, which you cannot read, with its initial value.`,
        `It cannot be told whether code assigned that value. Save the entity that was loaded or a plain object, or replace the property's initializer with the column's default.`,
      ),
    });
  }
}

function completed(planner: Planner): Planner {
  const { type, idle } = planner.change;
  if (type === 'create') requireCreatable(planner);
  if (type === 'delete' || isFalse(planner.rows)) return planner;
  requireFields(planner);
  requireReadableParents(planner);
  requireLinks(planner);
  if (type === 'create') return planner;
  requireAssigned(planner);
  if (idle) return planner;
  requireNoSideDoors(planner);
  requireStillPermitted(planner);
  return planner;
}

/** Says what must be checked of a change. It reads the decision; the data layer does the checking. */
export function planWrite(caller: Caller, frame: Frame, change: Change): WritePlan {
  const { rowClasses } = change;
  const planners = rowClasses.map(
    ({ resource }) => resource && completed(new Planner(caller, frame, resource, change)),
  );
  if (rowClasses.length === 1 && isTrue(rowClasses[0].when) && planners[0]) return planners[0];
  const gather = (part: 'before' | 'after' | 'objections'): Requirement[] =>
    planners.flatMap((planner, index) => {
      const other = not(rowClasses[index].when);
      return (
        planner?.[part].map((needed) => ({
          ...needed,
          holds: or(part === 'after' ? before(other) : other, needed.holds),
        })) ?? []
      );
    });
  return {
    permitted: acrossRowClasses(
      rowClasses,
      planners.map((planner) => planner?.permitted ?? TRUE),
    ),
    before: [
      ...gather('before'),
      ...(planners.includes(undefined) ? linkRequirements(caller, frame, change.links) : []),
    ],
    after: gather('after'),
    objections: gather('objections'),
    decision: planners.find((planner) => planner)?.decision,
  };
}

export function decisionsOn(
  caller: Caller,
  frame: Frame,
  rowClasses: readonly RowClass[],
  type: Change['type'],
): (Decision | undefined)[] {
  return rowClasses.map(
    ({ resource }) => resource && caller.decide(resource, actionFor(frame, resource, type)),
  );
}

/** The rows that could be permitted, whatever the write turns out to change. */
export function possibleRows(
  rowClasses: readonly RowClass[],
  decisions: readonly (Decision | undefined)[],
): Node {
  return acrossRowClasses(
    rowClasses,
    decisions.map((decision) => (decision ? presume(decision.rows, true) : TRUE)),
  );
}

/** Asks the scope resolvers for all that planning this change may need. */
export function prepareWrite(
  caller: Caller,
  frame: Frame,
  change: Change,
): Promise<unknown> | undefined {
  if (!caller.registry.resolvesScopes) return undefined;
  const waits = change.rowClasses.flatMap(({ table, resource }) => {
    const linked = prepareLinks(caller, frame, change.links, resource);
    if (!resource) return linked;
    const assigned = new Set(change.assignments.map(({ column }) => column.path));
    const deletes = table.deleteDate && assigned.has(table.deleteDate.path);
    const actions = [change.type, ...(deletes ? (['delete'] as const) : [])].map((type) =>
      actionFor(frame, resource, type),
    );
    const parents = [...table.relations.values()].filter(({ keys }) =>
      keys.some(({ own }) => assigned.has(own.path)),
    );
    return [
      caller.prepare(resource, actions),
      ...[table, ...parents.map(({ target }) => target)].map((read) =>
        prepareView(caller, frame, read),
      ),
      ...linked,
    ];
  });
  return whenAll(waits);
}
