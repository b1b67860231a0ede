import { valueOf } from '../../condition/bind.js';
import { casterFor } from '../../condition/cast.js';
import type { Column } from '../../condition/schema.js';
import { implies } from '../../condition/simplify.js';
import {
  and,
  any,
  constant,
  FALSE,
  not,
  or,
  TRUE,
  type Fact,
  type Node,
  type NodeOf,
} from '../../condition/tree.js';
import { referencesOf, rewrite } from '../../condition/walk.js';
import type { Decision } from '../decision/decision.js';

const DAY = 86_400_000;

/**
 * False when the snapshot is taken. It becomes undecidable at an instant or, for a column, once the
 * clock has passed the row's value.
 */
export interface Expiry extends Fact {
  readonly type: 'expiry';
  /** `undefined` if there is no telling. */
  readonly at: number | Column | undefined;
}

/** A decision's trees, in which each answer that rests on `now()` says how long it lasts. */
export interface BoundAction {
  readonly decision: Decision;
  readonly rows: Node;
  readonly limits: readonly {
    readonly fields: readonly string[];
    readonly plain: Node;
    readonly masked: Node;
  }[];
}

export function expiryOf(node: Node): Expiry | undefined {
  return node.kind === 'fact' && node.fact.type === 'expiry' ? (node.fact as Expiry) : undefined;
}

/** A `date` column goes by the local day or by the UTC one. */
function endOfDay(column: Column, now: Date): number | undefined {
  const midnights = [new Date(now).setHours(24, 0, 0, 0), (Math.floor(+now / DAY) + 1) * DAY];
  return midnights
    .sort((a, b) => a - b)
    .find((time) => column.castStored(new Date(time)) !== column.castStored(now));
}

function expiryFor(node: NodeOf<'match' | 'test'>, { caller }: Decision): Node {
  const expiring = (at: Expiry['at']): Node => {
    const fact: Expiry = { type: 'expiry', at, describe: () => 'time has passed' };
    return { kind: 'fact', fact };
  };
  if (node.kind === 'match') {
    const { column } = node;
    if (column.type === 'timestamp') return expiring(column);
    return expiring(column.type === 'date' ? endOfDay(column, caller.now) : undefined);
  }
  const { subject, operand } = node;
  const other =
    subject.source !== 'now'
      ? valueOf(subject, caller)
      : operand.kind === 'reference'
        ? valueOf(operand.reference, caller)
        : operand.kind === 'literal' && operand.value;
  if (other === undefined || other === null) return FALSE;
  const instant = casterFor('timestamp')(other) as number | undefined;
  return instant !== undefined && instant < +caller.now ? FALSE : expiring(instant);
}

/** Binding forgets where a value came from, so this comes first. */
function withExpiries(decision: Decision, tree: Node): Node {
  return rewrite(tree, (node) => {
    if (node.kind === 'fact') {
      const answer = decision.resolve(node.fact);
      return answer && withExpiries(decision, answer);
    }
    if (node.kind !== 'match' && node.kind !== 'test') return undefined;
    if (!referencesOf(node).some(({ source }) => source === 'now')) return undefined;
    const expired = expiryFor(node, decision);
    return and(or(node, expired), not(expired));
  });
}

export function bindAction(decision: Decision): BoundAction {
  const { ruling } = decision;
  const bound = (node: Node): Node => decision.bind(withExpiries(decision, node));
  const rows = bound(ruling.rows);
  // As `access.fields` does, this presumes what only a write or a loaded row can answer.
  const limit = (node: Node): Node => {
    const tree = bound(node);
    if (implies(rows, tree)) return TRUE;
    return rewrite(tree, (inner, positive) =>
      inner.kind === 'fact' && !expiryOf(inner)
        ? constant(positive === (ruling.action.type !== 'read'))
        : undefined,
    );
  };
  const limits = [
    ...ruling.fields.map(({ fields, plain, masks }) => ({
      fields: fields.map(({ name }) => name),
      plain: limit(plain),
      masked: limit(any(masks.map(({ when }) => when))),
    })),
    ...[...ruling.links].map(([path, open]) => ({
      fields: [path],
      plain: limit(open),
      masked: FALSE,
    })),
  ];
  return { decision, rows, limits };
}

export function treesOf({ rows, limits }: BoundAction): Node[] {
  return [rows, ...limits.flatMap(({ plain, masked }) => [plain, masked])];
}
