import { scryptSync } from 'node:crypto';
import {
  Body,
  Controller,
  Injectable,
  Post,
  UnauthorizedException,
  type CanActivate,
  type ExecutionContext,
} from '@nestjs/common';
import { Reflector } from '@nestjs/core';
import { JwtService } from '@nestjs/jwt';
import { UsersService } from './users.service.js';
// 3: import { AsSystem, Unguarded } from 'nestjs-grant';

export const hash = (password: string) =>
  scryptSync(password, 'salt', 16, { N: 2 }).toString('hex');

@Injectable()
export class Mailer {
  readonly sent: string[] = [];
}

@Injectable()
export class AuthService {
  constructor(
    private readonly users: UsersService,
    private readonly jwt: JwtService,
    private readonly mailer: Mailer,
  ) {}

  // 3: @AsSystem()
  async signUp(email: string, password: string) {
    await this.users.create(email, hash(password));
  }

  // 3: @AsSystem()
  async login(email: string, password: string) {
    const user = await this.users.findByEmail(email);
    if (user?.passwordHash !== hash(password)) throw new UnauthorizedException();
    return { token: this.jwt.sign({ sub: user.id }) };
  }

  // 3: @AsSystem()
  async forgot(email: string) {
    const user = await this.users.findByEmail(email);
    if (user) this.mailer.sent.push(this.jwt.sign({ reset: user.id }));
  }

  // 3: @AsSystem()
  async reset(token: string, password: string) {
    await this.users.setPassword(this.jwt.verify(token).reset, hash(password));
  }

  // 3: @AsSystem()
  userFor(token: string) {
    return this.users.findById(this.jwt.verify(token).sub);
  }
}

@Injectable()
export class JwtGuard implements CanActivate {
  constructor(private readonly auth: AuthService) {}

  async canActivate(context: ExecutionContext) {
    const request = context.switchToHttp().getRequest();
    const token = request.headers.authorization?.replace('Bearer ', '');
    if (!token) throw new UnauthorizedException();
    request.user = await this.auth.userFor(token);
    return true;
  }
}

export const Roles = Reflector.createDecorator<string[]>();

@Injectable()
export class RolesGuard implements CanActivate {
  constructor(private readonly reflector: Reflector) {}

  canActivate(context: ExecutionContext) {
    const roles = this.reflector.get(Roles, context.getHandler());
    return !roles || roles.includes(context.switchToHttp().getRequest().user.roles);
  }
}

@Controller('auth')
// 3: @Unguarded()
export class AuthController {
  constructor(private readonly auth: AuthService) {}

  @Post('sign-up')
  signUp(@Body('email') email: string, @Body('password') password: string) {
    return this.auth.signUp(email, password);
  }

  @Post('login')
  login(@Body('email') email: string, @Body('password') password: string) {
    return this.auth.login(email, password);
  }

  @Post('forgot')
  forgot(@Body('email') email: string) {
    return this.auth.forgot(email);
  }

  @Post('reset')
  reset(@Body('token') token: string, @Body('password') password: string) {
    return this.auth.reset(token, password);
  }
}
