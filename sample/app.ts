import { ValidationPipe, type INestApplication, type NestApplicationOptions } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import type { NestExpressApplication } from '@nestjs/platform-express';
import { DocumentBuilder, SwaggerModule } from '@nestjs/swagger';
import { AppModule } from './app.module.js';
import { servePage } from './serve-page.js';

/** The newsroom, on PostgreSQL if a URL is given and otherwise in memory. */
export async function createApp(
  databaseUrl: string | undefined,
  options: NestApplicationOptions,
): Promise<INestApplication> {
  const app = await NestFactory.create<NestExpressApplication>(AppModule.on(databaseUrl), options);
  servePage(app);
  app.useGlobalPipes(new ValidationPipe({ whitelist: true, forbidNonWhitelisted: true }));

  const api = new DocumentBuilder()
    .setTitle('Newsroom')
    .setDescription(
      'Authorize with the token alice, bob, admin or carol. Add .readonly for a token that only reads.',
    )
    .addBearerAuth()
    .addSecurityRequirements('bearer')
    .build();
  SwaggerModule.setup('docs', app, () => SwaggerModule.createDocument(app, api));
  return app;
}
