import { ApolloServerPluginInlineTraceDisabled } from '@apollo/server/plugin/disabled';
import { afterAll, afterEach, beforeAll, describe, expect, it } from '@jest/globals';
import { ApolloDriver, ApolloFederationDriver } from '@nestjs/apollo';
import {
  Catch,
  ConflictException,
  UseFilters,
  UseGuards,
  type ExecutionContext,
} from '@nestjs/common';
import {
  Context,
  Directive,
  Field,
  Int,
  ObjectType,
  GqlExecutionContext,
  GraphQLModule,
  Parent,
  Query,
  ResolveField,
  Resolver,
  ResolveReference,
  Subscription,
} from '@nestjs/graphql';
import { createClient } from 'graphql-ws';
import { Authorize, Rbac } from 'nestjs-grant';
import WebSocket from 'ws';
import { ana, bo, closeAll, editor, Post, start, userIn, type Started } from '../nest/app.js';
import { FastifyAdapter, handOver } from '../nest/fastify.js';

await handOver('@fastify/static', 'content-disposition');
const { MercuriusDriver, MercuriusFederationDriver } = await import('@nestjs/mercurius');

let site: Started;
const ask = async (user: object | undefined, query: string, variables?: object) =>
  (await site.as(user).post('/graphql').send({ query, variables })).body;
const whole = (id: number) => site.grant.asSystem(() => site.posts().findOneBy({ id }));
const count = () => site.posts().count();
const quiet = { plugins: [ApolloServerPluginInlineTraceDisabled()] };
const fromHeader = { actor: ({ headers }: any) => userIn(headers) };

class SignIn {
  canActivate(context: ExecutionContext) {
    const { req } = GqlExecutionContext.create(context).getContext();
    req.user = userIn(req.headers);
    return true;
  }
}

describe('Mercurius with jit and loaders', () => {
  const typeDefs = `
    type Post { id: Int!, notes: String, count: Int, last: Post, loaded: Post, late: Post, total: Int, views: Int }
    type Query { posts: [Post!]!, bag: [Post!]! }
    type Subscription { changed: Post, filtered: Post }`;
  let subscribed: () => void;

  @Resolver('Post')
  @Authorize(Post)
  class Posts {
    @Query() posts() {
      return site.posts().findBy({ status: 'published' });
    }
    @Query() async bag() {
      const post = await whole(1);
      return (function* () {
        yield post;
      })();
    }
    @ResolveField() count() {
      return count();
    }
    @ResolveField() last() {
      return whole(3);
    }
    @ResolveField() @Rbac(['editor']) views() {
      return 7;
    }
    @Subscription() changed(@Context('pubsub') pubsub: any) {
      return pubsub.subscribe('post').finally(subscribed);
    }
    @Subscription('filtered', { filter: ({ filtered }) => filtered.notes === 'secret 1' })
    filtered(@Context('pubsub') pubsub: any) {
      return this.changed(pubsub);
    }
  }

  const each = (load: () => unknown) => (queries: unknown[]) => Promise.all(queries.map(load));
  const server = () => site.app.getHttpAdapter().getInstance().graphql;

  beforeAll(async () => {
    const loaders = { Post: { loaded: each(() => whole(3)), total: each(count) } };
    site = await start({
      adapter: new FastifyAdapter(),
      imports: [
        GraphQLModule.forRoot<any>({
          driver: MercuriusDriver,
          typeDefs,
          jit: 1,
          loaders,
          subscription: true,
        }),
      ],
      providers: [Posts],
      grant: fromHeader,
    });
    server().defineLoaders({ Post: { late: each(() => whole(3)) } });
  });
  afterAll(closeAll);

  it('answers each caller alike, before and after a query is compiled', async () => {
    const query =
      '{ all: posts { notes count total last { notes count } loaded { notes } late { notes } } }';
    const answer = (count: number, first: string | null, notes: string | null) => {
      const rest = {
        count,
        total: count,
        last: { notes, count },
        loaded: { notes },
        late: { notes },
      };
      return {
        data: {
          all: [
            { notes: first, ...rest },
            { notes, ...rest },
          ],
        },
      };
    };
    for (let round = 0; round < 3; round++) {
      expect(await Promise.all([ana, bo, undefined].map((user) => ask(user, query)))).toEqual([
        answer(3, 'secret 1', null),
        answer(3, null, 'secret 3'),
        answer(2, null, null),
      ]);
    }
  });

  it('guards field resolvers, and redacts any iterable', async () => {
    const query = '{ bag { notes views } }';
    for (let round = 0; round < 3; round++) {
      expect(await ask(editor, query)).toEqual({
        data: { bag: [{ notes: 'secret 1', views: 7 }] },
      });
      expect(await ask(bo, query)).toMatchObject({
        data: { bag: [{ notes: null, views: null }] },
        errors: [{}],
      });
    }
  });

  it.each(['changed', 'filtered'])(
    'redacts the events of %s for each subscriber',
    async (field) => {
      const payload = { [field]: await whole(1) };
      for (const [user, notes] of [
        [ana, 'secret 1'],
        [bo, null],
      ] as const) {
        const client = createClient({
          url: `${site.url.replace('http', 'ws')}/graphql`,
          webSocketImpl: class extends WebSocket {
            constructor(url: string, protocol: string) {
              super(url, protocol, { headers: { 'x-user': JSON.stringify(user) } });
            }
          },
        });
        const isReady = new Promise<void>((resolve) => (subscribed = resolve));
        const event = client
          .iterate({ query: `subscription { ${field} { notes count total } }` })
          .next();
        await Promise.race([isReady, event]);
        server().pubsub.publish({ topic: 'post', payload });
        const { value } = await event;
        await client.dispose();
        expect(value).toEqual({ data: { [field]: { notes, count: 3, total: 3 } } });
      }
    },
  );
});

