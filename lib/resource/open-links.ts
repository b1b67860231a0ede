import { inverseOf, rootOf, type Relation } from '../condition/schema.js';
import { isFalse, isTrue, unknown, type Node } from '../condition/tree.js';
import { contains, rewrite, visit } from '../condition/walk.js';
import { questionOf } from '../policy/question.js';
import { isPersonal } from './build-resource.js';
import type { Registry } from './registry.js';
import { declaredNodes, requiresGrants, type Grant, type Resource } from './resource.js';

/** A many-to-many relation that gives access, and that its other side can change. */
export interface OpenLink {
  /** A resource whose rules rest on it. */
  readonly resource: Resource;
  readonly relation: Relation;
  readonly message: string;
}

function opens({ opening }: Grant, path: string): boolean {
  const when = opening?.plain.get(path);
  return !opening || (when !== undefined && !isFalse(when));
}

function writeGrants(resource: Resource, grants: readonly Grant[], types: string[]): Grant[] {
  return grants.filter(
    ({ actions, write }) =>
      !isFalse(write) &&
      [...actions].some((name) => types.includes(resource.actions.get(name)!.type)),
  );
}

/** Whether a policy singles these links out, so that somebody has thought of them. */
function isWatched(resource: Resource, path: string): boolean {
  const asks = (node: Node): boolean => {
    const question = questionOf(node);
    return question?.type === 'changing' && question.links?.includes(path) === true;
  };
  return (
    resource.fieldPolicies.some(({ fields }) => fields.has(path)) ||
    declaredNodes(resource).some((node) => contains(node, asks))
  );
}

/** Past another many-to-many relation, it is that one that names the actor. */
function namesActor(where: Node): boolean {
  const near = rewrite(where, (node) =>
    node.kind === 'exists' && node.relation.manyToMany ? unknown('another relation') : undefined,
  );
  return contains(near, isPersonal);
}

function isOpen(registry: Registry, relation: Relation, inverse: Relation): boolean {
  const [near, far] = [relation, inverse].map(({ table }) => registry.resourceOf(table.target));
  if (near?.links.get(relation.path)) return false;
  if (!far) return true;
  const action = far.links.get(inverse.path);
  if (isWatched(far, inverse.path) || (action && action.name !== 'update')) return false;
  if (far.permissionResolver || !requiresGrants(far, 'update')) return true;
  return [...far.roleGrants].some(([role, grants]) => {
    // A role that may change these links on every row gains nothing by the other side.
    const own = near ? writeGrants(near, near.roleGrants.get(role) ?? [], ['update']) : [];
    if (own.some((grant) => isTrue(grant.write) && opens(grant, relation.path))) return false;
    return writeGrants(far, grants, ['create', 'update']).some((one) => opens(one, inverse.path));
  });
}

/** The memberships that people could give themselves. */
export function openLinks(registry: Registry): OpenLink[] {
  const found = new Map<string, OpenLink>();
  for (const resource of registry.resources) {
    // A scope that nobody can hold gives nothing.
    const scopes = resource.permissionResolver ? resource.scopes : new Map<string, never>();
    for (const node of declaredNodes({ ...resource, scopes })) {
      visit(node, (inner) => {
        if (inner.kind !== 'exists' || !inner.relation.manyToMany) return;
        const { relation, where } = inner;
        const inverse = inverseOf(relation);
        const key = `${rootOf(relation.table).name}.${relation.path}`;
        if (!inverse || found.has(key) || !namesActor(where)) return;
        if (!isOpen(registry, relation, inverse)) return;
        const message = `A rule of ${resource.name} compares ${key} with the actor, but whoever may write a ${inverse.table.name} can change those links through its "${inverse.path}", and so gain what the rule gives. Give ${relation.table.name} @Resource({ links: { ${relation.path}: 'update' } }), or leave "${inverse.path}" out of the fields that can be written.`;
        found.set(key, { resource, relation, message });
      });
    }
  }
  return [...found.values()];
}
