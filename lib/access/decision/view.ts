import { compile, type Predicate } from '../../condition/evaluate.js';
import type { Relation, Table } from '../../condition/schema.js';
import { implies, same } from '../../condition/simplify.js';
import { and, FALSE, isTrue, TRUE, type Node } from '../../condition/tree.js';
import { presume } from '../../condition/walk.js';
import type { Action, Field, Mask, Resource } from '../../resource/resource.js';
import { GrantError } from '../../support/errors.js';
import { getOrCreate, groupBy } from '../../support/objects.js';
import { privateSlot } from '../../support/private-slot.js';
import { whenAll, type Caller } from './caller.js';
import {
  actionFor,
  isOpened,
  liftNarrowing,
  narrowingActions,
  unnarrowed,
  type Frame,
} from './context.js';
import { isOpen, type Decision } from './decision.js';
import { mergeFieldRules, type FieldRule } from '../ruling/field-rules.js';
import {
  acrossRowClasses,
  exactRowClass,
  rowClassesOf,
  type RowClass,
} from '../ruling/row-classes.js';

export interface Flag {
  readonly property: string;
  readonly when: Node;
}

/** What a view shows of one row. Rows that are treated alike share one. */
export interface RowVisibility {
  readonly view: View;
  readonly readable: boolean;
  readonly hidden: readonly Field[];
  readonly masked: readonly { readonly field: Field; readonly mask: Mask }[];
  readonly flags: readonly { readonly property: string; readonly value: boolean }[];
}

/** The fields of a readable row that are hidden or masked. */
export function concealedFields({ hidden, masked }: RowVisibility): Field[] {
  return [...hidden, ...masked.map(({ field }) => field)];
}

/** What a caller may read of an entity: which rows, which of their fields, and their flags. */
export class View {
  /** The distinct conditions that must be known of a readable row to tell what is shown of it. */
  readonly questions: readonly Node[];
  /** Whether a check must see loaded rows before `rows` is decided. */
  readonly runtime: boolean;
  private readonly visibilities = new Map<string, RowVisibility>();
  private compiled?: readonly Predicate[];

  constructor(
    readonly table: Table,
    readonly rows: Node,
    readonly rules: readonly FieldRule[],
    readonly flags: readonly Flag[],
    /** The decision that this shows, unless it joins several or something was lifted. */
    readonly decision?: Decision,
    /** The view that this one takes some rows from, and shows the rest as. */
    private readonly wider?: View,
  ) {
    const questions: Node[] = [];
    const nodes = [
      ...rules.flatMap(({ plain, masks }) => [plain, ...masks.map(({ when }) => when)]),
      ...flags.map(({ when }) => when),
    ];
    for (const node of nodes) {
      if (node.kind !== 'const' && !questions.some((other) => same(node, other)))
        questions.push(node);
    }
    this.questions = questions;
    this.runtime = isOpen(rows);
  }

  get unlimited(): boolean {
    return isTrue(this.rows) && this.rules.length === 0;
  }

  /** `rows`, then each of `questions`, as functions. */
  get predicates(): readonly Predicate[] {
    return (this.compiled ??= [this.rows, ...this.questions].map(compile));
  }

  withoutFlags(): View {
    return this.flags.length === 0 ? this : new View(this.table, this.rows, this.rules, []);
  }

  ruleOf(field: string): FieldRule | undefined {
    return this.rules.find(({ fields }) => fields.some(({ name }) => name === field));
  }

  /** `answers` has a `1` or a `0` for each of `questions`; `undefined` is a row that cannot be read. */
  visibility(answers: string | undefined): RowVisibility {
    if (this.wider) return this.wider.visibility(answers);
    const key = answers ?? 'unreadable';
    let visibility = this.visibilities.get(key);
    if (!visibility) this.visibilities.set(key, (visibility = this.buildVisibility(answers)));
    return visibility;
  }

  private buildVisibility(answers: string | undefined): RowVisibility {
    if (answers === undefined)
      return { view: this, readable: false, hidden: [], masked: [], flags: [] };
    const holds = (node: Node): boolean =>
      node.kind === 'const'
        ? node.value
        : answers[this.questions.findIndex((other) => same(node, other))] === '1';
    const hidden: Field[] = [];
    const masked: { field: Field; mask: Mask }[] = [];
    for (const { fields, plain, masks } of this.rules) {
      if (holds(plain)) continue;
      const mask = masks.find(({ when }) => holds(when))?.mask;
      for (const field of fields) {
        if (mask) masked.push({ field, mask });
        else hidden.push(field);
      }
    }
    const flags = this.flags.map(({ property, when }) => ({ property, value: holds(when) }));
    return { view: this, readable: true, hidden, masked, flags };
  }
}

/** What a load needs to have been prepared: the read action, then those of the flags and of `whereCan`. */
function actionsOfLoad(frame: Frame, resource: Resource): Action[] {
  return [
    actionFor(frame, resource, 'read'),
    ...resource.flags.map(({ action }) => action),
    ...narrowingActions(frame, resource),
  ];
}

export function prepareView(
  caller: Caller,
  frame: Frame,
  table: Table,
  via?: Relation,
): Promise<unknown> | undefined {
  if (!caller.registry.resolvesScopes) return undefined;
  const rowClasses = rowClassesOf(caller.registry, table);
  return whenAll(
    rowClasses.flatMap(({ resource }) => {
      if (!resource) return [];
      const [read, ...flagged] = actionsOfLoad(frame, resource);
      return [caller.prepare(resource, [read], via), caller.prepare(resource, flagged)];
    }),
  );
}

