import { whenAll } from '../../access/decision/caller.js';
import { liftNarrowing } from '../../access/decision/context.js';
import { prepareView, View, viewOfTable } from '../../access/decision/view.js';
import type { Relation } from '../../condition/schema.js';
import { all, exists, isTrue, TRUE } from '../../condition/tree.js';
import { presume } from '../../condition/walk.js';
import { endsOf, type Acting, type Protection } from '../protection.js';
import { Trait, type Site } from './markers.js';

const endsOfSites = new WeakMap<Site, Relation[]>();

/** For a junction table: the ends that must be readable for a link to show, as relations. */
function visibleEnds(protection: Protection, acting: Acting, site: Site): Relation[] {
  // Plans tell relations apart by identity.
  let ends = endsOfSites.get(site);
  if (ends?.[0].table !== protection.tableOf(site.metadata, acting))
    endsOfSites.set(site, (ends = describeEnds(protection, acting, site)));
  return ends;
}

function describeEnds(protection: Protection, acting: Acting, { metadata, via }: Site): Relation[] {
  const table = protection.tableOf(metadata, acting);
  const ends = endsOf(metadata);
  // In a join, the near end is filtered already.
  return (via ? [ends[via.isOwning ? 1 : 0]] : ends).map((columns) => {
    const target = protection.tableOf(
      via?.inverseEntityMetadata ?? columns[0].referencedColumn!.entityMetadata,
      acting,
    );
    const keys = columns.map((column) => ({
      own: table.columns.get(column.propertyPath)!,
      referenced: target.columns.get(column.referencedColumn!.propertyPath)!,
    }));
    return {
      table,
      path: target.name,
      target,
      many: false,
      keys,
      storedAt: [],
      idProperties: [],
      withDeleted: true,
    };
  });
}

export function prepareSites(
  protection: Protection,
  acting: Acting,
  sites: readonly Site[],
): Promise<unknown> | undefined {
  return whenAll(
    sites.flatMap((site) => {
      if (site.traits.includes(Trait.trusted)) return [];
      const ends =
        endsOf(site.metadata).length > 0 ? visibleEnds(protection, acting, site) : undefined;
      const tables = ends?.map(({ target }) => target) ?? [
        protection.tableOf(site.metadata, acting),
      ];
      return tables.map((table) =>
        prepareView(
          acting.caller,
          acting.frame,
          table,
          site.via && protection.relationOf(site.via, acting),
        ),
      );
    }),
  );
}

/** What the caller may read at one site. */
export function viewOfSite(protection: Protection, acting: Acting, site: Site): View {
  const table = protection.tableOf(site.metadata, acting);
  if (site.traits.includes(Trait.trusted)) return new View(table, TRUE, [], []);
  const via = site.via && protection.relationOf(site.via, acting);
  const isNested = via && site.traits.includes(Trait.nested);
  const frame = isNested ? liftNarrowing(acting.frame, via.target) : acting.frame;
  if (endsOf(site.metadata).length === 0) return viewOfTable(acting.caller, frame, table, via);
  const conditions = visibleEnds(protection, acting, site).map((end) => {
    // In a join, a runtime check gets its say when the far end has been loaded.
    const rows = presume(
      viewOfTable(acting.caller, frame, end.target, via).rows,
      via !== undefined,
    );
    return isTrue(rows) ? TRUE : exists(end, rows);
  });
  return new View(table, all(conditions), [], []);
}