describe.each([
  ['Apollo', []],
  ['Apollo', ['guards']],
  ['Apollo', ['guards', 'interceptors', 'filters']],
  ['Mercurius', []],
  ['Mercurius', ['guards']],
])('%s federation with fieldResolverEnhancers: %j', (name, fieldResolverEnhancers) => {
  const typeDefs = `
    type Post @key(fields: "id") { id: Int!, notes: String, count: Int, last: Post }
    type Report @key(fields: "id") { id: Int!, text: String }
    type Memo @key(fields: "id") { id: Int!, text: String }
    extend type User @key(fields: "id") { id: Int! @external, posts: [Post!], rank: Int }
    type Query { ping: Int }`;

  @Resolver('Post')
  @Authorize(Post)
  @UseGuards(SignIn)
  class Posts {
    @ResolveReference() @Authorize({ param: 'id' }) async find(@Parent() { id }: Post) {
      return (await count()) && whole(id);
    }
    @ResolveField() count() {
      return count();
    }
    @ResolveField() last() {
      return whole(3);
    }
  }

  @Resolver('Report')
  @Rbac(['editor'])
  @UseGuards(SignIn)
  class Reports {
    @ResolveReference() find({ id }: Post) {
      return { id, text: 'report' };
    }
  }

  @Resolver('Memo')
  class Undeclared {
    @ResolveReference() find({ id }: Post) {
      return { id, text: 'memo' };
    }
  }

  @Resolver('User')
  @UseGuards(SignIn)
  class Users {
    @ResolveField() posts(@Parent() { id }: Post) {
      return site.posts().find({ where: { authorId: id }, order: { id: 'ASC' } });
    }
    @ResolveField() @Rbac(['editor']) rank() {
      return 1;
    }
  }

  const query = `query ($list: [_Any!]!) { found: _entities(representations: $list) {
    ... on Post { notes count last { notes } }
    ... on Report { text }
    ... on Memo { text }
    ... on User { posts { id notes } rank }
  } }`;
  const find = async (user: object | undefined, ...keys: [string, number][]) =>
    (await ask(user, query, { list: keys.map(([__typename, id]) => ({ __typename, id })) })).data
      .found;

  beforeAll(async () => {
    const driver =
      name === 'Apollo'
        ? { driver: ApolloFederationDriver, ...quiet }
        : { driver: MercuriusFederationDriver, jit: 1, context: (req: object) => ({ req }) };
    site = await start({
      adapter: name === 'Apollo' ? undefined : new FastifyAdapter(),
      signIn: false,
      imports: [GraphQLModule.forRoot<any>({ ...driver, typeDefs, fieldResolverEnhancers })],
      providers: [Posts, Reports, Undeclared, Users],
      grant: fieldResolverEnhancers.length > 0 ? {} : fromHeader,
    });
  });
  afterAll(closeAll);

  it('guards each reference by its own type', async () => {
    const keys: [string, number][] = [
      ['Report', 1],
      ['Memo', 1],
      ['Post', 4],
    ];
    expect(await find(undefined, ...keys)).toEqual([null, null, null]);
    expect(await find(ana, ...keys)).toEqual([null, null, null]);
    expect(await find(editor, ...keys)).toMatchObject([
      { text: 'report' },
      null,
      { notes: 'secret 4' },
    ]);
  });

  it('filters and redacts a reference and what is below it', async () => {
    expect(
      await Promise.all([ana, undefined].map((user) => find(user, ['Post', 1], ['Post', 3]))),
    ).toEqual([
      ['secret 1', null].map((notes) => ({ notes, count: 3, last: { notes: null } })),
      Array(2).fill({ notes: null, count: 2, last: { notes: null } }),
    ]);
  });

  it('gives a caller to the fields of a type that it only extends', async () => {
    expect(await find(bo, ['User', 1])).toEqual([{ posts: [{ id: 1, notes: null }], rank: null }]);
    expect(await find(editor, ['User', 1])).toEqual([
      { posts: [1, 2].map((id) => ({ id, notes: `secret ${id}` })), rank: 1 },
    ]);
  });
});

