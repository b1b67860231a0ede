import { all, isTrue, type Node, type NodeOf } from '../../condition/tree.js';
import { contains, isLocal } from '../../condition/walk.js';
import type { Protection } from '../protection.js';
import { chain, type Rows, type SqlCompiler } from './compiler.js';
import { isAsDeclared, leadsIndex } from './indexes.js';
import { KeyUnion, selectPage, type Row } from './key-union.js';
import { areComparable, matching } from './related-rows.js';
import { isNarrow, isSearchable, standsAlone, type Approach, type Page } from './search.js';
import { Subqueries, type Subquery } from './subqueries.js';

export function followsRelation(node: Node): boolean {
  return contains(node, ({ kind }) => kind === 'exists');
}

/** Joins what `write` makes of each relation filter under ANDs and ORs, and of what stands beside them. */
function byParts(node: Node, write: (part: Node) => string): string {
  if ((node.kind !== 'and' && node.kind !== 'or') || !followsRelation(node)) return write(node);
  return chain(
    node.items.map((item) => byParts(item, write)),
    ` ${node.kind.toUpperCase()} `,
  );
}

/**
 * Writes a condition on the stored rows of a table so that the database can start from the rule, and
 * read only the permitted rows. `SqlCompiler` asks about each row in turn, which under an OR means
 * every row of the table. Both select the same rows.
 */
export class RowFilter {
  private readonly subqueries: Subqueries;

  constructor(
    private readonly protection: Protection,
    private readonly compiler: SqlCompiler,
    private readonly approach: Approach,
    /** Whether it locks the related rows that permit a row, which it then asks about one by one. */
    locks = false,
  ) {
    this.subqueries = new Subqueries(protection, compiler, locks);
  }

  /** `beside` are conditions on the row's own columns that hold wherever this one matters. */
  of(node: Node, row: Row, beside: readonly Node[] = []): string {
    if (!followsRelation(node)) return this.compiler.condition(node, row.alias);
    if (node.kind === 'and') {
      const local = [...beside, ...node.items.filter(isLocal)];
      return chain(
        node.items.map((item) => this.of(item, row, local)),
        ' AND ',
      );
    }
    if (!this.searches(node)) return this.rowByRow(node, row);
    if (node.kind === 'exists') return this.amongKeys(node, row, this.isMisjudged(node));
    return this.protection.dialect.name === 'mysql'
      ? this.union(node as NodeOf<'or'>, row, beside)
      : this.alternative(node, row);
  }

  /**
   * A filter that holds only as far as a page reaches; `undefined` if `of` is as good. Each branch of
   * an OR takes that page by itself, so that the database can choose for each caller between
   * searching the branch and walking the page's order.
   */
  ofPage(node: Node, row: Row, page: Page): string | undefined {
    const { protection, compiler, approach } = this;
    const parts = node.kind === 'and' ? node.items : [node];
    const beside = parts.filter(isLocal);
    const [choice, ...others] = parts.filter((part) => !isLocal(part));
    if (approach !== 'limit' || !choice || others.length > 0) return undefined;
    if (!isSearchable(choice)) return undefined;
    const local = beside.map((part) => compiler.condition(part, row.alias));
    if (protection.dialect.name !== 'postgres') {
      const items = this.branchesOf(choice, row);
      return (
        items && chain([...local, this.union({ kind: 'or', items }, row, beside, page)], ' AND ')
      );
    }
    // With a broad branch, PostgreSQL walks the order anyway.
    if (choice.kind !== 'or' || !followsRelation(choice) || !isNarrow(choice)) return undefined;
    const branches = choice.items.map((item) => this.keysOnPage(item, row, beside, page));
    return chain([...local, chain(branches, ' OR ')], ' AND ');
  }

  /** What takes a page by itself on MySQL and SQLite. A membership does so even without an OR. */
  private branchesOf(choice: Node, { metadata }: Row): readonly Node[] | undefined {
    if (choice.kind === 'or') return followsRelation(choice) ? choice.items : undefined;
    const isMembership =
      choice.kind === 'exists' && isNarrow(choice) && this.subqueries.skipsTarget(choice);
    return isMembership && isAsDeclared(metadata) ? [choice] : undefined;
  }

