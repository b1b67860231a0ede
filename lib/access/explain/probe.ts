import { valueOf } from '../../condition/bind.js';
import { printCondition, referenceText } from '../../condition/print-condition.js';
import { compile } from '../../condition/evaluate.js';
import { same, simplify } from '../../condition/simplify.js';
import { isFalse, not, type Node } from '../../condition/tree.js';
import { presume, referencesOf, rewrite, visit } from '../../condition/walk.js';
import { questionOf, type CheckQuestion } from '../../policy/question.js';
import { isRowless } from '../../resource/resource.js';
import type { GrantError } from '../../support/errors.js';
import { sourceRulingOf } from '../ruling/reuse-condition.js';
import { checkContext } from '../decision/run-check.js';
import { creating, NO_CHANGE, type Decision } from '../decision/decision.js';
import { conditionText } from '../describe/describe-resource.js';
import { markHandled } from '../../support/objects.js';

/** What a decision is asked about. Without a record, it is asked about all rows. */
export interface Subject {
  readonly record?: object;
  /** For a create: the values that are set, where the record holds more than those. */
  readonly written?: object;
}

/** What a part of a ruling comes to. */
export interface Finding {
  /** `'filter'`: on some rows. `'undecided'`: memory cannot tell. */
  readonly holds: boolean | 'filter' | 'undecided';
  /** The part, with the request's values put in. */
  readonly bound: Node;
}

export function isUndecidable(error: unknown): error is GrantError {
  return (error as Partial<GrantError> | undefined)?.code === 'GRANT_UNDECIDABLE';
}

/** Puts parts of a ruling to the decision's own binder and evaluator. It combines nothing. */
export class Probe {
  readonly record?: object;
  /** Whether the action has no row, so that whatever depends on one cannot hold. */
  readonly rowless: boolean;
  private readonly close: (node: Node) => Node;

  constructor(
    readonly decision: Decision,
    { record, written = record }: Subject = {},
  ) {
    this.record = record;
    const { action, resource } = decision.ruling;
    this.rowless = isRowless(resource, action);
    const creates = action.type === 'create' && written !== undefined;
    const writing = creates ? creating(written) : { ...NO_CHANGE, original: record };
    this.close = record || this.rowless ? decision.during(writing) : (node) => node;
  }

  /** `positive` is false for a part that takes access away, where unknown counts as true. */
  find(node: Node, positive = true): Finding {
    const bound = this.bind(node, positive);
    if (!bound) return { holds: 'undecided', bound: node };
    if (this.record) return { holds: compile(bound)(this.record) ?? 'undecided', bound };
    if (bound.kind === 'const') return { holds: bound.value, bound };
    if (this.rowless) return { holds: !positive, bound };
    return { holds: isFalse(presume(bound, true)) ? false : 'filter', bound };
  }

  /** A condition in words, with expanded descriptions in place of plain ones. */
  text(node: Node): string {
    if (node.kind === 'const') return conditionText(node);
    return printCondition(
      rewrite(node, (inner) => {
        const question = questionOf(inner);
        const expanded = question && 'slot' in question ? this.expand(question) : undefined;
        if (expanded === undefined) return undefined;
        return { kind: 'fact', fact: { type: 'text', describe: () => expanded } };
      }),
    );
  }

  /** The parts of a condition that fail on the record, or all of it if there is no telling. */
  failing({ bound }: Finding): string {
    const { record } = this;
    const parts = bound.kind === 'and' && record ? bound.items : [];
    const failed = parts.filter((part) => compile(part)(record!) === false);
    return this.text(failed.length > 0 ? { kind: 'and', items: failed } : bound);
  }

  /** A sentence, with a leading space, on what is unknown in a condition; or nothing. */
  unknowns(node: Node): string {
    const causes = new Set<string>();
    visit(node, (inner) => {
      const references = referencesOf(inner);
      if (references.length === 0 && inner.kind !== 'fact') return;
      const [least, most] = [this.bind(inner, true), this.bind(inner, false)];
      if (!least || !most) causes.add(`${this.text(inner)} needs await access.prepare() first`);
      else if (!same(least, most) && least.kind !== 'fact') {
        const missing = references.filter((one) => valueOf(one, this.decision.caller) == null);
        for (const reference of missing) causes.add(`${referenceText(reference)} has no value`);
        if (missing.length > 0) return;
        causes.add(
          inner.kind === 'fact'
            ? `"${this.text(inner)}" gave no answer`
            : `the value in "${this.text(inner)}" is not of the right type`,
        );
      }
    });
    return causes.size === 0 ? '' : ` Unknown: ${[...causes].join('; ')}.`;
  }

  /** `undefined` if it needs a scope that the decision itself could do without. */
  private bind(node: Node, positive: boolean): Node | undefined {
    try {
      const bound = this.decision.bind(node, positive);
      return simplify(positive ? this.close(bound) : not(this.close(not(bound))));
    } catch (error) {
      if (isUndecidable(error)) return undefined;
      throw error;
    }
  }

  private expand({ slot, reusedFrom }: Omit<CheckQuestion, 'runtime'>): string | undefined {
    const { caller, ruling } = this.decision;
    try {
      const context = checkContext({ caller, ruling: sourceRulingOf(ruling, reusedFrom) });
      const text: unknown = markHandled(slot.instance.expandDescription?.(context));
      return typeof text === 'string' ? text : undefined;
    } catch {
      // The plain description will do; an explanation is wanted most when things are wrong.
      return undefined;
    }
  }
}
