import { Caller } from '../access/decision/caller.js';
import type { Decision } from '../access/decision/decision.js';
import { defaultsOf, filledWith, isLeftOut } from '../access/decision/defaults.js';
import { explain, fieldAccess } from '../access/explain/explain.js';
import { isUndecidable } from '../access/explain/probe.js';
import { undecidableError } from '../access/decision/check-record.js';
import { compile } from '../condition/evaluate.js';
import type { Registry } from '../resource/registry.js';
import { messageOf } from '../support/errors.js';
import { listOf } from '../support/objects.js';
import { decideChange, NO_DATABASE, withChecksRun, type Answer } from './decide-change.js';
import type { FieldState, PlannedClaim, PlannedTest } from './plan.js';
import type { TestFailure, TestResult } from './report.js';

/** What is wrong, and the decision that shows why. */
type Objection = readonly [message: string, decision: Decision];

async function decide(decision: Decision, { row, change }: PlannedClaim): Promise<Answer> {
  if (change) return decideChange(decision, change);
  if (!row) return { permitted: decision.possible };
  const { record, written } = row;
  const { action, resource } = decision.ruling;
  const rows = await withChecksRun(
    decision.caller.registry,
    decision.rowsFor(written ?? record),
    record,
  );
  const permitted = compile(rows)(record);
  if (permitted !== undefined) return { permitted };
  return {
    permitted,
    why: undecidableError(`${action.name} on this ${resource.name}`, rows, record, NO_DATABASE)
      .message,
  };
}

/** The claim about a create, once the defaults are filled in. */
function filledIn(claim: PlannedClaim, decision: Decision): PlannedClaim {
  const { row, change, resource } = claim;
  if (decision.ruling.action.type !== 'create') return claim;
  const given = change?.given ?? listOf(row?.written);
  const defaults = defaultsOf(decision.caller, resource).filter(({ column }) =>
    given.every((record) => isLeftOut(column, record)),
  );
  const fill = (record: object): object => filledWith(record, defaults);
  const added = defaults.map((one) => ({
    ...one,
    canonical: one.column.cast(one.value),
    exact: true,
  }));
  return {
    ...claim,
    row: row && { record: fill(row.record), written: fill(row.written!) },
    change: change && {
      ...change,
      result: fill(change.result),
      assignments: [...change.assignments, ...added],
    },
  };
}

function whoOf({ assertion }: PlannedClaim): string {
  return assertion.actor ?? 'an anonymous caller';
}

async function checkAccess(
  claim: PlannedClaim,
  decisions: Decision[],
): Promise<Objection | undefined> {
  const { kind, row, change, resource, assertion } = claim;
  const answers = await Promise.all(decisions.map((decision) => decide(decision, claim)));
  const permitted = decisions.find((_decision, index) => answers[index].permitted);
  const undecided = answers.findIndex((answer) => answer.permitted === undefined);
  if (!permitted && undecided >= 0)
    return [`The assertion is undecidable. ${answers[undecided].why}`, decisions[undecided]];
  if ((permitted !== undefined) === (kind === 'can')) return undefined;
  const decision = permitted ?? decisions[0];
  const what = `${decision.ruling.action.name} ${row || change ? 'this' : kind === 'can' ? 'some' : 'any'} ${resource.name}${change ? ' with these changes' : ''}`;
  const why = answers[0].why ? ` ${answers[0].why}` : '';
  const others = assertion.action === undefined ? `, by any action of that type` : '';
  return [
    permitted
      ? `Expected that ${whoOf(claim)} cannot ${what}, but it is permitted${row || change || decision.total ? '' : ' on some rows'}.`
      : `Expected that ${whoOf(claim)} can ${what}${others}, but it is refused.${why}`,
    decision,
  ];
}

function checkFields(claim: PlannedClaim, decision: Decision): Objection | undefined {
  const { row, resource, fields } = claim;
  let access;
  try {
    access = fieldAccess(decision, row ?? {});
  } catch (error) {
    if (!isUndecidable(error)) throw error;
    return [
      `The assertion is undecidable. ${error.message.replace(/ Load it.*/, '')} ${NO_DATABASE}`,
      decision,
    ];
  }
  const { visible, masked } = access;
  const stateOf = (name: string): FieldState =>
    visible.includes(name) ? 'visible' : masked.includes(name) ? 'masked' : 'hidden';
  const wrong = [...fields].flatMap(([state, names]) =>
    names.length > 0
      ? names
          .filter((name) => stateOf(name) !== state)
          .map((name) => `${name} is ${stateOf(name)}, not ${state}`)
      : [...resource.fields.keys()]
          .filter((name) => stateOf(name) === state)
          .map((name) => `${name} is ${state}, but none should be`),
  );
  return wrong.length > 0 ? [`For ${whoOf(claim)}, ${wrong.join('; ')}.`, decision] : undefined;
}

async function check(planned: PlannedClaim, registry: Registry): Promise<TestFailure | undefined> {
  const { kind, assertion, actor, resource, actions, place } = planned;
  const { tenant, context, arguments: args } = assertion;
  try {
    const caller = await Caller.create(registry, actor, { tenant, context, args });
    await caller.prepare(resource, actions);
    const decisions = actions.map((action) => caller.decide(resource, action));
    const claim = filledIn(planned, decisions[0]);
    const objection =
      kind === 'fields' ? checkFields(claim, decisions[0]) : await checkAccess(claim, decisions);
    if (!objection) return undefined;
    const [message, decision] = objection;
    return { location: place.label, message, explanation: explain(decision, claim.row) };
  } catch (error) {
    return { location: place.label, message: `The rules threw an error: ${messageOf(error)}` };
  }
}

export async function runTest(
  { name, claims }: PlannedTest,
  registry: Registry,
): Promise<TestResult> {
  const start = performance.now();
  const failures: TestFailure[] = [];
  for (const claim of claims) {
    const failure = await check(claim, registry);
    if (failure) failures.push(failure);
  }
  return { name, passed: failures.length === 0, durationMs: performance.now() - start, failures };
}