  /**
   * A branch of an OR, as the keys of its rows on the page. PostgreSQL takes any such array for ten
   * values. Ten teams could seem enough rows to walk the whole order for, which ten primary keys do not.
   */
  private keysOnPage(item: Node, row: Row, beside: readonly Node[], page: Page): string {
    const { metadata } = row;
    const keys = item.kind === 'exists' ? this.subqueries.of(item).keys : [];
    if (keys.length !== 1 || !areComparable(keys)) return this.alternative(item, row);
    const [id, second] = metadata.primaryColumns;
    const isUnique = !second && !id.isArray && isAsDeclared(metadata);
    const key = this.protection.columnSql(isUnique ? id : keys[0].near, row.alias);
    const filter = this.ofBranch(all([...beside, item]), row);
    return `${key} = ANY(ARRAY(${selectPage(this.protection, key, row, [filter], page)}))`;
  }

  /** PostgreSQL and SQLite can still choose to start from the statement's own conditions. MySQL cannot. */
  private searches(node: Node): boolean {
    const { approach, protection } = this;
    if (approach === 'key' || !isSearchable(node)) return false;
    if (protection.dialect.name !== 'mysql' || approach === 'all') return true;
    return node.kind === 'exists' || isNarrow(node);
  }

  /**
   * Whether PostgreSQL can only guess how many parents fit, since the keys of some come as an array.
   * It guesses at hundreds, and would then rather read all the children than look those up.
   */
  private isMisjudged(node: NodeOf<'exists'>): boolean {
    const { protection } = this;
    const [key] = node.relation.keys;
    if (protection.dialect.name !== 'postgres' || !key || !isNarrow(node)) return false;
    const column = protection.columnMetadata(key.own);
    return (
      contains(node.where, (inner) => inner.kind === 'or' && followsRelation(inner)) &&
      leadsIndex(column)
    );
  }

  private rowByRow(node: Node, row: Row, outer: Rows = []): string {
    return byParts(node, (part) =>
      part.kind === 'exists' && standsAlone(part)
        ? this.correlated(this.subqueries.of(part), row)
        : this.compiler.compile(part, [row.alias, ...outer]),
    );
  }

  private correlated(subquery: Subquery, { alias }: Row): string {
    const { from, keys, where, lock = '' } = subquery;
    const conditions = matching(this.protection, keys, alias);
    if (!isTrue(where)) conditions.push(this.rowByRow(where, subquery, [alias]));
    return `EXISTS (${this.compiler.startSubquery()} 1 FROM ${from} WHERE ${conditions.join(' AND ')}${lock})`;
  }

  /** A branch of an OR. The database joins what its indexes find for each. */
  private alternative(node: Node, row: Row): string {
    return byParts(node, (part) =>
      part.kind === 'exists' && isSearchable(part)
        ? this.amongKeys(part, row, this.protection.dialect.name === 'postgres')
        : this.rowByRow(part, row),
    );
  }

  /** Under an OR, PostgreSQL takes keys to an index only `asArray`. */
  private amongKeys(node: NodeOf<'exists'>, row: Row, asArray: boolean): string {
    const subquery = this.subqueries.of(node);
    const { from, keys, where } = subquery;
    if (!areComparable(keys)) return this.correlated(subquery, row);
    const near = keys.map((key) => this.protection.columnSql(key.near, row.alias)).join(', ');
    const select = `${this.compiler.startSubquery()} ${keys.map(({ sql }) => sql).join(', ')} FROM ${from} WHERE ${this.of(where, subquery)}`;
    if (keys.length > 1) return `(${near}) IN (${select})`;
    return asArray ? `${near} = ANY(ARRAY(${select}))` : `${near} IN (${select})`;
  }

  private union(node: NodeOf<'or'>, row: Row, beside: readonly Node[], page?: Page): string {
    const { metadata } = row;
    if (metadata.primaryColumns.length === 0 || !isAsDeclared(metadata))
      return this.rowByRow(node, row);
    const filter = (branch: Node, own: Row): string =>
      page ? this.ofBranch(branch, own) : this.of(branch, own);
    return new KeyUnion(this.protection, this.compiler, filter, { row, beside, page }).of(node);
  }

  /** For a branch that takes a page by itself, and so has no other way to its rows. */
  private ofBranch(node: Node, row: Row): string {
    return new RowFilter(this.protection, this.compiler, 'all').of(node, row);
  }
}
