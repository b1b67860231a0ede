import type { DataSource } from 'typeorm';
import { Caller } from '../access/decision/caller.js';
import {
  currentFrame,
  NO_FRAME,
  runAsSystem,
  runInFrame,
  runWith,
  type Session,
} from '../access/decision/context.js';
import { registerSubscriber } from './grant.subscriber.js';
import { type Connected, type Patch, type Persister, type SchemaTools } from './internals.js';
import { Protection } from './protection.js';
import { markVirtualColumns, unmarkViews } from './read/marking.js';
import { patchQueryCache } from './read/query-cache.js';
import { guardLazyClasses } from './read/relations.js';
import { isHeld } from './tables/table-guard.js';

/** The part of the hook that lives in a data source's metadata. */
export function hookMetadata(protection: Protection): void {
  markVirtualColumns(protection);
  unmarkViews(protection);
  guardLazyClasses(protection);
  registerSubscriber(protection);
  const { options, queryResultCache } = protection.dataSource;
  if (queryResultCache && typeof options.cache === 'object' && options.cache.provider)
    patchQueryCache(queryResultCache);
}

// A data source outlives the request that happens to start it, and its migrations are no caller's.
export const initialize: Patch<DataSource, 'initialize'> = async function (original) {
  const start = (): Promise<DataSource> => original.call(this);
  const dataSource = await (currentFrame().system
    ? runAsSystem(start, { detached: true })
    : runInFrame(NO_FRAME, start));
  // One that is initialized again has new metadata.
  const protection = Protection.ofDataSource(this);
  if (protection) hookMetadata(protection);
  return dataSource;
};

// Schema work belongs to no request, so outside of one it needs no ceremony.
export const schemaWork: Patch<SchemaTools, 'dropDatabase'> = function (original, ...args) {
  const run = (): Promise<unknown> => original.apply(this, args);
  const { session, callerUnknown } = currentFrame();
  const isGuarded = Protection.of(this.manager) || isHeld(this.manager.dataSource);
  return isGuarded && !session && !callerUnknown ? runAsSystem(run) : run();
};

// A tenant's database is set up by the request that first needs it. `synchronize(true)` drops it first.
export const provisioning: Patch<SchemaTools, 'runMigrations'> = function (original, ...args) {
  return Protection.of(this.manager)?.isHeld === false && args[0] !== true
    ? runAsSystem(() => original.apply(this, args))
    : schemaWork.call(this, original, ...args);
};

async function catchUp(protection: Protection, session: Session): Promise<void> {
  if (protection.isPending) {
    await protection.learnEntities();
    registerSubscriber(Protection.ofDataSource(protection.dataSource) ?? protection);
  }
  const { caller } = session;
  if (!caller.isStale) return;
  const fresh = await Caller.create(caller.registry, caller.actor, caller);
  // `setActor` may have come in between.
  if (session.caller === caller) session.caller = fresh;
}

type Entrance<Host, Args extends unknown[], Result> = (
  this: Host,
  original: (this: Host, ...args: Args) => Result,
  ...args: Args
) => Result;

/**
 * Stands before a method that reads the rules, until they cover this data source and this caller.
 * `reporting` then takes the method's place, if some resource is in report mode.
 */
export function entrance<Host extends Connected, Args extends unknown[], Result>(
  reporting?: Entrance<Host, Args, Result>,
): Entrance<Host, Args, Result> {
  return function (original, ...args) {
    const protection = Protection.of(this);
    if (!protection) return original.apply(this, args);
    const { session } = currentFrame();
    if (session && (protection.isPending || session.caller.isStale)) {
      return catchUp(protection, session).then(() =>
        reporting ? reporting.call(this, original, ...args) : original.apply(this, args),
      ) as Result;
    }
    return reporting && protection.rehearsal
      ? reporting.call(this, original, ...args)
      : original.apply(this, args);
  };
}

// A caller may come to use the data source during this save, whose hooks work only all together.
export const keepUnadopted: Patch<Persister, 'execute'> = function (original) {
  return currentFrame().session || Protection.of(this)
    ? original.call(this)
    : runWith({ unadopted: this.dataSource }, () => original.call(this));
};
