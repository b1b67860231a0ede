import { afterAll, beforeAll, describe, expect, it } from '@jest/globals';
import { actor, Rbac } from 'nestjs-grant';
import { Column, Entity, PrimaryGeneratedColumn, Tree, TreeChildren, TreeParent } from 'typeorm';
import { startDataApp, type DataApp } from '../support/app.js';

describe.each(['closure-table', 'nested-set', 'materialized-path'] as const)(
  'a %s tree',
  (kind) => {
    @Entity()
    @Tree(kind)
    @Rbac<Folder>({
      roles: {
        rows: { actions: ['read'], scope: { ownerId: actor('id') } },
        fields: { actions: ['read'], scope: { ownerId: actor('id') }, fields: ['name'] },
        pruner: { actions: ['delete'], scope: { children: { none: { ownerId: 2 } } } },
      },
    })
    class Folder {
      @PrimaryGeneratedColumn() id: number;
      @Column() name: string;
      @Column() ownerId: number;
      @TreeParent() parent: Folder;
      @TreeChildren() children: Folder[];
    }

    let app: DataApp;
    const node: Record<string, Folder> = {};
    const folders = () => app.dataSource.getTreeRepository(Folder);
    const names = (rows: Folder[]) => rows.map(({ name }) => name).sort();
    const outline = ({ name, children }: Folder): string =>
      `${name}(${children.map(outline).join()})`;

    beforeAll(async () => {
      app = await startDataApp([Folder]);
      for (const [name, ownerId, parent] of [
        ['root', 1],
        ['mine', 1, 'root'],
        ['theirs', 2, 'root'],
        ['below', 1, 'theirs'],
      ] as [string, number, string][]) {
        node[name] = await app.system(() =>
          folders().save({ name, ownerId, parent: node[parent] }),
        );
      }
    });
    afterAll(() => app.close());

    it.each(['rows', 'fields'])('shows readable nodes only, under a limit on %s', (role) =>
      app.as({ id: 1, roles: [role] }, async () => {
        expect(names(await folders().findRoots())).toEqual(['root']);
        expect((await folders().findTrees()).map(outline)).toEqual(['root(mine())']);
        expect(names(await folders().findDescendants(node.root))).toEqual([
          'below',
          'mine',
          'root',
        ]);
        expect(await folders().countDescendants(node.root)).toBe(3);
        expect(names(await folders().findAncestors(node.below))).toEqual(['below', 'root']);
        expect(await folders().findDescendants(node.theirs)).toEqual([]);
        const mine = await folders().findOneByOrFail({ name: 'mine' });
        expect((await folders().findAncestorsTree(mine)).parent.name).toBe('root');
      }),
    );

    it('does not take a filtered list of children for the whole one', () =>
      app.as({ id: 1, roles: ['rows', 'pruner'] }, async () => {
        const [root] = await folders().findTrees();
        expect(await app.grant.current().check('delete', root)).toBe(false);
        expect(await app.grant.current().check('delete', root.children[0])).toBe(true);
      }));

    it('keeps its hidden children when the system saves what a caller loaded', async () => {
      const [root] = await app.as({ id: 1, roles: ['rows'] }, () => folders().findTrees());
      const before = await app.dump();
      await app.system(() => folders().save(root));
      expect(await app.dump()).toEqual(before);
    });
  },
);
