import {
  Body,
  Controller,
  Delete,
  Get,
  HttpCode,
  Param,
  ParseIntPipe,
  Patch,
  Post,
} from '@nestjs/common';
import { InjectRepository } from '@nestjs/typeorm';
import { Authorize } from 'nestjs-grant';
import { Repository } from 'typeorm';
import { CreateArticleDto, UpdateArticleDto } from './article.dto.js';
import { Article } from './article.entity.js';

@Controller('articles')
// On a route with an :id, the guard also checks that row: 404 if unreadable, 403 if not permitted.
@Authorize(Article, { param: 'id' })
export class ArticlesController {
  constructor(@InjectRepository(Article) private readonly articles: Repository<Article>) {}

  @Get()
  list(): Promise<Article[]> {
    return this.articles.find({ order: { id: 'ASC' } });
  }

  @Get(':id')
  show(@Param('id', ParseIntPipe) id: number): Promise<Article> {
    return this.articles.findOneOrFail({ where: { id }, relations: { author: true } });
  }

  @Post()
  async create(@Body() dto: CreateArticleDto): Promise<Article> {
    const { id } = await this.articles.save({ ...dto });
    return this.show(id);
  }

  @Patch(':id')
  async update(
    @Param('id', ParseIntPipe) id: number,
    @Body() dto: UpdateArticleDto,
  ): Promise<Article> {
    await this.articles.save({ ...dto, id });
    return this.show(id);
  }

  @Post(':id/publish')
  @HttpCode(200)
  @Authorize('publish', { param: 'id' })
  async publish(@Param('id', ParseIntPipe) id: number): Promise<Article> {
    await this.articles.update(id, { status: 'published' });
    return this.show(id);
  }

  @Delete(':id')
  @HttpCode(204)
  async remove(@Param('id', ParseIntPipe) id: number): Promise<void> {
    await this.articles.delete(id);
  }
}
