import { hasFewValues } from '../../condition/schema.js';
import { valueTypeOf } from '../column-types.js';
import type { Protection } from '../protection.js';
import { leadsIndex } from '../sql/indexes.js';
import type { PlainSelect } from '../sql/parser/plain-select.js';
import type { Page } from '../sql/search.js';
import type { SiteUses } from './column-uses.js';
import { readMarker } from './markers.js';
import type { StatementText } from './statement-text.js';

// Each branch of a rule repeats the values, and finds as many rows as the page reaches.
const MAX_VALUES = 50;
const MAX_ROWS = 1000;

/** The page that a statement takes of its one table, if its order leaves no ties. */
export function findPage(
  protection: Protection,
  text: StatementText,
  uses: SiteUses,
  { select, orderBy, rowCount: rows }: PlainSelect,
): Page | undefined {
  const { comments, outline, placeholders: values } = text;
  const sorted = orderBy.map(({ column }) => column);
  const site = uses.get(sorted[0]?.table);
  const isOnlySelect = outline.tables.length === 1 && outline.selects.length === 1;
  if (!site || !isOnlySelect || select.locks.length > 0) return undefined;
  const key = site.metadata.primaryColumns.map(({ databaseName }) => databaseName);
  const isTotal = key.length > 0 && key.every((part) => sorted.some(({ name }) => name === part));
  // MySQL runs what some comments hold.
  if (!isTotal || comments.some((comment) => !readMarker(protection, comment.text)))
    return undefined;

  const areRepeatable = values.length <= MAX_VALUES && values.every((it) => /^:\w/.test(it.text));
  if (!Number.isInteger(rows) || rows > MAX_ROWS || !areRepeatable) return undefined;

  const terms = orderBy.map(
    ({ column, direction }) => `${text.textOf(column)} ${text.textOf(direction)}`,
  );
  return {
    where: select.where && text.textOf(select.where),
    order: `ORDER BY ${terms.join(', ')}`,
    rows,
    isIndexed: site.metadata.columns.some(
      (column) =>
        column.databaseName === sorted[0].name &&
        leadsIndex(column, site.metadata) &&
        !hasFewValues({ type: valueTypeOf(column) }),
    ),
  };
}
