import { keysCondition, type Key } from '../../access/decision/row-store.js';
import { readableView } from '../../access/decision/view.js';
import { all, isTrue, not } from '../../condition/tree.js';
import { groupBy, type Bag } from '../../support/objects.js';
import type { Builder, ColumnMetadata } from '../internals.js';
import { sendInternalQuery } from '../connection/internal-query.js';
import { uniqueKeys } from '../sql/indexes.js';
import { keyAlias, keyParts, keyReader } from '../sql-store.js';
import { fragment, guardedWhere } from './checked-execution.js';
import type { InsertStatement } from './insert-statement.js';
import { byLiteralKey } from './lock-rows.js';
import { aliasOfTarget } from './own-references.js';
import { keyOn, type UniqueKey } from './proposed-rows.js';
import { peek, wouldFixSnapshot } from '../connection/snapshot.js';

const ON_DUPLICATE = ' ON DUPLICATE KEY UPDATE ';

/** What an upsert does to a row that is there already, with what keeps it to the rows that were judged. */
export class ConflictClause {
  readonly overwritten: readonly ColumnMetadata[];
  /** The app's `overwriteCondition`, or nothing. */
  readonly condition: string;
  private readonly options: Builder['expressionMap']['onUpdate'];
  private readonly alias: string;

  constructor(private readonly statement: InsertStatement) {
    const { writer, builder, metadata } = statement;
    const { expressionMap } = builder;
    const options = (this.options = expressionMap.onUpdate);
    this.alias = aliasOfTarget(writer.protection, builder);
    this.overwritten = metadata.columns.filter(({ databaseName }) =>
      options.overwrite!.includes(databaseName),
    );
    const where = builder.createWhereClausesExpression(options.overwriteCondition ?? []);
    this.condition = builder
      .replacePropertyNamesForTheWholeQuery(where)
      .replaceAll(`${builder.escape(expressionMap.mainAlias!.name)}.`, `${this.alias}.`);
    expressionMap.onUpdate = {
      ...options,
      overwriteCondition: undefined,
      skipUpdateIfNoValuesChanged: false,
    };
  }

  /** All the app's SQL that looks at the stored row. */
  get criteria(): string {
    const { builder, metadata } = this.statement;
    // `differences` compares these too, and has no rule by which to hide an unmapped one.
    const unmapped = (this.skipsUnchanged ? this.options.overwrite! : [])
      .filter((name) => !metadata.findColumnWithDatabaseName(name))
      .map((name) => builder.escape(name));
    return [this.condition, this.options.indexPredicate ?? '', ...unmapped].join('\n, ');
  }

  /** Whether a row that clashes may be left as it is, and then is not returned. */
  get maySkip(): boolean {
    return this.condition !== '' || this.skipsUnchanged;
  }

  /** The keys on which a row can clash. MySQL takes any that the table has, whatever was named. */
  async uniqueKeys(): Promise<UniqueKey[]> {
    const { writer, metadata, table } = this.statement;
    const { protection } = writer;
    const { conflict, indexPredicate } = this.options;
    const columnOf = (name: unknown): ColumnMetadata | undefined =>
      metadata.findColumnWithDatabaseName(String(name));
    const declaredKeys = (): UniqueKey[] =>
      uniqueKeys(protection.entityMetadata(table)).map((columns) => keyOn(columns));
    if (protection.dialect.name === 'mysql') {
      // MySQL keeps its catalog in InnoDB tables. A key that is missed here only costs a retry.
      if (wouldFixSnapshot(writer.runner)) return declaredKeys();
      const parts = await peek(writer.runner, () =>
        this.ask(`SHOW INDEX FROM ${protection.tableSql(metadata)}`),
      );
      const unique = parts.filter((part) => Number(part.Non_unique) === 0);
      return [...groupBy(unique, (part) => part.Key_name).values()]
        .filter((key) => key.every((part) => columnOf(part.Column_name)))
        .map((key) => ({
          parts: key.map((part) => ({
            column: columnOf(part.Column_name)!,
            length: Number(part.Sub_part),
          })),
        }));
    }
    if (!conflict) return declaredKeys();
    let names: unknown[] = Array.isArray(conflict) ? conflict : [];
    if (typeof conflict === 'string' && protection.dialect.name === 'postgres') {
      const sql =
        'SELECT a.attname FROM pg_constraint c JOIN pg_attribute a ON a.attrelid = c.conrelid AND a.attnum = ANY (c.conkey) WHERE c.conname = $1 AND c.conrelid = CAST($2 AS regclass)';
      const found = await this.ask(sql, [conflict, protection.tableSql(metadata)]);
      names = found.map(({ attname }) => attname);
    }
    const columns = names.flatMap((name) => columnOf(name) ?? []);
    const isKnown = columns.length > 0 && columns.length === names.length;
    return isKnown ? [keyOn(columns, Array.isArray(conflict) ? indexPredicate : undefined)] : [];
  }

