import { hidesColumns, type View } from '../../access/decision/view.js';
import { describeUnmappedRead } from '../../access/write/fields.js';
import { all, type Node } from '../../condition/tree.js';
import { presume } from '../../condition/walk.js';
import type { Builder, ColumnMetadata } from '../internals.js';
import type { Acting, Protection } from '../protection.js';
import { refuseStatement } from '../raw-guard.js';
import type { Fragment } from '../statement/expansion.js';
import { marker } from '../statement/markers.js';
import { aliasOfTarget, ownReferences, type OwnReference } from './own-references.js';

/** Rewrites a RETURNING list so that a column is NULL wherever a SELECT would not show it. */
export function limitReturning(
  protection: Protection,
  acting: Acting,
  view: View,
  builder: Builder,
  fragments: Fragment[],
  given: string,
): string {
  const { metadata } = builder.expressionMap.mainAlias!;
  const isPostgres = protection.dialect.name === 'postgres';
  const alias = aliasOfTarget(protection, builder);
  const stored = metadata.columns.filter(({ isVirtualProperty }) => !isVirtualProperty);
  const readable = presume(view.rows, false);

  /** The old and the new row are each judged by their own values. */
  const nullUnless = (visible: Node, value: string, { rowAlias = alias }: OwnReference): string => {
    const index = fragments.push((compiler) => compiler.condition(visible, rowAlias)) - 1;
    return `CASE WHEN ${marker(protection, 'fragment', index)} THEN ${value} END`;
  };
  const limitColumn = (
    column: ColumnMetadata,
    reference: OwnReference,
    isItem: boolean,
  ): string => {
    const name = protection.escape(column.databaseName);
    const { isQualified, rowAlias = alias } = reference;
    const value = isPostgres && isQualified ? `${rowAlias}.${name}` : name;
    if (column.isPrimary) return value;
    // Where two properties share a column, it is hidden if either is.
    const rules = stored
      .filter(({ databaseName }) => databaseName === column.databaseName)
      .flatMap(
        ({ propertyPath }) => view.ruleOf(view.table.columns.get(propertyPath)!.field) ?? [],
      );
    const visible = all([readable, ...rules.map(({ plain }) => plain)]);
    return nullUnless(visible, value, reference) + (isItem ? ` AS ${name}` : '');
  };
  const limitReference = (reference: OwnReference, text: string): string => {
    const { reads, isItem, name } = reference;
    if (typeof reads !== 'string') return limitColumn(reads, reference, isItem);
    if (reads === 'unknown' || (reads === 'unmapped' && hidesColumns(view)))
      throw refuseStatement(acting, metadata, describeUnmappedRead(view.table, text));
    if (reads === 'unmapped')
      return nullUnless(readable, text, reference) + (isItem ? ` AS ${name}` : '');
    const listColumns = (hasLabels: boolean): string =>
      stored.map((column) => limitColumn(column, reference, hasLabels)).join(', ');
    if (reads === 'star' && (isItem || reference.isRowField)) return listColumns(isItem);
    if (!isPostgres) return 'NULL';
    // An insert has no old row, and a delete no new one.
    const exists = reference.rowAlias ? ` WHERE ${reference.rowAlias}.tableoid IS NOT NULL` : '';
    const row = `(SELECT grant_shown FROM (SELECT ${listColumns(true)}${exists}) AS grant_shown)`;
    return isItem ? `${row} AS ${name}` : row;
  };

  const sql = builder.replacePropertyNamesForTheWholeQuery(given);
  let [result, position] = ['', 0];
  for (const reference of ownReferences(protection, builder, sql, 'returning')) {
    const { start, end } = reference;
    // A quoted name can touch a keyword, as in `'x' IN"name"`.
    const [before, after] = [sql[start - 1], sql[end]].map((it = '') =>
      /[\w$]/.test(it) ? ' ' : '',
    );
    const limited = limitReference(reference, sql.slice(start, end));
    result += sql.slice(position, start) + before + limited + after;
    position = end;
  }
  return result + sql.slice(position);
}
