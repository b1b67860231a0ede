import { actor, FieldGroup, Rbac, Resource, Scope } from 'nestjs-grant';
import { Column, Entity, PrimaryGeneratedColumn } from 'typeorm';

@Entity()
@Resource({ actions: { publish: 'update' } })
@Scope<Post>('own', { authorId: actor('id') })
@Scope<Post>('published', { status: 'published' })
@Scope<Post>('own_draft', { status: 'draft' }, { inherits: ['own'] })
@FieldGroup<Post>('public', '*', { except: ['notes'] })
@Rbac<Post>({
  roles: {
    everyone: { actions: ['read'], scope: 'published', fieldGroup: 'public' },
    author: [
      { actions: ['read'], scope: 'own' },
      { actions: ['update'], scope: 'own_draft' },
    ],
    editor: { actions: ['*'] },
  },
})
export class Post {
  @PrimaryGeneratedColumn() id!: number;
  @Column() authorId!: number;
  @Column() status!: string;
  @Column() notes!: string;
}
