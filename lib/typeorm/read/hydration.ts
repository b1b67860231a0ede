import type { EntityMetadata } from 'typeorm';
import { askStore, keyOf, type Key, type RowStore } from '../../access/decision/row-store.js';
import type { RowVisibility, View } from '../../access/decision/view.js';
import { hideField, maskField, removeProperty, setFlags } from '../../access/redaction/conceal.js';
import {
  identityOf,
  originOf,
  recordMask,
  setOrigin,
  type Origin,
} from '../../condition/origin.js';
import type { Table } from '../../condition/schema.js';
import type { Field } from '../../resource/resource.js';
import { getOrCreate, readPath, type Bag } from '../../support/objects.js';
import { hasSubscribers } from '../grant.subscriber.js';
import { patchable, type Alias, type Hydrator } from '../internals.js';
import type { Acting, Protection } from '../protection.js';
import { isSet } from '../sql-store.js';
import { isStructural } from '../statement/source.js';
import type { AliasPlan, HydrationPlan } from './hydration-plan.js';
import { Initializers } from './initializers.js';

/** A key in the raw row that is withheld, and where its true value is if it is to be masked. */
interface WithheldKey {
  readonly key: string;
  readonly truth?: string;
}

function rawKey(hydrator: Hydrator, { name, metadata }: Alias, row: Bag): unknown[] {
  return metadata.primaryColumns.map(
    ({ databaseName }) => row[hydrator.buildAlias(name, databaseName)] ?? null,
  );
}

/** Turns the rows of one statement into entities that hold only what the caller may see. */
export class Hydration {
  /** Entities that listeners may add to after they have been redacted. */
  private readonly late: { entity: object; visibility: RowVisibility }[] = [];
  private readonly holders: { entity: object; path: readonly string[] }[] = [];
  private initializers?: Initializers;
  private withheld?: Map<AliasPlan, Map<RowVisibility, WithheldKey[]>>;
  /** The entities that a runtime check has yet to see. */
  private unchecked?: Map<AliasPlan, { entity: object; key: Key | undefined }[]>;

  constructor(
    private readonly protection: Protection,
    private readonly plans: HydrationPlan,
    /** Answers later checks on these entities. */
    private readonly store: RowStore,
    private readonly acting?: Acting,
    /** The caller's view of each of the template's sites. */
    private readonly views: readonly View[] = [],
  ) {}

  /** Whether a check has to see the entities before it is known which may stay. */
  get runtime(): boolean {
    for (const { runtime } of this.plans.values()) if (runtime) return true;
    return false;
  }

  /** Takes over the object that TypeORM builds this statement's entities with. */
  attach(hydrator: Hydrator): void {
    hydrator.transformRawResultsGroup = (rows, alias) => this.hydrate(hydrator, rows, alias);
    for (const { hidesColumns, omitted } of this.plans.values())
      if (hidesColumns || omitted.length > 0) return this.attachToColumns(hydrator);
  }

  private attachToColumns(hydrator: Hydrator): void {
    const initializers = (this.initializers = new Initializers());
    hydrator.transformColumns = (rows, alias, entity, metadata) => {
      const plan = this.plans.get(alias.name);
      if (plan) initializers.note(entity, plan.omitted);
      if (patchable.hydrator.transformColumns.call(hydrator, rows, alias, entity, metadata))
        return true;
      // A row is there even if everything that was selected of it is hidden.
      return (
        plan?.hidesColumns === true &&
        rawKey(hydrator, alias, rows[0]).some((value) => value !== null)
      );
    };
  }

  private hydrate(hydrator: Hydrator, rows: Bag[], alias: Alias): object | undefined {
    const plan = this.plans.get(alias.name);
    if (!plan) return patchable.hydrator.transformRawResultsGroup.call(hydrator, rows, alias);
    const row = rows[0];
    let answers = '';
    for (const name of plan.answers) answers += isSet(row[name]) ? '1' : '0';
    const visibility =
      plan.guarded && this.acting ? this.views[plan.site].visibility(answers) : undefined;
    const withheld =
      visibility && visibility.hidden.length + visibility.masked.length > 0
        ? this.withheldKeys(hydrator, alias, plan, visibility, row)
        : undefined;
    for (const { column, name } of plan.distorted) {
      const key = hydrator.buildAlias(alias.name, column.databaseName);
      if (row[key]) row[key] = row[name];
    }
    // TypeORM skips what is undefined, and turns a true value into what the mask is made from.
    if (withheld) for (const { key, truth } of withheld) row[key] = truth && row[truth];
    const entity = patchable.hydrator.transformRawResultsGroup.call(hydrator, rows, alias);
    if (withheld) for (const { key } of withheld) row[key] = null;
    if (!entity) return undefined;

    if (plan.guarded) this.conceal(entity, plan, visibility, alias.metadata);
    for (const step of plan.steps) step(entity, row, visibility);
    for (const path of plan.holds) this.holders.push({ entity, path });
    if (plan.runtime) {
      const key = this.keyIn(hydrator, plan.table, alias, row);
      this.unchecked ??= new Map();
      getOrCreate(this.unchecked, plan, () => []).push({ entity, key });
    }
    return entity;
  }

