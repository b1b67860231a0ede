import { Injectable } from '@nestjs/common';
import { ConfigService } from '@nestjs/config';
import { TypeOrmModuleOptions, TypeOrmOptionsFactory } from '@nestjs/typeorm';

@Injectable()
export class TypeOrmConfigService implements TypeOrmOptionsFactory {
  constructor(private readonly config: ConfigService) {}

  createTypeOrmOptions() {
    return {
      type: this.config.get('database.type'),
      url: this.config.getOrThrow('database.url'),
      entities: [process.env.ENTITIES ?? __dirname + '/../**/*.entity{.ts,.js}'],
      synchronize: true,
    } as TypeOrmModuleOptions;
  }
}
