import type { Relation, Table } from '../condition/schema.js';
import type { Resource } from '../resource/resource.js';
import type { CallSite } from '../support/call-site.js';
import { isObject, readPath } from '../support/objects.js';
import { privateSlot } from '../support/private-slot.js';
import { whenAll, type Caller } from './decision/caller.js';
import { actionFor, type Frame, type Session, type StandIn } from './decision/context.js';
import { visibilitiesOf } from './decision/row-visibility.js';
import { prepareView, viewOfClass } from './decision/view.js';
import { lossOf, reportFailure, reportFinding } from './report-mode.js';
import { ObjectGraph } from './redaction/object-graph.js';
import { NOWHERE } from './redaction/visit.js';

const reportedFor = privateSlot<object, Caller | undefined>();

/** Notes entities whose load has reported all that this caller would lose of them. */
export function markReported(entities: Iterable<object>, caller: Caller): void {
  for (const entity of entities) reportedFor.set(entity, caller);
}

/** For entities that a save may have brought more into. */
export function forgetReported(entities: readonly object[]): void {
  for (const entity of entities) if (reportedFor.get(entity)) reportedFor.set(entity, undefined);
}

function isReported(record: object, { actor }: Caller): boolean {
  const earlier = reportedFor.get(record);
  return earlier !== undefined && earlier.actor === actor;
}

/** Unreported entities of one resource, which were reached in one way. */
interface Found {
  readonly resource: Resource;
  readonly via: Relation | undefined;
  readonly records: readonly object[];
}

function findUnreported(caller: Caller, value: object, as?: Table): Found[] {
  const { registry } = caller;
  const graph = new ObjectGraph(registry, {});
  graph.run(value, as ? { as } : NOWHERE);
  return [...graph.entities].flatMap(([table, byPath]) =>
    [...byPath].flatMap(([via, visits]) => {
      const resource = registry.resourceOf(table.target)!;
      const records = visits
        .flatMap(({ flat, source }) => flat?.rows ?? source)
        .filter((record) => !isReported(record, caller));
      return resource.mode === 'report' && records.length > 0 ? { resource, via, records } : [];
    }),
  );
}

async function reportLoss(
  session: Session,
  frame: Frame,
  { resource, via, records }: Found,
  site?: CallSite,
): Promise<void> {
  const { caller } = session;
  const { registry } = caller;
  await prepareView(caller, frame, resource.table, via);
  const view = viewOfClass(caller, frame, resource.table, via);
  const visibilities = await visibilitiesOf(registry, view, records);
  const loss = lossOf(resource, 'response', visibilities, ({ segments }) =>
    records.some((record) => readPath(record, segments) !== undefined),
  );
  if (!loss) return;
  const action = actionFor(frame, resource, 'read').name;
  const about = { kind: 'read', decision: 'filter', resource: resource.name, action } as const;
  const fix = 'If the caller should see that, grant it.';
  const anonymousFix =
    'Nobody is signed in here. After a sign-in or a sign-up, call grant.setActor(user).';
  reportFinding({ registry, session, site }, { ...about, ...loss, fix, anonymousFix });
}

/** Reports what redaction would take from the unreported entities in a response. Gives nothing to wait for if it holds none. */
export function reportResponse(
  session: Session,
  standIn: StandIn | undefined,
  value: unknown,
  { as, site }: { as?: Table; site?: CallSite } = {},
): Promise<unknown> | undefined {
  const { registry } = session.caller;
  const fail = (error: unknown): undefined =>
    void reportFailure({ registry, session, site }, error);
  try {
    const found = isObject(value) ? findUnreported(session.caller, value, as) : [];
    return whenAll(found.map((each) => reportLoss(session, { standIn }, each, site).catch(fail)));
  } catch (error) {
    return fail(error);
  }
}
