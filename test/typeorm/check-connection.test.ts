import { afterAll, beforeAll, beforeEach, describe, expect, it } from '@jest/globals';
import {
  Body,
  Controller,
  Get,
  Injectable,
  Post,
  Req,
  UseInterceptors,
  type CallHandler,
  type ExecutionContext,
  type INestApplication,
} from '@nestjs/common';
import { Test } from '@nestjs/testing';
import { TypeOrmModule } from '@nestjs/typeorm';
import { actor, Authorize, GrantModule, GrantService, Rbac } from 'nestjs-grant';
import { from, lastValueFrom } from 'rxjs';
import supertest from 'supertest';
import {
  Column,
  DataSource,
  Entity,
  ManyToOne,
  PrimaryColumn,
  type EntityManager,
  type QueryRunner,
} from 'typeorm';
import { createDatabase, dialect } from '../support/database.js';

@Entity()
@Rbac<Board>({ roles: { authenticated: { actions: ['*'], scope: { ownerId: actor('id') } } } })
class Board {
  @PrimaryColumn() id: number;
  @Column() ownerId: number;
}

@Entity()
@Rbac<Card>({
  roles: { authenticated: { actions: ['*'], scope: { board: { ownerId: actor('id') } } } },
})
class Card {
  @PrimaryColumn() id: number;
  @Column() title: string;
  @Column() boardId: number;
  @ManyToOne(() => Board) board: Board;
}

const USER = { id: 1 };

@Injectable()
class CallbackTransaction {
  constructor(private readonly dataSource: DataSource) {}

  intercept(context: ExecutionContext, next: CallHandler) {
    return from(
      this.dataSource.transaction((manager) => {
        context.switchToHttp().getRequest().manager = manager;
        return lastValueFrom(next.handle());
      }),
    );
  }
}

@Injectable()
class RunnerTransaction {
  constructor(private readonly dataSource: DataSource) {}

  async intercept(context: ExecutionContext, next: CallHandler) {
    const runner = this.dataSource.createQueryRunner();
    await runner.startTransaction();
    context.switchToHttp().getRequest().manager = runner.manager;
    const run = async () => {
      const result = await lastValueFrom(next.handle());
      await runner.commitTransaction();
      return result;
    };
    return from(run().finally(() => runner.release()));
  }
}

type TransactionalRequest = { manager: EntityManager };

@Controller('cards')
@Authorize(Card)
class CardsController {
  @Post('callback')
  @UseInterceptors(CallbackTransaction)
  createInCallback(@Req() { manager }: TransactionalRequest, @Body() body: Card) {
    return manager.save(manager.create(Card, body));
  }

  @Post('runner')
  @UseInterceptors(RunnerTransaction)
  createOnRunner(@Req() { manager }: TransactionalRequest, @Body() body: Card) {
    return manager.save(manager.create(Card, body));
  }

  @Post('inserted')
  @UseInterceptors(RunnerTransaction)
  async insert(@Req() { manager }: TransactionalRequest, @Body() body: Card) {
    const card = manager.create(Card, body);
    await manager.insert(Card, card);
    return card;
  }

  @Get(':id')
  @Authorize(Card, 'read', { param: 'id' })
  admit() {
    return 'admitted';
  }
}

let app: INestApplication;
let dataSource: DataSource;
let grant: GrantService;
let database: Awaited<ReturnType<typeof createDatabase>>;
let [defaultSchema, tenantSchema] = ['public', 'tenant'];

const runAsUser = <T>(work: () => Promise<T>) => grant.runAs(USER, work);
const query = (sql: string) => grant.asSystem(() => dataSource.query(sql));
const loadCard = (manager: EntityManager, id: number) =>
  grant.asSystem(() => manager.findOneByOrFail(Card, { id }));
const checkRead = (card: object) => grant.current().check('read', card);
const useSchema = (runner: QueryRunner, schema: string) =>
  runner.query(dialect === 'postgres' ? `SET search_path TO ${schema}` : `USE ${schema}`);

