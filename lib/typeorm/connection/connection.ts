import type { EventEmitter } from 'node:events';
import type { QueryRunner } from 'typeorm';
import {
  createConnectionScope,
  currentFrame,
  runWith,
  type ConnectionScope,
} from '../../access/decision/context.js';
import { privateSlot } from '../../support/private-slot.js';
import { closeConnection } from '../internals.js';
import { getStatementKind, type StatementKind } from './statement-kind.js';
import { isInFailedTransaction, isServerRollback, TransactionState } from './transaction-state.js';

const connections = privateSlot<object, Connection>();

/**
 * The state of the pooled connection behind one query runner. It owns one invariant: a connection
 * never returns to the pool during the library's work, inside a transaction, or in an unknown state.
 */
export class Connection {
  /** `undefined` after the release, so that a loaded entity does not retain the runner. */
  runner: QueryRunner | undefined;
  /** Whether the library created the runner for one write. The app cannot have begun a transaction on it. */
  isTemporary = false;
  /** Set from a BEGIN to its COMMIT or ROLLBACK, whoever sent them. */
  transaction?: TransactionState;
  /** The search path or the database as last read, if a statement may have changed it. */
  schema?: string | null;
  /** Whether a statement may have changed the schema since `schema` was read. */
  isSchemaStale = false;
  /** The statements that the server has yet to answer. */
  pendingCount = 0;
  streamCount = 0;
  /** The library's writes and checks that are running on it. */
  holdCount = 0;

  private holdsEnded?: PromiseWithResolvers<void>;
  private scope?: ConnectionScope;

  private constructor(runner: QueryRunner) {
    this.runner = runner;
  }

  static get(runner: object): Connection {
    return connections.get(runner) ?? Connection.create(runner as QueryRunner);
  }

  static find(runner: object | undefined): Connection | undefined {
    return runner && connections.get(runner);
  }

  private static create(runner: QueryRunner): Connection {
    const connection = new Connection(runner);
    connections.set(runner, connection);
    return connection;
  }

  get mayHaveOwnSchema(): boolean {
    return this.isSchemaStale || this.schema !== undefined;
  }

  /** False wherever only the server could tell. */
  get isSurelyInTransaction(): boolean {
    const { transaction, pendingCount } = this;
    return transaction !== undefined && !transaction.mayHaveEnded && pendingCount === 0;
  }

  /** Records that the running request or transaction uses this connection. */
  addToCurrentScope(): void {
    const scope = currentFrame().connectionScope;
    if (!scope || scope.connections.has(this) || !this.runner) return;
    scope.connections.add(this);
    this.scope = scope;
  }

  /** Sends `sql` by calling `send`, and records its effect on the connection. */
  trackStatement<T>(sql: string, send: () => Promise<T>): Promise<T> {
    const kind = getStatementKind(sql);
    const isInternal = currentFrame().isInternal === true;
    if (this.transaction?.rejects(kind))
      return Promise.reject(this.transaction.abort!.error as Error);
    if (!isInternal && kind === 'unknown') this.isSchemaStale = true;
    this.recordTransactionStep(kind);
    const { transaction } = this;
    transaction?.recordStatement(kind, sql);
    this.pendingCount++;
    return send().then(
      (result) => {
        this.pendingCount--;
        if (transaction && kind === 'rollback-to') transaction.abort = undefined;
        return result;
      },
      (error: unknown) => {
        this.pendingCount--;
        if (transaction) this.recordFailure(transaction, error, isInternal);
        throw error;
      },
    );
  }

  /** A stream occupies the connection until it closes, and can fail at any time before. */
  trackStream(rows: EventEmitter): void {
    if (this.transaction) this.transaction.mayHaveEnded = true;
    this.streamCount++;
    rows.once('close', () => this.streamCount--);
  }

  /** Runs `work`, and delays a release until it has ended. Checks inside `work` use this connection. */
  async hold<T>(work: () => Promise<T>): Promise<T> {
    if (!this.isTemporary) this.addToCurrentScope();
    const connectionScope = createConnectionScope(this);
    this.holdCount++;
    try {
      return await runWith({ connectionScope }, work);
    } finally {
      connectionScope.connections.delete(this);
      if (--this.holdCount === 0) this.endHolds();
    }
  }

  /** Calls `returnToPool` once nothing holds the connection, or closes it if a transaction is open. */
  release(returnToPool: () => Promise<void>): Promise<void> {
    if (this.holdCount > 0) {
      this.holdsEnded ??= Promise.withResolvers();
      const released = this.holdsEnded.promise.then(() => this.release(returnToPool));
      // A listener of the write that holds the connection would wait for itself.
      return this.isHeldByCurrentCode() ? Promise.resolve() : released;
    }
    const runner = this.detach();
    if (!runner) return Promise.resolve();
    if (runner.isTransactionActive) closeConnection(runner);
    return returnToPool();
  }

  /** Closes the connection, so that the server rolls back. Every later statement on the runner fails. */
  destroy(): void {
    const runner = this.detach();
    if (runner) closeConnection(runner);
  }

  /** Runs `work`, whose failure would leave the connection in an unknown state. */
  async destroyOnFailure<T>(work: () => Promise<T>): Promise<T> {
    try {
      return await work();
    } catch (error) {
      this.destroy();
      throw error;
    }
  }

  isHeldByCurrentCode(): boolean {
    for (let scope = currentFrame().connectionScope; scope; scope = scope.parent)
      if (scope.held === this && scope.connections.has(this)) return true;
    return false;
  }

  private recordTransactionStep(kind: StatementKind): void {
    if (kind === 'begin') this.transaction = new TransactionState();
    if (kind === 'commit' || kind === 'rollback') this.transaction = undefined;
    // Each of these can undo a change of PostgreSQL's search path.
    if (kind === 'commit' || kind === 'rollback' || kind === 'rollback-to')
      this.isSchemaStale = this.mayHaveOwnSchema;
  }

  private recordFailure(transaction: TransactionState, error: unknown, isInternal: boolean): void {
    transaction.mayHaveEnded = true;
    const isPostgres = this.runner?.dataSource.options.type === 'postgres';
    const aborts = isPostgres ? !isInFailedTransaction(error) : isServerRollback(error);
    if (aborts && this.holdCount > 0) transaction.abort ??= { error, isInternal };
  }

  private endHolds(): void {
    // The app now has the error. It cannot know that an internal query aborted its transaction.
    const { transaction } = this;
    if (
      transaction?.abort &&
      (!transaction.abort.isInternal || isServerRollback(transaction.abort.error))
    )
      transaction.abort = undefined;
    this.holdsEnded?.resolve();
    this.holdsEnded = undefined;
  }

  private detach(): QueryRunner | undefined {
    const { runner } = this;
    this.scope?.connections.delete(this);
    this.runner = this.scope = this.transaction = undefined;
    return runner;
  }
}
