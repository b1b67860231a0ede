// Rules belong to a table, whatever name a statement uses for it. The rewriter applies them where a
// name stands for an entity of the statement's own data source. This guard refuses every other way
// to the same rows: another data source, another tenant's schema, a partition, a child or a parent.
import type { DataSource } from 'typeorm';
import { currentFrame, type Frame } from '../../access/decision/context.js';
import { AS_SYSTEM, reportFinding } from '../../access/report-mode.js';
import type { Registry } from '../../resource/registry.js';
import { BoundedCache } from '../../support/bounded-cache.js';
import { appCallSite } from '../../support/call-site.js';
import { noContextError } from '../../support/errors.js';
import { getOrCreate, isObject } from '../../support/objects.js';
import { sendInternalQuery } from '../connection/internal-query.js';
import { isMysql, type Patch, type Runner } from '../internals.js';
import { Protection } from '../protection.js';
import { isApproved, refuseSql } from '../raw-guard.js';
import type { Dialect } from '../sql/dialect.js';
import { DIALECTS } from '../sql/dialects.js';
import { truncated } from '../sql/parser/names.js';
import { Session } from '../sql/session.js';
import { splitName } from '../sql/table-names.js';
import { pendingOf } from '../statement/execution.js';
import { templateOf } from '../statement/parse-template.js';
import { getLocation, ProtectedTables, type ProtectedTable } from './protected-tables.js';
import { hasSwitchedDatabase, trackSchemaChanges } from './schema-changes.js';
import {
  collapseValueLists,
  extractWords,
  findTableReferences,
  type TableReferences,
} from './table-references.js';

const CACHE_CHARACTERS = 1_000_000;
const CATALOG_SCHEMAS = ['pg_catalog', 'information_schema'];

/** A protected table that a statement reaches by the name `parts`. */
interface Violation {
  readonly parts: readonly string[];
  readonly table: ProtectedTable;
  readonly why: string;
}

/** Checks the table names in the statements of one data source, for one app. */
class TableGuard {
  private readonly dialect: Dialect['name'];
  private readonly defaultLocation: string;
  private readonly cache = new BoundedCache<TableReferences>(
    CACHE_CHARACTERS,
    (sql) => sql.length + 200,
  );

  /** `protection` is `undefined` if `dataSource` maps no resource. It includes reported resources. */
  constructor(
    private readonly dataSource: DataSource,
    readonly registry: Registry,
    private readonly index: ProtectedTables,
    private readonly protection: Protection | undefined,
  ) {
    const isPostgres = dataSource.options.type === 'postgres';
    this.dialect = isPostgres ? 'postgres' : isMysql(dataSource) ? 'mysql' : 'sqlite';
    this.defaultLocation = getLocation(dataSource);
  }

  /** The references in `sql`, if the server must be asked about any of them. */
  findUnknownReferences(sql: string, values?: unknown): TableReferences | undefined {
    const { dataSource, dialect, index, protection } = this;
    // MySQL's driver writes the value for `??` into the text as a name.
    const hasNameValues = dialect === 'mysql' && sql.includes('??');
    if (!hasNameValues && !index.mayBeReached(dataSource, sql)) return undefined;
    const text = collapseValueLists(sql);
    let references = getOrCreate(this.cache, text, () => this.parseReferences(text));
    const { tables, words } = references;
    if (!words && tables.every(({ parts }) => this.isKnown(parts))) return undefined;
    if (words && hasNameValues)
      references = { ...references, words: [...words, ...extractWords(String(values))] };
    // The rewriter refuses such a statement without a query.
    const live = protection && Protection.ofDataSource(dataSource);
    return live?.mayConcern(sql) && templateOf(live, sql).objection ? undefined : references;
  }

