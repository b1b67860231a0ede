import type { DataSource, EntityMetadata, EntitySubscriberInterface, LoadEvent } from 'typeorm';
import { currentFrame, runWith } from '../access/decision/context.js';
import { originOf } from '../condition/origin.js';
import { privateSlot } from '../support/private-slot.js';
import type { Connected } from './internals.js';
import { Protection } from './protection.js';
import { refuseUnchecked } from './raw-guard.js';
import { isSameValue } from './stored-values.js';

interface Event extends Connected {
  readonly metadata: EntityMetadata;
}

function refuse(event: Event, kind?: 'read'): void {
  const { metadata } = event;
  const protection = Protection.of(event);
  const acting = protection?.acting(metadata);
  if (acting) throw refuseUnchecked(protection!.registry, acting, metadata, kind);
}

/** TypeORM also announces what a constructor has put in a relation, which holds nothing stored. */
function isBlank(entity: object, metadata: EntityMetadata): boolean {
  const blank = metadata.create() as object;
  return metadata.columns.every((column) =>
    isSameValue(column, column.getEntityValue(entity), column.getEntityValue(blank)),
  );
}

const derived = privateSlot<object, true>();

/** Entities that are mapped from a subquery have no origin: its own tables were judged instead. */
export function markDerived(entities: readonly object[]): void {
  for (const entity of entities) derived.set(entity, true);
}

function checkLoad(entity: object, event?: LoadEvent<object>): void {
  const { metadata } = event!;
  // A relation that was loaded as ids is announced too.
  if (typeof metadata.target !== 'function' || !(entity instanceof metadata.target)) return;
  if (!originOf(entity) && !derived.get(entity) && !isBlank(entity, metadata))
    refuse(event!, 'read');
}

function checkWrite(): typeof refuse | undefined {
  const { system, checked, intercepted } = currentFrame();
  return system || checked || intercepted ? undefined : refuse;
}

/**
 * The second lock: refuses a protected entity that is loaded or written without the hook's
 * knowledge. Its handlers are getters that give nothing while all is well, because TypeORM computes
 * the changes of a save again if any handler has run.
 */
export class GrantSubscriber implements EntitySubscriberInterface<object> {
  private readonly guarded: object;

  constructor(protection: Protection) {
    const targets = new Set<unknown>(
      protection.entities.filter((it) => protection.guards(it)).map(({ target }) => target),
    );
    this.guarded = { isPrototypeOf: (target: unknown) => targets.has(target) };
  }

  /** TypeORM takes one class here, and asks whether it is a base of the entity's. */
  listenTo(): new () => object {
    return this.guarded as new () => object;
  }

  get afterLoad(): typeof checkLoad | undefined {
    return currentFrame().system ? undefined : checkLoad;
  }

  get beforeInsert(): typeof refuse | undefined {
    return checkWrite();
  }

  get beforeUpdate(): typeof refuse | undefined {
    return checkWrite();
  }

  get beforeRemove(): typeof refuse | undefined {
    return checkWrite();
  }

  get beforeSoftRemove(): typeof refuse | undefined {
    return checkWrite();
  }

  get beforeRecover(): typeof refuse | undefined {
    return checkWrite();
  }
}

// By name, since it may be from another installed copy of this package.
const isOurs = (subscriber: object): boolean => subscriber.constructor.name === 'GrantSubscriber';

/** It goes first, so that no other subscriber sees what it refuses. */
export function registerSubscriber(protection: Protection): void {
  const { subscribers } = protection.dataSource;
  subscribers.splice(
    0,
    subscribers.length,
    new GrantSubscriber(protection),
    ...subscribers.filter((it) => !isOurs(it)),
  );
}

export function appSubscribers({ subscribers }: DataSource): EntitySubscriberInterface[] {
  return subscribers.filter((it) => !isOurs(it));
}

/** Whether the app has subscribers of its own. */
export function hasSubscribers({ subscribers }: DataSource): boolean {
  return subscribers.length > 1 || (subscribers.length === 1 && !isOurs(subscribers[0]));
}

/** Tells the subscriber that the hook has this write in hand. */
export function markIntercepted<Result>(this: Connected, original: () => Result): Result {
  return checkWrite() && Protection.of(this)
    ? runWith({ intercepted: true }, () => original.call(this))
    : original.call(this);
}