  /** Listeners have run by now, and may have filled in computed fields. */
  concealAgain(): void {
    this.initializers?.remove();
    for (const { entity, visibility } of this.late) {
      const origin = originOf(entity)!;
      for (const field of visibility.hidden) hideField(entity, field);
      for (const masked of visibility.masked) {
        const { name, columns, segments } = masked.field;
        if (columns.length === 0) maskField(entity, origin, masked);
        else if (origin.masks && name in origin.masks)
          recordMask(origin, name, readPath(entity, segments));
      }
    }
  }

  /** Drops, wherever they are, the entities that a runtime check does not permit. */
  async runChecks(entities: readonly object[], store: RowStore): Promise<object[]> {
    const refused = new Set<unknown>();
    for (const [{ site, table }, unchecked] of this.unchecked ?? []) {
      const keyed = unchecked.filter(({ key }) => key);
      const rows = { table, columns: table.primary, keys: keyed.map(({ key }) => key!) };
      const conditions = [this.views[site].rows];
      const answers = await askStore(this.acting!.caller.registry, store, rows, conditions);
      for (const { entity } of unchecked) refused.add(entity);
      keyed.forEach(({ entity }, index) => answers[index]?.[0] && refused.delete(entity));
    }
    for (const { entity, path } of this.holders) {
      const related = readPath(entity, path);
      if (refused.has(related)) removeProperty(entity, path);
      if (!Array.isArray(related)) continue;
      related.splice(
        0,
        related.length,
        ...(related as unknown[]).filter((row) => !refused.has(row)),
      );
      for (const partial of originOf(entity)?.partial?.values() ?? []) {
        if (partial.list === related) Object.assign(partial, { rows: [...(related as unknown[])] });
      }
    }
    return entities.filter((entity) => !refused.has(entity));
  }

  private withheldKeys(
    hydrator: Hydrator,
    alias: Alias,
    plan: AliasPlan,
    visibility: RowVisibility,
    row: Bag,
  ): WithheldKey[] {
    this.withheld ??= new Map();
    const known = getOrCreate(this.withheld, plan, () => new Map<RowVisibility, WithheldKey[]>());
    return getOrCreate(known, visibility, () => {
      const keys: WithheldKey[] = [];
      const add = ({ columns }: Field, truths?: AliasPlan['truths']): void => {
        for (const column of columns) {
          const stored = this.protection.columnMetadata(column);
          const key = hydrator.buildAlias(alias.name, stored.databaseName);
          if (key in row && !isStructural(stored))
            keys.push({ key, truth: truths?.get(column.path) });
        }
      };
      for (const field of visibility.hidden) add(field);
      for (const { field } of visibility.masked) add(field, plan.truths);
      return keys;
    });
  }

  /** TypeORM always selects the key, but puts it on the entity only if it was asked for. */
  private keyIn(hydrator: Hydrator, table: Table, alias: Alias, row: Bag): Key | undefined {
    const { driver } = this.protection.dataSource;
    const record = {};
    rawKey(hydrator, alias, row).forEach((value, index) =>
      table.primary[index].write(
        record,
        driver.prepareHydratedValue(value, alias.metadata.primaryColumns[index]),
      ),
    );
    return keyOf(table.primary, record);
  }

  private conceal(
    entity: object,
    plan: AliasPlan,
    visibility: RowVisibility | undefined,
    metadata: EntityMetadata,
  ): void {
    const { acting, protection } = this;
    const table =
      (plan.table.inheritance &&
        (acting?.caller.registry ?? protection.registry).tables.get(entity.constructor)) ??
      plan.table;
    const origin: Origin = {
      table,
      store: this.store,
      viewer: acting?.caller,
      identity: acting && table.relations.size > 0 ? identityOf(table, entity) : undefined,
      loaded: plan.loaded,
      visibility,
    };
    setOrigin(entity, origin);
    if (!visibility) {
      for (const { property } of protection.registry.resourceOf(table.target)?.flags ?? [])
        (entity as Bag)[property] = true;
      return;
    }
    // A statement on a base class answers the flags of every class below it.
    const declared = table.inheritance && acting!.caller.registry.resourceOf(table.target)?.flags;
    const isOwn = (flag: { property: string }): boolean =>
      declared?.some(({ property }) => property === flag.property) === true;
    setFlags(
      entity,
      table.inheritance ? { ...visibility, flags: visibility.flags.filter(isOwn) } : visibility,
    );
    if (visibility.hidden.length + visibility.masked.length === 0) return;
    for (const field of visibility.hidden) hideField(entity, field);
    for (const masked of visibility.masked)
      if (masked.field.columns.length > 0) maskField(entity, origin, masked);
    const hasListeners =
      metadata.afterLoadListeners.length > 0 ||
      table !== plan.table ||
      hasSubscribers(protection.dataSource);
    if (hasListeners || visibility.masked.some(({ field }) => field.columns.length === 0))
      this.late.push({ entity, visibility });
  }
}
