import type { EntityMetadata, QueryRunner, SelectQueryBuilder } from 'typeorm';
import { currentFrame, runAsSystem } from '../../access/decision/context.js';
import { askStore, keyOf, keyText, type Key } from '../../access/decision/row-store.js';
import { markReported } from '../../access/report-response.js';
import { AS_SYSTEM, countOf, lossOf, type Finding } from '../../access/report-mode.js';
import type { CallSite } from '../../support/call-site.js';
import { isObject, type Bag } from '../../support/objects.js';
import { privateSlot } from '../../support/private-slot.js';
import {
  rawNameOf,
  type Loaded,
  type Patch,
  type RelationsLoader,
  type Runner,
  type SelectBuilder,
} from '../internals.js';
import { Protection } from '../protection.js';
import { isApproved } from '../raw-guard.js';
import { loadingOf } from '../read/relations.js';
import { parseFragment } from '../sql/parser/parsed-sql.js';
import { SqlStore } from '../sql-store.js';
import { during } from '../statement/execution.js';
import { Trait } from '../statement/markers.js';
import { templateOf } from '../statement/parse-template.js';
import { limitsOn, noteFiltered, type Limited } from './limits.js';
import { noteLoaded, noteWithheld } from './loaded-values.js';
import { Rehearsal, type WatchedFrame } from './rehearsal.js';

/** How the rules bear on one statement. */
interface Concern {
  readonly limits: readonly Limited[];
  /** Whether they could add rows, so that even an empty result may change. */
  readonly gains: boolean;
}

/** What a load would lose of one of its tables. */
interface Loss {
  readonly limited: Limited;
  readonly finding: Finding;
}

// Each row of a page is named in a statement.
const MAX_SOUGHT = 500;

// `getManyAndCount` counts when the app's call is no longer on the stack.
const lastSites = privateSlot<SelectBuilder, CallSite | undefined>();

function buildConcern({ protection }: Rehearsal, sql: string, limits: readonly Limited[]): Concern {
  return { limits, gains: templateOf(protection, sql).isNonMonotonic };
}

function noteGain(rehearsal: Rehearsal, limits: readonly Limited[]): void {
  const { resource, about } = limits.at(-1)!;
  rehearsal.note({
    ...about,
    fields: [],
    reason: `This read would find more rows, because it could not see all of ${resource.name}.`,
    fix: `If it must see every row, as a search for unused ones does, ${AS_SYSTEM}.`,
  });
}

/** The primary key in each row of a result that has one for this alias; `undefined` if it is not selected. */
function idsIn(
  { protection: { dataSource } }: Rehearsal,
  alias: string,
  { primaryColumns }: EntityMetadata,
  raw: Bag[],
): object[] | undefined {
  const names = primaryColumns.map((column) => rawNameOf(dataSource, alias, column));
  if (!(names[0] in raw[0])) return undefined;
  return raw
    .filter((row) => row[names[0]] !== null)
    .map((row) => {
      const id = {};
      primaryColumns.forEach((column, index) =>
        column.setEntityValue(
          id,
          dataSource.driver.prepareHydratedValue(row[names[index]], column),
        ),
      );
      return id;
    });
}

/** The distinct keys of a site's rows in a result; `undefined` if it does not hold them. */
function keysIn(rehearsal: Rehearsal, { site, view }: Limited, raw: Bag[]): Key[] | undefined {
  const ids =
    site.traits.includes(Trait.hydrated) && idsIn(rehearsal, site.alias, site.metadata, raw);
  if (!ids) return undefined;
  const keys = new Map<string, Key>();
  for (const id of ids) {
    const key = keyOf(view.table.primary, id);
    if (!key) return undefined;
    keys.set(keyText(key), key);
  }
  return [...keys.values()];
}

