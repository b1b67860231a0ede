import type { QueryResult, QueryRunner } from 'typeorm';
import { messageOf } from '../../support/errors.js';
import { logger } from '../../support/log.js';
import { isObject, type Bag } from '../../support/objects.js';
import type { Protection } from '../protection.js';
import { sendInternalQuery } from './internal-query.js';
import { ignoreSnapshot } from './snapshot.js';
import { Connection } from './connection.js';
import { isServerRollback } from './transaction-state.js';

// The bits of the status that MySQL sends with each answer.
const IN_TRANSACTION = 1;
const AUTOCOMMIT = 2;

let count = 0;

/** MySQL's answer says whether a statement ran in a transaction, and ours was none of the app's. */
export function asIfAlone(runner: QueryRunner, result: QueryResult): QueryResult {
  const header: unknown = result.raw;
  if (!runner.isTransactionActive && isObject(header) && typeof header.serverStatus === 'number')
    header.serverStatus &= ~IN_TRANSACTION;
  return result;
}

function send<T = Bag>(runner: QueryRunner, sql: string): Promise<T> {
  return sendInternalQuery<T>(runner, [sql, []]);
}

function setActive(runner: QueryRunner, isTransactionActive: boolean): void {
  Object.assign(runner, { isTransactionActive, transactionDepth: Number(isTransactionActive) });
}

/**
 * Sets a savepoint if the connection is in a transaction. Only the server knows that: the app may
 * have sent its own BEGIN, and MySQL ends a transaction without telling TypeORM.
 */
async function trySavepoint(
  { dialect }: Protection,
  runner: QueryRunner,
  name: string,
): Promise<boolean> {
  const { isTransactionActive } = runner;
  if (!isTransactionActive && Connection.find(runner)?.isTemporary) return false;
  if (dialect.name === 'postgres' && !isTransactionActive) {
    const sql = 'SELECT transaction_timestamp() <> statement_timestamp() AS begun';
    if (!(await send<Bag[]>(runner, sql))[0].begun) return false;
  }
  // Outside a transaction, SQLite's savepoint is one.
  const answer = await send(runner, `SAVEPOINT ${name}`);
  return (
    dialect.name !== 'mysql' ||
    (Number(answer.serverStatus) & (IN_TRANSACTION | AUTOCOMMIT)) !== AUTOCOMMIT
  );
}

/** Begins again, unheard, a transaction in which nothing has been written. */
export async function restartTransaction(
  { dataSource, dialect }: Protection,
  runner: QueryRunner,
  isTypeOrms: boolean,
): Promise<void> {
  const { isolationLevel } = dataSource.options as { isolationLevel?: string };
  const steps = ['START TRANSACTION'];
  if (isTypeOrms && isolationLevel) steps.push(`SET TRANSACTION ISOLATION LEVEL ${isolationLevel}`);
  if (dialect.name === 'mysql') steps.reverse();
  for (const sql of ['ROLLBACK', ...steps]) await send(runner, sql);
}

/**
 * A point to go back to: a savepoint, or outside a transaction the start of one. It is set behind
 * TypeORM's back, so subscribers do not hear of it, and the app's default isolation level, which
 * would not apply to a single statement, does not apply.
 */
export class Savepoint {
  private constructor(
    private readonly runner: QueryRunner,
    private readonly name: string | undefined,
    /** Whether TypeORM knows of a transaction once this has ended. */
    private readonly staysActive: boolean,
  ) {}

  static async open(protection: Protection, runner: QueryRunner): Promise<Savepoint> {
    const name = `grant_${++count}`;
    const isInside = await trySavepoint(protection, runner, name);
    if (!isInside) {
      // After a timeout, the server may still begin it.
      await Connection.get(runner).destroyOnFailure(() => send(runner, 'START TRANSACTION'));
      ignoreSnapshot(runner);
    }
    const savepoint = new Savepoint(
      runner,
      isInside ? name : undefined,
      runner.isTransactionActive,
    );
    // A transaction that a listener starts in here must be a nested one.
    if (!savepoint.staysActive) setActive(runner, true);
    return savepoint;
  }

  /** The start of the transaction that TypeORM began. */
  static ofTransaction(runner: QueryRunner): Savepoint {
    return new Savepoint(runner, undefined, false);
  }

  get isTransaction(): boolean {
    return this.name === undefined;
  }

  async keep(): Promise<void> {
    await send(this.runner, this.name ? `RELEASE SAVEPOINT ${this.name}` : 'COMMIT');
    if (!this.staysActive) setActive(this.runner, false);
  }

  /** Rolls back, because of `cause`. If the server does not confirm that, the whole transaction is discarded. */
  async undo(cause: unknown): Promise<void> {
    const { runner, name } = this;
    try {
      if (name && isServerRollback(cause)) return;
      const answer = await send(runner, name ? `ROLLBACK TO SAVEPOINT ${name}` : 'ROLLBACK');
      if (name) await send(runner, `RELEASE SAVEPOINT ${name}`);
      if (isObject(answer) && Number(answer.warningStatus ?? answer.warningCount) > 0)
        logger.error(
          'A write could not be rolled back in full, because one of its tables has no transactions. Give that table the InnoDB engine.',
        );
    } catch (failure) {
      const connection = Connection.find(runner);
      // SQLite has one connection, which cannot be replaced.
      if (connection) connection.destroy();
      else if (name) await send(runner, 'ROLLBACK').catch(() => {});
      if (name)
        logger.error(
          `A rollback to a savepoint failed (${messageOf(failure)}), so the whole transaction was discarded.`,
        );
    } finally {
      if (!this.staysActive) setActive(runner, false);
    }
  }
}
