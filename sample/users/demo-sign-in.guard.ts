import {
  Injectable,
  UnauthorizedException,
  type CanActivate,
  type ExecutionContext,
} from '@nestjs/common';
import { InjectRepository } from '@nestjs/typeorm';
import type { Request } from 'express';
import { AsSystem } from 'nestjs-grant';
import { Repository } from 'typeorm';
import { User } from './user.entity.js';

/** Takes `alice`, or `alice.readonly`, as the bearer token. Replace it with real authentication. */
@Injectable()
export class DemoSignInGuard implements CanActivate {
  constructor(@InjectRepository(User) private readonly users: Repository<User>) {}

  // Users are protected, and until this returns there is no caller to read them as.
  @AsSystem()
  async canActivate(context: ExecutionContext): Promise<boolean> {
    const request = context.switchToHttp().getRequest<Request & { user?: User }>();
    const header = request.header('Authorization');
    if (header === undefined) return true;

    const [, name, readOnly] = /^Bearer (\w+)(\.readonly)?$/i.exec(header) ?? [];
    const user = name && (await this.users.findOneBy({ name }));
    if (!user)
      throw new UnauthorizedException(
        'The tokens are alice, bob, admin and carol, each also with .readonly.',
      );
    user.readOnly = Boolean(readOnly);
    request.user = user;
    return true;
  }
}
