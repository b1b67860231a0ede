// Everything that this library knows of TypeORM's insides: the shapes that it relies on, and
// that patches.ts changes. test/typeorm/internals.test.ts fails when one of them changes.
import {
  BaseEntity,
  DataSource,
  DeleteQueryBuilder,
  EntityManager,
  FindOptionsUtils,
  InsertQueryBuilder,
  QueryBuilder,
  RelationQueryBuilder,
  SelectQueryBuilder,
  UpdateQueryBuilder,
  type DataSourceOptions,
  type EntityMetadata,
  type InsertResult,
  type ObjectLiteral,
  type QueryRunner,
  type Repository,
  type SaveOptions,
  type UpdateResult,
} from 'typeorm';
import { DbQueryResultCache } from 'typeorm/cache/DbQueryResultCache.js';
import { ConnectionMetadataBuilder } from 'typeorm/connection/ConnectionMetadataBuilder.js';
import { DriverUtils } from 'typeorm/driver/DriverUtils.js';
import { EntityPersistExecutor } from 'typeorm/persistence/EntityPersistExecutor.js';
import type { Subject } from 'typeorm/persistence/Subject.js';
import { SubjectDatabaseEntityLoader } from 'typeorm/persistence/SubjectDatabaseEntityLoader.js';
import { SubjectExecutor } from 'typeorm/persistence/SubjectExecutor.js';
import type { QueryExpressionMap } from 'typeorm/query-builder/QueryExpressionMap.js';
import { RelationIdLoader } from 'typeorm/query-builder/relation-id/RelationIdLoader.js';
import { RelationIdLoader as RelationPairLoader } from 'typeorm/query-builder/RelationIdLoader.js';
import { RelationLoader } from 'typeorm/query-builder/RelationLoader.js';
import { SoftDeleteQueryBuilder } from 'typeorm/query-builder/SoftDeleteQueryBuilder.js';
import { RawSqlResultsToEntityTransformer } from 'typeorm/query-builder/transformer/RawSqlResultsToEntityTransformer.js';
import { Broadcaster } from 'typeorm/subscriber/Broadcaster.js';
import { TreeRepositoryUtils } from 'typeorm/util/TreeRepositoryUtils.js';
import { configError } from '../support/errors.js';
import type { Bag, Class } from '../support/objects.js';

export type { Subject };
export type ColumnMetadata = EntityMetadata['columns'][number];
export type RelationMetadata = EntityMetadata['relations'][number];
export type Alias = QueryExpressionMap['aliases'][number];
export type Join = QueryExpressionMap['joinAttributes'][number];
export type Statement = [sql: string, parameters: unknown[]];

export interface Connected {
  readonly dataSource: DataSource;
}

export function isMysql({ options: { type } }: DataSource): boolean {
  return type === 'mysql' || type === 'mariadb';
}

export interface Builder extends Connected {
  expressionMap: QueryExpressionMap;
  queryRunner?: QueryRunner;
  /** The number in the name of the next parameter that it makes up. */
  parameterIndex: number;
  clone(): this;
  escape(name: string): string;
  getQuery(): string;
  getSql(): string;
  getParameters(): Bag;
  setParameters(parameters: Bag): this;
  getQueryAndParameters(): Statement;
  getTableName(path: string): string;
  createCteExpression(): string;
  createWhereExpression(): string;
  createWhereClausesExpression(clauses: QueryExpressionMap['wheres']): string;
  createReturningExpression(type: string): string;
  createPropertyPath(metadata: EntityMetadata, values: object): string[];
  replacePropertyNamesForTheWholeQuery(sql: string): string;
  execute(): Promise<unknown>;
}

export interface Loaded {
  raw: Bag[];
  entities: object[];
}

export interface SelectBuilder extends Builder {
  /** The relations that `relationLoadStrategy: 'query'` will load. */
  relationMetadatas: RelationMetadata[];
  createSelectExpression(): string;
  createJoinExpression(): string;
  buildEscapedEntityColumnSelects(alias: string, metadata: EntityMetadata): { selection: string }[];
  /** The columns whose distinct values a count with `select` counts. */
  computeSelectedColumnExpressions(): string[];
  /** Called on the clone that loads a page's rows, and nowhere else. */
  mergeExpressionMap(changes: Partial<QueryExpressionMap>): this;
  loadRawResults(runner: QueryRunner): Promise<Bag[]>;
  executeEntitiesAndRawResults(runner: QueryRunner): Promise<Loaded>;
  executeCountQuery(runner: QueryRunner): Promise<number>;
  executeExistsQuery(runner: QueryRunner): Promise<boolean>;
  getRawMany(): Promise<Bag[]>;
  lazyCount(loaded: Loaded): number | undefined;
  getOne(): Promise<object | null>;
  stream(): Promise<unknown>;
}

