import type { DynamicModule, Type } from '@nestjs/common';
import type { Grant } from '../access/grant.js';
import { configError } from '../support/errors.js';
import { isObject, textOf } from '../support/objects.js';
import { readModule } from './offline/read-module.js';
import type { Replacements } from './offline/replacements.js';

/**
 * The rules of an app, read from its root module. Nothing is connected to or started, and only
 * the providers that the rules need are built.
 */
export async function rulesOf(
  module: Type | DynamicModule | Promise<DynamicModule>,
  replacements?: Replacements,
): Promise<Grant> {
  if (typeof module !== 'function' && !isObject(module))
    throw configError(`rulesOf() takes the app's root module, but was given ${textOf(module)}.`);
  return (await readModule(module, replacements)).grant;
}
