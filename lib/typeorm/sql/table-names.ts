import type { DataSource, EntityMetadata } from 'typeorm';
import { groupBy } from '../../support/objects.js';
import { cacheTableOf, defaultSchemaOf } from '../internals.js';
import type { Dialect } from './dialect.js';
import { truncated } from './parser/names.js';

/** What a table's name stands for. Nothing, if it is a table without rules. */
export type Meaning =
  | { readonly kind: 'entity'; readonly metadata: EntityMetadata }
  /** It holds protected values, and no rules fit it. */
  | { readonly kind: 'closed'; readonly why: string }
  /** Only the connection knows whether it is one of these. */
  | { readonly kind: 'unsure'; readonly candidates: readonly EntityMetadata[] };

const STATISTICS: Readonly<Record<Dialect['name'], readonly string[]>> = {
  postgres: [
    'pg_stats',
    'pg_stats_ext',
    'pg_stats_ext_exprs',
    'pg_statistic',
    'pg_statistic_ext_data',
  ],
  mysql: ['column_stats', 'column_statistics'],
  sqlite: ['sqlite_stat4', 'sqlite_dbpage'],
};

/** The last two parts of a name: perhaps a schema, and the table. */
export function splitName(parts: readonly string[]): [schema: string | undefined, table: string] {
  return [parts[parts.length - 2] || undefined, parts[parts.length - 1]];
}

function patternOf(name: string): string {
  // A quote in a name is doubled between quotes of its kind.
  const spelt = name.replace(/\W/g, (character) =>
    /["'`]/.test(character)
      ? `${character}+`
      : `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );
  // PostgreSQL ignores the end of a long name.
  return Buffer.byteLength(name) >= 60 ? spelt : `${spelt}(?!\\w)`;
}

/** The source of a regular expression that matches any of `names` in SQL text. */
export function buildNamePattern(names: readonly string[]): string {
  return `(?<![A-Za-z_])(?:${names.map(patternOf).join('|') || '(?!)'})`;
}

/** A name with a placeholder in it. The lookbehind keeps a long word from being tried at each letter. */
const INCOMPLETE_NAME = /(?<![\w$])[\w$]*(?:(?:\?|:\w)[\w$]*)+/g;

/** What `log_2024`, `log_?` and `log_:year` have in common. */
function withoutNumbers(name: string): string {
  return name.toLowerCase().replace(/(?:\d|\?|:\w+)+/g, '?');
}

/** Tells which entity a name in SQL stands for, as the database would. */
export class TableNames {
  /** Matches, in any case, the names that SQL must hold to reach anything protected. */
  readonly pattern: string;
  /** The entity whose rules apply, for each protected table. */
  readonly protectedEntities: readonly EntityMetadata[];
  private readonly sensitive: ReadonlySet<string>;
  private readonly numbered: ReadonlyMap<string, string>;
  private readonly byName: ReadonlyMap<string, readonly EntityMetadata[]>;
  private readonly cacheTable: string | undefined;
  private readonly statisticsTables: readonly string[];

  constructor(
    private readonly dataSource: DataSource,
    private readonly dialect: Dialect['name'],
    entities: readonly EntityMetadata[],
    private readonly guarded: ReadonlySet<EntityMetadata>,
  ) {
    this.byName = groupBy(entities, (metadata) => this.getNameParts(metadata)[1].toLowerCase());
    // If every resource is in report mode, there is nothing that the cache or statistics could leak.
    this.cacheTable = guarded.size > 0 ? cacheTableOf(dataSource)?.split('.').pop() : undefined;
    this.statisticsTables = guarded.size > 0 ? STATISTICS[dialect] : [];
    this.protectedEntities = entities.filter((each) => guarded.has(each));
    const sensitive = [
      ...this.protectedEntities.map((each) => this.getNameParts(each)[1]),
      ...(this.cacheTable ? [this.cacheTable] : []),
      ...this.statisticsTables,
    ];
    this.sensitive = new Set(sensitive.map((name) => name.toLowerCase()));
    const numbered = sensitive.filter((name) => /\d/.test(name) && /\D/.test(name));
    this.numbered = new Map(numbered.map((name) => [withoutNumbers(name), name]));
    this.pattern = buildNamePattern(sensitive);
  }

  isSensitive(name: string): boolean {
    return this.sensitive.has(name.toLowerCase());
  }

  /** A protected name that a number in a placeholder's place could complete, and that part of the text. */
  completedIn(sql: string): [table: string, part: string] | undefined {
    if (this.numbered.size === 0) return undefined;
    for (const [part] of sql.matchAll(INCOMPLETE_NAME)) {
      const table = this.numbered.get(withoutNumbers(part));
      if (table) return [table, part];
    }
    return undefined;
  }

  /** `parts` are spelt as `identifier` gives them. */
  resolve(parts: readonly string[]): Meaning | undefined {
    const [schema, table] = splitName(parts);
    const key = table.toLowerCase();
    if (key === this.cacheTable?.toLowerCase())
      return {
        kind: 'closed',
        why: 'the query cache holds the results of every caller. Leave it out',
      };
    const named = this.byName.get(key);
    if (!named) {
      const isCatalog =
        this.dialect !== 'mysql' || /^(mysql|information_schema)$/i.test(schema ?? '');
      return isCatalog && this.statisticsTables.includes(key)
        ? { kind: 'closed', why: 'it holds samples of every table. Leave it out' }
        : undefined;
    }
    const isSame = (a?: string, b?: string): boolean =>
      this.dialect === 'sqlite' ? a?.toLowerCase() === b?.toLowerCase() : a === b;
    const home = defaultSchemaOf(this.dataSource);
    // A session can change its default schema, which matters where entities share a name.
    const inFull = (given?: string): string | undefined =>
      named.length > 1 ? given : (given ?? home);
    const certain = named.filter((metadata) => {
      const [own, name] = this.getNameParts(metadata);
      return isSame(name, table) && isSame(inFull(own), inFull(schema));
    });
    const metadata = certain.find((each) => this.guarded.has(each));
    if (metadata) return { kind: 'entity', metadata };

    const candidates = named.filter((each) => {
      const [own, name] = this.getNameParts(each);
      if (!this.guarded.has(each) || (this.dialect === 'postgres' && name !== table)) return false;
      // Where it is another entity's name, only a default schema could make it this one's too.
      return certain.length === 0 || (name === table && !(own && schema));
    });
    return candidates.length > 0 ? { kind: 'unsure', candidates } : undefined;
  }

  /** Whether `tablePath` is certain to name the table of `metadata`. */
  isPathOf(tablePath: string, metadata: EntityMetadata): boolean {
    if (tablePath === metadata.tablePath) return true;
    const meaning = this.resolve(tablePath.split('.'));
    return meaning?.kind === 'entity' && meaning.metadata.tablePath === metadata.tablePath;
  }

  /** The protected entity that speaks for an entity's table. */
  speakerFor(metadata: EntityMetadata): EntityMetadata | undefined {
    const [schema = '', table] = this.getNameParts(metadata);
    const meaning = this.resolve([schema, table]);
    return meaning?.kind === 'entity' ? meaning.metadata : undefined;
  }

  getNameParts({ tablePath }: EntityMetadata): ReturnType<typeof splitName> {
    return splitName(tablePath.split('.').map((part) => truncated(part, this.dialect)));
  }
}
