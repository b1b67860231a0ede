import { messageOf } from '../../support/errors.js';
import { logger } from '../../support/log.js';
import type { Decision } from '../decision/decision.js';
import { fieldsOfRecord } from '../redaction/field-access.js';
import { printable } from '../describe/terminal.js';
import { explain, toExplanation } from './explain.js';
import type { Explanation, ExplanationData } from './explanation.js';
import { isUndecidable } from './probe.js';

/** Saying which conditions a row meets tells of its values, so the caller must see them all. */
function seesAllOf({ caller, ruling: { resource } }: Decision, record: object): boolean {
  try {
    const read = caller.decide(resource, resource.actions.get('read')!);
    const { visible } = fieldsOfRecord(read, record);
    return visible.length > 0 && visible.length === resource.fields.size;
  } catch (error) {
    if (isUndecidable(error)) return false;
    throw error;
  }
}

/** A write may be refused on a row that the rules admit: for a field, or for what it would become. */
function ofRefusal(explanation: Explanation, message: string): Explanation {
  if (explanation.decision === 'deny') return explanation;
  const isAdmitted = explanation.decision === 'allow';
  const reason = `${message} ${isAdmitted ? 'The action itself is permitted, but not this use of it.' : explanation.reason}`;
  return toExplanation({ ...explanation, decision: 'deny', reason });
}

/** Argument values come from related rows, and metadata may be a row of a table of shares. */
function withoutData(explanation: Explanation): ExplanationData {
  return toExplanation({
    ...explanation,
    grants: explanation.grants.map(({ metadata, ...grant }) => grant),
    arguments: explanation.arguments.map(({ name, path }) => ({ name, path })),
  }).toJSON();
}

/** In development, logs why a 403 came about. Under `explainErrors`, gives what its body may hold. */
export function traceRefusal(
  decision: Decision,
  message: string,
  record?: object,
): ExplanationData | undefined {
  const { explainErrors } = decision.caller.registry.options;
  if (explainErrors !== true && process.env.NODE_ENV !== 'development') return undefined;
  try {
    const full = ofRefusal(explain(decision, { record }), message);
    logger.debug(`403 ${printable(message)}\n${full.toString()}`);
    if (explainErrors !== true) return undefined;
    const isSafe = !record || seesAllOf(decision, record);
    return withoutData(isSafe ? full : ofRefusal(explain(decision), message));
  } catch (error) {
    // The refusal must stay a 403, whatever a custom check does when it is described.
    logger.warn(`A refusal could not be explained: ${messageOf(error)}`);
    return undefined;
  }
}