export interface ChangeBuilder extends Builder {
  createOrderByExpression?(): string;
  createLimitExpression?(): string;
  execute(): Promise<UpdateResult>;
}

export interface InsertBuilder extends Builder {
  getValueSets(): object[];
  getInsertedColumns(): ColumnMetadata[];
  execute(): Promise<InsertResult>;
}

export interface RelationBuilder extends Builder {
  add(value: unknown): Promise<void>;
  remove(value: unknown): Promise<void>;
  set(value: unknown): Promise<void>;
  addAndRemove(added: unknown, removed: unknown): Promise<void>;
}

export interface Hydrator {
  transform(rows: Bag[], alias: Alias): object[];
  transformRawResultsGroup(rows: Bag[], alias: Alias): object | undefined;
  /** Gives whether it found a value, without which TypeORM takes the row for a missing one. */
  transformColumns(rows: Bag[], alias: Alias, entity: object, metadata: EntityMetadata): boolean;
  buildAlias(alias: string, column: string): string;
}

export interface RelationsLoader extends Connected {
  load(
    relation: RelationMetadata,
    parents: ObjectLiteral | ObjectLiteral[],
    runner?: QueryRunner,
    builder?: Builder,
    ...rest: unknown[]
  ): Promise<object[]>;
  enableLazyLoad(relation: RelationMetadata, entity: object, runner?: QueryRunner): void;
}

export interface IdsLoader extends Connected {
  relationIdAttributes: QueryExpressionMap['relationIdAttributes'];
  load(rows: Bag[]): Promise<unknown[]>;
}

export interface PairLoader extends Connected {
  load(...args: unknown[]): Promise<unknown>;
  loadManyToManyRelationIdsAndGroup(...args: unknown[]): Promise<unknown>;
}

export interface Persister extends Connected {
  queryRunner?: QueryRunner;
  options?: SaveOptions;
  execute(): Promise<void>;
}

/** The methods of TypeORM's broadcaster by which builders call listeners and subscribers. */
export type Notifier = Record<
  | 'broadcast'
  | 'broadcastBeforeInsertEvent'
  | 'broadcastAfterInsertEvent'
  | 'broadcastBeforeQueryEvent'
  | 'broadcastAfterQueryEvent',
  (...args: unknown[]) => unknown
>;

export type PersistMode = 'save' | 'remove' | 'soft-remove' | 'recover';

export interface StoredLoader {
  queryRunner: QueryRunner;
  subjects: Subject[];
  load(mode: PersistMode): Promise<void>;
}

export interface Executor {
  queryRunner: QueryRunner;
  options?: SaveOptions;
  allSubjects: Subject[];
  updateSubjects: Subject[];
  removeSubjects: Subject[];
  softRemoveSubjects: Subject[];
  recoverSubjects: Subject[];
  hasExecutableOperations: boolean;
  recompute(): void;
  execute(): Promise<void>;
  executeInsertOperations(): Promise<void>;
  executeUpdateOperations(): Promise<void>;
  executeRemoveOperations(): Promise<void>;
  executeSoftRemoveOperations(): Promise<void>;
  executeRecoverOperations(): Promise<void>;
}

export interface Runner extends Connected {
  readonly isTransactionActive: boolean;
  query(sql: string, parameters?: unknown, ...rest: unknown[]): Promise<unknown>;
  stream(sql: string, parameters?: unknown, ...rest: unknown[]): Promise<unknown>;
  connect(): Promise<unknown>;
  release(): Promise<void>;
  clearTable(path: string, options?: { cascade?: boolean }): Promise<void>;
  startTransaction(isolation?: unknown): Promise<void>;
  commitTransaction(): Promise<void>;
  rollbackTransaction(): Promise<void>;
}

export type DatabaseCache = Record<
  'synchronize' | 'getFromCache' | 'storeInCache' | 'remove' | 'clear',
  (...args: unknown[]) => Promise<unknown>
>;

export interface Manager extends Connected {
  queryRunner?: QueryRunner;
  transaction(...args: unknown[]): Promise<unknown>;
  create(target: unknown, source?: object): object;
  merge(target: unknown, entity: object, ...sources: unknown[]): object;
}

