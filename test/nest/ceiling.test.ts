import { afterEach, describe, expect, it } from '@jest/globals';
import { CacheModule } from '@nestjs/cache-manager';
import { Controller, Get, Injectable, Scope as Lifetime, UseInterceptors } from '@nestjs/common';
import {
  actor,
  Authorize,
  FieldGroup,
  Rbac,
  Resource,
  Scope,
  Unguarded,
  type GrantModuleOptions,
} from 'nestjs-grant';
import { analyze } from 'nestjs-grant/analysis';
import { GrantCacheInterceptor } from 'nestjs-grant/cache';
import { Column, DataSource, Entity, JoinTable, ManyToMany, PrimaryColumn } from 'typeorm';
import { startDataApp, type DataApp } from '../support/app.js';
import { boot, capped, captureWarnings, listed, problemsOf, readable } from '../support/rules.js';
import { ana, closeAll, ids, Post, root, start } from './app.js';

captureWarnings();
afterEach(closeAll);

describe('routes', () => {
  @Controller()
  class Routes {
    constructor(private readonly dataSource: DataSource) {}
    @Get() @Authorize(Post) @UseInterceptors(GrantCacheInterceptor) list() {
      return this.dataSource.manager.find(Post);
    }
    @Get('ping') @Authorize(Post, 'ping') ping() {}
    @Get('both') @Authorize(Post) @Rbac(['author']) both() {}
    @Get('roles') @Rbac(['author']) roles() {}
    @Get('open') @Unguarded() open() {}
    @Get('greeting') @Unguarded() @UseInterceptors(GrantCacheInterceptor) greeting() {
      return 'hello';
    }
  }
  const serve = (permissionResolver: GrantModuleOptions['permissionResolver']) =>
    start({
      imports: [CacheModule.register()],
      controllers: [Routes],
      grant: { bypass: 'root', permissionResolver },
    });

  it.each<[string[] | undefined, number[]]>([
    [undefined, [200, 200, 200, 200, 200]],
    [['*:*:*:'], [200, 200, 200, 403, 200]],
    [['post:read'], [200, 403, 200, 403, 200]],
    [
      ['*:*:*:', '!post:read'],
      [403, 200, 403, 403, 200],
    ],
    [['!post:delete'], [403, 403, 403, 403, 200]],
    [[], [403, 403, 403, 403, 200]],
  ])('keeps even a bypass role below %j', async (ceiling, statuses) => {
    const { as } = await serve(capped);
    const got: number[] = [];
    for (const path of ['/', '/ping', '/both', '/roles', '/open'])
      got.push((await as({ ...root, ceiling }).get(path)).status);
    expect(got).toEqual(statuses);
  });

  it('serves no cached response, and shares no rules, across ceilings', async () => {
    let ceiling: string[] | undefined;
    const { as } = await serve({ resolve: () => [], ceiling: () => Promise.resolve(ceiling) });
    // The two long ones differ only where the cache of grant sets does not look at first.
    const long = (id: number) => ['post:ping', `post:${id}:read:`, 'post:ping', 'post:ping'];
    for (const [given, rows] of [
      [undefined, [1, 2, 3]],
      [long(1), [1]],
      [long(2), [2]],
      [long(4), []],
    ]) {
      ceiling = given as string[] | undefined;
      await as(ana).get('/greeting').expect('x-cache', 'MISS');
      for (const state of ['MISS', 'HIT'])
        expect(ids((await as(ana).get('/').expect('x-cache', state)).body)).toEqual(rows);
    }
  });

  it('asks a request-scoped resolver too', async () => {
    @Injectable({ scope: Lifetime.REQUEST })
    class PerRequest {
      resolve() {
        return [];
      }
      ceiling = (who: any) => who.ceiling;
    }
    const { as } = await serve(PerRequest);
    await as(ana).get('/').expect(200);
    await as({ ...ana, ceiling: [] })
      .get('/')
      .expect(403);
  });
});

