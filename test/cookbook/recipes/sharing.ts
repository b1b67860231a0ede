import { Injectable } from '@nestjs/common';
import {
  actor,
  formatPermission,
  Rbac,
  Resource,
  type GrantModuleOptions,
  type PermissionResolver,
} from 'nestjs-grant';
import {
  Column,
  DataSource,
  Entity,
  ManyToOne,
  PrimaryColumn,
  PrimaryGeneratedColumn,
} from 'typeorm';

@Entity()
@Resource<Doc>({ ownerField: 'ownerId' })
@Rbac<Doc>({ roles: { authenticated: { actions: ['*'], scope: 'own' } } })
export class Doc {
  @PrimaryGeneratedColumn() id!: number;
  @Column() ownerId!: number;
  @Column() text!: string;
}

@Entity()
@Resource<DocShare>({ cascadesFrom: ['doc'] })
@Rbac<DocShare>({
  roles: { authenticated: { actions: ['*'], scope: { doc: { ownerId: actor('id') } } } },
})
export class DocShare {
  @PrimaryColumn() docId!: number;
  @PrimaryColumn() userId!: number;
  @PrimaryColumn() action!: string;
  @ManyToOne(() => Doc, { onDelete: 'CASCADE' }) doc?: Doc;

  toPermission(): string {
    return formatPermission({ resource: 'doc', instance: this.docId, action: this.action });
  }
}

@Injectable()
export class Shares implements PermissionResolver {
  constructor(private readonly dataSource: DataSource) {}

  resolve(user: { id: number }): Promise<DocShare[]> {
    return this.dataSource.manager.findBy(DocShare, { userId: user.id });
  }
}

export const options: GrantModuleOptions = { permissionResolver: Shares };
