import type { EntityMetadata, QueryResult } from 'typeorm';
import type { Default } from '../../access/decision/defaults.js';
import type { Key } from '../../access/decision/row-store.js';
import type { Table } from '../../condition/schema.js';
import { type Bag } from '../../support/objects.js';
import type { ColumnMetadata, InsertBuilder } from '../internals.js';
import { sendInternalQuery } from '../connection/internal-query.js';
import { keyAlias, keyReader, selectKeySql } from '../sql-store.js';
import { during } from '../statement/execution.js';
import type { Fragment } from '../statement/expansion.js';
import { checkedExecution, fragment, send } from './checked-execution.js';
import { defaultAt, type NewRow } from './create-plans.js';
import { byLiteralKey } from './lock-rows.js';
import { sentBy } from './sent-values.js';
import type { Writer } from './writer.js';

/** A row of the VALUES list: the SQL that TypeORM writes for each inserted column. */
export interface ProposedRow extends NewRow {
  readonly cells: readonly string[];
  /** Once MySQL has stored the row: the SQL for the value of its auto-increment column. */
  readonly incrementSql?: string;
}

interface Sending {
  /** Changes the statement, as far as its conflict clause. */
  readonly amend?: (sql: string) => string;
  /** Asks for the keys of the written rows, which takes `returnsKeys`. */
  readonly keyed?: boolean;
}

/** The parts of TypeORM's builder that write the statement. */
interface Rendering {
  createInsertExpression(): string;
  createValuesExpression(): string;
  createReturningExpression(type: string): string;
  createColumnValueExpression(rows: object[], index: number, column: ColumnMetadata): string;
}

const PLAIN_CELL = /^(:[\w.]+|DEFAULT|NULL|\d+)$/;

/** The app's INSERT. Its values are rendered once, however often and in whatever parts it is sent. */
export class InsertStatement {
  readonly metadata: EntityMetadata;
  readonly table: Table;
  columns: readonly ColumnMetadata[];
  readonly fragments: Fragment[] = [];
  /** Set to learn the key of each row that the database returns, even where no check needs it. */
  notesKeys = false;
  /** Those keys, by the rows of the result. */
  readonly keys = new Map<unknown, Key>();
  private readonly rendering: Rendering;

  /** `builder` is a copy, which this takes over. */
  constructor(
    readonly writer: Writer,
    readonly builder: InsertBuilder,
    private readonly sent = sentBy(writer),
  ) {
    this.metadata = builder.expressionMap.mainAlias!.metadata;
    this.table = writer.protection.tableOf(this.metadata, writer.acting);
    this.columns = builder.getInsertedColumns();
    this.rendering = builder as unknown as Rendering;
  }

  /** Whether it can tell the keys that it wrote. On MariaDB, a RETURNING of ours would change the result. */
  get returnsKeys(): boolean {
    const { dialect, dataSource } = this.writer.protection;
    const { returning = '', extraReturningColumns } = this.builder.expressionMap;
    return (
      dialect.name !== 'mysql' ||
      (dataSource.driver.isReturningSqlSupported('insert') &&
        returning.length + extraReturningColumns.length > 0)
    );
  }

  /** The defaults whose columns the statement's own list leaves out. */
  unlisted(defaults: readonly Default[]): Default[] {
    return defaults.filter(
      ({ column }) => !this.columns.some(({ propertyPath }) => propertyPath === column.path),
    );
  }

  addColumns(paths: readonly string[]): void {
    const listed = this.columns.map(({ propertyPath }) => propertyPath);
    this.builder.expressionMap.insertColumns = [...listed, ...paths];
    this.columns = this.builder.getInsertedColumns();
  }

  /** Adds the columns of these defaults to the list. `rows` were proposed before, and get them too. */
  widen(defaults: readonly Default[], rows: readonly ProposedRow[] = []): readonly ProposedRow[] {
    if (defaults.length === 0) return rows;
    const listed = this.columns;
    this.addColumns(defaults.map(({ column }) => column.path));
    if (rows.length === 0) return rows;
    const [{ cells: added }] = this.propose([{ values: {}, defaults }]);
    return rows.map((row) => ({
      ...row,
      defaults,
      cells: this.columns.map((column, index) => row.cells[listed.indexOf(column)] ?? added[index]),
    }));
  }

