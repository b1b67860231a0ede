import { VERSION, type ActionData, type ResourceData } from '../../client/format.js';
import type { Snapshot } from '../../client/snapshot.js';
import { equals, type Node } from '../../condition/tree.js';
import { visit } from '../../condition/walk.js';
import type { Resource } from '../../resource/resource.js';
import { configError } from '../../support/errors.js';
import { textOf, type Class } from '../../support/objects.js';
import type { Caller } from '../decision/caller.js';
import { fieldsOfResource } from '../redaction/field-access.js';
import { rowClassesOf } from '../ruling/row-classes.js';
import { bindAction, expiryOf, treesOf, type BoundAction } from './bound-action.js';
import { findHiddenIds, type HiddenIds } from './hidden-ids.js';
import { readingRulings, readsOf } from './reads.js';
import { anyOf, negated, UNKNOWN } from './rule-data.js';
import { doubtIfKeyOnly, RuleWriter } from './rule-writer.js';

/** One of the classes that a resource's rows may be of, the resource's own first. */
interface BoundClass {
  readonly resource: Resource;
  /** Those of the resource that was asked for. `undefined` where there is nothing to tell. */
  readonly actions: readonly (BoundAction | undefined)[];
}

const UNDECIDABLE: ActionData = {
  possible: UNKNOWN,
  rows: UNKNOWN,
  fields: [],
  masked: [],
  limits: [],
};

function isReadable(caller: Caller, resource: Resource): boolean {
  const reads = readsOf(caller, resource.table).filter((read) => read.resource === resource);
  return readingRulings(caller, reads).length > 0;
}

async function bindClasses(caller: Caller, base: Resource): Promise<BoundClass[]> {
  const children = rowClassesOf(caller.registry, base.table)
    .slice(1)
    .flatMap(({ resource }) => resource ?? []);
  const classes: BoundClass[] = [];
  for (const resource of [base, ...children]) {
    const actions = [...base.actions.keys()].map((name) => resource.actions.get(name));
    await caller.prepare(
      resource,
      actions.filter((action) => action !== undefined),
    );
    classes.push({
      resource,
      actions: actions.map((action) => action && bindAction(caller.decide(resource, action))),
    });
  }
  return classes;
}

function writeAction(bound: BoundAction, hiddenIds: HiddenIds): ActionData {
  const { decision } = bound;
  const { resource, links } = decision.ruling;
  const { visible, masked } = fieldsOfResource(decision);
  const fields = [...resource.fields.keys(), ...links.keys()].filter(
    (name) => visible.includes(name) || masked.includes(name),
  );
  const writer = new RuleWriter(decision, hiddenIds, fields);
  const rows = writer.write(bound.rows);

  const expiries: Node[] = [];
  for (const tree of treesOf(bound))
    visit(tree, (node) => {
      const expiry = expiryOf(node);
      if (expiry && typeof expiry.at !== 'object') expiries.push(node);
    });
  const expired = anyOf(...expiries.map((node) => writer.write(node)));
  const possible = decision.possible ? negated(expired) : expired;

  const limits = bound.limits
    .map((limit) => ({
      fields: limit.fields.filter((name) => fields.includes(name)),
      plain: writer.write(limit.plain),
      masked: writer.write(limit.masked),
    }))
    .filter((limit) => limit.plain !== true)
    .filter((limit) => limit.fields.length > 0 || anyOf(limit.plain, limit.masked) !== false);
  if (decision.possible) return { possible, rows, fields, masked, limits };
  // The fields of a row that is permitted all the same are not listed.
  const unlisted: ActionData['limits'] =
    rows === false ? [] : [{ fields, plain: UNKNOWN, masked: UNKNOWN }];
  return { possible, rows, fields, masked, limits: unlisted };
}

function writeResource(
  caller: Caller,
  [base, ...children]: readonly BoundClass[],
  hiddenIds: HiddenIds,
): ResourceData {
  const names = [...base.resource.actions.keys()];
  const write = (bound: BoundClass['actions']): ResourceData['actions'] =>
    Object.fromEntries(
      names.map((name, index) => [
        name,
        bound[index] ? writeAction(bound[index], hiddenIds) : UNDECIDABLE,
      ]),
    );
  const actions = write(base.actions);
  const { table } = base.resource;
  const writer = new RuleWriter(base.actions[0]!.decision, hiddenIds);
  const subclasses = children.map((child) => {
    // Not even the name of a class is told, if the caller gets no more of its rows than their keys.
    if (!isReadable(caller, child.resource))
      return { when: doubtIfKeyOnly(caller, table), actions: write([]) };
    const { value } = child.resource.table.inheritance!;
    const when = writer.write(equals(table.inheritance!.column, value));
    return { when, actions: write(child.actions) };
  });
  const isDifferent = (child: { actions: object }): boolean =>
    JSON.stringify(child.actions) !== JSON.stringify(actions);
  return { actions, subclasses: subclasses.filter(isDifferent) };
}

export async function takeSnapshot(caller: Caller, entities: readonly Class[]): Promise<Snapshot> {
  if (!Array.isArray(entities)) {
    throw configError(
      `snapshot takes a list of entity classes, as in access.snapshot([Article]), but got ${textOf(entities)}.`,
    );
  }
  const resources = new Set(entities.map((entity) => caller.registry.requireResource(entity)));
  const families = await Promise.all([...resources].map((one) => bindClasses(caller, one)));
  const trees = families
    .flat()
    .flatMap(({ actions }) => actions.flatMap((action) => (action ? treesOf(action) : [])));
  const hiddenIds = await findHiddenIds(caller, trees);
  return {
    version: VERSION,
    resources: Object.fromEntries(
      families.map((family) => [family[0].resource.name, writeResource(caller, family, hiddenIds)]),
    ),
  };
}
