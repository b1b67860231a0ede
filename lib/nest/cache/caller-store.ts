import type { Caller } from '../../access/decision/caller.js';
import { isOpen, type Decision } from '../../access/decision/decision.js';
import { isObject } from '../../support/objects.js';
import type { Exchange } from '../request/exchange.js';
import { redactFor } from '../request/redact-for.js';
import { fingerprintDecision } from './fingerprint.js';

/** As much of cache-manager as Nest's interceptor uses. */
export interface Store {
  get(key: string): Promise<unknown>;
  set(key: string, value: unknown, ttl?: number): Promise<unknown>;
}

/** A decision that a response rested on, in a form that any store can keep. */
interface Ground {
  readonly resource: string;
  readonly action: string;
  /** Its position among the resource's entrances, or -1. */
  readonly entrance: number;
  readonly fingerprint: string;
}

interface Entry {
  readonly value: unknown;
  readonly grounds: readonly Ground[];
}

function groundOf(decision: Decision): Ground {
  const { resource, action, via } = decision.ruling;
  return {
    resource: resource.name,
    action: action.name,
    entrance: via ? [...resource.entrances].indexOf(via) : -1,
    fingerprint: fingerprintDecision(decision),
  };
}

/** A check that looks at loaded rows can change its mind with nothing to show for it. */
function awaitsRows({ rows, fields, ruling }: Decision): boolean {
  return ruling.action.type === 'read' && [rows, ...fields.map(({ plain }) => plain)].some(isOpen);
}

async function stillHolds(caller: Caller, ground: Ground): Promise<boolean> {
  const resource = caller.registry.resourceNamed(ground.resource);
  const action = resource?.actions.get(ground.action);
  if (!resource || !action) return false;
  const via = [...resource.entrances][ground.entrance];
  await caller.prepare(resource, [action], via);
  return fingerprintDecision(caller.decide(resource, action, via)) === ground.fingerprint;
}

/**
 * One caller's part of a cache. The key holds the actor, roles and permissions. What scope
 * resolvers and checks answer is not known until they are asked, so that is compared on each hit.
 */
export class CallerStore implements Store {
  private readonly caller: Caller;

  constructor(
    private readonly store: Store,
    private readonly exchange: Exchange,
    private readonly fingerprint: string,
  ) {
    this.caller = exchange.caller;
  }

  async get(key: string): Promise<unknown> {
    const entry = (await this.store.get(this.keyOf(key))) as Entry | undefined;
    if (!isObject(entry)) return undefined;
    const answers = await Promise.all(
      entry.grounds.map((ground) => stillHolds(this.caller, ground)),
    );
    return answers.every(Boolean) ? entry.value : undefined;
  }

  async set(key: string, response: unknown, ttl?: number): Promise<void> {
    // After `setActor`, the response is somebody else's.
    if (this.exchange.caller !== this.caller) return;
    // A store that keeps JSON would turn an entity that an interceptor added into plain data.
    const value = await redactFor(this.exchange, response);
    const { decisions } = this.caller;
    if (decisions.some(awaitsRows)) return;
    await this.store.set(this.keyOf(key), { value, grounds: decisions.map(groundOf) }, ttl);
  }

  /** The handler is part of it because a `@CacheKey` may be shared by routes with other actions. */
  private keyOf(key: string): string {
    return `${key}:${this.exchange.route.label}:${this.fingerprint}`;
  }
}
