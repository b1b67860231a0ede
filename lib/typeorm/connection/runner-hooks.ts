import type { EventEmitter } from 'node:events';
import { createConnectionScope, runWith } from '../../access/decision/context.js';
import type { Manager, Patch, Runner } from '../internals.js';
import { Protection } from '../protection.js';
import { Connection } from './connection.js';
import { connectionOf, mustWait, withConnectionLock } from './mutex.js';

function isPooled(protection: Protection | undefined): boolean {
  return protection !== undefined && protection.dialect.name !== 'sqlite';
}

export const connect: Patch<Runner, 'connect'> = function (original) {
  if (isPooled(Protection.ofDataSource(this.dataSource))) Connection.get(this).addToCurrentScope();
  return original.call(this);
};

export const query: Patch<Runner, 'query'> = function (original, sql, ...rest) {
  const protection = Protection.of(this);
  if (!protection) return original.call(this, sql, ...rest);
  // A driver also takes its text in an object of options.
  const text = (typeof sql === 'string' && protection.dialect.translateHint?.(sql)) || sql;
  const send = (): Promise<unknown> => original.call(this, text, ...rest);
  const key = connectionOf(protection, this)!;
  const track = isPooled(protection)
    ? (): Promise<unknown> => Connection.get(this).trackStatement(String(sql), send)
    : send;
  return mustWait(key, sql) ? withConnectionLock(key, track) : track();
};

export const stream: Patch<Runner, 'stream'> = async function (original, ...args) {
  const rows = await query.call(this, original, ...args);
  Connection.find(this)?.trackStream(rows as EventEmitter);
  return rows;
};

export const release: Patch<Runner, 'release'> = function (original) {
  return Connection.find(this)?.release(() => original.call(this)) ?? original.call(this);
};

// These change the runner's count of savepoints before they send anything.
export const transactionStep: Patch<Runner, 'startTransaction'> = function (original, isolation) {
  const protection = Protection.of(this);
  const key = protection && connectionOf(protection, this);
  return key && mustWait(key)
    ? withConnectionLock(key, () => original.call(this, isolation))
    : original.call(this, isolation);
};

export const managerTransaction: Patch<Manager, 'transaction'> = function (original, ...args) {
  const protection = Protection.of(this);
  if (!protection) return original.apply(this, args);
  // In a scope of its own, the transaction is not confused with concurrent ones of the same request.
  return runWith({ connectionScope: createConnectionScope() }, () =>
    withConnectionLock(connectionOf(protection, this.queryRunner), () =>
      original.apply(this, args),
    ),
  );
};