/** What would be taken from these rows; `undefined` if nothing. */
async function findLoss(
  rehearsal: Rehearsal,
  limited: Limited,
  keys: Key[],
  runner: QueryRunner,
): Promise<Finding | undefined> {
  const { view, resource, reads, about } = limited;
  const writer = rehearsal.writerOn(runner);
  const answers = await askStore(
    writer.acting.caller.registry,
    new SqlStore(writer.protection, writer.runner),
    { table: view.table, columns: view.table.primary, keys },
    [view.rows, ...view.questions],
  );
  const visibilities = answers.flatMap((answer) =>
    answer ? view.visibility(answer[0] ? answer.slice(1).map(Number).join('') : undefined) : [],
  );
  const loss = lossOf(resource, 'load', visibilities, reads);
  noteWithheld(writer.acting.caller, view.table, loss?.fields ?? []);
  return loss && { ...about, ...loss };
}

/** A builder to ask again with; `undefined` if a common table expression, which may write, would run twice. */
function copyOf(builder: SelectBuilder, limits: readonly Limited[]): SelectBuilder | undefined {
  const { commonTableExpressions } = builder.expressionMap;
  if (commonTableExpressions.length > 0 || limits.some(({ view }) => view.runtime))
    return undefined;
  const copy = builder.clone();
  Object.assign(copy.expressionMap, { cache: false, lockMode: undefined, onLocked: undefined });
  return copy;
}

/** Whether a table is joined only to choose rows, so that counting those shows all that it changes. */
function onlyChooses(
  { protection }: Rehearsal,
  { expressionMap }: SelectBuilder,
  { site: { alias } }: Limited,
): boolean {
  const { joinAttributes, selects, allOrderBys, groupBys } = expressionMap;
  const shown = [...selects.map(({ selection }) => selection), ...Object.keys(allOrderBys)];
  const isOtherColumn = (sql: string): boolean => {
    const { items, stop } = parseFragment(sql, protection.dialect.name).outline;
    const first = !stop && items.length === 1 ? items[0].column?.parts[0] : undefined;
    return first !== undefined && first.name !== alias.toLowerCase();
  };
  return (
    groupBys.length === 0 &&
    joinAttributes.some((join) => join.alias.name === alias) &&
    shown.every(isOtherColumn)
  );
}

/** How many rows a query finds with no rules, and how many fewer under them. */
async function countBothWays(
  rehearsal: Rehearsal,
  copy: SelectBuilder,
  runner: QueryRunner,
): Promise<{ found: number; fewer: number }> {
  const count = (): Promise<number> => copy.executeCountQuery(rehearsal.writerOn(runner).runner);
  const found = await runAsSystem(count);
  return { found, fewer: found - (await count()) };
}

/** A builder for just the rows of a load; `undefined` if there can be none. */
function searchOf(
  rehearsal: Rehearsal,
  builder: SelectBuilder,
  limits: readonly Limited[],
  raw: Bag[],
): SelectBuilder | undefined {
  const { mainAlias, wheres, skip, take, offset, limit } = builder.expressionMap;
  const copy = mainAlias!.hasMetadata ? copyOf(builder, limits) : undefined;
  if (!copy || !(skip || take || offset || limit)) return copy;
  const ids = idsIn(rehearsal, mainAlias!.name, mainAlias!.metadata, raw);
  if (!ids || ids.length > MAX_SOUGHT) return undefined;
  if (wheres.length > 0)
    copy.expressionMap.wheres = [
      { type: 'simple', condition: { operator: 'brackets', condition: wheres } },
    ];
  (copy as unknown as SelectQueryBuilder<object>).andWhereInIds(ids);
  return copy;
}

/** Whether a load's conditions or inner joins may rest on what it would lose. */
function isSearchedBy(
  { protection }: Rehearsal,
  builder: SelectBuilder,
  { limited: { site, resource }, finding }: Loss,
): boolean {
  const { mainAlias, wheres, joinAttributes } = builder.expressionMap;
  if (joinAttributes.some(({ direction }) => direction === 'INNER')) return true;
  const columns = finding.fields!.flatMap((name) => resource.fields.get(name)?.columns ?? []);
  const names = columns.map((column) => protection.columnMetadata(column).databaseName);
  if (finding.rows! > 0 && site.alias !== mainAlias!.name) names.push(site.alias);
  const where = builder.replacePropertyNamesForTheWholeQuery(
    builder.createWhereClausesExpression(wheres),
  );
  const searched = parseFragment(where, protection.dialect.name).names;
  return names.some((name) => searched.has(name.toLowerCase()));
}

