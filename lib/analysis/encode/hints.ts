import { pathText } from '../../condition/paths.js';
import type { PredicateDefinition } from '../../condition/predicate.js';
import { field, outer, type Reference } from '../../condition/syntax.js';
import type { Argument, ColumnPath } from '../../condition/tree.js';
import type { Check } from '../../policy/check.js';
import { configError, messageOf } from '../../support/errors.js';
import { getOrCreate, listOf, markHandled } from '../../support/objects.js';
import type { Literal } from '../sat/circuit.js';
import { wire } from '../sat/formula.js';
import type { Problem } from './problem.js';

/** One use of a predicate. Its `result` means something only where no argument is missing. */
interface Use {
  readonly args: unknown[];
  readonly defined: Literal;
  readonly result: Literal;
}

/** Runs a hint. One that throws is a mistake in the rules, and is reported as such. */
export function consultHint<T>(hint: string, owner: string, call: () => T): T {
  try {
    return markHandled(call());
  } catch (error) {
    throw configError(
      `The ${hint}() hint of "${owner}" threw: ${messageOf(error)}. Return undefined for a case that it does not know, such as an argument that is a reference.`,
    );
  }
}

export function writtenPath(path: ColumnPath): Reference {
  return (path.outer ? outer : field)(pathText(path));
}

/** Arguments as the user wrote them. */
export function writtenArguments({ args }: { readonly args: readonly Argument[] }): unknown[] {
  return args.map((argument) => {
    if (argument.kind === 'column') return writtenPath(argument.path);
    return argument.kind === 'literal' ? argument.value : argument.reference;
  });
}

/** Collects the opaque parts that have hints, and adds what the hints say of them. */
export class Hints {
  private readonly checks = new Map<Literal, { check: Check; label: string; row?: number }>();
  private readonly uses = new Map<string, { rule: PredicateDefinition; all: Map<Literal, Use> }>();

  constructor(private readonly problem: Problem) {}

  /** `row` is left out for a check that looks at none. */
  addCheck(holds: Literal, check: Check, label: string, row?: number): void {
    this.checks.set(holds, { check, label, row });
  }

  /** `subject` names the predicate and the cells that it reads. */
  addUse(subject: string, rule: PredicateDefinition, use: Use): void {
    const { all } = getOrCreate(this.uses, subject, () => ({ rule, all: new Map<Literal, Use>() }));
    all.set(use.result, use);
  }

  close(): void {
    this.relateChecks();
    for (const { rule, all } of this.uses.values()) {
      this.compareInBulk(rule, [...all.values()]);
      this.compareInPairs(rule, [...all.values()]);
    }
  }

  private relateChecks(): void {
    const { circuit } = this.problem;
    for (const [holds, { check, label, row }] of this.checks) {
      if (!check.implies && !check.conflicts) continue;
      circuit.spend(this.checks.size);
      for (const [otherHolds, other] of this.checks) {
        const sameRow = row === undefined || other.row === undefined || row === other.row;
        if (otherHolds === holds || other.label !== label || !sameRow) continue;
        const says = (hint: 'implies' | 'conflicts'): boolean =>
          consultHint(hint, check.describe(), () => check[hint]?.(other.check)) === true;
        if (says('implies')) circuit.require([-holds, otherHolds]);
        if (says('conflicts')) circuit.require([-holds, -otherHolds]);
      }
    }
  }

  private compareInBulk(rule: PredicateDefinition, uses: readonly Use[]): void {
    if (!rule.bulkCompare) return;
    const { circuit } = this.problem;
    const byArguments = new Map<unknown, Use>(uses.map((use) => [use.args, use]));
    const given = consultHint('bulkCompare', rule.name, () =>
      rule.bulkCompare!(uses.map(({ args }) => args)),
    );
    // A use is itself an array, so it must not be taken for a list of formulas.
    for (const formula of byArguments.has(given) ? [given] : listOf(given)) {
      const unless: Literal[] = [];
      const holds = wire(circuit, formula, (variable) => {
        const use = byArguments.get(variable);
        if (use) return (unless.push(-use.defined), use.result);
        throw configError(
          `The bulkCompare() hint of "${rule.name}" gave a formula with a variable of its own. Use the items of the list that it is given.`,
        );
      });
      circuit.require([holds, ...unless]);
    }
  }

  private compareInPairs(rule: PredicateDefinition, uses: readonly Use[]): void {
    if (!rule.compare) return;
    const { circuit } = this.problem;
    circuit.spend(uses.length ** 2);
    for (const a of uses) {
      for (const b of uses.filter((use) => use !== a)) {
        const relation = consultHint('compare', rule.name, () => rule.compare!(a.args, b.args));
        const require = (...literals: Literal[]): void =>
          circuit.require([-a.defined, -b.defined, ...literals]);
        if (relation === 'subset' || relation === 'equivalent') require(-a.result, b.result);
        if (relation === 'superset' || relation === 'equivalent') require(a.result, -b.result);
        if (relation === 'disjoint') require(-a.result, -b.result);
      }
    }
  }
}
