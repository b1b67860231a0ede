import type { QueryRunner } from 'typeorm';
import { runAsSystem } from '../access/decision/context.js';
import {
  keyOf,
  keysCondition,
  keyText,
  type Key,
  type RowSet,
  type RowStore,
} from '../access/decision/row-store.js';
import type { Column, Relation } from '../condition/schema.js';
import { all, TRUE, type Node } from '../condition/tree.js';
import { configError } from '../support/errors.js';
import { getOrCreate, type Bag } from '../support/objects.js';
import {
  bindParameters,
  broadcast,
  rawNameOf,
  setLockClause,
  type Statement,
} from './internals.js';
import type { Protection } from './protection.js';
import { runAsInternal, sendInternalQuery } from './connection/internal-query.js';
import {
  FIRST_MATCH,
  lockClause,
  lockToFollow,
  restsOnAbsence,
  type RowLock,
} from './connection/row-locks.js';
import { storedCaster } from './schema.js';
import { membership, SqlCompiler } from './sql/compiler.js';
import { readLiteral, selectLiteral } from './sql/literals.js';
import { setRawRow } from './stored-values.js';
import { withRunner } from './connection/transaction.js';

const KEYS_PER_STATEMENT = 500;
const LISTABLE = ['integer', 'text', 'enum', 'uuid', 'binary'];

type Naming = Pick<RowSet, 'columns' | 'literal'>;

/** Splits keys that need a parameter or a branch each; a list of simple ones is a single parameter. */
export function chunksOf({ columns, keys, literal }: Omit<RowSet, 'table'>): Key[][] {
  const isList = columns.length === 1 && LISTABLE.includes(columns[0].type);
  const size = literal || isList ? Infinity : KEYS_PER_STATEMENT;
  const chunks: Key[][] = [];
  for (let start = 0; start < keys.length; start += size)
    chunks.push(keys.slice(start, start + size));
  return chunks;
}

/** The names under which a key's columns are selected. */
export function keyAlias(index: number): string {
  return `grant_key_${index}`;
}

/** The SQL of each column of a key. Without `alias`, the columns are not qualified. */
export function keyParts(
  protection: Protection,
  { columns, literal }: Naming,
  alias?: string,
): string[] {
  const { dialect } = protection;
  return columns.map((column) => {
    const metadata = protection.columnMetadata(column);
    const sql = alias
      ? protection.columnSql(metadata, alias)
      : protection.escape(metadata.databaseName);
    return literal
      ? selectLiteral(dialect, sql, metadata)
      : dialect.selectKey({ sql, type: column.type, metadata });
  });
}

export function selectKeySql(protection: Protection, naming: Naming, alias?: string): string {
  return keyParts(protection, naming, alias)
    .map((sql, index) => `${sql} AS ${keyAlias(index)}`)
    .join(', ');
}

/** Reads back what `selectKeySql` selected. */
export function keyReader(protection: Protection, { columns, literal }: Naming): (row: Bag) => Key {
  const stored = columns.map((column) => protection.columnMetadata(column));
  if (literal)
    return (row) =>
      stored.map((column, index) => readLiteral(protection.dialect, row[keyAlias(index)], column));
  const casters = stored.map(storedCaster);
  return (row) =>
    columns.map((column, index) => {
      const raw = row[keyAlias(index)];
      const isUtcText = column.type === 'timestamp' && protection.dialect.name === 'sqlite';
      const value = casters[index](isUtcText ? `${String(raw)}Z` : raw);
      if (value !== undefined) return value;
      throw configError(
        `A row of ${column.table.name} has a "${column.path}" that is not a valid ${column.type}, so it cannot be checked. Correct the value or the column's type.`,
      );
    });
}

/** Rows are locked in the order of their keys. MySQL does that by itself, as it walks the index. */
export function lockOrder(
  protection: Protection,
  columns: readonly Column[],
  alias: string,
): string {
  if (protection.dialect.name !== 'postgres') return '';
  const sorted = columns.map((column) =>
    protection.columnSql(protection.columnMetadata(column), alias),
  );
  return ` ORDER BY ${sorted.join(', ')}`;
}

export function isSet(flag: unknown): boolean {
  return Number(flag) === 1;
}

/** Answers the rules' questions about stored rows. */
export class SqlStore implements RowStore {
  /** With `lock`, the rows and all that the conditions read stay as they are until the commit. */
  constructor(
    private readonly protection: Protection,
    private readonly runner?: QueryRunner,
    private readonly lock?: RowLock,
    /** Keeps listeners from hearing of what `load` loads. */
    private readonly quiet = false,
  ) {}

  run(statement: Statement): Promise<Bag[]> {
    return sendInternalQuery(this.runner ?? this.protection.dataSource, statement);
  }

