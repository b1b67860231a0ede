// Injects one fault before or after each statement of each kind of write, while other requests
// share a pool of two. FAULT_SEED chooses the other requests, and the sample of cases that runs;
// FAULT_CASES=all runs every case.
import { AsyncLocalStorage } from 'node:async_hooks';
import { hash } from 'node:crypto';
import { setTimeout } from 'node:timers/promises';
import { afterAll, beforeAll, describe, expect, it, jest } from '@jest/globals';
import { Logger } from '@nestjs/common';
import { actor, Rbac } from 'nestjs-grant';
import {
  Column,
  DataSource,
  DeleteDateColumn,
  Entity,
  JoinTable,
  ManyToMany,
  ManyToOne,
  PrimaryColumn,
  type EntityManager,
  type QueryRunner,
} from 'typeorm';
import { startDataApp, type DataApp } from '../../support/app.js';
import { createDatabase, dialect } from '../../support/database.js';
import { startFaultProxy } from './fault-proxy.js';

@Entity()
@Rbac<Project>({ roles: { authenticated: { actions: ['read'] } } })
class Project {
  @PrimaryColumn() id: number;
  @Column() leadId: number;
}

@Entity()
@Rbac<Label>({ roles: { authenticated: { actions: ['read'], scope: { id: 1 } } } })
class Label {
  @PrimaryColumn() id: number;
}

@Entity()
@Rbac<Task>({
  roles: {
    authenticated: [
      { actions: ['read'] },
      { actions: ['*'], scope: { project: { leadId: actor('id') } } },
    ],
  },
})
class Task {
  @PrimaryColumn() id: number;
  @Column({ default: 'old' }) title: string;
  @Column() projectId: number;
  @ManyToOne(() => Project) project: Project;
  @ManyToMany(() => Label) @JoinTable() labels: Label[];
  @DeleteDateColumn() deletedAt: Date;
}

@Entity()
@Rbac<Note>({ roles: { authenticated: { actions: ['*'], scope: { ownerId: actor('id') } } } })
class Note {
  @PrimaryColumn() id: number;
  @Column() ownerId: number;
}

const SEED = Number(process.env.FAULT_SEED ?? 26);
const RUNS_ALL_CASES = process.env.FAULT_CASES === 'all';
const SAMPLED_CASE_COUNT = 6;
const USER = { id: 1 };
const [OWN_PROJECT, OTHER_PROJECT] = [1, 2];

interface Write {
  /** `id` is a task of the user's if `isPermitted`, and `id + 1` is somebody else's. `id + 2` is unused. */
  run(manager: EntityManager, id: number, isPermitted: boolean): Promise<unknown>;
  /** The tasks from `id` on after the permitted write, as `describeTasks` gives them. */
  expected: string;
}

const UNCHANGED = '0:old@1 1:old@2';
const getProjectId = (isPermitted: boolean) => (isPermitted ? OWN_PROJECT : OTHER_PROJECT);
// Only the stored row shows the value of an expression, so a refusal has a write to roll back.
const getProjectSql = (isPermitted: boolean) => () => String(getProjectId(isPermitted));