async function inTenantSchema<T>(work: (runner: QueryRunner) => Promise<T>) {
  const runner = dataSource.createQueryRunner();
  try {
    await useSchema(runner, tenantSchema);
    return await work(runner);
  } finally {
    await useSchema(runner, defaultSchema);
    await runner.release();
  }
}

(dialect === 'sqlite' ? describe.skip : describe)('with a pool of two', () => {
  beforeAll(async () => {
    database = await createDatabase();
    const options = { ...database.options, entities: [Board, Card], poolSize: 2 };
    const module = await Test.createTestingModule({
      imports: [TypeOrmModule.forRoot(options as never), GrantModule.forRoot()],
      controllers: [CardsController],
    }).compile();
    app = module.createNestApplication();
    [dataSource, grant] = [app.get(DataSource), app.get(GrantService)];
    app.use((request: any, response: any, next: () => void) => {
      request.user = USER;
      if (!request.headers['x-tenant']) return next();
      void inTenantSchema(() => new Promise((resolve) => (response.on('close', resolve), next())));
    });
    await app.listen(0, '127.0.0.1');

    if (dialect === 'mysql')
      [defaultSchema, tenantSchema] = ['', '_tenant'].map((it) => dataSource.driver.database + it);
    await query(`CREATE SCHEMA ${tenantSchema}`);
    await query('INSERT INTO board VALUES (1, 1), (2, 2)');
    await query("INSERT INTO card VALUES (1, 'default 1', 1), (2, 'default 2', 2)");
    // The same keys as in the default schema, with the owners swapped.
    for (const table of ['board', 'card'])
      await query(`CREATE TABLE ${tenantSchema}.${table} AS SELECT * FROM ${table} WHERE id < 0`);
    await query(`INSERT INTO ${tenantSchema}.board VALUES (1, 2), (2, 1)`);
    await query(`INSERT INTO ${tenantSchema}.card VALUES (1, 'tenant 1', 1), (2, 'tenant 2', 2)`);
  });

  beforeEach(() => query('DELETE FROM card WHERE id > 2'));

  afterAll(async () => {
    if (dialect === 'mysql') await query(`DROP SCHEMA ${tenantSchema}`);
    await app.close();
    await database.drop();
  });

  describe("in the app's transaction", () => {
    it.each(['callback', 'runner', 'inserted'])(
      '30 concurrent requests to /cards/%s each return the card that they created',
      async (path) => {
        const cards = Array.from({ length: 30 }, (_, index) => ({
          id: 10 + index,
          title: 'new',
          boardId: 1,
        }));
        const post = (card: object) =>
          supertest(app.getHttpServer()).post(`/cards/${path}`).send(card);
        const responses = await Promise.all(cards.map(post));
        expect(responses.map(({ status, body }) => [status, body])).toEqual(
          cards.map((card) => [201, card]),
        );
        await post({ id: 99, title: 'forbidden', boardId: 2 }).expect(403);
        expect(await query('SELECT id FROM card')).toHaveLength(32);
      },
    );

    it('each of two concurrent transactions decides on its own uncommitted rows', async () => {
      const bothInserted = [1, 2].map(() => Promise.withResolvers<void>());
      const createAndCheck = (id: number, index: number) =>
        dataSource.transaction(async (manager) => {
          await manager.insert(Card, { id, title: 'new', boardId: 1 });
          bothInserted[index].resolve();
          await Promise.all(bothInserted.map(({ promise }) => promise));
          return checkRead(manager.create(Card, { id }));
        });
      expect(await runAsUser(() => Promise.all([3, 4].map(createAndCheck)))).toEqual([true, true]);
    });

    it('a check sees an uncommitted revocation, and not one that was rolled back', () =>
      runAsUser(async () => {
        const card = await loadCard(dataSource.manager, 1);
        const runner = dataSource.createQueryRunner();
        await runner.query('BEGIN');
        await grant.asSystem(() => runner.manager.update(Board, 1, { ownerId: 2 }));
        const answers = [await checkRead(card)];
        await runner.query('ROLLBACK');
        answers.push(await checkRead(card));
        await runner.release();
        expect(answers).toEqual([false, true]);
      }));

    it('a check answers after a statement has failed', () =>
      runAsUser(() =>
        dataSource.transaction(async (manager) => {
          const cards = [await loadCard(manager, 1), await loadCard(manager, 2)];
          await expect(manager.query('SELECT missing_function()')).rejects.toThrow();
          expect(await Promise.all(cards.map(checkRead))).toEqual([true, false]);
        }),
      ));

    (dialect === 'postgres' ? it : it.skip)('a failed check makes the commit fail', async () => {
      const locker = dataSource.createQueryRunner();
      await locker.startTransaction();
      await grant.asSystem(() => locker.query('LOCK TABLE board'));
      const transaction = runAsUser(() =>
        dataSource.transaction(async (manager) => {
          await manager.query("SET LOCAL lock_timeout = '5ms'");
          await checkRead(manager.create(Card, { id: 1 })).catch(() => {});
        }),
      );
      await expect(transaction.finally(() => locker.release())).rejects.toThrow('lock timeout');
    });

    it('a check does not wait for a stream that occupies the connection', () =>
      runAsUser(() =>
        dataSource.transaction(async (manager) => {
          const builder = manager.createQueryBuilder(Card, 'card').select('card.id', 'id');
          const answers = [];
          for await (const { id } of await builder.stream())
            answers.push(await checkRead(manager.create(Card, { id })));
          expect(answers).toEqual([true]);
        }),
      ));

    it("a subscriber's check uses the connection of the write", async () => {
      const answers: boolean[] = [];
      dataSource.subscribers.push({
        afterInsert: async ({ entity }) => void answers.push(await checkRead(entity)),
      });
      const save = (id: number) =>
        runAsUser(() =>
          dataSource.manager.save(dataSource.manager.create(Card, { id, title: '', boardId: 1 })),
        );
      await Promise.all([3, 4, 5, 6].map(save)).finally(() => dataSource.subscribers.pop());
      expect(answers).toEqual([true, true, true, true]);
    });
  });

  describe('on a session with its own schema', () => {
    const loadBoth = async (manager: EntityManager) => [
      await loadCard(manager, 1),
      await loadCard(manager, 2),
    ];
    const decide = async (cards: Card[]) => ({
      checks: await Promise.all(cards.map(checkRead)),
      serialized: await grant.current().serialize(cards),
    });
    const TENANT_DECISIONS = {
      checks: [false, true],
      serialized: [{ id: 1 }, { id: 2, title: 'tenant 2', boardId: 2 }],
    };
    const DEFAULT_DECISIONS = {
      checks: [true, false],
      serialized: [{ id: 1, title: 'default 1', boardId: 1 }, { id: 2 }],
    };

    it('rows are decided in their schema, while the runner is held and after its release', () =>
      runAsUser(async () => {
        const cards = await inTenantSchema(async (runner) => {
          const cards = await loadBoth(runner.manager);
          expect(await decide(cards)).toEqual(TENANT_DECISIONS);
          return cards;
        });
        expect(await decide(cards)).toEqual(TENANT_DECISIONS);
        // Both connections of the pool are back in the default schema.
        const reloaded = await Promise.all([1, 1].map((id) => loadCard(dataSource.manager, id)));
        expect(reloaded.map(({ title }) => title)).toEqual(['default 1', 'default 1']);
      }));

    it.each([false, true])(
      'rows keep their schema when the runner changes to another (in a transaction: %s)',
      (usesTransaction) =>
        runAsUser(async () => {
          const defaultCards = await loadBoth(dataSource.manager);
          await inTenantSchema(async (runner) => {
            if (usesTransaction) await runner.startTransaction();
            const tenantCards = await loadBoth(runner.manager);
            expect(await decide(defaultCards)).toEqual(DEFAULT_DECISIONS);
            expect((await loadCard(runner.manager, 1)).title).toBe('tenant 1');
            await useSchema(runner, defaultSchema);
            expect(await decide(tenantCards)).toEqual(TENANT_DECISIONS);
            expect((await loadCard(runner.manager, 1)).title).toBe('default 1');
            if (usesTransaction) await runner.commitTransaction();
          });
        }),
    );

    (dialect === 'postgres' ? it : it.skip).each([
      'SET LOCAL search_path TO tenant',
      "SELECT set_config('search_path', 'tenant', true) FROM pg_catalog.pg_database LIMIT 1",
    ])('rows keep their schema after a transaction that began with %s', (sql) =>
      runAsUser(async () => {
        const [cards, saved] = await dataSource.transaction(async (manager) => {
          await manager.query(sql);
          const card = manager.create(Card, { id: 2, title: 'tenant 2' });
          return [await loadBoth(manager), await manager.save(card)] as const;
        });
        expect(await decide(cards)).toEqual(TENANT_DECISIONS);
        expect(await checkRead(saved)).toBe(true);
      }),
    );

    it("rows are decided on their runner if the driver's own client chose its schema", () =>
      runAsUser(async () => {
        const runners = [dataSource.createQueryRunner(), dataSource.createQueryRunner()];
        await runners[0].connect();
        const connection = await runners[1].connect();
        const client = connection.promise?.() ?? connection;
        await useSchema(client, tenantSchema);
        const decisions = [];
        for (const { manager } of runners) decisions.push(await decide(await loadBoth(manager)));
        await useSchema(client, defaultSchema);
        for (const runner of runners) await runner.release();
        expect(decisions).toEqual([DEFAULT_DECISIONS, TENANT_DECISIONS]);
      }));

    it("a caller's reads and writes follow the session's schema", () =>
      runAsUser(() =>
        inTenantSchema(async ({ manager }) => {
          expect((await manager.find(Card)).map(({ title }) => title)).toEqual(['tenant 2']);
          const update = (id: number) => manager.update(Card, id, { title: `tenant ${id}` });
          expect([(await update(1)).affected, (await update(2)).affected]).toEqual([0, 1]);
        }),
      ));

    it('a write is rolled back if a subscriber moves it out of the checked schema', async () => {
      const runner = dataSource.createQueryRunner();
      const update = (id: number) =>
        runAsUser(() => runner.manager.update(Card, id, { title: 'new', boardId: () => '2' }));
      dataSource.subscribers.push({
        beforeQuery: async ({ query }) => {
          if (query.startsWith('UPDATE')) await useSchema(runner, tenantSchema);
        },
      });
      // Card 1 is the user's only in the default schema, and board 2 only in the tenant's.
      const error = await update(1).catch((error: unknown) => error);
      dataSource.subscribers.pop();
      await useSchema(runner, defaultSchema);
      await runner.release();
      expect(error).toMatchObject({ code: 'GRANT_CONFIG' });
      const cards = await inTenantSchema(({ manager }) => loadBoth(manager));
      expect(cards.map(({ title }) => title)).toEqual(['tenant 1', 'tenant 2']);
    });

    it('the guard looks in the schema that middleware chose', async () => {
      const getStatus = async (id: number, headers = {}) =>
        (await supertest(app.getHttpServer()).get(`/cards/${id}`).set(headers)).status;
      const tenant = { 'x-tenant': 'yes' };
      const statuses = [getStatus(1), getStatus(2), getStatus(1, tenant), getStatus(2, tenant)];
      expect(await Promise.all(statuses)).toEqual([200, 404, 404, 200]);
    });

    it('a record that was not loaded is decided in the one schema that the code uses', () =>
      runAsUser(() =>
        inTenantSchema(async () => {
          const card = dataSource.manager.create(Card, { id: 2 });
          expect(await checkRead(card)).toBe(true);
          const other = dataSource.createQueryRunner();
          await useSchema(other, defaultSchema);
          const error = await checkRead(card).catch((error: unknown) => error);
          await other.release();
          expect(error).toMatchObject({ code: 'GRANT_UNDECIDABLE' });
        }),
      ));
  });
});