describe('data', () => {
  @Entity()
  @Rbac({ roles: { everyone: { actions: ['read'] } } })
  class Label {
    @PrimaryColumn() id: number;
  }

  @Entity()
  @Scope<Card>('own', { ownerId: actor('id') })
  @Scope<Card>('draft', { status: 'draft' })
  @FieldGroup<Card>('basic', ['status'])
  @FieldGroup<Card>('money', ['number'])
  @FieldGroup<Card>('starred', '*', { mask: ['number'] })
  @FieldGroup<Card>('head', '*', {
    mask: ['number'],
    maskWith: (value) => String(value).slice(0, 2),
  })
  @FieldGroup<Card>('tail', '*', { mask: ['number'], maskWith: (value) => String(value).slice(2) })
  @Rbac<Card>({ bypass: 'root', roles: { owner: { actions: ['*'], scope: 'own' } } })
  class Card {
    @PrimaryColumn() id: number;
    @Column() ownerId: number;
    @Column() status: string;
    @Column({ default: '' }) number: string;
    @ManyToMany(() => Label) @JoinTable() labels: Label[];
  }

  const forbidden = { code: 'GRANT_FORBIDDEN' };
  const owner = { id: 1, roles: ['owner'] };
  let app: DataApp;
  const cards = () => app.repo(Card);
  afterEach(() => app.close());
  async function open() {
    app = await startDataApp([Card, Label], {
      permissionResolver: capped,
      scopeResolver: { resolve: (scope) => (scope === 'live' ? { status: 'live' } : undefined) },
    });
    await app.system(async () => {
      await app.repo(Label).insert({ id: 1 });
      await cards().insert([
        { id: 1, ownerId: 1, status: 'draft', number: '1234' },
        { id: 2, ownerId: 1, status: 'live', number: '1234' },
        { id: 3, ownerId: 2, status: 'draft', number: '1234' },
      ]);
    });
  }

  it('gives the rows that both allow', async () => {
    await open();
    const read = (who: object, ...ceiling: string[]) =>
      app.as({ ...who, ceiling }, async () => ids(await cards().find()));
    expect(await read(owner, 'card:read:draft')).toEqual([1]);
    expect(await read(owner, 'card:read:live')).toEqual([2]);
    expect(await read(owner, 'card:read', '!card:1:read:')).toEqual([2]);
    expect(await read(owner, 'card:read', '!card:read:typo')).toEqual([]);
    expect(await read(root, 'card:read:draft')).toEqual([1, 3]);
    expect(await read({ id: 1 }, 'card:read')).toEqual([]);
  });

  it('shows of a field no more than either side does', async () => {
    await open();
    const shown = (granted: string, ...ceiling: string[]) =>
      app.as({ permissions: [`card:*:read:${granted}`], ceiling }, async () => {
        const { number } = await cards().findOneByOrFail({ id: 1 });
        const whole = await app.grant.withAllFields(() => cards().findOneByOrFail({ id: 1 }));
        expect(((await app.grant.current().serialize(whole)) as Card).number).toBe(number);
        expect(await cards().countBy({ number: '1234' })).toBe(number === '1234' ? 3 : 0);
        return number;
      });
    expect(await shown('', 'card:read')).toBe('1234');
    expect(await shown('', 'card:*:read::basic')).toBeUndefined();
    expect(await shown(':basic', 'card:read')).toBeUndefined();
    expect(await shown('', 'card:read', '!card:*:read::money')).toBeUndefined();
    expect(await shown('', 'card:*:read::head')).toBe('12');
    expect(await shown(':tail', 'card:read')).toBe('34');
    expect(await shown(':tail', 'card:*:read::tail')).toBe('34');
    expect(await shown(':tail', 'card:*:read::starred')).toBe('***');
    expect(await shown(':tail', 'card:*:read::head')).toBeUndefined();
  });

  it.each([owner, { ...root, id: 1 }])('limits the writes of %j', async (who) => {
    await open();
    const before = await app.dump();
    const ceiling = ['*:read', 'card:*:update:draft:basic', 'card:*:create::basic'];
    await app.as({ ...who, ceiling }, async () => {
      for (const write of [
        () => cards().update(2, { status: 'draft' }),
        () => cards().update(1, { status: 'live' }),
        () => cards().save({ id: 1, number: '0' }),
        () => cards().save({ id: 1, labels: [{ id: 1 }] }),
        () => cards().upsert({ id: 1, ownerId: 1, status: 'live' }, ['id']),
        () => cards().insert({ id: 4, ownerId: 1, status: 'draft' }),
        () => cards().delete(1),
        () => cards().clear(),
        () => app.grant.withFields(Card, ['number'], () => cards().update(2, { number: '0' })),
      ])
        await expect(write()).rejects.toMatchObject(forbidden);
    });
    expect(await app.dump()).toEqual(before);
    await app.as({ ...who, ceiling: [...ceiling, 'card:*:create:own:basic'] }, async () => {
      await cards().insert({ id: 4, ownerId: 1, status: 'draft' });
      await app.grant.withFields(Card, ['number'], () => cards().update(1, { number: '0' }));
      expect(await cards().findBy({ number: '0' })).toMatchObject([{ id: 1 }]);
      expect(await cards().existsBy({ id: 4 })).toBe(true);
    });
  });

  it('is respected by covers, and named by explain', async () => {
    await open();
    const analysis = await analyze(app.grant);
    const ceiling = ['card:read:draft', 'card:*:update::basic'];
    const access = await app.grant.for({ ...root, ceiling });
    const covered = ['card:read:draft', 'card:read', 'card:*:update::basic', 'card:update'];
    expect(covered.map((text) => analysis.covers(access, text).holds)).toEqual([
      true,
      false,
      true,
      false,
    ]);
    expect(access.explain('delete', Card).reason).toBe(
      "Above the actor's ceiling. It does not allow delete on card.",
    );
    expect(String(access.explain('read', Card))).toContain(
      'ceiling: [card:read:draft, card:*:update::basic] [filter]',
    );
  });
});

