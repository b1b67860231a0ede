import { types } from 'node:util';
import { casterFor } from '../../condition/cast.js';
import { commonType, isTextSearch, order, type Comparison } from '../../condition/compare.js';
import { bodyOf } from '../../condition/expressions.js';
import type { Column, Relation, Table, Value } from '../../condition/schema.js';
import {
  among,
  type Argument,
  type ColumnPath,
  type Node,
  type NodeOf,
  SqlOperand,
} from '../../condition/tree.js';
import { configError } from '../../support/errors.js';
import { markHandled, type Bag } from '../../support/objects.js';
import type { Catalog } from '../catalog.js';
import { itemMetadataOf, listFormatOf } from '../list-columns.js';
import { OPERATORS, searchText, type Bind, type Dialect, type SqlColumn } from './dialect.js';
import { placeLists, withoutComments } from './list-placement.js';
import { cast } from './postgres.js';
import { matching, relatedRows } from './related-rows.js';
import { normalizeTemporal } from '../../support/temporal.js';

const MAX_UNHINTED_TABLES = 6;

// SQLite refuses an expression over 1,000 deep, and counts each AND or OR in a row as a level.
const MAX_CHAIN = 50;
// What TypeORM's drivers take for a parameter.
const PARAMETER = /:(?:\.\.\.)?([\w.]+)/g;

/** The quoted alias of the current row, then those of the enclosing relation filters. */
export type Rows = readonly string[];

export function chain(parts: readonly string[], operator: string): string {
  if (parts.length <= MAX_CHAIN) return `(${parts.join(operator)})`;
  const groups: string[] = [];
  for (let start = 0; start < parts.length; start += MAX_CHAIN)
    groups.push(chain(parts.slice(start, start + MAX_CHAIN), operator));
  return chain(groups, operator);
}

/**
 * Turns bound conditions into SQL for one statement. The result may be NULL where the condition is
 * false, so it belongs in WHERE, ON or CASE WHEN. Every value is bound, and every name quoted.
 */
export class SqlCompiler {
  readonly parameters: Bag = {};
  private readonly dialect: Dialect;
  private count = 0;

  /** `locking` gives the clause that locks related rows, so that a revocation has to wait for a write. */
  constructor(
    private readonly catalog: Catalog,
    private readonly locking: false | ((relation: Relation, where?: Node) => string) = false,
    /** What the names of its parameters and aliases start with. */
    private readonly prefix = 'grant',
    /** The table references of the statement so far. Each subquery adds one. */
    private tableCount = 1,
  ) {
    this.dialect = catalog.dialect;
  }

  readonly bind: Bind = (value) => {
    const name = `${this.prefix}_value_${this.count++}`;
    this.parameters[name] = value;
    return `:${name}`;
  };

  newAlias(kind: string): string {
    return this.catalog.escape(`${this.prefix}_${kind}_${this.count++}`);
  }

  /** The SELECT keyword of a subquery that follows a relation. */
  startSubquery(): string {
    const { joinOrderHint = '' } = this.dialect;
    return ++this.tableCount > MAX_UNHINTED_TABLES ? `SELECT${joinOrderHint}` : 'SELECT';
  }

  condition(node: Node, alias: string): string {
    return this.compile(node, [alias]);
  }

  flag(node: Node, alias: string): string {
    return `CASE WHEN ${this.condition(node, alias)} THEN 1 ELSE 0 END`;
  }

  column(column: Column, alias: string, isCorrelated = false): SqlColumn {
    const metadata = this.catalog.columnMetadata(column);
    const sql = this.catalog.columnSql(metadata, alias);
    return { sql, type: column.type, metadata, isCorrelated };
  }

  compile(node: Node, rows: Rows): string {
    switch (node.kind) {
      case 'const':
        return node.value ? '1=1' : '1=0';
      case 'and':
      case 'or':
        return chain(
          node.items.map((item) => this.compile(item, rows)),
          node.kind === 'and' ? ' AND ' : ' OR ',
        );
      case 'not':
        if (node.item.kind === 'null')
          return `${this.column(node.item.column, rows[0]).sql} IS NOT NULL`;
        // NOT of NULL is NULL, but a negation must be true where its comparison is not.
        return node.item.kind === 'exists'
          ? `NOT ${this.compile(node.item, rows)}`
          : `(${this.compile(node.item, rows)}) IS NOT TRUE`;
      case 'null':
        return `${this.column(node.column, rows[0]).sql} IS NULL`;
      case 'compare':
        return this.indexedComparison(this.compared(node.column, rows), node.op, node.value);
      case 'in':
        return this.among(this.compared(node.column, rows), [...node.values]);
      case 'has':
        return this.has(node, rows[0]);
      case 'columns':
        return this.compareColumns(node, rows);
      case 'exists':
        return `EXISTS ${this.related(node.relation, rows, () => '1', node.where)}`;
      case 'sql':
        return this.handWritten(
          interleave(
            node.text,
            node.args.map((argument) => this.argument(argument, rows)),
          ),
        );
      case 'predicate':
        return this.predicate(node, rows);
      default:
        throw new Error(`A condition of kind "${node.kind}" reached SQL without being decided.`);
    }
  }

