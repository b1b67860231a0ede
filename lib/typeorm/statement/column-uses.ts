// How the app's SQL uses the columns of protected tables, which a derived table has to allow for.
import type { EntityMetadata } from 'typeorm';
import type { ColumnMetadata } from '../internals.js';
import type { Dialect } from '../sql/dialect.js';
import { getColumnName, getQualifier, getCandidateItems, truncated } from '../sql/parser/names.js';
import type {
  ColumnReference,
  Expression,
  Range,
  Select,
  TableUse,
} from '../sql/parser/outline.js';
import { containsRange } from '../sql/parser/parsed-sql.js';
import type { Site } from './markers.js';
import type { StatementText } from './statement-text.js';
import type { Reach } from './template.js';

/** The places where a statement reads a protected table. */
export type SiteUses = ReadonlyMap<TableUse, Site>;

/** The columns that the server gives a table. They hold its row's location or key, and no other value. */
export const SYSTEM_COLUMNS: Readonly<Record<Dialect['name'], readonly string[]>> = {
  postgres: ['ctid', 'xmin', 'xmax', 'cmin', 'cmax', 'tableoid'],
  mysql: ['_rowid'],
  sqlite: ['rowid', 'oid', '_rowid_'],
};

/** Returns the stored column of `metadata` with the lower-case `name`. */
export function findStoredColumn(
  metadata: EntityMetadata,
  name: string | undefined,
): ColumnMetadata | undefined {
  return metadata.columns.find(
    ({ databaseName, isVirtualProperty }) =>
      !isVirtualProperty && databaseName.toLowerCase() === name,
  );
}

/** Returns the column of `site` that `reference` can name. */
function findSiteColumn(site: Site, reference?: ColumnReference): ColumnMetadata | undefined {
  if (!reference) return undefined;
  const alias = site.alias.toLowerCase();
  const isOwn = (getQualifier(reference) ?? alias) === alias;
  return isOwn ? findStoredColumn(site.metadata, getColumnName(reference)) : undefined;
}

/** Whether `reference` takes a row of `site` whole. */
function readsWholeRow(site: Site, reference: ColumnReference, dialect: Dialect['name']): boolean {
  const alias = truncated(site.alias.toLowerCase(), dialect);
  const index = reference.parts.findLastIndex(({ name }) => truncated(name, dialect) === alias);
  if (index < 0) return false;
  if (reference.isStar || dialect !== 'postgres') return reference.isStar;
  // On PostgreSQL, an alias alone is its row, and `alias.f` may be the function `f` of that row.
  const name = getColumnName(reference)!;
  if (reference.parts.length === 1) return true;
  return (
    truncated(getQualifier(reference)!, dialect) === alias &&
    !findStoredColumn(site.metadata, name) &&
    !SYSTEM_COLUMNS.postgres.includes(name)
  );
}

/** Finds the columns that a statement can reach, erring on the side of more. */
export function findReach(text: StatementText, uses: SiteUses): Reach {
  const { outline, dialect, names, hasImplicitColumns, fullTextColumns } = text;
  const whole = new Set<Site>();
  const matched = new Map<Site, ColumnMetadata[]>();
  const isStar = ({ column }: Expression): boolean => column?.parts.length === 0;
  for (const [{ select, realiased, renamesColumns }, site] of uses) {
    const isRenamed = realiased || renamesColumns;
    if (hasImplicitColumns || isRenamed || !select || select.items.some(isStar)) whole.add(site);
    if (outline.columns.some((column) => readsWholeRow(site, column, dialect))) whole.add(site);
    const searched = fullTextColumns.flatMap((column) => findSiteColumn(site, column) ?? []);
    if (searched.length > 0) matched.set(site, searched);
  }
  return { names, whole, matched };
}

/** The columns of a site that a SELECT groups by: by name, by an item's label or by its number. */
function groupedColumns({ groupBy, items }: Select, site: Site): Set<unknown> {
  const resolveTerm = ({ column, number }: Expression): ColumnMetadata | undefined => {
    if (number !== undefined) return findSiteColumn(site, items[number - 1]?.column);
    const name = column?.parts.length === 1 ? getColumnName(column) : undefined;
    const labelled = items.find(({ label }) => label && label.name === name);
    return findSiteColumn(site, column) ?? findSiteColumn(site, labelled?.column);
  };
  return new Set(groupBy.flatMap((term) => term.elements ?? term).map(resolveTerm));
}

/** PostgreSQL cannot see that the other columns of a derived table depend on its key. */
export function cutGroups(text: StatementText, uses: SiteUses): void {
  for (const select of text.dialect === 'postgres' ? text.outline.selects : []) {
    const last = select.groupBy.at(-1);
    const sites = [...uses].flatMap(([use, site]) => {
      if (!last || use.select !== select) return [];
      const grouped = groupedColumns(select, site);
      const keys = site.metadata.primaryColumns;
      return keys.length > 0 && keys.every((key) => grouped.has(key)) ? site : [];
    });
    if (last && sites.length > 0) text.cut(last.end, last.end, '', { kind: 'group', sites });
  }
}

/** Finds the schema in each `schema.table.column`. */
export function cutSchemas(text: StatementText, uses: SiteUses): void {
  const unaliased = [...uses].flatMap(([use, site]) => (use.alias ? [] : site));
  for (const { start, parts, isStar } of unaliased.length > 0 ? text.outline.columns : []) {
    const table = parts.at(isStar ? -1 : -2);
    if (!table || table === parts[0]) continue;
    const sites = unaliased.filter(({ alias }) => alias.toLowerCase() === table.name);
    if (sites.length > 0)
      text.cut(start, table.start, text.sql.slice(start, table.start), { kind: 'schema', sites });
  }
}

/** Finds each system column of a site. Neither a derived table nor a join has one by itself. */
export function cutSystemColumns(text: StatementText, uses: SiteUses): void {
  const { outline, dialect, sql } = text;
  for (const column of outline.columns) {
    const name = getColumnName(column) ?? '';
    if (column.isLabel || !SYSTEM_COLUMNS[dialect].includes(name)) continue;
    const owner = getCandidateItems(column, dialect).find(
      (item) =>
        (item.table && !item.table.cte) || (item.table?.cte ?? item).columnNames.includes(name),
    );
    const site = owner?.table && !owner.table.cte ? uses.get(owner.table) : undefined;
    if (!site || findStoredColumn(site.metadata, name)) continue;
    const isUnlabelledItem = outline.selects.some(({ items }) =>
      items.some((item) => item.column === column && !item.label),
    );
    const label = isUnlabelledItem ? column.parts[column.parts.length - 1].identifier : undefined;
    // A schema before the table's name has a slot of its own.
    const [{ start }, { end }] = [column.parts.at(-2) ?? column, column];
    text.cut(start, end, sql.slice(start, end), { kind: 'system', site, name, label });
  }
}

/** MySQL and SQLite name an item that has no label by its text, in which the rules would show. */
export function cutLabels(text: StatementText, changed: readonly Range[]): void {
  const select = text.outline.selects.find(({ namesResult }) => namesResult);
  for (const item of select && text.dialect !== 'postgres' ? select.items : []) {
    if (item.label || !changed.some((range) => containsRange(item, range))) continue;
    // TypeORM and the drivers would take these characters for placeholders.
    const label = text
      .textOf(item)
      .replace(/:\w+|[?:]/g, '_')
      .slice(0, 255)
      .trim();
    text.cut(item.end, item.end, '', { kind: 'label', label });
  }
}
