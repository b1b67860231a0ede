import { NestFactory } from '@nestjs/core';
import { ApiModule } from './api.module';

void NestFactory.create(ApiModule).then((app) => app.listen(0, '127.0.0.1'));