/** Adds to a loss the readable rows that would not be found at all, as in a search by a hidden email. */
function addMissed({ finding }: Loss, missed: number, found: number, isOwn: boolean): void {
  Object.assign(finding, {
    rows: finding.rows! + (isOwn ? missed : 0),
    reason: `${finding.reason} It searches by what is hidden, so it would miss ${missed} of the ${countOf(found)} that it found.`,
    fix: `If it must find every row, as a test for uniqueness does, ${AS_SYSTEM}.`,
  });
}

async function inspectLoad(
  rehearsal: Rehearsal,
  builder: SelectBuilder,
  { limits, gains }: Concern,
  raw: Bag[],
  runner: QueryRunner,
): Promise<void> {
  const { mainAlias, skip, offset } = builder.expressionMap;
  const copy = copyOf(builder, limits);
  const choosing: Limited[] = [];
  const losses: Loss[] = [];
  let lost = 0;
  let isNoted = false;
  for (const limited of raw.length > 0 ? limits : []) {
    const keys = keysIn(rehearsal, limited, raw);
    if (keys) {
      const finding = await findLoss(rehearsal, limited, keys, runner);
      if (finding) {
        rehearsal.note(finding);
        losses.push({ limited, finding });
      }
      if (limited.site.alias !== mainAlias!.name) continue;
      lost = finding?.rows ?? 0;
      // Hidden rows before a page would move it.
      if (lost === 0 && (skip || offset)) choosing.push(limited);
    } else if (copy && onlyChooses(rehearsal, builder, limited)) choosing.push(limited);
    else {
      noteFiltered(rehearsal, limited);
      isNoted = true;
    }
  }
  const suspect = losses.find((loss) => isSearchedBy(rehearsal, builder, loss));
  const search = suspect && searchOf(rehearsal, builder, limits, raw);
  if (search) {
    const { found, fewer } = await countBothWays(rehearsal, search, runner);
    const isOwn = suspect.limited.site.alias === mainAlias!.name;
    if (fewer > lost) addMissed(suspect, fewer - lost, found, isOwn);
  }
  if (choosing.length === 0 && (isNoted || !gains)) return;
  if (!copy) return noteFiltered(rehearsal, choosing[0] ?? limits[0]);
  const { fewer } = await countBothWays(rehearsal, copy, runner);
  if (fewer < lost) noteGain(rehearsal, limits);
  else if (fewer > lost) for (const limited of choosing) noteFiltered(rehearsal, limited);
}

/** Runs one of a select builder's methods, and has `inspect` look into what it gave. */
function watch<T>(
  builder: SelectBuilder,
  rehearsal: Rehearsal,
  call: () => Promise<T>,
  inspect: (result: T, concern: Concern) => unknown,
): Promise<T> {
  lastSites.set(builder, rehearsal.site);
  const loading = loadingOf(builder);
  return rehearsal.around(rehearsal.watching('load'), async () => {
    const result = await call();
    await rehearsal.attempt(async () => {
      const sql = during(builder, { loading }, () => builder.getQuery());
      // The far end of a relation speaks for its links.
      const limits = (await limitsOn(rehearsal, sql)).filter(
        ({ site }) => site.metadata !== loading?.junctionEntityMetadata,
      );
      if (limits.length > 0) await inspect(result, buildConcern(rehearsal, sql, limits));
    });
    return result;
  });
}

