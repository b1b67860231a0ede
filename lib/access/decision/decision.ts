import { bind, type FactResolver } from '../../condition/bind.js';
import { compile, type Predicate } from '../../condition/evaluate.js';
import type { Column } from '../../condition/schema.js';
import { implies } from '../../condition/simplify.js';
import { any, constant, FALSE, isFalse, isTrue, TRUE, type Node } from '../../condition/tree.js';
import { contains, presume } from '../../condition/walk.js';
import { questionIn, type CheckQuestion } from '../../policy/question.js';
import { isRowless } from '../../resource/resource.js';
import { getOrCreate, listOf, readPath } from '../../support/objects.js';
import type { Caller } from './caller.js';
import { runCheck, type WriteDetails } from './run-check.js';
import { mergeFieldRules, type FieldRule } from '../ruling/field-rules.js';
import { fold, type Ruling } from '../ruling/ruling.js';

/** What a write does, as far as the questions that were left open need to know. */
export interface Writing extends WriteDetails {
  /** The condition under which the write changes this column. */
  changing(column: Column): Node;
  /** Whether the write links or unlinks rows of the many-to-many relation at this path. */
  linking?(path: string): boolean;
}

/** What creating a record does: it sets, and links, all that the record holds. */
export function creating(record: object): Writing {
  return {
    changes: record as WriteDetails['changes'],
    changing: (column) => constant(column.read(record) !== undefined),
    linking: (path) => listOf(readPath(record, path.split('.')) ?? []).length > 0,
  };
}

export const NO_CHANGE: Writing = { changes: Object.freeze({}), changing: () => FALSE };

/** A check is asked once, unless the place where it stands changes what it may answer. */
function identityOf(question: CheckQuestion): object {
  return question.runtime || question.reusedFrom ? question : question.slot;
}

export function isOpen(node: Node): boolean {
  return contains(node, (inner) => inner.kind === 'fact');
}

/**
 * A ruling with one request's values put in. The guard, SQL, the evaluator, the redactor and
 * `explain` all read this. Questions that only a write or a loaded row can answer stay open in it.
 */
export class Decision {
  /** The rows on which the action is permitted. */
  readonly rows: Node;
  /** Whether it is permitted on some row. */
  readonly possible: boolean;
  /** Whether it is permitted on every row. */
  readonly total: boolean;
  /** Whether `rows` has open questions. */
  readonly open: boolean;
  private answers?: Map<object, Node>;
  private predicate?: Predicate;
  private cachedFields?: readonly FieldRule[];

  constructor(
    readonly caller: Caller,
    readonly ruling: Ruling,
  ) {
    this.rows = this.bind(ruling.rows);
    this.open = ruling.asksQuestions && isOpen(this.rows);
    // A generic action has no row, so whatever depends on one cannot hold.
    const rowless = isRowless(ruling.resource, ruling.action);
    this.total = isTrue(this.rows);
    this.possible = rowless
      ? this.total || isTrue(this.unchanged())
      : !isFalse(this.open ? presume(this.rows, true) : this.rows);
  }

  /** Binds a part of the ruling. `positive` is false for a part that takes access away. */
  bind(node: Node, positive = true): Node {
    return node.kind === 'const' ? node : bind(node, this.caller, this.resolve, positive);
  }

  /** Gives a function that closes, in bound conditions, the questions that this write answers. */
  during(writing: Writing): (node: Node) => Node {
    const answers = new Map<object, Node>();
    const resolve: FactResolver = (fact) => {
      const question = questionIn(fact);
      if (question.type === 'changing') {
        if (question.links?.some((path) => writing.linking?.(path))) return TRUE;
        return any(question.columns!.map((column) => writing.changing(column)));
      }
      if (question.type !== 'deferred') return undefined;
      const details = { changes: writing.changes, original: writing.original };
      const answer = getOrCreate(answers, identityOf(question), () =>
        runCheck(this, question.slot, question.runtime, details, question.reusedFrom),
      );
      return answer.kind === 'fact' && answer.fact.type === 'deferred' ? undefined : answer;
    };
    return (node) => (isOpen(node) ? bind(node, this.caller, resolve) : node);
  }

  /** `rows`, for a write that changes nothing. */
  unchanged(original?: object): Node {
    return this.open ? this.during({ ...NO_CHANGE, original })(this.rows) : this.rows;
  }

  /** `rows`, for asking about one record: a create sets what it holds, and an update changes nothing. */
  rowsFor(record: object): Node {
    if (!this.open || this.ruling.action.type !== 'create') return this.unchanged(record);
    return this.during(creating(record))(this.rows);
  }

  /** Decides a record from memory; `undefined` if that cannot be done. */
  test(record: object): boolean | undefined {
    if (this.open) return compile(this.rowsFor(record))(record);
    return (this.predicate ??= compile(this.rows))(record);
  }

  /** The fields that are limited on some permitted row. All others are open wherever the row is. */
  get fields(): readonly FieldRule[] {
    if (this.cachedFields) return this.cachedFields;
    const given = (node: Node): Node => {
      const bound = this.bind(node);
      return implies(this.rows, bound) ? TRUE : bound;
    };
    const rules = this.ruling.fields.map(({ fields, plain, masks }) => ({
      fields,
      plain: given(plain),
      masks: masks
        .map(({ mask, when }) => ({ mask, when: given(when) }))
        .filter(({ when }) => !isFalse(when)),
    }));
    return (this.cachedFields = mergeFieldRules(rules));
  }

  /** Each policy that has a message, with the condition under which it is not the one that refuses. */
  get objections(): { readonly message: string; readonly holds: Node }[] {
    const { appliedPolicies } = this.ruling;
    return appliedPolicies.flatMap((applied, index) => {
      if (applied.policy.message === undefined) return [];
      const bypasses = appliedPolicies
        .slice(0, index)
        .filter(({ policy }) => policy.kind === 'bypass');
      return { message: applied.policy.message, holds: this.bind(fold(bypasses, applied.holds)) };
    });
  }

  /** Answers the questions that a request can: those for scope resolvers and custom checks. */
  readonly resolve: FactResolver = (fact) => {
    const question = questionIn(fact);
    if (question.type === 'scope') return this.caller.scopes.answer(question, this.ruling);
    if (question.type !== 'custom') return undefined;
    const ask = (): Node =>
      runCheck(this, question.slot, question.runtime, undefined, question.reusedFrom);
    return getOrCreate((this.answers ??= new Map<object, Node>()), identityOf(question), ask);
  };
}
