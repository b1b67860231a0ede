import net from 'node:net';
import { Readable, Writable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { afterAll, expect, it } from '@jest/globals';
import { Controller, Get, Param, StreamableFile } from '@nestjs/common';
import type { ClientProxy } from '@nestjs/microservices';
import * as fc from 'fast-check';
import { Unguarded } from 'nestjs-grant';
import { firstValueFrom, isObservable, mergeMap } from 'rxjs';
import { DataSource, type Repository } from 'typeorm';
import { closeAll, start, type Started } from '../nest/app.js';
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
let address: net.NetConnectOpts;
let socket: net.Socket | undefined;
const waiting: (() => void)[] = [];

/** The rights of a read, if those of a write to each row agree. */
async function probe() {
  const read = await rightsOver(notes);
  for (const { id, text } of NOTES) {
    const outcome = await notes.update(id, { text }).then(
      ({ affected }) => affected,
      (error) => error.code,
    );
    if (outcome === NOBODY) return read === NOBODY ? read : `${read}, then ${NOBODY}`;
    const isPermitted = read === 'all' || text === `of ${read}`;
    if (outcome !== Number(isPermitted)) return `${read}, but row ${id} gave ${outcome}`;
  }
  return read;
}

const probeIn = (register: (callback: () => void) => unknown) =>
  new Promise<string>((resolve) => void register(() => resolve(probe())));

/** Whoever comes first opens the socket. */
function ask(callback: () => void) {
  socket ??= net.connect(address).on('data', (data) => data.forEach(() => waiting.shift()!()));
  waiting.push(callback);
  socket.write('?');
}

// SQLite's drivers have no query streams.
const rows = async () =>
  dialect === 'sqlite' ? Readable.from(await notes.find()) : notes.createQueryBuilder().stream();

const WAYS: Record<string, () => unknown> = {
  query: probe,
  timer: () => probeIn((callback) => setTimeout(callback, 2)),
  reply: () => client.send('echo', 1).pipe(mergeMap(probe)),
  socket: () => probeIn(ask),
  bound: () => probeIn((callback) => ask(app.grant.bind(callback))),
  awaited: () => new Promise<void>(ask).then(probe),
  listener: () => rows().then((stream) => probeIn((it) => stream.on('end', it).resume())),
  async pipeline() {
    const probes: Promise<string>[] = [];
    const write = (_row: unknown, _encoding: unknown, done: () => void) => {
      probes.push(probe());
      done();
    };
    await pipeline(await rows(), new Writable({ objectMode: true, write }));
    return [...new Set(await Promise.all(probes))].join();
  },
  file() {
    class Report extends Readable {
      override _read() {
        void probe().then((text) => [this.push(text), this.push(null)]);
      }
    }
    return new StreamableFile(new Report(), { type: 'text/plain' });
  },
};

@Controller()
@Unguarded()
class Routes {
  @Get(':way') run(@Param('way') way: string) {
    return WAYS[way]();
  }
}

const USERS = { admin, ann, bob };

async function perform(who: keyof typeof USERS | 'system', way: string) {
  if (who !== 'system') return (await app.as(USERS[who]).get(`/${way}`)).text;
  return app.grant.asSystem(() => {
    const result = WAYS[way === 'file' ? 'query' : way]();
    return isObservable(result) ? firstValueFrom(result) : result;
  });
}

afterAll(closeAll);

it('runs no statement as another caller, however callers interleave on cold connections', async () => {
  app = await start({ entities: [Note], controllers: [Routes] });
  const dataSource = app.app.get(DataSource);
  notes = dataSource.getRepository(Note);
  const [service, server] = [await startEchoService(), await listen(net.createServer(echo))];
  address = server.address;
  const step = fc.record({
    who: fc.constantFrom('admin', 'ann', 'bob', 'system'),
    way: fc.constantFrom(...Object.keys(WAYS)),
    delay: fc.nat(6),
  });
  const rounds = await fc.sample(fc.array(step, { minLength: 24, maxLength: 24 }), {
    seed: Number(process.env.SEED ?? 13),
    numRuns: Number(process.env.ROUNDS ?? 5),
    unbiased: true,
  });
  const wrong: object[] = [];
  let failedClosed = 0;
  try {
    for (const steps of rounds) {
      await dataSource.destroy();
      await dataSource.initialize();
      await app.grant.asSystem(() => notes.save(NOTES.map((note) => ({ ...note }))));
      client = service.newClient();
      await Promise.all(
        steps.map(async ({ who, way, delay }) => {
          await sleep(delay);
          const seen = await perform(who, way);
          const own = who === 'ann' || who === 'bob' ? who : 'all';
          // A socket's opener loses it as soon as it is shared.
          if (way === 'socket' && [NOBODY, `${own}, then ${NOBODY}`].includes(seen as string))
            failedClosed++;
          else if (seen !== own) wrong.push({ who, way, seen });
        }),
      );
      await client.close();
      socket?.destroy();
      socket = undefined;
    }
  } finally {
    await Promise.all([service.close(), server.close()]);
  }
  expect(wrong).toEqual([]);
  expect(failedClosed).toBeGreaterThan(0);
});
