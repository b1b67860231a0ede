import { spawn } from 'node:child_process';
import dgram from 'node:dgram';
import { EventEmitter, once } from 'node:events';
import http from 'node:http';
import http2 from 'node:http2';
import https from 'node:https';
import net from 'node:net';
import { Readable, Transform, Writable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import tls from 'node:tls';
import { afterAll, afterEach, beforeAll, describe, expect, it, jest } from '@jest/globals';
import {
  Controller,
  Delete,
  Get,
  Logger,
  Param,
  Post,
  Req,
  StreamableFile,
  UseGuards,
  UseInterceptors,
} from '@nestjs/common';
import type { ClientProxy } from '@nestjs/microservices';
import { FileInterceptor } from '@nestjs/platform-express';
import { Test } from '@nestjs/testing';
import { Authorize, Rbac, Unguarded } from 'nestjs-grant';
import { firstValueFrom, mergeMap, ReplaySubject, Subject, take, toArray } from 'rxjs';
import supertest from 'supertest';
import { DataSource, type Repository } from 'typeorm';
import { closeAll, compile, start, type AppSetup, type Started } from '../nest/app.js';
import { dialect } from '../support/database.js';
import {
  admin,
  ann,
  bob,
  echo,
  listen,
  NOBODY,
  Note,
  NOTES,
  rightsOver,
  startEchoService,
} from './notes.js';

let app: Started;
let notes: Repository<Note>;
let client: ClientProxy;
const rights = () => rightsOver(notes);
const as = <T>(user: object | 'system', work: () => T) =>
  user === 'system' ? app.grant.asSystem(async () => work()) : app.grant.runAs(user, work);

/** The rights with which `register`'s callback is called. */
const rightsIn = (register: (callback: () => void) => unknown) =>
  new Promise<string>((resolve) => void register(() => resolve(rights())));

const inGuard: string[] = [];

@Controller()
@Unguarded()
class Routes {
  @Delete(':id') remove(@Param('id') id: string) {
    return client.send('echo', Number(id)).pipe(mergeMap((echoed) => notes.delete(echoed)));
  }

  @Get('subclass') subclass() {
    class Export extends Readable {
      override _read() {
        void rights().then((text) => this.push(text) !== undefined && this.push(null));
      }
    }
    return new StreamableFile(new Export());
  }

  @Get('transformed') transformed() {
    const transform = new Transform({
      highWaterMark: 1,
      transform: (_chunk, _encoding, done) => void rights().then((text) => done(null, `${text} `)),
    });
    for (const chunk of 'abc') transform.write(chunk);
    return new StreamableFile(transform.end());
  }

  @Post('upload')
  @UseInterceptors(
    FileInterceptor('file', {
      fileFilter: (request, _file, done) =>
        void rights().then((text) => done(null, !!(request.filtered = text))),
    }),
  )
  async upload(@Req() request: any) {
    return `${request.filtered} ${await rights()}`;
  }

  @Post('raw') raw(@Req() request: any) {
    return rightsIn((callback) => request.on('end', callback).resume());
  }

  @Get('guarded')
  @UseGuards({ canActivate: async () => inGuard.push(await rights()) > 0 })
  guarded() {
    return rights();
  }
}

const closers: (() => unknown)[] = [];
async function serve(server: net.Server) {
  const served = await listen(server);
  closers.push(served.close);
  return served;
}

beforeAll(async () => {
  app = await start({ entities: [Note], controllers: [Routes] });
  notes = app.app.get(DataSource).getRepository(Note);
  await as('system', () => notes.insert(NOTES));
});
afterEach(async () => {
  for (const close of closers.splice(0).reverse()) await close();
});
afterAll(closeAll);

// A shared key needs no certificate.
const psk = Buffer.from('0123456789abcdef');
const tlsServer = { ciphers: 'PSK+HIGH', pskCallback: () => psk };
const tlsClient = {
  ciphers: 'PSK+HIGH',
  pskCallback: () => ({ psk, identity: 'test' }),
  checkServerIdentity: () => undefined,
};

/** A client in the old style: one listener hands each answer to the callback that waits for it. */
function clientOn(input: Readable, output: Writable = input as net.Socket) {
  const waiting: (() => void)[] = [];
  input.on('data', (data) => [...data].forEach(() => waiting.shift()!()));
  closers.push(() => output.destroy());
  return (callback: () => void) => {
    waiting.push(callback);
    output.write('?');
  };
}

describe.each([
  ['TCP', async () => clientOn(net.connect((await serve(net.createServer(echo))).address))],
  [
    'TLS',
    async () => {
      const { address } = await serve(tls.createServer(tlsServer, echo));
      return clientOn(tls.connect({ ...address, ...tlsClient }));
    },
  ],
  [
    'TLS that starts on an open socket',
    async () => {
      const socket = net.connect((await serve(tls.createServer(tlsServer, echo))).address);
      await once(socket, 'connect');
      return clientOn(tls.connect({ socket, ...tlsClient }));
    },
  ],
  [
    'UDP',
    async () => {
      const [server, socket] = [dgram.createSocket('udp4'), dgram.createSocket('udp4')];
      closers.push(() => [server.close(), socket.close()]);
      server.on('message', (data, from) => server.send(data, from.port, from.address));
      await Promise.all([server, socket].map((it) => once(it.bind(0, '127.0.0.1'), 'listening')));
      const waiting: (() => void)[] = [];
      socket.on('message', () => waiting.shift()!());
      return (callback: () => void) => {
        waiting.push(callback);
        socket.send('?', server.address().port, '127.0.0.1');
      };
    },
  ],
  [
    'the pipes of a child process',
    async () => {
      const child = spawn(process.execPath, ['-e', 'process.stdin.pipe(process.stdout)']);
      return clientOn(child.stdout, child.stdin);
    },
  ],
])('a callback on %s', (_name, connect) => {
  it.each([admin, 'system'] as const)('keeps %j until another uses it', async (opener) => {
    const ask = await as(opener, async () => {
      const own = await connect();
      expect([await rightsIn(own), await rightsIn(own)]).toEqual(['all', 'all']);
      return own;
    });
    await as(ann, async () => {
      expect(await rightsIn(ask)).toBe(NOBODY);
      expect(await rightsIn((callback) => ask(app.grant.bind(callback)))).toBe('ann');
      await new Promise<void>(ask);
      expect(await rights()).toBe('ann');
    });
  });
});

describe('a connection', () => {
  const connect = async () => clientOn(net.connect((await serve(net.createServer(echo))).address));

  it('is shared once code with no caller uses it', async () => {
    expect(await rightsIn(await as(admin, connect))).toBe(NOBODY);
  });

  it('lends nothing that was lifted to the rest of the same request', () =>
    as(ann, async () => expect(await rightsIn(await as('system', connect))).toBe(NOBODY)));

  it('takes its opener back from timers that its callbacks started, but not from asSystem', async () => {
    const ask = await as('system', connect);
    const shared = new Subject<void>();
    const later = () => firstValueFrom(shared).then(rights);
    const started = await as(
      'system',
      () => new Promise<unknown[]>((resolve) => ask(() => resolve([later(), as('system', later)]))),
    );
    await as(ann, () => rightsIn(ask));
    shared.next();
    expect(await Promise.all(started)).toEqual([NOBODY, 'all']);
  });

  it('that others only listen to keeps its opener, and lends them nothing', async () => {
    const server = await serve(net.createServer());
    const [emitter, subject] = [new EventEmitter(), new Subject<void>()];
    const socket = await as('system', () => net.connect(server.address));
    const own = as('system', () => rightsIn((callback) => emitter.on('message', callback)));
    socket.on('data', () => [emitter.emit('message'), subject.next()]);
    const { heard } = await as(ann, () => ({
      heard: [
        rightsIn((callback) => socket.on('data', callback)),
        rightsIn((callback) => emitter.once('message', callback)),
        firstValueFrom(subject.pipe(mergeMap(rights))),
        firstValueFrom(subject.pipe(mergeMap(app.grant.bind(rights)))),
        once(emitter, 'message').then(rights),
      ],
    }));
    while (server.sockets.length === 0) await sleep(1);
    server.sockets[0].write('!');
    expect(await Promise.all([own, ...heard])).toEqual([
      'all',
      NOBODY,
      NOBODY,
      NOBODY,
      'ann',
      'ann',
    ]);
  });
});

describe('an emitter or a subject', () => {
  it('runs a listener from start-up as whoever emits, and no caller’s as another', async () => {
    const emitter = new EventEmitter();
    const listenTo = () => ({ heard: rightsIn((callback) => emitter.on('event', callback)) });
    const listeners = [listenTo(), await as('system', listenTo), await as(ann, listenTo)];
    await as(bob, () => emitter.emit('event'));
    expect(await Promise.all(listeners.map(({ heard }) => heard))).toEqual(['bob', 'bob', NOBODY]);
  });

  it('behaves as ever for a caller', () =>
    as(ann, async () => {
      const emitter = new EventEmitter();
      const calls: unknown[] = [];
      function listener(this: unknown, value: number) {
        calls.push([this === emitter, value]);
      }
      emitter.on('a', listener).once('a', listener).prependOnceListener('b', listener);
      expect(emitter.listeners('a')).toEqual([listener, listener]);
      emitter.emit('a', 1);
      emitter.emit('a', 2);
      emitter.off('a', listener).off('b', listener);
      expect([emitter.eventNames(), ...calls]).toEqual([[], [true, 1], [true, 1], [true, 2]]);

      const replay = new ReplaySubject<number>();
      [1, 2, 3].forEach((value) => replay.next(value));
      expect(await firstValueFrom(replay.pipe(take(2), toArray()))).toEqual([1, 2]);
      expect(replay.observed).toBe(false);
    }));
});

describe('what keeps its caller', () => {
  it('a timer or a promise that outlives its request', async () => {
    const { late } = await as(ann, () => ({
      late: [rightsIn((callback) => setTimeout(callback, 5)), sleep(5).then(rights)],
    }));
    expect(await Promise.all(late)).toEqual(['ann', 'ann']);
  });

  it.each([
    ['http', http, {}, {}],
    ['https', https, tlsServer, tlsClient],
  ] as [string, any, object, object][])(
    'the callbacks of %s, on one kept-alive socket',
    async (_name, protocol, serverOptions, clientOptions) => {
      const server = await serve(
        protocol.createServer(serverOptions, (request: any, response: any) =>
          request.url === '/broken' ? request.destroy() : response.end('ok'),
        ),
      );
      const agent = new protocol.Agent({ keepAlive: true, maxSockets: 1, ...clientOptions });
      const options = { ...server.address, agent };
      const get = () =>
        rightsIn((callback) =>
          protocol.get(options, (response: any) => response.on('end', callback).resume()),
        );
      const users = [admin, ann, bob, ann];
      const expected = ['all', 'ann', 'bob', 'ann'];
      expect(await Promise.all(users.map((user) => as(user, get)))).toEqual(expected);
      expect([await as(bob, get), server.sockets.length]).toEqual(['bob', 1]);
      const fail = (callback: () => void) =>
        protocol.get({ ...options, path: '/broken' }).on('error', callback);
      expect(await as(ann, () => rightsIn(fail))).toBe('ann');
    },
  );

  it('code after fetch', async () => {
    const { address } = await serve(http.createServer((_request, response) => response.end()));
    const get = () => fetch(`http://${address.host}:${address.port}`).then(rights);
    expect([await as(admin, get), await as(ann, get)]).toEqual(['all', 'ann']);
  });

  it('a stream of a shared HTTP/2 session, or else it has none', async () => {
    const { address } = await serve(http2.createServer((_request, response) => response.end()));
    const session = await as(admin, () => http2.connect(`http://${address.host}:${address.port}`));
    closers.push(() => session.destroy());
    const get = () => rightsIn((callback) => session.request().on('response', callback));
    expect(['ann', NOBODY]).toContain(await as(ann, get));
    expect(await as(bob, get)).toBe('bob');
  });
});

describe('a server', () => {
  it('lends nothing from whoever started it', async () => {
    const server = http.createServer(async (_request, response) => response.end(await rights()));
    const { address } = await as('system', () => serve(server));
    expect(await (await fetch(`http://${address.host}:${address.port}`)).text()).toBe(NOBODY);
  });

  it('lends nothing from one request to the next on its connection', async () => {
    const { hostname, port } = new URL(app.url);
    const socket = net.connect(Number(port), hostname);
    const request = (user: object, connection = 'keep-alive') =>
      `GET /guarded HTTP/1.1\r\nHost: test\r\nConnection: ${connection}\r\nx-user: ${JSON.stringify(user)}\r\n\r\n`;
    let answers = '';
    socket.on('data', (data) => (answers += data)).write(request(admin));
    await once(socket, 'data');
    socket.write(request(bob) + request(ann, 'close'));
    await once(socket, 'close');
    expect(answers.match(/(?<=\r\n\r\n)[a-z]{3}/g)).toEqual(['all', 'bob', 'ann']);
    expect(inGuard).toEqual([NOBODY, NOBODY, NOBODY]);
  });
});

describe('what Nest hands to a handler', () => {
  it('a reply on a ClientProxy that an admin connected', async () => {
    const service = await startEchoService();
    client = service.newClient();
    closers.push(service.close, () => client.close());
    await app.as(admin).delete('/9').expect(200);
    expect((await app.as(ann).delete('/2')).body.affected).toBe(0);
    expect(await as('system', rights)).toBe('all');
    expect((await app.as(ann).delete('/1')).body.affected).toBe(1);
    await as('system', () => notes.insert(NOTES[0]));
    const emit = () => firstValueFrom(client.emit('event', 1).pipe(mergeMap(rights)));
    expect(await as(ann, emit)).toBe('ann');
  });

  it.each([
    ['subclass', 'ann'],
    ['transformed', 'ann ann ann '],
  ])('a %s stream in a StreamableFile', async (path, text) => {
    expect(String((await app.as(ann).get(`/${path}`).expect(200)).body)).toBe(text);
  });

  it.each([
    ['upload', 'ann ann'],
    ['raw', 'ann'],
  ])('the callbacks of a slow %s request', async (path, text) => {
    const headers = {
      'x-user': JSON.stringify(ann),
      'content-type': 'multipart/form-data; boundary=edge',
    };
    const request = http.request(`${app.url}/${path}`, { method: 'POST', headers, agent: false });
    request.flushHeaders();
    await sleep(30);
    request.end(
      '--edge\r\nContent-Disposition: form-data; name="file"; filename="a"\r\n\r\nabc\r\n--edge--\r\n',
    );
    const [response] = await once(request, 'response');
    expect((await response.toArray()).join('')).toBe(text);
  });
});

describe('an app without GrantModule', () => {
  it('is not disturbed by an earlier app, under useMocker', async () => {
    @Controller()
    @Rbac(['admin'])
    class Shared {
      @Get() get() {
        return 'ok';
      }
    }
    const setup = { entities: false as const, controllers: [Shared] };
    await (await start(setup)).as(ann).get('/').expect(403);
    const asked: unknown[] = [];
    const module = await Test.createTestingModule({ controllers: [Shared] })
      .useMocker((token) => ({ asked: asked.push(token) }))
      .compile();
    const bare = await module.createNestApplication().init();
    closers.push(() => bare.close());
    await supertest(bare.getHttpServer()).get('/').expect(200, 'ok');
    expect(asked).toEqual([]);
  });

  it('is warned, if it declares rules', async () => {
    @Controller()
    @Authorize(Note)
    class Declaring {}
    const warn = jest.spyOn(Logger.prototype, 'warn');
    closers.push(() => warn.mockRestore());
    const warningsOf = async (setup: AppSetup) => {
      warn.mockClear();
      const module = await (await compile({ grant: false, ...setup })).init();
      await module.close();
      return warn.mock.calls.map(([message]) => message).filter((it) => it.includes('Grant'));
    };
    expect(await warningsOf({ entities: [Note] })).toEqual([
      expect.stringMatching(/rules on Note are not enforced.*GrantModule\.forRoot\(\)/),
    ]);
    expect(await warningsOf({ entities: false, controllers: [Declaring] })).toEqual([
      expect.stringContaining('rules on Declaring'),
    ]);
    expect(await warningsOf({ entities: false })).toEqual([]);
    expect(await warningsOf({ entities: [Note], grant: {} })).toEqual([]);
  });
});

describe('grant.bind', () => {
  it('keeps this, the arguments, the result and what was lifted', async () => {
    async function report(this: { name: string }, suffix: string) {
      return `${this.name} ${await rights()}${suffix}`;
    }
    const bind = () => app.grant.bind(report);
    const bound = [await as(ann, bind), await as(ann, () => as('system', bind)), bind()];
    const call = () => Promise.all(bound.map((it) => it.call({ name: 'saw' }, '!')));
    expect(await as(admin, call)).toEqual(['saw ann!', 'saw all!', `saw ${NOBODY}!`]);
    expect(bound[0].length).toBe(1);
  });

  it('takes only a function', () => {
    expect(() => app.grant.bind(undefined as never)).toThrow(/takes a function/);
  });
});

if (dialect !== 'sqlite') {
  describe('a pool that an admin has opened', () => {
    async function coldPool() {
      const dataSource = app.app.get(DataSource);
      await dataSource.destroy();
      dataSource.setOptions({ synchronize: false });
      await as(admin, () => dataSource.initialize());
      await as(admin, () => Promise.all([rights(), rights()]));
      return dataSource;
    }

    it('runs the listeners and pipelines of a query stream as their caller', async () => {
      await coldPool();
      const stream = () => notes.createQueryBuilder().stream();
      await as(ann, async () => {
        const rows = await stream();
        const events = ['data', 'end'].map((event) => rightsIn((it) => rows.on(event, it)));
        expect(await Promise.all(events)).toEqual(['ann', 'ann']);
        const seen: string[] = [];
        const look = (done: () => void) => void rights().then((it) => seen.push(it) && done());
        const write = (_row: unknown, _encoding: unknown, done: () => void) => look(done);
        await pipeline(await stream(), new Writable({ objectMode: true, write, final: look }));
        expect(seen).toEqual(['ann', 'ann']);
        const whole = await as('system', stream);
        expect(await rightsIn((callback) => whole.on('end', callback).resume())).toBe('ann');
      });
    });

    it('gives no caller to the driver’s own callbacks, queued or not', async () => {
      const { driver } = (await coldPool()) as any;
      const pool = driver.master ?? driver.pool;
      const query = () => rightsIn((callback) => pool.query('SELECT 1', callback));
      const users = [...Array(12).fill(admin), ann, ann, ann];
      const seen = await Promise.all(users.map((user) => as(user, query)));
      expect([...seen.slice(12), await as(ann, query)]).toEqual(Array(4).fill(NOBODY));
    });
  });
}
