import type { ClassTransformOptions } from 'class-transformer';
import { identityOf, originOf } from '../../condition/origin.js';
import type { Relation, Table } from '../../condition/schema.js';
import type { Registry } from '../../resource/registry.js';
import { getOrCreate, isObject, isThenable } from '../../support/objects.js';
import { privateSlot } from '../../support/private-slot.js';
import type { Caller } from '../decision/caller.js';
import type { Frame } from '../decision/context.js';
import {
  cautiousVisibility,
  visibilitiesOf,
  visibilityFromMemory,
} from '../decision/row-visibility.js';
import { prepareView, viewOfClass, type RowVisibility, type View } from '../decision/view.js';
import { Copier, outputOf, type Sequel } from './copier.js';
import { ObjectGraph, type ObjectGraphOptions } from './object-graph.js';
import { isLeftAloneByTransformer, transformToPlain } from './transformer-internals.js';
import { isUnreadable, NOWHERE, rowVisitsOf, type Place, type Visit } from './visit.js';
import { getRecordToDecide, hasWrittenValues } from './written-values.js';

const viewers = privateSlot<object, Caller>();

/** Whom a copy was redacted for. The rows of a flat list do not say. */
export function viewerOf(copy: object): Caller | undefined {
  return viewers.get(copy);
}

/** The database has judged what this very view loaded, hidden columns and all. */
function visibilityAtLoad(view: View, record: object): RowVisibility | undefined {
  const visibility = originOf(record)?.visibility as RowVisibility | undefined;
  return visibility?.view === view ? visibility : undefined;
}

/** Applies one caller's read rules to the entities that a graph has found. */
class Redaction implements Sequel {
  /** By original, and by copy. Built when the code of a copy first needs it. */
  private visitIndex?: Map<object, Visit>;
  /** By primary key, for an entity that a getter creates anew each time. */
  private visibilityIndex?: Map<View, Map<unknown, RowVisibility>>;

  constructor(
    private readonly graph: ObjectGraph,
    private readonly caller: Caller,
    private readonly frame: Frame,
    private readonly parent?: Redaction,
  ) {}

  async run(root: Visit, isPlain = false): Promise<unknown> {
    for (const [table, byPath] of this.graph.entities) {
      for (const [via, visits] of byPath) await this.decideRows(table, via, visits);
    }
    const markCopy = (copy: object): void => viewers.set(copy, this.caller);
    new Copier(this.graph, this, isPlain).run(this.graph.options.itemsOnly ? undefined : markCopy);
    return outputOf(root);
  }

  /** A serializer cannot wait, so an entity that was not met before is judged from memory. */
  now(value: unknown, place: Place): unknown {
    if (!isObject(value)) return value;
    const { caller, frame } = this;
    const { registry, options } = this.graph;
    const graph = new ObjectGraph(registry, { ...options, earlier: (it) => this.visitOf(it) });
    const root = graph.run(value, place);
    if (!root) return value;
    for (const [table, byPath] of graph.entities) {
      for (const [via, visits] of byPath) {
        const view = viewOfClass(caller, frame, table, via);
        for (const visit of visits) visit.visibility = this.recall(view, visit.source);
      }
    }
    new Copier(graph, new Redaction(graph, caller, frame, this), false).run();
    return outputOf(root);
  }

  async later(value: unknown, place: Place): Promise<unknown> {
    const { registry, options } = this.graph;
    const result: unknown = await value;
    const found = findEntities(registry, result, { transformed: options.transformed }, place);
    return found ? found(this.caller, this.frame) : result;
  }

  visitOf(value: object): Visit | undefined {
    return (this.visitIndex ??= this.indexVisits()).get(value) ?? this.parent?.visitOf(value);
  }

  isEntity(value: object): boolean {
    return this.graph.registry.tableOf(value.constructor) !== undefined;
  }