describe('code-first federation', () => {
  afterEach(closeAll);

  it('is covered in the same way', async () => {
    @ObjectType('Post')
    @Directive('@key(fields: "id")')
    class PostType {
      @Field(() => Int) id!: number;
      @Field(() => String, { nullable: true }) notes?: string;
    }
    @Resolver(() => PostType)
    @Rbac(['author'])
    class Posts {
      @Query(() => PostType) first() {
        return whole(1);
      }
      @ResolveReference() find({ id }: Post) {
        return whole(id);
      }
    }
    const options = { driver: ApolloFederationDriver, autoSchemaFile: { federation: 2 } };
    site = await start({
      imports: [GraphQLModule.forRoot<any>({ ...options, ...quiet })],
      providers: [Posts],
    });
    const query =
      '{ _entities(representations: [{ __typename: "Post", id: 1 }]) { ... on Post { notes } } }';
    expect((await ask(ana, query)).data._entities).toEqual([{ notes: 'secret 1' }]);
    expect((await ask(bo, query)).data._entities).toEqual([{ notes: null }]);
    expect(await ask(undefined, query)).toMatchObject({
      data: { _entities: [null] },
      errors: [{ extensions: { code: 'UNAUTHENTICATED' } }],
    });
  });
});

describe('where the guard has not run', () => {
  afterEach(closeAll);
  const typeDefs = `
    type Post { id: Int!, notes: String, last: Post, other: Post }
    type Query { post: Post, count: Int, told: Int, fail: Int }`;
  const graphql = (options: object) =>
    GraphQLModule.forRoot({ driver: ApolloDriver, typeDefs, ...options });

  it('a resolver has no access, and what it returns is redacted', async () => {
    const last = async (parent: any) => (parent.other = parent.last = await whole(3));
    const resolvers = { Query: { post: () => whole(1), count }, Post: { last } };
    site = await start({ imports: [graphql({ resolvers })] });
    const query = '{ post { notes last { notes } } }';
    expect((await ask(undefined, query)).data.post).toEqual({ notes: null, last: { notes: null } });
    expect((await ask(ana, query)).data.post).toEqual({ notes: 'secret 1', last: { notes: null } });
    expect((await ask(ana, '{ count }')).errors[0].message).toContain('no access context');
  });

  it("a guard's exception is redacted, and a filter runs as the caller", async () => {
    const tells = {
      async canActivate() {
        throw new ConflictException({ message: 'No.', statusCode: 409, post: await whole(3) });
      },
    };
    @Catch()
    class Counts {
      catch = count;
    }
    @Resolver('Post')
    @Authorize(Post)
    class Posts {
      @Query() post() {
        return whole(1);
      }
      @ResolveField() async last(@Parent() parent: any) {
        return (parent.last = await whole(3));
      }
      @Query() @UseGuards(tells) told() {}
      @Query() @UseFilters(new Counts()) fail() {
        throw new Error('failed');
      }
    }
    site = await start({ imports: [graphql({})], providers: [Posts] });
    const told = JSON.stringify(await ask(ana, '{ told }'));
    expect([told.includes('bo published'), told.includes('secret 3')]).toEqual([true, false]);
    expect(await ask(ana, '{ fail post { last { notes } } }')).toEqual({
      data: { fail: 3, post: { last: { notes: null } } },
    });
  });
});
