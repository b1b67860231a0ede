import { AsyncLocalStorage } from 'node:async_hooks';
import type { Table } from '../../condition/schema.js';
import type { Action, Resource } from '../../resource/resource.js';
import { processWide } from '../../support/objects.js';
import type { Caller } from './caller.js';

/** One request or job. It is mutable because `setActor` changes the rest of the request. */
export interface Session {
  caller: Caller;
  /** The handler that is being called, if one is. */
  readonly route?: { readonly label: string };
}

/** The action that stands in for the default action of its type on its resource. */
export interface StandIn {
  readonly resource: Resource;
  readonly action: Action;
}

/** The database connections that one request, job or transaction uses. */
export interface ConnectionScope {
  /** The TypeORM layer owns their type. */
  readonly connections: Set<object>;
  /** The connection that the library holds for the write or the check which runs in this scope. */
  readonly held?: object;
  readonly parent?: ConnectionScope;
}

/** What the running code may do. */
export interface Frame {
  readonly session?: Session;
  /** No rules apply. The session, if there is one, still says whose request this is. */
  readonly system?: boolean;
  readonly standIn?: StandIn;
  /** `withAllFields`. */
  readonly allFields?: boolean;
  /** `withFields`: field names by resource. */
  readonly opened?: ReadonlyMap<Resource, ReadonlySet<string>>;
  /** `whereCan`: the actions that must be permitted on a row for a read to give it. */
  readonly narrowed?: readonly StandIn[];
  /** The connection lock that this code holds. It outlives any change of actor. */
  readonly lock?: object;
  readonly connectionScope?: ConnectionScope;
  /** Set while the library sends queries of its own, of which subscribers are not notified. */
  readonly isInternal?: boolean;
  /** Set while TypeORM runs statements that have been judged already. */
  readonly checked?: object;
  /** Set while the hook has a write in hand, judged or not yet. */
  readonly intercepted?: boolean;
  /** A data source that had no rules when this save began, and so has none until its end. */
  readonly unadopted?: object;
  /** Set while report mode finds out what enforcement would do. */
  readonly rehearsing?: boolean;
  /** This code works for some caller, but was reached in a way that does not tell which. */
  readonly callerUnknown?: boolean;
}

/**
 * What a connection's callbacks run in. Its frame is taken back once the connection is shared,
 * from the timers and promises that those callbacks have started too.
 */
export interface ConnectionContext {
  openersFrame: Frame;
}

const storage = processWide('context', () => new AsyncLocalStorage<Frame | ConnectionContext>());
export const NO_FRAME: Frame = {};
export const UNKNOWN_CALLER: Frame = { callerUnknown: true };

export function currentFrame(): Frame {
  const store = storage.getStore() ?? NO_FRAME;
  return 'openersFrame' in store ? store.openersFrame : store;
}

/** Whether the current frame is only that of whoever opened a connection. */
export function isOpenersFrame(): boolean {
  return 'openersFrame' in (storage.getStore() ?? NO_FRAME);
}

export function runInFrame<T>(frame: Frame | ConnectionContext, work: () => T): T {
  return storage.run(frame, work);
}

/** Runs `work` in the current frame with some of it replaced. */
export function runWith<T>(changes: Frame, work: () => T): T {
  return storage.run({ ...currentFrame(), ...changes }, work);
}

/** `detached` work outlives its caller, so it must wait its turn for the connection. */
export function runAsSystem<T>(work: () => T, options?: { detached: true }): T {
  const frame = options ? NO_FRAME : currentFrame();
  if (frame === NO_FRAME) return storage.run({ system: true }, work);
  return frame.system && !isOpenersFrame() ? work() : storage.run({ ...frame, system: true }, work);
}

/** Creates a scope inside the current one. Empty parents are skipped, so a recursive job builds no chain. */
export function createConnectionScope(held?: object): ConnectionScope {
  let parent = currentFrame().connectionScope;
  while (parent?.connections.size === 0) parent = parent.parent;
  return { connections: new Set(held && [held]), held, parent };
}

/** What a new frame inherits from the current one: its lock and its connections, and no rights. */
export function inheritConnections(): Frame {
  return { lock: currentFrame().lock, connectionScope: createConnectionScope() };
}

/** Gives an incoming HTTP request a scope, for the connections that middleware and guards open. */
export function enterRequestScope(): void {
  storage.enterWith({ connectionScope: { connections: new Set() } });
}

/** Runs `work` under a session's rules, dropping whatever the surrounding code had lifted. */
export function runInSession<T>(session: Session, standIn: StandIn | undefined, work: () => T): T {
  return storage.run({ session, standIn, ...inheritConnections() }, work);
}

/** Runs `work` with these fields open to server code. */
export function runWithFields<T>(resource: Resource, fields: Iterable<string>, work: () => T): T {
  const opened = new Map(currentFrame().opened);
  opened.set(resource, new Set([...(opened.get(resource) ?? []), ...fields]));
  return runWith({ opened }, work);
}

function extendsOrIs(resource: Resource, base: Resource): boolean {
  return resource === base || resource.names.includes(base.names[0]);
}

export function isOpened(frame: Frame, resource: Resource, field: string): boolean {
  for (const [base, fields] of frame.opened ?? []) {
    if (fields.has(field) && extendsOrIs(resource, base)) return true;
  }
  return false;
}

/** The actions that `whereCan` asks of a resource's rows here. */
export function narrowingActions({ narrowed = [] }: Frame, resource: Resource): Action[] {
  return narrowed
    .filter((one) => extendsOrIs(resource, one.resource))
    .map(({ action }) => resource.actions.get(action.name)!);
}

/** The frame in which a write judges what can be read, on which `whereCan` has no bearing. */
export function unnarrowed(frame: Frame): Frame {
  return frame.narrowed ? { ...frame, narrowed: undefined } : frame;
}

/** The frame for rows that are reached from a row of `source`: `whereCan` on `source` leaves them all. */
export function liftNarrowing(frame: Frame, source: Table): Frame {
  const includes = (base: Table, table: Table): boolean =>
    base === table || base.inheritance?.descendants.includes(table) === true;
  const narrowed = frame.narrowed?.filter(
    ({ resource: { table } }) => !includes(table, source) && !includes(source, table),
  );
  return narrowed?.length === frame.narrowed?.length ? frame : { ...frame, narrowed };
}

/** The action by which a statement of this type is judged here. */
export function actionFor(
  frame: Frame,
  resource: Resource,
  type: 'read' | 'create' | 'update' | 'delete',
): Action {
  const { standIn } = frame;
  if (standIn?.action.type !== type) return resource.actions.get(type)!;
  const related = extendsOrIs(resource, standIn.resource);
  return (
    (related ? resource.actions.get(standIn.action.name) : undefined) ?? resource.actions.get(type)!
  );
}
