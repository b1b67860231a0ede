import { Ruling } from '../access/ruling/ruling.js';
import { hasFewValues, inverseOf, type Column, type Relation } from '../condition/schema.js';
import type { Node } from '../condition/tree.js';
import type { Registry } from '../resource/registry.js';
import type { Resource } from '../resource/resource.js';
import { grantSetOfRole, roleGrantsOf, rolesOn } from './hypothetical-grant-set.js';

/** The columns that a search lacks an index on; `undefined` if no index would narrow it. */
type Lacking = readonly Column[] | undefined;

function lackingKey(relation: Relation | undefined): Column[] {
  const columns = relation?.keys.map(({ own }) => own) ?? [];
  return columns.every(({ unindexed }) => unindexed) ? columns : [];
}

function lacking(node: Node): Lacking {
  switch (node.kind) {
    case 'match': {
      const { column, op } = node;
      if ((op !== 'eq' && op !== 'in') || hasFewValues(column)) return undefined;
      return column.unindexed ? [column] : [];
    }
    case 'or': {
      const branches = node.items.map(lacking);
      return branches.some(Boolean) ? branches.flatMap((columns) => columns ?? []) : undefined;
    }
    // One index is enough to find the rows that the other conditions then test.
    case 'and':
      return node.items
        .map(lacking)
        .filter((columns) => columns !== undefined)
        .sort((a, b) => a.length - b.length)[0];
    case 'exists': {
      const inner = lacking(node.where);
      const { relation } = node;
      const holder = relation.keys.length > 0 ? relation : inverseOf(relation);
      return inner && [...lackingKey(holder), ...inner];
    }
    default:
      return undefined;
  }
}

/** The columns by which a resource's rules find a caller's rows, and which are in no declared index. */
export function missingIndexes(registry: Registry, resource: Resource): Column[] {
  const read = resource.actions.get('read');
  if (resource.isController || !read) return [];
  const ofRoles = rolesOn([resource]).map(
    (role) => new Ruling(grantSetOfRole(registry, role), resource, read).rows,
  );
  // A permission string can name these.
  const used = new Set(roleGrantsOf(resource).map(({ scope }) => scope));
  const ofScopes = [...resource.scopes.values()].filter((scope) => !used.has(scope));
  const conditions = [...ofRoles, ...ofScopes.map((scope) => scope.read)];
  return [...new Set(conditions.flatMap((condition) => lacking(condition) ?? []))];
}
