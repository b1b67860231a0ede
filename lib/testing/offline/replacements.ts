import type { InjectionToken } from '@nestjs/common';
import { nameOfToken } from '../../nest/boot/tokens.js';
import { RULE_OPTIONS, throwIfAny } from '../../resource/build-registry.js';
import type { RuleOptions } from '../../resource/options.js';
import { logger } from '../../support/log.js';
import { isObject, listOf } from '../../support/objects.js';
import { Problems } from '../../support/problems.js';
import { suggest } from '../../support/suggest.js';
import { MODULE_ONLY_OPTIONS } from '../../typeorm/create-grant.js';

export const RESOLVERS = ['roleGetter', 'permissionResolver', 'scopeResolver'] as const;

/** What takes the place of the parts of an app that need a database or a server. */
export interface Replacements extends Pick<
  RuleOptions,
  'roleGetter' | 'permissionResolver' | 'scopeResolver'
> {
  /** Any other provider, or a check's class. `provide` is its token, or the name of that. */
  readonly providers?: readonly { readonly provide: InjectionToken; readonly useValue: unknown }[];
}

type Given = NonNullable<Replacements['providers']>[number];

/** Keys of a whole config, which say what the rules are and so must come from the module. */
const IGNORED = ['entities', 'features', ...RULE_OPTIONS, ...MODULE_ONLY_OPTIONS].filter(
  (key) => !RESOLVERS.some((kind) => kind === key),
);

/** Checks replacements, hands them out, and tells of those that had nothing to replace. */
export class Replacer {
  private readonly providers: readonly Given[];
  private readonly seen = new Set<string>();

  constructor(readonly given: Replacements) {
    const problems = new Problems();
    const place = problems.at('The replacements');
    if (!place.checkOptions(given, ['providers', ...RESOLVERS, ...IGNORED])) throwIfAny(problems);
    this.providers = listOf(given.providers);
    if (!this.providers.every((it) => isObject(it) && it.provide && 'useValue' in it))
      place.add("providers must be a list, such as [{ provide: 'REDIS', useValue: {} }].");
    throwIfAny(problems);
    const ignored = IGNORED.filter((key) => key in given);
    if (ignored.length > 0)
      logger.warn(`The rules come from the module, so these are ignored: ${ignored.join(', ')}.`);
  }

  /** By name, since a config may have the class from the build, and the module from the source. */
  providerFor(token: unknown): Given | undefined {
    const name = nameOfToken(token);
    this.seen.add(name);
    return this.providers.find(({ provide }) => nameOfToken(provide) === name);
  }

  /** No error, since `diff` gives the same replacements to two versions of an app. */
  warnOfUnused(tokens: readonly unknown[], resolvers: ReadonlySet<string>): void {
    const known = new Set([...this.seen, ...tokens.map(nameOfToken)]);
    for (const name of this.providers.map(({ provide }) => nameOfToken(provide))) {
      if (!known.has(name))
        logger.warn(`The app has no provider "${name}" to replace.${suggest(name, known)}`);
    }
    for (const kind of RESOLVERS) {
      if (this.given[kind] && !resolvers.has(kind))
        logger.warn(`The app has no ${kind} to replace, so the one given is ignored.`);
    }
  }
}
