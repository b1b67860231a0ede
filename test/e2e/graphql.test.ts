import { EventEmitter, on } from 'node:events';
import { afterAll, afterEach, beforeAll, describe, expect, it } from '@jest/globals';
import { ApolloDriver } from '@nestjs/apollo';
import { UseGuards, type ExecutionContext } from '@nestjs/common';
import {
  Args,
  Context,
  Field,
  GraphQLModule,
  GraphQLSchemaHost,
  Int,
  Mutation,
  ObjectType,
  Parent,
  Query,
  ResolveField,
  Resolver,
  Subscription,
} from '@nestjs/graphql';
import { InjectRepository } from '@nestjs/typeorm';
import DataLoader from 'dataloader';
import { parse, subscribe } from 'graphql';
import { Access, Authorize, CurrentAccess, GrantService, Rbac, Unguarded } from 'nestjs-grant';
import { In, Repository } from 'typeorm';
import {
  ana,
  bo,
  closeAll,
  editor,
  Post,
  POSTS,
  problemsOf,
  start,
  userIn,
  type Started,
} from '../nest/app.js';

@ObjectType('Post')
class PostType {
  @Field(() => Int) id!: number;
  @Field(() => String) title!: string;
  @Field(() => String, { nullable: true }) status?: string;
  @Field(() => String) notes!: string;
}

class SignIn {
  canActivate(context: ExecutionContext) {
    const { req } = context.getArgByIndex(2);
    req.user = userIn(req.headers);
    return true;
  }
}

const changes = new EventEmitter();

@Resolver(() => PostType)
@Authorize(Post)
@UseGuards(SignIn)
class PostsResolver {
  constructor(
    @InjectRepository(Post) private readonly repository: Repository<Post>,
    private readonly grant: GrantService,
  ) {}

  @Query(() => [PostType]) posts() {
    return this.repository.find({ order: { id: 'ASC' } });
  }

  @Query(() => PostType, { nullable: true })
  @Authorize({ param: 'id' })
  post(@Args('id', { type: () => Int }) id: number) {
    return this.grant.asSystem(() => this.repository.findOneBy({ id }));
  }

  @Mutation(() => PostType)
  @Authorize('publish')
  async publish(@Args('id', { type: () => Int }) id: number) {
    await this.repository.update(id, { status: 'published' });
    return this.repository.findOneBy({ id });
  }

  @Mutation(() => Int)
  @Unguarded()
  async login() {
    await this.grant.setActor(bo);
    return bo.id;
  }

  @Mutation(() => Int) @Authorize('read') count() {
    return this.repository.count();
  }

  @Subscription(() => PostType, { resolve: ([post]) => post }) changed() {
    return on(changes, 'post');
  }

  @ResolveField(() => PostType, { nullable: true })
  next(@Parent() post: Post, @Context() context: any) {
    context.loader ??= new DataLoader(async (keys: readonly number[]) => {
      const found = await this.repository.findBy({ id: In([...keys]) });
      return keys.map((key) => found.find(({ id }) => id === key) ?? null);
    });
    return context.loader.load(post.id + 1);
  }

  @ResolveField(() => PostType) last() {
    return this.grant.asSystem(() => this.repository.findOneBy({ id: 4 }));
  }
  @ResolveField(() => Boolean) editable(@Parent() post: Post, @CurrentAccess() access: Access) {
    return access.check('update', post);
  }
  @ResolveField(() => Int, { nullable: true }) @Rbac(['editor']) views() {
    return 7;
  }
  @ResolveField(() => String, { nullable: true }) @Authorize('ping') ping() {
    return 'pong';
  }
}

const graphql = (options = {}) =>
  GraphQLModule.forRoot({
    driver: ApolloDriver,
    autoSchemaFile: true,
    includeStacktraceInErrorResponses: false,
    ...options,
  });

