import { isName } from '../permission/permission.js';
import type { Check } from '../policy/check.js';
import type { CheckSlot } from '../policy/question.js';
import { messageOf } from '../support/errors.js';
import { getOrCreate, isObject, type Class } from '../support/objects.js';
import type { Problems } from '../support/problems.js';
import type { PermissionResolver, Provided } from './options.js';
import type { ScopeResolverSlot, Slot } from './resource.js';

/** Builds a class that the user named: through Nest's injector, or with plain `new`. */
export type Instantiate = (type: Class) => object | Promise<object>;

/** An arrow function that is given in place of a provider must not be taken for its class. */
function isConstructor(source: unknown): boolean {
  return typeof source === 'function' && source.prototype !== undefined;
}

/** The user's resolvers and checks. Each class or object gets one slot, however often it is named. */
export class Providers {
  private readonly slots: Map<unknown, Slot<unknown>>;
  private readonly pending: (() => Promise<void>)[] = [];
  private readonly prepared: Set<object>;

  /** What `earlier` has built is not built again. It is left as it is, in case this attempt fails. */
  constructor(
    private readonly instantiate: Instantiate,
    earlier?: Providers,
  ) {
    this.slots = new Map(earlier?.slots);
    this.prepared = new Set(earlier?.prepared);
  }

  private slot<T>(source: Provided<T>, problems: Problems): Slot<T> {
    return getOrCreate(this.slots, source, () => {
      const slot: Slot<unknown> = { source, instance: source };
      if (isConstructor(source)) {
        this.later(problems, async () => {
          slot.instance = await this.instantiate(source as Class);
        });
      }
      return slot;
    }) as Slot<T>;
  }

  private isFirstTime(slot: object): boolean {
    return this.prepared.size < this.prepared.add(slot).size;
  }

  private later(problems: Problems, work: () => unknown): void {
    this.pending.push(async () => {
      try {
        await work();
      } catch (error) {
        problems.add(messageOf(error));
      }
    });
  }

  /** Runs `work` once the slot is filled; a class that failed to build is reported already. */
  private whenBuilt<T>(slot: Slot<T>, problems: Problems, work: (instance: T) => unknown): void {
    this.later(problems, () =>
      typeof slot.instance === 'function' ? undefined : work(slot.instance),
    );
  }

  resolver<T>(source: Provided<T>, method: keyof T & string, problems: Problems): Slot<T> {
    const slot = this.slot(source, problems);
    this.later(problems, () => {
      const failed = slot.instance === source && isConstructor(source);
      if (failed || typeof slot.instance?.[method] === 'function') return;
      problems.add(`expected a class or an object with a ${method}() method.`);
    });
    return slot;
  }

  permissionResolver(
    source: Provided<PermissionResolver>,
    problems: Problems,
  ): Slot<PermissionResolver> {
    const slot = this.resolver(source, 'resolve', problems);
    this.whenBuilt(slot, problems, (resolver) =>
      problems.checkTypes(resolver ?? {}, { ceiling: 'function' }),
    );
    return slot;
  }

  scopeResolver(source: ScopeResolverSlot['source'], problems: Problems): ScopeResolverSlot {
    const slot: ScopeResolverSlot = this.resolver(source, 'resolve', problems);
    if (!this.isFirstTime(slot)) return slot;
    this.whenBuilt(slot, problems, async (resolver) => {
      const names = await resolver?.knownScopes?.();
      if (names === undefined) return;
      const list: unknown[] | undefined =
        isObject(names) && Symbol.iterator in names ? [...names] : undefined;
      if (list?.every(isName)) slot.known = new Map(list.map((name) => [name.toLowerCase(), name]));
      else
        problems.add(
          'knownScopes() must give a list of names, with no spaces or any of : * ! @ %.',
        );
    });
    return slot;
  }

  check(source: Check | Class<Check>, runtime: boolean, problems: Problems): CheckSlot {
    const slot = this.slot(source, problems);
    this.whenBuilt(slot, problems, async (check) => {
      const decides = typeof (check.strictCheck ?? check.filter) === 'function';
      if (typeof check.describe !== 'function') problems.add('a check needs a describe() method.');
      else if (!decides && typeof check.check !== 'function') {
        problems.add(`the check "${check.describe()}" needs strictCheck(), filter() or check().`);
      } else if (!decides && !runtime) {
        problems.add(
          `the check "${check.describe()}" can only look at loaded rows. Put it in a policy with accessType: 'runtime', or give it a filter().`,
        );
      }
      if (this.isFirstTime(slot)) await check.init?.();
    });
    return slot;
  }

  /** Builds and validates everything that was named since the last call. */
  async settle(): Promise<void> {
    for (const work of this.pending.splice(0)) await work();
  }
}
