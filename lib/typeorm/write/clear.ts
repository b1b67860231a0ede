import type { EntityMetadata } from 'typeorm';
import { runAsSystem } from '../../access/decision/context.js';
import { rowClassesOf } from '../../access/ruling/row-classes.js';
import { refuseWrite } from '../../access/refusal.js';
import { decisionsOn, prepareWrite } from '../../access/write/plan-write.js';
import type { Patch, Runner } from '../internals.js';
import { Protection } from '../protection.js';
import { refuseStatement } from '../raw-guard.js';
import { checkTables } from '../tables/table-guard.js';

export async function checkClear(
  protection: Protection,
  path: string,
  cascade: boolean,
): Promise<void> {
  const cleared = protection.entities.filter(
    (metadata) => !metadata.parentEntityMetadata && protection.names.isPathOf(path, metadata),
  );
  // TRUNCATE … CASCADE also empties every table that points at one that it empties.
  for (const metadata of cascade ? cleared : []) {
    const points = ({ foreignKeys }: EntityMetadata): boolean =>
      foreignKeys.some((key) => key.referencedEntityMetadata.tablePath === metadata.tablePath);
    cleared.push(
      ...protection.entities.filter((other) => !cleared.includes(other) && points(other)),
    );
  }
  for (const metadata of cleared.filter((candidate) => protection.guards(candidate))) {
    const acting = protection.acting(metadata);
    if (!acting) return;
    if (metadata.isJunction && protection.names.isPathOf(path, metadata))
      throw refuseStatement(
        acting,
        metadata,
        'A junction table can only be cleared by the system.',
      );
    const rowClasses = rowClassesOf(acting.caller.registry, protection.tableOf(metadata, acting));
    await prepareWrite(acting.caller, acting.frame, {
      type: 'delete',
      rowClasses,
      assignments: [],
    });
    const limited = decisionsOn(acting.caller, acting.frame, rowClasses, 'delete').find(
      (decision) => decision && !decision.total,
    );
    if (limited)
      throw refuseWrite(limited, {
        message: `You may not delete every ${limited.ruling.resource.name}, which clear() would do.`,
      });
  }
}

export const clearTable: Patch<Runner, 'clearTable'> = async function (original, path, options) {
  const protection = Protection.of(this);
  if (!protection) return original.call(this, path, options);
  await checkClear(protection, path, options?.cascade === true);
  // The statement for a path that no entity maps is checked as raw SQL.
  const metadata = protection.entities.find((each) => protection.names.isPathOf(path, each));
  if (!metadata) return original.call(this, path, options);
  await checkTables(this, `DELETE FROM ${protection.tableSql(metadata)}`);
  return runAsSystem(() => original.call(this, path, options));
};
