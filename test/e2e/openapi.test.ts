import { afterAll, beforeAll, expect, it } from '@jest/globals';
import { Controller, Get, HttpCode, Post as HttpPost } from '@nestjs/common';
import {
  ApiForbiddenResponse,
  ApiOkResponse,
  DocumentBuilder,
  SwaggerModule,
} from '@nestjs/swagger';
import { Authorize, Rbac, Unguarded } from 'nestjs-grant';
import { closeAll, Post, start } from '../nest/app.js';

@Controller('posts')
@Authorize(Post)
class PostsController {
  @HttpPost() create() {}
  @HttpPost(':id/publish')
  @HttpCode(204)
  @Authorize('publish', { param: 'id' })
  @Rbac(['editor'])
  publish() {}
  @Get()
  @ApiOkResponse({ description: 'Posts.' })
  @ApiForbiddenResponse({ description: 'Ours.' })
  list() {}
  @Get('health') @Unguarded() health() {}
}

let paths: any;
beforeAll(async () => {
  const { as } = await start({
    controllers: [PostsController],
    prepare: (app) =>
      SwaggerModule.setup(
        'docs',
        app,
        SwaggerModule.createDocument(app, new DocumentBuilder().build()),
      ),
  });
  ({ paths } = (await as().get('/docs-json').expect(200)).body);
});
afterAll(closeAll);

it("shows an operation's action, and its refusals beside its success", () => {
  const { post } = paths['/posts/{id}/publish'];
  expect(post['x-grant']).toEqual({ resource: 'post', action: 'publish', roles: [['editor']] });
  expect(Object.keys(post.responses)).toEqual(['204', '401', '403', '404']);
  expect(post.responses[403].description).toBe(
    'Requires the action publish on post and the role editor.',
  );
  expect(Object.keys(paths['/posts'].post.responses)).toEqual(['201', '401', '403']);
});

it("keeps the app's own responses", () => {
  expect(paths['/posts'].get.responses).toMatchObject({
    200: { description: 'Posts.' },
    401: {},
    403: { description: 'Ours.' },
  });
});

it('adds nothing to an unguarded operation', () => {
  expect(Object.keys(paths['/posts/health'].get.responses)).toEqual(['200']);
});
