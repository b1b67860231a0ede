import { BoundedCache } from '../../support/bounded-cache.js';
import { getOrCreate } from '../../support/objects.js';
import type { Protection } from '../protection.js';
import { escapesThatMatter, type Escapes } from '../sql/parser/escapes.js';
import type { Cte, Name, TableUse } from '../sql/parser/outline.js';
import type { Comment } from '../sql/parser/parsed-sql.js';
import type { Meaning } from '../sql/table-names.js';
import { approachTo } from './approach.js';
import { cutGroups, cutLabels, cutSchemas, cutSystemColumns, findReach } from './column-uses.js';
import { cutLocks, getLockClause } from './locks.js';
import { stripMarkers, Trait, type Site } from './markers.js';
import { findPage } from './page.js';
import { cutPlainSelect, findPlainSelect } from './plain-select.js';
import { readMarkers, type Markers } from './read-markers.js';
import { StatementText } from './statement-text.js';
import type { Objection, Reference, Template, UnsureName } from './template.js';

/** What a connection has said of the names that only it can resolve. */
export type Resolved = ReadonlyMap<string, Meaning | undefined>;

const CACHE_CHARACTERS = 1_000_000;
const caches = new WeakMap<Protection, BoundedCache<Template>>();
const NO_FILTER = {
  write: 'it is written to by SQL that no builder made. Use a repository or a query builder',
  bare: 'no filter fits in that form. Name it in a plain FROM or JOIN',
  relocated:
    "its alias has a changed tablePath, and the rules would still read the entity's own schema. Use a data source for that schema",
};

/** A prefix for our names with which nothing in a statement starts. */
export function unusedPrefix(sql: string, stem = 'grant'): string {
  const text = sql.toLowerCase();
  let prefix = stem;
  for (let count = 1; text.includes(`${prefix}_`); count++) prefix = stem + count;
  return prefix;
}

/**
 * Accounts for everything: each marker is read as one, and each protected name is either a table
 * that gets its filter, or stands where no table can. Whatever is left over is an objection.
 */
class TemplateParser {
  private readonly text: StatementText;
  private readonly markers: Markers;
  private readonly uses = new Map<TableUse, Site>();
  private readonly references = new Map<Site, Reference>();
  private readonly prefix: string;
  private readonly unsure: UnsureName[] = [];
  private objection?: Objection;

  constructor(
    private readonly protection: Protection,
    sql: string,
    escapes: Escapes,
    private readonly resolved?: Resolved,
  ) {
    this.text = new StatementText(sql, protection.dialect.name, escapes);
    this.prefix = unusedPrefix(sql);
    this.markers = readMarkers(protection, this.text);
  }

  parse(isGuess: boolean, isKept: boolean): Template {
    const { text, uses, protection } = this;
    for (const use of text.outline.tables) this.readTable(use);
    this.account();
    const sites = [...new Set(uses.values())];
    for (const { named, slot } of this.markers.virtuals)
      slot.site = sites.find(
        ({ metadata, alias }) =>
          metadata.tablePath === named.metadata.tablePath &&
          protection.escape(alias) === named.alias,
      );
    this.trustCtes();
    this.cutDriverTraps();
    cutGroups(text, uses);
    cutSystemColumns(text, uses);
    cutSchemas(text, uses);
    cutLocks(text, uses);
    cutLabels(
      text,
      [...uses.keys(), ...this.cutCtes()].map(({ name }) => name),
    );
    const plain = findPlainSelect(text, uses);
    const plainReads = plain
      ? cutPlainSelect(protection, text, uses, plain)
      : new Map<never, never>();
    return {
      parts: text.parts(),
      sites,
      reach: findReach(text, uses),
      plainReads,
      page: plain && findPage(protection, text, uses, plain),
      tableCount: text.outline.tables.length,
      isReusable: isKept && text.outline.ctes.length === 0,
      references: this.references,
      prefix: this.prefix,
      understood: text.outline.stop === undefined,
      renamesCtes: text.outline.ctes.some((cte) => this.isRenamed(cte)),
      isQuery: text.outline.isQuery,
      kind: text.kind,
      sound: this.markers.sound && this.areFiltersInPlace(),
      objection: this.objection,
      objectionToExtras: this.objectionToExtras(),
      isGuess: isGuess || this.unsure.length > 0,
      unsure: this.unsure,
      // MySQL's `??` is a `?` before a name by now.
      placeholders: text.placeholders
        .filter(({ text, end }, index, all) => !(text === '?' && all[index + 1]?.start === end))
        .map(({ text }) => text),
      buriedPlaceholders: text.quotedParameters,
      isNonMonotonic: text.isNonMonotonic,
    };
  }

