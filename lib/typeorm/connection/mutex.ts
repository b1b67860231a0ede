import { currentFrame, runWith } from '../../access/decision/context.js';
import { limitError } from '../../support/limits.js';
import { getOrCreate } from '../../support/objects.js';
import { privateSlot } from '../../support/private-slot.js';
import type { Protection } from '../protection.js';

const PATIENCE_MS = 30_000;

/**
 * The right to use a connection. SQLite has one connection for everybody, and a transaction's
 * connection may serve several branches of code at once; without a lock, one's rollback would
 * erase another's write. Locks nest: the code inside one queues among itself.
 */
interface ConnectionLock {
  readonly connection: object;
  readonly outer?: ConnectionLock;
  readonly waiting: (() => void)[];
  busy: boolean;
  over: boolean;
  /** On the outermost: how many writes are being checked right now. */
  checking: number;
}

const outermost = privateSlot<object, ConnectionLock>();

function newLock(connection: object, outer?: ConnectionLock): ConnectionLock {
  return { connection, outer, waiting: [], busy: false, over: false, checking: 0 };
}

function currentLock(connection: object): ConnectionLock {
  for (let lock = currentFrame().lock as ConnectionLock | undefined; lock; lock = lock.outer) {
    if (lock.connection === connection && !lock.over) return lock;
  }
  return getOrCreate(outermost, connection, () => newLock(connection));
}

/** On a server only one transaction's own branches queue here, and they may take as long as they like. */
function waitIn(lock: ConnectionLock): Promise<void> {
  const isEverybodys = 'createQueryRunner' in lock.connection;
  if (!isEverybodys) return new Promise((resolve) => lock.waiting.push(resolve));
  return new Promise((resolve, reject) => {
    const timer = setTimeout(() => {
      lock.waiting.splice(lock.waiting.indexOf(proceed), 1);
      reject(
        limitError(
          'A statement waited 30 seconds for a transaction on the same connection to end. On SQLite, a transaction must not wait for writes that other requests make.',
        ),
      );
    }, PATIENCE_MS);
    const proceed = (): void => {
      clearTimeout(timer);
      resolve();
    };
    lock.waiting.push(proceed);
  });
}

function release(lock: ConnectionLock): void {
  const next = lock.waiting.shift();
  if (next) next();
  else lock.busy = false;
}

/** What is locked for this runner; `undefined` if it is yet to be made, and so is shared with nobody. */
export function connectionOf(
  protection: Protection,
  runner: object | undefined,
): object | undefined {
  return protection.dialect.name === 'sqlite' ? protection.dataSource : runner;
}

/** Runs `work` with the connection to itself. */
export function withConnectionLock<T>(
  connection: object | undefined,
  work: () => Promise<T>,
): Promise<T> {
  return connection ? whileLocked(connection, work) : work();
}

async function whileLocked<T>(connection: object, work: () => Promise<T>): Promise<T> {
  const parent = currentLock(connection);
  if (parent.busy) await waitIn(parent);
  parent.busy = true;
  const lock = newLock(connection, currentFrame().lock as ConnectionLock | undefined);
  try {
    return await runWith({ lock: lock }, work);
  } finally {
    // Work that was started inside, but not awaited, keeps the connection until it is through.
    const finish = (): void => {
      if (lock.waiting.length > 0) {
        lock.waiting.push(finish);
        return release(lock);
      }
      lock.over = true;
      release(parent);
    };
    if (lock.busy) lock.waiting.push(finish);
    else finish();
  }
}

/** Whether a statement has to wait. A read waits only for writes that may yet be refused. */
export function mustWait(connection: object, sql?: string): boolean {
  const root = outermost.get(connection);
  if (!root?.busy || !currentLock(connection).busy) return false;
  return root.checking > 0 || sql === undefined || !/^\s*(\/\*[^]*?\*\/\s*)?SELECT\b/i.test(sql);
}

/** Keeps other code from reading what `work` writes until it is known to be permitted. */
export function whileChecking<T>(
  connection: object | undefined,
  work: () => Promise<T>,
): Promise<T> {
  const root = connection && outermost.get(connection);
  return root ? whileCounted(root, work) : work();
}

async function whileCounted<T>(root: ConnectionLock, work: () => Promise<T>): Promise<T> {
  root.checking++;
  try {
    return await work();
  } finally {
    root.checking--;
  }
}
