import {
  Brackets,
  type EntityManager,
  type ObjectLiteral,
  type QueryResult,
  type QueryRunner,
} from 'typeorm';
import { currentFrame, runInFrame, runWith } from '../../access/decision/context.js';
import { connectionOf, withConnectionLock } from '../connection/mutex.js';
import type { Builder } from '../internals.js';
import { asIfAlone } from '../connection/savepoint.js';
import { setExecution } from '../statement/execution.js';
import type { Fragment } from '../statement/expansion.js';
import { scrubError } from './checked-execution.js';
import type { Writer } from './writer.js';

const KEYS_IN_A_ROW = 500;

/** TypeORM reads inserted rows back by one chain of ORs, which SQLite refuses beyond 1,000 links. */
function withShortChains(manager: EntityManager): EntityManager {
  const createQueryBuilder = (): unknown => {
    const builder = manager.createQueryBuilder();
    const where = (keys: ObjectLiteral[]): unknown => {
      for (let start = 0; start < keys.length; start += KEYS_IN_A_ROW) {
        const part = keys.slice(start, start + KEYS_IN_A_ROW);
        builder.orWhere(new Brackets((inner) => inner.where(part)));
      }
      return builder;
    };
    return Object.assign(builder, { where });
  };
  return Object.create(manager, {
    createQueryBuilder: { value: createQueryBuilder },
  }) as EntityManager;
}

/**
 * Lets TypeORM run a copy of a builder, with `write` in the place of its one statement. So the
 * result, and what is merged into the app's objects, are TypeORM's own, and come only once the write
 * is known to be permitted. Listeners are the caller's to notify.
 */
export async function runChecked<T>(
  writer: Writer,
  copy: Builder & { execute(): Promise<T> },
  fragments: Fragment[],
  write: () => Promise<QueryResult>,
): Promise<T> {
  const { protection, runner } = writer;
  const { dataSource } = protection;
  const { valuesSet } = copy.expressionMap;
  const isLong = Array.isArray(valuesSet) && valuesSet.length > KEYS_IN_A_ROW;
  const manager = isLong ? withShortChains(runner.manager) : runner.manager;
  const { broadcaster } = runner;
  if (writer.sideWrites) await writer.sideWrites.attach(copy, { fragments });
  Object.assign(copy.expressionMap, { callListeners: false, useTransaction: false });
  setExecution(copy, { ready: true, statement: ['', []] });
  try {
    // SQLite's last id, and the rows that TypeORM reads back, must still be those of this write.
    return await withConnectionLock(connectionOf(protection, undefined), () => {
      const frame = currentFrame();
      const query = (): Promise<QueryResult> =>
        runInFrame(frame, write).then((result) => asIfAlone(runner, result));
      const standIn = { dataSource, manager, broadcaster, query };
      copy.queryRunner = standIn as unknown as QueryRunner;
      // What is read back is read whole, and concealed afterwards.
      return runWith({ system: true }, () => copy.execute() as Promise<T>);
    });
  } catch (error) {
    throw scrubError(writer, [copy.expressionMap.mainAlias!.metadata], error);
  }
}
