import { Injectable, NotFoundException, type OnApplicationBootstrap } from '@nestjs/common';
import { GrantService } from 'nestjs-grant';
import { analyze, type Analysis } from 'nestjs-grant/analysis';
import { EntityManager } from 'typeorm';
import { Article } from '../articles/article.entity.js';
import { User } from '../users/user.entity.js';
import type { ShareDto } from './share.dto.js';
import { Share } from './share.entity.js';

@Injectable()
export class SharesService implements OnApplicationBootstrap {
  private analysis!: Analysis;

  constructor(
    private readonly manager: EntityManager,
    private readonly grant: GrantService,
  ) {}

  async onApplicationBootstrap(): Promise<void> {
    this.analysis = await analyze(this.grant);
  }

  /** Shares an article, if that gives away nothing that the caller lacks. */
  async share(articleId: number, dto: ShareDto): Promise<Share> {
    // The proof needs columns that the caller may not see. The rows are still filtered.
    const [record, user] = await this.grant.withAllFields(() =>
      Promise.all([
        this.manager.findOneBy(Article, { id: articleId }),
        this.manager.findOneBy(User, { id: dto.userId }),
      ]),
    );
    if (!record || !user) throw new NotFoundException();
    const grantee = await this.grant.for(user, { tenant: user.tenantId });
    const share = this.manager.create(Share, { ...dto, articleId });

    for (const permission of share.permissions())
      this.analysis.assertCovers(this.grant.current(), permission, { record, grantee });
    return this.manager.save(share);
  }
}
