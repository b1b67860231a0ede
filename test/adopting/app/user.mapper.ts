import { UserEntity } from './entities.js';

export class User {
  constructor(
    readonly id: number,
    public email: string,
    public passwordHash: string,
    readonly roles: string,
  ) {}

  toJSON() {
    return { id: this.id, email: this.email };
  }
}

export const toDomain = ({ id, email, passwordHash, roles }: UserEntity) =>
  new User(id, email, passwordHash, roles);

export const toPersistence = ({ id, email, passwordHash, roles }: User) =>
  Object.assign(new UserEntity(), { id, email, passwordHash, roles });
