import { pipeline, Transform, type Readable } from 'node:stream';
import type { DataSource, QueryRunner } from 'typeorm';
import { whenAll } from '../../access/decision/caller.js';
import { currentFrame } from '../../access/decision/context.js';
import { prepareView } from '../../access/decision/view.js';
import type { Bag } from '../../support/objects.js';
import { privateSlot } from '../../support/private-slot.js';
import { markDerived } from '../grant.subscriber.js';
import type { Hydrator, Loaded, Patch, SelectBuilder } from '../internals.js';
import { Protection } from '../protection.js';
import { isSet, SqlStore } from '../sql-store.js';
import { during, pendingOf, prepareSql, type Execution } from '../statement/execution.js';
import { runtimeCheckError } from '../statement/read-errors.js';
import { checkTables } from '../tables/table-guard.js';
import { checkCtes } from '../write/cte.js';
import { describeHydration, planHydration } from './hydration-plan.js';
import { Hydration } from './hydration.js';
import { getOneLocked } from './optimistic-lock.js';
import { cacheIdFor, isCached } from './query-cache.js';
import { noteWithheld, takeLoading } from './relations.js';
import { getOriginStore } from '../check-store.js';
import { refreshSchema } from '../connection/session-schema.js';

const LOADS_PAGE = Symbol('loads the rows of a page');
const hydrations = privateSlot<Bag[], { hydration: Hydration; secrets: readonly string[] }>();
const unreliable = new WeakSet<Loaded>();
// Set while a builder starts to load entities. If another builder's statement comes first on that
// runner, it is the one with which TypeORM chooses a page.
const entityLoaders = privateSlot<QueryRunner, SelectBuilder | undefined>();

function withoutSecrets(rows: Bag[], secrets: readonly string[]): Bag[] {
  for (const row of secrets.length > 0 ? rows : []) for (const name of secrets) delete row[name];
  return rows;
}

function streamWithoutSecrets(rows: Readable, secrets: readonly string[]): Readable {
  const cleaned = new Transform({
    objectMode: true,
    transform: (row: Bag, _encoding, next) => next(null, withoutSecrets([row], secrets)[0]),
  });
  // The pipeline destroys `cleaned` with any error, which is how the reader learns of it.
  return pipeline(rows, cleaned, () => {});
}

function isUnobserved({ queryResultCache, subscribers }: DataSource): boolean {
  return !queryResultCache && !subscribers.some((subscriber) => 'afterQuery' in subscriber);
}

/** Asks the scope resolvers about the statement's tables, and about those of its relation ids. */
function prepare(
  protection: Protection,
  builder: SelectBuilder,
  execution: Execution,
): Promise<unknown> | undefined {
  const frame = currentFrame();
  if (!protection.resolvesScopes || frame.system) return undefined;
  const related = builder.expressionMap.relationIdAttributes;
  const ids = (execution.purpose === 'entities' && frame.session ? related : []).map(
    ({ relation }) => {
      const acting = protection.acting(relation.inverseEntityMetadata)!;
      const via = protection.relationOf(relation, acting);
      return prepareView(acting.caller, frame, via.target, via);
    },
  );
  return whenAll([
    prepareSql(protection, () => during(builder, execution, () => builder.getQuery())),
    ...ids,
  ]);
}

/** Runs a select builder's statement by one of TypeORM's own methods. */
function run<T>(
  protection: Protection,
  builder: SelectBuilder,
  execution: Execution,
  start: (builder: SelectBuilder) => Promise<T>,
  runner?: QueryRunner,
): Promise<T> {
  const { commonTableExpressions } = builder.expressionMap;
  // The async context makes each promise costly, and most statements have nothing to wait for.
  return commonTableExpressions.length > 0 || protection.resolvesScopes || isCached(builder)
    ? prepareAndRun(protection, builder, execution, start, runner)
    : during(builder, execution, () => start(builder));
}

async function prepareAndRun<T>(
  protection: Protection,
  given: SelectBuilder,
  execution: Execution,
  start: (builder: SelectBuilder) => Promise<T>,
  runner?: QueryRunner,
): Promise<T> {
  let builder = given;
  if (builder.expressionMap.commonTableExpressions.length > 0)
    builder = await checkCtes(protection, builder, execution);
  const waiting = prepare(protection, builder, execution);
  if (waiting) await waiting;
  if (!runner || !isCached(builder)) return during(builder, execution, () => start(builder));

  const statement = during(builder, execution, () => builder.getQueryAndParameters());
  // A cached result, which may be the system's, is returned without a statement on the runner.
  await checkTables(runner, pendingOf(statement[1])?.draft.sql ?? statement[0]);
  const { cacheId } = builder.expressionMap;
  if (!cacheId || !protection.mayConcern(statement[0]))
    return during(builder, { statement }, () => start(builder));
  const copy = builder.clone();
  copy.expressionMap.cacheId = await cacheIdFor(protection.dataSource, runner, cacheId, statement);
  return during(copy, { statement }, () => start(copy));
}