  /** Overwrites none but these rows. MySQL's form takes no condition, so it notes each row that it meets. */
  restrictTo(keys: readonly Key[]): (sql: string) => string {
    const { writer, table, fragments } = this.statement;
    const { protection } = writer;
    if (protection.dialect.name === 'mysql') return (sql) => this.noting(sql);
    const named = keysCondition({ ...byLiteralKey(table), keys });
    const index = fragments.push((compiler) => compiler.condition(named, this.alias)) - 1;
    // As TypeORM joins them, with no brackets around the app's part.
    const own = [this.condition, this.differences()].filter(Boolean).join(' AND ');
    return (sql) => sql + guardedWhere(protection, own && ` WHERE ${own}`, index);
  }

  /** A clause that changes nothing, but returns the row that it meets. */
  readonly probe = (sql: string): string => {
    const name = this.statement.writer.protection.escape(this.overwritten[0].databaseName);
    return `${sql.slice(0, sql.lastIndexOf(' DO UPDATE SET '))} DO UPDATE SET ${name} = ${this.alias}.${name}`;
  };

  /** On MySQL: gives, with the result of `send`, the keys of the rows that it met, in order. */
  async meeting<T>(send: () => Promise<T>): Promise<[T, Key[]]> {
    const { writer, table } = this.statement;
    await this.ask("SET @grant_met = '', @grant_fits = 1");
    const result = await send();
    const [{ met }] = await this.ask('SELECT CAST(@grant_met AS CHAR) AS met, @grant_met := NULL');
    const rows = String(met)
      .split(';')
      .slice(0, -1)
      .map((row) => Object.fromEntries(row.split(',').map((hex, index) => [keyAlias(index), hex])));
    return [result, rows.map(keyReader(writer.protection, byLiteralKey(table)))];
  }

  /** TypeORM leaves it out on the other databases, where an unchanged row shows no sign of the write. */
  private get skipsUnchanged(): boolean {
    const isPostgres = this.statement.writer.protection.dialect.name === 'postgres';
    return isPostgres && this.options.skipUpdateIfNoValuesChanged === true;
  }

  /** A value that the caller cannot see always counts as changed, so no skip can confirm a guess. */
  private differences(): string {
    if (!this.skipsUnchanged) return '';
    const { writer, table, fragments } = this.statement;
    const { protection, acting } = writer;
    const view = acting && readableView(acting.caller, acting.frame, table);
    const shown = all(
      this.overwritten.flatMap(
        ({ propertyPath }) => view?.ruleOf(table.columns.get(propertyPath)!.field)?.plain ?? [],
      ),
    );
    return fragment(protection, fragments, (compiler) => {
      const terms = this.options.overwrite!.map((column) => {
        const name = protection.escape(column);
        return `${this.alias}.${name} IS DISTINCT FROM EXCLUDED.${name}`;
      });
      if (!isTrue(shown)) terms.push(compiler.condition(not(shown), this.alias));
      return `(${terms.join(' OR ')})`;
    });
  }

  private noting(sql: string): string {
    const { writer, metadata, table, fragments } = this.statement;
    const { protection } = writer;
    const start = sql.lastIndexOf(ON_DUPLICATE) + ON_DUPLICATE.length;
    const first = protection.escape(metadata.primaryColumns[0].databaseName);
    const note = fragment(protection, fragments, () => {
      const key = keyParts(protection, byLiteralKey(table)).join(", ',', ");
      return `(@grant_met := CONCAT(@grant_met, ${key}, ';')) IS NULL`;
    });
    const head = `${sql.slice(0, start)}${first} = IF(${note}`;
    if (this.condition === '') return `${head}, NULL, ${first}), ${sql.slice(start)}`;
    const fits = this.condition.replace(/\bEXCLUDED\.["`]?(\w+)["`]?/gi, 'VALUES(`$1`)');
    const assignments = this.options.overwrite!.map((column) => {
      const name = protection.escape(column);
      return `${name} = IF(@grant_fits, VALUES(${name}), ${name})`;
    });
    return `${head} OR (@grant_fits := (${fits}) IS TRUE) = 2, NULL, ${first}), ${assignments.join(', ')}`;
  }

  private ask(sql: string, parameters: unknown[] = []): Promise<Bag[]> {
    return sendInternalQuery(this.statement.writer.runner, [sql, parameters]);
  }
}
