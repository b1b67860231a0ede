// In a plain SELECT, hidden columns are blanked in its list. Any other needs a derived table for that.
import type { Protection } from '../protection.js';
import type { PlainColumn, PlainSelect } from '../sql/parser/plain-select.js';
import type { SiteUses } from './column-uses.js';
import { readMarker, type Site } from './markers.js';
import type { StatementText } from './statement-text.js';

/** Returns the statement's plain SELECT, if each column that it reads of a site is a declared one. */
export function findPlainSelect(text: StatementText, uses: SiteUses): PlainSelect | undefined {
  const plain = text.findPlainSelect();
  if (!plain) return undefined;
  const isDeclared = ({ table, name }: PlainColumn): boolean =>
    uses
      .get(table)
      ?.metadata.columns.some((it) => it.databaseName === name && !it.isVirtualProperty) ?? true;
  const listed = [...plain.items, ...plain.orderBy].map(({ column }) => column);
  return [...listed, ...plain.compared].every(isDeclared) ? plain : undefined;
}

/**
 * Cuts out the items of a plain SELECT. Gives, for each of its sites, the names of the columns that
 * it filters, joins or sorts by, in lower case.
 */
export function cutPlainSelect(
  protection: Protection,
  text: StatementText,
  uses: SiteUses,
  { select, items, compared, orderBy }: PlainSelect,
): ReadonlyMap<Site, ReadonlySet<string>> {
  const { comments, sql } = text;
  const isOurs = ({ start }: PlainColumn): boolean =>
    comments.some(
      (comment) =>
        comment.nextStart === start && readMarker(protection, comment.text)?.kind === 'true',
    );
  const read = [...compared.filter((it) => !isOurs(it)), ...orderBy.map(({ column }) => column)];
  for (const { column, label } of items) {
    const { start, end, table, name } = column;
    const site = uses.get(table);
    if (!site) continue;
    text.cut(start, end, sql.slice(start, end), {
      kind: 'item',
      site,
      name,
      label: label.identifier,
    });
  }
  const sites = [...uses].flatMap(([use, site]) => (use.select === select ? site : []));
  const namesOf = (site: Site): string[] =>
    read.flatMap(({ table, name }) => (uses.get(table) === site ? name.toLowerCase() : []));
  return new Map(sites.map((site) => [site, new Set(namesOf(site))]));
}
