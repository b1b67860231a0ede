import type { EntityMetadata } from 'typeorm';
import { all, TRUE, type Node, type NodeOf } from '../../condition/tree.js';
import { isLocal } from '../../condition/walk.js';
import type { Protection } from '../protection.js';
import type { SqlCompiler } from './compiler.js';
import { FENCES } from './dialect.js';
import { isAsDeclared, leadsIndex } from './indexes.js';
import { areComparable } from './related-rows.js';
import { isFlagTest, isNarrow, type Page } from './search.js';
import { Subqueries } from './subqueries.js';
import { walkedPage } from './walked-page.js';

/** A table in a statement. */
export interface Row {
  readonly metadata: EntityMetadata;
  readonly alias: string;
  /** The clause with which the statement locks its rows. */
  readonly lock?: string;
}

/** Where an OR stands. `beside` are conditions on the row's own columns that hold with it. */
interface Place {
  readonly row: Row;
  readonly beside: readonly Node[];
  readonly page?: Page;
}

/** The rows of a page that pass some tests. Their alias is the statement's, for the page's sake. */
export function selectPage(
  protection: Protection,
  list: string,
  { metadata, alias }: Row,
  tests: readonly string[],
  { where, order, rows }: Page,
): string {
  const conditions = where ? [`(${where})`, ...tests] : tests;
  return `SELECT ${list} FROM ${protection.tableSql(metadata)} ${alias} WHERE ${conditions.join(' AND ')} ${order} LIMIT ${rows}`;
}

/**
 * Writes an OR as the keys that each of its branches selects. MySQL uses no index for a subquery under
 * an OR, and none for a UNION but in a derived table.
 */
export class KeyUnion {
  constructor(
    private readonly protection: Protection,
    private readonly compiler: SqlCompiler,
    private readonly filter: (branch: Node, row: Row) => string,
    private readonly place: Place,
  ) {}

  of({ items }: NodeOf<'or'>): string {
    const { row, beside, page } = this.place;
    const parts = items.flatMap(
      (item) => this.byFlag(item) ?? this.walked(item) ?? this.part(all([...beside, item]), page),
    );
    const alias = this.compiler.newAlias('rows');
    // Under a window, MariaDB 10.11 crashes on a condition that it has moved into the UNION.
    // A write has no window, and locks fewer rows for that move.
    const fence = row.lock || page ? '' : FENCES.mysql;
    return `(${this.keyOf(row.alias)}) IN (SELECT ${this.keyOf(alias)} FROM (${parts.join(' UNION ALL ')}${fence}) ${alias})`;
  }

  private keyOf(alias: string): string {
    const { primaryColumns } = this.place.row.metadata;
    return primaryColumns.map((column) => this.protection.columnSql(column, alias)).join(', ');
  }

  /** The keys of the rows that meet a condition, and a further test in SQL. */
  private part(node: Node, page?: Page, test?: (alias: string) => string): string {
    const { protection } = this;
    const { row } = this.place;
    const { metadata, lock = '' } = row;
    const name = this.compiler.newAlias('row');
    const alias = page ? row.alias : name;
    const tests = [...(test ? [test(alias)] : []), this.filter(node, { metadata, alias })];
    if (page)
      return `SELECT * FROM (${selectPage(protection, this.keyOf(alias), row, tests, page)}) ${name}`;
    const select = `SELECT ${this.keyOf(alias)} FROM ${protection.tableSql(metadata)} ${alias} WHERE ${tests.join(' AND ')}`;
    // On MySQL, a part is locked only by a clause in its own brackets. SQLite allows no brackets.
    return protection.dialect.name === 'mysql' ? `(${select}${lock})` : select;
  }

  /**
   * Any number but 0 is true, and an index has such rows in the key's order only for each number. That
   * order lets a page stop early, and MySQL match two indexes. So the rows with a 1 get their own part.
   */
  private byFlag(item: Node): string[] | undefined {
    const { protection, compiler } = this;
    const { row, beside, page } = this.place;
    // A write would lock every row that either index holds.
    if (!page && (beside.length === 0 || row.lock)) return undefined;
    if (!isFlagTest(item) || !item.value) return undefined;
    if (!leadsIndex(protection.columnMetadata(item.column), row.metadata)) return undefined;
    const isOne = (alias: string): string => `${compiler.column(item.column, alias).sql} = 1`;
    const isOther = (alias: string): string => {
      const flag = compiler.column(item.column, alias);
      const { sql } = flag;
      return `(${sql} < 0 OR (${sql} > 0 AND ${sql} < 1) OR ${sql} > 1) AND ${protection.dialect.comparable(flag)}`;
    };
    return [this.part(all(beside), page, isOne), this.part(TRUE, undefined, isOther)];
  }

  /** A part as a `walkedPage`, where indexes serve each of its steps. */
  private walked(item: Node): string | undefined {
    const { protection, compiler } = this;
    const { row, beside, page } = this.place;
    if (protection.dialect.name !== 'sqlite' || !page?.isIndexed) return undefined;
    if (item.kind !== 'exists' || !isNarrow(item)) return undefined;
    const { from, keys, where, alias } = new Subqueries(protection, compiler).of(item);
    const [{ near, far, sql }] = keys;
    if (keys.length > 1 || !areComparable(keys) || !isLocal(where)) return undefined;
    if (near.isPrimary || !leadsIndex(far) || !isAsDeclared(far.entityMetadata)) return undefined;
    const local = beside.map((part) => compiler.condition(part, row.alias));
    const branch = {
      table: `${protection.tableSql(row.metadata)} ${row.alias}`,
      alias: row.alias,
      list: this.keyOf(row.alias),
      beside: page.where ? [`(${page.where})`, ...local] : local,
      related: {
        from,
        where: compiler.condition(where, alias),
        near: protection.columnSql(near, row.alias),
        far: sql,
      },
    };
    return `SELECT * FROM (${walkedPage(branch, page, compiler.newAlias('page'))})`;
  }
}
