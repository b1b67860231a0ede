import { Rbac, Resource, type GrantModuleOptions } from 'nestjs-grant';
import { Column, Entity, PrimaryGeneratedColumn } from 'typeorm';

@Entity()
@Resource<Task>({ ownerField: 'ownerId' })
@Rbac<Task>({ bypass: 'admin', roles: { authenticated: { actions: ['*'], scope: 'own' } } })
export class Task {
  @PrimaryGeneratedColumn() id!: number;
  @Column() ownerId!: number;
  @Column() done!: boolean;
}

/** Your authentication guard adds `token` if the request came with one. */
interface User {
  token?: { scopes: string[] };
}

const PERMISSIONS_BY_SCOPE = new Map([
  ['tasks.read', ['task:*:read:']],
  ['tasks.write', ['task:*:*:', '!task:*:delete:']],
]);

export const options: GrantModuleOptions = {
  permissionResolver: {
    resolve: () => [],
    ceiling: ({ token }: User) =>
      token?.scopes.flatMap((scope) => PERMISSIONS_BY_SCOPE.get(scope) ?? []),
  },
};
