import type { EntityMetadata } from 'typeorm';
import { virtualQueries } from '../catalog.js';
import type { Alias, ColumnMetadata, Join, Patch, SelectBuilder } from '../internals.js';
import { endsOf, Protection } from '../protection.js';
import { executionOf } from '../statement/execution.js';
import { marker, siteId, stripMarkers, Trait, trueColumn } from '../statement/markers.js';

/** Whether the chain of relations that leads to `join` passes through the joined entity itself. */
function isNested({ expressionMap }: SelectBuilder, join: Join): boolean {
  const { metadata } = join.alias;
  const isSubclass = (child: EntityMetadata, base: EntityMetadata): boolean =>
    base.childEntityMetadatas.includes(child);
  let current: Join | undefined = join;
  while (current?.relation) {
    const source = current.relation.entityMetadata;
    if (source === metadata || isSubclass(source, metadata) || isSubclass(metadata, source))
      return true;
    const name: string | undefined = current.parentAlias;
    current = expressionMap.joinAttributes.find(({ alias }) => alias.name === name);
  }
  return false;
}

/** The site of an alias in this builder's statement; `undefined` if it has no rules. */
export function siteOf(
  protection: Protection,
  builder: SelectBuilder,
  alias: Alias,
  join?: Join,
): string | undefined {
  if (!protection.guardsAlias(alias)) return undefined;
  const { mainAlias, subQuery } = builder.expressionMap;
  const loading = executionOf(builder)?.loading;
  const { metadata, name } = alias;
  const isMain = name === mainAlias?.name;
  // Only in these joins does a condition drop the joined table's rows.
  let traits =
    !join || join.direction === 'LEFT' || join.direction === 'INNER' ? '' : Trait.derived;
  if (!subQuery && (join ? join.isSelected : isMain)) traits += Trait.hydrated;
  if (join && isNested(builder, join)) traits += Trait.nested;
  const tablePath = (join ?? alias).tablePath ?? metadata.tablePath;
  if (!protection.names.isPathOf(tablePath, metadata)) traits += Trait.relocated;
  if (loading && isMain) return siteId(protection, metadata, name, loading, traits + Trait.keyed);
  // A loader joins the parents, which are checked beforehand, or the junction, to find their rows.
  const isScaffolding =
    loading &&
    join &&
    !join.relation &&
    !join.isSelected &&
    (endsOf(metadata).length > 0 ||
      (loading.isWithJoinColumn && metadata.tablePath === loading.entityMetadata.tablePath));
  return siteId(
    protection,
    metadata,
    name,
    join?.relation,
    isScaffolding ? traits + Trait.trusted : traits,
  );
}

function fromAliases(protection: Protection, { expressionMap }: SelectBuilder): Alias[] {
  return expressionMap.aliases.filter(
    (alias) => alias.type === 'from' && protection.guardsAlias(alias),
  );
}

function markedTable(
  protection: Protection,
  builder: SelectBuilder,
  site: string,
  tablePath: string,
): string {
  return marker(protection, 'table', site) + builder.getTableName(tablePath);
}

function replaceLast(text: string, search: string, replacement: string): string {
  const position = text.lastIndexOf(search);
  return position < 0
    ? text
    : text.slice(0, position) + replacement + text.slice(position + search.length);
}

function markSelect(protection: Protection, builder: SelectBuilder, render: () => string): string {
  const aliases = fromAliases(protection, builder);
  // TypeORM writes a subquery as it is, which is the one way to put text before a table's name.
  const tables = aliases.map((alias) =>
    markedTable(
      protection,
      builder,
      siteOf(protection, builder, alias)!,
      alias.tablePath ?? alias.metadata.tablePath,
    ),
  );
  aliases.forEach((alias, index) => (alias.subQuery = tables[index]));
  let sql: string;
  try {
    sql = render();
  } finally {
    for (const alias of aliases) alias.subQuery = undefined;
  }
  if (executionOf(builder)?.purpose !== 'entities') return sql;
  const first = builder.expressionMap.aliases.find((alias) => alias.type === 'from')!;
  const table =
    tables[aliases.indexOf(first)] ?? first.subQuery ?? builder.getTableName(first.tablePath!);
  const from = ` FROM ${table} ${builder.escape(first.name)}`;
  const isMarked =
    aliases.length > 0 ||
    builder.expressionMap.joinAttributes.some((join) => protection.guardsAlias(join.alias));
  return isMarked ? replaceLast(sql, from, ` ${marker(protection, 'extras')}${from}`) : sql;
}

