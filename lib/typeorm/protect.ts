import type { DataSource, EntityMetadata } from 'typeorm';
import { runAsSystem, runInFrame } from '../access/decision/context.js';
import { attachStore, noteSecondStore } from '../access/decision/row-store.js';
import type { Registry } from '../resource/registry.js';
import { configError, type GrantError } from '../support/errors.js';
import { hookMetadata } from './data-source.js';
import { runnerPrototypeOf } from './internals.js';
import { patchReporting, patchRunner } from './patches.js';
import { Protection } from './protection.js';
import type { Dialect } from './sql/dialect.js';
import { dialectOf } from './sql/dialects.js';
import { confirmForeignKeys } from './sql/foreign-keys.js';
import { mysql } from './sql/mysql.js';
import { CheckStore } from './check-store.js';
import { loadDefaultSchema } from './connection/session-schema.js';
import { templateOf } from './statement/parse-template.js';
import { ProtectedTables } from './tables/protected-tables.js';

/** Proves that a read, a write and raw SQL all stop here. None of the three can touch a row if it does not. */
async function selfTest(protection: Protection): Promise<void> {
  const { dataSource } = protection;
  const metadata = protection.entities.find((entity) => protection.guards(entity));
  if (!metadata) return;
  const attempts: (() => Promise<unknown>)[] = [
    () =>
      dataSource
        .createQueryBuilder(metadata.target, 'probe')
        .where('1=0')
        .cache(false)
        .getRawMany(),
    () =>
      dataSource
        .createQueryBuilder()
        .delete()
        .from(metadata.target)
        .where('1=0')
        .callListeners(false)
        .execute(),
    () => dataSource.query(`SELECT 1 FROM ${protection.tableSql(metadata)} WHERE 1=0`),
  ];
  const isMarked = dataSource
    .createQueryBuilder(metadata.target, 'probe')
    .getQuery()
    .includes(protection.nonce);
  for (const attempt of attempts) {
    const error: unknown = await runInFrame({}, attempt).then(
      () => undefined,
      (reason: unknown) => reason,
    );
    if (isMarked && (error as GrantError | undefined)?.code === 'GRANT_NO_CONTEXT') continue;
    throw configError(
      'A test query was not stopped by the rules, so this data source cannot be protected. Most likely two copies of TypeORM are installed: check with "npm ls typeorm".',
    );
  }
}

function warnOfOpenViews(protection: Protection): void {
  for (const view of protection.entities.filter(
    (entity) => entity.tableType === 'view' && !protection.guards(entity),
  )) {
    const { expression } = view;
    const sql =
      typeof expression === 'function'
        ? expression(protection.dataSource).getQuery()
        : (expression ?? '');
    const [site] = templateOf(protection, sql).sites;
    if (site)
      protection.registry.warnings.once(
        `The view ${view.name} reads ${site.metadata.name} but has no rules, so it shows every row to everybody. Give it rules of its own.`,
      );
  }
}

/** An entity of the app's own that maps a junction table speaks for it, so it needs rules. */
function checkOpenJunctions(protection: Protection): void {
  const { entities, registry } = protection;
  for (const relation of entities.flatMap(({ manyToManyRelations }) => manyToManyRelations)) {
    const { entityMetadata: owner, junctionEntityMetadata: junction, propertyPath } = relation;
    if (!junction || !protection.guards(junction)) continue;
    const open = entities.find(
      (entity) => entity.tablePath === junction.tablePath && !protection.guards(entity),
    );
    if (!open) continue;
    const message = `${open.name} maps the links of ${owner.name}.${propertyPath} but has no rules, so anybody can read and change them through it. Give it rules of its own.`;
    if (registry.resourceOf(owner.target)?.links.has(propertyPath)) throw configError(message);
    registry.warnings.once(message);
  }
}

function attach(
  dataSource: DataSource,
  dialect: Dialect,
  registry: Registry,
  isHeld: boolean,
): Protection {
  patchRunner(runnerPrototypeOf(dataSource));
  if (registry.reports) patchReporting();
  const earlier = Protection.ofDataSource(dataSource)?.registries ?? [];
  const protection = new Protection(dataSource, dialect, [...earlier, registry], isHeld);
  hookMetadata(protection);
  ProtectedTables.of(registry).add(protection);
  return protection;
}

/** Enforces the registry's rules on every statement of an initialized data source that Nest holds. */
export async function protect(dataSource: DataSource, registry: Registry): Promise<void> {
  const resource = dataSource.entityMetadatas.find(({ target }) => registry.resourceOf(target));
  if (!resource) return;
  const plain = dialectOf(dataSource, resource);
  const dialect =
    Protection.ofDataSource(dataSource)?.dialect ??
    (plain.name === 'mysql' ? await runAsSystem(() => mysql(dataSource)) : plain);
  await runAsSystem(() => confirmForeignKeys(dataSource, dialect.name));
  if (dialect.name !== 'sqlite') await runAsSystem(() => loadDefaultSchema(dataSource));
  const protection = attach(dataSource, dialect, registry, true);
  const store = new CheckStore(protection);
  for (const table of registry.tables.values())
    if (protection.has(table)) attachStore(registry, table, store);
  await selfTest(protection);
  warnOfOpenViews(protection);
  checkOpenJunctions(protection);
}

/**
 * The same for any other, which `resource` is an entity of. It cannot wait, since a builder may be
 * rendering. Nor does the data source answer for rows of unknown origin: they may be any tenant's.
 */
export function protectUnheld(
  dataSource: DataSource,
  registry: Registry,
  resource: EntityMetadata,
): Protection {
  const protection = attach(dataSource, dialectOf(dataSource, resource), registry, false);
  for (const table of registry.tables.values()) if (protection.has(table)) noteSecondStore(table);
  warnOfOpenViews(protection);
  return protection;
}
