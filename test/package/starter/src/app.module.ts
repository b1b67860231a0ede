import databaseConfig from '@config/database.config';
import { Module } from '@nestjs/common';
import { ConfigModule, ConfigService } from '@nestjs/config';
import { TypeOrmModule } from '@nestjs/typeorm';
import { GrantModule } from 'nestjs-grant';
import { DataSource } from 'typeorm';
import { addTransactionalDataSource } from 'typeorm-transactional';
import { AuthModule } from './auth/auth.module';
import { TypeOrmConfigService } from './database/typeorm-config.service';
import { PostsController } from './posts/posts.controller';
import { UserRoles, UsersModule } from './users/users.module';

@Module({
  imports: [
    ConfigModule.forRoot({ isGlobal: true, load: [databaseConfig], envFilePath: 'example.env' }),
    TypeOrmModule.forRootAsync({
      useClass: TypeOrmConfigService,
      dataSourceFactory: async (options) => {
        const dataSource = await addTransactionalDataSource(new DataSource(options!)).initialize();
        await dataSource.runMigrations();
        return dataSource;
      },
    }),
    GrantModule.forRootAsync({
      imports: [UsersModule],
      inject: [ConfigService],
      useFactory: (config: ConfigService) => ({
        bypass: config.getOrThrow<string>('SUPER_ROLE'),
        roleGetter: UserRoles,
      }),
    }),
    AuthModule,
    UsersModule,
  ],
  controllers: [PostsController],
})
export class AppModule {}