  private objectionAt(offset: number, why: string, subject?: Site['metadata'] | string): Objection {
    const { protection, text } = this;
    const metadata = typeof subject === 'object' ? subject : undefined;
    const table =
      metadata?.tablePath ??
      (subject as string | undefined) ??
      protection.mentionIn(stripMarkers(protection, text.sql)) ??
      'a protected table';
    const before = stripMarkers(protection, text.sql.slice(0, offset)).slice(-40);
    const after = stripMarkers(protection, text.sql.slice(offset)).slice(0, 40);
    return { table, metadata, why, place: (before + after).replaceAll(protection.nonce, '') };
  }

  private object(offset: number, why: string, subject?: Site['metadata'] | string): void {
    this.objection ??= this.objectionAt(offset, why, subject);
  }

  /** The entity whose rules apply to a table in hand-written SQL. */
  private entityOf(use: TableUse): Site['metadata'] | undefined {
    const { protection, resolved } = this;
    const parts = use.parts.map(({ identifier }) => identifier);
    let meaning = protection.names.resolve(parts);
    if (meaning?.kind === 'unsure') {
      const key = JSON.stringify(parts);
      if (resolved?.has(key)) meaning = resolved.get(key);
      else {
        const { candidates } = meaning;
        this.unsure.push({ parts, candidates });
        return candidates[0];
      }
    }
    if (meaning?.kind === 'closed') this.object(use.name.start, meaning.why, parts.join('.'));
    return meaning?.kind === 'entity' ? meaning.metadata : undefined;
  }

