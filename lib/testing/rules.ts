import type { Grant } from '../access/grant.js';
import { configError } from '../support/errors.js';
import { isObject } from '../support/objects.js';
import { buildGrant, type GrantConfig } from '../typeorm/create-grant.js';

/** The rules under test: what `createGrant` takes or gives, or a function that gives either. */
export type Rules =
  | GrantConfig
  | Grant
  | PromiseLike<GrantConfig | Grant>
  | (() => GrantConfig | Grant | PromiseLike<GrantConfig | Grant>);

// A module, a CommonJS `exports.default` inside it, and a function inside that.
const MAX_WRAPPERS = 4;

/** What a config file, a promise or a function gives. */
export async function unwrap(config: unknown): Promise<unknown> {
  let value: unknown = await config;
  for (let depth = 0; depth < MAX_WRAPPERS; depth++) {
    if (typeof value === 'function' && !/^class\b/.test(String(value))) value = await value();
    else if (isObject(value) && 'default' in value) value = await value.default;
  }
  return value;
}

/** Goes by shape, because a `Grant` may come from another copy of this library. */
export async function grantFrom(
  rules: unknown,
  name: string,
  order?: Parameters<typeof buildGrant>[1],
): Promise<Grant> {
  const value = await unwrap(rules);
  if (isObject(value) && typeof value.for === 'function') return value as unknown as Grant;
  if (isObject(value) && ('entities' in value || 'features' in value))
    return buildGrant({ ...value } as unknown as GrantConfig, order);
  throw configError(
    `${name} has no entities. It must be what createGrant takes, such as { entities: [Post] }.`,
  );
}
