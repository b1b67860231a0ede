// One app with one large route, for memory.mjs. Without the library, it is plain Nest and TypeORM.
import { GCProfiler } from 'node:v8';
import { ClassSerializerInterceptor, Controller, Get, Inject } from '@nestjs/common';
import { NestFactory, Reflector } from '@nestjs/core';
import { DataSource } from 'typeorm';
import { serve } from './harness.mjs';
import { defineOrders } from './orders.mjs';
import { rootModule } from './nest-context.mjs';

const { url, rules, relations, isSystemLoad, isTransformed } = JSON.parse(process.argv[2]);
const library = rules ? await import('nestjs-grant') : undefined;
const { Purchase, entities } = defineOrders(library, rules);

class PurchasesController {
  constructor(dataSource, grant) {
    this.purchases = dataSource.getRepository(Purchase);
    this.grant = grant;
  }

  list() {
    const findAll = () => this.purchases.find({ relations, order: { id: 'ASC' } });
    return library && isSystemLoad ? this.grant.asSystem(findAll) : findAll();
  }
}
const { prototype } = PurchasesController;
Inject(DataSource)(PurchasesController, undefined, 0);
if (library) Inject(library.GrantService)(PurchasesController, undefined, 1);
Get()(prototype, 'list', Object.getOwnPropertyDescriptor(prototype, 'list'));
Controller('purchases')(PurchasesController);
library?.Authorize(Purchase)(PurchasesController);

const app = await NestFactory.create(
  rootModule({ type: 'postgres', url }, entities, library, { controllers: [PurchasesController] }),
  { logger: ['error'] },
);
app.use((request, _response, next) => {
  request.user = { id: 1, tenantId: 1, roles: ['clerk'] };
  next();
});
if (isTransformed) app.useGlobalInterceptors(new ClassSerializerInterceptor(app.get(Reflector)));
await app.listen(0, '127.0.0.1');

const profiler = new GCProfiler();
profiler.start();
// The heap is at its largest just before a collection, or now.
serve(await app.getUrl(), async () => {
  const sizes = profiler.stop().statistics.map(({ beforeGC }) => beforeGC.heapStatistics);
  return Math.max(process.memoryUsage().heapUsed, ...sizes.map(({ usedHeapSize }) => usedHeapSize));
});
