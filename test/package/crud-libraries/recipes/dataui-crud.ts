import { Crud } from '@dataui/crud';
import { TypeOrmCrudService } from '@dataui/crud-typeorm';
import { Controller, Injectable } from '@nestjs/common';
import { InjectRepository } from '@nestjs/typeorm';
import { Authorize } from 'nestjs-grant';
import { Repository } from 'typeorm';
import { Member } from '../entities.js';

@Injectable()
export class MembersService extends TypeOrmCrudService<Member> {
  constructor(@InjectRepository(Member) members: Repository<Member>) {
    super(members);
  }
}

@Crud({ model: { type: Member }, query: { join: { team: {}, skills: {} } } })
@Controller('members')
@Authorize(Member, { param: 'id' })
export class MembersController {
  constructor(readonly service: MembersService) {}
}