function markWhere(protection: Protection, builder: SelectBuilder, render: () => string): string {
  const rendered = render();
  const sites = fromAliases(protection, builder).map((alias) =>
    siteOf(protection, builder, alias)!,
  );
  if (sites.length === 0) return rendered;
  if (rendered === '') return ` ${marker(protection, 'where', ...sites)}`;
  let condition = rendered.slice(' WHERE '.length);
  const { mainAlias, withDeleted } = builder.expressionMap;
  const main = siteOf(protection, builder, mainAlias!);
  const { deleteDateColumn } = main ? mainAlias!.metadata : { deleteDateColumn: undefined };
  if (main && deleteDateColumn && !withDeleted) {
    const column = trueColumn(
      protection,
      main,
      mainAlias!.metadata,
      mainAlias!.name,
      deleteDateColumn,
    );
    condition = replaceLast(
      condition,
      `${mainAlias!.name}.${deleteDateColumn.propertyName} IS NULL`,
      `${column} IS NULL`,
    );
  }
  return ` WHERE ${marker(protection, 'open')} ${condition} ${marker(protection, 'close', ...sites)}`;
}

/** A stand-in for a join, with all that TypeORM reads while it writes one. */
function markJoin(protection: Protection, builder: SelectBuilder, join: Join): Join {
  const site = siteOf(protection, builder, join.alias, join);
  if (!site) return join;
  const { relation, alias, parentAlias, direction } = join;
  const { deleteDateColumn } = alias.metadata;
  let condition = join.condition ?? '';
  const softDelete = `${alias.name}.${deleteDateColumn?.propertyName} IS NULL`;
  if (deleteDateColumn && condition.endsWith(softDelete)) {
    condition = replaceLast(
      condition,
      softDelete,
      `${trueColumn(protection, site, alias.metadata, alias.name, deleteDateColumn)} IS NULL`,
    );
  }
  return {
    relation,
    alias,
    parentAlias,
    direction,
    junctionAlias: relation?.isManyToMany ? join.junctionAlias : '',
    tablePath: markedTable(protection, builder, site, join.tablePath),
    condition:
      condition === '' && relation
        ? marker(protection, 'and', site)
        : `${marker(protection, 'open')} ${condition || '1=1'} ${marker(protection, 'close', site)}`,
  } as Join;
}

