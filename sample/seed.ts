import { Injectable, type OnModuleInit } from '@nestjs/common';
import { AsSystem } from 'nestjs-grant';
import { DataSource } from 'typeorm';
import { Article, type Status } from './articles/article.entity.js';
import { Comment } from './comments/comment.entity.js';
import { User } from './users/user.entity.js';

/** Fills an empty database with two newsrooms. */
@Injectable()
export class Seed implements OnModuleInit {
  constructor(private readonly dataSource: DataSource) {}

  @AsSystem()
  async onModuleInit(): Promise<void> {
    if (await this.dataSource.manager.exists(User)) return;

    await this.dataSource.transaction(async (manager) => {
      const hire = (name: string, roles: string[], tenantId: string): Promise<User> =>
        manager.save(User, { name, roles, tenantId, email: `${name}@${tenantId}.example` });
      const alice = await hire('alice', ['author'], 'herald');
      const bob = await hire('bob', ['author'], 'herald');
      await hire('admin', ['admin'], 'herald');
      const carol = await hire('carol', ['author'], 'gazette');

      const write = ({ id, tenantId }: User, status: Status, title: string): Promise<Article> =>
        manager.save(Article, {
          tenantId,
          authorId: id,
          status,
          title,
          body: `${title}. More to follow.`,
          source: `+1 555 010${id}`,
        });
      const bridge = await write(alice, 'published', 'Harbour bridge reopens');
      await write(alice, 'draft', 'Council budget leaks');
      await write(bob, 'published', 'Rovers win the cup');
      await write(bob, 'draft', 'Coach to resign');
      await write(carol, 'published', 'Library opens on Sundays');
      await write(carol, 'draft', 'Mayor under inquiry');

      const comment = { articleId: bridge.id, authorId: bob.id, text: 'About time.' };
      await manager.save(Comment, { ...comment, tenantId: bob.tenantId });
    });
  }
}
