import { Injectable } from '@nestjs/common';
import { Rbac, Scope, type GrantModuleOptions, type PermissionResolver } from 'nestjs-grant';
import {
  Column,
  DataSource,
  Entity,
  ManyToOne,
  PrimaryColumn,
  PrimaryGeneratedColumn,
} from 'typeorm';

@Entity()
@Scope<Invoice>('unpaid', { paid: false })
export class Invoice {
  @PrimaryGeneratedColumn() id!: number;
  @Column() paid!: boolean;
}

@Entity()
@Rbac<Role>({ roles: { admin: { actions: ['*'] } } })
export class Role {
  @PrimaryColumn() name!: string;
  /** Such as `invoice:*:read:` and `invoice:*:delete:unpaid`. */
  @Column('simple-json') permissions!: string[];
}

@Entity()
@Rbac<Membership>({ roles: { admin: { actions: ['*'] } } })
export class Membership {
  @PrimaryGeneratedColumn() id!: number;
  @Column() userId!: number;
  @ManyToOne(() => Role, { eager: true, nullable: false }) role!: Role;
}

@Injectable()
export class StoredRoles implements PermissionResolver {
  constructor(private readonly dataSource: DataSource) {}

  async resolve(user: { id: number }): Promise<string[]> {
    const memberships = await this.dataSource.manager.findBy(Membership, { userId: user.id });
    return memberships.flatMap(({ role }) => role.permissions);
  }
}

export const options: GrantModuleOptions = { permissionResolver: StoredRoles };
