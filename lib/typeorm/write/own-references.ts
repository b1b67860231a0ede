import type { EntityMetadata } from 'typeorm';
import type { Column, Table } from '../../condition/schema.js';
import { defaultSchemaOf, type Builder, type ColumnMetadata } from '../internals.js';
import type { Protection } from '../protection.js';
import {
  getCandidateItems,
  getQualifier,
  getResultNames,
  toColumnKey,
} from '../sql/parser/names.js';
import type { ColumnReference, FromItem, Name, Range, TableUse } from '../sql/parser/outline.js';
import { parseReadings, type ParsedSql } from '../sql/parser/parsed-sql.js';
import { SYSTEM_COLUMNS } from '../statement/column-uses.js';

/** A place where the app's SQL reads the row that is being written. */
export interface OwnReference extends Range {
  /**
   * A mapped column; all of them, as `t.*` or as the row `t`; a name that may be a column which the
   * entity does not map; or SQL that is not understood.
   */
  readonly reads: ColumnMetadata | 'star' | 'row' | 'unmapped' | 'unknown';
  /** Whether it is a whole item, with no label, of the list that the SQL is. */
  readonly isItem: boolean;
  /** Its last identifier, as it is spelt. */
  readonly name?: string;
  readonly isQualified?: boolean;
  readonly isRowField?: boolean;
  /** As it is spelt, the alias by which PostgreSQL's RETURNING reads the old or the new row. */
  readonly rowAlias?: string;
}

/** What an expression or a condition in a write reads of the written row. */
export interface OwnReads {
  readonly columns: Column[];
  /** The text of a reference that may read a column which the entity does not map. */
  readonly unmapped?: string;
}

type FragmentForm = 'expressions' | 'returning';

function bareName({ tablePath }: EntityMetadata): string {
  return tablePath.slice(tablePath.lastIndexOf('.') + 1);
}

/** UPDATE and DELETE have no alias, so their columns are qualified by the table's name. */
export function aliasOfWrite(protection: Protection, metadata: EntityMetadata): string {
  return protection.escape(bareName(metadata));
}

/** On PostgreSQL, an INSERT goes by its builder's alias, where that is not the table's name. */
export function aliasOfTarget(protection: Protection, { expressionMap }: Builder): string {
  const { name, metadata } = expressionMap.mainAlias!;
  const isAliased =
    expressionMap.queryType === 'insert' &&
    protection.dialect.name === 'postgres' &&
    name !== metadata.tablePath;
  return isAliased ? protection.escape(name) : aliasOfWrite(protection, metadata);
}

/** Resolves column references in a write. A name is the written row's unless it is known to be another's. */
class OwnReferenceResolver {
  private readonly metadata: EntityMetadata;
  /** The lower-case qualifiers of the written table. */
  private readonly tableAliases: readonly string[];
  /** Those of its old and new row. */
  private readonly rowAliases: readonly string[];

  constructor(
    private readonly protection: Protection,
    private readonly builder: Builder,
    private readonly parsed: ParsedSql,
    private readonly form: FragmentForm,
  ) {
    const { name, metadata } = builder.expressionMap.mainAlias!;
    this.metadata = metadata;
    this.tableAliases = [bareName(metadata).toLowerCase(), name.toLowerCase()];
    this.rowAliases = (form === 'returning' && parsed.dialect === 'postgres' ? ['old', 'new'] : [])
      .map((version) => parsed.outline.rowAliases.get(version)?.name ?? version)
      .filter((alias) => alias !== this.tableAliases[0]);
  }

  resolveAll(): OwnReference[] {
    const { parsed, builder } = this;
    const { columns, stop } = parsed.outline;
    if (stop) return [{ start: stop.start, end: stop.end, reads: 'unknown', isItem: false }];
    return columns.flatMap((column) => {
      const { parameter } = column;
      const isBound = parameter !== undefined && Object.hasOwn(builder.getParameters(), parameter);
      return (!isBound && this.resolve(column)) || [];
    });
  }

  private toKey(identifier: string): string {
    return toColumnKey(identifier, this.parsed.dialect);
  }

  private findColumn({ name, identifier, text }: Name): ColumnMetadata | undefined {
    const { columns } = this.metadata;
    return (
      columns.find(({ databaseName }) => databaseName === identifier) ??
      columns.find((it) => it.databaseName.toLowerCase() === name || it.propertyPath === text)
    );
  }

  /**
   * Whether `item` has a column whose name has `key`. It is `declared` if only another entity or
   * the name of a function says so.
   */
  private findInnerColumn(item: FromItem, key: string): 'certain' | 'declared' | undefined {
    const { table } = item;
    const names =
      !table || table.cte ? (table?.cte ?? item).columnNames : this.getCteColumns(table);
    if (item.functionColumnNames?.includes(key)) return 'declared';
    if (names) return names.includes(key) ? 'certain' : undefined;
    const path = table!.parts.map(({ identifier }) => identifier).join('.');
    const { metadata, protection } = this;
    const hasColumn = ({ columns }: EntityMetadata): boolean =>
      columns.some((it) => !it.isVirtualProperty && this.toKey(it.databaseName) === key);
    if (path === metadata.tablePath && hasColumn(metadata)) return 'certain';
    const defaultSchema = defaultSchemaOf(protection.dataSource);
    const isNamed = ({ tablePath, tableName }: EntityMetadata): boolean =>
      tablePath === path || tableName === path || `${defaultSchema}.${tablePath}` === path;
    const isDeclared = protection.entities.some((entity) => isNamed(entity) && hasColumn(entity));
    return isDeclared ? 'declared' : undefined;
  }

