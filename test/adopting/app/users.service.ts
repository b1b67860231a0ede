import { ConflictException, Injectable } from '@nestjs/common';
import { InjectRepository } from '@nestjs/typeorm';
import { Repository } from 'typeorm';
import { UserEntity } from './entities.js';
import { toDomain, toPersistence, type User } from './user.mapper.js';
// 5: import { AsSystem, GrantService } from 'nestjs-grant';

@Injectable()
export class UsersService {
  constructor(
    @InjectRepository(UserEntity) private readonly users: Repository<UserEntity>,
    // 5: private readonly grant: GrantService,
  ) {}

  findByEmail(email: string) {
    return this.users.findOne({ where: { email } });
  }

  // 5: @AsSystem()
  isTaken(email: string) {
    return this.users.existsBy({ email });
  }

  async findById(id: number) {
    const load = () => this.users.findOneByOrFail({ id });
    return toDomain(await load()); // 5: return toDomain(await this.grant.withFields(UserEntity, ['passwordHash'], load));
  }

  async create(email: string, passwordHash: string) {
    if (await this.isTaken(email)) throw new ConflictException();
    return this.users.save(this.users.create({ email, passwordHash, roles: 'user' }));
  }

  setPassword(id: number, passwordHash: string) {
    return this.users.update(id, { passwordHash });
  }

  async changeEmail(user: User, email: string) {
    if (await this.isTaken(email)) throw new ConflictException();
    user.email = email;
    const store = () => this.users.save(toPersistence(user));
    await store(); // 5.5: await this.grant.withFields(UserEntity, ['passwordHash'], store);
    return user;
  }
}