const WRITES: Record<string, Write> = {
  update: {
    run: (manager, id, isPermitted) =>
      manager.update(Task, id, { title: 'new', projectId: getProjectSql(isPermitted) }),
    expected: '0:new@1 1:old@2',
  },
  'update by criteria': {
    run: (manager, id, isPermitted) =>
      manager
        .createQueryBuilder()
        .update(Task)
        .set(isPermitted ? { title: 'new' } : { projectId: OTHER_PROJECT })
        .where('id BETWEEN :id AND :id + 1', { id })
        .execute(),
    expected: '0:new@1 1:old@2',
  },
  insert: {
    run: (manager, id, isPermitted) =>
      manager.insert(Task, { id: id + 2, title: 'new', projectId: getProjectSql(isPermitted) }),
    expected: `${UNCHANGED} 2:new@1`,
  },
  upsert: {
    run: (manager, id, isPermitted) =>
      manager.upsert(
        Task,
        [id, id + 2].map((id) => ({ id, title: 'new', projectId: getProjectSql(isPermitted) })),
        ['id'],
      ),
    expected: '0:new@1 1:old@2 2:new@1',
  },
  delete: {
    run: (manager, id, isPermitted) => manager.delete(Task, isPermitted ? id : id + 1),
    expected: '1:old@2',
  },
  softDelete: {
    run: (manager, id, isPermitted) => manager.softDelete(Task, isPermitted ? id : id + 1),
    expected: '0:old@1-deleted 1:old@2',
  },
  save: {
    run: (manager, id, isPermitted) =>
      manager.save(Task, [
        { id: id + 2, title: 'new', projectId: OWN_PROJECT },
        { id, title: 'new', projectId: getProjectId(isPermitted) },
      ]),
    expected: '0:new@1 1:old@2 2:new@1',
  },
  'save without a transaction': {
    run: (manager, id, isPermitted) =>
      manager.save(
        Task,
        { id, title: 'new', projectId: getProjectSql(isPermitted) as never },
        { transaction: false },
      ),
    expected: '0:new@1 1:old@2',
  },
  remove: {
    run: (manager, id, isPermitted) =>
      manager.remove(manager.create(Task, { id: isPermitted ? id : id + 1 })),
    expected: '1:old@2',
  },
  link: {
    run: (manager, id, isPermitted) =>
      manager
        .createQueryBuilder()
        .relation(Task, 'labels')
        .of(id)
        .add(isPermitted ? [1] : [1, 2]),
    expected: '0:old@1#1 1:old@2',
  },
};

const CALL_SITES = ['pool', 'runner', 'transaction'] as const;
const FAULTS = ['abort', 'timeout', 'timeout of every statement', 'release', 'cut'] as const;

interface Case {
  write: string;
  isPermitted: boolean;
  callSite: (typeof CALL_SITES)[number];
  fault?: (typeof FAULTS)[number];
  statementIndex?: number;
  timing?: 'before' | 'after';
}

function pickRandom<T>(items: T[], count: number, seed: number) {
  const getKey = (item: T) => hash('sha1', `${seed} ${items.indexOf(item)}`);
  return items.toSorted((a, b) => (getKey(a) < getKey(b) ? -1 : 1)).slice(0, count);
}

/** The case that the running code belongs to. Other requests have none. */
const activeCase = new AsyncLocalStorage<
  Case & {
    statementCount: number;
    hasFired?: boolean;
    runner?: QueryRunner;
    cleanup: Promise<unknown>[];
  }
>();

