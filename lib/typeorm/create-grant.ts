import { runAsSystem } from '../access/decision/context.js';
import { Grant } from '../access/grant.js';
import type { Table } from '../condition/schema.js';
import { buildRegistry, RULE_OPTIONS, throwIfAny } from '../resource/build-registry.js';
import { declarationsOf } from '../resource/declarations.js';
import type { FeatureOptions, RuleOptions } from '../resource/options.js';
import type { Registry } from '../resource/registry.js';
import { listOf, textOf, type Class } from '../support/objects.js';
import { Problems } from '../support/problems.js';
import { describeOffline, isEntity } from './offline.js';

/** What `createGrant` takes, and what the command's `--config` file exports. */
export interface GrantConfig extends RuleOptions {
  /** The entities, and any controllers: those with a role table, and those whose routes `diff` should compare. */
  readonly entities: readonly Class[];
  /** What `GrantModule.forFeature` would take, one entry for each call. */
  readonly features?: readonly FeatureOptions[];
}

/** Options that only a Nest app uses. They are accepted so that one object can serve both. */
export const MODULE_ONLY_OPTIONS = [
  'actor',
  'tenant',
  'context',
  'imports',
  'undeclaredRoutes',
  'dataSources',
];

export class StandaloneGrant extends Grant {
  constructor(readonly registry: Registry) {
    super();
  }
}

/** Nest keeps what `@Controller`, `@Resolver` and the like say in metadata, and TypeORM does not. */
function isDecoratedByNest(target: unknown): boolean {
  const keys: unknown[] = typeof target === 'function' ? Reflect.getOwnMetadataKeys(target) : [];
  return keys.some((key) => !String(key).startsWith('design:'));
}

function instantiate(type: Class): object {
  if (type.length === 0) return new (type as new () => object)();
  throw new Error(
    `${type.name} has constructor parameters, and there is no injector here. Pass a ready object instead.`,
  );
}

/** The rules with no Nest app and no database: for tests, scripts and the command line. */
export function createGrant(config: GrantConfig): Promise<Grant> {
  return buildGrant(config);
}

/** Resources come in the order in which their classes were defined, unless `order` says otherwise. */
export async function buildGrant(
  config: GrantConfig,
  order?: (a: Table, b: Table) => number,
): Promise<Grant> {
  const problems = new Problems();
  const place = problems.at('createGrant');
  const known = ['entities', 'features', ...RULE_OPTIONS, ...MODULE_ONLY_OPTIONS];
  if (!place.checkOptions(config, known)) throwIfAny(problems);
  const features = listOf(config.features);
  if (!Array.isArray(config.entities) && features.length === 0)
    place.add('entities must be a list of entity classes.');
  const listed = [
    ...listOf(config.entities),
    ...features.flatMap((feature) => listOf(feature?.entities)),
  ];
  const controllers = listOf(config.entities).filter((target) => !isEntity(target));
  for (const target of controllers) {
    if (declarationsOf(target).length > 0 || isDecoratedByNest(target)) continue;
    place.add(
      `entities holds ${typeof target === 'function' ? target.name : textOf(target)}, which is not an @Entity class.`,
    );
  }
  const tables = await describeOffline(listed.filter(isEntity));
  const input = {
    tables: order ? tables.sort(order) : tables,
    controllers: controllers.filter((target) => typeof target === 'function'),
    options: config,
    features,
    instantiate,
  };
  const registry = await runAsSystem(() => buildRegistry(input, problems));
  throwIfAny(problems);
  return new StandaloneGrant(registry);
}
