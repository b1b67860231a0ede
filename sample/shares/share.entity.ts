import { actor, formatPermission, Rbac, Resource } from 'nestjs-grant';
import { Column, Entity, Index, ManyToOne, PrimaryColumn } from 'typeorm';
import { Article } from '../articles/article.entity.js';
import { User } from '../users/user.entity.js';

export const SHARED_ACTIONS = ['read', 'update', 'publish'] as const;
export type SharedAction = (typeof SHARED_ACTIONS)[number];

@Entity()
@Resource<Share>({ cascadesFrom: ['article'] })
@Rbac<Share>({
  roles: {
    author: { actions: ['*'], scope: { article: { authorId: actor('id') } } },
    admin: { actions: ['*'] },
  },
})
export class Share {
  @PrimaryColumn() articleId!: number;
  @ManyToOne(() => Article, { onDelete: 'CASCADE' }) article?: Article;
  @PrimaryColumn() @Index() userId!: number;
  @ManyToOne(() => User) user?: User;
  @Column() @Index() tenantId!: string;
  @Column('varchar') action!: SharedAction;

  /** Every share lets its holder read. An editing share covers the text, until it is published. */
  permissions(): string[] {
    const article = { resource: 'article', instance: this.articleId };
    const limits = this.action === 'update' ? { scope: 'draft', fieldGroup: 'content' } : {};
    const read = formatPermission({ ...article, action: 'read' });
    if (this.action === 'read') return [read];
    return [read, formatPermission({ ...article, action: this.action, ...limits })];
  }
}
