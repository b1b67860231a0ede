import type { DataSource } from 'typeorm';
import { importClassesFromDirectories } from 'typeorm/util/DirectoryExportedClassesLoader.js';
import { configError, messageOf } from '../../support/errors.js';
import { logger } from '../../support/log.js';
import type { Class } from '../../support/objects.js';
import { buildMetadataOffline, offlineDataSource } from '../../typeorm/internals.js';
import { isEntity } from '../../typeorm/offline.js';
import { currentAttempt, needsLive, whileOffline } from './attempt.js';

function refuseQuery(): never {
  throw needsLive('it queries the database');
}

/** What is patched of one copy of TypeORM. */
export interface TypeOrm {
  readonly BaseEntity: { getRepository(): unknown };
  readonly DataSource: { readonly prototype: DataSource };
  readonly DriverFactory: { readonly prototype: { create(dataSource: DataSource): unknown } };
}

const disconnected = new WeakSet<object>();

/** Within an attempt, a data source needs no driver package or settings, and opens nothing. */
export function disconnect({ BaseEntity, DataSource, DriverFactory }: TypeOrm): void {
  const { prototype } = DataSource;
  if (disconnected.has(prototype)) return;
  disconnected.add(prototype);
  const { options: offline } = offlineDataSource();
  whileOffline(DriverFactory.prototype, 'create', ([dataSource], create) => {
    const { options } = dataSource as DataSource;
    Object.assign(dataSource as DataSource, { options: offline });
    try {
      return create();
    } finally {
      Object.assign(dataSource as DataSource, { options });
    }
  });
  whileOffline(prototype, 'initialize', function () {
    // What follows in a factory, such as migrations or seeds, is not to run.
    return currentAttempt()!.subject.intercept?.(this)
      ? new Promise(() => {})
      : Promise.resolve(this);
  });
  whileOffline(prototype, 'createQueryRunner', refuseQuery);
  whileOffline(BaseEntity, 'getRepository', refuseQuery);
  whileOffline(prototype, 'getMetadata', function (_args, getMetadata) {
    return this.isInitialized ? getMetadata() : refuseQuery();
  });
}

/** A glob gives its files in no fixed order, and what a command prints should have one. */
export function byName(a: { name: string }, b: { name: string }): number {
  return a.name < b.name ? -1 : Number(a.name > b.name);
}

/** Classes, schemas and globs. TypeORM takes a list, or an object of them. */
export function entitiesOf({ options }: DataSource): unknown[] {
  return Object.values(options.entities ?? []);
}

/** A data source that knows these entities and gives out repositories, but refuses every query. */
export async function dataSourceOf(entities: readonly unknown[]): Promise<DataSource> {
  const entityMetadatas = await buildMetadataOffline(entities as Class[]).catch(
    (error: unknown) => {
      throw configError(`TypeORM could not read the entities: ${messageOf(error)}`);
    },
  );
  const globs = entities.filter((entity) => typeof entity === 'string');
  if (globs.length > 0) entityMetadatas.sort(byName);
  if (entityMetadatas.length === 0 && globs.length > 0)
    logger.warn(`No entity matches ${globs.join(' or ')}.`);
  return Object.assign(offlineDataSource(), {
    isInitialized: true,
    entityMetadatas,
    entityMetadatasMap: new Map(entityMetadatas.map((metadata) => [metadata.target, metadata])),
    createQueryRunner: refuseQuery,
  });
}

/** The entity classes that the files of a glob export. */
export async function entitiesAt(glob: string): Promise<unknown[]> {
  const classes = await importClassesFromDirectories(offlineDataSource().logger, [glob]);
  const entities = classes.filter(isEntity);
  if (entities.length === 0) throw configError(`No entity matches ${glob}. Check the path.`);
  return entities;
}
