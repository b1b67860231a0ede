import { inverseOf, type Column, type Relation } from '../../condition/schema.js';
import {
  and,
  before,
  constant,
  FALSE,
  isFalse,
  isTrue,
  or,
  TRUE,
  type Node,
} from '../../condition/tree.js';
import { isRowless, type Action, type Resource } from '../../resource/resource.js';
import { advise } from '../../support/advice.js';
import { groupBy, type Bag } from '../../support/objects.js';
import type { Caller } from '../decision/caller.js';
import { actionFor, isOpened, type Frame } from '../decision/context.js';
import { NO_CHANGE, type Decision, type Writing } from '../decision/decision.js';
import { acrossRowClasses, rowClassesOf } from '../ruling/row-classes.js';
import type { Key } from '../decision/row-store.js';
import { prepareView, readableView } from '../decision/view.js';
import { askTarget, type Change, type Link } from './change.js';
import { referenced } from './constraints.js';
import type { Planner, Requirement } from './planner.js';

export function unreadableMessage({ path }: Relation, hasFix = true): string {
  const message = `You may not set ${path} to a row that you cannot read, or that does not exist.`;
  const fix = `If it may point at such a row, add references: ['${path}'] to the role's rule.`;
  return hasFix ? advise(message, fix) : message;
}

function recordOf(columns: readonly Column[], key: Key): object {
  const record = {};
  columns.forEach((column, index) => column.write(record, column.uncast(key[index])));
  return record;
}

/** What rules are told of links: `changes` lists the rows that come or go, each by its key alone. */
export function linking(
  links: readonly Link[] = [],
  changes: Bag = {},
): Pick<Writing, 'changes' | 'linking'> {
  const byPath = groupBy(links, ({ relation }) => relation.path);
  for (const [path, changed] of byPath) {
    const segments = path.split('.');
    const name = segments.pop()!;
    const holder = segments.reduce((outer, segment) => (outer[segment] ??= {}) as Bag, changes);
    holder[name] = changed.map(({ columns, key, created }) =>
      key ? recordOf(columns, key) : (created ?? {}),
    );
  }
  return { changes, linking: (path) => byPath.has(path) };
}

/** The same link, as the row at its other end has it. */
export function mirrored({ relation, removed, from, ...to }: Link): Link | undefined {
  const inverse = inverseOf(relation);
  return inverse && { relation: inverse, removed, ...from, from: to };
}

/** The action that `links` names for a relation. A route's action stands in for a default one. */
function linkAction(
  frame: Frame,
  resource: Resource | undefined,
  relation: Relation | undefined,
): Action | undefined {
  const action = relation && resource?.links.get(relation.path);
  return action && action.type !== 'generic' && action.name === action.type
    ? actionFor(frame, resource!, action.type)
    : action;
}

/** The rows on which a decision lets these links of one relation change. */
function linkableRows(
  decision: Decision,
  frame: Frame,
  links: readonly Link[],
  original?: object,
): Node {
  const { resource, action } = decision.ruling;
  if (isRowless(resource, action)) return constant(decision.possible);
  const { path } = links[0].relation;
  const open = isOpened(frame, resource, path) ? undefined : decision.ruling.links.get(path);
  const close = decision.during({ ...NO_CHANGE, ...linking(links), original });
  return close(and(decision.rows, decision.bind(open ?? TRUE)));
}

/** What `links` on the other row's resource asks of that row. */
function otherSideRequirements(caller: Caller, frame: Frame, link: Link): Requirement[] {
  const { relation, columns, key } = link;
  const seen = mirrored(link);
  if (!key || !seen) return [];
  const rowClasses = rowClassesOf(caller.registry, relation.target);
  const decisions = rowClasses.map(({ resource }) => {
    const action = linkAction(frame, resource, seen.relation);
    return action && caller.decide(resource!, action);
  });
  const decision = decisions.find((one) => one);
  if (!decision) return [];
  const rows = acrossRowClasses(
    rowClasses,
    decisions.map((one) => (one ? linkableRows(one, frame, [seen]) : TRUE)),
  );
  if (isTrue(rows)) return [];
  const { action, resource } = decision.ruling;
  return [
    {
      holds: isFalse(rows) ? FALSE : askTarget(relation.target, columns, key, rows, true),
      decision,
      message: `You may not change ${relation.path}: that needs ${action.name} on the ${resource.name}.`,
    },
  ];
}

/** That the row at a link's other end can be read. `own` is the decision on the row being changed. */
function readableRequirements(
  caller: Caller,
  frame: Frame,
  { relation, columns, key, removed }: Link,
  own?: Decision,
): Requirement[] {
  const { rows } = readableView(caller, frame, relation.target, removed ? relation : undefined);
  const resource = rowClassesOf(caller.registry, relation.target).find(
    (rowClass) => rowClass.resource,
  )?.resource;
  if (!key || !resource || isTrue(rows)) return [];
  const decision = own ?? caller.decide(resource, actionFor(frame, resource, 'read'));
  const holds = askTarget(relation.target, columns, key, rows);
  return [{ holds, decision, message: unreadableMessage(relation, !removed && own !== undefined) }];
}

/** What the links of an unprotected row ask of the rows at their other end. */
export function linkRequirements(
  caller: Caller,
  frame: Frame,
  links: Change['links'] = [],
): Requirement[] {
  return [
    ...links.flatMap((link) => readableRequirements(caller, frame, link)),
    ...links.flatMap((link) => otherSideRequirements(caller, frame, link)),
  ];
}

/** Asks the scope resolvers for all that planning these links of a row of `own` may need. */
export function prepareLinks(
  caller: Caller,
  frame: Frame,
  links: Change['links'] = [],
  own?: Resource,
): (Promise<unknown> | undefined)[] {
  const prepare = (
    resource: Resource | undefined,
    relation: Relation | undefined,
  ): Promise<unknown> | undefined => {
    const action = linkAction(frame, resource, relation);
    return action && caller.prepare(resource!, [action]);
  };
  return links.flatMap(({ relation, removed }) => [
    prepareView(caller, frame, relation.target, removed ? relation : undefined),
    prepare(own, relation),
    ...rowClassesOf(caller.registry, relation.target).map(({ resource }) =>
      prepare(resource, inverseOf(relation)),
    ),
  ]);
}

export function requireLinks(planner: Planner): void {
  const { caller, frame, resource, decision, change } = planner;
  if (!change.links) return;
  // A row that is being created can only be asked once it is there.
  const ofRow = planner.creates ? (rows: Node): Node => rows : before;
  for (const [path, links] of groupBy(change.links, ({ relation }) => relation.path)) {
    if (!isOpened(frame, resource, path)) {
      const open = decision.bind(decision.ruling.links.get(path) ?? FALSE);
      planner.require(ofRow(planner.close(open)), { field: path });
    }
    const action = linkAction(frame, resource, links[0].relation);
    if (!action || action === decision.ruling.action) continue;
    const rows = linkableRows(caller.decide(resource, action), frame, links, change.original);
    planner.require(ofRow(rows), {
      message: `You may not change ${path}: that needs ${action.name} on this ${resource.name}.`,
    });
  }
  for (const link of change.links) {
    const exempt = link.removed ? FALSE : referenced(planner, link.relation);
    for (const needed of readableRequirements(caller, frame, link, decision)) {
      if (isFalse(exempt)) planner.before.push(needed);
      else planner.require(or(exempt, needed.holds), needed);
    }
  }
  planner.before.push(
    ...change.links.flatMap((link) => otherSideRequirements(caller, frame, link)),
  );
}