  private compared(column: Column, rows: Rows): SqlColumn {
    const own = this.column(column, rows[0], rows.length > 1);
    const { spelledBy: relation } = column;
    if (!relation) return own;
    const { referenced } = relation.keys.find((key) => key.own.path === column.path)!;
    const anyRow = { ...relation, withDeleted: true };
    const key = this.related(anyRow, rows, ([alias]) => this.column(referenced, alias).sql);
    return { ...own, exact: `COALESCE(${key}, ${own.sql})` };
  }

  private among(column: SqlColumn, values: readonly Value[]): string {
    const { catalog, dialect, bind } = this;
    if (values.length === 1) return this.indexedComparison(column, 'eq', values[0]);
    const exact = dialect.among(column, values, bind);
    if (exact === undefined)
      return chain(
        values.map((value) => this.indexedComparison(column, 'eq', value)),
        ' OR ',
      );
    const { entityMetadata: entity, databaseName } = column.metadata;
    const wider =
      entity.primaryColumns[0] === column.metadata &&
      dialect.indexedKeys?.(column, values, bind, {
        table: catalog.tableSql(entity),
        name: catalog.escape(databaseName),
      });
    return wider ? `(${wider} AND ${exact})` : exact;
  }

  private has({ column, values }: NodeOf<'has'>, alias: string): string {
    const { dialect, bind } = this;
    const list = this.column(column, alias);
    const format = listFormatOf(list.metadata);
    if (format === 'array') {
      const item = {
        ...list,
        type: column.list!.item.type,
        metadata: itemMetadataOf(list.metadata),
      };
      const name = this.newAlias('item');
      return (
        dialect.overlaps?.(item, [...values], bind) ??
        `EXISTS (SELECT 1 FROM unnest(${list.sql}) ${name} WHERE ${this.among({ ...item, sql: name }, [...values])})`
      );
    }
    const texts = [...values] as string[];
    if (format === 'json') {
      const numbers = texts.map(Number).filter((number) => values.has(casterFor('text')(number)!));
      return dialect.jsonHas(list, [...texts, ...new Set(numbers)], bind);
    }
    const sql =
      dialect.name === 'mysql' ? `CONCAT(',', ${list.sql}, ',')` : `(',' || ${list.sql} || ',')`;
    const searches = texts
      .filter((text) => text !== '' && !text.includes(','))
      .map((text) => dialect.compareText({ ...list, sql }, 'contains', `,${text},`, bind));
    return searches.length > 0 ? chain(searches, ' OR ') : '1=0';
  }

  private indexedComparison(column: SqlColumn, op: Comparison, value: Value): string {
    if (column.type === 'boolean' && op === 'eq' && this.dialect.flag)
      return this.dialect.flag(column, Boolean(value));
    const wider = this.dialect.indexed?.(column, op, value, this.bind);
    const exact = this.compare(column, op, value);
    // SQLite takes the branches of an OR to their indexes only if no AND stands around them.
    return wider ? `(${wider.map((test) => `${test} AND ${exact}`).join(' OR ')})` : exact;
  }

  private compare(column: SqlColumn, op: Comparison, value: Value): string {
    const { dialect, bind } = this;
    if (column.type === 'text' || column.type === 'enum' || isTextSearch(op))
      return dialect.compareText(column, op, value as string, bind);
    const test = (operator: string, operand: Value): string =>
      `${dialect.comparable(column)} ${operator} ${dialect.literal(column, operand, bind)}`;
    const nearest = dialect.nearest?.(column, value) ?? value;
    if (nearest !== value) {
      // No stored value equals this one, and none lies between it and the nearest.
      if (op === 'eq') return '1=0';
      const isBelow = order(column.type, nearest, value) < 0;
      return test(op.startsWith('lt') ? (isBelow ? '<=' : '<') : isBelow ? '>' : '>=', nearest);
    }
    if (column.type !== 'timestamp' || op === 'lt' || op === 'gte')
      return test(OPERATORS[op], value);
    // The database may hold microseconds, which memory never sees: a value stands for its millisecond.
    const next = (value as number) + 1;
    return op === 'eq'
      ? `(${test('>=', value)} AND ${test('<', next)})`
      : test(op === 'gt' ? '>=' : '<', next);
  }

