// A callback of the app that rejects must fail its request. An unhandled rejection ends the process.
import { setTimeout } from 'node:timers/promises';
import { runInThisContext } from 'node:vm';
import { afterEach, beforeEach, describe, expect, it } from '@jest/globals';
import { Controller, Get } from '@nestjs/common';
import {
  actor,
  Authorize,
  authorizeIf,
  definePredicate,
  field,
  FieldGroup,
  GrantService,
  Policies,
  policy,
  Rbac,
  Resource,
  type Check,
  type GrantModuleOptions,
} from 'nestjs-grant';
import { boot, captureWarnings, readable } from '../support/rules.js';
import { ana, closeAll, Post, start } from './app.js';

// Jest gives a test file a copy of `process`, which emits no events.
const realProcess = runInThisContext('process') as NodeJS.Process;
const unhandled: unknown[] = [];
const recordRejection = (reason: unknown) => void unhandled.push(reason);

captureWarnings();
beforeEach(() => void realProcess.on('unhandledRejection', recordRejection));
afterEach(async () => {
  await setTimeout(5);
  realProcess.off('unhandledRejection', recordRejection);
  await closeAll();
  expect(unhandled.splice(0)).toEqual([]);
});

const rejectAsync = (): any => Promise.reject(new Error('rejected'));
const throwSync = (): any => {
  throw new Error('thrown');
};

describe('actor, tenant and context', () => {
  @Controller()
  class PostsController {
    constructor(private readonly grant: GrantService) {}

    @Get('list')
    @Authorize(Post)
    list() {
      return [];
    }

    @Get('switch')
    @Authorize(Post)
    async switchActor() {
      await this.grant.setActor({ id: 9 });
    }
  }

  it('fails only the request, for every combination of a rejection and a throw', async () => {
    const names = ['actor', 'tenant', 'context'] as const;
    const behaviors = [() => ana, async () => ana, rejectAsync, throwSync];
    let chosen = [0, 0, 0];
    const grant: GrantModuleOptions = Object.fromEntries(
      names.map((name, index) => [name, () => behaviors[chosen[index]]()]),
    );
    const app = await start({ grant, controllers: [PostsController] });
    for (let combination = 0; combination < 4 ** 3; combination++) {
      chosen = names.map((_name, index) => (combination >> (2 * index)) % 4);
      const { status } = await app.as().get('/list');
      expect([chosen, status]).toEqual([chosen, chosen.some((index) => index > 1) ? 500 : 200]);
    }
  });

  it('fails setActor when tenant rejects and context throws for the new actor', async () => {
    const grant: GrantModuleOptions = {
      tenant: ({ user }) => (user?.id === 9 ? rejectAsync() : 1),
      context: ({ user }) => (user?.id === 9 ? throwSync() : {}),
    };
    const app = await start({ grant, controllers: [PostsController] });
    await app.as(ana).get('/switch').expect(500);
    await app.as(ana).get('/list').expect(200);
  });

  it('admits the request when onDecision rejects', async () => {
    const app = await start({ grant: { onDecision: rejectAsync }, controllers: [PostsController] });
    await app.as(ana).get('/list').expect(200);
  });

  it('rejects a promise in place of the actor', async () => {
    const { grant } = await boot({});
    await expect(grant.for(rejectAsync())).rejects.toThrow('Await it first');
  });

  it.each(['team', 'team.id'])('denies when actor(%j) reads a rejecting getter', async (path) => {
    const { grant, doc } = await boot({ doc: [readable({ ownerId: actor(path) })] });
    const access = await grant.for(Object.defineProperty({}, 'team', { get: rejectAsync }));
    expect(access.can('read', doc({ ownerId: 1 }))).toBe(false);
  });
});

describe('resolvers', () => {
  it('fails when the ceiling rejects and the permission resolver throws', async () => {
    const { grant } = await boot({
      roleGetter: { getRoles: rejectAsync },
      permissionResolver: { resolve: throwSync, ceiling: rejectAsync },
    });
    await expect(grant.for({ id: 1 })).rejects.toThrow('rejected');
  });

  it('fails for a list of promises in place of permissions', async () => {
    const resolve = () => [rejectAsync(), rejectAsync()];
    const { grant } = await boot({ permissionResolver: { resolve } });
    await expect(grant.for({ id: 1 })).rejects.toMatchObject({ code: 'GRANT_INVALID_PERMISSION' });
  });

  it('gives no role for a list of promises in place of roles', async () => {
    const { grant, Doc } = await boot({
      doc: [Rbac({ roles: { reader: { actions: ['read'] } } })],
      roleGetter: { getRoles: () => ['reader', rejectAsync()] },
    });
    expect((await grant.for({ id: 1 })).can('read', Doc)).toBe(false);
  });

  it('fails when several scope resolvers reject', async () => {
    const scopeResolver = { resolve: rejectAsync };
    const { holding, Doc, Folder } = await boot({
      doc: [Resource({ scopeResolver })],
      folder: [Resource({ scopeResolver })],
    });
    const access = await holding('doc:*:read:near', 'doc:*:update:far', 'folder:*:read:near');
    await expect(access.prepare(Doc, Folder)).rejects.toThrow('rejected');
    await expect(access.snapshot([Doc, Folder])).rejects.toThrow('rejected');
  });
});

describe('callbacks that must be synchronous', () => {
  const withCheck = (check: Omit<Check, 'describe'>) =>
    boot({
      doc: [
        readable(),
        Policies([
          policy({ on: 'read', accessType: 'runtime' }, [
            authorizeIf({ describe: () => 'custom', ...check }),
          ]),
        ]),
      ],
    });

  it.each<[string, Omit<Check, 'describe'>]>([
    ['strictCheck', { strictCheck: rejectAsync }],
    ['filter', { filter: rejectAsync }],
    ['check', { check: rejectAsync }],
    ['each item that check returns', { check: (records) => records.map(rejectAsync) }],
  ])('denies when %s rejects', async (_name, check) => {
    const { holding, doc } = await withCheck(check);
    expect(await (await holding()).check('read', doc())).toBe(false);
  });

  it('uses the plain description when expandDescription rejects', async () => {
    const { holding, Doc } = await withCheck({
      strictCheck: () => true,
      expandDescription: rejectAsync,
    });
    expect(String((await holding()).explain('read', Doc))).toContain('custom');
  });

  it('cannot decide a predicate whose evaluate rejects', async () => {
    const matches = definePredicate<[number]>({
      name: 'matches',
      evaluate: rejectAsync,
      toSql: () => '1 = 1',
    });
    const { holding, doc } = await boot({ doc: [readable(matches(field('ownerId')))] });
    const access = await holding();
    expect(() => access.can('read', doc({ ownerId: 1 }))).toThrow('Cannot decide');
  });

  it.each([rejectAsync, async () => 'mask'])('fails for an async maskWith', async (maskWith) => {
    const { holding, doc } = await boot({
      doc: [Resource(), FieldGroup('public', '*', { mask: ['secret'], maskWith })],
    });
    const access = await holding('doc:*:read:always:public');
    await expect(access.serialize(doc({ secret: 's' }))).rejects.toThrow(
      'maskWith returned a promise for "secret"',
    );
    expect(await access.serialize(doc({ title: 't' }))).toEqual({ id: 1, title: 't' });
  });
});
