import type { EntityMetadata } from 'typeorm';
import { View } from '../../access/decision/view.js';
import { TRUE, type Node } from '../../condition/tree.js';
import { isLocal } from '../../condition/walk.js';
import { getOrCreate } from '../../support/objects.js';
import type { Acting, Protection } from '../protection.js';
import type { SqlCompiler } from '../sql/compiler.js';
import { reversibly, type Site } from './markers.js';
import { PlanCompiler, type Cleared } from './plan.js';
import type { Shape } from './shape.js';
import { Source, type SourceContext } from './source.js';
import type { Slot, Template } from './template.js';

/** SQL that a write adds to its statement, made when the statement runs. */
export interface Fragment {
  (compiler: SqlCompiler, conditions: readonly Node[]): string;
  /** Set if these conditions, which it is handed, and these other things are all that it depends on. */
  readonly inputs?: { readonly conditions: readonly Node[]; readonly others: readonly unknown[] };
}

/** A fragment whose SQL can be kept. `others` must tell it from every other that its place may hold. */
export function fragmentOf(
  conditions: readonly Node[],
  others: readonly unknown[],
  write: Fragment,
): Fragment {
  return Object.assign(write, { inputs: { conditions, others } });
}

export interface ExpansionOptions extends Partial<
  Pick<SourceContext, 'fenced' | 'stored' | 'hasPlainValues' | 'choosesPage'>
> {
  readonly fragments?: readonly Fragment[];
  /** The caller's view of each site. The system has none. */
  readonly views?: readonly View[];
  /** Given where the result is to serve every caller whose views have this shape. */
  readonly shape?: Shape;
  /** Whether nobody sees the rows before hidden values can be cleared from them. */
  readonly clearsRows?: boolean;
}

/** The order in which slots are filled: a table needs the columns that the others ask of it. */
const PASSES: Partial<Record<Slot['kind'], number>> = {
  table: 1,
  group: 1,
  cte: 2,
  label: 2,
  literal: 2,
};

/** Puts the rules into one statement. */
export class Expansion implements SourceContext {
  readonly compiler: PlanCompiler;
  readonly fenced: boolean;
  readonly hasPlainValues: boolean;
  readonly choosesPage: boolean;
  readonly stored: SourceContext['stored'];
  /** The columns that were added, which the caller must never see. */
  readonly secrets: string[] = [];
  /** The sites whose rows become entities. */
  readonly loaded = new Set<Site>();
  readonly cleared: Cleared[] = [];
  private readonly sources = new Map<Site | string, Source>();
  private readonly selected = new Map<string, string>();
  /** All that the rules have added so far. */
  private added = '';

  constructor(
    readonly protection: Protection,
    readonly acting: Acting | undefined,
    readonly template: Template,
    private readonly options: ExpansionOptions = {},
  ) {
    this.compiler = new PlanCompiler(protection, template);
    this.fenced = options.fenced ?? false;
    this.hasPlainValues = options.hasPlainValues ?? false;
    this.choosesPage = options.choosesPage ?? false;
    this.stored = options.stored;
  }

  /** Whether it adds columns to the statement's result. */
  get selectsExtras(): boolean {
    return this.selected.size > 0;
  }

  source(site: Site): Source {
    return getOrCreate(this.sources, site, () => {
      const { sites, references } = this.template;
      const view = this.acting
        ? this.planned(this.options.views![sites.indexOf(site)])
        : this.openView(site.metadata);
      return new Source(this, site, view, references.get(site));
    });
  }

  /** A view of the caller's, as the statement is made from it. */
  planned(view: View): View {
    return this.options.shape?.blank(view) ?? view;
  }

  /** For an alias that has no rules itself, but whose relations may. */
  openSource(metadata: EntityMetadata, alias: string): Source {
    const site = { id: '', metadata, alias, traits: '' };
    return getOrCreate(this.sources, alias, () => new Source(this, site, this.openView(metadata)));
  }

  /** Adds something that a source exposes to the statement's own select list, in a form of choice. */
  select(
    source: Source,
    what: Parameters<Source['expose']>[0],
    form = (sql: string): string => sql,
  ): string {
    const name = source.expose(what);
    getOrCreate(this.selected, name, () => form(source.read(name)));
    return name;
  }

