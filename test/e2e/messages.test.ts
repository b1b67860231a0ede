import { createServer, type AddressInfo } from 'node:net';
import { afterEach, describe, expect, it } from '@jest/globals';
import {
  Catch,
  Controller,
  Inject,
  UseFilters,
  UseGuards,
  UseInterceptors,
  type CallHandler,
  type ExecutionContext,
} from '@nestjs/common';
// Nest 11.2 serves no gateways if @nestjs/microservices is loaded first.
import '@nestjs/core';
import {
  ClientProxyFactory,
  EventPattern,
  MessagePattern,
  RpcException,
  Transport,
} from '@nestjs/microservices';
import { InjectRepository } from '@nestjs/typeorm';
import { SubscribeMessage, WebSocketGateway, WsException } from '@nestjs/websockets';
import { Authorize, GrantService } from 'nestjs-grant';
import { firstValueFrom, from, lastValueFrom, mergeAll, mergeMap, throwError, toArray } from 'rxjs';
import { io } from 'socket.io-client';
import { DataSource, Repository } from 'typeorm';
import {
  ana,
  closeAll,
  compile,
  editor,
  ids,
  Post,
  POSTS,
  problemsOf,
  start,
  withoutNotes,
} from '../nest/app.js';

const closers: (() => unknown)[] = [];
afterEach(async () => {
  for (const close of closers.splice(0)) await close();
  await closeAll();
});

const USERS: Record<string, object> = { ana, editor };
const forbidden = { status: 'error', statusCode: 403, code: 'GRANT_FORBIDDEN' };

class Tells {
  constructor(
    @InjectRepository(Post) private readonly posts: Repository<Post>,
    @Inject(GrantService) private readonly grant: GrantService,
  ) {}
  async canActivate(context: ExecutionContext): Promise<boolean> {
    const post = await this.grant.asSystem(() => this.posts.findOneBy({ id: 3 }));
    throw context.getType() === 'ws' ? new WsException({ post }) : new RpcException({ post });
  }
}

@Catch()
class Counts {
  constructor(@InjectRepository(Post) private readonly posts: Repository<Post>) {}
  catch(_error: unknown, host: ExecutionContext) {
    const counted = this.posts.count().catch(({ code }) => code);
    if (host.getType() === 'rpc')
      return from(counted).pipe(mergeMap((count) => throwError(() => ({ count }))));
    return counted.then((count) => host.getArgByIndex(0).emit('exception', { count }));
  }
}

@WebSocketGateway()
@Authorize(Post)
class PostsGateway {
  constructor(
    @InjectRepository(Post) private readonly posts: Repository<Post>,
    private readonly grant: GrantService,
  ) {}

  handleConnection(client: any) {
    client.data.user = USERS[client.handshake.auth.token];
  }

  @SubscribeMessage('list') @Authorize('read') list() {
    return this.posts.find();
  }
  @SubscribeMessage('ping') @Authorize('ping') ping() {
    return 'pong';
  }

  @SubscribeMessage('told') @Authorize('read') @UseGuards(Tells) told() {}
  @SubscribeMessage('fail') @Authorize('read') @UseFilters(Counts) fail() {
    throw new Error('failed');
  }

  @SubscribeMessage('whole')
  @Authorize('read', { param: 'id' })
  async whole(_client: unknown, { id }: { id: number }) {
    return { event: 'post', data: await this.grant.asSystem(() => this.posts.findOneBy({ id })) };
  }

  @SubscribeMessage('rename')
  @Authorize('update')
  async rename(_client: unknown, { id, title }: Post) {
    return (await this.posts.update(id, { title })).affected;
  }
}

describe('a WebSocket gateway', () => {
  it('guards each message, filters rows and redacts replies', async () => {
    const { url, stored } = await start({ providers: [PostsGateway] });
    const connect = (token?: string) => {
      const socket = io(url, { auth: { token }, transports: ['websocket'], forceNew: true });
      closers.push(() => socket.close());
      const answer = (event: string, message: string, data: object) =>
        new Promise((resolve) => socket.once(event, resolve).emit(message, data));
      return { socket, answer };
    };
    const [nobody, author] = [connect(), connect('ana')];
    const lists = await Promise.all(
      [nobody, author].map(({ socket }) => socket.emitWithAck('list')),
    );
    expect(lists.map(ids)).toEqual([
      [1, 3],
      [1, 2, 3],
    ]);
    expect(await nobody.answer('post', 'whole', { id: 1 })).toEqual(withoutNotes(POSTS[0]));
    expect(await nobody.answer('exception', 'whole', { id: 2 })).toMatchObject({ statusCode: 404 });
    expect(
      await nobody.answer('exception', 'rename', { id: 1, title: 'x', user: ana }),
    ).toMatchObject({ statusCode: 401 });
    expect(await author.answer('exception', 'told', {})).toEqual({ post: withoutNotes(POSTS[2]) });
    expect(await author.answer('exception', 'fail', {})).toEqual({ count: 3 });
    expect(await author.answer('exception', 'ping', {})).toMatchObject(forbidden);
    expect(await author.answer('exception', 'rename', { id: 3, title: 'x' })).toMatchObject(
      forbidden,
    );
    expect(await stored()).toEqual(POSTS);
    expect(await author.socket.emitWithAck('rename', { id: 1, title: 'x' })).toBe(1);
  });

  it('must name its actions', async () => {
    @WebSocketGateway()
    @Authorize(Post)
    class Vague {
      @SubscribeMessage('list') list() {}
    }
    expect(await problemsOf({ providers: [Vague] })).toEqual([
      expect.stringMatching(/^Vague.list: .*Name its action/),
    ]);
  });
});

