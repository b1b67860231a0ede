import { hidesColumns, type View } from '../../access/decision/view.js';
import { same } from '../../condition/simplify.js';
import { isTrue, type Node } from '../../condition/tree.js';
import { contains, pathsOf, presume } from '../../condition/walk.js';
import { getOrCreate } from '../../support/objects.js';
import { typeName } from '../column-types.js';
import type { ColumnMetadata } from '../internals.js';
import type { Protection } from '../protection.js';
import { SqlCompiler } from '../sql/compiler.js';
import { cast } from '../sql/postgres.js';
import { FENCES } from '../sql/dialect.js';
import { RowFilter } from '../sql/row-filter.js';
import type { Page } from '../sql/search.js';
import { parseFragment } from '../sql/parser/parsed-sql.js';
import { Trait, type Site } from './markers.js';
import { missingKeyError } from './read-errors.js';
import type { Reference, Template } from './template.js';

/** What the sources of one statement share. */
export interface SourceContext {
  readonly protection: Protection;
  readonly compiler: SqlCompiler;
  readonly template: Template;
  /** Whether hidden rows have to be gone before any of the app's expressions runs. */
  readonly fenced: boolean;
  /** Whether the driver will send each of the app's values as a value, and none as SQL. */
  readonly hasPlainValues: boolean;
  /** Whether the statement is the one with which TypeORM chooses the keys of a page. */
  readonly choosesPage: boolean;
  /** A site's columns as the database has them, where that was asked. */
  readonly stored?: ReadonlyMap<Site, readonly string[]>;
  newName(): string;
}

/** A column that is added to a statement, and never shown to the caller. */
interface Extra {
  readonly name: string;
  readonly what: Node | ColumnMetadata;
}

const UNGROUPABLE = ['xml', 'point', 'line', 'lseg', 'box', 'path', 'polygon', 'circle'];
/** The keywords for which MySQL may aggregate a column, or copy it into a temporary table. */
const TYPE_SENSITIVE_WORDS =
  'min max sum group distinct distinctrow order limit over union intersect except with'.split(' ');

/** Never hidden: an entity's class tells its discriminator, and a tree's shape its parent keys. */
export function isStructural(column: ColumnMetadata): boolean {
  return (
    column.isDiscriminator || (column.isVirtual && column.relationMetadata?.isTreeParent === true)
  );
}

function isHandWritten(node: Node): boolean {
  if (node.kind === 'sql' || node.kind === 'predicate') return true;
  return pathsOf(node).some(({ column }) => column.managed === 'derived');
}

/** Whether hand-written SQL in these conditions gives this alias to a table of its own. */
function declaresAlias(protection: Protection, nodes: readonly Node[], alias: string): boolean {
  return nodes.some((node) => {
    if (!contains(node, isHandWritten)) return false;
    const sql = new SqlCompiler(protection).condition(node, '_');
    const { outline, identifiers } = parseFragment(sql, protection.dialect.name);
    return outline.stop
      ? identifiers.some(({ name }) => name === alias.toLowerCase())
      : outline.fromItems.some(({ qualifier }) => qualifier?.name === alias.toLowerCase());
  });
}

/**
 * How one site is read. Where only rows are limited, it stays a table and gets a filter. Where
 * fields are, it becomes a derived table in which they are NULL, so that no clause can reach them,
 * unless the statement is a plain SELECT that only lists them.
 */
export class Source {
  readonly hidesRows: boolean;
  readonly hidesColumns: boolean;
  readonly derived: boolean;
  /** Whether its filter stands with the table, and not in the statement's own conditions. */
  readonly filtersItself: boolean;
  readonly alias: string;
  /** Set when the statement groups by this site's key. */
  grouped = false;
  private readonly protection: Protection;
  private readonly extras: Extra[] = [];
  /** The system columns that the derived table holds. */
  private readonly systemColumns = new Set<string>();
  private readonly conditions = new Map<Node, string>();
  /** For each condition: the join that holds the columns which it makes visible. */
  private readonly joins = new Map<Node, { alias: string; columns: Set<ColumnMetadata> }>();
  private readonly rows: Node;
  /** The alias by which the rules know the table. */
  private readonly inner: string;

