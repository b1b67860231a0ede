// A MySQL transaction takes its snapshot at its first read without a lock. Code that waits for a
// lock and reads afterwards relies on that, so an internal query must not be that first read.
import type { QueryRunner } from 'typeorm';
import { Connection } from './connection.js';
import { sendInternalQuery } from './internal-query.js';
import { whileChecking, withConnectionLock } from './mutex.js';
import type { TransactionState } from './transaction-state.js';
import { isMysql } from '../internals.js';

function getTransaction(runner: QueryRunner): TransactionState | undefined {
  return isMysql(runner.dataSource) ? Connection.find(runner)?.transaction : undefined;
}

/** Declares that the app will read nothing in the transaction of `runner`. */
export function ignoreSnapshot(runner: QueryRunner): void {
  const transaction = getTransaction(runner);
  if (transaction) transaction.snapshot = 'taken';
}

/** Whether a read without a lock would fix the snapshot of the app's transaction, even through `peek`. */
export function wouldFixSnapshot(runner: QueryRunner): boolean {
  return getTransaction(runner)?.snapshot === 'pending';
}

/** Runs `read`. In a transaction that has touched no table, a rollback to a savepoint then drops its snapshot. */
export function peek<T>(runner: QueryRunner, read: () => Promise<T>): Promise<T> {
  if (getTransaction(runner)?.snapshot !== 'unused') return read();
  // The rollback must not undo a write that another branch of the transaction sends meanwhile.
  return withConnectionLock(runner, () =>
    whileChecking(runner, async () => {
      const transaction = getTransaction(runner);
      if (transaction?.snapshot !== 'unused') return read();
      await sendInternalQuery(runner, ['SAVEPOINT grant_peek', []]);
      const result = await read();
      await sendInternalQuery(runner, ['ROLLBACK TO SAVEPOINT grant_peek', []]);
      transaction.snapshot = 'unused';
      return result;
    }),
  );
}

/** Runs `read` through `peek`, or with a `lock` for the rows that it reads where only that avoids a snapshot. */
export function readWithoutSnapshot<T>(
  runner: QueryRunner | undefined,
  read: (lock?: 'share') => Promise<T>,
): Promise<T> {
  if (!runner) return read();
  return peek(runner, () => read(wouldFixSnapshot(runner) ? 'share' : undefined));
}
