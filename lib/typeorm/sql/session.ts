// Questions about SQL text that only the connection which will run it can answer.
import type { Bag } from '../../support/objects.js';
import type { Dialect } from './dialect.js';
import { splitName } from './table-names.js';
import type { Escapes } from './parser/escapes.js';

export interface StoredTable {
  /** Equal for two names of one table. */
  readonly id: string;
  /** On SQLite, the path of the database file. */
  readonly schema: string;
  readonly name: string;
  readonly columns: readonly string[];
}

const COLUMNS: Readonly<Record<Dialect['name'], string>> = {
  postgres:
    'SELECT CAST(attrelid AS text) AS id, nspname AS home, relname AS own, attname AS name FROM pg_catalog.pg_attribute JOIN pg_catalog.pg_class c ON c.oid = attrelid JOIN pg_catalog.pg_namespace n ON n.oid = relnamespace WHERE attrelid = pg_catalog.to_regclass($1) AND attnum > 0 AND NOT attisdropped ORDER BY attnum',
  mysql:
    "SELECT CONCAT(table_schema, '.', table_name) AS id, table_schema AS home, table_name AS own, column_name AS name FROM information_schema.columns WHERE table_name = ? AND table_schema = COALESCE(?, DATABASE()) AND extra NOT LIKE '%INVISIBLE%' ORDER BY ordinal_position",
  sqlite: `SELECT t.schema || '.' || t.name AS id, t.file AS home, lower(t.name) AS own, c.name FROM (
    SELECT l.schema, l.name, d.file FROM pragma_table_list(?) l JOIN pragma_database_list d ON d.name = l.schema
    WHERE l.schema = coalesce(?, l.schema) COLLATE NOCASE ORDER BY d.name <> 'temp', d.seq LIMIT 1
  ) t, pragma_table_xinfo(t.name, t.schema) c WHERE c.hidden <> 1 ORDER BY c.cid`,
};

export class Session {
  constructor(
    private readonly dialect: Dialect['name'],
    readonly ask: (sql: string, parameters: unknown[]) => Promise<Bag[]>,
  ) {}

  async escapes(): Promise<Escapes> {
    if (this.dialect === 'postgres') {
      const [row] = await this.ask('SHOW standard_conforming_strings', []);
      return row.standard_conforming_strings === 'on' ? '' : "'";
    }
    const modes = String((await this.ask('SELECT @@SESSION.sql_mode AS modes', []))[0].modes);
    return modes.includes('NO_BACKSLASH_ESCAPES') ? '' : modes.includes('ANSI_QUOTES') ? "'" : `'"`;
  }

  /** On MySQL, adds the current database to a name. Unlike `table`, it does not fix a transaction's snapshot. */
  async qualifyName(parts: readonly string[]): Promise<readonly string[]> {
    if (this.dialect !== 'mysql' || parts.length > 1) return parts;
    const [{ name }] = await this.ask('SELECT DATABASE() AS name', []);
    return typeof name === 'string' ? [name, ...parts] : parts;
  }

  /** The table that a name stands for here and now, if there is one. */
  async table(parts: readonly string[]): Promise<StoredTable | undefined> {
    const [schema = null, name] = splitName(parts);
    const path = [schema ?? [], name].flat().map((part) => `"${part.replaceAll('"', '""')}"`);
    const parameters = this.dialect === 'postgres' ? [path.join('.')] : [name, schema];
    const rows = await this.ask(COLUMNS[this.dialect], parameters);
    if (rows.length === 0) return undefined;
    const [id, home, own] = [rows[0].id, rows[0].home, rows[0].own].map(String);
    return { id, schema: home, name: own, columns: rows.map((row) => String(row.name)) };
  }
}
