import { types } from 'node:util';
import { GrantError } from '../../support/errors.js';
import { isThenable, markHandled, type Bag } from '../../support/objects.js';
import { codeOf, membersOf, sourceOf, type Code, type Key } from './class-members.js';
import { isRelay, unrelayed } from './relay.js';
import { whileRedacted } from './while-redacted.js';
import { listChildren, rowVisitsOf, type Visit } from './visit.js';
import { repeatsWithheld, withheldValuesOf } from './withheld-values.js';

/** What running such code needs of the redaction that made the copy. */
export interface Copies {
  /** The visit that shows the most of an object. */
  visitOf(value: object): Visit | undefined;
  isEntity(value: object): boolean;
}

/** The originals that an object's code can come by. Past another entity, it finds only copies. */
function reachOf(start: Visit, copies: Copies): Visit[] {
  const found = new Set([start, start.entity ?? start]);
  for (const visit of found) {
    if (isThenable(visit.source)) continue;
    const isCoverable = Object.isExtensible(visit.source) && !types.isProxy(visit.source);
    const isPassed = visit.table && isCoverable && visit !== start && visit !== start.entity;
    const children = isPassed
      ? []
      : [...listChildren(visit).map(([, child]) => child), ...rowVisitsOf(visit)];
    for (const next of [...children, ...(visit.results?.values() ?? [])])
      if (next.changes) found.add(next.entity ? next : (copies.visitOf(next.source) ?? next));
  }
  // The last one to be put on prevails.
  return [...found].filter(({ source }) => !isThenable(source)).reverse();
}

/** A new instance of the class, which has never held anything but what the copy shows. */
function redactedInstance({ source, copy }: Visit): object {
  const instance = new ((Object.getPrototypeOf(source) as Bag).constructor as new () => object)();
  for (const key of new Set([...Reflect.ownKeys(instance), ...Reflect.ownKeys(copy!)])) {
    const shown = Object.getOwnPropertyDescriptor(copy!, key);
    if (!isRelay(codeOf(shown)) && !codeOf(Object.getOwnPropertyDescriptor(instance, key)))
      Reflect.set(instance, key, shown?.value);
  }
  return instance;
}

/** The same code on a redacted instance; `undefined` if the constructor does not give it. */
function onRedactedInstance(
  visit: Visit,
  key: Key,
  code: Code,
): ((args: unknown[]) => unknown) | undefined {
  try {
    const instance = redactedInstance(visit);
    const own = codeOf(
      Object.getOwnPropertyDescriptor(instance, key) ?? membersOf(instance).relayed.get(key),
    );
    if (!own || sourceOf(own) !== sourceOf(unrelayed(code))) return undefined;
    return (args) => Reflect.apply(own, instance, args);
  } catch {
    return undefined;
  }
}

/** Whether more of the code is still to run, after `whileRedacted` has returned. */
function isUnfinished(result: unknown): boolean {
  return isThenable(result) || types.isGeneratorObject(result);
}

function refusal({ source }: Visit, key: Key): GrantError {
  return new GrantError(
    'GRANT_UNDECIDABLE',
    `${source.constructor?.name ?? 'Object'}.${String(key)} may show a hidden value, and cannot be run on a redacted copy. Load the entities as the caller, or make it a method that reads ordinary properties.`,
  );
}

/**
 * Runs code that a copy cannot redirect: an arrow or bound function, an own accessor, or a member
 * that reads private state. It runs on the original, redacted for that call. Where that is not
 * enough, an entity's code runs on a redacted instance. A function that the code returns, as the
 * getter of a bound method does, goes through `proxyFunction`, which runs its calls in the same way.
 */
export function runBoundCode(
  visit: Visit,
  copies: Copies,
  key: Key,
  code: Code,
  args: unknown[],
  proxyFunction: (returned: Code) => Code,
): unknown {
  const { hasPrivateState } = membersOf(visit.source);
  const entity = visit.entity ?? visit;
  const { values, isInPrivateField } = withheldValuesOf(entity);
  const reach = reachOf(visit, copies);
  const holding = reach.filter((it) => withheldValuesOf(it).values.length > 0);
  const repeats = (result: unknown): boolean =>
    repeatsWithheld(result, reach, (value) => copies.isEntity(value));
  const runOnRedactedInstance = (result?: unknown): unknown => {
    const run = values.length > 0 ? onRedactedInstance(visit, key, code) : undefined;
    if (run) return run(args);
    if (typeof result === 'function') return proxyFunction(result as Code);
    throw refusal(visit, key);
  };

  return whileRedacted(reach, (bare) => {
    const isBare = isInPrivateField || bare.includes(visit) || bare.includes(entity);
    if (values.length > 0 && (isBare || types.isAsyncFunction(unrelayed(code))))
      return runOnRedactedInstance();
    const result = Reflect.apply(code, hasPrivateState ? visit.source : visit.copy, args);
    if (holding.length === 0) return result;
    if (typeof result === 'function' || (values.length > 0 && isUnfinished(result)))
      return runOnRedactedInstance(markHandled(result));
    if (isThenable(result)) {
      return Promise.resolve(result).then((value) => {
        if (repeats(value)) throw refusal(visit, key);
        return value;
      });
    }
    // Private state may hold a value that was put there before anything was hidden.
    const isInDoubt =
      (hasPrivateState && values.length > 0) ||
      holding.some((it) => bare.includes(it) || withheldValuesOf(it).isInPrivateField) ||
      bare.some((it) => it.entity);
    return isInDoubt && repeats(result) ? runOnRedactedInstance() : result;
  });
}
