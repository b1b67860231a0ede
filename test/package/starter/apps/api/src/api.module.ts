import { BillingModule } from '@app/billing';
import { Module } from '@nestjs/common';
import { RouterModule } from '@nestjs/core';
import { TypeOrmModule } from '@nestjs/typeorm';
import { GrantModule } from 'nestjs-grant';

@Module({
  imports: [
    TypeOrmModule.forRoot({ type: 'mysql', url: process.env.DATABASE_URL, autoLoadEntities: true }),
    GrantModule.forRoot(),
    BillingModule,
    RouterModule.register([{ path: 'billing', module: BillingModule }]),
  ],
})
export class ApiModule {}
