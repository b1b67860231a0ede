import { actor, Rbac } from 'nestjs-grant';
import { Column, Entity, Index, PrimaryGeneratedColumn } from 'typeorm';

@Entity()
@Rbac<Post>({
  roles: { author: { actions: ['read', 'update'], scope: { authorId: actor('id') } } },
})
export class Post {
  @PrimaryGeneratedColumn() id: number;
  @Index() @Column() authorId: number;
}