  async findViolation(
    runner: Runner,
    { tables, words = [] }: TableReferences,
  ): Promise<Violation | undefined> {
    const { dataSource, index } = this;
    const session = this.createSession(runner);
    const findOwner = async (parts: readonly string[]): Promise<Violation | undefined> => {
      const stored = await session.table(parts);
      const owner = stored && index.findOwner(dataSource, parts, stored);
      return owner && { ...owner, parts };
    };
    const mentioned = words
      .filter((word) => index.hasName(word) && !this.protection?.names.isSensitive(word))
      .flatMap((word) => [[word], ...this.findSchemas(words, word).map((it) => [it, word])]);
    const names = [...tables.map(({ parts }) => parts), ...mentioned];
    for (const given of names.filter((parts) => this.mayNameProtectedTable(parts))) {
      const parts = await session.qualifyName(given);
      const violation = this.mayNameProtectedTable(parts) && (await findOwner(parts));
      if (violation) return violation;
    }

    const tableNames = [...tables.map(({ parts }) => splitName(parts)[1]), ...words];
    if (tableNames.every((name) => !this.mayHaveRelatives(name))) return undefined;
    for (const relative of await this.findRelatives(session, tableNames)) {
      const { schema, name, isVisible, isDescendant, related } = relative;
      const isNamed =
        (words.includes(name) && (isVisible || words.includes(schema))) ||
        tables.some(({ parts, isOnly }) => {
          const [givenSchema, givenName] = splitName(parts);
          const isSame = givenName === name && (givenSchema ? givenSchema === schema : isVisible);
          return isSame && (isDescendant || !isOnly);
        });
      const owner = isNamed ? await findOwner(related) : undefined;
      if (!owner) continue;
      const why = `${name} shares rows with it by partitioning or inheritance. Name ${related[1]} itself`;
      return { parts: [schema, name], table: owner.table, why };
    }
    return undefined;
  }

  /** Looks up the tables of the entities without rules, so that their statements need no lookup. */
  async verifyEntityTables(): Promise<void> {
    if (this.getOpenTableNames().some((name) => this.mayHaveRelatives(name)))
      await this.findRelatives(this.createSession(this.dataSource), []);
  }

  private createSession(runner: Pick<Runner, 'query'>): Session {
    return new Session(this.dialect, (...statement) => sendInternalQuery(runner, statement));
  }

  private findRelatives(
    session: Session,
    tableNames: readonly string[],
  ): ReturnType<ProtectedTables['inheritance']['findRelatives']> {
    const { dataSource, index } = this;
    return index.inheritance.findRelatives(
      dataSource,
      session,
      tableNames,
      this.getOpenTableNames(),
    );
  }

  private getOpenTableNames(): string[] {
    return this.dataSource.entityMetadatas
      .filter((metadata) => !this.protection?.guards(metadata))
      .map(({ tablePath }) => truncated(tablePath.split('.').at(-1)!, this.dialect));
  }

  /** Leaves out the tables that the rewriter filters or refuses, and PostgreSQL's catalog. */
  private parseReferences(sql: string): TableReferences {
    const references = findTableReferences(sql, this.dialect);
    const tables = references.tables.filter(({ parts }) => {
      const kind = this.protection?.names.resolve(parts)?.kind ?? 'unsure';
      return kind === 'unsure' && !CATALOG_SCHEMAS.includes(splitName(parts)[0] ?? '');
    });
    return { ...references, tables };
  }

  private isKnown(parts: readonly string[]): boolean {
    return !this.mayHaveRelatives(splitName(parts)[1]) && !this.mayNameProtectedTable(parts);
  }

  private mayHaveRelatives(tableName: string): boolean {
    return (
      this.dialect === 'postgres' && !this.index.inheritance.isVerified(this.dataSource, tableName)
    );
  }

  private mayNameProtectedTable(parts: readonly string[]): boolean {
    const { dataSource, dialect, index } = this;
    const [schema, tableName] = splitName(parts);
    // The rewriter asks the server about a name that may stand for an entity of this data source.
    if (!index.hasName(tableName) || this.protection?.names.resolve(parts)) return false;
    let location: string | undefined;
    if (schema && dialect !== 'sqlite') location = getLocation(dataSource, schema);
    else if (!schema && dialect !== 'postgres' && !hasSwitchedDatabase(dataSource))
      location = this.defaultLocation;
    return index.findCandidates(dataSource, parts, location).length > 0;
  }

  /** The `words` that could be the schema of a protected table named `tableName`. */
  private findSchemas(words: readonly string[], tableName: string): string[] {
    const { dataSource, dialect, index } = this;
    // The schema of an attached SQLite database is an alias of the app's choice.
    if (dialect === 'sqlite') return hasSwitchedDatabase(dataSource) ? [...words] : [];
    const tables = index.findCandidates(dataSource, [tableName], undefined);
    return words.filter((word) =>
      tables.some(({ locations }) => locations.has(getLocation(dataSource, word))),
    );
  }
}