  /** Returns the known column names of the builder's common table expression that `table` may name. */
  private getCteColumns({ parts }: TableUse): readonly string[] | undefined {
    const cte = this.builder.expressionMap.commonTableExpressions.find(
      ({ alias }) => parts.length === 1 && alias.toLowerCase() === parts[0].name,
    );
    if (!cte) return undefined;
    const { alias, options, queryBuilder } = cte;
    if (alias !== parts[0].identifier) return [];
    if (options.columnNames) return options.columnNames.map((name) => this.toKey(name));
    const sql = typeof queryBuilder === 'string' ? queryBuilder : queryBuilder.clone().getQuery();
    const [parsed, ...others] = parseReadings(sql, this.parsed.dialect, 'statements');
    return others.length > 0 ? [] : getResultNames(parsed.outline.items);
  }

  /** Returns what `column` reads of the written row, and the name by which it refers to that row. */
  private classify(column: ColumnReference): [OwnReference['reads'], Name?] | undefined {
    const { parts, isStar } = column;
    if (column.isLabel) return undefined;
    if (parts.length === 0) return column.scope ? undefined : ['star'];
    const candidates = getCandidateItems(column, this.parsed.dialect);
    const [last, qualifier] = [parts[parts.length - 1], getQualifier(column)];
    const isRowAlias = (alias: string): boolean =>
      this.rowAliases.includes(alias) || alias === 'excluded';
    // Only the table's own aliases remain: MySQL and SQLite look further out for a column that an
    // inner table of the same alias lacks.
    if (qualifier && !this.tableAliases.includes(qualifier)) {
      if (candidates.length > 0) return undefined;
      if (!isRowAlias(qualifier)) return ['unknown'];
    }
    const row = qualifier ? parts.at(isStar ? -1 : -2) : undefined;
    if (isStar)
      return candidates.length > 0 && parts.length === 1 && this.parsed.dialect === 'postgres'
        ? undefined
        : ['star', row];
    const mapped = this.findColumn(last);
    // `schema.table.column` skips an inner table that has an alias.
    const inner =
      parts.length > 2 ? [] : candidates.map((item) => this.findInnerColumn(item, last.key));
    if (inner.includes('certain')) return undefined;
    if (mapped) return [mapped, row];
    if (inner.includes('declared') || SYSTEM_COLUMNS[this.parsed.dialect].includes(last.name))
      return undefined;
    const isRow = this.tableAliases.includes(last.name) || isRowAlias(last.name);
    return !qualifier && isRow ? ['row', last] : ['unmapped', row];
  }

  private resolve(column: ColumnReference): OwnReference | undefined {
    const [reads, row] = this.classify(column) ?? [];
    if (!reads) return undefined;
    const rowAlias = row && this.rowAliases.includes(row.name) ? row.text : undefined;
    const { member } = column;
    const field = member && (reads === 'row' || reads === 'star') && this.findColumn(member.field);
    const { start, end } = field ? member : column;
    // A rule's condition names the written table, and must not be evaluated on a subquery's namesake.
    const isCaptured =
      this.form === 'returning' &&
      column.scope !== undefined &&
      this.parsed.outline.fromItems.some((item) =>
        this.tableAliases.includes(item.qualifier?.name ?? ''),
      );
    return {
      start,
      end,
      reads: isCaptured && !rowAlias ? 'unknown' : field || reads,
      isItem: this.parsed.outline.items.some((item) => item.start === start && item.end === end),
      name: column.parts.at(-1)?.text,
      isQualified: row !== undefined,
      isRowField: column.isRowField,
      rowAlias,
    };
  }
}

/** Finds what `sql`, in which property names have been replaced, reads of the written row. */
export function ownReferences(
  protection: Protection,
  builder: Builder,
  sql: string,
  form: FragmentForm,
): OwnReference[] {
  // Where a string ends can depend on a setting of the session.
  const [usual, ...others] = parseReadings(sql, protection.dialect.name, form).map((parsed) =>
    new OwnReferenceResolver(protection, builder, parsed, form).resolveAll(),
  );
  const isKnown = ({ start }: OwnReference): boolean => usual.some((own) => own.start === start);
  return others.flat().every(isKnown)
    ? usual
    : [{ start: 0, end: sql.length, reads: 'unknown', isItem: false }];
}

/** The columns of its own table that an expression or a condition in a write may read. */
export function findOwnReads(
  protection: Protection,
  builder: Builder,
  table: Table,
  given: string,
  form: FragmentForm = 'expressions',
): OwnReads {
  const sql = builder.replacePropertyNamesForTheWholeQuery(given);
  const references = ownReferences(protection, builder, sql, form);
  const columns = [...table.columns.values()].filter((column) => {
    const { databaseName } = protection.columnMetadata(column);
    return references.some(
      ({ reads }) => typeof reads === 'string' || reads.databaseName === databaseName,
    );
  });
  // A whole row includes the columns that the entity does not map, except where RETURNING lists the others.
  const unmapped = references.find(({ reads }) =>
    form === 'returning' ? reads === 'unmapped' || reads === 'unknown' : typeof reads === 'string',
  );
  return { columns, unmapped: unmapped && sql.slice(unmapped.start, unmapped.end) };
}
