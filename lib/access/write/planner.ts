import { compile } from '../../condition/evaluate.js';
import { sameColumn, type Column } from '../../condition/schema.js';
import { implies } from '../../condition/simplify.js';
import {
  and,
  any,
  before,
  constant,
  equals,
  FALSE,
  isTrue,
  not,
  or,
  TRUE,
  type Node,
} from '../../condition/tree.js';
import { presume, rewrite } from '../../condition/walk.js';
import type { Resource } from '../../resource/resource.js';
import { getOrCreate } from '../../support/objects.js';
import { privateSlot } from '../../support/private-slot.js';
import type { Caller } from '../decision/caller.js';
import { changesOf, type Assignment, type Change } from './change.js';
import { actionFor, isOpened, type Frame } from '../decision/context.js';
import { isOpen, type Decision } from '../decision/decision.js';
import { defaultsOf } from '../decision/defaults.js';
import { viewOfClass, type View } from '../decision/view.js';
import { linking } from './links.js';
import { Outcome, replaceUnwritten, unwrapBefore } from './outcome.js';

/** Something that must hold of a permitted row, or the whole write is refused. */
export interface Requirement {
  readonly holds: Node;
  readonly decision: Decision;
  readonly message?: string;
  readonly field?: string;
  /** Set if the written rows must not be their own witnesses, as a new membership could be. */
  readonly apart?: boolean;
}

/** What must be checked of one change. */
export interface WritePlan {
  /** The stored rows that may be touched. For a create, all is in the requirements. */
  readonly permitted: Node;
  /** Asked of the stored row, before the write. */
  readonly before: readonly Requirement[];
  /** Asked of the written row. Their `before` parts are answered first. */
  readonly after: readonly Requirement[];
  /** Why a row is not permitted, for policies that say so. */
  readonly objections: readonly Requirement[];
  /** The decision that a refusal names. */
  readonly decision?: Decision;
  /** The paths of the only columns whose values shaped this plan, if that is known. */
  readonly consulted?: ReadonlySet<string>;
}

const memos = privateSlot<Decision, Map<unknown, Node>>();

function isDefault({ column, value, canonical }: Assignment): boolean {
  if (value === undefined) return true;
  if (typeof column.default === 'function') return false;
  if (canonical === undefined) return column.isStoredAsDefault(value);
  const declared = column.default ?? null;
  return canonical === (declared === null ? column.cast(null) : column.castStored(declared));
}

/** Gathers the requirements on one change to rows of one resource. */
export class Planner implements WritePlan {
  readonly decision: Decision;
  /** The decision's rows, with the questions that this change answers closed. */
  readonly rows: Node;
  readonly permitted: Node;
  readonly before: Requirement[] = [];
  readonly after: Requirement[] = [];
  readonly outcome: Outcome;
  readonly creates: boolean;
  private closer?: (node: Node) => Node;

  constructor(
    readonly caller: Caller,
    readonly frame: Frame,
    readonly resource: Resource,
    readonly change: Change,
  ) {
    this.decision = caller.decide(resource, actionFor(frame, resource, change.type));
    this.outcome = new Outcome(change);
    this.creates = change.type === 'create';
    this.rows = this.decision.open ? this.close(this.decision.rows) : this.decision.rows;
    const untouched =
      change.idle === 'cascade'
        ? not(any(change.assignments.map((given) => this.changed(given))))
        : FALSE;
    this.permitted = this.creates ? TRUE : or(untouched, unwrapBefore(this.rows));
  }

  get objections(): Requirement[] {
    const { decision } = this;
    return (this.creates ? [] : decision.objections).map(({ holds, message }) => ({
      holds: unwrapBefore(this.close(holds)),
      decision,
      message,
    }));
  }

  /** A custom check may have read any of the values. */
  get consulted(): ReadonlySet<string> | undefined {
    return this.closer ? undefined : this.outcome.consulted;
  }

  get view(): View {
    return viewOfClass(this.caller, this.frame, this.resource.table);
  }