const views = privateSlot<Decision, View>();

/** The view of exactly one decision, with nothing lifted. */
export function viewOfDecision(decision: Decision): View {
  return getOrCreate(views, decision, () => {
    const { caller, ruling } = decision;
    const flags = ruling.resource.flags.map(({ property, action }) => ({
      property,
      when: presume(caller.decide(ruling.resource, action).unchanged(), false),
    }));
    // A field must not be shown on the strength of a check that has not run.
    const rules = decision.fields.map(({ fields, plain, masks }) => ({
      fields,
      plain: presume(plain, false),
      masks: masks.map(({ mask, when }) => ({ mask, when: presume(when, false) })),
    }));
    return new View(ruling.resource.table, decision.rows, rules, flags, decision);
  });
}

function viewOfRowClass(
  caller: Caller,
  frame: Frame,
  { table, resource }: RowClass,
  via?: Relation,
): View {
  if (!resource) return new View(table, TRUE, [], []);
  const view = viewOfDecision(caller.decide(resource, actionFor(frame, resource, 'read'), via));
  if (view.rules.length === 0 || !(frame.allFields || frame.opened)) return view;
  const rules = view.rules
    .map((rule) => ({
      ...rule,
      fields: rule.fields.filter(
        ({ name }) => !frame.allFields && !isOpened(frame, resource, name),
      ),
    }))
    .filter(({ fields }) => fields.length > 0);
  return new View(table, view.rows, rules, view.flags);
}

/** As `viewOfRowClass`, less the rows that `whereCan` leaves out. */
function narrowedView(caller: Caller, frame: Frame, rowClass: RowClass, via?: Relation): View {
  const view = viewOfRowClass(caller, frame, rowClass, via);
  const { resource } = rowClass;
  if (!frame.narrowed || !resource) return view;
  const actions = narrowingActions(via ? liftNarrowing(frame, via.table) : frame, resource);
  const permitted = actions.map((action) => {
    const rows = caller.decide(resource, action).unchanged();
    if (!isOpen(rows)) return rows;
    throw new GrantError(
      'GRANT_UNDECIDABLE',
      `whereCan cannot filter by ${action.name} on ${resource.name}, because a check on it needs loaded rows. Give that check a filter(), or load the rows and ask access.check() of each.`,
    );
  });
  const narrow = and(...permitted);
  if (implies(view.rows, narrow)) return view;
  const rows = implies(narrow, view.rows) ? narrow : and(view.rows, narrow);
  return new View(view.table, rows, view.rules, view.flags, undefined, view);
}

function combine(table: Table, rowClasses: readonly RowClass[], parts: readonly View[]): View {
  const fields = groupBy(
    parts.flatMap(({ rules }) => rules.flatMap((rule) => rule.fields)),
    ({ name }) => name,
  );
  const rules = [...fields].map(([name, [field]]): FieldRule => {
    const own = parts.map((part) => part.ruleOf(name));
    return {
      fields: [field],
      plain: acrossRowClasses(
        rowClasses,
        own.map((rule) => rule?.plain ?? TRUE),
      ),
      masks: own.flatMap(
        (rule, index) =>
          rule?.masks.map(({ mask, when }) => ({
            mask,
            when: and(rowClasses[index].when, when),
          })) ?? [],
      ),
    };
  });
  const properties = new Set(parts.flatMap(({ flags }) => flags.map(({ property }) => property)));
  const flags = [...properties].map((property) => ({
    property,
    when: acrossRowClasses(
      rowClasses,
      parts.map((part) => part.flags.find((flag) => flag.property === property)?.when ?? FALSE),
    ),
  }));
  return new View(
    table,
    acrossRowClasses(
      rowClasses,
      parts.map(({ rows }) => rows),
    ),
    mergeFieldRules(rules),
    flags,
  );
}

/** How a statement in this frame reads a table, whose rows may be of several classes. */
export function viewOfTable(caller: Caller, frame: Frame, table: Table, via?: Relation): View {
  if (!table.inheritance)
    return narrowedView(caller, frame, exactRowClass(caller.registry, table)[0], via);
  const rowClasses = rowClassesOf(caller.registry, table);
  const parts = rowClasses.map((rowClass) => narrowedView(caller, frame, rowClass, via));
  const isOpenToAll =
    parts.every((part) => part.unlimited && part.flags.length === 0) && !table.inheritance.parent;
  return isOpenToAll ? parts[0] : combine(table, rowClasses, parts);
}

/** As `viewOfTable`, with every readable row: what a write goes by. */
export function readableView(caller: Caller, frame: Frame, table: Table, via?: Relation): View {
  return viewOfTable(caller, unnarrowed(frame), table, via);
}

/** How this frame reads records that are known to be of exactly this class. */
export function viewOfClass(caller: Caller, frame: Frame, table: Table, via?: Relation): View {
  return viewOfRowClass(caller, frame, exactRowClass(caller.registry, table)[0], via);
}

export function hidesColumns({ rules }: View): boolean {
  return rules.some(({ fields }) => fields.some(({ columns }) => columns.length > 0));
}
