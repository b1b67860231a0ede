import type { DataSource, EntityMetadata } from 'typeorm';
import { runAsSystem } from '../access/decision/context.js';
import {
  buildRegistry,
  isOrExtends,
  throwIfAny,
  type RegistryInput,
} from '../resource/build-registry.js';
import { declarationsOf } from '../resource/declarations.js';
import { Providers } from '../resource/providers.js';
import type { Registry } from '../resource/registry.js';
import { listOf } from '../support/objects.js';
import { Problems } from '../support/problems.js';
import { patchReporting } from './patches.js';
import { protectUnheld } from './protect.js';
import type { Adopter, Protection } from './protection.js';
import { describeTables } from './schema.js';

/**
 * Extends one app's rules to the data sources that Nest does not hold, when a caller first uses one.
 * It keeps no list of them, so a destroyed one is simply collected.
 */
export class Adoption implements Adopter {
  /** By their metadata, which is new after each `initialize`. */
  private readonly passedOver = new WeakSet<readonly EntityMetadata[]>();
  private learning: Promise<unknown> = Promise.resolve();

  /** `input` and `providers` are what the registry was built from. */
  constructor(
    private readonly registry: Registry,
    private readonly input: RegistryInput,
    private providers: Providers,
    private readonly isWanted: (dataSource: DataSource) => boolean,
  ) {}

  isResource(target: unknown): boolean {
    const { registry, input } = this;
    if (registry.tables.has(target)) return registry.resourceOf(target) !== undefined;
    return (
      declarationsOf(target).length > 0 ||
      input.features.some(({ entities }) =>
        listOf(entities).some((entity) => isOrExtends(target, entity)),
      )
    );
  }

  adopt(dataSource: DataSource): Protection | undefined {
    const entities = dataSource.entityMetadatas;
    if (this.passedOver.has(entities)) return undefined;
    const resource = entities.find(({ target }) => this.isResource(target));
    if (resource && this.isWanted(dataSource))
      return protectUnheld(dataSource, this.registry, resource);
    this.passedOver.add(entities);
    return undefined;
  }

  learn(entities: readonly EntityMetadata[]): Promise<void> {
    const learnt = this.learning.then(() =>
      runAsSystem(() => this.extend(entities), { detached: true }),
    );
    this.learning = learnt.catch(() => {}).then(() => {});
    return learnt;
  }

  /** The new entities are validated together with the old, just as at boot. */
  private async extend(entities: readonly EntityMetadata[]): Promise<void> {
    const { registry, input } = this;
    const tables = describeTables(entities, registry.tables);
    if (tables.length === 0) return;
    const problems = new Problems();
    for (const { name, inheritance } of tables) {
      const { parent, descendants = [] } = inheritance ?? {};
      const kin = [parent, ...descendants].find((it) => it && registry.tables.has(it.target));
      if (kin) {
        problems.add(
          `${name} shares a table with ${kin.name}, whose rules were settled without it. Put both in every data source that has one.`,
        );
      }
    }
    const providers = new Providers(input.instantiate, this.providers);
    const all = { ...input, tables: [...registry.tables.values(), ...tables] };
    const wider = await buildRegistry(all, problems, providers);
    throwIfAny(problems);
    this.providers = providers;
    registry.add(wider.resources, wider.tables);
    if (registry.reports) patchReporting();
  }
}