  async test(rows: RowSet, conditions: readonly Node[]): Promise<(boolean[] | undefined)[]> {
    const { protection, lock } = this;
    const { table, columns } = rows;
    const metadata = protection.entityMetadata(table);
    // What guards against a row that is not there yet is that its writer also updates the parent.
    const isWary = lock !== undefined && conditions.some((node) => restsOnAbsence(node));
    const locking = (relation: Relation, where?: Node): string => {
      const related = isWary ? 'share' : lockToFollow(protection, relation, where);
      const first = where && protection.dialect.name === 'mysql' ? FIRST_MATCH : '';
      return first + lockClause(protection, relation.target, related);
    };
    const alias = protection.escape('grant_row');
    const readKey = keyReader(protection, rows);
    const answers = new Map<string, boolean[]>();
    for (const keys of chunksOf(rows)) {
      const compiler = new SqlCompiler(protection, lock !== undefined && locking);
      const flags = conditions.map((node, index) =>
        node.kind === 'const' ? '' : `, ${compiler.flag(node, alias)} AS c${index}`,
      );
      const where = compiler.condition(
        all([keysCondition({ ...rows, keys }), ...membership(table, false), rows.only ?? TRUE]),
        alias,
      );
      const order = keys.length > 1 && lock ? lockOrder(protection, columns, alias) : '';
      const tail = order + lockClause(protection, table, lock);
      const sql = `SELECT ${selectKeySql(protection, rows, alias)}${flags.join('')} FROM ${protection.tableSql(metadata)} ${alias} WHERE ${where}${tail}`;
      for (const row of await this.run(
        bindParameters(protection.dataSource, sql, compiler.parameters),
      )) {
        const answer = conditions.map((node, index) =>
          node.kind === 'const' ? node.value : isSet(row[`c${index}`]),
        );
        // Where the columns are not unique, a condition has to hold of every row that they name.
        const known = getOrCreate(answers, keyText(readKey(row)), () => answer);
        answer.forEach((holds, index) => (known[index] &&= holds));
      }
    }
    return rows.keys.map((key) => answers.get(keyText(key)));
  }

  async load(rows: RowSet): Promise<(object | undefined)[]> {
    const { protection, runner } = this;
    const { columns } = rows;
    const metadata = protection.entityMetadata(rows.table);
    const bareKeys = metadata.relationsWithJoinColumns.filter(({ joinColumns }) =>
      joinColumns.some(({ isVirtual }) => isVirtual),
    );
    const alias = protection.escape('grant_row');
    const readKey = keyReader(protection, rows);
    const found = new Map<string, object>();
    const chunks = chunksOf(rows);
    for (const keys of chunks) {
      const compiler = new SqlCompiler(protection);
      const builder = protection.dataSource
        .createQueryBuilder(metadata.target, 'grant_row', runner)
        .addSelect(
          metadata.columns
            .filter(({ isSelect }) => !isSelect)
            .map(({ propertyPath }) => `grant_row.${propertyPath}`),
        )
        .loadAllRelationIds({
          relations: bareKeys.map(({ propertyPath }) => propertyPath),
          disableMixedMap: true,
        })
        .where(compiler.condition(keysCondition({ ...rows, keys }), alias), compiler.parameters)
        .withDeleted()
        .callListeners(false)
        .cache(false);
      // Only a locking read sees past the snapshot of a MySQL transaction.
      if (this.lock && protection.takesLocks && protection.dialect.name === 'mysql')
        setLockClause(builder, protection.dialect.locks.share);
      if (rows.literal)
        keyParts(protection, rows, alias).forEach((sql, index) =>
          builder.addSelect(sql, keyAlias(index)),
        );
      const { entities, raw } = await runAsInternal(() =>
        runAsSystem(() => builder.getRawAndEntities<Bag>()),
      );
      // TypeORM makes one entity of rows whose keys JavaScript cannot tell apart.
      if (rows.literal && entities.length < raw.length && keys.length > 1) {
        chunks.push(...keys.map((key) => [key]));
        continue;
      }
      if (!this.quiet) await this.notifyListeners(rows, entities);
      entities.forEach((record, index) => {
        const key = rows.literal ? readKey(raw[index]) : keyOf(columns, record);
        if (key) found.set(keyText(key), record);
        if (entities.length === raw.length)
          setRawRow(
            record,
            (column) => raw[index][rawNameOf(protection.dataSource, 'grant_row', column)],
          );
      });
    }
    return rows.keys.map((key) => found.get(keyText(key)));
  }

  /** Calls the after-load listeners, whose own statements are not internal queries. */
  notifyListeners({ table }: RowSet, records: readonly (object | undefined)[]): Promise<void> {
    const metadata = this.protection.entityMetadata(table);
    const entities = [...new Set(records)].filter(Boolean);
    return withRunner(this.protection, this.runner, (runner) =>
      runAsSystem(() => broadcast(runner, 'Load', metadata, entities)),
    );
  }
}
