import { viewOfTable, type RowVisibility, type View } from '../../access/decision/view.js';
import { removeProperty } from '../../access/redaction/conceal.js';
import { markIncomplete } from '../../condition/origin.js';
import type { Relation, Table } from '../../condition/schema.js';
import { and, exists, isFalse, isTrue, not, type Node } from '../../condition/tree.js';
import { presume } from '../../condition/walk.js';
import { readPath, type Bag } from '../../support/objects.js';
import type { Alias, ColumnMetadata, Join, SelectBuilder } from '../internals.js';
import type { Acting, Protection } from '../protection.js';
import { isSet } from '../sql-store.js';
import type { Expansion } from '../statement/expansion.js';
import type { Shape } from '../statement/shape.js';
import type { Source } from '../statement/source.js';
import { omittedPaths } from './initializers.js';
import { siteOf } from './marking.js';
import { isNarrowed, selectedFields, selectionForm } from './selection.js';
import {
  hasRelated,
  hasUnreadable,
  reachesAllRows,
  rememberPartial,
  withholdRelation,
} from './withheld.js';

type Step = (entity: object, row: Bag, visibility: RowVisibility | undefined) => void;
/** The name under which a condition's answer is selected, or the answer for every row. */
type Flag = string | boolean;

/** What is done to each entity of one alias. */
export interface AliasPlan {
  /** Its place among the template's sites, or -1. */
  readonly site: number;
  readonly guarded: boolean;
  /** Whether a check has to see its entities. */
  readonly runtime: boolean;
  /** Whether a row may come with nothing but NULLs in the selected columns. */
  readonly hidesColumns: boolean;
  readonly table: Table;
  readonly loaded: ReadonlySet<string>;
  readonly omitted: readonly (readonly string[])[];
  /** The names of the flags that answer the view's questions. */
  readonly answers: readonly string[];
  /** By column path: the name under which a value that may be masked is selected. */
  readonly truths: ReadonlyMap<string, string>;
  /** Columns whose visible values have to be taken from there too. */
  readonly distorted: readonly { column: ColumnMetadata; name: string }[];
  readonly steps: Step[];
  /** Where its entities hold others that a runtime check may drop. */
  readonly holds: (readonly string[])[];
}

/** By alias. Many callers share one, so it must not lead back to any of them, or to a builder. */
export type HydrationPlan = ReadonlyMap<string, AliasPlan>;

function holds(flag: Flag, row: Bag): boolean {
  return typeof flag === 'boolean' ? flag : isSet(row[flag]);
}

const steps = {
  partial:
    (relation: Relation): Step =>
    (entity) =>
      rememberPartial(entity, relation),
  incomplete:
    (relation: Relation): Step =>
    (entity) =>
      markIncomplete(entity, relation.path),
  withheld:
    (relation: Relation, isWithheld: Flag): Step =>
    (entity, row) => {
      if (readPath(entity, relation.storedAt) === null && holds(isWithheld, row))
        withholdRelation(entity, relation);
    },
  withheldId:
    (field: string, property: string, isHidden: Flag): Step =>
    (entity, row, visibility) => {
      const isKeyWithheld =
        visibility!.hidden.some(({ name }) => name === field) ||
        visibility!.masked.some((masked) => masked.field.name === field);
      if (isKeyWithheld || holds(isHidden, row)) removeProperty(entity, property.split('.'));
    },
};

function relationOfIds(table: Table, path: string, property: string): Relation | undefined {
  return table.columns.has(property) ? undefined : table.relations.get(path);
}

function viewOfTarget({ caller, frame }: Acting, relation: Relation): View {
  return viewOfTable(caller, frame, relation.target, relation);
}

/** The aliases whose rows become entities. */
function loadedAliases({ expressionMap }: SelectBuilder): { alias: Alias; join?: Join }[] {
  const { mainAlias, joinAttributes } = expressionMap;
  const joins = joinAttributes.filter((join) => join.metadata && join.isSelected);
  return [
    ...(mainAlias?.hasMetadata ? [{ alias: mainAlias }] : []),
    ...joins.map((join) => ({ alias: join.alias, join })),
  ];
}

/** Adds to a shape all that `planHydration` reads, and that the statement's text does not tell. */
export function describeHydration(
  protection: Protection,
  builder: SelectBuilder,
  acting: Acting | undefined,
  shape: Shape,
): void {
  const { mainAlias, selects, joinAttributes, relationIdAttributes, limit, offset } =
    builder.expressionMap;
  const { parts } = shape;
  parts.push(mainAlias?.target, (limit ?? offset) === undefined, selects.length);
  for (const { selection } of selects) parts.push(selection);
  for (const join of joinAttributes) {
    const { alias, entityOrProperty, mapToProperty, condition } = join;
    // The function that made a subquery is new each time, and may hold on to a request.
    parts.push(alias.subQuery ?? entityOrProperty, mapToProperty, condition);
    parts.push(alias.hasMetadata && alias.metadata, alias.hasMetadata && join.isSelected);
  }
  if (!acting || relationIdAttributes.length === 0) return;
  const aliases = loadedAliases(builder);
  for (const { parentAlias, relation, mapToPropertyPropertyPath: to } of relationIdAttributes) {
    parts.push(parentAlias, relation, to);
    const parent = aliases.find(({ alias }) => alias.name === parentAlias)?.alias;
    const table = parent && protection.tableOf(parent.metadata, acting);
    const related = table && relationOfIds(table, relation.propertyPath, to);
    if (related) shape.addView(viewOfTarget(acting, related));
  }
}

