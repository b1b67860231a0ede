import { Rbac, type GrantModuleOptions, type RoleGetter } from 'nestjs-grant';
import { Column, Entity, PrimaryGeneratedColumn } from 'typeorm';

@Entity()
@Rbac<Page>({
  roles: {
    viewer: { actions: ['read'] },
    editor: { actions: ['create', 'update'] },
    owner: { actions: ['delete'] },
  },
})
export class Page {
  @PrimaryGeneratedColumn() id!: number;
  @Column() text!: string;
}

const INCLUDES = new Map([
  ['owner', ['editor']],
  ['editor', ['viewer']],
]);

export class RoleHierarchy implements RoleGetter {
  getRoles(user: { roles?: string[] }): string[] {
    const roles = new Set(user.roles);
    // The loop also reaches the roles that it adds, each of them once.
    for (const role of roles) for (const included of INCLUDES.get(role) ?? []) roles.add(included);
    return [...roles];
  }
}

export const options: GrantModuleOptions = { roleGetter: RoleHierarchy };
