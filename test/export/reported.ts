import { Controller, Get } from '@nestjs/common';
import { Authorize, Rbac, Resource } from 'nestjs-grant';
import { Entity, PrimaryColumn } from 'typeorm';

@Entity()
@Resource({ mode: 'report' })
@Rbac({ roles: { editor: { actions: ['read'] } } })
class Draft {
  @PrimaryColumn() id!: number;
}

@Controller('drafts')
@Authorize(Draft)
class DraftsController {
  @Get()
  list() {
    return [];
  }
}

export default { entities: [Draft, DraftsController] };
