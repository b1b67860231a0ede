import {
  actor,
  arg,
  authorizeIf,
  bypass,
  changing,
  context,
  field,
  FieldGroup,
  forbidIf,
  forbidUnless,
  hasRole,
  is,
  Policies,
  policy,
  Rbac,
  ResolveArgument,
  Resource,
  Scope,
  ScopeThrough,
  sql,
  tenant,
  type GrantConfig,
  type PermissionInput,
} from 'nestjs-grant';
import { Column, Entity, ManyToOne, OneToMany, PrimaryGeneratedColumn } from 'typeorm';

@Entity()
@Resource({
  description: 'Articles, from first draft to archive.',
  actions: { publish: 'update', search: 'read', reindex: 'generic' },
})
@Scope<Post>('own', { authorId: actor('id') }, { description: 'written by the actor' })
@Scope<Post>('published', { status: 'published' })
@Scope<Post>('archived', { status: 'archived' }, { write: false })
@Scope<Post>('own_draft', { status: 'draft' }, { inherits: ['own'] })
@Scope<Post>('commented', { comments: { some: { authorId: actor('id') } } })
@Scope<Post>('short', sql`length(${field('title')}) < 20`)
@FieldGroup<Post>('public', '*', {
  except: ['editorNotes'],
  mask: ['contact'],
  description: 'what readers see',
})
@Rbac<Post>({
  bypass: 'super_admin',
  roles: {
    everyone: { actions: ['read*'], scope: 'published', fieldGroup: 'public' },
    author: [
      { actions: ['read', 'create'], scope: 'own', description: 'authors keep their own work' },
      { actions: ['update', 'delete'], scope: 'own_draft', fields: ['title', 'contact'] },
    ],
    editor: { actions: ['*'] },
  },
})
@Policies<Post>([
  bypass(hasRole('auditor'), { on: 'read*' }),
  policy(
    { on: 'publish', description: 'confirmed accounts only', message: 'Confirm your account.' },
    [forbidUnless(is(actor('confirmed'), true)), authorizeIf(true)],
  ),
])
export class Post {
  @PrimaryGeneratedColumn() id: number;
  @Column('int', { nullable: true }) authorId: number | null;
  @Column('simple-enum', { enum: ['draft', 'published', 'archived'] }) status: string;
  @Column('text') title: string;
  @Column('text') contact: string;
  @Column('text') editorNotes: string;
  @OneToMany(() => Comment, (comment) => comment.post) comments: Comment[];
}

@Entity()
@ScopeThrough('post')
@ResolveArgument('postAuthor', 'post.authorId')
@Scope<Comment>('on_own_post', is(arg('postAuthor'), actor('id')))
@Rbac<Comment>({
  roles: {
    author: { actions: ['read', 'delete'], scope: 'on_own_post' },
    authenticated: { actions: ['create'], scope: { authorId: actor('id') } },
  },
})
@Policies<Comment>([
  policy({ on: 'create', description: 'nobody pins a new comment' }, [
    forbidIf(changing('pinned')),
    authorizeIf(true),
  ]),
])
export class Comment {
  @PrimaryGeneratedColumn() id: number;
  @Column('int') authorId: number;
  @Column('boolean', { default: false }) pinned: boolean;
  @Column('int') postId: number;
  @ManyToOne(() => Post, (post) => post.comments) post: Post;
}

@Entity()
@Resource({ name: 'invoice' })
@Rbac<Bill>({
  roles: {
    clerk: [
      { actions: ['read'], scope: { tenantId: tenant(), dueAt: { lt: context('before') } } },
      { actions: ['update'], scope: { code: actor('code'), paid: false } },
      { actions: ['delete'], scope: { id: actor('billId') }, when: is(arg('sure'), true) },
    ],
  },
})
export class Bill {
  @PrimaryGeneratedColumn({ type: 'bigint' }) id: string;
  @Column('text') tenantId: string;
  @Column('text') code: string;
  @Column('boolean') paid: boolean;
  @Column('timestamptz') dueAt: Date;
}

export default {
  entities: [Post, Comment, Bill],
  permissionResolver: {
    resolve: (user: { permissions?: PermissionInput[] }) => user.permissions ?? [],
  },
} satisfies GrantConfig;
