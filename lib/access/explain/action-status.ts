import { canonicalValue, compile } from '../../condition/evaluate.js';
import { castId } from '../../condition/operand-value.js';
import { parsePermission, type ActionType } from '../../permission/permission.js';
import type { Decision } from '../decision/decision.js';
import { groupOf } from '../describe/describe-resource.js';
import { verdictOf } from './explain.js';
import type { Verdict } from './explanation.js';
import { Probe } from './probe.js';
import type { Term } from '../ruling/ruling.js';

/** Where an actor stands on one action. */
export interface ActionStatus {
  /** The action's name. */
  readonly action: string;
  /** The action's type. */
  readonly type: ActionType;
  /** What `can` says. */
  readonly allowed: boolean;
  /** Whether it is refused and a deny applies, as opposed to nothing allowing it. */
  readonly denied: boolean;
  /** `'filter'` means that it is permitted on some rows only. */
  readonly decision: Verdict;
  /** The named scopes of the allows that count; `always` for one with no condition. */
  readonly scopes: string[];
  /** The ids of single rows that are shared with the actor, less those that are surely refused. */
  readonly instanceIds: string[];
  /** The field groups of the allows that count. */
  readonly fieldGroups: string[];
}

function scopeOf({ grant, rows }: Term): string[] {
  if (grant.instance) return [];
  return grant.scope ? [grant.scope.name] : rows.kind === 'const' ? ['always'] : [];
}

function sharedIds({ decision, record }: Probe, allows: readonly Term[]): string[] {
  const key = decision.ruling.resource.instanceKey;
  const ids = allows.flatMap(({ grant: { instance, source } }) =>
    instance && source.kind === 'permission' && source.through === undefined
      ? source.permissions.map((text) => parsePermission(text).instance)
      : [],
  );
  if (!key || ids.length === 0) return [];
  const permits = compile(decision.rows);
  return ids.filter((id) => {
    const value = castId(key, id);
    if (value === undefined) return false;
    if (record) return canonicalValue(key, record) === value;
    const row = {};
    key.write(row, key.uncast(value));
    return permits(row) !== false;
  });
}

export function actionStatus(decision: Decision, record?: object): ActionStatus {
  const { action, allows, denies, bypassed } = decision.ruling;
  const probe = new Probe(decision, { record });
  const verdict = verdictOf(decision, { record });
  const allowed = verdict !== 'deny';
  const counts = ({ grant, rows }: Term): boolean => {
    const { holds } = probe.find(rows, !grant.deny);
    return holds === true || holds === 'filter';
  };
  const counting = allowed ? allows.filter(counts) : [];
  const isBypassed = allowed && probe.find(bypassed).holds === true && decision.total;
  return {
    action: action.name,
    type: action.type,
    allowed,
    denied: !allowed && denies.some(counts),
    decision: verdict,
    scopes: isBypassed ? ['always'] : [...new Set(counting.flatMap(scopeOf))],
    instanceIds: [...new Set(sharedIds(probe, counting))],
    fieldGroups: isBypassed
      ? []
      : [...new Set(counting.flatMap(({ grant }) => groupOf(grant)?.name ?? []))],
  };
}
