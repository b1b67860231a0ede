import type { EntityMetadata } from 'typeorm';
import { all, any, type Node, type NodeOf } from '../../condition/tree.js';
import type { Protection } from '../protection.js';
import { lockClause, lockToFollow } from '../connection/row-locks.js';
import { membership, type SqlCompiler } from './compiler.js';
import { carriesKey, isConstrained } from './foreign-keys.js';
import { keysFrom, relatedRows, sidesOf, type RelatedRows } from './related-rows.js';
import { standsAlone } from './search.js';

/** The rows at the end of a relation that meet a condition. */
export interface Subquery extends RelatedRows {
  readonly alias: string;
  readonly metadata: EntityMetadata;
  readonly where: Node;
  /** The clause that keeps those rows as they are, where the filter locks them. */
  readonly lock?: string;
}

/** Finds the fewest tables that a relation filter has to read. */
export class Subqueries {
  constructor(
    private readonly protection: Protection,
    private readonly compiler: SqlCompiler,
    private readonly locks = false,
  ) {}

  /** Whether it leaves out the table that a relation filter leads to. */
  skipsTarget(node: NodeOf<'exists'>): boolean {
    return this.of(node).metadata !== this.protection.entityMetadata(node.relation.target);
  }

  of(node: NodeOf<'exists'>): Subquery {
    const { protection, compiler } = this;
    const { relation } = node;
    const live = membership(relation.target, !('withDeleted' in relation));
    const shortCut = live.length === 0 && (this.pastParent(node) ?? this.linksAlone(node));
    if (shortCut) return shortCut;
    const alias = compiler.newAlias('row');
    return {
      ...relatedRows(protection, relation, alias, () => compiler.newAlias('link')),
      alias,
      metadata: protection.entityMetadata(relation.target),
      where: all([...live, node.where]),
      lock: this.lockOf(node),
    };
  }

  private lockOf({ relation, where }: NodeOf<'exists'>): string | undefined {
    const { protection, locks } = this;
    if (!locks) return undefined;
    return lockClause(protection, relation.target, lockToFollow(protection, relation, where));
  }

  /** From a document to its team's members, without the team, which a constraint shows to be there. */
  private pastParent({ relation, where }: NodeOf<'exists'>): Subquery | undefined {
    const { protection } = this;
    if (where.kind !== 'exists' || !standsAlone(where) || !carriesKey(protection, relation))
      return undefined;
    const inner = this.of(where);
    const keys = inner.keys.flatMap((key) => {
      const pair = relation.keys.find(
        ({ referenced }) => referenced.path === key.near.propertyPath,
      );
      return pair ? { ...key, near: protection.columnMetadata(pair.own) } : [];
    });
    const isSameKey = keys.length === inner.keys.length && keys.length === relation.keys.length;
    return isSameKey ? { ...inner, keys } : undefined;
  }

  /** A many-to-many relation's junction table holds the key, where nothing else is asked. */
  private linksAlone(node: NodeOf<'exists'>): Subquery | undefined {
    const { protection, compiler } = this;
    const { relation, where } = node;
    if (!relation.manyToMany) return undefined;
    const [near, far] = sidesOf(protection.relationMetadata(relation));
    const [{ entityMetadata: metadata, propertyPath, referencedColumn }] = far;
    const column = protection.registry.tables.get(metadata.target)?.columns.get(propertyPath);
    const isKeyTest = (test: Node): boolean =>
      (test.kind === 'compare' || test.kind === 'in') &&
      test.column.path === referencedColumn!.propertyPath &&
      test.column.type === column?.type;
    const tests = where.kind === 'or' ? where.items : [where];
    if (!column || column.loose || !tests.every(isKeyTest)) return undefined;
    if (far.length > 1 || !isConstrained(metadata, far)) return undefined;
    const alias = compiler.newAlias('link');
    return {
      from: `${protection.tableSql(metadata)} ${alias}`,
      keys: keysFrom(protection, near, alias),
      alias,
      metadata,
      where: any(tests.map((test) => ({ ...test, column }))),
      lock: this.lockOf(node),
    };
  }
}
