// A table with a hidden column, and a generated column that derives from it and that no entity maps.
import { it } from '@jest/globals';
import { actor, FieldGroup, Rbac } from 'nestjs-grant';
import { Column, Entity, PrimaryColumn } from 'typeorm';
import { startDataApp, type DataApp } from '../../support/app.js';
import { dialect, server } from '../../support/database.js';

const writes = ['create', 'update', 'delete'];

@Entity()
@FieldGroup<Worker>('open', ['owner', 'text', 'rank'])
@Rbac<Worker>({
  roles: {
    clerk: [
      { actions: ['read'], scope: { id: { lt: 3 } }, fieldGroup: 'open' },
      { actions: ['read'], scope: { owner: actor('id') } },
      { actions: writes },
    ],
    owner: [{ actions: ['read'], scope: { owner: actor('id') } }, { actions: writes }],
  },
})
export class Worker {
  @PrimaryColumn() id: number;
  @Column() owner: number;
  @Column() text: string;
  @Column({ name: 'grade', default: 0 }) rank: number;
  @Column({ type: 'int', nullable: true }) pay: number | null;
}

/** It has no rules. */
@Entity()
export class Shift {
  @PrimaryColumn() id: number;
  @Column() hours: number;
}

/** Reads all of worker 1, all but `pay` of worker 2, and nothing of worker 3. */
export const clerk = { id: 1, roles: ['clerk'] };
/** Reads all of worker 1, and nothing of the others. It has no field limits. */
export const owner = { id: 1, roles: ['owner'] };

export function addUnmappedColumn(app: DataApp): Promise<unknown> {
  const storage = dialect === 'postgres' ? 'STORED' : 'VIRTUAL';
  const sql = `ALTER TABLE worker ADD COLUMN doubled int GENERATED ALWAYS AS (pay * 2) ${storage}`;
  return app.system(() => app.dataSource.query(sql));
}

export function resetRows(app: DataApp): Promise<void> {
  return app.system(async () => {
    for (const table of ['worker', 'shift']) await app.dataSource.query(`DELETE FROM ${table}`);
    await app.repo(Shift).insert({ id: 1, hours: 2 });
    await app
      .repo(Worker)
      .insert([1, 2, 3].map((id) => ({ id, owner: id, text: 'old', pay: id * 100 })));
  });
}

export async function startLedgerApp(
  options?: Parameters<typeof startDataApp>[1],
): Promise<DataApp> {
  const app = await startDataApp([Worker, Shift], options);
  await addUnmappedColumn(app);
  await resetRows(app);
  return app;
}

/** Returns `it` on the named servers, and `it.skip` on the others. */
export const onServers = (...names: string[]) => (names.includes(server) ? it : it.skip);

/** Returns PostgreSQL's major version, and 0 for another server. */
export async function getPostgresVersion(app: DataApp): Promise<number> {
  if (dialect !== 'postgres') return 0;
  const [row] = await app.dataSource.query('SHOW server_version_num');
  return Math.floor(Number(row.server_version_num) / 10_000);
}