class Planner {
  readonly plans = new Map<string, AliasPlan>();
  private readonly sources = new Map<AliasPlan, Source>();

  constructor(
    private readonly builder: SelectBuilder,
    private readonly expansion: Expansion,
  ) {}

  planAlias(alias: Alias, join?: Join): void {
    const { builder, expansion } = this;
    const { protection, template } = expansion;
    const id = siteOf(protection, builder, alias, join);
    const position = template.sites.findIndex((candidate) => candidate.id === id);
    const site = position < 0 ? undefined : template.sites[position];
    const source = site ? expansion.source(site) : expansion.openSource(alias.metadata, alias.name);
    if (site) expansion.loaded.add(site);
    const table = protection.tableOf(alias.metadata, expansion.acting);
    const loaded = selectedFields(builder, alias, table);
    const truths = new Map<string, string>();
    const distorted: { column: ColumnMetadata; name: string }[] = [];
    for (const { fields, plain, masks } of source.view.rules) {
      for (const column of fields.flatMap(({ name, columns }) =>
        loaded.has(name) ? columns : [],
      )) {
        const stored = protection.columnMetadata(column);
        const isDistorted =
          !isFalse(plain) && protection.dialect.nullUnlessDistorts?.(stored) === true;
        if (masks.length === 0 && !isDistorted) continue;
        const name = expansion.select(source, stored, selectionForm(builder, alias, stored));
        truths.set(column.path, name);
        if (isDistorted) distorted.push({ column: stored, name });
      }
    }
    const plan: AliasPlan = {
      site: position,
      guarded: (expansion.acting ? site : id) !== undefined,
      runtime: source.view.runtime,
      hidesColumns: source.hidesColumns && loaded.size > 0,
      table,
      loaded,
      omitted: omittedPaths(alias, loaded),
      answers: source.view.questions.map((question) => expansion.select(source, question)),
      truths,
      distorted,
      steps: [],
      holds: [],
    };
    this.plans.set(alias.name, plan);
    this.sources.set(plan, source);
  }

  planJoin(join: Join): void {
    const parent = this.plans.get(join.mapToPropertyParentAlias ?? join.parentAlias ?? '');
    const mapped = join.mapToPropertyPropertyName;
    const relation = parent?.table.relations.get(mapped ?? join.relation?.propertyPath ?? '');
    const { view } = this.sources.get(this.plans.get(join.alias.name)!)!;
    const path = relation?.storedAt ?? (mapped && [mapped]);
    if (parent && path && view.runtime) parent.holds.push(path);
    if (!parent || !relation) return;
    const inner = this.builder.expressionMap.joinAttributes.filter(
      (child) => child.parentAlias === join.alias.name && child.direction === 'INNER',
    );
    // A row is also missing when an inner join below it finds only hidden rows.
    const dependsOnOthers =
      this.expansion.acting !== undefined &&
      ((join.relation?.isManyToMany && !reachesAllRows(this.expansion.protection, join.relation)) ||
        inner.some((child) => this.expansion.protection.guards(child.metadata)));
    const isFiltered = !isTrue(view.rows) || dependsOnOthers;
    if (isFiltered && relation.many) parent.steps.push(steps.partial(relation));
    else if (isFiltered) {
      // The join's own condition may have left out a readable row. Then it is null, as without rules.
      const isOwnDoing = Boolean(join.condition) && !dependsOnOthers && !view.runtime;
      const withheld = isOwnDoing ? hasUnreadable(relation, view.rows) : hasRelated(relation);
      parent.steps.push(steps.withheld(relation, this.flag(parent, withheld)));
    } else if (isNarrowed(this.expansion.protection.dialect, this.builder, join))
      parent.steps.push(steps.incomplete(relation));
  }

  /** Relation ids: a list is filtered by its own query, but a single id comes from the foreign key. */
  planIds(acting: Acting, alias: string, path: string, property: string): void {
    const { expansion } = this;
    const plan = this.plans.get(alias);
    const relation = plan && relationOfIds(plan.table, path, property);
    if (!plan || !relation) return;
    const readable = presume(expansion.planned(viewOfTarget(acting, relation)).rows, false);
    const metadata = expansion.protection.relationMetadata(relation);
    if (
      relation.many &&
      property === path &&
      !(isTrue(readable) && reachesAllRows(expansion.protection, metadata))
    )
      plan.steps.push(steps.partial(relation));
    if (relation.keys.length === 0 || !plan.guarded) return;
    const isHidden =
      !isTrue(readable) &&
      this.flag(plan, and(hasRelated(relation), not(exists(relation, readable))));
    plan.steps.push(steps.withheldId(relation.keys[0].own.field, property, isHidden));
  }

  private flag(plan: AliasPlan, condition: Node): Flag {
    return condition.kind === 'const'
      ? condition.value
      : this.expansion.select(this.sources.get(plan)!, condition);
  }
}

/** Has a statement select what tells which parts of its entities the caller may see. */
export function planHydration(builder: SelectBuilder, expansion: Expansion): HydrationPlan {
  const planner = new Planner(builder, expansion);
  const aliases = loadedAliases(builder);
  for (const { alias, join } of aliases) planner.planAlias(alias, join);
  for (const { join } of aliases) if (join) planner.planJoin(join);
  const { acting } = expansion;
  for (const ids of acting ? builder.expressionMap.relationIdAttributes : []) {
    const { parentAlias, relation, mapToPropertyPropertyPath } = ids;
    planner.planIds(acting!, parentAlias, relation.propertyPath, mapToPropertyPropertyPath);
  }
  return planner.plans;
}