  constructor(
    private readonly context: SourceContext,
    readonly site: Site,
    readonly view: View,
    private readonly reference?: Reference,
  ) {
    const { protection, template, fenced } = context;
    this.protection = protection;
    this.rows = view.runtime ? presume(view.rows, true) : view.rows;
    this.alias = protection.escape(site.alias);
    this.hidesColumns = hidesColumns(view);
    const isCaptured = declaresAlias(protection, [this.rows, ...view.questions], site.alias);
    this.inner = isCaptured ? this.ownAlias : this.alias;
    this.hidesRows = !isTrue(this.rows);
    const hasNoPlace = !template.sound || site.traits.includes(Trait.derived);
    const canJoin = protection.dialect.name === 'postgres' && !reference?.renamesColumns;
    this.derived =
      (this.hidesColumns && !this.isOnlyListed) ||
      isCaptured ||
      (this.hidesRows && (fenced || (hasNoPlace && !canJoin)));
    this.filtersItself = this.derived || (this.hidesRows && hasNoPlace);
  }

  /** Whether the statement needs a filter for it. */
  get filtered(): boolean {
    return !this.filtersItself && this.hidesRows;
  }

  /** Whether its rules hold the app's own SQL, which is evaluated on hidden rows and may fail on one. */
  get hasHandWrittenRules(): boolean {
    return [this.rows, ...this.view.questions].some((node) => contains(node, isHandWritten));
  }

  get hasJoins(): boolean {
    return this.joins.size > 0;
  }

  filter(): string | undefined {
    const { template, hasPlainValues } = this.context;
    const page = hasPlainValues ? template.page : undefined;
    return this.filtered ? this.rowFilter(this.alias, page) : undefined;
  }

  /** Where a column shows its value; `undefined` if it always does. */
  visibility(column: ColumnMetadata): Node | undefined {
    const { via, traits } = this.site;
    // A loader's key is removed afterwards.
    const isLoaderKey =
      traits.includes(Trait.keyed) &&
      via?.inverseRelation?.joinColumns.some(
        ({ databaseName }) => databaseName === column.databaseName,
      );
    if (isStructural(column) || isLoaderKey) return undefined;
    const field = this.view.table.columns.get(column.propertyPath)?.field;
    return field === undefined ? undefined : this.view.ruleOf(field)?.plain;
  }

  /** The same for a column by its stored name. Where two properties share it, it is hidden if either is. */
  limitOn(name: string): { column: ColumnMetadata; visible: Node } | undefined {
    for (const column of this.site.metadata.columns) {
      const isNamed = column.databaseName.toLowerCase() === name.toLowerCase();
      const visible = isNamed ? this.visibility(column) : undefined;
      if (visible) return { column, visible };
    }
    return undefined;
  }

  /** A column of the table itself, with NULL wherever it is not visible. */
  concealed(column: ColumnMetadata, visible: Node, alias = this.alias): string {
    const { protection, context } = this;
    const condition = getOrCreate(this.conditions, visible, () =>
      context.compiler.condition(visible, alias),
    );
    const sql = this.storedSql(column, alias);
    return protection.dialect.nullUnless({ sql, type: 'opaque', metadata: column }, condition);
  }

  /** The name under which a condition's answer, or a column's true value, can be selected. */
  expose(what: Node | ColumnMetadata): string {
    const isSame = (other: Extra): boolean =>
      'kind' in what && 'kind' in other.what ? same(what, other.what) : what === other.what;
    let extra = this.extras.find(isSame);
    if (!extra) this.extras.push((extra = { name: this.context.newName(), what }));
    return extra.name;
  }

  /** What `expose` named, as the statement around this site reads it. */
  read(name: string): string {
    const extra = this.extras.find((each) => each.name === name)!;
    if (!this.derived) return this.extraSql(extra, this.alias);
    return this.isWhole
      ? this.lookUp(this.extraSql(extra, this.ownAlias))
      : `${this.alias}.${this.protection.escape(name)}`;
  }

  /** The SQL for a system column such as `ctid`; `undefined` if the statement reads the table itself. */
  readSystemColumn(name: string): string | undefined {
    if (!this.filtersItself) return undefined;
    if (this.derived && this.isWhole) return this.lookUp(this.systemColumnSql(name, this.ownAlias));
    if (this.derived) this.systemColumns.add(name);
    return `${this.alias}.${name}`;
  }