  propose(rows: readonly NewRow[]): ProposedRow[] {
    const { builder, table, rendering } = this;
    const valueSets = rows.map(({ values }) => values);
    const blanks = rows.map(() => ({}));
    const cellsOf = (row: NewRow, index: number): string[] =>
      this.columns.map((metadata) => {
        if (!row.masks && !row.defaults)
          return rendering.createColumnValueExpression(valueSets, index, metadata);
        const column = table.columns.get(metadata.propertyPath)!;
        const filled = defaultAt(row, column);
        if (filled) metadata.setEntityValue(blanks[index], filled.value);
        const source = filled || row.masks?.has(column) ? blanks : valueSets;
        return rendering.createColumnValueExpression(source, index, metadata);
      });
    return this.sent.render(builder, () =>
      rows.map((row, index) => ({ ...row, cells: cellsOf(row, index) })),
    );
  }

  cellOf({ cells }: ProposedRow, column: ColumnMetadata): string {
    return cells[this.columns.indexOf(column)] ?? 'DEFAULT';
  }

  /** Without `rows`, it takes them from its own SELECT. */
  async send(
    rows: readonly ProposedRow[] | undefined,
    { amend, keyed = this.notesKeys && this.returnsKeys }: Sending = {},
  ): Promise<{ result: QueryResult; keys: Key[] }> {
    const { writer, builder, table, fragments, rendering } = this;
    const { protection } = writer;
    const { returning, commonTableExpressions } = builder.expressionMap;
    const execution = checkedExecution(writer, builder, undefined, fragments);
    const naming = byLiteralKey(table);
    const own = Object.getPrototypeOf(rendering) as Rendering;
    let list = '';
    // The parts are put together here, so that the conflict clause and the list can be added to.
    rendering.createReturningExpression = (type) => {
      list = own.createReturningExpression.call(rendering, type);
      return '';
    };
    rendering.createValuesExpression = () =>
      rows && this.columns.length > 0
        ? rows.map(({ cells }) => `(${cells.join(', ')})`).join(', ')
        : '';
    rendering.createInsertExpression = () => {
      const sql = own.createInsertExpression.call(rendering);
      const keys = keyed && fragment(protection, fragments, () => selectKeySql(protection, naming));
      const items = [list, keys].filter(Boolean).join('\n, ');
      return (amend?.(sql) ?? sql) + (items && ` RETURNING ${items}`);
    };
    // A statement of bound values alone names no other table, so it need not be read.
    const isPlain =
      [amend, keyed, returning].every((option) => !option) &&
      commonTableExpressions.length === 0 &&
      rows?.every(({ cells }) => cells.every((cell) => PLAIN_CELL.test(cell)));
    const used = isPlain ? { frame: { system: true } } : execution;
    const sql = during(builder, used, () => builder.getQuery());
    if (!keyed) return { result: await send(writer, builder, sql, used), keys: [] };

    const result = await send(writer, builder, sql, used);
    const records = result.records as Bag[];
    const keys = records.map(keyReader(protection, naming));
    records.forEach((record, position) => {
      this.keys.set(record, keys[position]);
      table.primary.forEach((_key, index) => delete record[keyAlias(index)]);
    });
    return { result: list === '' ? await this.withoutRows(result) : result, keys };
  }

  /** What the driver answers to an INSERT that returns nothing. */
  private async withoutRows(result: QueryResult): Promise<QueryResult> {
    const { protection, runner } = this.writer;
    if (['postgres', 'sqljs'].includes(protection.dataSource.options.type))
      return { ...result, raw: [], records: [] };
    const [{ id }] = await sendInternalQuery(runner, ['SELECT last_insert_rowid() AS id', []]);
    return { ...result, raw: id, records: [] };
  }
}
