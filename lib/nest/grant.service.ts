import { Inject, Injectable } from '@nestjs/common';
import { accessOf, type Access } from '../access/access.js';
import { bindCallback } from '../access/callbacks/callback.js';
import { Caller, type RequestValues } from '../access/decision/caller.js';
import {
  currentFrame,
  runAsSystem,
  runInSession,
  runWith,
  runWithFields,
} from '../access/decision/context.js';
import { Grant } from '../access/grant.js';
import { storedRowProblem } from '../resource/actions.js';
import { expandFields } from '../resource/fields.js';
import { throwIfAny } from '../resource/build-registry.js';
import { requireAction, type Registry } from '../resource/registry.js';
import { configError } from '../support/errors.js';
import { isThenable, textOf, type Class } from '../support/objects.js';
import { Problems } from '../support/problems.js';
import { keepFrame } from './keep-frame.js';
import { isExchange, requireSession } from './request/exchange.js';
import { Runtime } from './runtime.js';

/** What `runAs` takes. */
export interface RunAsOptions extends RequestValues {
  /** An action that stands in for the default action of its type, as a route's does. */
  readonly action?: readonly [entity: Class, action: string];
}

/** Asks about the rules, and changes whose rules the running code is under. */
@Injectable()
export class GrantService extends Grant {
  /** @internal */
  constructor(@Inject(Runtime) private readonly runtime: Runtime) {
    super();
  }

  /** @internal */
  get registry(): Registry {
    return this.runtime.setup.registry;
  }

  /** The `Access` of the running request or `runAs`, also inside `asSystem`. */
  current(): Access {
    return accessOf(requireSession('grant.current()').caller);
  }

  /** Runs `fn` under an actor's rules: for jobs, scripts and tests. `null` is an anonymous caller. */
  async runAs<T>(
    actor: object | null | undefined,
    fn: () => T,
    options?: RunAsOptions,
  ): Promise<Awaited<T>> {
    const { registry } = this;
    if (options !== undefined) {
      const problems = new Problems();
      problems.at('runAs').checkOptions(options, ['tenant', 'context', 'args', 'action']);
      throwIfAny(problems);
    }
    const action = options?.action;
    if (action !== undefined && !Array.isArray(action))
      throw configError("runAs: action must be an entity and a name, such as [Post, 'publish'].");
    const resource = action && registry.requireResource(action[0]);
    const standIn = resource && { resource, action: requireAction(resource, action![1]) };
    const resolved = Caller.resolve(registry, actor, options);
    const caller = isThenable(resolved) ? await resolved : resolved;
    return await runInSession({ caller }, standIn, () => keepFrame(fn));
  }

  /** Runs `fn` with no rules: for sign-in, seeds and cron jobs. Responses are still redacted. */
  asSystem<T>(fn: () => PromiseLike<T>): Promise<T>;
  asSystem<T>(fn: () => T): T;
  asSystem(fn: () => unknown): unknown {
    return runAsSystem(() => keepFrame(fn));
  }

  /**
   * Returns `fn` pinned to the present caller, whoever comes to call it: for callbacks and
   * listeners on a connection or an emitter that several callers share.
   */
  bind<This, Args extends unknown[], Result>(
    fn: (this: This, ...args: Args) => Result,
  ): (this: This, ...args: Args) => Result {
    if (typeof fn !== 'function')
      throw configError(`grant.bind() takes a function, but was given ${textOf(fn)}.`);
    const bound = bindCallback(function (this: This, ...args: Args): Result {
      return keepFrame(() => fn.apply(this, args));
    });
    // Express and Passport count a function's parameters.
    return Object.defineProperty(bound, 'length', { value: fn.length });
  }

  /** Judges the rest of this request, its response included, as this actor: for sign-up and login. */
  async setActor(actor: object | null | undefined): Promise<void> {
    const session = requireSession('grant.setActor()');
    if (isExchange(session)) await session.setActor(actor);
    else session.caller = await Caller.create(this.registry, actor, session.caller);
  }

  /**
   * Inside `fn`, reads of the entity give only the readable rows on which the action is permitted,
   * so that they can be paged and counted. Writes are judged as ever.
   */
  whereCan<T>(action: string, entity: Class, fn: () => T): T {
    const resource = this.registry.requireResource(entity);
    const asked = { resource, action: requireAction(resource, action) };
    const problem = storedRowProblem(asked.action);
    if (problem) throw configError(`whereCan: ${problem}`);
    if (typeof fn !== 'function')
      throw configError(`grant.whereCan() takes a function last, but was given ${textOf(fn)}.`);
    return runWith({ narrowed: [...(currentFrame().narrowed ?? []), asked] }, () => keepFrame(fn));
  }

  /** Lets `fn` read and set these fields. Row rules hold, and responses are still redacted. */
  withFields<T>(entity: Class, names: readonly string[], fn: () => T): T {
    const resource = this.registry.requireResource(entity);
    const problems = new Problems();
    const fields = expandFields(resource, names, problems.at(`withFields(${entity.name})`));
    throwIfAny(problems);
    return runWithFields(resource, fields, () => keepFrame(fn));
  }

  /** Lets `fn` load entities whole. Rows stay filtered, and responses are still redacted. */
  withAllFields<T>(fn: () => T): T {
    return runWith({ allFields: true }, () => keepFrame(fn));
  }
}
