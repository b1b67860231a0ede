import type { ClassTransformOptions } from 'class-transformer';
import type { Snapshot } from '../client/snapshot.js';
import { originOf } from '../condition/origin.js';
import { isFalse } from '../condition/tree.js';
import { requireAction } from '../resource/registry.js';
import type { Resource } from '../resource/resource.js';
import { appCallSite } from '../support/call-site.js';
import { configError } from '../support/errors.js';
import { isObject, type Bag, type Class } from '../support/objects.js';
import { privateSlot } from '../support/private-slot.js';
import { actionStatus, type ActionStatus } from './explain/action-status.js';
import { whenAll, type Caller } from './decision/caller.js';
import { currentFrame } from './decision/context.js';
import type { Decision } from './decision/decision.js';
import { withDefaults } from './decision/defaults.js';
import { explain } from './explain/explain.js';
import type { Explanation } from './explain/explanation.js';
import { fieldsOfRecord, fieldsOfResource, type FieldAccess } from './redaction/field-access.js';
import { checkRecord, undecidableError } from './decision/check-record.js';
import { serialize } from './redaction/redact.js';
import { reportResponse } from './report-response.js';
import { forbidden, report } from './refusal.js';
import { takeSnapshot } from './snapshot/take-snapshot.js';

/** What `serialize` takes: class-transformer's options, and one more. */
export interface SerializeOptions extends ClassTransformOptions {
  /** The entity that plain objects in the value stand for. */
  readonly as?: Class;
}

function recordOf(decision: Decision, subject: Class | object): object | undefined {
  return typeof subject === 'function' ? undefined : withDefaults(decision, subject);
}

/** What one actor may do, in one request. Get it from `grant.for`, `grant.current` or `@CurrentAccess`. */
export class Access {
  /** @internal */
  readonly caller: Caller;

  /** @internal */
  constructor(caller: Caller) {
    this.caller = caller;
  }

  /** Who is being judged; `undefined` if nobody signed in. */
  get actor(): unknown {
    return this.caller.actor;
  }

  /** The permission strings that the resolvers gave, denies included. Role rules are not among them. */
  get permissions(): string[] {
    return [...new Set(this.caller.permissions.flatMap(({ texts }) => texts))];
  }

  /** Asks the scope resolvers about these entities, ahead of synchronous calls. */
  async prepare(...entities: Class[]): Promise<void> {
    const resources = entities.map((entity) => this.caller.registry.requireResource(entity));
    await whenAll(
      resources.map((resource) => this.caller.prepare(resource, resource.actions.values())),
    );
  }

  /**
   * Given an entity class: whether the action is permitted on some row. Given a record: whether it
   * is permitted on that one, decided from memory. Throws `GRANT_UNDECIDABLE` rather than guess.
   */
  can(action: string, subject: Class | object): boolean {
    const decision = this.decide(action, subject);
    if (typeof subject === 'function') return decision.possible;
    const record = withDefaults(decision, subject);
    const answer = decision.test(record);
    if (answer !== undefined) return answer;
    const what = `${action} on this ${decision.ruling.resource.name}`;
    throw undecidableError(
      what,
      decision.rowsFor(record),
      record,
      'Load it, or use await access.check(), which asks the database.',
    );
  }

  /** Whether the action is permitted on every row. */
  canAll(action: string, entity: Class): boolean {
    return this.decide(action, entity).total;
  }

  /** As `can`, but asks the scope resolvers and the database where that is needed. */
  async check(action: string, subject: Class | object): Promise<boolean> {
    const resource = this.resourceOf(subject);
    await this.caller.prepare(resource, [requireAction(resource, action)]);
    const decision = this.decide(action, subject);
    if (typeof subject === 'function') return decision.possible;
    return !isFalse(decision.rows) && checkRecord(decision, withDefaults(decision, subject));
  }

