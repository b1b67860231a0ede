// On PostgreSQL, a query on a table also reads its partitions and inheritance children. Two tables
// share rows if they have a descendant in common, counting each as its own descendant.
import type { DataSource } from 'typeorm';
import { getOrCreate } from '../../support/objects.js';
import type { Session } from '../sql/session.js';
import { getLastChange, noteChange, getChangeCount } from './schema-changes.js';

/** A table that shares rows with a table that has a protected name. */
export interface Relative {
  readonly schema: string;
  readonly name: string;
  /** Whether its unqualified name finds it on the session's search path. */
  readonly isVisible: boolean;
  /** The schema and the name of the other table. */
  readonly related: readonly string[];
  /** Whether the other table is its ancestor, so that ONLY reads that table's rows too. */
  readonly isDescendant: boolean;
}

// One row for each table named in $1, and one more for each of its relatives named in $2.
const RELATIVES = `WITH RECURSIVE
  below AS (SELECT oid AS origin, oid FROM pg_catalog.pg_class WHERE relname = ANY(CAST($1 AS name[]))
    UNION SELECT origin, inhrelid FROM below JOIN pg_catalog.pg_inherits ON inhparent = oid),
  above AS (SELECT origin, oid, origin = oid AS is_descendant FROM below
    UNION SELECT origin, inhparent, is_descendant FROM above JOIN pg_catalog.pg_inherits ON inhrelid = oid)
SELECT n.nspname AS schema, t.relname AS name, pg_catalog.pg_table_is_visible(t.oid) AS is_visible,
  t.relhassubclass OR EXISTS (SELECT FROM pg_catalog.pg_inherits WHERE inhrelid = t.oid) AS has_relatives,
  r.oid <> t.oid AS is_related, rn.nspname AS related_schema, r.relname AS related_name, is_descendant
FROM above JOIN pg_catalog.pg_class t ON t.oid = origin JOIN pg_catalog.pg_namespace n ON n.oid = t.relnamespace
  JOIN pg_catalog.pg_class r ON r.oid = above.oid JOIN pg_catalog.pg_namespace rn ON rn.oid = r.relnamespace
WHERE r.oid = t.oid OR r.relname = ANY(CAST($2 AS name[]))`;

interface Verification {
  /** `getChangeCount()` before the catalog was read. */
  readonly changeCount: number;
  /** The argument of `getLastChange`: the table's name, or `undefined` if it has relatives. */
  readonly changeKey: string | undefined;
}

/**
 * Finds the relatives of one app's protected tables. It remembers which tables of entities have
 * none. Any other table is looked up for each statement, since another process may attach it.
 */
export class Inheritance {
  private readonly protectedNames: string[] = [];
  private readonly verified = new WeakMap<DataSource, Map<string, Verification>>();

  addProtectedName(tableName: string): void {
    this.protectedNames.push(tableName);
    noteChange([]);
  }

  /** Whether the catalog has shown that no table named `tableName` shares rows with a protected one. */
  isVerified(dataSource: DataSource, tableName: string): boolean {
    const verification = this.verified.get(dataSource)?.get(tableName);
    return !!verification && getLastChange(verification.changeKey) <= verification.changeCount;
  }

  /** Reads the catalog for `tableNames` in every schema, and for the unverified `entityTableNames`. */
  async findRelatives(
    dataSource: DataSource,
    session: Session,
    tableNames: readonly string[],
    entityTableNames: readonly string[],
  ): Promise<Relative[]> {
    const unverified = entityTableNames.filter((name) => !this.isVerified(dataSource, name));
    const changeCount = getChangeCount();
    const rows = await session.ask(RELATIVES, [
      [...tableNames, ...unverified],
      this.protectedNames,
    ]);
    const rowsByName = Map.groupBy(rows, ({ name }) => name);
    const verified = getOrCreate(this.verified, dataSource, () => new Map<string, Verification>());
    for (const name of unverified) {
      const found = rowsByName.get(name);
      if (!found || found.some((row) => row.is_related)) continue;
      const changeKey = found.some((row) => row.has_relatives) ? undefined : name;
      verified.set(name, { changeCount, changeKey });
    }
    return rows
      .filter((row) => row.is_related)
      .map((row) => ({
        schema: String(row.schema),
        name: String(row.name),
        isVisible: row.is_visible === true,
        related: [String(row.related_schema), String(row.related_name)],
        isDescendant: row.is_descendant === true,
      }));
  }
}
