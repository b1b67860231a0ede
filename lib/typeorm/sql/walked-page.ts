// SQLite keeps to one plan for all callers, and that of a page sorts all the rows of the caller's
// teams. Somebody who is in many teams fills the page sooner from the start of its order. The counts
// below choose the way as the statement runs, and bound what a wrong choice costs.
import type { Page } from './search.js';

const MANY_KEYS = 200;
const FEW_RELATED = 50;
const WALKED_PER_ROW = 100;

/** The parts of one relation filter on a page, as SQL. */
export interface PagedBranch {
  /** The table with its alias, and that alias. */
  readonly table: string;
  readonly alias: string;
  /** The columns of its primary key. */
  readonly list: string;
  /** What else a row on the page meets. */
  readonly beside: readonly string[];
  /** The related rows, what is asked of them, and the two sides of the key that ties them to a row. */
  readonly related: Readonly<Record<'from' | 'where' | 'near' | 'far', string>>;
}

/** Selects the page's rows of that branch, some of them twice. `name` is free for a table. */
export function walkedPage(branch: PagedBranch, { order, rows }: Page, name: string): string {
  const { table, alias, list, beside } = branch;
  const { from, where, near, far } = branch.related;
  const exceeds = (count: number, test: string): string =>
    `EXISTS (SELECT 1 FROM ${from} WHERE ${test} LIMIT 1 OFFSET ${count})`;
  const take = (source: string, test: string, limit: number | string): string =>
    `SELECT ${list} FROM ${source} WHERE ${[...beside, test].join(' AND ')} ${order} LIMIT ${limit}`;

  const among = `${near} IN (SELECT ${far} FROM ${from} WHERE ${where})`;
  // IS TRUE keeps SQLite from going through all the caller's keys for each row.
  const byKey = `EXISTS (SELECT 1 FROM ${from} WHERE ${far} = ${near} AND (${where}) IS TRUE)`;
  const fits = `CASE WHEN ${exceeds(FEW_RELATED, `${far} = ${near}`)} THEN ${among} ELSE ${byKey} END`;
  // Only a LIMIT of 0 stops a query before it starts.
  const start = `SELECT * FROM ${table} ${order} LIMIT ${WALKED_PER_ROW * rows} * ${exceeds(MANY_KEYS, where)}`;
  const walked = take(`(${start}) ${alias}`, fits, rows);
  const searched = take(table, among, `${rows} * ((SELECT count(*) FROM ${name}) < ${rows})`);
  return `WITH ${name} AS (${walked}) SELECT * FROM ${name} UNION ALL SELECT * FROM (${searched})`;
}
