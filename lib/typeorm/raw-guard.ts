import type { EntityMetadata } from 'typeorm';
import { report } from '../access/refusal.js';
import type { Registry } from '../resource/registry.js';
import { adviseAfterFirstSentence } from '../support/advice.js';
import { GrantForbiddenError } from '../support/errors.js';
import { privateSlot } from '../support/private-slot.js';
import type { Statement } from './internals.js';
import type { Acting } from './protection.js';
import type { StatementKind } from './statement/statement-text.js';
import type { Objection } from './statement/template.js';

type Touched = Pick<EntityMetadata, 'target'>;

const approved = privateSlot<object, string>();

/** Lets a statement that has had the rules applied to it past the guard on raw SQL. */
export function approve(statement: Statement): Statement {
  approved.set(statement[1], statement[0]);
  return statement;
}

/** A logger is handed the parameters too, so they vouch for their own text alone. */
export function isApproved(parameters: object, sql: string): boolean {
  return approved.get(parameters) === sql;
}

/** A 403 for a statement that the rules cannot be applied to. */
export function refuseStatement(
  { caller }: Acting,
  touched: Touched | undefined,
  message: string,
  kind: StatementKind = 'write',
): GrantForbiddenError {
  const resource = touched && caller.registry.resourceOf(touched.target)?.name;
  report(caller, { kind, decision: 'deny', resource, action: undefined, reason: message });
  return new GrantForbiddenError(adviseAfterFirstSentence(message));
}

/** For a statement that got past one of the hooks. */
export function refuseUnchecked(
  registry: Registry,
  acting: Acting | undefined,
  metadata: EntityMetadata,
  kind?: StatementKind,
): GrantForbiddenError {
  (acting?.caller.registry ?? registry).warnings.once(
    `TypeORM reached ${metadata.name} by a path that the rules do not cover, so it was refused. Check that this version of TypeORM is supported, and that nothing else has replaced its methods.`,
  );
  const message = 'This statement was not checked against the rules.';
  return acting
    ? refuseStatement(acting, metadata, message, kind)
    : new GrantForbiddenError(message);
}

/** The client learns nothing of the SQL. The log names the table, the place and the fix. */
export function refuseSql(
  acting: Acting,
  { table, metadata, place, why }: Omit<Objection, 'metadata'> & { metadata?: Touched },
  kind: StatementKind,
): GrantForbiddenError {
  acting.caller.registry.warnings.once(
    `A statement was refused, because the rules for ${table} cannot be applied near ${JSON.stringify(place)}: ${why}, or run it with grant.asSystem().`,
  );
  return refuseStatement(
    acting,
    metadata,
    'This statement reaches protected data where the rules cannot be applied, so only asSystem() may run it. The log says why.',
    kind,
  );
}
