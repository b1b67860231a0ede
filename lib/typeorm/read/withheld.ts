import { removeProperty } from '../../access/redaction/conceal.js';
import { ensureOrigin, markIncomplete } from '../../condition/origin.js';
import type { Relation } from '../../condition/schema.js';
import { presume } from '../../condition/walk.js';
import { any, exists, not, TRUE, type Node } from '../../condition/tree.js';
import { readPath } from '../../support/objects.js';
import type { RelationMetadata } from '../internals.js';
import type { Protection } from '../protection.js';

/** Notes that a loaded list may lack rows which the rules withheld, so that a save leaves them be. */
export function rememberPartial(entity: object, relation: Relation): void {
  const list = readPath(entity, relation.storedAt);
  if (!Array.isArray(list)) return;
  (ensureOrigin(entity, relation.table).partial ??= new Map()).set(relation.path, {
    list,
    rows: [...(list as unknown[])],
  });
  markIncomplete(entity, relation.path);
}

/** A hidden to-one relation is absent. As `null`, the next save would write NULL into its key. */
export function withholdRelation(entity: object, relation: Relation): void {
  removeProperty(entity, relation.storedAt);
}

/** Any other column may be hidden, and TypeORM's loaders then find nothing by it. */
export function followsPrimaryKeys(relation: RelationMetadata): boolean {
  const { joinColumns, inverseJoinColumns } = relation.isOwning
    ? relation
    : relation.inverseRelation!;
  return [...joinColumns, ...inverseJoinColumns].every((key) => key.referencedColumn!.isPrimary);
}

/** Whether a load of a relation finds every readable row, whatever is hidden on the way to it. */
export function reachesAllRows(protection: Protection, relation: RelationMetadata): boolean {
  return (
    followsPrimaryKeys(relation) && !protection.getJunctionEntity(relation.junctionEntityMetadata)
  );
}

/** The condition that a to-one relation has a row at all, readable or not. */
export function hasRelated(relation: Relation): Node {
  if (relation.keys.length === 0) return exists(relation, TRUE);
  return not(
    any(
      relation.keys
        .filter(({ own }) => own.nullable)
        .map(({ own }): Node => ({ kind: 'null', column: own })),
    ),
  );
}

/** The condition that a to-one relation has a row outside `readable`, be it soft-deleted or not. */
export function hasUnreadable(relation: Relation, readable: Node): Node {
  const withDeleted = { ...relation, withDeleted: true };
  return exists(withDeleted, not(presume(readable, false)));
}
