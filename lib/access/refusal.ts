import { compile } from '../condition/evaluate.js';
import { isFalse } from '../condition/tree.js';
import type { DecisionEvent } from '../resource/options.js';
import type { Registry } from '../resource/registry.js';
import { partsOf } from '../support/advice.js';
import { GrantForbiddenError, messageOf } from '../support/errors.js';
import { logger } from '../support/log.js';
import type { Caller } from './decision/caller.js';
import { currentFrame, runAsSystem } from './decision/context.js';
import type { Decision } from './decision/decision.js';
import { traceRefusal } from './explain/trace.js';

/** Sends an event to `onDecision`. The feed can neither delay nor change a decision. */
export function emit({ options }: Registry, event: Omit<DecisionEvent, 'allowed'>): void {
  const { onDecision } = options;
  if (!onDecision) return;
  const full = { ...event, allowed: event.decision !== 'deny' };
  const send = async (): Promise<unknown> => await onDecision(full);
  runAsSystem(send, { detached: true }).catch((error: unknown) =>
    logger.error(`onDecision failed: ${messageOf(error)}`),
  );
}

/** Tells `onDecision` of what was enforced. */
export function report(
  { registry, actor, tenant }: Caller,
  event: Omit<DecisionEvent, 'actor' | 'tenant' | 'allowed' | 'enforced'>,
): void {
  if (!currentFrame().rehearsing) emit(registry, { ...event, enforced: true, actor, tenant });
}

/** A refusal in a rehearsal, which reaches no client and is logged by report mode alone. */
export class RehearsedRefusal extends GrantForbiddenError {
  readonly advice?: string;

  constructor(
    readonly decision: Decision,
    { message = refusalMessage(decision), fields }: RefusalDetails = {},
  ) {
    super(partsOf(message)[0], { fields });
    this.advice = partsOf(message)[1];
  }
}

/** The message of the policy that refuses, if it has one, and a plain sentence otherwise. */
export function refusalMessage(decision: Decision, record?: object): string {
  const { resource, action } = decision.ruling;
  if (action.type === 'generic' && !record && decision.rows.kind !== 'const') {
    decision.caller.registry.warnings.once(
      `${resource.name}.${action.name} is refused because a scope or a policy on it tests a row, and a generic action has none. Keep such policies off it with on: ['read', 'create', 'update', 'delete'], and grant it without a row scope.`,
    );
  }
  const objection = decision.objections.find(
    ({ holds }) => isFalse(holds) || (record && compile(holds)(record) === false),
  );
  return (
    objection?.message ??
    `You may not ${action.name} ${decision.possible ? 'this ' : ''}${resource.name}.`
  );
}

export interface RefusalDetails {
  /** Default: `refusalMessage`. It goes to the client, so it holds no row data and no rules. */
  readonly message?: string;
  readonly fields?: readonly string[];
  readonly record?: object;
}

/** The 403 for a decision. Its body holds the explanation only under `explainErrors`. */
export function forbidden(
  decision: Decision,
  { message, fields, record }: RefusalDetails = {},
): GrantForbiddenError {
  const text = message ?? refusalMessage(decision, record);
  const explanation = traceRefusal(decision, text, record);
  return new GrantForbiddenError(text, {
    ...(fields && { fields }),
    ...(explanation && { explanation }),
  });
}

/** The 403 for a write, which the audit feed hears of. */
export function refuseWrite(decision: Decision, details?: RefusalDetails): GrantForbiddenError {
  if (currentFrame().rehearsing) return new RehearsedRefusal(decision, details);
  const error = forbidden(decision, details);
  const { resource, action } = decision.ruling;
  report(decision.caller, {
    kind: 'write',
    decision: 'deny',
    resource: resource.name,
    action: action.name,
    reason: error.message,
  });
  return error;
}
