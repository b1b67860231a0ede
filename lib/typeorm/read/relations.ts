import type { ObjectLiteral, QueryRunner } from 'typeorm';
import { privateSlot } from '../../support/private-slot.js';
import {
  currentFrame,
  liftNarrowing,
  runAsSystem,
  runInFrame,
} from '../../access/decision/context.js';
import { askStore, keyOf } from '../../access/decision/row-store.js';
import { prepareView, readableView, viewOfTable } from '../../access/decision/view.js';
import { compile } from '../../condition/evaluate.js';
import { ensureOrigin, identityOf, originOf } from '../../condition/origin.js';
import type { Table } from '../../condition/schema.js';
import { isTrue, type Node } from '../../condition/tree.js';
import { isObject, readPath, type Bag, type Class } from '../../support/objects.js';
import {
  lazyKeys,
  watchingBuilders,
  type Builder,
  type FindOptions,
  type IdsLoader,
  type PairLoader,
  type Patch,
  type RelationMetadata,
  type RelationsLoader,
  type Trees,
} from '../internals.js';
import { Protection, type Acting } from '../protection.js';
import { SqlStore } from '../sql-store.js';
import {
  followsPrimaryKeys,
  hasRelated,
  hasUnreadable,
  reachesAllRows,
  rememberPartial,
  withholdRelation,
} from './withheld.js';

const loading = privateSlot<Builder, RelationMetadata | undefined>();

/** Says that a builder's next statement loads this relation. */
export function setLoading(builder: Builder, relation: RelationMetadata): void {
  loading.set(builder, relation);
}

/** The relation that a builder's next statement loads, if any. */
export function loadingOf(builder: Builder): RelationMetadata | undefined {
  return loading.get(builder);
}

/** As `loadingOf`, for the statement about to run. */
export function takeLoading(builder: Builder): RelationMetadata | undefined {
  const relation = loading.get(builder);
  if (relation) loading.set(builder, undefined);
  return relation;
}

function concerns(
  protection: Protection | undefined,
  relation: RelationMetadata,
): protection is Protection {
  return (
    protection !== undefined &&
    (protection.guards(relation.entityMetadata) ||
      protection.guards(relation.inverseEntityMetadata) ||
      protection.guardsLinks(relation.junctionEntityMetadata))
  );
}

/** Those of the records for whose stored row a condition holds. */
export async function whereStored<T extends object>(
  protection: Protection,
  acting: Acting,
  runner: QueryRunner | undefined,
  table: Table,
  records: readonly T[],
  condition: Node,
): Promise<T[]> {
  if (condition.kind === 'const') return condition.value ? [...records] : [];
  const keyed = records.filter((record) => keyOf(table.primary, record));
  const rows = {
    table,
    columns: table.primary,
    keys: keyed.map((record) => keyOf(table.primary, record)!),
  };
  const store = new SqlStore(protection, runner?.isReleased ? undefined : runner);
  const answers = await askStore(acting.caller.registry, store, rows, [condition]);
  return keyed.filter((_record, index) => answers[index]?.[0]);
}

/** Whether the caller was shown this very row, under the id that it has now. */
function wasLoadedFor({ caller }: Acting, record: object): boolean {
  const origin = isObject(record) ? originOf(record) : undefined;
  return origin?.viewer === caller && origin.identity === identityOf(origin.table, record);
}

/** Anyone can name a parent by its id, so its relations load only if the caller may read it. */
async function readableParents(
  protection: Protection,
  relation: RelationMetadata,
  parents: ObjectLiteral[],
  runner?: QueryRunner,
): Promise<ObjectLiteral[]> {
  const acting = protection.guards(relation.entityMetadata)
    ? protection.acting(relation.entityMetadata)
    : undefined;
  const strangers = acting ? parents.filter((parent) => !wasLoadedFor(acting, parent)) : [];
  if (!acting || strangers.length === 0) return parents;
  const table = protection.tableOf(relation.entityMetadata, acting);
  await prepareView(acting.caller, acting.frame, table);
  const refused = new Set(strangers);
  for (const parent of await whereStored(
    protection,
    acting,
    runner,
    table,
    strangers,
    readableView(acting.caller, acting.frame, table).rows,
  ))
    refused.delete(parent);
  return parents.filter((parent) => !refused.has(parent));
}

