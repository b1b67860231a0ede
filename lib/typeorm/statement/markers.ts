import type { EntityMetadata } from 'typeorm';
import { getOrCreate } from '../../support/objects.js';
import type { ColumnMetadata, RelationMetadata } from '../internals.js';
import type { Protection } from '../protection.js';

// A builder's SQL can be embedded in another's, and run later for someone else. So rendering only
// leaves comments that say where the rules belong, and they are expanded when the statement runs.
// They hold no space, bracket, comma, colon or question mark, which TypeORM and drivers react to.

/** One use of a protected table in a statement. */
export interface Site {
  readonly id: string;
  readonly metadata: EntityMetadata;
  readonly alias: string;
  /** The relation through which its rows are reached. */
  readonly via?: RelationMetadata;
  readonly traits: string;
}

export const Trait = {
  /** TypeORM reads it only to find other rows, and what that shows has been checked. */
  trusted: 't',
  /** TypeORM's own condition reads the foreign key of `via`. */
  keyed: 'k',
  /** There is no place for a filter, so it has to filter itself. */
  derived: 'd',
  /** Its rows become entities. */
  hydrated: 'e',
  /** It is joined from a row of its own entity, perhaps through others, so `whereCan` skips it. */
  nested: 'n',
  /** The app changed its alias's `tablePath`, so that it names another table than its entity's. */
  relocated: 'r',
} as const;

export type MarkerKind =
  /** Before a table's name. */
  | 'table'
  /** Before the name of a table whose write has been judged. */
  | 'target'
  /** Around a condition that a filter is added to. */
  | 'open'
  | 'close'
  /** In place of a WHERE clause, or at the end of a join's own condition. */
  | 'where'
  | 'and'
  /** Before a column that TypeORM's own condition reads. */
  | 'true'
  /** Around the SQL of a virtual column. */
  | 'virtual'
  | 'end'
  /** At the end of the select list of a query that loads entities. */
  | 'extras'
  /** In place of SQL that a write supplies. */
  | 'fragment'
  /** In place of a comparison with the caller's values, while a plan is made. */
  | 'gap'
  /** Around what the rules put in a statement that was made for show. */
  | 'was'
  | 'resume';

export function marker(
  protection: Protection,
  kind: MarkerKind,
  ...payload: (string | number)[]
): string {
  return `/*${protection.nonce}|${kind}${payload.reduce((text, part) => `${text}|${part}`, '')}*/`;
}

export function readMarker(
  protection: Protection,
  comment: string,
): { kind: MarkerKind; payload: string[] } | undefined {
  if (!comment.startsWith(protection.nonce, 2)) return undefined;
  const [, kind, ...payload] = comment.slice(2, -2).split('|');
  return { kind: kind as MarkerKind, payload };
}

const patterns = new WeakMap<Protection, RegExp>();

/** The SQL as TypeORM alone would write it: the space that came with a marker goes with it. */
export function stripMarkers(protection: Protection, sql: string): string {
  if (!sql.includes(protection.nonce)) return sql;
  return sql.replace(
    getOrCreate(patterns, protection, () => {
      const comment = (kinds: string): string => `/\\*${protection.nonce}\\|(?:${kinds})[^*]*\\*/`;
      const spaced = `${comment('open|virtual')} | ${comment('close|where|and|end|extras')}`;
      return new RegExp(`${spaced}|${comment('')}`, 'g');
    }),
    '',
  );
}

/** What the rules put in a slot, with what stood there before. */
export function reversibly(protection: Protection, original: string, sql: string): string {
  return (
    marker(protection, 'was', Buffer.from(original).toString('base64url')) +
    sql +
    marker(protection, 'resume')
  );
}

/** Takes out what `reversibly` put in, so that the rules of whoever runs it can take its place. */
export function reverse(protection: Protection, sql: string): string {
  const { nonce } = protection;
  if (!sql.includes(`${nonce}|was`)) return sql;
  return sql.replace(
    new RegExp(String.raw`/\*${nonce}\|was\|([\w-]*)\*/[^]*?/\*${nonce}\|resume\*/`, 'g'),
    (_match, original: string) => Buffer.from(original, 'base64url').toString(),
  );
}

function escapeCharacter(character: string): string {
  return `%${character.charCodeAt(0).toString(16).padStart(4, '0')}`;
}

export function siteId(
  protection: Protection,
  metadata: EntityMetadata,
  alias: string,
  via?: RelationMetadata,
  traits = '',
): string {
  const path = via
    ? `${protection.positionOf(via.entityMetadata)}-${via.entityMetadata.relations.indexOf(via)}`
    : '';
  const name = /\W/.test(alias) ? alias.replace(/\W/g, escapeCharacter) : alias;
  return `${protection.positionOf(metadata)}~${name}~${path}~${traits}`;
}

export function readSite(protection: Protection, id: string): Site {
  const [entity, name, path, traits] = id.split('~');
  const [owner, relation] = path.split('-').map(Number);
  return {
    id,
    metadata: protection.entities[Number(entity)],
    alias: name.replace(/%(\w{4})/g, (_match, code: string) =>
      String.fromCharCode(parseInt(code, 16)),
    ),
    via: path ? protection.entities[owner].relations[relation] : undefined,
    traits,
  };
}

/** A column whose true value TypeORM's own condition needs, even where it is hidden. */
export function trueColumn(
  protection: Protection,
  site: string,
  metadata: EntityMetadata,
  alias: string,
  column: ColumnMetadata,
): string {
  const position = metadata.columns.findIndex(
    ({ databaseName }) => databaseName === column.databaseName,
  );
  return `${marker(protection, 'true', site, position)}${protection.escape(alias)}.${protection.escape(column.databaseName)}`;
}