/** Lets TypeORM's own condition for a relation read true keys, and covers its junction table. */
function markRelation(
  protection: Protection,
  builder: SelectBuilder,
  join: Join,
  joins: readonly Join[],
  rendered: string,
): string {
  const { relation, parentAlias } = join;
  if (!relation || !parentAlias) return rendered;
  const parentJoin = joins.find(({ alias }) => alias.name === parentAlias);
  const parent = parentJoin?.alias ?? builder.expressionMap.findAliasByName(parentAlias);
  const side = (
    alias: Alias,
    holder: Join | undefined,
    column: ColumnMetadata,
    text: string,
  ): string => {
    const site = column.isPrimary ? undefined : siteOf(protection, builder, alias, holder);
    return site ? trueColumn(protection, site, alias.metadata, alias.name, column) : text;
  };
  let sql = rendered;
  const junction = relation.junctionEntityMetadata;
  if (junction) {
    if (!protection.guards(junction) || protection.names.speakerFor(junction) !== junction)
      return sql;
    // An inner join drops the links to hidden rows by itself; an outer one would leave a row for each.
    const traits =
      Trait.derived +
      (join.direction === 'INNER' ? Trait.trusted : '') +
      (isNested(builder, join) ? Trait.nested : '');
    const table = `${builder.getTableName(junction.tablePath)} ${builder.escape(join.junctionAlias)} ON `;
    return sql.replace(
      ` JOIN ${table}`,
      () =>
        ` JOIN ${marker(protection, 'table', siteId(protection, junction, join.junctionAlias, relation, traits))}${table}`,
    );
  }
  const owner = relation.isWithJoinColumn ? relation : relation.inverseRelation!;
  for (const column of owner.joinColumns) {
    const referenced = column.referencedColumn!;
    const [key, target] = [
      `${owner.propertyPath}.${referenced.propertyPath}`,
      referenced.propertyPath,
    ];
    const [near, far] = relation.isWithJoinColumn ? [column, referenced] : [referenced, column];
    const left = `${join.alias.name}.${relation.isWithJoinColumn ? target : key}`;
    const right = `${parentAlias}.${relation.isWithJoinColumn ? key : target}`;
    sql = sql.replace(
      ` ${left}=${right}`,
      () => ` ${side(join.alias, join, far, left)}=${side(parent, parentJoin, near, right)}`,
    );
  }
  return sql;
}

function markJoins(protection: Protection, builder: SelectBuilder, render: () => string): string {
  const { expressionMap } = builder;
  const joins = expressionMap.joinAttributes;
  if (joins.length === 0) return render();
  const marked = joins.map((join) => markJoin(protection, builder, join));
  let sql: string;
  expressionMap.joinAttributes = marked;
  try {
    sql = render();
  } finally {
    expressionMap.joinAttributes = joins;
  }
  joins.forEach((join, index) => {
    const { condition } = marked[index];
    if (marked[index] !== join && !join.condition && join.relation)
      sql = sql.replace(` AND (${condition})`, () => ` ${condition}`);
    sql = markRelation(protection, builder, join, joins, sql);
  });
  return sql;
}

/** TypeORM copies a virtual column's SQL into select lists and conditions, so that is what is marked. */
export function markVirtualColumns(protection: Protection): void {
  for (const metadata of protection.entities.filter((entity) => protection.guards(entity))) {
    metadata.columns.forEach((column, position) => {
      const { query } = column;
      if (!query || virtualQueries.has(column)) return;
      virtualQueries.set(column, query);
      column.query = (alias) => {
        const current = Protection.ofDataSource(protection.dataSource)!;
        const site = siteId(current, metadata, alias);
        return `${marker(current, 'virtual', site, position)} ${query(alias)} ${marker(current, 'end', site, position)}`;
      };
    });
  }
}

const plainViews = new WeakSet<EntityMetadata>();

/** A view's definition is stored and compared as text, so it must hold no markers. */
export function unmarkViews({ entities, dataSource }: Protection): void {
  for (const view of entities) {
    const { expression } = view;
    if (typeof expression !== 'function' || plainViews.has(view)) continue;
    plainViews.add(view);
    view.expression = (given) => {
      const builder = expression(given);
      const sql = stripMarkers(Protection.ofDataSource(dataSource)!, builder.getQuery());
      return Object.assign(builder.clone(), { getQuery: () => sql });
    };
  }
}

function marking(mark: typeof markSelect): Patch<SelectBuilder, 'createSelectExpression'> {
  return function (original) {
    const protection = executionOf(this)?.isUnmarked ? undefined : Protection.of(this);
    const isMarked = this.expressionMap.aliases.some((alias) => protection?.guardsAlias(alias));
    return protection && isMarked
      ? mark(protection, this, () => original.call(this))
      : original.call(this);
  };
}

export const getTableName: Patch<SelectBuilder, 'getTableName'> = function (original, path) {
  return path.startsWith('/*') ? path : original.call(this, path);
};

export const createSelectExpression = marking(markSelect);
export const createJoinExpression = marking(markJoins);
export const createWhereExpression = marking(markWhere);
