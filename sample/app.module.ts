import { Module, type DynamicModule } from '@nestjs/common';
import { APP_GUARD } from '@nestjs/core';
import { TypeOrmModule } from '@nestjs/typeorm';
import { GrantModule } from 'nestjs-grant';
import { ArticlesController } from './articles/articles.controller.js';
import { CommentsController } from './comments/comments.controller.js';
import { entities } from './entities.js';
import { Seed } from './seed.js';
import { SharePermissions } from './shares/share-permissions.js';
import { SharesController } from './shares/shares.controller.js';
import { SharesService } from './shares/shares.service.js';
import { tenantDefaults, tenantIsolation, tenantOf } from './tenancy.js';
import { DemoSignInGuard } from './users/demo-sign-in.guard.js';
import { MeController } from './users/me.controller.js';
import { UsersController } from './users/users.controller.js';

@Module({
  imports: [
    TypeOrmModule.forFeature(entities),
    GrantModule.forRoot({
      tenant: tenantOf,
      policies: [tenantIsolation],
      defaults: tenantDefaults,
      permissionResolver: SharePermissions,
    }),
  ],
  controllers: [
    ArticlesController,
    CommentsController,
    SharesController,
    UsersController,
    MeController,
  ],
  providers: [{ provide: APP_GUARD, useClass: DemoSignInGuard }, SharesService, Seed],
})
export class AppModule {
  static on(databaseUrl: string | undefined): DynamicModule {
    const database = TypeOrmModule.forRoot({
      ...(databaseUrl ? { type: 'postgres', url: databaseUrl } : { type: 'sqljs' }),
      entities,
      // A real app has migrations. The prefix keeps `synchronize` away from your own tables.
      synchronize: true,
      entityPrefix: 'newsroom_',
      retryAttempts: 0,
    });
    return { module: AppModule, imports: [database] };
  }
}
