import type { Relation, Table } from '../condition/schema.js';
import type { Problems } from '../support/problems.js';
import type { Registry } from './registry.js';
import type { Resource } from './resource.js';

/** A relation through which the database changes a resource's rows with no check. */
export interface OpenCascade {
  readonly relation: Relation;
  readonly message: string;
}

/** Checks `cascadesFrom`. A path with no cascade is no mistake: a migration may declare it. */
export function buildCascades(table: Table, declared: unknown, place: Problems): Set<string> {
  const problems = place.at('cascadesFrom');
  const holding = [...table.relations.values()].filter(({ keys }) => keys.length > 0);
  const paths = holding.map(({ path }) => path);
  const accepted = new Set<string>();
  for (const path of [declared ?? []].flat() as unknown[]) {
    if (typeof path !== 'string') problems.add("must list relations, as in ['article'].");
    else if (paths.includes(path)) accepted.add(path);
    else if (!table.relations.has(path)) problems.unknown('relation', path, paths);
    else
      problems.add(
        `"${path}" does not hold the foreign key. Accept the cascade on the entity whose rows it changes.`,
      );
  }
  return accepted;
}

/** The cascades onto a resource that it has not accepted. One that it inherits is its parent's to accept. */
export function openCascades(registry: Registry, { table, cascadesFrom }: Resource): OpenCascade[] {
  const base = table.inheritance?.parent;
  const parent = base && registry.resourceOf(base.target);
  return [...table.relations.values()].flatMap((relation) => {
    const { path, onDelete, target } = relation;
    if (!onDelete || cascadesFrom.has(path) || parent?.table.relations.has(path)) return [];
    const effect = onDelete === 'CASCADE' ? 'deletes' : 'changes';
    const message = `${table.name}.${path} has ON DELETE ${onDelete}, so deleting a row of ${target.name} ${effect} rows of ${table.name} that the caller may not touch. Use RESTRICT, or accept that with @Resource({ cascadesFrom: ['${path}'] }) on ${table.name}.`;
    return { relation, message };
  });
}
