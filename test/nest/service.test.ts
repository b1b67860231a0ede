import { afterAll, beforeAll, describe, expect, it } from '@jest/globals';
import { Controller, Get, Header } from '@nestjs/common';
import { InjectRepository } from '@nestjs/typeorm';
import { AsSystem, GrantService, Unguarded } from 'nestjs-grant';
import { defer, firstValueFrom, mergeMap } from 'rxjs';
import { Repository } from 'typeorm';
import {
  ana,
  bo,
  closeAll,
  editor,
  ids,
  Post,
  POSTS,
  start,
  withoutNotes,
  type Started,
} from './app.js';

@Controller()
@Unguarded()
class SystemController {
  constructor(
    @InjectRepository(Post) private readonly posts: Repository<Post>,
    private readonly grant: GrantService,
  ) {}

  @AsSystem()
  @Get('above')
  @Header('x-kept', 'yes')
  async above() {
    return { count: await this.posts.count(), actor: this.grant.current().actor };
  }

  @Get('below')
  @Header('x-kept', 'yes')
  @AsSystem()
  async below() {
    return { count: await this.posts.count(), actor: this.grant.current().actor };
  }

  @AsSystem()
  async *titles() {
    for (const post of await this.posts.find()) yield post.title;
  }
}

const noContext = { code: 'GRANT_NO_CONTEXT' };
let site: Started;
beforeAll(async () => {
  site = await start({ controllers: [SystemController] });
});
afterAll(closeAll);

describe('runAs', () => {
  it("applies the actor's rules, even inside asSystem or withAllFields", async () => {
    const { grant, posts } = site;
    expect(ids(await grant.runAs(ana, () => posts().find()))).toEqual([1, 2, 3]);
    const nested = () => grant.runAs(null, () => posts().findBy({ id: 1 }));
    expect(await grant.asSystem(nested)).toEqual([withoutNotes(POSTS[0])]);
    expect(await grant.withAllFields(nested)).toEqual([withoutNotes(POSTS[0])]);
    await expect(posts().find()).rejects.toMatchObject(noContext);
  });

  it('takes an action that stands in', async () => {
    const { grant, posts } = site;
    const rename = (title: string) => () => posts().update(4, { title });
    await expect(grant.runAs(editor, rename('x'))).rejects.toMatchObject({
      code: 'GRANT_FORBIDDEN',
    });
    expect(await site.stored()).toEqual(POSTS);
    const result = await grant.runAs(editor, rename(POSTS[3].title), { action: [Post, 'publish'] });
    expect(result.affected).toBe(1);
    await expect(grant.runAs(editor, () => {}, { action: [Post, 'pubish'] })).rejects.toThrow(
      'Did you mean "publish"',
    );
    await expect(grant.runAs(editor, () => {}, { tenat: 1 } as never)).rejects.toThrow(
      'Did you mean "tenant"',
    );
  });

  it('covers an Observable or a lazy thenable that it returns', async () => {
    const { grant, posts } = site;
    const count = () => defer(() => posts().count());
    const lazy = (): PromiseLike<number> => ({
      then: (...handlers) =>
        posts()
          .count()
          .then(...handlers),
    });
    expect(await firstValueFrom(await grant.runAs(ana, count))).toBe(3);
    expect(await firstValueFrom(grant.asSystem(count))).toBe(4);
    expect(await grant.runAs(ana, lazy)).toBe(3);
    expect(await grant.asSystem(lazy)).toBe(4);
  });

  it("does not cover what the Observable's subscriber does next", async () => {
    const { grant, posts } = site;
    const chain = () =>
      grant.asSystem(() => defer(() => posts().count())).pipe(mergeMap(() => posts().count()));
    expect(await grant.runAs(null, () => firstValueFrom(chain()))).toBe(2);
  });
});

describe('current and setActor', () => {
  it('need a caller', async () => {
    const { grant } = site;
    expect(() => grant.current()).toThrow(expect.objectContaining(noContext));
    expect(() => grant.asSystem(() => grant.current())).toThrow('runAs');
    await expect(grant.setActor(ana)).rejects.toMatchObject(noContext);
  });

  it('change the rest of one run only', async () => {
    const { grant, posts } = site;
    await grant.runAs(ana, async () => {
      await grant.runAs(null, async () => {
        await grant.setActor(bo);
        expect(ids(await posts().find())).toEqual([1, 3, 4]);
      });
      expect(grant.current().actor).toBe(ana);
    });
  });
});

describe('withFields and withAllFields', () => {
  it('open fields, but no rows', async () => {
    const { grant, posts } = site;
    const find = () => posts().find({ order: { id: 'ASC' } });
    await grant.runAs(null, async () => {
      expect(await grant.withFields(Post, ['notes'], find)).toEqual([POSTS[0], POSTS[2]]);
      expect(await grant.withAllFields(find)).toEqual([POSTS[0], POSTS[2]]);
      expect(await find()).toEqual([POSTS[0], POSTS[2]].map(withoutNotes));
    });
    expect(() => grant.withFields(Post, ['note'], find)).toThrow('Did you mean "notes"');
  });
});

describe('@AsSystem', () => {
  it.each(['/above', '/below'])(
    "keeps other decorators' metadata, and the request's Access: %s",
    async (path) => {
      await site.as(ana).get(path).expect('x-kept', 'yes').expect(200, { count: 4, actor: ana });
    },
  );

  it('covers a generator', async () => {
    const titles = [];
    for await (const title of site.app.get(SystemController).titles()) titles.push(title);
    expect(titles).toHaveLength(4);
  });
});
