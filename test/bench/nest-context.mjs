import { Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { TypeOrmModule } from '@nestjs/typeorm';
import { DataSource } from 'typeorm';

/** An app's root module. Without `library`, it has no rules. */
export function rootModule(options, entities, library, extras = {}) {
  const permissionResolver = { resolve: (user) => user.permissions ?? [] };
  const imports = [
    TypeOrmModule.forRoot({ ...options, entities }),
    ...(library ? [library.GrantModule.forRoot({ permissionResolver })] : []),
  ];
  class RootModule {}
  Module({ imports, ...extras })(RootModule);
  return RootModule;
}

export async function startContext(options, entities, library) {
  const app = await NestFactory.createApplicationContext(rootModule(options, entities, library), {
    logger: ['error'],
  });
  return { dataSource: app.get(DataSource), grant: library && app.get(library.GrantService) };
}
