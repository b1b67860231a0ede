import { afterEach, describe, expect, it } from '@jest/globals';
import { CacheInterceptor, CacheKey, CacheModule } from '@nestjs/cache-manager';
import {
  Controller,
  Get,
  Injectable,
  UseInterceptors,
  type ExecutionContext,
} from '@nestjs/common';
import { APP_INTERCEPTOR } from '@nestjs/core';
import { InjectRepository } from '@nestjs/typeorm';
import { Authorize, Unguarded, type GrantModuleOptions } from 'nestjs-grant';
import { GrantCacheInterceptor } from 'nestjs-grant/cache';
import { Repository } from 'typeorm';
import { ana, bo, closeAll, editor, ids, Post, problemsOf, start } from './app.js';

afterEach(closeAll);

@Injectable()
class OneKey extends GrantCacheInterceptor {
  readonly #key = 'same';
  protected override trackBy(_context: ExecutionContext) {
    return this.#key;
  }
}

@Controller()
@Authorize(Post)
class Cached {
  constructor(@InjectRepository(Post) private readonly posts: Repository<Post>) {}
  @Get() @UseInterceptors(GrantCacheInterceptor) list() {
    return this.posts.find();
  }
  @Get('keyed') @UseInterceptors(GrantCacheInterceptor) @CacheKey('posts') keyed() {
    return this.posts.find();
  }
  @Get('tracked') @UseInterceptors(OneKey) tracked() {
    return this.posts.find();
  }
  @Get('ping') @Authorize('ping') @UseInterceptors(GrantCacheInterceptor) ping() {
    return 'pong';
  }
}

async function cached(grant: GrantModuleOptions = {}) {
  const site = await start({ imports: [CacheModule.register()], controllers: [Cached], grant });
  const get = async (user?: object, path = '/') => {
    const { body, headers } = await site.as(user).get(path).expect(200);
    return [headers['x-cache'], ...ids(body)];
  };
  return { ...site, get };
}

describe('GrantCacheInterceptor', () => {
  it.each(['/', '/keyed', '/tracked'])('keeps an entry for each caller: %s', async (path) => {
    const { get } = await cached();
    for (const state of ['MISS', 'HIT']) {
      expect(await get(ana, path)).toEqual([state, 1, 2, 3]);
      expect(await get(bo, path)).toEqual([state, 1, 3, 4]);
      expect(await get(undefined, path)).toEqual([state, 1, 3]);
    }
  });

  it('does not let a hit skip the guard', async () => {
    const { as } = await cached();
    await as(editor).get('/ping').expect(200);
    await as(editor).get('/ping').expect('x-cache', 'HIT');
    await as(ana).get('/ping').expect(403);
  });

  it('forgets a revoked permission, or a narrowed scope, on the next request', async () => {
    let permissions = ['post:2:read:', 'post:*:read:team'];
    let team = [2];
    const { get } = await cached({
      permissionResolver: { resolve: () => permissions },
      scopeResolver: { resolve: () => ({ authorId: { in: team } }) },
    });
    const user = { id: 9 };
    expect(await get(user)).toEqual(['MISS', 1, 2, 3, 4]);
    expect(await get(user)).toEqual(['HIT', 1, 2, 3, 4]);
    team = [];
    expect(await get(user)).toEqual(['MISS', 1, 2, 3]);
    permissions = [];
    expect(await get(user)).toEqual(['MISS', 1, 3]);
  });

  it('tells actors apart by their getters, and caches nothing for one that shows no state', async () => {
    class Sealed {
      readonly #id: number;
      constructor(id: number) {
        this.#id = id;
      }
      read() {
        return this.#id;
      }
    }
    class Visible extends Sealed {
      get id() {
        return this.read();
      }
    }
    const { get } = await cached({
      actor: ({ user }: any) => new (user.sealed ? Sealed : Visible)(user.id),
    });
    expect(await get({ id: 1 })).toEqual(['MISS', 1, 3]);
    expect(await get({ id: 2 })).toEqual(['MISS', 1, 3]);
    expect(await get({ id: 1 })).toEqual(['HIT', 1, 3]);
    expect(await get({ id: 1, sealed: true })).toEqual([undefined, 1, 3]);
  });
});

describe("Nest's CacheInterceptor", () => {
  class Subclass extends CacheInterceptor {}

  it.each(['handler', 'controller', 'subclass', 'APP_INTERCEPTOR', 'useGlobalInterceptors'])(
    'stops the boot from a protected route: %s',
    async (place) => {
      @Controller()
      @Authorize(Post)
      class Protected {
        @Get() list() {}
      }
      if (place === 'handler')
        UseInterceptors(CacheInterceptor)(Protected.prototype, 'list', {
          value: Protected.prototype.list,
        });
      if (place === 'controller') UseInterceptors(CacheInterceptor)(Protected);
      if (place === 'subclass') UseInterceptors(Subclass)(Protected);
      const problems = await problemsOf({
        imports: [CacheModule.register()],
        controllers: [Protected],
        providers:
          place === 'APP_INTERCEPTOR'
            ? [{ provide: APP_INTERCEPTOR, useClass: CacheInterceptor }]
            : [CacheInterceptor],
        prepare: (app) =>
          place === 'useGlobalInterceptors' && app.useGlobalInterceptors(app.get(CacheInterceptor)),
      });
      expect(problems).toEqual([
        expect.stringContaining("GrantCacheInterceptor from 'nestjs-grant/cache'"),
      ]);
    },
  );

  it('serves an unguarded route, unless rules shaped the response', async () => {
    @Controller()
    @Unguarded()
    @UseInterceptors(CacheInterceptor)
    class Open {
      constructor(@InjectRepository(Post) private readonly posts: Repository<Post>) {}
      @Get('version') version() {
        return '1';
      }
      @Get('count') count() {
        return this.posts.count();
      }
    }
    const { as } = await start({ imports: [CacheModule.register()], controllers: [Open] });
    await as(editor).get('/version').expect(200, '1');
    await as().get('/version').expect('x-cache', 'HIT');
    await as(editor).get('/count').expect(500);
    await as().get('/count').expect(500);
  });
});
