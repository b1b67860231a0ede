import { exec } from 'node:child_process';
import { promisify } from 'node:util';
import { afterEach, beforeEach, describe, expect, it } from '@jest/globals';
import { loadPolicySuite } from 'nestjs-grant/testing';
import config from '../../sample/grant.config.js';
import { tour } from '../../sample/tour.js';
import { dialect } from '../support/database.js';
import { startNewsroom, type Newsroom } from './newsroom.js';

const [ALICE, BOB, ADMIN, CAROL] = [1, 2, 3, 4];

loadPolicySuite('sample/policy-tests/article.yaml', config).register({ describe, it });

describe('the sample', () => {
  let newsroom: Newsroom;
  beforeEach(async () => void (newsroom = await startNewsroom()));
  afterEach(() => newsroom.close());

  const send: Newsroom['send'] = (...call) => newsroom.send(...call);
  const ids = async (user: string | null, path: string) =>
    (await send(user, 'get', path).expect(200)).body.map(({ id }: { id: number }) => id);

  async function refuses(status: number, ...call: Parameters<Newsroom['send']>) {
    const before = await newsroom.dump();
    await send(...call).expect(status);
    expect(await newsroom.dump()).toEqual(before);
  }

  it('gives each caller their own list of articles', async () => {
    expect(await ids(null, '/articles')).toEqual([1, 3]);
    expect(await ids('alice', '/articles')).toEqual([1, 2, 3]);
    expect(await ids('bob', '/articles')).toEqual([1, 3, 4]);
    expect(await ids('admin', '/articles')).toEqual([1, 2, 3, 4]);
    await send('nobody', 'get', '/articles').expect(401);
  });

  it('masks the source, hides the notes and flags what can be updated, row by row', async () => {
    const { body } = await send('alice', 'get', '/articles');
    expect(body).toMatchObject([
      { source: '+1 555 0101', notes: null, canUpdate: false },
      { source: '+1 555 0101', notes: null, canUpdate: true },
      { source: '***', canUpdate: false },
    ]);
    expect(body[2]).not.toHaveProperty('notes');
  });

  it('shows a visitor only the name of an author', async () => {
    const authorFor = async (user: string | null) =>
      (await send(user, 'get', '/articles/1')).body.author;
    expect(await authorFor(null)).toEqual({ id: ALICE, name: 'alice' });
    expect(await authorFor('alice')).toMatchObject({ email: 'alice@herald.example' });
  });

  it('lets an author write, edit and delete a draft', async () => {
    const article = { title: 'Storm', body: 'Wind.' };
    await refuses(401, null, 'post', '/articles', article);
    const { body } = await send('alice', 'post', '/articles', article).expect(201);
    expect(body).toMatchObject({ ...article, authorId: ALICE, status: 'draft', canUpdate: true });

    const path = `/articles/${body.id}`;
    const edited = await send('alice', 'patch', path, { title: 'Gale' }).expect(200);
    expect(edited.body).toMatchObject({ title: 'Gale', body: 'Wind.' });
    await refuses(404, 'bob', 'delete', path);
    await send('alice', 'delete', path).expect(204);
    await send('admin', 'get', path).expect(404);
  });

  it('keeps alice from editing the articles of bob', async () => {
    await refuses(403, 'alice', 'patch', '/articles/3', { title: 'Mine' });
    await refuses(404, 'alice', 'patch', '/articles/4', { title: 'Mine' });
    await send('bob', 'patch', '/articles/4', { title: 'Mine' }).expect(200);
  });

  it('lets only an admin hand an article over, and only inside the newsroom', async () => {
    await refuses(403, 'alice', 'patch', '/articles/2', { authorId: BOB });
    await refuses(403, 'admin', 'patch', '/articles/2', { authorId: CAROL });
    await send('admin', 'patch', '/articles/2', { authorId: BOB }).expect(200);
    expect(await ids('bob', '/articles')).toContain(2);
  });

  it('lets an admin publish, but not an author, by any route', async () => {
    await refuses(403, 'alice', 'patch', '/articles/2', { status: 'published' });
    await refuses(403, 'alice', 'post', '/articles/2/publish');
    await send('admin', 'post', '/articles/2/publish').expect(200);
    expect(await ids(null, '/articles')).toEqual([1, 2, 3]);
  });

  it('keeps the newsrooms apart, whichever one a user asks for', async () => {
    expect(await ids('carol', '/articles')).toEqual([5, 6]);
    expect(await ids('carol', '/users')).toEqual([CAROL]);
    expect(await ids('carol', '/comments')).toEqual([]);
    await refuses(404, 'admin', 'post', '/articles/6/publish');

    const inGazette = (user: string | null) =>
      send(user, 'get', '/articles/5').set('X-Tenant', 'gazette');
    await inGazette(null).expect(200);
    await inGazette('admin').expect(404);
  });

  it('takes comments only on articles that the caller can read', async () => {
    await refuses(403, 'bob', 'post', '/comments', { articleId: 2, text: 'Hm.' });
    await refuses(403, 'bob', 'post', '/comments', { articleId: 5, text: 'Hm.' });
    const { body } = await send('bob', 'post', '/comments', { articleId: 3, text: 'Hm.' }).expect(
      201,
    );
    expect(await ids(null, '/comments')).toEqual([1, body.id]);
    await refuses(403, 'alice', 'delete', `/comments/${body.id}`);
    await send('bob', 'delete', `/comments/${body.id}`).expect(204);
  });

  it('shows the comments on a draft to whoever it is shared with, and signs new ones', async () => {
    const comment = { articleId: 2, text: 'Hm.' };
    const { body } = await send('alice', 'post', '/comments', comment).expect(201);
    expect(body).toMatchObject({ authorId: ALICE, tenantId: 'herald' });
    expect(await ids('bob', '/comments')).toEqual([1]);
    await send('alice', 'post', '/articles/2/shares', { userId: BOB, action: 'read' }).expect(201);
    expect(await ids('bob', '/comments')).toEqual([1, body.id]);
    await send('bob', 'post', '/comments', comment).expect(201);
  });

  it('lets a read-only token read what its user can, and nothing more', async () => {
    expect(await ids('alice.readonly', '/articles')).toEqual([1, 2, 3]);
    expect(await ids('alice.readonly', '/comments')).toEqual([1]);
    expect((await send('alice.readonly', 'get', '/articles/2')).body.canUpdate).toBe(false);
    await refuses(403, 'alice.readonly', 'patch', '/articles/2', { title: 'Mine' });
    await refuses(403, 'admin.readonly', 'post', '/articles/2/publish');
    await refuses(403, 'alice.readonly', 'post', '/articles/2/shares', {
      userId: BOB,
      action: 'read',
    });
    await send('alice', 'patch', '/articles/2', { title: 'Mine' }).expect(200);
  });

  it('opens the text of a shared draft for editing, until the share is revoked', async () => {
    await send('alice', 'post', '/articles/2/shares', { userId: BOB, action: 'update' }).expect(
      201,
    );
    await send('bob', 'patch', '/articles/2', { body: 'Checked.' }).expect(200);
    await refuses(403, 'bob', 'patch', '/articles/2', { authorId: BOB });
    await refuses(403, 'bob', 'patch', '/articles/2', { source: 'me' });
    await refuses(403, 'bob', 'post', '/articles/2/shares', { userId: ADMIN, action: 'read' });
    await refuses(404, 'bob', 'delete', `/articles/2/shares/${BOB}`);

    await send('alice', 'delete', `/articles/2/shares/${BOB}`).expect(204);
    await refuses(404, 'bob', 'patch', '/articles/2', { body: 'Again.' });
  });

  it('lets nobody share more than they hold, or with another newsroom', async () => {
    const publish = { userId: BOB, action: 'publish' };
    await refuses(403, 'alice', 'post', '/articles/2/shares', publish);
    await refuses(403, 'alice', 'post', '/articles/3/shares', { userId: ADMIN, action: 'read' });
    await refuses(403, null, 'post', '/articles/3/shares', { userId: ADMIN, action: 'read' });
    await refuses(404, 'alice', 'post', '/articles/2/shares', { userId: CAROL, action: 'read' });
    await send('admin', 'post', '/articles/2/shares', publish).expect(201);
    await send('bob', 'post', '/articles/2/publish').expect(200);
  });

  it('tells callers what they may do', async () => {
    await send('alice', 'post', '/articles/2/shares', { userId: BOB, action: 'read' }).expect(201);
    expect((await send('bob', 'get', '/me/access')).body).toMatchObject({
      actions: { Article: ['read', 'create', 'update', 'delete'] },
      permissions: ['article:2:read:'],
    });
    expect((await send(null, 'get', '/me/access')).body.actions.Article).toEqual(['read']);
  });

  it('answers bad input with 400 or 404', async () => {
    for (const body of [{ title: null }, { title: 'a\0' }, { tenantId: 'x' }, { authorId: 1e12 }]) {
      await refuses(400, 'admin', 'patch', '/articles/2', body);
    }
    await refuses(400, 'alice', 'post', '/articles', { title: 'No body' });
    await refuses(400, 'alice', 'post', '/articles');
    await refuses(404, 'admin', 'get', '/articles/99999999999');
    await refuses(404, 'admin', 'get', '/articles/two');
    await send('admin', 'patch', '/articles/2', {}).expect(200);
  });

  it('serves Swagger UI, with the action that each operation needs', async () => {
    await send(null, 'get', '/docs')
      .expect(200)
      .expect(/swagger-ui/);
    const { paths, components } = (await send(null, 'get', '/docs-json')).body;
    expect(paths['/articles/{id}/publish'].post['x-grant']).toEqual({
      resource: 'article',
      action: 'publish',
    });
    expect(components.schemas.CreateArticleDto.required).toEqual(['title', 'body']);
  });

  it('prints commands that do what their comments say', async () => {
    const commands = tour(await newsroom.url())
      .split('\n')
      .filter((line) => line.startsWith('curl'));
    const statuses: unknown[] = [];
    for (const command of commands) {
      const { stdout } = await promisify(exec)(command, { env: { PATH: process.env.PATH } });
      statuses.push(JSON.parse(stdout).statusCode ?? 'ok');
    }
    expect(statuses).toEqual([
      'ok',
      'ok',
      'ok',
      'ok',
      403,
      403,
      403,
      'ok',
      404,
      'ok',
      403,
      'ok',
      403,
      'ok',
    ]);
  });

  (dialect === 'postgres' ? it : it.skip)(
    'keeps its data over a restart on PostgreSQL',
    async () => {
      await send('admin', 'post', '/articles/2/publish').expect(200);
      const before = await newsroom.dump();
      await newsroom.restart();
      expect(await newsroom.dump()).toEqual(before);
    },
  );
});
