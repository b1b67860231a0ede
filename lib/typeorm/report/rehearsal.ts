// A resource in report mode is not guarded at all, so the app's statements run as they would without
// this library. A rehearsal asks the rules beside them: it reads, and takes no lock.
import type { EntityMetadata, QueryRunner } from 'typeorm';
import { currentFrame, runInFrame, type Frame } from '../../access/decision/context.js';
import { RehearsedRefusal } from '../../access/refusal.js';
import {
  AS_SYSTEM,
  reportFailure,
  reportFinding,
  type Finding,
  type Scene,
} from '../../access/report-mode.js';
import { rowClassesOf } from '../../access/ruling/row-classes.js';
import type { Resource } from '../../resource/resource.js';
import { appCallSite, type CallSite } from '../../support/call-site.js';
import type { Connected, Notifier, Patch, Subject } from '../internals.js';
import { endsOf, Protection, type Acting } from '../protection.js';
import { peek, wouldFixSnapshot } from '../connection/snapshot.js';
import { atomically } from '../connection/transaction.js';
import type { ActingWriter } from '../write/writer.js';

/** What report mode keeps in a frame. */
export interface WatchedFrame extends Frame {
  /** What TypeORM is at, whose own further statements are not the app's. */
  within?: 'load' | 'write';
  /** The app's call that this work goes back to. */
  readonly site?: CallSite;
  /** Whether the transaction is that of a `save`, and ends with it. */
  readonly endsWithSave?: boolean;
  /** The chunks of a `save` that are loaded and not yet written. One that changes nothing stays here. */
  readonly idle?: Set<readonly Subject[]>;
}

export const callListeners: Patch<Notifier, 'broadcast'> = function (original, ...args) {
  const frame: WatchedFrame = currentFrame();
  if (!frame.within) return original.apply(this, args);
  const own: WatchedFrame = { ...frame, within: undefined };
  return runInFrame(own, () => original.apply(this, args));
};

/** A runner whose statements leave the app's transaction as they find it, even if they fail. */
function harmless(protection: Protection, runner: QueryRunner): QueryRunner {
  const query = (...args: Parameters<QueryRunner['query']>): Promise<unknown> => {
    const send = (): Promise<unknown> => runner.query(...args);
    const { name } = protection.dialect;
    if (name === 'sqlite' || !runner.isTransactionActive) return send();
    if (name === 'postgres') return atomically(protection, runner, send);
    if (!wouldFixSnapshot(runner)) return peek(runner, send);
    return Promise.reject(
      new Error('To ask would give the transaction its snapshot before the app does.'),
    );
  };
  return Object.create(runner, { query: { value: query } }) as QueryRunner;
}

/** Finds out what enforcement would do to one call of the app's. */
export class Rehearsal {
  /** `undefined` if the code has no caller. */
  readonly acting: Acting | undefined;
  private readonly scene: Scene;
  private readonly frame: Frame;
  private readonly findings: Finding[] = [];

  private constructor(
    /** As it would be with every resource enforced. */
    readonly protection: Protection,
    readonly outer: WatchedFrame,
    readonly site: CallSite | undefined,
  ) {
    const { session } = outer;
    this.frame = { ...outer, rehearsing: true };
    this.acting = session && { caller: session.caller, frame: this.frame };
    this.scene = { registry: session?.caller.registry ?? protection.registry, session, site };
  }

  /** `undefined` unless the running code is the app's, and some resource here is only reported on. */
  static of(holder: Connected, earlier?: CallSite): Rehearsal | undefined {
    const protection = Protection.of(holder)?.rehearsal;
    if (!protection) return undefined;
    const frame: WatchedFrame = currentFrame();
    const { system, session, callerUnknown, within, site } = frame;
    if (system || within === 'write' || !(session || callerUnknown || protection.isHeld))
      return undefined;
    return new Rehearsal(protection, frame, appCallSite(earlier ?? site));
  }

  /** The reported resource whose rules would hold for this table, or for an end of its links. */
  resourceOf(metadata: EntityMetadata): Resource | undefined {
    const { registry } = this.scene;
    const ends = endsOf(metadata).map(([column]) => column.referencedColumn!.entityMetadata);
    return [this.protection.getJunctionEntity(metadata) ?? metadata, ...ends]
      .flatMap(({ target }) => registry.tables.get(target) ?? [])
      .flatMap((table) => rowClassesOf(registry, table))
      .find(({ resource }) => resource?.mode === 'report')?.resource;
  }

  /** A frame for the app's own call. */
  watching(within?: WatchedFrame['within']): WatchedFrame {
    return { ...this.outer, within, site: this.site };
  }

  writerOn(runner: QueryRunner): ActingWriter {
    const { protection, acting } = this;
    return { protection, acting: acting!, runner: harmless(protection, runner) };
  }

  note(finding: Finding): void {
    this.findings.push(finding);
  }

  noteNoCaller(kind: 'read' | 'write', { name }: Pick<Resource, 'name'>): void {
    this.note({
      kind,
      decision: 'deny',
      resource: name,
      action: undefined,
      reason: `This ${kind} of ${name} has no caller, and would fail with GRANT_NO_CONTEXT.`,
      fix: `If the code is trusted, ${AS_SYSTEM}. If it works for somebody, use grant.runAs(actor, fn).`,
    });
  }

  /** Runs `work` under all the rules. Whatever it throws is reported, and goes no further. */
  async attempt<T>(work: () => T | Promise<T>): Promise<T | undefined> {
    try {
      return await runInFrame({ ...this.frame, lock: currentFrame().lock }, work);
    } catch (error) {
      if (!(error instanceof RehearsedRefusal)) reportFailure(this.scene, error);
      else {
        const { resource, action } = error.decision.ruling;
        this.note({
          kind: 'write',
          decision: 'deny',
          resource: resource.name,
          action: action.name,
          reason: `This write would be refused: ${error.message}`,
          fields: error.fields,
          fix:
            error.advice ??
            `If the caller should be able to, grant it. If the code is trusted, ${AS_SYSTEM}.`,
        });
      }
      return undefined;
    }
  }

  /** Runs the app's own call, and then reports. What enforced rules refuse anyway is no news. */
  async around<T>(frame: WatchedFrame, call: () => Promise<T>): Promise<T> {
    try {
      return await runInFrame(frame, call);
    } catch (error) {
      if (String((error as { code?: unknown } | undefined)?.code).startsWith('GRANT_'))
        this.findings.length = 0;
      throw error;
    } finally {
      try {
        for (const finding of this.findings.splice(0)) reportFinding(this.scene, finding);
      } catch (error) {
        reportFailure({ ...this.scene, site: undefined }, error);
      }
    }
  }
}
