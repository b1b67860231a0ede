import { describe, expect, it } from '@jest/globals';
import { CacheInterceptor } from '@nestjs/cache-manager';
import {
  ConflictException,
  Controller,
  Get,
  HttpCode,
  Inject,
  Injectable,
  Module,
  Scope,
  UseGuards,
  UseInterceptors,
} from '@nestjs/common';
import { ModuleRef, ModulesContainer, REQUEST, RouterModule } from '@nestjs/core';
import { Mutation, ResolveField, Resolver } from '@nestjs/graphql';
import * as microservices from '@nestjs/microservices';
import { MessagePattern, RpcException } from '@nestjs/microservices';
import { ApiExtension, ApiResponse } from '@nestjs/swagger';
import { Test } from '@nestjs/testing';
import { SubscribeMessage, WsException } from '@nestjs/websockets';
import * as nest from '../../lib/nest/internals.js';

// Each test pins something that Nest does not promise. The suites beside this one cover the rest.
describe("Nest's internals", () => {
  it('keep metadata under the keys that are spelt out', () => {
    const enhancer = { canActivate: () => true, intercept: () => undefined as never };
    @Controller('base')
    @Resolver('Post')
    class Sample {
      @Get(':id')
      @HttpCode(202)
      @UseGuards(enhancer)
      @UseInterceptors(enhancer)
      @ApiResponse({ status: 202 })
      @ApiExtension('x-a', 1)
      http() {}
      @SubscribeMessage('a') ws() {}
      @MessagePattern('a') rpc() {}
      @Mutation('renamed') root() {}
      @ResolveField() field() {}
      helper() {}
    }
    expect(
      nest.methodsOf(Sample).flatMap(([name, method]) => nest.entrancesOf(Sample, name, method)),
    ).toEqual([
      { transport: 'http', verb: 'GET', paths: ['base', ':id'] },
      { transport: 'ws' },
      { transport: 'rpc' },
      { transport: 'graphql', parent: 'Mutation', field: 'renamed' },
      { transport: 'field', parent: 'Post', field: 'field' },
    ]);
    const keys = ['guards', 'interceptors', 'httpCode', 'apiResponse', 'apiExtension'] as const;
    expect(keys.map((key) => nest.metadata(key, Sample.prototype.http))).toMatchObject([
      [enhancer],
      [enhancer],
      202,
      { 202: {} },
      { 'x-a': 1 },
    ]);
  });

  it('let a factory wait for every other provider', async () => {
    @Module({
      providers: [
        {
          provide: 'slow',
          useFactory: () => new Promise((resolve) => setImmediate(resolve, 'built')),
        },
      ],
    })
    class Later {}
    const useFactory = async (modules: ModulesContainer) =>
      (await nest.otherProvidersBuilt(modules, 'waiter')) &&
      nest.providersOf(modules).find(({ token }) => token === 'slow')!.instance;
    const module = await Test.createTestingModule({
      imports: [Later],
      providers: [{ provide: 'waiter', inject: [ModulesContainer], useFactory }],
    }).compile();
    expect(module.get('waiter')).toBe('built');
  });

  it('tell which classes need a request, and which lack a dependency', async () => {
    @Injectable({ scope: Scope.REQUEST })
    class Declared {}
    @Injectable()
    class ByParameter {
      constructor(@Inject(REQUEST) readonly request: unknown) {}
    }
    @Injectable()
    class ByProperty {
      @Inject(REQUEST) request: unknown;
    }
    @Injectable()
    class Lacking {
      constructor(@Inject('absent') readonly absent: unknown) {}
    }
    const module = await Test.createTestingModule({}).compile();
    const providers = nest.providersOf(module.get(ModulesContainer));
    expect(
      [Declared, ByParameter, ByProperty, Lacking].map((type) =>
        nest.needsRequest(type, providers),
      ),
    ).toEqual([true, true, true, false]);
    expect(await module.get(ModuleRef).create(Lacking).catch(nest.isMissingDependency)).toBe(true);
  });

  it("record RouterModule's prefix on the module", async () => {
    @Module({})
    class Mounted {}
    const module = await Test.createTestingModule({
      imports: [Mounted, RouterModule.register([{ path: ':org', module: Mounted }])],
    }).compile();
    expect([...module.get(ModulesContainer).values()].flatMap(nest.pathsOfModule)).toEqual([
      '/:org',
    ]);
  });

  it("keep an exception's body in a property, where the serializer finds it", () => {
    const body = { message: 'body' };
    for (const error of [
      new ConflictException(body),
      new WsException(body),
      new RpcException(body),
    ])
      expect(Object.values(error)).toContain(body);
  });

  it('give clients the methods that are patched', () => {
    for (const [type, method] of [...nest.SENDING_METHODS, nest.GRPC_METHOD_FACTORY])
      expect(microservices[type].prototype).toHaveProperty(method, expect.any(Function));
  });

  it('name the cache interceptor as expected', () => {
    expect([CacheInterceptor, class CacheInterceptor {}].map(nest.isCacheInterceptor)).toEqual([
      true,
      false,
    ]);
  });
});
