import { Injectable, Module } from '@nestjs/common';
import { ConfigService } from '@nestjs/config';
import { createTransport } from 'nodemailer';

@Injectable()
export class MailService {
  constructor(config: ConfigService) {
    createTransport(config.getOrThrow<string>('MAIL_URL')).verify();
  }
}

@Module({ providers: [MailService], exports: [MailService] })
export class MailModule {}
