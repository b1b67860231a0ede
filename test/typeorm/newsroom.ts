import { actor, FieldGroup, Rbac, Resource, Scope } from 'nestjs-grant';
import {
  Column,
  DeleteDateColumn,
  Entity,
  JoinTable,
  ManyToMany,
  ManyToOne,
  OneToMany,
  PrimaryColumn,
  UpdateDateColumn,
  VersionColumn,
  type Relation,
} from 'typeorm';
import type { DataApp } from '../support/app.js';

// Each role reaches the same posts by another kind of rule, so that one table of paths can be run
// against an own-column scope, a relational one, and one that also limits fields.

@Entity()
@Rbac<Team>({ roles: { authenticated: { actions: ['read'], scope: { leadId: actor('id') } } } })
export class Team {
  @PrimaryColumn() id: number;
  @Column() leadId: number;
  @OneToMany(() => Post, (post) => post.team) posts: Post[];
}

@Entity()
@Rbac<Tag>({ roles: { authenticated: { actions: ['read'], scope: { secret: false } } } })
export class Tag {
  @PrimaryColumn() id: number;
  @Column() secret: boolean;
  @ManyToMany(() => Post, (post) => post.tags) posts: Post[];
}

@Entity()
@Resource()
@Scope<Post>('own', { authorId: actor('id') })
@Scope<Post>('led', { team: { leadId: actor('id') } })
@FieldGroup<Post>('open', '*', { except: ['notes'] })
@Rbac<Post>({
  roles: {
    column: { actions: ['*'], scope: 'own' },
    relation: { actions: ['*'], scope: 'led' },
    fields: { actions: ['*'], scope: 'own', fieldGroup: 'open' },
    reader: { actions: ['read'] },
  },
})
export class Post {
  @PrimaryColumn() id: number;
  @Column() title: string;
  @Column() authorId: number;
  @Column({ default: 0 }) views: number;
  @Column({ type: 'varchar', nullable: true }) notes: string | null;
  @Column({ type: 'int', nullable: true }) teamId: number | null;
  @ManyToOne(() => Team, (team) => team.posts) team: Relation<Team>;
  @OneToMany(() => Comment, (comment) => comment.post, { cascade: true }) comments: Comment[];
  @ManyToMany(() => Tag, (tag) => tag.posts) @JoinTable() tags: Tag[];
  @VersionColumn({ default: 1 }) version: number;
  @UpdateDateColumn() updatedAt: Date;
  @DeleteDateColumn() deletedAt: Date | null;
}

@Entity()
@Rbac<Comment>({ roles: { authenticated: { actions: ['*'], scope: { authorId: actor('id') } } } })
export class Comment {
  @PrimaryColumn() id: number;
  @Column() authorId: number;
  @Column({ default: '' }) body: string;
  @ManyToOne(() => Post, (post) => post.comments, { onDelete: 'SET NULL' }) post: Relation<Post>;
}

export const newsroom = [Team, Tag, Post, Comment];

/** Actor 1 reaches posts 1 and 2, comments 1 and 3, team 1 and tags 1 and 3. */
export function seed(app: DataApp) {
  return app.system(async () => {
    for (const entity of [Comment, 'post_tags_tag', Post, Tag, Team]) {
      await app.dataSource.createQueryBuilder().delete().from(entity).execute();
    }
    await app.repo(Team).insert([1, 2].map((id) => ({ id, leadId: id })));
    await app.repo(Tag).insert([1, 2, 3].map((id) => ({ id, secret: id === 2 })));
    const posts = [1, 1, 2, 2].map((authorId, index) => {
      const id = index + 1;
      return {
        id,
        title: `post ${id}`,
        authorId,
        teamId: authorId,
        views: 10 * id,
        notes: `note ${id}`,
      };
    });
    await app.repo(Post).insert(posts);
    await app.repo(Comment).insert([
      { id: 1, authorId: 1, post: { id: 1 } },
      { id: 2, authorId: 2, post: { id: 1 } },
      { id: 3, authorId: 1, post: { id: 3 } },
    ]);
    await app.dataSource.createQueryBuilder().relation(Post, 'tags').of([1, 3]).add([1, 2]);
  });
}