  private async decideRows(
    table: Table,
    via: Relation | undefined,
    visits: readonly Visit[],
  ): Promise<void> {
    const { caller, frame } = this;
    const waiting = prepareView(caller, frame, table, via);
    if (waiting) await waiting;
    const view = viewOfClass(caller, frame, table, via);
    const records: object[] = [];
    for (const { source, flat } of visits)
      for (const record of flat?.rows ?? [source]) records.push(record);
    const known = records.map((record) =>
      hasWrittenValues(record) ? undefined : visibilityAtLoad(view, record),
    );
    const unseen = records.filter((_record, index) => !known[index]).map(getRecordToDecide);
    const checked = unseen.length > 0 ? await visibilitiesOf(caller.registry, view, unseen) : [];
    let [recordIndex, checkedIndex] = [0, 0];
    const takeVisibility = (): RowVisibility => known[recordIndex++] ?? checked[checkedIndex++];
    for (const visit of visits) {
      if (visit.flat) visit.flat.visibilities = visit.flat.rows.map(takeVisibility);
      else visit.visibility = takeVisibility();
    }
  }

  private recall(view: View, record: object): RowVisibility {
    return (
      visibilityAtLoad(view, record) ??
      visibilityFromMemory(view, getRecordToDecide(record)) ??
      (this.visibilityIndex ??= this.indexVisibilities())
        .get(view)
        ?.get(identityOf(view.table, record)) ??
      this.parent?.recall(view, record) ??
      cautiousVisibility(view, getRecordToDecide(record))
    );
  }

  private *iterateCopiedVisits(): Generator<Visit> {
    for (const visit of this.graph.visits) {
      if (visit.copy) yield visit;
      if (visit.flat) yield* rowVisitsOf(visit);
    }
  }

  private indexVisits(): Map<object, Visit> {
    const index = new Map<object, Visit>();
    for (const visit of this.iterateCopiedVisits()) {
      index.set(visit.copy!, visit);
      // A row may be readable through one relation only.
      if (!index.has(visit.source) || (visit.table && !isUnreadable(visit)))
        index.set(visit.source, visit);
    }
    return index;
  }

  private indexVisibilities(): Map<View, Map<unknown, RowVisibility>> {
    const index = new Map<View, Map<unknown, RowVisibility>>();
    for (const { source, table, visibility } of this.iterateCopiedVisits()) {
      if (!table || !visibility || isThenable(source)) continue;
      const identity = identityOf(table, source);
      if (identity !== undefined)
        getOrCreate(index, visibility.view, () => new Map()).set(identity, visibility);
    }
    return index;
  }
}

/** Gives the value with one caller's read rules applied. Call it once. */
export type Redactor = (caller: Caller, frame: Frame) => Promise<unknown>;

/**
 * `undefined` if a value holds no protected entity, so that it can pass as it is. The value itself
 * is never left changed, and copies keep their prototypes, for class-transformer's decorators.
 */
export function findEntities(
  registry: Registry,
  value: unknown,
  options: Pick<ObjectGraphOptions, 'transformed'> = {},
  place = NOWHERE,
): Redactor | undefined {
  if (!isObject(value)) return undefined;
  const graph = new ObjectGraph(registry.enforced, options);
  const root = graph.run(value, place);
  // What withFields lifts is for server code, never for a response.
  return (
    root && ((caller, { standIn }) => new Redaction(graph, caller.enforced, { standIn }).run(root))
  );
}

/** A value with the read rules applied, as plain data by class-transformer's rules. */
export async function serialize(
  caller: Caller,
  { standIn }: Frame,
  value: unknown,
  as: Table | undefined,
  options: ClassTransformOptions,
): Promise<unknown> {
  const graph = new ObjectGraph(caller.registry.enforced, { transformed: true, itemsOnly: true });
  const root = isObject(value) ? graph.run(value, as ? { as } : NOWHERE) : undefined;
  const isPlain =
    root?.flat !== undefined &&
    Object.keys(options).length === 0 &&
    isLeftAloneByTransformer(root.flat.shape) &&
    !root.flat.rows.some(hasWrittenValues);
  const redacted = root
    ? await new Redaction(graph, caller.enforced, { standIn }).run(root, isPlain)
    : value;
  return isPlain ? redacted : transformToPlain(redacted, { enableCircularCheck: true, ...options });
}
