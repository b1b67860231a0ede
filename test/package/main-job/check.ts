import assert from 'node:assert/strict';
import type { INestApplication } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { GrantService } from 'nestjs-grant';
import { analyze } from 'nestjs-grant/analysis';
import { fromSnapshot } from 'nestjs-grant/client';
import { loadPolicySuite } from 'nestjs-grant/testing';
import { DataSource } from 'typeorm';
import { AppModule } from './app.js';
import config from './grant.config.js';
import { Post } from './post.js';

const ROWS = [
  { id: 1, authorId: 1, status: 'draft', notes: 'mine' },
  { id: 2, authorId: 2, status: 'published', notes: 'secret' },
  { id: 3, authorId: 2, status: 'draft', notes: 'secret' },
];

async function checkRoutes(app: INestApplication): Promise<void> {
  const url = `${await app.getUrl()}/posts`;
  const headers = (user: string) => ({ 'x-user': user, 'content-type': 'application/json' });
  const list = async (user: string) =>
    JSON.parse(await (await fetch(url, { headers: headers(user) })).text());
  const patch = async (user: string, path: string, body = {}) =>
    (
      await fetch(url + path, {
        method: 'PATCH',
        headers: headers(user),
        body: JSON.stringify(body),
      })
    ).status;

  const published = { id: 2, authorId: 2, status: 'published' };
  assert.deepEqual(await list('nobody'), [published]);
  assert.deepEqual(await list('author'), [ROWS[0], published]);

  assert.equal(await patch('nobody', '/2', { notes: 'x' }), 401);
  assert.equal(await patch('author', '/2', { notes: 'x' }), 403);
  assert.equal(await patch('author', '/3', { notes: 'x' }), 404);
  assert.equal(await patch('author', '/1', { authorId: 2 }), 403);
  assert.equal(await patch('author', '/1', { status: 'published' }), 403);
  assert.equal(await patch('author', '/1/publish'), 403);
  assert.deepEqual(await list('editor'), ROWS);

  assert.equal(await patch('author', '/1', { notes: 'edited' }), 200);
  assert.equal(await patch('editor', '/1/publish'), 200);
  assert.deepEqual((await list('editor'))[0], { ...ROWS[0], notes: 'edited', status: 'published' });
}

/** Throws unless routes, rows and fields are enforced, and the other entry points work. */
export async function checkMainJob(): Promise<void> {
  const app = await NestFactory.create(AppModule, { logger: ['error'], abortOnError: false });
  try {
    await app.listen(0, '127.0.0.1');
    const grant = app.get(GrantService);
    const posts = app.get(DataSource).getRepository(Post);
    await assert.rejects(async () => posts.find(), { code: 'GRANT_NO_CONTEXT' });
    await grant.asSystem(() => posts.save(ROWS.map((row) => ({ ...row }))));
    await checkRoutes(app);

    const author = await grant.for({ id: 1, roles: ['author'] });
    const client = fromSnapshot(JSON.stringify(await author.snapshot([Post])));
    const updates = ROWS.map((row) => client.can('update', 'post', row));
    assert.deepEqual(updates, [true, false, false]);

    const analysis = await analyze(grant);
    assert.equal(analysis.compare(Post, 'own_draft', 'published'), 'disjoint');
    const report = await loadPolicySuite('src/post.yaml', config).run();
    assert.deepEqual([report.passed, report.failed], [1, 0]);
  } finally {
    await app.close();
  }
}