export interface ActiveRecord {
  readonly constructor: { getRepository(): Repository<ObjectLiteral> };
  reload(): Promise<void>;
}

export interface Trees {
  buildChildrenEntityTree(metadata: EntityMetadata, entity: object, ...rest: unknown[]): void;
}

export interface FindOptions {
  /** Joins a required to-one relation with INNER JOIN. */
  getRelationJoinType(relation: RelationMetadata, ...rest: unknown[]): string;
}

type SchemaTool = (...args: unknown[]) => Promise<unknown>;

/** The methods of a data source that change its schema. */
export interface SchemaTools {
  readonly manager: Connected;
  synchronize: SchemaTool;
  dropDatabase: SchemaTool;
  runMigrations: SchemaTool;
  undoLastMigration: SchemaTool;
}

function as<T>(target: object): T {
  return target as T;
}

/** The objects whose methods are wrapped. */
export const patchable = {
  builder: as<Builder>(QueryBuilder.prototype),
  select: as<SelectBuilder>(SelectQueryBuilder.prototype),
  insert: as<InsertBuilder>(InsertQueryBuilder.prototype),
  update: as<ChangeBuilder>(UpdateQueryBuilder.prototype),
  delete: as<ChangeBuilder>(DeleteQueryBuilder.prototype),
  softDelete: as<ChangeBuilder>(SoftDeleteQueryBuilder.prototype),
  relation: as<RelationBuilder>(RelationQueryBuilder.prototype),
  hydrator: as<Hydrator>(RawSqlResultsToEntityTransformer.prototype),
  relationsLoader: as<RelationsLoader>(RelationLoader.prototype),
  idsLoader: as<IdsLoader>(RelationIdLoader.prototype),
  pairLoader: as<PairLoader>(RelationPairLoader.prototype),
  persister: as<Persister>(EntityPersistExecutor.prototype),
  storedLoader: as<StoredLoader>(SubjectDatabaseEntityLoader.prototype),
  executor: as<Executor>(SubjectExecutor.prototype),
  broadcaster: as<Notifier>(Broadcaster.prototype),
  cache: as<DatabaseCache>(DbQueryResultCache.prototype),
  manager: as<Manager>(EntityManager.prototype),
  activeRecord: as<ActiveRecord>(BaseEntity.prototype),
  dataSource: DataSource.prototype,
  schemaTools: as<SchemaTools>(DataSource.prototype),
  trees: as<Trees>(TreeRepositoryUtils),
  findOptions: as<FindOptions>(FindOptionsUtils),
};

type Method<Host, Name extends keyof Host> =
  NonNullable<Host[Name]> extends (...args: infer Args) => infer Result
    ? (this: Host, ...args: Args) => Result
    : never;

/** What runs in a method's place. It is given the original before the method's own arguments. */
export type Patch<Host, Name extends keyof Host> = (
  this: Host,
  original: Method<Host, Name>,
  ...args: Parameters<Method<Host, Name>>
) => ReturnType<Method<Host, Name>>;

export function wrap<Host extends object, Name extends keyof Host & string>(
  host: Host,
  name: Name,
  replacement: NoInfer<Patch<Host, Name>>,
): void {
  const original = host[name];
  if (typeof original !== 'function') {
    throw configError(
      `This version of TypeORM has no ${host.constructor.name}.${name}(), so its queries cannot be protected. Use TypeORM 1.1.`,
    );
  }
  Object.defineProperty(host, name, {
    value(this: Host, ...args: Parameters<Method<Host, Name>>) {
      return replacement.call(this, original as Method<Host, Name>, ...args);
    },
    writable: true,
    configurable: true,
  });
}

/** A copy of one of TypeORM's loaders that shows `see` each builder that it makes. */
export function watchingBuilders<T extends Connected>(
  loader: T,
  see: (builder: Builder) => void,
): T {
  const real = loader.dataSource;
  const createQueryBuilder = (runner?: QueryRunner): Builder => {
    const builder = asBuilder(real.createQueryBuilder(runner));
    see(builder);
    return builder;
  };
  const value: unknown = Object.create(real, { createQueryBuilder: { value: createQueryBuilder } });
  return Object.create(loader, { dataSource: { value } }) as T;
}

