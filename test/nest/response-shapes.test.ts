import { getHeapStatistics, setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { afterAll, afterEach, beforeAll, describe, expect, it, jest } from '@jest/globals';
import {
  Catch,
  ClassSerializerInterceptor,
  ConflictException,
  Controller,
  ForbiddenException,
  Get,
  HttpException,
  Logger,
  Patch,
  UseFilters,
  UseGuards,
  UseInterceptors,
  type ArgumentsHost,
  type CallHandler,
} from '@nestjs/common';
import { Expose } from 'class-transformer';
import { actor, Authorize, Rbac } from 'nestjs-grant';
import { map, tap } from 'rxjs';
import { Column, DataSource, Entity, PrimaryColumn } from 'typeorm';
import { closeAll, start, userIn, type Started } from './app.js';
import { FastifyAdapter, RouteSchema } from './fastify.js';

@Entity()
@Rbac<Note>({
  roles: {
    authenticated: [
      { actions: ['read'], scope: { ownerId: actor('id') }, fields: ['ownerId', 'hash'] },
      { actions: ['update'], scope: { ownerId: actor('id') } },
    ],
    admin: { actions: ['*'] },
  },
})
class Note {
  @PrimaryColumn('int') id = 1;
  @Column('int') ownerId = 1;
  @Column('varchar') hash = 'hash';
  @Column('varchar') secret = 'SECRET';
}

const ann = { id: 1 };
const admin = { id: 9, roles: ['admin'] };
const SHOWN = { id: 1, ownerId: 1, hash: 'hash' };

let make: () => unknown;
let seen: any;

const see = {
  intercept: (_: unknown, next: CallHandler) => next.handle().pipe(tap((it) => (seen = it))),
};
const wrap = {
  intercept: (_: unknown, next: CallHandler) => next.handle().pipe(map((data) => ({ data }))),
};
const raise = () => {
  throw make();
};

@Catch(HttpException)
class Verbose {
  catch(error: any, host: ArgumentsHost) {
    const { cause, options, note } = error;
    seen = error;
    host.switchToHttp().getResponse().status(409).send({ cause, options, note });
  }
}

@Controller()
@Authorize(Note)
class Shapes {
  constructor(private readonly dataSource: DataSource) {}

  @Get('plain') plain() {
    return make();
  }
  @Get('seen') @UseInterceptors(see) seen() {
    return make();
  }
  @Get('wrapped') @UseInterceptors(wrap) wrapped() {
    return make();
  }
  @Get('transformed') @UseInterceptors(ClassSerializerInterceptor) transformed() {
    return make();
  }
  @Get('schema')
  @RouteSchema({
    response: {
      200: { type: 'object', properties: { item: { type: 'object', additionalProperties: true } } },
    },
  })
  schema() {
    return make();
  }
  @Get('guard') @UseGuards({ canActivate: raise }) guard() {}
  @Get('verbose-guard') @UseGuards({ canActivate: raise }) @UseFilters(Verbose) verboseGuard() {}
  @Get('verbose') @UseFilters(Verbose) verbose() {
    raise();
  }
  @Patch('give') give() {
    return this.dataSource.manager.update(Note, 1, { ownerId: 2 });
  }
}

class Arrow extends Note {
  toJSON = () => ({ id: this.id, size: this.secret?.length });
}

class Counted extends Note {
  #views = 0;
  view() {
    this.#views++;
    return this;
  }
  @Expose() get views() {
    return this.#views;
  }
  toJSON() {
    return { views: this.#views, size: this.secret?.length };
  }
}

@Entity()
@Rbac<Vault>({
  roles: {
    authenticated: { actions: ['read'], scope: { ownerId: actor('id') }, fields: ['hash'] },
    admin: { actions: ['*'] },
  },
})
class Vault {
  #hash = 'hash';
  #secret = 'SECRET';
  @PrimaryColumn('int') id = 1;
  @Column('int') ownerId = 1;
  @Column('varchar') get hash() {
    return this.#hash;
  }
  set hash(hash) {
    this.#hash = hash;
  }
  @Column('varchar') get secret() {
    return this.#secret;
  }
  set secret(secret) {
    this.#secret = secret;
  }
  toJSON() {
    return { id: this.id, hash: this.#hash, size: this.#secret?.length };
  }
}

class Page {
  #total = 7;
  constructor(readonly items: Note[]) {}
  toJSON() {
    return { total: this.#total, items: this.items.map((item) => ({ ...item })) };
  }
}

class Box {
  readonly #item: Note;
  constructor(item: Note) {
    this.#item = item;
  }
  @Expose() get item() {
    return this.#item;
  }
  @Expose() get size() {
    return this.#item.secret?.length;
  }
}

class Rows extends Array<Note> {
  #total = 7;
  toJSON() {
    return { total: this.#total, rows: [...this] };
  }
}

const withProperty = (target: object, key: string | symbol, descriptor: PropertyDescriptor) =>
  Object.defineProperty(target, key, descriptor);

// A value, and what ann gets of it.
const SHAPES: [string, () => unknown, unknown][] = [
  ['an arrow toJSON', () => new Arrow(), { id: 1 }],
  ['a list of those', () => [new Arrow(), new Arrow()], [{ id: 1 }, { id: 1 }]],
  ['a frozen one', () => Object.freeze(new Arrow()), { id: 1 }],
  ['a sealed one', () => Object.seal(new Arrow()), { id: 1 }],
  ['one behind a proxy', () => new Proxy(new Arrow(), {}), { id: 1 }],
  ['one that cannot be read', () => Object.assign(new Arrow(), { ownerId: 2 }), { id: 1 }],
  [
    'a toJSON that spreads its entity',
    () =>
      new (class extends Note {
        toJSON = () => ({ ...this });
      })(),
    SHOWN,
  ],
  [
    'a bound toJSON that is not enumerable',
    () => {
      const note = new Note();
      const toJSON = function (this: Note) {
        return { id: this.id, secret: this.secret };
      };
      return [withProperty(note, 'toJSON', { value: toJSON.bind(note) })];
    },
    [{ id: 1 }],
  ],
  [
    'an own getter',
    () => {
      const note = new Note();
      const get = () => note.secret?.slice(1);
      return withProperty(note, 'hint', { get, enumerable: true });
    },
    SHOWN,
  ],
  [
    'columns that are accessors of private fields',
    () => [new Vault(), Object.assign(new Vault(), { ownerId: 2 })],
    [{ id: 1, hash: 'hash' }, { id: 1 }],
  ],
  ['an entity with private state', () => new Counted().view(), { views: 1 }],
  ['a list of those with private state', () => [new Counted().view()], [{ views: 1 }]],
  ['an unreadable one', () => Object.assign(new Counted(), { ownerId: 2 }), { id: 1 }],
  [
    'a hidden value that was put in a private field',
    () =>
      new (class extends Note {
        #was?: string;
        remember() {
          this.#was = `was ${this.secret}`;
          return this;
        }
        toJSON() {
          return { id: this.id, was: this.#was };
        }
      })().remember(),
    { id: 1 },
  ],
  ['a page that flattens its items', () => new Page([new Note()]), { total: 7, items: [SHOWN] }],
  [
    'one with frozen items',
    () => new Page([Object.freeze(new Note())]),
    { total: 7, items: [SHOWN] },
  ],
  [
    'a wrapper whose functions close over its entity',
    () => {
      const note = new Note();
      return { note, toJSON: () => ({ ...note }) };
    },
    SHOWN,
  ],
  [
    'a getter on a wrapper',
    () => ({
      note: new Note(),
      get size() {
        return this.note.secret?.length;
      },
    }),
    { note: SHOWN },
  ],
  [
    'a wrapper that calls the toJSON of each row, readable or not',
    () => {
      const rows = [new Arrow(), new Counted()].flatMap((row) => [
        row,
        Object.assign(new (row.constructor as any)(), { id: 2, ownerId: 2 }),
      ]);
      return { rows, toJSON: () => rows.map((row) => row.toJSON()) };
    },
    [{ id: 1 }, { id: 2 }, { views: 0 }, { id: 2 }],
  ],
  ['a subclass of Array', () => Rows.of(new Note()), { total: 7, rows: [SHOWN] }],
  [
    'a subclass of Map',
    () =>
      new (class extends Map<string, Note> {
        toJSON() {
          return Object.fromEntries(this);
        }
      })([['a', new Note()]]),
    { a: SHOWN },
  ],
  [
    'an entity whose toJSON gives another',
    () => [
      new (class extends Note {
        toJSON() {
          return { other: new Note() };
        }
      })(),
    ],
    [{ other: SHOWN }],
  ],
  [
    'a toJSON that reads a symbol and a property that is not enumerable',
    () => {
      const key = Symbol();
      class Quiet {
        [key] = new Note();
        toJSON() {
          return [{ ...this[key] }, { ...(this as any).quiet }];
        }
      }
      return withProperty(new Quiet(), 'quiet', { value: new Note() });
    },
    [SHOWN, SHOWN],
  ],
  [
    'a cycle that toJSON breaks',
    () => {
      const note = new Arrow();
      return Object.assign(note, { peers: [{ note }] });
    },
    { id: 1 },
  ],
  [
    'a toJSON that reads a property of a list',
    () => {
      class Tally {
        ids = Object.assign([1], { top: new Note() });
        toJSON() {
          return { ...this.ids.top };
        }
      }
      return [new Tally(), { ...new Tally(), toJSON: Tally.prototype.toJSON }];
    },
    [SHOWN, SHOWN],
  ],
  [
    'a typed array',
    () => ({ note: new Note(), bytes: Uint8Array.of(7) }),
    { note: SHOWN, bytes: { 0: 7 } },
  ],
];

describe.each(['Express', 'Fastify'])('on %s', (platform) => {
  let site: Started;
  const get = (path: string, value: () => unknown, user: object = ann) => {
    make = value;
    return site.as(user).get(path);
  };

  beforeAll(async () => {
    const adapter = platform === 'Fastify' ? new FastifyAdapter() : undefined;
    site = await start({
      entities: [Note, Vault],
      controllers: [Shapes],
      adapter,
      grant: { actor: ({ headers }: any) => userIn(headers) },
      prepare: (app) => app.use('/middleware', raise),
    });
  });
  afterAll(closeAll);

  it.each(SHAPES)(
    '%s is served with no hidden value, and left as it was',
    async (_name, shape, shown) => {
      const value = shape();
      const whole = JSON.stringify(value);
      await get('/plain', () => value).expect(200, shown as object);
      await get('/wrapped', () => value).expect(200, { data: shown });
      expect((await get('/transformed', () => value).expect(200)).text).not.toMatch(/ECRET|size/);
      expect(JSON.stringify(value)).toBe(whole);
      expect((await get('/plain', () => value, admin)).body).toEqual(JSON.parse(whole));
    },
  );

  it('gives class-transformer redacted getters and functions', async () => {
    await get('/transformed', () => new Box(new Note())).expect(200, { item: SHOWN });
    await get('/transformed', () => new Counted().view()).expect(200, { ...SHOWN, views: 1 });
    await get('/transformed', () => ({ note: () => new Note() })).expect(200, { note: SHOWN });
    await get('/transformed', () => ({ notes: [new Arrow()] })).expect(200, { notes: [{ id: 1 }] });
  });

  it('gives a response schema redacted getters', async () => {
    class Bare {
      #item = new Note();
      get item() {
        return this.#item;
      }
    }
    const body = platform === 'Fastify' ? { item: SHOWN } : {};
    await get('/schema', () => new Bare()).expect(200, body);
    await get('/schema', () => withProperty({}, 'item', { value: new Note() })).expect(200, body);
  });

  it("keeps a list's class and properties", async () => {
    await get('/seen', () => Object.assign([new Note()], { total: 7, top: new Note() })).expect(
      200,
      [SHOWN],
    );
    expect([seen.total, { ...seen.top }]).toEqual([7, SHOWN]);
    const long = Array.from({ length: 100 }, () => new Note());
    await get('/seen', () => withProperty(long, 'total', { value: 7 })).expect(200);
    expect([seen.total, { ...seen[99] }]).toEqual([7, SHOWN]);
    await get('/seen', () => Rows.of(new Note())).expect(200);
    expect(seen).toBeInstanceOf(Rows);
  });

  it('keeps the true values from code that runs later', async () => {
    class Slow extends Note {
      read = async () => [await this.id, this.secret];
      reader = () => () => this.secret;
    }
    await get('/seen', () => new Slow()).expect(200, SHOWN);
    expect([await seen.read(), seen.reader()()]).toEqual([[1, undefined], undefined]);
  });

  it('fails rather than run code that it cannot keep from a hidden value', async () => {
    const note: any = new Note();
    note.toJSON = () => ({ size: note.secret.length });
    Object.freeze(note);
    await get('/plain', () => note).expect(500);
    await get('/plain', () => note, admin).expect(200, { size: 6 });
  });

  it('passes a value with no entity as it is', async () => {
    class Money {
      #amount = 1;
      get negated() {
        return new Money();
      }
      toJSON() {
        return this.#amount;
      }
    }
    const data = {
      pairs: [[1, 2]],
      price: new Money(),
      at: new Map([[1, {}]]),
      run: () => 1,
      body: new Response('text'),
    };
    await get('/seen', () => data).expect(200);
    expect(seen).toBe(data);
    await get('/seen', () => ({ data, note: new Note() })).expect(200);
    expect(seen.data).toBe(data);
  });

  it.each([
    ['pairs', (x: number) => [x, x]],
    ['sets', (x: number) => new Set([x])],
    ['objects with a toJSON of their own', (x: number) => ({ toJSON: () => x })],
  ])('keeps nothing in memory for each of many %s', async (_name, item) => {
    setFlagsFromString('--expose-gc');
    const gc = runInNewContext('gc');
    const used: number[] = [];
    const gauge = { toJSON: () => (gc(), used.push(getHeapStatistics().used_heap_size)) };
    const list = [...Array.from({ length: 100_000 }, (_, x) => item(x)), gauge];
    gauge.toJSON();
    await get('/plain', () => list).expect(200);
    expect(Math.max(...used) - used[0]).toBeLessThan(15 * 2 ** 20);
  });

  it.each([
    [1, '1'],
    [new Note(), JSON.stringify(SHOWN)],
  ])('serves %j nested 2,000 deep', async (leaf, text) => {
    const nested = Array.from({ length: 2000 }).reduce((inner) => ({ a: inner }), leaf);
    const response = await get('/plain', () => nested).expect(200);
    expect(response.text).toBe(`${'{"a":'.repeat(2000)}${text}${'}'.repeat(2000)}`);
  });

  it.each(['/guard', '/middleware'])('redacts an exception from a %s', async (path) => {
    const error = new ForbiddenException({ message: 'No.', note: new Note() });
    await get(path, () => error).expect(403, { message: 'No.', note: SHOWN });
    await get(path, () => error, {}).expect(403, { message: 'No.', note: { id: 1 } });
    await get(path, () => error, admin).expect(403, { message: 'No.', note: { ...new Note() } });
  });

  it("redacts the body that an exception's class keeps to itself", async () => {
    class Sealed extends ForbiddenException {
      #note = new Note();
      override getResponse() {
        return { note: this.#note, size: this.#note.secret?.length };
      }
    }
    await get('/guard', () => new Sealed()).expect(403, { note: SHOWN });
  });

  it.each(['/verbose', '/verbose-guard'])(
    'redacts every property of an exception on %s',
    async (path) => {
      const error = Object.assign(new ConflictException('No.', { cause: new Note() }), {
        note: new Note(),
      });
      await get(path, () => error).expect(409, {
        cause: SHOWN,
        options: { cause: SHOWN },
        note: SHOWN,
      });
      expect(seen).toBeInstanceOf(ConflictException);
      expect([seen.message, seen.stack, error.note.secret]).toEqual(['No.', error.stack, 'SECRET']);
    },
  );

  describe('advice in a 403', () => {
    beforeAll(() =>
      site.grant.asSystem(() => site.app.get(DataSource).manager.insert(Note, new Note())),
    );
    afterEach(() => {
      process.env.NODE_ENV = 'test';
      jest.restoreAllMocks();
    });

    it.each([
      ['production', false],
      ['staging', false],
      ['development', true],
    ])('in %s reaches the client (%s) or else the log', async (mode, isSent) => {
      process.env.NODE_ENV = mode;
      const warn = jest.spyOn(Logger.prototype, 'warn');
      const { text } = await site.as(ann).patch('/give').expect(403);
      expect(text).toContain('out of the rows that you may update');
      expect([text.includes('after'), String(warn.mock.calls).includes('"after"')]).toEqual([
        isSent,
        !isSent,
      ]);
    });
  });
});