  /** As `check`, but throws `GRANT_FORBIDDEN` (a 403) where that gives false, and tells `onDecision`. */
  async authorize(action: string, subject: Class | object): Promise<void> {
    if (await this.check(action, subject)) return;
    const decision = this.decide(action, subject);
    const error = forbidden(decision, { record: recordOf(decision, subject) });
    const { resource, action: refused } = decision.ruling;
    report(this.caller, {
      kind: refused.type === 'read' ? 'read' : 'write',
      decision: 'deny',
      resource: resource.name,
      action: refused.name,
      reason: error.message,
    });
    throw error;
  }

  /**
   * The fields that can be read or, for a write action, changed. For an entity class, those for
   * which that is so on some row.
   */
  fields(action: string, subject: Class | object): FieldAccess {
    const decision = this.decide(action, subject);
    return typeof subject === 'function'
      ? fieldsOfResource(decision)
      : fieldsOfRecord(decision, withDefaults(decision, subject));
  }

  /** The names of the actions for which `can` is true. Like `can`, it throws rather than guess. */
  allowedActions(subject: Class | object, options?: { detailed?: false }): string[];
  /** The actions for which `can` is true, each with the scopes, shares and groups that allow it. */
  allowedActions(subject: Class | object, options: { detailed: true }): ActionStatus[];
  /** The actions for which `can` is true, by name or in detail. */
  allowedActions(
    subject: Class | object,
    options?: { detailed?: boolean },
  ): string[] | ActionStatus[];
  allowedActions(
    subject: Class | object,
    options: { detailed?: boolean } = {},
  ): string[] | ActionStatus[] {
    const names = [...this.resourceOf(subject).actions.keys()].filter((name) =>
      this.can(name, subject),
    );
    if (!options.detailed) return names;
    return names.map((name) => {
      const decision = this.decide(name, subject);
      return actionStatus(decision, recordOf(decision, subject));
    });
  }

  /** Where the actor stands on every action of an entity, permitted or not. */
  permissionStatus(entity: Class): ActionStatus[] {
    const resource = this.resourceOf(entity);
    return [...resource.actions.values()].map((action) =>
      actionStatus(this.caller.decide(resource, action)),
    );
  }

  /** Why the action is or is not permitted. It shows your rules, so keep it from untrusted callers. */
  explain(action: string, subject: Class | object): Explanation {
    const decision = this.decide(action, subject);
    return explain(decision, { record: recordOf(decision, subject) });
  }

  /** Redacted plain data, for what leaves the app by another way than a handler's return value. */
  async serialize(value: unknown, options: SerializeOptions = {}): Promise<unknown> {
    const { as, ...transform } = options;
    const { caller } = this;
    const frame = currentFrame();
    const table = as && caller.registry.requireResource(as).table;
    const own = frame.session?.caller === caller ? frame : {};
    const site = caller.registry.reports ? appCallSite() : undefined;
    const settled: unknown = await value;
    if (caller.registry.reports)
      await reportResponse(own.session ?? { caller }, own.standIn, settled, { as: table, site });
    return serialize(caller, own, settled, table, transform);
  }

  /** The actor's rules for these entities as JSON, for `fromSnapshot` of `nestjs-grant/client`. */
  snapshot(entities: readonly Class[]): Promise<Snapshot> {
    return takeSnapshot(this.caller, entities);
  }

  private resourceOf(subject: Class | object): Resource {
    const { registry } = this.caller;
    if (typeof subject === 'function') return registry.requireResource(subject);
    if (!isObject(subject))
      throw configError(`Expected an entity class or a record, but got ${String(subject)}.`);
    const { constructor } = subject as Bag;
    return (
      registry.resourceOf(constructor) ??
      registry.requireResource(originOf(subject)?.table.target ?? constructor)
    );
  }

  private decide(action: string, subject: Class | object): Decision {
    const known = this.caller.decided(
      typeof subject === 'function' ? subject : subject?.constructor,
      action,
    );
    if (known) return known;
    const resource = this.resourceOf(subject);
    return this.caller.decide(resource, requireAction(resource, action));
  }
}

const facades = privateSlot<Caller, Access>();

/** The one `Access` of a caller. */
export function accessOf(caller: Caller): Access {
  let access = facades.get(caller);
  if (!access) facades.set(caller, (access = new Access(caller)));
  return access;
}
