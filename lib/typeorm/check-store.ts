import type { QueryRunner } from 'typeorm';
import type { RowSet, RowStore } from '../access/decision/row-store.js';
import type { Node } from '../condition/tree.js';
import { getOrCreate } from '../support/objects.js';
import {
  getRowLocation,
  runOnCheckConnection,
  type RowLocation,
} from './connection/check-connection.js';
import { readWithoutSnapshot } from './connection/snapshot.js';
import type { Protection } from './protection.js';
import { SqlStore } from './sql-store.js';

/** The store of `access.check`, the guard and the serializer, which are not given a runner. */
export class CheckStore implements RowStore {
  /** Without `location`, rows are looked up in the schema of the running code. */
  constructor(
    readonly protection: Protection,
    readonly location?: RowLocation,
  ) {}

  test(rows: RowSet, conditions: readonly Node[]): Promise<(boolean[] | undefined)[]> {
    const { protection, location } = this;
    return runOnCheckConnection(protection, location, (runner) =>
      readWithoutSnapshot(runner, (lock) =>
        new SqlStore(protection, runner, lock).test(rows, conditions),
      ),
    );
  }

  load(rows: RowSet): Promise<(object | undefined)[]> {
    const { protection, location } = this;
    return runOnCheckConnection(protection, location, async (runner) => {
      const records = await readWithoutSnapshot(runner, (lock) =>
        new SqlStore(protection, runner, lock, true).load(rows),
      );
      // Only now, since the rollback that drops a snapshot would undo a listener's write.
      await new SqlStore(protection, runner).notifyListeners(rows, records);
      return records;
    });
  }
}

/** The latest store for each connection, or else for each data source. */
const originStores = new WeakMap<object, CheckStore>();

/** The store for the entities that `runner` has just loaded or saved. Entities that share one are checked together. */
export function getOriginStore(
  protection: Protection,
  runner: QueryRunner,
  isAppRunner = true,
): CheckStore {
  const location = getRowLocation(runner, isAppRunner);
  const key = location.connection ?? (location.schema === undefined ? protection : runner);
  const latest = originStores.get(key);
  if (latest?.protection !== protection || latest.location!.schema !== location.schema)
    originStores.delete(key);
  return getOrCreate(originStores, key, () => new CheckStore(protection, location));
}
