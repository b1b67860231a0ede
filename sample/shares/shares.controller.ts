import {
  Body,
  Controller,
  Delete,
  Get,
  HttpCode,
  NotFoundException,
  Param,
  ParseIntPipe,
  Post,
} from '@nestjs/common';
import { InjectRepository } from '@nestjs/typeorm';
import { Authorize } from 'nestjs-grant';
import { Repository } from 'typeorm';
import { Article } from '../articles/article.entity.js';
import { ShareDto } from './share.dto.js';
import { Share } from './share.entity.js';
import { SharesService } from './shares.service.js';

@Controller('articles/:id/shares')
// The guard checks the article. The rules on Share then hold for each query.
@Authorize(Article, 'read', { param: 'id' })
export class SharesController {
  constructor(
    @InjectRepository(Share) private readonly shares: Repository<Share>,
    private readonly service: SharesService,
  ) {}

  @Get()
  list(@Param('id', ParseIntPipe) articleId: number): Promise<Share[]> {
    return this.shares.findBy({ articleId });
  }

  @Post()
  create(@Param('id', ParseIntPipe) articleId: number, @Body() dto: ShareDto): Promise<Share> {
    return this.service.share(articleId, dto);
  }

  @Delete(':userId')
  @HttpCode(204)
  async revoke(
    @Param('id', ParseIntPipe) articleId: number,
    @Param('userId', ParseIntPipe) userId: number,
  ): Promise<void> {
    const share = (await this.list(articleId)).find((one) => one.userId === userId);
    if (!share) throw new NotFoundException();
    await this.shares.remove(share);
  }
}
