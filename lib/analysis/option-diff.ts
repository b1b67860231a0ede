import { describeDefaults } from '../access/describe/describe-resource.js';
import type { Registry } from '../resource/registry.js';
import { isObject, listOf, type Bag } from '../support/objects.js';
import { cannotTell, eitherWay, type Difference } from './difference.js';
import { EVERYONE } from './hypothetical-grant-set.js';
import type { Fingerprint } from './pair-code.js';
import { opensUndeclared } from './route-diff.js';

const EVERYTHING = { resource: '*', action: '*' };

/** What changes in the options that say who a caller is, and where the rules hold. */
export function optionDifferences(
  registries: readonly Registry[],
  fingerprint: Fingerprint,
): Difference[] {
  const differs = (read: (registry: Registry) => unknown): boolean => {
    const [old, now] = registries.map(read);
    if (old === now) return false;
    const isCode = (value: unknown): value is object =>
      isObject(value) || typeof value === 'function';
    return !isCode(old) || !isCode(now) || fingerprint(old) !== fingerprint(now);
  };
  const option = (name: string) => (registry: Registry) => (registry.options as Bag)[name];
  const unsure = [
    ...['actor', 'tenant', 'context'].filter((name) => differs(option(name))),
    ...(differs(({ roleGetter }) => roleGetter) ? ['roleGetter'] : []),
    // A ceiling also reaches the routes, and the resources with a resolver of their own.
    ...(registries.some(({ moduleResolver }) => moduleResolver?.instance.ceiling) &&
    differs(({ moduleResolver }) => moduleResolver?.instance)
      ? ['permissionResolver']
      : []),
  ];
  const differences =
    unsure.length > 0
      ? eitherWay(EVERYTHING, cannotTell(unsure.map((name) => `the option ${name}`)))
      : [];
  if (differs((registry) => String(listOf(option('dataSources')(registry)).toSorted())))
    differences.push(...eitherWay(EVERYTHING, 'Other data sources are protected.'));
  if (differs(opensUndeclared)) {
    differences.push({
      ...EVERYTHING,
      role: EVERYONE.name,
      change: opensUndeclared(registries[1]) ? 'widened' : 'narrowed',
      certain: true,
      reason: 'undeclaredRoutes lets everyone into handlers without rules in only one version.',
    });
  }
  for (const { name } of registries[0].resources) {
    const defaults = (registry: Registry): string =>
      describeDefaults(registry.resourceNamed(name)!)
        .map((one) => JSON.stringify(one))
        .sort()
        .join();
    if (registries[1].resourceNamed(name) && differs(defaults)) {
      const reason = 'The defaults differ, and they set columns whatever the field limits say.';
      differences.push(...eitherWay({ resource: name, action: 'create' }, reason));
    }
    for (const provider of ['permissionResolver', 'scopeResolver'] as const) {
      const read = (registry: Registry): unknown =>
        registry.resourceNamed(name)?.[provider]?.instance;
      // A resolver that goes may take denies with it, and one that comes brings any permission.
      if (registries[1].resourceNamed(name) && differs(read))
        differences.push(
          ...eitherWay({ resource: name, action: '*' }, cannotTell([`the ${provider}`])),
        );
    }
  }
  return differences;
}
