import { Injectable } from '@nestjs/common';
import type { PermissionResolver } from 'nestjs-grant';
import { DataSource } from 'typeorm';
import type { User } from '../users/user.entity.js';
import { Share } from './share.entity.js';

/** Asked once in each request, so a share that is deleted is gone on the next one. */
@Injectable()
export class SharePermissions implements PermissionResolver<User> {
  constructor(private readonly dataSource: DataSource) {}

  async resolve(user: User): Promise<string[]> {
    const shares = await this.dataSource.manager.findBy(Share, { userId: user.id });
    return shares.flatMap((share) => share.permissions());
  }

  /** A read-only token reads what its user can, and does nothing else, whatever the role. */
  ceiling(user: User): string[] | undefined {
    return user.readOnly ? ['*:*:read:'] : undefined;
  }
}
