import { Module } from '@nestjs/common';
import { JwtModule } from '@nestjs/jwt';
import { TypeOrmModule } from '@nestjs/typeorm';
import { AuthController, AuthService, Mailer } from './auth.js';
import { Seed, ShippingWorker } from './background.js';
import { MeController, PurchasesController } from './controllers.js';
import { Purchase, UserEntity } from './entities.js';
import { PurchasesService } from './purchases.service.js';
import { UsersService } from './users.service.js';
// 1: import { GrantModule, type DecisionEvent } from 'nestjs-grant';

export { Mailer, Seed, ShippingWorker };
export const entities = [UserEntity, Purchase];
export const decisions: unknown[] = [];

@Module({
  imports: [
    TypeOrmModule.forFeature(entities),
    JwtModule.register({ secret: 'for the tests' }),
    // 1: GrantModule.forRoot({
    // 1:   mode: 'report', // 7:
    // 1:   onDecision: (event: DecisionEvent) => void decisions.push(event),
    // 1: }),
  ],
  controllers: [AuthController, MeController, PurchasesController],
  providers: [AuthService, Mailer, UsersService, PurchasesService, Seed, ShippingWorker],
})
export class AppModule {}
