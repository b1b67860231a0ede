import { Injectable, Module } from '@nestjs/common';
import { InjectRepository, TypeOrmModule } from '@nestjs/typeorm';
import { MailModule, MailService } from 'src/mail/mail.module';
import { Repository } from 'typeorm';
import { User } from './user.entity';

@Injectable()
export class UserRoles {
  constructor(
    @InjectRepository(User) private readonly users: Repository<User>,
    private readonly mail: MailService,
  ) {}

  async getRoles({ id }: User) {
    return (await this.users.findOneBy({ id }))?.role;
  }
}

@Module({
  imports: [TypeOrmModule.forFeature([User]), MailModule],
  providers: [UserRoles],
  exports: [UserRoles],
})
export class UsersModule {}
