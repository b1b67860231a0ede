import { getOrCreate } from '../../support/objects.js';
import type { Protection } from '../protection.js';
import type { Comment } from '../sql/parser/parsed-sql.js';
import { readMarker, readSite, type MarkerKind, type Site } from './markers.js';
import type { StatementText } from './statement-text.js';

/** What the markers in a statement say. */
export interface Markers {
  /** By the offset of a table's name. A checked write's table has no site. */
  readonly tables: Map<number, { readonly start: number; readonly site?: Site }>;
  /** Where each site gets its filter. */
  readonly filters: Map<Site, Comment[]>;
  /** The slots of virtual columns, which name their site by its table and its quoted alias. */
  readonly virtuals: { readonly named: Site; readonly slot: { site: Site | undefined } }[];
  extras?: Comment;
  /** False if a condition's brackets or comments could reach past the filter that follows it. */
  sound: boolean;
  /** The offset of a marker that the database would not take for a comment. */
  lost?: number;
}

/** A comment at the end of a condition takes these with it. Their tables then filter themselves. */
const DISPENSABLE: readonly MarkerKind[] = ['close', 'where', 'and'];

/** Turns the markers of a statement into slots, all but those of its tables. */
export function readMarkers(protection: Protection, text: StatementText): Markers {
  const markers: Markers = { tables: new Map(), filters: new Map(), virtuals: [], sound: true };
  const { sql, outline } = text;
  const sites = new Map<string, Site>();
  const siteOf = (id: string): Site => getOrCreate(sites, id, () => readSite(protection, id));
  const openings: { end: number; slot: { sites: readonly Site[] } }[] = [];
  const accounted = new Set<number>();

  for (const comment of text.comments) {
    const { start, end, nextStart } = comment;
    const found = readMarker(protection, comment.text);
    if (!found) {
      const swallowed = new RegExp(`${protection.nonce}\\|(?:${DISPENSABLE.join('|')})`, 'g');
      for (const { index } of comment.text.startsWith('/*') ? [] : comment.text.matchAll(swallowed))
        accounted.add(start + index);
      continue;
    }
    accounted.add(start + 2);
    const { kind, payload } = found;
    switch (kind) {
      case 'table':
      case 'target':
        markers.tables.set(nextStart, {
          start,
          site: kind === 'table' ? siteOf(payload[0]) : undefined,
        });
        break;
      case 'open':
        openings.push({
          end,
          slot: text.cut(start, end + 1, '', { kind, sites: [] as readonly Site[] }),
        });
        break;
      case 'close':
      case 'where':
      case 'and': {
        const filtered = payload.map(siteOf);
        for (const site of filtered)
          getOrCreate(markers.filters, site, (): Comment[] => []).push(comment);
        text.cut(start - 1, end, '', { kind, sites: filtered });
        if (kind !== 'close') break;
        const opening = openings.pop();
        if (opening && text.isSingleCondition({ start: opening.end, end: start }))
          opening.slot.sites = filtered;
        else markers.sound = false;
        break;
      }
      case 'true': {
        const site = siteOf(payload[0]);
        const column = site.metadata.columns[Number(payload[1])];
        const last = outline.columns.find((it) => it.start === nextStart)?.end;
        // Without a slot, the column is redacted like any other.
        if (last !== undefined) text.cut(start, last, sql.slice(end, last), { kind, site, column });
        break;
      }
      case 'virtual':
      case 'end': {
        const named = readSite(protection, payload[0]);
        const column = named.metadata.columns[Number(payload[1])];
        const [from, to] = kind === 'virtual' ? [start, end + 1] : [start - 1, end];
        markers.virtuals.push({
          named,
          slot: text.cut(from, to, '', { kind, site: undefined, column }),
        });
        break;
      }
      case 'extras':
        markers.extras = comment;
        text.cut(start - 1, end, '', { kind });
        break;
      case 'fragment':
        text.cut(start, end, '', { kind, index: Number(payload[0]) });
        break;
      default:
        accounted.delete(start + 2);
    }
  }
  if (openings.length > 0) markers.sound = false;
  for (let at = sql.indexOf(protection.nonce); at >= 0; at = sql.indexOf(protection.nonce, at + 1))
    if (!accounted.has(at)) markers.lost ??= at;
  return markers;
}
