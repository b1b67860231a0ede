// The database is the judge. FUZZ_STATEMENTS and FUZZ_SEED make a longer or another run, and print its figures.
import { afterAll, beforeAll, expect, it, jest } from '@jest/globals';
import { Logger } from '@nestjs/common';
import type { QueryRunner } from 'typeorm';
import { startDataApp, type DataApp } from '../../support/app.js';
import { dialect, server } from '../../support/database.js';
import { Comment, FORUM, seedForum } from './forum.js';
import { getPostgresVersion } from './ledger.js';
import { generate, type Generated, type GeneratedWrite } from './grammar.js';

const COUNT = Number(process.env.FUZZ_STATEMENTS ?? 300);
const SEED = Number(process.env.FUZZ_SEED ?? 14);

interface World {
  app: DataApp;
  runner: QueryRunner;
  schema: string;
  hiddenRows: string;
}
const worlds: World[] = [];
/** She may write every comment that she can read, one of which has hidden fields. */
const ann = { id: 1, roles: ['fields', 'editor'] };

// Two databases that differ only in what ann cannot see, and one that holds nothing else.
beforeAll(async () => {
  jest.spyOn(Logger.prototype, 'warn').mockImplementation(() => {});
  for (const [variant, seenAs] of [[0], [1], [0, 'fields']] as const) {
    // PostgreSQL takes tables without statistics for large ones, and would compile each statement.
    const extra = dialect === 'postgres' ? { options: '-c jit=off' } : undefined;
    const app = await startDataApp(FORUM, {}, { logger: undefined, extra });
    await seedForum(app, variant, seenAs);
    const schema = { postgres: 'public', sqlite: 'main', mysql: app.dataSource.driver.database! };
    const runner = app.dataSource.createQueryRunner();
    const hiddenRows = await readHiddenRows({ app, runner });
    worlds.push({ app, runner, schema: schema[dialect], hiddenRows });
  }
});
afterAll(async () => {
  for (const { app, runner } of worlds) {
    await runner.release();
    await app.close();
  }
});

/** Adds a column that derives from a hidden one, and that no entity maps. */
async function addUnmappedColumn({ app, runner }: World) {
  const storage = dialect === 'postgres' ? 'STORED' : 'VIRTUAL';
  const sql = `ALTER TABLE comment ADD doubled int GENERATED ALWAYS AS (secret * 2) ${storage}`;
  if (dialect === 'mysql') await runner.query("SET sql_mode = ''");
  await app.system(() => runner.query(sql));
}

/** MariaDB picks a wider type for a column that has been through CASE. */
function normalizeRows(rows: unknown): string[] {
  const normalizeValue = (value: unknown) =>
    value === null || value === '' || isNaN(Number(value)) ? value : Number(value);
  return [rows as object]
    .flat(2)
    .map((row) => JSON.stringify(Object.values(row).map(normalizeValue)))
    .sort();
}

async function executeWrite({ app, runner, schema }: World, write: GeneratedWrite) {
  const [set, where, returning, cte] = [write.set, write.where, write.returning, write.cte].map(
    (sql) => sql?.replaceAll('SCHEMA', schema),
  );
  const start = app.dataSource.createQueryBuilder(runner);
  const builder = set ? start.update(Comment, { amount: () => set }) : start.delete().from(Comment);
  builder.where(where!);
  if (returning) builder.returning(returning);
  if (cte) builder.addCommonTableExpression(cte, 'side');
  const { raw, affected } = await builder.execute();
  return returning ? raw : { affected };
}

async function readHiddenRows({ app, runner }: Pick<World, 'app' | 'runner'>) {
  const sql = 'SELECT id, amount FROM comment WHERE id > 3';
  return normalizeRows(await app.system(() => runner.query(sql))).join();
}

/** The state of the tables after a write. */
async function readTables(world: World) {
  const { app, runner, hiddenRows } = world;
  const stored = await app.system(async () => [
    await runner.query('SELECT id, amount FROM comment WHERE id <= 3'),
    await runner.query('SELECT * FROM tag'),
  ]);
  const changedHiddenRows = (await readHiddenRows(world)) !== hiddenRows;
  return { stored: normalizeRows(stored), changedHiddenRows };
}

