import { describe, expect, it } from '@jest/globals';
import { actor, createGrant, FieldGroup, Rbac, Resource, Scope } from 'nestjs-grant';
import { Column, Entity, PrimaryGeneratedColumn } from 'typeorm';

@Entity()
@Resource({ actions: { publish: 'update', search: 'read' } })
@Scope<Post>('own', { authorId: actor('id') })
@Scope<Post>('published', { status: 'published' })
@Scope<Post>('own_draft', { status: 'draft' }, { inherits: ['own'] })
@FieldGroup<Post>('public', '*', { except: ['editorNotes'] })
@Rbac<Post>({
  bypass: 'super_admin',
  roles: {
    everyone: { actions: ['read'], scope: 'published', fieldGroup: 'public' },
    author: [
      { actions: ['read', 'create'], scope: 'own' },
      { actions: ['update', 'delete'], scope: 'own_draft' },
    ],
    editor: { actions: ['*'] },
  },
})
class Post {
  @PrimaryGeneratedColumn() id: number;
  @Column() authorId: number;
  @Column() status: string;
  @Column() editorNotes: string;
}

const post = (authorId: number, status: string) =>
  Object.assign(new Post(), { id: 1, authorId, status, editorNotes: 'tighten' });

describe('a decorated entity', () => {
  it('lets an author edit only her own drafts', async () => {
    const ana = await (await createGrant({ entities: [Post] })).for({ id: 1, roles: ['author'] });
    expect(ana.can('update', post(1, 'draft'))).toBe(true);
    expect(ana.can('update', post(2, 'draft'))).toBe(false);
    expect(ana.can('update', post(1, 'published'))).toBe(false);
    expect(ana.can('publish', Post)).toBe(false);
  });

  it('shows each row with the fields of the grants that admit it', async () => {
    const ana = await (await createGrant({ entities: [Post] })).for({ id: 1, roles: ['author'] });
    expect(await ana.serialize([post(1, 'draft'), post(2, 'published'), post(2, 'draft')])).toEqual(
      [
        { id: 1, authorId: 1, status: 'draft', editorNotes: 'tighten' },
        { id: 1, authorId: 2, status: 'published' },
        { id: 1 },
      ],
    );
  });
});