  /** What stands in the table's place, if anything does. Everything must have been exposed by now. */
  table({ name, hints, lock, hasWindow }: Reference): string | undefined {
    if (!this.filtersItself) return undefined;
    const { protection, context, alias, inner } = this;
    const filter = this.hidesRows ? this.rowFilter(inner) : '';
    // A join to a row of no columns adds nothing, and leaves PostgreSQL a real table to reason about.
    if (!this.derived)
      return `(${name} ${alias}${hints} JOIN (SELECT) ${protection.escape(context.newName())} ON ${filter})`;
    const list = [
      ...this.columnList(),
      ...this.helpers.map(
        (extra) => `${this.extraSql(extra, inner)} AS ${protection.escape(extra.name)}`,
      ),
    ];
    const fence =
      context.fenced && (filter || this.hasJoins) ? FENCES[protection.dialect.name] : '';
    // Under a window, MariaDB misreads a merged table's column before IN. HAVING keeps it apart, with its indexes.
    const apart = hasWindow && protection.dialect.name === 'mysql' ? ' HAVING 1' : '';
    const select = list.join(', ') || `1 AS ${this.ownAlias}`;
    return `(SELECT ${select} FROM ${name} ${inner}${hints}${this.renderJoins(name, lock)}${filter && ` WHERE ${filter}`}${apart}${fence}${this.inside(lock)}) ${alias}`;
  }

  /** What a GROUP BY on the key has to list as well. */
  groupColumns(): string[] {
    if (!this.derived) return [];
    const reached = this.reachedColumns();
    const groupable = reached.filter((column) => !UNGROUPABLE.includes(typeName(column)));
    const names = [
      ...groupable.map(({ databaseName }) => databaseName),
      ...this.undeclaredColumns(),
      ...this.systemColumns,
      ...this.helpers.map(({ name }) => name),
    ];
    const whole = this.isWhole && groupable.length === reached.length ? ['*'] : [];
    return [...names.map((name) => this.protection.escape(name)), ...whole].map(
      (name) => `${this.alias}.${name}`,
    );
  }

  private rowFilter(alias: string, page?: Page): string {
    const { protection, context, reference, site, rows } = this;
    const filter = new RowFilter(protection, context.compiler, reference?.approach ?? 'key');
    const row = { metadata: site.metadata, alias };
    return (page && filter.ofPage(rows, row, page)) ?? filter.of(rows, row);
  }

  private get ownAlias(): string {
    return this.protection.escape(`${this.context.template.prefix}_own`);
  }

  /** Whether nothing but the list of a plain SELECT reads the columns that may be hidden. */
  private get isOnlyListed(): boolean {
    const { template, hasPlainValues } = this.context;
    const read = template.plainReads.get(this.site);
    if (!read || !hasPlainValues || this.isWhole) return false;
    const isResult = this.reference!.isOutermost || this.context.choosesPage;
    return (
      ![...read].some((name) => this.limitOn(name)) &&
      (isResult || !this.reachedColumns().some((column) => this.needsJoin(column)))
    );
  }

  /** Whether a partly visible column would lose its type in this statement, were it an expression. */
  private needsJoin(column: ColumnMetadata): boolean {
    const { isQuery, reach } = this.context.template;
    const { primaryColumns, tableType } = this.site.metadata;
    return (
      this.protection.dialect.nullUnlessChangesType?.(column) === true &&
      (this.visibility(column)?.kind ?? 'const') !== 'const' &&
      isQuery &&
      primaryColumns.length > 0 &&
      tableType !== 'view' &&
      TYPE_SENSITIVE_WORDS.some((word) => reach.names.has(word))
    );
  }

  /** As `concealed`, but a real column: that of an outer join to the same row, where it is visible. */
  private joinColumn(column: ColumnMetadata, visible: Node): string {
    const { alias, columns } = getOrCreate(this.joins, visible, () => ({
      alias: `${this.context.template.prefix}_visible_${this.joins.size}`,
      columns: new Set(this.site.metadata.primaryColumns),
    }));
    columns.add(column);
    return `${alias}.${alias}_${[...columns].indexOf(column)}`;
  }

  /** The joined columns are renamed, so that no unqualified name in a rule becomes ambiguous. */
  private renderJoins(name: string, lock: string): string {
    const { protection, context, inner, site } = this;
    const joins = [...this.joins].map(([visible, { alias, columns }]) => {
      const values = [...columns].map((column) => protection.columnSql(column, inner));
      const list = values.map((sql, index) => `${sql} AS ${alias}_${index}`);
      const keys = site.metadata.primaryColumns.map(
        (_key, index) => `${alias}.${alias}_${index} = ${values[index]}`,
      );
      const condition = context.compiler.condition(visible, inner);
      return ` LEFT JOIN (SELECT ${list.join(', ')} FROM ${name} ${inner} WHERE ${condition}${this.inside(lock)}) ${alias} ON ${keys.join(' AND ')}`;
    });
    return joins.join('');
  }