  private compareColumns({ left, op, right }: NodeOf<'columns'>, rows: Rows): string {
    const type = commonType(left.column.type, right.column.type);
    const side = (path: ColumnPath): string => {
      const column = { ...this.column(path.column, rows[0]), sql: this.path(path, rows) };
      if (type === 'timestamp')
        return this.dialect.milliseconds(
          column,
          this.column((path === left ? right : left).column, rows[0]),
          this.bind,
        );
      if (type !== 'text') return this.dialect.comparable(column);
      const text = this.dialect.name === 'postgres' ? cast(column.sql, 'text') : column.sql;
      return this.dialect.exactText(
        column.type === 'uuid' ? { ...column, sql: `lower(${text})` } : column,
      );
    };
    if (!isTextSearch(op)) return `${side(left)} ${OPERATORS[op]} ${side(right)}`;
    return searchText(
      this.dialect,
      () => side(left),
      op,
      () => side(right),
    );
  }

  private path({ up, hops, column }: ColumnPath, rows: Rows): string {
    if (hops.length === 0) {
      const { sql, exact = sql } = this.compared(column, rows.slice(up));
      return exact;
    }
    return this.related(hops[0], rows.slice(up), (inner) =>
      this.path({ up: 0, hops: hops.slice(1), column }, inner),
    );
  }

  /** A subquery over the rows of a relation. Their own rules do not apply, but soft deletion does. */
  private related(
    relation: Relation,
    rows: Rows,
    select: (rows: Rows) => string,
    where?: Node,
  ): string {
    const { catalog } = this;
    const alias = this.newAlias('row');
    const inner = [alias, ...rows];
    const { from, keys } = relatedRows(catalog, relation, alias, () => this.newAlias('link'));
    const conditions = matching(catalog, keys, rows[0]);
    for (const node of [...membership(relation.target, !('withDeleted' in relation)), where]) {
      if (node && node.kind !== 'const') conditions.push(this.compile(node, inner));
    }
    const lock = this.locking ? this.locking(relation, where) : '';
    return `(${this.startSubquery()} ${select(inner)} FROM ${from} WHERE ${conditions.join(' AND ')}${lock})`;
  }

  private value(value: unknown): string {
    // Where a list stands decides how it is written, which `handWritten` sees.
    if (Array.isArray(value) || types.isSet(value))
      return this.bind(Array.from(value as Iterable<unknown>, normalizeTemporal));
    const placeholder = this.bind(
      typeof value === 'bigint' && this.dialect.name === 'sqlite'
        ? String(value)
        : normalizeTemporal(value),
    );
    // Some drivers write a number into the text, where a minus before a minus would open a comment.
    return typeof value === 'number' || typeof value === 'bigint'
      ? `(${placeholder})`
      : placeholder;
  }

  private argument(argument: Argument, rows: Rows): string {
    if (argument.kind === 'reference')
      throw new Error('A reference reached SQL without being bound.');
    return argument.kind === 'column' ? this.path(argument.path, rows) : this.value(argument.value);
  }

  private predicate({ rule, args }: NodeOf<'predicate'>, rows: Rows): string {
    const operands = args.map((argument) => new SqlOperand(this.argument(argument, rows)));
    const result = markHandled(rule.toSql(...operands, { dialect: this.dialect.name }));
    const body = bodyOf(result);
    if (typeof result !== 'string' && body?.form !== 'sql') {
      throw configError(`toSql of the predicate "${rule.name}" must return sql\`…\` or a string.`);
    }
    const part = (value: unknown): string =>
      operands.includes(value as SqlOperand) ? String(value) : this.value(value);
    const text =
      body?.form === 'sql' ? interleave(body.text, body.values.map(part)) : (result as string);
    const present = operands
      .filter((_operand, index) => args[index].kind === 'column')
      .map((operand) => `${String(operand)} IS NOT NULL`);
    return chain([...present, this.handWritten(text)], ' AND ');
  }

  /** Finishes the SQL of an `sql` condition or a predicate, which holds our placeholders. */
  private handWritten(text: string): string {
    const { parameters, dialect } = this;
    // TypeORM would put the query's own parameter in place of `::text` or ':id'. It does not look
    // again at what a function gives.
    const sql = withoutComments(text, dialect).replace(PARAMETER, (found: string, name: string) =>
      Object.hasOwn(parameters, name) ? found : this.bind(() => found),
    );
    return `(${placeLists(sql, parameters, dialect, (item) => this.value(item))})`;
  }
}

function interleave(text: readonly string[], values: readonly string[]): string {
  return text.reduce((sql, part, index) => sql + values[index - 1] + part);
}

/** What makes a stored row one of this entity's: its class and, if asked, that it is not soft-deleted. */
export function membership({ inheritance, deleteDate }: Table, liveOnly: boolean): Node[] {
  const classes = inheritance?.parent && [
    inheritance.value,
    ...inheritance.descendants.map((child) => child.inheritance!.value),
  ];
  return [
    ...(classes ? [among(inheritance.column, new Set(classes))] : []),
    ...(liveOnly && deleteDate ? [{ kind: 'null', column: deleteDate } as const] : []),
  ];
}
