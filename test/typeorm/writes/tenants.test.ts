import { afterAll, beforeAll, expect, it } from '@jest/globals';
import {
  Body,
  Controller,
  Get,
  Inject,
  Param,
  Post,
  Put,
  type INestApplication,
} from '@nestjs/common';
import { Test } from '@nestjs/testing';
import { TypeOrmModule } from '@nestjs/typeorm';
import {
  Authorize,
  GrantModule,
  GrantService,
  Rbac,
  tenant,
  type ScopeRequest,
} from 'nestjs-grant';
import {
  Column,
  DataSource,
  Entity,
  LessThan,
  ManyToOne,
  PrimaryColumn,
  type DataSourceOptions,
  type Relation,
} from 'typeorm';
import { createDatabase } from '../../support/database.js';

@Entity()
@Rbac<Office>({ roles: { authenticated: { actions: ['read'], scope: 'local' } } })
class Office {
  @PrimaryColumn() id: number;
  @Column() tenantId: number;
}

@Entity()
@Rbac<Ticket>({ roles: { authenticated: { actions: ['*'], scope: { tenantId: tenant() } } } })
class Ticket {
  @PrimaryColumn() id: number;
  @Column() tenantId: number;
  @Column({ type: 'int', nullable: true }) editedBy: number | null;
  @ManyToOne(() => Office) office: Relation<Office>;
}

/** Takes a connection of its own, as most resolvers do. */
class Offices {
  constructor(@Inject(DataSource) private readonly dataSource: DataSource) {}

  async resolve(_scope: string, request: ScopeRequest) {
    const offices = await this.dataSource.manager.findBy(Office, {
      tenantId: request.tenant as number,
    });
    return { id: { in: offices.map(({ id }) => id) } };
  }
}

@Controller('tickets')
@Authorize(Ticket)
class Tickets {
  constructor(@Inject(DataSource) private readonly dataSource: DataSource) {}

  @Get()
  list() {
    return this.dataSource.manager.find(Ticket);
  }

  @Post()
  create(@Body() body: Ticket) {
    return this.dataSource.manager.save(Ticket, body);
  }

  @Put(':id')
  edit(@Param('id') id: string, @Body() { editedBy }: Ticket) {
    return this.dataSource.transaction(async (manager) => {
      await manager.update(Ticket, { id: LessThan(3) }, { editedBy });
      return manager.save(Ticket, { id: Number(id), editedBy });
    });
  }
}

let app: INestApplication;
let database: Awaited<ReturnType<typeof createDatabase>>;
const system = <T>(work: (dataSource: DataSource) => T) =>
  app.get(GrantService).asSystem(() => work(app.get(DataSource)));

beforeAll(async () => {
  database = await createDatabase();
  const tenantOf = (request: { headers: Record<string, string> }) =>
    Number(request.headers['x-tenant']);
  const module = await Test.createTestingModule({
    imports: [
      TypeOrmModule.forRoot({
        ...database.options,
        entities: [Office, Ticket],
        poolSize: 3,
      } as DataSourceOptions),
      GrantModule.forRoot({ actor: () => ({ id: 1 }), tenant: tenantOf, scopeResolver: Offices }),
    ],
    controllers: [Tickets],
  }).compile();
  app = module.createNestApplication({ logger: false });
  await app.listen(0, '127.0.0.1');
});

afterAll(async () => {
  await app.close();
  await database.drop();
});

it('200 interleaved requests from two tenants on a pool of three cross no row', async () => {
  await system(async ({ manager }) => {
    await manager.insert(
      Office,
      [1, 2].map((id) => ({ id, tenantId: id })),
    );
    await manager.insert(
      Ticket,
      [1, 2].map((id) => ({ id, tenantId: id })),
    );
  });
  const url = await app.getUrl();
  const requests = Array.from({ length: 200 }, async (_, index) => {
    const [own, other] = index % 2 ? [1, 2] : [2, 1];
    const [method, path, body, status] = (
      [
        ['GET', '', undefined, 200],
        ['POST', '', { id: 10 + index, tenantId: own, office: { id: own } }, 201],
        ['POST', '', { id: 10 + index, tenantId: own, office: { id: other } }, 403],
        ['PUT', `/${own}`, { editedBy: own }, 200],
        ['PUT', `/${other}`, { editedBy: -own }, 403],
      ] as const
    )[index % 5];
    const headers = { 'content-type': 'application/json', 'x-tenant': String(own) };
    const response = await fetch(`${url}/tickets${path}`, {
      method,
      headers,
      body: JSON.stringify(body),
    });
    const answer = (await response.json()) as Ticket[];
    expect([method, response.status]).toEqual([method, status]);
    if (method === 'GET')
      expect([...new Set(answer.map(({ tenantId }) => tenantId))]).toEqual([own]);
  });
  await Promise.all(requests);

  const tickets = await system(({ manager }) =>
    manager.find(Ticket, { relations: { office: true } }),
  );
  expect(tickets).toHaveLength(42);
  const crossed = tickets.filter(
    ({ tenantId, editedBy, office }) =>
      (editedBy ?? tenantId) !== tenantId || (office?.id ?? tenantId) !== tenantId,
  );
  expect(crossed).toEqual([]);
});