export const loadEntities: Patch<SelectBuilder, 'executeEntitiesAndRawResults'> = function (
  original,
  runner,
) {
  if (!Protection.of(this)?.rehearsal) return original.call(this, runner);
  const rehearsal = Rehearsal.of(this);
  const { session, allFields, opened } = rehearsal?.outer ?? {};
  const call = async (): Promise<Loaded> => {
    const loaded = await original.call(this, runner);
    const { mainAlias } = this.expressionMap;
    const entities = mainAlias!.hasMetadata ? noteLoaded(mainAlias!.metadata, loaded.entities) : [];
    // What `withFields` opens, a response would still lose.
    if (session && !allFields && !opened) markReported(entities, session.caller);
    return loaded;
  };
  if (!rehearsal) return call();
  return watch(this, rehearsal, call, ({ raw }, concern) =>
    inspectLoad(rehearsal, this, concern, raw, runner),
  );
};

// Its statement is sent when the app's call is no longer on the stack.
export const loadRelation: Patch<RelationsLoader, 'load'> = function (original, ...args) {
  const rehearsal = Rehearsal.of(this);
  const call = (): ReturnType<typeof original> => original.apply(this, args);
  return rehearsal ? rehearsal.around(rehearsal.watching(rehearsal.outer.within), call) : call();
};

const counting = <Method extends 'executeCountQuery' | 'executeExistsQuery'>(method: Method) =>
  function <T extends number | boolean>(
    this: SelectBuilder,
    original: (runner: QueryRunner) => Promise<T>,
    runner: QueryRunner,
  ): Promise<T> {
    const call = (): Promise<T> => original.call(this, runner);
    const rehearsal = Rehearsal.of(this, lastSites.get(this));
    if (!rehearsal) return call();
    return watch(this, rehearsal, call, async (found, { limits, gains }) => {
      if (!found && !gains) return;
      const [{ resource, about }] = limits;
      const copy = copyOf(this, limits);
      if (!copy) return noteFiltered(rehearsal, limits[0]);
      const rows = Number(found) - Number(await copy[method](rehearsal.writerOn(runner).runner));
      if (rows < 0) noteGain(rehearsal, limits);
      if (rows <= 0) return;
      rehearsal.note({
        ...about,
        rows,
        fields: [],
        reason:
          found === true
            ? `This test for a row of ${resource.name} would find none, though there is one.`
            : `This count of ${resource.name} would lose ${rows} of its ${countOf(Number(found))}.`,
        fix: `If it must see every row, as a test for uniqueness does, ${AS_SYSTEM}.`,
      });
    });
  };

export const count = counting('executeCountQuery');
export const exists = counting('executeExistsQuery');

function noteUncounted(rehearsal: Rehearsal, { limits, gains }: Concern, rows: unknown): void {
  if (gains || !Array.isArray(rows) || rows.length > 0)
    for (const limited of limits) noteFiltered(rehearsal, limited);
}

/** For the methods that give rows as the database does. Inside a load, all but those for relation ids only serve it. */
export function readRaw<T>(this: SelectBuilder, original: () => Promise<T>): Promise<T> {
  const isOwn =
    Protection.of(this)?.rehearsal && (!(currentFrame() as WatchedFrame).within || loadingOf(this));
  const rehearsal = isOwn ? Rehearsal.of(this) : undefined;
  const call = (): Promise<T> => original.call(this);
  if (!rehearsal) return call();
  return watch(this, rehearsal, call, (rows, concern) => noteUncounted(rehearsal, concern, rows));
}

export const rawQuery: Patch<Runner, 'query'> = function (original, sql, parameters, ...rest) {
  const protection = Protection.of(this)?.rehearsal;
  const call = (): Promise<unknown> => original.call(this, sql, parameters, ...rest);
  if (!protection || typeof sql !== 'string') return call();
  const isRaw =
    !(isObject(parameters) && isApproved(parameters, sql)) && protection.mayConcern(sql);
  const rehearsal = isRaw ? Rehearsal.of(this) : undefined;
  if (!rehearsal) return call();
  return rehearsal.around(rehearsal.outer, async () => {
    const result = await call();
    await rehearsal.attempt(async () => {
      const limits = await limitsOn(rehearsal, sql, 'raw');
      if (limits.length > 0) noteUncounted(rehearsal, buildConcern(rehearsal, sql, limits), result);
    });
    return result;
  });
};
