import { setTimeout } from 'node:timers/promises';
import type { QueryRunner } from 'typeorm';
import type { Protection } from '../protection.js';
import { Connection } from './connection.js';
import { connectionOf, whileChecking, withConnectionLock } from './mutex.js';
import { Savepoint } from './savepoint.js';
import { isContention } from './transaction-state.js';
import { withStableSchema } from './session-schema.js';

const ATTEMPTS = 10;
const LONGEST_PAUSE_MS = 200;

/** Runs `work` again, after a pause that keeps two rivals apart, for as long as it loses to one. */
export async function retrying<T>(
  work: () => Promise<T>,
  mayRepeat: () => boolean | Promise<boolean>,
): Promise<T> {
  for (let attempt = 1; ; attempt++) {
    try {
      return await work();
    } catch (error) {
      if (attempt === ATTEMPTS || !isContention(error) || !(await mayRepeat())) throw error;
      await setTimeout(Math.random() * Math.min(2 ** attempt, LONGEST_PAUSE_MS));
    }
  }
}

/**
 * Runs `work` so that all of it happens or none. In a transaction that is ours alone it is repeated
 * after a deadlock, unless `isRepeatable` says that the app's own code has run in it.
 */
export function atomically<T>(
  protection: Protection,
  runner: QueryRunner,
  work: () => Promise<T>,
  isRepeatable = (): boolean => true,
): Promise<T> {
  const connection = connectionOf(protection, runner);
  let savepoint: Savepoint | undefined;
  const attempt = async (): Promise<T> => {
    savepoint = await Savepoint.open(protection, runner);
    try {
      const result = await withStableSchema(runner, work);
      await savepoint.keep();
      return result;
    } catch (error) {
      await savepoint.undo(error);
      throw error;
    }
  };
  return withConnectionLock(connection, () =>
    whileChecking(connection, () =>
      retrying(attempt, () => savepoint?.isTransaction === true && isRepeatable()),
    ),
  );
}

/** As `atomically`, for work that writes with a single statement, which is atomic by itself. */
export function singly<T>(
  protection: Protection,
  runner: QueryRunner,
  work: () => Promise<T>,
): Promise<T> {
  if (runner.isTransactionActive || protection.dialect.name === 'sqlite') return work();
  return Connection.find(runner)?.isTemporary
    ? retrying(work, () => true)
    : atomically(protection, runner, work);
}

/** As `singly`, for work whose one write is its last statement, and counts on the locks of those before. */
export function keepingLocks<T>(
  protection: Protection,
  runner: QueryRunner,
  work: () => Promise<T>,
): Promise<T> {
  const connection = connectionOf(protection, runner);
  return withConnectionLock(connection, () =>
    Connection.find(runner)?.isSurelyInTransaction
      ? whileChecking(connection, work)
      : atomically(protection, runner, work),
  );
}

/** The transaction that a builder's `useTransaction` asks for, with the events that TypeORM gives it. */
export function inAskedTransaction<T>(
  protection: Protection,
  runner: QueryRunner,
  work: () => Promise<T>,
): Promise<T> {
  return withConnectionLock(connectionOf(protection, runner), () =>
    runner.isTransactionActive ? work() : runner.manager.transaction(work),
  );
}

/** Runs `work` on the app's runner, whose release then waits for it, or on a temporary one to the primary. */
export async function withRunner<T>(
  protection: Protection,
  given: QueryRunner | undefined,
  work: (runner: QueryRunner) => Promise<T>,
): Promise<T> {
  const runner = given ?? protection.dataSource.createQueryRunner('master');
  const connection = protection.dialect.name === 'sqlite' ? undefined : Connection.get(runner);
  if (connection && !given) connection.isTemporary = true;
  try {
    return await (connection ? connection.hold(() => work(runner)) : work(runner));
  } finally {
    if (!given) await runner.release();
  }
}