/** After a relation was loaded by a query of its own: notes which parents had something withheld. */
export async function noteWithheld(
  protection: Protection,
  metadata: RelationMetadata,
  parents: readonly object[],
  runner?: QueryRunner,
): Promise<void> {
  if (!concerns(protection, metadata) || parents.length === 0) return;
  const acting = protection.acting(metadata.inverseEntityMetadata);
  if (!acting) return;
  const relation = protection.relationOf(metadata, acting);
  await prepareView(acting.caller, acting.frame, relation.target, relation);
  const view = viewOfTable(acting.caller, acting.frame, relation.target, relation);
  const seesAll = reachesAllRows(protection, metadata) && isTrue(view.rows);
  const affected = parents.filter(
    (parent) =>
      !seesAll || (protection.guards(metadata.entityMetadata) && !wasLoadedFor(acting, parent)),
  );
  if (relation.many) return affected.forEach((parent) => rememberPartial(parent, relation));

  const empty = affected.filter((parent) => readPath(parent, relation.storedAt) === null);
  const hasRow =
    relation.keys.length > 0 && relation.keys.every(({ own }) => own.hasProperty)
      ? compile(hasRelated(relation))
      : () => undefined;
  // A readable row that is soft-deleted was not withheld.
  const isSoft = relation.target.deleteDate && followsPrimaryKeys(metadata) && !view.runtime;
  const mayBeDeleted = (parent: object): boolean =>
    Boolean(isSoft) &&
    (!protection.guards(metadata.entityMetadata) || wasLoadedFor(acting, parent));
  const condition = empty.every(mayBeDeleted)
    ? hasUnreadable(relation, view.rows)
    : hasRelated(relation);
  const fromMemory = (parent: object): boolean | undefined =>
    mayBeDeleted(parent) && hasRow(parent) ? undefined : hasRow(parent);
  for (const parent of empty) withholdRelation(parent, relation);
  const answers = empty.map((parent) => fromMemory(parent));
  const undecided = empty.filter((_parent, index) => answers[index] === undefined);
  const linked = new Set(
    await whereStored(protection, acting, runner, relation.table, undecided, condition),
  );
  empty.forEach((parent, index) => {
    if (!(answers[index] ?? linked.has(parent))) metadata.setEntityValue(parent, null);
  });
}

/** TypeORM keeps what a lazy relation loaded for whoever read it first; this loads it for each reader. */
function guardLazyRelation(
  loader: RelationsLoader,
  protection: Protection,
  relation: RelationMetadata,
  entity: object,
  runner?: QueryRunner,
): void {
  const { propertyName, propertyPath } = relation;
  const native = Object.getOwnPropertyDescriptor(entity, propertyName)!;
  const keys = lazyKeys(relation);
  const load = async (parent: object, isCurrent: () => boolean): Promise<unknown> => {
    const rows = await loader.load(relation, parent, runner);
    const value = relation.isManyToOne || relation.isOneToOne ? (rows[0] ?? null) : rows;
    if (!isCurrent()) return value;
    native.set!.call(parent, value);
    await noteWithheld(protection, relation, [parent], runner);
    return value === null ? (parent as Bag)[keys[0]] : value;
  };
  Object.defineProperty(entity, propertyName, {
    configurable: true,
    get(this: Bag): Promise<unknown> {
      const frame = currentFrame();
      const viewer = frame.system ? undefined : (frame.session?.caller ?? frame);
      const states = (ensureOrigin(this, protection.tableOf(relation.entityMetadata)).lazy ??=
        new Map());
      const state = states.get(propertyPath);
      if (state && state.viewer === viewer) return state.value;
      if (!state && keys.some((key) => this[key] !== undefined))
        return native.get!.call(this) as Promise<unknown>;
      for (const key of keys) delete this[key];
      originOf(this)!.partial?.delete(propertyPath);
      const next: { viewer?: object; value: Promise<unknown> } = {
        viewer,
        value: load(this, () => states.get(propertyPath) === next),
      };
      states.set(propertyPath, next);
      next.value.catch(() => states.get(propertyPath) === next && states.delete(propertyPath));
      return next.value;
    },
    set(this: object, value: unknown): void {
      originOf(this)?.lazy?.delete(propertyPath);
      native.set!.call(this, value);
    },
  });
}

