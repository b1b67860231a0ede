import { Controller, Get, Patch } from '@nestjs/common';
import { Authorize } from 'nestjs-grant';
import { Post } from './post.entity';

@Controller('posts')
@Authorize(Post, { param: 'id' })
export class PostsController {
  @Get() list() {}
  @Patch(':id') update() {}
}