  /** With `reversible`, the result still tells what stood in each slot. */
  toSql(reversible = false): string {
    const { parts } = this.template;
    for (const part of parts) {
      if (typeof part !== 'string' && part.kind === 'group')
        for (const site of part.sites) this.source(site).grouped = true;
    }
    const filled = [...parts];
    for (let pass = 0; pass <= 2; pass++) {
      parts.forEach((part, index) => {
        if (typeof part === 'string' || (PASSES[part.kind] ?? 0) !== pass) return;
        const sql = this.fill(part) ?? part.text;
        if (pass < 2 && sql !== part.text) this.added += sql;
        filled[index] =
          reversible && sql !== part.original
            ? reversibly(this.protection, part.original, sql)
            : sql;
      });
    }
    return (filled as string[]).join('');
  }

  newName(): string {
    const name = `${this.template.prefix}_${this.secrets.length}`;
    this.secrets.push(name);
    return name;
  }

  private openView(metadata: EntityMetadata): View {
    return new View(this.protection.tableOf(metadata, this.acting), TRUE, [], []);
  }

  private hasFilter(sites: readonly Site[]): boolean {
    return sites.some((site) => this.source(site).filtered);
  }

  private filters(sites: readonly Site[]): string {
    return sites
      .map((site) => this.source(site).filter())
      .filter(Boolean)
      .join(' AND ');
  }

  private item({ site, name, label }: Slot & { kind: 'item' }): string | undefined {
    const source = this.source(site);
    const limit = source.derived ? undefined : source.limitOn(name);
    if (!limit) return undefined;
    const { column, visible } = limit;
    if (isLocal(visible) || !this.options.clearsRows || !this.loaded.has(site)) {
      const sql = source.concealed(column, visible);
      return this.protection.dialect.selectNullable?.(sql, column) ?? sql;
    }
    // A database would run the subquery again for each column that it decides.
    this.cleared.push({ label, unless: this.select(source, visible) });
    return undefined;
  }

  /** `undefined` leaves the slot's own text. */
  private fill(slot: Slot): string | undefined {
    const { protection } = this;
    switch (slot.kind) {
      case 'table':
        return this.source(slot.site).table(slot.reference);
      case 'item':
        return this.item(slot);
      case 'open':
        return this.hasFilter(slot.sites) ? '(' : '';
      case 'close':
        return this.hasFilter(slot.sites) ? `) AND ${this.filters(slot.sites)}` : '';
      case 'where':
      case 'and': {
        const filters = this.filters(slot.sites);
        return filters && ` ${slot.kind.toUpperCase()} ${filters}`;
      }
      case 'group':
        return slot.sites
          .flatMap((site) => this.source(site).groupColumns())
          .map((column) => `, ${column}`)
          .join('');
      case 'schema':
        return slot.sites.some((site) => this.source(site).filtersItself) ? '' : undefined;
      case 'system': {
        const sql = this.source(slot.site).readSystemColumn(slot.name);
        return sql && slot.label ? `${sql} AS ${protection.escape(slot.label)}` : sql;
      }
      case 'lock': {
        // A derived table has the lock in its own SELECT.
        const kept = slot.tables.filter(({ site }) => !site || !this.source(site).derived);
        if (kept.length === slot.tables.length) return undefined;
        const names = kept.map(({ name }) => name).join(', ');
        return names && `${slot.strength} OF ${names} ${slot.waitPolicy}`;
      }
      case 'label':
        return this.added && ` AS ${protection.escape(slot.label)}`;
      case 'literal':
        return this.added
          ? `${this.compiler.bind({ sql: slot.text, toSqlString: () => slot.text })} `
          : undefined;
      case 'cte':
        return this.added.toLowerCase().includes(slot.name) ? slot.renamed : undefined;
      case 'true':
      case 'virtual':
      case 'end': {
        const source = slot.site && this.source(slot.site);
        const visible = source?.visibility(slot.column);
        if (!source || !visible) return undefined;
        if (slot.kind === 'true') return source.read(source.expose(slot.column));
        return slot.kind === 'virtual'
          ? `CASE WHEN ${source.read(source.expose(visible))} = 1 THEN (`
          : ') END';
      }
      case 'extras':
        return [...this.selected]
          .map(([name, sql]) => `, ${sql} AS ${protection.escape(name)}`)
          .join('');
      case 'fragment': {
        const { fragments, shape } = this.options;
        const fragment = fragments![slot.index];
        const conditions = fragment.inputs?.conditions ?? [];
        return fragment(
          this.compiler,
          conditions.map((node) => shape?.blankCondition(node) ?? node),
        );
      }
      case 'fixed':
        return undefined;
    }
  }
}