/** TypeORM put its own accessors on the classes, which entities made with `new` use, before the rules came. */
export function guardLazyClasses(protection: Protection): void {
  for (const { target, lazyRelations } of protection.entities) {
    for (const relation of typeof target === 'function' ? lazyRelations : []) {
      if (concerns(protection, relation))
        protection.dataSource.relationLoader.enableLazyLoad(
          relation,
          (target as Class).prototype as object,
        );
    }
  }
}

export const buildChildrenEntityTree: Patch<Trees, 'buildChildrenEntityTree'> = function (
  original,
  metadata,
  entity,
  ...rest
) {
  original.call(this, metadata, entity, ...rest);
  const protection = Protection.of(metadata);
  const acting = protection?.guards(metadata) ? protection.acting(metadata) : undefined;
  if (!acting) return;
  const children = protection!.relationOf(metadata.treeChildrenRelation!, acting);
  if (!viewOfTable(acting.caller, acting.frame, children.target).unlimited)
    rememberPartial(entity, children);
};

export const loadRelation: Patch<RelationsLoader, 'load'> = async function (
  original,
  relation,
  given,
  runner,
  builder,
  ...rest
) {
  const protection = Protection.of(this);
  if (!protection || !concerns(protection.rehearsal ?? protection, relation))
    return original.call(this, relation, given, runner, builder, ...rest);
  const parents = await readableParents(protection, relation, [given].flat(), runner);
  if (parents.length === 0) return [];
  if (builder) setLoading(builder, relation);
  const loader = builder ? this : watchingBuilders(this, (made) => setLoading(made, relation));
  const load = (): Promise<object[]> =>
    original.call(loader, relation, parents, runner, builder, ...rest);
  const frame = currentFrame();
  if (!frame.narrowed) return load();
  // The relations of the loaded rows are loaded within this call too.
  return runInFrame(liftNarrowing(frame, protection.tableOf(relation.entityMetadata)), load);
};

export const enableLazyLoad: Patch<RelationsLoader, 'enableLazyLoad'> = function (
  original,
  relation,
  entity,
  runner,
) {
  original.call(this, relation, entity, runner);
  const protection = Protection.of(this);
  if (concerns(protection, relation) && !relation.embeddedMetadata)
    guardLazyRelation(this, protection, relation, entity, runner);
};

export const loadIds: Patch<IdsLoader, 'load'> = function (original, rows) {
  const protection = Protection.of(this);
  const attributes = this.relationIdAttributes;
  if (!attributes.some(({ relation }) => concerns(protection?.rehearsal ?? protection, relation)))
    return original.call(this, rows);
  const loadEach = async (): Promise<unknown[]> => {
    const results: unknown[] = [];
    for (const attribute of attributes) {
      const single = watchingBuilders(this, (made) => setLoading(made, attribute.relation));
      single.relationIdAttributes = [attribute];
      results.push(...(await original.call(single, rows)));
    }
    return results;
  };
  return loadEach();
};

// Under the query strategy, this only pairs up parents and children that were loaded by the rules.
export const loadManyToManyRelationIdsAndGroup: Patch<
  PairLoader,
  'loadManyToManyRelationIdsAndGroup'
> = function (original, ...args) {
  const protection = Protection.of(this);
  const { junctionEntityMetadata: junction } = args[0] as RelationMetadata;
  // A link with rules of its own may be hidden although both of its ends were loaded.
  if (!protection || protection.getJunctionEntity(junction)) return original.apply(this, args);
  const load = (...inner: unknown[]): Promise<unknown> => runAsSystem(() => this.load(...inner));
  return original.apply(Object.assign(Object.create(this) as typeof this, { load }), args);
};

// An inner join to a hidden parent would take the readable child with it.
export const getRelationJoinType: Patch<FindOptions, 'getRelationJoinType'> = function (
  original,
  relation,
  ...rest
) {
  const protection = Protection.of(relation.entityMetadata);
  const type = original.call(this, relation, ...rest);
  if (
    type === 'left' ||
    !protection?.guards(relation.inverseEntityMetadata) ||
    currentFrame().system
  )
    return type;
  const acting =
    currentFrame().session && !protection.resolvesScopes
      ? protection.acting(relation.inverseEntityMetadata)
      : undefined;
  const via = acting && protection.relationOf(relation, acting);
  return via && isTrue(viewOfTable(acting.caller, acting.frame, via.target, via).rows)
    ? type
    : 'left';
};