  /** A condition that is bound once for the decision, and closed for this change. */
  remember(key: unknown, compute: () => Node): Node {
    const known = getOrCreate(memos, this.decision, () => new Map<unknown, Node>());
    return this.close(getOrCreate(known, key, compute));
  }

  /** Answers the questions that were left open for the write. */
  close(node: Node): Node {
    if (!isOpen(node)) return node;
    this.closer ??= this.decision.during({
      ...linking(
        this.change.links,
        changesOf(this.change.assignments.filter((given) => this.isTold(given))),
      ),
      original: this.change.original,
      changing: (column) => before(this.changed(this.outcome.assignmentOf(column))),
    });
    return this.closer(node);
  }

  /** Where the caller can see that the stored value is this one. Every mask lets NULL through. */
  readable({ column, masks, value }: Pick<Assignment, 'column'> & Partial<Assignment>): Node {
    if (column.primary) return TRUE;
    const { view } = this;
    const rule = view.ruleOf(column.field);
    const shown = rule?.masks.filter(({ mask }) => value === null || masks?.includes(mask)) ?? [];
    return and(
      presume(view.rows, false),
      rule ? or(rule.plain, ...shown.map(({ when }) => when)) : TRUE,
    );
  }

  /** A value that the caller cannot see always counts as changed, so no refusal can confirm a guess. */
  changed(assignment: Assignment | undefined): Node {
    if (!assignment) return FALSE;
    if (this.creates) return constant(!isDefault(assignment) || this.displacesDefault(assignment));
    const { column, canonical, by, differs } = assignment;
    const byValue =
      differs === undefined && canonical !== undefined
        ? not(equals(column, canonical))
        : constant(differs ?? true);
    return by !== 'caller' || isTrue(byValue)
      ? byValue
      : or(byValue, not(this.readable(assignment)));
  }

  /** What the caller gave a column, unless the server is answerable for it. */
  chosenFor(column: Column): Assignment | undefined {
    if (column.managed === 'updated' || column.managed === 'structure') return undefined;
    const written = this.outcome.assignmentOf(column);
    const given = written?.asGiven ?? written;
    return !given || given.by === 'server' || isOpened(this.frame, this.resource, column.field)
      ? undefined
      : given;
  }

  /** `condition` speaks of the written row, but for its `before` parts. */
  require(condition: Node, details: Pick<Requirement, 'message' | 'field'>): void {
    if (isTrue(condition)) return;
    const holds = rewrite(this.outcome.predict(condition), (node) => {
      if (node.kind !== 'before') return node.kind === 'exists' ? node : undefined;
      const known = (part: Node): Node | undefined =>
        implies(this.permitted, part) ? TRUE : part.kind === 'exists' ? part : undefined;
      return before(rewrite(unwrapBefore(node), known));
    });
    if (isTrue(holds)) return;
    let waits = false;
    const hopeful = unwrapBefore(
      replaceUnwritten(holds, (_part, positive) => ((waits = true), constant(positive))),
    );
    if (!implies(this.permitted, hopeful))
      this.before.push({ ...details, decision: this.decision, holds: hopeful });
    if (!waits) return;
    const apart = this.outcome.hasUnaskedParent;
    this.after.push({ ...details, decision: this.decision, holds, apart });
  }

  /** Whether a value stands where the resource would have filled in its own. */
  private displacesDefault({ column, value, by }: Assignment): boolean {
    if (value === undefined || by === 'server' || by === 'request') return false;
    return defaultsOf(this.caller, this.resource).some((one) => sameColumn(one.column, column));
  }

  /** Whether checks are told of a value. Leaving out a right guess at a hidden one would confirm it. */
  private isTold(assignment: Assignment): boolean {
    if (assignment.value === undefined) return false;
    if (assignment.differs !== false) return true;
    const plain =
      assignment.by === 'caller' &&
      !assignment.masks &&
      this.view.ruleOf(assignment.column.field)?.plain;
    return plain ? compile(plain)(this.change.original ?? {}) !== true : false;
  }
}