  private get isWhole(): boolean {
    return this.context.template.reach.whole.has(this.site);
  }

  /** The extras that the derived table holds. A row that the app takes whole can hold none. */
  private get helpers(): readonly Extra[] {
    return this.isWhole ? [] : this.extras;
  }

  /** On MySQL, a lock does not reach into a subquery. */
  private inside(lock: string): string {
    return this.protection.dialect.name === 'mysql' ? lock : '';
  }

  /** An expression on `ownAlias`, read from the table by the row's key. */
  private lookUp(expression: string): string {
    const { protection, ownAlias, alias } = this;
    const { primaryColumns, name: entity } = this.site.metadata;
    if (primaryColumns.length === 0) throw missingKeyError(entity);
    const { name, lock } = this.reference!;
    const keys = primaryColumns.map(
      (key) => `${protection.columnSql(key, ownAlias)} = ${protection.columnSql(key, alias)}`,
    );
    return `(SELECT ${expression} FROM ${name} ${ownAlias} WHERE ${keys.join(' AND ')}${this.inside(lock)})`;
  }

  private columnList(): string[] {
    const { protection, context, inner } = this;
    const items = new Map<string, string>();
    for (const metadata of this.hidesColumns || this.grouped ? this.reachedColumns() : []) {
      const visible = this.visibility(metadata);
      const sql = !visible
        ? this.storedSql(metadata, inner)
        : this.needsJoin(metadata)
          ? this.joinColumn(metadata, visible)
          : this.concealed(metadata, visible, inner);
      items.set(metadata.databaseName, sql);
    }
    for (const name of this.undeclaredColumns())
      items.set(name, `CASE WHEN 1=0 THEN ${inner}.${protection.escape(name)} END`);
    const order = context.stored?.get(this.site)?.filter((name) => items.has(name)) ?? [];
    return [
      ...(this.hidesColumns || this.grouped ? [] : [`${inner}.*`]),
      ...[...new Set([...order, ...items.keys()])].map(
        (name) => `${items.get(name)} AS ${protection.escape(name)}`,
      ),
      ...[...this.systemColumns].map((name) => `${this.systemColumnSql(name, inner)} AS ${name}`),
    ];
  }

  private systemColumnSql(name: string, alias: string): string {
    const { primaryColumns } = this.site.metadata;
    // In a table without a primary key, MySQL's `_rowid` is a unique column, which may be hidden.
    if (name === '_rowid')
      return primaryColumns.length === 1 ? this.storedSql(primaryColumns[0], alias) : 'NULL';
    return `${alias}.${name}`;
  }

  /** PostgreSQL can group by `jsonb`, but not by `json`. */
  private storedSql(column: ColumnMetadata, alias: string): string {
    const sql = this.protection.columnSql(column, alias);
    const isGroupedJson = this.grouped && this.derived && typeName(column) === 'json';
    return isGroupedJson ? cast(sql, column.isArray ? 'jsonb[]' : 'jsonb') : sql;
  }

  /** The columns that the statement can reach. Another may not be in the table yet. */
  private reachedColumns(): ColumnMetadata[] {
    const { names } = this.context.template.reach;
    const stored = this.context.stored?.get(this.site)?.map((name) => name.toLowerCase());
    const byName = new Map<string, ColumnMetadata>();
    for (const column of this.site.metadata.columns) {
      const name = column.databaseName.toLowerCase();
      const isReached =
        column.isPrimary || names.has(name) || (this.isWhole && (stored?.includes(name) ?? true));
      // Where two properties share a column, it is hidden if either is.
      const earlier = byName.get(column.databaseName);
      if (isReached && !column.isVirtualProperty && (!earlier || !this.visibility(earlier)))
        byName.set(column.databaseName, column);
    }
    return [...byName.values()];
  }

  /** No rule opens a column that the entity lacks, so `*` gives NULL for it. Naming it is an error. */
  private undeclaredColumns(): string[] {
    const { names } = this.context.template.reach;
    const isDeclared = (name: string): boolean =>
      this.site.metadata.columns.some(({ databaseName }) => databaseName.toLowerCase() === name);
    return (this.context.stored?.get(this.site) ?? []).filter(
      (name) => !isDeclared(name.toLowerCase()) && !names.has(name.toLowerCase()),
    );
  }

  private extraSql({ what }: Extra, alias: string): string {
    return 'kind' in what ? this.context.compiler.flag(what, alias) : this.storedSql(what, alias);
  }
}
