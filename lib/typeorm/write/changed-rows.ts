import { keysCondition, type RowSet } from '../../access/decision/row-store.js';
import type { Assignment } from '../../access/write/change.js';
import type { Requirement } from '../../access/write/plan-write.js';
import type { Column } from '../../condition/schema.js';
import type { Node } from '../../condition/tree.js';
import type { Builder } from '../internals.js';
import { selectLiteral } from '../sql/literals.js';
import { keyAlias, keyReader } from '../sql-store.js';
import type { Fragment } from '../statement/expansion.js';
import { marker } from '../statement/markers.js';
import { fragment, select } from './checked-execution.js';
import { checkUnstored, rounded } from './check-unstored.js';
import { byLiteralKey } from './lock-rows.js';
import { aliasOfWrite } from './own-references.js';
import { sentBy } from './sent-values.js';
import type { Writer } from './writer.js';

/** Stored rows as a write would leave them: a SELECT, with the SET expressions in the columns' places. */
export class ChangedRows {
  private readonly fragments: Fragment[] = [];

  /** `builder` holds the parameters of the expressions. */
  constructor(
    private readonly writer: Writer,
    private readonly builder: Builder,
    private readonly rows: RowSet,
    private readonly assignments: readonly Assignment[],
  ) {}

  /** For rows that are given new keys: the condition that will find them. */
  async whereAfter(): Promise<Node> {
    const { writer, builder } = this;
    const { protection } = writer;
    const naming = byLiteralKey(this.rows.table);
    const list = naming.columns.map((column, index) => {
      const metadata = protection.columnMetadata(column);
      return `${selectLiteral(protection.dialect, this.valueOf(column), metadata)} AS ${keyAlias(index)}`;
    });
    const sql = builder.createCteExpression() + this.selecting(list);
    const found = await select(writer, builder, sql, this.fragments);
    return keysCondition({ ...naming, keys: found.map(keyReader(protection, naming)) });
  }

  /** The requirements that one of the rows would fail. */
  failing(after: readonly Requirement[]): Promise<Requirement[]> {
    const { writer, builder } = this;
    const { protection } = writer;
    const columns = [...this.rows.table.columns.values()];
    const list = new Map<string, string>();
    for (const column of columns) {
      const metadata = protection.columnMetadata(column);
      const name = protection.escape(metadata.databaseName);
      if (!metadata.isVirtualProperty)
        list.set(name, `${rounded(this.valueOf(column), column, metadata)} AS ${name}`);
    }
    const unknown = columns.filter(({ managed }) => managed === 'updated' || managed === 'derived');
    return checkUnstored(
      writer,
      builder,
      this.selecting([...list.values()]),
      this.fragments,
      after,
      unknown,
    );
  }

  private valueOf(column: Column): string {
    const { writer, builder } = this;
    const { protection } = writer;
    const metadata = protection.columnMetadata(column);
    const stored = protection.escape(metadata.databaseName);
    const assignment = this.assignments.find((each) => each.column.path === column.path);
    if (!assignment || assignment.differs === false) return stored;
    const { value } = assignment;
    if (typeof value === 'function') {
      const sql = builder.replacePropertyNamesForTheWholeQuery(String((value as () => unknown)()));
      return /^\s*DEFAULT\s*$/i.test(sql) ? `DEFAULT(${stored})` : `(${sql})`;
    }
    const name = `grant_new_${metadata.entityMetadata.columns.indexOf(metadata)}`;
    builder.setParameters({ [name]: sentBy(writer).of(metadata, value)?.sent ?? null });
    // PostgreSQL takes the type of a parameter from what stands beside it.
    const isUntyped = protection.dialect.name === 'postgres';
    return isUntyped ? `CASE WHEN true THEN :${name} ELSE ${stored} END` : `:${name}`;
  }

  private selecting(list: readonly string[]): string {
    const { protection } = this.writer;
    const metadata = protection.entityMetadata(this.rows.table);
    const where = fragment(protection, this.fragments, (compiler) =>
      compiler.condition(keysCondition(this.rows), aliasOfWrite(protection, metadata)),
    );
    return `SELECT ${list.join(', ')} FROM ${marker(protection, 'target')}${protection.tableSql(metadata)} WHERE ${where}`;
  }
}