/** A copy of a relation builder that shows `see` each UPDATE that it makes. */
export function watchingUpdates(
  relation: RelationBuilder,
  see: (update: Builder) => void,
): RelationBuilder {
  const copy = relation.clone();
  return Object.assign(copy, {
    createQueryBuilder() {
      const builder = as<QueryBuilder<ObjectLiteral>>(relation).createQueryBuilder();
      const update = builder.update.bind(builder);
      return Object.assign(builder, {
        update(target: string) {
          const made = update(target);
          see(asBuilder(made));
          return made;
        },
      });
    },
  });
}

export function asBuilder<T extends Builder = Builder>(builder: QueryBuilder<ObjectLiteral>): T {
  return as<T>(builder);
}

export function runnerPrototypeOf(dataSource: DataSource): Runner {
  return Object.getPrototypeOf(dataSource.driver.createQueryRunner('master')) as Runner;
}

/** Closes the connection of a PostgreSQL or MySQL runner and removes it from the pool. */
export function closeConnection(runner: QueryRunner): void {
  const internals = as<{
    isReleased: boolean;
    databaseConnection?: { destroy(): void };
    releasePostgresConnection?(error: Error): Promise<void>;
  }>(runner);
  // The pool of `pg` discards a client that is released with an error.
  if (internals.releasePostgresConnection)
    void internals.releasePostgresConnection(new Error('The connection is in an unknown state.'));
  else if (!internals.isReleased) internals.databaseConnection?.destroy();
  internals.isReleased = true;
}

/** Ends the SELECT of `builder` with `clause`. TypeORM's own lock modes follow `type`, not the server. */
export function setLockClause(builder: object, clause: string): void {
  Object.assign(builder, { createLockExpression: () => clause });
}

/** The table of the query cache, if that is kept in the database. */
export function cacheTableOf({ queryResultCache, options }: DataSource): string | undefined {
  const { provider, tableName } = typeof options.cache === 'object' ? options.cache : {};
  const { queryResultCacheTable } = as<{ queryResultCacheTable?: string }>(queryResultCache ?? {});
  return queryResultCacheTable ?? (provider && tableName);
}

/** Where a table is whose name has no schema, as a new connection sees it. */
export function defaultSchemaOf(dataSource: DataSource): string | undefined {
  const { driver, options } = dataSource;
  if (options.type === 'postgres') return as<{ searchSchema?: string }>(driver).searchSchema;
  return isMysql(dataSource) ? driver.database : 'main';
}

/** The configured host and port of a data source. */
export function getServerAddress({ options }: DataSource): string {
  const { host, port } = DriverUtils.buildDriverOptions(options) as {
    host?: string;
    port?: number;
  };
  return `${host}:${port}`;
}

/** The name under which a statement that loads entities selects a column. */
export function rawNameOf({ driver }: DataSource, alias: string, column: ColumnMetadata): string {
  return DriverUtils.buildAlias(driver, undefined, alias, column.databaseName);
}

/** Turns `:name` parameters into the driver's own. */
export function bindParameters({ driver }: DataSource, sql: string, parameters: Bag): Statement {
  return driver.escapeQueryWithParameters(sql, parameters);
}

export function broadcast(
  runner: QueryRunner,
  event: string,
  metadata: EntityMetadata,
  entity?: unknown,
): Promise<void> {
  return as<{ broadcast(...args: unknown[]): Promise<void> }>(runner.broadcaster).broadcast(
    event,
    metadata,
    entity,
  );
}

/** The values that TypeORM will write for a subject. Its own method would use the changes up. */
export function valuesOfSubject(subject: Subject): object {
  const { metadata, changeMaps } = subject;
  return subject.createValueSetAndPopChangeMap.call({
    metadata,
    changeMaps,
    updatedRelationMaps: [],
  }) as object;
}

/** The properties in which TypeORM keeps what a lazy relation loaded. */
export function lazyKeys({ propertyName }: RelationMetadata): string[] {
  return [`__${propertyName}__`, `__has_${propertyName}__`, `__promise_${propertyName}__`];
}

/** A data source that needs no driver package, and is never connected. */
export function offlineDataSource(): DataSource {
  return new DataSource({ type: 'postgres', driver: {}, nativeDriver: {} } as DataSourceOptions);
}

/** Skips the check of column types against the driver, so entities for any database can be read. */
export function buildMetadataOffline(entities: readonly Class[]): Promise<EntityMetadata[]> {
  return new ConnectionMetadataBuilder(offlineDataSource()).buildEntityMetadatas([...entities]);
}