interface Outcome {
  rows?: string[];
  stored?: string[];
  changedHiddenRows?: boolean;
  refused?: boolean;
  error?: string;
}

async function getOutcome(
  world: World,
  statement: Generated,
  inBuilder: boolean,
  asAnn: boolean,
): Promise<Outcome> {
  const { app, runner, schema } = world;
  const { write, changesData } = statement;
  const sql = statement.sql.replaceAll('SCHEMA', schema);
  const run = (): Promise<unknown> => {
    if (write) return executeWrite(world, write);
    return inBuilder
      ? app.dataSource.createQueryBuilder(runner).from(`(${sql}\n)`, 'result').getRawMany()
      : runner.query(sql, statement.parameters);
  };
  try {
    if (statement.mode) await runner.query(statement.mode);
    if (changesData) await runner.startTransaction();
    const rows = normalizeRows(await (asAnn ? app.as(ann, run) : app.system(run)));
    return { rows, ...(changesData && (await readTables(world))) };
  } catch (error: any) {
    // MariaDB does not let a nested WITH see an outer one, and would read the table of that name.
    const isShadowed = /Table '.*_cte_\d+' doesn't exist/.test(error.message);
    return error.code === 'GRANT_FORBIDDEN' || isShadowed
      ? { refused: true }
      : {
          error: String(error.message)
            .replace(/ near '[^]*/, '')
            .replaceAll(schema, 'SCHEMA'),
        };
  } finally {
    if (runner.isTransactionActive) await runner.rollbackTransaction();
  }
}

it(
  'hidden rows and values never change a result, which is that of the visible data alone',
  async () => {
    const tally = {
      statements: 0,
      ran: 0,
      refused: 0,
      invalid: 0,
      withRows: 0,
      writesRan: 0,
      valid: 0,
      validRefused: 0,
    };
    const faults: object[] = [];
    const statements = [...generate(SEED, COUNT, await getPostgresVersion(worlds[0].app))];
    // The reads run first, because a star would include the unmapped column that the writes need.
    const reads = statements.filter(({ write }) => !write);
    const writes = statements.filter(({ write }) => write);
    for (const statement of [...reads, ...writes]) {
      if (statement === writes[0]) await Promise.all(worlds.slice(0, 2).map(addUnmappedColumn));
      const inBuilder =
        tally.statements++ % 4 === 1 && !statement.changesData && !statement.parameters?.length;
      const [first, second, expected] = await Promise.all(
        worlds.map((world, index) => getOutcome(world, statement, inBuilder, index < 2)),
      );
      tally[first.rows ? 'ran' : first.refused ? 'refused' : 'invalid']++;
      if (first.stored) tally.writesRan++;
      if (expected.rows && !statement.mayBeRefused) {
        tally.valid++;
        if (first.refused) tally.validRefused++;
      }
      if (first.rows?.length) tally.withRows++;
      const isLeak = first.changedHiddenRows || JSON.stringify(first) !== JSON.stringify(second);
      const isWrong =
        expected.rows &&
        !statement.mutated &&
        !first.refused &&
        JSON.stringify(first) !== JSON.stringify(expected);
      if (isLeak || isWrong) faults.push({ first, second, expected, inBuilder, ...statement });
    }
    if (process.env.FUZZ_STATEMENTS)
      process.stdout.write(
        `${JSON.stringify({ server, seed: SEED, ...tally, faults: faults.length })}\n`,
      );
    expect(
      faults
        .sort((a: any, b: any) => JSON.stringify(a).length - JSON.stringify(b).length)
        .slice(0, 8)
        .map((fault) => JSON.stringify(fault)),
    ).toEqual([]);
    expect(tally.validRefused).toBeLessThan(tally.valid / 50);
    expect(tally.writesRan).toBeGreaterThan(COUNT / 25);
    expect(tally.withRows).toBeGreaterThan(COUNT / 3);
  },
  60_000 + COUNT * 200,
);
