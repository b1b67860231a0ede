import { Body, Controller, Get, Module, Param, Patch } from '@nestjs/common';
import { InjectRepository, TypeOrmModule } from '@nestjs/typeorm';
import { Authorize, GrantModule } from 'nestjs-grant';
import { Repository } from 'typeorm';
import { Post } from './post.js';

const USERS: Record<string, object> = {
  author: { id: 1, roles: ['author'] },
  editor: { id: 3, roles: ['editor'] },
};

@Controller('posts')
@Authorize(Post, { param: 'id' })
class PostsController {
  constructor(@InjectRepository(Post) private readonly posts: Repository<Post>) {}

  @Get()
  list() {
    return this.posts.find({ order: { id: 'ASC' } });
  }

  @Patch(':id')
  async update(@Param('id') id: string, @Body() changes: Partial<Post>) {
    await this.posts.save({ ...changes, id: Number(id) });
  }

  @Patch(':id/publish')
  @Authorize('publish', { param: 'id' })
  async publish(@Param('id') id: string) {
    await this.posts.update(id, { status: 'published' });
  }
}

@Module({
  imports: [
    TypeOrmModule.forRoot({ type: 'sqljs', entities: [Post], synchronize: true, retryAttempts: 0 }),
    TypeOrmModule.forFeature([Post]),
    GrantModule.forRoot({ actor: (request) => USERS[request.headers['x-user'] ?? ''] }),
  ],
  controllers: [PostsController],
})
export class AppModule {}
