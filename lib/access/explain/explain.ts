import { compile, loadedValue } from '../../condition/evaluate.js';
import { pathText } from '../../condition/paths.js';
import type { ColumnPath } from '../../condition/tree.js';
import { isRowless } from '../../resource/resource.js';
import { DEFAULT_ROLES_FIELD } from '../../resource/role-table.js';
import { isObject, readPath } from '../../support/objects.js';
import type { Decision } from '../decision/decision.js';
import { defaultsOf, filledWith, isLeftOut } from '../decision/defaults.js';
import { fieldsOfRecord, fieldsOfResource, type FieldAccess } from '../redaction/field-access.js';
import { plainData } from '../describe/plain-data.js';
import type { TextOptions } from '../describe/terminal.js';
import type { Explanation, ExplanationData, Verdict } from './explanation.js';
import { GrantExplainer } from './grants.js';
import { explainPolicies, isBypassing } from './policies.js';
import { isUndecidable, Probe, type Subject } from './probe.js';
import { reasonFor } from './reason.js';
import { explanationText } from './text.js';

/** The decision's own answer. Nothing else in an explanation feeds into it. */
export function verdictOf(decision: Decision, { record, written }: Subject = {}): Verdict {
  if (!record) {
    if (!decision.possible) return 'deny';
    return decision.total || isRowless(decision.ruling.resource, decision.ruling.action)
      ? 'allow'
      : 'filter';
  }
  const answer = written ? compile(decision.rowsFor(written))(record) : decision.test(record);
  return answer === undefined ? 'filter' : answer ? 'allow' : 'deny';
}

function valueAt({ hops, column }: ColumnPath, record: object | undefined): unknown {
  const row = hops.reduce((from: unknown, { storedAt }) => readPath(from, storedAt), record);
  return isObject(row) ? loadedValue(column, row) : undefined;
}

function rolesOf({ caller }: Decision): string[] {
  return caller.registry.rolesFields.flatMap((field, index) =>
    (caller.grantSet.roles[index] ?? []).map((role) =>
      field === DEFAULT_ROLES_FIELD ? role : `${role} (${field})`,
    ),
  );
}

/** What `access.fields` gives. A create that asks what it sets must not see the NULLs as set. */
export function fieldAccess(decision: Decision, { record, written }: Subject): FieldAccess {
  if (!record) return fieldsOfResource(decision);
  return fieldsOfRecord(decision, written && decision.open ? written : record);
}

function fieldsOf({ decision, rowless }: Probe, subject: Subject): ExplanationData['fields'] {
  if (rowless || decision.ruling.action.type === 'delete') return undefined;
  try {
    const { visible, masked } = fieldAccess(decision, subject);
    const names = [...decision.ruling.resource.fields.keys(), ...decision.ruling.links.keys()];
    const hidden = names.filter((name) => !visible.includes(name) && !masked.includes(name));
    return { visible, masked, hidden };
  } catch (error) {
    if (isUndecidable(error)) return undefined;
    throw error;
  }
}

/** Gives the data its methods, which are not enumerable so that it still compares as data. */
export function toExplanation(data: ExplanationData): Explanation {
  return Object.defineProperties({ ...data } as Explanation, {
    toString: { value: (options?: TextOptions) => explanationText(data, options) },
    toJSON: { value: () => plainData(data) },
  });
}

/** What a create is asked about, once the defaults are filled in. */
function asCreated({ caller, ruling }: Decision, { record, written }: Subject): Subject {
  if (!record || ruling.action.type !== 'create') return { record, written };
  const defaults = defaultsOf(caller, ruling.resource).filter(({ column }) =>
    isLeftOut(column, written ?? record),
  );
  return {
    record: filledWith(record, defaults),
    written: written && filledWith(written, defaults),
  };
}

export function explain(decision: Decision, given: Subject = {}): Explanation {
  const subject = asCreated(decision, given);
  const { resource, action } = decision.ruling;
  const probe = new Probe(decision, subject);
  const verdict = verdictOf(decision, subject);
  const policies = explainPolicies(probe);
  const grants = new GrantExplainer(probe, policies.some(isBypassing)).explain();
  return toExplanation({
    resource: resource.name,
    action: action.name,
    decision: verdict,
    reason: reasonFor(verdict, probe, { policies, grants }),
    filter: probe.text(decision.rows),
    roles: rolesOf(decision),
    policies,
    grants,
    arguments: [...(resource.resolvedArguments.get(action.name) ?? [])].map(([name, path]) => ({
      name,
      path: pathText(path),
      value: valueAt(path, subject.record),
    })),
    fields: verdict === 'deny' ? undefined : fieldsOf(probe, subject),
  });
}
