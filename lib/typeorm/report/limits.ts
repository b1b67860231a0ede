import { actionFor } from '../../access/decision/context.js';
import type { View } from '../../access/decision/view.js';
import { AS_SYSTEM, type Finding } from '../../access/report-mode.js';
import { isTrue } from '../../condition/tree.js';
import type { Field, Resource } from '../../resource/resource.js';
import { endsOf } from '../protection.js';
import type { Site } from '../statement/markers.js';
import { templateOf } from '../statement/parse-template.js';
import { prepareSites, viewOfSite } from '../statement/site-view.js';
import type { Rehearsal } from './rehearsal.js';

/** A use of a reported table that the caller may not read all of. */
export interface Limited {
  readonly site: Site;
  readonly resource: Resource;
  readonly view: View;
  /** Whether the statement reads this field. */
  readonly reads: (field: Field) => boolean;
  readonly about: Pick<Finding, 'kind' | 'decision' | 'resource' | 'action'>;
}

/** Notes what would refuse a statement outright, or else gives the places where it would be filtered. */
export async function limitsOn(
  rehearsal: Rehearsal,
  sql: string,
  origin: 'select' | 'raw' | 'write' = 'select',
): Promise<Limited[]> {
  const { protection, acting } = rehearsal;
  if (!protection.mayConcern(sql)) return [];
  const template = templateOf(protection, sql);
  const { sites, reach } = template;
  // The table that a builder writes to is judged apart.
  const objection = origin === 'write' ? undefined : template.objection;
  const touched = [objection?.metadata ?? [], sites.map(({ metadata }) => metadata)].flat();
  const named = protection.entities.filter(({ tableName }) => tableName === objection?.table);
  const [first] = [...touched, ...named].flatMap((each) => rehearsal.resourceOf(each) ?? []);
  // A closed table, such as the query cache's, belongs to no resource.
  const subject = first ?? (objection && !objection.metadata && { name: objection.table });
  if (!subject) return [];
  const kind = origin === 'raw' ? template.kind : 'read';
  if (!acting) return (rehearsal.noteNoCaller(kind, subject), []);
  if (objection || kind === 'write') {
    const why =
      objection?.why ?? 'raw SQL is filtered only if it is a single SELECT. Use a query builder';
    const [cause, ...fix] = why.split('. ');
    rehearsal.note({
      kind,
      decision: 'deny',
      resource: subject.name,
      action: undefined,
      reason: `This statement on ${subject.name} would be refused, because ${cause}.`,
      fix: `${fix.join('. ')}, or ${AS_SYSTEM}.`,
    });
    return [];
  }
  await prepareSites(protection, acting, sites);
  return sites.flatMap((site) => {
    const resource = rehearsal.resourceOf(site.metadata);
    // The far end of a join speaks for its links.
    if (!resource || (site.via && endsOf(site.metadata).length > 0)) return [];
    const view = viewOfSite(protection, acting, site);
    const reads = ({ columns }: Field): boolean =>
      reach.whole.has(site) ||
      columns.some((column) =>
        reach.names.has(protection.columnMetadata(column).databaseName.toLowerCase()),
      );
    if (isTrue(view.rows) && !view.rules.some(({ fields }) => fields.some(reads))) return [];
    const action = actionFor(acting.frame, resource, 'read').name;
    const about = { kind, decision: 'filter', resource: resource.name, action } as const;
    return { site, resource, view, reads, about };
  });
}

export function noteFiltered(
  rehearsal: Rehearsal,
  { resource, view, reads, about }: Limited,
): void {
  const fields = view.rules.flatMap((rule) => rule.fields.filter(reads).map(({ name }) => name));
  const hidden = fields.length > 0 ? `, and ${fields.join(', ')} could be NULL` : '';
  rehearsal.note({
    ...about,
    fields,
    reason: `This read of ${resource.name} would be filtered${hidden}. What it would lose cannot be counted.`,
    fix: `If it must cover every row, as a total does, ${AS_SYSTEM}.`,
  });
}
