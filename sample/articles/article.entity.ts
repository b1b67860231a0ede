import { actor, CanPerform, FieldGroup, Rbac, Resource, Scope } from 'nestjs-grant';
import { Column, Entity, Index, ManyToOne, PrimaryGeneratedColumn } from 'typeorm';
import { User } from '../users/user.entity.js';

export const STATUSES = ['draft', 'published'] as const;
export type Status = (typeof STATUSES)[number];

@Entity()
@Resource<Article>({ actions: { publish: 'update' }, defaults: { authorId: actor('id') } })
@Scope<Article>('own', { authorId: actor('id') })
@Scope<Article>('draft', { status: 'draft' })
@Scope<Article>('published', { status: 'published' })
// A row must still be in scope after an update, so an author can neither publish nor hand over.
@Scope<Article>('own_draft', { status: 'draft' }, { inherits: ['own'] })
@FieldGroup<Article>('public', '*', { except: ['notes'], mask: ['source'] })
@FieldGroup<Article>('content', ['title', 'body'])
@Rbac<Article>({
  roles: {
    everyone: { actions: ['read'], scope: 'published', fieldGroup: 'public' },
    author: [
      { actions: ['read'], scope: 'own' },
      { actions: ['create', 'update', 'delete'], scope: 'own_draft' },
    ],
    admin: { actions: ['*'] },
  },
})
export class Article {
  @PrimaryGeneratedColumn() id!: number;
  @Column() @Index() tenantId!: string;
  @Column() authorId!: number;
  @ManyToOne(() => User) author?: User;
  @Column('varchar', { default: 'draft' }) status!: Status;
  @Column() title!: string;
  @Column('text') body!: string;
  /** How to reach the informant. */
  @Column('varchar', { nullable: true }) source!: string | null;
  @Column('varchar', { nullable: true }) notes!: string | null;

  @CanPerform('update') canUpdate?: boolean;
}