  private readTable(use: TableUse): void {
    const { text, markers } = this;
    const { sql, dialect } = text;
    const { start } = use.name;
    const mark = markers.tables.get(start);
    markers.tables.delete(start);
    if (mark && !mark.site) return void text.cut(mark.start, start, '', { kind: 'fixed' });
    const metadata = mark?.site?.metadata ?? (use.cte ? undefined : this.entityOf(use));
    if (!metadata) return;
    if (use.access !== 'read') return this.object(start, NO_FILTER[use.access], metadata);
    if (mark?.site?.traits.includes(Trait.relocated))
      return this.object(start, NO_FILTER.relocated, metadata);

    const alias = (use.alias ?? use.parts[use.parts.length - 1]).identifier;
    const site = mark?.site ?? { id: '', metadata, alias, traits: Trait.derived };
    this.uses.set(use, site);
    const spaced = (part: string): string => part && ` ${part}`;
    // MySQL also takes index hints from a comment that it runs.
    const hint = text.comments.findLast(
      (comment) =>
        comment.previousEnd === use.end && /^\/\*M?!.*\(/.test(comment.text) && dialect === 'mysql',
    );
    const reference = {
      name:
        (use.cte ? this.newNameOf(use.cte) : text.textOf(use.name)) +
        spaced(text.textOf(use.partition)),
      hints: spaced(text.textOf(use.hints)) + spaced(hint?.text ?? ''),
      lock: spaced(getLockClause(text, use)),
      renamesColumns: use.renamesColumns === true,
      isOutermost: use.select?.namesResult === true,
      hasWindow: text.hasWindow,
      approach: approachTo(this.protection, text, use),
    };
    const { end } = hint ?? use;
    this.references.set(site, reference);
    const own = use.cte
      ? `${reference.name} ${this.protection.escape(alias)}`
      : sql.slice(start, end);
    text.cut(mark?.start ?? start, end, own, { kind: 'table', site, reference });
  }

  /** Objects to whatever could reach a protected table, and has not been explained. */
  private account(): void {
    const { protection, text, markers } = this;
    const { sql, outline } = text;
    const mayConcern = (part: string): boolean => protection.mayConcern(part);
    if (markers.lost !== undefined)
      this.object(
        markers.lost - 2,
        'a string or a comment swallows the place of its filter. Close the quote or the comment',
      );
    if (sql.includes('\0'))
      this.object(sql.indexOf('\0'), 'the text holds a NUL character. Bind that value');
    const dynamic = text.findDynamicSql(mayConcern);
    if (dynamic)
      this.object(
        dynamic.start,
        'the database would run SQL from a string, where no filter can go. Write it as a plain SELECT',
      );
    if (outline.stop === undefined) {
      for (const { start, site } of markers.tables.values())
        this.object(start, NO_FILTER.bare, site?.metadata);
      return;
    }
    // What cannot be read may hide anything after it.
    const { unreadableStart } = text;
    const suspect =
      (unreadableStart !== undefined && mayConcern(sql.slice(unreadableStart))) ||
      text.strings.some((string) => protection.mentionIn(string.text)) ||
      text.identifiers.some(({ identifier }) => protection.names.isSensitive(identifier));
    if (suspect || sql.includes(protection.nonce))
      this.object(
        outline.stop.start,
        `the statement is not understood at "${outline.stop.text.slice(0, 20)}". Correct it, or write it as a plain SELECT or with a query builder`,
      );
  }

  private newNameOf(cte: Cte): string {
    return `${this.prefix}_cte_${this.text.outline.ctes.indexOf(cte)}`;
  }

  /** Were we wrong about which uses it shadows, one of them would read the table with no filter. */
  private isRenamed({ name }: Cte): boolean {
    return this.protection.names.isSensitive(name.identifier);
  }

  /** Cuts out the names of common table expressions, and gives their uses. */
  private cutCtes(): TableUse[] {
    const { text } = this;
    const cut = (cte: Cte, used: Name, keepsName: boolean): void => {
      const { start, end, name, text: spelling } = used;
      const renamed = this.newNameOf(cte) + (keepsName ? ` AS ${spelling}` : '');
      if (this.isRenamed(cte)) text.cut(start, end, ` ${renamed} `, { kind: 'fixed' });
      else text.cut(start, end, spelling, { kind: 'cte', name, renamed: ` ${renamed} ` });
    };
    for (const cte of text.outline.ctes) cut(cte, cte.name, false);
    const uses = text.outline.tables.filter(({ cte }) => cte);
    for (const { cte, parts, alias, access } of uses)
      cut(cte!, parts[0], access === 'read' && alias === undefined);
    return uses;
  }

  /** A builder takes a common table expression for the entity of its name. What that reads has its filter. */
  private trustCtes(): void {
    for (const site of new Set(this.uses.values())) {
      const isLoaded = this.markers.extras !== undefined && site.traits.includes(Trait.hydrated);
      if (!isLoaded && [...this.uses].every(([use, each]) => each !== site || use.cte))
        Object.assign(site, { traits: site.traits + Trait.trusted });
    }
  }

  private cutDriverTraps(): void {
    const { text } = this;
    // TypeORM writes a number into SQLite's text, where a minus before a minus would open a comment.
    for (const { start } of text.dialect === 'sqlite' ? text.placeholders : [])
      if (text.sql[start - 1] === '-') text.cut(start, start, ' ', { kind: 'fixed' });
    for (const { start, end, text: spelling } of text.dialect === 'mysql' ? text.strings : [])
      if (/\\'|\?/.test(spelling)) text.cut(start, end, spelling, { kind: 'literal' });
  }

  /** Whether each table that leaves its filter to a marker has one in its own SELECT. */
  private areFiltersInPlace(): boolean {
    const { selects } = this.text.outline;
    const selectAt = (marker: Comment): unknown =>
      selects.findLast(({ start, end }) => start < marker.start && marker.previousEnd <= end);
    const waiting = [...this.uses].filter(([, { traits }]) => !traits.includes(Trait.derived));
    const filters = [...this.markers.filters].flatMap(([site, comments]) =>
      site.traits.includes(Trait.derived)
        ? []
        : comments.map((marker) => ({ site, select: selectAt(marker) })),
    );
    return (
      filters.length === waiting.length &&
      waiting.every(([use, site]) =>
        filters.some((filter) => filter.site === site && filter.select === use.select),
      )
    );
  }

  private objectionToExtras(): Objection | undefined {
    const { text, markers } = this;
    const { outline } = text;
    if (markers.extras === undefined) return undefined;
    const select = outline.selects.find(({ namesResult }) => namesResult);
    if (select?.items.at(-1)?.end !== markers.extras.previousEnd || text.hasCodeAfter(select.end))
      return this.objectionAt(
        markers.extras.nextStart,
        'it loads entities, but is not the one SELECT that its builder made. Balance its brackets, and put a UNION in a subquery',
      );
    const stray = text.findStrayOrdinal(select);
    return (
      stray &&
      this.objectionAt(
        stray.start,
        'it sorts or groups by the number of a column that it does not select. Name the column',
      )
    );
  }
}

/** The template of SQL as one connection reads it. */
export function parseTemplate(
  protection: Protection,
  sql: string,
  escapes: Escapes,
  resolved: Resolved,
): Template {
  return new TemplateParser(protection, sql, escapes, resolved).parse(false, false);
}

function guessTemplate(protection: Protection, sql: string, isKept: boolean): Template {
  const settings = escapesThatMatter(sql, protection.dialect.name);
  const readings = settings.map((escapes) =>
    new TemplateParser(protection, sql, escapes).parse(settings.length > 1, isKept),
  );
  const weight = ({ objection, sites }: Template): number => (objection ? -1 : sites.length);
  return readings.reduce((best, reading) => (weight(reading) > weight(best) ? reading : best));
}

/** The template of SQL. Where connections could read it differently, it is the one that filters most. */
export function templateOf(protection: Protection, sql: string): Template {
  if (sql.length > CACHE_CHARACTERS / 50) return guessTemplate(protection, sql, false);
  const cache = getOrCreate(
    caches,
    protection,
    () => new BoundedCache<Template>(CACHE_CHARACTERS, (key) => key.length + 500),
  );
  return getOrCreate(cache, sql, () => guessTemplate(protection, sql, true));
}
