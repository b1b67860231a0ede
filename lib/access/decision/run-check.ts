import { and, constant, TRUE, unknown, type Node } from '../../condition/tree.js';
import { contains } from '../../condition/walk.js';
import type { Attributes, CheckContext } from '../../policy/check.js';
import {
  ask,
  questionOf,
  type CheckQuestion,
  type CheckSlot,
  type ReusedFrom,
} from '../../policy/question.js';
import { Conditions } from '../../resource/conditions.js';
import type { Registry } from '../../resource/registry.js';
import { isWrite, type Resource } from '../../resource/resource.js';
import { messageOf } from '../../support/errors.js';
import { isLimitError } from '../../support/limits.js';
import { isThenable, markHandled } from '../../support/objects.js';
import { Problems } from '../../support/problems.js';
import { sourceRulingOf, specializeAnswer } from '../ruling/reuse-condition.js';
import type { Decision } from './decision.js';

/** What a write tells the checks. */
export interface WriteDetails {
  readonly changes: Attributes;
  readonly original?: object;
}

type Asker = Pick<Decision, 'caller' | 'ruling'>;

const NOTHING: Attributes = Object.freeze({});

/** Logs why something could not be evaluated. The result never allows and always denies. */
export function failClosed(registry: Registry, reason: string): Node {
  registry.warnings.once(`${reason} It counts as unknown, which gives no access.`);
  return unknown(reason);
}

function shapeOf(value: unknown): string {
  return isThenable(markHandled(value))
    ? 'a promise'
    : value === null
      ? 'null'
      : `a value of type ${typeof value}`;
}

/** Builds a condition that code returned during a request. */
export function buildReturned(
  registry: Registry,
  resource: Resource,
  input: unknown,
  author: string,
): Node {
  if (isThenable(input))
    return failClosed(registry, `${author} returned ${shapeOf(input)}, but must be synchronous.`);
  const problems = new Problems();
  const conditions = new Conditions(resource, { tableOf: () => undefined, check: () => undefined });
  const node = conditions.build(input, { problems });
  if (problems.list.length > 0)
    failClosed(registry, `${author} gave a faulty condition: ${problems.list[0]}`);
  for (const warning of problems.warnings) registry.warnings.once(`${author}: ${warning}`);
  return node;
}

export function checkContext({ caller, ruling }: Asker, write?: WriteDetails): CheckContext {
  const { resource, action } = ruling;
  const resolved = resource.resolvedArguments.get(action.name);
  const given = (caller.args ?? NOTHING) as Attributes;
  // A caller's value must never pass for a resolved argument.
  const args = resolved
    ? Object.fromEntries(Object.entries(given).filter(([name]) => !resolved.has(name)))
    : given;
  return {
    actor: caller.actor as Attributes,
    tenant: caller.tenant,
    context: (caller.context ?? NOTHING) as Attributes,
    args,
    resource: resource.name,
    action: action.name,
    actionType: action.type,
    ...(write as Pick<CheckContext, 'changes' | 'original'> | undefined),
  };
}

/** Gives the answer, or a sentence that says why there is none. */
function consult(
  { caller, ruling }: Asker,
  { slot, runtime, reusedFrom }: CheckQuestion,
  context: CheckContext,
  isDeferred: () => boolean,
): Node | string {
  const check = slot.instance;
  const name = (): string => `The check "${check.describe()}" on ${context.resource}`;
  try {
    const answer: unknown = check.strictCheck ? check.strictCheck(context) : 'unknown';
    if (typeof answer === 'boolean') return constant(answer);
    if (answer !== 'unknown')
      return `${name()} returned ${shapeOf(answer)} instead of true, false or 'unknown'.`;
    const onRows = check.check && runtime ? ask({ type: 'runtime', slot, context }) : undefined;
    if (!check.filter) return onRows ?? unknown(`${name()} could not decide.`);
    const filter = check.filter(context);
    // What it made of changes that are not known yet would only be reported as faulty.
    if (isDeferred() && !isThenable(filter)) return '';
    const built = buildReturned(
      caller.registry,
      sourceRulingOf(ruling, reusedFrom).resource,
      filter,
      name(),
    );
    // A filter beside check() may only be a first, rough cut.
    return and(specializeAnswer(ruling, reusedFrom, built), onRows ?? TRUE);
  } catch (error) {
    if (isLimitError(error)) throw error;
    return `${name()} threw: ${messageOf(error)}.`;
  }
}

export function needsOriginal({ ruling }: Asker, slot: CheckSlot): boolean {
  const { type } = ruling.action;
  return slot.instance.requiresOriginalData === true && (type === 'update' || type === 'delete');
}

/** Asks a custom check. Without `write`, one that depends on what is written is deferred. */
export function runCheck(
  decision: Asker,
  slot: CheckSlot,
  runtime: boolean,
  write?: WriteDetails,
  reusedFrom?: ReusedFrom,
): Node {
  const { caller } = decision;
  const home = { caller, ruling: sourceRulingOf(decision.ruling, reusedFrom) };
  const writes = isWrite(home.ruling.action.type);
  const wantsOriginal = needsOriginal(home, slot);
  if (reusedFrom && reusedFrom.relation !== 'same write') {
    if (wantsOriginal) {
      return failClosed(
        caller.registry,
        `The check "${slot.instance.describe()}" needs the original ${reusedFrom.resource}, which only its own ${reusedFrom.action} has.`,
      );
    }
    write = writes ? { changes: NOTHING } : undefined;
  }
  const context = checkContext(
    home,
    write && { ...write, original: wantsOriginal ? write.original : undefined },
  );
  let deferred = wantsOriginal && !write?.original;
  if (!write && writes) {
    Object.defineProperty(context, 'changes', {
      enumerable: true,
      get: () => ((deferred = true), NOTHING),
    });
  }
  const question = { slot, runtime, reusedFrom };
  const answer = deferred ? '' : consult(decision, question, context, () => deferred);
  const loadsRows =
    typeof answer !== 'string' && contains(answer, (node) => questionOf(node)?.type === 'runtime');
  if (deferred || (loadsRows && !write && writes)) return ask({ type: 'deferred', ...question });
  return typeof answer === 'string' ? failClosed(caller.registry, answer) : answer;
}
