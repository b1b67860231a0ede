import { Controller, Get } from '@nestjs/common';
import { InjectRepository } from '@nestjs/typeorm';
import { Authorize } from 'nestjs-grant';
import { Repository } from 'typeorm';
import { User } from './user.entity.js';

@Controller('users')
@Authorize(User)
export class UsersController {
  constructor(@InjectRepository(User) private readonly users: Repository<User>) {}

  @Get()
  list(): Promise<User[]> {
    return this.users.find({ order: { id: 'ASC' } });
  }
}
