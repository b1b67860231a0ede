import { Body, Controller, Get, Patch, Post, Req, UseGuards } from '@nestjs/common';
import { JwtGuard, Roles, RolesGuard } from './auth.js';
import { PurchasesService } from './purchases.service.js';
import { UsersService } from './users.service.js';
// 6: import { Authorize, Rbac } from 'nestjs-grant';
// 6: import { Purchase, UserEntity } from './entities.js';

interface SignedIn {
  user: { id: number };
}

@Controller('me')
@UseGuards(JwtGuard)
// 6: @Authorize(UserEntity)
export class MeController {
  constructor(private readonly users: UsersService) {}

  @Get()
  show(@Req() { user }: SignedIn) {
    return this.users.findById(user.id);
  }

  @Patch()
  async changeEmail(@Req() { user }: SignedIn, @Body('email') email: string) {
    return this.users.changeEmail(await this.users.findById(user.id), email);
  }
}

@Controller('purchases')
@UseGuards(JwtGuard, RolesGuard) // 7: @UseGuards(JwtGuard)
// 6: @Authorize(Purchase)
export class PurchasesController {
  constructor(private readonly purchases: PurchasesService) {}

  @Post()
  buy(@Req() { user }: SignedIn, @Body('item') item: string) {
    return this.purchases.buy(user.id, item);
  }

  @Get()
  mine(@Req() { user }: SignedIn) {
    return this.purchases.of(user.id);
  }

  @Get('all')
  @Roles(['admin']) // 7:
  // 6: @Rbac(['admin'])
  all() {
    return this.purchases.all();
  }

  @Get('best')
  best() {
    return this.purchases.bestSellers();
  }
}
