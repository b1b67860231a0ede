import { scryptSync } from 'node:crypto';
import { afterEach, describe, expect, it } from '@jest/globals';
import {
  Body,
  Controller,
  Get,
  Injectable,
  Post,
  Req,
  SetMetadata,
  UnauthorizedException,
  UseGuards,
  type ExecutionContext,
} from '@nestjs/common';
import { APP_GUARD } from '@nestjs/core';
import { JwtModule, JwtService } from '@nestjs/jwt';
import { AuthGuard, PassportModule, PassportStrategy } from '@nestjs/passport';
import { InjectRepository } from '@nestjs/typeorm';
import {
  actor,
  AsSystem,
  Authorize,
  FieldGroup,
  GrantService,
  Rbac,
  tenant,
  Unguarded,
} from 'nestjs-grant';
import { ExtractJwt, Strategy } from 'passport-jwt';
import { Column, DataSource, Entity, PrimaryGeneratedColumn, Repository } from 'typeorm';
import { closeAll, start } from '../nest/app.js';

afterEach(closeAll);

const secret = 'only for this test';
const hash = (password: string) => scryptSync(password, 'salt', 8, { N: 16 }).toString('hex');

@Entity('account')
@FieldGroup<User>('self', '*', { except: ['passwordHash'] })
@Rbac<User>({
  roles: {
    everyone: { actions: ['create'], fields: ['email', 'team'] },
    authenticated: {
      actions: ['read'],
      scope: { id: actor('id'), team: tenant() },
      fieldGroup: 'self',
    },
  },
})
class User {
  @PrimaryGeneratedColumn() id!: number;
  @Column('varchar') email!: string;
  @Column('varchar') team!: string;
  @Column('varchar') passwordHash!: string;
  @Column('varchar', { default: 'member' }) roles!: string;
}

@Injectable()
class JwtStrategy extends PassportStrategy(Strategy) {
  constructor(@InjectRepository(User) protected readonly users: Repository<User>) {
    super({ jwtFromRequest: ExtractJwt.fromAuthHeaderAsBearerToken(), secretOrKey: secret });
  }

  @AsSystem()
  validate({ sub }: { sub: number }) {
    return this.users.findOneBy({ id: sub });
  }
}

@Injectable()
class ForgetfulStrategy extends JwtStrategy {
  override validate({ sub }: { sub: number }) {
    return this.users.findOneBy({ id: sub });
  }
}

class GlobalJwtGuard extends AuthGuard('jwt') {
  override canActivate(context: ExecutionContext) {
    return Reflect.getMetadata('public', context.getClass()) ?? super.canActivate(context);
  }
}

@Controller('auth')
@SetMetadata('public', true)
class AuthController {
  constructor(
    @InjectRepository(User) private readonly users: Repository<User>,
    private readonly grant: GrantService,
    private readonly jwt: JwtService,
  ) {}

  @Post('sign-up')
  @Authorize(User)
  async signUp(@Body() { password, ...values }: any) {
    const user = this.users.create({ ...values, passwordHash: hash(password) } as User);
    await this.grant.withFields(User, ['passwordHash'], () => this.users.save(user));
    const stored = await this.grant.asSystem(() => this.users.findOneBy({ id: user.id }));
    await this.grant.setActor(stored);
    return stored;
  }

  @Post('login')
  @Unguarded()
  async login(@Body() { email, password }: any) {
    const user = await this.grant.asSystem(() => this.users.findOneBy({ email }));
    if (user?.passwordHash !== hash(password)) throw new UnauthorizedException();
    await this.grant.setActor(user);
    return { token: this.jwt.sign({ sub: user.id }), user };
  }
}

async function open(place: string, strategy = JwtStrategy) {
  @Controller('users')
  @Authorize(User)
  class UsersController {
    constructor(@InjectRepository(User) private readonly users: Repository<User>) {}
    @Get() list() {
      return this.users.find();
    }
    @Get('me') me(@Req() request: any) {
      return request.user;
    }
    @Get('staff') @Rbac(['admin']) staff() {}
  }
  if (place === 'controller') UseGuards(AuthGuard('jwt'))(UsersController);
  const site = await start({
    signIn: false,
    entities: [User],
    grant: { tenant: (request) => request.user?.team },
    imports: [PassportModule.register({}), JwtModule.register({ secret })],
    controllers: [AuthController, UsersController],
    providers: [
      strategy,
      ...(place === 'global' ? [{ provide: APP_GUARD, useClass: GlobalJwtGuard }] : []),
    ],
  });
  const signUp = (email: string, extra = {}) =>
    site
      .as()
      .post('/auth/sign-up')
      .send({ email, team: 'red', password: 'pw', ...extra });
  const login = (email: string, password = 'pw') =>
    site.as().post('/auth/login').send({ email, password });
  return { ...site, signUp, login };
}

describe.each(['global', 'controller'])('passport and JWT as a %s guard', (place) => {
  it('signs up, logs in and serves the user, and never shows the hash', async () => {
    const { as, app, grant, signUp, login } = await open(place);
    const shown = { id: 1, email: 'ana@example.com', team: 'red', roles: 'member' };
    await signUp(shown.email).expect(201, shown);
    await signUp('bo@example.com').expect(201);
    await signUp('eve@example.com', { roles: 'admin' }).expect(403, /roles/);
    const stored = await grant.asSystem(() => app.get(DataSource).manager.find(User));
    expect(stored.map(({ passwordHash }) => passwordHash)).toEqual([hash('pw'), hash('pw')]);

    await login(shown.email, 'wrong').expect(401);
    const { body } = await login(shown.email).expect(201);
    expect(body.user).toEqual(shown);
    const ana = as().auth(body.token, { type: 'bearer' });
    await ana.get('/users').expect(200, [shown]);
    await ana.get('/users/me').expect(200, shown);
    await ana.get('/users/staff').expect(403);
    await as().get('/users').expect(401);
  });

  it('fails the request if the strategy forgets @AsSystem', async () => {
    const { as, signUp, login } = await open(place, ForgetfulStrategy);
    await signUp('ana@example.com').expect(201);
    const { body } = await login('ana@example.com').expect(201);
    await as().auth(body.token, { type: 'bearer' }).get('/users').expect(500);
  });
});