describe('resolvers', () => {
  it("the module's ceiling holds everywhere, and a resource's own on that resource", async () => {
    const own = { ...listed, ceiling: (who: any) => who.docCeiling };
    const { grant, Doc, Folder } = await boot({
      permissionResolver: capped,
      doc: [readable(), Resource({ permissionResolver: own })],
      folder: [readable(), Resource({ permissionResolver: listed })],
    });
    const can = async (who: object | null) => {
      const access = await grant.for(who);
      return [access.can('read', Doc), access.can('read', Folder)];
    };
    expect(await can(null)).toEqual([true, true]);
    expect(await can({ ceiling: [], docCeiling: ['doc:read'] })).toEqual([false, false]);
    expect(await can({ docCeiling: [] })).toEqual([false, true]);
    expect(await can({ ceiling: ['doc:read'], docCeiling: ['doc:read'] })).toEqual([true, false]);
  });

  it('is given the tenant and the context, and fails on anything but a list or undefined', async () => {
    const ceiling = (_who: unknown, { tenant, context }: any) => context[tenant];
    const { grant, Doc } = await boot({
      permissionResolver: { ...listed, ceiling },
      doc: [readable()],
    });
    const under = (value: unknown) => grant.for({}, { tenant: 'a', context: { a: value } });
    expect((await under([{ permission: 'doc:read' }])).can('read', Doc)).toBe(true);
    expect((await under(['doc:raed'])).can('read', Doc)).toBe(false);
    for (const value of [null, 'doc:read', false])
      await expect(under(value)).rejects.toThrow('or undefined for no ceiling');
  });

  it('must be a function', async () => {
    const problems = await problemsOf({ permissionResolver: { ...listed, ceiling: [] as never } });
    expect(problems).toEqual([expect.stringContaining('ceiling must be a function')]);
  });
});
