import { afterEach, describe, expect, it, jest } from '@jest/globals';
import { Logger } from '@nestjs/common';
import { authorizeIf, policy, type Access, type GrantForbiddenError } from 'nestjs-grant';
import { Comment, Post } from './newsroom.js';
import { accessWith, post } from './support.js';

const author = { id: 1, roles: ['author'] };

async function bodyOf(access: Access, action: string, subject: object): Promise<any> {
  const error = await access.authorize(action, subject).then(
    () => undefined,
    (thrown: GrantForbiddenError) => thrown,
  );
  return JSON.parse(JSON.stringify(error!.getResponse()));
}

describe('the body of a 403', () => {
  afterEach(() => {
    process.env.NODE_ENV = 'test';
    jest.restoreAllMocks();
  });

  it.each([
    ['production', 0],
    ['development', 1],
  ])('holds no rules in %s, where the explanation is logged %i times', async (mode, times) => {
    process.env.NODE_ENV = mode;
    const debug = jest.spyOn(Logger.prototype, 'debug').mockImplementation(() => {});
    expect(await bodyOf(await accessWith({}, author), 'update', post({ authorId: 2 }))).toEqual({
      statusCode: 403,
      error: 'Forbidden',
      code: 'GRANT_FORBIDDEN',
      message: 'You may not update this post.',
    });
    expect(debug.mock.calls).toEqual(
      Array(times).fill([expect.stringContaining('The row fails authorId = 1')]),
    );
  });

  it('says under explainErrors what a row that the caller can read fails', async () => {
    const access = await accessWith({ explainErrors: true }, author);
    const { explanation } = await bodyOf(access, 'update', post({ status: 'published' }));
    expect(explanation.reason).toContain('The row fails status = "draft"');
  });

  it('is the same for any row that the caller cannot read in full', async () => {
    const access = await accessWith(
      { explainErrors: true },
      { id: 1, permissions: ['post:*:update:own_draft'] },
    );
    const rows = [
      post({ status: 'archived' }),
      post({ authorId: 2 }),
      post({ status: 'published' }),
    ];
    const [first, ...others] = await Promise.all(rows.map((row) => bodyOf(access, 'update', row)));
    expect(first.explanation).toMatchObject({
      decision: 'deny',
      filter: expect.stringContaining('authorId = 1'),
    });
    expect(others).toEqual([first, first]);
  });

  it('holds no value of a related row, and no metadata', async () => {
    const permissions = [{ permission: 'comment:*:read:', metadata: { token: 'secret' } }];
    const access = await accessWith({ explainErrors: true }, { ...author, permissions });
    const comment = Object.assign(new Comment(), {
      id: 1,
      authorId: 1,
      pinned: false,
      postId: 1,
      post: post({ authorId: 987654 }),
    });
    const body = await bodyOf(access, 'delete', comment);
    expect(body.explanation.arguments).toEqual([{ name: 'postAuthor', path: 'post.authorId' }]);
    expect(JSON.stringify(body)).not.toMatch(/987654|secret/);
  });

  it('stays a 403 when a check cannot be described', async () => {
    let isBroken = false;
    const check = {
      describe: () => (isBroken ? (JSON.parse('{') as string) : 'fragile'),
      strictCheck: () => false,
    };
    const policies = [policy({ on: 'read' }, [authorizeIf(check)])];
    const access = await accessWith({ explainErrors: true, policies }, author);
    isBroken = true;
    expect(await bodyOf(access, 'read', Post)).toMatchObject({ statusCode: 403 });
  });
});