class TokenGuard {
  canActivate(context: ExecutionContext) {
    const rpc = context.switchToRpc();
    rpc.getContext().user = USERS[rpc.getData().token];
    return true;
  }
}

class AddCount {
  constructor(@InjectRepository(Post) private readonly posts: Repository<Post>) {}
  intercept(_context: ExecutionContext, next: CallHandler) {
    return next
      .handle()
      .pipe(mergeMap(async (data) => ({ data, count: await this.posts.count() })));
  }
}

let renamed: (outcome: unknown) => void;

@Controller()
@UseGuards(TokenGuard)
class PostsListener {
  constructor(
    @InjectRepository(Post) private readonly posts: Repository<Post>,
    private readonly grant: GrantService,
  ) {}

  @MessagePattern('list') @Authorize(Post, 'read') list() {
    return this.posts.find();
  }
  @MessagePattern('ping') @Authorize(Post, 'ping') @UseInterceptors(AddCount) ping() {
    return 'pong';
  }
  @MessagePattern('told') @Authorize(Post, 'read') @UseGuards(Tells) told() {}
  @MessagePattern('fail') @Authorize(Post, 'read') @UseFilters(Counts) fail() {
    throw new Error('failed');
  }
  @MessagePattern('forgotten') forgotten() {
    return 'forgotten';
  }

  @MessagePattern('stream')
  @Authorize(Post, 'read')
  stream() {
    return from(this.grant.asSystem(() => this.posts.findBy({ authorId: 1 }))).pipe(mergeAll());
  }

  @EventPattern('rename')
  @Authorize(Post, 'update')
  async rename({ id }: Post) {
    renamed(
      await this.posts.update(id, { title: 'x' }).then(
        ({ affected }) => affected,
        ({ code }) => code,
      ),
    );
  }
}

async function freePort() {
  const server = createServer();
  await new Promise<void>((resolve) => server.listen(0, '127.0.0.1', resolve));
  const { port } = server.address() as AddressInfo;
  await new Promise((resolve) => server.close(resolve));
  return port;
}

describe.each(['standalone', 'hybrid', 'hybrid with inheritAppConfig'])(
  'a TCP microservice, %s',
  (shape) => {
    it('guards each message, filters rows and redacts replies', async () => {
      const tcp = {
        transport: Transport.TCP,
        options: { host: '127.0.0.1', port: await freePort() },
      } as const;
      const controllers = [PostsListener];
      const client = ClientProxyFactory.create(tcp);
      closers.push(() => client.close());
      if (shape === 'standalone') {
        const app = (await compile({ controllers })).createNestMicroservice({
          ...tcp,
          logger: false,
        });
        closers.push(() => app.close());
        await app.listen();
        await app.get(GrantService).asSystem(() =>
          app.get(DataSource).manager.insert(
            Post,
            POSTS.map(({ id, ...rest }) => rest),
          ),
        );
      } else {
        await start({
          controllers,
          prepare: (app) => {
            app.connectMicroservice(tcp, { inheritAppConfig: shape !== 'hybrid' });
            return app.startAllMicroservices();
          },
        });
      }
      const send = (pattern: string, data: object) => firstValueFrom(client.send(pattern, data));
      expect(ids(await send('list', { token: 'ana' }))).toEqual([1, 2, 3]);
      expect(ids(await send('list', { user: editor }))).toEqual([1, 3]);
      expect(await send('ping', { token: 'editor' })).toEqual({ data: 'pong', count: 4 });
      await expect(send('ping', { token: 'ana' })).rejects.toMatchObject(forbidden);
      await expect(send('told', { token: 'ana' })).rejects.toEqual({
        post: withoutNotes(POSTS[2]),
      });
      await expect(send('told', { token: 'editor' })).rejects.toEqual({ post: POSTS[2] });
      await expect(send('fail', { token: 'ana' })).rejects.toEqual({ count: 3 });
      await expect(send('forgotten', { token: 'editor' })).rejects.toMatchObject(forbidden);
      const streamed = await lastValueFrom(client.send('stream', {}).pipe(toArray()));
      expect(streamed.sort((a, b) => a.id - b.id)).toEqual([withoutNotes(POSTS[0]), { id: 2 }]);
      const rename = (id: number) =>
        new Promise((resolve) => {
          renamed = resolve;
          client.emit('rename', { token: 'ana', id });
        });
      expect([await rename(3), await rename(1)]).toEqual(['GRANT_FORBIDDEN', 1]);
    });
  },
);
