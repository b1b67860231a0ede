import { Body, Controller, Delete, Get, HttpCode, Param, ParseIntPipe, Post } from '@nestjs/common';
import { InjectRepository } from '@nestjs/typeorm';
import { Authorize } from 'nestjs-grant';
import { Repository } from 'typeorm';
import { CreateCommentDto } from './comment.dto.js';
import { Comment } from './comment.entity.js';

@Controller('comments')
@Authorize(Comment, { param: 'id' })
export class CommentsController {
  constructor(@InjectRepository(Comment) private readonly comments: Repository<Comment>) {}

  @Get()
  list(): Promise<Comment[]> {
    return this.comments.find({ order: { id: 'ASC' } });
  }

  @Post()
  create(@Body() dto: CreateCommentDto): Promise<Comment> {
    return this.comments.save({ ...dto });
  }

  @Delete(':id')
  @HttpCode(204)
  async remove(@Param('id', ParseIntPipe) id: number): Promise<void> {
    await this.comments.delete(id);
  }
}
