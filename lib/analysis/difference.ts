import type { Counterexample } from './counterexample.js';

/** How one piece of access changed. What both widened and narrowed has two entries. */
export interface Difference {
  /** The resource's name; for a route, its class's; `*` for an option of the module. */
  readonly resource: string;
  /** Whose access it is. Roles that differ only in company are joined: `author + verified`. */
  readonly role?: string;
  /** In place of `role`: a permission that came to mean something else. */
  readonly permission?: string;
  /** The action's name; for a route, its method's; `*` for all. */
  readonly action: string;
  /** The field. Without one, the entry is about the rows. */
  readonly field?: string;
  /** Which way it changed. `'unchanged'` is a proof. */
  readonly change: 'widened' | 'narrowed' | 'unchanged';
  /** False if the change could be neither ruled out nor confirmed. */
  readonly certain: boolean;
  /** A row that only the wider side gives. Unless `certain`, it is the solver's guess. */
  readonly example?: Counterexample;
  /** What changed, where a row does not show it, or why `diff` cannot tell. */
  readonly reason?: string;
}

/** What `diff` takes. */
export interface DiffOptions {
  /** Takes functions whose source is the same to be unchanged, whatever they call or close over. */
  readonly trustSource?: boolean;
}

export function cannotTell(names: readonly string[]): string {
  return `Cannot tell whether ${names.join(' or ')} changed: the source differs, or uses something outside itself.`;
}

/** For what may have changed access either way. */
export function eitherWay(
  place: Pick<Difference, 'resource' | 'action'>,
  reason: string,
): Difference[] {
  return (['widened', 'narrowed'] as const).map((change) => ({
    ...place,
    change,
    certain: false,
    reason,
  }));
}