(dialect === 'sqlite' ? describe.skip : describe)('under injected faults', () => {
  let app: DataApp;
  let observer: DataSource;
  let proxy: Awaited<ReturnType<typeof startFaultProxy>>;
  let database: Awaited<ReturnType<typeof createDatabase>>;
  const clients = new Set<any>();
  let nextId = 0;

  /** Sends one statement through the driver's client, with the fault of the active case. */
  async function sendWithFault(client: any, query: any, sql: string, values: unknown[]) {
    const current = activeCase.getStore();
    const send = () => query(sql, values);
    if (!current) return send();
    const isTarget = current.statementCount++ === current.statementIndex;
    const repeats = current.hasFired && current.fault === 'timeout of every statement';
    if (!isTarget && !repeats) return send();
    current.hasFired = true;
    const isBefore = current.timing === 'before';
    const proxied = proxy.getConnection(client);
    switch (current.fault) {
      case 'abort':
        // The server raises an error, in place of the statement or after running it.
        if (!isBefore) await send();
        return query('SELECT missing_function()', []);
      case 'release':
        if (isBefore)
          current.cleanup.push(activeCase.exit(() => releaseFromOutside(current.runner!)));
        return send().finally(() => {
          if (!isBefore)
            current.cleanup.push(activeCase.exit(() => releaseFromOutside(current.runner!)));
        });
      case 'cut':
        if (isBefore) proxied?.cut();
        else if (proxied) proxied.cutsResponse = true;
        return send();
      default:
        // `pg` drops a statement that times out in its queue, and both drivers let a sent one run.
        if (isBefore) throw new Error('Query read timeout');
        proxied?.delayResponses(4);
        return query({ text: sql, sql, query_timeout: 1, timeout: 1 }, values);
    }
  }

  // A disconnect arrives in an async context of its own.
  const runOutside = AsyncLocalStorage.snapshot();
  const releaseFromOutside = (runner: QueryRunner) => runOutside(() => runner.release());

  function instrumentClient(client: any) {
    clients.add(client);
    const wrap = (target: any) => {
      const query = target.query.bind(target);
      target.query = (sql: string, values: unknown[]) => sendWithFault(client, query, sql, values);
      return target;
    };
    if (dialect === 'postgres') return void wrap(client.on('error', () => {}));
    const promise = client.promise.bind(client);
    client.promise = () => wrap(promise());
  }

  beforeAll(async () => {
    jest.spyOn(Logger.prototype, 'error').mockImplementation(() => {});
    database = await createDatabase();
    const { url } = database.options as { url: string };
    proxy = await startFaultProxy(url);
    const silent = { poolErrorHandler: () => {} };
    app = await startDataApp([Project, Label, Task, Note], {}, {
      url: proxy.url,
      poolSize: 2,
      ...silent,
    } as never);
    observer = await new DataSource({ ...database.options, synchronize: false }).initialize();
    const driver: any = app.dataSource.driver;
    (driver.master ?? driver.pool).on('acquire', (client: any) => {
      if (!clients.has(client)) instrumentClient(client);
    });
    await observer.query('INSERT INTO project VALUES (1, 1), (2, 2)');
    await observer.query('INSERT INTO label VALUES (1), (2)');
  });

  afterAll(async () => {
    jest.restoreAllMocks();
    await observer.destroy();
    await app.close();
    proxy.close();
    await database.drop();
  });

  async function describeTasks(id: number) {
    const quote = (name: string) => observer.driver.escape(name);
    const rows: any[] = await observer.query(
      `SELECT * FROM task LEFT JOIN task_labels_label ON ${quote('taskId')} = id WHERE id BETWEEN ${id} AND ${id + 2} ORDER BY id`,
    );
    const describeRow = ({ title, projectId, deletedAt, labelId, ...row }: any) =>
      `${row.id - id}:${title}@${projectId}${deletedAt ? '-deleted' : ''}${labelId ? `#${labelId}` : ''}`;
    return rows.map(describeRow).join(' ');
  }

  /** Asks the server about each connection of the pool, past TypeORM and this library. */
  async function countOpenTransactions() {
    const runners = [1, 2].map(() => app.dataSource.createQueryRunner());
    const answers = await Promise.allSettled(
      runners.map(async (runner) => {
        const client = await runner.connect();
        if (dialect === 'mysql') return (await client.promise().query('DO 0'))[0].serverStatus & 1;
        const sql = 'SELECT transaction_timestamp() <> statement_timestamp() AS begun';
        return Number((await client.query(sql)).rows[0].begun);
      }),
    );
    for (const runner of runners) await runner.release();
    return answers.filter((it) =>
      it.status === 'fulfilled' ? it.value : it.reason.code === '25P02',
    ).length;
  }

  const isFulfilled = (work: Promise<unknown>) => work.then(() => true).catch(() => false);

  /** Runs the write of a case. In a transaction the app first writes a note, then swallows the error and commits. */
  async function runWrite(id: number) {
    const current = activeCase.getStore()!;
    const write = (manager: EntityManager) =>
      isFulfilled(WRITES[current.write].run(manager, id, current.isPermitted));
    if (current.callSite === 'pool') return { isWritten: await write(app.dataSource.manager) };
    const runner = (current.runner = app.dataSource.createQueryRunner());
    try {
      if (current.callSite === 'runner') return { isWritten: await write(runner.manager) };
      await activeCase.exit(async () => {
        await runner.startTransaction();
        await runner.manager.insert(Note, { id, ownerId: 1 });
      });
      const isWritten = await write(runner.manager);
      // After an error of the app's own statement, PostgreSQL would turn a bare COMMIT into a rollback.
      const commit = () => runner.query('SELECT 1').then(() => runner.commitTransaction());
      const isCommitted = await activeCase.exit(() => isFulfilled(commit()));
      return { isWritten: isWritten && isCommitted, isCommitted };
    } finally {
      await runner.release();
    }
  }

  /** Other requests queue for the pool. One rolls back and one commits whatever its connection holds. */
  function runOtherRequests(id: number) {
    const requests = [
      (id: number) => app.repo(Note).insert({ id, ownerId: 1 }),
      (id: number) => app.repo(Note).save({ id, ownerId: 1 }),
      () => app.dataSource.transaction(() => Promise.reject(new Error('rolled back'))),
    ];
    const order = pickRandom(requests, requests.length, SEED + id);
    return async () => {
      const acknowledgedIds: number[] = [];
      const noteIds = order.map(() => (nextId += 1));
      await Promise.all(
        order.map(async (request, index) => {
          if (await isFulfilled(app.as(USER, () => request(noteIds[index]))))
            acknowledgedIds.push(noteIds[index]);
        }),
      );
      return acknowledgedIds;
    };
  }

  /** Runs one case, checks the invariants, and returns the number of statements that the write sent. */
  async function runCase(testCase: Case) {
    const id = (nextId += 3) + 1;
    nextId += 3;
    await observer.query(
      `INSERT INTO task (id, ${observer.driver.escape('projectId')}) VALUES (${id}, 1), (${id + 1}, 2)`,
    );
    const current = { ...testCase, statementCount: 0, cleanup: [] };
    const sendRequests = runOtherRequests(id);
    const [{ isWritten, isCommitted }, concurrentIds] = await Promise.all([
      activeCase.run(current, () => app.as(USER, () => runWrite(id))),
      sendRequests(),
    ]);
    await Promise.all(current.cleanup);
    // Lets the pool notice a connection that was cut.
    if (testCase.fault === 'cut') await setTimeout(2);
    const openTransactionCount = await countOpenTransactions();
    const noteIds = [...concurrentIds, ...(await sendRequests()), ...(isCommitted ? [id] : [])];
    const notes: any[] = await observer.query(`SELECT id FROM note WHERE id >= ${id}`);
    const tasks = await describeTasks(id);

    if (!testCase.fault) expect(isCommitted).not.toBe(false);
    const { expected } = WRITES[testCase.write];
    const permittedOutcomes = isWritten ? [expected] : [UNCHANGED, expected];
    expect({
      ...testCase,
      openTransactionCount,
      lostNoteIds: noteIds.filter((noteId) => !notes.some((note) => note.id === noteId)),
      hasOtherWrites: noteIds.length >= 2,
      isWritten,
      tasks,
    }).toEqual({
      ...testCase,
      openTransactionCount: 0,
      lostNoteIds: [],
      hasOtherWrites: true,
      isWritten: testCase.isPermitted && (testCase.fault ? isWritten : true),
      tasks: testCase.isPermitted
        ? (permittedOutcomes.find((outcome) => outcome === tasks) ?? expected)
        : UNCHANGED,
    });
    return current.statementCount;
  }

  describe.each(Object.keys(WRITES))('%s', (write) => {
    it.each(CALL_SITES)(
      'through a %s loses nothing, commits nothing forbidden and leaves no transaction',
      async (callSite) => {
        const cases: Case[] = [];
        for (const isPermitted of [true, false]) {
          const base = { write, callSite, isPermitted };
          const statementCount = await runCase(base);
          const faults = FAULTS.filter((fault) => fault !== 'release' || callSite !== 'pool');
          for (let statementIndex = 0; statementIndex < statementCount; statementIndex++)
            for (const fault of faults)
              for (const timing of ['before', 'after'] as const)
                cases.push({ ...base, fault, statementIndex, timing });
        }
        const sample = pickRandom(cases, SAMPLED_CASE_COUNT, SEED + nextId);
        for (const testCase of RUNS_ALL_CASES ? cases : sample) await runCase(testCase);
      },
      300_000,
    );
  });
});
