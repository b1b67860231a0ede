// What enforcement would have changed, for the resources that are only reported on.
import type { DecisionEvent } from '../resource/options.js';
import type { Registry } from '../resource/registry.js';
import type { Resource } from '../resource/resource.js';
import type { CallSite } from '../support/call-site.js';
import { redactErrorMessage } from '../support/error-message.js';
import { messageOf } from '../support/errors.js';
import type { Caller } from './decision/caller.js';
import type { Session } from './decision/context.js';
import { concealedFields, type RowVisibility } from './decision/view.js';
import { emit } from './refusal.js';
import { reportLogger } from '../support/log.js';

/** One thing that enforcement would have changed. */
export interface Finding extends Pick<
  DecisionEvent,
  'kind' | 'resource' | 'action' | 'reason' | 'rows' | 'fields'
> {
  readonly decision: 'deny' | 'filter';
  /** What would most likely put it right. */
  readonly fix: string;
  /** The same where nobody is signed in. Default: what sign-in needs. */
  readonly anonymousFix?: string;
}

/** Where something was found. Without a session, the code has no caller. */
export interface Scene {
  readonly registry: Registry;
  readonly session: Session | undefined;
  readonly site?: CallSite;
}

export const AS_SYSTEM = 'mark the method @AsSystem()';
const SIGN_IN = `Nobody is signed in here. If this is sign-in, sign-up or a reset, ${AS_SYSTEM}.`;

/** Callers who stand in for one whose roles could not be had, and of whom nothing can be said. */
export const unjudged = new WeakSet<Caller>();

function whereIn({ session, site }: Scene): Pick<DecisionEvent, 'route' | 'file' | 'line'> {
  return { ...(session?.route && { route: session.route.label }), ...site?.() };
}

function textOf({ route, file, line }: ReturnType<typeof whereIn>): string {
  return (file ? ` at ${file}:${line}` : '') + (route ? ` in ${route}` : '');
}

/** Tells `onDecision`, and the log once for each place. */
export function reportFinding(
  scene: Scene,
  { fix, anonymousFix = SIGN_IN, ...finding }: Finding,
): void {
  const { registry, session } = scene;
  if (session && unjudged.has(session.caller)) return;
  const { actor, tenant } = session?.caller ?? {};
  const where = whereIn(scene);
  const { kind, decision, resource, action, reason } = finding;
  emit(registry, { ...finding, ...where, enforced: false, actor, tenant });
  registry.warnings.once(
    `Report mode${textOf(where)}: ${reason} ${session && !actor ? anonymousFix : fix}`,
    [textOf(where), kind, decision, resource, action].join(),
    reportLogger,
  );
}

/** The message of `error` for the log. A database's holds neither stored values nor parameters. */
function getLogMessage(error: unknown): string {
  const { query } = (error ?? {}) as { query?: unknown };
  const message = messageOf(error);
  return typeof query === 'string' ? redactErrorMessage(message, query, []) : message;
}

/** Says that something could not be looked into. It never fails the work that it was about. */
export function reportFailure(scene: Scene, error: unknown): void {
  const where = textOf(whereIn(scene));
  scene.registry.warnings.once(
    `Report mode${where}: what the rules would do here is not known. ${getLogMessage(error)}`,
    `failure${where}`,
    reportLogger,
  );
}

export function countOf(rows: number, noun = 'row'): string {
  return `${rows} ${noun}${rows === 1 ? '' : 's'}`;
}

/** What some rows would lose, of the fields that `has` accepts; `undefined` if nothing. */
export function lossOf(
  { name, target }: Resource,
  subject: string,
  visibilities: readonly RowVisibility[],
  has: (field: ReturnType<typeof concealedFields>[number]) => boolean,
): Pick<Finding, 'reason' | 'fix' | 'rows' | 'fields'> | undefined {
  const rows = visibilities.filter(({ readable }) => !readable).length;
  const concealed = [...new Set(visibilities)].flatMap(concealedFields).filter(has);
  const fields = [...new Set(concealed.map((field) => field.name))];
  if (rows + fields.length === 0) return undefined;
  const losses = [
    rows > 0 && `${rows} of its ${countOf(visibilities.length)}`,
    fields.length > 0 && `the field${fields.length > 1 ? 's' : ''} ${fields.join(', ')}`,
  ];
  const fixes = [
    rows > 0 && `If the code must see every row, ${AS_SYSTEM}. If the caller should, grant it.`,
    fields.length > 0 &&
      `If the code needs those fields, load them in grant.withFields(${target.name}, [${fields.map((field) => `'${field}'`).join(', ')}], fn).`,
  ];
  return {
    rows,
    fields,
    reason: `This ${subject} of ${name} would lose ${losses.filter(Boolean).join(', and ')}.`,
    fix: fixes.filter(Boolean).join(' '),
  };
}