function afterLoading(
  protection: Protection,
  builder: SelectBuilder,
  loaded: Loaded,
  runner: QueryRunner,
): Loaded | Promise<Loaded> {
  const { hydration, secrets = [] } = hydrations.get(loaded.raw) ?? {};
  hydration?.concealAgain();
  const runtime = hydration?.runtime === true;
  const { relationLoadStrategy, mainAlias } = builder.expressionMap;
  const queried = relationLoadStrategy === 'query' ? builder.relationMetadatas : [];
  const resultOf = (entities: object[]): Loaded => {
    if (!runtime && secrets.length === 0) return loaded;
    const result = {
      entities,
      // Most callers want only the entities, so the raw rows are cleaned when they are asked for.
      get raw(): Bag[] {
        if (runtime) throw runtimeCheckError(mainAlias!.metadata);
        return withoutSecrets(loaded.raw, secrets);
      },
    };
    if (runtime) unreliable.add(result);
    return result;
  };
  const askFurther = async (): Promise<Loaded> => {
    const entities = runtime
      ? await hydration.runChecks(loaded.entities, new SqlStore(protection, runner))
      : loaded.entities;
    for (const relation of queried) await noteWithheld(protection, relation, entities, runner);
    return resultOf(entities);
  };
  return runtime || queried.length > 0 ? askFurther() : resultOf(loaded.entities);
}

export const loadRawResults: Patch<SelectBuilder, 'loadRawResults'> = function (original, runner) {
  const protection = Protection.of(this);
  if (!protection) return original.call(this, runner);
  const loader = entityLoaders.get(runner);
  const hydrates = (loader === this && this.expressionMap.queryEntity) || LOADS_PAGE in this;
  const execution: Execution = {
    loading: takeLoading(this),
    purpose: hydrates ? 'entities' : loader ? 'page' : undefined,
    loader: hydrates
      ? {
          plan: (expansion) => during(this, execution, () => planHydration(this, expansion)),
          describe: (acting, shape) => describeHydration(protection, this, acting, shape),
          isUnobserved: () => isUnobserved(protection.dataSource),
        }
      : undefined,
  };
  entityLoaders.set(runner, undefined);
  return run(protection, this, execution, (builder) => original.call(builder, runner), runner).then(
    (rows) => {
      if (!execution.planned) return rows;
      const { plan, acting, views } = execution.planned;
      const { secrets, cleared } = plan;
      if (!plan.hydration) return withoutSecrets(rows, secrets);
      for (const { label, unless } of cleared)
        for (const row of rows) if (!isSet(row[unless])) row[label] = null;
      const prepareHydration = (): Bag[] => {
        const store = getOriginStore(protection, runner, this.queryRunner !== undefined);
        const hydration = new Hydration(protection, plan.hydration!, store, acting, views);
        hydrations.set(rows, { hydration, secrets });
        return rows;
      };
      return refreshSchema(runner)?.then(prepareHydration) ?? prepareHydration();
    },
  );
};

const readRaw = (method: 'stream' | 'execute'): Patch<SelectBuilder, 'stream'> =>
  async function (original) {
    const protection = Protection.of(this);
    if (!protection) return original.call(this);
    const execution: Execution = {};
    const result = await run(protection, this, execution, (builder) => original.call(builder));
    const secrets = execution.planned?.plan.secrets ?? [];
    if (secrets.length === 0) return result;
    return method === 'stream'
      ? streamWithoutSecrets(result as Readable, secrets)
      : withoutSecrets(result as Bag[], secrets);
  };

export const stream = readRaw('stream');
export const execute = readRaw('execute');

export const mergeExpressionMap: Patch<SelectBuilder, 'mergeExpressionMap'> = function (
  original,
  changes,
) {
  if (changes.extraAppendedAndWhereCondition !== undefined)
    Object.assign(this, { [LOADS_PAGE]: true });
  return original.call(this, changes);
};

export const executeEntitiesAndRawResults: Patch<SelectBuilder, 'executeEntitiesAndRawResults'> =
  function (original, runner) {
    const protection = Protection.of(this);
    if (!protection) return original.call(this, runner);
    entityLoaders.set(runner, this);
    try {
      return original
        .call(this, runner)
        .then((loaded) => afterLoading(protection, this, loaded, runner));
    } finally {
      entityLoaders.set(runner, undefined);
    }
  };

// TypeORM may take the count from a short page, but a runtime check can shorten any page.
export const lazyCount: Patch<SelectBuilder, 'lazyCount'> = function (original, loaded) {
  return unreliable.has(loaded) ? undefined : original.call(this, loaded);
};

export const getOne: Patch<SelectBuilder, 'getOne'> = function (original) {
  const { lockMode, lockVersion } = this.expressionMap;
  const protection = lockMode === 'optimistic' && lockVersion ? Protection.of(this) : undefined;
  return protection
    ? getOneLocked(protection, this, () => original.call(this))
    : original.call(this);
};

export const transform: Patch<Hydrator, 'transform'> = function (original, rows, alias) {
  hydrations.get(rows)?.hydration.attach(this);
  const entities = original.call(this, rows, alias);
  if (alias.subQuery) markDerived(entities);
  return entities;
};
