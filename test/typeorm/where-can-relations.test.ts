// `whereCan` narrows a list of pages, but not the pages that are loaded as their relations.
import { expect, it } from '@jest/globals';
import { actor, Rbac } from 'nestjs-grant';
import {
  Column,
  Entity,
  JoinTable,
  ManyToMany,
  ManyToOne,
  OneToMany,
  PrimaryColumn,
  RelationId,
  type Relation,
} from 'typeorm';
import { idsOf, useApp } from './writes/support.js';

@Entity()
class Space {
  @PrimaryColumn() id: number;
  @OneToMany(() => Page, (page) => page.space) pages: Relation<Page>[];
}

@Entity()
@Rbac<Page>({
  roles: {
    everyone: [
      { actions: ['read'], scope: { hidden: false } },
      { actions: ['update'], scope: { authorId: actor('id') } },
    ],
  },
})
class Page {
  @PrimaryColumn() id: number;
  @Column() authorId: number;
  @Column() hidden: boolean;
  @ManyToOne(() => Space, (space) => space.pages) space: Relation<Space>;
  @ManyToOne(() => Page, (page) => page.children) parent: Relation<Page>;
  @OneToMany(() => Page, (page) => page.parent) children: Relation<Page>[];
  @RelationId((page: Page) => page.children) childIds: number[];
  @ManyToMany(() => Page) @JoinTable() links: Relation<Page>[];
}

// The caller may update page 2 alone. It has the parent 1, and the children 3 and 4, of which 4 is hidden.
const app = useApp([Space, Page], async () => {
  const space = await app.repo(Space).save({ id: 1 });
  for (const [index, parentId] of [undefined, 1, 2, 2].entries()) {
    const id = index + 1;
    const parent = parentId ? { id: parentId } : undefined;
    await app
      .repo(Page)
      .insert({ id, authorId: id === 2 ? 1 : 2, hidden: id === 4, space, parent });
  }
  await app.repo(Page).save({ id: 2, links: [{ id: 1 }, { id: 4 }] });
});
const whereEditable = <T>(work: () => T) =>
  app.as({ id: 1 }, () => app.grant.whereCan('update', Page, work));

it.each(['join', 'query'] as const)(
  'loads the readable relations of the listed pages by %s',
  async (relationLoadStrategy) => {
    const relations = { parent: true, children: true, links: true, space: { pages: true } };
    const [pages, count] = await whereEditable(() =>
      app.repo(Page).findAndCount({ relations, relationLoadStrategy, take: 5 }),
    );
    expect([idsOf(pages), count]).toEqual([[2], 1]);
    const [{ parent, children, childIds, links, space }] = pages;
    expect([parent.id, idsOf(children), childIds, idsOf(links)]).toEqual([1, [3], [3], [1]]);
    expect(idsOf(space.pages)).toEqual([1, 2, 3]);
  },
);

it.each(['join', 'query'] as const)(
  'narrows the pages of another entity, but not their parents, by %s',
  async (relationLoadStrategy) => {
    const relations = { pages: { parent: true } };
    const [space] = await whereEditable(() =>
      app.repo(Space).find({ relations, relationLoadStrategy }),
    );
    expect(space.pages).toMatchObject([{ id: 2, parent: { id: 1 } }]);
  },
);

it('filters by a readable parent, and loads a relation by its builder', () =>
  whereEditable(async () => {
    expect(idsOf(await app.repo(Page).findBy({ parent: { authorId: 2 } }))).toEqual([2]);
    expect(idsOf(await app.builder().relation(Page, 'children').of(2).loadMany())).toEqual([3]);
  }));
