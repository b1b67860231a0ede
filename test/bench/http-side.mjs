import { AsyncLocalStorage } from 'node:async_hooks';
import {
  Controller,
  ForbiddenException,
  Get,
  Inject,
  Req,
  UnauthorizedException,
} from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { DataSource } from 'typeorm';
import { serve } from './harness.mjs';
import { rootModule } from './nest-context.mjs';
import { defineShop } from './shop.mjs';

const [mode, url] = process.argv.slice(2);
const library = mode === 'grant' ? await import('nestjs-grant') : undefined;
const { Doc, entities } = defineShop(library);
const order = { id: 'ASC' };

class DocsController {
  constructor(dataSource) {
    this.docs = dataSource.getRepository(Doc);
  }

  list({ user }) {
    return this.docs.find(library ? { order } : { where: { ownerId: user.id }, order });
  }
}
Inject(DataSource)(DocsController, undefined, 0);
Req()(DocsController.prototype, 'list', 0);
Get()(
  DocsController.prototype,
  'list',
  Object.getOwnPropertyDescriptor(DocsController.prototype, 'list'),
);
Controller('docs')(DocsController);
library?.Authorize(Doc)(DocsController);

const app = await NestFactory.create(
  rootModule({ type: 'postgres', url }, entities, library, { controllers: [DocsController] }),
  { logger: ['error'] },
);
const signIn = {
  canActivate(context) {
    const request = context.switchToHttp().getRequest();
    const id = Number(request.headers['x-user']);
    if (id) request.user = { id, roles: ['owner'] };
    return true;
  },
};
const handWritten = {
  canActivate(context) {
    const { user } = context.switchToHttp().getRequest();
    if (!user) throw new UnauthorizedException();
    if (!user.roles.includes('owner')) throw new ForbiddenException();
    return true;
  },
};
const storage = new AsyncLocalStorage();
if (mode === 'context') app.use((request, _response, next) => storage.run(request, next));
app.useGlobalGuards(signIn, ...(library ? [] : [handWritten]));
await app.listen(0, '127.0.0.1');
serve(await app.getUrl(), async () => {});