const guards = new WeakMap<object, TableGuard>();
/** The newest app for each data source that Nest holds. */
const heldRegistries = new WeakMap<DataSource, Registry>();

function getGuard(dataSource: DataSource, registry: Registry, protection?: Protection): TableGuard {
  let guard = guards.get(protection ?? dataSource);
  if (guard?.registry !== registry) {
    const index = ProtectedTables.of(registry);
    if (protection) index.add(protection);
    guard = new TableGuard(dataSource, registry, index, protection?.rehearsal ?? protection);
    guards.set(protection ?? dataSource, guard);
  }
  return guard;
}

/** The guard for a statement that runs in `frame`; `undefined` if no rules apply to it. */
function findGuard(dataSource: DataSource, frame: Frame): TableGuard | undefined {
  if (frame.system || frame.rehearsing) return undefined;
  const protection = Protection.of({ dataSource });
  const registry =
    frame.session?.caller.registry ??
    heldRegistries.get(dataSource) ??
    (frame.callerUnknown ? protection?.registries.at(-1) : undefined);
  if (!registry || !(protection || ProtectedTables.of(registry).coversDataSource(dataSource)))
    return undefined;
  return getGuard(dataSource, registry, protection);
}

export function isHeld(dataSource: DataSource): boolean {
  return heldRegistries.has(dataSource);
}

/** Guards the data sources that Nest holds, including those that map no resource. */
export async function guardTables(
  dataSources: Iterable<DataSource>,
  registry: Registry,
  coversDataSource: (dataSource: DataSource) => boolean,
): Promise<void> {
  const index = Object.assign(ProtectedTables.of(registry), { coversDataSource });
  for (const dataSource of dataSources) {
    if (!Object.hasOwn(DIALECTS, dataSource.options.type)) continue;
    heldRegistries.set(dataSource, registry);
    const guard = getGuard(dataSource, registry, Protection.ofDataSource(dataSource));
    if (index.mayBeReached(dataSource, '')) await guard.verifyEntityTables();
  }
}

/** Throws, or reports in report mode, if `sql` reaches a protected table by another name. */
export function checkTables(
  runner: Runner,
  sql: string,
  frame: Frame = currentFrame(),
  values?: unknown,
): Promise<void> | undefined {
  const guard = findGuard(runner.dataSource, frame);
  const references = guard?.findUnknownReferences(sql, values);
  if (!guard || !references) return undefined;
  const { registry } = guard;
  const { session } = frame;
  const site = registry.reports ? appCallSite() : undefined;
  return guard.findViolation(runner, references).then((violation) => {
    if (!violation) return;
    const { table, parts, why } = violation;
    const { kind } = references;
    if (table.isEnforced) {
      if (!session) throw noContextError(table.name);
      const objection = { table: table.tableName, metadata: table, place: parts.join('.'), why };
      throw refuseSql({ caller: session.caller, frame }, objection, kind);
    }
    const [cause, fix] = why.split('. ');
    const resource = registry.resourceOf(table.target)?.name;
    const reason = `This statement on ${table.name} would be refused, because ${cause}.`;
    reportFinding(
      { registry, session, site },
      {
        kind,
        decision: 'deny',
        resource,
        action: undefined,
        reason,
        fix: `${fix}, or ${AS_SYSTEM}.`,
      },
    );
  });
}

export const query: Patch<Runner, 'query'> = function (original, sql, parameters, ...rest) {
  // A driver also takes its text in an object of options.
  const given: unknown = sql;
  const text = String(isObject(given) ? (given.text ?? given.sql) : given);
  const send = (): Promise<unknown> => original.call(this, sql, parameters, ...rest);
  try {
    const frame = currentFrame();
    if (!isObject(parameters) || !isApproved(parameters, text)) {
      const values = isObject(given) ? (given.values ?? parameters) : parameters;
      const result = checkTables(this, text, frame, values)?.then(send) ?? send();
      trackSchemaChanges(this, text, result);
      return result;
    }
    // Only the app's own text is checked. The rules that were added to it may read any table.
    const draft = pendingOf(parameters)?.draft;
    if (draft) return checkTables(this, draft.sql, draft.frame)?.then(send) ?? send();
    if (frame.system || frame.isInternal || Protection.of(this)?.mayConcern(text)) return send();
    return checkTables(this, text, frame)?.then(send) ?? send();
  } catch (error) {
    return Promise.reject(error as Error);
  }
};
