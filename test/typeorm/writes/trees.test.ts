import { describe, expect, it } from '@jest/globals';
import { actor, Rbac } from 'nestjs-grant';
import { Column, Entity, PrimaryGeneratedColumn, Tree, TreeChildren, TreeParent } from 'typeorm';
import { useApp } from './support.js';

@Rbac<Node>({ roles: { authenticated: { actions: ['*'], scope: { ownerId: actor('id') } } } })
abstract class Node {
  @PrimaryGeneratedColumn() id: number;
  @Column() name: string;
  @Column() ownerId: number;
  declare parent: Node | null;
}

@Entity()
@Tree('closure-table')
class Closure extends Node {
  @TreeParent() declare parent: Closure | null;
  @TreeChildren() children: Closure[];
}

@Entity()
@Tree('materialized-path')
class Path extends Node {
  @TreeParent() declare parent: Path | null;
  @TreeChildren() children: Path[];
}

@Entity()
@Tree('nested-set')
class Nested extends Node {
  @TreeParent() declare parent: Nested | null;
  @TreeChildren() children: Nested[];
}

const app = useApp([Closure, Path, Nested], async () => {});
const me = { id: 1 };

describe.each([Closure, Path, Nested].map((entity) => [entity.name, entity] as const))(
  'a %s tree',
  (_name, entity) => {
    const nodes = () => app.dataSource.getTreeRepository<Node>(entity);
    const add = (name: string, ownerId: number, parent: Node | null) =>
      nodes().save(nodes().create({ name, ownerId, parent }));
    const under = async (node: Node) =>
      (await app.system(() => nodes().findDescendants(node))).map(({ name }) => name).sort();
    const grow = () =>
      app.system(async () => {
        const root = await add('root', 1, null);
        const [left, right] = [await add('left', 1, root), await add('right', 1, root)];
        return { root, left, right, hidden: await add('hidden', 2, left) };
      });

    it('takes a permitted node under a readable parent', async () => {
      const { left, hidden } = await grow();
      await app.refused(me, () => add('new', 2, left));
      await app.refused(me, () => add('new', 1, hidden));
      await app.as(me, () => add('new', 1, left));
      expect(await under(left)).toEqual(['hidden', 'left', 'new']);
    });

    it('moves a node with its hidden descendants', async () => {
      const { left, right, hidden } = await grow();
      await app.refused(me, () => nodes().save({ id: hidden.id, parent: right }));
      await app.refused(me, () => nodes().save({ id: right.id, parent: hidden }));
      await app.as(me, () => nodes().save({ id: left.id, parent: right }));
      expect(await under(right)).toEqual(['hidden', 'left', 'right']);
    });

    it('keeps its hidden descendants in order when a node becomes a root', async () => {
      const { root, left } = await grow();
      const uproot = app.as(me, () => nodes().save({ id: left.id, parent: null }));
      if (entity === Nested) return expect(uproot).rejects.toThrow('multiple root');
      await uproot;
      expect([await under(root), await under(left)]).toEqual([
        ['right', 'root'],
        ['hidden', 'left'],
      ]);
    });

    it('removes a permitted node only', async () => {
      const { root, right, hidden } = await grow();
      await app.refused(me, () => nodes().remove(hidden));
      await app.as(me, () => nodes().remove(right));
      expect(await under(root)).toEqual(['hidden', 'left', 'root']);
    });
  },
);