describe.each([[[]], [['guards', 'interceptors', 'filters']]])(
  'GraphQL with fieldResolverEnhancers: %j',
  (fieldResolverEnhancers) => {
    let site: Started;
    let asked = 0;
    const ask = async (user: object | undefined, query: string) =>
      (await site.as(user).post('/graphql').send({ query })).body;

    beforeAll(async () => {
      site = await start({
        signIn: false,
        imports: [graphql({ fieldResolverEnhancers })],
        providers: [PostsResolver],
        grant: { permissionResolver: { resolve: () => (asked++, []) } },
        prepare: (app) => app.setGlobalPrefix('api'),
      });
    });
    afterAll(closeAll);

    it("runs queries, field resolvers and DataLoader under each caller's rules", async () => {
      const query = '{ posts { id editable next { id } } }';
      const row = (id: number, editable: boolean, next?: number) => ({
        id,
        editable,
        next: next ? { id: next } : null,
      });
      expect(await Promise.all([ask(undefined, query), ask(ana, query), ask(bo, query)])).toEqual([
        { data: { posts: [row(1, false), row(3, false)] } },
        { data: { posts: [row(1, true, 2), row(2, true, 3), row(3, false)] } },
        { data: { posts: [row(1, false), row(3, true, 4), row(4, true)] } },
      ]);
    });

    it('redacts what a field resolver returns', async () => {
      const query = '{ post(id: 1) { last { id status } } }';
      expect((await ask(ana, query)).data.post.last).toEqual({ id: 4, status: null });
      expect((await ask(bo, query)).data.post.last).toEqual({ id: 4, status: 'draft' });
    });

    it('explains a hidden field that cannot be null', async () => {
      expect((await ask(ana, '{ post(id: 1) { notes } }')).data.post.notes).toBe('secret 1');
      for (const query of ['{ post(id: 3) { notes } }', '{ post(id: 3) { last { notes } } }']) {
        const { data, errors } = await ask(ana, query);
        expect(data.post).toBeNull();
        expect(errors[0].message).toMatch(/^Post.notes is hidden from this caller.*nullable: true/);
        expect(errors[0].extensions.code).toBe('FORBIDDEN');
      }
    });

    it('guards arguments, mutations and field resolvers', async () => {
      expect((await ask(ana, '{ post(id: 4) { id } }')).errors[0].message).toBe(
        'There is no such post.',
      );
      const fields = '{ post(id: 1) { views ping } }';
      expect(await ask(editor, fields)).toEqual({ data: { post: { views: 7, ping: 'pong' } } });
      expect(await ask(ana, fields)).toMatchObject({
        data: { post: { views: null, ping: null } },
        errors: [{}, {}],
      });

      const publish = 'mutation { publish(id: 4) { status } }';
      expect((await ask(undefined, publish)).errors[0].extensions.code).toBe('UNAUTHENTICATED');
      expect((await ask(bo, publish)).errors[0].extensions.code).toBe('FORBIDDEN');
      expect(await site.stored()).toEqual(POSTS);
      expect((await ask(editor, publish)).data.publish.status).toBe('published');
      await site.grant.asSystem(() => site.posts().update(4, { status: 'draft' }));
    });

    it('asks the resolvers once for an operation', async () => {
      asked = 0;
      await ask(editor, '{ a: posts { views } b: posts { ping } }');
      expect(asked).toBe(1);
    });

    it('judges the rest of an operation as the actor that was set', async () => {
      expect(await ask(undefined, 'mutation { before: count login after: count }')).toEqual({
        data: { before: 2, login: 2, after: 3 },
      });
    });

    it("redacts a subscription's events for each subscriber", async () => {
      const { schema } = site.app.get(GraphQLSchemaHost);
      const document = parse('subscription { changed { id status editable } }');
      const listen = (user: object) =>
        subscribe({
          schema,
          document,
          contextValue: { req: { headers: { 'x-user': JSON.stringify(user) } } },
        }) as Promise<any>;
      const streams = [await listen(ana), await listen(bo)];
      const events = Promise.all(streams.map((stream) => stream.next()));
      changes.emit('post', (await site.stored())[1]);
      expect((await events).map(({ value }) => JSON.parse(JSON.stringify(value)))).toEqual([
        { data: { changed: { id: 2, status: 'draft', editable: true } } },
        { data: { changed: { id: 2, status: null, editable: false } } },
      ]);
      for (const stream of streams) await stream.return();
      expect(changes.listenerCount('post')).toBe(0);
    });
  },
);

describe('schema-first GraphQL', () => {
  afterEach(closeAll);
  const typeDefs =
    'type Post { id: Int!, notes: String, count: Int } type Query { posts: [Post!]! } type Mutation { touch: Int }';
  const imports = () => [graphql({ autoSchemaFile: false, typeDefs })];

  it('is covered in the same way', async () => {
    @Resolver('Post')
    @Authorize(Post)
    class SchemaFirst {
      constructor(@InjectRepository(Post) private readonly repository: Repository<Post>) {}
      @Query() posts() {
        return this.repository.findBy({ id: 1 });
      }
      @ResolveField() count() {
        return this.repository.count();
      }
    }
    const { as } = await start({ imports: imports(), providers: [SchemaFirst] });
    const query = '{ posts { notes count } }';
    await as()
      .post('/graphql')
      .send({ query })
      .expect({ data: { posts: [{ notes: null, count: 2 }] } });
    await as(ana)
      .post('/graphql')
      .send({ query })
      .expect({ data: { posts: [{ notes: 'secret 1', count: 3 }] } });
  });

  it('needs each mutation to name its action', async () => {
    @Resolver('Post')
    @Authorize(Post)
    class Vague {
      @Mutation() touch() {}
    }
    expect(await problemsOf({ imports: imports(), providers: [Vague] })).toEqual([
      expect.stringMatching(/^Vague.touch: .*Name its action/),
    ]);
  });
});

describe('the context of each root field', () => {
  afterEach(closeAll);

  it('is shared by fields only if its Temporal values are equal', async () => {
    const days: string[] = [];
    const { as } = await start({
      imports: [graphql()],
      providers: [PostsResolver],
      signIn: false,
      grant: {
        context: (_request, call) => ({
          filter: { day: new Temporal.PlainDate(2024, 1, call.getArgByIndex(1).id) },
        }),
        permissionResolver: {
          resolve: (_actor, { context }: any) => (days.push(String(context.filter.day)), []),
        },
      },
    });
    const query = '{ a: post(id: 1) { id } b: post(id: 3) { id } c: post(id: 1) { id } }';
    const { body } = await as(ana).post('/graphql').send({ query });
    expect(body).toEqual({ data: { a: { id: 1 }, b: { id: 3 }, c: { id: 1 } } });
    expect(days).toEqual(['2024-01-01', '2024-01-03']);
  });
});
