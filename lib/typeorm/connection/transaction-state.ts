import { driverErrorOf } from '../sql/dialect.js';
import type { StatementKind } from './statement-kind.js';

// After one of these errors, MySQL has rolled back the whole transaction.
const MYSQL_CONTENTION: readonly unknown[] = ['ER_LOCK_DEADLOCK', 'ER_CHECKREAD'];
const POSTGRES_CONTENTION: readonly unknown[] = ['40001', '40P01'];

const LOCKING_CLAUSE = /\b(FOR UPDATE|FOR SHARE|IN SHARE MODE)\b/i;
const READS_NO_TABLE = /^\s*(SET|USE|SELECT(?![^]*\bFROM\b))\b/i;

/** Whether `error` is a deadlock or a serialization failure, after which a retry may succeed. */
export function isContention(error: unknown): boolean {
  return isServerRollback(error) || POSTGRES_CONTENTION.includes(driverErrorOf(error).code);
}

/** Whether MySQL rolled back the whole transaction when it raised `error`. */
export function isServerRollback(error: unknown): boolean {
  return MYSQL_CONTENTION.includes(driverErrorOf(error).code);
}

/** Whether PostgreSQL rejected a statement because an earlier one had aborted the transaction. */
export function isInFailedTransaction(error: unknown): boolean {
  return driverErrorOf(error).code === '25P02';
}

/** What the statements of one transaction show about it. TypeORM does not know all of this. */
export class TransactionState {
  /**
   * MySQL takes its snapshot at the first read without a lock. `unused`: no table has been touched.
   * `pending`: every statement has taken locks. `taken`: there is a snapshot.
   */
  snapshot: 'unused' | 'pending' | 'taken' = 'unused';
  /** The error that aborted the transaction during a checked write or an internal query. */
  abort?: { readonly error: unknown; readonly isInternal: boolean };
  /** MySQL commits implicitly before most statements that neither read nor write rows. */
  mayHaveEnded = false;

  recordStatement(kind: StatementKind, sql: string): void {
    if (kind === 'unknown') this.mayHaveEnded = true;
    if (this.snapshot === 'taken' || !['select', 'write', 'unknown'].includes(kind)) return;
    if (kind === 'unknown' && READS_NO_TABLE.test(sql)) return;
    this.snapshot = kind === 'select' && !LOCKING_CLAUSE.test(sql) ? 'taken' : 'pending';
  }

  /**
   * Whether a statement must fail with the error of `abort`, because the server would accept it:
   * PostgreSQL turns COMMIT into a silent rollback, and MySQL commits each later write unchecked.
   */
  rejects(kind: StatementKind): boolean {
    if (!this.abort || kind === 'rollback') return false;
    return kind === 'commit' || isServerRollback(this.abort.error);
  }
}
