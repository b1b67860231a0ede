import { Test } from '@nestjs/testing';
import { TypeOrmModule } from '@nestjs/typeorm';
import { GrantModule, GrantService } from 'nestjs-grant';
import { DataSource, type DataSourceOptions, type EntityTarget, type ObjectLiteral } from 'typeorm';
import { createDatabase } from './database.js';

type GrantOptions = Parameters<typeof GrantModule.forRoot>[0];

export type DataApp = Awaited<ReturnType<typeof startDataApp>>;

/** A Nest app with no routes, on an empty database of its own. `statements` logs what it sends. */
export async function startDataApp(
  entities: (new () => object)[],
  grantOptions: GrantOptions = {},
  dataSourceOptions: Partial<DataSourceOptions> = {},
) {
  const database = await createDatabase();
  const statements: string[] = [];
  const silent = () => {};
  const logger = {
    logQuery: (sql: string) => void statements.push(sql),
    logQueryError: silent,
    logQuerySlow: silent,
    logSchemaBuild: silent,
    logMigration: silent,
    log: silent,
  };
  const options = {
    ...database.options,
    entities,
    logger,
    ...dataSourceOptions,
  } as DataSourceOptions;
  const module = await Test.createTestingModule({
    imports: [
      TypeOrmModule.forRoot({ ...options, retryAttempts: 0 }),
      GrantModule.forRoot(grantOptions),
    ],
  }).compile();
  const dataSource = module.get(DataSource);
  await module.init().catch(async (error) => {
    await dataSource.destroy();
    await database.drop();
    throw error;
  });
  const grant = module.get(GrantService);

  return {
    dataSource,
    grant,
    options,
    statements,
    repo: <T extends ObjectLiteral>(entity: EntityTarget<T>) => dataSource.getRepository(entity),
    as: <T>(actor: object | null, work: () => T) => grant.runAs(actor, work),
    system: <T>(work: () => T) => grant.asSystem(work),

    /** Every row of every table, for showing that a refusal changed nothing. */
    dump: () =>
      grant.asSystem(async () => {
        const tables: Record<string, string[]> = {};
        for (const { tablePath, tableType } of dataSource.entityMetadatas) {
          if (tableType === 'view') continue;
          const name = tablePath.split('.').map((part) => dataSource.driver.escape(part));
          const rows: object[] = await dataSource.query(`SELECT * FROM ${name.join('.')}`);
          tables[tablePath] = rows.map((row) => JSON.stringify(row)).sort();
        }
        return tables;
      }),

    /** The statements that `work` sends. */
    async record(work: () => Promise<unknown>) {
      statements.length = 0;
      await work();
      return [...statements];
    },

    async close() {
      await module.close();
      await database.drop();
    },
  };
}
