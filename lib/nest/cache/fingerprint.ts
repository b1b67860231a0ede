import { createHash } from 'node:crypto';
import { types } from 'node:util';
import type { Caller } from '../../access/decision/caller.js';
import type { Decision } from '../../access/decision/decision.js';
import type { Relation } from '../../condition/schema.js';
import type { Fact } from '../../condition/tree.js';
import type { Registry } from '../../resource/registry.js';
import {
  isObject,
  isPlainObject,
  isThenable,
  markHandled,
  type Bag,
} from '../../support/objects.js';
import { getTemporalTag, isTemporal } from '../../support/temporal.js';

/** In values. An actor that holds more, such as a whole request, is not worth comparing. */
const BUDGET = 5000;

function digest(text: string): string {
  return createHash('sha256').update(text).digest('base64url');
}

/** Own properties, and the getters of the class, which may be all that private fields show. */
function propertiesOf(value: Bag, registry: Registry): string[] {
  const names = new Set(Object.getOwnPropertyNames(value));
  const relations = registry.tableOf(value.constructor)?.relations;
  let link: unknown = Object.getPrototypeOf(value);
  for (; isObject(link) && Object.getPrototypeOf(link); link = Object.getPrototypeOf(link)) {
    for (const [name, descriptor] of Object.entries(Object.getOwnPropertyDescriptors(link))) {
      // Reading a lazy relation would load it.
      if (descriptor.get && !relations?.has(name)) names.add(name);
    }
  }
  return [...names].sort();
}

/** All that is known of who is calling; `undefined` if that cannot be told from another caller. */
export function fingerprintCaller(caller: Caller): string | undefined {
  const { registry, grantSet, actor, tenant, context, args } = caller;
  const seen = new Map<object, number>();
  let budget = BUDGET;
  const spell = (value: unknown): unknown => {
    if (budget-- < 0 || typeof value === 'function' || isThenable(markHandled(value)))
      throw new RangeError();
    if (!isObject(value)) return `${typeof value} ${String(value)}`;
    if (seen.has(value)) return seen.get(value);
    seen.set(value, seen.size);
    if (types.isDate(value)) return ['date', value.getTime()];
    if (isTemporal(value)) return [getTemporalTag(value), value.toJSON()];
    if (types.isUint8Array(value)) return ['bytes', Buffer.from(value).toString('hex')];
    if (Array.isArray(value) || types.isSet(value) || types.isMap(value))
      return ['list', [...value].map(spell)];
    const names = propertiesOf(value, registry);
    if (names.length === 0 && !isPlainObject(value)) throw new RangeError();
    return [value.constructor?.name, names.map((name) => [name, spell(value[name])])];
  };
  try {
    const values = [actor, tenant, context, args].map(spell);
    return digest(
      JSON.stringify([values, grantSet.roles, grantSet.permissions, grantSet.ceilings]),
    );
  } catch {
    return undefined;
  }
}

/** What a decision permits, as text. It reflects scope resolvers, checks and `now()`. */
export function fingerprintDecision(decision: Decision): string {
  const rules = decision.fields.map((rule) => [
    rule.fields.map(({ name }) => name),
    rule.plain,
    rule.masks.map(({ mask, when }) => [mask.rank, when]),
  ]);
  const text = JSON.stringify([decision.unchanged(), rules], (key, value: unknown) => {
    if (key === 'column' || key === 'relation') return (value as Relation).path;
    if (key === 'hops') return (value as Relation[]).map(({ path }) => path);
    if (key === 'fact') return (value as Fact).describe();
    if (typeof value === 'bigint') return `${value}n`;
    return types.isSet(value) ? [...value] : value;
  });
  return digest(text);
}
