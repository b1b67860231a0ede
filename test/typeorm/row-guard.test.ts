import { afterAll, beforeAll, expect, it } from '@jest/globals';
import { Controller, Get, Patch, type INestApplication } from '@nestjs/common';
import { Test } from '@nestjs/testing';
import { TypeOrmModule } from '@nestjs/typeorm';
import { actor, Authorize, GrantModule, GrantService, Rbac } from 'nestjs-grant';
import request from 'supertest';
import { Column, DataSource, DeleteDateColumn, Entity, PrimaryColumn } from 'typeorm';
import { createDatabase } from '../support/database.js';

@Entity()
@Rbac<Page>({
  roles: {
    authenticated: [
      { actions: ['read'], scope: { siteId: actor('siteId') } },
      { actions: ['update'], scope: { siteId: actor('siteId'), locked: false } },
    ],
  },
})
class Page {
  @PrimaryColumn() id: number;
  @Column() siteId: number;
  @Column() slug: string;
  @Column() locked: boolean;
  @DeleteDateColumn() deletedAt: Date;
}

@Controller()
@Authorize(Page)
class Pages {
  @Get('id/:id') @Authorize('read', { param: 'id' }) byId() {}
  @Patch('slug/:slug') @Authorize('update', { param: 'slug' }) bySlug() {}
}

let app: INestApplication;
let database: Awaited<ReturnType<typeof createDatabase>>;

beforeAll(async () => {
  database = await createDatabase();
  const module = await Test.createTestingModule({
    imports: [
      TypeOrmModule.forRoot({ ...database.options, entities: [Page] }),
      GrantModule.forRoot({ actor: (incoming: any) => ({ siteId: incoming.headers.site }) }),
    ],
    controllers: [Pages],
  }).compile();
  app = await module.createNestApplication().init();
  await app.get(GrantService).asSystem(() =>
    app.get(DataSource).manager.insert(Page, [
      { id: 1, siteId: 1, slug: 'home', locked: false },
      { id: 2, siteId: 2, slug: 'home', locked: true },
      { id: 3, siteId: 1, slug: 'home', locked: true, deletedAt: new Date() },
    ]),
  );
});
afterAll(async () => {
  await app.close();
  await database.drop();
});

it.each([
  ['a readable row', '1', 200],
  ['a hidden row', '2', 404],
  ['a soft-deleted row', '3', 404],
  ['an id that is no number', 'x', 404],
  ['an id beyond the column’s range', '99999999999', 404],
])('the guard answers for %s', async (_name, id, status) => {
  const response = await request(app.getHttpServer()).get(`/id/${id}`).set('site', '1');
  expect(response.status).toBe(status);
});

it('hidden rows that share a slug have no say in the guard’s answer', async () => {
  const status = async (site: string) =>
    (await request(app.getHttpServer()).patch('/slug/home').set('site', site)).status;
  expect([await status('1'), await status('2'), await status('3')]).toEqual([200, 403, 404]);
});
