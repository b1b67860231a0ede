import { actor, permitted, Rbac, Resource, Scope } from 'nestjs-grant';
import { Column, Entity, Index, ManyToOne, PrimaryGeneratedColumn } from 'typeorm';
import { Article } from '../articles/article.entity.js';

@Entity()
@Resource<Comment>({
  defaults: { authorId: actor('id') },
  cascadesFrom: ['article'],
})
// Whoever can read an article, by a role or by a share, can read its comments and add to them.
@Scope<Comment>('visible', { article: permitted('read') })
@Scope<Comment>('own', { authorId: actor('id') }, { inherits: ['visible'] })
@Rbac<Comment>({
  roles: {
    everyone: { actions: ['read'], scope: 'visible' },
    author: { actions: ['create', 'delete'], scope: 'own' },
    admin: { actions: ['create', 'delete'], scope: 'visible' },
  },
})
export class Comment {
  @PrimaryGeneratedColumn() id!: number;
  @Column() @Index() tenantId!: string;
  @Column() articleId!: number;
  @ManyToOne(() => Article, { onDelete: 'CASCADE' }) article?: Article;
  @Column() authorId!: number;
  @Column('text') text!: string;
}
