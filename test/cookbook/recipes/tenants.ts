import { authorizeIf, policy, Rbac, tenant, type GrantModuleOptions } from 'nestjs-grant';
import { Column, Entity, PrimaryColumn, PrimaryGeneratedColumn } from 'typeorm';

@Entity()
@Rbac<Project>({ bypass: 'admin', roles: { member: { actions: ['read'] } } })
export class Project {
  @PrimaryGeneratedColumn() id!: number;
  @Column() tenantId!: string;
}

@Entity()
@Rbac<Country>({ roles: { everyone: { actions: ['read'] } } })
export class Country {
  @PrimaryColumn() code!: string;
}

export const options: GrantModuleOptions = {
  tenant: (request) => request.user?.tenantId,
  policies: [policy({ on: '*', except: [Country] }, [authorizeIf({ tenantId: tenant() })])],
};
