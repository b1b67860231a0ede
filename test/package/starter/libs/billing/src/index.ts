import { Controller, Get, Module } from '@nestjs/common';
import { TypeOrmModule } from '@nestjs/typeorm';
import { Authorize, GrantModule, Rbac, tenant } from 'nestjs-grant';
import { Column, Entity, Index, PrimaryGeneratedColumn } from 'typeorm';

@Entity()
@Rbac({ roles: { clerk: { actions: ['read'], scope: 'tenant' } } })
class Invoice {
  @PrimaryGeneratedColumn() id: number;
  @Index() @Column() tenantId: string;
}

@Controller('invoices')
@Authorize(Invoice)
class InvoicesController {
  @Get() list() {}
}

@Module({
  imports: [
    TypeOrmModule.forFeature([Invoice]),
    GrantModule.forFeature({ entities: [Invoice], scopes: { tenant: { tenantId: tenant() } } }),
  ],
  controllers: [InvoicesController],
})
export class BillingModule {}
